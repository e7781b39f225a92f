"""Positions with no closed form, laid out as tables for the kernel.

Each becomes two legs on the same normals: its payoff from today's spots, less its payoff from the
scenario. The inner mean of the first is V₀, so the error of V₀ is part of the inner error, and it
cancels much of the second's noise.

Only each position's own law matters to an expectation, so positions need not share one path. All
take their leading normal from the same correlated set, whatever their maturities, and the rest of
a path from one more shared set. The inner dimension is the number of assets plus the longest
schedule, however many dates the book holds.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.kernels.payoffs import MAX, MIN, SUM
from nestqmc.models.book.instruments import BARRIERS, MULTI_ASSET, Position
from nestqmc.models.book.market import Market

MAX_LOADINGS = 3 * 10**7
_LEG = np.dtype(
    [(name, "i8") for name in ("first", "end", "how", "state", "knock_in")]
    + [(name, "f8") for name in ("sign", "strike", "barrier", "amount")]
)
_PRICE = np.dtype([("first", "i8"), ("end", "i8"), ("level", "f8")])
_REDUCE: dict[int, Callable[..., Array]] = {SUM: np.sum, MAX: np.max, MIN: np.min}


@dataclass(frozen=True)
class _Contract:
    """A position as the weighted prices that it reads, and how it combines them."""

    position: Position
    names: tuple[str, ...]
    times: Array
    weights: Array
    how: int

    @classmethod
    def of(cls, position: Position) -> "_Contract":
        kind, names, times = position._kind, position._names, position._times
        if kind in MULTI_ASSET:
            times = np.repeat(times, len(names))
        else:
            names *= len(times)
        how = SUM if kind in ("basket", "asian") else MAX if kind[:2] in ("be", "up") else MIN
        default = np.full(len(times), 1 / len(times) if how == SUM else 1.0)
        weights = default if position.weights is None else np.array(position.weights, float)
        return cls(position, names, times, weights, how)

    def payoff(self, aggregate: Array, last: Array) -> Array:
        p = self.position
        if p.barrier is None:
            return np.maximum(p._sign * (aggregate - p.strike), 0)
        hit = aggregate >= p.barrier if self.how == MAX else aggregate <= p.barrier
        return np.maximum(p._sign * (last - p.strike), 0) * (hit == p._kind.endswith("in"))


class Exotics:
    """The kernel's tables, and the part of a scenario that records what has been fixed.

    The kernel's base rows are the assets' correlated normals, `path_dim` further normals, and the
    logs of the scenario's spots over today's. A scenario is the spots, one known loss, and states.
    """

    def __init__(
        self, positions: Sequence[Position], market: Market, build: Callable[[Array], Array]
    ) -> None:
        self._market = market
        contracts = [_Contract.of(position) for position in positions]
        self.path_dim = max((len(set(c.times)) - 1 for c in contracts), default=0)
        self._pasts: list[tuple[_Contract, Array]] = []
        self._expired: list[tuple[_Contract, Array]] = []
        legs, counts, sources, loadings = [], [], [], []
        levels: list[float] = []
        paths, total = functools.lru_cache(256)(lambda times: build(np.array(times))), 0
        for contract in contracts:
            for start, state in self._starts(contract):
                level, matrix, rows = self._prices(contract, start, paths)
                legs.append(self._leg(contract, start, state, len(levels), len(level)))
                levels += list(level)
                used = matrix != 0
                counts += list(used.sum(axis=1))
                sources.append(rows[used].astype(np.int32))
                loadings.append(matrix[used])
                total = _checks.integer(
                    "the size of the book's paths", total + used.sum(), 0, MAX_LOADINGS
                )
        ends = np.cumsum(counts, dtype=int)
        self.tables = (
            np.array(legs, _LEG),
            np.array(list(zip(ends - counts, ends, levels, strict=True)), _PRICE),
            np.concatenate([np.empty(0, np.int32), *sources]),
            np.concatenate([np.empty(0), *loadings]),
        )

    def known(self, table: Array) -> tuple[Array, list[Array]]:
        """Return the loss from payoffs made by the horizon, and the live contracts' states."""

        def aggregate(contract: _Contract, columns: Array) -> Array:
            return _REDUCE[contract.how](
                table[:, columns] * contract.weights[: len(columns)], axis=1
            )

        market, loss = self._market, np.zeros(len(table))
        for contract, columns in self._expired:
            paid = contract.payoff(aggregate(contract, columns), table[:, columns[-1]])
            loss -= paid * self._amount(contract, market.horizon)
        return loss, [aggregate(*past) for past in self._pasts]

    def _starts(self, contract: _Contract) -> list[tuple[float | None, int]]:
        """Record a contract's past, and return its legs' starts (None for today) and states."""
        market = self._market
        fixed = zip(contract.names, contract.times, strict=True)
        columns = np.array(
            [market.column(name, t) for name, t in fixed if t <= market.horizon], int
        )
        if len(columns) == len(contract.times):
            self._expired.append((contract, columns))
            return [(None, -1)]
        if len(columns):
            self._pasts.append((contract, columns))
        return [
            (None, -1),
            (market.horizon, market.size + len(self._pasts) if len(columns) else -1),
        ]

    def _amount(self, contract: _Contract, time: float) -> float:
        position = contract.position
        return position.quantity * math.exp(-self._market.rate * ((position.maturity or 0) - time))

    def _leg(
        self, contract: _Contract, start: float | None, state: int, first: int, count: int
    ) -> tuple[float, ...]:
        p = contract.position
        amount = self._amount(contract, 0) if start is None else -self._amount(contract, start)
        knock_in = p._kind in BARRIERS and p._kind.endswith("in")
        terms = p._sign, p.strike or 0, p.barrier or math.nan, amount
        return first, first + count, contract.how, state, knock_in, *terms

    def _prices(
        self, contract: _Contract, start: float | None, paths: Callable[[tuple[float, ...]], Array]
    ) -> tuple[Array, Array, Array]:
        """Return the levels of a leg's prices, their loadings, and those loadings' base rows."""
        market = self._market
        live = contract.times > (-1 if start is None else start)
        time = contract.times[live] - (start or 0)
        asset = np.array([market.index[name] for name in contract.names])[live]
        level = contract.weights[live] * market.spot[asset] * market.growth(asset, time)
        if time[0] == time[-1]:
            path = np.sqrt(time)[:, None]
        else:
            # A fixing today is not random.
            path = np.pad(paths(tuple(time[time > 0])), ((int(time[0] == 0), 0), (0, 0)))
        scaled = path[:, 1:] * market.volatility[asset, None]
        matrix = np.column_stack([path[:, 0], scaled, np.full(len(time), float(start is not None))])
        further = np.tile(market.size + np.arange(scaled.shape[1]), (len(time), 1))
        return level, matrix, np.column_stack([asset, further, market.size + self.path_dim + asset])
