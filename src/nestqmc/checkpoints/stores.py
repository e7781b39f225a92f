"""A proxy's run in a checkpoint of version 3, which holds data alone.

The run is its store, with each part's fields by name, and its last results. The store's first
evaluations also identify the problem, so a new run spends nothing on that.
"""

import base64
import dataclasses
import math
import types
import typing
from collections.abc import Sequence
from typing import Any

import numpy as np

from nestqmc._types import Array
from nestqmc.checkpoints import probes
from nestqmc.checkpoints.file import Checkpoint
from nestqmc.checkpoints.fingerprint import Fingerprint
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.session import Session
from nestqmc.nested.estimator.evaluator import Evaluator
from nestqmc.nested.estimator.store import Store
from nestqmc.nested.sampling.model import VettedProblem

# Stored evaluations that a resumed run repeats, to see that the loss is the same.
_PROBES = 1536
# A run that joins another's file pays for those, with at most this share of its budget.
_PROBE_SHARE = 0.1


def run_record(
    model: VettedProblem,
    quantities: Sequence[Any],
    method: Any,
    seed: int,
    store: Store,
    results: Sequence[Result],
) -> dict[str, Any]:
    """Return a run as JSON's types."""
    return {
        "problem": Fingerprint(probes.nested_fields(model.problem), random=model.random).record(),
        "quantity": _quantities(quantities, store).record(),
        "method": probes.method(method).record(),
        "seed": seed,
        "store": _encoded(store),
        "results": [_encoded(result) for result in results],
    }


def open_store(
    file: Checkpoint,
    session: Session,
    evaluator: Evaluator,
    model: VettedProblem,
    quantities: Sequence[Any],
    method: Any,
    seed: int | None,
) -> Store | None:
    """Refuse the file of another run. Return the slot's store, and take its seed, if it has one."""
    if not (run := file.run or next(iter(file.runs), None)):
        return None
    try:
        store = _decoded(Store, run["store"])
    except (KeyError, TypeError, ValueError) as error:
        message = f"the checkpoint {file.path} has a run that this nestqmc cannot read"
        raise ValueError(f"{message}: {error!r}") from None
    # This call's evaluations are never more than its budget, since the stored ones count in that.
    room = min(store.cost, session.max_cost) - session.spent
    most = int(np.clip(room if file.run else _PROBE_SHARE * session.max_cost, 0, _PROBES))
    rows, fields = _probed_rows(store, most), probes.nested_fields(model.problem)
    if not Fingerprint(fields).matches(run["problem"]):
        raise file.refusal("problem")
    if len(rows):
        first = store.searches[0]
        try:
            values = evaluator.repeat(dataclasses.replace(store), first, rows)
        except IndexError:
            # The scenario has fewer columns than it had.
            raise file.refusal("problem") from None
        then = Fingerprint(None, {"loss": first.values[rows]}, run["problem"]["random"])
        if not Fingerprint(None, {"loss": values}, model.random).matches(then.record()):
            raise file.refusal("problem")
    file.verify({"quantity": _quantities(quantities, store), "method": probes.method(method)}, seed)
    if not file.run:
        session.charge(len(rows))
        return None
    session.seed = run["seed"]
    return store if store.searches else None


def _probed_rows(store: Store, most: int) -> Array:
    """Return rows of the first search that have values, from all its groups."""
    if not store.searches:
        return np.empty(0, int)
    known = np.flatnonzero(store.searches[0].known())
    return known[np.unique(np.linspace(0, len(known) - 1, most).astype(int))] if len(known) else known


def _quantities(quantities: Sequence[Any], store: Store) -> Fingerprint:
    rows = _probed_rows(store, _PROBES)
    values = store.searches[0].values[rows] if len(rows) else np.zeros(1)
    return probes.nested_quantities(quantities, values)


def _encoded(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        # The layout decides how a matrix product rounds.
        order = "F" if value.flags.f_contiguous and not value.flags.c_contiguous else "C"
        data = base64.b64encode(value.tobytes(order)).decode()  # type: ignore[arg-type]
        return {"type": value.dtype.str, "shape": list(value.shape), "order": order, "data": data}
    if dataclasses.is_dataclass(value):
        return {x.name: _encoded(getattr(value, x.name)) for x in dataclasses.fields(value)}
    if isinstance(value, list | tuple):
        return [_encoded(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _decoded(kind: Any, record: Any) -> Any:
    if record is None:
        return None
    if isinstance(kind, types.UnionType):
        kind = typing.get_args(kind)[0]
    if dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return kind(**{name: _decoded(hints[name], x) for name, x in record.items()})  # type: ignore[operator]
    if isinstance(record, list):
        return [_decoded(typing.get_args(kind)[0], item) for item in record]
    if isinstance(record, dict):
        array = np.frombuffer(base64.b64decode(record["data"]), record["type"])
        array = array.reshape(record["shape"], order=record["order"])
        return array.astype(array.dtype.newbyteorder("="))
    return float(record) if kind is float and isinstance(record, str) else record
