"""One run's seed, workers and budget, and the sampling that draws on them."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace

import numpy as np

from nestqmc._types import Array, Seed
from nestqmc.execution.pieces import Journal, Lead, leading
from nestqmc.execution.workers import AnyExecutor, Workers
from nestqmc.multilevel.block import Block
from nestqmc.multilevel.hierarchy import Levels
from nestqmc.multilevel.stage import Source, Stage
from nestqmc.multilevel.sums import LevelSums, summarise
from nestqmc.progress import Progress, reporter
from nestqmc.samplers.streams import resolve_seed

# A block that takes longer than this would hold up the progress bar and the checkpoint.
_LONGEST_BLOCK_SECONDS = 1.0
# Leading pays once a block lasts this long beyond a few of the shortest tasks.
_LEADING_SECONDS = 0.03
# Blocks led at once, so that while one waits for its last call, the others have more.
_LEADERS = 8
# Until the pilot ends, the run is guessed to cost this many times the pilot, and at least this.
_RUN_OVER_PILOT, _LEAST_GUESS = 3, 1e5
# While another round or stage may follow, at least this share more is expected.
_UNFORESEEN = 0.15
# After a round of tables, this share more is expected, as far as the budget allows.
_NEXT_ROUND = 0.25
# A wait in which nothing ends is reported this often.
_QUIET_SECONDS = 0.5
_PILOT = "pilot"

# The name of a block's journal, its level, and the block or its sums.
_Job = tuple[str, int, Block]
_Outcome = tuple[str, int, LevelSums]


@dataclass
class Session:
    """What all the stages of a run share."""

    seed: int
    workers: Workers
    # Called with the cost spent and the cost expected in all.
    progress: Callable[[float, float], None]
    max_cost: float = math.inf
    spent: float = 0
    stages: dict[str, Stage] = field(default_factory=dict)
    # The work within unfinished blocks, or within the pilot.
    journals: dict[str, Journal] = field(default_factory=dict)
    # Called whenever there may be more to save; None without a checkpoint.
    on_change: Callable[[], None] | None = None
    # Whether a checkpoint was found. Checking it is then no progress, and is told only if slow.
    resuming: bool = False
    # The stages whose cost is in `spent`. A run on a budget opens them again and again.
    _counted: set[str] = field(default_factory=set)
    _leaders: Executor | None = None
    _expected: float | None = None
    _beyond: float = 0
    _shown: float = 0
    _shown_at: float = field(default_factory=time.monotonic)

    @property
    def left(self) -> float:
        """What the budget still allows."""
        return self.max_cost - self.spent

    @property
    def total_cost(self) -> float:
        """What has been spent, as a result states it: an int if it is whole."""
        return int(self.spent) if self.spent % 1 == 0 else float(self.spent)

    @contextlib.contextmanager
    def part(self, max_cost: float) -> Iterator["Session"]:
        """Give the session of a run within this one, which has stages and a budget of its own."""

        def progress(spent: float, expected: float) -> None:
            self._shown = max(self.spent + spent, self._shown)
            self.progress(self._shown, max(self.spent + expected, self._shown))

        part = Session(self.seed, self.workers, progress, max_cost, resuming=self.resuming)
        self.workers.on_wait = part.while_waiting
        yield part
        self.workers.on_wait = self.while_waiting
        self.seed, self.spent = part.seed, self.spent + part.spent

    def open(self, stage: str, offsets: Sequence[float] = ()) -> Stage:
        """Begin a stage, from its checkpointed samples if they have the same thresholds."""
        state = self.stages.get(stage)
        if state is None or not _alike(state.offsets, offsets):
            self._counted.discard(stage)
            state = self.stages[stage] = Stage(offsets=[float(x) for x in offsets])
        if stage not in self._counted:
            self._counted.add(stage)
            self.spent += state.cost
        return state

    def close(self, stage: str) -> None:
        """Take a stage's cost out of `spent` until it is opened again, as a stored plan's is."""
        self._counted.remove(stage)
        self.spent -= self.stages[stage].cost

    @contextlib.contextmanager
    def sharing(self, stage: str, ahead: float) -> Iterator[None]:
        """Send the evaluations for a stage's next table to the workers. `ahead` is yet to come."""
        self.expect(ahead)
        with leading(self._lead(stage)):
            yield

    def expect(self, ahead: float) -> None:
        """Tell the progress bar that this much is about to be spent, and that more may follow."""
        self._beyond = _NEXT_ROUND * (self.spent + ahead)
        self._expected = self.spent + ahead + self._beyond

    def keep(self, stage: str, tables: Sequence[Array], cost: float) -> None:
        """Add tables of samples to a stage."""
        self.stages[stage].tables.extend(tables)
        self.stages[stage].tables_cost += cost
        self.spent += cost
        self.journals.pop(stage, None)
        self.report()

    @contextlib.contextmanager
    def piloting(
        self, repeated: bool = False, price: float = 1, last: bool = True
    ) -> Iterator[None]:
        """Send a pilot's evaluations to the workers. The caller adds their cost to `spent`.

        A `repeated` pilot is no progress, and is told only if it is slow. `price` is the cost of
        one evaluation. Its work is kept for a checkpoint until the `last` pilot of a plan ends.
        """
        self._expected = None
        lead = replace(self._lead(_PILOT), price=price)
        with leading(replace(lead, on_progress=self._report_if_quiet) if repeated else lead):
            yield
        self.journals[_PILOT].cost = 0
        if last:
            del self.journals[_PILOT]

    def fill(self, source: Source, beyond: float = 0.0) -> None:
        """Sample each level of the stage up to its target. `beyond` is the cost expected after."""
        state = self.stages[source.stage]
        if not (price := source.price(state, state.targets)):
            return
        self._expected, self._beyond = self.spent + price + beyond, beyond
        spans = [(level, state.count(level), end) for level, end in sorted(state.targets.items())]
        jobs = (
            (f"{source.stage}/{level}/{start}", level, block)
            for level, first, end in spans
            for start, block in source.blocks(self.seed, level, first, end)
        )
        sample = self._led if self._should_lead(source, state, price) else self._whole
        with contextlib.closing(sample(source, state, jobs, price)) as outcomes:
            for name, level, drawn in outcomes:
                # Blocks merge in their own order, so the bits do not depend on who sampled them.
                before = state.sums.get(level)
                state.sums[level] = drawn if before is None else before + drawn
                self.spent += drawn.cost
                self.journals.pop(name, None)
                self.report()

    def report(self) -> None:
        """Save what is due, and tell the progress."""
        if self.on_change:
            self.on_change()
        under_way = sum(journal.cost for journal in list(self.journals.values()))
        if not (done := max(self.spent + under_way, self._shown)):
            return
        self._shown = done
        self._shown_at = time.monotonic()
        expected = self._expected or _RUN_OVER_PILOT * done + _LEAST_GUESS
        # A round may cost more than its price, and that makes what follows it no cheaper.
        expected = max(expected, done + self._beyond, done * (1 + _UNFORESEEN * bool(self._beyond)))
        self.progress(done, max(min(expected, self.max_cost), done))

    def while_waiting(self) -> None:
        """Report the calls that other threads have seen end, or now and then that none has."""
        if any(journal.cost for journal in list(self.journals.values())):
            self.report()
        self._report_if_quiet()

    def charge(self, cost: float) -> None:
        """Count a check that is about to be made. A slow model's first sign of life is this."""
        self.spent += cost
        if not self.resuming:
            self.report()

    def finish(self) -> None:
        """Complete the progress, if any was told."""
        if self._shown:
            self.progress(self.spent, self.spent)

    def _report_if_quiet(self) -> None:
        if time.monotonic() - self._shown_at > _QUIET_SECONDS:
            self.report()

    def _should_lead(self, source: Source, state: Stage, price: float) -> bool:
        """Say whether whole blocks would be too long, or too few to keep the workers busy."""
        if not source.hierarchy.spreads:
            return False
        workers, longest = self.workers, source.longest_block(state)
        seconds = workers.paces["cost"].seconds(longest)
        too_few = workers.count > 1 and 2 * workers.count * longest > price
        worth_leading = _LEADING_SECONDS + 4 * workers.task_length.shortest
        return (
            seconds > _LONGEST_BLOCK_SECONDS
            or (too_few and seconds > worth_leading)
            or any(name.startswith(f"{source.stage}/") for name in self.journals)
        )

    def _whole(
        self, source: Source, state: Stage, jobs: Iterator[_Job], price: float
    ) -> Generator[_Outcome, None, None]:
        costs = ((job, job[2].size * source.unit_cost(state, job[1])) for job in jobs)
        sample = functools.partial(_sample, source.hierarchy)
        yield from self.workers.map(sample, costs, price, self.workers.paces["cost"])

    def _led(
        self, source: Source, state: Stage, jobs: Iterator[_Job], price: float
    ) -> Generator[_Outcome, None, None]:
        def sample(job: _Job) -> _Outcome:
            with leading(self._lead(job[0])):
                return _sample(source.hierarchy, job)

        if not self.workers.parallel or self.workers.exclusive:
            yield from map(sample, jobs)
            return
        self._leaders = leaders = self._leaders or self.workers.threads(_LEADERS)
        started = ((job, leaders.submit(sample, job)) for job in jobs)
        for _, outcome in self.workers.in_order(started, min(_LEADERS, 2 * self.workers.count)):
            yield outcome

    def _lead(self, name: str) -> Lead:
        journal = self.journals.setdefault(name, Journal())
        return Lead(self.workers, journal, self.on_change is not None, self.report)


@contextlib.contextmanager
def open_session(
    seed: Seed,
    workers: int | None = None,
    executor: AnyExecutor = None,
    progress: Progress = None,
    max_cost: float = math.inf,
) -> Iterator[Session]:
    """Check the arguments that every entry point takes, and start the workers and the bar."""
    seed = resolve_seed(seed)
    with reporter(progress) as report, Workers(workers, executor) as pool:
        session = Session(seed, pool, report, max_cost)
        pool.on_wait = session.while_waiting
        yield session


def _sample(hierarchy: Levels, job: _Job) -> _Outcome:
    name, level, block = job
    return name, level, summarise(hierarchy, level, block)


def _alike(stored: Sequence[float], offsets: Sequence[float]) -> bool:
    # A search that is replayed on another machine rounds differently.
    slack = 1e-4 * max(map(abs, offsets), default=0)
    return len(stored) == len(offsets) and np.allclose(stored, offsets, rtol=0, atol=slack)
