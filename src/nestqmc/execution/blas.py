"""Hold BLAS to one thread, so that it does not compete with the workers."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import threadpoolctl


@functools.cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _ProcessLimit:
    """A limit that lasts until the last of its overlapping users leaves.

    Only the thread that set OpenBLAS's limit may lift it (threadpoolctl 3.8), and the first user
    need not be the last. So a thread of its own does both.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock, self.users, self.held = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users and any(x.num_threads != 1 for x in _libraries().lib_controllers):
                keeper = self.held.enter_context(ThreadPoolExecutor(1, "nestqmc-blas"))
                limit = contextlib.ExitStack()
                self.held.callback(lambda: keeper.submit(limit.close).result())
                keeper.submit(lambda: limit.enter_context(_libraries().limit(limits=1))).result()
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.held.close()


_process_limit = _ProcessLimit()
if hasattr(os, "register_at_fork"):
    # A forked worker inherits the count, but none of the threads that it counts.
    os.register_at_fork(after_in_child=_process_limit.reset)


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, in libraries that count per process and in those per thread."""
    with _process_limit, contextlib.ExitStack() as own_thread:
        if any(x.num_threads != 1 for x in _libraries().lib_controllers):
            own_thread.enter_context(_libraries().limit(limits=1))
        yield
