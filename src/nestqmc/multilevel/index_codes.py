"""Indices as the integers by which stages, streams and checkpoints know them."""

from collections.abc import Iterator

from nestqmc import _checks
from nestqmc.multilevel.block import Block
from nestqmc.multilevel.hierarchy import Batch, Levels
from nestqmc.multilevel.indexed import Index, IndexedLevels

# Checkpoints hold the codes, so this may not change. It must exceed `LEVEL_LIMIT`.
_BASE = 64


def code_of(index: Index) -> int:
    """Return an index's code. It is above its parents', and along axis 0 it is the level."""
    return sum(level * _BASE**axis for axis, level in enumerate(index))


def index_of(code: int, axes: int) -> Index:
    """Return the index that has a code."""
    return tuple(code // _BASE**axis % _BASE for axis in range(axes))


def moved(index: Index, axis: int, by: int) -> Index:
    """Return the index that lies some steps further along an axis."""
    return (*index[:axis], index[axis] + by, *index[axis + 1 :])


def parents(index: Index) -> Iterator[tuple[int, Index]]:
    """Yield each axis along which there is a coarser index, with that index."""
    return ((axis, moved(index, axis, -1)) for axis, level in enumerate(index) if level)


class CodedLevels(Levels):
    """Mixed differences as the loop samples them: a level is the code of an index."""

    def __init__(self, base: IndexedLevels) -> None:
        self.base, self.axes, self.refinement = base, len(base.max_index), base.refinement
        self.jump, self.hidden_variance = base.jump, base.hidden_variance
        self.min_samples, self.least_events = base.min_samples, base.least_events
        self.work, self.spreads = base.work, base.spreads
        self.largest_weight, self.tail_reach = base.largest_weight, base.tail_reach

    def cost(self, level: int) -> float:
        """Return the cost of one sample of the mixed difference."""
        return self.base.index_cost(index_of(level, self.axes))

    def unseen_error(self, level: int, n: int) -> float:
        """Return the index's."""
        return self.base.index_unseen_error(index_of(level, self.axes), n)

    def sample(self, level: int, block: Block) -> Batch:
        """Return the index's samples. An error names the index, since a code tells nothing."""
        index = index_of(level, self.axes)
        with _checks.locating(f"at index {index}"):
            batch = self.base.sample_index(index, block)
            for values in (batch.fine, batch.coarse):
                if values is not None:
                    _checks.all_finite("the hierarchy", values)
        return batch
