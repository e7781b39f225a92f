"""The only caller of the user's code: its cost, its workers, and its failures.

A failure is raised, with the inputs behind it, unless it is far out in the tails or the user allows
for some. The run then does without the evaluation, and the store keeps the cause.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nestqmc._types import Array, Keys
from nestqmc.execution.vetting import is_users
from nestqmc.multilevel.session import Session
from nestqmc.nested.estimator.density import Density, is_far
from nestqmc.nested.estimator.integrand import Integrand
from nestqmc.nested.estimator.pool import Features, Pool, features_at, features_of, scenarios_at
from nestqmc.nested.estimator.proxy import VectorFit
from nestqmc.nested.estimator.store import Round, Sample, Search, Store, block_counts
from nestqmc.nested.problem import column_labels
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.samplers import Sampler, streams
from nestqmc.samplers.base import point_sets
from nestqmc.samplers.consecutive import Consecutive

# Numbers in one call of the loss: 16 MB of normals and of the proxy's arguments.
_CALL = 2**21
# A slow model's batch is cut into calls of about this many seconds, for the progress bar and the
# checkpoint. But a worker gets no more calls than the second number, as each may have a fixed cost.
_CALL_SECONDS, _MOST_CALLS = 10, 4
# A built-in loss gets up to this many calls, of at least the second number of evaluations.
_BUILT_IN_CALLS = 16, 2048


class TooManyFailuresError(ValueError):
    """More evaluations have failed than the user allows."""


@dataclass(frozen=True)
class _Outcome:
    """What a call adds to its part, by field, and why some values are NaN."""

    arrays: dict[str, Array] = field(default_factory=dict)
    failure: str = ""
    # As in the store.
    counts: tuple[int, int, int] = (0, 0, 0)
    # What the loss raised, if the call was far out in the tails.
    error: Exception | None = None


@dataclass(frozen=True)
class _SingleRows:
    """Rows of a search, which are all far out in the tails or all not."""

    s: Array
    z: Array
    keys: Keys
    far: bool

    def normals(self, integrand: Integrand, sampler: Sampler) -> Array:
        return integrand.single_normals(self.z, self.keys)

    def evaluate(self, integrand: Integrand, sampler: Sampler) -> _Outcome:
        error = None
        if self.far and integrand.spare:
            integrand = replace(integrand, spare=math.inf)
        try:
            values, failure = integrand.singles(self.s, self.z, self.keys, lambda: self.far)
        except Exception as raised:
            if not self.far:
                raise
            values = np.full((len(self.z), integrand.outputs), np.nan)
            failure, error = f"loss raised {raised!r}", raised
        failed = int(np.isnan(values[:, 0]).sum())
        counts = len(values) * integrand.row_points, failed, failed * self.far
        return _Outcome({"values": values}, failure, counts, error)


@dataclass(frozen=True)
class _InnerSets:
    """Scenarios of a round, with their features and how to draw their inner points."""

    s: Array
    x: Array
    far: Array
    keys: Array
    detail_keys: Keys
    sequences: Array
    size: int
    level: int
    # How many of the scenarios keep evaluations, and how many each keeps.
    kept: tuple[int, int]
    inner: Density
    proxy: VectorFit
    grid: int
    avoiding: bool

    def normals(self, integrand: Integrand, sampler: Sampler) -> Array:
        return self._draw(sampler)[0]

    def _draw(self, sampler: Sampler) -> tuple[Array, Array]:
        """Return the normals, (n, size, dim), and their likelihood ratios, (n, size, 1)."""
        n, half = len(self.s), self.size // 2
        if len(self.sequences):
            sampler = Consecutive(sampler, tuple(self.sequences.tolist()), half)
        normals = point_sets(sampler, self.keys.ravel(), 0, half, self.inner.coordinates)
        z, ratios = self.inner.draw(normals.transpose(2, 0, 1).reshape(normals.shape[2], -1))
        return z.reshape(len(z), n, -1).transpose(1, 2, 0), ratios.reshape(n, -1, 1)

    def evaluate(self, integrand: Integrand, sampler: Sampler) -> _Outcome:
        (z, ratios), (rows, points) = self._draw(sampler), self.kept
        # The loss may work on z in place, so the proxy and the store see it first.
        mean, log = self.proxy.mean(self.x)[:, None], integrand.problem.log
        fitted = self.proxy.given(self.x, z) if integrand.proxy_dim else mean
        arrays: dict[str, Any] = {"z": z[:rows, :points, : integrand.proxy_dim].astype(np.float32)}
        by_grid, failure = self._samples(integrand, z)
        values, failed = by_grid[-1], np.asarray(np.isnan(by_grid).any(axis=0))
        if failed.any():
            imputed = fitted if log else _imputed(by_grid, fitted, ratios * ~failed)
            by_grid = np.where(failed, imputed, by_grid)

        plain = by_grid if len(self.inner.shares) == 1 else mean + ratios * (by_grid - mean)
        controlled = plain[-1] if log else mean + ratios * (by_grid[-1] - fitted)
        counts = block_counts(self.level, self.size)
        means = [
            np.hstack([integrand.pairs(x, k) for k in counts]) for x in (plain[-1], controlled)
        ]
        coarser = [integrand.pairs(x, 1).mean(axis=(1, 2)) for x in plain[:-1]]
        whole = means[0][:, 0].mean(axis=1)
        arrays |= {
            "inner_ratios": ratios[:rows, :points, 0],
            "values": (whole[:, None] if log else values)[:rows, :points],
            "means": np.stack(means, axis=1),
            "refinements": np.diff(np.stack([*coarser, whole], axis=1), axis=1),
        }
        if not (failed := failed[:, : integrand.points(self.size), 0]).any():
            return _Outcome(arrays, failure, (failed.size, 0, 0))
        scores = (sums := fitted.sum(axis=2)) - sums.mean(axis=1, keepdims=True)
        scores /= (
            scores.std(axis=1, keepdims=True)
            + 1e-9 * np.abs(sums).max(axis=1, keepdims=True)
            + 1e-300
        )
        arrays["failed"] = np.c_[failed.mean(axis=1), (failed * scores).mean(axis=1)]
        far = failed & self._far(integrand, self.normals(integrand, sampler))
        return _Outcome(arrays, failure, (failed.size, int(failed.sum()), int(far.sum())))

    def _far(self, integrand: Integrand, z: Array) -> Array:
        """Return which evaluations are far out in the tails."""
        if not integrand.takes_normals:
            return self.far[:, None]
        return self.far[:, None] | is_far(z.reshape(-1, z.shape[2])).reshape(len(z), -1)

    def _samples(self, integrand: Integrand, z: Array) -> tuple[Array, str]:
        grids, far = range(self.grid + 1), functools.partial(self._far, integrand, z)
        if not self.avoiding:
            return integrand.samples(self.s, z, self.detail_keys, grids, far)
        values, failure = np.full((len(grids), *z.shape[:2], integrand.outputs), np.nan), ""
        z[avoided := np.broadcast_to(far(), z.shape[:2])] = 0
        if (tried := ~self.far).any():
            some = self.s[tried], z[tried], self.detail_keys[tried]
            values[:, tried], failure = integrand.samples(*some, grids, lambda: False)
        values[:, avoided] = np.nan
        return values, failure


_Call = _SingleRows | _InnerSets


def _inner_sets(part: Round, sample: Sample, rows: Array, s: Array, x: Array) -> _InnerSets:
    """Return the call for consecutive rows of a sample, given their scenarios and features."""
    own = is_far(sample.y[rows]), sample.keys[rows], streams.keys(sample.key, len(sample.y))[rows]
    design = sample.sequences, sample.size, sample.chances.shape[1] - 1
    kept = max(len(sample.z) - rows[0], 0), sample.z.shape[1]
    return _InnerSets(s, x, *own, *design, kept, part.inner, part.proxy, part.grid, part.avoiding)


def _evaluate(integrand: Integrand, sampler: Sampler, task: tuple[_Call, Array | None]) -> _Outcome:
    return task[0].evaluate(replace(integrand, told=task[1]), sampler)


def _imputed(values: Array, fitted: Array, weights: Array) -> Array:
    """Return each scenario's weighted regression of its values on F, or F if it has no values.

    F alone would carry the proxy's misfit into the inner means, which are meant to measure it.
    """
    weights = weights / (weights.sum(axis=-2, keepdims=True) + 1e-300)

    def mean(x: Array) -> Array:
        return np.sum(weights * x, axis=-2, keepdims=True)

    residuals, spread = np.nan_to_num(values - fitted), fitted - mean(fitted)
    # Between F as it is, and none of it.
    slope = np.clip(mean(residuals * spread) / (mean(spread**2) + 1e-300), -1, 0)
    return fitted + mean(residuals) + slope * spread


class Evaluator:
    """Calls a problem's functions on a session's workers, and counts what that costs.

    The share `max_failures` of a run's evaluations may fail.
    """

    def __init__(
        self,
        session: Session,
        model: VettedProblem,
        integrand: Integrand,
        sampler: Sampler,
        max_failures: float = 0,
    ) -> None:
        self.max_failures, self._sampler = max_failures, sampler
        self.integrand, self._session, self._cut = integrand, session, model.loss_calls
        session.workers.send_once(
            integrand.problem,
            integrand.problem.loss,
            integrand.problem.scenario,
            integrand.approximation,
        )

    def features(self, key: int, whole: bool) -> Features:
        """Return what the problem's proxy is to be fitted on."""
        return self._free(functools.partial(features_of, self.integrand, whole=whole), [key])[0]

    def features_at(self, store: Store, y: Array) -> Array:
        """Return the features at some points."""
        function = functools.partial(features_at, self.integrand, store.features)
        x, failures = zip(*self._free(function, _blocks(y, store.features.block)), strict=True)
        store.note(*failures)
        return np.hstack(x) if len(x) > 1 else x[0]

    def scenarios(self, store: Store, y: Array) -> tuple[Array, Array]:
        """Return the scenarios at some points, and their features."""
        function = functools.partial(scenarios_at, self.integrand.problem)
        found = self._free(function, _blocks(y, store.features.block))
        points, s = (np.concatenate([x[k] for x in found]) for k in (0, 1))
        store.note(*(x[2] for x in found))
        return s, self.features_at(store, y) if self.integrand.approximation else store.features(
            points, s
        )

    def labels(self, y: Array) -> tuple[str, ...]:
        """Return any labels of the scenarios' columns, given some outer normals."""
        return self._free(functools.partial(column_labels, self.integrand.problem), [y])[0]

    def scan(
        self, store: Store, pool: Pool, read: Callable[[Array, Array], Array], size: int
    ) -> Array:
        """Return the weights of a pool's first points, over what `read` makes of their features."""
        found = self._free(functools.partial(pool.scan, read), pool.blocks(size))
        store.note(*(failure for _, failure in found))
        rows = np.hstack([rows for rows, _ in found])
        rows[0] /= size
        return rows

    def inputs(self, store: Store) -> Iterator[tuple[Array, Array]]:
        """Yield the scenarios and the normals (n, m, dim) that a store awaits, call by call."""
        for part in store.unfinished():
            for _, call in self._calls(store, part, store.awaited()):
                yield call.s, self.integrand.inputs(call.normals(self.integrand, self._sampler))

    def evaluate(self, store: Store, planned: float, told: Array | None = None) -> None:
        """Evaluate all that a store awaits, as one batch of a run with a `planned` cost.

        Values that are `told`, in the order of `inputs`, take the place of the loss's.
        """
        parts, total = store.unfinished(), store.awaited()
        allowed = self.max_failures * max(planned, store.cost + total)
        waiting: list[tuple[Search | Sample, Array]] = []
        # For each search whose far rows raised an exception, the first one.
        raised: dict[int, tuple[Search, _Outcome]] = {}

        def calls() -> Iterator[tuple[_Call, float]]:
            for part in parts:
                for rows, call in self._calls(store, part, total):
                    waiting.append((part, rows))
                    yield call, len(rows) * part.price

        with self._outcomes(calls(), total, allowed, told) as outcomes:
            for k, outcome in enumerate(outcomes):
                part, rows = waiting[k]
                if outcome.error and isinstance(part, Search):
                    raised.setdefault(id(part), (part, outcome))
                if id(part) not in raised:
                    self._count(store, outcome, allowed)
                    for name, array in outcome.arrays.items():
                        getattr(part, name)[rows[: len(array)]] = array
                    part.done += len(rows)
                    self._charge(store, len(rows) * part.price)
        for part in parts:
            # Stray failures fall on far rows too, and say nothing of the tails.
            if allowed and isinstance(part, Search):
                expected = self.max_failures * part.far.sum()
                if np.sum(part.far & ~part.known()) > expected + 4 * math.sqrt(expected) + 1:
                    store.note(store.cause)
        for part, _ in raised.values():
            self._charge(store, (len(part.y) - part.done) * part.price)
            # Which rows shared a call with the failure depends on the workers, so none is used.
            part.values[part.far], part.done = np.nan, len(part.y)
        for part, outcome in raised.values():
            self._retry(store, part, outcome)
            store.counts += np.sum(~part.known())

    def _count(self, store: Store, outcome: _Outcome, allowed: float) -> None:
        """Add a call's evaluations and failures to the store's, unless too many have failed."""
        counts, cause = store.counts + outcome.counts, store.cause or outcome.failure
        if not allowed:
            store.note(outcome.failure)
        elif counts[1] - counts[2] > allowed:
            raise TooManyFailuresError(
                f"{counts[1]} of {counts[0]} evaluations have failed, which is more than "
                f"max_failures = {self.max_failures:g} allows the whole run. First, {cause}"
            )
        store.counts, store.cause = counts, cause

    def repeat(self, store: Store, part: Search, rows: Array) -> Array:
        """Evaluate some rows of a search again, to compare them with the stored values."""
        s, total = self.scenarios(store, part.y[rows])[0], len(rows) * part.price
        keys, count = (
            streams.keys(part.key, len(part.y))[rows],
            self._call_count(len(rows), part, total),
        )
        calls = (
            (_SingleRows(s[x], part.z[rows[x]], keys[x], False), len(x) * part.price)
            for x in _cuts(0, len(rows), count)
        )
        with self._outcomes(calls, total, self.max_failures and math.inf) as found:
            return np.concatenate([outcome.arrays["values"] for outcome in found])

    def repeat_sample(self, store: Store, part: Round, count: int) -> Array:
        """Return the plain means of a round's first scenarios again, for the same purpose."""
        sample = part.samples[0]
        call = _inner_sets(part, sample, np.arange(count), *self.scenarios(store, sample.y[:count]))
        with self._outcomes([(call, count * sample.price)], count * sample.price) as found:
            return next(found).arrays["means"][:, 0, 0]

    def _retry(self, store: Store, part: Search, first: _Outcome) -> None:
        """Try a search's far rows again in two halves, the nearer and the further.

        If neither fails now, the exception had nothing to do with the tails, and is raised.
        """
        rows = np.flatnonzero(part.far)
        if not store.raises and (cost := len(rows) * part.price) <= self._session.left:
            normals = part.z if part.y.dtype.kind == "i" else np.hstack([part.y, part.z])
            rows = rows[np.argsort(np.abs(normals[rows]).max(axis=1), kind="stable")]
            halves = [x for x in np.array_split(rows, 2) if len(x)]
            keys = streams.keys(part.key, len(part.y))
            calls = [
                (
                    _SingleRows(self.scenarios(store, part.y[x])[0], part.z[x], keys[x], True),
                    len(x) * part.price,
                )
                for x in halves
            ]
            with self._outcomes(calls, cost) as outcomes:
                found = list(outcomes)
            for half, outcome in zip(halves, found, strict=True):
                part.values[half] = outcome.arrays["values"]
            self._charge(store, cost)
            if first.error and not any(outcome.error for outcome in found):
                raise first.error
        store.raises = True
        store.note(first.failure)

    def _charge(self, store: Store, cost: float) -> None:
        store.cost += cost
        self._session.spent += cost
        self._session.report()

    @contextlib.contextmanager
    def _outcomes(
        self,
        calls: Iterable[tuple[_Call, float]],
        total: float,
        spare: float = 0,
        told: Array | None = None,
    ) -> Iterator[Iterator[_Outcome]]:
        def tasks() -> Iterator[tuple[tuple[_Call, Array | None], float]]:
            left, own = told, None
            for call, cost in calls:
                if left is not None:
                    n, m, _ = self.integrand.inputs(
                        call.normals(self.integrand, self._sampler)
                    ).shape
                    own, left = left[: n * m].reshape(n, m, -1), left[n * m :]
                yield (call, own), cost

        workers, integrand = self._session.workers, replace(self.integrand, spare=spare)
        function = functools.partial(_evaluate, integrand, self._sampler)
        outcomes: Any = workers.map(function, tasks(), total, workers.paces["cost"])
        with contextlib.closing(outcomes):
            yield outcomes

    def _calls(
        self, store: Store, part: Search | Sample, total: float
    ) -> Iterator[tuple[Array, _Call]]:
        """Yield the calls that a part still needs, each with its rows."""
        n, (s, x) = len(part.y), self.scenarios(store, part.y)
        count, keys = self._call_count(n, part, total), streams.keys(part.key, n)
        if isinstance(part, Search):
            order, near = np.argsort(part.far, kind="stable"), int(np.sum(~part.far))
            for start, end in ((0, near), (near, n)):
                for cut in _cuts(start, end, math.ceil(count * (end - start) / n), part.done):
                    rows = order[cut]
                    yield rows, _SingleRows(s[rows], part.z[rows], keys[rows], start == near)
            return
        for rows in _cuts(0, n, count, part.done):
            yield rows, _inner_sets(store.rounds[-1], part, rows, s[rows], x[:, rows])

    def _call_count(self, n: int, part: Search | Sample, total: float) -> int:
        """Return as few calls for n scenarios as keep the workers busy, in a batch of `total`."""
        workers, cut, size = self._session.workers, self._cut, part.price
        integrand, share = self.integrand, n * size / total
        # A loss that rounds differently in other company must be cut alike on any workers.
        if not is_users(integrand.problem.loss):
            count = min(_BUILT_IN_CALLS[0], n * size / _BUILT_IN_CALLS[1])
        elif cut.calls > 1 and math.isinf(cut.most):
            count = min(cut.calls, n * size / cut.least)
        else:
            seconds = workers.paces["cost"].seconds(total) / workers.count
            waves = min(int(seconds / _CALL_SECONDS * share) + 1, _MOST_CALLS)
            count = workers.count * waves
        points = part.size if isinstance(part, Sample) else 1
        normals = (size - integrand.problem.scenario_cost) * integrand.problem.inner_dim
        numbers = normals + points * (28 + 4 * integrand.outputs)
        fitting = math.ceil(n * numbers / _CALL)
        # A loss that squeezes its input fails on a single row.
        return int(max(min(count, n // 2), min(fitting, n), 1))

    def _free(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        workers = self._session.workers
        jobs = ((item, 1) for item in items)
        return list(workers.map(function, jobs, len(items), workers.paces["free"]))


def _blocks(y: Array, step: int) -> list[Array]:
    return [y[k : k + step] for k in range(0, len(y), step)]


def _cuts(start: int, end: int, count: int, done: int = 0) -> list[Array]:
    """Cut a range into equal parts, and leave out what lies before `done`."""
    edges = [max(start + k * (end - start) // max(count, 1), done) for k in range(count + 1)]
    return [np.arange(a, b) for a, b in itertools.pairwise(edges) if a < b]
