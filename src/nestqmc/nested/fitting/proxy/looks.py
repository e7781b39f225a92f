"""How the steps of the pilot look at g."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.nested.parts.proxy.halves import grid_halves, halves, visits
from nestqmc.nested.parts.proxy.ladder import pilot_sizes
from nestqmc.nested.parts.proxy.scenarios import Scenarios
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.pilot import CHUNK, Pilot
from nestqmc.samplers import streams
from nestqmc.samplers.base import most_points

# A step looks at no fewer scenarios than this.
_FEWEST = 4


@dataclass(frozen=True)
class Looks:
    """A pilot and its inner sampling."""

    pilot: Pilot
    inner: Inner

    def key(self, name: str) -> int:
        """Return the address of a step's randomness."""
        return streams.address(self.pilot.seed, "proxy", name)

    def split(self, budget: float, most: int) -> tuple[int, int]:
        """Return the most scenarios up to `most`, and then the largest inner size, for a budget."""
        inner = self.inner
        n = floor_power_of_two(min(max(budget / inner.cost(inner.least), _FEWEST), most))
        room = budget / n - inner.sizing_overhead
        size = min(max(room, inner.least), most_points(inner.sampler, inner.dim + 1))
        return n, floor_power_of_two(size)

    def twice(self, at: Scenarios, size: int, name: str, groups: int = 1) -> Array:
        """Return two independent inner means in each scenario, shape (2, n, groups).

        With time steps they hold the next few grids' corrections, or the proxy would be shifted.
        """
        model, draws, n = self.pilot.model, [(at, self.key(name))], len(at.y)
        self.pilot.spend(2 * n * self.inner.cost(size // groups, groups))
        if not (model.stepped and (grids := model.form.grids)):
            return halves(model, self.inner, draws, size, groups)[0]
        means = halves(model, self.inner.unlinked(), draws, size, groups)[0]
        for grid, points in enumerate(pilot_sizes(grids, size, model.finest_grid), start=1):
            means += self.correction(at, grid, points, name)[:, :, None]
        return self.inner.linked(means)

    def correction(self, at: Scenarios, grid: int, points: float, name: str) -> Array:
        """Return two estimates of what a time grid adds to each scenario's outputs."""
        model = self.pilot.model
        finer = model.refined(self.inner, grid)
        finer = replace(finer, price=finer.price / model.price)
        self.pilot.spend(2 * visits(len(at.y), points) * finer.cost(math.ceil(points)))
        return grid_halves(model, finer, [(at, self.key(name))], grid, points)[0]

    def alike(self, at: Scenarios, size: int, name: str) -> Array:
        """Return inner means that all share their points, whose noise is then a smooth shift."""
        self.pilot.spend((n := len(at.y)) * self.inner.cost(size))
        mean = self.inner.on_fixed_points(streams.keys(self.key(name), 1), size)
        parts = (at.take(np.arange(i, min(i + CHUNK, n))) for i in range(0, n, CHUNK))
        return np.concatenate(
            [mean(x.made(self.pilot.model), np.zeros(len(x.y), int)) for x in parts]
        )
