"""Ten cheap models from finance, insurance, energy, health and engineering, with exact answers.

The first six have a smooth g and continuous payoffs, and the last four are rough. The parameters
are illustrative. The answers are good to a relative error of 2·10⁻⁵ or less.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate, stats
from scipy.special import expit, log_ndtr, ndtr, ndtri

import nestqmc as nq
from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.suite.base import Case
from nestqmc.suite.laws import (
    Law,
    Solved,
    bachelier,
    black,
    from_laplace_transform,
    gauss_legendre,
    of_one_normal,
    trapezoidal_rule,
)


def _hermite(size: int) -> tuple[Array, Array]:
    """Return the Gauss–Hermite rule for a standard normal."""
    t, weights = np.polynomial.hermite_e.hermegauss(size)
    return t, weights / weights.sum()


def _product(*rules: tuple[Array, Array]) -> tuple[Array, Array]:
    """Return the nodes, as rows, and the weights of a tensor product of rules."""
    nodes, weights = (np.array(np.meshgrid(*x)) for x in zip(*rules, strict=True))
    return nodes.reshape(len(rules), -1).T, weights.prod(axis=0).ravel()


def _bisect(above: Callable[[Array], Any], low: Array, width: float) -> Array:
    """Return the points, within `width` of `low`, at which `above` turns true."""
    for _ in range(34):
        width /= 2
        low = np.where(above(low + width), low, low + width)
    return low + width / 2


def _of_rising(
    g: Callable[[Array], Array], others: Array, weights: Array, first: Any = stats.norm
) -> Law:
    """Return the law of a g that rises with its first column, given a rule for the others."""
    low, high, (x, w) = max(first.support()[0], -9), 9, gauss_legendre([0, 1], 0.25)

    def law(c: float) -> tuple[float, float]:
        roots = _bisect(lambda t: g(np.c_[t, others]) > c, np.full(len(others), low), high - low)
        points = roots + np.outer(x, high - roots)
        excess = np.array([g(np.c_[t, others]) - c for t in points]) * first.pdf(points)
        return weights @ first.sf(roots), w @ excess @ (weights * (high - roots))

    return law


def _inflation_caps() -> Case:
    """Return the 99% loss, in millions, on a sold 20-year strip of 4% caps on annual inflation."""
    years, memory, strike, premium = np.arange(1, 21), 0.65, 4, 21
    carried = np.triu(memory ** abs(years - years[:, None]))
    notionals, spreads = 10 * 0.97**years, np.linalg.norm(carried, axis=0)

    def scenario(y: Array) -> Array:
        """Return inflation's long-run level, its distance from that and its volatility."""
        volatility = 1.1 * np.exp(0.08 * y[:, 1] + 0.15 * y[:, 2])
        return np.c_[2.4 + 0.3 * y[:, 0], 0.3 + 1.2 * y[:, 1], volatility]

    def moneyness(s: Array) -> Array:
        return s[:, :1] + s[:, 1:2] * memory**years - strike

    def loss(s: Array, z: Array) -> Array:
        paths = moneyness(s)[:, None] + s[:, 2:, None] * (z @ carried)
        return np.maximum(paths, 0) @ notionals - premium

    def g(s: Array) -> Array:
        return bachelier(moneyness(s), s[:, 2:] * spreads) @ notionals - premium

    law = _of_rising(lambda y: g(scenario(y)), *_product(_hermite(14), _hermite(18)))
    problem = nq.NestedProblem(outer_dim=3, inner_dim=len(years), loss=loss, scenario=scenario)
    source = "Caplets on autoregressive inflation, by Bachelier's formula and quadrature."
    return Solved(problem, g, law).case(nq.ValueAtRisk(0.99), source)


