"""A round's samples: how they are kept as tables, and what is read back from those."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.parts.proxy.pool import Pool
from nestqmc.nested.parts.proxy.scenarios import Scenarios
from nestqmc.nested.parts.proxy.surfaces import AnySurface, Linked
from nestqmc.nested.sampling.links import Link
from nestqmc.nested.sampling.logs import empty_mean

# A scenario whose samples are all zero counts as having this variance, and as moved this far by the
# jackknife. Its bias is then taken to be about 1, and a quarter of such scenarios is too many.
_EMPTY_VARIANCE, _EMPTY_MOVE = 8, 4


@dataclass(frozen=True)
class GridCorrection:
    """Two estimates in each scenario of what a finer time grid adds to g, (2, N, outputs)."""

    means: Array
    scenarios: int
    cost: float
    # If not, the means already hold it, and it only shows how the bias falls.
    added: bool


@dataclass(frozen=True)
class Round:
    """Independent replicates, each a pool and some of its scenarios with two inner means."""

    pools: list[Pool]
    # Shapes (replicates, n), and (2, replicates, n).
    weights: Array
    h: Array
    means: Array
    # The inner points in each half.
    size: int
    cost: float
    # How much each quantity counted in the choice of scenarios.
    emphasis: Sequence[float]
    # For a vector g, the outputs behind `h` and `means`, in rows: (N, outputs) and (2, N, outputs).
    outputs: tuple[Array, Array] | None = None
    link: Link | None = None
    # With time steps, each grid's correction.
    grids: tuple[GridCorrection, ...] = ()
    # For a log mean: the round without the jackknife of its logarithms, and their variance.
    unmended: tuple["Round", float] | None = None

    def flat(self, outputs: bool = False) -> tuple[Array, Array]:
        """Return the proxy and the two means with the replicates joined, as numbers or vectors."""
        if outputs and self.outputs:
            return self.outputs
        return self.h.ravel(), self.means.reshape(2, -1)

    def with_means(self, means: Array) -> "Round":
        """Return the round with other means, (2, N, outputs)."""
        if self.link is None or self.outputs is None:
            return replace(self, means=means.reshape(2, *self.h.shape))
        linked = np.array([self.link(half) for half in means]).reshape(2, *self.h.shape)
        return replace(self, means=linked, outputs=(self.outputs[0], means))

    def moved(self, by: Array) -> "Round":
        """Return the round with something added to its means."""
        return self.with_means(self.flat(True)[1].reshape(2, self.h.size, -1) + by)

    def link_move(self, by: Array) -> Array:
        """Return how far the link moves if the outputs do, (N, outputs)."""
        if self.link is None or self.outputs is None:
            return by[:, 0]
        g = self.outputs[1].mean(axis=0)
        return (self.link(g + by) - self.link(g - by)) / 2


def as_table(surface: AnySurface, at: Scenarios, grids: Sequence[Array]) -> Array:
    """Return one replicate's rows, from two means on the first grid and of each correction."""
    rows = [at.weights, surface(at.y)]
    if isinstance(surface, Linked):
        rows.append(surface.surfaces.scores(at.y).T)
    means = np.stack(grids).reshape(len(grids), 2, len(at.y), -1)
    return np.vstack([*rows, means.swapaxes(2, 3).reshape(-1, len(at.y))])


def from_tables(
    blank: Round,
    tables: Sequence[Array],
    surface: AnySurface,
    height: Array | None,
) -> Round:
    """Fill in a round from its replicates' tables, and a log mean's from its `height`."""
    table = np.stack(tables, axis=1)
    first = 2 + (len(surface.surfaces.parts) if isinstance(surface, Linked) else 0)
    means, *finer = table[first:].reshape(1 + len(blank.grids), 2, -1, table[0].size).swapaxes(2, 3)
    corrections = tuple(replace(grid, means=x) for x, grid in zip(finer, blank.grids, strict=True))
    drawn = replace(blank, weights=table[0], h=table[1], grids=corrections)
    if isinstance(surface, Linked):
        proxy = surface.surfaces.outputs(table[2:first].reshape(first - 2, -1).T)
        drawn = replace(drawn, outputs=(proxy, means), link=surface.link)
    drawn = drawn.with_means(means)
    if height is None:
        return drawn
    # The logarithm of a mean is too low by half its variance, and so by half as much for both.
    rise = np.logaddexp(*means) - math.log(2) - means.mean(axis=0)
    # Two means of zeros agree, and yet say only that g is low.
    empty = np.isclose(means, empty_mean(height, blank.size), rtol=1e-14, atol=0).all(axis=0)
    squares = (means[0] - means[1]) ** 2 / 2 + _EMPTY_VARIANCE * empty
    rough = drawn.moved(rise - _EMPTY_MOVE * empty)
    return replace(drawn.moved(2 * rise), unmended=(rough, float(squares.mean(axis=0).max())))
