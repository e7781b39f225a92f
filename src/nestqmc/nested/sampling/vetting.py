"""Test a problem's functions on a few samples, to learn how they may be called."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.execution import vetting
from nestqmc.execution.pieces import CallSize
from nestqmc.multilevel.session import Session
from nestqmc.nested.adapters import takes_seeds
from nestqmc.nested.problem import (
    CompiledLoss,
    NestedProblem,
    in_steps,
    is_plain,
    losses,
    output_shape,
    scenarios,
)
from nestqmc.nested.quantities import function_of, outcomes
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.samplers import IID

# Inner points in each trial row: enough to time the loss, or fewer where the budget is tight.
_POINTS = 4
# The trial takes at most this share of a budget.
_BUDGET_SHARE = 0.1
# A call of the loss should last this long, or it is mostly overhead. That sets the fewest
# evaluations in a call, within these limits. If the loss's rounding depends on the batch size,
# timing must not affect results, and the last number is used instead.
_SHORTEST_SECONDS, _LEAST_EVALUATIONS, _LEAST_IF_FIXED = 5e-4, (4, 64), 16
# The same for the rows of a scenario function.
_LEAST_SCENARIOS = 4
# A compiled loss with this much work an evaluation is slow, but needs long calls to vectorise.
_HEAVY_WORK, _HEAVY_CALLS = 500, CallSize(calls=32, least=2048)


def vet_problem(
    session: Session,
    problem: NestedProblem,
    quantities: Sequence[object],
    most_points: int = _POINTS,
    may_fail: bool = False,
) -> VettedProblem:
    """Test the user's functions on a worker, warn of unsafe behaviour, and count the cost.

    There is no trial if `most_points` is 0. If the loss `may_fail`, a failure only ends the trial.
    """
    workers, loss = session.workers, problem.loss
    if problem.gradient and not is_plain(problem):
        _checks.warn(
            "gradient is not used on a problem with outputs, log or steps; GPCA takes finite "
            "differences there"
        )
    quantity = next(filter(function_of, quantities), None)
    f = (function_of(quantity) or [None])[-1]
    workers.send_once(problem, loss, problem.scenario, problem.gradient, f)
    heavy = isinstance(loss, CompiledLoss) and loss.work >= _HEAVY_WORK
    loss_calls = _HEAVY_CALLS if heavy else CallSize()
    if not (_tries_loss(problem) or vetting.is_users(problem.scenario) or vetting.is_users(f)):
        return VettedProblem(problem, loss_calls)
    if not most_points:
        workers.without_trial()
        return VettedProblem(problem, loss_calls)
    price, per_row = problem.steps or 1, _BUDGET_SHARE * session.max_cost / vetting.VETTED_ROWS
    if (points := int(min((per_row - problem.scenario_cost) / price, most_points))) <= 0:
        workers.keep_apart()
        return VettedProblem(problem, loss_calls)
    if _tries_loss(problem):
        session.charge(vetting.VETTED_ROWS * (points * price + problem.scenario_cost))
    trial = functools.partial(_habits, problem, quantity, points)
    try:
        with _checks.locating("on level 0"):
            found = workers.call(trial, workers.share_memory)
    except Exception:
        if not may_fail:
            raise
        # A fault that is more than a stray failure comes again in the first batch.
        workers.without_trial()
        return VettedProblem(problem, loss_calls)
    vetting.heed(
        found.values(), workers, "its seeds" if takes_seeds(problem) else "the normals y and z"
    )
    if habits := found.get("loss"):
        fitting = _SHORTEST_SECONDS * points / max(habits.row_seconds, 1e-9)
        least = floor_power_of_two(np.clip(fitting, *_LEAST_EVALUATIONS))
        least = _LEAST_IF_FIXED if habits.rounds_by_batch else least
        loss_calls = vetting.call_size(habits, points, least, always=True)
        workers.expect(habits.row_seconds / (points * price))
    scenario_calls = CallSize()
    if habits := found.get("scenario"):
        scenario_calls = vetting.call_size(habits, 1, _LEAST_SCENARIOS, always=False)
    random = any(habits.random for habits in found.values())
    return VettedProblem(problem, loss_calls, scenario_calls, random)


def _tries_loss(problem: NestedProblem) -> bool:
    # A built-in loss with time steps runs a process, whose functions may be the user's.
    return vetting.is_users(problem.loss) or bool(problem.steps)


def _habits(
    problem: NestedProblem, quantity: Any, points: int, threads: bool
) -> dict[str, vetting.Habits]:
    n, found = vetting.ROWS, {}
    # The first samples of X, on which f is tried.
    samples: list[Array] = []
    y = IID().normal(2, n, problem.outer_dim, seed=0)
    dim = problem.inner_dim * (problem.steps or 1)
    z = IID().normal(2 * n, points, dim, seed=1).reshape(2, n, points, -1)

    def vet(name: str, function: object, trial: Callable[[int, slice], Array]) -> None:
        if vetting.is_users(function):
            found[name] = vetting.vet(name, function, trial, threads)

    def scenario(which: int, rows: slice) -> Array:
        return scenarios(problem, y[which, rows]).copy()

    def loss(which: int, rows: slice) -> Array:
        # As in a run, the points are stored dimension-major.
        normals = z[which, rows].transpose(2, 0, 1).copy().transpose(1, 2, 0)
        x = losses(problem, s[which][rows], in_steps(problem, normals)).copy()
        samples.append(np.nan_to_num(x, neginf=0))
        return samples[-1]

    def f(which: int, rows: slice) -> Array:
        return outcomes(quantity, np.roll(g, which, axis=0)[rows])

    s = [scenario(which, slice(None)) for which in (0, 1)]
    vet("scenario", problem.scenario, scenario)
    if _tries_loss(problem):
        found["loss"] = vetting.vet("loss", problem.loss, loss, threads)
    if function := function_of(quantity):
        # Means of so few points may fall outside the domain of f, which those of a run would not.
        g = samples[0].mean(axis=1) if samples else y[0, :, 0]
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            vet(*function, f)
        if problem.outputs:
            _check_shape(*function, g)
    return found


def check_functions(problem: NestedProblem, quantities: Sequence[object]) -> None:
    """Refuse a function of a vector, or an `of`, that has the wrong shape on made-up values."""
    shape = 5, *output_shape(problem)
    for name, f in filter(None, map(function_of, quantities)):
        if problem.outputs or name == "of":
            _check_shape(name, f, np.linspace(0.3, 0.6, math.prod(shape)).reshape(shape))


def _check_shape(name: str, f: Callable[[Array], Array], g: Array) -> None:
    """Refuse a function that cannot take rows of g, which a pilot would pass over in silence."""
    # With as many rows as outputs, a sum along the wrong axis would have the right shape.
    g = g[: len(g) - (g.shape[1:] == g.shape[:1])]
    try:
        with np.errstate(all="ignore"):
            values = f(g.copy())
    except Exception as error:
        if isinstance(error, IndexError | TypeError) or re.search("shape|dimension", str(error)):
            error.add_note(f"It arose in a trial of {name} on a g of shape {g.shape}")
            raise
        # These values may lie outside its domain. Any other fault comes again with real ones.
        return
    _checks.returned(name, values, g.shape[:1])
