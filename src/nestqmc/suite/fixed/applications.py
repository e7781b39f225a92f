"""Ten further problems from practice, with illustrative parameters and exact answers."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize, special
from scipy.special import log_ndtr, ndtr, ndtri

import nestqmc as nq
from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.suite.base import Case
from nestqmc.suite.baselines import plug_in
from nestqmc.suite.laws import (
    REACH,
    Law,
    Solved,
    bachelier,
    black,
    lognormal_mixture,
    of_one_normal,
    trapezoidal_rule,
)


# `laws.product_rule` orders the nodes differently, which would change the last bits of the answers.
def _product_rule(*steps: float) -> tuple[Array, Array]:
    """Return rows of nodes, and their weights, for independent normals with a step for each."""
    nodes, weights = zip(*map(trapezoidal_rule, steps), strict=True)
    y, masses = (np.reshape(np.meshgrid(*each), (len(steps), -1)).T for each in (nodes, weights))
    masses = masses.prod(axis=1)
    return y[masses > 1e-14], masses[masses > 1e-14]


def _rising_tail(g: Callable[[Array], Array], c: float, *steps: float) -> float:
    """Return P(g(Y) > c), where g rises with the first normal and `steps` cover the others."""
    others, weights = _product_rule(*steps)
    root = np.zeros(len(others))
    for move in REACH / 2 ** np.arange(1, 36):
        root += np.where(g(np.column_stack([root, others])) > c, -move, move)
    return float(weights @ ndtr(-root))


def _one_factor(y: Array, share: float) -> Array:
    """Return standard normals that owe this share of their variance to the first column."""
    return math.sqrt(share) * y[:, :1] + math.sqrt(1 - share) * y[:, 1:]


def _one_factor_sum(terms: Callable[[Array], Array], share: float, span: float, size: int) -> Law:
    """Return the law of the sum of terms(_one_factor(Y)), within `span` of the level asked."""
    (x, masses), (common, weights) = trapezoidal_rule(0.05), trapezoidal_rule(0.1)
    given = normal_density((x - math.sqrt(share) * common[:, None]) / math.sqrt(1 - share))
    given /= given.sum(axis=1, keepdims=True)
    values, k = terms(x[:, None]), np.arange(size) + 0.5
    t, mean = 2 * math.pi / span * k, (masses @ values).sum()
    phases = (np.outer(term, t) for term in values.T)
    cf = weights @ math.prod(given @ np.cos(p) + 1j * (given @ np.sin(p)) for p in phases)

    def law(c: float) -> tuple[float, float]:
        # These are the Fourier series of the sign of g − c, and of its size.
        shifted = cf * np.exp(-1j * t * c)
        distance = span / 2 - span / math.pi**2 * (shifted.real / k**2).sum()
        return 0.5 + (shifted.imag / k).sum() / math.pi, (distance + mean - c) / 2

    return law


def _strangle_book() -> Case:
    """Return the ten-day shortfall, in millions, on delta-hedged strangles on 40 stocks."""
    rng, count, horizon, share = np.random.default_rng(1973), 40, 10 / 252, 0.4
    implied, expiry = rng.uniform(0.2, 0.45, count), rng.choice([0.25, 0.5, 1.0], count)
    # The desk has sold four strangles in every five, and bought the fifth.
    sold = rng.lognormal(2, 0.5, count) * np.where(np.arange(count) % 5, 1, -1)
    put, call = np.exp(np.outer([-0.4, 0.4], implied * np.sqrt(expiry)))

    def strangle(spot: Any, spread: Array) -> Array:
        return black(spot, put, spread, -1) + black(spot, call, spread)

    today = implied * np.sqrt(expiry)
    premium = strangle(1, today)
    delta = ndtr(today / 2 - np.log(put) / today) + ndtr(today / 2 - np.log(call) / today) - 1

    def market(x: Array) -> dict[str, Array]:
        # A stock's implied volatility rises as its price falls.
        return {
            "spot": np.exp(implied * math.sqrt(horizon) * x),
            "spread": implied * np.exp(-0.05 * x) * np.sqrt(expiry - horizon),
        }

    def scenario(y: Array) -> dict[str, Array]:
        return market(_one_factor(y, share))

    def loss(s: Any, z: Array) -> Array:
        spot, spread = s["spot"][:, None], s["spread"][:, None]
        final = spot * np.exp(spread * z - spread**2 / 2)
        payoff = np.maximum(put - final, 0) + np.maximum(final - call, 0)
        return (payoff - premium - delta * (spot - 1)) @ sold

    def by_stock(s: Any) -> Array:
        return sold * (strangle(s["spot"], s["spread"]) - premium - delta * (s["spot"] - 1))

    def g(s: Any) -> Array:
        return by_stock(s).sum(axis=1)

    law = _one_factor_sum(lambda x: by_stock(market(x)), share, 40, 200)
    problem = nq.NestedProblem(outer_dim=count + 1, inner_dim=count, loss=loss, scenario=scenario)
    source = "A short-gamma equity book with one market factor, by Fourier inversion."
    return Solved(problem, g, law).case(nq.ExpectedShortfall(0.975), source)


def _swap_cva() -> Case:
    """Return the CVA, in thousands, of a ten-year payer swap on 100 million with no collateral."""
    quarters, level, decay, shock, fixed, hazard = 40, 0.035, 0.98, 0.005, 0.036, 0.025
    k = np.arange(quarters - 1)
    by_then = -np.expm1(-hazard * np.arange(quarters) / 4)
    # Scenarios are drawn given a default, so the loss carries its chance and 60% severity.
    at_risk, by_then = 0.6 * 1e5 * by_then[-1], by_then / by_then[-1]

    def state(quarter: Array, u: Array) -> Array:
        # Wrong-way risk puts the short rate at default 0.3 standard deviations above its mean.
        spread = shock * np.sqrt((1 - decay ** (2 * quarter)) / (1 - decay**2))
        return np.column_stack([quarter, level + spread * (u + 0.3)])

    def scenario(y: Array) -> Array:
        return state(1 + np.searchsorted(by_then[1:-1], ndtr(y[:, 0])), y[:, 1])

    response = shock * np.triu(decay ** (k - k[1:, None]), 1)

    def loss(s: Array, z: Array) -> Array:
        rates = level + (s[:, 1:, None] - level) * decay**k + z @ response
        flows = (np.expm1(rates / 4) - fixed / 4) * np.exp(-rates.cumsum(axis=2) / 4)
        value = (flows * (k < quarters - s[:, :1, None])).sum(axis=2)
        return at_risk * np.exp(-level * s[:, :1] / 4) * value

    variances = ((response.cumsum(axis=1) / 4) ** 2).sum(axis=0)

    def g(s: Array) -> Array:
        summed = level * (k + 1) + (s[:, 1:] - level) * (decay**k).cumsum()
        bonds, left = np.exp(variances / 2 - summed / 4), quarters - s[:, :1]
        value = 1 - (bonds * (fixed / 4 * (k < left) + (k == left - 1))).sum(axis=1)
        return at_risk * np.exp(-level * s[:, 0] / 4) * value

    def exposure(quarter: int) -> float:
        return of_one_normal(lambda u: g(state(np.full_like(u, quarter), u)))(0)[1]

    exact = np.diff(by_then) @ [exposure(quarter) for quarter in range(1, quarters)]
    problem = nq.NestedProblem(outer_dim=2, inner_dim=quarters - 2, loss=loss, scenario=scenario)
    quantity = nq.Expectation(lambda x: np.maximum(x, 0))
    source = "A swap in a quarterly Vasicek model, by bond prices and quadrature."
    return Case(problem, quantity, exact, exact / 100, exact_loss=g, source=source)


def _annuity_riders() -> Case:
    """Return next year's 1-in-200 value, per 100, of death and maturity guarantees less fees."""
    years, rate, fee, rider, floor = np.arange(1, 16), 0.03, 0.02, 0.008, 100
    deaths = 0.008 * np.exp(0.09 * years)

    def scenario(y: Array) -> Array:
        """Return the fund, its volatility and the yearly rate of lapses."""
        fund, volatility = 0.03 - 0.15 * y[:, 0], 0.06 * y[:, 0] + 0.08 * y[:, 1]
        return np.exp(np.column_stack([fund, volatility, 0.25 * y[:, 2]])) * [100, 0.16, 0.04]

    def shares(s: Array) -> tuple[Array, Array]:
        """Return the discounted shares of policies that claim, and that pay a fee, each year."""
        in_force = np.exp(deaths - deaths.cumsum() - s[:, 2:] * (years - 1) - rate * years)
        return in_force * np.r_[-np.expm1(-deaths[:-1]), 1], in_force

    def loss(s: Array, z: Array) -> Array:
        volatility, (claim, pay) = s[:, 1:2, None], shares(s)
        growth = (rate - fee - volatility**2 / 2 + volatility * z).cumsum(axis=2)
        fund = s[:, :1, None] * np.exp(growth)
        flows = claim[:, None] * np.maximum(floor - fund, 0) - rider * pay[:, None] * fund
        return flows.sum(axis=2)

    def g(s: Array) -> Array:
        forward, (claim, pay) = s[:, :1] * np.exp((rate - fee) * years), shares(s)
        puts = black(forward, floor, s[:, 1:2] * np.sqrt(years), -1)
        return (claim * puts - rider * pay * forward).sum(axis=1)

    def tail(c: float) -> float:
        return _rising_tail(lambda y: g(scenario(y)), c, 0.8, 0.8)

    exact = optimize.brentq(lambda c: math.log(tail(c) / 0.005), 5, 25, xtol=1e-8)
    problem = nq.NestedProblem(outer_dim=3, inner_dim=len(years), loss=loss, scenario=scenario)
    source = "A variable annuity as a strip of Black–Scholes puts, by quadrature."
    return Case(problem, nq.ValueAtRisk(0.995), exact, exact / 100, exact_loss=g, source=source)


