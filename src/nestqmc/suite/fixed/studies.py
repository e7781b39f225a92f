"""Studies from ten fields whose loss is a vector, a logarithm or a time-stepped model."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import comb, expit, log_ndtr, ndtr, ndtri, xlogy

import nestqmc as nq
from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.suite import laws
from nestqmc.suite.base import Case
from nestqmc.suite.laws import bachelier, black, columns, hermite_rule, product_rule


def _unit_lognormal(spread: Any, z: Array) -> Array:
    """Return a lognormal factor whose mean is 1."""
    return np.exp(spread * (z - spread / 2))


def _rising(problem: nq.NestedProblem, g: Callable[[Any], Array]) -> laws.Solved:
    """Solve a problem of two outer normals, whose g is smooth and rises with the first."""
    second, mass = laws.trapezoidal_rule(0.25)
    shares, weights = laws.gauss_legendre([0, 1], 0.2)

    def at(first: Array) -> Array:
        assert problem.scenario
        return g(problem.scenario(columns(first, second).reshape(-1, 2))).reshape(first.shape)

    def law(c: float) -> tuple[float, float]:
        roots = np.zeros_like(second)
        for halving in range(40):
            roots += np.where(at(roots) > c, -4, 4) / 2**halving
        t = roots + (8 - roots) * shares[:, None]
        excess = weights @ ((at(t) - c) * normal_density(t)) * (8 - roots)
        return float(mass @ ndtr(-roots)), float(mass @ excess)

    return laws.Solved(problem, g, law)


def _bowel_screening() -> Case:
    """Return the value of a pilot, in pounds an invitee, before a stool test's cut-off is set."""
    # No screening, and five cut-offs from the strictest to the most lenient.
    offered = np.array([0, 1, 1, 1, 1, 1])
    sensitivity = np.array([0, 0.38, 0.5, 0.62, 0.72, 0.8])
    false_alarms = np.array([0, 0.008, 0.016, 0.032, 0.06, 0.105])
    priors = {
        "prevalence": stats.beta(7, 693),
        "uptake": stats.beta(18, 12),
        "gain": stats.gamma(4, scale=0.15),
    }
    known = {name: nq.marginal(prior) for name, prior in priors.items()}
    # A colonoscopy's cost, the treatment that an early find saves, and a test kit's cost.
    costs = stats.gamma(16, scale=40), stats.lognorm(0.8, scale=2500), stats.uniform(6, 6)
    draws, means = [nq.marginal(cost) for cost in costs], [cost.mean() for cost in costs]
    capacity, demand_spread, harm_rate = 0.025, 0.3, 0.02

    def scenario(y: Array) -> dict[str, Array]:
        return {name: draw(y[:, k : k + 1]) for k, (name, draw) in enumerate(known.items())}

    def flows(s: Any) -> tuple[Array, Array]:
        found = s["uptake"] * s["prevalence"] * sensitivity
        return found, found + s["uptake"] * (1 - s["prevalence"]) * false_alarms

    def net(s: Any, referred: Array, overflow: Array, harmed: Any, prices: Any) -> Array:
        """Value a QALY at £20,000. Colonoscopies beyond capacity are bought in at a premium."""
        scope, saved, kit = prices
        health = flows(s)[0] * (20_000 * s["gain"] + saved)
        return health - referred * (scope + 4000 * harmed) - 450 * overflow - offered * kit

    def loss(s: Any, z: Array) -> Array:
        s = {name: value[:, None] for name, value in s.items()}
        referred = flows(s)[1] * _unit_lognormal(demand_spread, z[..., 3:4])
        prices = [draw(z[..., k : k + 1]) for k, draw in enumerate(draws)]
        harmed = z[..., 4:] < ndtri(harm_rate)
        return net(s, referred, np.maximum(referred - capacity, 0), harmed, prices)

    def g(s: Any) -> Array:
        referred = flows(s)[1]
        overflow = offered * black(referred + 1 - offered, capacity, demand_spread)
        return net(s, referred, overflow, harm_rate, means)

    def worth(step: float) -> float:
        y, mass = product_rule(laws.trapezoidal_rule(2 * step), hermite_rule(12))
        t, weights = laws.trapezoidal_rule(step / 3)
        s = {"prevalence": known["prevalence"](y[:, :1]), "uptake": known["uptake"](y[:, 1:])}
        values = g(s | {"gain": known["gain"](t)[:, None, None]})
        return weights @ values.max(axis=2) @ mass - (weights @ (mass @ values)).max()

    return Case(
        nq.NestedProblem(outer_dim=3, inner_dim=5, outputs=6, scenario=scenario, loss=loss),
        nq.ValueOfInformation(),
        exact := worth(0.12),
        exact / 100,
        exact_error=abs(exact - worth(0.18)),
        exact_loss=g,
        source="Six screening policies, with beta and gamma inputs and a capacity. Quadrature.",
    )


