"""Try a user's function on a few rows, to learn how it may be called.

The same rows are evaluated on any workers, so that they add the same to the cost.
"""

import functools
import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.execution import thread_safety
from nestqmc.execution.pieces import CallSize
from nestqmc.execution.workers import Workers

# Evaluates some rows of one of two different inputs, 0 or 1, and returns a new array.
Trial = Callable[[int, slice], Array]

_WHOLE = 16
# Uneven parts, which fall on different lanes of BLAS's kernels. The last serves the thread check.
_PARTS = slice(0, 1), slice(5, _WHOLE), slice(1, 5)
# The rows that `vet` evaluates in all: the whole twice, its parts, and three calls in `_hazard`.
VETTED_ROWS = 3 * _WHOLE + 3 * 4
# The most rows in one call: all that remain after the whole and its parts.
ROWS = VETTED_ROWS - 2 * _WHOLE

# From this many seconds an evaluation, small calls cost little beside the evaluations in them.
_SLOW = 2e-6
# A call's evaluations should take this many times as long as the call's own overhead.
_WORTHWHILE = 4
# A slow function gets enough calls for many workers, and none so long as to stall the progress.
_SLOW_CALLS, _SIZE_RANGE = 32, 16
# A function whose rounding depends on the cut gets this many, slow or not.
_FIXED_CALLS = 16
# Rounding stays below these shares of the largest value, in single and in double precision.
_SINGLE, _DOUBLE = 1e-4, 1e-10


@dataclass(frozen=True)
class Habits:
    """What a trial showed of a function."""

    name: str
    # The same input gave another outcome.
    random: bool = False
    # A row's outcome changed with the rows beside it: in the last bits, or by more than that.
    rounds_by_batch: bool = False
    reads_other_rows: bool = False
    # It raised an error on a part of the rows.
    needs_many_rows: bool = False
    # Why two threads must not call it at once, if they must not.
    hazard: str = ""
    call_seconds: float = 0.0
    row_seconds: float = 0.0


def vet(name: str, function: object, trial: Trial, threads: bool) -> Habits:
    """Find the habits of `function`, which `trial` calls. Its `threads` are checked if asked."""
    seconds = []

    def timed(rows: slice) -> Array:
        started = time.perf_counter()
        outcome = trial(0, rows)
        seconds.append(time.perf_counter() - started)
        return outcome

    whole = timed(slice(0, _WHOLE))
    try:
        parts, needs_many_rows = [timed(_PARTS[0])], False
    except (ValueError, IndexError):
        parts, needs_many_rows = [whole[_PARTS[0]]], True
        seconds.append(math.inf)
    parts += map(timed, _PARTS[1:])
    changed = not all(map(_same, parts, (whole[rows] for rows in _PARTS)))
    if changed or threads:
        calls = functools.partial(trial, 0, _PARTS[-1]), functools.partial(trial, 1, _PARTS[-1])
        hazard, altered = _hazard(function, calls, parts[-1], seconds[3], threads)
        random = not _same(whole, timed(slice(0, _WHOLE)))
        hazard = hazard or _SHARES * (altered and not random)
    else:
        # Nothing is left to learn. The remaining rows only keep the cost the same on any workers.
        timed(slice(0, ROWS))
        random, hazard = False, ""
    changed &= not random
    gap = _gap(whole, np.concatenate([parts[0], parts[2], parts[1]])) if changed else 0
    # The least of several times is the one that the machine disturbed least.
    first, one_row, longest_part, last_part, last = seconds
    overhead = min(one_row, longest_part, last_part)
    # The time of each row beyond the first, from the large calls or from the longest part.
    by_whole = (min(first, last) - overhead) / (_WHOLE - 1)
    row = max(min(by_whole, (longest_part - overhead) / (_WHOLE - _PARTS[1].start - 1)), 0)
    return Habits(
        name,
        random=random,
        rounds_by_batch=changed,
        reads_other_rows=gap > 1,
        needs_many_rows=needs_many_rows,
        hazard=hazard,
        call_seconds=overhead - row,
        row_seconds=row,
    )


