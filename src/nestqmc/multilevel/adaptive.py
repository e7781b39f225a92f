"""Refine only the samples that are too close to a threshold to call."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array


@dataclass(frozen=True, kw_only=True)
class Adaptive:
    """Haji-Ali, Spence and Teckentrup's adaptive refinement, for nested problems and for paths.

    A sample on level ℓ that has had η extra refinements gets another while η < θℓ and its distance
    from the threshold is under ``confidence · 2^((θℓ − η)(1/r − ½) + (1 − θ)ℓ/2)`` times its own
    error. That is their Algorithm 1, restated in units of the error so that it holds for QMC too.

    Parameters
    ----------
    confidence : float
        Their c, in standard errors: 3 here is their 3/√32 for 32 samples on level 0.
    r : float
        Between 1 and 2. The smaller, the more samples are refined.
    theta : float
        At most θℓ extra refinements are made on level ℓ; at most 1.

    References
    ----------
    Haji-Ali, Spence and Teckentrup, "Adaptive multilevel Monte Carlo for probabilities",
    arXiv:2107.09148.
    """

    confidence: float = 3.0
    r: float = 1.95
    theta: float = 1.0

    def __post_init__(self) -> None:
        _checks.normalise(self)
        _checks.above("confidence", self.confidence)
        if not 1 < _checks.finite("r", self.r) < 2:
            raise ValueError(f"r must lie strictly between 1 and 2, not {self.r}")
        if _checks.above("theta", self.theta) > 1:
            raise ValueError(f"theta must be at most 1, not {self.theta}")


def last_level(rule: Adaptive, deepest: int) -> int:
    """Return the last level whose refinements go no deeper than `deepest`."""
    return max(x for x in range(deepest + 1) if x + math.ceil(rule.theta * x) <= deepest)


def refine(
    rule: Adaptive, level: int, n: int, at: Callable[[int, Array], tuple[Array, Array]]
) -> tuple[Array, Array, Array]:
    """Return each of n samples' final distance from the threshold, its error and its depth.

    ``at(depth, rows)`` gives those samples' signed distances and errors at that depth. Each
    call's rows are among the previous call's.
    """
    rows = np.arange(n)
    distance, error = (np.array(x, float) for x in at(level, rows))
    depth = np.full(n, level)
    reach = rule.theta * level
    for extra in range(math.ceil(reach)):
        power = (reach - extra) * (1 / rule.r - 0.5) + (level - reach) / 2
        rows = rows[np.abs(distance[rows]) < rule.confidence * 2**power * error[rows]]
        if not rows.size:
            break
        distance[rows], error[rows] = at(level + extra + 1, rows)
        depth[rows] += 1
    return distance, error, depth
