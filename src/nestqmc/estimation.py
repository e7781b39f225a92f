"""Estimate a quantity to a requested error."""

import contextlib
import math
import os
import warnings
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path

from nestqmc import _checks
from nestqmc._types import Seed
from nestqmc.checkpoints.file import Checkpoint
from nestqmc.jobs.kinds import job_for
from nestqmc.multilevel import loop
from nestqmc.multilevel.result import ConvergenceWarning, Result
from nestqmc.multilevel.session import open_session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.parts.proxy.plan import LEAST_BUDGET
from nestqmc.problems import AnyMethod, AnyProblem, AnyQuantity
from nestqmc.progress import Progress
from nestqmc.resuming import stored_or_fitted_plan
from nestqmc.samplers.streams import fixed_seed


def estimate(
    problem: AnyProblem,
    quantity: AnyQuantity = None,
    *,
    rmse: float | None = None,
    rtol: float | None = None,
    method: AnyMethod = "auto",
    seed: Seed = None,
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
    seed : int, SeedSequence, Generator, BitGenerator or RandomState, optional
        The same seed gives the same bits, whatever the workers. By default a fresh one is drawn.
        A generator advances by one draw; a run that resumes then keeps its checkpoint's seed.
        `Result.seed` is the int that repeats the run.
    max_cost : float, optional
        The most to spend: evaluations of the loss, or time steps.
    workers : int, optional
        Number of threads; by default, one per core that the process may use.
    executor : concurrent.futures.Executor, optional
        Runs the evaluations in place of the threads, such as Dask's ``client.get_executor()``.
        `workers` then tells its size, which is otherwise asked of Dask, or taken as 32.
    checkpoint : path, optional
        Progress is saved here. The same call resumes it, and a tighter tolerance builds on it.
    progress : bool or callable, optional
        Whether to show a progress bar; by default only on a terminal. A function is called with
        the cost spent and the cost expected in all.

    Returns
    -------
    Result

    Warns
    -----
    ConvergenceWarning
        If the tolerance was not met. The result then has ``converged=False``.
    RuntimeWarning
        If your functions are not safe on threads or draw their own random numbers, or if the
        checkpoint cannot be saved.

    Examples
    --------
    >>> import nestqmc as nq
    >>> result = nq.estimate(nq.models.single_put(), nq.Probability(0.476887), rmse=1e-3, seed=0)
    >>> round(result.value, 2)
    0.3
    """
    job, tolerance = job_for(problem, quantity, method), Tolerance(rmse, rtol)
    budget = math.inf if max_cost in (None, math.inf) else _checks.above("max_cost", max_cost)
    if tolerance.is_open and not LEAST_BUDGET <= budget < math.inf:
        raise ValueError(
            f"give a tolerance (rmse or rtol), or a max_cost of at least {LEAST_BUDGET}"
        )
    job.check_request(tolerance, budget)
    _checks.instance("checkpoint", checkpoint, str, os.PathLike, type(None))
    with contextlib.ExitStack() as stack:
        if checkpoint is not None:
            store = (
                checkpoint if isinstance(checkpoint, Checkpoint) else Checkpoint(Path(checkpoint))
            )
            store.load()
            # The last save comes after the workers have stopped.
            stack.callback(store.close)
        session = stack.enter_context(open_session(seed, workers, executor, progress, budget))
        session.resuming = checkpoint is not None and store.path.exists()
        job.prepare(session)
        if checkpoint is None:
            plan = job.fit(session, tolerance)
        else:
            plan = stored_or_fitted_plan(store, session, job, tolerance, fixed_seed(seed))
        result = (
            job.results(session, plan, tolerance)[0] if plan else loop.nothing_affordable(session)
        )
        session.finish()
    if not result.converged:
        warnings.warn(f"not converged: {result.message}", ConvergenceWarning, stacklevel=2)
    return replace(result, seed=session.seed)
