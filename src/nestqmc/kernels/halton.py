"""Halton points under a nested scramble, at the cost of their indices' nonzero digits.

Point 0 is uniform. Point p + d·bᵏ, with p < bᵏ and 0 < d < b, shares its first k digits with point
p. Its next digit is that point's plus aₖ·d modulo b, for a random aₖ ≠ 0, and the rest are fresh.
Every pair of points then has the law of Owen's scramble. The law of any points depends only on the
differences of their indices, so every run of m points is distributed like the first.

Leading digits that are linear in the index would put two coordinates on a few lines now and then.
So the first digit passes through a fixed shuffle, entered at a random place.
"""

from typing import Any

import numpy as np

from nestqmc._types import Array, Keys
from nestqmc.kernels.jit import inline, kernel
from nestqmc.kernels.points import child

u32, u64 = np.uint32, np.uint64
# Points are made so many at a time, so that their digits stay in the cache.
CHUNK = 512
# No index has more digits than this, in base 2.
_DIGITS = 31


@inline
def _digits(start: int, m: int, base: float, digits: Array, ends: Array) -> int:
    """Write each index's digits, and its value up to each of them. Return how many there are."""
    count, power = 0, 1.0
    while power < start + m or not count:
        below, power = power, power * base
        inverse, lower = 1 / power, 1 / below
        for j in range(m):
            index = float(start + j)
            end = index - power * np.floor((index + 0.5) * inverse)
            digits[count, j], ends[count, j] = np.floor((end + 0.5) * lower), np.int32(end)
        count += 1
    return count


@inline
def _below(bits: Any, count: float) -> float:
    """Return one of so many whole numbers from 0, chosen by the low 32 bits."""
    return np.floor(u32(bits) * 2.0**-32 * count)


@inline
def _uniform(seed: Any, index: Any) -> float:
    """Hash an index to (0, 1), in 32-bit steps that vectorise."""
    x = u32(u32(u32(index) ^ u32(seed)) * u32(0x9E3779B1))
    x = u32(u32(u32(x ^ (x >> u32(16))) + u32(seed >> u64(32))) * u32(0x85EBCA6B))
    x = u32(u32(x ^ (x >> u32(15))) * u32(0xC2B2AE35))
    return np.int32(x ^ (x >> u32(16))) * 2.0**-32 + (0.5 + 2.0**-33)


@kernel
def scrambled(keys: Keys, start: int, bases: Array, shuffles: Array, out: Array) -> None:
    """Write points `start` onwards for each key, as the kernels of `points` do.

    `shuffles` holds a permutation of the digits for each of the first bases, repeated to a length
    of the base plus `CHUNK`.
    """
    dim, n, m = out.shape
    width = min(m, CHUNK)
    digits, ends = np.empty((_DIGITS, width)), np.empty((_DIGITS, width), np.int32)
    x, offset = np.empty(width), 0
    for d in range(dim):
        base, inverse, shuffled = bases[d], 1 / bases[d], offset < len(shuffles)
        # Views are made here: for each set of 32 points they would cost more than its arithmetic.
        values = shuffles[offset:] if shuffled else digits[0]
        for done in range(0, m, width):
            size = min(width, m - done)
            count = _digits(start + done, size, base, digits, ends)
            for i in range(n):
                stream = child(keys[i], d)
                seed, chance, power = child(stream, 0), child(stream, 1), base
                # All 52 bits, since the later points' digits are read from this one's.
                zeroth = (np.int64(stream >> u64(12)) + 0.5) * 2.0**-52
                factor, cell = 1 + _below(chance, base - 1), np.floor(zeroth * base)
                place = int(_below(chance >> u64(32), base))
                first = place + int(digits[0, 0])
                origin = cell + factor * (base - values[place]) if shuffled else cell
                first = first - int(base) * (first >= base) if shuffled else 0
                for j in range(size):
                    moved = origin + factor * values[u64(first + j)]
                    moved -= base * np.floor((moved + 0.5) * inverse)
                    fresh = (moved + _uniform(seed, ends[0, j])) * inverse
                    x[j] = fresh if digits[0, j] else zeroth
                for k in range(1, count):
                    factor, power = 1 + _below(child(stream, 1 + k), base - 1), power * base
                    step = 1 / power
                    for j in range(size):
                        cell = np.floor(x[j] * power)
                        moved = cell + factor * digits[k, j]
                        carry = np.floor((moved + 0.5) * inverse) - np.floor((cell + 0.5) * inverse)
                        fresh = (moved - base * carry + _uniform(seed, ends[k, j])) * step
                        # A choice would compile to a masked store, which is slow without AVX-512.
                        moves = min(digits[k, j], 1.0)
                        x[j] = moves * fresh + (1 - moves) * x[j]
                for j in range(size):
                    signed = np.int32(np.floor(min(x[j] * 2.0**32, 2.0**32 - 1)) - 2.0**31)
                    out[d, i, u64(done + j)] = signed ^ u32(2**31)
        offset += int(base) + CHUNK


@kernel
def plain(start: int, m: int, bases: Array) -> Array:
    """Return the radical inverses of indices `start` onwards, shape (dim, m)."""
    out = np.zeros((len(bases), m))
    for d in range(len(bases)):
        for j in range(m):
            index, step = start + j, 1.0
            while index:
                index, digit = divmod(index, int(bases[d]))
                step /= bases[d]
                out[d, j] += digit * step
    return out
