"""Fit a method's parts to a problem."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.assembly import inner_sampling
from nestqmc.nested.fitting.exploration import Exploration, explore
from nestqmc.nested.fitting.tail_search import TailSample, Target
from nestqmc.nested.method import Method
from nestqmc.nested.parts.conditioning.fit import fit_line_search
from nestqmc.nested.parts.conditioning.lines import LineSearch
from nestqmc.nested.parts.importance import fit_mixture
from nestqmc.nested.parts.precision import single_suffices
from nestqmc.nested.parts.rotation import OUTER_GPCA, inner_gradients
from nestqmc.nested.parts.smoothing import Kernel, Sigmoid, fit_kernel, fit_sigmoid
from nestqmc.nested.plan import Plan, Tail
from nestqmc.nested.problem import CompiledLoss
from nestqmc.nested.quantities import (
    Expectation,
    ExpectedShortfall,
    Probability,
    Quantity,
    quantile_accuracy,
)
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.outputs import Step
from nestqmc.nested.sampling.pilot import OverBudgetError, Pilot
from nestqmc.nested.sampling.vetted import VettedProblem
from nestqmc.samplers import GPCA, Sobol
from nestqmc.samplers.gpca import rotation_from
from nestqmc.samplers.mixture import Mixture

# Scenarios, and inner points in each, that show the size of g.
_SURVEY = 64, 32
# A study has no tolerance, and fits its parts as for this relative error.
_STUDY_RTOL = 1e-3
# A tail this much lighter than the tolerance need not be reached.
_NEGLIGIBLE = 100
# The most of a budget that the pilot may take.
_PILOT_SHARE = 0.5


class Fitter:
    """Fits plans for one problem and quantity. Each of its methods may run the pilot.

    What one plan needed is remembered, so `auto` pays little to try others. `quiet` is for parts
    that the user did not choose, and so needs no warning about.
    """

    def __init__(
        self, pilot: Pilot, quantity: Quantity, tolerance: Tolerance | None, quiet: bool = False
    ) -> None:
        self.pilot, self.quantity, self.tolerance, self.quiet = pilot, quantity, tolerance, quiet
        self._survey: Array | None = None
        self._exploration: Exploration | None = None
        self._line_search: LineSearch | None = None
        self._rotations: dict[GPCA, Array | None] = {}
        self._mixture: Mixture | None = None
        self._noises: dict[int, float] = {}

    def plan(self, method: Method, indicators: bool = True) -> Plan:
        """Return the method with its parts fitted; without `indicators`, those for a mean alone."""
        plan, quantity = self.inner_plan(method), self.quantity
        if isinstance(quantity, Expectation):
            axes = self.explore(method).axes if method.outer_rotation else None
            return replace(plan, outer_axes=axes)
        needs_tail = method.outer_rotation or method.importance or method.conditioning
        if needs_tail or not isinstance(quantity, Probability):
            axes, tail = self.explore(method).axes, self.tail(method)
            plan = replace(plan, outer_axes=axes, tail=tail, accuracy=self.accuracy(method))
        if method.importance:
            plan = replace(plan, mixture=self.mixture(method))
        if not indicators:
            return plan
        if method.conditioning:
            return replace(plan, line_search=self.line_search(method))
        return replace(plan, step=self._step(method))

    def inner_plan(self, method: Method) -> Plan:
        """Return a plan with only its inner sampling fitted."""
        loss, part = self.pilot.model.problem.loss, method.rotation
        single = (
            method.precision == "auto"
            and isinstance(loss, CompiledLoss)
            and (
                self.tolerance is None
                or single_suffices(loss, self.quantity, self.tolerance, self.survey())
            )
        )
        if part and part not in self._rotations:
            self._rotations[part] = self._rotation(part)
        return Plan(
            method=method,
            tolerance=self.tolerance,
            single_precision=single,
            inner_rotation=self._rotations[part] if part else None,
        )

    def inner(self, method: Method) -> Inner:
        """Return the method's inner sampling."""
        return inner_sampling(self.pilot.model, self.inner_plan(method))

    def scout(self, method: Method) -> Inner:
        """Return inner sampling for the pilot: the method's, but always on Sobol' points."""
        return replace(self.inner(method), sampler=Sobol())

    def survey(self) -> Array:
        """Return rough values of g in a few scenarios; none if even they are past the budget."""
        if self._survey is None:
            pilot, (n, m) = self.pilot, _SURVEY
            try:
                y = pilot.normals("survey", n)
                self._survey = pilot.means(pilot.model.inner(Sobol()), y, m, "survey")
            except OverBudgetError:
                self._survey = np.empty(0)
        return self._survey

    def explore(self, method: Method) -> Exploration:
        """Return the findings on g, and on its tail if the quantity has one."""
        if self._exploration is None:
            gpca = method.outer_rotation or OUTER_GPCA
            self._exploration = explore(self.pilot, self.scout(method), gpca, self._target())
        return self._exploration

    def tail_sample(self, method: Method) -> TailSample:
        """Return points in the tail that the quantity is about."""
        sample = self.explore(method).sample
        assert sample is not None
        return sample

    def tail(self, method: Method) -> Tail:
        """Return the tail that the quantity is about."""
        return self.tail_sample(method).tail

    def mixture(self, method: Method) -> Mixture:
        """Return the law fitted to the tail, along the outer axes."""
        if self._mixture is None:
            axes, sample = self.explore(method).axes, self.tail_sample(method)
            points = sample.points if axes is None else sample.points @ axes
            self._mixture = fit_mixture(points, sample.weights)
        return self._mixture

    def accuracy(self, method: Method) -> float:
        """Return about the RMSE that the tolerance asks of the tail's probability."""
        tail, tolerance = self.tail(method), self.tolerance
        if tolerance is None:
            return _STUDY_RTOL * tail.probability
        if isinstance(self.quantity, Probability):
            return tolerance.at(tail.probability if tail.upper else 1 - tail.probability) or 1e-14
        rmse = tolerance.at(abs(tail.threshold) + tail.scale / 10)
        if isinstance(self.quantity, ExpectedShortfall):
            rmse = quantile_accuracy(rmse, tail.scale)
        return tail.probability * (min(rmse / tail.scale, 1) if tail.scale else 1)

    def line_search(self, method: Method) -> LineSearch:
        """Return how lines of scenarios are searched for crossings."""
        if self._line_search is None:
            found, c = self.explore(method), self.tail(method).threshold
            self._line_search = fit_line_search(
                self.pilot, self.scout(method), found.axes, found.size, c, self.accuracy(method)
            )
        return self._line_search

    def noise(self, method: Method) -> float:
        """Return the error of an inner mean on level 0, near the tail's edge."""
        if (size := method.inner_size) not in self._noises:
            edge = self.tail_sample(method).edge
            self._noises[size] = self.pilot.noise(self.inner(method), edge, size)[0]
        return self._noises[size]

    def _target(self) -> Target | None:
        if isinstance(self.quantity, Expectation):
            return None
        if isinstance(self.quantity, Probability):
            rmse = (self.tolerance and self.tolerance.rmse) or 1e-10
            return Target(threshold=self.quantity.threshold, negligible=rmse / _NEGLIGIBLE)
        return Target(probability=1 - self.quantity.level)

    def _rotation(self, part: GPCA) -> Array | None:
        if (gradients := inner_gradients(self.pilot, part)) is None:
            return None
        if gradients.any():
            return rotation_from(gradients)
        message = "GPCA found only zero gradients of the loss, so the inner points stay unrotated"
        if not self.quiet:
            _checks.warn(message)
        return None

    def _step(self, method: Method) -> Step:
        smoothing, quantity = method.smoothing, self.quantity
        if isinstance(smoothing, Kernel):
            return fit_kernel(smoothing, self.noise(method), self.tail(method).scale)
        if isinstance(smoothing, Sigmoid):
            c = (quantity if isinstance(quantity, Probability) else self.tail(method)).threshold
            g = self.survey()
            distance = float(np.median(np.abs(g - c))) if g.size else math.inf
            return fit_sigmoid(smoothing, self.pilot.model.problem.inner_dim, distance)
        return Step()


@contextlib.contextmanager
def pilot_fitter(
    session: Session,
    model: VettedProblem,
    quantity: Quantity,
    tolerance: Tolerance | None,
    quiet: bool = False,
) -> Iterator[Fitter]:
    """Give a fitter whose pilot runs on the session's workers, and at its expense."""
    pilot = Pilot(model, session.seed, _PILOT_SHARE * session.max_cost)
    with _checks.locating(_checks.IN_PILOT), session.piloting():
        yield Fitter(pilot, quantity, tolerance, quiet)
    session.spent += pilot.cost
