"""A call's 99% value at risk under Heston's model: time steps refined, against one fixed grid."""

import argparse
import functools
import itertools
import math
import sys
import time
from dataclasses import replace

import numpy as np
from scipy.interpolate import RectBivariateSpline

import nestqmc as nq
from nestqmc import _checks
from nestqmc.cli import common
from nestqmc.suite.drawn.paths import heston_call

SPOT, STRIKE, VARIANCE = 100.0, 100.0, 0.04
SPEED, LEVEL, NOISE, RHO = 1.5, 0.04, 0.5, -0.7
# The option has a year left at the horizon. The rate is zero.
HORIZON, MATURITY = 1 / 12, 1.0
TODAY = heston_call(SPOT, STRIKE, HORIZON + MATURITY, VARIANCE, SPEED, LEVEL, NOISE, RHO)


def scenario(y):
    """Return the spot and the variance in a month, both lognormal."""
    spot, variance = math.sqrt(VARIANCE * HORIZON), NOISE * math.sqrt(HORIZON / VARIANCE)
    shock = RHO * y[:, 0] + math.sqrt(1 - RHO**2) * y[:, 1]
    return np.column_stack(
        [
            SPOT * np.exp(spot * y[:, 0] - spot**2 / 2),
            VARIANCE * np.exp(variance * shock - variance**2 / 2),
        ]
    )


def loss(s, z):
    """Return the holder's loss along Euler's steps, with full truncation."""
    h = MATURITY / z.shape[2]
    log_spot, variance = np.log(s[:, :1]), s[:, 1:]
    for k in range(z.shape[2]):
        step = np.maximum(variance, 0) * h
        root, first, second = np.sqrt(step), z[:, :, k, 0], z[:, :, k, 1]
        log_spot = log_spot - step / 2 + root * first
        shock = RHO * first + math.sqrt(1 - RHO**2) * second
        variance = variance + SPEED * (LEVEL * h - step) + NOISE * root * shock
    return TODAY - np.maximum(np.exp(log_spot) - STRIKE, 0)


PROBLEM = nq.NestedProblem(outer_dim=2, inner_dim=2, scenario=scenario, loss=loss, steps=8)
RISK = nq.ValueAtRisk(0.99)

# The rest compares methods. A fixed one runs on one grid, and its cost is counted in steps too.
LEVELS = nq.Method.preset(
    "amlqmc",
    outer=nq.samplers.Sobol(),
    smoothing=nq.Kernel(),
    importance=nq.Importance(),
    inner_size=64,
)
METHODS = {
    "auto": "auto",
    "multilevel": LEVELS,
    "multi-index": replace(LEVELS, driver=nq.MultiIndex()),
    "fixed-auto": "auto",
    "fixed-qmc": "qmc",
}
COLUMNS = {
    "method": "{name}",
    "tolerance": "{tolerance:g}",
    "grid": "{grid}",
    "achieved": "{achieved:.2g}",
    "reported": "{reported:.2g}",
    "mean steps": "{cost:.2e}",
    "median steps": "{median_cost:.2e}",
    "seconds": "{seconds:.1f}",
    "converged": "{converged:.0%}",
}


def flat_loss(s, z):
    return loss(s, z.reshape(*z.shape[:2], -1, 2))


@functools.cache
def reference():
    """Return the value at risk from Fourier prices, and some scenarios with just that loss."""
    axis = np.linspace(-5, 5, 31)
    nodes = scenario(np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2))
    prices = [heston_call(s, STRIKE, MATURITY, v, SPEED, LEVEL, NOISE, RHO) for s, v in nodes]
    spline = RectBivariateSpline(axis, axis, np.reshape(prices, (len(axis), -1)), kx=5, ky=5)
    y = nq.samplers.Sobol().normal(1, 2**22, 2, seed=0)[0]
    losses = TODAY - spline.ev(*y.T)
    value = float(np.quantile(losses, RISK.level))
    return value, scenario(y[np.argsort(np.abs(losses - value))[:256]])


def grid_bias(steps, rmse):
    """Return a grid's bias in the quantile: to first order, its mean bias at the quantile."""
    value, states = reference()
    edge = nq.NestedProblem.from_table(states, inner_dim=2 * steps, loss=flat_loss)
    return (
        nq.estimate(edge, nq.Expectation(lambda g: g), rmse=rmse, seed=0, workers=1).value - value
    )


@functools.cache
def fixed_grid(tolerance):
    """Return the fewest steps whose bias is within half the tolerance, and that bias.

    The search takes a reference, which a user would lack, and is not charged.
    """
    steps = 1
    while abs(bias := grid_bias(steps, tolerance / 20)) > tolerance / 2:
        steps *= 2
    return steps, bias


def run(name, tolerance, max_cost, **options):
    problem, steps, rmse = PROBLEM, 1, tolerance
    if fixed := name.startswith("fixed"):
        steps, bias = fixed_grid(tolerance)
        problem = nq.NestedProblem(
            outer_dim=2, inner_dim=2 * steps, scenario=scenario, loss=flat_loss
        )
        # The run cannot see the grid's bias, so it gets what that leaves of the tolerance.
        rmse = math.sqrt(tolerance**2 - bias**2)
    started = time.perf_counter()
    result = nq.estimate(
        problem, RISK, rmse=rmse, method=METHODS[name], max_cost=max_cost / steps, **options
    )
    return {
        "grid": steps if fixed else "refined",
        "error": result.value - reference()[0],
        "reported": result.rmse,
        "cost": result.cost * steps,
        "seconds": time.perf_counter() - started,
        "converged": result.converged,
    }


def summary(runs):
    means = {key: np.mean([run[key] for run in runs]) for key in runs[0] if key != "grid"}
    achieved = math.sqrt(np.mean([run["error"] ** 2 for run in runs]))
    median = np.median([run["cost"] for run in runs])
    return means | {"grid": runs[0]["grid"], "achieved": achieved, "median_cost": median}


def main(args):
    names = [_checks.choice("method", name, METHODS) for name in common.names(args.methods)]
    rows = []
    with common.run_options(args) as options:
        for tolerance, name in itertools.product(args.tolerances, names):
            _checks.above("--tolerances", tolerance)
            runs = [
                run(name, tolerance, args.max_cost, **options | {"seed": seed})
                for seed in common.seeds(args)
            ]
            rows.append({"name": name, "tolerance": tolerance} | summary(runs))
    value = reference()[0]
    heading = f"The value at risk is {value:.4f}, of a price of {TODAY:.4f}. {args.runs} runs each."
    text = f"{heading}\n\n{common.tabulate(COLUMNS, rows)}"
    common.show(args, {"reference": value, "rows": rows}, text)
    return 0 if all(row["converged"] == 1 for row in rows) else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--methods", nargs="+", default=list(METHODS))
    add("--tolerances", nargs="+", type=float, default=[0.1], help="in loss units")
    add("--runs", type=int, default=6, help="seeds for each row (default: 6)")
    add("--max-cost", type=float, default=2e9, help="time steps for one run (default: 2e9)")
    common.add_run_options(parser)
    sys.exit(common.execute(parser, main))
