import numpy as np
import pytest
from support import SEED, SIGMAS, assert_agrees, assert_mean, script_json

import nestqmc as nq
from nestqmc.models import Vasicek, insurance, life_insurer

CAPITAL = 252.758739


def test_the_closed_form_gives_the_published_figures():
    model = life_insurer()
    assert pytest.approx(-166.250323, abs=1e-6) == insurance._FUNDS_TODAY
    assert model.exact_loss(model.scenario(np.array([[-2.5758293035]]))) == pytest.approx(
        CAPITAL, abs=1e-5
    )


@pytest.mark.parametrize("rates", [None, Vasicek(volatility=0), Vasicek(volatility=1e-6)], ids=str)
def test_the_capital_at_a_constant_rate(rates):
    assert_agrees(
        nq.estimate(life_insurer(rates), nq.ValueAtRisk(0.995), rmse=1.0, seed=SEED), CAPITAL
    )


def test_a_random_rate_moves_the_loss_in_proportion_to_its_volatility():
    y, z = np.array([[-2.0, 1.0]]), nq.samplers.Sobol().normal(1, 4096, 30, seed=SEED)
    still, small, large = (
        (model := life_insurer(Vasicek(volatility=v))).loss(model.scenario(y), z).mean()
        for v in (0, 1e-4, 1e-3)
    )
    assert (large - still) / (small - still) == pytest.approx(10, rel=0.1)


def test_discounted_prices_are_martingales():
    rates = Vasicek(initial=0.02, volatility=0.03, correlation=0.6, risk_premium=0.2)
    rng, rate, log_stock, integral = np.random.default_rng(SEED), np.array(0.02), 0, 0
    for _ in range(10):
        log_return, rate, step = insurance.step_year(rates, rate, rng.normal(size=(3, 400_000)))
        log_stock, integral = log_stock + log_return, integral + step
    assert_mean(np.exp(log_stock - integral), 1)
    # Vasicek's bond price, and the covariance of the stock's Brownian motion with the rate.
    b, mean = (1 - np.exp(-3)) / 0.3, 0.05 - 0.2 * 0.03 / 0.3
    bond = np.exp((mean - 0.03**2 / 0.18) * (b - 10) - 0.03**2 * b**2 / 1.2 - b * 0.02)
    assert_mean(np.exp(-integral), bond)
    assert_mean((log_stock - integral + 0.1125) / 0.15 * (rate - rate.mean()), 0.6 * 0.03 * b)


def test_auto_costs_a_hundredth_of_the_published_ml2r():
    result = nq.estimate(life_insurer(), nq.Probability(CAPITAL), rmse=4.6e-5, seed=SEED)
    assert_agrees(result, 0.005)
    assert result.cost < 5e6


def test_the_experiment_runs():
    data = script_json("experiments/solvency.py", "--level", 0.9, "--rmse", 5, "--seed", SEED)
    assert list(data["methods"]) == ["mc", "ml2r", "robbins-monro", "auto"]
    assert all(
        abs(row["value"] - data["reference"]) < SIGMAS * 5 for row in data["methods"].values()
    )


def test_bad_rates():
    with pytest.raises(ValueError, match="correlation"):
        Vasicek(correlation=1.5)
