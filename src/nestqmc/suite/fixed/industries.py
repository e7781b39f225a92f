"""Problems from ten industries, each in its usual model, with illustrative parameters."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from scipy.special import log_ndtr, ndtr, ndtri

import nestqmc as nq
from nestqmc._types import Array
from nestqmc.suite.base import Case
from nestqmc.suite.baselines import plug_in
from nestqmc.suite.laws import (
    Law,
    Solved,
    bachelier,
    black,
    from_laplace_transform,
    hermite_rule,
    normal_mixture,
    normal_rule,
    of_one_normal,
    product_rule,
)


def _of_two_normals(g: Callable[[Array, Array], Array]) -> Law:
    """Return the law of g(U, V), where U decides whether a level is crossed and V is mild."""

    def given(v: float) -> Law:
        return of_one_normal(lambda u: g(u, np.full_like(u, v)))

    nodes, weights = hermite_rule(20)
    laws = [given(v) for v in nodes]

    def law(c: float) -> tuple[float, float]:
        tail, excess = weights @ np.array([each(c) for each in laws])
        return tail, excess

    return law


def _less_lognormal(levels: Any, means: Array, spread: float, weights: Array) -> Law:
    """Return the law of a mixture of levels, each less a lognormal with the given mean."""

    def law(c: float) -> tuple[float, float]:
        room = np.maximum(levels - c, 1e-100)
        tail = ndtr(np.log(room / means) / spread + spread / 2)
        return weights @ tail, weights @ black(means, room, spread, -1)

    return law


def _gas_plant() -> Case:
    """Return the fall in value, in millions, of a 400 MW plant that runs on profitable days."""
    day = np.arange(1, 251)
    season = 9 + 1.8 * np.exp(-(((day - 145) / 25) ** 2)) + 0.6 * np.cos(2 * np.pi * day / 250)
    # The log of the market heat rate reverts to its forward curve within a few days.
    memory = 0.11 * np.triu(0.85 ** np.abs(day - day[:, None]))
    spreads = np.linalg.norm(memory, axis=0)
    energy = 400 * 16 * np.exp(-0.04 * day / 250) / 1e6

    def curve(move: Array) -> Array:
        return season * np.exp(move[:, None] * (0.05 + 0.07 * np.exp(-day / 90)))

    def margin(move: Array) -> Array:
        return black(curve(move), 9.8, spreads) @ energy

    def scenario(y: Array) -> Array:
        gas = 3.5 * np.exp(0.18 * (0.8**0.5 * y[:, 1] - 0.2**0.5 * y[:, 0]) - 0.18**2 / 2)
        return np.column_stack([y[:, 0], gas])

    booked = 3.5 * margin(np.zeros(1))[0]

    def loss(s: Array, z: Array) -> Array:
        heat_rate = curve(s[:, 0])[:, None] * np.exp(z @ memory - spreads**2 / 2)
        return booked - s[:, 1:] * (np.maximum(heat_rate - 9.8, 0) @ energy)

    t, weights = normal_rule(width=0.25)
    gas = 3.5 * np.exp(-0.18 * 0.2**0.5 * t - 0.2 * 0.18**2 / 2)
    law = _less_lognormal(booked, gas * margin(t), 0.18 * 0.8**0.5, weights)
    problem = nq.NestedProblem(outer_dim=2, inner_dim=250, loss=loss, scenario=scenario)
    solved = Solved(problem, lambda s: booked - s[:, 1] * margin(s[:, 0]), law)
    return solved.case(nq.ValueAtRisk(0.95), "A strip of daily spark spread options. Quadrature.")


def _pension_fund() -> Case:
    """Return next year's deficit, in millions, of a closed scheme whose members are 65."""
    year = np.arange(1, 41)
    hazard = 0.009 * np.exp(0.1 * (year - 1))
    # Shocks to the Vasicek short rate, and to a Gompertz hazard, add up in the log of a payment.
    lag = np.maximum(year - year[:, None] + 1, 0)
    to_rates = 0.008 * (1 - np.exp(-0.1 * lag)) / 0.1
    to_deaths = 0.015 * np.triu(np.tile(hazard, (40, 1))).cumsum(axis=1)
    loadings = np.r_[to_rates, to_deaths]
    convexity = (loadings**2).sum(axis=0) / 2

    def payments(s: Any) -> Array:
        interest = 0.035 * year + (s["rate"] - 0.035) * (1 - np.exp(-0.1 * year)) / 0.1
        return 60 * np.exp(0.02 * year - interest - s["mortality"] * hazard.cumsum())

    def scenario(y: Array) -> dict[str, Array]:
        growth = 0.07 * y[:, 2:] - 0.025 * y[:, :1]
        return {
            "rate": 0.035 + 0.01 * y[:, :1],
            "mortality": np.exp(0.06 * y[:, 1:2]),
            "assets": 1080 * np.exp(growth - 0.07**2 / 2),
        }

    def loss(s: Any, z: Array) -> Array:
        return np.einsum("nmt,nt->nm", np.exp(-z @ loadings), payments(s)) - s["assets"]

    def g(s: Any) -> Array:
        return payments(s) @ np.exp(convexity) - s["assets"][:, 0]

    y, weights = product_rule(hermite_rule(32), hermite_rule(32))
    nodes = scenario(np.column_stack([y, np.full(len(y), 0.07 / 2)]))
    law = _less_lognormal(payments(nodes) @ np.exp(convexity), nodes["assets"][:, 0], 0.07, weights)
    problem = nq.NestedProblem(outer_dim=3, inner_dim=80, loss=loss, scenario=scenario)
    source = "Indexed annuities under random rates and mortality, less the assets. Quadrature."
    return Solved(problem, g, law).case(nq.ValueAtRisk(0.995), source)


