"""Cut one array of evaluations into calls, and spread the calls over the workers.

A block of a cheap model goes to one worker whole. A slow model has too few blocks for that, so its
blocks are *led* from this process, and only the calls within them go to the workers. The calls are
the same either way, and so are the bits.
"""

import contextlib
import contextvars
import hashlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from nestqmc._types import Array
from nestqmc.execution.workers import Workers


@dataclass(frozen=True)
class CallSize:
    """How an array of evaluations is cut: into `calls` equal calls, of `least` to `most` each."""

    calls: int = 1
    least: float = 1
    most: float = math.inf

    def rows(self, n: int, row_cost: float = 1) -> int:
        """Return the rows in one call, for n rows of `row_cost` evaluations each."""
        if self.calls == 1 and self.most == math.inf:
            return max(n, 1)
        evaluations = min(max(n * row_cost / self.calls, self.least), self.most)
        return max(math.ceil(evaluations / row_cost), 1)


@dataclass
class Journal:
    """The calls made so far for a block or a pilot, which a checkpoint keeps until that ends."""

    # For each array of evaluations, by a digest of its inputs, the outcomes of its first rows.
    outcomes: dict[str, list[Array]] = field(default_factory=dict)
    cost: float = 0


@dataclass(frozen=True)
class Lead:
    """Where the calls of the current thread go, and who hears of them."""

    workers: Workers
    journal: Journal
    # Whether the journal keeps the outcomes, or only counts their cost.
    recording: bool
    on_progress: Callable[[], None]
    # The run's cost of one unit of the calls' cost.
    price: float = 1


_lead: contextvars.ContextVar[Lead | None] = contextvars.ContextVar("lead", default=None)


@contextlib.contextmanager
def leading(lead: Lead | None) -> Iterator[None]:
    """Send the calls that `spread` makes on this thread to the workers; with None, keep them."""
    token = _lead.set(lead)
    try:
        yield
    finally:
        _lead.reset(token)


def spread(
    function: Callable[[tuple[Array, ...]], Array],
    arrays: tuple[Array, ...],
    rows: int,
    row_cost: float = 0,
    identity: Callable[[], str] = str,
    most: int = 0,
) -> Array:
    """Apply `function` to `rows` rows of the arrays at a time, and join the outcomes.

    Parameters
    ----------
    function : callable
        Maps a tuple of slices of `arrays` to a new array with as many rows.
    arrays : tuple of ndarray
    rows : int
    row_cost : float
        What one row adds to the run's cost. Work that is free, as scenarios are, is not journaled.
    identity : callable
        Returns text that tells `function` from any other that might get the same arrays.
    most : int, optional
        Where speed allows, `function` gets any multiple of `rows` up to this, and cuts it itself.
    """
    n, together = len(arrays[0]), max(most // rows, 1) * rows

    if not n or ((lead := _lead.get()) is None and n <= together):
        return function(arrays)

    def slices(first: int, size: int) -> Iterator[tuple[Array, ...]]:
        return (tuple(x[i : i + size] for x in arrays) for i in range(first, n, size))

    if lead is None:
        return _joined([function(part) for part in slices(0, together)])
    journal, done, row_cost = lead.journal, [], row_cost * lead.price
    if lead.recording and row_cost:
        done = journal.outcomes.setdefault(_digest(identity(), arrays), [])
    first, unit = sum(map(len, done)), row_cost or 1
    journal.cost += first * row_cost
    pace = lead.workers.paces["cost" if row_cost else "free"]
    size = min(rows * lead.workers.jobs_in_task(pace, rows * unit, (n - first) * unit), together)
    jobs = ((part, len(part[0]) * unit) for part in slices(first, size))
    with leading(None):
        for outcome in lead.workers.map(function, jobs, (n - first) * unit, pace):
            done.append(outcome)
            journal.cost += len(outcome) * row_cost
            if row_cost and lead.workers.on_owner_thread():
                lead.on_progress()
    return np.concatenate(done) if lead.recording else _joined(done)


def _joined(outcomes: list[Array]) -> Array:
    return outcomes[0] if len(outcomes) == 1 else np.concatenate(outcomes)


def _digest(identity: str, arrays: tuple[Array, ...]) -> str:
    digest = hashlib.sha256(identity.encode())
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()[:32]
