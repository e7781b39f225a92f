"""Families of path problems with exact answers, drawn at random so that nothing can be tuned."""

import math
from collections.abc import Callable

import numpy as np
from hard_problems import Case
from scipy import integrate
from scipy.special import ndtr, ndtri

from nestqmc import paths


def _log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _density(z):
    return math.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _sign(rng):
    return int(rng.choice([-1, 1]))


def _case(rng, process, payoff, exact, rtol):
    return Case(process, payoff, float(exact), abs(float(exact)) * _log_uniform(rng, *rtol))


def black(forward, strike, spread, sign=1):
    """Return the undiscounted call on a lognormal price, or with sign −1 the put."""
    d = math.log(forward / strike) / spread + spread / 2
    return sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - spread)))


class _Stock:
    """One lognormal asset."""

    def __init__(self, rng):
        self.spot, self.rate = _log_uniform(rng, 0.01, 1e4), rng.uniform(0, 0.08)
        self.volatility, self.maturity = rng.uniform(0.1, 0.5), _log_uniform(rng, 0.25, 3)
        self.spread = self.volatility * math.sqrt(self.maturity)
        self.discount = math.exp(-self.rate * self.maturity)
        self.forward = self.spot / self.discount
        self.terms = {"initial": self.spot, "maturity": self.maturity, "rate": self.rate}
        self.process = paths.GBM(volatility=self.volatility, **self.terms)

    def at(self, z):
        """Return the final price that lies z deviations out."""
        return self.forward * math.exp(self.spread * (z - self.spread / 2))


def far_strikes(rng):
    """Draw calls, puts and digitals that pay between once in 20 and once in a million."""
    stock, sign, z = _Stock(rng), _sign(rng), -ndtri(_log_uniform(rng, 1e-6, 0.05))
    strike = stock.at(sign * z)
    if rng.random() < 0.3:
        payoff, exact = paths.Digital(strike, put=sign < 0), ndtr(-z)
    else:
        payoff = paths.European(strike, put=sign < 0)
        exact = black(stock.forward, strike, stock.spread, sign)
    return _case(rng, stock.process, payoff, stock.discount * exact, (0.005, 0.2))


def barriers(rng):
    """Draw knock-outs, and knock-ins whose barrier may be far. The price is a quadrature."""
    stock, side, sign, knock_in = _Stock(rng), _sign(rng), _sign(rng), bool(rng.random() < 0.6)
    distance = side * stock.spread * (rng.uniform(0.5, 2.3) if knock_in else rng.uniform(0.3, 1.5))
    strike = stock.spot * math.exp(stock.spread * rng.uniform(-0.5, 0.5))
    if not knock_in and side == sign:
        # The option must be able to pay without reaching its barrier.
        strike = stock.spot * math.exp(-sign * stock.spread * rng.uniform(0, 1))

    def paid(z):
        end = math.log(stock.at(z) / stock.spot)
        hit = math.exp(min(-2 * distance * (distance - end) / stock.spread**2, 0))
        return max(sign * (stock.at(z) - strike), 0) * (hit if knock_in else 1 - hit) * _density(z)

    barrier = stock.spot * math.exp(distance)
    kinks = [math.log(x / stock.at(0)) / stock.spread for x in (strike, barrier)]
    exact = integrate.quad(paid, -12, 12, points=kinks, epsabs=0, limit=200)[0]
    payoff = paths.Barrier(strike, barrier, up=side > 0, knock_in=knock_in, put=sign < 0)
    return _case(rng, stock.process, payoff, stock.discount * exact, (0.005, 0.1))


