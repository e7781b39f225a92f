"""The running summary of one level's samples, and how a block becomes one."""

import functools
from dataclasses import dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.multilevel.block import Block, replicate_sums
from nestqmc.multilevel.hierarchy import Hierarchy, IndicatorBatch
from nestqmc.multilevel.moments import Moments


@dataclass(frozen=True)
class LevelSums:
    """All that is kept of a level's samples.

    A hierarchy may return K outputs for each sample. The series are then the K corrections, the K
    fine values, the K undecided shares, and last the strong error.
    """

    moments: Moments
    # Each replicate's sum of each series, shape (replicates, series).
    by_replicate: Array
    cost: float

    def __add__(self, other: "LevelSums") -> "LevelSums":
        return LevelSums(
            self.moments + other.moments,
            self.by_replicate + other.by_replicate,
            self.cost + other.cost,
        )

    @property
    def count(self) -> int:
        """Number of samples."""
        return self.moments.count

    @property
    def replicates(self) -> int:
        """Number of independent point sets; one if the samples themselves are independent."""
        return len(self.by_replicate)

    def series(self, fine: bool = False) -> slice:
        """Return where the corrections stand among the series, or the fine values."""
        outputs = self.by_replicate.shape[1] // 3
        return slice(outputs, 2 * outputs) if fine else slice(outputs)

    @property
    def undecided(self) -> slice:
        """Where the undecided shares stand among the series."""
        return slice(self.series(fine=True).stop, -1)

    @functools.cached_property
    def std_error(self) -> Array:
        """Each series' standard error. Points of a QMC set count only through the set's mean."""
        if self.replicates == 1:
            return np.sqrt(self.moments.variance / self.count)
        means = Moments.of(self.by_replicate.T * (self.replicates / self.count))
        return np.sqrt(means.variance / self.replicates)


def summarise(hierarchy: Hierarchy, level: int, block: Block) -> LevelSums:
    """Sample one block of a level."""
    with _checks.locating(f"on level {level}"):
        batch = hierarchy.sample(level, block)
        shape = (block.size, *np.shape(batch.fine)[1:2])
        fine = _checks.returned("the hierarchy's fine value", batch.fine, shape)
        coarse = (
            _checks.returned("the hierarchy's coarse value", batch.coarse, shape) if level else 0
        )
        error = np.zeros(block.size) if batch.strong_error is None else batch.strong_error
        undecided = batch.undecided if isinstance(batch, IndicatorBatch) else np.zeros(shape)
        series = np.ascontiguousarray(
            np.vstack([(fine - coarse).T, fine.T, undecided.T, error]), float
        )
        _checks.all_finite("the hierarchy", series)
    cost = block.size * hierarchy.cost(level) if batch.cost is None else batch.cost
    return LevelSums(Moments.of(series), replicate_sums(block, series), cost)
