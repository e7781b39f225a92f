"""Tails of one function of several outputs, and differences and ratios of risk measures."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, stats
from scipy.interpolate import CubicSpline
from scipy.special import expit, log_ndtr, ndtr, ndtri

import nestqmc as nq
from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.suite import laws
from nestqmc.suite.base import Case
from nestqmc.suite.laws import black, columns


def _lognormal(spread: Any, z: Any) -> Any:
    """Map standard normals to lognormals of mean 1."""
    return np.exp(spread * z - spread**2 / 2)


def _product_rule(*steps: float) -> tuple[Array, Array]:
    """Return nodes (n, d) and weights for independent normals, with a step for each."""
    grid, mass = laws.product_rule(*map(laws.trapezoidal_rule, steps))
    return grid[mass > 1e-15], mass[mass > 1e-15]


def _crossing(f: Callable[[Array], Array], level: Any, count: int) -> Array:
    """Return the normals at which `count` increasing functions reach a level, by bisection."""
    t = np.zeros(count)
    for k in range(1, 37):
        t += np.where(f(t) < level, laws.REACH, -laws.REACH) / 2**k
    return t


def _quantile(survival: Callable[[float], Any], level: float, low: float, high: float) -> float:
    return float(optimize.brentq(lambda c: survival(c) - (1 - level), low, high, rtol=1e-10))


def _collateralised_exposure() -> Case:
    """Return the potential future exposure of four currency trades, in millions, in a year.

    The outputs are their value at the last margin call, and at close-out ten days later. The
    collateral agreement has a threshold and a minimum transfer, so the exposure jumps.
    """
    volatility, gap, threshold, transfer = 0.12, 0.04, 1.0, 0.5
    lives = np.array([[0.25, 1, 2, 4]]) + np.array([[gap], [0]])
    steps, spreads = volatility * np.sqrt(np.diff(lives, prepend=0)), volatility * np.sqrt(lives)

    def scenario(y: Array) -> Array:
        return np.cumprod(_lognormal(volatility * np.sqrt([1 - gap, gap]), y), axis=1)

    def loss(s: Array, z: Array) -> Array:
        x = s[:, None, :, None] * np.cumprod(_lognormal(steps, z[:, :, None]), axis=3)
        options = 80 * np.maximum(x[..., 1] - 1.1, 0) - 50 * np.maximum(0.9 - x[..., 2], 0)
        return 3 * (x[..., 0] > 1.05) + options + 60 * (x[..., 3] - 1)

    def g(s: Array) -> Array:
        digital = ndtr(np.log(s / 1.05) / spreads[:, 0] - spreads[:, 0] / 2)
        options = 80 * black(s, 1.1, spreads[:, 1]) - 50 * black(s, 0.9, spreads[:, 2], -1)
        return 3 * digital + options + 60 * (s - 1)

    def collateral(value: Array) -> Array:
        due = value - np.clip(value, -threshold, threshold)
        return due * (abs(due) > transfer)

    def values(first: Any, second: Any) -> Array:
        return g(scenario(columns(first, second)))

    jumps = _crossing(lambda t: values(t, 0)[:, 0], np.array([-1, 1]) * (threshold + transfer), 2)
    t, weights = laws.normal_rule(list(jumps), 0.5)
    held = collateral(values(t, 0)[:, 0])

    def survival(c: float) -> Any:
        return weights @ ndtr(-_crossing(lambda u: values(t, u)[:, 1], c + held, len(t)))

    return Case(
        nq.NestedProblem(outer_dim=2, inner_dim=4, outputs=2, scenario=scenario, loss=loss),
        nq.ValueAtRisk(0.975, of=lambda g: np.maximum(g[:, 1] - collateral(g[:, 0]), 0)),
        _quantile(survival, 0.975, 2, 15),
        0.06,
        exact_loss=g,
        source="A netting set with a threshold and a minimum transfer, by quadrature.",
    )


def _worst_deficiency() -> Case:
    """Return the shortfall of a maturity guarantee's greatest discounted deficiency in ten years.

    A year's deficiency is the reserve for the guarantee, which is due in year 15, less past fees.
    """
    years, fee, volatility = np.arange(1, 11), 0.012, 0.18
    left, in_force = 15 - years, 0.96 ** np.arange(16)
    memory = np.triu(0.85 ** (years - years[:, None]))

    def scenario(y: Array) -> dict[str, Array]:
        fund = 100 * np.cumprod(math.exp(0.06 - fee) * _lognormal(0.16, y[:, :10]), axis=1)
        rate = 0.03 + 0.008 * (0.3 * y[:, :10] + math.sqrt(0.91) * y[:, 10:]) @ memory
        discount = np.exp(-np.cumsum(rate, axis=1))
        return {
            "forward": fund * np.exp((rate - fee) * left),
            "weight": in_force[15] * discount * np.exp(-rate * left),
            "fees": np.cumsum(fee * fund * in_force[years] * discount, axis=1),
        }

    def loss(s: Any, z: Array) -> Array:
        growth = np.cumprod(_lognormal(volatility, z), axis=2)[..., left - 1]
        claim = np.maximum(110 - s["forward"][:, None] * growth, 0)
        return s["weight"][:, None] * claim - s["fees"][:, None]

    def g(s: Any) -> Array:
        return s["weight"] * black(s["forward"], 110, volatility * np.sqrt(left), -1) - s["fees"]

    return Case(
        nq.NestedProblem(outer_dim=20, inner_dim=14, outputs=10, scenario=scenario, loss=loss),
        nq.ExpectedShortfall(0.9, of=lambda g: np.maximum(g.max(axis=1), 0)),
        22.1728,
        0.25,
        exact_error=0.0013,
        exact_loss=g,
        source=laws.SAMPLED,
    )


def _cost_per_qaly() -> Case:
    """Return the probability that a drug costs over 30,000 for each quality-adjusted year.

    A sample is one patient, followed for ten years with and without it. The outputs are the added
    cost, which is some 10,000 pounds, and the added quality-adjusted years, which are under 1.
    """
    horizon, limit, price, price_spread = 10, 30_000, 1900, 0.15

    def scenario(y: Array) -> dict[str, Array]:
        hazard = 0.08 * _lognormal(0.2, y[:, :1])
        return {
            "hazards": hazard * columns(1, expit(0.7 + 0.4 * y[:, 1])),
            "harm": expit(-0.6 + 0.25 * y[:, 2:3]),
            "admission": 18_000 * _lognormal(0.25, y[:, 3:4]),
            "price": price * _lognormal(price_spread, y[:, 4:]),
        }

    def added(s: Any, well: Array, events: Array, bill: Any, relief: Any) -> Array:
        gained, treated = well[..., 1] - well[..., 0], well[..., 1]
        cost = s["price"] * treated + s["admission"] * bill * (events[..., 1] - events[..., 0])
        return columns(cost - 2500 * gained, s["harm"] * gained + relief * treated)

    def loss(s: Any, z: Array) -> Array:
        times = -log_ndtr(z[..., :1]) / s["hazards"][:, None]
        bill, relief = _lognormal(0.8, z[..., 1]), 0.015 + 0.03 * z[..., 2]
        return added(s, np.minimum(times, horizon), 1.0 * (times < horizon), bill, relief)

    def g(s: Any) -> Array:
        events = -np.expm1(-horizon * s["hazards"][:, None])
        return added(s, events / s["hazards"][:, None], events, 1, 0.015)[:, 0]

    # The cost is linear in the price, so the other four inputs fix the price that breaks even.
    y, weights = _product_rule(0.7, 0.35, 0.7, 0.7)
    s = scenario(np.c_[y, np.zeros(len(y))])
    free, unit = g(s | {"price": np.zeros(1)}), g(s | {"price": np.ones(1)})
    even = (limit * free[:, 1] - free[:, 0]) / (unit[:, 0] - free[:, 0])
    return Case(
        nq.NestedProblem(outer_dim=5, inner_dim=3, outputs=2, scenario=scenario, loss=loss),
        nq.Probability(limit, of=lambda g: g[:, 0] / g[:, 1]),
        weights @ ndtr(np.log(price / even) / price_spread - price_spread / 2),
        0.003,
        exact_loss=g,
        source="A cost-effectiveness ratio from simulated patients, by quadrature.",
    )


def _dam_breach() -> Case:
    """Return the 95% bound on a dam's yearly chance of a breach, over what is not known of it.

    The other outputs are the damage in dollars and the peak inflow in m³/s, which dwarf it.
    """
    flood, strength, scatter = np.array([0.09, 0.06, 0.04]), np.array([0.08, 0.05, 0.03]), 0.15

    def scenario(y: Array) -> dict[str, Array]:
        return {
            "spread": 0.45 * np.exp(0.1 * y[:, :1]),
            "inflow": 800 * np.exp(y[:, 1:4] @ flood[:, None]),
            "capacity": 3300 * np.exp(y[:, 4:7] @ strength[:, None]),
            "assets": 4e8 * _lognormal(0.4, y[:, 7:]),
        }

    def loss(s: Any, z: Array) -> Array:
        peak = s["inflow"] * np.exp(s["spread"] * z[..., 0])
        breach = peak > s["capacity"] * np.exp(scatter * z[..., 1])
        damage = s["assets"] * _lognormal(0.6, z[..., 2]) * breach
        return columns(damage + 2000 * np.maximum(peak - 1500, 0), breach, peak)

    def g(s: Any) -> Array:
        chance = ndtr(np.log(s["inflow"] / s["capacity"]) / np.hypot(s["spread"], scatter))
        peak = s["inflow"] * np.exp(s["spread"] ** 2 / 2)
        return np.c_[s["assets"] * chance + 2000 * black(peak, 1500, s["spread"]), chance, peak]

    t, weights = laws.trapezoidal_rule(0.25)
    total = np.hypot(0.45 * np.exp(0.1 * t), scatter)
    doubt = math.hypot(*flood, *strength)
    index = laws.normal_mixture(math.log(800 / 3300) / total, doubt / total, weights)
    return Case(
        nq.NestedProblem(outer_dim=8, inner_dim=3, outputs=3, scenario=scenario, loss=loss),
        nq.ValueAtRisk(0.95, of=1),
        ndtr(_quantile(lambda c: index(c)[0], 0.95, -4, 0)),
        1.5e-4,
        exact_loss=g,
        source="A lognormal flood against a lognormal capacity, by quadrature.",
    )


def _what_if_trade() -> Case:
    """Return what a sold digital put adds to the shortfall of eight Asian options, on a table."""
    rng, volatility = np.random.default_rng(11), np.linspace(0.18, 0.39, 8)
    factor = np.linalg.cholesky(0.5 + 0.5 * np.eye(8))
    moves = rng.standard_normal((2000, 8)) @ factor.T * np.sqrt(3 / rng.chisquare(5, (2000, 1)))
    rows = 100 * np.exp(0.2 * volatility * moves)
    sold, sign = np.array([3, 2, -1, 2, 1.5, 1, -1, 2]), np.array([-1, -1, -1, 1, -1, 1, 1, -1])
    strike, dates = 100 + 5 * sign, np.arange(1, 13) / 12
    spread = volatility * math.sqrt(np.minimum.outer(dates, dates).mean())
    growth = np.exp((spread**2 - volatility**2 * dates.mean()) / 2)

    def prices(s: Array) -> Array:
        digital = ndtr(np.log(85 / s[:, 3]) / volatility[3] + volatility[3] / 2)
        return columns(black(s * growth, strike, spread, sign) @ sold, 40 * digital)

    today = prices(np.full((1, 8), 100.0))

    def loss(s: Array, z: Array) -> Array:
        shocks = volatility * (z.reshape(*z.shape[:2], 12, 8) @ factor.T) / math.sqrt(12)
        paths = np.cumsum(shocks - volatility**2 / 24, axis=2)
        book = np.maximum(sign * (s[:, None] * np.exp(paths.mean(axis=2)) - strike), 0) @ sold
        return columns(book, 40 * (s[:, 3:4] * np.exp(paths[:, :, -1, 3]) < 85)) - today

    before, after = np.sort(np.cumsum(prices(rows) - today, axis=1), axis=0)[-50:].mean(axis=0)
    shortfalls = nq.ExpectedShortfall(0.975), nq.ExpectedShortfall(0.975, of=0)
    return Case(
        nq.NestedProblem.from_table(rows, inner_dim=96, outputs=2, loss=loss),
        nq.Derived(lambda new, old: new - old, *shortfalls),
        after - before,
        0.06,
        exact_loss=lambda s: prices(s) - today,
        source="Geometric Asian options in 2,000 heavy-tailed scenarios, in closed form.",
    )


def _knock_in_vega() -> Case:
    """Return the change in a sold knock-in put's VaR for a point of volatility, in both models.

    The barrier is watched on 26 weekly dates after the horizon.
    """
    volatility, barrier, weeks = np.array([0.245, 0.255]), math.log(0.8), 26
    step, ahead = volatility / math.sqrt(52), volatility * 0.2
    x, weights = laws.gauss_legendre([barrier, 0, 1.3], 0.05)
    grid = np.linspace(-0.6, 0.6, 601)

    def price(spread: float) -> Array:
        """Return the plain put less the knock-out, which is stepped back a week at a time."""
        move = normal_density((x - np.r_[x, grid][:, None]) / spread + spread / 2) / spread
        move, out = move * weights, np.maximum(1 - np.exp(x), 0)
        for _ in range(weeks):
            out = move @ out[: len(x)]
        return 100 * (black(np.exp(grid), 1, spread * math.sqrt(weeks), -1) - out[len(x) :])

    curves = [CubicSpline(grid, price(spread)) for spread in step]

    def scenario(y: Array) -> Array:
        return ahead * y - ahead**2 / 2

    def prices(s: Array) -> Array:
        return columns(*(curve(column) for curve, column in zip(curves, s.T, strict=True)))

    t, mass = laws.trapezoidal_rule(0.1)
    today = mass @ prices(scenario(t[:, None]))

    def loss(s: Array, z: Array) -> Array:
        paths = s[:, None, None] + np.cumsum(step * z[..., None] - step**2 / 2, axis=2)
        put = 100 * np.maximum(1 - np.exp(paths[:, :, -1]), 0)
        return put * (paths.min(axis=2) < barrier) - today

    low, high = prices(scenario(np.array([[ndtri(0.01)]])))[0] - today
    return Case(
        nq.NestedProblem(outer_dim=1, inner_dim=weeks, outputs=2, scenario=scenario, loss=loss),
        nq.Derived(lambda down, up: up - down, *(nq.ValueAtRisk(0.99, of=k) for k in range(2))),
        high - low,
        0.007,
        exact_loss=lambda s: prices(s) - today,
        source="A put with a weekly barrier at two volatilities, by backward quadrature.",
    )


def _correlation_bump() -> Case:
    """Return the added chance that 90 loans lose over 6%, if their correlation rises by 0.01.

    The loans are in three sectors and three grades, and g is the loss given the factors.
    """
    correlation, limit = np.array([0.2, 0.21]), 6.0
    default = ndtri(np.array([0.004, 0.015, 0.05]))
    # By sector, grade and loan: the percentage of the book that a default loses.
    size = np.einsum("i,j,k", [0.5, 0.3, 0.2], [0.35, 0.45, 0.2], 1 / np.arange(2, 12))
    size *= 45 / size.sum()

    def scenario(y: Array) -> Array:
        return 0.8 * y[:, :1] + 0.6 * y[:, 1:]

    def cuts(s: Array, rho: float) -> Array:
        return (default + math.sqrt(rho) * s[..., None]) / math.sqrt(1 - rho)

    def loss(s: Array, z: Array) -> Array:
        own = z.reshape(*z.shape[:2], *size.shape)
        failed = (own < cuts(s, rho)[:, None, ..., None] for rho in correlation)
        return columns(*(x.reshape(z.shape) @ size.ravel() for x in failed))

    def expected(s: Array, rho: float) -> Array:
        return ndtr(cuts(s, rho)).reshape(-1, 9) @ size.sum(axis=2).ravel()

    y, weights = _product_rule(0.9, 0.9, 0.9)

    def chance(rho: float) -> Any:
        economy = _crossing(lambda t: expected(scenario(np.c_[t, y]), rho), limit, len(y))
        return weights @ ndtr(-economy)

    return Case(
        nq.NestedProblem(outer_dim=4, inner_dim=90, outputs=2, scenario=scenario, loss=loss),
        nq.Derived(lambda old, new: new - old, *(nq.Probability(limit, of=k) for k in range(2))),
        chance(correlation[1]) - chance(correlation[0]),
        8e-6,
        exact_loss=lambda s: columns(*(expected(s, rho) for rho in correlation)),
        source="A Gaussian copula with sector factors at two correlations, by quadrature.",
    )


def _hedge_curvature() -> Case:
    """Return the second difference of a power retailer's shortfall in the size of its hedge.

    It sells at a fixed tariff for 28 days, and prices spike on the days of highest demand.
    """
    hedges, tariff, forward, level = np.array([1.05, 1.15, 1.25]), 88, 80, 0.95
    swing, spike, cold, own = 0.08, 4, 1.9, 0.05
    usual = 1 + spike * ndtr(-cold)
    shape = (1 + spike * ndtr(swing - cold)) / usual

    def scenario(y: Array) -> Array:
        demand = _lognormal(0.04, y[:, 0]) * _lognormal(own, y[:, 1])
        return columns(forward * _lognormal(0.3, y[:, 0]), demand)

    def loss(s: Array, z: Array) -> Array:
        weather, market = z[..., :28], z[..., 28:]
        price = s[:, :1, None] * _lognormal(0.25, market) * (1 + spike * (weather > cold)) / usual
        supply = ((price - tariff) * s[:, 1:, None] * _lognormal(swing, weather)).mean(axis=2)
        return supply[..., None] - hedges * (price.mean(axis=2)[..., None] - forward)

    def g(s: Array) -> Array:
        return (shape * s[:, :1] - tariff) * s[:, 1:] - hedges * (s[:, :1] - forward)

    # Given the price, g is linear in a lognormal demand, and its slope changes sign at one price.
    t, weights = laws.normal_rule([math.log(tariff / shape / forward) / 0.3 + 0.15], 0.02)
    price = forward * _lognormal(0.3, t)
    slope = (shape * price - tariff) * _lognormal(0.04, t)
    sign = np.sign(slope)

    def shortfall(hedge: float) -> Any:
        def law(c: float) -> tuple[Any, Any]:
            even = (c + hedge * (price - forward)) / slope
            strike = np.maximum(even, 1e-9)
            excess = black(1, strike, own, sign) + (sign > 0) * (strike - even)
            chance = ndtr(-sign * (np.log(strike) / own + own / 2))
            return weights @ chance, weights @ (abs(slope) * excess)

        c = _quantile(lambda c: law(c)[0], level, -20, 50)
        return c + law(c)[1] / (1 - level)

    def curvature(less: float, middle: float, more: float) -> float:
        return (less - 2 * middle + more) / 0.1**2

    return Case(
        nq.NestedProblem(outer_dim=2, inner_dim=56, outputs=3, scenario=scenario, loss=loss),
        nq.Derived(curvature, *(nq.ExpectedShortfall(level, of=k) for k in range(3))),
        curvature(*map(shortfall, hedges)),
        2.0,
        exact_loss=g,
        source="A fixed tariff against spiky prices with three sizes of hedge, by quadrature.",
    )


def _diversification() -> Case:
    """Return an insurer's capital, its 99.5% VaR less the mean, over the sum of its lines' own.

    The lines are motor, property with 80% reinsured above a retention, and liability.
    """
    means, loading = np.array([400, 150, 200]), np.array([0.6, 0.35, 0.7])
    year, later, retention = np.array([0.07, 0.3, 0.2]), np.array([0.1, 0.35, 0.7]), 250
    own, level = np.sqrt(1 - loading**2), 0.995

    def scenario(y: Array) -> Array:
        return means * _lognormal(year, loading * y[:, :1] + own * y[:, 1:])

    def loss(s: Array, z: Array) -> Array:
        claims = s[:, None] * _lognormal(later, 0.5 * z[..., :1] + math.sqrt(0.75) * z[..., 1:])
        return claims - [0, 0.8, 0] * np.maximum(claims - retention, 0)

    def g(s: Array) -> Array:
        return s - [0, 0.8, 0] * black(s[:, 1:2], retention, later[1])

    y, weights = _product_rule(0.25, 0.5, 0.25)
    lines = g(scenario(np.c_[y, np.zeros(len(y))]))

    def survival(c: float) -> Any:
        room = np.maximum(c - lines[:, 0] - lines[:, 1], 1e-9)
        return weights @ ndtr(np.log(lines[:, 2] / room) / (year[2] * own[2]))

    mean = means.sum() - 0.8 * black(means[1], retention, math.hypot(year[1], later[1]))
    alone = g(means * _lognormal(year, np.full((1, 3), ndtri(level)))).sum()

    def capital(of: Callable[[Array], Array]) -> nq.Derived:
        return nq.Derived(lambda q, m: q - m, nq.ValueAtRisk(level, of=of), nq.Expectation(of))

    parts = [capital(operator.itemgetter((slice(None), k))) for k in range(3)]
    return Case(
        nq.NestedProblem(outer_dim=4, inner_dim=4, outputs=3, scenario=scenario, loss=loss),
        nq.Derived(lambda whole, *each: whole / sum(each), capital(lambda g: g.sum(1)), *parts),
        (_quantile(survival, level, 800, 1200) - mean) / (alone - mean),
        0.007,
        exact_loss=g,
        source="Three lognormal lines with a common factor, by quadrature.",
    )


def _prospect_index() -> Case:
    """Return the Sobol' index of an oil prospect's size for the three inputs that a survey tells.

    The outputs are the recoverable volume and its square. It is nil if the seal has failed.
    """
    rock = stats.beta(14, 6), stats.beta(16, 64), stats.beta(21, 9), stats.beta(7, 13)
    draws, area, thickness = [nq.marginal(law) for law in rock], 0.5, 0.3

    def scenario(y: Array) -> Array:
        volume = 2000 * _lognormal(area, y[:, 0]) * _lognormal(thickness, y[:, 1])
        return columns(volume, 0.6 + 0.7 * y[:, 2])

    def loss(s: Array, z: Array) -> Array:
        share = math.prod(draw(z[..., k]) for k, draw in enumerate(draws))
        oil = s[:, :1] * share * (z[..., 4] < s[:, 1:])
        return columns(oil, oil**2)

    moments = np.prod([[law.mean(), law.var() + law.mean() ** 2] for law in rock], axis=0)

    def index(explained: float, mean: float, square: float) -> float:
        return (explained - mean**2) / (square - mean**2)

    t, weights = laws.trapezoidal_rule(0.25)
    sealed, second = ndtr(0.6 + 0.7 * t), math.exp(area**2 + thickness**2)
    mean, square = moments * [1, second] * (weights @ sealed)
    parts = lambda g: g[:, 0] ** 2, lambda g: g[:, 0], lambda g: g[:, 1]
    return Case(
        nq.NestedProblem(outer_dim=3, inner_dim=5, outputs=2, scenario=scenario, loss=loss),
        nq.Derived(index, *map(nq.Expectation, parts)),
        index(second * moments[0] ** 2 * (weights @ sealed**2), mean, square),
        0.005,
        exact_loss=lambda s: moments * s[:, :1] ** [1, 2] * ndtr(s[:, 1:]),
        source="A product of independent inputs, from their moments.",
    )


CASES: dict[str, Callable[[], Case]] = {
    "collateralised exposure": _collateralised_exposure,
    "worst deficiency": _worst_deficiency,
    "cost per qaly": _cost_per_qaly,
    "dam breach": _dam_breach,
    "what-if trade": _what_if_trade,
    "knock-in vega": _knock_in_vega,
    "correlation bump": _correlation_bump,
    "hedge curvature": _hedge_curvature,
    "diversification": _diversification,
    "prospect index": _prospect_index,
}
