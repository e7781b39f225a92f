"""The options of Giles's and Haji-Ali's talks on multilevel paths."""

import functools
from typing import Any

import numpy as np

from nestqmc import paths
from nestqmc._types import Array
from nestqmc.suite.base import Case


def max_call(prices: Array) -> Array:
    """Return the payoff of a call at 100 on the highest price."""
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


def _case(
    process: Any, payoff: Any, exact: float, rmse: float, how: str, error: float = 3e-7
) -> functools.partial[Case]:
    """Return a builder. The usual error is that of rounding to six decimals."""
    source = f"Giles's talk on multilevel paths. {how}."
    return functools.partial(Case, process, payoff, exact, rmse, exact_error=error, source=source)


_CALL, _DIGITAL = paths.European(100), paths.Digital(100)
CASES = {
    "european": _case(STOCK, _CALL, 10.450584, 5e-3, "Closed form"),
    "asian": _case(STOCK, paths.Asian(100), 5.7631, 5e-3, "A long multilevel run", 6e-5),
    "lookback": _case(STOCK, paths.Lookback(), 17.216802, 1e-2, "Closed form"),
    "digital": _case(STOCK, _DIGITAL, 0.532325, 2e-4, "Closed form"),
    "barrier": _case(STOCK, paths.Barrier(100, 85), 9.949270, 5e-3, "Closed form"),
    "basket": _case(BASKET, _CALL, 11.35681, 1e-2, "Randomised QMC", 4e-5),
    "basket-digital": _case(BASKET, _DIGITAL, 0.514447, 5e-4, "Randomised QMC", 6e-7),
    "merton": _case(MERTON, _CALL, 4.391246, 5e-3, "Merton's series"),
    "variance-gamma": _case(GAMMA, paths.European(90), 19.099355, 1e-2, "A published value"),
    "nig": _case(NIG, _CALL, 10.41794, 1e-2, "A computed value", 3e-6),
    "bermudan": _case(
        PAIR, paths.Bermudan(max_call, 9), 13.902, 2e-2, "Andersen and Broadie's value", 1e-3
    ),
}