def _appraisal_well() -> Case:
    """Return the value of a well, in $m, before a field is dropped, tied back or built on."""
    # The logarithms of area, net pay and recovery: their spreads, and the errors of their readings.
    spreads, errors = np.array([0.45, 0.4, 0.25]), np.array([0.5, 0.15, 0.3])
    trust = spreads**2 / (spreads**2 + errors**2)
    learnt, left = math.sqrt(trust @ spreads**2), math.sqrt((1 - trust) @ spreads**2)
    # Millions of barrels, if the reservoir is connected, and if a fault cuts it.
    whole, faulted, fault_chance = 60.0, 22.0, 0.3
    overrun = stats.triang(0.2, loc=0.85, scale=0.75)
    draw_overrun, mean_overrun = nq.marginal(overrun), overrun.mean()

    def scenario(y: Array) -> dict[str, Array]:
        return {
            "readings": spreads * y[:, :3] + errors * y[:, 3:6],
            "fault": y[:, 6:] < ndtri(fault_chance),
        }

    def median(s: Any) -> Array:
        return np.where(s["fault"], faulted, whole) * np.exp(s["readings"] @ trust)[:, None]

    def values(lifted: Callable[[float], Array], price: Any, overrun: Any) -> Array:
        """Value the plans, given the barrels that each capacity lifts and a price net of tax."""
        tie_back = lifted(45) * (price - 9) - 330 * overrun
        return columns(0, tie_back, lifted(220) * (price - 5) - 950 * overrun)

    def loss(s: Any, z: Array) -> Array:
        volume = median(s) * np.exp(z[..., :3] @ (spreads * np.sqrt(1 - trust)))
        price = 28 * _unit_lognormal(0.35, z[..., 3])
        # The state takes half of any price above $40.
        price -= np.maximum(price - 40, 0) / 2
        return values(lambda cap: np.minimum(volume, cap), price, draw_overrun(z[..., 4]))

    def expected(median: Array) -> Array:
        mean, price = median * math.exp(left**2 / 2), 28 - black(28, 40, 0.35) / 2
        return values(lambda cap: mean - black(mean, cap, left), price, mean_overrun)

    t, weights = laws.trapezoidal_rule(0.0005)
    table = expected(np.r_[whole * np.exp(learnt * t), faulted * np.exp(learnt * t)])
    mass = np.r_[(1 - fault_chance) * weights, fault_chance * weights]
    return Case(
        nq.NestedProblem(outer_dim=7, inner_dim=5, outputs=3, scenario=scenario, loss=loss),
        nq.ValueOfInformation(),
        exact := mass @ table.max(axis=1) - (mass @ table).max(),
        exact / 100,
        exact_loss=lambda s: expected(median(s)[:, 0]),
        source="Noisy readings of a lognormal oil field, and three capped plans. Quadrature.",
    )