def _longevity_swap() -> Case:
    """Return the 99% shortfall, in millions, of paying a cohort's pensions for a fixed leg."""
    years, volatility = np.arange(1, 36), 0.025
    hazards, pensions = 0.011 * np.exp(0.105 * years), 50 * 0.975**years
    # Mortality strays from its trend by a random walk, so the cumulative hazard is Gaussian.
    loadings = volatility * np.triu(np.tile(hazards * 0.985**years, (len(years), 1))).cumsum(axis=1)

    def scenario(y: Array) -> Array:
        """Return the yearly improvement in mortality."""
        return 0.015 + 0.004 * y

    def cumulative(s: Array) -> Array:
        return (hazards * np.exp(-s * years)).cumsum(axis=1)

    def floating(s: Array) -> Array:
        return np.exp((loadings**2).sum(axis=0) / 2 - cumulative(s)) @ pensions

    fixed = 1.01 * floating(scenario(np.zeros((1, 1)))).item()

    def loss(s: Array, z: Array) -> Array:
        return np.exp(z @ loadings - cumulative(s)[:, None]) @ pensions - fixed

    def g(s: Array) -> Array:
        return floating(s) - fixed

    law = of_one_normal(lambda t: g(scenario(t[:, None])))
    problem = nq.NestedProblem(outer_dim=1, inner_dim=len(years), loss=loss, scenario=scenario)
    source = "Gaussian mortality with an uncertain trend, by lognormal means and quadrature."
    return Solved(problem, g, law).case(nq.ExpectedShortfall(0.99), source)


def _dispersion_trade() -> Case:
    """Return the 97.5% shortfall of selling an index's straddle and buying its 38 members'."""
    names, scatter, notional, hedge, premium = 38, 0.15, 100, 0.7, 0.1

    def scenario(y: Array) -> Array:
        """Return the correlation, and each stock's normal volatility to expiry."""
        level = 0.2 * np.exp(0.15 * y[:, 1:2])
        return np.c_[expit(0.35 * y[:, 0] + 0.3 * y[:, 1] - 0.3), level * (1 + scatter * y[:, 2:])]

    def loss(s: Array, z: Array) -> Array:
        share = s[:, :1, None]
        moves = s[:, None, 1:] * (np.sqrt(share) * z[..., :1] + np.sqrt(1 - share) * z[..., 1:])
        return notional * (abs(moves.mean(axis=2)) - hedge * abs(moves).mean(axis=2)) - premium

    def value(share: Array, mean: Array, square: Array, size: Array) -> Array:
        index = np.sqrt(share * mean**2 + (1 - share) * square / names)
        return notional * math.sqrt(2 / math.pi) * (index - hedge * size) - premium

    def g(s: Array) -> Array:
        v = s[:, 1:]
        return value(s[:, 0], v.mean(axis=1), (v**2).mean(axis=1), abs(v).mean(axis=1))

    def reduced(y: Array) -> Array:
        # The volatilities matter through their mean and variance. One in 10¹¹ is negative.
        share, level = scenario(np.c_[y[:, :2], np.zeros(len(y))]).T
        mean = level * (1 + scatter * y[:, 2] / math.sqrt(names))
        return value(share, mean, mean**2 + (level * scatter) ** 2 * y[:, 3] / names, mean)

    t, weights = _hermite(5)
    squares = stats.chi2.isf(ndtr(-t), names - 1), weights
    law = _of_rising(reduced, *_product(_hermite(32), _hermite(5), squares))
    problem = nq.NestedProblem(
        outer_dim=names + 2, inner_dim=names + 1, loss=loss, scenario=scenario
    )
    source = "Straddles on equicorrelated normal returns, by a χ² law and quadrature."
    return Solved(problem, g, law).case(nq.ExpectedShortfall(0.975), source)


def _telescope_optics() -> Case:
    """Return the chance that a telescope, as built, has a mean Strehl ratio below 0.75."""
    # Each Zernike mode has a static error and a vibration, in radians of phase.
    modes, limit = np.arange(1, 21), 0.25
    static, jitter = 0.14 * modes**-0.6, 0.16 * modes**-0.8
    widened = 1 + 2 * jitter**2
    best = 1 / math.sqrt(widened.prod())

    def scenario(y: Array) -> Array:
        return static * y

    def loss(s: Array, z: Array) -> Array:
        return -np.expm1(-((s[:, None] + jitter * z) ** 2).sum(axis=2))

    def g(s: Array) -> Array:
        return 1 - best * np.exp(-(s**2 / widened).sum(axis=1))

    scales = static**2 / widened
    law = from_laplace_transform(
        lambda u: np.exp(-np.log(1 + 2 * np.outer(u, scales)).sum(axis=1) / 2), scales.sum()
    )
    exact = law(math.log(best / (1 - limit)))[0]
    problem = nq.NestedProblem(
        outer_dim=len(modes), inner_dim=len(modes), loss=loss, scenario=scenario
    )
    source = "Maréchal's Strehl ratio, by Laplace inversion of a weighted χ² law."
    return Case(problem, nq.Probability(limit), exact, exact / 100, exact_loss=g, source=source)


