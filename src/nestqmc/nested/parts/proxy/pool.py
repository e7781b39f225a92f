"""The law of a proxy, or of any other values, as a weighted sample."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from nestqmc._types import Array
from nestqmc.samplers import IID

# A level that ends exactly on a row's edge belongs to that row, whatever the sums' rounding.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Pool:
    """Values of the proxy in rising order, with weights that sum to 1."""

    h: Array
    weights: Array
    # For a vector g, the scores of the surfaces behind each value.
    scores: Array = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(cls, h: Array, weights: Array) -> tuple["Pool", Array]:
        """Return the pool, and the order that it puts the scenarios in."""
        rising = h[order := np.argsort(h)]
        # A stable sort is several times slower, but this one orders ties by the processor.
        if (equal := rising[1:] == rising[:-1]).any():
            tied = np.flatnonzero(np.r_[equal, False] | np.r_[False, equal])
            order[tied] = order[tied][np.lexsort((order[tied], rising[tied]))]
        return cls(rising, weights[order] / weights.sum()), order

    @functools.cached_property
    def _from_top(self) -> Array:
        sums = np.zeros(len(self.h) + 1)
        np.cumsum(self.weights[::-1], out=sums[-2::-1])
        return sums

    def above(self, c: float) -> float:
        """Return P(h > c)."""
        return float(self._from_top[self.h.searchsorted(c, "right")])

    def exceeded_with(self, probability: float) -> float:
        """Return the least value that h exceeds with at most that probability."""
        return float(self.h[self._place(probability)])

    def within_row(self, probability: float) -> float:
        """Return the probability that has the same quantile, and lies furthest from any other."""
        at = self._place(probability)
        return float(self._from_top[at + 1] + self.weights[at] / 2)

    def _place(self, probability: float) -> int:
        at = np.searchsorted(-self._from_top[1:], -probability * (1 + _ROUNDING))
        return min(int(at), len(self.h) - 1)

    def spread(self) -> float:
        """Return the standard deviation of h."""
        return math.sqrt(self.weights @ (self.h - self.weights @ self.h) ** 2)


def one_from_each_slice(chances: Array, n: int, key: int) -> Array:
    """Draw n places, one from each of n equal slices of chances that sum to 1."""
    u = (np.arange(n) + IID().uniform(1, n, 1, seed=key)[0, :, 0]) / n
    return np.minimum(np.searchsorted(chances.cumsum(), u), len(chances) - 1)
