"""Ten overnight models of insurers, banks, utilities and engineers, with exact answers.

The parameters are illustrative. The quadratures here are good to about four digits.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import interpolate, special, stats
from scipy.special import log_ndtr, ndtr, ndtri

import nestqmc as nq
from nestqmc._types import Array
from nestqmc.suite.base import Case
from nestqmc.suite.laws import Law, Solved, bachelier, black, trapezoidal_rule


def _of_cells(low: Array, high: Array, masses: Array) -> Law:
    """Return the law that spreads each mass evenly between its two ends."""

    def law(c: float) -> tuple[float, float]:
        reached = high > c
        bottom, top = low[reached], high[reached]
        start = np.maximum(bottom, c)
        above = masses[reached] * np.where(bottom < c, (top - c) / (top - bottom + 1e-200), 1)
        return float(above.sum()), float(above @ ((start + top) / 2 - c))

    return law


def _of_three_normals(g: Callable[[Array], Array], second: float, third: float) -> Law:
    """Return the law of g(Y), which is smooth in the first normal, given steps for the others."""
    (u, across), (v, down) = trapezoidal_rule(second), trapezoidal_rule(third)
    i, j = np.nonzero(np.outer(across, down) > 1e-11)
    knots, edges = np.linspace(-6.5, 6.5, 33), np.linspace(-6.5, 6.5, 651)
    table = [g(np.column_stack([np.full(len(i), t), u[i], v[j]])) for t in knots]
    lines = interpolate.make_interp_spline(knots, table, k=5)(edges)
    masses = np.outer(np.diff(ndtr(edges)), across[i] * down[j])
    return _of_cells(np.minimum(lines[:-1], lines[1:]), np.maximum(lines[:-1], lines[1:]), masses)


def _lattice_sum(terms: Iterable[Array], weights: Array, step: float, size: int) -> Array:
    """Return the masses at the first `size` multiples of `step` of a sum of independent terms.

    Each term lists its values, none negative, at the nodes that have these weights.
    """
    total = np.eye(1, size)[0]
    for term in terms:
        # A value is shared between its two neighbours, so as to keep its mean.
        part, whole = np.modf(np.minimum(term / step, size))
        cells = np.r_[whole, whole + 1].astype(int)
        masses = np.bincount(cells, np.r_[weights * (1 - part), weights * part])[:size]
        total = np.fft.irfft(np.fft.rfft(total, 2 * size) * np.fft.rfft(masses, 2 * size))[:size]
    return total


def _exponential(y: Array) -> Array:
    """Return unit exponentials that rise with these normals."""
    return -log_ndtr(-y)


def _gamma(shape: float, y: Array) -> Array:
    """Return gamma variables of mean 1 that rise with these normals."""
    return special.gammainccinv(shape, ndtr(-np.maximum(y, -8))) / shape


def _mortgage_servicing() -> Case:
    """Return the year's 99% loss, in millions, on hedged rights to service 20 billion of loans."""
    # The incentive is in points of rate. Refinancing grows as its square, and discount rates fall.
    quarters, fee, usual, memory, shock, hedge = 40, 12.5, 1.8, 0.96, 0.25, 38

    def scenario(y: Array) -> dict[str, Array]:
        return {
            "turnover": 0.06 * _gamma(25, y[:, :1]),
            "incentive": usual + 0.6 * y[:, 1:2],
            "refinancing": 0.025 * np.exp(0.15 * y[:, 2:] + 0.05 * y[:, 1:2]),
        }

    def rights(s: Any) -> Array:
        # Gaussian incentives stay Gaussian when they are weighted by the balance that survives.
        a, b, mean, variance = s["refinancing"] / 4, -0.01 / 4, s["incentive"], 0 * s["incentive"]
        balance, value = np.ones_like(mean), np.zeros_like(mean)
        for _ in range(quarters):
            mean, variance = usual + memory * (mean - usual), memory**2 * variance + shock**2
            shrink = 1 + 2 * a * variance
            paid = (a * mean**2 + b * mean - b**2 * variance / 2) / shrink
            balance *= np.exp(-paid - (s["turnover"] + 0.1) / 4) / np.sqrt(shrink)
            mean, variance = (mean - b * variance) / shrink, variance / shrink
            value += fee * balance
        return value

    booked = rights(scenario(np.zeros((1, 3)))).item()

    def loss(s: Any, z: Array) -> Array:
        x, balance, value = s["incentive"], np.ones(z.shape[:2]), np.zeros(z.shape[:2])
        for quarter in range(quarters):
            x = usual + memory * (x - usual) + shock * z[..., quarter]
            balance *= np.exp(-(s["turnover"] + s["refinancing"] * x**2 + 0.1 - 0.01 * x) / 4)
            value += fee * balance
        return booked - value - hedge * (s["incentive"] - usual)

    def g(s: Any) -> Array:
        return (booked - rights(s) - hedge * (s["incentive"] - usual))[:, 0]

    law = _of_three_normals(lambda y: g(scenario(y)), 0.4, 0.5)
    problem = nq.NestedProblem(outer_dim=3, inner_dim=quarters, loss=loss, scenario=scenario)
    source = "Prepayment in a quadratic Gaussian model, by a Riccati recursion and quadrature."
    return Solved(problem, g, law).case(nq.ValueAtRisk(0.99), source)


