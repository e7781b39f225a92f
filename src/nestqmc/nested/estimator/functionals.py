"""Each quantity as a functional of the law of g: its function of g, its root and its influence.

A functional's link maps the vector g to one number, whose law says where the quantity is decided.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.nested import quantities
from nestqmc.nested.estimator.laws import Law, law_of
from nestqmc.nested.estimator.links import SUM, Link, Range, outcomes_near
from nestqmc.samplers.mixture import effective_size

# A function of what is read of g, of a threshold, and of the width over which it is smoothed.
Function = Callable[[Array, float, float], Array]
# What is added to the mean of such a function, at a threshold.
Shift = Callable[[Function, float], float]
_T = TypeVar("_T")


def no_shift(function: Function, at: float) -> float:
    """Add nothing."""
    return 0.0


@dataclass(frozen=True)
class Outcomes:
    """Weighted values of the vector g or of its proxy, (n, outputs). A table's are `exact`."""

    g: Array
    weights: Array
    exact: bool = False
    _linked: dict[object, Array] = field(default_factory=dict)
    _laws: dict[object, Law] = field(default_factory=dict)

    def linked(self, functional: "Functional") -> Array:
        """Return the values of a functional's link."""
        if (key := functional.link.key) not in self._linked:
            self._linked[key] = functional.link.of(self.g)
        return self._linked[key]

    def law(self, functional: "Functional") -> Law:
        """Return their law."""
        if (key := functional.link.key) not in self._laws:
            self._laws[key] = law_of(self.linked(functional), self.weights, self.g)
        return self._laws[key]


def by_link(functionals: Sequence["Functional"], compute: Callable[["Functional"], _T]) -> list[_T]:
    """Return something of each functional, computed once for all that have the same link."""
    found = {key: compute(f) for key, f in {f.link.key: f for f in functionals}.items()}
    return [found[f.link.key] for f in functionals]


