"""Measure how methods behave, at fixed sample sizes."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.execution import Runner
from nestqmc.multilevel.diagnostics import LevelStatistics, statistics_of
from nestqmc.multilevel.hierarchy import Batch, Block
from nestqmc.multilevel.loop import source_for
from nestqmc.multilevel.rates import fit_slope
from nestqmc.multilevel.session import Session, Source
from nestqmc.multilevel.tally import Tally
from nestqmc.nested.hierarchy import NestedHierarchy
from nestqmc.nested.method import Method, as_method
from nestqmc.nested.outer import Outer
from nestqmc.nested.pilot import IN_PILOT, Pilot
from nestqmc.nested.plan import Plan, check_quantity, check_sizes
from nestqmc.nested.problem import NestedProblem
from nestqmc.nested.quantities import Expectation, Probability
from nestqmc.progress import Progress, reporter
from nestqmc.samplers import IID
from nestqmc.samplers.streams import resolve_seed


def level_statistics(
    problem: NestedProblem,
    quantity: Probability | Expectation,
    *,
    method: Method | str = "mlqmc",
    levels: Iterable[int] = range(7),
    n: int = 20_000,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: Progress = None,
) -> LevelStatistics:
    """Draw `n` samples on each of `levels`, and fit the method's rates.

    With QMC outer points, `n` must be a power of two. The other arguments are those of `estimate`.

    Examples
    --------
    >>> import nestqmc as nq
    >>> put, loss = nq.models.single_put(), nq.Probability(0.476887)
    >>> stats = nq.level_statistics(put, loss, method="mlmc", levels=range(6), seed=0)
    >>> round(2 * stats.beta)
    1
    """
    options = {"seed": seed, "workers": workers, "executor": executor, "progress": progress}
    return compare_methods(problem, quantity, {"": method}, levels=levels, n=n, **options)[""]  # type: ignore[arg-type]


def compare_methods(
    problem: NestedProblem,
    quantity: Probability | Expectation,
    methods: Iterable[str] | Mapping[str, Method | str],
    *,
    levels: Iterable[int] = range(7),
    n: int = 20_000,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: Progress = None,
) -> dict[str, LevelStatistics]:
    """Return `level_statistics` for several presets, or for a mapping from labels to methods.

    Methods that differ only in smoothing and coupling share their samples, and so their cost.
    """
    _checks.instance("problem", problem, NestedProblem)
    _checks.instance("quantity", quantity, Probability, Expectation)
    if not isinstance(methods, Mapping):
        methods = {name: name for name in ([methods] if isinstance(methods, str) else methods)}
    composed = {label: as_method(method) for label, method in methods.items()}
    levels, seed = _checked_levels(levels), resolve_seed(seed)
    n = _checks.integer("n", n, low=2)
    families: dict[Method, list[str]] = {}
    for label, method in composed.items():
        check_sizes(problem, method, max(levels))
        check_quantity(method, quantity)
        _check_count(method, n, problem.outer_dim)
        families.setdefault(replace(method, smoothing=None, coupling="plain"), []).append(label)
    found = {}
    with Runner(workers, executor) as runner, reporter(progress) as report:
        for shared, labels in families.items():
            plan = Plan(Pilot(problem, seed), quantity, shared, None)
            with _checks.locating(IN_PILOT):
                outputs = [replace(plan, method=composed[label]).main_output() for label in labels]
                hierarchy = plan.hierarchy(outputs)
            source = source_for(hierarchy, shared.outer, shared.driver)
            tallies = _sample(Session(seed, runner, report), source, levels, n)
            for i, label in enumerate(labels):
                found[label] = statistics_of(tallies, hierarchy.refinement, i)
    return {label: found[label] for label in composed}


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
        a, b = (self.inner.means(s, block._keys(name), self.inner_size(level)) for name in "ab")
        return Batch((a - b) ** 2 / 2, np.zeros_like(a))


def inner_variance(
    problem: NestedProblem,
    *,
    method: Method | str = "mlqmc",
    levels: Iterable[int] = range(7),
    n: int = 1000,
    seed: int | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: Progress = None,
) -> InnerVariance:
    """Measure the inner mean's variance in `n` scenarios, at each level's inner size.

    The arguments are those of `level_statistics`.
    """
    _checks.instance("problem", problem, NestedProblem)
    method, levels, seed = as_method(method), _checked_levels(levels), resolve_seed(seed)
    n = _checks.integer("n", n, low=2)
    check_sizes(problem, method, max(levels))
    with Runner(workers, executor) as runner, reporter(progress) as report:
        with _checks.locating(IN_PILOT):
            parts = replace(method, precision="double")
            inner = Plan(Pilot(problem, seed), Expectation(np.asarray), parts, None).inner
        noise = _InnerNoise(Outer(problem), inner, method.inner_size, [])
        tallies = _sample(Session(seed, runner, report), Source(noise, IID(), 1), levels, n)
    sizes = np.array([noise.inner_size(level) for level in levels])
    stats = statistics_of(tallies, noise.refinement)
    eta = fit_slope(-np.log(sizes), stats.mean, stats.mean_error)
    return InnerVariance(sizes, stats.mean, stats.mean_error, *eta)


def _checked_levels(levels: Iterable[int]) -> list[int]:
    _checks.instance("levels", levels, Iterable)
    checked = [_checks.integer("a level", level, low=0, high=60) for level in levels]
    if not checked or len(set(checked)) < len(checked):
        raise ValueError(f"levels must name at least one level, and none twice, not {checked}")
    return checked


def _check_count(method: Method, n: int, dim: int) -> None:
    if not method.outer._independent:
        replicates = method.driver.replicates
        if n < replicates or n & (n - 1):
            raise ValueError(
                f"with QMC outer points, n must be a power of two of at least {replicates}, not {n}"
            )
        method.outer._check(n // replicates, dim)


def _sample(session: Session, source: Source, levels: list[int], n: int) -> dict[int, Tally]:
    ledger = session.open(source.stage)
    ledger.targets = dict.fromkeys(levels, n)
    session.fill(source)
    return {level: ledger.tallies[level] for level in levels}
