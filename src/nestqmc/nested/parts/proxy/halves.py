"""Two independent inner means in each scenario, on points that its neighbours complete."""

from dataclasses import dataclass, replace

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array, Keys
from nestqmc.nested.sampling.inner import Inner
from nestqmc.samplers import Sampler, streams
from nestqmc.samplers.base import most_points, point_sets


@dataclass(frozen=True)
class _Consecutive(Sampler):
    """Set k is block k, of `size` points, in one long sequence."""

    base: Sampler
    key: int
    size: int

    def _fill(self, keys: Keys, start: int, out: Array) -> None:
        dim, n, m = out.shape
        key, done = streams.keys(self.key, 1), 0
        while done < n:
            block = int(keys[done])
            # QMC points come only in aligned powers of two.
            count = floor_power_of_two(min(n - done, block & -block or n)) if m == self.size else 1
            points = point_sets(
                self.base, key, block * self.size + start, count * m, dim, out.dtype
            )
            out[:, done : done + count] = points[0].T.reshape(dim, count, m)
            done += count


def halves(inner: Inner, s: Array, size: int, key: int, groups: int = 1) -> Array:
    """Return shape (2, n, groups), from `size` points for each half.

    Neighbouring scenarios take neighbouring blocks of one sequence. If they are in the order of the
    proxy, their errors then cancel as those within one large set do, however small `size` is.
    """
    sampler, means = inner.sampler, []
    shared = sampler.extensible and len(s) * size <= most_points(sampler, inner.dim + 1)
    for half in range(2):
        own = streams.address(key, half)
        keys = np.arange(len(s), dtype=np.uint64) if shared else streams.keys(own, len(s))
        points = _Consecutive(sampler, own, size) if shared else sampler
        order = _shuffled(len(s), streams.address(own, 0))
        found = replace(inner, sampler=points).means(s[order], keys, size // groups, groups)
        means.append(found[np.argsort(order)])
    return np.array(means)


def _shuffled(n: int, key: int) -> Array:
    """Return an order that swaps the halves of each aligned block at random, and so keeps blocks.

    A block's place in a net fixes the sign of its error, up to one choice for all of them. In the
    same order, the two halves' errors would agree everywhere or nowhere.
    """
    places, order = np.arange(n), np.arange(n)
    for bit in range(n.bit_length() - 1):
        blocks = places >> (bit + 1)
        swapped = streams.keys(streams.address(key, bit), (n >> (bit + 1)) + 1) >> np.uint64(63)
        # The last block is not whole.
        swapped[-1] = 0
        order ^= swapped.astype(int)[blocks] << bit
    return order