def _hurricane_treaty() -> Case:
    """Return a reinsurer's loss, in millions, on 40 coastal sites from one storm of a catalogue."""
    rng, count = np.random.default_rng(1992), 15_000
    places, values = rng.uniform(0, 800, 40), rng.lognormal(4, 0.8, 40)
    retention, top = 0.03 * values, np.minimum(0.6 * values, 60)
    # The catalogue has too many strong storms, and its weights correct for that.
    strength = rng.weibull(2, count)
    weights = np.exp(strength**2 * (1 - (24 / 17) ** 2))
    rows = {
        "landfall": rng.uniform(-200, 1000, (count, 1)),
        "wind": np.minimum(30 + 24 * strength[:, None], 88),
        "radius": rng.lognormal(4, 0.35, (count, 1)),
    }

    def ground_up(s: Any) -> Array:
        wind = s["wind"] / (1 + ((places - s["landfall"]) / s["radius"]) ** 2) ** 0.3
        cube = (np.maximum(wind - 25, 0) / 50) ** 3
        return values * (1e-6 + cube / (1 + cube))

    def loss(s: Any, z: Array) -> Array:
        damage = ground_up(s)[:, None] * np.exp(0.4 * z[..., :1] + 0.8 * z[..., 1:] - 0.4)
        return (np.clip(damage, retention, top) - retention).sum(axis=2)

    def g(s: Any) -> Array:
        mean = ground_up(s)
        return (black(mean, retention, 0.8**0.5) - black(mean, top, 0.8**0.5)).sum(axis=1)

    quantity = nq.ExpectedShortfall(0.99)
    problem = nq.NestedProblem.from_table(rows, inner_dim=41, loss=loss, weights=weights)
    exact = plug_in(quantity, g(rows), weights / weights.sum())
    source = "Layers on each site, with secondary uncertainty. The exact g of every row."
    return Case(problem, quantity, exact, exact / 100, exact_loss=g, source=source)


