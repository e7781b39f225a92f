"""Plans, stages and journals as plain JSON. Reading builds only the classes that plans hold."""

import dataclasses
import functools
import math
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np

from nestqmc import samplers, storage
from nestqmc.execution.pieces import Journal
from nestqmc.multilevel.custom import CustomPlan
from nestqmc.multilevel.drivers.base import Driver
from nestqmc.multilevel.moments import Moments
from nestqmc.multilevel.result import result_from, result_record
from nestqmc.multilevel.stage import Stage
from nestqmc.multilevel.sums import LevelSums
from nestqmc.multilevel.trial import IndexedPlan
from nestqmc.nested.plan import Plan, RegressionPlan
from nestqmc.nested.sampling.outputs import Step
from nestqmc.paths.plan import PathPlan

_PLANS = Plan, RegressionPlan, PathPlan, CustomPlan, IndexedPlan
# Any other sampler may hold code or data of the user's, and is given anew with each call.
_SAMPLERS = samplers.IID, samplers.Sobol, samplers.Lattice


@functools.cache
def stored_types(*more: type) -> dict[str, type]:
    """Return the package's classes that the fields of a plan, or of `more`, can hold, by name.

    Files hold these names and those of the fields, so neither may change.
    """
    found: dict[str, type] = {}
    waiting: list[Any] = [*_PLANS, *_SAMPLERS, *more]
    while waiting:
        waiting += typing.get_args(kind := waiting.pop())
        if not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
            continue
        if kind.__module__.startswith("nestqmc.") and kind not in found.values():
            assert kind.__name__ not in found
            found[kind.__name__] = kind
            waiting += typing.get_type_hints(kind).values()
            waiting += kind.__subclasses__() if issubclass(kind, Driver | Step) else []
    return found


def encode(value: Any, given: Mapping[str, object]) -> Any:
    """Return a plan as JSON's types. What is code, as a user's sampler is, must be in `given`."""
    if isinstance(value, np.ndarray):
        numbers = value.tolist() if np.isfinite(value).all() else _spelt(value.tolist())
        return {"type": "array", "values": numbers, "column_major": _column_major(value)}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if isinstance(value, tuple):
        return [encode(item, given) for item in value]
    if value is None or isinstance(value, int | float | str):
        return value
    if stored_types().get(name := type(value).__name__) is type(value):
        fields = (field.name for field in dataclasses.fields(stored_types()[name]))
        return {"type": name} | {key: encode(getattr(value, key), given) for key in fields}
    if names := [name for name, thing in given.items() if thing is value]:
        return {"type": "given", "name": names[0]}
    raise TypeError(f"a checkpoint cannot hold {value!r}")


def decode(record: Any, given: Mapping[str, object], types: Mapping[str, type]) -> Any:
    """Return what `encode` was given."""
    if isinstance(record, list):
        return tuple(decode(item, given, types) for item in record)
    if not isinstance(record, dict):
        return record
    fields = dict(record)
    match fields.pop("type"):
        case "array":
            return np.array(fields["values"], float, order="F" if fields["column_major"] else "C")
        case "float":
            return float(fields["value"])
        case "given":
            return given[fields["name"]]
        case name:
            return types[name](**{key: decode(item, given, types) for key, item in fields.items()})


def _column_major(array: np.ndarray) -> bool:
    # A matrix product rounds according to its operands' layout.
    return array.ndim > 1 and abs(array.strides[0]) < abs(array.strides[-1])


def _spelt(values: Any) -> Any:
    if isinstance(values, list):
        return [_spelt(item) for item in values]
    return values if math.isfinite(values) else str(values)


def encode_stage(stage: Stage) -> dict[str, Any]:
    """Return a stage as JSON's types."""
    record = storage.plain(dataclasses.replace(stage, result=None))
    del record["result"]
    return record | ({"result": result_record(stage.result)} if stage.result else {})


def decode_stage(record: Mapping[str, Any]) -> Stage:
    """Return what `encode_stage` was given."""
    sums = {}
    for level, drawn in record["sums"].items():
        powers = (np.array(drawn["moments"][name], float) for name in ("mean", "m2", "m3", "m4"))
        moments = Moments(drawn["moments"]["count"], *powers)
        sums[int(level)] = LevelSums(moments, np.array(drawn["by_replicate"], float), drawn["cost"])
    targets = {int(level): count for level, count in record["targets"].items()}
    tables = [np.array(table, float) for table in record.get("tables", [])]
    result = result_from(record["result"]) if "result" in record else None
    return Stage(sums, targets, record["offsets"], tables, record.get("tables_cost", 0), result)


def encode_journal(journal: Journal) -> dict[str, Any]:
    """Return a journal's outcomes as JSON's types, while other threads may be adding to it."""
    joined = ((key, np.concatenate(x)) for key, x in list(journal.outcomes.items()) if x)
    # A NaN would outlive the fault that made it.
    return {key: rows.tolist() for key, rows in joined if np.isfinite(rows).all()}


def decode_journal(record: Mapping[str, Any]) -> Journal:
    """Return a journal whose cost is counted again as its outcomes are used."""
    return Journal({key: [np.array(rows, float)] for key, rows in record.items()})