def _conversion_option() -> Case:
    """Return the 1-in-200 cost, in millions, of a guaranteed annuity rate 12 years from now."""
    years, level, decay, shock, volatility, link, promised = 12, 0.04, 0.88, 0.008, 0.14, 0.2, 0.07
    terms, carried = np.arange(1, 36), shock * decay ** np.arange(years)[::-1]
    # A bond at retirement is worth exp(convexity - level * term - duration * (rate - level)).
    duration, spread = (1 - decay**terms) / (1 - decay), np.linalg.norm(carried)
    convexity = np.r_[0, np.cumsum((shock * duration[:-1]) ** 2)] / 2
    deaths = np.cumsum(0.01 * np.exp(0.1 * terms))

    def scenario(y: Array) -> Array:
        """Return the funds, the rate less its level, the mortality ratio and the persistency."""
        funds = 500 * np.exp(0.14 * y[:, 0] - 0.04 * y[:, 1])
        mortality = 0.7 + 0.6 * special.betaincinv(4, 4, ndtr(y[:, 2]))
        return np.column_stack([funds, -0.009 * y[:, 1], mortality, 0.7 * np.exp(0.05 * y[:, 3])])

    def coupons(s: Array) -> Array:
        return promised * np.exp(convexity - level * terms - s[:, 2:3] * deaths)

    def loss(s: Array, z: Array) -> Array:
        rate = s[:, 1:2] * decay**years + z[..., :years] @ carried
        returns = (link * z[..., :years] + math.sqrt(1 - link**2) * z[..., years:]).sum(axis=2)
        deflated = s[:, :1] * s[:, 3:] * np.exp(volatility * returns - years * volatility**2 / 2)
        annuity = (coupons(s)[:, None] * np.exp(-rate[..., None] * duration)).sum(axis=2)
        return deflated * np.maximum(annuity - 1, 0)

    def g(s: Array) -> Array:
        flows, par = coupons(s), np.zeros((len(s), 1))
        for _ in range(4):
            values = flows * np.exp(-par * duration)
            annuity = values.sum(axis=1)
            par[:, 0] += np.log(annuity) * annuity / (values @ duration)
        # With the fund as numeraire, the rate drifts by their covariance.
        mean = s[:, 1:2] * decay**years + link * volatility * carried.sum()
        forwards = np.exp((duration * spread) ** 2 / 2 - duration * mean)
        calls = black(forwards, np.exp(-duration * par), duration * spread)
        return s[:, 0] * s[:, 3] * (flows * calls).sum(axis=1)

    def reduced(y: Array) -> Array:
        # The funds and the persistency matter only through their product.
        return g(scenario(np.c_[y * [math.hypot(0.14, 0.05) / 0.14, 1, 1], np.zeros(len(y))]))

    law = _of_three_normals(reduced, 0.5, 0.6)
    problem = nq.NestedProblem(outer_dim=4, inner_dim=2 * years, loss=loss, scenario=scenario)
    source = "A guaranteed annuity option, by Jamshidian's decomposition and quadrature."
    return Solved(problem, g, law).case(nq.ValueAtRisk(0.995), source)


