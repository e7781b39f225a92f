"""What `auto` samples of a book in place of its plain statement, against independent values."""

import dataclasses

import numpy as np
import pytest
from scipy import optimize, stats
from support import SEED, SIGMAS, assert_agrees, assert_calibrated, assert_mean

import nestqmc as nq
from nestqmc.models import Asset, Position, portfolio
from nestqmc.models.book.model import by_group, sure_loss, todays_value
from nestqmc.nested.shortcut import shortcut_of
from nestqmc.samplers import IID, Sobol

RATE, HORIZON = 0.03, 0.04
A, B = Asset("A", 100, 0.3, 0.07, 0.02), Asset("B", 90, 0.2, 0.04)
BARRIERS = [
    f"{a}_and_{b}_{c}" for a in ("down", "up") for b in ("in", "out") for c in ("call", "put")
]
MIXED = [
    Position("stock", "A", 2),
    Position("put", "B", -9, 85, 0.5, volatility=0.26),
    Position("digital_call", "A", 40, 101, 0.02),
    Position("down_and_out_put", "A", 30, 105, 0.3, barrier=90, fixings=15),
    Position("up_and_in_call", "B", -6, 90, 0.25, barrier=94, fixings=[0.01, 0.1, 0.25]),
    Position("asian_call", "B", 8, 90, 0.2, fixings=10),
    Position("worst_of_put", ("A", "B"), 4, 95, 1),
]


def book(positions, assets=(A, B), **options):
    return portfolio(
        assets, positions, **{"correlation": 0.5, "horizon": HORIZON, "rate": RATE} | options
    )


def black(sign, spot, strike, time, volatility=A.volatility, dividend=A.dividend):
    share, cash = spot * np.exp(-dividend * time), strike * np.exp(-RATE * time)
    d = np.log(share / cash) / (spread := volatility * np.sqrt(time)) + spread / 2
    return sign * (share * stats.norm.cdf(sign * d) - cash * stats.norm.cdf(sign * (d - spread)))