def _liability_capital() -> Case:
    """Return the liability line's part, in €m, of an insurer's 99% shortfall on six lines."""
    # Motor, property, liability, marine, credit and workers' compensation.
    claims = np.array([210, 120, 90, 35, 25, 70])
    premiums = np.array([225, 135, 110, 40, 33, 80])
    risk = np.array([0.05, 0.16, 0.14, 0.2, 0.35, 0.09])
    cycle = np.array([0.4, 0.2, 0.5, 0.3, 0.8, 0.5])
    duration = np.array([2.5, 1, 7, 2, 1.5, 6])
    run_off = np.array([0.08, 0.3, 0.35, 0.45, 0.5, 0.15])
    # Reinsurers pay 90% of each line's claims within a layer.
    attach, exhaust = 1.4 * claims, 2.2 * claims
    inflation = nq.marginal(stats.gamma(3, loc=-0.024, scale=0.008))
    freedom = nq.marginal(stats.chi2(8, scale=1 / 8))

    def scenario(y: Array) -> dict[str, Array]:
        shocks = cycle * y[:, :1] + np.sqrt(1 - cycle**2) * y[:, 3:]
        # The shocks are Student's, and a line's claims grow in proportion to large ones.
        moves = risk * shocks / np.sqrt(freedom(y[:, 1:2]))
        return {
            "volume": claims * (moves + np.hypot(1, moves)),
            "inflation": inflation(0.3 * y[:, :1] + math.sqrt(0.91) * y[:, 2:3]),
        }

    def outlook(s: Any) -> Array:
        return s["volume"] * (1 + s["inflation"]) ** duration

    def loss(s: Any, z: Array) -> Array:
        gross = outlook(s)[:, None] * _unit_lognormal(run_off, 0.6 * z[..., :1] + 0.8 * z[..., 1:])
        return gross - 0.9 * np.clip(gross - attach, 0, exhaust - attach) - premiums

    def g(s: Any) -> Array:
        mean = outlook(s)
        ceded = black(mean, attach, run_off) - black(mean, exhaust, run_off)
        return mean - 0.9 * ceded - premiums

    return Case(
        nq.NestedProblem(outer_dim=9, inner_dim=7, outputs=6, scenario=scenario, loss=loss),
        nq.ShortfallContribution(0.99, 2),
        14.617,
        0.15,
        exact_error=0.004,
        exact_loss=g,
        source=f"Six reinsured lines, with Student's shocks and skewed inflation. {laws.SAMPLED}",
    )


def _winter_supply() -> Case:
    """Return a wind contract's part, in £m, of a power retailer's shortfall over 4,000 winters."""
    rng, count, level = np.random.default_rng(1963), 4000, 0.95
    cold = rng.gumbel(-0.58, 1, count)
    gas = 80 * np.exp(0.1 * cold + 0.3 * rng.standard_normal(count))
    wind = rng.beta(14, 20, count) * np.exp(-0.04 * cold)
    outage = rng.random(count) < 0.06
    rows = {"degree days": 1100 + 90 * cold, "gas": gas, "wind": wind, "outage": outage}
    # Loadings on four inner normals, of the logarithms of the price and of three volumes.
    loads = np.array(
        [[0.35, 0, 0, 0], [0.03, 0.05, 0, 0], [0.01, 0.01, 0.04, 0], [-0.1, 0, 0, 0.15]]
    )
    variances, with_price = (loads**2).sum(axis=1), np.exp(loads[1:] @ loads[0])
    tariffs, sides = np.array([125, 108, 70]), np.array([1, 1, -1])

    def outlook(s: Any) -> Array:
        """Return the mean price in £/MWh, and the TWh of homes, firms and the wind farms."""
        price = (20 + 0.9 * s["gas"]) * (1.3 - 0.75 * s["wind"]) * np.where(s["outage"], 1.35, 1)
        return columns(price, 0.9 + s["degree days"] / 1000, 1.2, 2.2 * s["wind"])

    def loss(s: Any, z: Array) -> Array:
        outcome = outlook(s) * np.exp(z @ loads.T - variances / 2)
        price, volumes = outcome[..., :1], outcome[..., 1:]
        call_spread = 9 - 1.5 * np.clip(price - 130, 0, 120)
        return np.concatenate([sides * volumes * (price - tariffs), call_spread], axis=2)

    def g(s: Any) -> Array:
        price, volumes = np.split(outlook(s).reshape(-1, 4), [1], axis=1)
        call_spread = 9 - 1.5 * (black(price, 130, 0.35) - black(price, 250, 0.35))
        return np.hstack([sides * volumes * (price * with_price - tariffs), call_spread])

    books = g(rows)
    worst = np.argsort(books.sum(axis=1))[round(level * count) :]
    return Case(
        nq.NestedProblem.from_table(rows, inner_dim=4, outputs=4, loss=loss),
        nq.ShortfallContribution(level, 2),
        exact := books[worst, 2].mean(),
        abs(exact) / 100,
        exact_loss=g,
        source="Two books of customers and two hedges. Black's formula in each row of a table.",
    )


