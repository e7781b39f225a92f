"""Multilevel Monte Carlo, and its baseline on a single level."""

from dataclasses import dataclass

from nestqmc._types import Array
from nestqmc.multilevel.drivers.base import Driver, Rule, Verdict, mean_corrections, rule_of
from nestqmc.multilevel.error_bars import level_estimates
from nestqmc.multilevel.hierarchy import Levels
from nestqmc.multilevel.sums import LevelSums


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


@rule_of.register(Multilevel)
class _MultilevelRule(Rule):
    def start(self, hierarchy: Levels) -> dict[int, int]:
        last = min(2, self.last_level(hierarchy))
        return {level: self.first_count(hierarchy, level) for level in range(last + 1)}

    def total(self, hierarchy: Levels, sums: dict[int, LevelSums]) -> Array:
        return sum(mean_corrections(sums))  # type: ignore[return-value]

    def assess(
        self, hierarchy: Levels, sums: dict[int, LevelSums], weights: Array, tolerance: float
    ) -> Verdict:
        terms = level_estimates(sums, weights, hierarchy, fine=False)
        return self.refine_or_fill(hierarchy, terms, terms[1:], weights, tolerance)


@dataclass(frozen=True, kw_only=True)
class Uniform(Driver):
    """Take all samples from one level: the first whose bias is small enough.

    The coarser levels that were tried count in the cost. The parameters are those of `Multilevel`.
    """


@rule_of.register(Uniform)
class _UniformRule(Rule):
    def start(self, hierarchy: Levels) -> dict[int, int]:
        last = min(2, self.last_level(hierarchy))
        return {
            level: self.first_count(hierarchy, level) for level in range(min(1, last), last + 1)
        }

    def total(self, hierarchy: Levels, sums: dict[int, LevelSums]) -> Array:
        last = sums[max(sums)]
        return last.moments.mean[last.series(fine=True)]

    def assess(
        self, hierarchy: Levels, sums: dict[int, LevelSums], weights: Array, tolerance: float
    ) -> Verdict:
        terms = level_estimates(sums, weights, hierarchy, fine=True)
        corrections = level_estimates(sums, weights, hierarchy, fine=False)
        corrections = [term for term in corrections if term.row.level]
        return self.refine_or_fill(hierarchy, terms[-1:], corrections, weights, tolerance)