def _seasonal_stock() -> Case:
    """Return the cost, in thousands, of lost sales and markdowns on 59 lines ordered in advance."""
    # By class of product: lines, thousands of units, margin, markdown and error of the forecast.
    counts = np.array([4, 10, 20, 25])
    volume, margin = np.array([30.0, 12, 5, 1.5]), np.array([14.0, 22, 35, 60])
    markdown, spread = np.array([4.0, 9, 20, 45]), np.array([0.15, 0.25, 0.35, 0.5])
    stock = volume * np.exp(spread * ndtri(margin / (margin + markdown)))
    kind = np.repeat(np.arange(4), counts)

    def forecast(market: Any, own: Any, k: Any) -> Array:
        return volume[k] * np.exp(0.1 * market + spread[k] * own - spread[k] ** 2 / 2)

    def cost(demand: Array, short: Array, k: Any) -> Array:
        return margin[k] * short + markdown[k] * (short + stock[k] - demand)

    def expected(mean: Array, k: Any) -> Array:
        return cost(mean, black(mean, stock[k], 0.2), k)

    def scenario(y: Array) -> Array:
        return forecast(y[:, :1], y[:, 1:], kind)

    def loss(s: Array, z: Array) -> Array:
        demand = s[:, None] * np.exp(0.12 * z[..., :1] + 0.16 * z[..., 1:] - 0.02)
        return cost(demand, np.maximum(demand - stock[kind], 0), kind).sum(axis=2)

    def g(s: Array) -> Array:
        return expected(s, kind).sum(axis=1)

    # Given the market the lines are independent, so their transforms multiply.
    (market, outer), (own, inner) = normal_rule(width=1.5), normal_rule(width=0.5)
    costs = np.array([expected(forecast(market[:, None], own, k), k) for k in range(4)])

    def transform(s: Array) -> Array:
        each = ((np.exp(-x * costs) @ inner) ** counts[:, None] for x in s)
        return np.array([x.prod(axis=0) @ outer for x in each])

    law = from_laplace_transform(transform, counts @ (costs @ inner @ outer))
    problem = nq.NestedProblem(outer_dim=60, inner_dim=60, loss=loss, scenario=scenario)
    source = "Newsvendors whose forecasts are revised after the order. Laplace inversion."
    return Solved(problem, g, law).case(nq.Probability(4000), source)


def _cancer_drug() -> Case:
    """Return the value per patient of learning a drug's effect and the rate of progression."""
    # Beta laws for two utilities, and gamma laws for three costs: two yearly, and one at death.
    a, b = np.array([78.0, 22]), np.array([22.0, 18])
    shapes, costs = np.array([16.0, 6, 4]), np.array([3000.0, 14_000, 9000])

    def cohort(rate: Array) -> Array:
        """Return discounted years stable, years progressed and deaths, over 80 quarters."""
        stay, discount = np.exp(-(rate + 0.03) / 4), 1.035**-0.25
        stable, ill, totals = np.ones_like(rate), np.zeros_like(rate), np.zeros((3, len(rate)))
        for quarter in range(80):
            progress, alive = stable * (1 - stay) * rate / (rate + 0.03), stable + ill
            stable, ill = stable * stay, ill * math.exp(-0.5 / 4) + progress
            totals += discount**quarter * np.array([stable / 4, ill / 4, alive - stable - ill])
        return totals

    def benefit(s: Array, utility: Array, cost: Array) -> Array:
        treated = cohort(s[:, 0] * s[:, 1])[..., None]
        stable, ill, deaths = treated - cohort(s[:, 1])[..., None]
        health = 50_000 * (stable * utility[..., 0] + ill * utility[..., 1])
        care = stable * cost[..., 0] + ill * cost[..., 1] + deaths * cost[..., 2]
        return health - care - 11_500 * treated[0]

    def scenario(y: Array) -> Array:
        return np.array([0.7, 0.35]) * np.exp(np.array([0.16, 0.12]) * y)

    def loss(s: Array, z: Array) -> Array:
        cost = special.gammainccinv(shapes, ndtr(-z[..., 2:])) * costs / shapes
        return benefit(s, special.betaincinv(a, b, ndtr(z[..., :2])), cost)

    def g(s: Array) -> Array:
        return benefit(s, a / (a + b), costs)[:, 0]

    # The drug's mean net benefit is negative, so the value of information is E[max(g, 0)].
    exact = _of_two_normals(lambda u, v: g(scenario(np.column_stack([u, v]))))(0)[1]
    problem = nq.NestedProblem(outer_dim=2, inner_dim=5, loss=loss, scenario=scenario)
    quantity = nq.Expectation(lambda x: np.maximum(x, 0))
    source = "Partial perfect information in a Markov cohort model. Quadrature."
    return Case(problem, quantity, exact, exact / 100, exact_loss=g, source=source)


