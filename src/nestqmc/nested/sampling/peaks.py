"""Importance sampling of a log mean's inner points, from laws fitted in each scenario.

Laplace's approximation puts a normal law on each peak of X times the normal density. Points come
from those laws, from wider copies, and from the true law, which bounds the weights.
"""

import functools
import math
import zlib
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from nestqmc._types import Array, Keys
from nestqmc.execution.pieces import spread
from nestqmc.nested.problem import FARTHEST
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.peak_search import Fits, climb, stencil
from nestqmc.samplers import streams
from nestqmc.samplers.base import point_sets

# This share of a peak's points come from a law that is wider by 1 + the second number / √dim.
_WIDE_SHARE, _WIDER = 0.25, 2.0


@dataclass(frozen=True)
class Peaks:
    """How peaks are searched for, in the first coordinates of normals that may be rotated."""

    rotation: Array | None
    # Where the climbs begin, (iterations, searched coordinates).
    starts: Array
    # The peaks that get a law, for each output.
    count: int
    # The share of points from the true law.
    plain: float

    @property
    def evaluations(self) -> int:
        """What the search takes for one output in one scenario."""
        return len(self.starts) * len(stencil(self.starts.shape[1]))


@dataclass(frozen=True, kw_only=True)
class PeakInner(Inner):
    """Inner sampling whose samples are log X plus the logarithm of a weight."""

    peaks: Peaks

    @property
    def overhead(self) -> int:
        """The search's evaluations."""
        return self.peaks.evaluations * math.prod(self.each)

    def trial(self, s: Array, m: int, seed: int) -> tuple[Fits, Array, Array]:
        """Return the search's fits, and what `_draw` makes of them on m points."""
        keys, rows = streams.keys(seed, len(s)), self.calls.rows(len(s), self.overhead + m)
        function = functools.partial(self._trial, m)
        found = spread(function, (s, keys), rows, self.overhead + m, self._law)
        iterations, rank = self.peaks.starts.shape
        ratio, logs, fits = np.split(found, [m, m * (1 + math.prod(self.each))], axis=1)
        fits = fits.reshape(-1, iterations, rank * (rank + 2) + 2)
        centres, widths, axes = np.split(fits[..., 2:], [rank, 2 * rank], axis=2)
        axes = axes.reshape(-1, iterations, rank, rank)
        return Fits(centres, axes, widths, fits[..., 0], fits[..., 1] > 0), logs, ratio

    def _trial(self, m: int, rows: tuple[Array, ...]) -> Array:
        """Return one flat row for each scenario, which is what workers and journals carry."""
        s, keys = rows
        fits = self._search(s, len(s))
        logs, ratio = self._draw(s, fits, self._shocks(keys, 0, m), len(s))
        parts = fits.masses, fits.tops, fits.centres, fits.widths, fits.axes
        flat = np.concatenate([x.reshape(*fits.masses.shape, -1) for x in parts], axis=2)
        return np.hstack([x.reshape(len(s), -1) for x in (ratio, logs, flat)])

    def _search(self, s: Array, call: int) -> Fits:
        """Return every iteration's fit. The rows are each scenario's outputs in turn."""
        outputs, lenient = math.prod(self.each), replace(self, lenient=True)

        def height(x: Array) -> Array:
            # A scenario's outputs climb apart, but in one call.
            points = x.reshape(len(s), -1, x.shape[2])
            rest = np.zeros((self.dim - x.shape[2], *points.shape[:2]))
            logs = lenient._logs(s, points, rest, call).reshape(len(s), outputs, -1, outputs)
            own = np.einsum("nkmk->nkm", logs).reshape(x.shape[:2])
            return np.where(np.isfinite(own), own - (x**2).sum(axis=2) / 2, -np.inf)

        return climb(height, len(s) * outputs, self.peaks.starts)

    def _draw(self, s: Array, fits: Fits, shocks: Array, call: int) -> tuple[Array, Array]:
        """Return log X at points of the fitted laws, and the log of their density over the true."""
        rank, outputs = self.peaks.starts.shape[1], math.prod(self.each)
        best = fits.heaviest(self.peaks.count)
        # Roots keep a lesser peak from being starved. With no peak at all, any law will do.
        shares = softmax(np.maximum(best.masses, -1e300) / 2, axis=1).reshape(len(s), -1) / outputs
        laws = Fits(*(x.reshape(len(s), -1, *x.shape[2:]) for x in vars(best).values()))
        widenings = (1.0, 1 - _WIDE_SHARE), (1 + _WIDER / math.sqrt(rank), _WIDE_SHARE)
        parts = [(k, *x) for k in range(shares.shape[1]) for x in widenings]
        normals = np.ascontiguousarray(shocks[1 : rank + 1].transpose(1, 2, 0))
        x, edge = normals.copy(), np.full((len(s), 1), self.peaks.plain)
        u = ndtr(shocks[0])
        for k, wider, share in parts:
            turn = np.ascontiguousarray(laws.axes[:, k].swapaxes(1, 2))
            moved = laws.centres[:, k, None] + (normals * (wider * laws.widths[:, k, None])) @ turn
            x = np.where((u >= edge)[..., None], moved, x)
            edge = edge + (1 - self.peaks.plain) * share * shares[:, k, None]
        with np.errstate(divide="ignore"):
            densities = [
                np.log(share * shares[:, k, None])
                - np.log(wider * laws.widths[:, k]).sum(axis=1, keepdims=True)
                - laws.distances(k, x) / (2 * wider**2)
                for k, wider, share in parts
            ]
        ratio = logsumexp(np.stack(densities, axis=2), axis=2) + (x**2).sum(axis=2) / 2
        # A loss that fails so far out has no mass to lose.
        far = np.abs(x).max(axis=2) > FARTHEST
        logs = replace(self, lenient=True)._logs(s, x, shocks[rank + 1 :], call)
        logs[far & np.isnan(logs.reshape(*far.shape, -1)).any(axis=2)] = -np.inf
        if not (self.lenient or (logs < np.inf).all()):
            # This raises the model's own error.
            self._logs(s, np.where(far[..., None], normals, x), shocks[rank + 1 :], call)
        return logs, ratio

    def _law(self) -> str:
        return f"{zlib.crc32(self.peaks.starts.tobytes())} {self.peaks.count} {self.peaks.plain}"

    def _shocks(self, keys: Keys, start: int, m: int) -> Array:
        """Return normals, of which the first picks the law."""
        return point_sets(self.sampler, keys, start, m, self.dim + 1).transpose(2, 0, 1)

    def _samples(self, s: Array, shocks: Array, call: int) -> Array:
        return self.weighted_logs(s, shocks, call)

    def weighted_logs(self, s: Array, shocks: Array, call: int) -> Array:
        """Search the scenarios, `call` at a time, and sample them at normals (dim + 1, n, m)."""
        logs, ratio = self._draw(s, self._search(s, call), shocks, call)
        return (logs.T + log_weights(ratio, self.peaks.plain).T).T

    def _logs(self, s: Array, searched: Array, rest: Array, call: int) -> Array:
        """Evaluate the loss, given coordinates (n, m, rank) and the rest as (dim − rank, n, m)."""
        z = np.concatenate([searched.transpose(2, 0, 1), rest])
        return np.array(super()._samples(s, self._shocks_of(z.transpose(1, 2, 0)), call), float)


def log_weights(ratio: Array, plain: float) -> Array:
    """Return the logarithms of the weights, where a share `plain` follows the true law."""
    return -np.logaddexp(math.log(plain), math.log1p(-plain) + ratio)
