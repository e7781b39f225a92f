"""The hierarchy of a time-stepped loss, indexed by its inner size and by its grid."""

import math

from nestqmc._types import Array
from nestqmc.multilevel.block import Block, sample_keys
from nestqmc.multilevel.hierarchy import Batch
from nestqmc.multilevel.indexed import Index, IndexedLevels
from nestqmc.nested.sampling.grids import finest_grid
from nestqmc.nested.sampling.hierarchy import NestedHierarchy
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.nested.sampling.outer import Outer
from nestqmc.nested.sampling.outputs import Output


class SteppedHierarchy(NestedHierarchy, IndexedLevels):
    """Index (i, j) averages m₀·2ⁱ paths on grid j. Level ℓ is the index (ℓ, ℓ)."""

    def __init__(
        self, outer: Outer, inner: Inner, size: int, outputs: list[Output], model: VettedProblem
    ) -> None:
        super().__init__(outer, inner, size, outputs)
        assert model.form.grids is not None
        assert model.stepped is not None
        self.model, self.grids = model, model.form.grids
        self.max_index = self.max_level, finest_grid(model.stepped, self.grids.steps)
        self.min_index, self.alphas = (self.min_level, 0), (self.alpha, self.grids.alpha)
        self.max_level, self.alpha = min(self.max_index), min(self.alphas)
        self.work /= self.grids.steps

    def cost(self, level: int) -> float:
        """Return the time steps in one scenario."""
        return self.index_cost((level, level))

    def index_cost(self, index: Index) -> float:
        """Return the time steps in one scenario."""
        inner = self.model.refined(self.inner, index[1])
        return inner.coupled_cost(self.inner_size(index[0]), 2 if index[0] else 1)

    def index_unseen_error(self, index: Index, n: int) -> float:
        """Return the error from outliers. Those of the scenarios cancel between two grids."""
        if index[1]:
            return self.unseen.inner_error(n * self.inner_size(index[0]))
        return self.unseen_error(index[0], n)

    def hidden_bias(self, level: int) -> float:
        """Return the bias, from inner size and time step, that the corrections cannot yet show."""
        return self.axis_hidden_bias(0, level) + self.axis_hidden_bias(1, level)

    def axis_hidden_bias(self, axis: int, last: int) -> float:
        """Return the bias from rare inner outcomes, or from features between a grid's dates."""
        if not axis:
            return super().hidden_bias(last)
        # Without a pilot estimate of the output's sensitivity to g, the bias has no bound.
        return (shift := self.grids.hidden_bias(last)) and shift * (self.unseen.slope or math.inf)

    def sample(self, level: int, block: Block) -> Batch:
        """Return the fine paths' value, against that of half as many coarse paths."""
        on_grid, weights = self._means((level, level), block)
        return self._weighted(self._batch(level, on_grid[0][0], on_grid[-1][1]), weights)

    def sample_index(self, index: Index, block: Block) -> Batch:
        """Return the mixed difference: the inner size's correction, on fine less coarse paths."""
        on_grid, weights = self._means(index, block)
        own, *coarser = (self._batch(index[0], *means) for means in on_grid)
        if not coarser:
            return self._weighted(own, weights)
        coarse = coarser[0].fine
        if own.coarse is not None and coarser[0].coarse is not None:
            coarse = own.coarse + (coarse - coarser[0].coarse)
        return self._weighted(Batch(own.fine, coarse), weights)

    def _means(self, index: Index, block: Block) -> tuple[list[tuple[Array, Array]], Array | None]:
        """Return the mean and its parts on fine and any coarse paths, and the scenario weights."""
        (level, grid), (s, weights) = index, self.outer.draw(block)
        inner, keys = self.model.refined(self.inner, grid), sample_keys(block, "inner")
        mean, parts = inner.coupled(s, keys, self.inner_size(level), 2 if level else 1)
        pairs = [(mean[:, k], parts[:, :, k]) for k in range(2)] if grid else [(mean, parts)]
        return [(self.inner.linked(a), self.inner.linked(b)) for a, b in pairs], weights
