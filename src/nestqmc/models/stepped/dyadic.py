"""Read a grid's normals in a form that coarser grids share."""

import math

import numpy as np

from nestqmc._types import Array


def coarsest_first(z: Array) -> Array:
    """Turn the steps' normals, on the first axis, into as many other independent normals.

    The first `odd_part(steps)` drive the coarsest grid. Each further group, as long as all before
    it, says how the steps so far divide into halves. The coarse grid has the result's first half.
    """
    out = np.empty(z.shape)
    while len(z) % 2 == 0:
        out[len(z) // 2 : len(z)] = (z[::2] - z[1::2]) * math.sqrt(0.5)
        z = (z[::2] + z[1::2]) * math.sqrt(0.5)
    out[: len(z)] = z
    return out


def interleaved(first: Array, second: Array) -> Array:
    """Return the halves of some steps in the order of time."""
    return np.stack([first, second], axis=1).reshape(-1, *first.shape[1:])