def _mezzanine_tranche() -> Case:
    """Return the chance that a 7–15% tranche's expected loss passes 30% of it within a quarter."""
    names, attach, width, severity = 100, 0.07, 0.08, 0.6

    def scenario(y: Array) -> Array:
        """Return the copula's barrier for a default within five years, and its correlation."""
        hazard = 0.015 * np.exp(0.3 * y[:, 0])
        correlation = special.expit(-0.9 + 0.1 * y[:, 0] + 0.2 * y[:, 1])
        return np.column_stack([-ndtri(np.exp(-5 * hazard)), correlation])

    def written_off(defaults: Array) -> Array:
        return 100 * np.clip((severity * defaults / names - attach) / width, 0, 1)

    def loss(s: Array, z: Array) -> Array:
        barrier = (s[:, :1] - np.sqrt(s[:, 1:]) * z[..., 0]) / np.sqrt(1 - s[:, 1:])
        return written_off((z[..., 1:] < barrier[..., None]).sum(axis=2))

    # Integration by parts over the common factor needs the slope of the binomial mean write-off.
    barriers, counts = np.arange(-4.5, 1, 0.05), np.arange(names + 1)
    logs = np.outer(log_ndtr(barriers), counts) + np.outer(log_ndtr(-barriers), names - counts)
    slope = np.exp(logs) * special.binom(names, counts) * normal_density(barriers)[:, None]
    slope *= counts / ndtr(barriers)[:, None] - (names - counts) / ndtr(-barriers)[:, None]
    rises = 0.05 * slope @ written_off(counts)

    def g(s: Array) -> Array:
        return ndtr((s[:, :1] - np.sqrt(1 - s[:, 1:]) * barriers) / np.sqrt(s[:, 1:])) @ rises

    exact = _rising_tail(lambda y: g(scenario(y)), 30, 0.5)
    problem = nq.NestedProblem(outer_dim=2, inner_dim=names + 1, loss=loss, scenario=scenario)
    source = "A synthetic CDO in the one-factor Gaussian copula, by binomial sums and quadrature."
    return Case(problem, nq.Probability(30), exact, exact / 100, exact_loss=g, source=source)