def _herd_immunity() -> Case:
    """Return the mean immune share that stops an epidemic, from its next-generation matrix."""
    # Days of infectiousness are lognormal, and isolation cuts them short in those who comply.
    mean_days, day_spread, comply, risk_spread = 5.0, 0.5, 0.6, 0.25
    susceptibility = nq.marginal(stats.beta(6, 4))
    school = nq.marginal(stats.gamma(10, scale=1.1))
    delay = nq.marginal(stats.weibull_min(2.5, loc=0.5, scale=3))
    # A few cases shed far more than the rest.
    shedding = nq.marginal(stats.gamma(0.5, scale=2))

    def scenario(y: Array) -> dict[str, Array]:
        return {
            "risk": 0.04 * np.exp(risk_spread * y[:, :1]),
            "susceptibility": susceptibility(y[:, 1:2]),
            "school": school(y[:, 2:3]),
            "delay": delay(y[:, 3:]),
        }

    def daily(s: Any) -> Array:
        """Return infections a day: child to child and to adult, adult to child and to adult."""
        child = s["susceptibility"]
        return s["risk"][..., None] * columns(child * s["school"], 5, 2 * child, 8)

    def loss(s: Any, z: Array) -> Array:
        days = mean_days * _unit_lognormal(day_spread, z[..., 0])
        days = np.where(z[..., 1] < ndtri(comply), np.minimum(days, s["delay"]), days)
        contacts = _unit_lognormal(0.6, z[..., 3:])
        return daily(s) * (days * shedding(z[..., 2]))[..., None] * contacts

    def g(s: Any) -> Array:
        return daily(s)[:, 0] * (mean_days - comply * black(mean_days, s["delay"], day_spread))

    def reproduction(matrix: Array) -> Array:
        a, b, c, d = matrix.T
        return (a + d) / 2 + np.sqrt(np.maximum((a - d) ** 2 / 4 + b * c, 0))

    # The reproduction number is proportional to the risk, so the share is a put on its inverse.
    y, mass = product_rule(hermite_rule(1), *[hermite_rule(24)] * 3)
    inverse = math.exp(risk_spread**2 / 2) / reproduction(g(scenario(y)))
    return Case(
        nq.NestedProblem(outer_dim=4, inner_dim=7, outputs=4, scenario=scenario, loss=loss),
        nq.Expectation(lambda matrix: 1 - 1 / np.maximum(reproduction(matrix), 1)),
        exact := mass @ black(inverse, 1, risk_spread, -1),
        exact / 100,
        exact_loss=g,
        source="The leading eigenvalue of two age groups' mean infections. Quadrature.",
    )


