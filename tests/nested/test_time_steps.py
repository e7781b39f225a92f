"""Inner models that are discretised in time."""

import math

import numpy as np
import pytest
from scipy import stats
from support import (
    SEED,
    SIGMAS,
    assert_agrees,
    assert_calibrated,
    assert_honest,
    never_sampled,
    problem,
    runs,
    suite_case,
)

import nestqmc as nq
from nestqmc.nested.estimator.extrapolation import extrapolate
from nestqmc.samplers import Sobol

MEAN, RISK = nq.Expectation(np.asarray), nq.ValueAtRisk(0.95)
DIAGONAL = nq.Method.preset("amlqmc", outer=Sobol(), smoothing=nq.Kernel(), inner_size=8)
INDICES = nq.Method.preset("amlqmc", driver=nq.MultiIndex(), smoothing=nq.Kernel(), inner_size=8)


def euler(s, z):
    """Return a stock that grows by half, which two steps understate by 5%."""
    h = 1 / z.shape[2]
    return np.exp(0.2 * s) * (1 + 0.5 * h + 0.2 * math.sqrt(h) * z[..., 0]).prod(axis=2)


GROWTH, QUANTILE = problem(euler, steps=2), math.exp(0.5 + 0.2 * stats.norm.ppf(0.95))


def test_the_error_counts_the_bias_of_the_steps():
    def run(seed):
        return nq.estimate(GROWTH, RISK, rmse=0.01, seed=seed)

    assert_calibrated(run, QUANTILE, 0.01, seeds=6)


@pytest.mark.parametrize("method", [DIAGONAL, INDICES, "qmc"])
@pytest.mark.parametrize(
    ("quantity", "exact"), [(nq.Probability(QUANTILE), 0.05), (MEAN, math.exp(0.52))]
)
def test_levels_refine_the_steps(method, quantity, exact):
    assert_agrees(nq.estimate(GROWTH, quantity, rmse=0.01, method=method, seed=SEED), exact)


@pytest.mark.parametrize("method", [DIAGONAL, INDICES])
def test_levels_find_a_shortfall(method):
    exact = math.exp(0.52) * stats.norm.cdf(0.2 - stats.norm.ppf(0.95)) / 0.05
    result = nq.estimate(GROWTH, nq.ExpectedShortfall(0.95), rmse=0.04, method=method, seed=SEED)
    assert_agrees(result, exact)


@pytest.mark.parametrize("steps", [1, 3])
def test_the_loss_gets_standard_normal_increments_on_doubling_grids(steps):
    seen = {}

    def loss(s, z):
        seen.setdefault(z.shape[2:], []).append(z.reshape(-1, z.shape[2] * 2).copy())
        return s + z[..., 0].mean(axis=2)

    stated = problem(loss, inner_dim=2, steps=steps)
    nq.level_statistics(stated, MEAN, method="mlmc", levels=range(3), n=64, seed=SEED, workers=1)
    assert set(seen) == {(steps << j, 2) for j in range(3)}
    z = np.concatenate(seen[4 * steps, 2])
    assert np.abs(z.T @ z / len(z) - np.eye(8 * steps)).max() <= SIGMAS * math.sqrt(2 / len(z))


def test_level_statistics_telescope_and_show_eulers_bias():
    found = nq.level_statistics(GROWTH, MEAN, method="mlqmc", levels=range(4), n=512, seed=SEED)
    grids = math.exp(0.02) * (1 + 0.5 / (steps := 2 * 2 ** np.arange(4))) ** steps
    assert (np.abs(found.mean - np.diff(grids, prepend=0)) <= SIGMAS * found.mean_error).all()
    assert found.cost.tolist() == [32 * 2, 64 * 6, 128 * 12, 256 * 24]


def test_a_barrier_between_the_dates_is_met():
    def survives(s, z):
        path = z[..., 0].cumsum(axis=2) / math.sqrt(z.shape[2])
        return 1.0 * (path.max(axis=2) < 1.5 * np.exp(0.2 * s))

    exact = 2 * stats.norm.cdf(1.5 * math.exp(0.2 * stats.norm.ppf(0.1))) - 1
    result = nq.estimate(problem(survives, steps=4), nq.ValueAtRisk(0.1), rmse=0.03, seed=SEED)
    assert_agrees(result, exact)


@pytest.mark.parametrize("order", [0.5, 1, 2])
@pytest.mark.parametrize("noise", [0, 0.003])
def test_the_extrapolation_finds_the_order_of_the_bias(order, noise):
    biases = 2.0 ** (-order * np.arange(6)) + 0.3 * 4.0 ** (-order * np.arange(6))
    changes = -np.diff(biases) + noise * np.random.default_rng(SEED).standard_normal(5)
    later, error = extrapolate(changes, np.full(5, noise))
    assert abs(later - biases[-1]) < SIGMAS * error
    assert error < biases[-1] / 4 + 5 * noise


def test_a_maximum_on_the_grid_is_extrapolated_at_half_order():
    def highest(s, z):
        return s + np.maximum(z[..., 0].cumsum(axis=2).max(axis=2), 0) / math.sqrt(z.shape[2])

    results = runs(problem(highest, steps=2), nq.ValueAtRisk(0.5), 6, max_cost=3e5)
    assert_honest(results, math.sqrt(2 / math.pi))
    # Even on 256 steps, the maximum itself is 0.036 too low.
    assert np.median([r.rmse for r in results]) < 0.02


def test_a_call_by_plain_euler_steps_reaches_a_thousandth():
    call, var, exact = suite_case("Euler call")
    assert_agrees(nq.estimate(call, var, rtol=1e-3, max_cost=2e7, seed=SEED), exact)


def test_a_grid_that_blows_up_is_passed_over():
    def stiff(s, z):
        h, x = 1 / z.shape[2], s + 0 * z[:, :, 0, 0]
        for k in range(z.shape[2]):
            x = x + 40 * h * (s - x) + math.sqrt(h) * z[:, :, k, 0]
        return x**2

    assert_agrees(nq.estimate(problem(stiff, steps=2), MEAN, rmse=0.01, seed=SEED), 1 + 1 / 80)


def test_steps_combine_with_outputs():
    def benefits(s, z):
        return np.stack([euler(s, z), np.full(z.shape[:2], 1.7)], axis=2)

    low = (math.log(1.7) - 0.5) / 0.2
    exact = math.exp(0.52) * stats.norm.sf(low - 0.2) - 1.7 * stats.norm.sf(low)
    stated = problem(benefits, steps=2, outputs=2)
    assert_agrees(nq.estimate(stated, nq.ValueOfInformation(), rmse=0.005, seed=SEED), exact)


def test_steps_combine_with_a_log_mean():
    logged = problem(lambda s, z: np.log(np.abs(euler(s, z))), steps=2, log=True)
    assert_agrees(nq.estimate(logged, MEAN, rmse=0.02, seed=SEED), 0.5)


@pytest.mark.parametrize(
    ("options", "method", "cause"),
    [
        ({"steps": 2}, "ml2r", "ML2R .* cannot take time steps"),
        ({"steps": 2}, nq.Method(conditioning=nq.Conditioning()), "cannot take time steps"),
        ({}, INDICES, "state the problem with steps="),
    ],
)
def test_what_cannot_refine_steps_is_refused(options, method, cause):
    with pytest.raises(ValueError, match=cause):
        nq.estimate(never_sampled(**options), nq.Probability(0), rmse=1, method=method)


def test_the_least_budget_counts_steps():
    with pytest.raises(ValueError, match="needs at least 20480"):
        nq.estimate(never_sampled(steps=10), RISK, max_cost=5000)
