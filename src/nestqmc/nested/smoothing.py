"""Smooth stand-ins for the indicator, which sharpen from level to level."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr

from nestqmc import _checks
from nestqmc._normal import normal_density
from nestqmc._types import Array


@dataclass(frozen=True)
class Step:
    """The function x ↦ shape(x · growth^level / width), or the indicator of x > 0."""

    shape: Callable[[Array], Array] | None = None
    width: float = 0.0
    growth: float = 1.0
    # The first level on which the step is narrower than the loss's spread.
    min_level: int = 0

    def __call__(self, level: int | Array, x: Array) -> Array:
        """Apply the level's step."""
        if self.shape is None:
            return (x > 0).astype(float)
        return self.shape(x * (self.growth**level / self.width))

    def undecided(self, level: int | Array, x: Array, noise: Array) -> Array:
        """Mark where x is within the noise, or so near zero that the step counts it as half."""
        window = self.width / 2 / max(self.growth, math.sqrt(2)) ** level
        return (np.abs(x) < np.maximum(noise, window)).astype(float)


@dataclass(frozen=True)
class Sigmoid:
    """Xu, He and Wang's smoothing: the logistic function of k₀·rˡ·(ĝ − c) on level ℓ.

    Parameters
    ----------
    k0 : float
        Steepness on level 0, in units of 1/loss.
    r : float, optional
        Growth per level. By default 2 with one inner dimension, and √2 with more.
    """

    k0: float = 8.0
    r: float | None = None

    def __post_init__(self) -> None:
        _checks.above("k0", self.k0)
        if self.r is not None:
            _checks.above("r", self.r, 1)

    def _step(self, inner_dim: int, distance: float) -> Step:
        """Return the step for losses that typically lie `distance` from the threshold."""
        growth = self.r or (2.0 if inner_dim == 1 else math.sqrt(2))
        # While the sigmoid is flat across the losses, all levels agree on ½.
        steepness = min(max(self.k0 * distance, 1e-300), 4)
        return Step(expit, 1 / self.k0, growth, math.ceil(math.log(4 / steepness, growth)))


@dataclass(frozen=True)
class Kernel:
    """Smoothing by a fourth-order Gaussian kernel whose width follows the loss's own scale.

    The result does not depend on the loss's units. The bias from smoothing falls as the fourth
    power of the width, against the second for `Sigmoid`.

    Parameters
    ----------
    width : float
        On level 0, in standard deviations of the inner mean near the threshold, as a pilot measures
        them. It is capped at half the scale on which the probability changes.
    r : float
        Factor by which the width shrinks on each level.
    """

    width: float = 2.0
    r: float = math.sqrt(2)

    def __post_init__(self) -> None:
        _checks.above("width", self.width)
        _checks.above("r", self.r, 1)

    def _step(self, noise: float, scale: float) -> Step:
        width = min(self.width * noise, scale / 2)
        return Step(_fourth_order, width, self.r) if width > 0 else Step()


def _fourth_order(x: Array) -> Array:
    x = np.clip(x, -9, 9)
    return ndtr(x) + x * normal_density(x) / 2
