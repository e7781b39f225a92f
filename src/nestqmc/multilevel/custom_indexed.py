"""A user's approximations with several indices, and the differences that are formed from them."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.execution.vetting import Habits
from nestqmc.multilevel.block import Block
from nestqmc.multilevel.custom import CustomLevels
from nestqmc.multilevel.hierarchy import Batch, Hierarchy
from nestqmc.multilevel.index_codes import code_of, index_of
from nestqmc.multilevel.indexed import Index, IndexedLevels

# The first round alone takes 3 ** axes approximations for each sample.
_MOST_AXES = 6


class IndexedHierarchy(ABC):
    """Approximations P[i, j, …], whose means tend to the quantity wanted as all indices grow.

    Subclass it, set `max_index`, define `cost` and `value`, and pass an instance to `estimate` or
    `level_statistics` in place of a problem. `MultiIndex` refines each axis apart. For the other
    drivers, level ℓ is the index (ℓ, ℓ, …), up to the least of `max_index`.

    Attributes
    ----------
    max_index : tuple of int
        The last level of each axis. There may be two to six axes.
    refinement : int
        Factor by which an axis is refined from one level to the next.
    alpha : float or tuple of float
        As in `Hierarchy`, for all axes or for each.
    jump : float
        As in `Hierarchy`: 1 for an indicator, 0 for a continuous payoff.
    """

    max_index: tuple[int, ...]
    refinement: int = 2
    alpha: float | tuple[float, ...] = 1.0
    jump: float = 0.0

    @abstractmethod
    def cost(self, index: tuple[int, ...]) -> float:
        """Return the cost of one sample of P[index] alone, in any unit."""

    @abstractmethod
    def value(self, index: tuple[int, ...], block: Block) -> Array:
        """Return P[index], shape (block.size,). May run on several threads at once.

        Neighbouring indices are given the same block, which couples them. So all randomness must
        come from it, and each of its normals must play the same part at every index.
        """


def _for_each_axis(name: str, value: object) -> list[object]:
    if not isinstance(value, tuple | list | np.ndarray) or not np.iterable(value):
        raise TypeError(f"{name} must be a tuple with an entry for each axis, not {value!r}")
    return list(value)


class _Differences(Hierarchy):
    """Signed sums of a user's approximations, whose attributes are checked here."""

    def __init__(self, problem: IndexedHierarchy) -> None:
        last = _for_each_axis("max_index", getattr(problem, "max_index", None))
        if not 2 <= len(last) <= _MOST_AXES:
            raise ValueError(
                f"max_index must have 2 to {_MOST_AXES} entries, not {len(last)}; for one index, "
                "use Hierarchy"
            )
        alphas = [problem.alpha] * len(last) if np.ndim(problem.alpha) == 0 else problem.alpha
        self.alphas = tuple(_checks.above("alpha", x) for x in _for_each_axis("alpha", alphas))
        if len(self.alphas) != len(last):
            raise ValueError(f"alpha has {len(self.alphas)} entries, but max_index has {len(last)}")
        self.problem, self.axes, self.alpha = problem, len(last), min(self.alphas)
        self.max_index = tuple(_checks.integer("an entry of max_index", x) for x in last)
        self.refinement = _checks.integer("refinement", problem.refinement, low=2)
        self.jump = _checks.finite("jump", problem.jump)
        # An axis that stood still would leave a bias that no later correction shows.
        self.max_level = min(self.max_index)
        self.costs: dict[int, float] = {}

    @abstractmethod
    def terms(self, level: int) -> Iterator[tuple[int, Index]]:
        """Yield the signs and indices of a level's correction, the finest first."""

    def cost(self, level: int) -> float:
        # The driver prices many indices in every round.
        if level not in self.costs:
            corners = (index for _, index in self.terms(level))
            costs = (_checks.above(f"cost({x})", self.problem.cost(x)) for x in corners)
            self.costs[level] = sum(costs)
        return self.costs[level]

    def sample(self, level: int, block: Block) -> Batch:
        fine, *rest = (sign * self._value(index, block) for sign, index in self.terms(level))
        return Batch(fine, -np.sum(rest, axis=0) if rest else None)

    def _value(self, index: Index, block: Block) -> Array:
        values = self.problem.value(index, block)
        return _checks.returned(f"value({index}, block)", values, (block.size,)).astype(float)


class Diagonal(_Differences):
    """The one-index hierarchy that refines all axes together."""

    def terms(self, level: int) -> Iterator[tuple[int, Index]]:
        """Yield a level, less the one before."""
        yield 1, (level,) * self.axes
        if level:
            yield -1, (level - 1,) * self.axes


class Mixed(_Differences):
    """The mixed differences. A level is the code of an index."""

    def terms(self, level: int) -> Iterator[tuple[int, Index]]:
        """Yield the corners of the cell below an index."""
        index = index_of(level, self.axes)
        for corner in itertools.product(*((n, n - 1) if n else (0,) for n in index)):
            yield (-1) ** (sum(index) - sum(corner)), corner


class CustomIndexedLevels(IndexedLevels):
    """A user's diagonal and mixed differences, sampled in calls that suit its habits."""

    spreads = True

    def __init__(self, diagonal: Diagonal, mixed: Mixed, habits: Habits) -> None:
        self.diagonal, self.mixed = CustomLevels(diagonal, habits), CustomLevels(mixed, habits)
        self.max_level, self.alpha = diagonal.max_level, diagonal.alpha
        self.max_index, self.alphas = mixed.max_index, mixed.alphas
        self.refinement, self.jump = mixed.refinement, mixed.jump
        self.min_index = (0,) * mixed.axes
        self.coarse_advice = "Raise max_level"

    def cost(self, level: int) -> float:
        """Return the cost on the diagonal."""
        return self.diagonal.cost(level)

    def sample(self, level: int, block: Block) -> Batch:
        """Return samples on the diagonal."""
        return self.diagonal.sample(level, block)

    def index_cost(self, index: Index) -> float:
        """Return the cost of all the corners."""
        return self.mixed.cost(code_of(index))

    def sample_index(self, index: Index, block: Block) -> Batch:
        """Return samples of a mixed difference."""
        return self.mixed.sample(code_of(index), block)
