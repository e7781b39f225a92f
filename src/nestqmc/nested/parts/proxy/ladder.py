"""Time steps in a proxy's correction: each inner mean is itself a multilevel sum over grids.

Most of a scenario's points are on the first grid. Each finer grid adds the mean of a few
differences from its coarse twin, so the sum estimates g on the last grid at little of its cost.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from nestqmc.nested.sampling.grids import Grids

# The bias is extrapolated from the last three corrections.
_FEWEST_GRIDS = 3
# The proxy is fitted on so many, which leave a sixteenth of Euler's bias.
_PILOT_GRIDS = 4
# The last grid's bias, times its rate, is aimed at this share of the least possible standard error.
# A round's own is about twice as large.
_BIAS_SHARE = 0.8
# QMC is taken to divide the first grid's variance by this much more than the corrections'.
_QMC_GAIN = 4
# A difference takes the steps of a path and of its twin.
_WITH_TWIN = 1.5
# A grid is visited by at least this share of the scenarios, and the fewest visits to all grids take
# at most the second share of a budget.
_RAREST, _FEWEST_SHARE = 1 / 64, 1 / 3


@dataclass(frozen=True)
class Ladder:
    """The grids from the first to number `last`."""

    grids: Grids
    last: int

    def sizes(self, size: int) -> list[float]:
        """Return each correction's points in a scenario, beside `size` on the first grid."""
        first = self._variance(0) or math.inf
        shares = [math.sqrt(self._variance(j) / (first * self._work(j))) for j in self._finer]
        return [2.0 ** round(math.log2(np.clip(x * size, _RAREST, size))) for x in shares]

    def price(self, size: int) -> float:
        """Return the time steps that the corrections add to an inner mean."""
        pairs = zip(self._finer, self.sizes(size), strict=True)
        return self.grids.steps * sum(m * self._work(j) for j, m in pairs)

    def loudness(self, size: int) -> float:
        """Return the factor by which they raise its noise."""
        added = sum(
            self._variance(j) / m for j, m in zip(self._finer, self.sizes(size), strict=True)
        )
        return math.sqrt(1 + size * added / self._variance(0)) if self._variance(0) else 1.0

    def is_fine_enough(self, budget: float) -> bool:
        """Say whether the bias is small beside the standard error that a budget buys."""
        grids, levels = self.grids, range(self.last + 1)
        effort = sum(math.sqrt(self._variance(j) * self._work(j) * grids.steps) for j in levels)
        bias = grids.shift * 2 ** (-grids.alpha * (self.last - 1)) / (2**grids.alpha - 1)
        return (
            self.last > grids.settled + 1
            and grids.alpha * bias <= _BIAS_SHARE * effort / math.sqrt(budget)
        )

    @property
    def _finer(self) -> range:
        return range(1, self.last + 1)

    def _variance(self, grid: int) -> float:
        return self.grids.variance(grid) / (1 if grid else _QMC_GAIN)

    def _work(self, grid: int) -> float:
        return _WITH_TWIN * 2**grid if grid else 1


def pilot_sizes(grids: Grids, size: int, most: int) -> list[float]:
    """Return `Ladder.sizes` for the first few grids, as far as they are cheap."""
    sizes = Ladder(grids, min(_PILOT_GRIDS, most)).sizes(size)
    return list(itertools.takewhile(lambda x: x > _RAREST, sizes))


def choose_ladder(grids: Grids, budget: float, paths: int, least: int, most: int) -> Ladder:
    """Return the ladder for a budget, whose last grid is between `least` and `most`.

    It stops short of the bias wanted where the fewest `paths` on each grid would cost too much.
    """
    ladder = Ladder(grids, min(_FEWEST_GRIDS, most))
    while ladder.last < most and (ladder.last < least or not ladder.is_fine_enough(budget)):
        if paths * grids.steps * _WITH_TWIN * 2 ** (ladder.last + 2) > _FEWEST_SHARE * budget:
            break
        ladder = Ladder(grids, ladder.last + 1)
    return ladder
