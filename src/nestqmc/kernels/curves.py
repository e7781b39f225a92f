"""Sums of piecewise linear functions."""

import numpy as np

from nestqmc._types import Array
from nestqmc.kernels.jit import kernel


@kernel
def summed(x: Array, scales: Array, curves: Array) -> Array:
    """Return Σₖ curveₖ(scaleₖ·xₖ) for each row of x, where entries lie 1 apart around 0.

    A curve goes on straight beyond its ends.
    """
    out, cells = np.zeros(len(x)), curves.shape[1] - 1
    for k in range(len(curves)):
        curve, scale = curves[k], scales[k]
        for i in range(len(x)):
            place = scale * x[i, k] + cells / 2
            cell = np.uint64(min(max(place, 0.0), cells - 1))
            out[i] += curve[cell] + (place - cell) * (curve[cell + np.uint64(1)] - curve[cell])
    return out
