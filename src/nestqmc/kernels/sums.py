"""Reductions over short rows, where NumPy's overhead would dominate."""

import numpy as np

from nestqmc._types import Array
from nestqmc.kernels.jit import kernel


def row_means(values: Array) -> Array:
    """Return each row's mean in double precision; a constant row gives its value exactly."""
    _write_means(values, out := np.empty(len(values)))
    return out


@kernel
def _write_means(values: Array, out: Array) -> None:
    n, m = values.shape
    for i in range(n):
        first = np.float64(values[i, 0])
        a = b = c = d = 0.0
        for j in range(0, m - 3, 4):
            a += values[i, j] - first
            b += values[i, j + 1] - first
            c += values[i, j + 2] - first
            d += values[i, j + 3] - first
        for j in range(m - m % 4, m):
            a += values[i, j] - first
        out[i] = first + ((a + b) + (c + d)) / m
