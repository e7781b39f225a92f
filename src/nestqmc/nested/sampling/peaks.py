"""Importance sampling of a log mean's inner points, from laws fitted in each scenario.

Newton's method finds the peaks (modes) of X times the normal density, with the same number of
iterations in every scenario. A search that has converged restarts elsewhere, to find further peaks.
Laplace's approximation fits a normal law to each. The importance density is a defensive mixture of
those laws, of wider copies, and of the true law, which bounds the likelihood ratio.
"""

import functools
import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, ndtr, softmax

from nestqmc._types import Array, Keys
from nestqmc.execution.pieces import spread
from nestqmc.nested.problem import FARTHEST
from nestqmc.nested.sampling.inner import Inner
from nestqmc.samplers import streams
from nestqmc.samplers.base import point_sets

# The finite-difference step as a share of the peak's estimated width, and the first such estimate.
# So long a step is robust to rounding and kinks, and adapts to peaks of any width.
_STEP, _FIRST_WIDTH = 0.7, 0.05
# The initial trust radius, which spans most of the normals' range.
_FIRST_RADIUS = 3.0
# No peak is taken to be wider than this, where the true law has width 1.
_WIDEST = 1.5
# A search has converged once the next step would raise the log-density by less than this.
_CONVERGED = 0.05
# A point within this many widths of a peak is on that peak.
_SAME_PEAK = 2.0
# This share of a peak's points come from a law that is wider by 1 + the second number / √dim.
_WIDE_SHARE, _WIDER = 0.25, 2.0


@dataclass(frozen=True)
class Fits:
    """Normal laws, each fitted at one point: arrays that begin with axes (rows, laws)."""

    centres: Array
    # Orthonormal columns, and the law's standard deviation along each.
    axes: Array
    widths: Array
    # The logarithm of the integral under each; −inf for a law that is only a placeholder.
    masses: Array
    # Whether the search had converged at the point.
    tops: Array

    def distances(self, law: int, points: Array) -> Array:
        """Return the squared distances of points (rows, m, dim) from a law, in its widths."""
        along = (points - self.centres[:, law, None]) @ np.ascontiguousarray(self.axes[:, law])
        return ((along / self.widths[:, law, None]) ** 2).sum(axis=2)

    def take(self, laws: Array) -> "Fits":
        """Return each row's laws of the given numbers, (rows, k)."""
        rows = np.arange(len(laws))[:, None]
        return Fits(*(x[rows, laws] for x in vars(self).values()))

    def heaviest(self, count: int, masses: Array | None = None) -> "Fits":
        """Return the laws of the `count` heaviest distinct peaks, by `masses` if given."""
        masses, chosen, kept = np.array(self.masses if masses is None else masses), [], []
        for _ in range(count):
            chosen.append(masses.argmax(axis=1))
            kept.append(masses.max(axis=1))
            near = self.take(chosen[-1][:, None]).distances(0, self.centres) < _SAME_PEAK**2
            masses[near] = -np.inf
        return replace(self.take(np.column_stack(chosen)), masses=np.column_stack(kept))


@functools.lru_cache(maxsize=8)
def stencil(dim: int) -> Array:
    """Return the offsets that give a value, a gradient and a Hessian."""
    unit, (i, j) = np.eye(dim), np.triu_indices(dim, 1)
    return np.vstack([np.zeros(dim), unit, -unit, unit[i] + unit[j]])


def find_peaks(log_density: Callable[[Array], Array], rows: int, starts: Array) -> Fits:
    """Run Newton's method with restarts, and return a Laplace approximation for each iteration.

    There are as many iterations as `starts` (iterations, dim). `log_density` maps points (rows, m,
    dim) to values (rows, m), of which any may be −inf.
    """
    dim, fits = starts.shape[1], []
    tried, radius = np.zeros(rows, int), np.full(rows, _FIRST_RADIUS)
    # The best point since the last restart, with its log-density, Newton step, axes and widths.
    base, level, step = np.zeros((rows, dim)), np.full(rows, -np.inf), np.zeros((rows, dim))
    axes, widths = np.tile(np.eye(dim), (rows, 1, 1)), np.full((rows, dim), _FIRST_WIDTH)
    for _ in starts:
        length = np.sqrt((step**2).sum(axis=1))
        moved = np.minimum(length, radius)
        point = base + step * (moved / np.maximum(length, 1e-300))[:, None]
        point = np.where(np.isneginf(level)[:, None], starts[tried], point)
        value, new_step, gain, new_axes, new_widths = _newton(log_density, point, axes, widths)
        better = value > level
        radius = np.where(better, np.maximum(radius, 2 * moved), moved / 4)
        base[better], level[better], step[better] = point[better], value[better], new_step[better]
        axes[better], widths[better] = new_axes[better], new_widths[better]
        # Steps that keep failing, though far shorter than the peak is wide, are at a kink or edge.
        top = np.where(better, gain < _CONVERGED, radius < _CONVERGED * widths.min(axis=1))
        converged = (top & better)[:, None]
        mass = level + np.where(top & better, gain, 0) + np.log(widths).sum(axis=1)
        fits.append((base + converged * step, axes.copy(), widths.copy(), mass, top))
        again = top | np.isneginf(level)
        tried[again] = (tried[again] + 1) % len(starts)
        level[again], radius[again], step[again] = -np.inf, _FIRST_RADIUS, 0
        axes[again], widths[again] = np.eye(dim), _FIRST_WIDTH
    return Fits(*(np.stack(parts, axis=1) for parts in zip(*fits, strict=True)))


