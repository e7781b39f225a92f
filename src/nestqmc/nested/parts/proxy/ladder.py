"""Time steps in a proxy's correction: each inner mean is itself a multilevel sum over grids.

Most of a scenario's points are on a base grid. Each finer grid adds the mean of a few differences
from its coarse twin, so the sum estimates g on the last grid at little of its cost. QMC gains
little on those differences, so where they are noisy the base is a fine grid, or the last. Those
up to the base are then only witnesses of how the bias falls, and add no noise to the estimate.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from nestqmc.nested.sampling.grids import Grids

# The bias is extrapolated from at least two corrections.
_FEWEST_GRIDS = 2
# The proxy is fitted on so many, which leave a sixteenth of Euler's bias.
_PILOT_GRIDS = 4
# The last grid's bias, times its rate, is aimed at this share of the least possible standard error.
# A round's own is about twice as large.
_BIAS_SHARE = 0.8
# A witness tells that bias to this share of the standard error, if the second share of the base
# grid's cost is enough.
_WITNESS_ERROR, _WITNESS_COST = 0.5, 0.25
# QMC is taken to divide the base grid's variance by this much more than the corrections'.
_QMC_GAIN = 4
# A difference takes the steps of a path and of its twin.
_WITH_TWIN = 1.5
# A grid is visited by at least this share of the scenarios, and the fewest visits to all grids take
# at most the second share of a budget.
_RAREST, _FEWEST_SHARE = 1 / 64, 1 / 3


@dataclass(frozen=True)
class Ladder:
    """The grids from the first to number `last`, of which number `base` has most of the points."""

    grids: Grids
    base: int
    last: int

    def sizes(self, size: int) -> list[float]:
        """Return each correction's points in a scenario, beside `size` on the base grid."""
        shares = (self._share(j) for j in range(1, self.last + 1))
        return [2.0 ** round(math.log2(np.clip(x * size, _RAREST, size))) for x in shares]

    def price(self, size: int) -> float:
        """Return the time steps that the corrections add to an inner mean."""
        return self.grids.steps * sum(m * _work(j) for j, m in enumerate(self.sizes(size), 1))

    def loudness(self, size: int) -> float:
        """Return the factor by which they raise its noise."""
        sizes = list(enumerate(self.sizes(size), 1))[self.base :]
        added = sum(self.grids.variance(j) / m for j, m in sizes)
        return math.sqrt(1 + size * added / self._noise) if self._noise else 1.0

    def effort(self) -> float:
        """Return the least standard error, times the root of the cost."""
        finer = range(self.base + 1, self.last + 1)
        parts = [self._noise * 2**self.base, *(self.grids.variance(j) * _work(j) for j in finer)]
        return sum(math.sqrt(x * self.grids.steps) for x in parts)

    def is_fine_enough(self, budget: float) -> bool:
        """Say whether the bias is small beside the standard error that a budget buys."""
        bias = self.grids.alpha * self.grids.shift * self._bias_left(1)
        small = bias <= _BIAS_SHARE * self.effort() / math.sqrt(budget)
        return small and self.last > self.grids.settled + 1

    @property
    def _noise(self) -> float:
        return self.grids.variance(0) / _QMC_GAIN

    def _bias_left(self, grid: int) -> float:
        """Return the last grid's bias, as a multiple of a correction."""
        return 2 ** (-self.grids.alpha * (self.last - grid)) / (2**self.grids.alpha - 1)

    def _share(self, grid: int) -> float:
        ratio = self.grids.variance(grid) / (self._noise or math.inf)
        even = 2**self.base / _work(grid)
        if grid > self.base:
            return math.sqrt(ratio * even)
        # The coarsest of the last three tells the bias most cheaply. The others check the rate.
        if grid > max(self.last - 2, 1):
            return self._share(grid - 1) / 4
        return min(ratio * (self._bias_left(grid) / _WITNESS_ERROR) ** 2, _WITNESS_COST * even)


def pilot_sizes(grids: Grids, size: int, most: int) -> list[float]:
    """Return `Ladder.sizes` for the first few grids, as far as they are cheap."""
    sizes = Ladder(grids, 0, min(_PILOT_GRIDS, most)).sizes(size)
    return list(itertools.takewhile(lambda x: x > _RAREST, sizes))


def choose_ladder(
    grids: Grids, budget: float, paths: int, dearest: float, least: int, most: int
) -> Ladder:
    """Return the ladder for a budget, whose last grid is between `least` and `most`.

    It stops short of the bias wanted where the fewest `paths` on each grid would cost too much. A
    path on the base grid takes at most `dearest` steps.
    """

    def ending(last: int) -> Ladder:
        bases = [j for j in range(last + 1) if not j or grids.steps << j <= dearest]
        return min((Ladder(grids, base, last) for base in bases), key=Ladder.effort)

    ladder = ending(min(_FEWEST_GRIDS, most))
    while ladder.last < most and (ladder.last < least or not ladder.is_fine_enough(budget)):
        if paths * grids.steps * _work(ladder.last + 2) > _FEWEST_SHARE * budget:
            break
        ladder = ending(ladder.last + 1)
    return ladder


def _work(grid: int) -> float:
    return _WITH_TWIN * 2**grid
