"""Positions on one asset at one date, valued by the Black–Scholes formulas."""

from collections.abc import Sequence

import numpy as np

from nestqmc._types import Array
from nestqmc.kernels.payoffs import black_scholes
from nestqmc.models.book.instruments import (
    LINEAR,
    TIME_DECIMALS,
    Holding,
    kind_of,
    sign_of,
    underlyings,
)
from nestqmc.models.book.market import Market

_LEG = np.dtype(
    [(name, "i8") for name in ("column", "group", "linear", "digital")]
    + [(name, "f8") for name in ("sign", "growth", "spread", "strike", "amount")]
)


class ClosedForm:
    """Stock, forwards, calls, puts and digitals, held as the kernel's table."""

    def __init__(self, holdings: Sequence[Holding], market: Market, groups: int) -> None:
        self._groups, economy = groups, market.economy
        today, self._legs = _legs(holdings, market)
        # Each group's value.
        self.today = _values(economy.spot[:, None], today, groups)[:, 0]
        sizes = today["growth"] * economy.spot[today["column"]] + today["strike"]
        # The size of the terms that are summed, which sets the rounding.
        self.gross = float(np.abs(today["amount"]) @ np.where(today["digital"], 1, sizes))

    def loss(self, prices: Array) -> Array:
        """Return V₀ − V_τ, (groups, n), from the market's table transposed."""
        return self.today[:, None] - _values(prices, self._legs, self._groups)

    def sharpest(self, widths: Array, levels: Array, most: int) -> Array:
        """Mark the largest that jump or bend within a width of their column's log-price."""
        legs, marked = self._legs, np.zeros(len(self._legs), bool)
        sharp = np.flatnonzero((legs["spread"] < widths[legs["column"]]) & (legs["linear"] == 0))
        steps = np.where(legs["digital"], 1, (widths * levels)[legs["column"]])
        sizes = np.abs(legs["amount"] * steps)[sharp]
        marked[sharp[np.argsort(-sizes, kind="stable")[:most]]] = True
        return marked

    def by_column(self, prices: Array, marked: Array) -> Array:
        """Return the value of the marked on each of the table's columns, shaped like `prices`."""
        legs = self._legs[marked]
        legs["group"] = legs["column"]
        return _values(prices, legs, len(prices))

    def of_marked(self, moves: Array, levels: Array, marked: Array) -> Array | float:
        """Return the value of the marked, from the market's moves (n, columns)."""
        if not len(legs := self._legs[marked]):
            return 0.0
        columns, legs["column"] = np.unique(legs["column"], return_inverse=True)
        legs["group"] = 0
        return _values(levels[columns, None] * np.exp(moves[:, columns].T, dtype=float), legs, 1)[0]


def _legs(holdings: Sequence[Holding], market: Market) -> list[Array]:
    """Return the terms today, and at the horizon. A past payoff has earned interest."""
    economy, common = market.economy, np.zeros(len(holdings), _LEG)
    positions = [position for position, _ in holdings]
    names = [underlyings(p)[0] for p in positions]
    stock = np.array([p.instrument == "stock" for p in positions], bool)
    stated = np.round([p.maturity or 0 for p in positions], TIME_DECIMALS)
    maturity = np.where(stock, economy.horizon, stated)
    asset = np.array([economy.index[name] for name in names], int)
    own = np.array([p.volatility for p in positions], float)
    volatility = np.where(np.isnan(own), economy.volatility[asset], own)
    quantity = np.array([p.quantity for p in positions], float)
    common["group"] = [group for _, group in holdings]
    common["linear"] = [p.instrument in LINEAR for p in positions]
    common["digital"] = [kind_of(p) == "digital" for p in positions]
    common["sign"] = [sign_of(p) for p in positions]
    common["strike"] = np.where(stock, 0, [p.strike or 0 for p in positions])
    columns = [market.column(*pair) for pair in zip(names, maturity.tolist(), strict=True)]

    def at(time: float, column: Sequence[int] | Array) -> Array:
        legs, ahead = common.copy(), np.where(stock, 0, maturity - time)
        left = np.maximum(ahead, 0)
        legs["column"], legs["spread"] = column, volatility * np.sqrt(left)
        legs["growth"] = np.exp((economy.rate - economy.dividend[asset]) * left)
        legs["amount"] = quantity * np.exp(-economy.rate * ahead)
        return legs

    return [at(0, asset), at(economy.horizon, columns)]


def _values(prices: Array, legs: Array, groups: int) -> Array:
    out = np.zeros((groups, prices.shape[1]))
    if len(legs):
        prices = np.ascontiguousarray(prices, float)
        with np.errstate(divide="ignore", invalid="ignore"):
            black_scholes(prices, np.log(prices), legs, out)
    return out
