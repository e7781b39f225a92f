"""Brownian increments for a block."""

import math

import numpy as np

from nestqmc._powers import odd_part
from nestqmc._types import Array
from nestqmc.multilevel.block import Block, is_ordered, side_block

# QMC gains nothing on the finer detail of a path, and is slow in sets of a few points.
LEADING_COORDINATES = 128


def halve(dw: Array, h: float, z: Array) -> Array:
    """Split each increment over a step h into two, by the Brownian bridge, with normals z."""
    out = np.empty((2 * len(dw), *dw.shape[1:]))
    out[::2] = dw / 2 + math.sqrt(h) / 2 * z
    out[1::2] = dw - out[::2]
    return out


def increments(block: Block, noises: int, first_steps: int, level: int, maturity: float) -> Array:
    """Return (first_steps·2^level, noises, n). QMC points go to the coarsest features first."""
    steps = first_steps << level
    if not is_ordered(block):
        return math.sqrt(maturity / steps) * block.normals(steps * noises).T.reshape(
            steps, noises, -1
        )
    leading = min(steps * noises, LEADING_COORDINATES)
    z = block.normals(leading).T
    if rest := steps * noises - leading:
        z = np.vstack([z, side_block(block, "detail").normals(rest).T])
    z = z.reshape(steps, noises, -1)
    # Any power of two in the first level's steps is built by the bridge as well.
    count = odd_part(first_steps)
    h = maturity / count
    dw = math.sqrt(h) * z[:count]
    while len(dw) < steps:
        dw, h = halve(dw, h, z[len(dw) : 2 * len(dw)]), h / 2
    return dw


def with_total(normals: Array, variances: Array, z: Array) -> Array:
    """Return increments of the given variances (steps, …, n) whose sum is set by the normal z."""
    dw, total = np.sqrt(variances) * normals, variances.sum(axis=0)
    return dw + variances / np.maximum(total, 1e-300) * (np.sqrt(total) * z - dw.sum(axis=0))


def pair_sums(dw: Array) -> Array:
    """Return the increments of the grid with half as many steps."""
    return dw[::2] + dw[1::2]