def _reserve_run_off() -> Case:
    """Return the 99% shortfall, in millions, of 12 accident years' net cost over reserves."""
    count, dependence = 12, 0.8
    reserves, first = 120 * 0.78 ** np.arange(count), np.linspace(0.1, 0.22, count)
    # The youngest year has 12 more steps to settle, and the oldest has one.
    year, step = np.nonzero(np.add.outer(np.arange(count), np.arange(count)) < count)
    loadings = np.eye(count)[year] * (first[year] * 0.85 ** (step + 1))[:, None]
    later = np.linalg.norm(loadings, axis=0)
    # Each year is reinsured between these multiples of its reserve.
    attach, exhaust = 1.15, 1.5

    def developed(common: Array, own: Array) -> Array:
        # Clayton's copula, turned so that the years deteriorate together.
        frailty = _gamma(1 / dependence, -common) / dependence
        x = -special.ndtri_exp(-np.log1p(_exponential(own) / frailty) / dependence)
        return np.exp(first * x - first**2 / 2)

    def scenario(y: Array) -> Array:
        return developed(y[:, :1], y[:, 1:])

    def loss(s: Array, z: Array) -> Array:
        final = s[:, None] * np.exp(z @ loadings - later**2 / 2)
        return (final - np.clip(final - attach, 0, exhaust - attach) - 1) @ reserves

    def net(s: Array) -> Array:
        return reserves * (s - black(s, attach, later) + black(s, exhaust, later))

    def g(s: Array) -> Array:
        return net(s).sum(axis=1) - reserves.sum()

    (own, masses), (common, weights) = trapezoidal_rule(0.1), trapezoidal_rule(0.1)
    width, size = 0.125, 8192
    given = [
        weight * _lattice_sum(net(developed(t, own[:, None])).T, masses, width, size)
        for t, weight in zip(common, weights, strict=True)
        if weight > 1e-10
    ]
    low = width * (np.arange(size) - 0.5) - reserves.sum()
    law = _of_cells(low, low + width, np.sum(given, axis=0))
    problem = nq.NestedProblem(
        outer_dim=count + 1, inner_dim=len(year), loss=loss, scenario=scenario
    )
    source = "A lognormal chain ladder with a Clayton copula and reinsurance, by convolution."
    return Solved(problem, g, law).case(nq.ExpectedShortfall(0.99), source)


