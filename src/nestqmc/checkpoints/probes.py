"""Evaluate a user's functions at fixed points, in the bulk and far out in the tails.

The points, and so the values, are part of the checkpoint's format.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nestqmc import paths
from nestqmc._types import Array, Keys
from nestqmc.checkpoints.fingerprint import Fingerprint, describe, generator_stream
from nestqmc.execution.vetting import is_users
from nestqmc.execution.workers import Pace, Workers
from nestqmc.multilevel.block import Block
from nestqmc.multilevel.custom_indexed import Diagonal, Mixed
from nestqmc.multilevel.hierarchy import Hierarchy
from nestqmc.nested.adapters import takes_seeds
from nestqmc.nested.estimator.derived import Asked, Formula
from nestqmc.nested.estimator.pool import numeric_columns
from nestqmc.nested.parts.smoothing import Smoothing, step_values
from nestqmc.nested.problem import (
    CompiledLoss,
    NestedProblem,
    column_labels,
    losses,
    scenarios,
    table_of,
)
from nestqmc.nested.quantities import Quantity, function_of
from nestqmc.nested.sampling.grids import finest_grid
from nestqmc.nested.table import named_columns
from nestqmc.samplers import IID, PointSet
from nestqmc.samplers.base import point_sets

# A loss is called this many times, on this many scenarios of this many points: 1,536 evaluations.
_CALLS, _ROWS, _POINTS = 48, 16, 2
# With time steps, one call in the first number is on a grid of more than the second.
_FINE_CALLS, _FINE_STEPS = 16, 32
# A call's samples are thinned where each has more outputs than this.
_LONG_ROW = 8
# Normals are stretched by factors between these, so that in any dimension a fair share of the
# points lie beyond any plane up to five deviations out. None passes what a run can draw.
_STRETCH, _FARTHEST = (0.7, 4.0), 6.2
# Samples of a hierarchy on each of its first levels, in calls of `_ROWS`.
_HIERARCHY_CALLS = (12, 4, 2)
# The same for each index off the diagonal.
_INDEX_CALLS = 2
# States and times at which a process's functions are read: about one for each trading day.
_STATES = 256
# As many scenarios identify a campaign, or fewer if they would have more normals than this.
_SCENARIO_NUMBERS = 2**12


def _stretched(n: int, dim: int, seed: int) -> Array:
    normals = IID().normal(1, n, dim, seed=seed)[0] * np.geomspace(*_STRETCH, n)[:, None]
    return np.clip(normals, -_FARTHEST, _FARTHEST)


def _attempt(call: Callable[[], Any]) -> Array:
    """Return a call's values. Input this far out may fail, and that is an answer too."""
    try:
        with np.errstate(all="ignore"):
            return np.array(call(), float).ravel()
    except Exception:
        return np.full(1, np.nan)


def _values(workers: Workers, calls: Sequence[Callable[[], Any]]) -> Array:
    """Return the values of all the calls, end to end."""
    jobs = ((call, 1) for call in calls)
    return np.concatenate(list(workers.map(_attempt, jobs, len(calls), Pace())))


def nested_problem(workers: Workers, problem: NestedProblem, random: bool) -> Fingerprint:
    """Return a nested problem's fingerprint."""
    pace = Pace(workers.paces["cost"].seconds(_ROWS * _POINTS))
    jobs = ((number, 1) for number in range(_CALLS))
    values = workers.map(functools.partial(_losses, problem), jobs, _CALLS, pace)
    return Fingerprint(nested_fields(problem), {"loss": np.concatenate(list(values))}, random)