def _newton(
    log_density: Callable[[Array], Array], point: Array, axes: Array, widths: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Return the log-density, the Newton step, its predicted gain, and the axes and widths."""
    dim, spans = point.shape[1], _STEP * widths
    values = log_density(point[:, None] + (stencil(dim) * spans[:, None]) @ _transposed(axes))
    centre = values[:, 0]
    with np.errstate(invalid="ignore"):
        changes = values - centre[:, None]
    # Past the edge of its support, a density is taken to fall as the fitted law does.
    changes = np.where(
        np.isfinite(changes), changes, -(_STEP**2) / 2 * (stencil(dim) ** 2).sum(axis=1)
    )
    up, down, (i, j) = (
        changes[:, 1 : dim + 1],
        changes[:, dim + 1 : 2 * dim + 1],
        np.triu_indices(dim, 1),
    )
    differences = np.zeros((len(point), dim, dim))
    differences[:, i, j] = differences[:, j, i] = changes[:, 2 * dim + 1 :] - up[:, i] - up[:, j]
    differences[:, range(dim), range(dim)] = up + down
    curvatures, turn = np.linalg.eigh(differences / (spans[:, :, None] * spans[:, None]))
    # Where the log-density is convex, the curvature's magnitude still gives a sensible step length.
    precisions = np.maximum(np.abs(curvatures), _WIDEST**-2)
    slopes = (((up - down) / (2 * spans))[:, None] @ turn)[:, 0]
    axes = axes @ turn
    step = ((slopes / precisions)[:, None] @ _transposed(axes))[:, 0]
    return centre, step, (slopes**2 / precisions).sum(axis=1) / 2, axes, precisions**-0.5


def _transposed(matrices: Array) -> Array:
    return np.ascontiguousarray(matrices.swapaxes(1, 2))


@dataclass(frozen=True)
class Peaks:
    """How peaks are searched for, in the first coordinates of normals that may be rotated."""

    rotation: Array | None
    # The starting points of Newton's method, (iterations, searched coordinates).
    starts: Array
    # The number of peaks that get a mixture component, for each output.
    count: int
    # The share of points from the true law.
    plain: float

    @property
    def evaluations(self) -> int:
        """The search's evaluations for one output in one scenario."""
        return len(self.starts) * len(stencil(self.starts.shape[1]))


@dataclass(frozen=True, kw_only=True)
class PeakInner(Inner):
    """Inner importance sampling whose samples are log X plus the log likelihood ratio."""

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

        def log_density(x: Array) -> Array:
            # Each output has its own search, but one call of the loss serves them all.
            points = x.reshape(len(s), -1, x.shape[2])
            rest = np.zeros((self.dim - x.shape[2], *points.shape[:2]))
            logs = lenient._logs(s, points, rest, call).reshape(len(s), outputs, -1, outputs)
            own = np.einsum("nkmk->nkm", logs).reshape(x.shape[:2])
            return np.where(np.isfinite(own), own - (x**2).sum(axis=2) / 2, -np.inf)

        return find_peaks(log_density, len(s) * outputs, self.peaks.starts)

    def _draw(self, s: Array, fits: Fits, shocks: Array, call: int) -> tuple[Array, Array]:
        """Return log X at points of the fitted laws, and the log of their density over the true."""
        rank, outputs = self.peaks.starts.shape[1], math.prod(self.each)
        best = fits.heaviest(self.peaks.count)
        # Shares go by the square root of the mass, so that small peaks still get points. With no
        # peak at all, any law will do.
        shares = softmax(np.maximum(best.masses, -1e300) / 2, axis=1).reshape(len(s), -1) / outputs
        laws = Fits(*(x.reshape(len(s), -1, *x.shape[2:]) for x in vars(best).values()))
        widenings = (1.0, 1 - _WIDE_SHARE), (1 + _WIDER / math.sqrt(rank), _WIDE_SHARE)
        parts = [(k, *x) for k in range(shares.shape[1]) for x in widenings]
        normals = np.ascontiguousarray(shocks[1 : rank + 1].transpose(1, 2, 0))
        x, edge = normals.copy(), np.full((len(s), 1), self.peaks.plain)
        u = ndtr(shocks[0])
        for k, wider, share in parts:
            turn = _transposed(laws.axes[:, k])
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
        # The density is negligible so far out, so where the loss fails there, X is taken to be
        # zero.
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
    """Return the log likelihood ratios, when a share `plain` of the points has the true law."""
    return -np.logaddexp(math.log(plain), math.log1p(-plain) + ratio)
