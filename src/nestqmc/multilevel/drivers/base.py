"""Drivers: pure rules that read the levels sampled so far and say what to sample next."""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from nestqmc import _checks
from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.multilevel.drivers.allocation import allocate
from nestqmc.multilevel.drivers.atoms import samples_to_decide, stalled_levels
from nestqmc.multilevel.error_bars import LevelEstimate
from nestqmc.multilevel.hierarchy import LEVEL_LIMIT, Levels
from nestqmc.multilevel.rates import remaining_bias
from nestqmc.multilevel.result import Level
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.stage import Source
from nestqmc.multilevel.sums import LevelSums

# The bias may take this share of the RMSE, and so a quarter of the mean squared error.
BIAS_SHARE = 0.5
# Where no refinement can lower it, it may take this share, and the variance what is left.
_MOST_BIAS_SHARE = 0.9
# Levels over which the undecided share may fail to fall before a run gives up.
GIVE_UP_AFTER = 5

_BIASED = (
    "the bias is still {:.2g} on level {}, the last one allowed; loosen the tolerance, or raise "
    "max_level if you set one"
)
STALLED = (
    "the undecided scenarios grew no fewer over {} levels. Either the loss has an atom at the "
    "threshold (move the threshold), or noise swamps the signal (give a Method with a larger "
    "inner_size, or for paths more steps)"
)
_TOO_COARSE = "level {}, the last one allowed, is too coarse to judge the bias by. {}"


@dataclass(frozen=True)
class Verdict:
    """A driver's reading of the samples so far. With no targets, the run is over."""

    # The independent terms whose sum is the estimate.
    terms: list[LevelEstimate]
    bias: float
    targets: dict[int, int] = field(default_factory=dict)
    # Why the tolerance cannot be met, if it cannot.
    failure: str = ""


@dataclass(frozen=True, kw_only=True)
class Driver:
    """The settings that all drivers share."""

    max_level: int | None = None
    initial_samples: int = 1024
    replicates: int = 32

    def __post_init__(self) -> None:
        _checks.normalise(self)
        if self.max_level is not None:
            _checks.integer("max_level", self.max_level, low=0, high=LEVEL_LIMIT)
        _checks.integer("initial_samples", self.initial_samples, low=2)
        _checks.integer("replicates", self.replicates, low=4, high=4096)
        if self.replicates != floor_power_of_two(self.replicates):
            raise ValueError(f"replicates must be a power of two, not {self.replicates}")


class Rule(ABC):
    """What a driver does: a pure function of the sums so far. A subclass owes three methods."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver

    def prepare(self, session: Session, source: Source) -> Source | None:
        """Return what to sample, or None if the budget does not allow finding that out."""
        return source

    @abstractmethod
    def start(self, hierarchy: Levels) -> dict[int, int]:
        """Return the first sample counts."""

    @abstractmethod
    def total(self, hierarchy: Levels, sums: dict[int, LevelSums]) -> Array:
        """Return the estimate of each output."""

    @abstractmethod
    def assess(
        self, hierarchy: Levels, sums: dict[int, LevelSums], weights: Array, tolerance: float
    ) -> Verdict:
        """Judge the estimate of the outputs' weighted sum against an RMSE."""

    @property
    def max_level(self) -> int:
        """The last level that the driver allows."""
        return LEVEL_LIMIT if self.driver.max_level is None else self.driver.max_level

    def last_level(self, hierarchy: Levels) -> int:
        """Return the last level that may be sampled."""
        return min(hierarchy.max_level, self.max_level)

    def first_count(self, hierarchy: Levels, level: int) -> int:
        """Return the number of samples with which a level begins."""
        return max(
            self.driver.initial_samples // hierarchy.refinement**level,
            min(self.driver.initial_samples, self.driver.replicates),
        )

    def bias(self, hierarchy: Levels, corrections: list[LevelEstimate]) -> tuple[float, float]:
        """Return the estimated bias, and the noise in the figure that it rests on."""
        noise = math.sqrt(corrections[-1].error2) if corrections else 0.0
        return remaining_bias(corrections, hierarchy.refinement, hierarchy.alpha), noise

    def refine_or_fill(
        self,
        hierarchy: Levels,
        terms: list[LevelEstimate],
        corrections: list[LevelEstimate],
        weights: Array,
        tolerance: float,
    ) -> Verdict:
        """Add a level while the bias is too large, and samples while the variance is."""
        last = terms[-1].row.level
        can_refine = last < self.last_level(hierarchy)
        refinement = {last + 1: self.first_count(hierarchy, last + 1)} if can_refine else {}
        # Bias that the pilot has met, and that no level can show.
        hidden = hierarchy.hidden_bias(last) * float(np.abs(weights).sum())
        if last < hierarchy.min_level:
            why = _TOO_COARSE.format(last, hierarchy.coarse_advice)
            rough = _rough_bias(hierarchy, corrections) + hidden
            return _refine_or_fail(terms, rough, refinement, why)
        if lacks_events(hierarchy, first := terms[0].row):
            return Verdict(terms, math.inf, {first.level: 2 * first.samples})
        bias, noise = self.bias(hierarchy, corrections)
        if hidden > bias:
            bias, noise = hidden, 0.0
        if stalled := stalled_levels(corrections, tolerance):
            bias = max(bias, corrections[-1].undecided)
        if stalled >= GIVE_UP_AFTER:
            return Verdict(terms, bias, failure=STALLED.format(stalled))
        bearable = is_bearable(bias, tolerance, can_refine)
        # A bias that is within its own noise must first be measured better.
        refine_now = can_refine and not bearable and (not corrections or bias > 2 * noise)
        if not (stalled or refine_now):
            variance = variance_left(tolerance, bias if bearable else None, terms[-1].replicated)
            targets = more_samples(hierarchy, terms, variance)
            if targets := targets or _to_decide(terms, corrections, tolerance, refinement):
                return Verdict(terms, bias, targets)
        if bearable:
            return Verdict(terms, bias)
        return _refine_or_fail(terms, bias, refinement, _BIASED.format(bias, last))


