"""One run's seed, workers and budget, and the sampling that draws on them."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from nestqmc.execution import Runner
from nestqmc.multilevel.block import Block
from nestqmc.multilevel.hierarchy import Levels
from nestqmc.multilevel.sums import LevelSums, summarise
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.samplers import Sampler, streams


@dataclass
class Stage:
    """A stage's whole state: the samples drawn so far, and the counts that were last asked for."""

    sums: dict[int, LevelSums] = field(default_factory=dict)
    targets: dict[int, int] = field(default_factory=dict)
    # What was sampled: the fitted method, where its thresholds lie, and its smoothing on level 0.
    parts: str = ""
    settings: list[float] = field(default_factory=list)
    width: float = 0.0

    def count(self, level: int) -> int:
        """Return the number of samples drawn on a level."""
        return self.sums[level].count if level in self.sums else 0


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


@dataclass
class Session:
    """What all the stages of a run share."""

    seed: int
    runner: Runner
    # Called with the cost spent and the cost planned so far.
    progress: Callable[[float, float], None]
    max_cost: float = math.inf
    spent: float = 0
    # A resumed run repeats its pilot as the first call ran it.
    first_tolerance: Tolerance | None = None
    pilot_budget: float = math.inf
    stages: dict[str, Stage] = field(default_factory=dict)

    def open(
        self, stage: str, parts: str = "", settings: Sequence[float] = (), width: float = 0.0
    ) -> Stage:
        """Begin a stage, from its checkpointed samples if they were drawn for the same settings."""
        state = self.stages.get(stage)
        if state is not None and state.parts != parts:
            raise ValueError(f"the checkpoint was made with other parts: {state.parts}")
        # Samples that were smoothed differently would not telescope.
        if state is not None and not _alike([state.width], [width]):
            raise ValueError(f"the checkpoint was made with another smoothing: {state.width:g}")
        if state is None or not _alike(state.settings, settings):
            state = Stage(parts=parts, settings=list(settings), width=float(width))
            self.stages[stage] = state
        self.spent += sum(drawn.cost for drawn in state.sums.values())
        return state

    def fill(self, source: Source) -> None:
        """Sample until every level of the stage has reached its target."""
        state = self.stages[source.stage]
        planned = self.spent + source.price(state, state.targets)
        spans = [(level, state.count(level), end) for level, end in sorted(state.targets.items())]
        jobs = (job for span in spans for job in self._blocks(source, *span))
        for level, drawn in self.runner.map(functools.partial(summarise, source.hierarchy), jobs):
            # Blocks merge in their own order, so the bits do not depend on who sampled them.
            before = state.sums.get(level)
            state.sums[level] = drawn if before is None else before + drawn
            self.spent += drawn.cost
            self.progress(self.spent, max(planned, self.spent))

    def _blocks(
        self, source: Source, level: int, start: int, end: int
    ) -> Iterator[tuple[int, Block]]:
        size = source.hierarchy.block_size(level)
        key = streams.address(self.seed, source.stage, level)
        while start < end:
            stop = min(end, start - start % size + size)
            if source.replicates > 1 and start:
                # QMC points come only in aligned powers of two.
                stop = min(stop, start + (start & -start))
            yield level, Block(stop - start, start, key, source.sampler, source.replicates)
            start = stop


def _alike(stored: Sequence[float], settings: Sequence[float]) -> bool:
    # A pilot that is repeated on another machine rounds differently.
    return np.allclose(stored, settings, rtol=0, atol=1e-4 * max(map(abs, settings), default=0))
