"""Each level's contribution to an estimate, with an error bar that allows for unseen outcomes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel.hierarchy import Levels
from nestqmc.multilevel.result import Level
from nestqmc.multilevel.sums import LevelSums

# Outcomes of the hierarchy's jump size that are assumed to have been missed.
_UNSEEN = 2.0
# A run stops when a variance estimate first comes out low enough, which favours lucky estimates.
# Those from few replicates or samples are raised by this many of their own standard errors.
_CAUTION = 1.0
_FEW_SAMPLES = 64


@dataclass(frozen=True)
class LevelEstimate:
    """A level's row in the table, and what the drivers need to know about it."""

    row: Level
    # The squared standard error to rely on, never below the row's.
    error2: float
    freedom: float
    replicated: bool
    # The undecided share, in the units of the estimate, and its standard error.
    undecided: float
    undecided_error: float

    @property
    def unit_cost(self) -> float:
        """Cost of one sample."""
        return self.row.cost / self.row.samples


def level_estimates(
    sums: dict[int, LevelSums],
    weights: Array,
    hierarchy: Levels,
    fine: bool,
    parents: Mapping[int, list[tuple[int, bool]]] | None = None,
) -> list[LevelEstimate]:
    """Project each level's outputs on `weights`: its corrections, or its fine values.

    `parents` names the levels that each refines, and whether it is the first correction to them.
    By default that is the level before.
    """
    terms: dict[int, LevelEstimate] = {}
    sizes = np.abs(weights)
    scale = float(sizes.sum())
    for level, drawn in sorted(sums.items()):
        series, moments, n = drawn.series(fine), drawn.moments, drawn.count
        # Adding standard deviations bounds the variance of a sum, whatever the correlations.
        row = Level(
            level=level,
            samples=n,
            mean=float(weights @ moments.mean[series]),
            std_error=float(sizes @ drawn.std_error[series]),
            variance=float(sizes @ np.sqrt(moments.variance[series])) ** 2,
            kurtosis=float(moments.kurtosis[series][sizes.argmax()]),
            cost=drawn.cost,
        )
        replicated = drawn.replicates > 1
        freedom = max((drawn.replicates if replicated else n) - 1, 1)
        error2 = row.std_error**2
        if replicated or n < _FEW_SAMPLES:
            error2 *= 1 + _CAUTION * math.sqrt(2 / freedom)
        unseen = _UNSEEN * (hierarchy.jump * scale / n) ** 2
        if fine or not terms:
            error2 += unseen + hierarchy.hidden_variance * scale**2 / n
        else:
            coarser = parents[level] if parents else [(max(terms), level == 1)]
            # A mixed difference is small if it is so along any one of its axes.
            floor = min(_floor(row, terms[k], first, unseen, replicated) for k, first in coarser)
            error2 = max(error2, floor)
        error2 += (hierarchy.unseen_error(level, n) * scale) ** 2
        worst = drawn.undecided.start + moments.mean[drawn.undecided].argmax()
        undecided, undecided_error = (
            float(scale * x[worst]) for x in (moments.mean, drawn.std_error)
        )
        terms[level] = LevelEstimate(row, error2, freedom, replicated, undecided, undecided_error)
    return list(terms.values())


def _floor(
    row: Level, previous: LevelEstimate, first: bool, unseen: float, replicated: bool
) -> float:
    """Return the least squared error to believe of a correction.

    A deep level has too few samples to show its rare outcomes, but its variance is not far below
    that of the level before.
    """
    before = max(previous.row.variance, previous.error2 * previous.row.samples) / row.samples
    floor = unseen if first else min(unseen, before / 2)

    def too_few(kurtosis: float) -> bool:
        # Rare outcomes come about once in `kurtosis` samples.
        return kurtosis > max(20, row.samples / 8)

    if too_few(previous.row.kurtosis):
        return max(floor, before / 4)
    if too_few(row.kurtosis):
        # Level 0 is no correction, and can vary far more than the rare outcomes seen on level 1.
        seen = 16 * row.variance / row.samples if first else math.inf
        return max(floor, min(before / 4, seen))
    return floor if replicated or first else max(floor, before / 32)


def degrees_of_freedom(terms: list[LevelEstimate]) -> float:
    """Return the Welch–Satterthwaite degrees of freedom of the summed squared errors."""
    total = sum(term.error2 for term in terms)
    if not total > 0:
        return math.inf
    return 1 / sum((term.error2 / total) ** 2 / term.freedom for term in terms)
