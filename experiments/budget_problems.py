"""The problems of the budget study, each with a reference value that no estimator sees."""

import functools
import math

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import norm

import nestqmc as nq


def barrier_stocks():
    """Return Liang, Luo and Zhang's up-and-out calls on ten stocks, with one step to maturity."""
    volatility, rate, horizon, maturity = 0.2, 0.05, 1 / 52, 1 / 12
    strikes, barrier, left = np.array([90.0, 100.0, 110.0]), 120.0, maturity - horizon
    factor = nq.samplers.cholesky_factor(0.7 * np.eye(10) + 0.3)

    def clear(start, end, time):
        """Return the chance that a bridge stays below the barrier."""
        product = np.log(barrier / start).clip(0) * np.log(barrier / end).clip(0)
        return -np.expm1(-2 * product / (volatility**2 * time))

    def paid(prices):
        return sum(np.maximum(prices - strike, 0) for strike in strikes)

    # The published threshold and shortfall hold only if today's value, too, is taken with the
    # time that is left at the horizon: 125.46, where the whole month gives 129.86.
    t, spread = np.linspace(-9, 9, 200_001), volatility * math.sqrt(left)
    ends = 100 * np.exp(rate * left + spread * (t - spread / 2))
    values = paid(ends) * clear(100, ends, left) * norm.pdf(t) * (t[1] - t[0])
    today = 10 * math.exp(-rate * left) * values.sum()

    def moved(prices, drift, time, z):
        return prices * np.exp((drift - volatility**2 / 2) * time + volatility * time**0.5 * z)

    def scenario(y):
        prices = moved(100, 0.08, horizon, y[:, :10] @ factor.T)
        # A stock that has been knocked out starts on its barrier.
        return np.where(ndtr(y[:, 10:]) < clear(100, prices, horizon), prices, barrier)

    def loss(s, z):
        prices = moved(s[:, None], rate, left, z[..., :10] @ factor.T)
        alive = ndtr(z[..., 10:]) < clear(s[:, None], prices, left)
        return today - math.exp(-rate * left) * (paid(prices) * alive).sum(axis=2)

    problem = nq.NestedProblem(outer_dim=20, inner_dim=20, scenario=scenario, loss=loss)
    return problem, nq.Probability(26.77202), 0.1


def annuity():
    """Return a guarantee on a fund's geometric mean over ten years, after the first of them."""
    volatility, rate, years, guarantee = 0.18, 0.03, 10, 115.0
    # The log of the mean is normal, and a year's return counts in each later year's price.
    loads = volatility * np.arange(years - 1, 0, -1) / years
    drift = (rate - volatility**2 / 2) * (years - 1) / 2
    discount, spread = math.exp(-rate * (years - 1)), np.linalg.norm(loads)

    def scenario(y):
        return 100 * np.exp(0.06 - volatility**2 / 2 + volatility * y)

    def loss(s, z):
        returns = (rate - volatility**2 / 2 + volatility * z).cumsum(axis=2)
        return discount * np.maximum(guarantee - s * np.exp(returns.sum(axis=2) / years), 0)

    fund = scenario(ndtri(0.005))
    d = (math.log(guarantee / fund) - drift) / spread
    exact = guarantee * ndtr(d) - fund * math.exp(drift + spread**2 / 2) * ndtr(d - spread)
    problem = nq.NestedProblem(outer_dim=1, inner_dim=years - 1, scenario=scenario, loss=loss)
    return problem, nq.ValueAtRisk(0.995), discount * exact


def hedged_book():
    """Return short calls on four stocks, hedged to zero delta, so that every direction loses."""
    volatility, horizon, maturity = np.array([0.2, 0.25, 0.3, 0.35]), 0.1, 0.5
    factor = nq.samplers.cholesky_factor(0.6 * np.eye(4) + 0.4)

    def call(prices, time):
        spread = volatility * math.sqrt(time)
        d = np.log(prices / 100) / spread + spread / 2
        return prices * ndtr(d) - 100 * ndtr(d - spread)

    def moved(prices, time, z):
        spread = volatility * math.sqrt(time)
        return prices * np.exp(spread * (z @ factor.T - spread / 2))

    today, delta = call(100, maturity), ndtr(volatility * math.sqrt(maturity) / 2)

    def net(values, s):
        return (values - today - delta * (s - 100)).sum(axis=-1)

    def loss(s, z):
        return net(np.maximum(moved(s[:, None], maturity - horizon, z) - 100, 0), s[:, None])

    scenario = functools.partial(moved, 100, horizon)
    # 2²¹ scenarios, at the calls' exact values, give the shortfall to about 0.02%.
    s = scenario(nq.samplers.Sobol().normal(1, 2**21, 4, seed=0)[0])
    g = np.sort(net(call(s, maturity - horizon), s))
    problem = nq.NestedProblem(outer_dim=4, inner_dim=4, scenario=scenario, loss=loss)
    return problem, nq.ExpectedShortfall(0.975), g[round(0.975 * len(g)) :].mean()


def _calls():
    book = nq.models.call_portfolio(32)
    return book, nq.Probability(book.threshold), 0.383893


_BUILDERS = {
    "put": lambda: (nq.models.single_put(), nq.ValueAtRisk(0.99), 1.22053405),
    "32 calls": _calls,
    "Giles and Haji-Ali": lambda: (nq.models.giles_haji_ali(), nq.ValueAtRisk(0.975), 0.08047772),
    "insurer": lambda: (nq.models.life_insurer(), nq.ValueAtRisk(0.995), 252.758739),
    "barrier stocks": barrier_stocks,
    "annuity": annuity,
    "hedged book": hedged_book,
}
NAMES = list(_BUILDERS)


@functools.cache
def case(name):
    """Return a problem, its quantity and the quantity's true value."""
    return _BUILDERS[name]()
