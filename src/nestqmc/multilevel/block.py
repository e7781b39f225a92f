"""A block of samples, and the randomness that is addressed by it."""

import operator
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._types import Array, Keys
from nestqmc.samplers import IID, Sampler, streams
from nestqmc.samplers.base import most_points, point_sets
from nestqmc.samplers.consecutive import Consecutive, block_keys, shuffled

# So many samples share a sequence. What their errors have in common is then negligible.
_NEIGHBOURS = 256


class WholeBlockNeededError(Exception):
    """A part of a block was asked for the random stream that only the whole block has."""


@dataclass(frozen=True)
class Block:
    """The randomness for a run of consecutive samples on one level.

    Attributes
    ----------
    size : int
        Number of samples.
    """

    size: int
    _start: int
    _key: int
    _sampler: Sampler
    # Sample s is point s // replicates of the randomised set s % replicates.
    _replicates: int
    _has_rng: bool = True
    # Normals that stand in for the sampler's first coordinates, (size, k).
    _leading: Array | None = None

    def normals(self, dim: int) -> Array:
        """Return standard normals from the method's outer sampler, shape (size, dim).

        Each call returns the same points. Put the most important inputs first.
        """
        dim = operator.index(dim)
        if self._leading is not None:
            if (rest := dim - self._leading.shape[1]) <= 0:
                return self._leading[:, :dim]
            return np.vstack([self._leading.T, side_block(self, "rest").normals(rest).T]).T
        first, offset = divmod(self._start, self._replicates)
        sets = min(self._replicates, self.size)
        keys = streams.keys(streams.address(self._key, "outer"), sets, offset)
        points = point_sets(self._sampler, keys, first, self.size // sets, dim)
        return points.transpose(2, 1, 0).reshape(dim, self.size).T

    def rng(self) -> np.random.Generator:
        """Return a generator for further randomness. Each call returns the same stream."""
        if not self._has_rng:
            raise WholeBlockNeededError
        return streams.generator(streams.address(self._key, "rng", self._start))


def iid_block(size: int, key: int, start: int = 0) -> Block:
    """Return a block of independent points."""
    return Block(size, start, key, IID(), 1)


def side_block(block: Block, purpose: str) -> Block:
    """Return independent points for the same samples, to serve a further purpose."""
    key = streams.address(block._key, purpose)
    return replace(block, _key=key, _sampler=IID(), _replicates=1, _leading=None)


def led_by(block: Block, normals: Array) -> Block:
    """Return a block, not to be cut, whose normals begin with these and go on independently."""
    return replace(block, _leading=normals)


def sub_block(block: Block, first: int, size: int) -> Block:
    """Return some of a block's samples, with their normals and keys. Its `rng` cannot be cut."""
    return replace(block, size=size, _start=block._start + first, _has_rng=size == block.size)


def sample_keys(block: Block, purpose: str) -> Keys:
    """Return one independent key for each sample."""
    return streams.keys(streams.address(block._key, purpose), block.size, block._start)


def neighbouring_sets(
    block: Block, purpose: str, sampler: Sampler, size: int, dim: int
) -> tuple[Sampler, Keys]:
    """Return a point set for each sample, such that those in one replicate complete each other.

    Only errors that are judged by replicates allow that. Otherwise the sets are independent.
    """
    if not (
        is_qmc(block) and sampler.extensible and _NEIGHBOURS * size <= most_points(sampler, dim)
    ):
        return sampler, sample_keys(block, purpose)
    key, replicates = streams.address(block._key, purpose), block._replicates
    place, replicate = np.divmod(block._start + np.arange(block.size), replicates)
    numbers = place // _NEIGHBOURS * replicates + replicate
    sequences = streams.keys(key, int(np.ptp(numbers)) + 1, int(numbers.min()))
    blocks = shuffled(_NEIGHBOURS, key)[place % _NEIGHBOURS]
    sets = Consecutive(sampler, tuple(sequences.tolist()), size)
    return sets, block_keys(numbers - numbers.min(), blocks)


def block_key(block: Block, purpose: str, *path: int) -> int:
    """Return a key that belongs to this block alone."""
    return streams.address(block._key, purpose, block._start, *path)


def is_qmc(block: Block) -> bool:
    """Say whether the block's normals depend on each other."""
    return not block._sampler.independent


def is_ordered(block: Block) -> bool:
    """Say whether the block's first coordinates should go to the most important inputs."""
    return is_qmc(block) or block._leading is not None


def replicate_sums(block: Block, series: Array) -> Array:
    """Sum series of shape (k, size) within each replicate, to shape (replicates, k)."""
    sets, offset = min(block._replicates, block.size), block._start % block._replicates
    sums = np.zeros((block._replicates, len(series)))
    sums[offset : offset + sets] = series.reshape(len(series), -1, sets).sum(axis=1).T
    return sums
