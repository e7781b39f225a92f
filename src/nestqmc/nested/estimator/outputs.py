"""The functionals that only a vector g has, and each quantity's functional."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from nestqmc._types import Array
from nestqmc.nested import quantities
from nestqmc.nested.estimator import functionals, links
from nestqmc.nested.estimator.correction import Corrections, proxy_term
from nestqmc.nested.estimator.functionals import Functional, Outcomes, Shift
from nestqmc.nested.estimator.laws import Law
from nestqmc.nested.estimator.links import Range


class _Contribution(functionals.Shortfall):
    """One output's part of the shortfall of the sum. It reads the pair (Σ g, gₖ).

    Near the quantile c the output is about `height` + `slope`·(Σ g − c). That line has its share of
    the shortfall itself, and only the rest needs an indicator, whose errors then hardly matter.
    """

    def __init__(self, quantity: quantities.ShortfallContribution) -> None:
        super().__init__(quantity.level, links.SumWithOutput(quantity.output))
        self._output, self._height, self._slope = quantity.output, 0.0, 0.0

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
        pairs = np.c_[pool.linked(self), pool.g[:, self._output]]
        return self.outcome(pairs, at, 0) * pool.weights

    def evaluate(self, law: Law, at: float, width: float, shift: Shift) -> tuple[float, float]:
        at, p = self.root(law, at, width, shift), 1 - self.level
        if not width and shift is functionals.no_shift:
            # The tail may end within a row of a table, or within an atom.
            inside = np.diff(np.minimum(law.masses[::-1].cumsum(), p), prepend=0)
            return float(inside @ law.points[::-1, 1] / p), at
        mean = law.masses @ self.outcome(law.points, at, width) + shift(self.outcome, at)
        return self._height + float(mean), at


class _Information(functionals.Mean):
    """The mean regret of the decision that is best on average. The link is the others' lead."""

    bounds = 0.0, math.inf
    link: links.Advantage

    def __init__(self, seen: Outcomes) -> None:
        self.link = links.Advantage(int((seen.weights @ (seen.g - seen.g[:, :1])).argmax()))

    def f(self, g: Array, at: float, width: float) -> Array:
        return np.maximum(g, 0)

    def fitted(self, pool: Outcomes, samples: Sequence[Corrections]) -> Self:
        best = [self.link.decision]
        gains = pool.weights @ (pool.g - pool.g[:, best])
        for x in samples:
            residuals = x.pairs.mean(axis=1) - x.h
            gains += x.masses / x.chances[:, 0] @ (residuals - residuals[:, best])
        found = copy.copy(self)
        found.link = links.Advantage(int(gains.argmax()))
        return found


class _VectorMean(functionals.Mean):
    """The mean of a user's function of the vector g, which is itself the link.

    A poor proxy can stray near a pole that g never nears, as in a ratio. The link is then
    winsorised at the range that it has on the inner means.
    """

    link: links.Function

    def __init__(self, link: links.Function, seen: Outcomes) -> None:
        self.link = replace(link, limits=_range(link.of(seen.g), 1))

    def f(self, g: Array, at: float, width: float) -> Array:
        return g

    def scale(self, law: Law, at: float) -> float:
        # The link may be flat in most scenarios, where its quantiles would show no width.
        return 2 * math.sqrt(law.masses @ (law.values - law.masses @ law.values) ** 2)

    def fitted(self, pool: Outcomes, samples: Sequence[Corrections]) -> Self:
        found = copy.copy(self)
        found.link = replace(self.link, limits=(-math.inf, math.inf))
        found = super(_VectorMean, found).fitted(pool, samples)
        g = np.concatenate([found.link(found.link.read(x.pairs).mean(axis=1)) for x in samples])
        (low, high), h = _range(g, 0.5), np.concatenate([found.link.of(x.h) for x in samples])
        if low < high and not low <= h.min() <= h.max() <= high:
            found.link = replace(found.link, limits=_range(g, 0))
        return found


def _range(values: Array, margin: float) -> tuple[float, float]:
    """Return the range of some values, widened by a share of itself."""
    low, high = float(values.min()), float(values.max())
    room = margin * (high - low) if high > low else math.inf
    return low - room, high + room


def functional_of(
    quantity: Any, outputs: int | None, value_range: Range, seen: Outcomes
) -> Functional:
    """Return a quantity's functional, given a vector g's `outputs`, and some rough values of g."""
    function, of = links.Function(quantity, outputs, value_range), quantities.selection(quantity)
    link = function if callable(of) else links.SUM if of is None else links.Output(of)
    match quantity:
        case quantities.Probability():
            return functionals.Probability(quantity.threshold, link)
        case quantities.ValueAtRisk():
            return functionals.Quantile(quantity.level, link)
        case quantities.ExpectedShortfall():
            return functionals.Shortfall(quantity.level, link)
        case quantities.ShortfallContribution():
            return _Contribution(quantity)
        case quantities.ValueOfInformation():
            return _Information(seen)
    return _VectorMean(function, seen) if outputs else functionals.Mean(quantity, value_range)


def value_on(quantity: Any, g: Array, weights: Array) -> float:
    """Return a quantity of the law that puts these weights on these numbers."""
    known = Outcomes(g[:, None], weights, exact=True)
    return proxy_term(functional_of(quantity, None, lambda: (g.min(), g.max()), known), known)[0]