def _margin_calls() -> Case:
    """Return the 97.5% shortfall, in millions, of a gas trader's expected emergency borrowing."""
    contracts, days, daily, share, drift = 10, 10, 0.03, 0.6, 25
    planned = np.array([90.0, 70, 40, -30, -60, 50, 30, -40, 20, -20])

    def line(y: Array) -> Array:
        return 20 + 40 * ndtr(-y)

    def scenario(y: Array) -> dict[str, Array]:
        return {"positions": planned + drift * y[:, 1:], "credit": line(y[:, :1])}

    root = daily * np.linalg.cholesky(share + (1 - share) * np.eye(contracts))

    def loss(s: Any, z: Array) -> Array:
        exposures = s["positions"] @ root
        moves = z[..., days:].reshape(*z.shape[:2], days, contracts)
        calls = np.einsum("nmdc,nc->nmd", moves, exposures)
        # Margin is called within the day too, so each day's peak is that of a Brownian bridge.
        bridge = 2 * (exposures**2).sum(axis=1)[:, None, None] * _exponential(z[..., :days])
        peaks = calls.cumsum(axis=2) + (np.sqrt(calls**2 + bridge) - calls) / 2
        return np.maximum(peaks.max(axis=2) - s["credit"], 0)

    def g(s: Any) -> Array:
        spread = math.sqrt(days) * np.linalg.norm(s["positions"] @ root, axis=1)
        return 2 * bachelier(-s["credit"][:, 0], spread)

    def reduced(y: Array) -> Array:
        # The net position is normal, and the squares of the calendar spreads are apart from it.
        outright = planned.sum() / math.sqrt(contracts) + drift * y[:, 0]
        squares = stats.ncx2.isf(
            ndtr(-y[:, 2]), contracts - 1, contracts * planned.var() / drift**2
        )
        variance = share * contracts * outright**2 + (1 - share) * (
            outright**2 + drift**2 * squares
        )
        return 2 * bachelier(-line(y[:, 1]), daily * np.sqrt(days * variance))

    law = _of_three_normals(reduced, 0.4, 0.9)
    problem = nq.NestedProblem(
        outer_dim=contracts + 1, inner_dim=days * (contracts + 1), loss=loss, scenario=scenario
    )
    source = "The peak of variation margin, by the reflection principle and a noncentral χ² law."
    return Solved(problem, g, law).case(nq.ExpectedShortfall(0.975), source)


def _merit_order() -> Case:
    """Return the P95 of a winter day's mean power price, per MWh, as gas and coal change places."""
    # Nuclear, lignite, two coal fleets, two combined cycles and open cycles, with sizes in GW.
    sizes, scarcity = np.array([10.0, 8, 7, 6, 10, 8, 7]), 600
    fixed, burns = np.array([10, 18, 32, 38, 3, 4, 12]), np.array([0, 0, 0, 0, 1.7, 2, 2.8])
    emits, hours = np.array([0, 1.1, 0.8, 0.92, 0.34, 0.4, 0.56]), np.arange(24)
    shape = 36 - 6 * np.cos(np.pi * (hours - 3) / 12) - 3 * np.cos(np.pi * (hours - 2) / 6)
    weather, hourly = 4.5, 2.0

    def scenario(y: Array) -> Array:
        """Return the shift in demand net of wind, and the prices of gas and of carbon."""
        gas, carbon = 35 * np.exp(0.3 * y[:, 1]), 70 * np.exp(0.1 * y[:, 1] + 0.2 * y[:, 2])
        return np.column_stack([2.5 * y[:, 0] + 0.5 * y[:, 1], gas, carbon])

    def stack(s: Array) -> tuple[Array, Array, Array]:
        """Return the lowest offer, the loads at which the price steps up, and the steps."""
        offers = np.minimum(fixed + burns * s[:, 1:2] + emits * s[:, 2:], scarcity)
        steps = np.diff(np.sort(offers, axis=1), axis=1, append=scarcity)
        return offers.min(axis=1), sizes[offers.argsort(axis=1)].cumsum(axis=1), steps

    def loss(s: Array, z: Array) -> Array:
        lowest, loads, steps = stack(s)
        demand = shape + s[:, :1, None] + weather * z[..., :1] + hourly * z[..., 1:]
        passed = (demand[..., None] > loads[:, None, None]).mean(axis=2)
        return lowest[:, None] + (passed * steps[:, None]).sum(axis=2)

    def g(s: Array) -> Array:
        lowest, loads, steps = stack(s)
        passed = ndtr((shape + (s[:, :1] - loads)[..., None]) / math.hypot(weather, hourly))
        return lowest + (passed.mean(axis=2) * steps).sum(axis=1)

    law = _of_three_normals(lambda y: g(scenario(y)), 0.2, 0.4)
    problem = nq.NestedProblem(outer_dim=3, inner_dim=len(hours) + 1, loss=loss, scenario=scenario)
    source = "Dispatch of a sorted supply stack with a scarcity price, by quadrature."
    return Solved(problem, g, law).case(nq.ValueAtRisk(0.95), source)


