"""Positions with no closed form, laid out as tables for the kernel.

Each becomes two legs on the same normals: its payoff from today's spots, less its payoff from the
scenario. The inner mean of the first is V₀, so the error of V₀ is part of the inner error, and it
cancels much of the second's noise.

Only each position's own law matters to an expectation, so positions need not share one path. All
take their leading normal from the same correlated set, whatever their maturities, and the rest of
a path from one more shared set. The inner dimension is the number of assets plus the longest
schedule, however many dates the book holds.
"""

import array
import collections
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.kernels.payoffs import MAX, MIN, SUM
from nestqmc.models.book.instruments import (
    BARRIERS,
    MULTI_ASSET,
    Holding,
    Position,
    fixing_times,
    kind_of,
    sign_of,
    underlyings,
)
from nestqmc.models.book.market import Market

MAX_LOADINGS = 3 * 10**7
_LEG = np.dtype(
    [
        (name, "i8")
        for name in ("first", "end", "how", "state", "knock_in", "group", "today", "several")
    ]
    + [(name, "f8") for name in ("sign", "strike", "barrier", "amount")]
)
_PRICE = np.dtype([("first", "i8"), ("end", "i8"), ("level", "f8")])
_COMBINE: dict[int, Callable[..., Array]] = {SUM: np.add, MAX: np.maximum, MIN: np.minimum}
# How each kind of option combines the prices that it reads.
_HOW = {
    "basket": SUM,
    "asian": SUM,
    "best_of": MAX,
    "up_and_in": MAX,
    "up_and_out": MAX,
    "worst_of": MIN,
    "down_and_in": MIN,
    "down_and_out": MIN,
}


@dataclass(frozen=True, slots=True)
class _Contract:
    """A position as the weighted prices that it reads, and how it combines them."""

    position: Position
    group: int
    names: tuple[str, ...]
    times: Array
    weights: Array
    how: int

    @classmethod
    def of(cls, position: Position, group: int) -> "_Contract":
        kind, names, times = kind_of(position), underlyings(position), fixing_times(position)
        if kind in MULTI_ASSET:
            times = np.repeat(times, len(names))
        else:
            names *= len(times)
        how = _HOW[kind]
        default = np.full(len(times), 1 / len(times) if how == SUM else 1.0)
        weights = default if position.weights is None else np.array(position.weights, float)
        return cls(position, group, names, times, weights, how)

    @property
    def knock_in(self) -> bool:
        kind = kind_of(self.position)
        return kind in BARRIERS and kind.endswith("in")


class _Aggregates:
    """Combines the prices that many contracts have read, all of one shape at a time."""

    def __init__(self, pasts: Sequence[tuple[_Contract, Array]]) -> None:
        members = collections.defaultdict(list)
        for i, (contract, columns) in enumerate(pasts):
            members[contract.how, len(columns)].append(
                (i, columns, contract.weights[: len(columns)])
            )
        self._count = len(pasts)
        self._groups: list[tuple[Any, ...]] = [
            (how, *map(np.array, zip(*rows, strict=True))) for (how, _), rows in members.items()
        ]

    def __call__(self, table: Array) -> Array:
        out = np.empty((len(table), self._count))
        for how, places, columns, weights in self._groups:
            out[:, places] = functools.reduce(
                _COMBINE[how], (table[:, c] * w for c, w in zip(columns.T, weights.T, strict=True))
            )
        return out


