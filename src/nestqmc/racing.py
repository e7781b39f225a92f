"""Run estimators side by side on problems with exact answers."""

import contextlib
import functools
import inspect
import itertools
import math
import time
import traceback
import warnings
from collections.abc import Callable, Iterable, Mapping
from concurrent import futures
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.curves import ErrorCurves
from nestqmc.estimation import estimate
from nestqmc.execution.blas import single_threaded_blas
from nestqmc.execution.workers import counting_batches, processes
from nestqmc.models import Model
from nestqmc.multilevel.result import ConvergenceWarning, Result
from nestqmc.nested.method import PRESETS
from nestqmc.nested.problem import NestedProblem
from nestqmc.paths.method import PRESETS as PATH_PRESETS
from nestqmc.problems import AnyMethod, check_problem
from nestqmc.progress import Progress, reporter

if TYPE_CHECKING:
    from nestqmc.suite import Case

Estimator = AnyMethod | Callable[..., float | Result]

# An honest normal error bar is passed by this factor once in 2,000 runs.
_WRONG = 3.5


def error_curves(
    cases: "Case | str | Iterable[Case | str] | Mapping[str, Case | str]",
    methods: Mapping[str, Estimator] | Iterable[str] = ("auto",),
    *,
    budgets: float | Iterable[float] | None = None,
    tolerances: float | Iterable[float] | None = None,
    seeds: int | Iterable[int] = 20,
    workers: int | None = None,
    executor: futures.Executor | None = None,
    progress: Progress = None,
) -> ErrorCurves:
    """Race estimators: run each on every case, budget and seed, and compare it with the truth.

    A run that raises, or refuses its budget, is recorded as failed, and the race goes on.

    Parameters
    ----------
    cases : Case or str, or a list of them
        Cases, or names from `nestqmc.suite`. A family's name draws a new problem for each seed.
        A dict gives them other labels.
    methods : dict, or list of presets' names
        Labels, each with a preset's name, a `Method`, or a function
        ``f(problem, quantity, budget, seed)`` that returns a number or a `Result`. Errors are also
        given as ratios to the first one's.
    budgets : list of float
        The values of `max_cost`.
    tolerances : list of float, optional
        Asks for these multiples of each case's `rmse`. Any budgets are then caps. A function gets
        the keyword `rmse`, and with no cap an infinite budget.
    seeds : int or list of int
        How many seeds, counted from 0; or the seeds themselves.
    workers : int, optional
        Number of processes, each of which takes whole runs. Your functions are copied to them. By
        default the runs take turns in this process. Either way, a preset runs on one core.
    executor : concurrent.futures.Executor, optional
        Takes the runs in place of those processes, such as Dask's ``client.get_executor()``.
    progress : bool or callable, optional
        Whether to show a progress bar; by default only on a terminal. A function is called with
        the number of runs that have ended, and the number in all.

    Returns
    -------
    ErrorCurves

    Examples
    --------
    >>> import nestqmc as nq
    >>> methods = {"plain": nq.suite.nested_sobol, "auto": "auto"}
    >>> curves = nq.error_curves("put", methods, budgets=[2**14], seeds=3)
    >>> curves.rows[1]["ratio"] < 1
    True
    """
    if budgets is None and tolerances is None:
        raise ValueError("give budgets, tolerances, or both")
    estimators = _estimators(methods, to_tolerance=tolerances is not None)
    requests = list(
        itertools.product(_positive("budgets", budgets), _positive("tolerances", tolerances))
    )
    seeds = _seeds(seeds)
    _checks.instance("executor", executor, futures.Executor, type(None))
    workers = 1 if workers is None else _checks.integer("workers", workers, high=4096)
    trials = [
        _Trial(name, case, label, estimator, budget, tolerance, seed)
        for name, case in _cases(cases).items()
        for seed in seeds
        for budget, tolerance in requests
        for label, estimator in estimators.items()
    ]
    with reporter(progress, "runs") as report, contextlib.ExitStack() as stack:
        if executor is None and workers > 1:
            executor = stack.enter_context(processes(workers))
        report(0, len(trials))
        if executor is None:
            runs = []
            for trial in trials:
                runs.append(_run(trial))
                report(len(runs), len(trials))
            return ErrorCurves(runs)
        started: list[futures.Future[dict[str, Any]]] = []
        stack.callback(lambda: [future.cancel() for future in started])
        started.extend(executor.submit(_run, trial) for trial in trials)
        for done, future in enumerate(futures.as_completed(started), start=1):
            # A run catches its estimator's errors, so this is the executor's, and ends the race.
            future.result()
            report(done, len(trials))
        return ErrorCurves([future.result() for future in started])


def _listed(name: str, values: Any) -> list[Any]:
    values = _checks.plain(values)
    several = isinstance(values, Iterable) and not isinstance(values, str)
    if not (found := list(values) if several else [values]):
        raise ValueError(f"{name} is empty")
    return found


def _positive(name: str, values: Any) -> list[Any]:
    if values is None:
        return [None]
    numbers = {_checks.above(f"each of {name}", x) for x in _listed(name, values)}
    return [int(x) if x.is_integer() else x for x in sorted(numbers)]


def _seeds(seeds: Any) -> list[int]:
    if not isinstance(seeds := _checks.plain(seeds), Iterable):
        return list(range(_checks.integer("seeds", seeds)))
    return list(dict.fromkeys(_checks.integer("a seed", x, low=0) for x in _listed("seeds", seeds)))


