"""Smooth approximations of the indicator, which sharpen from level to level."""

import math
from dataclasses import dataclass

from scipy.special import expit

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.kernels.smooth import gaussian_step
from nestqmc.nested.sampling.outputs import Step

# The sigmoid is close to the indicator once its argument reaches this, where it is 0.98.
_STEEP = 4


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
        _checks.normalise(self)
        _checks.above("k0", self.k0)
        if self.r is not None:
            _checks.above("r", self.r, 1)


@dataclass(frozen=True)
class SigmoidStep(Step):
    """The logistic function."""

    def __call__(self, level: int | Array, x: Array) -> Array:
        """Apply the level's step."""
        return expit(x * (self.growth**level / self.width))


def fit_sigmoid(part: Sigmoid, inner_dim: int, distance: float) -> Step:
    """Return the step for losses that typically lie `distance` from the threshold."""
    growth = part.r or (2.0 if inner_dim == 1 else math.sqrt(2))
    # While the sigmoid is flat across the losses, all levels agree on ½.
    steepness = min(max(part.k0 * distance, 1e-300), _STEEP)
    return SigmoidStep(1 / part.k0, growth, math.ceil(math.log(_STEEP / steepness, growth)))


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
        _checks.normalise(self)
        _checks.above("width", self.width)
        _checks.above("r", self.r, 1)


@dataclass(frozen=True)
class KernelStep(Step):
    """The integral of the fourth-order Gaussian kernel."""

    def __call__(self, level: int | Array, x: Array) -> Array:
        """Apply the level's step."""
        return gaussian_step(x * (self.growth**level / self.width))


def fit_kernel(part: Kernel, noise: float, scale: float) -> Step:
    """Return the step for an inner `noise` at the threshold, in a tail of that `scale`."""
    width = min(part.width * noise, scale / 2)
    return KernelStep(width, part.r) if width > 0 else Step()
