"""Scenarios at which only the proxy is evaluated, and the choice of a few among them."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.samplers import IID, Sampler, streams
from nestqmc.samplers.base import most_points, point_sets
from nestqmc.samplers.mixture import Mixture
from nestqmc.samplers.survey import STRETCH

# Half the scenarios are stretched by this along the direction, which puts 2% beyond 5 deviations.
_ALONG = 2.5
# A quarter are stretched in all coordinates, by 1 + this / √dim, where weights still have a use.
_ALL_ROUND = 2.0
# The coordinates that one pool may hold: 32 MB.
_COORDINATES = 2**22


def draw_scenarios(sampler: Sampler, direction: Array, n: int, key: int) -> tuple[Array, Array]:
    """Return n outer normals that reach far into the tails, and weights whose mean is about 1."""
    dim = len(direction)
    scales = np.ones((4, dim))
    scales[1:3, 0], scales[3] = _ALONG, min(1 + _ALL_ROUND / math.sqrt(dim), STRETCH)
    sampler = sampler if dim < sampler.max_dim else IID()
    normals = point_sets(sampler, streams.keys(key, 1), 0, n, dim + 1)[0]
    x, weights = Mixture(np.zeros((4, dim)), scales).draw(normals)
    # Householder's reflection takes the first coordinate, where QMC is best, to the direction.
    mirror = direction + math.copysign(1, direction[0]) * np.eye(1, dim)[0]
    x -= np.outer(2 / (mirror @ mirror) * mirror, x @ mirror).T
    return x, weights


def pool_size(sampler: Sampler, dim: int, wanted: float) -> int:
    """Return the power of two, up to `wanted`, that memory and the sampler allow."""
    most = most_points(sampler, dim + 1) if dim < sampler.max_dim else wanted
    return floor_power_of_two(min(wanted, _COORDINATES / dim, most))


@dataclass(frozen=True)
class Pool:
    """Values of the proxy in rising order, with weights that sum to 1."""

    h: Array
    weights: Array

    @classmethod
    def of(cls, h: Array, weights: Array) -> tuple["Pool", Array]:
        """Return the pool, and the order that it puts the scenarios in."""
        order = np.argsort(h, kind="stable")
        return cls(h[order], weights[order] / weights.sum()), order

    @functools.cached_property
    def _from_top(self) -> Array:
        return np.r_[self.weights[::-1].cumsum()[::-1], 0]

    def above(self, c: float) -> float:
        """Return P(h > c)."""
        return float(self._from_top[np.searchsorted(self.h, c, side="right")])

    def exceeded_with(self, probability: float) -> float:
        """Return the least value that h exceeds with at most that probability."""
        at = int(np.searchsorted(-self._from_top[1:], -probability))
        return float(self.h[min(at, len(self.h) - 1)])

    def spread(self) -> float:
        """Return the standard deviation of h."""
        return math.sqrt(self.weights @ (self.h - self.weights @ self.h) ** 2)

    def choose(self, chances: Array, n: int, key: int) -> tuple[Array, Array]:
        """Draw one scenario from each of n equal slices of the chances. Return rows and weights."""
        u = (np.arange(n) + IID().uniform(1, n, 1, seed=key)[0, :, 0]) / n
        rows = np.minimum(np.searchsorted(chances.cumsum(), u), len(chances) - 1)
        return rows, self.weights[rows] / (n * chances[rows])
