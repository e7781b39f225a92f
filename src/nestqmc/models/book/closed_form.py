"""Positions on one asset at one date, valued by the Black–Scholes formulas."""

import math
from collections.abc import Sequence

import numpy as np

from nestqmc._types import Array
from nestqmc.kernels.payoffs import black_scholes
from nestqmc.models.book.instruments import Position, fixing_times, kind_of, sign_of, underlyings
from nestqmc.models.book.market import Market

# Scenarios that are valued at once.
_TILE = 512
_LEG = np.dtype(
    [(name, "i8") for name in ("column", "linear", "digital")]
    + [(name, "f8") for name in ("sign", "growth", "spread", "strike", "amount")]
)


class ClosedForm:
    """Stock, forwards, calls, puts and digitals, held as the kernel's table."""

    def __init__(self, positions: Sequence[Position], market: Market) -> None:
        today, self._legs = (
            np.array([_leg(p, market, time) for p in positions], _LEG)
            for time in (0.0, market.horizon)
        )
        self.today = float(_value(market.spot[None], today)[0])

    def loss(self, table: Array) -> Array:
        """Return V₀ − V_τ from the market's table of prices."""
        tiles = (table[i : i + _TILE] for i in range(0, len(table), _TILE))
        return self.today - np.concatenate([_value(tile, self._legs) for tile in tiles])


def _leg(p: Position, market: Market, time: float) -> tuple[float, ...]:
    """Return a position's terms today, or at the horizon. A past payoff has earned interest."""
    name, stock = underlyings(p)[0], p.instrument == "stock"
    asset, maturity = market.index[name], time if stock else fixing_times(p)[-1]
    left = max(maturity - time, 0)
    return (
        market.column(name, maturity) if time else asset,
        stock or p.instrument == "forward",
        kind_of(p) == "digital",
        sign_of(p),
        math.exp((market.rate - market.dividend[asset]) * left),
        market.volatility[asset] * math.sqrt(left),
        0 if stock else p.strike or 0,
        p.quantity * math.exp(-market.rate * (maturity - time)),
    )


def _value(table: Array, legs: Array) -> Array:
    prices = np.ascontiguousarray(table.T, float)
    with np.errstate(divide="ignore", invalid="ignore"):
        return black_scholes(prices, np.log(prices), legs)
