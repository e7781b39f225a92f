"""Positions on one asset at one date, valued by the Black–Scholes formulas."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from nestqmc._types import Array
from nestqmc.models.book.instruments import Position
from nestqmc.models.book.market import Market

# Scenarios times positions that are valued at once.
_TILE = 2**15


class ClosedForm:
    """Stock, forwards, calls, puts and digitals, held as arrays."""

    def __init__(self, positions: Sequence[Position], market: Market) -> None:
        def each(values: list[float]) -> Array:
            return np.array(values, float)

        self._market = market
        stock = np.array([p.instrument == "stock" for p in positions], bool)
        self._linear = stock | np.array([p.instrument == "forward" for p in positions], bool)
        self._digital = np.array([p._kind == "digital" for p in positions], bool)
        self._sign, self._quantity = (
            each([p._sign for p in positions]),
            each([p.quantity for p in positions]),
        )
        self._strike = np.where(stock, 0, each([p.strike or 0 for p in positions]))
        maturity = np.where(stock, market.horizon, each([p._times[-1] for p in positions]))
        self._asset = np.array([market.index[p._names[0]] for p in positions], int)
        columns = [market.column(p._names[0], t) for p, t in zip(positions, maturity, strict=True)]
        self._column, self._remaining = np.array(columns, int), maturity - market.horizon
        self.today = float(
            self._value(market.spot[None, self._asset], np.where(stock, 0, maturity))[0]
        )

    def loss(self, table: Array) -> Array:
        """Return V₀ − V_τ from the market's table of prices."""
        rows = max(_TILE // max(len(self._column), 1), 1)
        tiles = (table[i : i + rows, self._column] for i in range(0, len(table), rows))
        return self.today - np.concatenate([self._value(tile, self._remaining) for tile in tiles])

    def _value(self, price: Array, remaining: Array) -> Array:
        """Return the total value. A negative time left lets a past payoff earn interest."""
        market, time, sign = self._market, np.maximum(remaining, 0), self._sign
        forward = price * np.exp((market.rate - market.dividend[self._asset]) * time)
        spread = market.volatility[self._asset] * np.sqrt(time)
        with np.errstate(all="ignore"):
            lower = sign * (np.log(forward / self._strike) / spread - spread / 2)
        # With no volatility left, a forward exactly at the strike pays nothing.
        lower = np.where(self._linear, np.inf, np.where(np.isnan(lower), -np.inf, lower))
        exercised = ndtr(lower)
        option = sign * (forward * ndtr(lower + sign * spread) - self._strike * exercised)
        discounted = self._quantity * np.exp(-market.rate * remaining)
        return np.where(self._digital, exercised, option) @ discounted