def _hazard(
    function: object,
    calls: tuple[Callable[[], Array], ...],
    alone: Array,
    seconds: float,
    threads: bool,
) -> tuple[str, bool]:
    """Call the function on two inputs at once, and then on the first again.

    Return any sure hazard, and whether the second call altered the first one's outcome.
    """
    first, second = calls
    if not threads or thread_safety.numba_would_abort():
        for call in (first, second, first):
            call()
        return _ABORTS if threads else "", False
    arrays = thread_safety.kept_arrays(function)
    before = thread_safety.contents(arrays)
    try:
        together, locked = thread_safety.interleave(first, second, seconds)
    except Exception as error:
        return f"fails when two threads call it at once ({error!r})", False
    between = thread_safety.contents(arrays)
    first()
    # Compiled code cannot be stepped through, but leaves its last input's mark on a work array.
    states = zip(before, between, thread_safety.contents(arrays), strict=True)
    marked = not locked and any(a == c != b for a, b, c in states)
    return _SHARES if marked else "", not _same(alone, together)


_SHARES = (
    "keeps its work in arrays or attributes that all calls share; make them within each call, "
    "or keep them in a threading.local()"
)
_ABORTS = (
    "may run parallel Numba code, which aborts Python if two threads use Numba's workqueue layer; "
    "drop parallel=True, or install tbb"
)


def _same(a: Array, b: Array) -> bool:
    return a.dtype.hasobject or (a.shape == b.shape and a.tobytes() == b.tobytes())


def _gap(a: Array, b: Array) -> float:
    """Return the largest difference, in units of the largest that rounding could explain."""
    if a.dtype.names:
        gaps = (_gap(a[key], b[key]) for key in a.dtype.names if not _same(a[key], b[key]))
        return max(gaps, default=0.0)
    if a.dtype.kind != "f" or not a.size:
        return math.inf
    # Values that fit single precision may well have been computed in it.
    single = np.array_equal(a, a.astype(np.float32))
    return float(np.abs(a - b).max() / (np.abs(a).max() or 1) / (_SINGLE if single else _DOUBLE))


def call_size(habits: Habits, row_cost: float, least: int, always: bool) -> CallSize:
    """Return how to cut a function's evaluations, into calls of at least `least`.

    The clock may decide only where the cut changes no bit. A function that rounds by batch, as a
    matrix product over its rows does, is cut `always` or never, whatever its speed.
    """
    if habits.needs_many_rows:
        return CallSize()
    if habits.rounds_by_batch:
        return CallSize(_FIXED_CALLS, least) if always else CallSize()
    if habits.row_seconds < _SLOW * row_cost:
        return CallSize()
    size = max(floor_power_of_two(max(_worthwhile(habits) * row_cost, 1)), least)
    return CallSize(_SLOW_CALLS, size, _SIZE_RANGE * size)


def worthwhile_rows(habits: Habits) -> int:
    """Return the fewest rows in a call that is not mostly the function's own overhead."""
    return floor_power_of_two(max(_worthwhile(habits), 1))


def _worthwhile(habits: Habits) -> float:
    # A time too short to measure is taken as a nanosecond.
    return _WORTHWHILE * habits.call_seconds / max(habits.row_seconds, 1e-9)


def heed(found: Iterable[Habits], workers: Workers, source: str) -> None:
    """Warn of the functions' habits, and keep threads apart where they need that.

    `source` names the arguments from which a function should take its randomness.
    """
    for habits in found:
        if habits.hazard and not workers.exclusive:
            workers.keep_apart()
            _checks.warn(
                f"running on one thread in each process, since {habits.name} {habits.hazard}"
            )
        if habits.random:
            _checks.warn(
                f"{habits.name} draws its own random numbers. QMC points, rotations and the "
                "coupling of levels cannot reduce that noise, so the run can cost many times more; "
                "a seed will not repeat it, and a checkpoint can notice only a gross edit. Take "
                f"all randomness from {source}"
            )
        elif habits.reads_other_rows:
            _checks.warn(
                f"{habits.name} gives a row another value when the rows beside it change. If it "
                "draws its own random numbers from a fixed seed, every call reuses them, and the "
                f"answer is biased beyond its error bar. Take all randomness from {source}"
            )


def is_users(function: object) -> bool:
    """Say whether something is a function from outside this package, and so of unknown habits."""
    while isinstance(function, functools.partial):
        function = function.func
    # A wrapper may have borrowed `__module__` from what it wraps.
    namespace = getattr(function, "__globals__", {"__name__": type(function).__module__})
    package = str(namespace.get("__name__")).split(".")[:2]
    # The suite stands for users' models, and so gets none of the trust that built-in ones do.
    return callable(function) and (package[0] != "nestqmc" or package[1:] == ["suite"])
