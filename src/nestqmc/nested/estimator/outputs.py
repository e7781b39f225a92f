"""The functionals that read more of a vector g than its sum, and each quantity's functional."""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from nestqmc._types import Array
from nestqmc.nested import quantities
from nestqmc.nested.estimator import functionals
from nestqmc.nested.estimator.correction import Corrections, proxy_term
from nestqmc.nested.estimator.functionals import Functional, Outcomes, Range, Shift
from nestqmc.nested.estimator.laws import Law
from nestqmc.nested.sampling.links import advantage, total


class _Contribution(functionals.Shortfall):
    """One output's part of the shortfall of the sum. It reads the pair (Σ g, gₖ).

    Near the quantile c the output is about `height` + `slope`·(Σ g − c). That line has its share of
    the shortfall itself, and only the rest needs an indicator, whose errors then hardly matter.
    """

    def __init__(self, quantity: quantities.ShortfallContribution) -> None:
        self.level, self._output = quantity.level, quantity.output
        self._height = self._slope = 0.0

    def combinations(self, x: Array) -> Array:
        return np.vstack([super().combinations(x), np.eye(1, x.shape[1], self._output)])

    def read(self, g: Array) -> Array:
        return np.stack([total(g), g[..., self._output]], axis=-1)

    def link(self, g: Array) -> Array:
        return g[..., 0]

    def fitted(self, pool: Outcomes, samples: Sequence[Corrections]) -> Self:
        law = self.reduced(pool.law(self), at := self.threshold(pool.law(self)))
        scale, excess, output = self.scale(law, at), law.values - at, law.points[:, 1]
        near = law.masses * self._kernel(excess, scale)
        apart, found = excess - np.average(excess, weights=near), copy.copy(self)
        found._slope = float(near @ (apart * output) / (near @ apart**2 or math.inf))
        rest = output - found._slope * excess
        found._height = float(np.average(rest, weights=near))
        scatter = math.sqrt(np.average((rest - found._height) ** 2, weights=near))
        found.gain = math.hypot(found._slope, scatter / (scale or math.inf))
        return found

    def _kernel(self, excess: Array, scale: float) -> Array:
        return functionals.Tail.local_weights(self, excess, 0, scale / 4) ** 2

    def reduced(self, law: Law, at: float) -> Law:
        return law.coarsened(at, self._output)

    def outcome(self, g: Array, at: float, width: float) -> Array:
        rest = g[:, 1] - self._height - self._slope * (g[:, 0] - at)
        beyond = self.step(g, at, width) / (1 - self.level)
        return self._slope * self.f(g[:, 0], at, width) + rest * beyond

    def pool_terms(self, pool: Outcomes, at: float) -> Array:
        return self.outcome(np.c_[pool.linked(self), pool.g[:, self._output]], at, 0) * pool.weights

    def evaluate(self, law: Law, at: float, width: float, shift: Shift) -> tuple[float, float]:
        at, p = self.root(law, at, width, shift), 1 - self.level
        if not width and shift is functionals.no_shift:
            # The tail may end within a row of a table, or within an atom.
            inside = np.diff(np.minimum(law.masses[::-1].cumsum(), p), prepend=0)
            return float(inside @ law.points[::-1, 1] / p), at
        mean = law.masses @ self.outcome(law.points, at, width) + shift(self.outcome, at)
        return self._height + float(mean), at


class _OfVector(functionals.Mean):
    """E f(link(g)), for a link that is not linear."""

    def read(self, g: Array) -> Array:
        return g

    def residuals(self, h: Array, g: Array) -> Array:
        # Only the odd part, so that noise does not pass for a misfit where the link bends.
        return (self.link(g) - self.link(2 * h - g)) / 2


