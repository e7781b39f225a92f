"""Drivers: pure rules that read the levels sampled so far and say what to sample next."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

from nestqmc import _checks
from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.multilevel.allocation import allocate
from nestqmc.multilevel.doubt import samples_to_decide, stalled_levels
from nestqmc.multilevel.hierarchy import Hierarchy
from nestqmc.multilevel.rates import remaining_bias
from nestqmc.multilevel.session import Session, Source
from nestqmc.multilevel.tally import Tally
from nestqmc.multilevel.terms import Term, terms_of

# The bias may take this share of the RMSE, and so a quarter of the mean squared error.
BIAS_SHARE = 0.5
_GIVE_UP_AFTER = 5

_BIASED = "the bias is still {:.2g} on level {}, the last one allowed"
_STALLED = (
    "the undecided scenarios grew no fewer over {} levels. Either the loss has an atom at the "
    "threshold (move the threshold), or noise swamps the signal (start from a finer level)"
)
_TOO_COARSE = (
    "level {}, the last one allowed, is too coarse to judge the bias by. If the smoothing is still "
    "wider than the loss, use Kernel() or a larger k0"
)


@dataclass(frozen=True)
class Verdict:
    """A driver's reading of the samples so far. With no targets, the run is over."""

    # The independent terms whose sum is the estimate.
    terms: list[Term]
    bias: float
    targets: dict[int, int] = field(default_factory=dict)
    # Why the tolerance cannot be met, if it cannot.
    failure: str = ""


@dataclass(frozen=True, kw_only=True)
class Driver(ABC):
    """The options and the steps that all drivers share."""

    max_level: int | None = None
    initial_samples: int = 1024
    replicates: int = 32

    def __post_init__(self) -> None:
        if self.max_level is not None:
            _checks.integer("max_level", self.max_level, low=0, high=60)
        _checks.integer("initial_samples", self.initial_samples, low=2)
        _checks.integer("replicates", self.replicates, low=4, high=4096)
        if self.replicates != floor_power_of_two(self.replicates):
            raise ValueError(f"replicates must be a power of two, not {self.replicates}")

    def _prepare(self, session: Session, source: Source) -> Source | None:
        """Return what to sample, or None if the budget does not allow finding that out."""
        return source

    @abstractmethod
    def _start(self, hierarchy: Hierarchy) -> dict[int, int]:
        """Return the first sample counts."""

    @abstractmethod
    def _total(self, hierarchy: Hierarchy, tallies: dict[int, Tally]) -> Array:
        """Return the estimate of each output."""

    @abstractmethod
    def _assess(
        self, hierarchy: Hierarchy, tallies: dict[int, Tally], weights: Array, tolerance: float
    ) -> Verdict:
        """Judge the estimate of the outputs' weighted sum against an RMSE."""

    def _last_level(self, hierarchy: Hierarchy) -> int:
        return min(hierarchy.max_level, 60 if self.max_level is None else self.max_level)

    def _first_count(self, hierarchy: Hierarchy, level: int) -> int:
        return max(
            self.initial_samples // hierarchy.refinement**level,
            min(self.initial_samples, self.replicates),
        )

    def _bias(self, hierarchy: Hierarchy, corrections: list[Term]) -> tuple[float, float]:
        """Return the estimated bias, and the noise in the figure that it rests on."""
        noise = math.sqrt(corrections[-1].error2) if corrections else 0.0
        return remaining_bias(corrections, hierarchy.refinement, hierarchy.alpha), noise

    def _refine_or_fill(
        self, hierarchy: Hierarchy, terms: list[Term], corrections: list[Term], tolerance: float
    ) -> Verdict:
        """Add a level while the bias is too large, and samples while the variance is."""
        last = terms[-1].row.level
        can_refine = last < self._last_level(hierarchy)
        refinement = {last + 1: self._first_count(hierarchy, last + 1)} if can_refine else {}
        if last < hierarchy._min_level:
            return _refine_or_fail(terms, math.inf, refinement, _TOO_COARSE.format(last))
        bias, noise = self._bias(hierarchy, corrections)
        if stalled := stalled_levels(corrections, tolerance):
            bias = max(bias, corrections[-1].doubt)
        if stalled >= _GIVE_UP_AFTER:
            return Verdict(terms, bias, failure=_STALLED.format(stalled))
        bearable = bias <= BIAS_SHARE * tolerance or (not can_refine and bias < 0.9 * tolerance)
        # A bias that is within its own noise must first be measured better.
        refine_now = can_refine and not bearable and (not corrections or bias > 2 * noise)
        if not (stalled or refine_now):
            variance = _variance_left(tolerance, bias if bearable else None, terms[-1].replicated)
            targets = _more_samples(hierarchy, terms, variance)
            if targets := targets or _to_decide(terms, corrections, tolerance, refinement):
                return Verdict(terms, bias, targets)
        if bearable:
            return Verdict(terms, bias)
        return _refine_or_fail(terms, bias, refinement, _BIASED.format(bias, last))


