import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtr
from support import SEED, SIGMAS, assert_agrees, assert_calibrated, never_sampled, script_json

import nestqmc as nq
from nestqmc.richardson import Constants, fit_constants, plan, weights
from nestqmc.samplers import IID, Sobol

PAYOFF = nq.Expectation(lambda g: np.maximum(g, 0))
SLIDES = [
    ((2, 5, 1.37e3), (2, 4, 1.14e3)),
    ((2, 9, 6.33e3), (2, 7, 5.76e3)),
    ((3, 3, 4.65e4), (3, 4, 4.57e4)),
    ((3, 4, 1.87e5), (3, 6, 2.26e5)),
    ((3, 5, 7.84e5), (3, 8, 1.06e6)),
    ((3, 6, 3.32e6), (4, 5, 6.21e6)),
    ((3, 7, 1.41e7), (4, 7, 3.02e7)),
    ((3, 9, 6.28e7), (4, 8, 1.31e8)),
    ((4, 4, 3.26e8), (4, 10, 6.06e8)),
]


@given(st.lists(st.integers(2, 5), max_size=4), st.floats(0.5, 2.5))
def test_weights_solve_their_vandermonde_system(ratios, alpha):
    refiners = np.cumprod([1, *ratios]).tolist()
    matrix = np.vander(np.array(refiners) ** -alpha, increasing=True).T
    np.testing.assert_allclose(
        matrix @ weights(refiners, alpha), np.eye(len(refiners))[0], atol=1e-11
    )


def test_the_planner_gives_the_slides_table():
    rows = script_json("experiments/richardson_romberg.py", "--table")
    assert [row["k"] for row in rows] == list(range(1, 10))
    for row, expected in zip(rows, SLIDES, strict=True):
        for name, (order, root, cost) in zip(("ml2r", "mlmc"), expected, strict=True):
            assert (row[name]["R"], row[name]["M"], row[name]["h"]) == (order, root, 1)
            assert row[name]["cost"] == pytest.approx(cost, rel=0.01)
            assert row[name]["N"] * np.dot(row[name]["q"], row[name]["refiners"]) == pytest.approx(
                cost, rel=0.01
            )


def test_the_planner_ranks_the_estimators_and_gives_the_crude_closed_form():
    constants, rmse = Constants(variance=9.09, v1=7.2), 1e-4
    crude, multistep, mlmc, ml2r = (
        plan(constants, rmse, x) for x in ("crude", "multistep", "mlmc", "ml2r")
    )
    assert crude.cost == pytest.approx(3**1.5 / 2 * 9.09 / rmse**3, rel=0.02)
    assert ml2r.cost < min(mlmc.cost, multistep.cost) < crude.cost


def test_fitted_constants_are_of_the_right_order():
    # With f(g) = g², the bias is exactly 25·h.
    constants = fit_constants(nq.models.gaussian(), nq.Expectation(np.square), seed=SEED)
    assert (constants.alpha, constants.beta) == (1, 1)
    assert 25 / 4 < constants.c1 < 25 * 4


@pytest.mark.parametrize("order", [1, 2, 3])
def test_the_measured_bias_falls_as_h_to_the_alpha_r(order):
    # For pure noise, E[ĝ^2R] = (2R − 1)!!·h^R. Lower powers are added, and must cancel.
    def f(g):
        return sum(g ** (2 * r) for r in range(1, order + 1))

    noise = nq.NestedProblem(outer_dim=1, inner_dim=1, loss=lambda s, z: 4 * z[..., 0])
    refiners = [2**i for i in range(order)]
    method = nq.Method(inner=IID(), extrapolation=nq.Multistep(refiners), inner_size=1)
    stats = nq.level_statistics(
        noise, nq.Expectation(f), method=method, levels=range(3), n=2 * 10**6, seed=SEED
    )
    coefficient = (
        np.prod(np.arange(1, 2 * order, 2)) * 16**order * (-1) ** (order - 1) / np.prod(refiners)
    )
    error = np.sqrt(stats.fine_variance / stats.n)
    assert (
        np.abs(stats.fine_mean - coefficient * 2.0 ** (-order * stats.levels)) < SIGMAS * error
    ).all()
    assert (error < 0.1 * np.abs(stats.fine_mean)).all()


