"""Plans, stages and journals as plain JSON. Reading builds only the classes that are named here."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from nestqmc import samplers, storage
from nestqmc.execution.pieces import Journal
from nestqmc.multilevel.adaptive import Adaptive
from nestqmc.multilevel.custom import CustomPlan
from nestqmc.multilevel.drivers.ml2r import ML2R
from nestqmc.multilevel.drivers.multi_index import MultiIndex
from nestqmc.multilevel.drivers.standard import Multilevel, Uniform
from nestqmc.multilevel.drivers.unbiased import Unbiased
from nestqmc.multilevel.moments import Moments
from nestqmc.multilevel.stage import Stage
from nestqmc.multilevel.sums import LevelSums
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.multilevel.trial import IndexedPlan
from nestqmc.nested.method import Method
from nestqmc.nested.parts.conditioning.lines import Conditioning, LineSearch
from nestqmc.nested.parts.importance import Importance
from nestqmc.nested.parts.inner_importance import InnerImportance, InnerLaw
from nestqmc.nested.parts.multistep import Multistep
from nestqmc.nested.parts.proxy.focus import Focus
from nestqmc.nested.parts.proxy.plan import Proxy, ProxyPlan
from nestqmc.nested.parts.proxy.surface import Surface
from nestqmc.nested.parts.proxy.surfaces import Surfaces
from nestqmc.nested.parts.regression import Regression
from nestqmc.nested.parts.robbins_monro import RobbinsMonro
from nestqmc.nested.parts.smoothing import Kernel, KernelStep, Sigmoid, SigmoidStep
from nestqmc.nested.plan import Atoms, Edge, Plan, RegressionPlan, RowsPlan, Tail
from nestqmc.nested.sampling.form import Form
from nestqmc.nested.sampling.grids import Grids
from nestqmc.nested.sampling.outputs import Step
from nestqmc.nested.sampling.peaks import Peaks
from nestqmc.paths.findings import Findings
from nestqmc.paths.plan import PathPlan
from nestqmc.samplers.mixture import Mixture
from nestqmc.samplers.reflections import Reflections
from nestqmc.samplers.survey import Outliers

# Files hold these classes' names and their fields' names, so neither may change.
_TYPES: dict[str, type] = {
    kind.__name__: kind
    for group in (
        (Plan, Tail, Method, Tolerance, PathPlan, Findings, CustomPlan, IndexedPlan),
        (samplers.IID, samplers.Sobol, samplers.Lattice, samplers.GPCA, Reflections),
        (Multilevel, Uniform, ML2R, Unbiased, MultiIndex),
        (Step, Sigmoid, SigmoidStep, Kernel, KernelStep),
        (Conditioning, LineSearch, Importance, Mixture, Outliers, InnerImportance, InnerLaw),
        (Atoms, Adaptive, Multistep, RobbinsMonro),
        (Proxy, ProxyPlan, Surface, Focus, RowsPlan, Regression, RegressionPlan),
        (Form, Grids, Peaks, Surfaces, Edge),
    )
    for kind in group
}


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
    if _TYPES.get(name := type(value).__name__) is type(value):
        fields = (field.name for field in dataclasses.fields(_TYPES[name]))
        return {"type": name} | {key: encode(getattr(value, key), given) for key in fields}
    if names := [name for name, thing in given.items() if thing is value]:
        return {"type": "given", "name": names[0]}
    raise TypeError(f"a checkpoint cannot hold {value!r}")


def decode(record: Any, given: Mapping[str, object]) -> Any:
    """Return what `encode` was given."""
    if isinstance(record, list):
        return tuple(decode(item, given) for item in record)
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
            return _TYPES[name](**{key: decode(item, given) for key, item in fields.items()})


def _column_major(array: np.ndarray) -> bool:
    # A matrix product rounds according to its operands' layout.
    return array.ndim > 1 and abs(array.strides[0]) < abs(array.strides[-1])


def _spelt(values: Any) -> Any:
    if isinstance(values, list):
        return [_spelt(item) for item in values]
    return values if math.isfinite(values) else str(values)


def encode_stage(stage: Stage) -> dict[str, Any]:
    """Return a stage as JSON's types."""
    return storage.plain(stage)


def decode_stage(record: Mapping[str, Any]) -> Stage:
    """Return what `encode_stage` was given."""
    sums = {}
    for level, drawn in record["sums"].items():
        powers = (np.array(drawn["moments"][name], float) for name in ("mean", "m2", "m3", "m4"))
        moments = Moments(drawn["moments"]["count"], *powers)
        sums[int(level)] = LevelSums(moments, np.array(drawn["by_replicate"], float), drawn["cost"])
    targets = {int(level): count for level, count in record["targets"].items()}
    tables = [np.array(table, float) for table in record.get("tables", [])]
    return Stage(sums, targets, record["offsets"], tables, record.get("tables_cost", 0))


def encode_journal(journal: Journal) -> dict[str, Any]:
    """Return a journal's outcomes as JSON's types, while other threads may be adding to it."""
    joined = ((key, np.concatenate(x)) for key, x in list(journal.outcomes.items()) if x)
    # A NaN would outlive the fault that made it.
    return {key: rows.tolist() for key, rows in joined if np.isfinite(rows).all()}


def decode_journal(record: Mapping[str, Any]) -> Journal:
    """Return a journal whose cost is counted again as its outcomes are used."""
    return Journal({key: [np.array(rows, float)] for key, rows in record.items()})
