"""Losses in fixed scenarios, against independent values."""

import numpy as np
import pytest
import QuantLib as ql
from scipy import stats
from support import SEED, SIGMAS, assert_agrees, assert_mean

import nestqmc as nq
from nestqmc.models import Asset, Position, portfolio
from nestqmc.samplers import IID, Sobol
from nestqmc.samplers.brownian import bridge_matrix, pca_matrix

RATE, TODAY = 0.03, ql.Date(1, 1, 2025)
ASSETS = [Asset("A", 100, 0.3, 0.07, 0.02), Asset("B", 90, 0.2, 0.04)]
SIDES = {"call": ql.Option.Call, "put": ql.Option.Put}
ql.Settings.instance().evaluationDate = TODAY


def book(positions, assets=ASSETS, **options):
    return portfolio(
        assets, positions, **{"correlation": 0.5, "horizon": 0.1, "rate": RATE} | options
    )


def process(asset, spot):
    def curve(rate):
        return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, ql.Actual360()))

    vol = ql.BlackConstantVol(TODAY, ql.NullCalendar(), asset.volatility, ql.Actual360())
    quote = ql.QuoteHandle(ql.SimpleQuote(spot))
    return ql.BlackScholesMertonProcess(
        quote, curve(asset.dividend), curve(RATE), ql.BlackVolTermStructureHandle(vol)
    )


def quantlib_value(instrument, spots, days):
    """Value a position struck at 95, with fixings every 90 days up to its maturity."""
    kind, _, side = instrument.rpartition("_")
    exercise, payoff = ql.EuropeanExercise(TODAY + days), ql.PlainVanillaPayoff(SIDES[side], 95)
    processes = [process(*pair) for pair in zip(ASSETS, spots, strict=False)]
    if kind in ("", "digital"):
        option = ql.VanillaOption(
            ql.CashOrNothingPayoff(SIDES[side], 95, 1) if kind else payoff, exercise
        )
        option.setPricingEngine(ql.AnalyticEuropeanEngine(processes[0]))
    elif kind == "asian":
        dates = [TODAY + day for day in range(days - 270, days + 1, 90)]
        option = ql.DiscreteAveragingAsianOption(
            ql.Average.Arithmetic, 0.0, 0, dates, payoff, exercise
        )
        option.setPricingEngine(ql.ChoiAsianEngine(processes[0], 20, 2**22))
    elif kind == "basket":
        option = ql.BasketOption(ql.AverageBasketPayoff(payoff, [0.5, 0.5]), exercise)
        option.setPricingEngine(ql.ChoiBasketEngine(processes, ql.Matrix([[1, 0.5], [0.5, 1]]), 30))
    else:
        option = ql.BasketOption(
            (ql.MaxBasketPayoff if kind == "best_of" else ql.MinBasketPayoff)(payoff), exercise
        )
        option.setPricingEngine(ql.StulzEngine(*processes, 0.5))
    return option.NPV()


def inner_means(model, s, dtype=np.float64):
    z = Sobol().normal(32, 2048, model.inner_dim, seed=SEED).astype(dtype)
    return model.loss(np.repeat(s, 32, axis=0), z).mean(axis=1)


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize("kind", ["", "digital_", "asian_", "basket_", "best_of_", "worst_of_"])
@pytest.mark.parametrize(("construction", "dtype"), [("bridge", np.float32), ("pca", np.float64)])
def test_losses_agree_with_quantlib(kind, side, construction, dtype):
    underlying = ("A", "B") if kind[:2] in ("ba", "be", "wo") else "A"
    position = Position(kind + side, underlying, -3, 95, 1, fixings=4 if kind == "asian_" else None)
    model = book([position], construction=construction, closed_forms=False)
    s = model.scenario(np.array([[1.5, -1.0]])[:, : model.outer_dim])
    expected = -3 * (
        quantlib_value(kind + side, [100, 90], 360) - quantlib_value(kind + side, s[0], 324)
    )
    assert_mean(inner_means(model, s, dtype), expected)
    if kind in ("", "digital_"):
        assert model.exact_loss(s) == pytest.approx(expected, rel=1e-9)
        by_formula = book([position])
        np.testing.assert_allclose(
            inner_means(by_formula, by_formula.scenario(np.array([[1.5]]))), expected
        )


