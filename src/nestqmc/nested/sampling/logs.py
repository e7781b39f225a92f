"""Means of samples that are given by their logarithms."""

import math

import numpy as np

from nestqmc._types import Array
from nestqmc.kernels.sums import row_means

# The logarithm of a mean of fewer points than this is far off, and may well be that of zero.
LEAST_LOGGED = 16
# A mean that is still zero on this many times the points that a usual scenario needs is taken to be
# truly so. A fixed number of points would refuse the tails of a problem whose X is often zero.
_HOPELESS = 2**13
_ALL_ZERO = (
    "loss returned −inf at all {} inner points of a scenario, so its g has no finite value; keep X "
    "above zero somewhere in every scenario"
)


def empty_mean(height: Array, size: int) -> Array:
    """Return what stands in for the logarithm of a mean of zeros: that of half a usual sample.

    Such means grow rare as the size grows, so the levels remove this bias with the rest.
    """
    return height - math.log(2 * size)


def log_means(logs: Array) -> Array:
    """Return the logarithm of each row's mean."""
    with np.errstate(all="ignore"):
        top = logs.max(axis=1, keepdims=True)
        top[np.isneginf(top)] = 0
        return top[:, 0] + np.log(row_means(np.exp(logs - top)))


def finite_logs(means: Array, height: Array | None, size: int, least: int) -> Array:
    """Return logarithms of means of `size` samples, with `empty_mean` in place of any −inf.

    A usual scenario needs `least` samples.
    """
    if not (empty := np.isneginf(means)).any():
        return means
    if height is None or size >= _HOPELESS * least:
        raise ValueError(_ALL_ZERO.format(size))
    return np.where(empty, empty_mean(height, size), means)