def indicators(rng):
    """Draw a user's indicator of several assets: of a half-space, both its tails, or a corner."""
    dim, maturity = int(rng.integers(1, 7)), _log_uniform(rng, 0.25, 2)
    spots, volatility = np.exp(rng.uniform(0, 6, dim)), rng.uniform(0.1, 0.4, dim)
    kind, chance = rng.choice(["half", "both", "corner"]), _log_uniform(rng, 1e-5, 0.5)
    rho, size = rng.uniform(0, 0.7) * (kind != "corner"), _log_uniform(rng, 1e-3, 1e3)
    spread, direction = volatility * math.sqrt(maturity), rng.normal(size=dim)
    direction /= math.sqrt((1 - rho) * direction @ direction + rho * direction.sum() ** 2)
    sides = min(dim, 3)

    def pays(x):
        # A coarse grid can take a price below zero.
        z = np.log(np.maximum(x / spots, 1e-300)) / spread + spread / 2
        if kind == "corner":
            inside = np.sign(direction[:sides]) * z[:, :sides] > -ndtri(chance ** (1 / sides))
            return size * inside.all(axis=1)
        along = z @ direction
        return size * (
            along > -ndtri(chance) if kind == "half" else abs(along) > -ndtri(chance / 2)
        )

    process = paths.GBM(initial=spots, volatility=volatility, correlation=rho, maturity=maturity)
    return _case(rng, process, paths.European(pays), size * chance, (0.01, 0.2))


def spells(rng):
    """Draw a volatility or a dividend that is far higher for a while, abruptly or smoothly."""
    stock, count = _Stock(rng), int(rng.integers(1, 4))
    widths = np.array([_log_uniform(rng, 0.002, 0.08) for _ in range(count)]) * stock.maturity
    # One spell in each of `count` equal periods, clear of the period's ends.
    centres = (np.arange(count) + rng.uniform(0.3, 0.7, count)) * stock.maturity / count
    smooth, in_drift = rng.random() < 0.3, rng.random() < 0.3
    total = rng.uniform(0.1, 1) * (stock.spread / 2 if in_drift else stock.spread**2)

    def spell(t):
        """Return a function of time whose integral is `total`."""
        u = (t - centres) / widths
        shape = 4 * np.exp(-8 * u**2) / math.sqrt(2 * math.pi) if smooth else abs(u) < 0.5
        return total / count * (shape / widths).sum(axis=1, keepdims=True)

    def drift(t, x):
        return (stock.rate - spell(t) if in_drift else stock.rate) * x

    def diffusion(t, x):
        return (stock.volatility if in_drift else np.sqrt(stock.volatility**2 + spell(t))) * x

    forward = stock.forward * math.exp(-total * in_drift)
    spread, sign = math.sqrt(stock.spread**2 + total * (not in_drift)), _sign(rng)
    strike = forward * math.exp(spread * rng.uniform(-1, 1))
    process = paths.SDE(drift=drift, diffusion=diffusion, **stock.terms)
    exact = stock.discount * black(forward, strike, spread, sign)
    return _case(rng, process, paths.European(strike, put=sign < 0), exact, (0.003, 0.05))


def stiffness(rng):
    """Draw fast mean reversion: linear in up to three rotated components, or cubic in one."""
    maturity, scale = _log_uniform(rng, 0.25, 5), _log_uniform(rng, 0.01, 100)
    speed, z = _log_uniform(rng, 10, 200) / maturity, rng.uniform(-1, 1.5)
    if rng.random() < 0.25:
        # By maturity the law is the stationary one, in proportion to exp(−u²/2 − u⁴/4).
        def moment(f, low):
            return integrate.quad(lambda u: f(u) * math.exp(-(u**2) / 2 - u**4 / 4), low, 8)[0]

        process = paths.SDE(
            initial=0.0,
            drift=lambda t, x: -speed / 2 * x * (1 + (x / scale) ** 2),
            diffusion=lambda t, x: scale * math.sqrt(speed) + 0 * x,
            maturity=maturity,
        )
        exact = scale * moment(lambda u: u - z / 2, z / 2) / moment(lambda u: 1, -8)
        return _case(rng, process, paths.European(scale * z / 2), exact, (0.02, 0.1))
    dim = int(rng.integers(1, 4))
    speeds = speed * np.r_[1, np.exp(rng.uniform(-4, 0, dim - 1))]
    axes, weights = np.linalg.qr(rng.normal(size=(dim, dim)))[0], rng.normal(size=dim)
    pull, start = axes * speeds @ axes.T, scale * rng.normal(size=dim) / math.sqrt(speed)
    loads = weights @ axes
    mean = loads * np.exp(-speeds * maturity) @ (start @ axes)
    spread = scale * math.sqrt(loads**2 @ (-np.expm1(-2 * speeds * maturity) / (2 * speeds)))
    process = paths.SDE(
        initial=start,
        drift=lambda t, x: -x @ pull,
        diffusion=lambda t, x: scale + 0 * x,
        maturity=maturity,
    )
    if rng.random() < 0.3:
        payoff, exact = paths.Digital(mean + z * spread, weights=weights), ndtr(-z)
    else:
        payoff = paths.European(mean + z * spread, weights=weights)
        exact = spread * (_density(z) - z * ndtr(-z))
    return _case(rng, process, payoff, exact, (0.02, 0.1))