def nested_scenarios(problem: NestedProblem) -> Fingerprint:
    """Return the fingerprint of a problem without a loss, from its scenarios' named columns."""
    y = _stretched(
        int(np.clip(_SCENARIO_NUMBERS // problem.outer_dim, _ROWS, _STATES)), problem.outer_dim, 0
    )
    names = list(named_columns(scenarios(problem, y[:2]), column_labels(problem, y[:2])))
    parts = np.array_split(y, len(y) // 4)
    values = [_attempt(lambda x=x: numeric_columns(scenarios(problem, x))) for x in parts]  # type: ignore[misc]
    return Fingerprint(
        nested_fields(problem) | {"columns": names}, {"scenario": np.concatenate(values)}
    )


def nested_fields(problem: NestedProblem) -> dict[str, Any]:
    """Return what identifies a nested problem, but for its functions."""
    fields: dict[str, Any] = {"outer_dim": problem.outer_dim, "inner_dim": problem.inner_dim}
    fields |= {x: getattr(problem, x) for x in ("outputs", "log", "steps") if getattr(problem, x)}
    if takes_seeds(problem):
        fields["seeded"] = True
    if problem.scenario_cost:
        fields["scenario_cost"] = float(problem.scenario_cost)
    if isinstance(problem.loss, CompiledLoss):
        fields["inputs"] = problem.loss.digest
    if table := table_of(problem):
        fields["table"] = table.digest
    return fields


def _losses(problem: NestedProblem, number: int) -> Array:
    """Return one call's values. Later calls lie further out; in each, so do later rows of z."""
    stretch = np.geomspace(*_STRETCH, _CALLS)[number]
    y = stretch * IID().normal(1, _ROWS, problem.outer_dim, seed=2 * number)[0]
    steps = problem.steps or 1
    # An edit may show only between the dates of a coarse grid.
    if problem.steps and number % _FINE_CALLS == 0:
        steps <<= min((_FINE_STEPS // steps).bit_length(), finest_grid(problem, steps))
    z = _stretched(_ROWS * _POINTS, problem.inner_dim * steps, 2 * number + 1)
    y, z = np.clip(y, -_FARTHEST, _FARTHEST), z.reshape(_POINTS, _ROWS, -1).swapaxes(0, 1)
    z = z.reshape(_ROWS, _POINTS, steps, -1) if problem.steps else z
    values = _attempt(lambda: losses(problem, scenarios(problem, y), z, checked=False))
    if not (outputs := problem.outputs):
        return values
    # A failed call must still fill a row, and of long rows a few are enough.
    rows = np.resize(values, (max(len(values) // outputs, 1), outputs))
    return rows[:: -max(outputs // _LONG_ROW, 1)].ravel()


def nested_quantities(quantities: Sequence[Quantity], samples: Array) -> Fingerprint:
    """Return the fingerprint of a run's quantities, given the samples of X in its problem's."""
    asked = Asked(quantities)
    prints = [_nested_quantity(quantity, samples) for quantity in asked.underlying]
    prints += [_formula(formula, asked.numbers) for formula in asked.formulas]
    if len(prints) == 1:
        return prints[0]
    values = {f"f {k}": x.values["f"] for k, x in enumerate(prints) if x.values}
    return Fingerprint([x.fields for x in prints], values)


def _formula(formula: Formula, numbers: Sequence[int]) -> Fingerprint:
    """Return a `Derived`'s fingerprint, from arguments of all sizes that are alike, or are not."""
    z = _stretched(_CALLS, len(formula.parts), 0)
    sizes = np.geomspace(1e-6, 1e12, _CALLS)[:, None]
    points = np.vstack([sizes * np.exp(z / 4), sizes[::-1] * z**3, np.exp(-z * z)])
    values = np.concatenate([_attempt(functools.partial(formula, x)) for x in points])
    return Fingerprint(describe([formula.quantity, formula.parts, numbers]), {"f": values})


def _nested_quantity(quantity: Quantity, samples: Array) -> Fingerprint:
    if not (function := function_of(quantity)):
        return Fingerprint(describe(quantity))
    known = np.isfinite(samples).reshape(len(samples), -1).all(axis=1)
    g = samples[known] if known.any() else np.zeros((_CALLS, *samples.shape[1:]))
    # Samples of X scatter far wider than g does, so the middle is searched more closely.
    if g.ndim == 1:
        g = np.sort(g)
        g = np.r_[g, np.linspace(g[len(g) // 10], g[-len(g) // 10], len(g))]
    else:
        g = np.r_[g, (g + 3 * np.median(g, axis=0)) / 4]
    parts = np.array_split(g, _CALLS)
    values = [_attempt(functools.partial(function[1], part.copy())) for part in parts]
    return Fingerprint(describe(quantity), {"f": np.concatenate(values)})


def method(parts: Any) -> Fingerprint:
    """Return the fingerprint of a method, or of None for "auto"."""
    values = {
        name: sampler.uniform(1, _ROWS, 2, seed=0)
        for name in ("inner", "outer")
        if isinstance(sampler := getattr(parts, name, None), PointSet)
    }
    stream = generator_stream() if values else None
    if isinstance(smoothing := getattr(parts, "smoothing", None), Smoothing):
        x = np.geomspace(1e-12, 1e12, _STATES) * (-1) ** np.arange(_STATES)
        values["step"] = np.array([step_values(smoothing, x, level) for level in range(0, 16, 3)])
    return Fingerprint(describe(parts), values, stream=stream)


def path_problem(workers: Workers, process: Any, payoff: Any) -> Fingerprint:
    """Return the fingerprint of a process with its payoff."""
    start = np.atleast_1d(np.asarray(process.initial, float))
    y, z = (_stretched(_STATES, len(start), seed) for seed in (0, 1))
    # Half the states move as prices do, up to tenfold, and half as rates do, through zero.
    x = start * np.exp(0.4 * y)
    x[1::2] = (start + np.where(start, np.abs(start), 1) * y / 4)[1::2]
    # Neighbouring times get states of all sizes.
    t = process.maturity * (np.arange(_STATES) * 97 % _STATES + 0.5)[:, None] / _STATES
    payoff_itself, jumps = getattr(payoff, "payoff", None), getattr(process, "jumps", None)
    strike = getattr(payoff_itself, "strike", getattr(payoff, "strike", None))
    on_mean = isinstance(payoff, paths.Asian) or isinstance(payoff_itself, paths.Asian)
    functions = {
        "drift": (getattr(process, "drift", None), t, x),
        "diffusion": (getattr(process, "diffusion", None), t, x),
        "rate": (getattr(jumps, "rate", None), t, x),
        "after": (getattr(jumps, "after", None), x, z),
        "strike": (strike, x.mean(axis=1) if on_mean else x),
        "payoff": (payoff_itself, x),
    }
    return Fingerprint(describe([process, payoff]), dict(_read(workers, functions)))


def _read(workers: Workers, functions: dict[str, Any]) -> Iterator[tuple[str, Array]]:
    for name, (function, *arguments) in functions.items():
        if is_users(function):
            calls = [
                functools.partial(function, *(a[i : i + _ROWS].copy() for a in arguments))
                for i in range(0, _STATES, _ROWS)
            ]
            yield name, _values(workers, calls)


@dataclass(frozen=True)
class _Wide(IID):
    """Independent normals, stretched."""

    stretch: float

    def _fill_normals(self, keys: Keys, start: int, out: Array) -> None:
        dim, _, m = out.shape
        normals = point_sets(IID(), keys, start, m, dim).transpose(2, 0, 1)
        np.clip(self.stretch * normals, -_FARTHEST, _FARTHEST, out=out)


def hierarchy(workers: Workers, levels: Hierarchy, random: bool) -> Fingerprint:
    """Return the fingerprint of a user's hierarchy."""
    values = {}
    for level, count in enumerate(_HIERARCHY_CALLS[: levels.max_level + 1]):
        calls = [functools.partial(_samples, levels, level, block) for block in _blocks(count)]
        values[f"level {level}"] = _values(workers, calls)
    fields = {"refinement": int(levels.refinement)}
    return Fingerprint(fields, values, random, generator_stream())


def indexed(workers: Workers, diagonal: Diagonal, mixed: Mixed, random: bool) -> Fingerprint:
    """Return the fingerprint of a user's hierarchy with several indices."""
    found = hierarchy(workers, diagonal, random)
    values = dict(found.values)
    for index in _off_diagonal(mixed.max_index):
        calls = [functools.partial(mixed.problem.value, index, x) for x in _blocks(_INDEX_CALLS)]
        values[f"index {index}"] = _values(workers, calls)
    return Fingerprint(found.fields | {"axes": mixed.axes}, values, random, found.stream)


def _off_diagonal(last: tuple[int, ...]) -> list[tuple[int, ...]]:
    """Return the indices that refine one axis or two, as far as the diagonal is probed."""
    box = itertools.product(*(range(min(n + 1, len(_HIERARCHY_CALLS))) for n in last))
    return [index for index in box if len(set(index)) > 1 and np.count_nonzero(index) <= 2]


def _blocks(count: int) -> Iterator[Block]:
    stretches = enumerate(np.geomspace(*_STRETCH, count))
    return (Block(_ROWS, 0, key, _Wide(stretch), 1) for key, stretch in stretches)


def _samples(levels: Hierarchy, level: int, block: Block) -> Any:
    batch = levels.sample(level, block)
    return [batch.fine, batch.coarse] if level else batch.fine
