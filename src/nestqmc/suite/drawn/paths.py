"""Families of path problems with exact answers, drawn at random so that nothing can be tuned."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate
from scipy.special import ndtr, ndtri

from nestqmc import paths
from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.suite.base import Case
from nestqmc.suite.drawn.questions import between, several_between
from nestqmc.suite.laws import bachelier, black


def _sign(rng: np.random.Generator) -> int:
    return int(rng.choice([-1, 1]))


def _case(
    rng: np.random.Generator,
    process: Any,
    payoff: Any,
    exact: float,
    rtol: tuple[float, float],
    error: float = 0.0,
) -> Case:
    rmse = abs(float(exact)) * between(rng, *rtol)
    return Case(process, payoff, float(exact), rmse, exact_error=error)


class _Stock:
    """One lognormal asset."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.spot, self.rate = between(rng, 0.01, 1e4), rng.uniform(0, 0.08)
        self.volatility, self.maturity = rng.uniform(0.1, 0.5), between(rng, 0.25, 3)
        self.spread = self.volatility * math.sqrt(self.maturity)
        self.discount = math.exp(-self.rate * self.maturity)
        self.forward = self.spot / self.discount
        self.terms: dict[str, Any] = {
            "initial": self.spot,
            "maturity": self.maturity,
            "rate": self.rate,
        }
        self.process = paths.GBM(volatility=self.volatility, **self.terms)

    def at(self, z: float) -> float:
        """Return the final price that lies z deviations out."""
        return self.forward * math.exp(self.spread * (z - self.spread / 2))


def _far_strikes(rng: np.random.Generator) -> Case:
    """Draw calls, puts and digitals that pay between once in 20 and once in a million."""
    stock, sign, z = _Stock(rng), _sign(rng), -ndtri(between(rng, 1e-6, 0.05))
    strike = stock.at(sign * z)
    payoff: paths.Digital | paths.European
    if rng.random() < 0.3:
        payoff, exact = paths.Digital(strike, put=sign < 0), ndtr(-z)
    else:
        payoff = paths.European(strike, put=sign < 0)
        exact = black(stock.forward, strike, stock.spread, sign)
    return _case(rng, stock.process, payoff, stock.discount * exact, (0.005, 0.2))


def _barriers(rng: np.random.Generator) -> Case:
    """Draw knock-outs, and knock-ins whose barrier may be far. The price is a quadrature."""
    stock, side, sign, knock_in = _Stock(rng), _sign(rng), _sign(rng), bool(rng.random() < 0.6)
    distance = side * stock.spread * (rng.uniform(0.5, 2.3) if knock_in else rng.uniform(0.3, 1.5))
    strike = stock.spot * math.exp(stock.spread * rng.uniform(-0.5, 0.5))
    if not knock_in and side == sign:
        # The option must be able to pay without reaching its barrier.
        strike = stock.spot * math.exp(-sign * stock.spread * rng.uniform(0, 1))

    def paid(z: float) -> float:
        end = math.log(stock.at(z) / stock.spot)
        hit = math.exp(min(-2 * distance * (distance - end) / stock.spread**2, 0))
        return (
            max(sign * (stock.at(z) - strike), 0)
            * (hit if knock_in else 1 - hit)
            * normal_density(z)
        )

    barrier = stock.spot * math.exp(distance)
    kinks = [math.log(x / stock.at(0)) / stock.spread for x in (strike, barrier)]
    exact, error = integrate.quad(paid, -12, 12, points=kinks, epsabs=0, limit=200)
    payoff = paths.Barrier(strike, barrier, up=side > 0, knock_in=knock_in, put=sign < 0)
    exact, error = stock.discount * exact, stock.discount * error
    return _case(rng, stock.process, payoff, exact, (0.005, 0.1), error)


def _indicators(rng: np.random.Generator) -> Case:
    """Draw a user's indicator of several assets: of a half-space, both its tails, or a corner."""
    dim, maturity = int(rng.integers(1, 7)), between(rng, 0.25, 2)
    spots, volatility = np.exp(rng.uniform(0, 6, dim)), rng.uniform(0.1, 0.4, dim)
    kind, chance = rng.choice(["half", "both", "corner"]), between(rng, 1e-5, 0.5)
    rho, size = rng.uniform(0, 0.7) * (kind != "corner"), between(rng, 1e-3, 1e3)
    spread, direction = volatility * math.sqrt(maturity), rng.normal(size=dim)
    direction /= math.sqrt((1 - rho) * direction @ direction + rho * direction.sum() ** 2)
    sides = min(dim, 3)

    def pays(x: Array) -> Array:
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


