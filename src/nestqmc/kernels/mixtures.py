"""Mixtures of normal laws, on points held dimension-major. No point's bits depend on another's."""

import numpy as np

from nestqmc._types import Array
from nestqmc.kernels.elementary import exp
from nestqmc.kernels.jit import kernel

# Points whose working rows stay in the first-level cache.
_CHUNK = 512


def moved(normals: Array, cuts: Array, means: Array, scales: Array, mirrors: Array) -> Array:
    """Map normals (1 + dim, n) to points (dim, n). The first row, among `cuts`, picks the law.

    A law's normals are first reflected in the plane normal to its row of `mirrors`, a unit vector
    or zero.
    """
    out = np.empty((means.shape[1], n := normals.shape[1]))
    room = np.zeros(n, np.uint32), np.zeros(n)
    _move(normals, cuts, means, scales, mirrors, bool(mirrors.any()), *room, out)
    return out


@kernel
def _move(
    normals: Array,
    cuts: Array,
    means: Array,
    scales: Array,
    mirrors: Array,
    turned: bool,
    law: Array,
    along: Array,
    out: Array,
) -> None:
    dim, n = out.shape
    for k in range(len(cuts)):
        for j in range(n):
            law[j] += normals[0, j] >= cuts[k]
    for d in range(dim * turned):
        for j in range(n):
            along[j] += 2 * mirrors[law[j], d] * normals[d + 1, j]
    for d in range(dim):
        for j in range(n):
            i = law[j]
            out[d, j] = means[i, d] + scales[i, d] * (normals[d + 1, j] - along[j] * mirrors[i, d])


def weights(x: Array, shares: Array, means: Array, scales: Array) -> Array:
    """Return the standard normal density over the mixture's, at points (dim, n)."""
    ratios = np.zeros(x.shape[1])
    _add_ratios(x, shares, means, scales, np.log(scales), np.zeros(_CHUNK), ratios)
    return np.reciprocal(ratios, out=ratios)


@kernel
def _add_ratios(
    x: Array, shares: Array, means: Array, scales: Array, logs: Array, room: Array, out: Array
) -> None:
    dim, n = x.shape
    for first in range(0, n, _CHUNK):
        size = min(_CHUNK, n - first)
        for k in range(len(shares)):
            for d in range(dim):
                mean, inverse, constant = means[k, d], 1 / scales[k, d], logs[k, d]
                if mean != 0 or constant != 0:
                    for j in range(size):
                        here = x[d, np.uint64(first + j)]
                        u = (here - mean) * inverse
                        room[j] += (here - u) * (here + u) / 2 - constant
            share = shares[k]
            for j in range(size):
                out[np.uint64(first + j)] += share * exp(room[j])
                room[j] = 0
