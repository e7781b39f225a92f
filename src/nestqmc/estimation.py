"""Estimate quantities to a requested error, or on a budget."""

import contextlib
import functools
import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypedDict, Unpack, overload

from nestqmc import _checks
from nestqmc._types import Seed
from nestqmc._version import __version__
from nestqmc.checkpoints.file import Checkpoint
from nestqmc.compat import resuming
from nestqmc.execution.workers import AnyExecutor
from nestqmc.jobs.base import Job, in_turn
from nestqmc.jobs.kinds import jobs_for
from nestqmc.jobs.nested import NestedJob
from nestqmc.multilevel.result import ConvergenceWarning, Result
from nestqmc.multilevel.session import Session, open_session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.problems import AnyMethod, AnyProblem, AnyQuantity
from nestqmc.progress import Progress
from nestqmc.samplers.streams import fixed_seed


class Options(TypedDict, total=False):
    """The keywords of `estimate`."""

    rmse: float | None
    rtol: float | None
    method: AnyMethod
    seed: Seed
    max_cost: float | None
    workers: int | None
    executor: AnyExecutor
    checkpoint: str | os.PathLike[str] | None
    progress: Progress
    batches: int | None
    max_failures: float


@overload
def estimate(
    problem: AnyProblem, quantity: AnyQuantity = None, **options: Unpack[Options]
) -> Result: ...
@overload
def estimate(
    problem: AnyProblem, quantity: Sequence[AnyQuantity], **options: Unpack[Options]
) -> list[Result]: ...
def estimate(  # type: ignore[misc]
    problem: AnyProblem,
    quantity: AnyQuantity | Sequence[AnyQuantity] = None,
    *,
    rmse: float | None = None,
    rtol: float | None = None,
    method: AnyMethod = "auto",
    seed: Seed = None,
    max_cost: float | None = None,
    workers: int | None = None,
    executor: AnyExecutor = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress = None,
    batches: int | None = None,
    max_failures: float = 0,
) -> Result | list[Result]:
    """Estimate one quantity or several, to a requested error or as well as a budget allows.

    Parameters
    ----------
    problem : NestedProblem, a process from `nestqmc.paths`, or Hierarchy
    quantity : Probability, Expectation, ValueAtRisk or ExpectedShortfall, or a list of them
        A problem with `outputs` also has ValueOfInformation and ShortfallContribution. For a
        process, a payoff from `nestqmc.paths`; for a hierarchy, none. With "auto" or a proxy, the
        quantities of a nested problem share their samples, and `Derived` combines them.
    rmse, rtol : float
        The root mean squared error wanted: absolute, or relative to the value. Given both, the
        looser one holds. Given neither, the run spends `max_cost`, which must be at least 256
        for a nested problem, more with `log` or `steps`, and 1,000 for any other problem.
    method : str, Method, Proxy or paths.Method
        A preset's name, or a composed method. With "auto" or a `Proxy`, the run chooses the parts.
    seed : int, SeedSequence, Generator, BitGenerator or RandomState, optional
        The same seed gives the same bits, whatever the workers. By default a fresh one is drawn.
        A generator advances by one draw; a run that resumes then keeps its checkpoint's seed.
        `Result.seed` is the int that repeats the run.
    max_cost : float, optional
        The most to spend on all the quantities together: evaluations of the loss, or time steps.
    workers : int, optional
        Number of threads; by default, one per core that the process may use.
    executor : concurrent.futures.Executor or "processes", optional
        Runs the evaluations in place of the threads, such as Dask's ``client.get_executor()``.
        `workers` then tells its size, which is otherwise asked of Dask, or taken as 32.
        "processes" starts one process for each worker, which speeds up a model in pure Python.
    checkpoint : path, optional
        Progress is saved here. The same call resumes it, and a tighter tolerance or a larger budget
        builds on it.
    progress : bool or callable, optional
        Whether to show a progress bar; by default only on a terminal. A function is called with
        the cost spent and the cost expected in all.
    batches : int, optional
        The most times, from 2 up, that the run may wait for evaluations before it designs more.
    max_failures : float
        The share of the evaluations that may raise an exception or give NaN. The proxy stands in
        for them, and `Result.failures` counts them. This and `batches` need "auto" or a `Proxy`.

    Returns
    -------
    Result, or a list of them in the quantities' order
        In a list, each `cost` is the total.

    Warns
    -----
    ConvergenceWarning
        If the tolerance was not met, or the error bar is in doubt. The result then has
        ``converged=False``, and its `status` and `message` say why.
    RuntimeWarning
        If your functions are not safe on threads or draw their own random numbers, if they fail far
        out in the tails, or if the checkpoint cannot be saved.

    Examples
    --------
    >>> import nestqmc as nq
    >>> result = nq.estimate(nq.models.single_put(), nq.Probability(0.476887), rmse=1e-3, seed=0)
    >>> round(result.value, 2)
    0.3
    """
    quantities = listed(quantity)
    jobs = jobs_for(problem, quantities, method, batches, max_failures)
    tolerance, budget = checked_request(jobs, rmse, rtol, max_cost)
    _checks.instance("checkpoint", checkpoint, str, os.PathLike, type(None))
    if checkpoint is not None and len(jobs) > 1 and not isinstance(jobs[0], NestedJob):
        raise ValueError("a checkpoint holds one payoff; give each a call and a file of its own")
    with contextlib.ExitStack() as stack:
        file = None
        if checkpoint is not None:
            file = (
                checkpoint if isinstance(checkpoint, Checkpoint) else Checkpoint(Path(checkpoint))
            )
            file.load()
            # The last save comes after the workers have stopped.
            stack.callback(file.close)
        session = stack.enter_context(open_session(seed, workers, executor, progress, budget))
        session.resuming = file is not None and file.path.exists()
        runs = [functools.partial(_run, job, tolerance, fixed_seed(seed)) for job in jobs]
        if len(runs) == 1:
            results = runs[0](session, file)
        else:
            results = list(in_turn(session, dict(enumerate(runs)), file).values())
        session.finish()
    results = [replace(result, seed=session.seed, cost=session.total_cost) for result in results]
    return delivered(quantity, results)


