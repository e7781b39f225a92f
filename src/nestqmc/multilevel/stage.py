"""One pass of the multilevel loop: what it samples, and what it has drawn."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from nestqmc._types import Array
from nestqmc.multilevel.block import Block
from nestqmc.multilevel.hierarchy import Levels
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.sums import LevelSums
from nestqmc.samplers import Sampler, streams


@dataclass
class Stage:
    """A stage's whole state: the samples drawn so far, and the counts that were last asked for."""

    sums: dict[int, LevelSums] = field(default_factory=dict)
    targets: dict[int, int] = field(default_factory=dict)
    # Where a search has put the stage's thresholds, from the plan's.
    offsets: list[float] = field(default_factory=list)
    # Samples that are kept whole, in place of sums, and what they cost.
    tables: list[Array] = field(default_factory=list)
    tables_cost: float = 0
    # The last result with an error bar. Only the stage that steps through a budget keeps one.
    result: Result | None = None

    def count(self, level: int) -> int:
        """Return the number of samples drawn on a level."""
        return self.sums[level].count if level in self.sums else 0

    @property
    def has_samples(self) -> bool:
        """Whether anything has been drawn."""
        return bool(self.sums or self.tables)

    @property
    def cost(self) -> float:
        """What its samples have cost."""
        return self.tables_cost + sum(drawn.cost for drawn in self.sums.values())


@dataclass(frozen=True)
class Source:
    """A hierarchy, the points that drive it, and the name of the stage that samples it."""

    hierarchy: Levels
    sampler: Sampler
    replicates: int
    stage: str = "main"

    def unit_cost(self, state: Stage, level: int) -> float:
        """Return the cost of a sample: as measured, if there are any."""
        drawn = state.sums.get(level)
        return self.hierarchy.cost(level) if drawn is None else drawn.cost / drawn.count

    def price(self, state: Stage, targets: dict[int, int]) -> float:
        """Return what it would cost to reach `targets`."""
        return sum(
            max(target - state.count(level), 0) * self.unit_cost(state, level)
            for level, target in targets.items()
        )

    def longest_block(self, state: Stage) -> float:
        """Return the cost of the dearest block between the samples drawn and their targets."""
        return max(
            min(target - state.count(level), self.hierarchy.block_size(level))
            * self.unit_cost(state, level)
            for level, target in state.targets.items()
        )

    def blocks(self, seed: int, level: int, start: int, end: int) -> Iterator[tuple[int, Block]]:
        """Yield the blocks of a level's samples from `start` to `end`, each after its start."""
        size = self.hierarchy.block_size(level)
        key = streams.address(seed, self.stage, level)
        while start < end:
            stop = min(end, start - start % size + size)
            if self.replicates > 1 and start:
                # QMC points come only in aligned powers of two.
                stop = min(stop, start + (start & -start))
            yield start, Block(stop - start, start, key, self.sampler, self.replicates)
            start = stop
