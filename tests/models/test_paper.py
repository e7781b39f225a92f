import numpy as np
import pytest
from support import SEED, SIGMAS, assert_mean

import nestqmc as nq
from nestqmc.models.reference import exact_probability
from nestqmc.samplers import IID, Sobol, pca_factor
from nestqmc.samplers.base import point_sets

MODELS = {
    "put": nq.models.single_put(),
    "calls": nq.models.call_portfolio(5, "linear"),
    "pca": nq.models.call_portfolio(32, factor=pca_factor),
}
each_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def some_scenarios(model, n):
    return model.scenario(IID().normal(1, n, model.outer_dim, seed=SEED)[0])


@pytest.mark.parametrize(
    ("d", "covariance", "expected"),
    [
        (1, "linear", 0.408397),
        (4, "geometric", 0.405402),
        (32, "geometric", 0.383893),
        (64, "linear", 0.359661),
    ],
)
def test_exact_losses_give_the_reference_probabilities(d, covariance, expected):
    model = nq.models.call_portfolio(d, covariance)
    assert model.threshold == pytest.approx(0.2 * 9.79971832 * d)
    assert exact_probability(model, model.threshold) == pytest.approx(expected, abs=3e-5)


@pytest.mark.parametrize(("c", "expected"), [(0.476887, 0.30000015), (1.39, 0.00100338)])
def test_the_puts_reference_probabilities(c, expected):
    assert exact_probability(MODELS["put"], c) == pytest.approx(expected, abs=1e-8)


@each_model
def test_the_loss_averages_to_the_exact_one(model):
    s = some_scenarios(model, 200)
    z = Sobol().normal(200, 512, model.inner_dim, seed=SEED)
    assert_mean(model.loss(s, z).mean(axis=1) - model.exact_loss(s), 0)


@each_model
def test_gradients_match_differences(model):
    s, z = some_scenarios(model, 20), IID().normal(20, 2, model.inner_dim, seed=0)
    step = 1e-7 * np.cos(np.arange(model.inner_dim))
    change = model.loss(s, z + step) - model.loss(s, z - step)
    np.testing.assert_allclose(change / 2, model.gradient(s, z) @ step, atol=1e-11)


@each_model
def test_single_precision_keeps_to_its_stated_bias(model):
    s, keys = some_scenarios(model, 2000), np.arange(2000, dtype=np.uint64) + SEED * 2000
    single, double = (
        model.loss(s, point_sets(Sobol(), keys, 0, 64, model.inner_dim, dtype)).mean(axis=1)
        for dtype in (np.float32, np.float64)
    )
    gap = single - double
    assert gap.any()
    assert abs(gap.mean()) < model.loss.single_precision_bias + SIGMAS * gap.std() / np.sqrt(2000)


@pytest.mark.parametrize(("rmse", "same"), [(1e-2, False), (1e-6, True)])
def test_a_tight_tolerance_switches_to_double_precision(rmse, same):
    def run(precision):
        method = nq.Method.preset("smlqmc", precision=precision)
        with pytest.warns(nq.ConvergenceWarning):
            return nq.estimate(
                MODELS["put"], nq.Probability(0.5), rmse=rmse, method=method, max_cost=2e4, seed=0
            )

    assert (run("auto").value == run("double").value) == same


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((0,), "d must"),
        ((2049,), "limit"),
        ((2, "flat"), "covariance"),
        ((2, [[1, 2], [2, 1]]), "semidefinite"),
        ((3, np.eye(2)), "shape"),
    ],
)
def test_bad_portfolios(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        nq.models.call_portfolio(*arguments)
