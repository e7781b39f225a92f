"""Implied volatilities from market prices."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from nestqmc._types import Array
from nestqmc.models.book.instruments import (
    MAX_IMPLIED,
    Asset,
    Position,
    altered,
    sign_of,
    underlyings,
)

# Each halves the bracket, and these leave 10⁻¹⁴.
_BISECTIONS = 50


def with_volatilities(
    positions: Sequence[Position], assets: Sequence[Asset], rate: float
) -> list[Position]:
    """Return the positions with each market price turned into its volatility."""
    found, priced = list(positions), [k for k, p in enumerate(positions) if p.price is not None]
    volatilities = implied_volatilities([found[k] for k in priced], assets, rate).tolist()
    for k, volatility in zip(priced, volatilities, strict=True):
        if np.isnan(volatility):
            p = found[k]
            raise ValueError(
                f"no volatility gives the {p.instrument} on {underlyings(p)[0]!r} that is struck "
                f"at {p.strike:g} its price of {p.price:g}"
            )
        found[k] = altered(found[k], volatility=volatility, price=None)
    return found


def implied_volatilities(
    positions: Sequence[Position], assets: Sequence[Asset], rate: float
) -> Array:
    """Return the volatility that gives each call or put its price, or NaN if none does."""
    named = {asset.name: asset for asset in assets}
    held = [named[underlyings(p)[0]] for p in positions]
    rows = [
        (sign_of(p), p.strike, p.maturity, p.price, asset.spot, asset.dividend)
        for p, asset in zip(positions, held, strict=True)
    ]
    sign, strike, time, price, spot, dividend = np.array(rows, float).reshape(-1, 6).T
    share, cash = spot * np.exp(-dividend * time), strike * np.exp(-rate * time)

    def value(volatility: Array) -> Array:
        spread = np.maximum(volatility * np.sqrt(time), 1e-100)
        with np.errstate(divide="ignore"):
            d = np.log(share / cash) / spread + spread / 2
        return sign * (share * ndtr(sign * d) - cash * ndtr(sign * (d - spread)))

    low, high = np.zeros(len(rows)), np.full(len(rows), float(MAX_IMPLIED))
    possible = (value(low) < price) & (price < value(high))
    for _ in range(_BISECTIONS):
        dear = value(middle := (low + high) / 2) > price
        low, high = np.where(dear, low, middle), np.where(dear, middle, high)
    return np.where(possible, (low + high) / 2, np.nan)
