"""A run whose model is evaluated elsewhere: it asks for batches, and is told their values."""

import contextlib
import copy
import csv
import hashlib
import io
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nestqmc import _checks, storage
from nestqmc._types import Array, Seed
from nestqmc.checkpoints.campaigns import Batch, CampaignFile, CampaignState
from nestqmc.checkpoints.file import request_of
from nestqmc.checkpoints.fingerprint import describe
from nestqmc.estimation import checked_request, delivered, listed
from nestqmc.files.notes import some
from nestqmc.files.values import ID_DIGITS, Wanted, read_values, value_columns
from nestqmc.jobs.proxy import ProxyJob
from nestqmc.multilevel.display import data_frame
from nestqmc.multilevel.session import Session, open_session
from nestqmc.nested.adapters import seeds_of, takes_seeds, vectorised
from nestqmc.nested.estimator.evaluator import Evaluator, TooManyFailuresError
from nestqmc.nested.estimator.store import Store
from nestqmc.nested.method import Method, as_method, has_proxy
from nestqmc.nested.parts.regression import Proxy
from nestqmc.nested.problem import NestedProblem, column_labels, scenarios, unpacked
from nestqmc.nested.quantities import NestedQuantity
from nestqmc.nested.table import check_aligned, named_columns
from nestqmc.samplers import IID, streams