@pytest.mark.parametrize(("volatility", "price"), [(0.3, 0.73590753), (0.2, 1.36852697)])
def test_ml2r_is_calibrated_on_the_put_on_call(volatility, price):
    model = nq.models.put_on_call(volatility)
    assert_calibrated(
        lambda seed: nq.estimate(model, PAYOFF, rmse=0.02, method="ml2r", seed=seed, workers=1),
        price,
        0.02,
        100,
    )


@pytest.mark.parametrize(
    "method",
    [
        "multistep",
        nq.Method.preset("multistep", coupling="antithetic", driver=nq.Multilevel()),
        nq.Method.preset("ml2r", coupling="plain", driver=nq.ML2R(root=3)),
        nq.Method.preset("ml2r", inner=Sobol(), outer=Sobol()),
        nq.Method.preset(
            "ml2r", conditioning=nq.Conditioning(), driver=nq.ML2R(root=3, initial_samples=64)
        ),
    ],
    ids=range(5),
)
def test_variants_on_a_probability(method):
    assert_agrees(
        nq.estimate(
            nq.models.gaussian(), nq.Probability(1.5), rmse=0.003, method=method, seed=SEED
        ),
        ndtr(-1.5),
    )


def test_a_wrong_alpha_is_pointed_out_and_costs_no_accuracy():
    method = nq.Method.preset("ml2r", driver=nq.ML2R(alpha=2, root=2))
    with pytest.warns(RuntimeWarning, match="rate near 1"):
        result = nq.estimate(nq.models.put_on_call(), PAYOFF, rmse=0.01, method=method, seed=SEED)
    assert_agrees(result, 0.73590753)


@pytest.mark.parametrize("driver", [nq.Multilevel(), nq.Uniform()], ids=["multilevel", "uniform"])
@pytest.mark.parametrize(("level", "quantile"), [(0.95, 1.6448536), (0.2, -0.8416212)])
def test_robbins_monro(driver, level, quantile):
    method = nq.Method.preset("robbins-monro", driver=driver, inner_size=4)
    result = nq.estimate(
        nq.models.gaussian(2), nq.ValueAtRisk(level), rmse=0.03, method=method, seed=SEED
    )
    assert result.rmse <= 0.03
    assert_agrees(result, quantile)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: weights([1, 3, 3]), "must increase"),
        (lambda: weights([1, 2], 0), "alpha must be positive"),
        (lambda: weights(range(1, 15)), "ill-conditioned"),
        (lambda: nq.Multistep([2, 1]), "must increase"),
        (lambda: nq.ML2R(alpha=-1), "alpha must be positive"),
        (lambda: nq.ML2R(alpha=0.01), "ill-conditioned"),
        (lambda: nq.Method(driver=nq.ML2R(root=3)), "powers of two"),
        (lambda: nq.Method(extrapolation=nq.Multistep()), "powers of two"),
        (lambda: nq.Method(search=nq.RobbinsMonro(), outer=Sobol()), "independent outer"),
        (lambda: plan(Constants(variance=1, v1=1), 0), "rmse"),
        (
            lambda: nq.estimate(never_sampled(), nq.Probability(0), rmse=1, method="robbins-monro"),
            "only ValueAtRisk",
        ),
    ],
)
def test_refusals(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_the_comparison_runs(tmp_path):
    data = script_json(
        "experiments/richardson_romberg.py",
        "--tolerances",
        0.1,
        0.05,
        "--runs",
        2,
        "--out",
        tmp_path,
    )
    assert data["exact"] == pytest.approx(0.73590753, abs=1e-7)
    assert list(data["methods"]) == ["mc", "multistep", "mlmc", "ml2r"]
