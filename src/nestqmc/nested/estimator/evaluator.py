"""The only caller of the user's code: its cost, its workers, and its failures.

A failure is raised, with the inputs behind it, unless it is far out in the tails. There the run
does without the evaluation, and the store keeps the cause.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.execution.vetting import is_users
from nestqmc.multilevel.session import Session
from nestqmc.nested.estimator.density import Density, is_far
from nestqmc.nested.estimator.pool import Features, Pool, features_at, features_of, scenarios_at
from nestqmc.nested.estimator.proxy import Fit
from nestqmc.nested.estimator.store import Sample, Search, Store
from nestqmc.nested.problem import NestedProblem, losses
from nestqmc.nested.sampling.inner import LARGEST_LOSS
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.samplers import Sampler
from nestqmc.samplers.base import point_sets
from nestqmc.samplers.consecutive import Consecutive

# Numbers in one call of the loss: 16 MB of normals and of the proxy's arguments.
_CALL = 2**21
# A slow model's batch is cut into calls of about this many seconds, for the progress bar and the
# checkpoint. But a worker gets no more calls than the second number, as each may have a fixed cost.
_CALL_SECONDS, _MOST_CALLS = 10, 4
# A built-in loss gets up to this many calls, of at least the second number of evaluations.
_BUILT_IN_CALLS = 16, 2048


@dataclass(frozen=True)
class _Outcome:
    """What a call adds to its part, by field, and why some values are NaN."""

    arrays: dict[str, Array] = field(default_factory=dict)
    failure: str = ""
    # What the loss raised, if the call was far out in the tails.
    error: Exception | None = None


@dataclass(frozen=True)
class _SingleRows:
    """Rows of a search, which are all far out in the tails or all not."""

    s: Array
    z: Array
    far: bool

    def evaluate(self, problem: NestedProblem, sampler: Sampler) -> _Outcome:
        z = self.z.T.astype(float, order="C").T[:, None]
        try:
            values, failure = _losses(problem, self.s, z, lambda: self.far)
        except Exception as error:
            if not self.far:
                raise
            return _Outcome({"values": np.full(len(z), np.nan)}, f"loss raised {error!r}", error)
        return _Outcome({"values": values[:, 0]}, failure)


@dataclass(frozen=True)
class _InnerSets:
    """Scenarios of a round, with their features and how to draw their inner points."""

    s: Array
    x: Array
    far: Array
    keys: Array
    sequences: Array
    size: int
    parts: int
    # How many of the scenarios keep evaluations, and how many each keeps.
    kept: tuple[int, int]
    inner: Density
    proxy: Fit
    avoiding: bool

    def evaluate(self, problem: NestedProblem, sampler: Sampler) -> _Outcome:
        n, half, (rows, points) = len(self.s), self.size // 2, self.kept
        if len(self.sequences):
            sampler = Consecutive(sampler, tuple(self.sequences.tolist()), half)
        normals = point_sets(sampler, self.keys.ravel(), 0, half, self.inner.coordinates)
        z, ratios = self.inner.draw(normals.transpose(2, 0, 1).reshape(normals.shape[2], -1))
        z, ratios = z.reshape(len(z), n, -1).transpose(1, 2, 0), ratios.reshape(n, -1)
        # The loss may work on z in place, so the proxy and the store see it first.
        fitted, mean = self.proxy.given(self.x, z), self.proxy.mean(self.x, steady=True)[:, None]
        arrays = {"z": z[:rows, :points].astype(np.float32), "inner_ratios": ratios[:rows, :points]}

        def far() -> Array:
            return self.far[:, None] | is_far(z.reshape(ratios.size, -1)).reshape(n, -1)

        if self.avoiding:
            values, failure, avoided = np.full(ratios.shape, np.nan), "", far()
            z[avoided] = 0
            if (tried := ~self.far).any():
                values[tried], failure = _losses(problem, self.s[tried], z[tried], lambda: False)
            values[avoided] = np.nan
        else:
            values, failure = _losses(problem, self.s, z, far)
        known = np.where(np.isnan(values), fitted, values)
        plain = known if len(self.inner.shares) == 1 else mean + ratios * (known - mean)
        both = np.stack([plain, mean + ratios * (known - fitted)], axis=1)
        arrays["means"] = both.reshape(n, 2, 2, self.parts, -1).mean(axis=4)
        arrays |= {"values": values[:rows, :points], "failed": np.isnan(values).any(axis=1)}
        return _Outcome(arrays, failure)


_Call = _SingleRows | _InnerSets


def _losses(
    problem: NestedProblem, s: Array, z: Array, far: Callable[[], Array | bool]
) -> tuple[Array, str]:
    """Return samples of X, with NaN for those that fail where `far` allows it, and the first."""
    try:
        with np.errstate(all="ignore"):
            values = losses(problem, s, z, finite=False).astype(float)
    except Exception as error:
        error.add_note(f"It arose in a call of loss{_checks.shown(s=s, z=z)}")
        raise
    if not (failed := ~(np.abs(values) <= LARGEST_LOSS)).any():
        return values, ""
    fatal = failed & np.logical_not(far())
    row, point = np.argwhere(fatal if fatal.any() else failed)[0]
    failure: Exception = _checks.not_finite("loss", s=s[row], z=z[row, point])
    if np.isfinite(values[row, point]):
        failure = ValueError(f"loss returned values past the limit of {LARGEST_LOSS:g}; rescale it")
    if fatal.any():
        raise failure
    return np.where(failed, np.nan, values), str(failure)


def _evaluate(problem: NestedProblem, sampler: Sampler, call: _Call) -> _Outcome:
    return call.evaluate(problem, sampler)


class Evaluator:
    """Calls a problem's functions on a session's workers, and counts what that costs."""

    def __init__(self, session: Session, model: VettedProblem, sampler: Sampler) -> None:
        self.problem, self._session, self._cut = model.problem, session, model.loss_calls
        self._call = functools.partial(_evaluate, self.problem, sampler)

    def features(self, key: int) -> Features:
        """Return what the problem's proxy is to be fitted on."""
        return self._free(functools.partial(features_of, self.problem), [key])[0]

    def scenarios(self, store: Store, y: Array) -> tuple[Array, Array]:
        """Return the scenarios at some points, and their features."""
        step = store.features.block
        parts = [y[k : k + step] for k in range(0, len(y), step)]
        found = self._free(functools.partial(features_at, self.problem, store.features), parts)
        s, x, failures = zip(*found, strict=True)
        store.note(*failures)
        return (np.concatenate(s), np.hstack(x)) if len(s) > 1 else (s[0], x[0])

    def scan(
        self, store: Store, pool: Pool, read: Callable[[Array, Array], Array], size: int
    ) -> Array:
        """Return the weights of a pool's first points, over what `read` makes of their features."""
        found = self._free(functools.partial(pool.scan, read), pool.blocks(size))
        store.note(*(failure for _, failure in found))
        rows = np.hstack([rows for rows, _ in found])
        rows[0] /= size
        return rows

    def evaluate(self, store: Store) -> None:
        """Evaluate all that a store awaits, as one batch."""
        parts, total = store.unfinished(), store.awaited()
        waiting: list[tuple[Search | Sample, Array]] = []
        # For each search whose far rows raised an exception, the first one.
        raised: dict[int, tuple[Search, _Outcome]] = {}

        def calls() -> Iterator[tuple[_Call, float]]:
            for part in parts:
                for rows, call in self._calls(store, part, total):
                    waiting.append((part, rows))
                    yield call, len(rows) * part.size

        with self._outcomes(calls(), total) as outcomes:
            for k, outcome in enumerate(outcomes):
                part, rows = waiting[k]
                if outcome.error and isinstance(part, Search):
                    raised.setdefault(id(part), (part, outcome))
                if id(part) not in raised:
                    for name, array in outcome.arrays.items():
                        getattr(part, name)[rows[: len(array)]] = array
                    part.done += len(rows)
                    store.note(outcome.failure)
                    self._charge(store, len(rows) * part.size)
        for part, _ in raised.values():
            self._charge(store, len(part.y) - part.done)
            # Which rows shared a call with the failure depends on the workers, so none is used.
            part.values[part.far], part.done = np.nan, len(part.y)
        for part, outcome in raised.values():
            self._retry(store, part, outcome)

    def repeat(self, part: Search, rows: Array) -> Array:
        """Evaluate some rows of a search again, to compare them with the stored values."""
        (s,), z = (
            self._free(functools.partial(scenarios_at, self.problem), [part.y[rows]]),
            part.z[rows],
        )
        cuts = _cuts(0, len(rows), self._call_count(len(rows), 1, len(rows)))
        with self._outcomes(
            ((_SingleRows(s[x], z[x], False), len(x)) for x in cuts), len(rows)
        ) as found:
            return np.concatenate([outcome.arrays["values"] for outcome in found])

    def _retry(self, store: Store, part: Search, first: _Outcome) -> None:
        """Try a search's far rows again in two halves, the nearer and the further.

        If neither fails now, the exception had nothing to do with the tails, and is raised.
        """
        rows = np.flatnonzero(part.far)
        if not store.raises and len(rows) <= self._session.left:
            normals = part.z if part.y.dtype.kind == "i" else np.hstack([part.y, part.z])
            rows = rows[np.argsort(np.abs(normals[rows]).max(axis=1), kind="stable")]
            halves = [x for x in np.array_split(rows, 2) if len(x)]
            calls = [
                _SingleRows(self.scenarios(store, part.y[x])[0], part.z[x], True) for x in halves
            ]
            with self._outcomes(((call, len(call.s)) for call in calls), len(rows)) as outcomes:
                found = list(outcomes)
            for half, outcome in zip(halves, found, strict=True):
                part.values[half] = outcome.arrays["values"]
            self._charge(store, len(rows))
            if first.error and not any(outcome.error for outcome in found):
                raise first.error
        store.raises = True
        store.note(first.failure)

    def _charge(self, store: Store, cost: int) -> None:
        store.cost += cost
        self._session.spent += cost
        self._session.report()

    @contextlib.contextmanager
    def _outcomes(
        self, calls: Iterable[tuple[_Call, float]], total: float
    ) -> Iterator[Iterator[_Outcome]]:
        workers = self._session.workers
        outcomes: Any = workers.map(self._call, calls, total, workers.paces["cost"])
        with contextlib.closing(outcomes):
            yield outcomes

    def _calls(
        self, store: Store, part: Search | Sample, total: float
    ) -> Iterator[tuple[Array, _Call]]:
        """Yield the calls that a part still needs, each with its rows."""
        n, (s, x) = len(part.y), self.scenarios(store, part.y)
        count = self._call_count(n, part.size, total)
        if isinstance(part, Search):
            order, near = np.argsort(part.far, kind="stable"), int(np.sum(~part.far))
            for start, end in ((0, near), (near, n)):
                for cut in _cuts(start, end, math.ceil(count * (end - start) / n), part.done):
                    rows = order[cut]
                    yield rows, _SingleRows(s[rows], part.z[rows], start == near)
            return
        far, last = is_far(part.y), store.rounds[-1]
        design = part.sequences, part.size, part.means.shape[3]
        for rows in _cuts(0, n, count, part.done):
            own = s[rows], x[:, rows], far[rows], part.keys[rows]
            kept = max(len(part.z) - rows[0], 0), part.z.shape[1]
            yield rows, _InnerSets(*own, *design, kept, last.inner, last.proxy, last.avoiding)

    def _call_count(self, n: int, size: int, total: float) -> int:
        """Return as few calls for n scenarios as keep the workers busy, in a batch of `total`."""
        workers, cut, share = self._session.workers, self._cut, n * size / total
        # A loss that rounds differently in other company must be cut alike on any workers.
        if not is_users(self.problem.loss):
            count = min(_BUILT_IN_CALLS[0], n * size / _BUILT_IN_CALLS[1])
        elif cut.calls > 1 and math.isinf(cut.most):
            count = min(cut.calls, n * size / cut.least)
        else:
            seconds = workers.paces["cost"].seconds(total) / workers.count
            waves = min(int(seconds / _CALL_SECONDS * share) + 1, _MOST_CALLS)
            count = workers.count * waves
        fitting = math.ceil(n * size * (self.problem.inner_dim + 32) / _CALL)
        # A loss that squeezes its input fails on a single row.
        return int(max(min(count, n // 2), min(fitting, n), 1))

    def _free(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        workers = self._session.workers
        jobs = ((item, 1) for item in items)
        return list(workers.map(function, jobs, len(items), workers.paces["free"]))


def _cuts(start: int, end: int, count: int, done: int = 0) -> list[Array]:
    """Cut a range into equal parts, and leave out what lies before `done`."""
    edges = [max(start + k * (end - start) // max(count, 1), done) for k in range(count + 1)]
    return [np.arange(a, b) for a, b in itertools.pairwise(edges) if a < b]
