"""What each scenario of a round adds to the mean of a function of g.

With residuals r = ĝ − h, a mean of f is E[f(h)] + E[f(h + λr) − f(h)] / λ. Normally λ = 1. Where
inner noise would swamp the bend of f, a smaller λ keeps the part that is linear in r, which noise
cannot bias. A jackknife over the two halves removes the bias of the second order.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.parts.proxy.pool import Pool
from nestqmc.nested.parts.smoothing import KernelStep
from nestqmc.nested.solving.corrected.samples import Round

_Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Linear:
    """The part of the time grids' corrections that counts only through the slope of f."""

    # Its value in each half, and the multiple of it over which the slope is taken.
    total: Array
    step: float
    # About how far it moves g.
    shift: float
    # The step for each grid's own correction.
    grid_steps: tuple[float, ...]
    # The slope is that of this kernel, at the proxy plus this share of the residual.
    width: float = 0.0
    trust: float = 1.0


@dataclass(frozen=True)
class View:
    """A round, as one quantity reads it."""

    round: Round
    share: float
    width: float
    shrink: float
    # How far the proxy's misfit and the inner noise blur g, and the misfit alone.
    blur: float
    misfit: float
    linear: Linear | None = None


@dataclass(frozen=True)
class Mean:
    """The mean of one function of g, which may be smoothed over a width in the correction."""

    exact: Callable[[Pool], float]
    smoothed: Callable[[float], _Function]
    # The same function for values of the proxy, if it differs.
    lenient: _Function | None = None
    # For a probability, its threshold.
    threshold: float | None = None
    # Maps the width to the function of a vector g, and to that of its proxy. The fields above are
    # then those of a function of the link that is as sensitive.
    outputs: Callable[[float], tuple[_Function, _Function]] | None = None

    def terms(
        self, view: View, narrow: float = 1, less: float = 1, jackknife: bool = True
    ) -> Array:
        """Return each scenario's weighted correction, shape (replicates, n).

        The kernel and λ are the view's, times `narrow` and `less`.
        """
        (f, at_h), shrink = self._functions(narrow * view.width), less * view.shrink
        h, means = view.round.flat(bool(self.outputs))
        a, b = h + shrink * (means - h)
        value = 2 * f((a + b) / 2) - (f(a) + f(b)) / 2 if jackknife else f((a + b) / 2)
        terms = view.round.weights * ((value - at_h(h)) / shrink).reshape(view.round.h.shape)
        if (linear := view.linear) and linear.total.any():
            terms += self.rises(view, linear.total.mean(axis=0), linear.step)
        return terms

    def half_gaps(self, view: View) -> Array:
        """Return half the difference between each replicate's two halves."""
        (f, _), (h, means) = self._functions(view.width), view.round.flat(bool(self.outputs))
        a, b = h + view.shrink * (means - h)
        gaps = view.round.weights * ((f(a) - f(b)).reshape(view.round.h.shape) / (2 * view.shrink))
        if linear := view.linear:
            gaps += self.rises(view, np.subtract(*linear.total) / 2, linear.step)
        return gaps.sum(axis=1)

    def moves(self, view: View, other: View) -> Array:
        """Return what each replicate's correction would lose on other means of its scenarios."""
        return (self.terms(view) - self.terms(other)).sum(axis=1)

    def rises(self, view: View, direction: Array, step: float) -> Array:
        """Return each scenario's weighted slope of f, along a direction (N, outputs)."""
        assert view.linear is not None
        f, (h, means) = self._functions(view.linear.width)[1], view.round.flat(bool(self.outputs))
        g, move = h + view.linear.trust * (means.mean(axis=0) - h), step * direction
        move = move if self.outputs else view.round.link_move(move)
        return (
            view.round.weights
            * (f(g + move) - f(g - move)).reshape(view.round.h.shape)
            / (2 * step)
        )

    def _functions(self, width: float) -> tuple[_Function, _Function]:
        if self.outputs:
            return self.outputs(width)
        return self.smoothed(width), self.at_proxy(width)

    def at_proxy(self, width: float) -> _Function:
        """Return the function for values of the proxy's link."""
        return self.lenient or self.smoothed(width)

    def pooled(self, view: View) -> Array:
        """Return each replicate's mean for the proxy."""
        return np.array([self.exact(pool) for pool in view.round.pools])


def mean_above(c: float) -> Mean:
    """Return the probability above a threshold."""
    return Mean(
        lambda pool: pool.above(c), lambda width: lambda g: KernelStep(width)(0, g - c), threshold=c
    )


def mean_of(f: _Function, lenient: _Function) -> Mean:
    """Return the mean of f, which is replaced by `lenient` at values of the proxy."""
    return Mean(lambda pool: float(pool.weights @ lenient(pool.h)), lambda _: f, lenient)


def std_error(replicates: Array) -> float:
    """Return the standard error of the replicates' mean."""
    n = len(replicates)
    return math.hypot(*replicates - replicates.mean()) / math.sqrt(n * (n - 1))
