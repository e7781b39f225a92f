"""A method's parts, fitted to a problem by a pilot and assembled into hierarchies."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.adaptive import AdaptiveHierarchy
from nestqmc.nested.conditioning import ConditionedHierarchy, Layout
from nestqmc.nested.hierarchy import NestedHierarchy, Output
from nestqmc.nested.inner import MAX_INNER_SIZE, Inner
from nestqmc.nested.landscape import OUTER_GPCA, Landscape, Tail, Target, explore, inner_noise
from nestqmc.nested.layout import fit_layout
from nestqmc.nested.method import Method
from nestqmc.nested.multistep import MultistepHierarchy
from nestqmc.nested.outer import Mixture, Outer
from nestqmc.nested.pilot import Pilot
from nestqmc.nested.problem import CompiledLoss, NestedProblem
from nestqmc.nested.quantities import (
    Expectation,
    ExpectedShortfall,
    Probability,
    Quantity,
    ValueAtRisk,
)
from nestqmc.nested.smoothing import Kernel, Sigmoid, Step
from nestqmc.samplers import Sobol, gpca
from nestqmc.samplers.base import check_size

T = TypeVar("T")

# Under importance sampling, scenarios drawn at most to meet a tail that the pilot overlooked.
_MAX_GUARD = 2**16


def check_sizes(problem: NestedProblem, method: Method, level: int = 0) -> None:
    """Refuse a problem, or a level, that the method's samplers cannot serve."""
    size = method.inner_size * method._root ** (level * (2 if method.adaptivity else 1))
    size *= method.extrapolation.refiners[-1] if method.extrapolation else 1
    _checks.integer(f"the inner size on level {level}", size, high=MAX_INNER_SIZE)
    check_size(method.inner, size, problem.inner_dim)
    check_size(method.outer, 1, problem.outer_dim + bool(method.importance))
    if method.rotation:
        _checks.integer("the dimension for GPCA", problem.inner_dim, high=gpca.MAX_DIM)


def check_quantity(method: Method, quantity: Quantity) -> None:
    """Refuse a quantity that the method cannot estimate."""
    if method.search and not isinstance(quantity, ValueAtRisk):
        raise ValueError("a Robbins–Monro search finds only ValueAtRisk")


def quantile_accuracy(shortfall_rmse: float, scale: float) -> float:
    """Return the error in VaR that moves expected shortfall by a tenth of its RMSE."""
    return math.sqrt(0.2 * shortfall_rmse * scale)


def _excess(threshold: float, g: Array) -> Array:
    return np.maximum(g - threshold, 0)