def _refine_or_fail(
    terms: list[Term], bias: float, refinement: dict[int, int], why: str
) -> Verdict:
    return Verdict(terms, bias, refinement, "" if refinement else why)


def _variance_left(tolerance: float, bias: float | None, replicated: bool) -> float:
    """Return the variance to aim for, beside the bias that will remain if that is known."""
    # QMC counts only double, so room that the bias does not need can save half the cost.
    least = BIAS_SHARE / 2 if replicated and bias is not None else BIAS_SHARE
    return tolerance**2 - max(bias or 0, least * tolerance) ** 2


def _more_samples(hierarchy: Hierarchy, terms: list[Term], variance: float) -> dict[int, int]:
    first = terms[0].row
    if first.samples < hierarchy._min_samples:
        return {first.level: hierarchy._min_samples}
    return allocate(terms, variance)


def _to_decide(
    terms: list[Term], corrections: list[Term], tolerance: float, refinement: dict[int, int]
) -> dict[int, int]:
    """Return the samples that will show whether the undecided share falls, if that is open."""
    targets = samples_to_decide(corrections, tolerance)
    # Replicated levels are dear to double, and two steps show a decay far sooner.
    if targets and refinement and terms[-1].replicated and len(corrections) == 2:
        return {level: max(n, terms[-1].row.samples // 4) for level, n in refinement.items()}
    return targets


@dataclass(frozen=True, kw_only=True)
class Multilevel(Driver):
    """Sum corrections across levels, choosing the levels and their sample sizes.

    With independent outer points this is Giles's MLMC. With QMC outer points it is Giles and
    Waterhouse's MLQMC, whose error bars come from independent replicates.

    Parameters
    ----------
    max_level : int, optional
        The last level allowed. By default, as deep as the problem and the sampler can go.
    initial_samples : int
        Samples first drawn on level 0. Each further level starts with half as many, down to
        `replicates`.
    replicates : int
        Independent sets of QMC outer points on each level; a power of two.

    References
    ----------
    Giles, "Multilevel Monte Carlo path simulation", 2008.
    Giles and Waterhouse, "Multilevel quasi-Monte Carlo path simulation", 2009.
    """

    def _start(self, hierarchy: Hierarchy) -> dict[int, int]:
        last = min(2, self._last_level(hierarchy))
        return {level: self._first_count(hierarchy, level) for level in range(last + 1)}

    def _total(self, hierarchy: Hierarchy, tallies: dict[int, Tally]) -> Array:
        return sum(tally.moments.mean[tally.series()] for _, tally in sorted(tallies.items()))  # type: ignore[return-value]

    def _assess(
        self, hierarchy: Hierarchy, tallies: dict[int, Tally], weights: Array, tolerance: float
    ) -> Verdict:
        terms = terms_of(tallies, weights, hierarchy, fine=False)
        return self._refine_or_fill(hierarchy, terms, terms[1:], tolerance)


@dataclass(frozen=True, kw_only=True)
class Uniform(Driver):
    """Take all samples from one level: the first whose bias is small enough.

    The coarser levels that were tried count in the cost. The parameters are those of `Multilevel`.
    """

    def _start(self, hierarchy: Hierarchy) -> dict[int, int]:
        last = min(2, self._last_level(hierarchy))
        return {
            level: self._first_count(hierarchy, level) for level in range(min(1, last), last + 1)
        }

    def _total(self, hierarchy: Hierarchy, tallies: dict[int, Tally]) -> Array:
        last = tallies[max(tallies)]
        return last.moments.mean[last.series(fine=True)]

    def _assess(
        self, hierarchy: Hierarchy, tallies: dict[int, Tally], weights: Array, tolerance: float
    ) -> Verdict:
        terms = terms_of(tallies, weights, hierarchy, fine=True)
        corrections = terms_of(tallies, weights, hierarchy, fine=False)
        corrections = [term for term in corrections if term.row.level]
        return self._refine_or_fill(hierarchy, terms[-1:], corrections, tolerance)
