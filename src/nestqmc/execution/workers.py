"""Run jobs on threads or on any executor, and hand the outcomes back in order."""

import collections
import contextlib
import contextvars
import functools
import math
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from dataclasses import dataclass
from typing import Any, Literal, TypeVar

import numpy as np

from nestqmc import _checks
from nestqmc._powers import floor_power_of_two
from nestqmc.execution.blas import single_threaded_blas
from nestqmc.execution.cores import available_cores
from nestqmc.execution.shipping import Cargo, MissingCargoError, dask_client
from nestqmc.execution.threads import DaemonThreads

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
AnyExecutor = futures.Executor | Literal["processes"] | None

# An executor that does not tell its size is taken to have this many workers.
_ASSUMED_WORKERS = 32
# Enough that no worker waits for its next task, and few enough to bound the memory.
_TASKS_IN_FLIGHT = 4
# On Windows, a wait without a timeout does not notice Ctrl-C.
_POLL_SECONDS = 0.1
# Sharing work out pays once it lasts this many of the shortest tasks.
_TASKS_WORTH_SHARING = 4
# Keeps rounding from moving a job into or out of every task.
_SLACK = 1.001


@dataclass(frozen=True)
class TaskLength:
    """Seconds below which a task is mostly overhead, and above which it delays the progress."""

    shortest: float
    longest: float


ON_THREADS, ON_EXECUTOR = TaskLength(0.001, 0.05), TaskLength(0.03, 1.0)

_stop: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("stop", default=None)
_one_at_a_time = threading.RLock()
_batches: contextvars.ContextVar[list[float] | None] = contextvars.ContextVar(
    "batches", default=None
)


@contextlib.contextmanager
def counting_batches() -> Iterator[list[float]]:
    """Give a list that gains the cost of each batch of evaluations that this thread waits for."""
    batches: list[float] = []
    token = _batches.set(batches)
    try:
        yield batches
    finally:
        _batches.reset(token)


def count_batch(cost: float) -> None:
    """Tell `counting_batches` of a batch, if it is listening."""
    if (batches := _batches.get()) is not None:
        batches.append(cost)


def check_interrupt() -> None:
    """Abandon the current task if its run has stopped. Long loops call this."""
    if (stop := _stop.get()) is not None and stop.is_set():
        raise futures.CancelledError


@contextlib.contextmanager
def processes(count: int) -> Iterator[futures.Executor]:
    """Give a pool of processes that can run lambdas, and that stops at once on leaving."""
    import loky

    pool = loky.ProcessPoolExecutor(count)
    try:
        yield pool
    except pickle.PicklingError as error:
        advice = "your functions hold something that cannot be copied to another process"
        raise ValueError(f"{advice}; run them with one worker") from error
    finally:
        pool.shutdown(kill_workers=True)


class Pace:
    """The seconds that a unit of cost has lately taken; zero until that is known."""

    def __init__(self, seconds: float = 0.0) -> None:
        self._seconds, self._cost = seconds, 1.0

    def record(self, seconds: float, cost: float) -> None:
        """Take in a task's time. Older ones fade, such as the first, which compiled the code."""
        self._seconds, self._cost = self._seconds / 2 + seconds, self._cost / 2 + cost

    def seconds(self, cost: float) -> float:
        """Return the time that `cost` is likely to take one worker."""
        return cost * self._seconds / self._cost if self._cost else 0.0


