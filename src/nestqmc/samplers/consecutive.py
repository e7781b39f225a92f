"""Point sets that are blocks of one sequence, so that the errors of like integrands cancel."""

from dataclasses import dataclass

import numpy as np

from nestqmc._types import Array, Keys
from nestqmc.samplers import streams
from nestqmc.samplers.base import Sampler, point_sets

# A set's key is its block, plus this times the number of its sequence.
_BLOCKS = 2**40
# To make points that nobody asked for is cheaper than a further call, up to this factor.
_WASTE = 2


@dataclass(frozen=True)
class Consecutive(Sampler):
    """Each set is a block of `size` points, in one of the sets of `base` with keys `sequences`."""

    base: Sampler
    sequences: tuple[int, ...]
    size: int

    def _fill(self, keys: Keys, start: int, out: Array) -> None:
        (dim, n, m), (numbers, blocks) = out.shape, np.divmod(keys.astype(np.intp), _BLOCKS)
        numbers, which = np.unique(numbers, return_inverse=True)
        # QMC points come only in aligned powers of two.
        count = 1 << int(blocks.min() ^ blocks.max()).bit_length()
        first = int(blocks.min()) & -count
        if count == 1 or (m == self.size and len(numbers) * count <= _WASTE * n):
            own = np.array([self.sequences[k] for k in numbers], np.uint64)
            made = point_sets(self.base, own, first * self.size + start, count * m, dim, np.uint32)
            made = made.transpose(2, 0, 1).reshape(dim, -1, m)
            made.take(which * count + blocks - first, axis=1, out=out, mode="clip")
            return
        for half in (low := blocks < first + count // 2), ~low:
            out[:, half] = point_sets(self, keys[half], start, m, dim, np.uint32).transpose(2, 0, 1)


def block_keys(sequences: Array | int, blocks: Array) -> Keys:
    """Return the keys of some blocks, given the numbers of their sequences."""
    return (sequences * _BLOCKS + blocks).astype(np.uint64)


def shuffled(n: int, key: int) -> Array:
    """Return an order that swaps the halves of each aligned block at random, and so keeps blocks.

    A block's place in a net fixes the sign of its error, up to one choice for all of them. In the
    same order, two nets' errors would agree everywhere or nowhere.
    """
    places, order = np.arange(n), np.arange(n)
    for bit in range(n.bit_length() - 1):
        blocks = places >> (bit + 1)
        swapped = streams.keys(streams.address(key, bit), (n >> (bit + 1)) + 1) >> np.uint64(63)
        # The last block is not whole.
        swapped[-1] = 0
        order ^= swapped.astype(int)[blocks] << bit
    return order
