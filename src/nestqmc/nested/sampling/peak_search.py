"""Find the peaks of many log-densities at once, by Newton's method at a fixed cost.

Every row takes the same number of iterations. One that has climbed a peak starts again elsewhere,
so the iterations that a hard row needs are an easy row's search for further peaks.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nestqmc._types import Array

# Differences span this share of the peak's width as last seen, which is at first taken to be the
# second number. They then bear rounding, kinks and peaks of any width.
_STEP, _FIRST_WIDTH = 0.7, 0.05
# A first step may cross most of the normals' range.
_FIRST_RADIUS = 3.0
# No peak is taken to be wider than this, where the true law has width 1.
_WIDEST = 1.5
# A climb has ended once the next step would gain less than this in the logarithm.
_ARRIVED = 0.05
# A point within this many widths of a peak is on that peak.
_SAME_PEAK = 2.0


@dataclass(frozen=True)
class Fits:
    """Normal laws, each fitted at one point: arrays that begin with axes (rows, laws)."""

    centres: Array
    # Orthonormal columns, and the law's standard deviation along each.
    axes: Array
    widths: Array
    # The logarithm of the integral under each; −inf for a law that is only a placeholder.
    masses: Array
    # Whether the point was the top of a peak.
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
        found = self.take(np.column_stack(chosen))
        return Fits(found.centres, found.axes, found.widths, np.column_stack(kept), found.tops)


@functools.lru_cache(maxsize=8)
def stencil(dim: int) -> Array:
    """Return the offsets that give a value, a gradient and a Hessian."""
    unit, (i, j) = np.eye(dim), np.triu_indices(dim, 1)
    return np.vstack([np.zeros(dim), unit, -unit, unit[i] + unit[j]])


def climb(height: Callable[[Array], Array], rows: int, starts: Array) -> Fits:
    """Return one fit for each iteration, of which there are as many as `starts` (iterations, dim).

    `height` maps points (rows, m, dim) to log-densities (rows, m), of which any may be −inf.
    """
    dim, fits = starts.shape[1], []
    tried, radius = np.zeros(rows, int), np.full(rows, _FIRST_RADIUS)
    # The best point of the present climb, with its height, its Newton step and its shape.
    base, level, step = np.zeros((rows, dim)), np.full(rows, -np.inf), np.zeros((rows, dim))
    axes, widths = np.tile(np.eye(dim), (rows, 1, 1)), np.full((rows, dim), _FIRST_WIDTH)
    for _ in starts:
        length = np.sqrt((step**2).sum(axis=1))
        moved = np.minimum(length, radius)
        point = base + step * (moved / np.maximum(length, 1e-300))[:, None]
        point = np.where(np.isneginf(level)[:, None], starts[tried], point)
        value, new_step, gain, new_axes, new_widths = _newton(height, point, axes, widths)
        better = value > level
        radius = np.where(better, np.maximum(radius, 2 * moved), moved / 4)
        base[better], level[better], step[better] = point[better], value[better], new_step[better]
        axes[better], widths[better] = new_axes[better], new_widths[better]
        # Steps that keep failing, though far shorter than the peak is wide, are at a kink or edge.
        top = np.where(better, gain < _ARRIVED, radius < _ARRIVED * widths.min(axis=1))
        arrived = (top & better)[:, None]
        mass = level + np.where(top & better, gain, 0) + np.log(widths).sum(axis=1)
        fits.append((base + arrived * step, axes.copy(), widths.copy(), mass, top))
        again = top | np.isneginf(level)
        tried[again] = (tried[again] + 1) % len(starts)
        level[again], radius[again], step[again] = -np.inf, _FIRST_RADIUS, 0
        axes[again], widths[again] = np.eye(dim), _FIRST_WIDTH
    return Fits(*(np.stack(parts, axis=1) for parts in zip(*fits, strict=True)))


def _newton(
    height: Callable[[Array], Array], point: Array, axes: Array, widths: Array
) -> tuple[Array, Array, Array, Array, Array]:
    """Return the height, the Newton step, what it would gain, and the peak's axes and widths."""
    dim, spans = point.shape[1], _STEP * widths
    values = height(point[:, None] + (stencil(dim) * spans[:, None]) @ _transposed(axes))
    centre = values[:, 0]
    with np.errstate(invalid="ignore"):
        rises = values - centre[:, None]
    # Past the edge of its support, a density is taken to fall as the fitted law does.
    rises = np.where(np.isfinite(rises), rises, -(_STEP**2) / 2 * (stencil(dim) ** 2).sum(axis=1))
    up, down, (i, j) = (
        rises[:, 1 : dim + 1],
        rises[:, dim + 1 : 2 * dim + 1],
        np.triu_indices(dim, 1),
    )
    bends = np.zeros((len(point), dim, dim))
    bends[:, i, j] = bends[:, j, i] = rises[:, 2 * dim + 1 :] - up[:, i] - up[:, j]
    bends[:, range(dim), range(dim)] = up + down
    curvatures, turn = np.linalg.eigh(bends / (spans[:, :, None] * spans[:, None]))
    # Where the density bends upwards, the curvature's size still says how far a step may go.
    precisions = np.maximum(np.abs(curvatures), _WIDEST**-2)
    slopes = (((up - down) / (2 * spans))[:, None] @ turn)[:, 0]
    axes = axes @ turn
    step = ((slopes / precisions)[:, None] @ _transposed(axes))[:, 0]
    return centre, step, (slopes**2 / precisions).sum(axis=1) / 2, axes, precisions**-0.5


def _transposed(matrices: Array) -> Array:
    return np.ascontiguousarray(matrices.swapaxes(1, 2))
