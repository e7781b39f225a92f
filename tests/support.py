"""Helpers for the tests. Statistical checks allow 4.5 standard errors: odds of 1 in 150,000."""

import json
import os
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import nestqmc as nq

ROOT = Path(__file__).parents[1]
SIGMAS = 4.5
# Runs the statistical tests under other seeds, to show that they do not lean on these.
SEED = int(os.environ.get("NESTQMC_TEST_SEED", 0))


def assert_mean(samples, expected):
    samples = np.asarray(samples, float)
    assert abs(samples.mean() - expected) <= SIGMAS * samples.std(ddof=1) / np.sqrt(samples.size)


def assert_agrees(result, expected, slack=0.0):
    assert result.converged, result.message
    assert abs(result.value - expected) <= SIGMAS * result.std_error + result.bias + slack


def assert_honest(results, expected):
    """Reject errors that are larger than the runs state, or that lean one way."""
    errors = np.array([r.value - expected for r in results])
    # Each error bar rests on about 14 degrees of freedom. The odds are under 1 in 10,000.
    limit = stats.f.isf(1e-4, len(results), 14 * len(results) / 4)
    assert np.mean(np.square(errors / [r.rmse for r in results])) <= limit
    allowed = SIGMAS * np.linalg.norm([r.std_error for r in results]) + sum(r.bias for r in results)
    assert abs(errors.sum()) <= allowed


def assert_calibrated(run, expected, rmse, seeds):
    """Reject, at odds of 1 in 10,000, an RMSE no larger than asked and a coverage of 95%."""
    results = [run(SEED * 10**6 + seed) for seed in range(seeds)]
    assert all(result.converged for result in results)
    achieved = np.sqrt(np.mean([(result.value - expected) ** 2 for result in results]))
    assert achieved <= rmse * np.sqrt(stats.chi2.isf(1e-4, seeds) / seeds)
    covered = sum(low <= expected <= high for low, high in (r.interval() for r in results))
    assert covered >= stats.binom.ppf(1e-4, seeds, 0.95)
    assert_honest(results, expected)


def runs(model, quantity, count, **options):
    """Return the results under `count` seeds, whether they converge or not."""
    with warnings.catch_warnings(action="ignore", category=nq.ConvergenceWarning):
        seeds = range(SEED * count, (SEED + 1) * count)
        return [nq.estimate(model, quantity, seed=s, workers=1, **options) for s in seeds]


def problem(loss, outer_dim=1, inner_dim=1, **more):
    return nq.NestedProblem(outer_dim=outer_dim, inner_dim=inner_dim, loss=loss, **more)


def suite_case(name):
    case = nq.suite.case(name)
    return case.problem, case.quantity, case.exact


def never_sampled(**dims):
    def loss(s, z):
        raise AssertionError("sampling began before the arguments were checked")

    return problem(loss, **dims)


def python(*arguments, env=None, **options):
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        capture_output=True,
        encoding="utf-8",
        env=os.environ | {"PYTHONUTF8": "1"} | (env or {}),
        timeout=600,
        **options,
    )


def script_json(path, *arguments):
    done = python(ROOT / path, *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


class Recorded:
    """A loss that notes each call's size and thread, and may sleep for each evaluation."""

    def __init__(self, loss, seconds=0.0):
        self.loss, self.seconds, self.calls = loss, seconds, []

    def __call__(self, s, z):
        self.calls.append((z.shape[0] * z.shape[1], threading.get_ident()))
        if self.seconds:
            time.sleep(self.seconds * z.shape[0] * z.shape[1])
        return self.loss(s, z)

    @property
    def evaluations(self):
        return sum(size for size, _ in self.calls)


def stop_at(cost):
    """Return a progress function that presses Ctrl-C once this much has been spent."""

    def progress(spent, expected):
        if spent >= cost:
            raise KeyboardInterrupt

    return progress


def another_default_rng(seed=None):
    return np.random.Generator(np.random.SFC64(seed))
