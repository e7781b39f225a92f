"""Prices that are read before the horizon, as Brownian bridges between today's and those at it.

All assets are drawn together at a few times, the knots. Given those, the readings in each cell
between two knots are independent of all others, and so need only a small Cholesky factor.
"""

import contextlib
import functools
import itertools
from dataclasses import dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.samplers import IID, cholesky_factor, streams
from nestqmc.samplers.base import point_sets

# The factors' entries, and the knots' normals in one scenario: 240 MB.
MAX_SIZE = 3 * 10**7
# Cells shrink until their factors hold about this many entries, but not below the second number of
# readings, where the knots would take more than the cells save.
_ENTRIES, _LEAST_CELL = 2**23, 32
# Each of the two normals that seed the rest is cut into so many steps a deviation. Another
# machine's rounding then all but never changes a seed.
_SEED_STEPS = 2**16
# LAPACK's factor is `cholesky_factor`'s unless a pivot is this small a share of its deviation.
_LEAST_PIVOT = 1e-4


@dataclass(frozen=True)
class Bridges:
    """The departures of some log-prices from their means given the prices at the horizon."""

    # Of each reading, in order of time.
    times: Array
    assets: Array
    # Maps normals to yearly log-returns.
    factor: Array
    covariance: Array
    horizon: float
    # The most readings in a cell, and the most outer normals. Those that are needed beyond that
    # are a pseudo-random function of two of them.
    cell: int
    most_normals: int

    def __post_init__(self) -> None:
        size = sum(len(rows) ** 2 for rows in self._cells) + self._needed
        _checks.integer("the size of the bridges to the horizon", size, 0, MAX_SIZE)

    @property
    def dim(self) -> int:
        """The number of outer normals that it takes."""
        return min(self._needed, self.most_normals)

    @property
    def width(self) -> int:
        """About how many numbers one scenario holds on the way."""
        return self._needed + len(self.times)

    def __call__(self, y: Array, precision: type) -> Array:
        """Map normals (n, dim) to departures (n, readings)."""
        z, count, size = self._normals(y, precision), len(self._knots), len(self.factor)
        out, used = np.zeros((len(y), len(self.times)), z.dtype), count * size
        if count:
            # The leading factor comes first, so that it gets normals that QMC can place.
            out += self._from_knots(z[:, :used].reshape(len(y), size, count))
        for rows, lower in zip(self._cells, self._factors, strict=True):
            part = z[:, used : used + len(rows)] @ lower.T.astype(precision, copy=False)
            out[:, rows.start : rows.stop] += part
            used += len(rows)
        return out

    def _normals(self, y: Array, precision: type) -> Array:
        if self._needed <= self.most_normals:
            return y.astype(precision, copy=False)
        steps = np.floor(y[:, -2:] * _SEED_STEPS).astype(int).tolist()
        keys = np.array([streams.address(*pair) for pair in steps], np.uint64)
        more = point_sets(IID(), keys, 0, self._needed - self.most_normals + 2, 1, precision)
        return np.hstack([y[:, :-2], more[:, :, 0]], dtype=precision)

    def _from_knots(self, z: Array) -> Array:
        """Draw the knots from normals (n, assets, knots), and interpolate between them."""
        left, size = self.horizon - np.r_[0, self._knots], len(self.factor)
        pinned = np.zeros((len(left) + 1, len(z), size), z.dtype)
        for k, step in enumerate(np.sqrt(np.diff(1 / left)).tolist()):
            pinned[k + 1] = (
                float(left[k + 1] / left[k]) * pinned[k] + float(left[k + 1] * step) * z[..., k]
            )
        inside = pinned[1:-1].reshape(-1, size)
        inside[:] = inside @ self.factor.T.astype(z.dtype)
        returns, (before, share) = pinned.swapaxes(1, 2), self._places
        out = returns[before, self.assets]
        if share.any():
            out += share[:, None].astype(z.dtype) * (returns[before + 1, self.assets] - out)
        return out.T

    @functools.cached_property
    def _knots(self) -> Array:
        if len(self.times) <= self.cell:
            return np.empty(0)
        knots, held = [], 0
        cell = min(self.cell, max(_ENTRIES // len(self.times), _LEAST_CELL))
        for time, count in zip(*np.unique(self.times, return_counts=True), strict=True):
            # A price today is not random.
            if (held := held + count) > cell and time > 0:
                knots.append(time)
                held = 0
        return np.array(knots)

    @functools.cached_property
    def _edges(self) -> Array:
        return np.r_[0, self._knots, self.horizon]

    @functools.cached_property
    def _places(self) -> tuple[Array, Array]:
        """The last edge up to each reading, and how far the reading lies towards the next."""
        before = np.searchsorted(self._edges, self.times, side="right") - 1
        return before, (self.times - self._edges[before]) / np.diff(self._edges)[before]

    @functools.cached_property
    def _cells(self) -> list[range]:
        starts = np.r_[0, np.searchsorted(self.times, self._knots, side="right")]
        ends = np.searchsorted(self.times, self._edges[1:])
        return list(filter(None, itertools.starmap(range, zip(starts, ends, strict=True))))

    @functools.cached_property
    def _needed(self) -> int:
        return len(self._knots) * len(self.factor) + sum(map(len, self._cells))

    @functools.cached_property
    def _factors(self) -> list[Array]:
        factors = []
        for rows in self._cells:
            length, assets = np.diff(self._edges)[self._places[0][rows[0]]], self.assets[rows]
            t = self._places[1][rows]
            bridge = length * np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
            factors.append(_cholesky(bridge * self.covariance[np.ix_(assets, assets)]))
        return factors


def _cholesky(covariance: Array) -> Array:
    with contextlib.suppress(np.linalg.LinAlgError):
        lower = np.linalg.cholesky(covariance)
        if (np.diag(lower) > _LEAST_PIVOT * np.sqrt(np.diag(covariance))).all():
            return lower
    return cholesky_factor(covariance)
