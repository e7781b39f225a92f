"""Knock-out options, valued without simulation.

A simulated knock-out jumps at every fixing, which QMC cannot smooth. Its value given survival so
far is instead integrated back from maturity, one fixing at a time, and kept as a table.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from nestqmc._types import Array
from nestqmc.kernels import survival
from nestqmc.models.book.instruments import (
    Holding,
    Position,
    fixing_times,
    kind_of,
    sign_of,
    underlyings,
)
from nestqmc.models.book.market import Economy, Market

_LEG = np.dtype(
    [(name, "f8") for name in ("side", "barrier", "sign", "strike", "low", "high", "carry")]
    + [(name, "f8") for name in ("volatility", "far", "time", "amount", "spread", "centre")]
    + [(name, "i8") for name in ("column", "group", "table", "table_end", "past", "past_end")]
)
# A path from so many deviations away meets the barrier with a chance of 4·10⁻⁸.
_OUT_OF_REACH = 5.5
# A table keeps its accuracy while a path's deviation in logs, and its drift in deviations, are
# both below this.
_MOST_SPREAD = 3.0
# The pairs of panels that an option's steps may join: about a tenth of a second. Fixings that are
# minutes apart in a contract of years need more, and are simulated.
_MOST_WORK = 3 * 10**6


def has_quadrature(position: Position, economy: Economy) -> bool:
    """Say whether a barrier option can be valued here."""
    asset, times = economy.index[underlyings(position)[0]], fixing_times(position)
    volatility, steps = float(economy.implied(position, asset)), np.diff(times)
    spread = volatility * math.sqrt(times[-1])
    drift = abs(economy.rate - economy.dividend[asset] - volatility**2 / 2) * times[-1]
    if not (0 < spread <= _MOST_SPREAD and drift <= _MOST_SPREAD * spread and steps.all()):
        return False
    shortest = steps.min(initial=times[-1])
    panels = _OUT_OF_REACH * math.sqrt(times[-1] / shortest) / survival.PANEL
    bands = 2 * survival.REACH * np.sqrt(steps / shortest) / survival.PANEL
    return bool(panels * bands.sum() <= _MOST_WORK)


class KnockOuts:
    """Knock-outs whose barrier today's spot has not reached, held as the kernel's tables."""

    def __init__(self, holdings: Sequence[Holding], market: Market, groups: int) -> None:
        economy, self._legs = market.economy, np.zeros(len(holdings), _LEG)
        # Each group's value.
        self.today = np.zeros(groups)
        tables, pasts, entries = [np.empty(0)], list[int](), 0
        for leg, (p, group) in zip(self._legs, holdings, strict=True):
            name, times = underlyings(p)[0], fixing_times(p)
            _set_terms(leg, p, economy)
            discount = p.quantity * math.exp(-economy.rate * times[-1])
            self.today[group] += discount * _from_spot(
                leg, times, economy.spot[economy.index[name]]
            )
            tables.append(_table(leg, times[times > economy.horizon] - economy.horizon))
            leg["amount"] = discount * math.exp(economy.rate * economy.horizon)
            leg["column"], leg["group"] = market.column(name, times[-1]), group
            leg["table"], leg["past"] = entries, len(pasts)
            entries += len(tables[-1])
            pasts += [market.column(name, time) for time in times[times <= economy.horizon]]
            leg["table_end"], leg["past_end"] = entries, len(pasts)
        self._tables, self._pasts = np.concatenate(tables), np.array(pasts, int)

    def loss(self, prices: Array) -> Array:
        """Return V₀ − V_τ, (groups, n), from the market's table transposed."""
        logs = np.log(prices) if len(self._legs) else prices
        return self.today[:, None] - self._values(logs, self._legs, len(self.today))

    def sharp(self, widths: Array) -> Array:
        """Mark those that have a fixing by the horizon, or jump within a width of the log-price."""
        legs = self._legs
        return (legs["past_end"] > legs["past"]) | (legs["spread"] < widths[legs["column"]])

    def by_column(self, prices: Array, marked: Array) -> Array:
        """Return the value of the marked on each column, if they have survived."""
        legs = self._legs[marked]
        legs["group"], legs["past_end"] = legs["column"], legs["past"]
        return self._values(np.log(prices), legs, len(prices))

    def of_marked(self, moves: Array, levels: Array, marked: Array) -> Array | float:
        """Return the value of the marked, from the market's moves (n, columns)."""
        if not marked.any():
            return 0.0
        logs = np.add(moves.T, np.log(levels)[:, None], order="C")
        return self._values(logs, self._legs[marked], 1)[0]

    def _values(self, logs: Array, legs: Array, groups: int) -> Array:
        out = np.zeros((groups, logs.shape[1]))
        if len(legs):
            survival.knock_outs(logs, legs, self._tables, self._pasts, out)
        return out


def _set_terms(leg: Any, p: Position, economy: Economy) -> None:
    asset, down = economy.index[underlyings(p)[0]], kind_of(p).startswith("down")
    assert p.strike is not None
    assert p.barrier is not None
    lives = (p.barrier, math.inf) if down else (0, p.barrier)
    pays = (p.strike, math.inf) if sign_of(p) > 0 else (0, p.strike)
    leg["side"], leg["barrier"] = 1 if down else -1, p.barrier
    leg["sign"], leg["strike"] = sign_of(p), p.strike
    leg["low"], leg["high"] = max(lives[0], pays[0]), min(lives[1], pays[1])
    leg["carry"] = economy.rate - economy.dividend[asset]
    leg["volatility"] = economy.implied(p, asset)


def _start(leg: Any, ahead: Array) -> float:
    """Set the terms that depend on the time left, and return the distance's yearly drift."""
    drift = leg["side"] * (leg["carry"] - leg["volatility"] ** 2 / 2)
    leg["time"] = time = ahead[-1] if len(ahead) else 0
    leg["far"] = _OUT_OF_REACH * leg["volatility"] * math.sqrt(time) + max(-drift * time, 0)
    return float(drift)


def _from_spot(leg: Any, times: Array, spot: float) -> float:
    _start(leg, ahead := times[times > 0])
    u = leg["side"] * math.log(spot / leg["barrier"])
    if len(ahead) < 2 or u >= leg["far"]:
        return survival.at_maturity(leg, u, leg["time"])
    return survival.mean_payoffs(leg, ahead, np.array([u]))[0]


def _table(leg: Any, ahead: Array) -> Array:
    """Return the mean payoffs from the horizon, or none where a formula gives them."""
    drift = _start(leg, ahead)
    first = ahead[0] if len(ahead) else 0
    leg["spread"], leg["centre"] = leg["volatility"] * math.sqrt(first), -drift * first
    if len(ahead) < 2:
        return np.empty(0)
    distances = survival.table_distances(leg["far"], leg["spread"], leg["centre"])
    return survival.mean_payoffs(leg, ahead, distances)