class Exotics:
    """The kernel's tables, and the part of a scenario that records what has been fixed.

    The kernel's base rows are the assets' correlated normals, `path_dim` further normals, and the
    logs of the scenario's spots over today's. A scenario is the spots, each group's known loss, and
    states.
    """

    def __init__(
        self,
        holdings: Sequence[Holding],
        market: Market,
        build: Callable[[Array], Array],
        groups: int,
    ) -> None:
        self._market, self._economy, self._groups = market, market.economy, groups
        contracts = [_Contract.of(*holding) for holding in holdings]
        self.path_dim = max((len(set(c.times)) - 1 for c in contracts), default=0)
        # Contracts with the same past share its state.
        self._states: dict[tuple[int, bytes, bytes], int] = {}
        self._pasts: list[tuple[_Contract, Array]] = []
        self._expired: list[tuple[_Contract, Array]] = []
        legs = []
        # Typed arrays, since a large book has millions of entries.
        levels, counts, sources, loadings = (array.array(code) for code in "dqid")
        paths = functools.lru_cache(256)(functools.partial(_path, build))
        for contract in contracts:
            for start, state in self._starts(contract):
                level, matrix, rows = self._prices(contract, start, paths)
                legs.append(self._leg(contract, start, state, len(levels), len(level)))
                used = matrix != 0
                levels.frombytes(level.tobytes())
                counts.frombytes(used.sum(axis=1).tobytes())
                sources.frombytes(rows[used].tobytes())
                loadings.frombytes(matrix[used].tobytes())
            _checks.integer("the size of the book's paths", len(loadings), 0, MAX_LOADINGS)
        prices = np.zeros(len(levels), _PRICE)
        prices["level"], prices["end"] = levels, np.cumsum(counts)
        prices["first"][1:] = prices["end"][:-1]
        self.tables = np.array(legs, _LEG), prices, np.array(sources), np.array(loadings)

    def known(self, table: Array) -> tuple[Array, Array]:
        """Return each group's loss from payoffs made by the horizon, and the live states."""
        live, expired = self._readers
        aggregates, loss = expired(table), np.zeros((len(table), self._groups))
        if self._expired:
            sign, strike, barrier, side, knock_in, amount, last, group = self._settlements
            # Without a barrier, the NaN compares as not hit.
            due = (side * (aggregates - barrier) >= 0) == knock_in
            paid_on = np.where(np.isnan(barrier), aggregates, table[:, last.astype(int)])
            owners = sparse.csr_array(
                (amount, (np.arange(len(amount)), group.astype(int))), (len(amount), self._groups)
            )
            loss -= (np.maximum(sign * (paid_on - strike), 0) * due) @ owners
        return loss, live(table)

    @functools.cached_property
    def _readers(self) -> tuple[_Aggregates, _Aggregates]:
        return _Aggregates(self._pasts), _Aggregates(self._expired)

    @functools.cached_property
    def _settlements(self) -> Array:
        """The expired contracts' terms, one row for each term."""
        rows = []
        for contract, columns in self._expired:
            p, side = contract.position, 1 if contract.how == MAX else -1
            terms = sign_of(p), p.strike, p.barrier or math.nan, side, contract.knock_in
            amount = self._amount(contract, self._economy.horizon)
            rows.append((*terms, amount, columns[-1], contract.group))
        return np.array(rows, float).T

    def _starts(self, contract: _Contract) -> list[tuple[float | None, int]]:
        """Record a contract's past, and return its legs' starts (None for today) and states."""
        market, horizon = self._market, self._economy.horizon
        fixed = zip(contract.names, contract.times.tolist(), strict=True)
        columns = np.array([market.column(name, t) for name, t in fixed if t <= horizon], int)
        if len(columns) == len(contract.times):
            self._expired.append((contract, columns))
            return [(None, -1)]
        if not len(columns):
            return [(None, -1), (horizon, -1)]
        past = contract.how, columns.tobytes(), contract.weights[: len(columns)].tobytes()
        if past not in self._states:
            self._states[past] = self._economy.size + self._groups + len(self._pasts)
            self._pasts.append((contract, columns))
        return [(None, -1), (horizon, self._states[past])]

    def _amount(self, contract: _Contract, time: float) -> float:
        position = contract.position
        return position.quantity * math.exp(-self._economy.rate * ((position.maturity or 0) - time))

    def _leg(
        self, contract: _Contract, start: float | None, state: int, first: int, count: int
    ) -> tuple[float, ...]:
        p = contract.position
        amount = self._amount(contract, 0) if start is None else -self._amount(contract, start)
        terms = sign_of(p), p.strike or 0, p.barrier or math.nan, amount
        kind = contract.how, state, contract.knock_in, contract.group, start is None
        several = kind_of(p) in MULTI_ASSET
        return first, first + count, *kind, several, *terms

    def _prices(
        self, contract: _Contract, start: float | None, paths: Callable[[bytes], Array]
    ) -> tuple[Array, Array, Array]:
        """Return the levels of a leg's prices, their loadings, and those loadings' base rows."""
        economy, position = self._economy, contract.position
        live = contract.times > (-1 if start is None else start)
        time = contract.times[live] - (start or 0)
        asset = np.array([economy.index[name] for name in contract.names])[live]
        level = contract.weights[live] * economy.spot[asset] * economy.growth(position, asset, time)
        path = np.sqrt(time)[:, None] if time[0] == time[-1] else paths(time.tobytes())
        matrix = np.empty((len(time), path.shape[1] + 1))
        matrix[:, 0] = path[:, 0] * economy.stretch(position, asset)
        matrix[:, 1:-1] = path[:, 1:] * economy.implied(position, asset)[:, None]
        matrix[:, -1] = start is not None
        rows = np.empty(matrix.shape, np.int32)
        rows[:, 0], rows[:, -1] = asset, economy.size + self.path_dim + asset
        rows[:, 1:-1] = np.arange(economy.size, economy.size + path.shape[1] - 1)
        return level, matrix, rows


def _path(build: Callable[[Array], Array], packed: bytes) -> Array:
    """Return the matrix that maps normals to a Brownian motion at some times."""
    times = np.frombuffer(packed)
    # A fixing today is not random.
    return np.pad(build(times[times > 0]), ((int(times[0] == 0), 0), (0, 0)))
