"""The assets' joint law, and the real-world prices that make up a scenario."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.kernels.payoffs import lognormal
from nestqmc.models.book.early import Bridges
from nestqmc.models.book.instruments import Asset, Position, fixing_times, underlyings

# Up to this many early prices take one outer normal each, as version-1 checkpoints assume.
_ONE_CELL = 4000
# Otherwise, a cell holds this many readings or one for each asset, which balances it with a knot;
# and so many outer normals go to the bridges, since neither QMC nor a search could use more.
_CELL, _BRIDGE_NORMALS = 256, 256
# Scenarios are made in tiles of at most so many rows and so many numbers, which stay in the cache.
_TILE_ROWS, _TILE_NUMBERS = 512, 2**19
# Fewer rows than this would not fill the vector registers.
_LEAST_ROWS = 16
# The share of the largest variance by which a factor may be off. Single precision passes.
_FACTOR_ERROR = 1e-5


class Economy:
    """Assets as arrays, with the horizon and the risk-free rate."""

    def __init__(
        self,
        assets: Sequence[Asset],
        correlation: Array,
        horizon: float,
        rate: float,
        factor: Callable[[Array], Array],
    ) -> None:
        self.horizon, self.rate, self.size = horizon, rate, len(assets)
        self.index = {asset.name: i for i, asset in enumerate(assets)}
        self.spot, self.volatility, self.drift, self.dividend = np.array(
            [(a.spot, a.volatility, a.drift, a.dividend) for a in assets], float
        ).T
        self.covariance = covariance = correlation * np.outer(self.volatility, self.volatility)
        self.factor = _checks.returned("factor", factor(covariance), covariance.shape)
        if (
            np.abs(self.factor @ self.factor.T - covariance).max()
            > _FACTOR_ERROR * covariance.max()
        ):
            raise ValueError("factor must return a matrix A with AAᵀ equal to the covariance")

    @functools.cached_property
    def single_factor(self) -> Array:
        """The factor in single precision."""
        return self.factor.astype(np.float32)

    def implied(self, position: Position, asset: Array | int) -> Array:
        """Return the volatility at which a position values an asset."""
        own = position.volatility
        return self.volatility[asset] if own is None else np.full(np.shape(asset), own)

    def stretch(self, position: Position, asset: Array | int) -> Array | float:
        """Return the factor that gives an asset's returns a position's volatility."""
        if position.volatility is None:
            return 1.0
        if position.volatility and not self.volatility[asset].all():
            raise ValueError(
                "an option that is simulated at its own volatility needs a risky asset"
            )
        return position.volatility / np.maximum(self.volatility[asset], 1e-100)

    def growth(self, position: Position, asset: Array | int, time: Array | float) -> Array:
        """Return the factor on a spot that centres its risk-neutral lognormal after `time`."""
        variance = self.implied(position, asset) ** 2
        return np.exp((self.rate - self.dividend[asset] - variance / 2) * time)


class Market:
    """A table of the prices that are known at the horizon.

    Its columns are the spots at the horizon, then the earlier prices that positions read. A
    `compact` one has the same law, from fewer outer normals.
    """

    def __init__(self, economy: Economy, positions: Iterable[Position], compact: bool) -> None:
        self.economy, horizon, size = economy, economy.horizon, economy.size
        early = sorted({pair for p in positions for pair in _early_readings(p, economy)})
        pairs = [*((horizon, i) for i in range(size)), *early]
        self._columns = {pair: column for column, pair in enumerate(pairs)}
        self.times, self.assets = np.array([t for t, _ in pairs]), np.array([i for _, i in pairs])
        centre = (economy.drift - economy.volatility**2 / 2)[self.assets] * self.times
        # Each column's median.
        self.levels = economy.spot[self.assets] * np.exp(centre)
        compact |= len(early) > _ONE_CELL
        self._bridges = Bridges(
            times=self.times[size:],
            assets=self.assets[size:],
            factor=economy.factor,
            covariance=economy.covariance,
            horizon=horizon,
            cell=max(_CELL, size) if compact else _ONE_CELL,
            most_normals=_BRIDGE_NORMALS if compact else _ONE_CELL,
        )
        self.outer_dim = size + self._bridges.dim

    def column(self, name: str, time: float) -> int:
        """Return the table's column for an asset at `time`, or at the horizon if earlier."""
        return self._columns[min(time, self.economy.horizon), self.economy.index[name]]

    def tiles(self, y: Array) -> Iterator[Array]:
        """Cut outer normals into the rows whose tables are made at once."""
        fitting = _TILE_NUMBERS // (self.economy.size + self._bridges.width)
        rows = min(max(fitting, _LEAST_ROWS), _TILE_ROWS)
        return (y[i : i + rows] for i in range(0, max(len(y), 1), rows))

    def moves(self, y: Array, precision: type = np.float64) -> Array:
        """Return the logs of the table's prices over their medians, for outer normals y."""
        size, horizon = self.economy.size, self.economy.horizon
        factor = self.economy.single_factor if precision is np.float32 else self.economy.factor
        moves: Array = y[:, :size].astype(precision, copy=False) @ factor.T
        moves *= math.sqrt(horizon)
        if len(self.times) == size:
            return moves
        early = moves[:, self.assets[size:]] * (self.times[size:] / horizon).astype(precision)
        return np.hstack([moves, early + self._bridges(y[:, size:], precision)])

    def prices(self, y: Array) -> Array:
        """Return the table for outer normals y."""
        table = np.ascontiguousarray(self.moves(y), float)
        lognormal(table, self.levels)
        return table


def _early_readings(position: Position, economy: Economy) -> list[tuple[float, int]]:
    """Return the times and assets of the prices that a position reads before the horizon."""
    if position.instrument == "stock":
        return []
    times = fixing_times(position)
    early = times[: np.searchsorted(times, economy.horizon)].tolist()
    return [(time, economy.index[name]) for time in early for name in underlyings(position)]
