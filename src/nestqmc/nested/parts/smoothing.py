"""Smooth approximations of the indicator, which sharpen from level to level."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.kernels.smooth import gaussian_step
from nestqmc.nested.sampling.outputs import Step

# The sigmoid is close to the indicator once its argument reaches this, where it is 0.98.
_STEEP = 4
# A user's step is read on so many levels, which is as many as a run can have.
_LEVELS = 25
# Its mean departure from the indicator must halve in so many levels, until it is below the second
# number. Its bias then falls no slower than a run's estimate of that allows for.
_HALVING, _NEGLIGIBLE = 4, 1e-6
UNSHARPENED = (
    "the Smoothing's step does not sharpen, so no level can show its bias; make its width at "
    f"least halve in every {_HALVING} levels"
)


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


@dataclass(frozen=True)
class Smoothing:
    """Your own smooth approximation of the indicator.

    Parameters
    ----------
    step : callable
        ``step(x, level)`` maps an array x = ĝ − threshold to values in [0, 1], element by element.
        It must tend to the indicator of x > 0 as the integer `level` grows. If its width does not
        at least halve in every four levels, the result is in doubt.

    Examples
    --------
    >>> arctan = Smoothing(lambda x, level: 0.5 + np.arctan(8 * 2**level * x) / np.pi)
    """

    step: Callable[[Array, int], Array]

    def __post_init__(self) -> None:
        _checks.function("step", self.step)

    def __repr__(self) -> str:
        return f"Smoothing({getattr(self.step, '__name__', type(self.step).__name__)})"


def step_values(part: Smoothing, x: Array, level: int) -> Array:
    """Return the user's step, checked."""
    with np.errstate(over="ignore"):
        values = _checks.returned("step", part.step(x.astype(float), level), x.shape)
    if (wrong := ~((values >= 0) & (values <= 1))).any():
        k = int(wrong.argmax())
        raise ValueError(
            f"step must lie in [0, 1], but gave {values[k]:g} at x = {x[k]:g} on level {level}"
        )
    return values.astype(float)


@dataclass(frozen=True, kw_only=True)
class UsersStep(Step):
    """A `Smoothing`, with the width and the growth that were read from it."""

    part: Smoothing
    sharpens: bool

    def __call__(self, level: int | Array, x: Array) -> Array:
        """Apply the level's step."""
        values, levels = np.empty(len(x)), np.broadcast_to(level, x.shape)
        for one in np.unique(level).tolist():
            values[levels == one] = step_values(self.part, x[levels == one], one)
        return values


def fit_smoothing(part: Smoothing, distance: float) -> Step:
    """Return the step for losses that typically lie `distance` from the threshold."""
    # Each stands for as much of a Laplace law as lies between it and the next.
    sizes = (distance if 0 < distance < math.inf else 1) * 2 ** np.arange(-40, 4.1, 0.125)
    masses, x = -np.diff(np.exp(-8 * sizes / sizes[-1]), append=0), np.r_[-sizes, sizes]
    each = [np.abs(step_values(part, x, level) - (x > 0)) for level in range(_LEVELS)]
    gaps = np.reshape(each, (_LEVELS, 2, -1)).max(axis=1)
    # As for the sigmoid, whose width is where it has come this near to the indicator.
    widths = np.max(np.where(gaps > expit(-1), sizes, sizes[0]), axis=1)
    first = int(np.argmax(steep := gaps[:, -32:].max(axis=1) <= expit(-_STEEP)))
    departures = (gaps @ masses)[first:]
    halved = departures[_HALVING:] <= np.maximum(departures[:-_HALVING] / 2, _NEGLIGIBLE)
    growth = (widths[first] / widths[min(first + _HALVING, _LEVELS - 1)]) ** (1 / _HALVING)
    sharpens = bool(steep.any() and halved.all())
    width = float(widths[first] * growth**first)
    return UsersStep(width, float(growth), first * sharpens, part=part, sharpens=sharpens)


def is_unsharpened(step: Step) -> bool:
    """Say whether a step is the user's, and does not sharpen."""
    return isinstance(step, UsersStep) and not step.sharpens
