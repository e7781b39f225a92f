"""Models that run elsewhere: few batches, failures, existing results, and yesterday's proxy."""

import functools
import itertools
import math
import time
import warnings
from dataclasses import replace

import numpy as np
from race import is_scalar
from timing import Ratio, race

import nestqmc as nq
from nestqmc.execution.workers import processes
from nestqmc.nested.estimator.outputs import value_on
from nestqmc.nested.problem import scenarios, table_of

BUDGET, VAR = 2**14, nq.ValueAtRisk(0.99)
# A polynomial has its best chance with few risk factors.
MOST_FACTORS = 15
# Cases whose scenarios are prices or indices, which a move of the market multiplies.
MOVED = "put", "32 calls", "insurer", "annuity", "barrier stocks", "hedged book"


def geometric_mean(values):
    return math.exp(np.mean(np.log(values)))


def rmse(errors):
    return math.sqrt(np.mean(np.square(errors)))


def auto(problem, quantity, budget, seed, **options):
    with warnings.catch_warnings(action="ignore"):
        return nq.estimate(problem, quantity, max_cost=budget, seed=seed, workers=1, **options)


def failing(problem, quantity, budget, seed):
    rng = np.random.default_rng(seed)

    def loss(s, z):
        return np.where(rng.random(z.shape[:2]) < 0.001, np.nan, problem.loss(s, z))

    return auto(replace(problem, loss=loss), quantity, budget, seed, max_failures=0.01)


def restrictions():
    """Race restricted runs against free ones, on every third of the suite's scalar cases."""
    names = [x for x in nq.suite.names() if is_scalar(nq.suite.case(x).problem)][::3]
    methods = {"free": auto, **{f"{k} batches": functools.partial(auto, batches=k) for k in (3, 2)}}
    methods["0.1% failing"] = failing
    curves = nq.error_curves(names, methods, budgets=BUDGET, seeds=8, workers=2)
    errors = {(x["case"], x["method"]): x["rmse"] for x in curves.rows}
    # A ratio to a rounding error says nothing, and would swamp the mean.
    names = [x for x in names if errors[x, "free"] > 1e-10 * abs(nq.suite.case(x).exact)]
    for row, target in zip(curves.totals[1:], (1.5, 3, 1.1), strict=True):
        ratio = geometric_mean([errors[x, row["method"]] / errors[x, "free"] for x in names])
        detail = f"on {len(names)} problems; {row['coverage']:.1%} covered"
        yield Ratio(f"{row['method']}: RMSE over a free run's", ratio, target, detail, True)


def polynomial_fits(s, means):
    """Yield the fitted values of least squares, for each total degree that has up to 300 terms."""
    x, terms = ((s - s.mean(axis=0)) / (s.std(axis=0) + 1e-300)).T, [np.ones(len(s))]
    for degree in range(1, 11):
        if math.comb(len(x) + degree, degree) > 300:
            return
        terms += [math.prod(some) for some in itertools.combinations_with_replacement(x, degree)]
        basis = np.array(terms) / (np.linalg.norm(terms, axis=1, keepdims=True) + 1e-300)
        yield np.linalg.lstsq(basis @ basis.T, basis @ means, rcond=1e-13)[0] @ basis


def against_polynomials(name, seeds, n=2**15):
    """Return our RMSE over the best degree's, and the share of intervals that cover."""
    case, ours, theirs, covered = nq.suite.case(name), [], [], []
    problem, weights = case.problem, np.full(n, 1 / n)
    for seed in seeds:
        rng = np.random.default_rng(seed)
        s = (problem.scenario or np.asarray)(rng.standard_normal((n, problem.outer_dim)))
        values = problem.loss(s := s.reshape(n, -1), rng.standard_normal((n, 2, problem.inner_dim)))
        with warnings.catch_warnings(action="ignore"):
            result = nq.estimate_from_results(s, values, case.quantity)
        ours.append(result.value - case.exact)
        covered.append(result.interval()[0] <= case.exact <= result.interval()[1])
        fits = polynomial_fits(s, values.mean(axis=1))
        # A function of g may refuse values that the loss never takes.
        fits = (h.clip(values.min(), values.max()) for h in fits)
        theirs.append([value_on(case.quantity, h, weights) - case.exact for h in fits])
    return rmse(ours) / min(map(rmse, np.transpose(theirs))), np.mean(covered)


