"""Cheap losses at loose tolerances, and the kernel, against release 1.0."""

from functools import partial

import numpy as np
from releases import release
from timing import Ratio, race

import nestqmc
from nestqmc.suite.fixed.published import numpy_calls


def cases(nq, restated=lambda problem: problem):
    def estimates(problem, quantity, seeds, **options):
        return lambda workers: [
            nq.estimate(problem, quantity, seed=seed, workers=workers, **options)
            for seed in range(seeds)
        ]

    def kernel(workers):
        nq.level_statistics(calls, above, levels=[0], n=2**15, seed=0, workers=workers)

    calls, var, weights = nq.models.call_portfolio(32), nq.ValueAtRisk(0.995), np.linspace(1, 2, 8)
    above = nq.Probability(calls.threshold)
    line = nq.NestedProblem(outer_dim=1, inner_dim=1, loss=lambda s, z: s + z[..., 0])
    product = nq.NestedProblem(
        outer_dim=8, inner_dim=8, loss=lambda s, z: (s @ weights)[:, None] + abs(z @ weights)
    )
    return {
        "the kernel at d = 32": kernel,
        "the compiled put, VaR to 1%": estimates(nq.models.single_put(), var, 8, rtol=0.01),
        "a one-line loss, VaR to 1%": estimates(line, var, 8, rtol=0.01),
        "a one-line loss, VaR to 0.05%": estimates(line, var, 2, rtol=5e-4),
        "a loss that rounds by batch, VaR to 1%": estimates(product, var, 4, rtol=0.01),
        "32 calls in NumPy, to 1e-3": estimates(restated(numpy_calls(32)), above, 2, rmse=1e-3),
    }


def once(case, workers):
    case(workers)
    return 1


def ratios():
    with release("1.0") as first:
        both = cases(first.package, first.restated), cases(nestqmc)
        for name in both[0]:
            for workers in (1, 2):
                old, new = race(*(partial(once, x[name], workers) for x in both), rounds=15)
                label = f"{name}, workers={workers}: time over release 1.0's"
                yield Ratio(label, new / old, 1.15, f"{new * 1e3:.0f} ms", at_most=True)