def _bioassay() -> Case:
    """Return the information gain of counting deaths among 12 larvae at each of four doses."""
    doses, size = np.log([2, 8, 20, 80]), 12
    slope, natural = nq.marginal(stats.gamma(8, scale=0.2)), nq.marginal(stats.beta(2, 30))
    counts = np.arange(size + 1)

    def mortality(z: Array) -> Array:
        """Map the normals of the median lethal dose, the slope and natural deaths to four risks."""
        killed = expit(slope(z[..., 1:2]) * (doses - math.log(12) - 0.9 * z[..., :1]))
        return np.minimum(killed + natural(z[..., 2:3]) * (1 - killed), 1 - 1e-12)

    def log_likelihood(deaths: Array, risks: Array) -> Array:
        return (deaths * np.log(risks) + (size - deaths) * np.log1p(-risks)).sum(axis=-1)

    def scenario(y: Array) -> dict[str, Array]:
        risks = mortality(y)
        deaths = (chances(risks).cumsum(axis=2)[..., :-1] < ndtr(y[:, 3:, None])).sum(axis=2)
        return {"deaths": deaths, "own": log_likelihood(deaths, risks)[:, None]}

    def chances(risks: Array) -> Array:
        risks = risks[..., None]
        return comb(size, counts) * risks**counts * (1 - risks) ** (size - counts)

    def loss(s: Any, z: Array) -> Array:
        return log_likelihood(s["deaths"][:, None], mortality(z)) - s["own"]

    # The chance of each of the 13⁴ results, as a product of the two lower and two higher doses.
    z, mass = product_rule(laws.trapezoidal_rule(0.15), hermite_rule(18), hermite_rule(12))
    p = chances(mortality(z))
    low, high = ((p[:, k, :, None] * p[:, k + 1, None]).reshape(len(p), -1) for k in (0, 2))
    evidence = ((mass * low.T) @ high).reshape((size + 1,) * 4)

    def g(s: Any) -> Array:
        orders = comb(size, s["deaths"]).prod(axis=1)
        return np.log(evidence[tuple(s["deaths"].astype(int).T)] / orders) - s["own"][:, 0]

    return Case(
        nq.NestedProblem(outer_dim=7, inner_dim=3, scenario=scenario, loss=loss, log=True),
        nq.Expectation(np.negative),
        exact := mass @ xlogy(p, p).sum(axis=(1, 2)) - xlogy(evidence, evidence).sum(),
        exact / 100,
        exact_loss=g,
        source="A logistic dose response with natural deaths. Quadrature for every result.",
    )


def _cyber_premium() -> Case:
    """Return the 99% quantile of next year's exponential premium, over the risk tolerance."""
    # Eight small, five medium and two large firms. Amounts are in $m.
    firms, tolerance, spread = np.array([8, 5, 2]), 12.0, 1.2
    odds, medians = np.array([-2.9, -2.4, -1.9]), np.array([0.4, 1.2, 3])
    retentions, limits = np.array([0.1, 0.5, 1]), np.array([2, 5, 15])
    kind = np.repeat(np.arange(3), firms)
    threat = nq.marginal(stats.gumbel_r(-0.2, 0.35))
    shares, weights = laws.gauss_legendre([0, 1], 0.5)

    def scenario(y: Array) -> dict[str, Array]:
        return {"breach": expit(odds + threat(y[:, :1])), "ransoms": np.exp(0.3 * y[:, 1:])}

    def loss(s: Any, z: Array) -> Array:
        breached = z[..., :15] < ndtri(s["breach"])[:, None, kind]
        costs = (s["ransoms"] * medians)[:, None, kind] * np.exp(spread * z[..., 15:])
        return (breached * np.clip(costs - retentions[kind], 0, limits[kind])).sum(2) / tolerance

    def g(s: Any) -> Array:
        median = s["ransoms"] * medians
        low, high = (np.log(cost / median) / spread for cost in (retentions, retentions + limits))
        t = low[..., None] + (high - low)[..., None] * shares
        paid = median[..., None] * np.exp(spread * t) - retentions[:, None]
        within = (np.expm1(paid / tolerance) * normal_density(t)) @ weights * (high - low)
        return np.log1p(s["breach"] * (within + np.expm1(limits / tolerance) * ndtr(-high))) @ firms

    problem = nq.NestedProblem(outer_dim=2, inner_dim=30, scenario=scenario, loss=loss, log=True)
    source = "The cumulant of 15 policies' claims, with retentions and limits. Quadrature."
    return _rising(problem, g).case(nq.ValueAtRisk(0.99), source)


