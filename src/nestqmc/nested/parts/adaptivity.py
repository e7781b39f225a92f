"""Nested sampling that spends its inner points on the scenarios near the threshold."""

import functools

import numpy as np

from nestqmc._types import Array, Keys
from nestqmc.multilevel.adaptive import Adaptive, last_level, refine
from nestqmc.multilevel.block import Block, sample_keys
from nestqmc.multilevel.hierarchy import Batch, IndicatorBatch
from nestqmc.nested.sampling.hierarchy import NestedHierarchy
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.outer import Outer
from nestqmc.nested.sampling.outputs import Output


class _RefinedMeans:
    """Inner means of the same scenarios at growing sizes, each point evaluated once.

    The error of a mean comes from the scatter of equal parts of its points. For independent points
    that is the sample standard deviation over √m. Parts of a QMC set are QMC sets too, so their
    scatter falls at the QMC rate, which the sample standard deviation does not.
    """

    def __init__(self, inner: Inner, size: int, s: Array, keys: Keys, level: int) -> None:
        self.inner, self.size, self.s, self.keys = inner, size, s, keys
        self.parts = min(size, 32 if inner.sampler.independent else 8)
        halves = 2 if level else 1
        first = inner.means(s, keys, (size << level) // (halves * self.parts), halves * self.parts)
        self.halves = np.split(first, halves, axis=1)
        self.by_depth = {level: first.reshape(len(s), self.parts, halves).mean(axis=2)}
        self.cost = len(s) * inner.cost(
            (size << level) // (halves * self.parts), halves * self.parts
        )

    def at(self, threshold: float, half: int, depth: int, rows: Array) -> tuple[Array, Array]:
        """Return distances from the threshold, and their errors.

        A depth below the level's own is for the coarse estimate, and uses one half of the points.
        """
        if depth < min(self.by_depth):
            parts = self.halves[half][rows]
        else:
            if depth not in self.by_depth:
                self.by_depth[depth] = np.full((len(self.s), self.parts), np.nan)
            self._double(depth, rows[np.isnan(self.by_depth[depth][rows, 0])])
            parts = self.by_depth[depth][rows]
        excess = parts - threshold
        return excess.mean(axis=1), excess.std(axis=1, ddof=1) / np.sqrt(self.parts)

    def _double(self, depth: int, rows: Array) -> None:
        if rows.size:
            have, half = self.size << (depth - 1), self.parts // 2
            old = self.by_depth[depth - 1][rows].reshape(-1, half, 2).mean(axis=2)
            new = self.inner.means(self.s[rows], self.keys[rows], have // half, half, start=have)
            self.by_depth[depth][rows] = np.hstack([old, new])
            self.cost += len(rows) * self.inner.cost(have // half, half)


class AdaptiveHierarchy(NestedHierarchy):
    """Level ℓ uses between m₀·2ˡ and m₀·4ˡ inner points, shared by its fine and coarse values."""

    def __init__(
        self, outer: Outer, inner: Inner, size: int, outputs: list[Output], rule: Adaptive
    ) -> None:
        super().__init__(outer, inner, size, outputs)
        self.rule = rule
        self.max_level = last_level(rule, self.max_level)

    def cost(self, level: int) -> float:
        """Return a guess at the evaluations in one scenario."""
        return self.inner_size(level) * (4 if level else 1)

    def sample(self, level: int, block: Block) -> Batch:
        """Return each threshold's indicator, from adaptively refined inner means."""
        s, weights = self.outer.draw(block)
        means = _RefinedMeans(self.inner, self.size, s, sample_keys(block, "inner"), level)

        def refined(output: Output, level: int, half: int = 0) -> tuple[Array, Array]:
            assert output.threshold is not None
            at = functools.partial(means.at, output.threshold, half)
            excess, error, depth = refine(self.rule, level, block.size, at)
            return output.step(depth, excess), output.step.undecided(depth, excess, 2 * error)

        def coarse(output: Output) -> Array:
            halves = range(2 if output.antithetic else 1)
            return np.mean([refined(output, level - 1, half)[0] for half in halves], axis=0)

        fine, undecided = np.stack([refined(output, level) for output in self.outputs], axis=2)
        if not level:
            return self._weighted(Batch(fine, cost=means.cost), weights)
        below = np.stack([coarse(output) for output in self.outputs], axis=1)
        return self._weighted(IndicatorBatch(fine, below, means.cost, undecided=undecided), weights)
