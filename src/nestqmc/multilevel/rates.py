"""Rates of decay across levels, and the bias that they imply."""

import math

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel.error_bars import LevelEstimate

# A mean tells a rate once it is this many standard errors from zero.
CLEAR = 3
# The data may move an assumed α this far.
SLOWEST, FASTEST = 0.5, 2.0
# However precise a correction is, it follows its rate only to about this share.
_ROUGH_RATE = 0.05


def fit_slope(x: Array, values: Array, errors: Array) -> tuple[float, float]:
    """Fit log|values| against x by least squares, and return the slope with its standard error.

    The error is propagated from `errors`, so it leaves out any curvature of the true line. Zeros
    are skipped, and fewer than two points give NaN.
    """
    usable = np.isfinite(values) & (values != 0)
    if usable.sum() < 2:
        return math.nan, math.nan
    x, values, errors = x[usable], np.abs(values[usable]), errors[usable]
    weights = (x - x.mean()) / ((x - x.mean()) ** 2).sum()
    return float(weights @ np.log(values)), float(np.linalg.norm(weights * errors / values))


def remaining_bias(corrections: list[LevelEstimate], refinement: int, alpha: float) -> float:
    """Estimate the sum of the corrections beyond the last one, from the last three."""
    if not corrections:
        return math.inf
    columns = np.array([(x.row.level, x.row.mean, math.sqrt(x.error2)) for x in corrections]).T
    return bias_beyond(columns[0], columns[1], columns[2], refinement, alpha)


def halving_rate(sizes: Array, errors: Array) -> tuple[float, float]:
    """Return the power of 2 by which sizes fall from each to the next, and its error.

    Each counts by its precision, since one that only just stands out may be large by luck. Zeros
    are skipped.
    """
    if len(seen := np.flatnonzero(sizes)) < 2:
        return 0.0, math.inf
    sizes = sizes[seen]
    weights = (sizes / np.maximum(errors[seen], _ROUGH_RATE * sizes)) ** 2
    depth = math.log(2) * (seen - np.average(seen, weights=weights))
    precision = float(weights @ depth**2)
    return -float(weights * depth @ np.log(sizes)) / precision, precision**-0.5


def bias_rate(means: Array, errors: Array) -> float:
    """Return α for a time step's corrections: Euler's 1, unless they clearly fall more slowly."""
    rate, error = halving_rate(np.abs(means) * (np.abs(means) > CLEAR * errors), errors)
    return min(max(rate + error, SLOWEST), 1.0)


def bias_beyond(levels: Array, means: Array, errors: Array, refinement: int, alpha: float) -> float:
    """Return `remaining_bias` for corrections that are given as arrays."""
    size, error = np.abs(means[-3:]), errors[-3:]
    depth = math.log(refinement) * (levels[-3:] - levels[-1])
    clear = size > CLEAR * error
    if clear.sum() >= 2:
        slope, slope_error = fit_slope(depth[clear], size[clear], error[clear])
        # The assumed rate gives way only as far as the data demand.
        low, high = -slope - slope_error, -slope + slope_error
        if np.ptp(np.sign(means[-3:][clear])):
            # A correction is small as it passes through zero, however slowly the bias falls.
            low = -math.inf
        alpha = min(max(min(max(alpha, low), high), SLOWEST), max(alpha, FASTEST))
    # Carry each correction down to the last level, and pool them: one alone is mostly noise.
    decay = np.exp(alpha * depth)
    size, error = size * decay, error * decay
    if error.all():
        weights = (error.min() / error) ** 2
        # Half a standard error makes up for stopping at the first estimate that looks small.
        pooled = weights @ size / weights.sum() + error.min() / math.sqrt(weights.sum()) / 2
        pooled = max(pooled, (size - 2 * error)[-1])
    else:
        pooled = size.max()
    return float(pooled / (refinement**alpha - 1))
