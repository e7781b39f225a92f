"""The only caller of the user's code: its cost, its workers, and its failures.

A failure is raised, with the inputs behind it, unless it is far out in the tails. There the run
does without the evaluation, and the store keeps the cause.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.execution.vetting import is_users
from nestqmc.multilevel.session import Session
from nestqmc.nested.estimator.density import Density
from nestqmc.nested.estimator.pool import FAR, Features, Pool, features_at, features_of
from nestqmc.nested.estimator.proxy import Fit
from nestqmc.nested.estimator.store import Round, Search, Store, inner_points
from nestqmc.nested.problem import NestedProblem, losses
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.samplers import Sampler

# Numbers in one call of the loss: 8 MB of normals and of the proxy's arguments.
_CALL = 2**20
# A slow model's batch is cut into calls of about this many seconds, for the progress bar and the
# checkpoint. But a worker gets no more calls than the second number, as each may have a fixed cost.
_CALL_SECONDS, _MOST_CALLS = 10, 4
# A built-in loss gets up to this many calls, of at least the second number of evaluations.
_BUILT_IN_CALLS = 16, 2048

# A call's values, a round's inner means, and why some values are NaN.
_Outcome = tuple[Array, Array | None, str]


@dataclass(frozen=True)
class _SingleRows:
    """Rows of a search, which are all far out in the tails or all not."""

    s: Array
    z: Array
    far: bool

    def evaluate(self, problem: NestedProblem, sampler: Sampler) -> _Outcome:
        z, far = self.z.T.astype(float, order="C").T[:, None], np.full((len(self.z), 1), self.far)
        try:
            values, failure = _losses(problem, self.s, z, far)
        except Exception as error:
            if not self.far:
                raise
            return np.full(len(z), np.nan), None, f"{_RAISED} {error!r}"
        return values[:, 0], None, failure


@dataclass(frozen=True)
class _InnerSets:
    """Scenarios of a round, with their features and how to draw their inner points."""

    s: Array
    x: Array
    ratios: Array
    keys: Array
    size: int
    kept: int
    inner: Density
    proxy: Fit
    # Whether to keep the loss from the far tails, where it has raised an exception before.
    avoiding: bool

    def evaluate(self, problem: NestedProblem, sampler: Sampler) -> _Outcome:
        z, ratios = inner_points(sampler, self.inner, self.keys, self.size // 2)
        # The loss may work on z in place, so the proxy sees it first.
        fitted, mean = self.proxy.given(self.x, z), self.proxy.exact_mean(self.x)[:, None]
        s, far, n = self.s, ratios * self.ratios[:, None] < FAR, len(z)
        values, failure = np.full(far.shape, np.nan), ""
        if not self.avoiding:
            values, failure = _losses(problem, s, z, far)
        elif (rows := ~far.all(axis=1)).any():
            z[far] = 0
            values[rows], failure = _losses(problem, s[rows], z[rows], far[rows])
            values[far] = np.nan
        known = np.where(np.isnan(values), fitted, values)
        plain = known if len(self.inner.shares) == 1 else mean + ratios * (known - mean)
        both = np.stack([plain, mean + ratios * (known - fitted)], axis=1)
        means = both.reshape(n, 2, 2, min(self.size // 2, 2), -1).mean(axis=4)
        return values.reshape(n, 2, -1)[:, :, : self.kept], means, failure


_RAISED = "loss raised"


def _losses(problem: NestedProblem, s: Array, z: Array, far: Array) -> tuple[Array, str]:
    """Return samples of X, with NaN for the far ones that are not finite, and the first of those."""
    try:
        with np.errstate(all="ignore") if far.any() else contextlib.nullcontext():
            values = losses(problem, s, z, finite=~far)
    except _checks.NotFiniteError:
        raise
    except Exception as error:
        error.add_note(f"It arose in a call of loss{_checks.shown(s=s, z=z)}")
        raise
    if (finite := np.isfinite(values)).all():
        return values.copy(), ""
    row, point = _checks.first_not_finite(values)
    failure = _checks.not_finite("loss", s=s[row], z=z[row, point])
    return np.where(finite, values, np.nan), str(failure)


def _evaluate(problem: NestedProblem, sampler: Sampler, call: _SingleRows | _InnerSets) -> _Outcome:
    return call.evaluate(problem, sampler)


class Evaluator:
    """Calls a problem's functions on a session's workers, and counts what that costs."""

    def __init__(self, session: Session, model: VettedProblem, sampler: Sampler) -> None:
        self.problem, self._session, self._cut = model.problem, session, model.loss_calls
        self._call = functools.partial(_evaluate, self.problem, sampler)

    def features(self, key: int) -> Features:
        """Return what the problem's proxy is to be fitted on."""
        return self._free(functools.partial(features_of, self.problem), [key])[0]

    def scenarios(self, store: Store, y: Array, far: Array | bool = True) -> tuple[Array, Array]:
        """Return the scenarios at some points, and their features. Those that are `far` may fail."""
        step, far = store.features.block, np.broadcast_to(far, len(y))
        parts = [(y[k : k + step], far[k : k + step]) for k in range(0, len(y), step)]
        found = self._free(functools.partial(_scenarios, self.problem, store.features), parts)
        s, x, failures = zip(*found, strict=True)
        store.note(*failures)
        return np.concatenate(s), np.hstack(x)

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
        workers, total = self._session.workers, store.awaited()
        waiting: list[tuple[Search | Round, Array | slice]] = []

        def jobs() -> Iterator[tuple[_SingleRows | _InnerSets, float]]:
            for part in parts:
                for rows, call in self._calls(store, part, total, avoiding):
                    waiting.append((part, rows))
                    yield call, len(call.s) * part.size

        parts, avoiding = store.unfinished(), store.raises
        outcomes: Any = workers.map(self._call, jobs(), total, workers.paces["cost"])
        with contextlib.closing(outcomes), _checks.locating("on level 0"):
            for k, (values, means, failure) in enumerate(outcomes):
                part, rows = waiting[k]
                part.values[rows] = values
                if isinstance(part, Round):
                    part.means[rows] = means
                elif failure.startswith(_RAISED):
                    # Which other rows shared the call depends on the workers, so none is used.
                    part.raised = True
                part.done += len(values)
                store.note(failure)
                store.cost += len(values) * part.size
                self._session.spent += len(values) * part.size
                self._session.report()

    def repeat(self, store: Store, part: Search, rows: Array) -> Array:
        """Evaluate some rows of a search again, with NaN where the model fails."""
        workers = self._session.workers
        s, z = self.scenarios(store, part.y[rows])[0], part.z[rows]
        cuts = _slices(0, len(rows), self._call_count(len(rows), 1, len(rows)))
        jobs = ((_SingleRows(s[cut], z[cut], True), len(s[cut])) for cut in cuts)
        found = workers.map(self._call, jobs, len(rows), workers.paces["cost"])
        return np.concatenate([values for values, _, _ in found])

    def _calls(
        self, store: Store, part: Search | Round, total: float, avoiding: bool
    ) -> Iterator[tuple[Array | slice, _SingleRows | _InnerSets]]:
        """Yield the calls that a part still needs, each with its rows."""
        n, done = len(part.y), part.done
        count = self._call_count(n, part.size, total)
        if isinstance(part, Search):
            s, order, near = self.scenarios(store, part.y, part.far)[0], part.order(), part.near()
            for start, end in ((0, near), (near, n)):
                for cut in _slices(start, end, math.ceil(count * (end - start) / n), done):
                    rows = order[cut]
                    yield rows, _SingleRows(s[rows], part.z[rows], start == near)
            return
        ratios = part.outer_ratios()
        s, x = self.scenarios(store, part.y, ratios < FAR)
        design = part.size, part.values.shape[2], part.inner, part.proxy, avoiding
        for cut in _slices(0, n, count, done):
            yield cut, _InnerSets(s[cut], x[:, cut], ratios[cut], part.keys[cut], *design)

    def _call_count(self, n: int, size: int, total: float) -> int:
        """Return as few calls for n scenarios as keep the workers busy."""
        workers, cut = self._session.workers, self._cut
        # A loss that rounds differently in other company must be cut alike on any workers.
        if not is_users(self.problem.loss):
            count = min(_BUILT_IN_CALLS[0], n * size / _BUILT_IN_CALLS[1])
        elif cut.calls > 1 and math.isinf(cut.most):
            count = min(cut.calls, n * size / cut.least)
        else:
            seconds = workers.paces["cost"].seconds(total) / workers.count
            count = workers.count * min(int(seconds / _CALL_SECONDS) + 1, _MOST_CALLS)
        # A loss that squeezes its input fails on a single row.
        fitting = math.ceil(n * size * (self.problem.inner_dim + 32) / _CALL)
        return int(max(min(count, n // 2), min(fitting, n), 1))

    def _free(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        workers = self._session.workers
        with _checks.locating("on level 0"):
            jobs = ((item, 1) for item in items)
            return list(workers.map(function, jobs, len(items), workers.paces["free"]))


def _slices(start: int, end: int, count: int, done: int = 0) -> list[slice]:
    """Cut a range into equal slices, and leave out what lies before `done`."""
    edges = [max(start + k * (end - start) // max(count, 1), done) for k in range(count + 1)]
    return [slice(a, b) for a, b in zip(edges, edges[1:], strict=False) if a < b]


def _scenarios(
    problem: NestedProblem, features: Features, points: tuple[Array, Array]
) -> tuple[Array, Array, str]:
    return features_at(problem, features, *points)
