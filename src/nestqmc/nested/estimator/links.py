"""Links: the one number that a quantity makes of the vector g.

A link first `read`s what it needs of g. That is linear, so means and residuals can be read too.
"""

import contextlib
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from nestqmc._types import Array
from nestqmc.nested import quantities
from nestqmc.nested.sampling.links import advantage, total

# Returns each output's least and largest value so far.
Range = Callable[[], tuple[Array, Array]]


@dataclass(frozen=True)
class Link:
    """The sum of the outputs."""

    @property
    def key(self) -> Hashable:
        """Equal for links that have the same values."""
        return "sum"

    def combinations(self, x: Array) -> Array:
        """Return the linear combinations of the outputs that it needs, given samples of X."""
        return np.ones((1, x.shape[1]))

    def read(self, g: Array) -> Array:
        """Return what it needs of vectors, along their last axis."""
        return total(g) if g.shape[-1] > 1 else g[..., 0]

    def __call__(self, g: Array) -> Array:
        """Return its values, given what was read."""
        return g

    def of(self, g: Array) -> Array:
        """Return its values, given whole vectors."""
        return self(self.read(g))

    def residuals(self, h: Array, g: Array) -> Array:
        """Return how far it moves from h to g, which have both been read."""
        return self(g - h)

    def narrowed(self, *samples: Array) -> "Link":
        """Return a link that has the same values on some samples of g, and reads no more."""
        return self


SUM = Link()


@dataclass(frozen=True)
class Output(Link):
    """One output."""

    number: int

    @property
    def key(self) -> Hashable:
        return self.number

    def combinations(self, x: Array) -> Array:
        return np.eye(1, x.shape[1], self.number)

    def read(self, g: Array) -> Array:
        return g[..., self.number]


@dataclass(frozen=True)
class SumWithOutput(Link):
    """The sum, read with one output beside it."""

    number: int

    def combinations(self, x: Array) -> Array:
        return np.vstack([super().combinations(x), np.eye(1, x.shape[1], self.number)])

    def read(self, g: Array) -> Array:
        return np.stack([total(g), g[..., self.number]], axis=-1)

    def __call__(self, g: Array) -> Array:
        return g[..., 0]


class _Nonlinear(Link):
    def read(self, g: Array) -> Array:
        return g

    def residuals(self, h: Array, g: Array) -> Array:
        # Only the odd part, so that noise does not pass for a misfit where the link bends.
        return (self(g) - self(2 * h - g)) / 2


@dataclass(frozen=True)
class Advantage(_Nonlinear):
    """What the best of the other decisions gains over one."""

    decision: int

    @property
    def key(self) -> Hashable:
        return "advantage", self.decision

    def combinations(self, x: Array) -> Array:
        # What all the decisions share cancels in their differences.
        each = np.eye(x.shape[1])
        return np.delete(each, self.decision, axis=0) - each[self.decision]

    def __call__(self, g: Array) -> Array:
        return advantage(self.decision, g.reshape(-1, g.shape[-1])).reshape(g.shape[:-1])


def outcomes_near(quantity: object, g: Array, value_range: Range) -> Array:
    """Return the values of a quantity's function at a proxy of g."""
    try:
        with np.errstate(all="ignore"):
            return quantities.outcomes(quantity, g)
    except Exception:
        # The proxy can stray outside the range of X, and so outside the function's domain.
        return quantities.outcomes(quantity, g.clip(*value_range()))


@dataclass(frozen=True)
class Function(_Nonlinear):
    """A quantity's function of g, which has so many `outputs` if it is a vector."""

    quantity: object
    outputs: int | None
    value_range: Range = field(repr=False)
    # Its values are winsorised at these.
    limits: tuple[float, float] = -math.inf, math.inf
    # The one output that it is known to depend on, and which alone it then reads.
    only: int | None = None

    @property
    def key(self) -> Hashable:
        return id((quantities.function_of(self.quantity) or "")[-1]), self.limits

    def combinations(self, x: Array) -> Array:
        # The outputs that move it, when they are swapped between rows.
        x, here, moved = x.copy("F"), self.of(x), []
        for column in x.T:
            kept, column[:] = column.copy(), np.roll(column, 1)
            moved.append((self.of(x) != here).any())
            column[:] = kept
        return np.eye(len(moved))[moved if any(moved) else slice(None)]

    def narrowed(self, *samples: Array) -> "Function":
        few = samples[0][:: len(samples[0]) // 64 + 1]
        # It may have no value where all the outputs are equal, and then reads several.
        with contextlib.suppress(Exception):
            agree = replace(self, only=0)(few.T[..., None]) == self.of(few)
            narrow = replace(self, only=int(agree.sum(axis=1).argmax()))
            if all((narrow.of(g) == self.of(g)).all() for g in (few, *samples)):
                return narrow
        return self

    def read(self, g: Array) -> Array:
        return g if self.only is None else g[..., self.only, None]

    def __call__(self, g: Array) -> Array:
        rows = g.reshape(-1, g.shape[-1])
        rows = np.broadcast_to(rows, (len(rows), self.outputs)) if self.outputs else rows[:, 0]
        values = outcomes_near(self.quantity, rows, self.value_range)
        return values.reshape(g.shape[:-1]).clip(*self.limits)
