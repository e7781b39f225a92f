import numpy as np
import pytest
from scipy import stats
from support import SEED, SIGMAS, assert_agrees, assert_calibrated, assert_mean, script_json

import nestqmc as nq
from nestqmc import paths
from nestqmc.paths import levy
from nestqmc.samplers import Lattice
from nestqmc.suite.fixed.paths import CASES, GAMMA, MERTON, NIG, STOCK

CALL, DIGITAL = paths.European(100), paths.Digital(100)
D1, D2, DISCOUNT = 0.35, 0.15, np.exp(-0.05)
BY_HAND = paths.SDE(drift=lambda t, x: 0.05 * x, diffusion=lambda t, x: 0.2 * x, rate=0.05)


def price(process, payoff, rmse, method="mlqmc"):
    return nq.estimate(process, payoff, rmse=rmse, method=method, seed=SEED)


@pytest.mark.parametrize("method", ["mlmc", "mlqmc", "ml2r", "unbiased"])
@pytest.mark.parametrize("name", [name for name in CASES if name != "bermudan"])
def test_reference_values(name, method):
    case = nq.suite.case(name)
    rmse = case.rmse * (1 if method == "mlqmc" else 4)
    assert_agrees(price(case.problem, case.quantity, rmse, method), case.exact, case.exact_error)


@pytest.mark.parametrize(
    "method", ["mlmc", "mlqmc", "ml2r", "mc", paths.Method(outer=Lattice())], ids=range(5)
)
def test_calibration(method):
    assert_calibrated(
        lambda seed: nq.estimate(STOCK, CALL, rmse=0.08, method=method, seed=seed, workers=1),
        10.450584,
        0.08,
        100,
    )


def test_a_basket_of_twins_is_one_asset():
    twins = paths.GBM(initial=[100] * 3, volatility=0.2, correlation=1, rate=0.05)
    assert_agrees(price(twins, paths.Lookback(), 0.02), 17.216802)


@pytest.mark.parametrize(
    ("payoff", "expected"),
    [
        (paths.European(100, put=True), 5.573526),
        (paths.Digital(100, put=True), DISCOUNT - 0.532325),
        (paths.Barrier(100, 85, knock_in=True), 10.450584 - 9.949270),
        (paths.Barrier(100, 120, up=True), 1.176065),
        (paths.Barrier(100, 105), 0),
        (paths.Lookback(put=True), 14.290568),
        (paths.Asian(lambda mean: mean), 100 * (1 - DISCOUNT) / 0.05),
        (paths.Delta(CALL), stats.norm.cdf(D1)),
        (paths.Vega(CALL), 100 * stats.norm.pdf(D1)),
        (paths.Delta(DIGITAL), DISCOUNT * stats.norm.pdf(D2) / 20),
        (paths.Vega(DIGITAL), -DISCOUNT * stats.norm.pdf(D2) * D1 / 0.2),
        (paths.Delta(paths.Lookback()), 0.17216802),
    ],
    ids=lambda value: type(value).__name__,
)
def test_closed_forms(payoff, expected):
    if not expected:
        with pytest.warns(nq.ConvergenceWarning, match="samples were equal"):
            assert price(STOCK, payoff, 0.01).value == 0
    else:
        assert_agrees(price(STOCK, payoff, 0.004 * abs(expected)), expected)


@pytest.mark.parametrize(
    "digital",
    [None, paths.Splitting(), paths.ChangeOfMeasure(), paths.Branching(), nq.Adaptive()],
    ids=lambda part: type(part).__name__,
)
@pytest.mark.parametrize("scheme", ["euler", "milstein"])
def test_every_digital_treatment_gives_the_price(digital, scheme):
    assert_agrees(
        price(STOCK, DIGITAL, 1.5e-3, paths.Method(scheme=scheme, digital=digital)), 0.532325
    )


@pytest.mark.parametrize("payoff", [CALL, paths.Lookback(), DIGITAL, paths.Delta(CALL)], ids=repr)
def test_your_own_sde_follows_the_compiled_kernel(payoff):
    own, compiled = (
        nq.level_statistics(p, payoff, levels=[0, 3], n=200, seed=0) for p in (BY_HAND, STOCK)
    )
    np.testing.assert_allclose(own.fine_mean, compiled.fine_mean, rtol=1e-4)


def test_time_and_matrix_coefficients():
    def diffusion(t, x):
        return t[..., None] * np.array([[1.0, 0, 1], [0, 2, 0]])

    sde = paths.SDE(
        initial=[0, 0], drift=lambda t, x: t + 0 * x, diffusion=diffusion, correlation=0.5
    )
    # The means are ½ each, and the covariance is ∫ 2t² dt.
    assert_agrees(price(sde, paths.European(lambda x: x[:, 0] * x[:, 1]), 0.01), 0.25 + 2 / 3)


@pytest.mark.parametrize("process", [GAMMA, NIG, MERTON], ids=["gamma", "nig", "merton"])
def test_path_dependent_payoffs_with_jumps(process):
    growth = process.rate * process.maturity
    assert_agrees(price(process, paths.Asian(0), 0.03), 100 * -np.expm1(-growth) / growth)
    for payoff in (paths.Lookback(), paths.Barrier(100, 90)):
        levels = nq.level_statistics(process, payoff, levels=range(9), n=20_000, seed=SEED)
        assert (levels.consistency[1:] < SIGMAS / 3).all()
        assert levels.variance[8] < levels.variance[2] / 3


def test_jumps_of_no_size_change_no_price():
    still = paths.GBM(volatility=0.2, rate=0.05, jumps=paths.Jumps(rate=3, after=lambda x, z: x))
    assert_agrees(price(still, paths.Lookback(), 0.03), 17.216802)


def test_a_rate_that_depends_on_the_state():
    # Counting its own jumps at rate 1 until the second, X ends at min(Poisson(1), 2).
    jumps = paths.Jumps(
        rate=lambda t, x: 1.0 * (x[:, 0] < 1.5), max_rate=2, after=lambda x, z: x + 1
    )
    counter = paths.SDE(
        initial=0, drift=lambda t, x: 0 * x, diffusion=lambda t, x: 0 * x, jumps=jumps
    )
    assert_agrees(price(counter, paths.European(0), 0.01, "mlmc"), 2 - 3 / np.e)


def test_the_nig_clock_has_the_right_moments_on_short_steps():
    clock = levy.clock_steps(NIG, 1e-2, (1, 10**6), np.random.default_rng(SEED))
    assert clock.min() > 0
    assert_mean(clock, 1e-2)
    assert_mean(np.exp(-5 * clock), np.exp(1e-2 * levy.log_growth(NIG, -5)))


def test_the_bermudan_bounds_enclose_its_value(tmp_path):
    options = ["--rmse", 0.04, "--levels", 3, "--samples", 200, "--seed", SEED, "--out", tmp_path]
    data = script_json("experiments/paths.py", "--case", "bermudan", "--method", "mlqmc", *options)
    assert data["converged"]
    assert (
        data["lower"] - SIGMAS * data["lower_error"]
        < 13.902
        < data["value"] + SIGMAS * data["rmse"]
    )
    assert abs(data["value"] - data["lower"]) < 0.05 + SIGMAS * data["rmse"]
    assert (tmp_path / "paths_bermudan_mlqmc.png").exists()


def test_a_bermudan_with_one_date_is_european():
    option = paths.Bermudan(lambda x: np.maximum(x[:, 0] - 100, 0), 1, training_paths=256)
    assert_agrees(price(STOCK, option, 0.01), 10.450584)