def _cascading_trips() -> Case:
    """Return the chance that a grid's mean loss of load per storm passes 250 MW."""
    # A cascade that reaches 60 lines blacks the region out.
    lines = 60
    counts = np.arange(lines)
    shed = 12 * np.arange(lines + 1) ** 1.4

    def scenario(y: Array) -> Array:
        """Return the lines' loading, the faults per storm and the share of relays that misact."""
        loading = 0.62 - 0.04 * np.log(_exponential(-y[:, 0]))
        relays = special.betaincinv(3, 60, ndtr(y[:, 2]))
        return np.column_stack(
            [loading, 1.5 * _gamma(10, 0.3 * y[:, 0] + 0.91**0.5 * y[:, 1]), relays]
        )

    def branching(s: Array) -> Array:
        return 0.9 * np.tanh(s[:, :1]) + 1.5 * s[:, 2:]

    def poisson(mean: Array, z: Array) -> Array:
        drawn = np.zeros(z.shape)
        for k in range(40):
            more = z > -ndtri(special.pdtrc(k, mean))[..., None]
            if not more.any():
                break
            drawn += more
        return drawn

    def loss(s: Array, z: Array) -> Array:
        # The tripped lines are taken in turn, and the cascade stops when none is left to take.
        trips = np.concatenate(
            [poisson(s[:, 1:2], z[..., :1]), poisson(branching(s), z[..., 1:])], 2
        )
        return shed[np.logical_and.accumulate(trips.cumsum(axis=2) > counts, axis=2).sum(axis=2)]

    def g(s: Array) -> Array:
        mean = s[:, 1:2] + branching(s) * counts
        chances = s[:, 1:2] * np.exp(
            (counts - 1) * np.log(mean) - mean - special.gammaln(counts + 1)
        )
        return shed[-1] - chances @ (shed[-1] - shed[:-1])

    law = _of_three_normals(lambda y: g(scenario(y)), 0.5, 0.5)
    problem = nq.NestedProblem(outer_dim=3, inner_dim=lines, loss=loss, scenario=scenario)
    source = "A Poisson branching process of line trips, by Consul's law and quadrature."
    return Solved(problem, g, law).case(nq.Probability(250), source)


def _tower_damper() -> Case:
    """Return the 95% shortfall of the minutes an hour that a tower sways past its comfort limit."""
    # Frequencies are multiples of the design's. The damper has 1.5% of the modal mass.
    w, mass, tuning, friction, limit = np.linspace(0.7, 1.29, 60), 0.015, 0.985, 0.07, 12
    gusts = w ** (-5 / 6) / np.linalg.norm(w ** (-5 / 6))
    phases = np.exp(1j * np.outer(w, np.linspace(0, 200 * np.pi, 64, endpoint=False)))

    def scenario(y: Array) -> dict[str, Array]:
        return {
            "wind": 0.85 + 0.16 * _exponential(y[:, :1]) ** (1 / 1.8),
            "frequency": np.exp(0.05 * y[:, 1:2]),
            "damping": 0.012 * np.exp(0.35 * y[:, 2:]),
        }

    spring = tuning**2 + 2j * friction * tuning * w
    inertia = w**2 * (1 + mass * spring / (spring - w**2))

    def response(s: Any) -> Array:
        stiffness = s["frequency"] * (s["frequency"] + 2j * s["damping"] * w)
        return s["wind"] ** 2 * gusts * w**2 / (stiffness - inertia)

    def loss(s: Any, z: Array) -> Array:
        sway = (response(s)[:, None] * (z[..., ::2] + 1j * z[..., 1::2])) @ phases
        return 60 * (abs(sway.real) > limit).mean(axis=2)

    def g(s: Any) -> Array:
        return 120 * ndtr(-limit / np.linalg.norm(response(s), axis=1))

    law = _of_three_normals(lambda y: g(scenario(y)), 0.2, 0.5)
    problem = nq.NestedProblem(outer_dim=3, inner_dim=2 * len(w), loss=loss, scenario=scenario)
    source = "A mistuned mass damper under a gust spectrum, by transfer functions and quadrature."
    return Solved(problem, g, law).case(nq.ExpectedShortfall(0.95), source)