def barrier_value(instrument, spot, times, barrier, hit=False):
    """Step the surviving density along a fine grid. A knock-in is the plain option less that."""
    asset, sign = ASSETS[0], -1 if instrument.endswith("put") else 1
    x = np.log(barrier) + (np.arange(-1000, 1000) + 0.5) * 0.002
    alive = (x < np.log(barrier)) == instrument.startswith("up")

    def value(mask):
        points, mass = np.log([spot]), np.ones(1)
        for step in np.diff([0, *times]):
            mean = points + (RATE - asset.dividend - asset.volatility**2 / 2) * step
            mass = (
                stats.norm.pdf(x[:, None], mean, asset.volatility * np.sqrt(step))
                @ mass
                * 0.002
                * mask
            )
            points = x
        return np.exp(-RATE * times[-1]) * mass @ np.maximum(sign * (np.exp(x) - 95), 0)

    out = 0 if hit else value(alive)
    return value(1) - out if "_in_" in instrument else out


@pytest.mark.parametrize(
    ("instrument", "barrier", "early"),
    [
        ("down_and_out_call", 92, 0),
        ("down_and_in_put", 92, 0),
        ("up_and_out_put", 108, 0),
        ("up_and_in_call", 108, 0),
        ("down_and_out_call", 92, -4),
        ("up_and_in_call", 108, 4),
    ],
)
def test_barriers_agree_with_quadrature_and_remember_early_fixings(instrument, barrier, early):
    times = np.array([0.05, 0.3, 0.6])
    model = book([Position(instrument, "A", 1, 95, 0.6, barrier=barrier, fixings=list(times))])
    s = model.scenario(np.array([[0.2, early]]))
    later = barrier_value(instrument, s[0, 0], times[1:] - 0.1, barrier, hit=bool(early))
    means = inner_means(model, s)
    error = means.mean() - (barrier_value(instrument, 100, times, barrier) - later)
    assert abs(error) < SIGMAS * means.std(ddof=1) / np.sqrt(32) + 1e-3


def test_with_risk_neutral_drifts_every_instrument_earns_the_rate():
    # Under that law E[V_τ] = V₀·e^(rτ), whether a position fixes or expires before or after τ.
    assets = [Asset("A", 100, 0.3, 0), Asset("B", 90, 0.2, 0)]
    for maturity in (0, 0.05, 0.1, 0.16):
        for position in (
            Position("forward", "A", 1, 95, maturity),
            Position("digital_put", "B", 1, 95, maturity),
            Position("worst_of_put", ("A", "B"), 1, 95, maturity),
            Position("asian_call", "A", 1, 95, maturity, fixings=5),
            Position("asian_put", "A", 1, 105, 0.2, fixings=[0, maturity + 0.01]),
            Position("up_and_out_call", "A", 1, 95, maturity, barrier=106, fixings=5),
        ):
            model = book([position], assets, rate=0)
            s = model.scenario(IID().normal(1, 40_000, model.outer_dim, seed=SEED)[0])
            x = model.loss(s, IID().normal(40_000, 1, model.inner_dim, seed=SEED + 1))
            assert abs(x.mean()) <= SIGMAS * x.std() / 200 + 1e-12, position


@pytest.mark.parametrize("closed_forms", [True, False])
def test_a_vanilla_book_gives_the_var_of_its_exact_revaluation(closed_forms):
    positions = [
        Position("call", "A", 10, 105, 0.5),
        Position("put", "A", -20, 90, 1.0),
        Position("stock", "A", 3),
    ]
    model = book(positions, closed_forms=closed_forms)

    def value(spot, elapsed):
        def black(side, strike, time):
            forward, spread = spot * np.exp(0.01 * time), 0.3 * np.sqrt(time)
            return ql.blackFormula(SIDES[side], strike, forward, spread, np.exp(-RATE * time))

        return (
            10 * black("call", 105, 0.5 - elapsed) - 20 * black("put", 90, 1 - elapsed) + 3 * spot
        )

    worst = 100 * np.exp(0.025 * 0.1 + 0.3 * np.sqrt(0.1) * stats.norm.ppf(0.01))
    assert_agrees(
        nq.estimate(model, nq.ValueAtRisk(0.99), rtol=0.003, seed=SEED),
        value(100, 0) - value(worst, 0.1),
    )


def test_the_error_of_todays_value_is_inside_the_interval():
    model = book(
        [Position("best_of_call", ("A", "B"), 1, 95, 1)], [ASSETS[0], ASSETS[1]], correlation=0.5
    )
    mean = nq.estimate(model, nq.Expectation(lambda g: g), rmse=2e-3, seed=SEED)
    nodes, weights = np.polynomial.hermite_e.hermegauss(10)
    y = np.array([(a, b) for a in nodes for b in nodes])
    later = [quantlib_value("best_of_call", s[:2], 324) for s in model.scenario(y)]
    expected = np.outer(weights, weights).ravel() @ later / (2 * np.pi)
    assert_agrees(mean, quantlib_value("best_of_call", [100, 90], 360) - expected)