def _gearbox_trips() -> Case:
    """Return the share of turbines with over a 20% chance of a vibration trip within a year."""
    # Vibration, in mm/s, grows as a geometric Brownian motion. Touching the limit trips it.
    limit, volatility = 7.1, 0.35
    reading = nq.marginal(stats.beta(3, 6, loc=1, scale=6))
    wear = nq.marginal(stats.weibull_min(2, scale=0.22))

    def scenario(y: Array) -> dict[str, Array]:
        return {"vibration": reading(y[:, :1]), "wear": wear(y[:, 1:])}

    def loss(s: Any, z: Array) -> Array:
        dt = 1 / z.shape[2]
        growth = 1 + s["wear"][..., None] * dt + volatility * math.sqrt(dt) * z[..., 0]
        return (s["vibration"] * growth.cumprod(axis=2).max(axis=2) >= limit).astype(float)

    def g(s: Any) -> Array:
        gap = np.log(limit / s["vibration"][:, 0]) / volatility
        drift = s["wear"][:, 0] / volatility - volatility / 2
        return ndtr(drift - gap) + np.exp(2 * drift * gap + log_ndtr(-drift - gap))

    problem = nq.NestedProblem(outer_dim=2, inner_dim=1, steps=12, scenario=scenario, loss=loss)
    source = "A first passage, seen on Euler's grid. The reflection principle and quadrature."
    return _rising(problem, g).case(nq.Probability(0.2), source)


def _cold_chain() -> Case:
    """Return the 95% shortfall of the days of shelf life that berries lose in 48 hours' transit."""
    hours, start, noise, swing, daily = 48, 3.0, 0.6, 1.5, 2 * math.pi / 24
    outside = nq.marginal(stats.gumbel_r(18, 4))
    # The rate, per hour, at which a load takes on the temperature of its trailer.
    exchange = nq.marginal(stats.beta(2, 4, loc=0.04, scale=0.2))
    times, weights = laws.gauss_legendre([0, 2, hours], 12)

    def scenario(y: Array) -> dict[str, Array]:
        return {"trailer": 1 + 0.18 * outside(y[:, :1]), "exchange": exchange(y[:, 1:])}

    def loss(s: Any, z: Array) -> Array:
        dt = hours / z.shape[2]
        load, lost = np.full(z.shape[:2], start), np.zeros(z.shape[:2])
        for k in range(z.shape[2]):
            # Ageing triples with each 10 K, and mould adds to it above 7 degrees Celsius.
            lost += (3 ** (load / 10) / 24 + 0.05 * np.maximum(load - 7, 0)) * dt
            air = s["trailer"] + swing * math.sin(daily * k * dt)
            load += s["exchange"] * (air - load) * dt + noise * math.sqrt(dt) * z[:, :, k, 0]
        return lost

    def g(s: Any) -> Array:
        rate, ageing = s["exchange"], math.log(3) / 10
        fade = np.exp(-rate * times)
        cycle = rate * np.sin(daily * times) + daily * (fade - np.cos(daily * times))
        mean = s["trailer"] + (start - s["trailer"]) * fade
        mean += swing * rate * cycle / (rate**2 + daily**2)
        spread = noise * np.sqrt((1 - fade**2) / (2 * rate))
        aged = np.exp(ageing * mean + (ageing * spread) ** 2 / 2) / 24
        return (aged + 0.05 * bachelier(mean - 7, spread)) @ weights

    problem = nq.NestedProblem(outer_dim=2, inner_dim=1, steps=12, scenario=scenario, loss=loss)
    source = "Spoilage along an Ornstein–Uhlenbeck temperature, by Euler's scheme. Quadrature."
    return _rising(problem, g).case(nq.ExpectedShortfall(0.95), source)


