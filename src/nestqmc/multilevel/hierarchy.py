"""The interface between what is sampled and the drivers that decide how much."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array, Keys
from nestqmc.samplers import IID, Sampler, streams

# Coordinates in a block: some ten milliseconds of a compiled model.
_BLOCK_WORK = 2**23
_BLOCK_SAMPLES = 2**16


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

    def normals(self, dim: int) -> Array:
        """Return standard normals from the method's outer sampler, shape (size, dim).

        Each call returns the same points. Put the most important inputs first.
        """
        first, offset = divmod(self._start, self._replicates)
        sets = min(self._replicates, self.size)
        keys = streams.keys(streams.address(self._key, "outer"), sets, offset)
        points = self._sampler._points(keys, first, self.size // sets, dim)
        return points.transpose(2, 1, 0).reshape(dim, self.size).T

    def rng(self) -> np.random.Generator:
        """Return a generator for further randomness. Each call returns the same stream."""
        return np.random.default_rng(streams.address(self._key, "rng", self._start))

    def _independent(self, purpose: str) -> "Block":
        """Return a block of independent points, for a further purpose."""
        return Block(self.size, self._start, streams.address(self._key, purpose), IID(), 1)

    def _keys(self, purpose: str) -> Keys:
        """Return one independent key for each sample."""
        return streams.keys(streams.address(self._key, purpose), self.size, self._start)


@dataclass(frozen=True)
class Batch:
    """What a hierarchy returns for a block.

    Parameters
    ----------
    fine, coarse : ndarray, shape (size,)
        This level's approximation and the previous level's, from the same randomness. `coarse` is
        None on level 0, and its mean must be that of the previous level's `fine`.
    cost : float, optional
        The block's total cost, where it is not ``size * hierarchy.cost(level)``.
    strong_error : ndarray, shape (size,), optional
        The difference between the fine and coarse states before the payoff is applied. The
        diagnostics fit the rate η to its mean square.
    """

    fine: Array
    coarse: Array | None = None
    cost: float | None = None
    strong_error: Array | None = None
    # For an indicator, how far each sample is undecided between 0 and 1; shaped like `fine`.
    _doubt: Array | None = None


class Hierarchy(ABC):
    """Approximations P₀, P₁, … of growing cost, whose means tend to the quantity wanted.

    Subclass it, define `cost` and `sample`, and pass an instance to `estimate` or
    `level_statistics` in place of a problem. All randomness must come from the block.

    Attributes
    ----------
    max_level : int
        The last level that can be sampled.
    refinement : int
        Factor by which the discretisation is refined from one level to the next.
    alpha : float
        The bias is taken to fall as ``refinement ** (-alpha * level)``, unless the data disagree.
    jump : float
        Size of one rare outcome: 1 for an indicator, 0 for a continuous payoff. Error bars allow
        for outcomes of this size that have not been seen yet.
    """

    max_level: int = 20
    refinement: int = 2
    alpha: float = 1.0
    jump: float = 0.0

    # Levels below this one may agree with each other and yet be far from the limit.
    _min_level = 0
    # Fewer samples than this on the first level could miss a rare outcome that matters.
    _min_samples = 0
    # Variance that each sample has, but shows too rarely to be measured.
    _hidden_variance = 0.0
    # What it cost to build the hierarchy.
    _setup_cost: float = 0
    # Coordinates handled per unit of cost. It sets the size of a block.
    _work = 16.0

    @abstractmethod
    def cost(self, level: int) -> float:
        """Return the cost of one sample on `level`, in any unit."""

    @abstractmethod
    def sample(self, level: int, block: Block) -> Batch:
        """Return a block's coupled samples on `level`. May run on several threads at once."""

    def _block_size(self, level: int) -> int:
        return floor_power_of_two(
            min(_BLOCK_WORK / (self.cost(level) * self._work), _BLOCK_SAMPLES)
        )