class Functional:
    """E f(link(g)), for a function f that may have a threshold and be smoothed over a width."""

    bounds = -math.inf, math.inf
    # About how far what it reads moves when the link does.
    gain = 1.0
    link = SUM
    # Whether a `Derived` reads it, and so may take its difference from one that is almost the same.
    is_part = False
    # Whether the f that it solves for has a jump.
    jumps = False

    @property
    def total_key(self) -> object:
        """Equal for functionals that are parts of one total, or are that total."""
        return id(self)

    def fitted(self, pool: Outcomes, samples: Sequence[Any]) -> Self:
        """Return it with any parameters set from a pool of the proxy, and from its corrections."""
        found, means = copy.copy(self), [x.pairs.mean(axis=1) for x in samples]
        found.link = self.link.narrowed(np.concatenate(means), pool.g)
        return found

    def f(self, g: Array, at: float, width: float) -> Array:
        """Return the function of the link."""
        raise NotImplementedError

    def outcome(self, g: Array, at: float, width: float) -> Array:
        """Return the function whose mean is estimated, of what was read."""
        return self.f(self.link(g), at, width)

    def pool_terms(self, pool: Outcomes, at: float) -> Array:
        """Return the weighted outcomes on a pool, whose scatter is that of their mean."""
        usual = self.f(np.array([pool.law(self).quantile(0.5)]), at, 0)
        return (self.f(pool.linked(self), at, 0) - usual) * pool.weights

    def threshold(self, law: Law) -> float:
        """Return the threshold of f under a law, or else its median."""
        return law.quantile(0.5)

    def reduced(self, law: Law, at: float) -> Law:
        """Return as much of a law as `evaluate` needs."""
        return law

    def evaluate(self, law: Law, at: float, width: float, shift: Shift) -> tuple[float, float]:
        """Return the quantity and its threshold, when `shift` is added to the law's mean of f."""
        return float(law.masses @ self.f(law.values, at, width)) + shift(self.outcome, at), at

    def error(self, law: Law, at: float, width: float, shift: Shift, error: float) -> float:
        """Return the error in the quantity that an error in the mean of f makes."""
        return error

    def scale(self, law: Law, at: float) -> float:
        """Return the distance over which the law's density near the threshold changes much."""
        return law.quantile(0.84) - law.quantile(0.16)

    def influence(self, h: Array, at: float, sizes: Array) -> Array:
        """Return how much f typically moves when h does, for residuals of these sizes."""
        here = self.f(h, at, 0)
        steps = (-3, 0.1), (-1, 1), (1, 1), (3, 0.1)
        return sum(share * np.abs(self.f(h + k * sizes, at, 0) - here) for k, share in steps)  # type: ignore[return-value]

    def local_weights(self, h: Array, at: float, reach: float | Array) -> Array:
        """Return, between 0 and 1, how much it matters that a proxy is right at h."""
        return np.ones(len(h))

    def importance_target(self, law: Law, h: Array, at: float) -> Array:
        """Return how far f(h) lies from its usual value, with any threshold moved inwards."""
        return np.abs(self.f(h, at, 0) - self.f(np.array([at]), at, 0))

    def is_reached(self, h: Array, at: float) -> bool:
        """Say whether f varies over a fair share of some values."""
        return bool(np.mean(self.f(h, at, 0) != self.f(np.array([at]), at, 0)) > 0.1)

    def rare_event_error(self, law: Law, at: float, probability: float) -> float:
        """Return about what an unknown outcome of this probability would add to the mean of f."""
        far = np.array([law.quantile(level) for level in (0.001, 0.999)])
        return probability * float(np.abs(self.f(far, at, 0) - self.f(np.array([at]), at, 0)).max())

    def sensitivity(self, law: Law, at: float) -> float:
        """Return how fast the mean of f moves when all of g does."""
        law = self.reduced(law, at)
        if not (step := 0.25 * self.scale(law, at)):
            return 0.0
        changes = self.f(law.values + step, at, 0) - self.f(law.values - step, at, 0)
        return float(law.masses @ np.abs(changes)) / (2 * step)

    def resolution(self, law: Law, at: float) -> float:
        """Return the least change in the mean of f that a law's points can show."""
        return 0.0

    def atom_bias(self, law: Law, at: float, width: float, error: float, misfit: float) -> float:
        """Return what a correction smoothed over `width` misses of the law's finer detail.

        It changes the mean of f by about `error`, and leaves g about `misfit` from h.
        """
        return 0.0

    def single_row_error(self, law: Law, at: float, means: Array, noise: float) -> float:
        """Return the error if one of a table's rows, with inner means (n, 4), is the answer."""
        return 0.0

    def rare_event_bound(self, value: float, probability: float) -> float:
        """Return the most that an outcome of this probability, and of any size, could change."""
        return math.inf

    def response(self, law: Law, at: float, step: float) -> float:
        """Return the change in the quantity when all of g moves by a small step."""
        return step * self.sensitivity(law, at)

    def atom(self, g: Array, weights: Array, at: float, noise: float) -> float:
        """Return the probability of an atom of g whose side of the threshold decides the value."""
        return 0.0


class Mean(Functional):
    """The mean of a user's function."""

    def __init__(self, quantity: quantities.Expectation, value_range: Range) -> None:
        self._quantity, self._value_range = quantity, value_range

    def f(self, g: Array, at: float, width: float) -> Array:
        return outcomes_near(self._quantity, g, self._value_range)

    def local_weights(self, h: Array, at: float, reach: float | Array) -> Array:
        # Only where f is flat, as below a hinge, is it known not to matter. The scale of a mean is
        # the whole width of the law, which is about four times that of a tail.
        below, here, above = (self.f(h + k * reach / 4, at, 0) for k in (-1, 0, 1))
        bends = (below != here) | (above != here)
        return bends.astype(float) if bends.any() else np.ones(len(h))

    def importance_target(self, law: Law, h: Array, at: float) -> Array:
        # Until a twentieth of the points leave a flat stretch of f, aim at those nearest its end.
        for stretch in 1.2 ** np.arange(8):
            if (
                np.mean((found := super().importance_target(law, at + stretch * (h - at), at)) > 0)
                > 0.05
            ):
                break
        return found


