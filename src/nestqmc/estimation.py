"""Estimate a quantity to a requested error."""

import math
import os
import typing
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from nestqmc import _checks
from nestqmc.execution import Runner
from nestqmc.multilevel import loop
from nestqmc.multilevel.checkpoint import Checkpoint, Fingerprint, fingerprint_of
from nestqmc.multilevel.hierarchy import Hierarchy
from nestqmc.multilevel.result import ConvergenceWarning, Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.fingerprint import fingerprints
from nestqmc.nested.method import as_method
from nestqmc.nested.plan import check_quantity, check_sizes
from nestqmc.nested.problem import NestedProblem
from nestqmc.nested.quantities import Quantity
from nestqmc.nested.solve import solve
from nestqmc.paths.assemble import assemble
from nestqmc.paths.sde import Process
from nestqmc.problems import AnyMethod, AnyProblem, AnyQuantity, as_path_method, check_problem
from nestqmc.progress import Progress, reporter
from nestqmc.samplers.streams import resolve_seed


def estimate(
    problem: AnyProblem,
    quantity: AnyQuantity = None,
    *,
    rmse: float | None = None,
    rtol: float | None = None,
    method: AnyMethod = "auto",
    seed: int | None = None,
    max_cost: float | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = None,
) -> Result:
    """Estimate a quantity to a requested root mean squared error.

    Parameters
    ----------
    problem : NestedProblem, a process from `nestqmc.paths`, or Hierarchy
    quantity : Probability, Expectation, ValueAtRisk or ExpectedShortfall
        For a process, a payoff from `nestqmc.paths`; for a hierarchy, none.
    rmse, rtol : float
        The RMSE wanted: absolute, or relative to the value. Given both, the looser one holds.
    method : str, Method or paths.Method
        A preset's name, or a composed method. With "auto", a pilot chooses the parts.
    seed : int, optional
        The same seed gives the same bits, whatever the workers. By default a fresh one is drawn.
    max_cost : float, optional
        The most to spend: evaluations of the loss, or time steps.
    workers : int, optional
        Number of threads; by default, one per core.
    executor : concurrent.futures.Executor, optional
        Runs the blocks in place of the threads, such as Dask's ``client.get_executor()``. `workers`
        then tells its size, which is otherwise taken as 32.
    checkpoint : path, optional
        Progress is saved here. The same call resumes it, and a tighter tolerance builds on it.
    progress : bool or callable, optional
        Whether to show a progress bar; by default only on a terminal. A function is called with
        the cost spent and the cost planned so far.

    Returns
    -------
    Result

    Warns
    -----
    ConvergenceWarning
        If the tolerance was not met. The result then has ``converged=False``.

    Examples
    --------
    >>> import nestqmc as nq
    >>> result = nq.estimate(nq.models.single_put(), nq.Probability(0.476887), rmse=1e-3, seed=0)
    >>> round(result.value, 2)
    0.3
    """
    check_problem(problem)
    job = (
        _nested(problem, quantity, method)
        if isinstance(problem, NestedProblem)
        else _levels(problem, quantity, method)
    )
    tolerance = Tolerance(rmse, rtol)
    budget = math.inf if max_cost in (None, math.inf) else _checks.above("max_cost", max_cost)
    _checks.instance("checkpoint", checkpoint, str, os.PathLike, type(None))
    with Runner(workers, executor) as runner, reporter(progress) as report:
        session = Session(resolve_seed(seed), runner, report, budget, pilot_budget=budget / 2)
        if checkpoint is not None:
            store = (
                checkpoint if isinstance(checkpoint, Checkpoint) else Checkpoint(Path(checkpoint))
            )
            with _checks.locating("on level 0"):
                store.attach(session, tolerance, *job.fingerprints(), job.method, seed)
            runner.callback(store.save)
        result = job.solve(session, tolerance)
    if not result.converged:
        warnings.warn(f"not converged: {result.message}", ConvergenceWarning, stacklevel=2)
    return replace(result, seed=session.seed)


class _Job(NamedTuple):
    """A checked problem, quantity and method: how to recognise them, and how to run them."""

    method: str
    fingerprints: Callable[[], tuple[Fingerprint, Fingerprint]]
    solve: Callable[[Session, Tolerance], Result]


def _nested(problem: NestedProblem, quantity: Any, method: AnyMethod) -> _Job:
    _checks.instance("quantity", quantity, *typing.get_args(Quantity))
    parts = None if method == "auto" else as_method(method)
    if parts is not None:
        check_sizes(problem, parts)
        check_quantity(parts, quantity)
    return _Job(
        str(parts or "auto"),
        lambda: fingerprints(problem, quantity),
        lambda session, tolerance: solve(session, problem, quantity, parts, tolerance),
    )


def _levels(problem: Process | Hierarchy, quantity: AnyQuantity, method: AnyMethod) -> _Job:
    parts = as_path_method(method)

    def run(session: Session, tolerance: Tolerance) -> Result:
        hierarchy = assemble(problem, quantity, parts, session.seed)
        session.spent += hierarchy.setup_cost
        session.open("main")
        source = loop.source_for(hierarchy, parts.outer, parts.driver)
        return replace(loop.run(session, source, parts.driver, tolerance), method=repr(parts))

    def identify() -> tuple[Fingerprint, Fingerprint]:
        return fingerprint_of(assemble(problem, quantity, parts, 0)), Fingerprint(
            type(quantity).__name__
        )

    return _Job(repr(parts), identify, run)