def _radiotherapy_setup() -> Case:
    """Return the mean underdose, in grays, that 5% of patients pass through errors of setup."""
    # Lengths are in millimetres, along three axes. A systematic error lasts for every fraction.
    fractions, prescribed, penumbra, margins = 5, 40, 3.2, np.array([7.0, 9, 8])
    systematic, daily = np.array([1.4, 2.4, 1.9]), np.array([1.5, 2.6, 2.0])

    def scenario(y: Array) -> Array:
        return systematic * y

    def missed(shift: Array, blur: Any) -> Array:
        profile = ndtr((margins - shift) / blur) - ndtr((-margins - shift) / blur)
        return prescribed * (1 - profile.prod(axis=-1))

    def loss(s: Array, z: Array) -> Array:
        shifts = s[:, None, None] + daily * z.reshape(*z.shape[:2], fractions, 3)
        return missed(shifts, penumbra).mean(axis=2)

    def g(s: Array) -> Array:
        return missed(s, np.hypot(penumbra, daily))

    # The underdose rises along every ray, and is the same in all eight octants.
    angles, weights = _product(*2 * [gauss_legendre([0, math.pi / 2], 1)])
    (a, b), (c, d) = np.sin(angles.T), np.cos(angles.T)
    rays, weights = np.c_[a * b, a * d, c], weights * a * 2 / math.pi
    law = _of_rising(lambda y: g(scenario(y[:, :1] * y[:, 1:])), rays, weights, stats.chi(3))
    problem = nq.NestedProblem(outer_dim=3, inner_dim=3 * fractions, loss=loss, scenario=scenario)
    source = "A dose profile blurred by daily errors, by quadrature in spherical coordinates."
    return Solved(problem, g, law).case(nq.ValueAtRisk(0.95), source)


def _battery_warranty() -> Case:
    """Return the mean cost beyond its reserve, in millions, of a 400 MWh battery's warranty."""
    years, capacity, allowed, scatter, reserve = 10, 400, 0.3, 0.2, 2.5

    def scenario(y: Array) -> Array:
        """Return the mean share of capacity lost to age and to cycling, and the price of cells."""
        quality, kelvin, cycles = np.exp(0.15 * y[:, 0]), 300 + 2.5 * y[:, 1], 330 + 45 * y[:, 2]
        age = 0.04 * math.sqrt(years) * np.exp(6000 * (1 / 300 - 1 / kelvin))
        return np.c_[quality * (age + 3.6e-5 * cycles * years), 0.12 * np.exp(0.25 * y[:, 3])]

    def loss(s: Array, z: Array) -> Array:
        fade = s[:, :1] * np.exp(scatter * z[..., 0] - scatter**2 / 2)
        return capacity * s[:, 1:] * np.maximum(fade - allowed, 0)

    def g(s: Array) -> Array:
        return capacity * s[:, 1] * black(s[:, 0], allowed, scatter)

    law = _of_rising(lambda y: g(scenario(y)), *_product(_hermite(16), _hermite(10), _hermite(10)))
    exact, quantity = law(reserve)[1], nq.Expectation(lambda x: np.maximum(x - reserve, 0))
    problem = nq.NestedProblem(outer_dim=4, inner_dim=1, loss=loss, scenario=scenario)
    source = "Arrhenius ageing and cycle fade, by Black's formula and quadrature."
    return Case(problem, quantity, exact, exact / 100, exact_loss=g, source=source)


