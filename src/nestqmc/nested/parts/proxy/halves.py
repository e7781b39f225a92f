"""Two independent inner means in each scenario, on points that its neighbours complete."""

from dataclasses import dataclass, replace

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array, Keys
from nestqmc.nested.parts.proxy.scenarios import Scenarios
from nestqmc.nested.sampling.inner import LARGEST_LOSS, Inner
from nestqmc.nested.sampling.vetted import VettedProblem
from nestqmc.samplers import Sampler, streams
from nestqmc.samplers.base import most_points, point_sets

# A run of plain samples would all but never meet scenarios of this total probability.
_NEGLIGIBLE = 1e-8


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


def halves(
    model: VettedProblem, inner: Inner, at: Scenarios, size: int, key: int, groups: int = 1
) -> Array:
    """Return shape (2, n, groups), from `size` points for each half.

    A model may fail in scenarios that are far too rare to matter. They take a neighbour's means.
    """
    near, far = np.flatnonzero(~at.far), np.flatnonzero(at.far)
    means = np.full((2, len(at.y), groups), np.nan)
    if near.size:
        means[:, near] = _halves(inner, at.take(near).made(model), size, key, groups)
    if not far.size:
        return means
    key = streams.address(key, "far")
    if (usable := _usable(model, at, far)).size:
        lenient = replace(inner, lenient=True)
        means[:, usable] = _halves(lenient, at.take(usable).made(model), size, key, groups)
    failed = ~(np.abs(means) <= LARGEST_LOSS).all(axis=(0, 2))
    if failed.all() or at.weights[failed].sum() > _NEGLIGIBLE * min(at.weights.sum(), 1):
        # This raises the model's own error.
        means[:, failed] = _halves(
            inner, at.take(np.flatnonzero(failed)).made(model), size, key, groups
        )
    elif failed.any():
        sound = np.flatnonzero(~failed)
        beside = np.searchsorted(sound, np.flatnonzero(failed)).clip(max=len(sound) - 1)
        means[:, failed] = means[:, sound[beside]]
    return means


def _usable(model: VettedProblem, at: Scenarios, rows: Array) -> Array:
    """Return those of the rows whose scenarios can be made."""
    try:
        with np.errstate(all="ignore"):
            at.take(rows).made(model)
    except (ValueError, ArithmeticError):
        parts = np.array_split(rows, 2) if len(rows) > 1 else ()
        return np.concatenate([rows[:0], *(_usable(model, at, part) for part in parts)])
    return rows


def _halves(inner: Inner, s: Array, size: int, key: int, groups: int) -> Array:
    """Return the two means in scenarios that have been made.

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
