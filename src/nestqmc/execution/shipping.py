"""Send tasks to other processes without sending the problem in each of them.

A task's function is pickled with references in place of the problem and of large arrays. Workers
keep those. One that lacks any says so, and gets the task again with everything attached.
"""

import collections
import contextlib
import io
import pickle
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# Anything smaller rides with every task, at less cost than a second journey.
_LARGE_BYTES = 2**15
# A worker cannot tell that a run has ended, so it keeps the cargo of the latest few.
_KEPT_RUNS = 4

_held: collections.OrderedDict[str, dict[int, Any]] = collections.OrderedDict()
_held_lock = threading.RLock()


class MissingCargoError(Exception):
    """A worker has not been sent something that the task refers to."""


@dataclass
class _Crate:
    """Objects that travel together, with the large arrays within them."""

    contents: list[Any]
    data: bytes = b""
    delivered: bool = False


@dataclass
class Cargo:
    """What the tasks of one run refer to."""

    executor: Executor
    run: str = field(default_factory=lambda: secrets.token_hex(8))
    _crates: list[_Crate] = field(default_factory=list)
    # Each known object's crate and its place there, by its id.
    _places: dict[int, tuple[int, int]] = field(default_factory=dict)
    _lock: Any = field(default_factory=threading.RLock)

    def add(self, *things: object) -> None:
        """Have these objects sent once, and not in each task."""
        self._crates.append(_Crate([]))
        for thing in things:
            if thing is not None:
                self._stow(thing, len(self._crates) - 1)

    def parcel(self, function: Callable[..., Any], complete: bool = False) -> Callable[..., Any]:
        """Return `function` ready to submit. If `complete`, all that it refers to is attached."""
        if (client := dask_client(self.executor)) is None:
            return _Parcel(self, function, complete)
        sealed = self.seal(function, complete)
        with self._lock:
            for number, crate in enumerate(self._crates):
                if len(crate.data) >= _LARGE_BYTES and not crate.delivered:
                    crate.delivered = True
                    # A worker that this misses will ask for it.
                    client.run(_receive, self.run, {number: crate.data}, on_error="ignore")
        return sealed

    def seal(self, function: Callable[..., Any], complete: bool) -> "_Sealed":
        """Pickle a function, and any of the cargo that it is the first to need."""
        needed = set()

        def reference(thing: object) -> tuple[int, int] | None:
            if id(thing) not in self._places and _is_large(thing) and thing.dtype.kind == "f":  # type: ignore[attr-defined]
                self.add(thing)
            if place := self._places.get(id(thing)):
                needed.add(place[0])
            return place

        with self._lock:
            self._pickler(file := io.BytesIO(), reference).dump(function)
            crates = {number: self._packed(number) for number in needed}
        attached = {n: data for n, data in crates.items() if complete or len(data) < _LARGE_BYTES}
        return _Sealed(self.run, file.getvalue(), attached)

    def release(self) -> None:
        """Free the memory of the workers that can be reached."""
        if any(crate.delivered for crate in self._crates):
            # The cluster may be gone, and then there is nothing to free.
            with contextlib.suppress(Exception):
                if (client := dask_client(self.executor)).status == "running":
                    client.run(_forget, self.run, on_error="ignore", callback_timeout=5)

    def _stow(self, thing: object, number: int) -> None:
        contents = self._crates[number].contents
        self._places.setdefault(id(thing), (number, len(contents)))
        contents.append(thing)

    def _packed(self, number: int) -> bytes:
        crate, arrays = self._crates[number], {}
        if not crate.data:

            def note(thing: object) -> None:
                if _is_large(thing):
                    arrays[id(thing)] = thing

            pickler = self._pickler(file := io.BytesIO(), note)
            pickler.dump(tuple(crate.contents))
            # The pickler remembers them, so this adds only their places. A rotated copy of a
            # model can then refer to the tables that it shares with the original.
            pickler.dump(found := tuple(arrays.values()))
            for array in found:
                self._stow(array, number)
            crate.data = file.getvalue()
        return crate.data

    def _pickler(self, file: io.BytesIO, reference: Callable[[object], Any]) -> pickle.Pickler:
        base: Any = pickle.Pickler
        # The standard library's pool expects functions by name, and most others by value.
        if not isinstance(self.executor, ProcessPoolExecutor):
            with contextlib.suppress(ImportError):
                from cloudpickle import Pickler as base  # type: ignore[no-redef]
        kind = type("Referring", (base,), {"persistent_id": staticmethod(reference)})
        return kind(file, pickle.HIGHEST_PROTOCOL)


def dask_client(executor: Executor | None) -> Any:
    """Return the client behind a Dask executor, or None."""
    from_dask = type(executor).__module__.partition(".")[0] == "distributed"
    return getattr(executor, "_client", None) if from_dask else None


def _is_large(thing: object) -> bool:
    return type(thing) is np.ndarray and thing.nbytes >= _LARGE_BYTES


class _Parcel:
    """A function that is sealed only if the executor pickles it, as one of threads does not."""

    def __init__(self, cargo: Cargo, function: Callable[..., Any], complete: bool) -> None:
        self.cargo, self.function, self.complete = cargo, function, complete
        self.sealed: _Sealed | None = None

    def __call__(self, item: object) -> Any:
        return self.function(item)

    def __reduce__(self) -> tuple[Any, ...]:
        sealed = self.sealed = self.sealed or self.cargo.seal(self.function, self.complete)
        return _Sealed, (sealed.run, sealed.data, sealed.attached)


class _Sealed:
    """A pickled function. It opens when called, so that a scheduler on the way leaves it shut."""

    def __init__(self, run: str, data: bytes, attached: dict[int, bytes]) -> None:
        self.run, self.data, self.attached = run, data, attached
        self.function: Any = None

    def __call__(self, item: object) -> Any:
        if self.function is None:
            with _held_lock:
                self.function = _open(self.data, _receive_here(self.run, self.attached))
        return self.function(item)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sealed, (self.run, self.data, self.attached)


def _open(data: bytes, crates: dict[int, Any]) -> Any:
    class Resolving(pickle.Unpickler):
        def persistent_load(self, place: tuple[int, int]) -> Any:
            number, index = place
            if number not in crates:
                raise MissingCargoError
            if isinstance(crates[number], bytes):
                unpickler = pickle.Unpickler(io.BytesIO(crates[number]))
                crates[number] = (*unpickler.load(), *unpickler.load())
            return crates[number][index]

    return Resolving(io.BytesIO(data)).load()


def _receive_here(run: str, crates: dict[int, bytes]) -> dict[int, Any]:
    with _held_lock:
        held = _held[run] = crates | _held.pop(run, {})
        while len(_held) > _KEPT_RUNS:
            _held.popitem(last=False)
    return held


def _receive(run: str, crates: dict[int, bytes]) -> None:
    """Take a delivery, and send nothing back."""
    _receive_here(run, crates)


def _forget(run: str) -> None:
    with _held_lock:
        _held.pop(run, None)