def _spells(rng: np.random.Generator) -> Case:
    """Draw a volatility or a dividend that is far higher for a while, abruptly or smoothly."""
    stock, count = _Stock(rng), int(rng.integers(1, 4))
    widths = several_between(rng, 0.002, 0.08, count) * stock.maturity
    # One spell in each of `count` equal periods, clear of the period's ends.
    centres = (np.arange(count) + rng.uniform(0.3, 0.7, count)) * stock.maturity / count
    smooth, in_drift = rng.random() < 0.3, rng.random() < 0.3
    total = rng.uniform(0.1, 1) * (stock.spread / 2 if in_drift else stock.spread**2)

    def spell(t: Array) -> Array:
        """Return a function of time whose integral is `total`."""
        u = (t - centres) / widths
        shape = 4 * np.exp(-8 * u**2) / math.sqrt(2 * math.pi) if smooth else abs(u) < 0.5
        return total / count * (shape / widths).sum(axis=1, keepdims=True)

    def drift(t: Array, x: Array) -> Array:
        return (stock.rate - spell(t) if in_drift else stock.rate) * x

    def diffusion(t: Array, x: Array) -> Array:
        return (stock.volatility if in_drift else np.sqrt(stock.volatility**2 + spell(t))) * x

    forward = stock.forward * math.exp(-total * in_drift)
    spread, sign = math.sqrt(stock.spread**2 + total * (not in_drift)), _sign(rng)
    strike = forward * math.exp(spread * rng.uniform(-1, 1))
    process = paths.SDE(drift=drift, diffusion=diffusion, **stock.terms)
    exact = stock.discount * black(forward, strike, spread, sign)
    return _case(rng, process, paths.European(strike, put=sign < 0), exact, (0.003, 0.05))


def _stiffness(rng: np.random.Generator) -> Case:
    """Draw fast mean reversion: linear in up to three rotated components, or cubic in one."""
    maturity, scale = between(rng, 0.25, 5), between(rng, 0.01, 100)
    speed, z = between(rng, 10, 200) / maturity, rng.uniform(-1, 1.5)
    if rng.random() < 0.25:
        # By maturity the law is the stationary one, in proportion to exp(−u²/2 − u⁴/4).
        def moment(f: Callable[[float], float], low: float) -> tuple[float, float]:
            return integrate.quad(lambda u: f(u) * math.exp(-(u**2) / 2 - u**4 / 4), low, 8)

        process = paths.SDE(
            initial=0.0,
            drift=lambda t, x: -speed / 2 * x * (1 + (x / scale) ** 2),
            diffusion=lambda t, x: scale * math.sqrt(speed) + 0 * x,
            maturity=maturity,
        )
        (call, call_error), (mass, mass_error) = (
            moment(lambda u: u - z / 2, z / 2),
            moment(lambda u: 1, -8),
        )
        exact = scale * call / mass
        error = exact * math.hypot(call_error / call, mass_error / mass)
        return _case(rng, process, paths.European(scale * z / 2), exact, (0.02, 0.1), error)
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
    payoff: paths.Digital | paths.European
    if rng.random() < 0.3:
        payoff, exact = paths.Digital(mean + z * spread, weights=list(weights)), ndtr(-z)
    else:
        payoff = paths.European(mean + z * spread, weights=list(weights))
        exact = spread * bachelier(-z, 1)
    return _case(rng, process, payoff, exact, (0.02, 0.1))