def _barrier_margin() -> Case:
    """Return the initial margin, in millions, on four bought currency knock-outs."""
    rng, days, weeks = np.random.default_rng(2016), 2610, 13
    implied, notional = np.array([0.08, 0.1, 0.09, 0.12]), np.array([120.0, 80, 60, 50])
    # Two calls that knock out above, and two puts that knock out below. Rates are zero.
    sign, strike = np.array([1, 1, -1, -1]), np.array([1.0, 0.98, 1.01, 1.0])
    barrier = np.array([1.08, 1.09, 0.93, 0.88])
    # A simulated history of ten-day moves, with Student's tails and a common dollar factor.
    moves = _one_factor(rng.standard_normal((days, 5)), 0.5)
    moves *= np.sqrt(3 / rng.chisquare(5, (days, 1)))
    shifts = 0.04 * (abs(moves) - 0.75) + 0.07 * _one_factor(rng.standard_normal((days, 5)), 0.6)
    rows = {"spot": np.exp(0.2 * implied * moves), "volatility": implied * np.exp(shifts)}

    def price(spot: Any, volatility: Array) -> Array:
        spread = volatility * math.sqrt(weeks / 52)

        def inside(x: Any) -> Array:
            beyond = ndtr(sign * (np.log(x / barrier) / spread - spread / 2))
            both = black(x, strike, spread, sign) - black(x, barrier, spread, sign)
            return both - abs(barrier - strike) * beyond

        value = inside(spot) - spot / barrier * inside(barrier**2 / spot)
        return (value * (sign * (barrier - spot) > 0)) @ notional

    booked = price(1, implied)

    def loss(s: Any, z: Array) -> Array:
        step, x = s["volatility"][:, None] / math.sqrt(52), np.log(s["spot"] / barrier)[:, None]
        alive = np.ones((*z.shape[:2], 4))
        for week in range(weeks):
            # The Brownian bridge gives the chance of no touch between two weekly fixings.
            gap, x = np.maximum(-sign * x, 0), x + step * z[..., 4 * week : 4 * week + 4]
            x -= step**2 / 2
            alive *= -np.expm1(-2 * gap * np.maximum(-sign * x, 0) / step**2)
        return booked - (alive * np.maximum(sign * (barrier * np.exp(x) - strike), 0)) @ notional

    def g(s: Any) -> Array:
        return booked - price(s["spot"], s["volatility"])

    quantity = nq.ValueAtRisk(0.99)
    problem = nq.NestedProblem.from_table(rows, inner_dim=4 * weeks, loss=loss)
    exact = plug_in(quantity, g(rows))
    source = "Historical simulation of reverse knock-outs, by the reflection principle."
    return Case(problem, quantity, exact, exact / 100, exact_loss=g, source=source)


