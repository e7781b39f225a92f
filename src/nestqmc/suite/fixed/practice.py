"""Ten problems as practitioners state them, with illustrative parameters."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import fft, interpolate, optimize, special, stats
from scipy.special import log_ndtr, ndtr, ndtri

import nestqmc as nq
from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.suite.base import Case
from nestqmc.suite.baselines import plug_in
from nestqmc.suite.laws import (
    Law,
    Solved,
    black,
    gauss_legendre,
    lognormal_mixture,
    normal_rule,
    of_one_normal,
    product_rule,
    trapezoidal_rule,
)


# `offices.py` has the same sum. It rounds differently, so one for both would move exact answers.
def _lattice_sum(terms: Iterable[Array], weights: Array, step: float, size: int) -> Array:
    """Return the first masses, at multiples of `step`, of a sum of independent positive terms."""
    masses = np.eye(1, size)[0]
    for term in terms:
        # A value is shared between its two neighbours, which keeps the mean.
        place = np.minimum(term.ravel() / step, size)
        cell = place.astype(int)
        upper = weights.ravel() * (place - cell)
        own = np.bincount(cell, weights.ravel() - upper, size + 2)
        own += np.bincount(cell + 1, upper, size + 2)
        masses = fft.irfft(fft.rfft(masses, 2 * size) * fft.rfft(own[:size], 2 * size))[:size]
    return masses


def _truck_gate() -> Case:
    """Return the chance that the mean wait of a shift's 30 trucks at one gate passes 15 minutes."""
    # The mean times between arrivals and of service are estimated from 60 and 80 observations.
    medians, errors, k = np.array([6.0, 4.5]), np.array([60, 80]) ** -0.5, np.arange(1, 30)

    def scenario(y: Array) -> Array:
        return medians * np.exp(errors * y)

    def loss(s: Array, z: Array) -> Array:
        times = -np.log(ndtr(-z))
        walk = (s[:, 1:, None] * times[..., 29:] - s[:, :1, None] * times[..., :29]).cumsum(axis=2)
        waits = walk - np.minimum(np.minimum.accumulate(walk, axis=2), 0)
        return waits.sum(axis=2) / 30

    # Spitzer's identity gives the mean wait, in service times, at each traffic intensity.
    logs = np.linspace(-2.5, 2, 451)
    load = np.exp(logs)[:, None]
    share = load / (1 + load)
    rises = special.betainc(k, k + 1, share) - special.betainc(k + 1, k, share) / load
    log_wait = interpolate.CubicSpline(logs, np.log(rises @ (30 - k) / 30))

    def g(s: Array) -> Array:
        return s[:, 1] * np.exp(log_wait(np.log(s[:, 1] / s[:, 0])))

    # Given the intensity, the mean service time is lognormal.
    (t, weights), both = normal_rule(), math.hypot(*errors)
    wait = np.exp(errors[1] ** 2 / both * t + log_wait(np.log(medians[1] / medians[0]) + both * t))
    law = lognormal_mixture(medians[1] * wait, errors.prod() / both, weights)
    problem = nq.NestedProblem(outer_dim=2, inner_dim=58, loss=loss, scenario=scenario)
    source = "Input uncertainty in an M/M/1 queue that starts empty, by Spitzer's identity."
    return Solved(problem, g, law).case(nq.Probability(15), source)


