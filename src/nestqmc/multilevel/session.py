"""One run's seed, workers and budget, and the sampling that draws on them."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from nestqmc.execution import Runner
from nestqmc.multilevel.hierarchy import Block, Hierarchy
from nestqmc.multilevel.tally import Tally, summarise
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.samplers import Sampler, streams


@dataclass
class Ledger:
    """A stage's whole state: the samples drawn so far, and the counts that were last asked for."""

    tallies: dict[int, Tally] = field(default_factory=dict)
    targets: dict[int, int] = field(default_factory=dict)
    # What was sampled: the fitted method, where its thresholds lie, and its smoothing on level 0.
    parts: str = ""
    settings: list[float] = field(default_factory=list)
    width: float = 0.0

    def count(self, level: int) -> int:
        """Return the number of samples drawn on a level."""
        return self.tallies[level].count if level in self.tallies else 0


@dataclass(frozen=True)
class Source:
    """A hierarchy, the points that drive it, and the name of the stage that samples it."""

    hierarchy: Hierarchy
    sampler: Sampler
    replicates: int
    stage: str = "main"

    def unit_cost(self, ledger: Ledger, level: int) -> float:
        """Return the cost of a sample: as measured, if there are any."""
        tally = ledger.tallies.get(level)
        return self.hierarchy.cost(level) if tally is None else tally.cost / tally.count

    def price(self, ledger: Ledger, targets: dict[int, int]) -> float:
        """Return what it would cost to reach `targets`."""
        return sum(
            max(target - ledger.count(level), 0) * self.unit_cost(ledger, level)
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
    ledgers: dict[str, Ledger] = field(default_factory=dict)

    def open(
        self, stage: str, parts: str = "", settings: Sequence[float] = (), width: float = 0.0
    ) -> Ledger:
        """Begin a stage, from its checkpointed samples if they were drawn for the same settings."""
        ledger = self.ledgers.get(stage)
        if ledger is not None and ledger.parts != parts:
            raise ValueError(f"the checkpoint was made with other parts: {ledger.parts}")
        # Samples that were smoothed differently would not telescope.
        if ledger is not None and not _alike([ledger.width], [width]):
            raise ValueError(f"the checkpoint was made with another smoothing: {ledger.width:g}")
        if ledger is None or not _alike(ledger.settings, settings):
            ledger = Ledger(parts=parts, settings=list(settings), width=float(width))
            self.ledgers[stage] = ledger
        self.spent += sum(tally.cost for tally in ledger.tallies.values())
        return ledger

    def fill(self, source: Source) -> None:
        """Sample until every level of the stage has reached its target."""
        ledger = self.ledgers[source.stage]
        planned = self.spent + source.price(ledger, ledger.targets)
        spans = [(level, ledger.count(level), end) for level, end in sorted(ledger.targets.items())]
        jobs = (job for span in spans for job in self._blocks(source, *span))
        for level, tally in self.runner.map(functools.partial(summarise, source.hierarchy), jobs):
            # Blocks merge in their own order, so the bits do not depend on who sampled them.
            before = ledger.tallies.get(level)
            ledger.tallies[level] = tally if before is None else before + tally
            self.spent += tally.cost
            self.progress(self.spent, max(planned, self.spent))

    def _blocks(
        self, source: Source, level: int, start: int, end: int
    ) -> Iterator[tuple[int, Block]]:
        size = source.hierarchy._block_size(level)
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
