"""A family of nested problems whose loss is a user's Euler loop, with a known limit."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

import nestqmc as nq
from nestqmc._types import Array
from nestqmc.suite.base import Case
from nestqmc.suite.drawn.questions import (
    MASS,
    Answer,
    Function,
    Loss,
    Samples,
    T,
    along,
    ask,
    between,
    cell_error,
    one_of,
    restated,
    units,
)
from nestqmc.suite.laws import bachelier, black


class _Model(NamedTuple):
    """The state at the horizon as a function of a normal, a payoff from there on, and its limit."""

    start: Function
    paid: Samples
    value: Function
    noises: int = 1
    # A slow bias or a jump in the payoff needs a looser tolerance for the same cost.
    loosen: float = 1


def _increments(z: Array, maturity: float) -> tuple[float, Array]:
    """Return the length of a step, and the Brownian increments, indexed by noise and then step."""
    h = maturity / z.shape[2]
    return h, math.sqrt(h) * z.transpose(3, 2, 0, 1)


class _Stock:
    """A lognormal asset that is worth about 1 at the horizon."""

    def __init__(self, rng: np.random.Generator) -> None:
        self.rate, self.volatility = rng.uniform(0, 0.1), rng.uniform(0.1, 0.5)
        self.maturity = between(rng, 0.25, 3)
        self.spread = self.volatility * math.sqrt(self.maturity)
        self.growth, self.move = math.exp(self.rate * self.maturity), rng.uniform(0.2, 0.7)
        self.strike = self.growth * math.exp(self.spread * rng.uniform(-0.7, 0.7))
        self.sign = int(rng.choice([-1, 1]))

    def start(self, t: Array) -> Array:
        """Return the price at the horizon, given a standard normal."""
        return np.exp(self.move * self.spread * t)

    def final(self, x: Array, z: Array) -> Array:
        """Return the price at maturity, by Euler steps from x."""
        h, (dw,) = _increments(z, self.maturity)
        for step in dw:
            x = x + x * (self.rate * h + self.volatility * step)
        return x


def _european(rng: np.random.Generator) -> _Model:
    stock, position = _Stock(rng), rng.choice([1, 1, -1])
    return _Model(
        stock.start,
        lambda s, z: position * np.maximum(stock.sign * (stock.final(s, z) - stock.strike), 0),
        lambda s: position * black(s * stock.growth, stock.strike, stock.spread, stock.sign),
    )


def _digital(rng: np.random.Generator) -> _Model:
    stock = _Stock(rng)

    def value(s: Array) -> Array:
        d = np.log(s * stock.growth / stock.strike) / stock.spread - stock.spread / 2
        return ndtr(stock.sign * d)

    def paid(s: Array, z: Array) -> Array:
        return 1.0 * (stock.sign * (stock.final(s, z) - stock.strike) > 0)

    return _Model(stock.start, paid, value, loosen=1.5)


def _geometric_asian(rng: np.random.Generator) -> _Model:
    stock = _Stock(rng)
    drift, spread = stock.rate - stock.volatility**2 / 2, stock.spread / math.sqrt(3)
    growth, strike = math.exp((drift * stock.maturity + spread**2) / 2), math.sqrt(stock.strike)

    def paid(s: Array, z: Array) -> Array:
        h, (dw,) = _increments(z, stock.maturity)
        average = np.cumsum(drift * h + stock.volatility * dw, axis=0).mean(axis=0)
        return np.maximum(stock.sign * (s * np.exp(average) - strike), 0)

    return _Model(stock.start, paid, lambda s: black(s * growth, strike, spread, stock.sign))


def _exchange(rng: np.random.Generator) -> _Model:
    """Draw the option to swap one asset for another, with two correlated noises."""
    stock, other, rho = _Stock(rng), rng.uniform(0.1, 0.4), rng.uniform(-0.7, 0.7)
    variance = stock.volatility**2 + other**2 - 2 * rho * stock.volatility * other

    def paid(s: Array, z: Array) -> Array:
        (h, (first, second)), x, y = _increments(z, stock.maturity), s, np.ones_like(s)
        for dw, db in zip(first, rho * first + math.sqrt(1 - rho**2) * second, strict=True):
            x = x * (1 + stock.rate * h + stock.volatility * dw)
            y = y * (1 + stock.rate * h + other * db)
        return np.maximum(x - y, 0) / stock.growth

    spread = math.sqrt(variance * stock.maturity)
    return _Model(stock.start, paid, lambda s: black(s, 1, spread, 1), noises=2)


def _mean_reversion(rng: np.random.Generator) -> _Model:
    """Draw an Ornstein–Uhlenbeck rate: its square, a call on it or on its integral, or a bond."""
    maturity, level, noise = between(rng, 0.5, 10), rng.uniform(0, 0.06), between(rng, 0.005, 0.03)
    # Past 2 / h, the coarsest grids are unstable.
    speed, move = between(rng, 0.2, 5) / maturity, rng.uniform(0.4, 1.2)
    kind, decay = one_of(rng, "square", "call", "integral", "bond"), math.exp(-speed * maturity)
    fade, fade_twice = (1 - decay) / speed, (1 - decay**2) / (2 * speed)
    if kind in ("square", "call"):
        centre, slope, spread = level, decay, noise * math.sqrt(fade_twice)
    else:
        centre, slope = level * maturity, fade
        spread = noise / speed * math.sqrt(maturity - 2 * fade + fade_twice)
    strike = centre + spread * rng.uniform(-1, 1)

    def paid(s: Array, z: Array) -> Array:
        (h, (dw,)), r, integral = _increments(z, maturity), s, np.zeros_like(s)
        for step in dw:
            r, integral = r + speed * (level - r) * h + noise * step, integral + r * h
        if kind == "bond":
            # Summed from the left, one step would leave the integral without noise.
            return np.exp(-integral - (r - s) * h / 2)
        x = integral + (r - s) * h if kind == "integral" else r
        return (x - strike) ** 2 if kind == "square" else np.maximum(x - strike, 0)

    def value(s: Array) -> Array:
        mean = centre + slope * (s - level)
        if kind == "bond":
            return np.exp(spread**2 / 2 - mean)
        d = (mean - strike) / spread
        if kind == "square":
            return spread**2 * (1 + d**2)
        return spread * bachelier(d, 1)

    reach = move * spread / max(slope, 0.2 * min(maturity, 1))
    return _Model(lambda t: level + reach * t, paid, value)


def _square_root(rng: np.random.Generator) -> _Model:
    """Draw the mean of a CIR process or of its integral, which may reach zero."""
    maturity, level = between(rng, 0.5, 3), rng.uniform(0.02, 0.09)
    speed, move = between(rng, 0.2, 1.5) / maturity, rng.uniform(0.3, 0.6)
    noise, averaged = math.sqrt(2 * speed * level / between(rng, 0.5, 4)), rng.random() < 0.5
    decay = math.exp(-speed * maturity)
    slope = (1 - decay) / (speed * maturity) if averaged else decay

    def paid(s: Array, z: Array) -> Array:
        (h, (dw,)), v, total = _increments(z, maturity), s, np.zeros_like(s)
        for step in dw:
            floored = np.maximum(v, 0)
            v = v + speed * (level - floored) * h + noise * np.sqrt(floored) * step
            total = total + np.maximum(v, 0)
        return total / len(dw) if averaged else np.maximum(v, 0)

    return _Model(lambda t: level * np.exp(move * t), paid, lambda s: level + slope * (s - level))


def _extremes(rng: np.random.Generator) -> _Model:
    """Draw a running maximum, or a barrier, watched on the grid alone: the bias is of order ½."""
    maturity, noise, move = between(rng, 0.25, 3), rng.uniform(0.1, 0.5), rng.uniform(0.3, 0.6)
    spread, trend = noise * math.sqrt(maturity), rng.choice([-1, 1]) * rng.uniform(0.05, 0.5)

    def highest(z: Array) -> Array:
        h, (dw,) = _increments(z, maturity)
        path = np.cumsum(trend * spread * h / maturity + noise * dw, axis=0)
        return np.maximum(path.max(axis=0), 0)

    if rng.random() < 0.5:
        mean = bachelier(trend, 1) + (ndtr(trend) - 0.5) / trend
        return _Model(
            lambda t: np.exp(move * t),
            lambda s, z: s * highest(z),
            lambda s: s * spread * mean,
            loosen=3,
        )

    def hit(s: Array) -> Array:
        d = s / spread
        # The product is 0 long before its first factor would overflow.
        return ndtr(trend - d) + np.exp(2 * trend * np.minimum(d, 100)) * ndtr(-trend - d)

    distance = spread * rng.uniform(1, 2)
    return _Model(
        lambda t: distance * np.exp(-move * t), lambda s, z: 1.0 * (highest(z) > s), hit, loosen=4
    )


def _problem(rng: np.random.Generator, law: Loss, loss: Samples, **more: Any) -> nq.NestedProblem:
    return nq.NestedProblem(
        outer_dim=law.dim, scenario=law.state, loss=loss, steps=int(rng.integers(1, 13)), **more
    )


def _one_payoff(rng: np.random.Generator) -> Case:
    draws = _european, _european, _digital, _geometric_asian, _exchange, _square_root, _extremes
    model = one_of(rng, *draws, _mean_reversion, _mean_reversion)(rng)
    law, (unit, offset) = along(rng, model.start), units(rng)
    values = model.value(law.values)
    # So that the offset is some deviations of g, whatever the model's own scale.
    spread = math.sqrt(MASS @ (values - MASS @ values) ** 2)
    unit /= spread
    if rng.random() < 0.15:
        exact, rmse = offset + unit * (MASS @ values), unit * spread * between(rng, 0.002, 0.02)
        answer = Answer(nq.Expectation(lambda g: g), exact, rmse, unit * cell_error(values, MASS))
    else:
        answer = restated(ask(rng, law._replace(values=values), 0.01, 0.3), unit, offset)
    problem = _problem(
        rng, law, lambda s, z: offset + unit * model.paid(s, z), inner_dim=model.noises
    )
    answer = answer._replace(rmse=2 * model.loosen * answer.rmse)
    return answer.case(problem, lambda s: offset + unit * model.value(s[:, 0]))


def _several_payoffs(rng: np.random.Generator) -> Case:
    """Draw calls and puts on one path: the worth of choosing among them later, or their tail."""
    stock, count, unit = _Stock(rng), int(rng.integers(2, 6)), between(rng, 1e-4, 1e6)
    strikes = stock.growth * np.exp(stock.spread * rng.uniform(-0.3, 0.3, count))
    signs, sizes = (-1) ** np.arange(count), unit * rng.uniform(0.7, 1.4, count)

    def loss(s: Array, z: Array) -> Array:
        return sizes * np.maximum(signs * (stock.final(s, z)[..., None] - strikes), 0)

    def g(s: Array) -> Array:
        return sizes * black(s * stock.growth, strikes, stock.spread, signs)

    # Every fifth cell is fine enough for these wide tails.
    law, masses = along(rng, stock.start), MASS.reshape(-1, 5).sum(axis=1)
    values, share = g(stock.start(T[2::5, None])), between(rng, 0.01, 0.06)
    total, p = values.sum(axis=1), between(rng, 0.02, 0.3)
    order = np.argsort(-total)
    tail = np.diff(np.minimum(np.r_[0, masses[order].cumsum()], p)) / p
    parts, output = tail @ values[order], int(rng.integers(count))
    excess = np.maximum(total - total[order][tail > 0][-1], 0)
    regret = values.max(axis=1) - values[:, np.argmax(masses @ values)]
    worth, shortfall = masses @ regret, parts.sum()
    answer = one_of(
        rng,
        Answer(nq.ValueOfInformation(), worth, share * worth, cell_error(regret, masses)),
        Answer(
            nq.ShortfallContribution(1 - p, output),
            parts[output],
            share * shortfall / count / 2,
            cell_error(values[:, output] * (excess > 0), masses) / p,
        ),
        Answer(
            nq.ExpectedShortfall(1 - p),
            shortfall,
            share * shortfall / 4,
            cell_error(excess, masses) / p,
        ),
    )
    return answer.case(_problem(rng, law, loss, inner_dim=1, outputs=count), g)


def _time_steps(rng: np.random.Generator) -> Case:
    return (_several_payoffs if rng.random() < 0.15 else _one_payoff)(rng)


FAMILIES: dict[str, tuple[Callable[[np.random.Generator], Case], str]] = {
    "time steps": (
        _time_steps,
        "Payoffs of diffusions that the loss simulates by Euler steps. The answer is a quadrature "
        "in one dimension of their closed-form limit.",
    ),
}
