"""What a built-in model can offer "auto": a cheaper equivalent problem, and an approximation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from nestqmc._types import Array
from nestqmc.nested.problem import NestedProblem


class Approximation(ABC):
    """A cheap approximation of g, or of a part of it. A proxy is then fitted only to the rest."""

    # Whether it covers all of g, which then has no inner noise either.
    whole: bool

    @abstractmethod
    def __call__(self, y: Array) -> Array:
        """Return its values at outer normals (n, dim)."""

    @abstractmethod
    def columns(self, y: Array) -> Array:
        """Return its values, and then any other cheap columns that a proxy needs: (n, k)."""

    @abstractmethod
    def rays(self) -> Array:
        """Return a few unit vectors (count, dim): directions in which it may become extreme."""


@dataclass(frozen=True)
class Shortcut:
    """Another statement of a problem, whose g has the same law and is cheaper to sample."""

    problem: NestedProblem
    approximation: Approximation | None


class OffersShortcut(ABC):
    """A problem that may have a shortcut."""

    @abstractmethod
    def _shortcut(self) -> Shortcut | None:
        """Return the same one at every call."""


def shortcut_of(problem: NestedProblem) -> Shortcut | None:
    """Return a problem's shortcut, if it has one."""
    return problem._shortcut() if isinstance(problem, OffersShortcut) else None