def has_few_factors(problem):
    """Say whether the scenarios are an array of a few numbers, drawn from a continuous law."""
    if not is_scalar(problem) or table_of(problem):
        return False
    s = scenarios(problem, np.zeros((2, problem.outer_dim)))
    return s.ndim == 2 and s.shape[1] <= MOST_FACTORS


def is_ordinary(case):
    """Say whether a case has a usual level, so that 2¹⁵ scenarios show its tail."""
    level = getattr(case.quantity, "level", 0.9)
    return 0.005 <= level <= 0.995 and not (
        isinstance(case.quantity, nq.Probability) and case.exact < 0.005
    )


def from_results():
    cases = map(nq.suite.case, nq.suite.names())
    names = [x.name for x in cases if has_few_factors(x.problem) and is_ordinary(x)]
    with processes(2) as pool:
        found = list(pool.map(functools.partial(against_polynomials, seeds=range(5)), names))
    ratios, covered = np.transpose(found)
    detail = (
        f"median {np.median(ratios):.2f} of {len(names)} problems; {covered.mean():.1%} covered"
    )
    name = "existing results: RMSE over the best polynomial's"
    return Ratio(name, geometric_mean(ratios), 1, detail, True)


def with_yesterdays_proxy(name, seeds):
    """Return the RMSE on 1,024 evaluations with yesterday's proxy, over that without it."""
    case = nq.suite.case(name)
    today = replace(case.problem, scenario=lambda y: 1.02 * case.problem.scenario(y))
    exact, errors = auto(today, case.quantity, 2**18, 1000).value, []
    for seed in seeds:
        start = nq.Proxy(start=auto(case.problem, case.quantity, BUDGET, 500 + seed).proxy)
        errors.append(
            [
                auto(today, case.quantity, 1024, seed, method=x).value - exact
                for x in (start, "auto")
            ]
        )
    warm, cold = map(rmse, np.transpose(errors))
    return warm / cold


def warm_starts():
    ratios = [with_yesterdays_proxy(name, range(32)) for name in MOVED]
    detail = f"{min(ratios):.2f} to {max(ratios):.2f}"
    return Ratio(
        "yesterday's proxy: RMSE over a fresh run's", geometric_mean(ratios), 0.5, detail, True
    )


def slow_to_start():
    calls = []

    def loss(s, z):
        calls.append(time.sleep(2))
        return np.maximum(1.1 - np.exp(0.1 * s + 0.02 * z.sum(axis=2)), 0)

    started = time.perf_counter()
    auto(nq.NestedProblem(outer_dim=1, inner_dim=108, loss=loss), VAR, 25_000, 0)
    name = "2 s a call, 25,000 evaluations: seconds on one worker"
    return Ratio(name, time.perf_counter() - started, 40, f"{len(calls)} calls", True)


def pure_python():
    def loss(s, z):
        return s[0] + z[0] + 1e-12 * sum(math.sin(k) for k in range(40_000))

    problem = nq.NestedProblem(outer_dim=1, inner_dim=1, loss=loss, vectorized=False)

    def run(**options):
        return nq.estimate(problem, VAR, max_cost=10_000, seed=0, workers=2, **options).cost

    threads, apart = race(run, functools.partial(run, executor="processes"), rounds=1, warm=False)
    detail = f"{apart * 1e4:.0f} against {threads * 1e4:.0f} s"
    return Ratio(
        "a loss in pure Python: two processes against two threads",
        threads / apart,
        None,
        detail,
    )


def ratios():
    yield from restrictions()
    yield from (measure() for measure in (from_results, warm_starts, slow_to_start, pure_python))
