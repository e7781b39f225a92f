"""Profiles and derived quantities: their errors and coverage on 2¹⁴ evaluations, and their time."""

import numpy as np
from own_work import own_seconds
from timing import Ratio

import nestqmc as nq
from nestqmc.suite.fixed.wider import exposure_profile

BUDGET = 2**14


def errors(cases, seeds):
    """Return the relative RMSE of each of one problem's cases, and the share that was covered."""
    exact, asked = np.array([x.exact for x in cases]), [x.quantity for x in cases]
    runs = [
        nq.estimate(cases[0].problem, asked, max_cost=BUDGET, seed=seed, progress=False)
        for seed in range(seeds)
    ]
    values, low, high = np.array([[(r.value, *r.interval()) for r in run] for run in runs]).T
    rmse = np.sqrt(np.mean((values.T / exact - 1) ** 2, axis=0))
    return 100 * rmse, 100 * np.mean((exact >= low.T) & (exact <= high.T))


def ratios():
    rmse, covered = errors(exposure_profile(), 8)
    typical = f"exposures {np.median(rmse[:20]):.2g}% and quantiles {np.median(rmse[20:]):.2g}%"
    yield Ratio("profile: worst RMSE of 40, %", rmse.max(), 0.3, f"medians: {typical}", True)
    yield Ratio("profile: covered, %", covered, 90, "8 seeds")
    few, many = (
        own_seconds(cases[0].problem, BUDGET, 0, [x.quantity for x in cases])
        for cases in map(exposure_profile, (20, 100))
    )
    yield Ratio("own time, 100 dates over 20", many / few, 10, f"{many:.0f} s, {few:.0f} s", True)
    for name, most in {
        "volatility bump": 3,
        "volatility bump, tiny": 3,
        "Ishigami index": None,
    }.items():
        (rmse,), covered = errors([nq.suite.case(name)], 60)
        yield Ratio(f"{name}: RMSE, %", rmse, most, "60 seeds", True)
        yield Ratio(f"{name}: covered, %", covered, 90, "60 seeds")