def _repository_dose() -> Case:
    """Return the chance that a waste repository's mean dose passes 10 microsieverts a year."""
    # Five barriers, with the water's median time through each in mean lives of the nuclide.
    transit, peclet = np.array([0.05, 0.2, 0.12, 0.08, 0.03]), np.array([4.0, 10, 6, 15, 8])
    count, released, spread, limit = len(transit), 60, 0.5, 10

    def barriers(flow: Array, sorption: Array) -> dict[str, Array]:
        return {"transit": transit * np.exp(-0.7 * flow), "retardation": 3 * 10 ** ndtr(-sorption)}

    def scenario(y: Array) -> dict[str, Array]:
        source = released * np.exp(spread * y[:, :1])
        return {"source": source, **barriers(y[:, 1 : count + 1], y[:, count + 1 :])}

    def loss(s: Any, z: Array) -> Array:
        # A particle's time in a barrier is inverse Gaussian, drawn as one of a quadratic's roots.
        slow = np.exp(np.arccosh(1 + z[..., :count] ** 2 / peclet))
        times = np.where(ndtr(z[..., count:]) * (1 + slow) < 1, slow, 1 / slow)
        return s["source"] * np.exp(
            -(times * (s["transit"] * s["retardation"])[:, None]).sum(axis=2)
        )

    def decay(s: Any) -> Array:
        return np.sqrt(peclet**2 / 4 + peclet * s["transit"] * s["retardation"]) - peclet / 2

    def g(s: Any) -> Array:
        return s["source"][:, 0] * np.exp(-decay(s).sum(axis=1))

    (t, weights), step, size = trapezoidal_rule(0.1), 0.001, 8192
    terms = decay(barriers(t[:, None, None], t[:, None])).reshape(-1, count)
    masses = _lattice_sum(terms.T, np.outer(weights, weights).ravel(), step, size)
    exact = masses @ ndtr((math.log(released / limit) - step * np.arange(size)) / spread)
    problem = nq.NestedProblem(
        outer_dim=2 * count + 1, inner_dim=2 * count, loss=loss, scenario=scenario
    )
    source = (
        "Advection, dispersion and decay in five barriers, by Laplace transform and convolution."
    )
    return Case(problem, nq.Probability(limit), exact, exact / 100, exact_loss=g, source=source)


def _engine_overhauls() -> Case:
    """Return the mean overrun, in millions per engine, of a fixed-price maintenance contract."""
    # Each module has two stages of wear, and the contract pays for at most six replacements.
    lives, costs = np.array([0.9, 0.6, 1.4, 0.8, 1.1]), np.array([0.5, 1.2, 0.9, 0.3, 0.6])
    count, most, price, defective = len(lives), 6, 5.5, 0.06

    def wear(y: Array, defect: Any) -> Array:
        # A defect in a module's design more than doubles its wear, throughout the fleet.
        return 2 / lives * np.exp(0.2 * y) * (1 + 1.2 * defect)

    def flying(y: Array) -> Array:
        return 0.7 + 0.6 * ndtr(y)

    def scenario(y: Array) -> Array:
        """Return the hours flown, as a share of the plan, and each module's rate of wear."""
        return np.c_[
            flying(y[:, 0]), wear(y[:, 1 : count + 1], ndtr(-y[:, count + 1 :]) < defective)
        ]

    def loss(s: Array, z: Array) -> Array:
        stages = _exponential(z).reshape(*z.shape[:2], 2 * most, count).cumsum(axis=2)
        return (stages[:, :, 1::2] < (s[:, :1] * s[:, 1:])[:, None, None]).sum(axis=2) @ costs

    def bills(worn: Array) -> Array:
        return costs * sum(special.gammainc(2 * k, worn) for k in range(1, most + 1))

    def g(s: Array) -> Array:
        return bills(s[:, :1] * s[:, 1:]).sum(axis=1)

    def overrun(x: Array) -> Array:
        return np.maximum(x - price, 0)

    (t, masses), step, size = trapezoidal_rule(0.1), 0.003, 8192
    rates = np.r_[wear(t[:, None], 0), wear(t[:, None], 1)]
    masses = np.r_[(1 - defective) * masses, defective * masses]
    u, weights = trapezoidal_rule(0.4)
    given = [_lattice_sum(bills(hours * rates).T, masses, step, size) for hours in flying(u)]
    exact = weights @ np.array(given) @ overrun(step * np.arange(size))
    problem = nq.NestedProblem(
        outer_dim=2 * count + 1, inner_dim=2 * most * count, loss=loss, scenario=scenario
    )
    source = "Erlang renewals of five modules that may have design defects, by convolution."
    return Case(problem, nq.Expectation(overrun), exact, exact / 100, exact_loss=g, source=source)