def _wind_debt() -> Case:
    """Return the chance that a wind farm's long-run income, in millions, misses its debt cover."""
    # Log errors of the mast, long-term correction, shear and flow model; then of three losses.
    speed_errors, loss_errors = np.array([0.02, 0.03, 0.02, 0.035]), np.array([0.03, 0.015, 0.01])
    season = 1 + 0.15 * np.cos(np.pi * np.arange(12) / 6)
    cut_in, rated, cut_out, at_full_power, needed = 3, 11.5, 25, 100 * 8760 * 60 / 1e6, 14.5

    def scenario(y: Array) -> dict[str, Array]:
        return {
            "scale": 8.6 * season * np.exp(y[:, :4] @ speed_errors)[:, None],
            "shape": 2.1 * np.exp(0.06 * y[:, 4:5]),
            "efficiency": 0.84 * np.exp(y[:, 5:] @ loss_errors)[:, None],
        }

    def loss(s: Any, z: Array) -> Array:
        # Four readings in each month share that month's anomaly.
        weather = 0.28 * z[..., :12, None] + 0.96 * z[..., 12:].reshape(*z.shape[:2], 12, 4)
        unit = (-log_ndtr(-weather)) ** (1 / s["shape"][..., None, None])
        speed = s["scale"][:, None, :, None] * unit
        power = np.clip((speed * speed * speed - cut_in**3) / (rated**3 - cut_in**3), 0, 1)
        capacity_factor = (power * (speed < cut_out)).mean(axis=(2, 3))
        return needed - at_full_power * s["efficiency"] * capacity_factor

    def income(s: Any) -> Array:
        low, high, stop = ((v / s["scale"]) ** s["shape"] for v in (cut_in, rated, cut_out))
        a = 3 / s["shape"]
        ramp = special.gamma(1 + a) * (special.gammainc(a, high) - special.gammainc(a, low))
        power = s["scale"] ** 3 * ramp / (rated**3 - cut_in**3) - np.exp(-stop)
        return at_full_power * s["efficiency"][:, 0] * power.mean(axis=1)

    def g(s: Any) -> Array:
        return needed - income(s)

    nodes, weights = product_rule(trapezoidal_rule(0.1), trapezoidal_rule(0.5))
    y = np.zeros((len(nodes), 8))
    y[:, :4] = np.outer(nodes[:, 0], speed_errors / np.linalg.norm(speed_errors))
    y[:, 4] = nodes[:, 1]
    short = ndtr(np.log(needed / income(scenario(y))) / np.linalg.norm(loss_errors))
    exact = weights @ short
    problem = nq.NestedProblem(outer_dim=8, inner_dim=60, loss=loss, scenario=scenario)
    source = "An energy yield assessment with Weibull winds and a power curve, by quadrature."
    return Case(problem, nq.Probability(0), exact, exact / 100, exact_loss=g, source=source)


def _interim_look() -> Case:
    """Return the chance that a two-arm trial's predictive power passes 80% at its interim look."""
    # Beta priors for the response rates on control and on treatment, and patients in each arm.
    a, b, seen, left = np.array([9.0, 4.5]), np.array([21.0, 5.5]), 45, 55

    def significant(control: Any, treated: Any) -> Any:
        pooled = (control + treated) / (2 * (seen + left))
        return treated - control > 1.96 * np.sqrt(2 * (seen + left) * pooled * (1 - pooled))

    def scenario(y: Array) -> Array:
        return stats.binom.ppf(ndtr(y[:, 2:]), seen, special.betaincinv(a, b, ndtr(y[:, :2])))

    def loss(s: Array, z: Array) -> Array:
        so_far = s[:, None]
        rates = special.betaincinv(a + so_far, b + seen - so_far, ndtr(z[..., :2]))
        responds = z[..., 2:].reshape(*z.shape[:2], 2, left) < ndtri(rates)[..., None]
        final = so_far + responds.sum(axis=3)
        return significant(final[..., 0], final[..., 1]).astype(float)

    early, total = np.arange(seen + 1)[:, None], np.arange(seen + left + 1)
    control, treated = (
        stats.betabinom.pmf(total - early, left, a[arm] + early, b[arm] + seen - early)
        for arm in range(2)
    )
    power = control @ significant(total[:, None], total) @ treated.T

    def g(s: Array) -> Array:
        return power[s[:, 0].astype(int), s[:, 1].astype(int)]

    prior = stats.betabinom.pmf(early, seen, a, b)
    exact = prior[:, 0] @ (power > 0.8) @ prior[:, 1]
    problem = nq.NestedProblem(outer_dim=4, inner_dim=112, loss=loss, scenario=scenario)
    source = "The Bayesian predictive probability of success, by beta-binomial sums."
    return Case(problem, nq.Probability(0.8), exact, exact / 100, exact_loss=g, source=source)


