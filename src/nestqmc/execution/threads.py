"""A pool of threads that Ctrl-C can leave behind."""

import functools
import queue
import threading
import time
from collections.abc import Callable
from concurrent import futures
from typing import Any

# After Ctrl-C, calls that are under way get this long to end.
_GRACE_SECONDS = 1.0


class DaemonThreads(futures.Executor):
    """Runs tasks on up to `count` threads, within a ``with`` block.

    Python waits at exit for the standard pool's threads, so a model that hangs would hang it too.
    """

    def __init__(self, count: int, name: str, initializer: Callable[[], object] = bool) -> None:
        self._count, self._name, self._initializer = count, name, initializer
        self._tasks: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._lock, self._closed = threading.Lock(), False

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> futures.Future[Any]:
        """Queue a call, and return its future."""
        future: futures.Future[Any] = futures.Future()
        with self._lock:
            if self._closed:
                raise futures.CancelledError
            self._tasks.put((future, functools.partial(fn, *args, **kwargs)))
            if len(self._threads) < self._count:
                name = f"{self._name}_{len(self._threads)}"
                thread = threading.Thread(target=self._work, name=name, daemon=True)
                thread.start()
                self._threads.append(thread)
        return future

    def _work(self) -> None:
        self._initializer()
        while task := self._tasks.get():
            self._run(*task)
            # An idle thread must not keep the last task's arrays alive.
            del task

    def _run(self, future: futures.Future[Any], call: Callable[[], Any]) -> None:
        if self._closed:
            future.cancel()
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(call())
            except BaseException as error:
                future.set_exception(error)

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        with self._lock:
            self._closed = True
        for _ in self._threads:
            self._tasks.put(None)
        deadline, interrupted = (
            time.monotonic() + _GRACE_SECONDS,
            isinstance(error, KeyboardInterrupt),
        )
        for thread in self._threads:
            thread.join(max(deadline - time.monotonic(), 0) if interrupted else None)
