"""Mixtures of normal laws, on points held dimension-major. No point's bits depend on another's."""

import numpy as np

from nestqmc._types import Array
from nestqmc.kernels.jit import kernel

# Points whose working rows stay in the first-level cache.
_CHUNK = 512


@kernel
def move(
    normals: Array, cuts: Array, means: Array, scales: Array, mirrors: Array, out: Array
) -> None:
    """Map normals (1 + dim, n) to points (dim, n). The first row, among `cuts`, picks the law.

    A law's normals are first reflected in the plane normal to its row of `mirrors`, a unit vector
    or zero.
    """
    dim, n = out.shape
    law, along = np.zeros(n, np.intp), np.zeros(n)
    for cut in cuts:
        for j in range(n):
            law[j] += normals[0, j] >= cut
    if mirrors.any():
        for d in range(dim):
            for j in range(n):
                along[j] += 2 * mirrors[law[j], d] * normals[d + 1, j]
    for d in range(dim):
        for j in range(n):
            k = law[j]
            out[d, j] = means[k, d] + scales[k, d] * (normals[d + 1, j] - along[j] * mirrors[k, d])


@kernel
def weigh(x: Array, shares: Array, means: Array, scales: Array, out: Array) -> None:
    """Write the standard normal density over the mixture's, at points (dim, n)."""
    dim, n = x.shape
    log_ratio = np.empty(_CHUNK)
    out[:] = 0
    for first in range(0, n, _CHUNK):
        size = min(_CHUNK, n - first)
        for k in range(len(shares)):
            log_ratio[:] = 0
            for d in range(dim):
                mean, scale, row = means[k, d], scales[k, d], x[d, first : first + size]
                if mean != 0 or scale != 1:
                    inverse, constant = 1 / scale, np.log(scale)
                    for j in range(size):
                        u = (row[j] - mean) * inverse
                        log_ratio[j] += (row[j] - u) * (row[j] + u) / 2 - constant
            for j in range(size):
                # An overflow gives a weight of zero, as it should.
                out[first + j] += shares[k] * np.exp(log_ratio[j])
    for j in range(n):
        out[j] = 1 / out[j]