class Tail(Functional):
    """A quantity that is decided near a threshold."""

    jumps = True

    def f(self, g: Array, at: float, width: float) -> Array:
        return ndtr((g - at) / width) if width else (g > at).astype(float)

    def step(self, g: Array, at: float, width: float) -> Array:
        """Return the smoothed indicator of the tail, of what was read."""
        return Tail.f(self, self.link(g), at, width)

    def reduced(self, law: Law, at: float) -> Law:
        return law.coarsened(at)

    def resolution(self, law: Law, at: float) -> float:
        k = int(np.searchsorted(law.values, at))
        # Across a gap, the bulk's points are far heavier than those that were aimed at the tail.
        sides = law.masses[max(k - 8, 0) : k], law.masses[k : k + 8]
        return float(min(x.mean() for x in sides if len(x)))

    def scale(self, law: Law, at: float) -> float:
        law = law.coarsened(at) if len(law.values) > 2048 else law
        distances, tail = np.abs(law.values - at), law.tail(at)
        order = np.argsort(distances)
        # Interpolated, so that two laws that are almost the same are smoothed alike.
        return 2 * float(np.interp(tail, law.masses[order].cumsum(), distances[order]))

    def influence(self, h: Array, at: float, sizes: Array) -> Array:
        # The root of a Student tail, since residuals are seldom normal.
        return np.square(self.local_weights(h, at, 2 * sizes))

    def local_weights(self, h: Array, at: float, reach: float | Array) -> Array:
        reach = np.maximum(reach, 1e-300)
        return np.square(reach / np.hypot(reach, h - at))

    def is_reached(self, h: Array, at: float) -> bool:
        return bool(0.03 < np.mean(h > at) < 0.97)

    def rare_event_error(self, law: Law, at: float, probability: float) -> float:
        # In a tail beyond the search's reach, the error bar is that of the ways which were found.
        ends = self.f(at + self.scale(law, at) * np.array([-1.0, 1.0]), at, 0)
        return min(probability, law.tail(at) / 50) * float(ends[1] - ends[0])

    def importance_target(self, law: Law, h: Array, at: float) -> Array:
        side = 1 if at >= law.quantile(0.5) else -1
        edge = side * at - 0.2 * self.scale(law, at)
        inside = law.masses[side * law.values >= edge]
        # Until the tail's points are worth a dozen, aim at the furthest twentieth too.
        if not len(inside) or effective_size(inside) < 12:
            edge = min(edge, float(np.quantile(side * h, 0.95)))
        return (side * h >= edge) * 1.0


class Probability(Tail):
    """The probability above a threshold."""

    bounds = 0.0, 1.0

    def __init__(self, threshold: float, link: Link = SUM) -> None:
        self._threshold, self.link = threshold, link

    def threshold(self, law: Law) -> float:
        return self._threshold

    def atom_bias(self, law: Law, at: float, width: float, error: float, misfit: float) -> float:
        # An atom of h counts whole on one side, although it is known only to lie near there.
        if not width or not (slope := law.masses @ normal_density((law.values - at) / width)):
            return 0.0
        step = min(math.hypot(misfit, error * width / slope), width)

        def hidden(c: float) -> float:
            # A jump at each point of the pool would not cancel between a `Derived`'s parts.
            sharp = self.f(law.values, c, step / 4 * self.is_part)
            return float(law.masses @ (sharp - self.f(law.values, c, width)))

        changes = [hidden(at + k * step) - hidden(at) for k in (-1.5, -0.5, 0.5, 1.5)]
        # A density's points fall unevenly too. The four bands hold 4 · step of it, and only what
        # lies two Poisson errors out is an atom's.
        chance = 4 * self.resolution(law, at) * slope * 4 * step / width
        return math.sqrt(max(np.square(changes).sum() - chance, 0)) / 2

    def rare_event_bound(self, value: float, probability: float) -> float:
        return probability / 2

    def atom(self, g: Array, weights: Array, at: float, noise: float) -> float:
        # A density puts a quarter as much within the inner band as within the outer one.
        near, wider = (np.abs(g - at) < k * noise for k in (3, 12))
        excess = weights * (4 * near - wider) / 3
        return float(excess.sum()) if excess.sum() > 5 * np.linalg.norm(excess) else 0.0


