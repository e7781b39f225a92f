"""Risk problems from the literature, in plain NumPy, as a user would write them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

import nestqmc as nq
from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.suite import laws
from nestqmc.suite.base import Case
from nestqmc.suite.laws import SAMPLED, Solved, black

_PAPER = "Xu, He and Wang, arXiv:2011.11898"


def _of_one_normal(model: Any, exact_loss: Callable[[Array], Array] | None = None) -> Solved:
    """Solve a problem with one outer normal, and strip a built-in model of what it knows."""
    g, scenario = exact_loss or model.exact_loss, model.scenario
    # Behind a lambda, a built-in loss is vetted like a user's, and pays for that from its budget.
    problem = nq.NestedProblem(
        outer_dim=1,
        inner_dim=model.inner_dim,
        scenario=scenario,
        loss=lambda s, z: model.loss(s, z),
    )
    law = laws.of_one_normal(lambda t: g(scenario(t[:, None]) if scenario else t[:, None]))
    return Solved(problem, g, law)


def _put(quantity: Any, rmse: float) -> Case:
    week, left, rate, volatility = 1 / 52, 0.25 - 1 / 52, 0.03, 0.2

    def price(spot: Any, time: float) -> Any:
        return black(spot, 95 * math.exp(-rate * time), volatility * math.sqrt(time), -1)

    def moved(spot: Any, drift: float, time: float, z: Array) -> Array:
        return spot * np.exp((drift - volatility**2 / 2) * time + volatility * time**0.5 * z)

    today = price(100, 0.25)

    def loss(s: Array, z: Array) -> Array:
        return today - math.exp(-rate * left) * np.maximum(95 - moved(s, rate, left, z[..., 0]), 0)

    problem = nq.NestedProblem(
        outer_dim=1, inner_dim=1, scenario=lambda y: moved(100, 0.08, week, y), loss=loss
    )
    solved = _of_one_normal(problem, lambda s: today - price(s[:, 0], left))
    return solved.case(quantity, f"{_PAPER}, section 4.1. Quadrature.", rmse)


def numpy_calls(d: int, covariance: str = "geometric") -> nq.NestedProblem:
    """Return `models.call_portfolio` with no gradient and no compiled code."""
    rate, horizon, left = 0.05, 0.02, 0.08
    apart = np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    factor = np.linalg.cholesky(0.3 * (0.98**apart if covariance == "geometric" else 1 - apart / d))
    inner, today = np.sqrt(left) * factor.T, d * _call(100, horizon + left)

    def scenario(y: Array) -> Array:
        return 100 * np.exp((0.08 - 0.15) * horizon + np.sqrt(horizon) * y @ factor.T)

    def loss(s: Array, z: Array) -> Array:
        prices = np.exp(z @ inner) * (s * np.exp((rate - 0.15) * left))[:, None]
        return today - np.exp(-rate * left) * np.maximum(prices - 95, 0).sum(axis=2)

    return nq.NestedProblem(outer_dim=d, inner_dim=d, scenario=scenario, loss=loss)


def _call(spot: Any, time: float) -> Any:
    return black(spot, 95 * math.exp(-0.05 * time), math.sqrt(0.3 * time))


def _calls() -> Case:
    today = 32 * _call(100, 0.1)
    return Case(
        numpy_calls(32),
        nq.Probability(0.2 * today),
        0.3838932,
        1e-3,
        exact_error=2.1e-6,
        exact_loss=lambda s: today - _call(s, 0.08).sum(axis=1),
        source=f"{_PAPER}, section 4.2. {SAMPLED}",
    )


def _giles_haji_ali(quantity: Any, rmse: float) -> Case:
    source = "Giles and Haji-Ali's delta-hedged book. Quadrature."
    return _of_one_normal(nq.models.giles_haji_ali()).case(quantity, source, rmse)


def _insurer() -> Case:
    source = "Boumezoued et al., arXiv:2510.18995. Closed form."
    return _of_one_normal(nq.models.life_insurer()).case(nq.ValueAtRisk(0.995), source)


def _put_on_call() -> Case:
    problem, g, law = _of_one_normal(nq.models.put_on_call())
    quantity, source = nq.Expectation(lambda g: np.maximum(g, 0)), "Lemaire's talk. Quadrature."
    return Case(problem, quantity, law(0)[1], 5e-3, exact_loss=g, source=source)


def _barrier_stocks() -> Case:
    """Return up-and-out calls on ten stocks, with one step to maturity."""
    volatility, rate, horizon, maturity = 0.2, 0.05, 1 / 52, 1 / 12
    strikes, barrier, left = np.array([90.0, 100.0, 110.0]), 120.0, maturity - horizon
    factor = np.linalg.cholesky(0.7 * np.eye(10) + 0.3)

    def clear(start: Any, end: Array, time: float) -> Array:
        """Return the chance that a bridge stays below the barrier."""
        product = np.log(barrier / start).clip(0) * np.log(barrier / end).clip(0)
        return -np.expm1(-2 * product / (volatility**2 * time))

    def paid(prices: Array) -> Any:
        return math.exp(-rate * left) * sum(np.maximum(prices - strike, 0) for strike in strikes)

    def moved(prices: Any, drift: float, time: float, z: Array) -> Array:
        return prices * np.exp((drift - volatility**2 / 2) * time + volatility * time**0.5 * z)

    logs, weights = laws.gauss_legendre(list(np.log([*strikes, barrier])), 0.01)
    spots, spread = np.linspace(60, barrier, 1201)[:, None], volatility * math.sqrt(left)
    density = normal_density((logs - np.log(moved(spots, rate, left, np.zeros(1)))) / spread)
    values = density * clear(spots, np.exp(logs), left) @ (weights * paid(np.exp(logs))) / spread
    value = CubicSpline(spots[:, 0], values)
    # The published threshold and shortfall hold only if today's value, too, is taken with the
    # time that is left at the horizon: 125.46, where the whole month gives 129.86.
    today = 10 * float(value(100))

    def scenario(y: Array) -> Array:
        prices = moved(100, 0.08, horizon, y[:, :10] @ factor.T)
        # A stock that has been knocked out starts on its barrier.
        return np.where(ndtr(y[:, 10:]) < clear(100, prices, horizon), prices, barrier)

    def loss(s: Array, z: Array) -> Array:
        prices = moved(s[:, None], rate, left, z[..., :10] @ factor.T)
        alive = ndtr(z[..., 10:]) < clear(s[:, None], prices, left)
        return today - (paid(prices) * alive).sum(axis=2)

    return Case(
        nq.NestedProblem(outer_dim=20, inner_dim=20, scenario=scenario, loss=loss),
        nq.Probability(26.77202),
        0.1000145,
        1e-3,
        exact_error=2.9e-6,
        exact_loss=lambda s: today - value(s.clip(60)).sum(axis=1),
        source=f"Liang, Luo and Zhang, A FAST method for nested estimation, 2024. {SAMPLED}",
    )


def _annuity() -> Case:
    """Return a guarantee on a fund's geometric mean over ten years, after the first of them."""
    volatility, rate, years, guarantee = 0.18, 0.03, 10, 115.0
    # The log of the mean is normal, and a year's return counts in each later year's price.
    spread = np.linalg.norm(volatility * np.arange(years - 1, 0, -1) / years)
    growth = math.exp((rate - volatility**2 / 2) * (years - 1) / 2 + spread**2 / 2)
    discount = math.exp(-rate * (years - 1))

    def scenario(y: Array) -> Array:
        return 100 * np.exp(0.06 - volatility**2 / 2 + volatility * y)

    def loss(s: Array, z: Array) -> Array:
        returns = (rate - volatility**2 / 2 + volatility * z).cumsum(axis=2)
        return discount * np.maximum(guarantee - s * np.exp(returns.sum(axis=2) / years), 0)

    def g(s: Array) -> Array:
        return discount * black(growth * s[:, 0], guarantee, spread, -1)

    problem = nq.NestedProblem(outer_dim=1, inner_dim=years - 1, scenario=scenario, loss=loss)
    source = "A guarantee on a fund's geometric mean. Black's formula."
    return _of_one_normal(problem, g).case(nq.ValueAtRisk(0.995), source)


