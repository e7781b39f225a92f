"""Measure how methods behave, at fixed sample sizes."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nestqmc import _checks, paths
from nestqmc._types import Array, Seed
from nestqmc.execution.workers import AnyExecutor
from nestqmc.jobs.kinds import levels_job
from nestqmc.multilevel.block import Block, sample_keys
from nestqmc.multilevel.diagnostics import LevelStatistics, statistics_of
from nestqmc.multilevel.hierarchy import LEVEL_LIMIT, Batch
from nestqmc.multilevel.loop import source_for
from nestqmc.multilevel.rates import fit_slope
from nestqmc.multilevel.session import Session, open_session
from nestqmc.multilevel.stage import Source
from nestqmc.multilevel.sums import LevelSums
from nestqmc.nested import idle
from nestqmc.nested.adapters import vectorised
from nestqmc.nested.assembly import assemble, stated_output
from nestqmc.nested.fitting.fitter import pilot_fitter
from nestqmc.nested.fitting.form import for_study
from nestqmc.nested.method import Method, as_fixed_method, check_quantity, check_sizes
from nestqmc.nested.parts.smoothing import UNSHARPENED, is_unsharpened
from nestqmc.nested.problem import NestedProblem
from nestqmc.nested.quantities import Expectation, Probability, ValueOfInformation
from nestqmc.nested.sampling.hierarchy import NestedHierarchy
from nestqmc.nested.sampling.links import scalar_quantity
from nestqmc.nested.sampling.vetting import vet_problem
from nestqmc.problems import AnyMethod, AnyProblem, AnyQuantity, check_problem
from nestqmc.progress import Progress
from nestqmc.samplers import IID
from nestqmc.samplers.base import check_size


def level_statistics(
    problem: AnyProblem,
    quantity: AnyQuantity = None,
    *,
    method: AnyMethod | None = None,
    levels: Iterable[int] = range(7),
    n: int = 20_000,
    seed: Seed = None,
    workers: int | None = None,
    executor: AnyExecutor = None,
    progress: Progress = None,
) -> LevelStatistics:
    """Draw `n` samples on each of `levels`, and fit the method's rates.

    The default method is "mlqmc" for a nested problem, and otherwise "mlmc". With QMC outer points,
    `n` must be a power of two. The other arguments are those of `estimate`.

    Examples
    --------
    >>> import nestqmc as nq
    >>> put, loss = nq.models.single_put(), nq.Probability(0.476887)
    >>> stats = nq.level_statistics(put, loss, method="mlmc", levels=range(6), seed=0)
    >>> round(2 * stats.beta)
    1
    """
    method = method or ("mlqmc" if isinstance(problem, NestedProblem) else "mlmc")
    options = {"seed": seed, "workers": workers, "executor": executor, "progress": progress}
    return compare_methods(problem, quantity, {"": method}, levels=levels, n=n, **options)[""]  # type: ignore[arg-type]


def compare_methods(
    problem: AnyProblem,
    quantity: AnyQuantity,
    methods: Iterable[str] | Mapping[str, AnyMethod],
    *,
    levels: Iterable[int] = range(7),
    n: int = 20_000,
    seed: Seed = None,
    workers: int | None = None,
    executor: AnyExecutor = None,
    progress: Progress = None,
) -> dict[str, LevelStatistics]:
    """Return `level_statistics` for several presets, or for a mapping from labels to methods.

    Methods that differ only in smoothing and coupling share their samples, and so their cost.
    """
    check_problem(problem)
    problem = vectorised(problem) if isinstance(problem, NestedProblem) else problem
    if not isinstance(methods, Mapping):
        methods = {name: name for name in ([methods] if isinstance(methods, str) else methods)}
    levels, n, found = _checked_levels(levels), _checks.integer("n", n, low=2), {}
    with open_session(seed, workers, executor, progress) as session:
        make = _nested_sources if isinstance(problem, NestedProblem) else _path_sources
        sources = make(session, problem, quantity, methods, max(levels), n)
        prices = [n * sum(map(source.hierarchy.cost, levels)) for _, source in sources]
        for done, (labels, source) in enumerate(sources, start=1):
            sums = _sample(session, source, levels, n, sum(prices[done:]))
            for i, label in enumerate(labels):
                found[label] = statistics_of(sums, source.hierarchy.refinement, i)
    return {label: found[label] for label in methods}


def _nested_sources(
    session: Session,
    problem: Any,
    quantity: Any,
    methods: Mapping[str, AnyMethod],
    last: int,
    n: int,
) -> list[tuple[list[str], Source]]:
    """Return one source for each family of methods that can share their samples."""
    _checks.instance("quantity", quantity, Probability, Expectation, ValueOfInformation)
    composed = {label: as_fixed_method(method) for label, method in methods.items()}
    families: dict[Method, list[str]] = {}
    for label, method in composed.items():
        check_sizes(problem, method, last)
        check_quantity(problem, method, quantity)
        _check_count(method, n)
        families.setdefault(replace(method, smoothing=None, coupling="plain"), []).append(label)
    vetted, aim, sources = (
        vet_problem(session, problem, [quantity]),
        scalar_quantity(problem, quantity),
        [],
    )
    for shared, labels in families.items():
        model = for_study(session, vetted, quantity, shared)
        with pilot_fitter(session, model, aim, None) as fitter:
            plans = [fitter.plan(composed[label]) for label in labels]
        for plan in plans:
            idle.warn_of(plan.method, idle.in_plan(plan.method, plan, model.problem, aim))
            if is_unsharpened(plan.step):
                _checks.warn(UNSHARPENED)
        hierarchy = assemble(
            model, aim, plans[0], [stated_output(model, p, quantity) for p in plans]
        )
        sources.append((labels, source_for(hierarchy, shared.outer, shared.driver)))
    return sources


def _path_sources(
    session: Session,
    problem: Any,
    quantity: Any,
    methods: Mapping[str, AnyMethod],
    last: int,
    n: int,
) -> list[tuple[list[str], Source]]:
    """Return one source for each method."""
    jobs = {label: levels_job(problem, quantity, method) for label, method in methods.items()}
    for job in jobs.values():
        _check_count(job.method, n)
    sources = []
    for label, job in jobs.items():
        job.prepare(session)
        hierarchy = job.levels(session, job.fit(session, None))
        _checks.integer("the last level", last, low=0, high=hierarchy.max_level)
        sources.append(([label], source_for(hierarchy, job.method.outer, job.method.driver)))
    return sources


@dataclass(frozen=True)
class InnerVariance:
    """How the variance of the inner mean falls with the number of inner points.

    Attributes
    ----------
    sizes : ndarray
        Numbers of inner points.
    variance, variance_error : ndarray
        Var(ĝ | ω) averaged over scenarios, with its standard error.
    eta, eta_error : float
        The fitted η in variance ∝ size^(−η), with its standard error.
    """

    sizes: Array
    variance: Array
    variance_error: Array
    eta: float
    eta_error: float


class _InnerNoise(NestedHierarchy):
    """Half the squared difference of two independent inner means, whose mean is their variance."""

    def cost(self, level: int) -> float:
        return 2 * self.inner_size(level)

    def sample(self, level: int, block: Block) -> Batch:
        s, _ = self.outer.draw(block)
        a, b = (
            self.inner.means(s, sample_keys(block, name), self.inner_size(level)) for name in "ab"
        )
        return Batch((a - b) ** 2 / 2, np.zeros_like(a))


def inner_variance(
    problem: NestedProblem,
    *,
    method: Method | str = "mlqmc",
    levels: Iterable[int] = range(7),
    n: int = 1000,
    seed: Seed = None,
    workers: int | None = None,
    executor: AnyExecutor = None,
    progress: Progress = None,
) -> InnerVariance:
    """Measure the inner mean's variance in `n` scenarios, at each level's inner size.

    The arguments are those of `level_statistics`.
    """
    _checks.instance("problem", problem, NestedProblem)
    problem, method, levels = vectorised(problem), as_fixed_method(method), _checked_levels(levels)
    n = _checks.integer("n", n, low=2)
    check_sizes(problem, method, max(levels))
    with open_session(seed, workers, executor, progress) as session:
        # The noise is that of the outputs' sum, on the first grid.
        model = for_study(session, vet_problem(session, problem, []), Probability(0), method)
        with pilot_fitter(session, model, Expectation(np.asarray), None) as fitter:
            inner = fitter.inner(replace(method, precision="double"))
        noise = _InnerNoise(model.outer(), inner, method.inner_size, [])
        sums = _sample(session, Source(noise, IID(), 1), levels, n)
    sizes = np.array([noise.inner_size(level) for level in levels])
    stats = statistics_of(sums, noise.refinement)
    eta = fit_slope(-np.log(sizes), stats.mean, stats.mean_error)
    return InnerVariance(sizes, stats.mean, stats.mean_error, *eta)


def _checked_levels(levels: Iterable[int]) -> list[int]:
    _checks.instance("levels", levels, Iterable)
    checked = [_checks.integer("a level", level, low=0, high=LEVEL_LIMIT) for level in levels]
    if not checked or len(set(checked)) < len(checked):
        raise ValueError(f"levels must name at least one level, and none twice, not {checked}")
    return checked


def _check_count(method: Method | paths.Method, n: int) -> None:
    if not method.outer.independent:
        replicates = method.driver.replicates
        if n < replicates or n & (n - 1):
            raise ValueError(
                f"with QMC outer points, n must be a power of two of at least {replicates}, not {n}"
            )
        check_size(method.outer, n // replicates, 1)


def _sample(
    session: Session, source: Source, levels: list[int], n: int, beyond: float = 0.0
) -> dict[int, LevelSums]:
    session.stages.clear()
    state = session.open(source.stage)
    state.targets = dict.fromkeys(levels, n)
    session.fill(source, beyond)
    return {level: state.sums[level] for level in levels}