def _netting_sets() -> Case:
    """Return the expected exposure, in $m, to three trades of four years in two netting sets."""
    years, pull, level, volatility = 4, 0.4, 0.04, 0.1
    foreign, fx_volatility, correlation = 0.025, 0.11, -0.3
    short_rate = nq.marginal(stats.gamma(6, scale=0.006))
    times, weights = laws.gauss_legendre([0, years], years)

    def scenario(y: Array) -> dict[str, Array]:
        euro = 1.1 * _unit_lognormal(fx_volatility, 0.8 * y[:, 1:] - 0.6 * y[:, :1])
        return {"rate": short_rate(y[:, :1]), "euro": euro}

    def trades(bond: Array, annuity: Any, euro: Array, euro_annuity: Any) -> Array:
        """Value a payer swap, a purchase of euros, and a stream of euros sold for dollars."""
        swap = 200 * (1 - bond - 0.036 * annuity)
        return columns(swap, 40 * (euro - 1.16 * bond), 10 * (1.13 * annuity - euro_annuity))

    def loss(s: Any, z: Array) -> Array:
        dt, ones = years / z.shape[2], np.ones(z.shape[:2])
        rate, euro, bond, annuity, stream = s["rate"] * ones, s["euro"] * ones, ones, 0.0, 0.0
        for k in range(z.shape[2]):
            first, second = math.sqrt(dt) * z[:, :, k, 0], math.sqrt(dt) * z[:, :, k, 1]
            floored = np.maximum(rate, 0)
            shock = correlation * first + math.sqrt(1 - correlation**2) * second
            euro = euro * (1 + (floored - foreign) * dt + fx_volatility * shock)
            rate = rate + pull * (level - floored) * dt + volatility * np.sqrt(floored) * first
            bond = bond * np.exp(-floored * dt)
            annuity, stream = annuity + bond * dt, stream + bond * euro * dt
        return trades(bond, annuity, bond * euro, stream)

    def discount(rate: Array, t: Any) -> Array:
        root = math.sqrt(pull**2 + 2 * volatility**2)
        below = (root + pull) * np.expm1(root * t) + 2 * root
        factor = (2 * root * np.exp((root + pull) * t / 2) / below) ** (
            2 * pull * level / volatility**2
        )
        return factor * np.exp(-2 * np.expm1(root * t) / below * rate)

    def g(s: Any) -> Array:
        rate, euro, kept = s["rate"], s["euro"][:, 0], math.exp(-foreign * years)
        bond, annuity = discount(rate[:, 0], years), discount(rate, times) @ weights
        return trades(bond, annuity, euro * kept, euro * (1 - kept) / foreign)

    def exposure(values: Array) -> Array:
        """Net the first two trades, on which collateral covers whatever exceeds $8m."""
        return np.clip(values[:, 0] + values[:, 1], 0, 8) + np.maximum(values[:, 2], 0)

    def mean_exposure(step: float) -> float:
        y, mass = product_rule(laws.trapezoidal_rule(step), laws.trapezoidal_rule(step))
        return float(mass @ exposure(g(scenario(y))))

    return Case(
        nq.NestedProblem(
            outer_dim=2, inner_dim=2, outputs=3, steps=8, scenario=scenario, loss=loss
        ),
        nq.Expectation(exposure),
        exact := mean_exposure(0.04),
        exact / 100,
        exact_error=abs(exact - mean_exposure(0.07)),
        exact_loss=g,
        source="A Cox–Ingersoll–Ross rate and the euro, by Euler's scheme. Bonds and quadrature.",
    )


CASES = {
    "bowel screening": _bowel_screening,
    "appraisal well": _appraisal_well,
    "liability capital": _liability_capital,
    "winter supply": _winter_supply,
    "herd immunity": _herd_immunity,
    "bioassay": _bioassay,
    "cyber premium": _cyber_premium,
    "gearbox trips": _gearbox_trips,
    "cold chain": _cold_chain,
    "netting sets": _netting_sets,
}