def _hedged_book() -> Case:
    """Return short calls on four stocks, hedged to zero delta, so that every direction loses."""
    volatility, horizon, maturity = np.array([0.2, 0.25, 0.3, 0.35]), 0.1, 0.5
    factor = np.linalg.cholesky(0.6 * np.eye(4) + 0.4)

    def call(prices: Any, time: float) -> Array:
        return black(prices, 100, volatility * math.sqrt(time))

    def moved(prices: Any, time: float, z: Array) -> Array:
        spread = volatility * math.sqrt(time)
        return prices * np.exp(spread * (z @ factor.T - spread / 2))

    today, delta = call(100, maturity), ndtr(volatility * math.sqrt(maturity) / 2)

    def net(values: Array, s: Array) -> Array:
        return (values - today - delta * (s - 100)).sum(axis=-1)

    def loss(s: Array, z: Array) -> Array:
        return net(np.maximum(moved(s[:, None], maturity - horizon, z) - 100, 0), s[:, None])

    problem = nq.NestedProblem(
        outer_dim=4, inner_dim=4, scenario=lambda y: moved(100, horizon, y), loss=loss
    )
    return Case(
        problem,
        nq.ExpectedShortfall(0.975),
        10.037976,
        0.1,
        exact_error=2e-5,
        exact_loss=lambda s: net(call(s, maturity - horizon), s),
        source=f"Short calls on four stocks, hedged to zero delta. {SAMPLED}",
    )


