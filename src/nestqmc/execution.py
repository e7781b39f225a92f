"""Run independent blocks on threads or on any executor, and hand the results back in order."""

import collections
import contextlib
import contextvars
import functools
import itertools
import os
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from typing import Any, TypeVar

import numpy as np
import threadpoolctl

from nestqmc import _checks

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# An executor of unknown size gets this many tasks at a time, each about this long.
_REMOTE_IN_FLIGHT = 128
_REMOTE_SECONDS = 0.25

_stop: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("stop", default=None)
_blas_lock = threading.Lock()
_blas_users = 0
_blas_limit = contextlib.ExitStack()


def check_interrupt() -> None:
    """Abandon the current block if its run has stopped. Long loops call this."""
    if (stop := _stop.get()) is not None and stop.is_set():
        raise futures.CancelledError


@functools.cache
def _thread_pools() -> Any:
    return threadpoolctl.ThreadpoolController()


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread until the last of any overlapping users leaves."""
    global _blas_users
    with _blas_lock:
        if not _blas_users:
            _blas_limit.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()


def _run_task(function: Callable[[Any], Any], items: list[Any]) -> tuple[list[Any], float]:
    started = time.perf_counter()
    with single_threaded_blas():
        outcomes = [function(item) for item in items]
    return outcomes, time.perf_counter() - started


class Runner(contextlib.ExitStack):
    """A context in which to map functions over blocks.

    Parameters
    ----------
    workers : int or None
        Number of threads, by default one per core. With an executor, its number of workers.
    executor : concurrent.futures.Executor or None
        Runs the blocks in place of the threads. It is left open.
    """

    def __init__(self, workers: int | None, executor: futures.Executor | None) -> None:
        super().__init__()
        _checks.instance("executor", executor, futures.Executor, type(None))
        if workers is not None:
            workers = _checks.integer("workers", workers, high=4096)
        self._remote = executor is not None
        self._executor = executor
        # Blocks in a task. Grouping changes no result, so it may follow the clock.
        self._group = 4 if self._remote else 1
        self._workers = workers or (_REMOTE_IN_FLIGHT // 4 if self._remote else _cores())

    def __enter__(self) -> "Runner":
        self.enter_context(single_threaded_blas())
        # Once glibc has seen a large block freed, it stops handing every tile's memory back to the
        # system and faulting it in again, which can double a run's time. No page is touched here.
        np.empty(2**24, np.uint8)
        if not self._remote and self._workers > 1:
            stop = threading.Event()
            self._executor = self.enter_context(
                futures.ThreadPoolExecutor(self._workers, "nestqmc", _stop.set, (stop,))
            )
            self.callback(stop.set)
        return self

    def map(self, function: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
        """Yield ``function(item)`` for each item in order, with a bounded number in flight."""
        items = iter(items)
        head = list(itertools.islice(items, 2))
        items = itertools.chain(head, items)
        if self._executor is None or (len(head) < 2 and not self._remote):
            yield from map(function, items)
            return
        pending: collections.deque[futures.Future[Any]] = collections.deque()
        try:
            while True:
                while len(pending) < 4 * self._workers:
                    if not (task := list(itertools.islice(items, self._group))):
                        break
                    pending.append(self._executor.submit(_run_task, function, task))
                if not pending:
                    return
                outcomes, seconds = _wait(pending[0])
                pending.popleft()
                if self._remote:
                    self._group = max(
                        1, min(256, int(_REMOTE_SECONDS * len(outcomes) / (seconds + 1e-9)))
                    )
                yield from outcomes
        finally:
            for future in pending:
                future.cancel()


def _wait(future: futures.Future[Any]) -> Any:
    # On Windows, a wait without a timeout does not notice Ctrl-C.
    while not future.done():
        with contextlib.suppress(futures.TimeoutError):
            future.exception(timeout=0.2)
    return future.result()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
