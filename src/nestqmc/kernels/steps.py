"""Time steps of geometric Brownian motion, across many paths at once."""

import numpy as np

from nestqmc._types import Array
from nestqmc.kernels.jit import kernel


@kernel
def gbm(x: Array, drift: Array, variance: Array, h: float, shocks: Array, milstein: bool) -> Array:
    """Return the states (steps + 1, assets, n), from x and each step's σ·ΔW, (steps, assets, n)."""
    steps, assets, n = shocks.shape
    out = np.empty((steps + 1, assets, n))
    out[0] = x
    half = 0.5 if milstein else 0.0
    for k in range(steps):
        for a in range(assets):
            constant = 1 + (drift[a] - half * variance[a]) * h
            before, after, shock = out[k, a], out[k + 1, a], shocks[k, a]
            for i in range(n):
                after[i] = before[i] * (constant + shock[i] * (1 + half * shock[i]))
    return out
