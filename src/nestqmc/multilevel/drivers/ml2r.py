"""The multilevel Richardson–Romberg driver."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.multilevel.drivers.base import Driver, Rule, Verdict, mean_corrections, rule_of
from nestqmc.multilevel.error_bars import LevelEstimate, level_estimates
from nestqmc.multilevel.hierarchy import Levels
from nestqmc.multilevel.richardson_weights import level_weights
from nestqmc.multilevel.sums import LevelSums

MIN_ORDER = 3


@dataclass(frozen=True, kw_only=True)
class ML2R(Driver):
    """Weight the levels' corrections so that successive terms of the bias cancel.

    It assumes a bias in powers of h^α. The run checks that as it goes: its bias estimate comes from
    how fast estimates of successive orders approach each other, and it adds levels while that is
    too large. A wrong α therefore costs time, not accuracy.

    Parameters
    ----------
    root : int, optional
        The factor M between levels' inner sizes; a power of two for QMC inner points. By default
        the planner chooses it, and the coarsest size, from a pilot. Paths and your own
        hierarchies keep their own refinement.
    alpha : float, optional
        By default 1 for independent inner points. For QMC ones it is the rate η of their variance,
        which a pilot measures; a value far from that draws a warning.
    order : int, optional
        The number of levels R to start with; at least 3, which the bias estimate needs.
    max_level, initial_samples, replicates
        As for `Multilevel`.

    References
    ----------
    Lemaire and Pagès, "Multilevel Richardson–Romberg extrapolation", arXiv:1401.1177.
    """

    root: int | None = None
    alpha: float | None = None
    order: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.root is not None:
            _checks.integer("root", self.root, low=2, high=1024)
        if self.order is not None:
            _checks.integer("order", self.order, low=MIN_ORDER, high=20)
        if self.alpha is not None:
            level_weights(self.order or 6, self.root or 2, self.alpha)


@rule_of.register(ML2R)
class _WeightedRule(Rule):
    driver: ML2R

    def _weights(self, hierarchy: Levels, count: int) -> Array:
        return level_weights(count, hierarchy.refinement, self.driver.alpha or hierarchy.alpha)

    def start(self, hierarchy: Levels) -> dict[int, int]:
        count = min(self.driver.order or MIN_ORDER, self.last_level(hierarchy) + 1)
        return {level: self.first_count(hierarchy, level) for level in range(count)}

    def total(self, hierarchy: Levels, sums: dict[int, LevelSums]) -> Array:
        means = mean_corrections(sums)
        return self._weights(hierarchy, len(means)) @ np.array(means)

    def assess(
        self, hierarchy: Levels, sums: dict[int, LevelSums], weights: Array, tolerance: float
    ) -> Verdict:
        terms = level_estimates(sums, weights, hierarchy, fine=False)
        weighted = list(map(_scaled, terms, self._weights(hierarchy, len(terms))))
        return self.refine_or_fill(hierarchy, weighted, terms[1:], weights, tolerance)

    def bias(self, hierarchy: Levels, corrections: list[LevelEstimate]) -> tuple[float, float]:
        """Sum, as a geometric series, the steps from each order's estimate to the next one's."""
        count = len(corrections) + 1
        if count < MIN_ORDER:
            return super().bias(hierarchy, corrections)
        means = np.array([term.row.mean for term in corrections])
        errors = np.sqrt([term.error2 for term in corrections])
        orders = [np.pad(self._weights(hierarchy, count - k), (0, k))[1:] for k in (2, 1, 0)]
        steps = np.diff(orders, axis=0)
        (before, last), (before_noise, noise) = (
            np.abs(steps @ means),
            np.linalg.norm(steps * errors, axis=1),
        )
        fastest = min(hierarchy.refinement ** -(self.driver.alpha or hierarchy.alpha), 0.35)
        seen = (last - noise) / (before + before_noise) if before + before_noise else 0
        ratio = min(max(seen, fastest), 0.7)
        # The last step is mostly noise, and may also be small where a coefficient happens to be.
        size = max(last - noise / 2, noise / 2, before * fastest**2)
        return float(size * ratio / (1 - ratio)), float(noise * ratio / (1 - ratio))


def _scaled(term: LevelEstimate, weight: float) -> LevelEstimate:
    row = term.row
    row = replace(row, mean=row.mean * float(weight), variance=row.variance * math.pow(weight, 2))
    return replace(term, row=row, error2=term.error2 * math.pow(weight, 2))
