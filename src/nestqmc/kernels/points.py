"""Randomised point sets. Each kernel fills `out[dimension, key, point]`.

A coordinate depends only on its key, dimension and index, so any slice of any sequence can be
made again on its own.
"""

from typing import Any

import numpy as np

from nestqmc._types import Array, Keys
from nestqmc.kernels.elementary import coordinate
from nestqmc.kernels.intrinsics import reverse_bits
from nestqmc.kernels.jit import inline, kernel

u32, u64 = np.uint32, np.uint64
_GOLDEN = u64(0x9E3779B97F4A7C15)


@inline
def _child(key: Any, index: Any) -> Any:
    """Return output `index` of the SplitMix64 generator (Steele, Lea and Flood) seeded by `key`."""
    x = key + (u64(index) + u64(1)) * _GOLDEN
    x = (x ^ (x >> u64(30))) * u64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> u64(27))) * u64(0x94D049BB133111EB)
    return x ^ (x >> u64(31))


@kernel
def child_keys(key: np.uint64, start: int, count: int) -> Keys:
    """Return independent keys number `start` onwards, derived from one key."""
    keys = np.empty(count, np.uint64)
    for i in range(count):
        keys[i] = _child(key, start + i)
    return keys


@inline
def _emit(bits: Array, out: Array) -> None:
    """Convert bits in a pass of its own: one long loop keeps the vector units full, whatever m."""
    source, target = bits.reshape(-1), out.reshape(-1)
    for j in range(source.size):
        target[j] = coordinate(source[j], out)


@inline
def _stir(x: Any) -> Any:
    """Flip each bit by a nonlinear function of the bits below it (Laine and Karras's step)."""
    return u32(x ^ u32(x * u32(0x9E3779BA)))


@inline
def _affine(x: Any, seed: Any) -> Any:
    """Apply the odd multiplier and the offset packed in `seed`."""
    return u32(u32(seed | u64(1)) * x + u32(seed >> u64(32)))


@kernel
def sobol(keys: Keys, start: int, directions: Array, out: Array) -> None:
    """Owen-scramble Sobol' points `start` onwards, once for each key.

    Digits are held reversed, so that a nested scramble is any map in which a bit depends only on
    the bits below it. The random map x -> ax + b, a odd, gives every *pair* of points exactly the
    law of Owen's scramble, and so every integrand exactly his variance. One such map leaves a
    lattice structure that shows in the kurtosis; two, each after a nonlinear step, do not.
    """
    dim, n, m = out.shape
    if m & (m - 1) or start % m:
        raise ValueError("Sobol' points come only in aligned powers of two")
    net, bits = np.empty(m, np.uint32), np.empty((n, m), np.uint32)
    first_map, second_map = np.empty(n, np.uint64), np.empty(n, np.uint64)
    for d in range(dim):
        first = u32(0)
        for bit in range(directions.shape[1]):
            if (start >> bit) & 1:
                first ^= reverse_bits(directions[d, bit])
        net[0] = first
        size, bit = 1, 0
        while size < m:
            step = reverse_bits(directions[d, bit])
            low, high = net[:size], net[size:]
            for j in range(size):
                high[j] = low[j] ^ step
            size, bit = 2 * size, bit + 1
        for j in range(m):
            net[j] = _stir(net[j])
        for i in range(n):
            first_map[i], second_map[i] = _child(keys[i], 2 * d), _child(keys[i], 2 * d + 1)
        for i in range(n):
            one, two = first_map[i], second_map[i]
            for j in range(m):
                bits[i, j] = reverse_bits(_affine(_stir(_affine(net[j], one)), two))
        _emit(bits, out[d])


@kernel
def lattice(keys: Keys, start: int, vector: Array, tent: bool, out: Array) -> None:
    """Shift lattice points `start` onwards, in radical-inverse order, once for each key."""
    dim, n, m = out.shape
    phase, bits = np.empty(m, np.uint32), np.empty((n, m), np.uint32)
    for d in range(dim):
        for j in range(m):
            phase[j] = reverse_bits(start + j) * vector[d]
        for i in range(n):
            shift = u32(_child(keys[i], d))
            for j in range(m):
                x = u32(phase[j] + shift)
                folded = u32(u32(x << 1) ^ u32(np.int32(x) >> 31))
                bits[i, j] = folded if tent else x
        _emit(bits, out[d])


@kernel
def independent(keys: Keys, start: int, out: Array) -> None:
    """Draw independent points `start` onwards for each key."""
    dim, n, m = out.shape
    bits = np.empty((n, m), np.uint32)
    for d in range(dim):
        for i in range(n):
            stream = _child(keys[i], d)
            for j in range(m):
                bits[i, j] = _child(stream, start + j) >> u64(32)
        _emit(bits, out[d])


@kernel
def convert(bits: Array, out: Array) -> None:
    """Convert an array of bits for `out`."""
    _emit(bits, out)