def _deposit_flight() -> Case:
    """Return the downside semivariance of three years' margin, per 1,000 of savings deposits."""
    quarters, sensitivity, scatter, planned = 12, 1.1, 0.45, 26
    # The appeal of eight rivals, beside staying. Rates are in points.
    appeal, discount = np.linspace(-5.2, -6.8, 8), 0.99 ** np.arange(1, quarters + 1)

    def market(y: Array) -> Array:
        return 3 * _gamma(9, y)

    def scenario(y: Array) -> dict[str, Array]:
        # The bank passes on 45% of the market rate, and its rivals 75%.
        rate = market(y[:, :1])
        return {"market": rate, "rivals": 0.75 * rate + scatter * y[:, 1:]}

    def utilities(s: Any) -> Array:
        return appeal + sensitivity * (s["rivals"] - 0.45 * s["market"])

    def margin(rate: Array) -> Array:
        return 2.5 * (0.55 * rate + 0.2)

    def loss(s: Any, z: Array) -> Array:
        # Every quarter one saver weighs each bank with a Gumbel taste, and never comes back.
        tastes = -np.log(_exponential(-z)).reshape(*z.shape[:2], quarters, -1)
        stays = tastes[..., 0] > (utilities(s)[:, None, None] + tastes[..., 1:]).max(axis=3)
        return planned - margin(s["market"]) * (np.logical_and.accumulate(stays, axis=2) @ discount)

    def missed(rate: Array, odds: Array) -> Array:
        return planned - margin(rate) * np.polyval(np.r_[discount[::-1], 0], 1 / (1 + odds))

    def g(s: Any) -> Array:
        return missed(s["market"][:, 0], np.exp(utilities(s)).sum(axis=1))

    def downside(x: Array) -> Array:
        return np.maximum(x, 0) ** 2

    (t, weights), step, size = trapezoidal_rule(0.05), 4e-5, 4096
    pulls = np.exp(appeal[:, None] + sensitivity * scatter * t)
    masses, rate = _lattice_sum(pulls, weights, step, size), market(t[:, None])
    odds = np.exp(sensitivity * 0.3 * rate) * step * np.arange(size)
    exact = weights @ downside(missed(rate, odds)) @ masses
    problem = nq.NestedProblem(
        outer_dim=len(appeal) + 1,
        inner_dim=quarters * (len(appeal) + 1),
        loss=loss,
        scenario=scenario,
    )
    source = "Savers' repeated logit choice among nine banks, by convolution and quadrature."
    return Case(problem, nq.Expectation(downside), exact, exact / 100, exact_loss=g, source=source)


CASES: dict[str, Callable[[], Case]] = {
    "mortgage servicing": _mortgage_servicing,
    "conversion option": _conversion_option,
    "reserve run-off": _reserve_run_off,
    "margin calls": _margin_calls,
    "merit order": _merit_order,
    "cascading trips": _cascading_trips,
    "tower damper": _tower_damper,
    "repository dose": _repository_dose,
    "engine overhauls": _engine_overhauls,
    "deposit flight": _deposit_flight,
}
