"""The time and memory of auto's own work, apart from the model's."""

import time
import warnings
from dataclasses import replace

import nestqmc as nq

VAR = nq.ValueAtRisk(0.99)


def own_seconds(problem, budget, seed):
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
        nq.estimate(watched, VAR, max_cost=budget, seed=seed, workers=1, progress=False)
    return time.perf_counter() - started - sum(inside)
