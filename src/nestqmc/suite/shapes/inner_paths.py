"""Problems whose difficulty lies in the inner samples: long paths, and noise in the tail."""

import math
from collections.abc import Callable

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.special import ndtr

import nestqmc as nq
from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.suite import laws
from nestqmc.suite.base import Case
from nestqmc.suite.drawn.questions import Function, between
from nestqmc.suite.laws import REACH, Solved, black
from nestqmc.suite.shapes.risk_factors import on_an_index


def _step_back(
    x: Array, weights: Array, drift: float, spread: float, starts: Array | None = None
) -> Array:
    """Return the matrix that takes a function on a rule's nodes to its mean one step earlier."""
    starts = x if starts is None else starts
    return normal_density((x - starts[:, None] - drift) / spread) * weights / spread


def _spline(x: Array, values: Array) -> Function:
    spline = make_interp_spline(x, values, k=5)
    return lambda at: spline(np.clip(at, x[0], x[-1]))


def _ratchet_terms(
    years: int, drift: float, volatility: float
) -> tuple[Callable[[Array, Array], Array], Function]:
    """Return a monthly fund's payoff and value by its log, under a guarantee that resets yearly."""
    mean, spread = 12 * drift, volatility * math.sqrt(12)

    def paid(start: Array, z: Array) -> Array:
        yearly = mean + volatility * z.reshape(*z.shape[:2], years, 12).sum(axis=3)
        logs = start[..., None] + yearly.cumsum(axis=2)
        return 100 * (np.exp(np.maximum(logs.max(axis=2), 0)) - np.exp(logs[..., -1]))

    # After a year end, the value is the guarantee times a function of x = log(fund / guarantee),
    # which is at most 0. A year that ends above 0 lifts the guarantee by eˣ, and returns x to 0.
    x, weights = laws.gauss_legendre([-3 - REACH * spread * math.sqrt(years), 0], spread)
    starts = np.r_[x, 0, np.arange(1, 301) / 100]
    move = _step_back(x, weights, mean, spread, starts)
    lifted = np.exp(starts + mean + spread**2 / 2) * ndtr((starts + mean) / spread + spread)
    values = -100 * np.expm1(np.minimum(starts, 0))
    for _ in range(years):
        values = move @ values[: len(x)] + lifted * values[len(x)]
    return paid, _spline(starts, values)


def _ratchet() -> Solved:
    paid, value = _ratchet_terms(5, 0.0008, 0.05)
    problem = nq.NestedProblem(
        outer_dim=1,
        inner_dim=60,
        scenario=lambda y: np.exp(0.16 * y),
        loss=lambda s, z: paid(np.log(s), z),
    )
    law = laws.of_one_normal(lambda t: value(0.16 * t))
    return Solved(problem, lambda s: value(np.log(s[:, 0])), law)


def _ratchet_on_an_index(assets: int, years: int, volatility: float, other: float) -> Solved:
    paid, value = _ratchet_terms(years, -(volatility**2) / 2, volatility)
    return on_an_index(
        assets, 12 * years, lambda t, z: paid(0.16 * t, z), lambda t: value(0.16 * t), other
    )


def _knock_out(assets: int, steps: int, barrier: float, move: float, other: float) -> Solved:
    """Return a sold one-year put at the money, which dies on the first close below a barrier."""
    spread, floor = 0.2 / math.sqrt(steps), math.log(barrier)
    drift = -(spread**2) / 2

    def paid(t: Array, z: Array) -> Array:
        logs = (drift + spread * z).cumsum(axis=2)
        alive = move * t + np.minimum(logs.min(axis=2), 0) > floor
        return alive * np.maximum(-100 * np.expm1(move * t + logs[..., -1]), 0)

    x, weights = laws.gauss_legendre([floor, 0, 1.5], 2 * spread)
    back, values = _step_back(x, weights, drift, spread), np.maximum(-100 * np.expm1(x), 0)
    for _ in range(steps):
        values = back @ values
    value = _spline(x, values)
    return on_an_index(
        assets, steps, paid, lambda t: (move * t > floor) * value(move * t), other, [floor / move]
    )


