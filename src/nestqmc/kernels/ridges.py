"""Ridge functions whose means under normal noise are known, and the loops that fit them."""

import math

import numpy as np

from nestqmc._types import Array
from nestqmc.kernels.elementary import exp, normal_cdf
from nestqmc.kernels.jit import inline, kernel, reduction

# A unit is u itself, the smooth hinge uΦ(u) + φ(u), the smooth step Φ(u), the exponential eᵘ, or
# the square u². The exponential goes on as 1 + u past 0, so that it cannot explode beyond the data.
LINEAR, HINGE, STEP, EXPONENTIAL, SQUARE = range(5)
_PEAK = 1 / math.sqrt(2 * math.pi)
# φ is 10⁻³² here. Further out, products of it would be subnormal numbers, which are slow.
_FLAT = 12.0
# Knots that are tried on each side of 0.
_HALF_BINS = 32
# Columns of a product that are worked on together, while they stay in the cache.
_STRIP = 512


@inline
def _cdf_and_density(u: float) -> tuple[float, float]:
    u = min(max(u, -_FLAT), _FLAT)
    # The exponent is spelled as in `normal_cdf`, so that the compiler computes it once.
    return normal_cdf(u), exp(u * u * -0.5) * _PEAK


@inline
def _exponential(u: float) -> tuple[float, float]:
    slope = exp(min(max(u, -0.5 * _FLAT**2), 0.0))
    return slope + max(u, 0.0), slope


@inline
def _mean_exponential(u: float, spread: float) -> float:
    x = u / spread
    cdf, density = _cdf_and_density(x)
    t = max(x + spread, 30.0)
    # Mills's ratio takes over before the two factors overflow and underflow.
    far = density / t * (1 - (1 - 3 / (t * t)) / (t * t))
    near = exp(max(u + spread * spread / 2, -0.5 * _FLAT**2)) * normal_cdf(-min(x + spread, 30.0))
    return (near if t == 30 else far) + (1 + u) * cdf + spread * density


@kernel
def activate(u: Array, kinds: Array, slopes: Array) -> None:
    """Replace arguments u, of shape (units, n), by the units' values, and write their slopes."""
    for k in range(u.shape[0]):
        if kinds[k] == HINGE:
            for i in range(u.shape[1]):
                cdf, density = _cdf_and_density(u[k, i])
                u[k, i], slopes[k, i] = u[k, i] * cdf + density, cdf
        elif kinds[k] == STEP:
            for i in range(u.shape[1]):
                u[k, i], slopes[k, i] = _cdf_and_density(u[k, i])
        elif kinds[k] == EXPONENTIAL:
            for i in range(u.shape[1]):
                u[k, i], slopes[k, i] = _exponential(u[k, i])
        elif kinds[k] == SQUARE:
            for i in range(u.shape[1]):
                u[k, i], slopes[k, i] = u[k, i] * u[k, i], 2 * u[k, i]
        else:
            for i in range(u.shape[1]):
                slopes[k, i] = 1


@kernel
def add_units(u: Array, kinds: Array, heights: Array, spreads: Array, total: Array) -> None:
    """Add to `total` each unit's height, times its mean under normal noise of some spread."""
    for k in range(u.shape[0]):
        height, spread = heights[k], spreads[k]
        width = math.sqrt(1 + spread * spread)
        shrink = 1 / width
        if kinds[k] == HINGE:
            for i in range(u.shape[1]):
                cdf, density = _cdf_and_density(shrink * u[k, i])
                total[i] += height * (u[k, i] * cdf + width * density)
        elif kinds[k] == STEP:
            for i in range(u.shape[1]):
                total[i] += height * _cdf_and_density(shrink * u[k, i])[0]
        elif kinds[k] == LINEAR:
            for i in range(u.shape[1]):
                total[i] += height * u[k, i]
        elif kinds[k] == SQUARE:
            for i in range(u.shape[1]):
                total[i] += height * (u[k, i] * u[k, i] + spread * spread)
        elif spread < 1e-12:
            for i in range(u.shape[1]):
                total[i] += height * _exponential(u[k, i])[0]
        else:
            for i in range(u.shape[1]):
                total[i] += height * _mean_exponential(u[k, i], spread)


