"""Giles and Haji-Ali's path branching."""

import math
from dataclasses import dataclass

import numpy as np

from nestqmc.multilevel.block import Block
from nestqmc.multilevel.hierarchy import Batch
from nestqmc.paths.hierarchy import DiffusionHierarchy
from nestqmc.paths.noise import pair_sums
from nestqmc.paths.valuation import Path, value


@dataclass(frozen=True)
class Branching:
    """Split every path in two at ½, ¾, ⅞ … of its life, and average a digital over the leaves.

    The cost per sample grows only by a factor of the level, and the kurtosis stays low.
    """


class BranchingHierarchy(DiffusionHierarchy):
    """A sample is a tree of coupled fine and coarse paths."""

    def _segments(self, level: int) -> list[int]:
        """Return the fine steps between branchings. Each is a whole number of coarse steps."""
        halving = [self.steps(level) >> k for k in range(1, level)]
        return [*halving, self.steps(level) - sum(halving)]

    def cost(self, level: int) -> float:
        """Return the steps in one tree."""
        return (1.5 if level else 1) * sum(n << k for k, n in enumerate(self._segments(level)))

    def payoffs(self, level: int, block: Block) -> Batch:
        """Return the leaves' mean payoffs."""
        if level < 2:
            return self.coupled(level, block, self.increments(level, block), None)
        h, n, rng, done = self.h(level), block.size, block.rng(), 0
        trunk = self.increments(level, block)
        fine = coarse = np.repeat(self.start[:, None], n, axis=1)
        for k, steps in enumerate(self._segments(level)):
            if k:
                fine, coarse = np.tile(fine, 2), np.tile(coarse, 2)
            others = math.sqrt(h) * rng.standard_normal((steps, trunk.shape[1], (n << k) - n))
            dw = np.concatenate([trunk[done : done + steps], others], axis=2)
            fine = self.advance(h, dw, fine, done * h)[-1]
            coarse = self.advance(2 * h, pair_sums(dw), coarse, done * h)[-1]
            done += steps
        ends = [Path.on_grid(self.observe(x)[None], h, x) for x in (fine, coarse)]
        means = [value(self.payoff, end, None).reshape(-1, n).mean(axis=0) for end in ends]
        return Batch(means[0], means[1], strong_error=(ends[0].final - ends[1].final)[:n])
