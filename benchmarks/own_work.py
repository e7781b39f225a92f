"""The time and memory of auto's own work, apart from the model's."""

import time
import warnings
from dataclasses import replace

import numpy as np
from memory import peak_megabytes
from timing import Ratio

import nestqmc as nq
from nestqmc.suite.fixed.published import numpy_calls

# Problems that are large in one way, by their size n.
LARGE = {
    "outer dimensions": (
        2000,
        "nq.NestedProblem(outer_dim={n}, inner_dim=1, scenario=lambda y: np.exp(0.3 * y), "
        "loss=lambda s, z: s.mean(axis=1)[:, None] * np.exp(0.1 * z[..., 0]))",
    ),
    "inner dimensions": (
        2000,
        "nq.NestedProblem(outer_dim=1, inner_dim={n}, "
        "loss=lambda s, z: np.maximum(s + z.cumsum(axis=2).mean(axis=2) / {n} ** 0.5, 0))",
    ),
    "rows": (
        10**6,
        "nq.NestedProblem.from_table(np.random.default_rng(0).normal(size=({n}, 5)), inner_dim=1, "
        "loss=lambda s, z: np.maximum(s.sum(axis=1)[:, None] + z[..., 0], 0))",
    ),
}
VAR = nq.ValueAtRisk(0.99)


def own_seconds(problem, budget, seed, quantity=VAR):
    """Return a run's time, less that in the user's functions."""
    inside = []

    def timed(function):
        def call(*arguments):
            started = time.perf_counter()
            values = function(*arguments)
            inside.append(time.perf_counter() - started)
            return values

        return call

    scenario = problem.scenario if problem.outer_dim == 1 else timed(problem.scenario)
    watched = replace(problem, loss=timed(problem.loss), scenario=scenario)
    started = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=nq.ConvergenceWarning):
        nq.estimate(watched, quantity, max_cost=budget, seed=seed, workers=1, progress=False)
    return time.perf_counter() - started - sum(inside)


def ratios():
    calls = numpy_calls(64)
    own_seconds(calls, 2**10, 0)
    for power, most in ((10, 0.3), (14, 1)):
        seconds = np.median([own_seconds(calls, 2**power, seed) for seed in range(7)])
        name = f"auto's own seconds on 2^{power} evaluations"
        yield Ratio(name, seconds, most, "64 calls, median of 7 seeds", at_most=True)
    for name, (size, code) in LARGE.items():
        problems = (eval(code.format(n=n)) for n in (size // 4, size))
        small, large = (own_seconds(problem, 2**14, 0) for problem in problems)
        detail = f"{large:.1f} s at {size:,}, on 2^14 evaluations"
        yield Ratio(f"own time with 4× the {name}", large / small, 5, detail, at_most=True)
        run = f"nq.estimate({code.format(n=size)}, nq.{VAR}, max_cost=2**14, seed=0, workers=1)"
        peak = peak_megabytes(f"import numpy as np\n{run}")
        yield Ratio(f"peak memory at {size:,} {name}, MB", peak, 500, "", at_most=True)