def _build_schedule() -> Case:
    """Return the P90 of a plant's forecast construction time, in weeks, once it is designed."""
    # Each of eight phases ends when both of its parallel work packages do.
    planned = np.array([[10.0, 16, 22, 18, 26, 14, 12, 8], [8, 15, 14, 19, 21, 14, 7, 9]])
    scope = np.array([0.3, 0.2, 0.15, 0.15, 0.2, 0.25, 0.3, 0.35])
    execution = np.array([0.35, 0.3, 0.2, 0.2, 0.25, 0.25, 0.3, 0.45])

    def scenario(y: Array) -> Array:
        own = planned * np.exp(scope * y[:, 1:].reshape(-1, 2, 8))
        return np.exp(0.06 * y[:, :1]) * own.reshape(-1, 16)

    def loss(s: Array, z: Array) -> Array:
        spread = np.tile(execution, 2)
        weeks = s[:, None] * np.exp(spread * z - spread**2 / 2)
        return np.maximum(weeks[..., :8], weeks[..., 8:]).sum(axis=2)

    def later(first: Array, second: Array, spread: Any) -> Array:
        return second + black(first, second, math.sqrt(2) * spread)

    def g(s: Array) -> Array:
        return later(s[:, :8], s[:, 8:], execution).sum(axis=1)

    t, weights = trapezoidal_rule(0.1)
    means = planned[..., None] * np.exp(scope[:, None] * t)
    phases = (later(means[0, k, :, None], means[1, k], execution[k]) for k in range(8))
    masses = _lattice_sum(phases, np.outer(weights, weights), 0.02, 2**14)
    law = lognormal_mixture(0.02 * np.arange(1, 2**14), 0.06, masses[1:])
    problem = nq.NestedProblem(outer_dim=17, inner_dim=16, loss=loss, scenario=scenario)
    source = "A series-parallel PERT network, by Margrabe's formula and convolution."
    return Solved(problem, g, law).case(nq.ValueAtRisk(0.9), source, rmse=0.15)


def _injury_claims() -> Case:
    """Return the risk premium, in millions, of unlimited motor cover above 2 million a claim."""
    rng, count, most = np.random.default_rng(1988), 20_000, 40
    # Posterior draws for claims above 1 million, whose excesses are generalised Pareto.
    u = rng.standard_normal((2, count, 1))
    rows = {
        "frequency": rng.gamma(56, 1 / 8, (count, 1)),
        "shape": 0.6 * special.expit(0.1 + 0.45 * u[0]),
        "scale": 1.1 * np.exp(0.13 * (0.8 * u[1] - 0.6 * u[0])),
        "inflation": rng.lognormal(0.12, 0.07, (count, 1)),
    }
    # The weights are the likelihood of one more year's claims.
    latest = np.array([0.1, 0.25, 0.4, 0.6, 0.9, 1.3, 1.9, 3.2, 7.5])
    sizes = stats.genpareto.pdf(latest, rows["shape"], scale=rows["scale"])
    weights = stats.poisson.pmf(len(latest), rows["frequency"][:, 0]) * sizes.prod(axis=1)

    def loss(s: Any, z: Array) -> Array:
        occurs = z[..., :1] > -ndtri(special.pdtrc(np.arange(most), s["frequency"]))[:, None]
        shape, scale = s["shape"][..., None], s["scale"][..., None]
        claims = 1 + scale / shape * np.expm1(-shape * log_ndtr(-z[..., 1:]))
        return (occurs * np.maximum(s["inflation"][..., None] * claims - 2, 0)).sum(axis=2)

    def g(s: Any) -> Array:
        claims = special.pdtrc(np.arange(most), s["frequency"]).sum(axis=1)
        base = 1 + s["shape"] * (2 / s["inflation"] - 1) / s["scale"]
        ceded = s["inflation"] * s["scale"] / (1 - s["shape"]) * base ** (1 - 1 / s["shape"])
        return claims * ceded[:, 0]

    quantity = nq.ValueAtRisk(0.99)
    problem = nq.NestedProblem.from_table(rows, inner_dim=most + 1, loss=loss, weights=weights)
    exact = plug_in(quantity, g(rows), weights / weights.sum())
    source = "Parameter risk in a Poisson–Pareto excess of loss, from the exact g of every row."
    return Case(problem, quantity, exact, exact / 100, exact_loss=g, source=source)


