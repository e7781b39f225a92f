"""Find out, without relying on a race, whether two threads may call a function at once."""

import collections
import dis
import gc
import sys
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np

from nestqmc._types import Array
from nestqmc.execution.threads import DaemonThreads

# Frames that are not stepped through: the package, and libraries known to be safe.
_TRUSTED = ("nestqmc", "numpy", "scipy", "numba", "llvmlite", "pandas", *sys.stdlib_module_names)
# Only these instructions can write to an array or an attribute.
_WRITING = frozenset(
    code
    for name, code in dis.opmap.items()
    if name.startswith(("CALL", "BINARY_OP", "STORE_")) and not name.startswith("STORE_FAST")
)
# Each turn costs two thread switches, and a long function shows its habits early.
_MOST_TURNS, _MOST_STEPS = 400, 20_000
# The visits to an instruction at which to take turns: a loop's first pass may ignore the input.
_VISITS = 1, 4
# A step that outlasts a whole call by this much is taken to be waiting for a lock.
_GRACE_SECONDS = 0.01
# Bounds on the search for work arrays, which is meant to take well under a millisecond as a rule.
_MOST_OBJECTS, _MOST_ITEMS, _COMPARED_ENTRIES = 1000, 100, 256


def numba_would_abort() -> bool:
    """Say whether parallel Numba code has run on the one layer that aborts when threads meet."""
    try:
        return numba.threading_layer() == "workqueue"
    except ValueError:
        return False


class _Turns:
    """Makes two threads take turns, after each instruction that could write to shared memory."""

    def __init__(self, patience: float) -> None:
        self.patience, self.changed = patience, threading.Condition()
        self.waiting, self.woken = [False, False], [False, False]
        self.met_lock = False

    def run(self, me: int, call: Callable[[], Array]) -> Array:
        """Make the call, in turns with the other thread's."""
        visits: collections.Counter[tuple[types.CodeType, int]] = collections.Counter()
        wrote, turns, steps = False, 0, 0

        def step(frame: types.FrameType, event: str, _: object) -> Any:
            nonlocal wrote, turns, steps
            steps += 1
            if turns >= _MOST_TURNS or steps > _MOST_STEPS:
                frame.f_trace_opcodes = frame.f_trace_lines = False
                return None
            if wrote or event == "return":
                visits[place := (frame.f_code, frame.f_lasti)] += 1
                if visits[place] in _VISITS:
                    turns += 1
                    self.hand_over(me)
            # Some versions of Python give no events for instructions, so lines count too.
            wrote = event == "line" or frame.f_code.co_code[frame.f_lasti] in _WRITING
            return step

        def enter(frame: types.FrameType, *_: object) -> Any:
            if _is_trusted(str(frame.f_globals.get("__name__"))):
                return None
            frame.f_trace, frame.f_trace_opcodes = step, True
            return step

        previous = sys.gettrace()
        sys.settrace(enter)
        try:
            return call()
        finally:
            sys.settrace(previous)
            with self.changed:
                self._wake(1 - me)

    def join(self, call: Callable[[], Array]) -> Array:
        """Wait for the first turn of the second thread, and then make its call."""
        with self.changed:
            self.waiting[1] = True
            self.changed.notify()
            self.changed.wait_for(lambda: not self.waiting[1])
            self.woken[1] = True
        return self.run(1, call)

    def hand_over(self, me: int) -> None:
        """Let the other thread take a step, unless it has ended or is stuck."""
        with self.changed:
            if not self.waiting[1 - me]:
                return
            self._wake(1 - me)
            self.waiting[me] = True
            while not self.changed.wait_for(lambda: not self.waiting[me], self.patience):
                # A busy machine may not even have woken it yet.
                if self.woken[1 - me]:
                    self.waiting[me], self.met_lock = False, True
            self.woken[me] = True

    def _wake(self, other: int) -> None:
        self.waiting[other] = self.woken[other] = False
        self.changed.notify()


def interleave(
    first: Callable[[], Array], second: Callable[[], Array], seconds: float
) -> tuple[Array, bool]:
    """Make two calls of about `seconds` on two threads, which alternate as closely as they can.

    Returns the first call's outcome, and whether one call had to wait for a lock of the other's.
    """
    turns = _Turns(2 * seconds + _GRACE_SECONDS)
    with DaemonThreads(1, "nestqmc-check") as pool:
        other = pool.submit(turns.join, second)
        with turns.changed:
            turns.changed.wait_for(lambda: turns.waiting[1])
        outcome = turns.run(0, first)
        other.result()
    return outcome, turns.met_lock


def kept_arrays(function: object) -> list[Array]:
    """Return the writable arrays that a function can reach between calls."""
    found, seen, queue = [], {id(function)}, [function]
    for thing in queue:
        if isinstance(thing, np.ndarray):
            if thing.flags.writeable and not thing.dtype.hasobject:
                found.append(thing)
        elif len(queue) < _MOST_OBJECTS:
            for member in _members(thing):
                if id(member) not in seen and not isinstance(member, str | int | float):
                    seen.add(id(member))
                    queue.append(member)
    return found


def contents(arrays: list[Array]) -> list[bytes]:
    """Return the start of each array, where a small call would write."""
    return [array.flat[:_COMPARED_ENTRIES].tobytes() for array in arrays]


def _members(thing: Any) -> Iterator[object]:
    if isinstance(thing, types.FunctionType):
        named = [thing.__globals__.get(name) for name in thing.__code__.co_names]
        yield from (*named, thing.__closure__, thing.__defaults__, thing.__kwdefaults__)
        for module in named:
            if isinstance(module, types.ModuleType) and not _is_trusted(module.__name__):
                yield from map(vars(module).get, thing.__code__.co_names)
    elif isinstance(thing, list | tuple | dict | set) and len(thing) > _MOST_ITEMS:
        return
    elif not isinstance(thing, types.ModuleType | type | numba.core.dispatcher.Dispatcher):
        yield from gc.get_referents(thing)


def _is_trusted(module: str) -> bool:
    return module.partition(".")[0] in _TRUSTED
