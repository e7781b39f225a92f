"""Release 1.0's fit of a method's parts. Each step runs, and is charged, on first use."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from nestqmc._types import Array
from nestqmc.compat.version_1.landscape import FoundTail, Landscape, Target, explore, fit_mixture
from nestqmc.compat.version_1.lines import fit_lines
from nestqmc.compat.version_1.pilot import OverBudgetError, Pilot
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.assembly import inner_sampling
from nestqmc.nested.method import Method
from nestqmc.nested.parts.conditioning.lines import LineSearch
from nestqmc.nested.parts.smoothing import Kernel, KernelStep, Sigmoid, SigmoidStep
from nestqmc.nested.plan import Plan, Tail
from nestqmc.nested.problem import CompiledLoss
from nestqmc.nested.quantities import (
    Expectation,
    ExpectedShortfall,
    Probability,
    ScalarQuantity,
    outcomes,
)
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.outputs import Step
from nestqmc.samplers import GPCA, Sobol
from nestqmc.samplers.mixture import Mixture

T = TypeVar("T")
OUTER_GPCA = GPCA(pilot=32, step=0.25)


@dataclass
class Fitter:
    """Fits plans for the first call's problem, quantity and tolerance."""

    pilot: Pilot
    quantity: ScalarQuantity
    tolerance: Tolerance
    _known: dict[object, Any] = field(default_factory=dict)

    def plan(self, method: Method, indicators: bool = True) -> Plan:
        """Return the fitted method; without `indicators`, only as a mean needs it."""
        quantity = self.quantity
        fitted: dict[str, Any] = {}
        if isinstance(quantity, Expectation):
            axes = self.landscape(method).axes if method.outer_rotation else None
            return replace(self._inner_plan(method), outer_axes=axes)
        if indicators and not method.conditioning:
            fitted["step"] = self._step(method)
        if (method.outer_rotation or method.importance or method.conditioning) or not isinstance(
            quantity, Probability
        ):
            t = self.tail(method)
            fitted["tail"] = Tail(t.threshold, t.upper, t.probability, t.scale, t.typical_weight)
            fitted["outer_axes"], fitted["accuracy"] = (
                self.landscape(method).axes,
                self.accuracy(method),
            )
        if method.importance:
            fitted["mixture"] = self.mixture(method)
        if indicators and method.conditioning:
            fitted["line_search"] = self.lines(method)
        return replace(self._inner_plan(method), **fitted)

    def pilot_inner(self, method: Method) -> Inner:
        """Return the method's inner sampling, on Sobol' points."""
        return replace(inner_sampling(self.pilot.model, self._inner_plan(method)), sampler=Sobol())

    def landscape(self, method: Method) -> Landscape:
        """Return the findings on g."""
        quantity, target, part = self.quantity, None, method.outer_rotation or OUTER_GPCA
        if isinstance(quantity, Probability):
            target = Target(quantity.threshold, None, (self.tolerance.rmse or 1e-10) / 100)
        elif not isinstance(quantity, Expectation):
            target = Target(probability=1 - quantity.level)
        return self._once("g", lambda: explore(self.pilot, self.pilot_inner(method), part, target))

    def tail(self, method: Method) -> FoundTail:
        """Return the quantity's tail."""
        tail = self.landscape(method).tail
        assert tail is not None
        return tail

    def mixture(self, method: Method) -> Mixture:
        """Return the law fitted to the tail."""
        tail = self.tail(method)
        return fit_mixture(self.landscape(method).along_axes(tail.points), tail.weights)

    def accuracy(self, method: Method) -> float:
        """Return the RMSE asked of the tail's probability."""
        tail, at = self.tail(method), self.tolerance.at
        if isinstance(self.quantity, Probability):
            return at(tail.probability if tail.upper else 1 - tail.probability) or 1e-14
        rmse = at(abs(tail.threshold) + tail.scale / 10)
        if isinstance(self.quantity, ExpectedShortfall):
            rmse = math.sqrt(0.2 * rmse * tail.scale)
        return tail.probability * (min(rmse / tail.scale, 1) if tail.scale else 1)

    def lines(self, method: Method) -> LineSearch:
        """Return the search for crossings."""
        found, c, pilot_inner = (
            self.landscape(method),
            self.tail(method).threshold,
            self.pilot_inner(method),
        )
        accuracy = self.accuracy(method)
        return self._once("lines", lambda: fit_lines(self.pilot, pilot_inner, found, c, accuracy))

    def noise(self, method: Method) -> float:
        """Return the error of an inner mean on level 0, near the tail's edge."""
        inner = replace(self.pilot_inner(method), sampler=method.inner)
        edge, size = self.tail(method).edge, method.inner_size
        return self._once(size, lambda: self.pilot.noise(inner, edge, size)[0])

    def _once(self, key: object, fit: Callable[[], T]) -> T:
        if key not in self._known:
            self._known[key] = fit()
        return self._known[key]

    def _inner_plan(self, method: Method) -> Plan:
        single, part = self._single_precision(method), method.rotation
        turn = self._once(part, lambda: self.pilot.inner_rotation(part)) if part else None
        return Plan(
            method=method, tolerance=self.tolerance, single_precision=single, inner_rotation=turn
        )

    def _survey(self) -> Array:
        def survey() -> Array:
            try:
                return pilot.means(
                    pilot.model.inner(Sobol()), pilot.normals("survey", 64), 32, "survey"
                )
            except OverBudgetError:
                return np.empty(0)

        pilot = self.pilot
        return self._once("survey", survey)

    def _step(self, method: Method) -> Step:
        part, quantity = method.smoothing, self.quantity
        if isinstance(part, Kernel):
            width = min(part.width * self.noise(method), self.tail(method).scale / 2)
            return KernelStep(width, part.r) if width > 0 else Step()
        if not isinstance(part, Sigmoid):
            return Step()
        c = (quantity if isinstance(quantity, Probability) else self.tail(method)).threshold
        g, dim = self._survey(), self.pilot.model.problem.inner_dim
        steepness = part.k0 * np.median(np.abs(g - c)) if g.size else 4
        growth = part.r or (2.0 if dim == 1 else math.sqrt(2))
        first = math.ceil(math.log(4 / min(max(steepness, 1e-300), 4), growth))
        return SigmoidStep(1 / part.k0, growth, first)

    def _single_precision(self, method: Method) -> bool:
        loss, quantity = self.pilot.model.problem.loss, self.quantity
        if method.precision == "double" or not isinstance(loss, CompiledLoss):
            return False
        if not (g := self._survey()).size or not np.ptp(g):
            return False
        if isinstance(quantity, Probability):
            value = max(float(np.mean(g > quantity.threshold)), 1e-3)
            spread = math.sqrt(value * (1 - value) + 1e-3)
        elif isinstance(quantity, Expectation):
            value, spread = outcomes(quantity, g).mean(), outcomes(quantity, g).std() or math.inf
        else:
            value, spread = float(np.quantile(g, quantity.level)), g.std()
        return bool(loss.single_precision_bias / g.std() * spread < 0.01 * self.tolerance.at(value))