def barrier_value(p, spot, times):
    """Carry the surviving density forward on one fixed, dense grid."""
    sign, level = -1 if p.instrument.endswith("put") else 1, np.log(p.barrier)
    far = level + (-1 if p.instrument.startswith("up") else 1) * (1 + 2.5 * np.sqrt(times[-1]))
    low, high = sorted((level, far))
    edges = np.unique(np.r_[np.linspace(low, high, 60), np.clip(np.log(p.strike), low, high)])
    nodes, weights = np.polynomial.legendre.leggauss(10)
    half = np.diff(edges)[:, None] / 2
    x, w = (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel()
    points, mass = np.log([spot]), np.ones(1)
    for step in np.diff([0, *times]):
        spread, drift = A.volatility * np.sqrt(step), RATE - A.dividend - A.volatility**2 / 2
        z = (x[:, None] - points - drift * step) / spread
        points, mass = x, w * (np.exp(-z * z / 2) @ mass) / (spread * np.sqrt(2 * np.pi))
    out = np.exp(-RATE * times[-1]) * mass @ np.maximum(sign * (np.exp(x) - p.strike), 0)
    return black(sign, spot, p.strike, times[-1]) - out if "_in_" in p.instrument else out


def g_of(problem, y):
    """Return g of a problem that has no inner noise."""
    return problem.loss(problem.scenario(y), np.zeros((len(y), 1, problem.inner_dim)))[:, 0]


@pytest.mark.parametrize("instrument", BARRIERS)
@pytest.mark.parametrize("count", [1, 2, 3, 9])
def test_barriers_are_valued_to_seven_digits_of_the_spot(instrument, count):
    rng = np.random.default_rng([SEED, BARRIERS.index(instrument), count])
    times = HORIZON + np.cumsum(rng.uniform(0.02, 0.2, count))
    level = 100 * rng.uniform(1.02, 1.3) ** (1 if instrument.startswith("up") else -1)
    p = Position(
        instrument, "A", 1, rng.uniform(70, 130), times[-1], barrier=level, fixings=list(times)
    )
    model, y = book([p]), np.array([[-4.0], [-1], [0.3], [4]])
    later = [barrier_value(p, s, times - HORIZON) for s in model.scenario(y)[:, 0]]
    today, g = barrier_value(p, A.spot, times), g_of(shortcut_of(model).problem, y)
    assert todays_value(model) == pytest.approx((today, 0), abs=1e-7)
    np.testing.assert_allclose(g, today - np.array(later), atol=1e-5)


def test_a_fixing_just_after_the_horizon_is_a_step_at_the_barrier():
    times = HORIZON + np.array([1e-9, 0.1, 0.2, 0.3])
    p = Position("down_and_out_call", "A", 1, 95, times[-1], barrier=96, fixings=list(times))
    model, y = book([p]), np.array([[-0.72], [-0.68]])
    dead, alive = model.scenario(y)[:, 0]
    assert dead < 96 < alive
    later = np.array([0, barrier_value(p, alive, times[1:] - HORIZON)])
    expected = barrier_value(p, A.spot, times) - later
    np.testing.assert_allclose(g_of(shortcut_of(model).problem, y), expected, atol=1e-5)


@pytest.mark.parametrize("k", range(len(MIXED)))
def test_a_shortcut_has_the_stated_loss_in_each_scenario(k):
    model = book([MIXED[k]])
    quick = shortcut_of(model).problem
    for y in 1.5 * IID().normal(3, 1, model.outer_dim, seed=SEED):
        stated, cheap = (
            x.loss(
                np.repeat(x.scenario(y), 32, axis=0),
                Sobol().normal(32, 1024, x.inner_dim, seed=SEED + 1),
            ).mean(axis=1)
            for x in (model, quick)
        )
        gaps = stated - cheap
        assert abs(gaps.mean()) <= SIGMAS * gaps.std(ddof=1) / np.sqrt(32) + 1e-9


def test_auto_and_a_preset_on_the_stated_book_agree():
    model, tail = book(MIXED), nq.ExpectedShortfall(0.9)
    auto, preset = (
        nq.estimate(model, tail, rtol=0.01, method=method, seed=SEED)
        for method in ("auto", "mlqmc")
    )
    assert_agrees(auto, preset.value, SIGMAS * preset.std_error + preset.bias)


def test_what_quadrature_cannot_value_is_simulated():
    times = [0.5, 0.5 + 1e-9, 3]
    p = Position("down_and_out_call", "A", 1, 95, 3, barrier=90, fixings=times)
    value, error = todays_value(book([p]))
    assert 0 < abs(value - barrier_value(p, A.spot, times[::2])) < SIGMAS * error


def test_a_copy_with_another_loss_has_no_shortcut():
    model = book(MIXED[:2])
    doubled = dataclasses.replace(model, loss=lambda s, z: 2 * model.loss(s, z), gradient=None)
    once, twice = (
        nq.estimate(x, nq.ValueAtRisk(0.9), rtol=0.01, seed=SEED) for x in (model, doubled)
    )
    assert_agrees(twice, 2 * once.value, 2 * SIGMAS * once.rmse)


def test_the_quantile_at_a_knock_outs_atom_is_its_premium():
    times = np.arange(1, 26) / 50
    p = Position("down_and_out_put", "A", 1000, 100, 0.5, barrier=90, fixings=25)
    result = nq.estimate(book([p]), nq.ValueAtRisk(0.99), rtol=0.01, seed=SEED)
    low, high = result.interval()
    assert result.converged
    assert low < 1000 * barrier_value(p, A.spot, times) < high
    assert result.cost < 1e4


def test_a_distribution_with_an_atom_has_a_narrow_band_within_its_ends():
    model = book([Position("down_and_out_put", "A", 1000, 100, 0.5, barrier=90, fixings=25)])
    losses = nq.loss_distribution(model, [0.001, 0.5, 0.99, 0.999], max_cost=4096, seed=SEED)
    premium = todays_value(model)[0]
    assert losses.losses[2:] == pytest.approx(premium)
    assert (losses.high - losses.low < 0.02 * premium).all()


@pytest.mark.parametrize("instrument", ["call", "digital_call"])
def test_a_threshold_beside_an_expiring_options_kink_or_jump(instrument):
    model = book([Position(instrument, "A", 1, 111, HORIZON)])
    spot = 111.02 if instrument == "call" else 111
    chance = stats.norm.cdf(np.log(spot / 100), 0.025 * HORIZON, 0.3 * np.sqrt(HORIZON))
    asked = nq.Probability(todays_value(model)[0] - 0.02)
    assert_agrees(nq.estimate(model, asked, rtol=0.01, seed=SEED), chance)


def test_the_shortfall_of_a_book_on_one_asset_is_calibrated():
    model = book([Position("put", "A", -10, 90, 0.1), Position("call", "A", -10, 108, 0.1)])
    z = stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6)
    exact = np.sort(model.exact_loss(model.scenario(z[:, None])))[-25_000:].mean()

    def run(seed):
        return nq.estimate(model, nq.ExpectedShortfall(0.975), rmse=0.1, seed=seed)

    assert_calibrated(run, exact, 0.1, seeds=30)


