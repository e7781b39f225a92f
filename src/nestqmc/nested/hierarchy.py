"""The hierarchy whose level ℓ averages m₀·2ˡ inner samples in each scenario."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel.hierarchy import Batch, Block, Hierarchy
from nestqmc.nested.inner import Inner
from nestqmc.nested.method import MAX_INNER_SIZE
from nestqmc.nested.problem import NestedProblem, scenarios


@dataclass(frozen=True)
class Output:
    """A function of the inner mean, and how its coarse value is coupled to its fine one."""

    # Maps a level and inner means to values of the same shape.
    payoff: Callable[[int, Array], Array]
    antithetic: bool
    # Where the payoff stands for an indicator, its threshold.
    threshold: float | None = None

    def doubt(self, level: int, mean: Array, parts: Array) -> Array:
        """Mark the scenarios whose inner mean is within its own noise of the threshold."""
        if self.threshold is None:
            return np.zeros_like(mean)
        distance = np.abs(mean - self.threshold)
        # Smoothing counts an exact tie as half a loss, however sharp it gets.
        miscounted = bool(self.payoff(level, np.array([self.threshold]))[0]) & (distance == 0)
        return (distance < np.abs(parts[:, 0] - parts[:, 1])) | miscounted

    def coarse(self, level: int, means: Array) -> Array:
        """Return the value on the level below, from each group's inner mean, (n, groups)."""
        groups = means.T if self.antithetic else means.T[:1]
        return sum(self.payoff(level - 1, group) for group in groups) / len(groups)  # type: ignore[return-value]


class NestedHierarchy(Hierarchy):
    """Any number of outputs, all computed from the same scenarios and inner points."""

    def __init__(
        self, problem: NestedProblem, inner: Inner, size: int, outputs: list[Output]
    ) -> None:
        self.problem, self.inner, self.size, self.outputs = problem, inner, size, outputs
        most = min(inner.sampler._max_points(inner.dim), MAX_INNER_SIZE)
        self.max_level = (most // size).bit_length() - 1
        self._work = inner.dim + 3 + 4 * problem.outer_dim / size

    def inner_size(self, level: int) -> int:
        """Return the number of inner samples on a level."""
        return self.size * self.refinement**level

    def cost(self, level: int) -> float:
        """Return the evaluations of the loss in one scenario."""
        return self.inner.coupled_cost(self.inner_size(level), self.refinement if level else 1)

    def sample(self, level: int, block: Block) -> Batch:
        """Return each output's fine and coarse values, shape (size, outputs)."""
        s = scenarios(self.problem, block.normals(self.problem.outer_dim))
        groups = self.refinement if level else 1
        mean, parts = self.inner.coupled(s, block._keys("inner"), self.inner_size(level), groups)
        fine = np.stack([output.payoff(level, mean) for output in self.outputs], axis=1)
        if not level:
            return Batch(fine)
        coarse = np.stack([output.coarse(level, parts) for output in self.outputs], axis=1)
        doubt = np.stack([output.doubt(level, mean, parts) for output in self.outputs], axis=1)
        return Batch(fine, coarse, strong_error=mean - parts[:, 0], _doubt=doubt)