def _viaduct_quake() -> Case:
    """Return the chance that a viaduct's risk of collapse in its design earthquake passes 10%."""
    # Log errors of the source, attenuation, soil, damping, concrete, steel and capacity model.
    errors, piers, own = np.array([0.12, 0.18, 0.12, 0.06, -0.05, -0.04, -0.15]), 6, 0.25

    def scenario(y: Array) -> Array:
        """Return the median of drift over capacity, and the spread of shaking within an event."""
        return np.exp(np.column_stack([y[:, :-1] @ errors, 0.12 * y[:, -1]])) * [0.22, 0.45]

    def loss(s: Array, z: Array) -> Array:
        drift = s[:, :1] * np.exp(0.3 * z[..., 0] + s[:, 1:] * z[..., 1])
        return (drift > np.exp(own * z[..., 2:]).min(axis=2)).astype(float)

    # The law of the weakest pier.
    t, weights = trapezoidal_rule(0.2)
    weakest = piers * ndtr(-t) ** (piers - 1) * weights

    def g(s: Array) -> Array:
        return ndtr((np.log(s[:, :1]) - own * t) / np.hypot(0.3, s[:, 1:])) @ weakest

    def reduced(y: Array) -> Array:
        along = np.outer(y[:, 0], errors / np.linalg.norm(errors))
        return g(scenario(np.column_stack([along, y[:, 1]])))

    exact = _rising_tail(reduced, 0.1, 0.5)
    problem = nq.NestedProblem(outer_dim=8, inner_dim=piers + 2, loss=loss, scenario=scenario)
    source = "Epistemic uncertainty in the lognormal fragility of a series system, by quadrature."
    return Case(problem, nq.Probability(0.1), exact, exact / 100, exact_loss=g, source=source)