def heston_call(
    spot: float,
    strike: float,
    maturity: float,
    start: float,
    speed: float,
    level: float,
    noise: float,
    rho: float,
) -> float:
    """Return Heston's price at a zero rate, by Lewis's Fourier integral."""

    def integrand(u: float) -> float:
        b = speed - rho * noise * (0.5 + 1j * u)
        d = np.sqrt(b * b + noise**2 * (u * u + 0.25))
        g, decay = (b - d) / (b + d), np.exp(-d * maturity)
        constant = speed * level * ((b - d) * maturity - 2 * np.log((1 - g * decay) / (1 - g)))
        exponent = (constant + start * (b - d) * (1 - decay) / (1 - g * decay)) / noise**2
        return np.exp(1j * u * math.log(spot / strike) + exponent).real / (u * u + 0.25)

    integral = integrate.quad(integrand, 0, np.inf, limit=1000)[0]
    return spot - math.sqrt(spot * strike) / math.pi * integral


def _heston(rng: np.random.Generator) -> Case:
    """Draw Heston's model with 2κθ/ξ² between 0.1 and 1, so that the variance reaches zero."""
    spot, maturity = between(rng, 1, 1000), between(rng, 0.5, 5)
    speed, level, rho = rng.uniform(0.5, 3), rng.uniform(0.02, 0.09), rng.uniform(-0.9, 0)
    noise = math.sqrt(2 * speed * level / between(rng, 0.1, 1))
    start, put = level * between(rng, 0.5, 2), bool(rng.random() < 0.5)
    strike = spot * math.exp(math.sqrt(level * maturity) * rng.uniform(-0.7, 0.5))

    def drift(t: Array, x: Array) -> Array:
        return np.column_stack([0 * x[:, 0], speed * (level - x[:, 1])])

    def diffusion(t: Array, x: Array) -> Array:
        root = np.sqrt(np.maximum(x[:, 1], 0))
        return np.column_stack([root * x[:, 0], noise * root])

    process = paths.SDE(
        initial=[spot, start], drift=drift, diffusion=diffusion, correlation=rho, maturity=maturity
    )
    exact = heston_call(spot, strike, maturity, start, speed, level, noise, rho)
    payoff = paths.European(strike, weights=[1, 0], put=put)
    return _case(rng, process, payoff, exact - put * (spot - strike), (0.015, 0.08))


def _greeks(rng: np.random.Generator) -> Case:
    """Draw deltas and vegas of calls, puts, users' hinges and digitals, near the money or far."""
    stock, sign, kind = _Stock(rng), _sign(rng), rng.choice(["plain", "own", "digital"])
    z = sign * rng.uniform(-0.5, 3.5)
    strike, d1 = stock.at(z), stock.spread - z
    greek: paths.Delta | paths.Vega
    if kind == "digital":
        greek = paths.Delta(paths.Digital(strike, put=sign < 0))
        exact = sign * stock.discount * normal_density(z) / (stock.spot * stock.spread)
        return _case(rng, stock.process, greek, exact, (0.02, 0.1))
    payoff = paths.European(strike, put=sign < 0)
    if kind == "own":
        payoff = paths.European(lambda x: np.maximum(sign * (x[:, 0] - strike), 0))
    if rng.random() < 0.5:
        greek, exact = paths.Delta(payoff), sign * ndtr(sign * d1)
    else:
        greek, exact = (
            paths.Vega(payoff),
            stock.spot * normal_density(d1) * math.sqrt(stock.maturity),
        )
    return _case(rng, stock.process, greek, exact, (0.005, 0.1))


FAMILIES: dict[str, tuple[Callable[[np.random.Generator], Case], str]] = {
    "far strikes": (
        _far_strikes,
        "Calls, puts and digitals far out of the money. The answer is Black's formula.",
    ),
    "barriers": (
        _barriers,
        "Knock-out and knock-in options. The answer is a quadrature of the Brownian bridge's "
        "chance of crossing.",
    ),
    "path indicators": (
        _indicators,
        "Indicators of up to six lognormal assets. The answer is a normal probability.",
    ),
    "spells": (
        _spells,
        "Short spells of high volatility or dividends. The answer is Black's formula.",
    ),
    "stiffness": (
        _stiffness,
        "Fast mean reversion, linear or cubic. The answer is a closed form, or a quadrature of "
        "the stationary law.",
    ),
    "heston": (
        _heston,
        "Heston's model with a variance that reaches zero. The answer is Lewis's Fourier integral.",
    ),
    "greeks": (
        _greeks,
        "Deltas and vegas of options on a lognormal asset. The answer is a closed form.",
    ),
}
