"""The interface between what is sampled and the drivers that decide how much."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from nestqmc import _checks
from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.multilevel.block import Block

# Coordinates in a block: some ten milliseconds of a compiled model.
_BLOCK_WORK = 2**23
_BLOCK_SAMPLES = 2**16
# No level lies beyond this. Its 2⁶⁰ points or steps can still be counted in 64 bits.
LEVEL_LIMIT = 60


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

    def __post_init__(self) -> None:
        if self.cost is not None:
            object.__setattr__(self, "cost", _checks.plain(self.cost))
        if self.strong_error is not None:
            object.__setattr__(self, "strong_error", _checks.unmasked(self.strong_error))


@dataclass(frozen=True, kw_only=True)
class IndicatorBatch(Batch):
    """A batch of indicators, with how far each is undecided between 0 and 1."""

    undecided: Array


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

    @abstractmethod
    def cost(self, level: int) -> float:
        """Return the cost of one sample on `level`, in any unit."""

    @abstractmethod
    def sample(self, level: int, block: Block) -> Batch:
        """Return a block's coupled samples on `level`. May run on several threads at once."""


class Levels(Hierarchy):
    """A hierarchy, with all that the drivers and the workers need to know about it.

    It is apart from `Hierarchy` so that these names cannot clash with those in a user's subclass.

    Attributes
    ----------
    min_level : int
        Levels below this one may agree with each other and yet be far from the limit.
    rough_levels : int
        So many levels below that have corrections which still bound their bias, if loosely.
    min_samples : int
        Fewer samples than this on the first level could miss a rare outcome that matters.
    least_events : int
        The first level's samples must hold about so many of their largest outcomes.
    hidden_variance : float
        Variance that each sample has, but shows too rarely to be measured.
    work : float
        Coordinates handled per unit of cost. It sets the size of a block.
    spreads : bool
        Whether `sample` makes its evaluations through `execution.pieces.spread`, so that several
        workers can share a block.
    largest_weight : float
        A bound on the weights of importance sampling.
    tail_reach : float
        The probability down to which a pilot has searched the tails.
    coarse_advice : str
        What the user can do if the last level allowed is below `min_level`.
    """

    min_level: int = 0
    rough_levels: int = 0
    min_samples: int = 0
    least_events: int = 0
    hidden_variance: float = 0.0
    work: float = 16.0
    spreads: bool = False
    largest_weight: float = 1.0
    tail_reach: float = 1.0
    coarse_advice: str = (
        "If the smoothing is still wider than the loss, use Kernel() or a larger k0"
    )

    def unseen_error(self, level: int, n: int) -> float:
        """Return the error from rare outcomes that n samples of a level may not have met."""
        return 0.0

    def hidden_bias(self, level: int) -> float:
        """Return bias that is known to remain on a level, although no correction may show it."""
        return 0.0

    def block_size(self, level: int) -> int:
        """Return the most samples in a block. It depends on the problem alone."""
        return floor_power_of_two(min(_BLOCK_WORK / (self.cost(level) * self.work), _BLOCK_SAMPLES))