def _stroke_prevention() -> Case:
    """Return the value per patient, in thousands, of perfect information on a preventive drug."""
    years, per_qaly, drug = 30, 30, 0.62
    age, discount = np.arange(years), 1.035 ** -np.arange(years)
    mortality = 0.02 * np.exp(0.1 * age)
    # The acute cost of a stroke, the yearly cost of care, and the yearly value of health lost.
    means, errors = np.array([14, 5, 0.25 * per_qaly]), np.array([2, 0.9, 0.04 * per_qaly])

    def scenario(y: Array) -> Array:
        """Return the drug's hazard ratio, stroke hazard, later mortality ratio and three costs."""
        clinical = [0.75, 0.025, 2.3] * np.exp([0.14, 0.15, 0.15] * y[:, :3])
        return np.column_stack([clinical, means + errors * y[:, 3:]])

    def loss(s: Array, z: Array) -> Array:
        # One patient lives through both arms, with the same draws for stroke and for death.
        ratio, hazard, frailty, acute, care, harm = s.T[..., None]
        dies_well = z[..., years:] > ndtri(np.exp(-mortality))
        dies_ill = z[..., years:] > ndtri(np.exp(-frailty * mortality))[:, None]

        def benefit(rate: Array, price: float) -> Array:
            ill = np.logical_or.accumulate(z[..., :years] > ndtri(np.exp(-rate))[..., None], axis=2)
            alive = ~np.logical_or.accumulate(np.where(ill, dies_ill, dies_well), axis=2)
            strokes = np.diff(ill, axis=2, prepend=False)
            strokes[..., 1:] &= alive[..., :-1]
            lived = (0.8 * per_qaly - price) * (alive @ discount)
            return lived - acute * (strokes @ discount) - (care + harm) * ((alive & ill) @ discount)

        return benefit(ratio * hazard, drug) - benefit(hazard, 0)

    def cohort(rate: Array, frailty: Array) -> Array:
        """Return the discounted years alive, strokes and years after a stroke."""
        well, ill, totals = np.ones_like(rate), np.zeros_like(rate), np.zeros((3, len(rate)))
        for factor, death in zip(discount, mortality, strict=True):
            new = -well * np.expm1(-rate)
            well, ill = (well - new) * math.exp(-death), (ill + new) * np.exp(-frailty * death)
            totals += factor * np.array([well + ill, new, ill])
        return totals

    def parts(s: Array) -> tuple[Array, Array]:
        """Return the net benefit before the three costs, and the amount of each that is saved."""
        treated, untreated = cohort(s[:, 0] * s[:, 1], s[:, 2]), cohort(s[:, 1], s[:, 2])
        fewer = untreated - treated
        return -0.8 * per_qaly * fewer[0] - drug * treated[0], fewer[[1, 2, 2]].T

    def g(s: Array) -> Array:
        base, saved = parts(s)
        return base + (saved * s[:, 3:]).sum(axis=1)

    # The drug is adopted on today's evidence, so information is worth the regret where g < 0.
    y, weights = _product_rule(0.04, 0.7, 0.9)
    base, saved = parts(scenario(np.column_stack([y, np.zeros_like(y)])))
    exact = weights @ bachelier(-base - saved @ means, np.linalg.norm(saved * errors, axis=1))
    problem = nq.NestedProblem(outer_dim=6, inner_dim=2 * years, loss=loss, scenario=scenario)
    quantity = nq.Expectation(lambda x: np.maximum(-x, 0))
    source = "The EVPI of a patient-level Markov model, by its cohort equations and quadrature."
    return Case(problem, quantity, exact, exact / 100, exact_loss=g, source=source)


def _sewer_spills() -> Case:
    """Return the chance that a town's mean spill per storm passes its permit of 16,000 m³."""
    rng, count, share, rain, spread = np.random.default_rng(1991), 48, 0.35, 9.0, 0.8
    # Areas are in km² and depths in mm, so volumes are in thousands of m³.
    area, paved = rng.lognormal(-1.5, 0.6, count), rng.uniform(0.25, 0.6, count)
    storage = paved * rng.uniform(8, 20, count)

    def runoff(x: Array) -> Array:
        return special.expit(special.logit(paved) + 0.4 * x)

    def scenario(y: Array) -> Array:
        return runoff(_one_factor(y, share))

    def loss(s: Array, z: Array) -> Array:
        depth = rain * np.exp(spread * z - spread**2 / 2)
        return np.maximum(s[:, None] * depth - storage, 0) @ area

    def by_outfall(s: Array) -> Array:
        return area * black(s * rain, storage, spread)

    def g(s: Array) -> Array:
        return by_outfall(s).sum(axis=1)

    law = _one_factor_sum(lambda x: by_outfall(runoff(x)), share, 40, 100)
    problem = nq.NestedProblem(outer_dim=count + 1, inner_dim=1, loss=loss, scenario=scenario)
    source = "Uncertain runoff coefficients at 48 storm overflows, by Fourier inversion."
    return Solved(problem, g, law).case(nq.Probability(16), source)


