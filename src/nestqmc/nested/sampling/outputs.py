"""The functions of the inner mean whose expectations a hierarchy estimates."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from nestqmc._types import Array


@dataclass(frozen=True)
class Step:
    """The indicator of x > 0. A subclass smooths it, over `width` / `growth`^level."""

    width: float = 0.0
    growth: float = 1.0
    # The first level on which the step is narrower than the loss's spread.
    min_level: int = 0

    def __call__(self, level: int | Array, x: Array) -> Array:
        """Apply the level's step."""
        return (x > 0).astype(float)

    def undecided(self, level: int | Array, x: Array, noise: Array) -> Array:
        """Mark where x is within the inner noise of zero, or within the smoothing width."""
        window = self.width / 2 / max(self.growth, math.sqrt(2)) ** level
        return (np.abs(x) < np.maximum(noise, window)).astype(float)


@dataclass(frozen=True)
class Output:
    """A function of the inner mean: a step at `threshold`, or else `f`."""

    antithetic: bool
    threshold: float | None = None
    step: Step = field(default_factory=Step)
    f: Callable[[Array], Array] = np.asarray
    # Whether it reads all of a vector mean, and not its link.
    vector: bool = False

    def fine(self, level: int, mean: Array) -> Array:
        """Return the value on a level."""
        return self.f(mean) if self.threshold is None else self.step(level, mean - self.threshold)

    def coarse(self, level: int, parts: Array) -> Array:
        """Return the value on the level below, from the means of equal parts, (n, parts).

        Antithetic coupling averages over all the parts, and plain coupling takes the first.
        """
        used = parts.swapaxes(0, 1)[: None if self.antithetic else 1]
        return np.mean([self.fine(level - 1, part) for part in used], axis=0)

    def undecided(self, level: int, mean: Array, parts: Array) -> Array:
        """Mark the scenarios whose side of the threshold is undecided."""
        if self.threshold is None:
            return np.zeros(len(mean))
        return self.step.undecided(level, mean - self.threshold, np.abs(parts[:, 0] - parts[:, 1]))