def listed(quantity: Any) -> list[Any]:
    """Return one quantity or several as a list."""
    if not (quantities := list(quantity) if isinstance(quantity, list | tuple) else [quantity]):
        raise ValueError("the list of quantities is empty")
    return quantities


def delivered(quantity: Any, results: Sequence[Result]) -> Result | list[Result]:
    """Label the results of one quantity or several, and warn of those that did not converge."""
    several, labelled = isinstance(quantity, list | tuple), []
    for asked, result in zip(listed(quantity), results, strict=True):
        if not result.converged:
            message = f"{asked!r}: " * several + result.message
            warnings.warn(f"not converged: {message}", ConvergenceWarning, stacklevel=3)
        label = "" if asked is None else _checks.steady_repr(asked)
        labelled.append(replace(result, quantity=label, version=__version__))
    return labelled if several else labelled[0]


def _run(
    job: Job, tolerance: Tolerance, seed: int | None, session: Session, file: Checkpoint | None
) -> list[Result]:
    if file and resuming.is_old(job, file):
        return resuming.resume(job, session, tolerance, file, seed)
    return job.estimate(session, tolerance, file, seed)


def checked_request(
    jobs: Sequence[Job], rmse: float | None, rtol: float | None, max_cost: float | None
) -> tuple[Tolerance, float]:
    """Return the tolerance and the budget, if the jobs can work with them."""
    tolerance = Tolerance(rmse, rtol)
    budget = math.inf if max_cost in (None, math.inf) else _checks.above("max_cost", max_cost)
    if tolerance.is_open and math.isinf(budget):
        raise ValueError("give a tolerance (rmse or rtol), or a budget (max_cost)")
    for job in jobs:
        job.check_request(tolerance, budget / len(jobs))
    if tolerance.is_open and budget < (least := sum(job.least_budget() for job in jobs)):
        raise ValueError(f"max_cost = {budget:g} is too small; this method needs at least {least}")
    return tolerance, budget
