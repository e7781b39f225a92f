"""Where a quantity is sensitive to g, and so where the proxy's error is sampled."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.parts.proxy.pool import Pool
from nestqmc.nested.quantities import Aim, Expectation, ExpectedShortfall, Probability
from nestqmc.nested.sampling.leniency import at_proxy

# No scale is believed to be below this share of the proxy's spread; at an atom it shows as none.
_LEAST_SCALE = 0.05
# A kernel is at least this share of the scale, so that the pool resolves it.
_NARROWEST = 0.1
# It is this many times the noise, whose square would otherwise add noise of its own; and this many
# times the misfit, past which it would lower the variance little and could hide a jump of g.
_OVER_NOISE, _OVER_MISFIT = 3, 0.6
# With N scenarios it is at most this times N^(−1/8) of the scale, where a fourth-order kernel's
# bias stays below the noise; and never over a half.
_WIDEST = 1.2
# At this many blurs from a threshold, the chance of being drawn has fallen fortyfold.
_FAR = 4


@dataclass(frozen=True)
class Focus:
    """One quantity's view of the proxy. All figures are in loss units, and rough."""

    # The threshold, or the proxy's quantile; for an expectation, its median.
    centre: float
    # The distance over which the density, or the slope of f, changes by about a factor e.
    scale: float
    # The probability of the rarer side; for an expectation, the mean distance of f from its median.
    mass: float
    # The root mean square of g − h there, and of the error of one inner mean of the plan's size.
    misfit: float = 0.0
    noise: float = 0.0
    # The most that the misfit may be, where noise hides it; and the part that the fit's noise made.
    misfit_bound: float = 0.0
    wobble: float = 0.0
    # The part of the misfit that is not smooth along the direction, and so cannot be stratified.
    roughness: float = 0.0
    # The misfit that atoms of g cause, if scenarios were seen to tie.
    lump: float | None = None

    def bend(self) -> float:
        """Return the scale of g, which is wider than that of a poor proxy."""
        return math.hypot(self.scale, self.misfit / 2)

    def width(self, noise: float, scenarios: int) -> float:
        """Return the width of the kernel that stands in for an indicator."""
        widest = min(_WIDEST * scenarios**-0.125, 0.5) * self.bend()
        return min(
            max(_OVER_NOISE * noise, _OVER_MISFIT * self.misfit, _NARROWEST * self.scale), widest
        )


def focus_on(quantity: Aim, pool: Pool) -> Focus:
    """Read a quantity's centre and scale off a pool."""
    spread = pool.spread() or abs(pool.h[0]) * 1e-9 or 1e-70
    if isinstance(quantity, Expectation):
        centre, step = pool.exceeded_with(0.5), spread / 4
        values = at_proxy(quantity, pool.h)
        slope = pool.weights @ _rise(quantity, pool.h, step) / (2 * step)
        mass = float(pool.weights @ np.abs(values - np.median(values)))
        bend = np.clip(mass / slope if slope else spread, _LEAST_SCALE * spread, spread)
        return Focus(centre, float(bend), mass)
    if isinstance(quantity, Probability):
        centre, above = quantity.threshold, pool.above(quantity.threshold)
    else:
        centre, above = pool.exceeded_with(above := 1 - quantity.level), above
    rare = max(min(above, 1 - above), 1e-12)
    ends = (rare * math.exp(x) for x in (-0.5, 0.5))
    first, second = (pool.exceeded_with(p if above <= 0.5 else 1 - p) for p in ends)
    return Focus(centre, max(abs(first - second), _LEAST_SCALE * spread), rare)


def with_bend(focus: Focus, pool: Pool, bend: float) -> Focus:
    """Return the focus of a link's own mean, which bends where the link does."""
    spread = pool.spread() or focus.scale
    return replace(focus, scale=float(np.clip(bend, _LEAST_SCALE * spread, spread)))


def _rise(quantity: Expectation, h: Array, step: float) -> Array:
    f = functools.partial(at_proxy, quantity)
    here = f(h)
    return np.abs(f(h + step) - here) + np.abs(here - f(h - step))


def sensitivity(quantity: Aim, focus: Focus, h: Array, blur: float) -> Array:
    """Return how much an error of about `blur` in each h matters, in any unit.

    It falls only as the fourth power of the distance, for a proxy's error has long tails.
    """
    if isinstance(quantity, Expectation):
        return sum(_rise(quantity, h, k * blur) / k**4 for k in (1, 2, 4))  # type: ignore[return-value]
    u = (h - focus.centre) / blur
    if isinstance(quantity, ExpectedShortfall):
        u = np.minimum(u, 0)
    return np.square(3 / (3 + np.minimum(u * u, 1e20)))


def overlooked(quantity: Aim, focus: Focus, h: Array, g: Array) -> Array:
    """Return how much g changes the outcome where the proxy would seldom look, over its mass."""
    blur = math.hypot(focus.misfit, focus.scale / 2)
    if isinstance(quantity, Expectation):
        change = np.abs(at_proxy(quantity, g) - at_proxy(quantity, h))
        change *= change > _FAR**2 * sensitivity(quantity, focus, h, blur)
    else:
        across = (g > focus.centre) != (h > focus.centre)
        change = 1.0 * (across & (np.abs(h - focus.centre) > _FAR * blur))
    if isinstance(quantity, ExpectedShortfall):
        change *= (h < g) * np.maximum((g - focus.centre) / focus.scale, 1)
    # A proxy that finds no mass at all has missed everything.
    return change / max(focus.mass, 1e-12 * change.max(initial=0), 1e-300)


def chances(
    pool: Pool, sensitivities: Sequence[Array], floor: float, emphasis: Sequence[float] = ()
) -> Array:
    """Return each scenario's chance of being drawn. A share `floor` ignores the proxy."""
    # Only a table can have a few scenarios that outweigh the rest.
    even = np.maximum(1 / len(pool.h), pool.weights / 4)
    even /= even.sum()
    wishes = [pool.weights * x for x in sensitivities]
    # Each quantity's variance is least when the chances follow its own wish.
    pairs = zip(wishes, emphasis or [1] * len(wishes), strict=True)
    joint = np.sqrt(sum((weight * (x / x.sum() if x.any() else even)) ** 2 for x, weight in pairs))
    return floor * even + (1 - floor) * joint / joint.sum()


def misfit_and_noise(weights: Array, residuals: Array) -> tuple[float, float, float]:
    """Return the mean square of g − h, its standard error, and one half's noise, from (2, n)."""
    a, b = residuals
    share = weights / weights.sum() if weights.any() else np.full(len(a), 1 / len(a))
    # The halves' errors are independent, and so cancel in a product.
    square = float(share @ (a * b))
    return square, math.hypot(*share * (a * b - square)), math.sqrt(share @ (a - b) ** 2 / 2)
