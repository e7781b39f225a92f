"""A piecewise polynomial on cells whose edges lie on one fine, even grid."""

import numpy as np

from nestqmc._types import Array
from nestqmc.kernels.jit import kernel


@kernel
def piecewise(x: Array, reach: float, lookup: Array, cells: Array, out: Array) -> None:
    """Evaluate it at x, or write NaN outside ±reach.

    `lookup` gives the cell of each step of the grid. A row of `cells` holds a cell's middle, the
    inverse of its half-width, and then its coefficients, from the highest power down.
    """
    steps = len(lookup) / (2 * reach)
    for i in range(len(x)):
        if not abs(x[i]) < reach:
            out[i] = np.nan
            continue
        cell = lookup[min(int((x[i] + reach) * steps), len(lookup) - 1)]
        u, value = (x[i] - cells[cell, 0]) * cells[cell, 1], cells[cell, 2]
        for k in range(3, cells.shape[1]):
            value = value * u + cells[cell, k]
        out[i] = value