def _range_accrual() -> Case:
    """Return the 97.5% shortfall of a note that earns only in weeks when a rate is in its range."""
    weeks, coupon, booked, centre, half, today, move = 50, 7, 5.2, 4.0, 0.6, 4.05, 0.25
    times = np.arange(1, weeks + 1) / 52

    def volatility(y: Array) -> Array:
        return 0.65 * np.exp(0.2 * y)

    def scenario(y: Array) -> Array:
        return np.c_[today + move * y[:, 0], volatility(y[:, 1])]

    def loss(s: Array, z: Array) -> Array:
        rates = s[:, :1, None] + s[:, 1:, None] / math.sqrt(52) * z.cumsum(axis=2)
        return booked - coupon * (abs(rates - centre) < half).mean(axis=2)

    def g(s: Array) -> Array:
        gap, spreads = s[:, :1] - centre, s[:, 1:] * np.sqrt(times)
        inside = ndtr((half - gap) / spreads) - ndtr((-half - gap) / spreads)
        return booked - coupon * inside.mean(axis=1)

    def folded(y: Array) -> Array:
        return g(np.c_[centre + move * y[:, 0], volatility(y[:, 1])])

    law = _of_rising(folded, *trapezoidal_rule(0.1), stats.foldnorm((today - centre) / move))
    problem = nq.NestedProblem(outer_dim=2, inner_dim=weeks, loss=loss, scenario=scenario)
    source = "Weekly double digitals on a normal rate, by quadrature."
    return Solved(problem, g, law).case(nq.ExpectedShortfall(0.975), source)


def _batch_release() -> Case:
    """Return the chance that a new line for tablets fails over 15% of its batches."""
    # A batch must pass six tests, each of which is scaled to have the limits −1 and 1.
    offsets = np.array([0.1, -0.15, 0, 0.2, -0.05, 0])
    drifts = np.array([0.2, 0.15, 0.22, 0.14, 0.18, 0.12])
    scatters, tests, doubt, limit = np.array([0.24, 0.27, 0.22, 0.25, 0.28, 0.32]), 6, 0.2, 0.15

    def scenario(y: Array) -> Array:
        return np.c_[offsets + drifts * y[:, :tests], scatters * np.exp(doubt * y[:, tests:])]

    def loss(s: Array, z: Array) -> Array:
        return 1.0 * (abs(s[:, None, :tests] + s[:, None, tests:] * z) > 1).any(axis=2)

    def hazard(mean: Array, spread: Array) -> Array:
        return -np.log(ndtr((1 - abs(mean)) / spread) - ndtr((-1 - abs(mean)) / spread))

    def g(s: Array) -> Array:
        return -np.expm1(-hazard(s[:, :tests], s[:, tests:]).sum(axis=1))

    # The tests' hazards add up. Each one's distribution is found at a few levels, and splined.
    size, (means, weights) = 2**16, gauss_legendre([0, 1], 0.05)
    edges = np.log(-math.log1p(-limit) * (np.arange(size) + 0.5) / (size - 0.5))
    knots = np.linspace(edges[0], edges[-1], 80)[:, None]
    widest = _bisect(lambda x: hazard(means, x) > np.exp(knots), 0 * knots * means, 1)
    total = np.eye(1, size)[0]
    for offset, drift, scatter in zip(offsets, drifts, scatters, strict=True):
        density = sum(normal_density((x - offset) / drift) for x in (means, -means)) / drift
        below = ndtr(np.log(widest / scatter) / doubt) @ (weights * density)
        masses = np.diff(interpolate.make_interp_spline(knots[:, 0], below, k=5)(edges), prepend=0)
        total = np.fft.irfft(np.fft.rfft(total, 2 * size) * np.fft.rfft(masses, 2 * size))[:size]
    exact = 1 - total.sum()
    problem = nq.NestedProblem(outer_dim=2 * tests, inner_dim=tests, loss=loss, scenario=scenario)
    source = "Six two-sided specifications with uncertain means and spreads, by convolution."
    quantity = nq.Probability(limit)
    return Case(
        problem, quantity, exact, exact / 100, exact_error=1e-7, exact_loss=g, source=source
    )


