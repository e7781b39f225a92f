"""Option payoffs on log-returns held dimension-major."""

import numpy as np

from nestqmc._types import Array
from nestqmc.kernels.elementary import exp
from nestqmc.kernels.jit import kernel


@kernel
def hinge_loss(returns: Array, slopes: Array, offset: float, today: float) -> Array:
    """Return today − Σₐ max(slopes[i, a]·exp(returns[a, i, j]) + offset, 0), shape (n, m)."""
    assets, n, m = returns.shape
    real = returns.dtype.type
    out = np.full((n, m), today)
    for a in range(assets):
        for i in range(n):
            slope = real(slopes[i, a])
            for j in range(m):
                value = slope * exp(returns[a, i, j]) + real(offset)
                out[i, j] -= real(0) if value < 0 else value
    return out