# Two values of one evaluation agree if they differ by no more than a spreadsheet's ten digits do.
_SAME = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class Request:
    """Evaluations for a model to make, one a row. Its length is their number.

    Attributes
    ----------
    ids : ndarray of int, shape (n,)
        To be told with the values. Another request has others.
    scenarios : ndarray, shape (n, k), or a dict of arrays
        As a loss would get them.
    normals : ndarray, shape (n, inner_dim)
        A seeded problem has none.
    seeds : ndarray of int, shape (n,), or None
        Those of a seeded problem.
    scenario_ids : ndarray of int, shape (n,)
        Neighbouring rows with the same one share their scenario, and so any work on that.
    """

    ids: Array
    scenarios: Any
    normals: Array
    seeds: Array | None
    scenario_ids: Array
    _columns: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return (
            f"<Request for {len(self)} evaluations in {len(np.unique(self.scenario_ids))} "
            "scenarios>"
        )

    def to_frame(self) -> Any:
        """Return a pandas DataFrame: id, scenario_id, the scenario's columns, and z0, … or seed."""
        return data_frame(self._table())

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the same columns as CSV, with every digit."""
        table, text = self._table(), io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(table)
        writer.writerows(zip(*(x.tolist() for x in table.values()), strict=True))
        storage.write_atomically(Path(path), text.getvalue())

    def _table(self) -> dict[str, Array]:
        first = {"id": self.ids, "scenario_id": self.scenario_ids}
        last = {f"z{k}": x for k, x in enumerate(self.normals.T)}
        last |= {} if self.seeds is None else {"seed": self.seeds}
        own = {
            f"scenario {name}" if name.casefold() in first | last else name: x
            for name, x in self._columns.items()
        }
        return first | own | last


class Campaign:
    """A run of "auto" whose model is evaluated elsewhere: `ask`, evaluate, `tell`, and repeat.

    Parameters
    ----------
    problem : NestedProblem
        It needs no `loss`, and cannot have `steps`.
    quantity, max_cost, rmse, rtol, batches, seed
        As for `estimate`. On a budget there are four batches, unless fewer are asked for.
    max_failures : float
        The share of the evaluations that may be told as NaN, or not at all.
    method : "auto" or Proxy
    checkpoint : path, optional
        Every `ask` and `tell` is saved here before it returns. The same call opens it again, in any
        process. Once the campaign is over, another budget or tolerance builds on it.

    Examples
    --------
    >>> import nestqmc as nq
    >>> problem = nq.NestedProblem(outer_dim=1, inner_dim=1)
    >>> campaign = nq.Campaign(problem, nq.ValueAtRisk(0.99), max_cost=1000, batches=3, seed=0)
    >>> while (request := campaign.ask()) is not None:
    ...     campaign.tell(request.ids, request.scenarios[:, 0] + request.normals[:, 0])
    >>> round(campaign.results().value, 2)
    2.33
    """

    def __init__(
        self,
        problem: NestedProblem,
        quantity: NestedQuantity | Sequence[NestedQuantity],
        *,
        max_cost: float | None = None,
        rmse: float | None = None,
        rtol: float | None = None,
        batches: int | None = None,
        max_failures: float = 0.01,
        method: str | Method | Proxy = "auto",
        seed: Seed = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        _checks.instance("problem", problem, NestedProblem)
        _checks.instance("checkpoint", checkpoint, str, os.PathLike, type(None))
        if not has_proxy(parts := as_method(method)):
            raise ValueError('a campaign runs "auto" or a Proxy; other methods need many batches')
        if problem.steps:
            raise ValueError("a campaign has one time grid; state the problem on it, without steps")
        problem, self._quantity = vectorised(problem, needs_loss=False), quantity
        self._job = job = ProxyJob(problem, listed(quantity), parts, batches, max_failures)
        self._tolerance, self._budget = checked_request([job], rmse, rtol, max_cost)
        if self._budget < (least := job.least_budget()):
            raise ValueError(f"max_cost = {self._budget:g} is too small; a campaign needs {least}")
        y = IID().normal(1, 2, problem.outer_dim, seed=0)[0]
        self._labels, self._example = column_labels(problem, y), scenarios(problem, y)
        self._state = CampaignState(streams.resolve_seed(seed))
        with self._session() as session:
            self._request = request_of(session, self._tolerance) | {"batches": job.batches}
        identity = problem, job.quantities, job.method, streams.fixed_seed(seed)
        self._file = None if checkpoint is None else CampaignFile(Path(checkpoint), *identity)
        with self._current():
            pass

    def ask(self) -> Request | None:
        """Return the evaluations that are awaited, or None once the campaign is over.

        They are what is left of the last batch, or else the next batch. That is designed as soon as
        no more of the last is missing than `max_failures` allows.

        Raises
        ------
        ValueError
            If more evaluations have failed than that. Tell values for `failed_ids`, or allow more.
        """
        with self._current(), self._session() as session:
            if not (batch := self._advance(session)):
                return None
            store = self._state.store
            assert store
            s, z, numbers = _inputs(self._job.evaluator(session, store.form), store)
        rows = np.flatnonzero(~batch.told)
        return self._as_request(batch.first + rows, s[rows], z[rows], numbers[rows])

    def tell(
        self,
        ids: Any,
        values: Any = None,
        *,
        column: str | Sequence[str] | None = None,
        replace: bool = False,
    ) -> None:
        """Take some values, in any order. If any is refused, none is taken.

        A value may be told again, or replace a failure. One that comes late still counts.

        Parameters
        ----------
        ids : array_like of int, or a table
            Alone, it is a DataFrame or the path of a CSV or .xlsx file, with a column "id"; or a
            Series whose index is the ids.
        values : array_like, shape (n,) or (n, outputs)
            NaN marks a failure.
        column : str, or a list for a vector
            The table's column of values. By default, the one that the request did not have.
        replace : bool
            Whether these values correct any that were told before, in place of being refused.
        """
        with self._current():
            ids, values, headers = self._parsed(ids, values, column)
            places = [
                (x, (ids >= x.first) & (ids < x.first + len(x.told))) for x in self._state.batches
            ]
            if len(unknown := ids[~sum((own for _, own in places), np.zeros(len(ids), bool))]):
                whose = "; they may be another campaign's" * (len(unknown) == len(ids))
                raise ValueError(
                    "this campaign never asked for the ids "
                    f"{some(unknown[:99].astype(str), 3)}{whose}"
                )
            merged = [
                (x, *_merged(x, ids[own] - x.first, values[own], _checks.flag("replace", replace)))
                for x, own in places
            ]
            for batch, told, known in merged:
                batch.late |= batch.counts is not None and not np.array_equal(
                    known, batch.values, equal_nan=True
                )
                batch.told, batch.values = told, known
            self._state.headers = headers or self._state.headers
            if self._file:
                self._file.save(self._state)

    def failed_ids(self) -> Array:
        """Return the ids that were told as failures, or were still missing when `ask` moved on."""
        with self._current():
            lost = [
                x.first
                + np.flatnonzero(np.isnan(x.values[:, 0]) & (x.told | (x.counts is not None)))
                for x in self._state.batches
            ]
        return np.concatenate([np.empty(0, np.int64), *lost])

    def results(self) -> Any:
        """Return the `Result`, or a list for a list of quantities, once the campaign is over."""
        with self._current(), self._session() as session:
            if batch := self._advance(session):
                raise ValueError(
                    f"the campaign awaits {np.sum(~batch.told)} values in batch "
                    f"{len(self._state.batches)}; ask for them"
                )
            assert self._state.store
            found = self._job.with_proxy(session, self._state.store, self._state.results)
        return delivered(self._quantity, found)

    def _session(self) -> contextlib.AbstractContextManager[Session]:
        return open_session(self._state.seed, 1, None, False, self._budget)

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        """Hold the file against other processes, and take in what they have saved."""
        with self._file.locked() if self._file else contextlib.nullcontext():
            state = self._state = (self._file and self._file.load()) or self._state
            if self._file and state.request not in (None, self._request) and not state.results:
                raise ValueError(
                    f"the campaign in {self._file.path} is under way with another budget, "
                    f"tolerance or number of batches: {state.request}"
                )
            yield

    def _advance(self, session: Session) -> Batch | None:
        """Use all the values that can be used, and return the batch that awaits more."""
        job, batches = self._job, self._state.batches
        if batches and batches[-1].counts is None and not batches[-1].is_complete(job.max_failures):
            return batches[-1]
        if (
            self._state.results
            and self._state.request == self._request
            and not any(x.late for x in batches)
        ):
            return None
        # An error or an interrupt must leave the campaign as it was.
        state = copy.deepcopy(self._state)
        store = state.store = state.store or job.new_store(session, pilot=False)
        assert store
        if state.request != self._request:
            state.request, store.batches = self._request, 0
        strategy, session.spent = job.strategy(session, store, self._tolerance), store.cost
        for batch in state.batches:
            if batch.late or batch.counts is None:
                try:
                    _absorb(batch, store, strategy.evaluator, strategy.planned)
                except (TooManyFailuresError, _checks.NotFiniteError):
                    lost = (batch.first + np.flatnonzero(np.isnan(batch.values[:, 0]))).astype(str)
                    raise ValueError(
                        f"more evaluations have failed than max_failures = {job.max_failures:g} "
                        f"allows, such as the ids {some(lost, 3)}; tell values for failed_ids(), "
                        "or open the campaign with a larger max_failures"
                    ) from None
        if strategy.ask():
            state.batches.append(self._new_batch(state, strategy.evaluator))
            state.results = []
        else:
            session.spent = store.cost
            state.results = job.results(session, store, strategy)
        if self._file:
            self._file.save(state)
        self._state = state
        return None if state.results else state.batches[-1]

    def _new_batch(self, state: CampaignState, evaluator: Evaluator) -> Batch:
        """Return the store's awaited batch. Its ids come from its content, so no other has them."""
        store = state.store
        assert store
        s, z, _ = _inputs(evaluator, store)
        columns = named_columns(s, self._labels)
        digest = hashlib.sha256(
            repr((self._request, describe(self._job.quantities), *columns)).encode()
        )
        for column in (*columns.values(), z):
            digest.update(
                repr(column.tolist()).encode() if column.dtype.hasobject else column.tobytes()
            )
        lowest = 10 ** (ID_DIGITS - 1)
        first = lowest + int(digest.hexdigest(), 16) % (8 * lowest)
        for other in sorted(state.batches, key=lambda x: x.first):
            if other.first - len(z) < first < other.first + len(other.told):
                first = other.first + len(other.told)
        values = np.full((len(z), self._job.problem.outputs or 1), np.nan)
        return Batch(first, np.zeros(len(z), bool), values, len(store.searches), len(store.rounds))

    def _as_request(self, ids: Array, s: Array, z: Array, numbers: Array) -> Request:
        seeds = seeds_of(z) if takes_seeds(self._job.problem) else None
        normals = z if seeds is None else z[:, :0]
        return Request(ids, unpacked(s), normals, seeds, numbers, named_columns(s, self._labels))

    def _parsed(
        self, ids: Any, values: Any, column: str | Sequence[str] | None
    ) -> tuple[Array, Array, list[str]]:
        """Return what `tell` was given as ids (n,) and values (n, outputs), with any headers."""
        problem, none, headers = self._job.problem, np.empty(0), list[str]()
        example = self._as_request(none, self._example[:1], np.zeros((1, problem.inner_dim)), none)
        wanted = Wanted(
            count := problem.outputs or 1, example._table(), column, self._state.headers
        )
        if values is not None:
            if column is not None or isinstance(ids, str | os.PathLike):
                raise ValueError("give either ids and values, or a table and perhaps its column")
            if hasattr(values, "to_dict") and set(values.index) == set(np.ravel(ids)):
                ids = values.index
            check_aligned("ids", ids, values)
        elif isinstance(ids, str | os.PathLike):
            ids, values, headers = read_values(Path(ids), wanted)
        elif hasattr(ids, "columns"):
            frame = ids.reset_index() if ids.index.name == "id" and "id" not in ids else ids
            first, places = value_columns(names := list(map(str, frame.columns)), wanted)
            ids, values = frame.iloc[:, first], frame.iloc[:, places].to_numpy(na_value=np.nan)
            headers = [names[k] for k in places]
        elif hasattr(ids, "to_dict") and column is None:
            ids, values = ids.index, ids
        else:
            raise TypeError("tell needs values with the ids, or else a file's path or a DataFrame")
        ids, values = np.atleast_1d(_checks.reals("ids", ids), _checks.reals("values", values))
        if not ids.size:
            raise ValueError("there are no values to tell")
        if ids.ndim > 1 or not (np.abs(ids) < 2**53).all() or (ids % 1).any():
            raise ValueError("ids must be whole numbers, of shape (n,)")
        if values.shape != (len(ids), count) and (count, values.shape) != (1, ids.shape):
            raise ValueError(
                f"values must have shape {(len(ids), count) if problem.outputs else ids.shape}, "
                f"not {values.shape}"
            )
        values = values.reshape(len(ids), count)
        sound = np.isfinite(np.maximum(values, 0) if problem.log else values).all(
            axis=1, keepdims=True
        )
        return ids.astype(np.int64), np.where(sound, values, np.nan), headers


