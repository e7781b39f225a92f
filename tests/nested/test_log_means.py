"""Log means, and the laws that are fitted to their peaks."""

import math

import numpy as np
import pytest
from scipy import stats
from support import SEED, assert_agrees, assert_honest, never_sampled, problem, runs, suite_case

import nestqmc as nq
from nestqmc.suite.fixed.wider import linear_experiment

MEAN, GAIN = nq.Expectation(np.asarray), nq.Expectation(np.negative)
WEIGHTED = nq.Method.preset("amlqmc", inner_importance=nq.InnerImportance())


@pytest.mark.parametrize(("noise", "published"), [(1, 4.4574), (0.1, 6.6642)])
def test_an_information_gain_needs_no_proposal(noise, published):
    case = linear_experiment(noise)
    assert case.exact == pytest.approx(published, abs=1e-4)
    assert_agrees(nq.estimate(case.problem, GAIN, rmse=0.01, max_cost=5e6, seed=SEED), case.exact)


def test_a_proposal_in_the_loss_makes_a_few_inner_points_enough():
    blood, gain, exact = suite_case("blood samples, Laplace proposal")
    results = runs(blood, gain, 3, max_cost=2**14)
    assert_honest(results, exact)
    # A script with that proposal and Sobol' scenarios errs by 0.011 on half the budget.
    assert np.median([r.rmse for r in results]) < 0.011


def test_the_jackknife_removes_the_bias_of_a_logarithm():
    # Twelve normals give QMC little to gain, and a plain mean of 16 points is 0.05 too low.
    spread = problem(lambda s, z: s + (z * z).sum(axis=2) / -5, inner_dim=12, log=True)
    results = runs(spread, MEAN, 8, max_cost=2**13)
    assert_honest(results, -6 * math.log(1.4))
    assert np.median([r.rmse for r in results]) < 0.015


def test_a_peak_that_the_budget_cannot_find_is_doubted():
    with pytest.warns(nq.ConvergenceWarning, match="too noisy for their logarithms"):
        result = nq.estimate(linear_experiment(0.1).problem, GAIN, max_cost=1500, seed=SEED)
    assert result.status is nq.Status.DOUBTFUL


def test_a_preset_fits_peaks_only_if_asked_and_is_far_noisier_without():
    design = linear_experiment().problem
    fitted, plain = (
        nq.inner_variance(design, method=method, levels=[0], n=200, seed=SEED).variance[0]
        for method in (WEIGHTED, "mlqmc")
    )
    assert 100 * fitted < plain


@pytest.mark.parametrize("method", ["auto", "mlqmc"])
@pytest.mark.parametrize("offset", [-5000.0, 5000.0])
def test_a_mean_that_would_underflow_or_overflow_keeps_its_logarithm(method, offset):
    certainty = problem(lambda s, z: offset + s + 0.8 * z[..., 0], log=True)
    result = nq.estimate(certainty, nq.ValueAtRisk(0.9), rmse=0.03, method=method, seed=SEED)
    assert_agrees(result, offset + stats.norm.ppf(0.9) + 0.8**2 / 2)


def test_both_of_two_narrow_peaks_are_found():
    def loss(s, z):
        centre = 1.2 + 0.3 * np.tanh(s)
        return stats.norm.logpdf(np.abs(z[..., 0]), centre, 0.01)

    y = stats.norm.ppf((np.arange(10_000) + 0.5) / 10_000)
    exact = math.log(2) + stats.norm.logpdf(1.2 + 0.3 * np.tanh(y), 0, math.hypot(1, 0.01)).mean()
    assert_agrees(nq.estimate(problem(loss, log=True), MEAN, rmse=0.01, seed=SEED), exact)


@pytest.mark.parametrize("method", ["auto", "amlqmc"])
def test_samples_may_be_zero_even_throughout_a_small_set(method):
    def loss(s, z):
        return np.where(z[..., 0] > 0.5 + 0.7 * s, 0, -np.inf)

    result = nq.estimate(problem(loss, log=True), MEAN, rmse=0.01, method=method, seed=SEED)
    assert_agrees(result, stats.norm.expect(lambda s: stats.norm.logsf(0.5 + 0.7 * s)))


def test_a_scenario_far_rarer_in_hits_than_the_usual_one_is_not_taken_for_zero():
    def loss(s, z):
        return np.where(z[..., 0] > np.where(s > 0.7, 4.6, 2.7), 0, -np.inf)

    large = nq.Method.preset("mlqmc", inner_size=2**17, driver=nq.Multilevel(initial_samples=32))
    result = nq.estimate(problem(loss, log=True), MEAN, rmse=0.8, method=large, seed=SEED)
    chances = stats.norm.cdf([0.7, -0.7])
    assert_agrees(result, chances @ stats.norm.logsf([2.7, 4.6]))


def test_each_output_is_a_log_mean_of_its_own():
    pair = problem(lambda s, z: s[:, None] + z * [0.5, 1.0], inner_dim=2, log=True, outputs=2)
    gap = nq.Expectation(lambda g: g[:, 1] - g[:, 0])
    assert_agrees(nq.estimate(pair, gap, rmse=0.005, seed=SEED), (1 - 0.5**2) / 2)


def test_a_mean_of_zero_is_named():
    nothing = problem(lambda s, z: np.where(s > 1, -np.inf, z[..., 0]), log=True)
    with pytest.warns(nq.ConvergenceWarning, match="−inf at all the inner points of some"):
        nq.estimate(nothing, MEAN, rmse=0.01, seed=SEED)
    with pytest.raises(ValueError, match=r"−inf at all \d+ inner points of a scenario"):
        nq.estimate(nothing, MEAN, rmse=1, method=nq.Method(inner_size=2**17), seed=SEED)


@pytest.mark.parametrize("method", ["adaptive", "multistep", "ml2r", "regression"])
def test_methods_for_plain_means_refuse_it(method):
    with pytest.raises(ValueError, match="cannot take a log mean"):
        nq.estimate(never_sampled(log=True), nq.Probability(0), rmse=1, max_cost=1e6, method=method)