@dataclass(frozen=True)
class Plan:
    """Everything is fitted on first use. Plans made by `using` share what has been fitted."""

    pilot: Pilot
    quantity: Quantity
    method: Method
    # None for a study at fixed sample sizes.
    tolerance: Tolerance | None
    _fitted: dict[object, object] = field(default_factory=dict)

    def using(self, **changes: object) -> "Plan":
        """Return the plan with some of the method's parts changed."""
        return replace(self, method=replace(self.method, **changes))  # type: ignore[arg-type]

    def _once(self, key: tuple[object, ...], fit: Callable[[], T]) -> T:
        if key not in self._fitted:
            self._fitted[key] = fit()
        return self._fitted[key]  # type: ignore[return-value]

    @functools.cached_property
    def scout(self) -> Inner:
        """Inner sampling for the pilot: as for the run, but always on Sobol' points."""
        problem, part = self.pilot.problem, self.method.rotation
        dtype = np.float32 if self._single_precision_suffices() else np.float64
        inner = Inner(problem.loss, problem.inner_dim, Sobol(), dtype)
        if part is None:
            return inner
        rotation = self._once(("rotation", part), lambda: self.pilot.inner_rotation(part))
        return inner if rotation is None else inner.rotated(rotation)

    @functools.cached_property
    def inner(self) -> Inner:
        """Inner sampling for the run."""
        return replace(self.scout, sampler=self.method.inner)

    @property
    def landscape(self) -> Landscape:
        """The pilot's findings on g, and on its tail if the quantity has one."""
        quantity, part = self.quantity, self.method.outer_rotation or OUTER_GPCA
        target = None
        if isinstance(quantity, Probability):
            rmse = self.tolerance and self.tolerance.rmse
            target = Target(threshold=quantity.threshold, negligible=(rmse or 1e-10) / 100)
        elif not isinstance(quantity, Expectation):
            target = Target(probability=1 - quantity.level)
        return self._once(("landscape",), lambda: explore(self.pilot, self.scout, part, target))

    @property
    def tail(self) -> Tail:
        """The tail that the quantity is about."""
        tail = self.landscape.tail
        assert tail is not None
        return tail

    @property
    def mixture(self) -> Mixture:
        """The law fitted to the tail, along the outer axes."""
        return Mixture.fit(self.landscape.along_axes(self.tail.points), self.tail.weights)

    @property
    def accuracy(self) -> float:
        """About the RMSE that the tolerance asks of a tail probability."""
        tail = self.tail
        if self.tolerance is None:
            return 1e-3 * tail.probability
        if isinstance(self.quantity, Probability):
            return (
                self.tolerance.at(tail.probability if tail.upper else 1 - tail.probability) or 1e-14
            )
        rmse = self.tolerance.at(abs(tail.threshold) + tail.scale / 10)
        if isinstance(self.quantity, ExpectedShortfall):
            rmse = quantile_accuracy(rmse, tail.scale)
        return tail.probability * (min(rmse / tail.scale, 1) if tail.scale else 1)

    @property
    def layout(self) -> Layout:
        """How lines of scenarios are searched for crossings."""
        arguments = self.pilot, self.scout, self.landscape, self.tail.threshold, self.accuracy
        return self._once(("layout",), lambda: fit_layout(*arguments))

    @property
    def noise(self) -> float:
        """The error of an inner mean on level 0, near the tail's edge."""
        size = self.method.inner_size
        arguments = self.pilot, self.inner, self.tail.edge, size
        return self._once(("noise", size), lambda: inner_noise(*arguments)[0])

    @functools.cached_property
    def step(self) -> Step:
        """The stand-in for the indicator."""
        smoothing = self.method.smoothing
        if isinstance(smoothing, Kernel):
            return smoothing._step(self.noise, self.tail.scale)
        if isinstance(smoothing, Sigmoid):
            known = isinstance(self.quantity, Probability)
            c = self.quantity.threshold if known else self.tail.threshold  # type: ignore[union-attr]
            g = self.pilot.survey
            return smoothing._step(self.inner.dim, np.median(np.abs(g - c)) if g.size else math.inf)
        return Step()

    def output(
        self, threshold: float | None = None, f: Callable[[Array], Array] = np.asarray
    ) -> Output:
        """Return the output for the probability above a threshold, or else for the mean of `f`."""
        antithetic = self.method.coupling == "antithetic"
        if threshold is None or self.method.conditioning:
            return Output(antithetic, threshold, f=f)
        return Output(antithetic, threshold, self.step)

    def main_output(self, threshold: float | None = None) -> Output:
        """Return the output that the quantity rests on; a quantile is by default the pilot's."""
        quantity = self.quantity
        if isinstance(quantity, Expectation):
            return self.output(f=quantity._apply)
        if isinstance(quantity, Probability):
            return self.output(quantity.threshold)
        c = self.tail.threshold if threshold is None else threshold
        if isinstance(quantity, ExpectedShortfall):
            return self.output(f=functools.partial(_excess, c))
        return self.output(c)

    def hierarchy(self, outputs: Sequence[Output]) -> NestedHierarchy:
        """Return the hierarchy for outputs that are all probabilities, or all means."""
        method, indicator = self.method, outputs[0].threshold is not None
        conditioned = indicator and method.conditioning is not None
        weighted = (
            not conditioned and method.importance and not isinstance(self.quantity, Expectation)
        )
        # A shortfall is no rarer below a low quantile than above it.
        weighted = weighted and (indicator or self.tail.upper)
        outer = Outer(self.pilot.problem)
        if method.outer_rotation or conditioned or weighted:
            outer = replace(outer, axes=self.landscape.axes)
        if weighted:
            outer = replace(outer, mixture=self.mixture, usual=float(not self.tail.upper))
        parts = outer, self.inner, method.inner_size, list(outputs)
        if conditioned:
            return ConditionedHierarchy(*parts, self.layout, method._root)
        if indicator and method.adaptivity:
            hierarchy: NestedHierarchy = AdaptiveHierarchy(*parts, method.adaptivity)
        elif method.extrapolation:
            hierarchy = MultistepHierarchy(*parts, method.extrapolation)
        else:
            hierarchy = NestedHierarchy(*parts, method._root)
        hierarchy.jump = indicator * (self.tail.typical_weight if weighted else 1.0)
        if weighted:
            hierarchy.min_samples = int(min(2 / self.accuracy, _MAX_GUARD))
        elif isinstance(self.quantity, ExpectedShortfall):
            hierarchy.min_samples = int(64 / (1 - self.quantity.level))
        return hierarchy

    def _single_precision_suffices(self) -> bool:
        """Say whether the bias from single precision is under 1% of the tolerance."""
        loss, quantity = self.pilot.problem.loss, self.quantity
        if self.method.precision == "double" or not isinstance(loss, CompiledLoss):
            return False
        if self.tolerance is None:
            return True
        g = self.pilot.survey
        if not g.size or not np.ptp(g):
            return False
        # A shift of g by its standard deviation moves E[f(g)] by about that of f(g).
        if isinstance(quantity, Probability):
            value = max(float(np.mean(g > quantity.threshold)), 1e-3)
            spread = math.sqrt(value * (1 - value) + 1e-3)
        elif isinstance(quantity, Expectation):
            values = quantity._apply(g)
            value, spread = float(values.mean()), float(values.std()) or math.inf
        else:
            value, spread = float(np.quantile(g, quantity.level)), float(g.std())
        return loss.single_precision_bias / g.std() * spread < 0.01 * self.tolerance.at(value)