class _Information(_OfVector):
    """The mean regret of the decision that is best on average. The link is the others' lead."""

    bounds = 0.0, math.inf

    def __init__(self, seen: Outcomes) -> None:
        self._best = int((seen.weights @ (seen.g - seen.g[:, :1])).argmax())

    @property
    def link_key(self) -> object:
        return "advantage", self._best

    def combinations(self, x: Array) -> Array:
        # What all the decisions share cancels in their differences.
        each = np.eye(x.shape[1])
        return np.delete(each, self._best, axis=0) - each[self._best]

    def link(self, g: Array) -> Array:
        return advantage(self._best, g.reshape(-1, g.shape[-1])).reshape(g.shape[:-1])

    def f(self, g: Array, at: float, width: float) -> Array:
        return np.maximum(g, 0)

    def fitted(self, pool: Outcomes, samples: Sequence[Corrections]) -> Self:
        gains = pool.weights @ (pool.g - pool.g[:, [self._best]])
        for x in samples:
            residuals = x.pairs.mean(axis=1) - x.h
            gains += x.masses / x.chances[:, 0] @ (residuals - residuals[:, [self._best]])
        found = copy.copy(self)
        found._best = int(gains.argmax())
        return found


class _VectorMean(_OfVector):
    """The mean of a user's function of the vector g, which is itself the link.

    A poor proxy can stray near a pole that g never nears, as in a ratio. The link is then
    winsorised at the range that it has on the inner means.
    """

    def __init__(
        self, quantity: quantities.Expectation, value_range: Range, seen: Outcomes
    ) -> None:
        super().__init__(quantity, value_range)
        self._limits = -math.inf, math.inf
        self._limits = self._range(seen.g, 1)

    @property
    def link_key(self) -> object:
        return id(self._quantity), self._limits

    def combinations(self, x: Array) -> Array:
        each, here = np.eye(x.shape[1]), self.link(x)
        moved = [(self.link(np.where(k, np.roll(x, 1, axis=0), x)) != here).any() for k in each]
        return each[moved] if any(moved) else each

    def link(self, g: Array) -> Array:
        values = super().f(g.reshape(-1, g.shape[-1]), 0, 0)
        return values.reshape(g.shape[:-1]).clip(*self._limits)

    def f(self, g: Array, at: float, width: float) -> Array:
        return g

    def scale(self, law: Law, at: float) -> float:
        # The link may be flat in most scenarios, where its quantiles would show no width.
        return 2 * math.sqrt(law.masses @ (law.values - law.masses @ law.values) ** 2)

    def fitted(self, pool: Outcomes, samples: Sequence[Corrections]) -> Self:
        found = copy.copy(self)
        found._limits = -math.inf, math.inf
        g = np.concatenate([x.pairs.mean(axis=1) for x in samples])
        (low, high), h = found._range(g, 0.5), found.link(np.concatenate([x.h for x in samples]))
        if low < high and not low <= h.min() <= h.max() <= high:
            found._limits = found._range(g, 0)
        return found

    def _range(self, g: Array, margin: float) -> tuple[float, float]:
        """Return the link's range on some values of g, widened by a share of itself."""
        low, high = float((values := self.link(g)).min()), float(values.max())
        room = margin * (high - low) if high > low else math.inf
        return low - room, high + room


def functional_of(quantity: Any, vector: bool, value_range: Range, seen: Outcomes) -> Functional:
    """Return a quantity's functional, given whether g is a `vector`, and some rough values of g."""
    match quantity:
        case quantities.Probability():
            return functionals.Probability(quantity.threshold)
        case quantities.ValueAtRisk():
            return functionals.Quantile(quantity.level)
        case quantities.ExpectedShortfall():
            return functionals.Shortfall(quantity.level)
        case quantities.ShortfallContribution():
            return _Contribution(quantity)
        case quantities.ValueOfInformation():
            return _Information(seen)
    return (
        _VectorMean(quantity, value_range, seen)
        if vector
        else functionals.Mean(quantity, value_range)
    )


def value_on(quantity: Any, g: Array, weights: Array) -> float:
    """Return a quantity of the law that puts these weights on these numbers."""
    known = Outcomes(g[:, None], weights, exact=True)
    return proxy_term(functional_of(quantity, False, lambda: (g.min(), g.max()), known), known)[0]
