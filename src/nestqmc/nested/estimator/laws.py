"""The discrete law of weighted points: its quantiles, its tails, and a coarser copy."""

import functools
import math
from dataclasses import dataclass, field

import numpy as np

from nestqmc._types import Array

# The distances, in points from a threshold, at which a coarsened law's groups begin.
_STEPS = np.unique((1.02 ** np.arange(1200)).astype(int))


@dataclass(frozen=True)
class Law:
    """A discrete law, with its values in rising order."""

    values: Array
    masses: Array
    # The vectors that the values are of, with each value's row among them.
    source: tuple[Array, Array] | None = None
    # After `coarsened` with an output: the values, beside that output's means.
    points: Array = field(default_factory=lambda: np.empty((0, 2)))
    # Whether the points stand for a continuous law, which has no edges.
    continuous: bool = False
    _coarse: dict[float, tuple[Array, "Law"]] = field(default_factory=dict, init=False)

    @functools.cached_property
    def _from_top(self) -> Array:
        return self.masses[::-1].cumsum()

    def quantile(self, level: float) -> float:
        """Return the least value with this much mass at or below it."""
        k = self._from_top.searchsorted((1 - level) * (1 + 1e-9), side="right")
        return float(self.values[max(len(self.values) - 1 - int(k), 0)])

    def tail(self, at: float) -> float:
        """Return the mass on the lighter side of a threshold."""
        k = np.searchsorted(self.values, at, side="right")
        return float(min(self.masses[:k].sum(), self.masses[k:].sum()))

    def edge(self, level: float) -> float:
        """Return half the mass of the quantile, if the level lies just on its upper edge."""
        if self.continuous:
            return 0.0
        above = np.r_[0, self._from_top[:-1]]
        k = int(np.abs(above - (1 - level)).argmin())
        return float(self.masses[-1 - k] / 2) * math.isclose(above[k], 1 - level, rel_tol=1e-9)

    def has_peak(self, at: float, width: float) -> bool:
        """Say whether the density very near a value is over four times that within `width`."""
        widths = width / 4.0 ** np.arange(8)
        low, high = (self.values.searchsorted(at + k * widths) for k in (-1, 1))
        masses = np.array([self.masses[a:b].sum() for a, b in zip(low, high, strict=True)])
        # A few points may lie close together by chance.
        return bool(np.any((high - low >= 8) & (masses * width > 4 * masses[0] * widths)))

    def coarsened(self, at: float, output: int | None = None) -> "Law":
        """Merge values into their means, in groups of 2% of those between them and `at`."""
        starts, law = self._merged(at)
        if output is None or self.source is None:
            return law
        g, rows = self.source
        means = np.add.reduceat(self.masses * g[rows, output], starts) / law.masses
        return Law(law.values, law.masses, points=np.c_[law.values, means])

    def by_replicate(self, at: float, count: int) -> tuple["Law", Array]:
        """Return it coarsened, and each value's mass in each of the replicates that take turns."""
        assert self.source
        (starts, law), rows = self._merged(at), self.source[1]
        cells = np.repeat(count * np.arange(len(starts)), np.diff(starts, append=len(rows)))
        cells += rows % count
        return law, np.bincount(cells, self.masses, count * len(starts)).reshape(-1, count)

    def _merged(self, at: float) -> tuple[Array, "Law"]:
        if at not in self._coarse:
            n, middle = len(self.values), int(np.searchsorted(self.values, at, side="right"))
            below, above = (_STEPS[: _STEPS.searchsorted(x)] for x in (middle, n - middle))
            starts = np.r_[0, middle - below[::-1], middle + above]
            starts = np.unique(np.append(starts, min(middle, n - 1)))
            masses, first = np.add.reduceat(self.masses, starts), self.values[starts]
            offsets = self.values - np.repeat(first, np.diff(starts, append=n))
            values = first + np.add.reduceat(self.masses * offsets, starts) / masses
            self._coarse[at] = starts, Law(values, masses)
        return self._coarse[at]


def law_of(values: Array, weights: Array, g: Array | None = None) -> Law:
    """Return the law of weighted points. The median takes up the error in their total weight."""
    order = np.argsort(values)
    values, masses = values[order], np.maximum(weights[order], 1e-300)
    cumulative = masses.cumsum()
    # Spread over the middle half, so that no mass turns negative and both tails stay unbiased.
    low, high = np.searchsorted(cumulative, cumulative[-1] * np.array([0.25, 0.75]))
    middle = masses[low : high + 1]
    middle *= max(1 + (1 - cumulative[-1]) / middle.sum(), 1e-3)
    return Law(values, masses, None if g is None else (g, order))
