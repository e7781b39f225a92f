"""Multi-index Monte Carlo, on an index set that grows where it removes most bias for its cost."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel.drivers import base
from nestqmc.multilevel.drivers.atoms import samples_to_decide, stalled_levels
from nestqmc.multilevel.drivers.base import BIAS_SHARE, Driver, Rule, Verdict, rule_of
from nestqmc.multilevel.error_bars import LevelEstimate, level_estimates
from nestqmc.multilevel.hierarchy import Levels
from nestqmc.multilevel.index_codes import CodedLevels, code_of, index_of, moved, parents
from nestqmc.multilevel.indexed import Index, IndexedLevels
from nestqmc.multilevel.margin import Margin, Size, margin_of
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.stage import Source
from nestqmc.multilevel.sums import LevelSums

# One round adds the indices whose profit is within this factor of the best.
_PROFIT_RANGE = 4
# Refining ends once it could remove less than this share of the bias beyond the last levels.
_WORTH_REMOVING = 1 / 8

ONE_INDEX = (
    "MultiIndex needs approximations with several indices: an IndexedHierarchy, or a nested "
    "problem with time steps. Use Multilevel for this one"
)
_BIASED = (
    "the bias is still {:.2g}, most of it beyond level {} of axis {}, the last one allowed; loosen "
    "the tolerance, or raise max_index or max_level if you set one"
)
_TOO_COARSE = "level {} of axis {}, the last one allowed, is too coarse to judge the bias by. {}"


@dataclass(frozen=True, kw_only=True)
class MultiIndex(Driver):
    """Sum mixed differences over a set of indices, choosing the set and its sample sizes.

    It refines each axis apart from the others, and so needs an `IndexedHierarchy`, or a nested
    problem with time steps. The parameters are those of `Multilevel`; `max_level` holds for each
    axis.

    References
    ----------
    Haji-Ali, Nobile and Tempone, "Multi-index Monte Carlo: when sparsity meets sampling", 2016.
    """


# The estimates of a downward closed set, in the order of their codes.
_Terms = dict[Index, LevelEstimate]


@rule_of.register(MultiIndex)
class _MultiIndexRule(Rule):
    def prepare(self, session: Session, source: Source) -> Source:
        if not isinstance(source.hierarchy, IndexedLevels):
            raise ValueError(ONE_INDEX)
        return replace(source, hierarchy=CodedLevels(source.hierarchy))

    def start(self, hierarchy: Levels) -> dict[int, int]:
        assert isinstance(hierarchy, CodedLevels)
        return self._first_counts(hierarchy, _first_indices(self._last_index(hierarchy)))

    def total(self, hierarchy: Levels, sums: dict[int, LevelSums]) -> Array:
        return sum(base.mean_corrections(sums))  # type: ignore[return-value]

    def assess(
        self, hierarchy: Levels, sums: dict[int, LevelSums], weights: Array, tolerance: float
    ) -> Verdict:
        assert isinstance(hierarchy, CodedLevels)
        indices = {code: index_of(code, hierarchy.axes) for code in sorted(sums)}
        coarser = {
            code: [(code_of(parent), not parent[axis]) for axis, parent in parents(index)]
            for code, index in indices.items()
        }
        estimates = level_estimates(sums, weights, hierarchy, fine=False, parents=coarser)
        terms = dict(zip(indices.values(), estimates, strict=True))
        verdict = self._unready(hierarchy, terms) or self._judge(
            hierarchy, terms, float(np.abs(weights).sum()), tolerance
        )
        rows = [replace(t, row=replace(t.row, level=sum(i), index=i)) for i, t in terms.items()]
        return replace(verdict, terms=rows)

    def _last_index(self, hierarchy: CodedLevels) -> Index:
        return tuple(min(level, self.max_level) for level in hierarchy.base.max_index)

    def _first_counts(self, hierarchy: Levels, indices: Iterable[Index]) -> dict[int, int]:
        return {code_of(index): self.first_count(hierarchy, sum(index)) for index in indices}

    def _towards(self, hierarchy: Levels, terms: _Terms, wanted: Iterable[Index]) -> dict[int, int]:
        """Begin the indices up to `wanted` whose parents are all sampled.

        The set then stays downward closed, whichever of them a budget drops.
        """
        missing = (index for goal in wanted for index in _missing(terms, goal))
        ready = (index for index in missing if all(x in terms for _, x in parents(index)))
        return self._first_counts(hierarchy, ready)

    def _unready(self, hierarchy: CodedLevels, terms: _Terms) -> Verdict | None:
        """Return what must be sampled before the bias can be judged, if anything."""
        last, origin = self._last_index(hierarchy), (0,) * hierarchy.axes
        least = [max(level, 1) for level in hierarchy.base.min_index]
        ends = [moved(origin, axis, min(level, last[axis])) for axis, level in enumerate(least)]
        if targets := self._towards(hierarchy, terms, [*_first_indices(last), *ends]):
            return Verdict([], math.inf, targets)
        for axis, level in enumerate(last):
            if level < least[axis]:
                why = _TOO_COARSE.format(level, axis, hierarchy.base.coarse_advice)
                return Verdict([], math.inf, failure=why)
        if base.lacks_events(hierarchy, first := terms[origin].row):
            return Verdict([], math.inf, {0: 2 * first.samples})
        return None

    def _judge(
        self, hierarchy: CodedLevels, terms: _Terms, scale: float, tolerance: float
    ) -> Verdict:
        """Add indices while the bias is too large, and samples while the variance is."""
        margin, last = _margin(hierarchy.base, terms, scale), self._last_index(hierarchy)
        within = {i: x for i, x in margin.shares.items() if all(np.less_equal(i, last))}
        bias, removable = sum(margin.shares.values()), sum(within.values())
        # Only axis 0 decides what is undecided.
        line = [term for index, term in terms.items() if index[0] and not any(index[1:])]
        if stalled := stalled_levels(line, tolerance):
            bias = max(bias, line[-1].undecided)
            if stalled >= base.GIVE_UP_AFTER or len(line) == last[0]:
                return Verdict([], bias, failure=base.STALLED.format(stalled))
            further = moved((0,) * hierarchy.axes, 0, len(line) + 1)
            return Verdict([], bias, self._first_counts(hierarchy, [further]))
        can_refine = removable > _WORTH_REMOVING * (bias - removable)
        bearable = base.is_bearable(bias, tolerance, can_refine)
        # A bias that may be noise must first be measured better.
        if not (can_refine and margin.sure > BIAS_SHARE * tolerance):
            variance = base.variance_left(tolerance, bias if bearable else None, line[0].replicated)
            targets = _more_samples(hierarchy, terms, variance)
            if targets := targets or samples_to_decide(line, tolerance):
                return Verdict([], bias, targets)
        if bearable:
            return Verdict([], bias)
        if can_refine:
            chosen = _most_profitable(hierarchy.base, terms, within, bias - BIAS_SHARE * tolerance)
            return Verdict([], bias, self._towards(hierarchy, terms, chosen))
        beyond = [sum(x for i, x in margin.shares.items() if i[a] > n) for a, n in enumerate(last)]
        axis = int(np.argmax(beyond))
        return Verdict([], bias, failure=_BIASED.format(bias, last[axis], axis))


def _first_indices(last: Index) -> list[Index]:
    """Return the unit cube, which shows how the axes interact, and a second step along each."""
    cube = itertools.product(*(range(min(level, 1) + 1) for level in last))
    origin = (0,) * len(last)
    return [*cube, *(moved(origin, axis, 2) for axis, level in enumerate(last) if level > 1)]


def _missing(terms: _Terms, goal: Index) -> list[Index]:
    """Return what the set lacks to hold an index and stay downward closed."""
    return [x for x in itertools.product(*(range(level + 1) for level in goal)) if x not in terms]


def _margin(hierarchy: IndexedLevels, terms: _Terms, scale: float) -> Margin:
    sizes = {i: Size(abs(term.row.mean), math.sqrt(term.error2)) for i, term in terms.items()}
    top = map(max, zip(*terms, strict=True))
    hidden = [scale * hierarchy.axis_hidden_bias(axis, last) for axis, last in enumerate(top)]
    return margin_of(sizes, hierarchy.alphas, hierarchy.refinement, hidden)


def _more_samples(hierarchy: Levels, terms: _Terms, variance: float) -> dict[int, int]:
    # All indices of one total level share the least effort that a single level would get.
    crowding = len(terms) / (1 + max(map(sum, terms)))
    return base.more_samples(hierarchy, list(terms.values()), variance, crowding)


def _most_profitable(
    hierarchy: IndexedLevels, terms: _Terms, shares: dict[Index, float], excess: float
) -> list[Index]:
    """Return the indices that remove most bias for their cost, until they remove `excess`."""

    def profit(goal: Index) -> float:
        # An index will need samples in proportion to those that the indices below it have needed.
        below = (term.row.samples for i, term in terms.items() if all(map(int.__le__, i, goal)))
        return shares[goal] / (min(below) * sum(map(hierarchy.index_cost, _missing(terms, goal))))

    profits = {index: profit(index) for index in shares}
    ranked, chosen = sorted(profits, key=lambda index: -profits[index]), []
    for index in ranked:
        if excess <= 0 or _PROFIT_RANGE * profits[index] < profits[ranked[0]]:
            break
        chosen.append(index)
        excess -= shares[index]
    return chosen
