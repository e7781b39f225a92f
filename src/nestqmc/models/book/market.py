"""The assets' joint law, and the real-world prices that make up a scenario."""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.kernels.payoffs import lognormal
from nestqmc.models.book.instruments import Asset
from nestqmc.samplers import cholesky_factor

MAX_EARLY_PRICES = 4000


class Market:
    """Assets as arrays, and a table of the prices that are known at the horizon.

    The table's columns are the spots at the horizon, then the earlier prices that positions read.
    """

    def __init__(
        self,
        assets: Sequence[Asset],
        correlation: Array,
        horizon: float,
        rate: float,
        factor: Callable[[Array], Array],
        readings: Iterable[tuple[str, float]],
    ) -> None:
        self.horizon, self.rate, self.size = horizon, rate, len(assets)
        self.index = {asset.name: i for i, asset in enumerate(assets)}
        self.spot, self.volatility, drift, self.dividend = np.array(
            [(a.spot, a.volatility, a.drift, a.dividend) for a in assets], float
        ).T
        covariance = correlation * np.outer(self.volatility, self.volatility)
        self.factor = _checks.returned("factor", factor(covariance), covariance.shape)
        if np.abs(self.factor @ self.factor.T - covariance).max() > 1e-5 * covariance.max():
            raise ValueError("factor must return a matrix A with AAᵀ equal to the covariance")

        early = sorted({(time, self.index[name]) for name, time in readings if time < horizon})
        _checks.integer(
            "the number of prices read before the horizon", len(early), 0, MAX_EARLY_PRICES
        )
        pairs = [*((horizon, i) for i in range(self.size)), *early]
        self._columns = {pair: column for column, pair in enumerate(pairs)}
        time, asset = np.array([t for t, _ in pairs]), np.array([i for _, i in pairs])
        self._levels = self.spot[asset] * np.exp((drift - self.volatility**2 / 2)[asset] * time)
        self._loadings = np.zeros((len(pairs), len(pairs)))
        self._loadings[:, : self.size] = self.factor[asset] * (time / math.sqrt(horizon))[:, None]
        if early:
            # Given the prices at the horizon, the earlier ones follow Brownian bridges.
            t, i = time[self.size :], asset[self.size :]
            bridge = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t) / horizon)
            self._loadings[self.size :, self.size :] = cholesky_factor(
                bridge * covariance[np.ix_(i, i)]
            )

    @property
    def outer_dim(self) -> int:
        """Number of normals in a scenario, and of columns in the table."""
        return len(self._levels)

    def column(self, name: str, time: float) -> int:
        """Return the table's column for an asset at `time`, or at the horizon if earlier."""
        return self._columns[min(time, self.horizon), self.index[name]]

    def prices(self, y: Array) -> Array:
        """Return the table for outer normals y."""
        table = y @ self._loadings.T
        lognormal(table, self._levels)
        return table

    def growth(self, asset: Array | int, time: Array | float) -> Array:
        """Return the factor on a spot that centres its risk-neutral lognormal after `time`."""
        return np.exp((self.rate - self.dividend[asset] - self.volatility[asset] ** 2 / 2) * time)
