"""Hold BLAS to one thread, so that it does not compete with the workers."""

import contextlib
import functools
import os
import threading
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import threadpoolctl


@dataclass
class _Users:
    """The runs and tasks that now need the limit."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    count: int = 0
    # Each library's threads before the first of them came.
    original: dict[Any, int] = field(default_factory=dict)
    # Libraries that a later one found unlimited, and so keep a limit for each thread.
    per_thread: set[Any] = field(default_factory=set)


_users = _Users()
if hasattr(os, "register_at_fork"):
    # A forked worker inherits the count, but none of the threads that it counts.
    os.register_at_fork(after_in_child=_users.__init__)  # type: ignore[misc]


@functools.cache
def _blas() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread until the last of any overlapping users leaves."""
    with _users.lock:
        found = {library: library.num_threads for library in _blas().lib_controllers}
        unlimited = [library for library, threads in found.items() if threads != 1]
        if _users.count:
            _users.per_thread.update(unlimited)
        else:
            _users.original, _users.per_thread = found, set()
        _set(dict.fromkeys(unlimited, 1))
        _users.count += 1
    try:
        yield
    finally:
        with _users.lock:
            _users.count -= 1
            _set({x: found[x] for x in _users.per_thread} if _users.count else _users.original)


def _set(threads: Mapping[Any, int]) -> None:
    for library, count in threads.items():
        library.set_num_threads(count)
    if threads:
        # From version 3.8, threadpoolctl ignores all threads but the one that set a limit, until
        # that one leaves a context. The last user need not be the first, so leave one now.
        with _blas().limit(limits=None):
            pass