def test_a_crash_of_one_name_among_many_is_found():
    assets = [Asset(f"S{i}", 100, 0.3) for i in range(40)]
    held = [Position("stock", x.name, 1) for x in assets[1:]]
    crash = Position("digital_put", "S0", -1e7, 76, HORIZON)
    model = book([*held, crash], assets, correlation=0)
    chance = stats.norm.cdf((np.log(0.76) + 0.045 * HORIZON) / (0.3 * np.sqrt(HORIZON)))
    assert chance < 1e-5
    assert_agrees(nq.estimate(model, nq.Probability(1e6), rtol=0.05, seed=SEED), chance)


@pytest.mark.parametrize(("count", "days"), [(3, 150), (30, 150)])
def test_many_early_prices_have_the_law_of_the_paths(count, days):
    assets = [Asset(f"S{i}", 100, 0.2 + i / 100) for i in range(count)]
    times = np.linspace(0, HORIZON, days + 2)[1:-1]
    positions = [
        Position("forward", x.name, 1, 0, time * (1 + i % 2 / 1000))
        for i, x in enumerate(assets)
        for time in times
    ]
    market = shortcut_of(book(positions, assets)).problem.scenario.market
    assert market.outer_dim < count * days
    moves = market.moves(IID().normal(1, 4000, market.outer_dim, seed=SEED)[0])
    for i, j in np.random.default_rng(SEED).integers(len(market.times), size=(10, 2)):
        for k in (j, max(i - 1, 0)):
            covariance = market.economy.covariance[market.assets[i], market.assets[k]]
            assert_mean(moves[:, i] * moves[:, k], covariance * market.times[[i, k]].min())
    # The steps between an asset's neighbouring readings have their variance too.
    own = np.flatnonzero(market.assets == 1)[1:]
    steps = np.diff(moves[:, own]) / (assets[1].volatility * np.sqrt(np.diff(market.times[own])))
    assert_mean((steps**2).mean(axis=1), 1)


@pytest.mark.parametrize("closed_forms", [True, False])
def test_a_position_is_valued_at_its_own_volatility_or_price(closed_forms):
    price = black(-1, A.spot, 92, 0.5, 0.41)
    spot = A.spot * np.exp(0.025 * HORIZON + 0.3 * np.sqrt(HORIZON) * stats.norm.ppf(0.01))
    expected = 5 * (black(-1, spot, 92, 0.5 - HORIZON, 0.41) - price)
    for quote in ({"volatility": 0.41}, {"price": price}):
        position = Position("put", "A", -5, 92, 0.5, **quote)
        model = portfolio([A], [position], horizon=HORIZON, rate=RATE, closed_forms=closed_forms)
        assert_agrees(nq.estimate(model, nq.ValueAtRisk(0.99), rtol=0.005, seed=SEED), expected)


def test_a_price_that_no_volatility_gives_and_a_missing_correlation_are_refused():
    floor = optimize.brentq(lambda k: black(1, A.spot, k, 1, 1e-6) - 10, 50, 100)
    with pytest.raises(ValueError, match="no volatility gives the call on 'A'"):
        book([Position("call", "A", 1, floor, 1, price=9.9)])
    with pytest.raises(ValueError, match="2 assets needs their correlation"):
        book(MIXED, correlation=None)


def test_only_a_perfect_hedge_has_a_sure_loss():
    parity = [Position("call", "B", 7, 95, 1), Position("put", "B", -7, 95, 1)]
    assert sure_loss(book([*parity, Position("forward", "B", -7, 95, 1)])) == 0
    interest = 7 * 95 * np.exp(-RATE) * np.expm1(RATE * HORIZON)
    assert sure_loss(book([*parity, Position("stock", "B", -7)])) == pytest.approx(interest)
    assert sure_loss(book([*parity, Position("stock", "B", -6.999)])) is None


def test_groups_add_up_to_the_book():
    model = book(MIXED)
    whole, split = shortcut_of(model).problem, by_group(model, [0, 1, 2, 0, 1, 2, 1])
    y = IID().normal(1, 5, whole.outer_dim, seed=SEED)[0]
    z = IID().normal(5, 8, whole.inner_dim, seed=SEED + 1)
    parts = split.loss(split.scenario(y), z)
    np.testing.assert_allclose(parts.sum(axis=2), whole.loss(whole.scenario(y), z), atol=1e-9)
    assert parts.std(axis=(0, 1)).all()