def _heat_network() -> Case:
    """Return the P95 of a heat network's expected bill, in thousands, for a winter's top-up gas."""
    # Gas boilers meet whatever the 14 MW heat pumps cannot. The price is per MWh of heat.
    day, capacity, base, swing, memory, price_spread = np.arange(90), 14, 15.5, 3.2, 0.8, 0.2
    normal = 5.5 - 2.5 * np.sin(np.pi * day / 89)
    response = swing * np.triu(memory ** (day - day[:, None]))
    response[1:] *= math.sqrt(1 - memory**2)

    def scenario(y: Array) -> Array:
        """Return the heat loss in MW per degree, the climate's bias, hot water and the price."""
        leak, price = np.exp(0.08 * y[:, 0]), 0.06 * np.exp(price_spread * y[:, 3])
        return np.column_stack([leak, 0.6 * y[:, 1], 2.5 * np.exp(0.12 * y[:, 2]), price])

    def short(s: Array) -> Array:
        return s[:, :1] * (base - normal - s[:, 1:2]) + s[:, 2:3] - capacity

    def loss(s: Array, z: Array) -> Array:
        boilers = np.maximum(short(s)[:, None] - s[:, :1, None] * (z @ response), 0)
        return 24 * s[:, 3:] * boilers.sum(axis=2)

    def g(s: Array) -> Array:
        return 24 * s[:, 3] * bachelier(short(s), swing * s[:, :1]).sum(axis=1)

    y, weights = _product_rule(0.4, 0.5, 0.7)
    medians = g(scenario(np.column_stack([y, np.zeros(len(y))])))
    law = lognormal_mixture(medians, price_spread, weights)
    problem = nq.NestedProblem(outer_dim=4, inner_dim=len(day), loss=loss, scenario=scenario)
    source = "Degree days under autoregressive weather, by Bachelier's formula and quadrature."
    return Solved(problem, g, law).case(nq.ValueAtRisk(0.95), source)


def _cargo_overbooking() -> Case:
    """Return a freighter's mean cost per flight, in thousands, in the worst 5% of seasons."""
    # Tonnes: 36 bookings of 3 are sold against a hold of 88. Costs are per tonne.
    bookings, booked, scatter, hold, offloaded, empty = 36, 3.0, 0.6, 88, 4.0, 1.6

    def scenario(y: Array) -> Array:
        """Return the season's chance that a booking turns up."""
        return special.expit(1.3 + 0.35 * y)

    def loss(s: Array, z: Array) -> Array:
        turns_up = z[..., :bookings] < ndtri(s)[..., None]
        over = (turns_up * (booked + scatter * z[..., bookings:])).sum(axis=2) - hold
        return np.maximum(offloaded * over, -empty * over)

    shows = np.arange(bookings + 1)
    over, spread = booked * shows - hold, scatter * np.sqrt(np.maximum(shows, 1))
    costs = (offloaded + empty) * bachelier(over, spread) - empty * over

    def g(s: Array) -> Array:
        return (special.binom(bookings, shows) * s**shows * (1 - s) ** (bookings - shows)) @ costs

    law = of_one_normal(lambda u: g(scenario(u[:, None])))
    problem = nq.NestedProblem(outer_dim=1, inner_dim=2 * bookings, loss=loss, scenario=scenario)
    source = "Overbooking with an uncertain show-up rate, by binomial sums and quadrature."
    return Solved(problem, g, law).case(nq.ExpectedShortfall(0.95), source)


CASES: dict[str, Callable[[], Case]] = {
    "strangle book": _strangle_book,
    "swap cva": _swap_cva,
    "annuity riders": _annuity_riders,
    "mezzanine tranche": _mezzanine_tranche,
    "barrier margin": _barrier_margin,
    "viaduct quake": _viaduct_quake,
    "stroke prevention": _stroke_prevention,
    "sewer spills": _sewer_spills,
    "heat network": _heat_network,
    "cargo overbooking": _cargo_overbooking,
}