class Workers(contextlib.ExitStack):
    """A context in which to run jobs. The clock decides which share a task, and nothing else.

    Parameters
    ----------
    count : int or None
        Number of threads, by default one per core. With an executor, its number of workers.
    executor : concurrent.futures.Executor, "processes" or None
        Runs the jobs in place of the threads. A given one is left open.

    Attributes
    ----------
    paces : dict of Pace
        For jobs that "cost" evaluations, and for "free" ones, which make scenarios.
    on_wait : callable
        Called now and then while the thread that made the workers waits for them.
    """

    def __init__(self, count: int | None, executor: AnyExecutor) -> None:
        super().__init__()
        count = None if count is None else _checks.integer("workers", count, high=4096)
        self._chosen = count is not None or executor is not None
        if isinstance(executor, str):
            _checks.choice("executor", executor, ["processes"])
            executor = self.enter_context(processes(count := count or available_cores()))
        _checks.instance("executor", executor, futures.Executor, type(None))
        self.count = count or (available_cores() if executor is None else _size_of(executor))
        self.task_length = ON_THREADS if executor is None else ON_EXECUTOR
        self.paces: dict[str, Pace] = collections.defaultdict(Pace)
        self.on_wait: Callable[[], None] = lambda: None
        self.exclusive = False
        self._executor, self._cargo = executor, executor and Cargo(executor)
        self._owner, self._stopped = threading.get_ident(), threading.Event()

    def __enter__(self) -> "Workers":
        self.enter_context(single_threaded_blas())
        # Once glibc has seen a large block freed, it stops handing every tile's memory back to the
        # system and faulting it in again, which can double a run's time. No page is touched here.
        np.empty(2**24, np.uint8)
        if self._cargo:
            self.callback(self._cargo.release)
        elif self.count > 1:
            self._executor = self.threads(self.count)
        return self

    @property
    def parallel(self) -> bool:
        """Whether jobs run anywhere but on the calling thread."""
        return self._executor is not None

    @property
    def share_memory(self) -> bool:
        """Whether two jobs may run at once in one process."""
        if client := dask_client(self._executor):
            return max(client.nthreads().values(), default=2) > 1
        loky = getattr(sys.modules.get("loky"), "ProcessPoolExecutor", futures.ProcessPoolExecutor)
        return self.parallel and not isinstance(self._executor, futures.ProcessPoolExecutor | loky)

    def threads(self, count: int) -> futures.Executor:
        """Return a pool of threads that stops with the run."""
        heed_stop = functools.partial(_stop.set, self._stopped)
        pool = self.enter_context(DaemonThreads(count, "nestqmc", heed_stop))
        self.callback(self._stopped.set)
        return pool

    def keep_apart(self) -> None:
        """From now on, run one job at a time in each process."""
        self.exclusive = True
        if not self._cargo:
            self._executor, self.count = None, 1

    def without_trial(self) -> None:
        """Use one thread for functions that have not been tried, unless the user asked for more."""
        if not self._chosen:
            self.keep_apart()

    def send_once(self, *things: object) -> None:
        """Have these objects sent to each worker once, and not in each task."""
        if self._cargo:
            self._cargo.add(*things)

    def expect(self, seconds: float) -> None:
        """Give a first guess at the time of one unit of cost."""
        self.paces["cost"] = Pace(seconds)

    def is_brief(self, pace: Pace, cost: float) -> bool:
        """Say whether some work is known to be too short to be worth sharing."""
        return 0 < pace.seconds(cost) < _TASKS_WORTH_SHARING * self.task_length.shortest

    def jobs_in_task(self, pace: Pace, cost: float, total: float) -> int:
        """Return how many jobs of one cost may be merged, and still keep every worker busy."""
        if self.is_brief(pace, total):
            return math.ceil(total / cost) or 1
        seconds = min(pace.seconds(total) / self.count, self.task_length.longest)
        return floor_power_of_two(_SLACK * seconds / pace.seconds(cost)) if seconds else 1

    def call(self, function: Callable[[Item], Outcome], item: Item) -> Outcome:
        """Return ``function(item)``, from a worker."""
        (outcome,) = self.map(function, [(item, 1)], 1, Pace())
        return outcome

    def map(
        self,
        function: Callable[[Item], Outcome],
        jobs: Iterable[tuple[Item, float]],
        total: float,
        pace: Pace,
    ) -> Iterator[Outcome]:
        """Yield ``function(item)`` in order, for items with costs that sum to `total`."""
        if total and pace is not self.paces["free"]:
            count_batch(total)
        # Waking one of our own threads takes longer than so short a job.
        if (executor := self._executor) is None or (not self._cargo and self.is_brief(pace, total)):
            for item, cost in jobs:
                outcomes, seconds = _timed(function, [item])
                pace.record(seconds, cost)
                yield outcomes[0]
            return

        def submit(parcel: Callable[[Item], Outcome], items: list[Item]) -> futures.Future[Any]:
            return executor.submit(_run_task, parcel, items, self.exclusive, **options)

        # Dask would otherwise hash every task, in the hope of having run it before.
        options: dict[str, Any] = {"pure": False} if dask_client(executor) else {}
        parcel = self._cargo.parcel(function) if self._cargo else function
        tasks = self._grouped(jobs, total, pace)
        started = (((items, cost), submit(parcel, items)) for items, cost in tasks)
        for (items, cost), done in self.in_order(started, _TASKS_IN_FLIGHT * self.count):
            if done is None:
                assert self._cargo
                done = self._wait(submit(self._cargo.parcel(function, complete=True), items))
            pace.record(done[1], cost)
            yield from done[0]

    def in_order(
        self, started: Iterator[tuple[Item, futures.Future[Outcome]]], most: int
    ) -> Iterator[tuple[Item, Outcome]]:
        """Yield the futures' results in order, with at most `most` started and not yet yielded."""
        pending: collections.deque[tuple[Item, futures.Future[Outcome]]] = collections.deque()
        try:
            while True:
                while len(pending) < most and (task := next(started, None)):
                    pending.append(task)
                if not pending:
                    return
                outcome = self._wait(pending[0][1])
                yield pending.popleft()[0], outcome
        finally:
            for _, future in pending:
                future.cancel()

    def on_owner_thread(self) -> bool:
        """Say whether this is the thread that made the workers."""
        return threading.get_ident() == self._owner

    def _grouped(
        self, jobs: Iterable[tuple[Item, float]], total: float, pace: Pace
    ) -> Iterator[tuple[list[Item], float]]:
        """Gather jobs into tasks of equal cost, the same number for each worker."""
        items, cost = [], 0.0
        for item, item_cost in jobs:
            items.append(item)
            cost += item_cost
            seconds, length = pace.seconds(total), self.task_length
            waves = math.ceil(seconds / self.count / length.longest)
            if not seconds or (
                _SLACK * cost * self.count * waves >= total
                and pace.seconds(cost) >= length.shortest
            ):
                yield items, cost
                items, cost = [], 0.0
        if items:
            yield items, cost

    def _wait(self, future: futures.Future[Outcome]) -> Outcome:
        while not future.done():
            check_interrupt()
            with contextlib.suppress(futures.TimeoutError):
                future.exception(timeout=_POLL_SECONDS)
            if not future.done() and self.on_owner_thread():
                self.on_wait()
        return future.result()


def _size_of(executor: futures.Executor) -> int:
    client = dask_client(executor)
    return (sum(client.nthreads().values()) if client else 0) or _ASSUMED_WORKERS


def _timed(function: Callable[[Any], Any], items: list[Any]) -> tuple[list[Any], float]:
    started = time.perf_counter()
    return [function(item) for item in items], time.perf_counter() - started


def _run_task(
    function: Callable[[Any], Any], items: list[Any], exclusive: bool
) -> tuple[list[Any], float] | None:
    """Return the outcomes and their time, or None if the worker lacks part of the function."""
    with _one_at_a_time if exclusive else contextlib.nullcontext(), single_threaded_blas():
        try:
            return _timed(function, items)
        except MissingCargoError:
            return None
