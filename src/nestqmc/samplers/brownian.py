"""Ways to build a Brownian path from normals, the most important first."""

import collections
from collections.abc import Iterator

import numpy as np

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


def pca_matrix(times: Array) -> Array:
    """Return A with W(times) = A·z by principal components."""
    values, vectors = principal_axes(np.minimum.outer(times, times))
    return vectors * np.sqrt(np.maximum(values, 0))