class Quantile(Tail):
    """The value at risk."""

    def __init__(self, level: float, link: Link = SUM) -> None:
        self.level, self.link = level, link

    def threshold(self, law: Law) -> float:
        return law.quantile(self.level)

    def atom_bias(self, law: Law, at: float, width: float, error: float, misfit: float) -> float:
        # The misfit may spread an atom of h out. Extrapolating in it cancels a density's part.
        width, scale = min(width, misfit), self.scale(law, at)
        near = np.abs(law.values - at) <= 2 * width
        # A few points may be equal by rounding alone.
        if not width or near.sum() < 8:
            return 0.0
        # h only approximates a flat stretch of g, so a peak of four times the density counts too.
        peak = law.masses[near].sum() >= 16 * width / max(scale, 16 * width) * law.tail(at)
        if not peak and np.sum(law.values == at) < 8:
            return 0.0
        a, b, c = (self.root(law, at, k * width, no_shift) for k in (1, 2**0.5, 2))
        return abs(2 * a - 3 * b + c) / (3 * 2**0.5 - 4)

    def single_row_error(self, law: Law, at: float, means: Array, noise: float) -> float:
        # That row may be on a coarse level, and far noisier than the smoothing allows for. Its own
        # few means may also agree by chance, and a run to a tolerance would stop when they do.
        own = np.linalg.norm(means - at, axis=1).min() / 8**0.5
        k = np.abs(law.values - at).argmin()
        return float(min(max(own, noise), np.ptp(law.values[max(k - 1, 0) : k + 2])))

    def rare_event_bound(self, value: float, probability: float) -> float:
        return math.ulp(value) if 10 * probability < min(self.level, 1 - self.level) else math.inf

    def response(self, law: Law, at: float, step: float) -> float:
        return step * self.gain

    def evaluate(self, law: Law, at: float, width: float, shift: Shift) -> tuple[float, float]:
        root = self.root(law, at, width, shift)
        return root, root

    def error(self, law: Law, at: float, width: float, shift: Shift, error: float) -> float:
        # Woodruff's interval, which needs no density.
        step = min(2 * error, 0.9 * self.level, 0.9 * (1 - self.level))
        low, high = (self.root(law, at, width, shift, k * step) for k in (1, -1))
        return max(high - at, at - low) * error / step if step else 0.0

    def root(self, law: Law, at: float, width: float, shift: Shift, more: float = 0) -> float:
        """Return the threshold nearest to `at` that has the tail's mass, and `more`, above it."""
        if not width and shift is no_shift:
            return law.quantile(self.level - more)
        first = width or 1e-6 * self.scale(law, at) or 1e-12 * abs(at) or 1e-150
        # A level on the edge of a row takes that row, and not the gap beside it.
        more += law.edge(self.level)

        @functools.cache
        def surplus(c: float) -> float:
            above = law.masses @ Tail.f(self, law.values, c, width) + shift(self.step, c)
            return float(above - (1 - self.level) - more)

        near, step = at, math.copysign(first, surplus(at))
        for _ in range(1200):
            if surplus(far := near + step) * step <= 0:
                return float(brentq(surplus, near, far, xtol=1e-9 * first, rtol=1e-15, disp=False))
            near, step = far, 2 * step
        return near


class Shortfall(Quantile):
    """The expected shortfall: the least c + E f, which is at the value at risk."""

    jumps = False

    @property
    def total_key(self) -> object:
        return "shortfall", self.level, self.link.key

    def f(self, g: Array, at: float, width: float) -> Array:
        if not width:
            return np.maximum(g - at, 0) / (1 - self.level)
        u = np.clip((g - at) / width, -30, 30)
        return ((g - at) * ndtr(u) + width * normal_density(u)) / (1 - self.level)

    def evaluate(self, law: Law, at: float, width: float, shift: Shift) -> tuple[float, float]:
        at = self.root(law, at, width, shift)
        return at + Functional.evaluate(self, law, at, width, shift)[0], at

    def error(self, law: Law, at: float, width: float, shift: Shift, error: float) -> float:
        return error

    def resolution(self, law: Law, at: float) -> float:
        return 0.0

    def atom_bias(self, law: Law, at: float, width: float, error: float, misfit: float) -> float:
        return 0.0

    def single_row_error(self, law: Law, at: float, means: Array, noise: float) -> float:
        # The row at the quantile may hold much of the tail, or all of it.
        at = self.threshold(law)
        share = 1 - law.masses[law.values > at].sum() / (1 - self.level)
        return max(float(share), 0) * super().single_row_error(law, at, means, noise)

    def rare_event_bound(self, value: float, probability: float) -> float:
        return math.inf

    def influence(self, h: Array, at: float, sizes: Array) -> Array:
        return sizes * super().influence(np.minimum(h, at), at, sizes)

    def local_weights(self, h: Array, at: float, reach: float | Array) -> Array:
        return super().local_weights(np.minimum(h, at), at, reach)

    def importance_target(self, law: Law, h: Array, at: float) -> Array:
        return np.maximum(h - min(at - 0.2 * self.scale(law, at), np.quantile(h, 0.95)), 0)
