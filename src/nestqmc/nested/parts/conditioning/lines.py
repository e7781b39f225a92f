"""`Conditioning`, and the hierarchy whose samples are lines of scenarios.

A line holds the scenarios that differ only along the leading outer direction.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._types import Array, Keys
from nestqmc.multilevel.block import Block, neighbouring_sets, sample_keys
from nestqmc.multilevel.hierarchy import Batch, IndicatorBatch
from nestqmc.nested.parts.conditioning.crossings import thinned_mass
from nestqmc.nested.sampling.hierarchy import NestedHierarchy
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.outer import Outer
from nestqmc.nested.sampling.outputs import Output

# A node's side of the threshold is taken as known if its median is this many times further from the
# threshold than any of the pilot's lines moved towards it.
_KNOWN_SIGN = 3
# A generous count of the evaluations for one threshold's roots and probe on a line.
_ROOT_EVALUATIONS = 8
# With fewer inner points, one rare large sample can move a whole line across the threshold, and a
# run of few lines would miss that event.
LEAST_LINE_SIZE = 32


@dataclass(frozen=True)
class Conditioning:
    """Preintegration of a probability along the leading outer direction.

    With the other coordinates and the inner points held fixed, the crossings of the threshold along
    that direction give the probability on the line. One evaluation at a random point of each line
    corrects for any missed crossings without bias. Spurious crossings that inner noise causes
    beside a true one are ignored, and the levels remove that bias with the rest. Smoothing,
    adaptivity and importance sampling have nothing to act on, and are left out.
    """


@dataclass(frozen=True)
class LineSearch:
    """Where lines are first evaluated, how well roots are found, and how many lines are needed."""

    nodes: Array
    # The inner mean at each node on the pilot's lines: its median, its median slope, and how far
    # any line departed from the median towards the threshold.
    typical: Array
    slopes: Array
    scatter: Array
    accuracy: float
    min_lines: int
    # Whether the nodes bracketed all the crossings that the pilot saw.
    complete: bool
    # The least share of the lines whose roots are refined and probed.
    refined: float = 1.0
    # The most that one inner sample is taken to jump along a line.
    jump: float = 0.0
    # Whether the lines on level 0 take consecutive parts of one point set, whose errors then
    # cancel. Only the plans that "auto" made in release 2.0 set it.
    neighbours: bool = False
    # Whether most lines cross the threshold. One that does not shows no more than a scenario.
    crosses: bool = True

    @property
    def reliable(self) -> bool:
        """Whether the nodes alone find the threshold on most lines."""
        return self.complete and self.crosses


class ConditionedHierarchy(NestedHierarchy):
    """Each sample is the probability on one line of scenarios."""

    def __init__(
        self,
        outer: Outer,
        inner: Inner,
        size: int,
        outputs: list[Output],
        search: LineSearch,
        refinement: int,
    ) -> None:
        super().__init__(outer, inner, size, outputs, refinement)
        self.search = search
        self.min_samples, self.jump = search.min_lines, float(not search.crosses)
        # A line's inner points are made once for all its evaluations.
        self.work /= 4
        # A probe seldom lands between a root and its estimate.
        self.hidden_variance = search.accuracy**2 / search.refined
        self.thresholds = [o.threshold for o in outputs if o.threshold is not None]
        # A node whose side is known is not evaluated, and the random probes correct any exceptions.
        margin = np.abs(np.subtract.outer(search.typical, self.thresholds)).min(axis=1)
        self.evaluated = margin <= _KNOWN_SIGN * search.scatter

    def cost(self, level: int) -> float:
        """Return a generous guess at the evaluations on one line."""
        positions = int(self.evaluated.sum()) + _ROOT_EVALUATIONS * len(self.outputs)
        return positions * self.inner_size(level) * (2 if level else 1)

    def sample(self, level: int, block: Block) -> Batch:
        """Return each threshold's probability on the block's lines."""
        dim, m = self.outer.dim, self.inner_size(level)
        points = np.zeros((block.size, dim))
        if dim > 1:
            points[:, 1:] = block.normals(dim - 1)
        inner, rng = self.inner, block.rng()
        if self.search.neighbours and not level:
            sampler, keys = neighbouring_sets(block, "inner", inner.sampler, m, inner.dim)
            inner = replace(inner, sampler=sampler)
        else:
            keys = sample_keys(block, "inner")
        probes = np.hstack([rng.uniform(2**-53, 1, (block.size, 3)), rng.random((block.size, 1))])
        # A correction varies so little that thinning would add more variance than it saves.
        masses = functools.partial(
            self._masses, inner, points, probes, 1 if level else self.search.refined
        )
        fine, cost = masses(keys, m, 0)
        if not level:
            return Batch(fine, cost=cost)
        part, parts = m // self.refinement, []
        for j in range(self.refinement):
            own_keys, start = self.inner.part(keys, j, part)
            found, part_cost = masses(own_keys, part, start)
            parts.append(found)
            cost += part_cost
        antithetic = np.array([output.antithetic for output in self.outputs])
        coarse = np.where(antithetic, np.mean(parts, axis=0), parts[0])
        return IndicatorBatch(fine, coarse, cost, undecided=np.abs(parts[0] - parts[1]))

    def _masses(
        self,
        inner: Inner,
        points: Array,
        probes: Array,
        refined: float,
        keys: Keys,
        m: int,
        start: int,
    ) -> tuple[Array, float]:
        """Return the probabilities from m inner points, (lines, thresholds), and their cost."""
        cost: float = 0
        means = inner.on_fixed_points(keys, m, start)

        def mean(rows: Array, t: Array | float) -> Array:
            nonlocal cost
            cost += len(rows) * self.inner.cost(m)
            x = points[rows]
            x[:, 0] = t
            return means(self.outer.scenarios(x), rows)

        def mass(c: float) -> Array:
            def excess(rows: Array, t: Array) -> Array:
                return mean(rows, t) - c

            settings = search.accuracy, refined, search.jump / m
            return thinned_mass(excess, nodes, values - c, search.slopes, probes, *settings)

        search = self.search
        nodes, rows = search.nodes, np.arange(len(points))
        values, asked = np.tile(search.typical, (len(rows), 1)), nodes[self.evaluated]
        if asked.size:
            found = mean(np.repeat(rows, len(asked)), np.tile(asked, len(rows)))
            values[:, self.evaluated] = found.reshape(len(rows), -1)
        return np.stack([mass(c) for c in self.thresholds], axis=1), cost
