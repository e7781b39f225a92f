"""The Asian call against QMCPy's multilevel routines, at equal achieved error."""

import time
import warnings

import numpy as np
import qmcpy
from memory import peak_megabytes
from timing import Ratio

import nestqmc as nq

ASIAN, RUNS = nq.suite.case("asian"), 16
TERMS = {"volatility": 0.2, "start_price": 100, "strike_price": 100, "interest_rate": 0.05}


def theirs(routine, points, rmse):
    def run(seed):
        option = qmcpy.FinancialOption(points(seed), option="ASIAN", **TERMS)
        with warnings.catch_warnings(action="ignore"):
            return routine(option, rmse_tol=rmse).integrate()[0]

    return run


def ours(rmse):
    return lambda seed: (
        nq.estimate(ASIAN.problem, ASIAN.quantity, rmse=rmse, seed=seed, workers=1).value
    )


def measure(run):
    """Return the achieved RMSE and the mean seconds."""
    run(RUNS)
    started = time.perf_counter()
    errors = np.array([run(seed) for seed in range(RUNS)]) - ASIAN.exact
    return np.sqrt(np.mean(errors**2)), (time.perf_counter() - started) / RUNS


def ratios():
    rivals = {
        "CubMLQMC": (lambda seed: qmcpy.DigitalNetB2(replications=32, seed=seed), 2e-3, 10),
        "CubMLMC": (lambda seed: qmcpy.IIDStdUniform(seed=seed), 1e-2, 5),
    }
    for name, (points, tolerance, target) in rivals.items():
        error, seconds = measure(theirs(getattr(qmcpy, name), points, tolerance))
        rmse = error
        # Our tolerance is tightened until our achieved error is no larger than theirs.
        while (found := measure(ours(rmse)))[0] > error:
            rmse *= 0.8
        detail = f"RMSE {found[0]:.1e} in {found[1]:.3f} s against {error:.1e} in {seconds:.2f} s"
        yield Ratio(f"Asian call against {name}", seconds / found[1], target, detail)
    lookback = "nq.paths.GBM(volatility=0.2), nq.paths.Lookback()"
    code = f"nq.level_statistics({lookback}, levels=[14], n=2000)"
    yield Ratio("peak memory at 2¹⁴ steps, MB", peak_megabytes(code), 500, "lookback", at_most=True)