def _rating_migration() -> Case:
    """Return the 1-in-200 loss, in millions, on 24 bonds that may be downgraded or default."""
    lots, severity, booked, share = np.tile([1, 2, 4], 8), 6.0, 14, 0.2
    # The year's thresholds of downgrade and default, and each state's later threshold of default.
    cuts, later = ndtri([0.06, 0.004]), np.r_[ndtri([0.035, 0.14]), np.inf]
    common, own = math.sqrt(share), math.sqrt(1 - share)

    def thresholds(premium: Array, states: Any) -> Array:
        return later[states] + 0.08 * premium

    def scenario(y: Array) -> Array:
        """Return each issuer's threshold, given the price of risk, the economy and its own luck."""
        assets = common * y[:, 1:2] + own * y[:, 2:]
        return np.minimum(thresholds(y[:, :1], (assets[..., None] < cuts).sum(axis=2)), 40)

    def loss(s: Array, z: Array) -> Array:
        return (common * z[..., :1] + own * z[..., 1:] < s[:, None]) @ (severity * lots) - booked

    def g(s: Array) -> Array:
        return ndtr(s) @ (severity * lots) - booked

    def reduced(y: Array) -> Array:
        return severity * (ndtr(thresholds(y[:, :1], [0, 1, 2])) * y[:, 1:]).sum(axis=1) - booked

    # The joint law of the lots that are downgraded and that default, given the economy.
    (t, weights), size = trapezoidal_rule(0.25), lots.sum() + 1
    fall, fail = ndtr((cuts[:, None] - common * t) / own)[..., None, None]
    table = np.tile(np.eye(1, size * size).reshape(size, size), (len(t), 1, 1))
    for k in lots:
        moved = (fall - fail) * np.roll(table, k, axis=1) + fail * np.roll(table, k, axis=2)
        table = (1 - fall) * table + moved
    masses = np.tensordot(weights, table, 1)
    i, j = np.nonzero(masses > 1e-13)
    law = _of_rising(reduced, np.c_[size - 1 - i - j, i, j], masses[i, j])
    problem = nq.NestedProblem(
        outer_dim=len(lots) + 2, inner_dim=len(lots) + 1, loss=loss, scenario=scenario
    )
    source = "Three rating states in a Gaussian copula, by convolution and quadrature."
    return Solved(problem, g, law).case(nq.ValueAtRisk(0.995), source)


def _wildfire_liability() -> Case:
    """Return a utility's mean uninsured liability for fires beyond its budget, in millions."""
    # Damages in four districts have Pareto tails, with a variance but no third moment.
    odds, sizes = np.array([-1.6, -2.2, -1.2, -2.6]), np.array([120, 300, 60, 500])
    windy, count, index, cover, budget = np.array([0.2, 0.6, 0.1, 0.8]), 4, 2.6, 100, 100

    def scenario(y: Array) -> Array:
        """Return each district's chance of a fire and scale of damages, given drought and wind."""
        # The courts' awards have a Pareto tail too, of index 5.
        scales = sizes * np.exp(0.25 * y[:, :1] - log_ndtr(-y[:, 2:]) / 5)
        return np.c_[expit(odds + 0.5 * y[:, :1] + windy * y[:, 1:2]), scales]

    def loss(s: Array, z: Array) -> Array:
        damages = s[:, None, count:] * np.expm1(-log_ndtr(-z[..., count:]) / index)
        burns = z[..., :count] < ndtri(s[:, None, :count])
        return (burns * np.maximum(damages - cover, 0)).sum(axis=2)

    def g(s: Array) -> Array:
        uninsured = s[:, count:] / (index - 1) * (1 + cover / s[:, count:]) ** (1 - index)
        return (s[:, :count] * uninsured).sum(axis=1)

    law = _of_rising(lambda y: g(scenario(y)), *_product(_hermite(24), _hermite(40)))
    exact, quantity = law(budget)[1], nq.Expectation(lambda x: np.maximum(x - budget, 0))
    problem = nq.NestedProblem(outer_dim=3, inner_dim=2 * count, loss=loss, scenario=scenario)
    source = "Ignitions with Lomax damages above an insured layer, by quadrature."
    return Case(problem, quantity, exact, exact / 100, exact_loss=g, source=source)


CASES: dict[str, Callable[[], Case]] = {
    "inflation caps": _inflation_caps,
    "longevity swap": _longevity_swap,
    "dispersion trade": _dispersion_trade,
    "telescope optics": _telescope_optics,
    "radiotherapy setup": _radiotherapy_setup,
    "battery warranty": _battery_warranty,
    "range accrual": _range_accrual,
    "batch release": _batch_release,
    "rating migration": _rating_migration,
    "wildfire liability": _wildfire_liability,
}