def _estimators(methods: Any, to_tolerance: bool) -> dict[str, Estimator]:
    if not isinstance(methods, Mapping):
        names = _listed("methods", methods)
        if not all(isinstance(x, str) for x in names):
            raise TypeError('methods must be presets\' names, or a dict such as {"mine": function}')
        methods = dict(zip(names, names, strict=True))
    for label in _listed("methods", methods):
        _checks.instance("a method's label", label, str)
        if isinstance(method := methods[label], str):
            _checks.choice("method", method, dict.fromkeys(["auto", *PRESETS, *PATH_PRESETS]))
        elif not isinstance(method, AnyMethod):
            _check_function(label, method, {"rmse": 1.0} if to_tolerance else {})
    return dict(methods)


def _check_function(label: str, function: Any, keywords: dict[str, float]) -> None:
    call = ", ".join(["problem, quantity, budget, seed", *(f"{x}=" for x in keywords)])
    try:
        # Some compiled functions do not tell their signature.
        with contextlib.suppress(ValueError):
            inspect.signature(function).bind(*range(4), **keywords)
    except TypeError as error:
        wanted = f"a preset's name, a Method or a function of ({call})"
        raise TypeError(f"the method {label!r} must be {wanted}: {error}") from None


def _cases(cases: Any) -> "dict[str, Case | str]":
    """Return the cases by their labels. The suite's are built only where they are run."""
    from nestqmc import suite

    labels = list(cases) if isinstance(cases, Mapping) else []
    found: dict[str, Case | str] = {}
    for k, case in enumerate(_listed("cases", cases.values() if labels else cases)):
        _checks.instance("a case", case, str, suite.Case)
        if isinstance(case, str):
            known = suite.names() + suite.families()
            name = _checks.choice("case or family", case, known, listed=None)
        else:
            check_problem(case.problem)
            name = case.name or f"case {k + 1}"
        name = str(labels[k]) if labels else name
        if name in found:
            raise ValueError(f"two cases are named {name!r}")
        found[name] = case
    return found


@dataclass(frozen=True)
class _Trial:
    """All that one run needs."""

    name: str
    case: "Case | str"
    label: str
    estimator: Estimator
    budget: float | None
    tolerance: float | None
    seed: int


class _CountedLoss(functools.partial):  # type: ignore[type-arg]
    """A loss that notes the cost of each call. `estimate` sees through a partial to vet it."""

    costs: list[int]
    # Whether it takes normals, and not seeds.
    normals: bool

    def __call__(self, s: Any, z: Array) -> Array:  # type: ignore[override]
        self.costs.append(math.prod(np.shape(z)[: -1 if self.normals else None]))
        return self.func(s, z)


def _run(trial: _Trial) -> dict[str, Any]:
    """Return the record of one run."""
    from nestqmc import suite

    if isinstance(case := trial.case, str):
        case = suite.draw(case, trial.seed) if case in suite.families() else suite.case(case)
    record: dict[str, Any] = {"case": trial.name, "method": trial.label}
    record |= {"budget": trial.budget, "tolerance": trial.tolerance, "seed": trial.seed}
    record |= {"exact": case.exact, "exact_error": case.exact_error, "scale": case.rmse}
    record |= dict.fromkeys(("value", "stated", "covered", "wrong", "converged", "cost", "batches"))
    costs: list[int] = []
    quiet = warnings.catch_warnings(action="ignore", category=ConvergenceWarning)
    with single_threaded_blas(), quiet, counting_batches() as batches:
        started = time.perf_counter()
        try:
            record |= _judged(_outcome(trial, case, costs), case)
            failure = None
        except Exception as error:
            failure = _described(error)
        record |= {"seconds": time.perf_counter() - started, "failure": failure}
    record["cost"] = record["cost"] or sum(costs) or None
    record["batches"] = len(batches) or len(costs) or None
    return record


def _outcome(trial: _Trial, case: "Case", costs: list[int]) -> object:
    problem, estimator = case.problem, trial.estimator
    if isinstance(problem, Model):
        problem = replace(problem, exact_loss=None, threshold=None)
    asked = {"rmse": trial.tolerance * case.rmse} if trial.tolerance else {}
    if not callable(estimator):
        options: Any = {"max_cost": trial.budget, "seed": trial.seed, "workers": 1} | asked
        return estimate(problem, case.quantity, method=estimator, progress=False, **options)
    if isinstance(problem, NestedProblem):
        problem = replace(problem, loss=(counted := _CountedLoss(problem.loss)))
        counted.costs, counted.normals = costs, not problem.seeded
    return estimator(problem, case.quantity, trial.budget or math.inf, trial.seed, **asked)


def _judged(outcome: object, case: "Case") -> dict[str, Any]:
    """Compare what an estimator returned with the exact answer."""
    if not isinstance(outcome, Result):
        if not isinstance(outcome := _checks.plain(outcome), Real):
            raise TypeError(f"it returned a {type(outcome).__name__}, not a number or a Result")
        return {"value": _checks.finite("the estimate", outcome)}
    if not math.isfinite(outcome.value):
        raise ValueError(outcome.message or f"the estimate is {outcome.value}")
    widened = replace(outcome, std_error=math.hypot(outcome.std_error, case.exact_error))
    (low, high), error = widened.interval(), abs(outcome.value - case.exact)
    return {
        "value": float(outcome.value),
        "stated": outcome.rmse if math.isfinite(outcome.rmse) else None,
        "covered": bool(low <= case.exact <= high),
        "wrong": bool(outcome.converged and error > _WRONG * widened.rmse),
        "converged": bool(outcome.converged),
        "cost": outcome.cost,
    }


def _described(error: Exception) -> str:
    """Return an error as one line, with the last place in the user's code that it passed."""
    places = [
        f" (in {frame.f_code.co_name}, {Path(frame.f_code.co_filename).name}, line {line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not str(frame.f_globals.get("__name__")).startswith(("nestqmc", "numpy", "scipy"))
    ]
    return f"{type(error).__name__}: {error}" + "".join(places[-1:])
