"""Ways to build a Brownian path from normals, the most important first."""

import collections
import math
from collections.abc import Iterator

import numpy as np

from nestqmc._powers import odd_part
from nestqmc._types import Array
from nestqmc.samplers.factors import principal_axes


def bisections(count: int) -> Iterator[tuple[int, int, int]]:
    """Yield (left, middle, right) for each interior point of 0 … count, the widest gaps first."""
    gaps = collections.deque([(0, count)])
    while gaps:
        left, right = gaps.popleft()
        if right - left > 1:
            middle = (left + right) // 2
            yield left, middle, right
            gaps += [(left, middle), (middle, right)]


def bridge_matrix(times: Array) -> Array:
    """Return A with W(times) = A·z by the Brownian bridge, for increasing positive times."""
    t = np.r_[0.0, times]
    matrix = np.zeros((len(t), len(times)))
    matrix[-1, 0] = np.sqrt(t[-1])
    for column, (left, middle, right) in enumerate(bisections(len(times)), start=1):
        share = (t[middle] - t[left]) / (t[right] - t[left])
        matrix[middle] = (1 - share) * matrix[left] + share * matrix[right]
        matrix[middle, column] = np.sqrt(share * (t[right] - t[middle]))
    return matrix[1:]


def bridged(z: Array) -> Array:
    """Return standard normal increments over equal steps, from as many normals on the first axis.

    The first half of z gives the same path on half as many steps, wherever their number is even.
    """
    count = odd_part(len(z))
    path = np.zeros((count + 1, *z.shape[1:]))
    path[-1] = math.sqrt(count) * z[0]
    for normal, (left, middle, right) in zip(z[1:count], bisections(count), strict=True):
        share = (middle - left) / (right - left)
        spread = math.sqrt(share * (right - middle))
        path[middle] = (1 - share) * path[left] + share * path[right] + spread * normal
    steps = np.diff(path, axis=0)
    while (count := len(steps)) < len(z):
        whole, tilt, steps = steps, z[count : 2 * count], np.empty((2 * count, *z.shape[1:]))
        np.add(whole, tilt, out=steps[::2])
        np.subtract(whole, tilt, out=steps[1::2])
        steps *= math.sqrt(0.5)
    return steps


def pca_matrix(times: Array) -> Array:
    """Return A with W(times) = A·z by principal components."""
    values, vectors = principal_axes(np.minimum.outer(times, times))
    return vectors * np.sqrt(np.maximum(values, 0))