@functools.singledispatch
def rule_of(driver: Driver) -> Rule:
    """Return a driver's rule. Each driver registers its own."""
    raise TypeError(
        f"driver must be Multilevel, Uniform, ML2R, Unbiased or MultiIndex, not {driver!r}"
    )


def mean_corrections(sums: dict[int, LevelSums]) -> list[Array]:
    """Return each level's mean correction of each output, in the order of the levels."""
    return [drawn.moments.mean[drawn.series()] for _, drawn in sorted(sums.items())]


def _rough_bias(hierarchy: Levels, corrections: list[LevelEstimate]) -> float:
    """Bound the bias of levels that are too coarse to extrapolate from, if they are near enough."""
    if not corrections or corrections[-1].row.level < hierarchy.min_level - hierarchy.rough_levels:
        return math.inf
    return max(abs(x.row.mean) + math.sqrt(x.error2) for x in corrections[-2:])


def lacks_events(hierarchy: Levels, first: Level) -> bool:
    """Say whether the first level has met too few of its largest outcomes."""
    # They come about once in `kurtosis` samples. It is NaN if there were none.
    return (
        bool(hierarchy.least_events)
        and not hierarchy.least_events * first.kurtosis <= first.samples
    )


def _refine_or_fail(
    terms: list[LevelEstimate], bias: float, refinement: dict[int, int], why: str
) -> Verdict:
    return Verdict(terms, bias, refinement, "" if refinement else why)


def is_bearable(bias: float, tolerance: float, can_refine: bool) -> bool:
    """Say whether a run may end with this bias."""
    return bias <= BIAS_SHARE * tolerance or (
        not can_refine and bias < _MOST_BIAS_SHARE * tolerance
    )


def variance_left(tolerance: float, bias: float | None, replicated: bool) -> float:
    """Return the variance to aim for, beside the bias that will remain if that is known."""
    # QMC counts only double, so room that the bias does not need can save half the cost.
    least = BIAS_SHARE / 2 if replicated and bias is not None else BIAS_SHARE
    return tolerance**2 - max(bias or 0, least * tolerance) ** 2


def more_samples(
    hierarchy: Levels, terms: list[LevelEstimate], variance: float, crowding: float = 1
) -> dict[int, int]:
    """Return `allocate`'s counts, once the first level has the hierarchy's least."""
    first = terms[0].row
    if first.samples < hierarchy.min_samples:
        return {first.level: hierarchy.min_samples}
    return allocate(terms, variance, crowding)


def _to_decide(
    terms: list[LevelEstimate],
    corrections: list[LevelEstimate],
    tolerance: float,
    refinement: dict[int, int],
) -> dict[int, int]:
    """Return the samples that will show whether the undecided share falls, if that is open."""
    targets = samples_to_decide(corrections, tolerance)
    # Replicated levels are dear to double, and two steps show a decay far sooner.
    if targets and refinement and terms[-1].replicated and len(corrections) == 2:
        return {level: max(n, terms[-1].row.samples // 4) for level, n in refinement.items()}
    return targets
