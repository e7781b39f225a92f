"""The test cases of Giles's and Haji-Ali's talks, with reference values."""

from typing import NamedTuple

import numpy as np

from nestqmc import paths


class Case(NamedTuple):
    process: object
    payoff: object
    reference: float | None
    rmse: float
    # How far the reference itself may be off.
    slack: float = 0.0


def max_call(prices):
    return np.maximum(prices.max(axis=1) - 100, 0)


STOCK = paths.GBM(volatility=0.2, rate=0.05)
BASKET = paths.GBM(
    initial=[100] * 5, volatility=[0.25, 0.3, 0.35, 0.4, 0.45], correlation=0.25, rate=0.05
)
MERTON = paths.merton(
    volatility=0.15, jump_rate=0.1, jump_mean=-0.9, jump_volatility=0.45, maturity=0.25, rate=0.05
)
GAMMA = paths.VarianceGamma(volatility=0.12, skew=-0.14, clock_variance=0.2, rate=0.1)
NIG = paths.NIG(volatility=0.1836, skew=-0.1313, clock_variance=1.2819, rate=0.05)
PAIR = paths.GBM(initial=[100, 100], volatility=0.2, dividend=0.1, rate=0.05, maturity=3)

CASES = {
    "european": Case(STOCK, paths.European(100), 10.450584, 5e-3),
    "asian": Case(STOCK, paths.Asian(100), 5.763, 5e-3, 2e-3),
    "lookback": Case(STOCK, paths.Lookback(), 17.216802, 1e-2),
    "digital": Case(STOCK, paths.Digital(100), 0.532325, 2e-4),
    "barrier": Case(STOCK, paths.Barrier(100, 85), 9.949270, 5e-3),
    "basket": Case(BASKET, paths.European(100), 11.3569, 1e-2, 1e-4),
    "basket-digital": Case(BASKET, paths.Digital(100), 0.5145, 5e-4, 1e-4),
    "basket-lookback": Case(BASKET, paths.Lookback(), None, 2e-2),
    "merton": Case(MERTON, paths.European(100), 4.391246, 5e-3),
    "variance-gamma": Case(GAMMA, paths.European(90), 19.099355, 1e-2),
    "nig": Case(NIG, paths.European(100), 10.41794, 1e-2),
    "bermudan": Case(PAIR, paths.Bermudan(max_call, 9), 13.902, 2e-2),
}
