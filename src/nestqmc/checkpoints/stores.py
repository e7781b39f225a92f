"""A proxy's run in a checkpoint of version 3, which holds data alone.

The run is its store, with each part's fields by name, and its last results. The store's first
evaluations also identify the problem, so a new run spends nothing on that.
"""

import base64
import dataclasses
import math
import types
import typing
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nestqmc._types import Array
from nestqmc.checkpoints import probes, records
from nestqmc.checkpoints.file import Checkpoint
from nestqmc.checkpoints.fingerprint import Fingerprint
from nestqmc.multilevel.result import Result, result_from, result_record
from nestqmc.multilevel.session import Session
from nestqmc.nested.estimator.evaluator import Evaluator
from nestqmc.nested.estimator.store import Store
from nestqmc.nested.problem import NestedProblem, output_shape
from nestqmc.nested.sampling.model import Form, VettedProblem

# Stored evaluations that a resumed run repeats, to see that the loss is the same.
_PROBES = 1536
# With time steps it also repeats up to so many scenarios of the last round.
_PROBED_SCENARIOS = 16
# A run that joins another's file pays for those, with at most this share of its budget.
_PROBE_SHARE = 0.1


@dataclass
class StoredRun:
    """What was asked, the evaluations, and the last results with the request that they answer."""

    model: VettedProblem
    quantities: Sequence[Any]
    method: Any
    store: Store | None = None
    results: list[Result] = field(default_factory=list)
    request: Any = None

    def record(self, session: Session) -> dict[str, Any]:
        """Return the run as JSON's types."""
        fields = probes.nested_fields(self.model.problem)
        return {
            "problem": Fingerprint(fields, random=self.model.random).record(),
            "quantity": stored_quantities(self.model.problem, self.quantities, self.store).record(),
            "method": probes.method(self.method).record(),
            "seed": session.seed,
            "journals": {
                name: records.encode_journal(x) for name, x in list(session.journals.items())
            },
            "store": encoded(self.store),
            "results": [result_record(result) for result in self.results],
            "request": self.request,
        }

    def resume(
        self,
        file: Checkpoint,
        session: Session,
        evaluator: Callable[[Form], Evaluator],
        seed: int | None,
    ) -> None:
        """Refuse the file of another run. Take what its slot holds, and its seed, if anything."""
        if not (run := file.run or next((x for x in file.runs if "store" in x), None)):
            return
        try:
            store, results = decoded(Store, run["store"]), list(map(result_from, run["results"]))
        except (KeyError, TypeError, ValueError) as error:
            message = f"the checkpoint {file.path} has a run that this nestqmc cannot read"
            raise ValueError(f"{message}: {error!r}") from None
        if not Fingerprint(probes.nested_fields(self.model.problem)).matches(run["problem"]):
            raise file.refusal("problem")
        file.verify(
            {
                "quantity": stored_quantities(self.model.problem, self.quantities, store),
                "method": probes.method(self.method),
            },
            seed,
        )
        if store and store.searches:
            # The stored evaluations count in the budget, so a call that repeats fewer stays in it.
            room = min(store.cost, session.max_cost) - session.spent
            room = room if file.run else _PROBE_SHARE * session.max_cost
            cost = self._compare(file, store, evaluator(store.form), room, run["problem"]["random"])
            session.charge(0 if file.run else cost)
        if file.run:
            # A budget that bought nothing does not bind this call to its trial or its pilot.
            self.store = store if store and store.searches else None
            session.seed, self.results = run["seed"], results
            self.request = run["request"] if self.store else None
            session.journals = {k: records.decode_journal(x) for k, x in run["journals"].items()}

    def _compare(
        self, file: Checkpoint, store: Store, evaluator: Evaluator, room: float, random: bool
    ) -> float:
        """Refuse another loss, by repeating evaluations that cost up to `room`. Return that."""
        first, then, now, cost = store.searches[0], {}, {}, 0.0
        if store.form.grids and (rounds := store.finished()):
            # An edit may show only between the dates of a search's coarse grid.
            sample = rounds[-1].samples[0]
            if count := int(min(room / 2 / sample.price, len(sample.y), _PROBED_SCENARIOS)):
                then["finest"], now["finest"] = (
                    sample.means[:count, 0, 0],
                    evaluator.repeat_sample(store, rounds[-1], count),
                )
                cost = count * sample.price
        points = first.price / evaluator.integrand.steps(evaluator.integrand.grids[0])
        if len(rows := _probed_rows(store, min((room - cost) / first.price, _PROBES / points))):
            then["loss"], now["loss"] = first.values[rows], evaluator.repeat(store, first, rows)
            if evaluator.max_failures and np.mean(failed := np.isnan(now["loss"])) < 0.5:
                now["loss"] = np.where(failed, then["loss"], now["loss"])
        if not Fingerprint(None, now, self.model.random).matches(
            Fingerprint(None, then, random).record()
        ):
            raise file.refusal("problem")
        return cost + len(rows) * first.price


def stored_quantities(
    problem: NestedProblem, quantities: Sequence[Any], store: Store | None
) -> Fingerprint:
    """Return the quantities' fingerprint, with any function of theirs read at stored values."""
    rows, shape = _probed_rows(store, _PROBES), output_shape(problem)
    values = store.searches[0].values[rows] if store and len(rows) else np.zeros((1, 1))
    values = np.broadcast_to(values, (len(values), *shape)) if shape else values[:, 0]
    return probes.nested_quantities(quantities, values)


def _probed_rows(store: Store | None, most: float) -> Array:
    """Return rows of the first search that have values, from all its groups."""
    known = np.flatnonzero(store.searches[0].known() if store and store.searches else [])
    return known[np.linspace(0, len(known) - 1, int(np.clip(most, 0, len(known)))).astype(int)]


def encoded(value: Any) -> Any:
    """Return dataclasses, arrays and numbers as JSON's types, to the last bit."""
    if isinstance(value, np.ndarray):
        # The layout decides how a matrix product rounds.
        order = "F" if value.flags.f_contiguous and not value.flags.c_contiguous else "C"
        data = base64.b64encode(value.tobytes(order)).decode()  # type: ignore[arg-type]
        return {"type": value.dtype.str, "shape": list(value.shape), "order": order, "data": data}
    if dataclasses.is_dataclass(value):
        names = (x.name for x in dataclasses.fields(value) if x.metadata.get("stored", True))
        return {name: encoded(getattr(value, name)) for name in names}
    if isinstance(value, list | tuple):
        return [encoded(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def decoded(kind: Any, record: Any) -> Any:
    """Return the value of some type that `encoded` made a record of."""
    if record is None:
        return None
    if typing.get_origin(kind) in (types.UnionType, typing.Union):
        kind = typing.get_args(kind)[0]
    if dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return kind(**{name: decoded(hints[name], x) for name, x in record.items()})  # type: ignore[operator]
    if isinstance(record, list):
        return [decoded(typing.get_args(kind)[0], item) for item in record]
    if isinstance(record, dict):
        array = np.frombuffer(base64.b64decode(record["data"]), record["type"])
        array = array.reshape(record["shape"], order=record["order"])
        return array.astype(array.dtype.newbyteorder("="))
    return float(record) if kind is float and isinstance(record, str) else record
