"""A round's samples: how they are kept as tables, and what is read back from those."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.parts.proxy.pool import Pool
from nestqmc.nested.parts.proxy.scenarios import Scenarios
from nestqmc.nested.parts.proxy.surfaces import AnySurface, Linked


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
    # With time steps: the round without each grid's correction in turn, and that one's own cost.
    coarser: tuple[tuple["Round", float], ...] = ()
    # For a log mean: the round without the jackknife of its logarithms, and their variance.
    unmended: tuple["Round", float] | None = None

    def flat(self, outputs: bool = False) -> tuple[Array, Array]:
        """Return the proxy and the two means with the replicates joined, as numbers or vectors."""
        if outputs and self.outputs:
            return self.outputs
        return self.h.ravel(), self.means.reshape(2, -1)


def as_table(surface: AnySurface, at: Scenarios, grids: Sequence[Array]) -> Array:
    """Return one replicate's rows, from two means on the first grid and of each correction."""
    rows = [at.weights, surface(at.y)]
    if isinstance(surface, Linked):
        rows.append(surface.surfaces.scores(at.y).T)
    means = np.stack(grids).reshape(len(grids), 2, len(at.y), -1)
    return np.vstack([*rows, means.swapaxes(2, 3).reshape(-1, len(at.y))])


def from_tables(
    blank: Round, tables: Sequence[Array], surface: AnySurface, costs: Sequence[float], log: bool
) -> Round:
    """Fill in a round from its replicates' tables. `costs` are those of the grids' corrections."""
    table = np.stack(tables, axis=1)
    first = 2 + (len(surface.surfaces.parts) if isinstance(surface, Linked) else 0)
    drawn = replace(blank, weights=table[0], h=table[1])
    grids = table[first:].reshape(1 + len(costs), 2, -1, table[0].size).swapaxes(2, 3)
    if isinstance(surface, Linked):
        proxy = surface.surfaces.outputs(table[2:first].reshape(first - 2, -1).T)

    def with_means(means: Array) -> Round:
        if not isinstance(surface, Linked):
            return replace(drawn, means=means.reshape(2, *drawn.h.shape))
        linked = np.array([surface.link(half) for half in means]).reshape(2, *drawn.h.shape)
        return replace(drawn, means=linked, outputs=(proxy, means))

    means = grids.sum(axis=0)
    if log:
        # The logarithm of a mean is too low by half its variance, and so by half as much for both.
        rise = np.logaddexp(*means) - math.log(2) - means.mean(axis=0)
        variance = float(np.mean((means[0] - means[1]) ** 2, axis=0).max() / 2)
        return replace(with_means(means + 2 * rise), unmended=(with_means(means + rise), variance))
    coarser = tuple((with_means(means - x), cost) for x, cost in zip(grids[1:], costs, strict=True))
    return replace(with_means(means), coarser=coarser)