def _dynamic_lapses(assets: int, months: int, response: float, other: float) -> Solved:
    """Return a maturity guarantee less its fees. Holders lapse less, the more that it is worth."""
    spread, fee = 0.05, 0.001
    drift = -fee - spread**2 / 2

    def staying(x: Array) -> Array:
        return 1 - 0.006 * (1 + 0.9 * np.tanh(response * x))

    def paid(t: Array, z: Array) -> Array:
        logs = 0.15 * t[..., None] + (drift + spread * z).cumsum(axis=2)
        in_force, fund = staying(logs).cumprod(axis=2), np.exp(logs)
        claim = in_force[..., -1] * np.maximum(1 - fund[..., -1], 0)
        return 100 * (claim - fee * (in_force * fund).sum(axis=2))

    reach = REACH * math.hypot(0.15, spread * math.sqrt(months))
    x, weights = laws.gauss_legendre([-reach, 0, reach], 2 * spread)
    back = _step_back(x, weights * staying(x), drift, spread)
    values = np.maximum(-100 * np.expm1(x), 0)
    for _ in range(months):
        values = back @ (values - 100 * fee * np.exp(x))
    value = _spline(x, values)
    return on_an_index(assets, months, paid, lambda t: value(0.15 * t), other)


def _noisy_tail(dim: int, size: float, growth: float) -> Solved:
    """Return a standard normal g, under products of normals whose size is exponential in g."""

    def g(y: Array) -> Array:
        return y.sum(axis=1) / math.sqrt(dim)

    def loss(y: Array, z: Array) -> Array:
        mean, noise = g(y)[:, None], (z[..., :3] * z[..., 3:]).sum(axis=2) / math.sqrt(3)
        return mean + size * np.exp(growth * mean) * noise

    problem = nq.NestedProblem(outer_dim=dim, inner_dim=6, loss=loss)
    return Solved(problem, g, laws.normal_mixture(np.zeros(1), 1, np.ones(1)))


def _euler_call() -> Solved:
    rate, volatility = 0.08, 0.45

    def loss(s: Array, z: Array) -> Array:
        h = 1 / z.shape[2]
        growth = 1 + rate * h + volatility * math.sqrt(h) * z[..., 0]
        return np.maximum(s * growth.prod(axis=2) - 100, 0)

    def spot(y: Array) -> Array:
        return 100 * np.exp(0.1 * y)

    def value(s: Array) -> Array:
        return black(s * math.exp(rate), 100, volatility)

    problem = nq.NestedProblem(outer_dim=1, inner_dim=1, steps=1, scenario=spot, loss=loss)
    return Solved(problem, lambda s: value(s[:, 0]), laws.of_one_normal(lambda t: value(spot(t))))


_RATCHET = "A guarantee on a monthly fund, which is reset each year. Backward induction."
_KNOCK_OUT = "A down-and-out put that is watched at each step. Backward induction."
_LAPSES = "A guarantee whose lapses follow its moneyness each month. Backward induction."
_NOISY = "Inner noise that grows exponentially in the tail. Closed form."

CASES = {
    "ratchet": lambda: _ratchet().case(nq.ValueAtRisk(0.99), _RATCHET),
    "knock-out": lambda: _knock_out(5, 250, 0.7, 0.08, 0.3).case(
        nq.ExpectedShortfall(0.975), _KNOCK_OUT
    ),
    "dynamic lapses": lambda: _dynamic_lapses(8, 120, 3, 1).case(nq.ValueAtRisk(0.995), _LAPSES),
    "noisy tail": lambda: _noisy_tail(5, 0.3, 1.5).case(nq.ExpectedShortfall(0.99), _NOISY),
    "Euler call": lambda: _euler_call().case(
        nq.ValueAtRisk(0.99), "A call by Euler steps, from a single one. Black's formula."
    ),
}


def _draw_ratchet(rng: np.random.Generator) -> Case:
    assets, years = int(between(rng, 2, 21)), int(rng.integers(5, 21))
    terms = rng.uniform(0.03, 0.06), between(rng, 0.5, 4)
    return _ratchet_on_an_index(assets, years, *terms).drawn(rng)


def _draw_knock_out(rng: np.random.Generator) -> Case:
    assets, steps = int(between(rng, 2, 21)), int(rng.integers(50, 251))
    terms = rng.uniform(0.6, 0.85), rng.uniform(0.03, 0.12), between(rng, 0.1, 1)
    return _knock_out(assets, steps, *terms).drawn(rng)


def _draw_lapses(rng: np.random.Generator) -> Case:
    assets, months = int(between(rng, 2, 21)), int(rng.integers(50, 251))
    return _dynamic_lapses(assets, months, between(rng, 1, 10), between(rng, 0.3, 4)).drawn(rng)


def _draw_noisy_tail(rng: np.random.Generator) -> Case:
    dim = int(between(rng, 1, 41))
    return _noisy_tail(dim, between(rng, 0.1, 1), rng.uniform(0.5, 1.5)).drawn(rng)


FAMILIES = {
    "ratchets": (_draw_ratchet, _RATCHET),
    "knock-outs": (_draw_knock_out, _KNOCK_OUT),
    "lapses": (_draw_lapses, _LAPSES),
    "noisy tails": (_draw_noisy_tail, _NOISY),
}