def _river_levees() -> Case:
    """Return the damage, in millions, from the year's peak flow past six protected districts."""
    # The level at which each levee fails is normal. Levels are in metres above the river's bed.
    strength = np.array([7.4, 7.9, 8.1, 8.4, 8.8, 9.3])
    doubt = np.array([0.35, 0.5, 0.4, 0.6, 0.45, 0.3])
    ground, values = np.array([5, 5.5, 5.2, 6, 6.1, 6.4]), np.array([40, 120, 90, 300, 450, 1500])

    def scenario(y: Array) -> Array:
        """Return the flow in cubic metres a second, which has an extreme value law."""
        return 1400 + 450 * ((-log_ndtr(y)) ** -0.1 - 1) / 0.1

    def stage(flow: Array) -> Array:
        return 4.6 * (np.maximum(flow, 0) / 1400) ** 0.5

    def damage(level: Array) -> Array:
        return -values * np.expm1(-np.maximum(level - ground, 0) / 3)

    def loss(s: Array, z: Array) -> Array:
        level = stage(s)[:, None]
        fails = level + 0.2 * z[..., :1] > strength + doubt * z[..., 1:7]
        return (fails * damage(level) * np.exp(0.35 * z[..., 7:] - 0.35**2 / 2)).sum(axis=2)

    def g(s: Array) -> Array:
        level = stage(s)
        return (ndtr((level - strength) / np.hypot(0.2, doubt)) * damage(level)).sum(axis=1)

    problem = nq.NestedProblem(outer_dim=1, inner_dim=13, loss=loss, scenario=scenario)
    law = of_one_normal(lambda t: g(scenario(t[:, None])))
    source = "Fragility curves and depth-damage curves. Quadrature."
    return Solved(problem, g, law).case(nq.ValueAtRisk(0.995), source)


def _loan_book() -> Case:
    """Return the credit loss, in millions, on 180 secured loans in six rating grades."""
    rng, default = np.random.default_rng(2008), np.array([0.0005, 0.002, 0.006, 0.015, 0.04, 0.12])
    grade = rng.choice(6, 180, p=[0.1, 0.2, 0.3, 0.22, 0.13, 0.05])
    exposure = rng.lognormal(2, 0.9, 180)
    by_grade = np.bincount(grade, exposure, 6)
    correlation = 0.12 + 0.12 * np.exp(-50 * default)

    def barrier(economy: Array) -> Array:
        return (ndtri(default) - np.sqrt(correlation) * economy) / np.sqrt(1 - correlation)

    def scenario(y: Array) -> dict[str, Array]:
        collateral = 0.75 * np.exp(0.09 * y[:, :1] + 0.1 * y[:, 1:])
        return {"economy": y[:, :1], "collateral": collateral}

    def loss(s: Any, z: Array) -> Array:
        defaulted = (z[..., 1:] < barrier(s["economy"])[:, None, grade]) @ exposure
        return defaulted * np.maximum(1 - s["collateral"] * np.exp(z[..., 0] / 4 - 1 / 32), 0)

    def g(s: Any) -> Array:
        return ndtr(barrier(s["economy"])) @ by_grade * black(s["collateral"][:, 0], 1, 0.25, -1)

    law = _of_two_normals(lambda u, v: g(scenario(np.column_stack([u, v]))))
    problem = nq.NestedProblem(outer_dim=2, inner_dim=181, loss=loss, scenario=scenario)
    source = "Vasicek defaults, with collateral that falls in a downturn. Quadrature."
    return Solved(problem, g, law).case(nq.ExpectedShortfall(0.999), source)