@reduction
def add_products(
    a: Array,
    rows_a: Array,
    b: Array,
    rows_b: Array,
    first: int,
    factors: Array,
    residuals: Array,
    sketch: Array,
    sums: Array,
) -> None:
    """Add v = ``a[rows_a] * b[rows_b, first:] * factors`` to a sketch, without storing v.

    The rows of `sums` gain Σ v·r, Σ v² and Σ v²·r², for the residuals r.
    """
    at = np.uintp(first)
    for p in range(len(rows_a)):
        k, j, pull, square, local = rows_a[p], rows_b[p], 0.0, 0.0, 0.0
        for i in range(np.uintp(a.shape[1])):
            v = a[k, i] * b[j, at + i] * factors[i]
            sketch[p, i] += v
            vr = v * residuals[i]
            pull, square, local = pull + vr, square + v * v, local + vr * vr
        sums[0, p] += pull
        sums[1, p] += square
        sums[2, p] += local


def best_knots(u: Array, weights: Array, residuals: Array) -> Array:
    """Return the gains and the places, each (2, rows), of the best hinge and step along each row.

    A gain is the weighted sum of squares that the shape explains, beyond a line.
    """
    places, sums = np.empty(u.shape[1], np.uint32), np.empty((2 * _HALF_BINS, 5))
    _scan_knots(u, weights, weights * residuals, places, sums, out := np.zeros((2, 2, len(u))))
    return out


@kernel
def _scan_knots(
    u: Array, weights: Array, pulls: Array, places: Array, sums: Array, out: Array
) -> None:
    half = len(sums) // 2
    for k in range(u.shape[0]):
        for place in range(2 * half):
            for j in range(5):
                sums[place, j] = 0
        # The bins have equal widths in u / (3 + |u|).
        for i in range(u.shape[1]):
            places[i] = min(half + half * u[k, i] / (3 + abs(u[k, i])), 2 * half - 1)
        for i in range(u.shape[1]):
            at, x, w, pull = places[i], u[k, i], weights[i], pulls[i]
            sums[at, 0] += w
            sums[at, 1] += w * x
            sums[at, 2] += w * x * x
            sums[at, 3] += pull
            sums[at, 4] += pull * x
        for place in range(2 * half - 2, -1, -1):
            for j in range(5):
                sums[place, j] += sums[place + 1, j]
        n, su, suu, sr, sru = sums[0, 0], sums[0, 1], sums[0, 2], sums[0, 3], sums[0, 4]
        variance, slope = max(suu - su * su / n, 1e-12), sru - su * sr / n
        for place in range(1, 2 * half):
            knot = 3 * (place - half) / (half - abs(place - half))
            w, wu, wuu = sums[place, 0], sums[place, 1], sums[place, 2]
            for is_step in range(2):
                # For the shape f: Σf, Σfu, Σf² and Σfr, less what a line in u explains.
                if is_step:
                    f, fu, ff, fr = w, wu, w, sums[place, 3]
                else:
                    f, fu = wu - knot * w, wuu - knot * wu
                    ff, fr = fu - knot * f, sums[place, 4] - knot * sums[place, 3]
                covariance = fu - f * su / n
                left = ff - f * f / n - covariance * covariance / variance
                pull = fr - f * sr / n - covariance * slope / variance
                gain = pull * pull / (abs(left) + 1e-9 * ff + 1e-3)
                if gain > out[0, is_step, k]:
                    out[0, is_step, k], out[1, is_step, k] = gain, knot


def product(a: Array, b: Array, part: slice = slice(None)) -> Array:
    """Return ``a @ b[:, part]``, passing over a's zeros.

    Unlike BLAS, it rounds a column alike whatever is beside it.
    """
    first, end, _ = part.indices(b.shape[1])
    out, used = np.empty((len(a), end - first)), np.empty(a.shape[1], np.uintp)
    _write_product(np.ascontiguousarray(a, float), np.ascontiguousarray(b, float), first, out, used)
    return out


@kernel
def _write_product(a: Array, b: Array, first: int, out: Array, used: Array) -> None:
    # Unsigned indices spare the test for negative ones, which would keep a loop from vectorising.
    for start in range(0, out.shape[1], _STRIP):
        to, at = np.uintp(start), np.uintp(first + start)
        length = np.uintp(min(_STRIP, out.shape[1] - start))
        for k in range(a.shape[0]):
            count = 0
            for j in range(a.shape[1]):
                used[count] = j
                count += a[k, j] != 0
            for i in range(length):
                out[k, to + i] = 0
            for n in range(0, count - 3, 4):
                p, q, r, s = used[n], used[n + 1], used[n + 2], used[n + 3]
                ap, aq, ar, as_ = a[k, p], a[k, q], a[k, r], a[k, s]
                for i in range(length):
                    half = out[k, to + i] + ap * b[p, at + i] + aq * b[q, at + i]
                    out[k, to + i] = half + ar * b[r, at + i] + as_ * b[s, at + i]
            for n in range(count - count % 4, count):
                p = used[n]
                ap = a[k, p]
                for i in range(length):
                    out[k, to + i] += ap * b[p, at + i]