def _inputs(evaluator: Evaluator, store: Store) -> tuple[Array, Array, Array]:
    """Return the scenario, the normals and the scenario's number in each awaited evaluation."""
    calls = list(evaluator.inputs(store))
    points = np.concatenate([np.full(len(z), z.shape[1]) for _, z in calls])
    normals = np.vstack([z.reshape(len(z) * z.shape[1], z.shape[2]) for _, z in calls])
    numbers = np.repeat(np.arange(len(points)), points)
    return np.concatenate([s for s, _ in calls])[numbers], normals, numbers


def _merged(batch: Batch, rows: Array, values: Array, replace: bool) -> tuple[Array, Array]:
    """Return which of a batch's rows have been told and their values, with some more of them."""
    told, known, sound = batch.told.copy(), batch.values.copy(), ~np.isnan(values[:, 0])
    if replace:
        known[rows] = np.nan
    told[rows], rows, values = True, rows[sound], values[sound]
    new = np.isnan(known[rows, 0])
    known[rows[new]] = values[new]
    if not (same := np.isclose(known[rows], values, rtol=_SAME, atol=0).all(axis=1)).all():
        k = int(same.argmin())
        pair = (x.squeeze().tolist() for x in (known[rows[k]], values[k]))
        raise ValueError(
            f"the id {batch.first + rows[k]} has two values, {next(pair)} and {next(pair)}; "
            f"{np.sum(~same)} of these rows conflict. To correct earlier values, give replace=True"
        )
    return told, known


def _absorb(batch: Batch, store: Store, evaluator: Evaluator, planned: float) -> None:
    """Put a batch's values into the store, in place of any that it had before."""
    then = store.until(batch.searches, batch.rounds)
    if batch.counts is not None:
        if not (parts := then.last_batch()):
            _checks.warn("values for so old a batch are kept, but can no longer join the answer")
            batch.late = False
            return
        for part in parts:
            then.cost, part.done = then.cost - len(part.y) * part.price, 0
        if parts[-1] is not then.searches[-1]:
            then.rounds[-1].estimates = []
        then.counts -= batch.counts
    before = then.counts.copy()
    evaluator.evaluate(then, planned, batch.values)
    batch.counts, batch.late = then.counts - before, False
    store.cost, store.counts, store.cause = (
        then.cost,
        then.counts,
        then.cause if then.counts[1] else "",
    )
    store.note(then.failure)
