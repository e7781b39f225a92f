"""Randomised point sets. Each kernel fills `out[dimension, key, point]` with 32 bits a coordinate.

A coordinate depends only on its key, dimension and index, so any slice of any sequence can be
made again on its own.
"""

from typing import Any

import numpy as np

from nestqmc._types import Array, Keys
from nestqmc.kernels.elementary import write_normals
from nestqmc.kernels.intrinsics import reverse_bits
from nestqmc.kernels.jit import inline, kernel

u32, u64 = np.uint32, np.uint64
_STEPS = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
_GOLDEN, _FIRST_FACTOR, _SECOND_FACTOR = map(u64, _STEPS)


@inline
def child(key: Any, index: Any) -> Any:
    """Return output `index` of the SplitMix64 generator (Steele, Lea and Flood) seeded by `key`."""
    x = key + (u64(index) + u64(1)) * _GOLDEN
    x = (x ^ (x >> u64(30))) * _FIRST_FACTOR
    x = (x ^ (x >> u64(27))) * _SECOND_FACTOR
    return x ^ (x >> u64(31))


@kernel
def child_keys(key: np.uint64, start: int, out: Keys) -> None:
    """Write independent keys number `start` onwards, derived from one key."""
    for i in range(len(out)):
        out[i] = child(key, start + i)


def key_numbers(keys: Keys) -> Keys:
    """Undo the generator's steps, so that the keys of `child_keys` get consecutive numbers."""
    x = keys
    for shift, factor in zip((31, 27, 30), _STEPS[::-1], strict=True):
        x = (x ^ (x >> u64(shift)) ^ (x >> u64(2 * shift))) * u64(pow(factor, -1, 2**64))
    return x


@kernel
def numbered_keys(numbers: Keys) -> Keys:
    """Return the keys that have these `key_numbers`."""
    keys = np.empty(len(numbers), np.uint64)
    for i in range(len(numbers)):
        keys[i] = child(u64(0), numbers[i] - u64(1))
    return keys


@kernel
def lattice(keys: Keys, start: int, vector: Array, tent: bool, out: Array) -> None:
    """Shift lattice points `start` onwards, in radical-inverse order, once for each key."""
    dim, n, m = out.shape
    phase = np.empty(m, np.uint32)
    for d in range(dim):
        for j in range(m):
            phase[j] = reverse_bits(start + j) * vector[d]
        for i in range(n):
            shift = u32(child(keys[i], d))
            for j in range(m):
                x = u32(phase[j] + shift)
                folded = u32(u32(x << 1) ^ u32(np.int32(x) >> 31))
                out[d, i, j] = folded if tent else x


@kernel
def independent(keys: Keys, start: int, out: Array) -> None:
    """Draw independent points `start` onwards for each key."""
    dim, n, m = out.shape
    for d in range(dim):
        for i in range(n):
            stream = child(keys[i], d)
            for j in range(m):
                out[d, i, j] = child(stream, start + j) >> u64(32)


@kernel
def to_normal(bits: Array, out: Array) -> None:
    """Write the normal quantiles of the cells' midpoints. The bits may be the end of `out`."""
    write_normals(bits, out)


@kernel
def to_unit(bits: Array, offset: float, out: Array) -> None:
    """Write the numbers that lie `offset` of the way through the cells that the bits name."""
    for j in range(len(bits)):
        out[j] = (bits[j] + offset) * 2.0**-32