def heston_call(spot, strike, maturity, start, speed, level, noise, rho):
    """Return Heston's price at a zero rate, by Lewis's Fourier integral."""

    def integrand(u):
        b = speed - rho * noise * (0.5 + 1j * u)
        d = np.sqrt(b * b + noise**2 * (u * u + 0.25))
        g, decay = (b - d) / (b + d), np.exp(-d * maturity)
        constant = speed * level * ((b - d) * maturity - 2 * np.log((1 - g * decay) / (1 - g)))
        exponent = (constant + start * (b - d) * (1 - decay) / (1 - g * decay)) / noise**2
        return np.exp(1j * u * math.log(spot / strike) + exponent).real / (u * u + 0.25)

    integral = integrate.quad(integrand, 0, np.inf, limit=1000)[0]
    return spot - math.sqrt(spot * strike) / math.pi * integral


def heston(rng):
    """Draw Heston's model with 2κθ/ξ² between 0.1 and 1, so that the variance reaches zero."""
    spot, maturity = _log_uniform(rng, 1, 1000), _log_uniform(rng, 0.5, 5)
    speed, level, rho = rng.uniform(0.5, 3), rng.uniform(0.02, 0.09), rng.uniform(-0.9, 0)
    noise = math.sqrt(2 * speed * level / _log_uniform(rng, 0.1, 1))
    start, put = level * _log_uniform(rng, 0.5, 2), bool(rng.random() < 0.5)
    strike = spot * math.exp(math.sqrt(level * maturity) * rng.uniform(-0.7, 0.5))

    def drift(t, x):
        return np.column_stack([0 * x[:, 0], speed * (level - x[:, 1])])

    def diffusion(t, x):
        root = np.sqrt(np.maximum(x[:, 1], 0))
        return np.column_stack([root * x[:, 0], noise * root])

    process = paths.SDE(
        initial=[spot, start], drift=drift, diffusion=diffusion, correlation=rho, maturity=maturity
    )
    exact = heston_call(spot, strike, maturity, start, speed, level, noise, rho)
    payoff = paths.European(strike, weights=[1, 0], put=put)
    return _case(rng, process, payoff, exact - put * (spot - strike), (0.015, 0.08))


def greeks(rng):
    """Draw deltas and vegas of calls, puts, users' hinges and digitals, near the money or far."""
    stock, sign, kind = _Stock(rng), _sign(rng), rng.choice(["plain", "own", "digital"])
    z = sign * rng.uniform(-0.5, 3.5)
    strike, d1 = stock.at(z), stock.spread - z
    if kind == "digital":
        greek = paths.Delta(paths.Digital(strike, put=sign < 0))
        exact = sign * stock.discount * _density(z) / (stock.spot * stock.spread)
        return _case(rng, stock.process, greek, exact, (0.02, 0.1))
    payoff = paths.European(strike, put=sign < 0)
    if kind == "own":
        payoff = paths.European(lambda x: np.maximum(sign * (x[:, 0] - strike), 0))
    if rng.random() < 0.5:
        greek, exact = paths.Delta(payoff), sign * ndtr(sign * d1)
    else:
        greek, exact = paths.Vega(payoff), stock.spot * _density(d1) * math.sqrt(stock.maturity)
    return _case(rng, stock.process, greek, exact, (0.005, 0.1))


FAMILIES: dict[str, Callable[[np.random.Generator], Case]] = {
    "far strikes": far_strikes,
    "barriers": barriers,
    "path indicators": indicators,
    "spells": spells,
    "stiffness": stiffness,
    "heston": heston,
    "greeks": greeks,
}
