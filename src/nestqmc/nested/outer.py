"""How outer points become weighted scenarios: a rotation, and a change of measure."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from nestqmc._types import Array
from nestqmc.multilevel.block import Block
from nestqmc.nested.problem import NestedProblem, scenarios

# The defensive component stretches this many leading coordinates by this much.
_WIDE_COORDINATES, _WIDE_SCALE = 4, 2.2


@dataclass(frozen=True)
class Importance:
    """Importance sampling of the scenarios, for rare events and far quantiles.

    Half the scenarios come from normal laws fitted to the tail by the cross-entropy method, one on
    each side of the leading direction. A quarter come from a widened law, and a quarter from the
    true one, so no weight exceeds 4. `Expectation` has no tail, and does not use this part.
    """


@dataclass(frozen=True)
class Mixture:
    """Four equally likely normal laws with independent coordinates; arrays of shape (4, dim)."""

    means: Array
    scales: Array

    @classmethod
    def defensive(cls, dim: int) -> "Mixture":
        """Return the true law and a widened one, twice each."""
        scales = np.ones((4, dim))
        scales[1::2, :_WIDE_COORDINATES] = _WIDE_SCALE
        return cls(np.zeros((4, dim)), scales)

    @classmethod
    def fit(cls, points: Array, weights: Array) -> "Mixture":
        """Fit two laws to weighted points, and keep the true and the widened law beside them."""
        mixture = cls.defensive(points.shape[1])
        right = points[:, 0] > 0
        sides = [s for s in (right, ~right) if weights[s].sum() > 0.02 * weights.sum()]
        for row, side in zip((2, 3), (sides[0], sides[-1]), strict=True):
            mixture.means[row], mixture.scales[row] = _fit_normal(points[side], weights[side])
        return mixture

    def draw(self, normals: Array) -> tuple[Array, Array]:
        """Map normals (n, 1 + dim) to points and weights. The first coordinate picks the law."""
        law = np.minimum(4 * ndtr(normals[:, 0]), 3).astype(int)
        x = self.means[law] + self.scales[law] * normals[:, 1:]
        precision = self.scales**-2.0
        constant = (self.means**2 * precision / 2 + np.log(self.scales)).sum(axis=1)
        log_ratio = x**2 @ (1 - precision).T / 2 + x @ (self.means * precision).T - constant
        return x, 4 * np.exp(-np.logaddexp.reduce(log_ratio, axis=1))


def effective_size(weights: Array) -> float:
    """Return the number of equally weighted points that would be as informative."""
    share = weights / weights.sum()
    return float(1 / (share @ share))


def _fit_normal(points: Array, weights: Array) -> tuple[Array, Array]:
    """Keep only the shifts and stretches that stand out: noise in many coordinates compounds."""
    share, size = weights / weights.sum(), effective_size(weights)
    mean = share @ points
    spread = np.sqrt(np.maximum(share @ (points - mean) ** 2, 1))
    clear = np.abs(mean) > 3 * spread / np.sqrt(size)
    clear[0] = True
    mean *= clear
    variance = share @ (points - mean) ** 2
    wide = variance > 1 + 3.5 * np.sqrt(2 / size)
    pooled = variance[~wide].mean() if (~wide).any() else 1.0
    if pooled < 1 + 3 * np.sqrt(2 / size / len(mean)):
        pooled = 1.0
    return mean, np.sqrt(np.where(wide, np.minimum(variance, 25), pooled))


@dataclass(frozen=True)
class Outer:
    """The source of a hierarchy's scenarios."""

    problem: NestedProblem
    axes: Array | None = None
    mixture: Mixture | None = None
    # What an indicator is in most scenarios. Only departures from it are weighted.
    usual: float = 0.0

    def scenarios(self, x: Array) -> Array:
        """Return the scenarios at points given along the axes."""
        return scenarios(self.problem, x if self.axes is None else x @ self.axes.T)

    def draw(self, block: Block) -> tuple[Array, Array | None]:
        """Return a block's scenarios, and their weights unless all are 1."""
        dim = self.problem.outer_dim
        if self.mixture is None:
            return self.scenarios(block.normals(dim)), None
        x, weights = self.mixture.draw(block.normals(dim + 1))
        return self.scenarios(x), weights