def _refinery_desk() -> Case:
    """Return the loss, in millions, on futures and sold average-price calls on a crack spread."""
    # Twelve months each of crude, petrol and diesel, in dollars a barrel. Moves are Student t.
    month, freedom = np.arange(12), 5
    products = np.array([[1, 0.88, 0.9], [0.88, 1, 0.82], [0.9, 0.82, 1]])
    scales = np.outer([4.0, 5.2, 5], 0.6 + 0.4 * np.exp(-month / 5)).ravel()
    correlation = np.kron(products, 0.98 ** np.abs(month - month[:, None]))
    root = scales[:, None] * np.linalg.cholesky(correlation)
    crack = np.repeat([-1, 2 / 3, 1 / 3], 12) / 12
    futures = 4 * crack + np.random.default_rng(321).normal(0, 0.08, 36)
    # A week's shock to the spread stays in every later weekly fixing.
    weekly = 1.1 * np.arange(52, 0, -1) / 52
    spread = float(np.linalg.norm(weekly))

    def calls(move: Array) -> Array:
        return 12 * (bachelier(move - 2, spread) - bachelier(-2, spread))

    def stress(t: Array) -> Array:
        return np.sqrt((freedom - 2) / (2 * special.gammaincinv(freedom / 2, ndtr(-t))))

    def scenario(y: Array) -> Array:
        return stress(y[:, :1]) * (y[:, 1:] @ root.T)

    def loss(s: Array, z: Array) -> Array:
        payoff = np.maximum((s @ crack)[:, None] + z @ weekly - 2, 0)
        return 12 * (payoff - bachelier(-2, spread)) - (s @ futures)[:, None]

    # Given the stress and the move in the spread, the futures are normal.
    u, hedge = crack @ root, futures @ root
    along = hedge @ u / np.linalg.norm(u)
    (t, outer), (x, inner) = normal_rule(width=1), normal_rule(width=0.25)
    size, x = np.repeat(stress(np.clip(t, -8, 8)), len(x)), np.tile(x, len(t))
    means = calls(size * x * np.linalg.norm(u)) - size * x * along
    rest = size * math.sqrt(hedge @ hedge - along**2)
    law = normal_mixture(means, rest, np.outer(outer, inner).ravel())
    problem = nq.NestedProblem(outer_dim=37, inner_dim=52, loss=loss, scenario=scenario)
    solved = Solved(problem, lambda s: calls(s @ crack) - s @ futures, law)
    source = "Hedged Asian options in Bachelier's model, on three curves. Quadrature."
    return solved.case(nq.ExpectedShortfall(0.975), source)