def _initial_margin() -> Case:
    """Return a butterfly's delta at a random time, by the likelihood ratio method."""
    rate, volatility, last = 0.1, 0.3, 1 - 5 / 252
    strikes, sizes = np.array([50, 100, 150]), np.array([1, -2, 1])

    def moved(spot: Any, time: Any, z: Array) -> Array:
        return spot * np.exp((rate - volatility**2 / 2) * time + volatility * np.sqrt(time) * z)

    def payoff(spot: Array) -> Array:
        return np.maximum(spot[..., None] - strikes, 0) @ sizes

    def scenario(y: Array) -> Array:
        time = last * ndtr(y[:, 0])
        return np.column_stack([time, moved(90, time, y[:, 1])])

    def loss(s: Array, z: Array) -> Array:
        left, spot, z = 1 - s[:, :1], s[:, 1:], z[..., 0]
        change = payoff(moved(spot, left, z)) - payoff(spot)
        return math.exp(-rate) * change * z / (volatility * np.sqrt(left))

    def g(s: Array) -> Array:
        left = 1 - s[:, :1]
        forward, spread = s[:, 1:] * np.exp(rate * left), volatility * np.sqrt(left)
        deltas = ndtr(np.log(forward / strikes) / spread + spread / 2)
        return math.exp(-rate) * (forward * deltas) @ sizes

    def mean_at(root: float) -> float:
        time = root * root
        law = laws.of_one_normal(
            lambda t: g(np.column_stack([np.full_like(t, time), moved(90, time, t)]))
        )
        # |g| is 2·max(g, 0) − g. As g is a martingale, its mean is today's.
        return 2 * law(0)[1] - g(np.array([[0, 90]]))[0]

    # The mean is smooth in the square root of the time.
    roots, weights = laws.gauss_legendre([0, math.sqrt(last)], 0.1)
    return Case(
        nq.NestedProblem(outer_dim=2, inner_dim=1, scenario=scenario, loss=loss),
        nq.Expectation(np.abs),
        2 * roots * weights @ list(map(mean_at, roots)) / last,
        0.2,
        exact_loss=g,
        source="The initial margin of a butterfly, as the mean size of its delta. Quadrature.",
    )


_VAR, _ES = nq.ValueAtRisk, nq.ExpectedShortfall
CASES = {
    "put": lambda: _put(_VAR(0.99), 1e-3),
    "put, probability": lambda: _put(nq.Probability(0.476887), 3e-4),
    "put, ES": lambda: _put(_ES(0.99), 1e-3),
    "32 calls": _calls,
    "Giles and Haji-Ali": lambda: _giles_haji_ali(_VAR(0.975), 5e-4),
    "Giles and Haji-Ali, probability": lambda: _giles_haji_ali(nq.Probability(0.08047772), 4.8e-4),
    "Giles and Haji-Ali, ES": lambda: _giles_haji_ali(_ES(0.975), 5e-4),
    "put-on-call": _put_on_call,
    "insurer": _insurer,
    "barrier stocks": _barrier_stocks,
    "annuity": _annuity,
    "hedged book": _hedged_book,
    "initial margin": _initial_margin,
}
