"""The hierarchy whose level ℓ averages m₀·Mˡ inner samples in each scenario."""

from dataclasses import replace

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel.block import Block, sample_keys
from nestqmc.multilevel.hierarchy import Batch, IndicatorBatch, Levels
from nestqmc.nested.problem import CompiledLoss
from nestqmc.nested.sampling.inner import MAX_INNER_SIZE, Inner
from nestqmc.nested.sampling.outer import Outer
from nestqmc.nested.sampling.outputs import Output
from nestqmc.nested.sampling.unseen import Unseen
from nestqmc.samplers.base import most_points

# Past this, a large book's blocks would hold too few points for its kernel to run at full speed.
_MAX_LOSS_WORK = 12_000
# A scenario holds about this many numbers for each entry of a vector mean.
_OUTPUT_WORK = 8


class NestedHierarchy(Levels):
    """Nested multilevel samples of several outputs, from the same scenarios and inner points."""

    spreads = True
    unseen = Unseen()
    # The last level whose samples are values of the output itself, and not corrections.
    whole_up_to: float = 0

    def __init__(
        self, outer: Outer, inner: Inner, size: int, outputs: list[Output], refinement: int = 2
    ) -> None:
        inner = inner.unlinked() if any(output.vector for output in outputs) else inner
        self.outer, self.inner, self.size, self.outputs = outer, inner, size, outputs
        most = min(most_points(inner.sampler, inner.dim), MAX_INNER_SIZE)
        self.refinement = refinement
        self.max_level = sum(size * refinement**level <= most for level in range(1, 25))
        self.min_level = max((output.step.min_level for output in outputs), default=0)
        self.work = inner.dim + 3 + 4 * outer.dim / size
        self.work += sum(inner.each) * (1 + _OUTPUT_WORK / size)
        if isinstance(inner.loss, CompiledLoss):
            self.work += min(inner.loss.work, _MAX_LOSS_WORK)

    def inner_size(self, level: int) -> int:
        """Return the number of inner samples on a level."""
        return self.size * self.refinement**level

    def cost(self, level: int) -> float:
        """Return the evaluations of the loss in one scenario."""
        return self.inner.coupled_cost(self.inner_size(level), self.refinement if level else 1)

    def unseen_error(self, level: int, n: int) -> float:
        """Return the error from the outer and the inner outliers that n samples may have missed."""
        outer = (
            self.unseen.outer.unseen(n) if self.unseen.outer and level <= self.whole_up_to else 0
        )
        return outer + self.unseen.inner_error(n * self.inner_size(level))

    def hidden_bias(self, level: int) -> float:
        """Return the bias from inner outliers that are too rare for the level's means."""
        return self.unseen.inner_bias(self.inner_size(level))

    def sample(self, level: int, block: Block) -> Batch:
        """Return each output's fine and coarse values, shape (size, outputs)."""
        s, weights = self.outer.draw(block)
        groups = self.refinement if level else 1
        mean, parts = self.inner.coupled(
            s, sample_keys(block, "inner"), self.inner_size(level), groups
        )
        return self._weighted(self._batch(level, mean, parts), weights)

    def _batch(self, level: int, mean: Array, parts: Array) -> Batch:
        fine = np.stack([output.fine(level, mean) for output in self.outputs], axis=1)
        if not level:
            return Batch(fine)
        coarse = np.stack([output.coarse(level, parts) for output in self.outputs], axis=1)
        undecided = np.stack(
            [output.undecided(level, mean, parts) for output in self.outputs], axis=1
        )
        error = mean - parts[:, 0]
        error = error if error.ndim == 1 else np.linalg.norm(error, axis=1)
        return IndicatorBatch(fine, coarse, None, error, undecided=undecided)

    def _weighted(self, batch: Batch, weights: Array | None) -> Batch:
        if weights is None:
            return batch
        w, usual = weights[:, None], self.outer.usual
        if isinstance(batch, IndicatorBatch):
            batch = replace(batch, undecided=w * batch.undecided)
        return replace(
            batch,
            fine=usual + w * (batch.fine - usual),
            coarse=None if batch.coarse is None else usual + w * (batch.coarse - usual),
            strong_error=None if batch.strong_error is None else batch.strong_error * weights**0.5,
        )