def _crop_cover() -> Case:
    """Return the price of a stop-loss on the midsummer loss ratio of 100 maize revenue policies."""
    rng, week = np.random.default_rng(2012), np.arange(16)
    cover, levels = rng.integers(0, 4, 100), np.array([0.7, 0.75, 0.8, 0.85])
    acres = rng.lognormal(6, 0.7, 100)
    per_premium = acres / (0.035 * acres @ levels[cover])
    by_level = np.bincount(cover, per_premium, 4)
    # Weekly moisture anomalies persist, and matter most at pollination.
    root = np.linalg.cholesky(0.6 ** np.abs(week - week[:, None]))
    need = 0.3 + np.exp(-(((week - 11) / 2.5) ** 2))
    need /= np.linalg.norm(need @ root)

    def revenue(moisture: Array, price: Array) -> Array:
        """Return the forecast as a share of the insured revenue. A drought lifts the price."""
        harvest = 0.03 + 0.1 * moisture - 0.025 * moisture**2
        return np.exp(harvest - 0.035 * moisture + 0.09 * price)

    def ratio(forecast: Array) -> Array:
        return black(forecast[:, None], levels, math.hypot(0.12, 0.18), -1) @ by_level

    def scenario(y: Array) -> dict[str, Array]:
        return {"moisture": y[:, :16] @ root.T, "price": y[:, 16:]}

    def outlook(s: Any) -> Array:
        return revenue(s["moisture"] @ need, s["price"][:, 0])

    def loss(s: Any, z: Array) -> Array:
        luck = np.exp(0.12 * z[..., :1] + 0.18 * z[..., 1:] - (0.12**2 + 0.18**2) / 2)
        return np.maximum(levels[cover] - outlook(s)[:, None, None] * luck, 0) @ per_premium

    def g(s: Any) -> Array:
        return ratio(outlook(s))

    # The price comes first here, since the loss ratio is monotone in it.
    law = _of_two_normals(lambda u, v: ratio(revenue(v, u)))
    exact = law(1.5)[1] - law(4)[1]
    problem = nq.NestedProblem(outer_dim=17, inner_dim=101, loss=loss, scenario=scenario)
    quantity = nq.Expectation(lambda x: np.clip(x - 1.5, 0, 2.5))
    source = "A layer on revenue guarantees, after 16 weeks of weather. Quadrature."
    return Case(problem, quantity, exact, exact / 100, exact_loss=g, source=source)


def _hull_fatigue() -> Case:
    """Return the chance that a ship's weld uses up its fatigue life within 10⁸ waves."""
    # Log errors of wave load, hull response, stress concentration and workmanship.
    errors, knee, cycles = np.array([0.12, 0.08, 0.1, 0.06]), 52.6, 1e8

    def scenario(y: Array) -> dict[str, Array]:
        return {
            "stress": 10.5 * np.exp(y[:, :4] @ errors)[:, None],
            "shape": 0.95 * np.exp(0.04 * y[:, 4:5]),
            # Cycles to failure at the S–N curve's knee, times the error of Miner's rule.
            "life": 2.5e7 * np.exp(0.46 * y[:, 5:6] + 0.3 * y[:, 6:]),
        }

    def loss(s: Any, z: Array) -> Array:
        x = s["stress"] / knee * (-log_ndtr(-z[..., 0])) ** (1 / s["shape"])
        return cycles / s["life"] * np.where(x > 1, x**3, x**5)

    def g(s: Any) -> Array:
        x, k = s["stress"][:, 0] / knee, s["shape"][:, 0]
        high = x**3 * special.gamma(1 + 3 / k) * special.gammaincc(1 + 3 / k, x**-k)
        low = x**5 * special.gamma(1 + 5 / k) * special.gammainc(1 + 5 / k, x**-k)
        return cycles / s["life"][:, 0] * (high + low)

    nodes, weights = product_rule(hermite_rule(64), hermite_rule(64))
    u, v = nodes.T
    y = np.column_stack([np.outer(u, errors / np.linalg.norm(errors)), v, np.zeros((len(v), 2))])
    exact = weights @ ndtr(np.log(g(scenario(y))) / math.hypot(0.46, 0.3))
    problem = nq.NestedProblem(outer_dim=7, inner_dim=1, loss=loss, scenario=scenario)
    source = "Miner's sum of Weibull stress ranges on an S–N curve with two slopes. Quadrature."
    return Case(problem, nq.Probability(1), exact, exact / 50, exact_loss=g, source=source)


CASES: dict[str, Callable[[], Case]] = {
    "gas plant": _gas_plant,
    "pension fund": _pension_fund,
    "hurricane treaty": _hurricane_treaty,
    "seasonal stock": _seasonal_stock,
    "cancer drug": _cancer_drug,
    "river levees": _river_levees,
    "loan book": _loan_book,
    "refinery desk": _refinery_desk,
    "crop cover": _crop_cover,
    "hull fatigue": _hull_fatigue,
}