def _autocallable() -> Case:
    """Return a month's loss, per 100, on a five-year note that may be called every quarter."""
    dates, rate, carry, coupon, locked = 20, 0.03, 0.01, 1.75, 3
    # Barriers on the log of the index: for the coupon, and for the capital at maturity.
    pays, protects, discount = math.log(0.7), math.log(0.6), math.exp(-rate / 4)

    def scenario(y: Array) -> Array:
        """Return the log of the index, and its implied volatility."""
        shock = 0.51**0.5 * y[:, 1] - 0.7 * y[:, 0]
        return np.column_stack([0.055 * y[:, 0], 0.2 * np.exp(0.12 * shock)])

    def redemption(x: Array) -> Array:
        return 100 * np.where(x < protects, np.exp(x), 1)

    def values(starts: Array, volatility: float) -> Array:
        drift, spread, far = (carry - volatility**2 / 2) / 4, volatility / 2, 0.6 + 15 * volatility
        x, weights = gauss_legendre([-far, protects, pays, 0, far], 2 * spread)
        move, first = (
            discount * weights / spread * normal_density((x - start[:, None] - drift) / spread)
            for start in (x, starts)
        )
        value = redemption(x) + coupon * (x > pays)
        for date in reversed(range(dates - 1)):
            value = np.where((x > 0) & (date >= locked), 100, move @ value) + coupon * (x > pays)
        return first @ value

    starts, logs = np.linspace(-0.5, 0.5, 201), math.log(0.2) + np.linspace(-1.4, 1.4, 41)
    grid = np.column_stack([values(starts, math.exp(v)) for v in logs])
    price = interpolate.RectBivariateSpline(starts, logs, grid, kx=5, ky=5)
    booked = float(price.ev(0, math.log(0.2)))

    def loss(s: Array, z: Array) -> Array:
        volatility, date = s[:, 1:, None], np.arange(dates)
        x = s[:, :1, None] + ((carry - volatility**2 / 2) / 4 + volatility / 2 * z).cumsum(axis=2)
        called = (x > 0) & (date >= locked)
        alive = called.cumsum(axis=2) - called == 0
        flows = coupon * (x > pays) + 100 * called
        flows[..., -1] = coupon * (x[..., -1] > pays) + redemption(x[..., -1])
        return booked - (alive * flows) @ discount ** (date + 1)

    def g(s: Array) -> Array:
        return booked - price.ev(s[:, 0], np.log(s[:, 1]))

    def given(v: float) -> Law:
        return of_one_normal(lambda u: g(scenario(np.column_stack([u, np.full_like(u, v)]))))

    nodes, masses = np.polynomial.hermite_e.hermegauss(10)
    laws = [given(v) for v in nodes]

    def law(c: float) -> tuple[float, float]:
        tail, excess = masses @ np.array([each(c) for each in laws]) / masses.sum()
        return tail, excess

    problem = nq.NestedProblem(outer_dim=2, inner_dim=dates, loss=loss, scenario=scenario)
    source = "A phoenix note in the Black–Scholes model, by backward induction and quadrature."
    return Solved(problem, g, law).case(nq.ValueAtRisk(0.99), source)


