"""Approximations that are refined along several axes, as the multi-index driver needs them."""

from abc import abstractmethod

from nestqmc.multilevel.block import Block
from nestqmc.multilevel.hierarchy import Batch, Levels

Index = tuple[int, ...]


class IndexedLevels(Levels):
    """Approximations P[index]. As `Levels`, it is a path through them that refines all axes.

    Attributes
    ----------
    max_index, min_index : tuple of int
        `max_level` and `min_level`, for each axis.
    alphas : tuple of float
        `alpha`, for each axis.
    """

    max_index: Index
    min_index: Index
    alphas: tuple[float, ...]

    @abstractmethod
    def index_cost(self, index: Index) -> float:
        """Return the cost of one sample of an index's mixed difference."""

    @abstractmethod
    def sample_index(self, index: Index, block: Block) -> Batch:
        """Return P[index] as `fine`, and a `coarse` that is less by the mixed difference."""

    def index_unseen_error(self, index: Index, n: int) -> float:
        """Return `unseen_error` for an index."""
        return 0.0

    def axis_hidden_bias(self, axis: int, last: int) -> float:
        """Return `hidden_bias` for an axis that is refined up to `last`."""
        return 0.0