STILL = [Asset("A", 100, 0, 0.07)]
SPOT = 100 * np.exp(0.007)


@pytest.mark.parametrize(
    ("position", "expected"),
    [
        (Position("call", "A", 1, 95, 1), 100 - 95 * np.exp(-0.03) - (SPOT - 95 * np.exp(-0.027))),
        (Position("put", "A", 1, 95, 1), 0),
        (Position("digital_call", "A", 1, 100, 0), 0),
        (Position("call", "A", 1, 95, 0.1), 100 - 95 * np.exp(-0.003) - (SPOT - 95)),
        (Position("call", "A", 1, 95, 0), 5 - 5 * np.exp(0.003)),
        (Position("basket_call", "A", 1, 95, 0), 5 - 5 * np.exp(0.003)),
        (Position("down_and_out_call", "A", 1, 95, 1, barrier=100, fixings=4), 0),
        (Position("up_and_in_call", "A", 1, 0, 1, barrier=99, fixings=4), 100 - SPOT),
        (Position("asian_call", "A", 1, 0, 1, fixings=1), 100 - SPOT),
    ],
)
@pytest.mark.parametrize("closed_forms", [True, False])
def test_zero_volatility_early_expiry_and_breached_barriers(position, expected, closed_forms):
    model = book([position], STILL, closed_forms=closed_forms)
    s = model.scenario(np.ones((1, model.outer_dim)))
    np.testing.assert_allclose(inner_means(model, s), expected, atol=1e-10)


def test_perfect_correlation_hedges_perfectly():
    twins = [Asset(name, 100, 0.3, 0.05) for name in "AB"]
    model = book(
        [Position("call", "A", 1, 95, 1), Position("call", "B", -1, 95, 1)], twins, correlation=1
    )
    assert np.abs(model.exact_loss(model.scenario(IID().normal(1, 50, 2, seed=0)[0]))).max() < 1e-6


def test_early_prices_have_the_joint_law_of_the_paths():
    positions = [Position("forward", "A", 1, 0, 0.03), Position("forward", "B", 1, 0, 0.06)]
    market = book(positions).scenario.market
    logs = np.log(market.prices(np.eye(4)) / market.prices(np.zeros((1, 4))))
    times, which = np.array([0.1, 0.1, 0.03, 0.06]), [0, 1, 0, 1]
    covariance = np.array([[0.09, 0.03], [0.03, 0.04]])[np.ix_(which, which)]
    np.testing.assert_allclose(
        logs.T @ logs, np.minimum.outer(times, times) * covariance, atol=1e-12
    )


@pytest.mark.parametrize("build", [bridge_matrix, pca_matrix])
def test_constructions_give_brownian_motion(build):
    times = np.array([0.1, 0.15, 0.5, 0.7, 1.3])
    np.testing.assert_allclose(
        build(times) @ build(times).T, np.minimum.outer(times, times), atol=1e-14
    )


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Asset("A", -1, 0.2, 0), "spot must be positive"),
        (lambda: Asset("A", 1, 20, 0), "20% is written 0.2"),
        (lambda: Position("cal", "A", 1, 95, 1), "Did you mean 'call'"),
        (lambda: Position("call", "A", 1, 95), "needs its maturity"),
        (lambda: Position("call", "A", 1, 95, -1), "maturity"),
        (lambda: Position("call", ("A", "B"), 1, 95, 1), "one underlying"),
        (lambda: Position("call", "A", 1, 95, 1, barrier=80), "takes no barrier"),
        (lambda: Position("asian_call", "A", 1, 95, 1, fixings=2049), "limit of 2048"),
        (lambda: Position("asian_call", "A", 1, 95, 1, fixings=[0.5, 0.2]), "must increase"),
        (lambda: Position("basket_call", ("A", "B"), 1, 95, 1, weights=[1]), "one per underlying"),
        (lambda: book([Position("stock", "C", 1)]), "unknown underlying 'C'"),
        (lambda: book([]), "number of positions"),
        (lambda: book([Position("stock", "A", 1)] * 100_001), "limit of 100000"),
        (lambda: book([Position("stock", "A", 1)], ASSETS * 2), "two assets"),
        (lambda: book([Position("stock", "A", 1)], horizon=0), "horizon"),
        (
            lambda: book([Position("stock", "A", 1)], correlation=[[1, 0.2], [0.3, 1]]),
            "not symmetric",
        ),
        (
            lambda: book([Position("stock", "A", 1)], correlation={"A": {"A": 1}}),
            "lacks the label 'B'",
        ),
    ],
)
def test_bad_books(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