def _grid_adequacy() -> Case:
    """Return the expected unserved load, in MW, in the tightest 1% of five years' hours."""
    rng, hour = np.random.default_rng(1979), np.arange(43_800)
    counts = [2, 6, 10, 14, 16]
    capacity = np.repeat([900, 500, 350, 150, 50], counts)
    outage = np.repeat([0.08, 0.09, 0.06, 0.05, 0.1], counts)
    winter, daytime = np.cos(2 * np.pi * hour / 8760), np.cos(2 * np.pi * (hour - 16) / 24)
    cold, breeze = np.repeat(rng.standard_normal((2, 1825)), 24, axis=1)
    shape = (1 + 0.15 * winter + 0.17 * daytime) * np.where(hour // 24 % 7 < 5, 1, 0.9)
    demand = 7400 * shape * np.exp(0.04 * cold + 0.012 * rng.standard_normal(len(hour)))
    gusts = 0.4 * rng.standard_normal(len(hour))
    wind = 2500 * special.expit(1.3 * breeze - 0.3 * cold + 0.4 * winter + gusts - 0.9)
    rows = np.column_stack([demand, wind])

    def loss(s: Array, z: Array) -> Array:
        return np.maximum(s[:, :1] - s[:, 1:] - (z < ndtri(1 - outage)) @ capacity, 0)

    # The capacity outage probability table, in steps of 50 MW.
    masses = np.ones(1)
    for size, chance in zip(capacity // 50, outage, strict=True):
        masses = np.convolve(masses, np.r_[chance, np.zeros(size - 1), 1 - chance])
    levels, unserved = 50 * np.arange(len(masses) + 1000), np.r_[masses, np.zeros(999)].cumsum()
    unserved = 50 * np.r_[0, unserved.cumsum()]

    def g(s: Array) -> Array:
        return np.interp(s[:, 0] - s[:, 1], levels, unserved)

    quantity = nq.ExpectedShortfall(0.99)
    problem = nq.NestedProblem.from_table(rows, inner_dim=len(capacity), loss=loss)
    exact = plug_in(quantity, g(rows))
    source = "Forced outages of 48 generating units, by a capacity outage probability table."
    return Case(problem, quantity, exact, exact / 100, exact_loss=g, source=source)


def _robot_drilling() -> Case:
    """Return the percentage of holes out of position in the worst 5% of a robot's set-ups."""
    # Microns at the tool, in the panel's plane, from errors of six joints, fixture and heat.
    jacobian = np.array(
        [[38.0, 6, -9, 12, 4, 2, 25, 0, 10, 14], [-5, 24, 19, -3, 9, 1, 0, 25, -8, 11]]
    )
    holes, zone, panel, own = 24, 200, 30, 40
    scatter = math.hypot(panel, own)

    def loss(s: Array, z: Array) -> Array:
        errors = panel * z[..., None, :2] + own * z[..., 2:].reshape(*z.shape[:2], holes, 2)
        errors += (s @ jacobian.T)[:, None, None]
        return 100 * (errors[..., 0] ** 2 + errors[..., 1] ** 2 > zone**2).mean(axis=2)

    def rejected(offset: Any) -> Array:
        return 100 * (1 - special.chndtr((zone / scatter) ** 2, 2, (offset / scatter) ** 2))

    def g(s: Array) -> Array:
        return rejected(np.linalg.norm(s @ jacobian.T, axis=1))

    # The length of the offset has Hoyt's law, a mixture of Rayleigh laws over an angle.
    angle = np.pi * np.arange(64) / 64
    small, large = np.linalg.eigvalsh(jacobian @ jacobian.T)
    variances = small * np.sin(angle) ** 2 + large * np.cos(angle) ** 2

    def law(c: float) -> tuple[float, float]:
        edge = optimize.brentq(lambda r: rejected(r) - c, 0, 3 * zone)
        r, weights = gauss_legendre([edge, 4 * zone], 20)
        density = (r[:, None] / variances * np.exp(-(r[:, None] ** 2) / 2 / variances)).mean(axis=1)
        return float(weights @ density), float(weights * density @ (rejected(r) - c))

    problem = nq.NestedProblem(outer_dim=10, inner_dim=2 + 2 * holes, loss=loss)
    source = "A circular position tolerance, by quadrature of Rice's law against Hoyt's."
    return Solved(problem, g, law).case(nq.ExpectedShortfall(0.95), source)


def _pipeline_pits() -> Case:
    """Return the cost, in millions, of the cheaper of relining and running on, after a survey."""
    rng, count, leak, relining = np.random.default_rng(1971), 29, 12.0, 1.5
    # Depths, and ten years' growth, as shares of the wall. A pit leaks at 80%.
    depths, growths = rng.uniform(0.15, 0.38, count), rng.lognormal(-2.2, 0.25, count)

    def depth(bias: Any, own: Array, pit: Any) -> Array:
        return np.minimum(depths[pit] * np.exp(0.06 * bias + 0.14 * own), 0.79)

    def growth(own: Array, pit: Any) -> Array:
        return growths[pit] * np.exp(0.3 * own)

    def hazard(deep: Array, grows: Array) -> Array:
        return -log_ndtr(np.log((0.8 - deep) / grows) / 0.4)

    def scenario(y: Array) -> dict[str, Array]:
        every = np.arange(count)
        return {
            "depth": depth(y[:, :1], y[:, 1 : count + 1], every),
            "growth": growth(y[:, count + 1 :], every),
        }

    def loss(s: Any, z: Array) -> Array:
        final = s["depth"][:, None] + s["growth"][:, None] * np.exp(0.4 * z[..., 1:])
        return leak * np.exp(0.5 * z[..., 0] - 0.125) * (final.max(axis=2) > 0.8)

    def g(s: Any) -> Array:
        return -leak * np.expm1(-hazard(s["depth"], s["growth"]).sum(axis=1))

    # Given the tool's bias the pits' hazards are independent, and only small sums save anything.
    (t, weights), size, exact = trapezoidal_rule(0.15), 1024, relining
    step = -math.log1p(-relining / leak) / size
    saving = relining + leak * np.expm1(-step * np.arange(size))
    for bias, chance in zip(*trapezoidal_rule(1), strict=True):
        pits = (hazard(depth(bias, t[:, None], k), growth(t, k)) for k in range(count))
        exact -= chance * saving @ _lattice_sum(pits, np.outer(weights, weights), step, size)
    problem = nq.NestedProblem(outer_dim=59, inner_dim=30, loss=loss, scenario=scenario)
    quantity = nq.Expectation(lambda x: np.minimum(x, relining))
    source = "A preposterior analysis of a series system of corrosion pits, by convolution."
    return Case(problem, quantity, exact, exact / 100, exact_loss=g, source=source)


def _spare_parts() -> Case:
    """Return the exponential disutility of a depot's expected yearly cost for a new part."""
    # An order up to 14 is placed at 5 or fewer, and takes a week. Costs are in thousands.
    weeks, low, full, most = 52, 5, 14, 20

    def week(stock: Any, demand: Any) -> tuple[Any, Any]:
        """Return next week's stock, and the cost of holding, ordering and emergency shipments."""
        orders, left = stock <= low, np.maximum(stock - demand, 0)
        cost = 0.04 * left + 0.9 * orders + 2.5 * (demand - stock + left)
        return left + orders * (full - stock), cost

    def scenario(y: Array) -> Array:
        """Return the weekly rate of failures, which has a gamma prior."""
        return special.gammainccinv(6, ndtr(-y)) / 4

    def loss(s: Array, z: Array) -> Array:
        demand = np.zeros(z.shape, np.int8)
        for limit in -ndtri(special.pdtrc(np.arange(most), s)).T:
            demand += z > limit[:, None, None]
        stock, total = np.full(z.shape[:2], full), np.zeros(z.shape[:2])
        for k in range(weeks):
            stock, cost = week(stock, demand[..., k])
            total += cost
        return total

    rates = scenario(np.linspace(-8, 8, 641))
    chances = -np.diff(special.pdtrc(np.arange(most), rates[:, None]), prepend=1, append=0)
    following, costs = week(np.arange(full + 1)[:, None], np.arange(most + 1))
    to_go = np.zeros((len(rates), full + 1))
    for _ in range(weeks):
        to_go = np.einsum("rsd,rd->rs", costs + to_go[:, following], chances)
    yearly = interpolate.CubicSpline(rates, to_go[:, full])

    def g(s: Array) -> Array:
        return yearly(s[:, 0])

    def disutility(cost: Array) -> Array:
        return 150 * np.expm1(cost / 150)

    t, weights = normal_rule([-8, 8])
    exact = float(weights @ disutility(yearly(scenario(np.clip(t, -8, 8)))))
    problem = nq.NestedProblem(outer_dim=1, inner_dim=weeks, loss=loss, scenario=scenario)
    source = "An (s, S) policy with Poisson demand, by backward induction and quadrature."
    quantity = nq.Expectation(disutility)
    return Case(problem, quantity, exact, exact / 100, exact_loss=g, source=source)


CASES: dict[str, Callable[[], Case]] = {
    "truck gate": _truck_gate,
    "wind debt": _wind_debt,
    "interim look": _interim_look,
    "build schedule": _build_schedule,
    "injury claims": _injury_claims,
    "autocallable": _autocallable,
    "grid adequacy": _grid_adequacy,
    "robot drilling": _robot_drilling,
    "pipeline pits": _pipeline_pits,
    "spare parts": _spare_parts,
}
