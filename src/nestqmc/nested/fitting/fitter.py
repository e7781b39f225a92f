"""Fit a method's parts to a problem."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.assembly import inner_sampling
from nestqmc.nested.fitting.exploration import Exploration, explore, has_atoms
from nestqmc.nested.fitting.rare_outcomes import (
    LEAST_SIZE,
    RareFindings,
    mixture_for,
    survey_bulk,
    survey_mean,
    survey_tail,
)
from nestqmc.nested.fitting.tail_search import TailSample, Target
from nestqmc.nested.method import Method
from nestqmc.nested.parts.conditioning.fit import fit_line_search, largest_jump, thin
from nestqmc.nested.parts.conditioning.lines import LEAST_LINE_SIZE, LineSearch
from nestqmc.nested.parts.inner_importance import InnerFindings, InnerImportance, InnerLaw
from nestqmc.nested.parts.precision import single_suffices
from nestqmc.nested.parts.rotation import OUTER_GPCA, inner_gradients
from nestqmc.nested.parts.smoothing import Kernel, Smoothing, fit_kernel, fit_sigmoid, fit_smoothing
from nestqmc.nested.plan import Atoms, Plan, Tail
from nestqmc.nested.problem import CompiledLoss
from nestqmc.nested.quantities import (
    Expectation,
    ExpectedShortfall,
    Probability,
    ScalarQuantity,
    quantile_accuracy,
)
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.nested.sampling.outputs import Step
from nestqmc.nested.sampling.pilot import OverBudgetError, Pilot, paid_pilot
from nestqmc.samplers import GPCA, Sobol
from nestqmc.samplers.gpca import rotation_from
from nestqmc.samplers.mixture import Mixture
from nestqmc.samplers.reflections import Rotation

# Scenarios, and inner points in each, that show the size of g.
_SURVEY = 64, 32
# A study has no tolerance, and fits its parts as for this relative error.
_STUDY_RTOL = 1e-3
# A tail whose probability is this many times below the tolerance need not be reached.
_NEGLIGIBLE = 100
# Ties are looked for with this many times the inner points that the run starts with.
_ATOM_SIZES = 4
# The most of a budget that the pilot may take.
_PILOT_SHARE = 0.5


class Fitter:
    """Fits plans for one problem and quantity. Each of its methods may run the pilot.

    What one plan needed is remembered, so that a study pays little to fit others.
    """

    def __init__(self, pilot: Pilot, quantity: ScalarQuantity, tolerance: Tolerance | None) -> None:
        self.pilot, self.quantity, self.tolerance = pilot, quantity, tolerance
        # Whether the budget allows the searches for rare outcomes (see `samplers.survey`).
        self.thorough = True
        self._survey: Array | None = None
        self._exploration: Exploration | None = None
        self._line_search: LineSearch | None = None
        self._noises: dict[int, float] = {}
        self._rotations: dict[GPCA, Rotation | None] = {}
        self._bulk: InnerFindings | None = None
        self._rare: RareFindings | None = None
        self._preliminary = False
        self._atoms: Atoms | None = None
        self._mixture: Mixture | None = None

    def plan(self, method: Method) -> Plan:
        """Return the method with its parts fitted."""
        quantity, fitted = self.quantity, self._rare_outcomes(method)
        uses_axes = method.outer_rotation or method.importance or method.conditioning
        if isinstance(quantity, Expectation):
            fitted["outer_axes"] = self.explore(method).axes if uses_axes else None
            return replace(self.inner_plan(method), **fitted)
        if fitted or uses_axes or not isinstance(quantity, Probability):
            fitted |= {"tail": self.tail(method), "accuracy": self.accuracy(method)}
            fitted["outer_axes"] = self.explore(method).axes
        if method.importance:
            fitted["mixture"] = self.mixture(method)
        if self.tolerance and self.thorough and self.may_bracket():
            fitted["atoms"] = self.atoms(method)
        if method.conditioning:
            fitted["line_search"] = self.line_search(method)
        else:
            fitted["step"] = self._step(method)
        return replace(self.inner_plan(method), **fitted)

    def inner_plan(self, method: Method) -> Plan:
        """Return a plan with only its inner sampling fitted."""
        loss = self.pilot.model.problem.loss
        law = self.inner_law() if method.inner_importance else None
        single = (
            method.precision == "auto"
            and isinstance(loss, CompiledLoss)
            and (
                self.tolerance is None
                or single_suffices(loss, self.quantity, self.tolerance, self.survey())
            )
        )
        return Plan(
            method=method,
            tolerance=self.tolerance,
            single_precision=single,
            inner_rotation=self._rotation(method.rotation) if method.rotation else None,
            inner_law=law,
            form=self.pilot.model.form,
        )

    def inner_law(self) -> InnerLaw | None:
        """Return the law for importance sampling of the inner points, if any is worth it."""
        law = self._rare and self._rare.inner.law
        return law or self._inner_bulk().law

    def saw_inner_outliers(self) -> tuple[bool, bool]:
        """Say whether the pilot has so far met heavy inner tails, and found a law for them."""
        if self._bulk is None:
            return False, False
        return bool(self._bulk.survey.is_heavy()), bool(self._bulk.law)

    def rare(self, method: Method) -> RareFindings:
        """Return what the surveys found, in the scenarios that matter to the quantity."""
        if self._rare is None:
            # An inner importance density fitted in typical scenarios may be poor in the tail, so it
            # serves only for a preliminary pass.
            self._preliminary = self._inner_bulk().survey.is_heavy()
            self._rare = self._survey_tails(method)
            if self._preliminary or self._rare.inner.law:
                self._exploration, self._preliminary = None, False
                self._rare = self._survey_tails(method, self._rare.inner)
            self._exploration = replace(self.explore(method), size=self._rare.size)
        return self._rare

    def may_bracket(self) -> bool:
        """Say whether a quantile can be bracketed, which leaves no room to refine time steps."""
        return not (isinstance(self.quantity, Probability) or self.pilot.model.stepped)

    def atoms(self, method: Method) -> Atoms:
        """Return whether g has atoms near the quantile."""
        if self._atoms is None:
            edge, found = self.tail_sample(method).edge, self.explore(method)
            size = max(found.size, LEAST_SIZE)
            seen = has_atoms(
                self.pilot, self.pilot_inner(method), edge, _ATOM_SIZES * size, found.spread
            )
            self._atoms = Atoms(seen, size, self.pilot.noise(self.inner(method), edge, size)[0])
        return self._atoms

    def inner(self, method: Method) -> Inner:
        """Return the method's inner sampling."""
        return inner_sampling(self.pilot.model, self.inner_plan(method))

    def pilot_inner(self, method: Method) -> Inner:
        """Return inner sampling for the pilot: on Sobol' points, and weighted if that helps."""
        if self.tolerance and self.thorough and self.pilot.model.problem.inner_dim < Sobol.max_dim:
            method = replace(method, inner_importance=InnerImportance())
        return replace(self.inner(method), sampler=Sobol())

    def survey(self) -> Array:
        """Return rough values of g in a few scenarios; none if even they are past the budget."""
        if self._survey is None:
            pilot, (n, m) = self.pilot, _SURVEY
            try:
                y = pilot.normals("survey", n)
                inner = pilot.model.inner(Sobol())
                self._survey = pilot.means(inner, y, max(m, inner.least), "survey")
            except OverBudgetError:
                self._survey = np.empty(0)
        return self._survey

    def explore(self, method: Method) -> Exploration:
        """Return the findings on g, and on its tail if the quantity has one."""
        if self._exploration is None:
            gpca = method.outer_rotation or OUTER_GPCA
            self._exploration = explore(
                self.pilot, self.pilot_inner(method), gpca, self._target(), self._preliminary
            )
        return self._exploration

    def tail_sample(self, method: Method) -> TailSample:
        """Return points in the tail that the quantity is about."""
        sample = self.rare(method).sample if self._surveys(method) else self.explore(method).sample
        assert sample is not None
        return sample

    def tail(self, method: Method) -> Tail:
        """Return the tail that the quantity is about."""
        return self.tail_sample(method).tail

    def mixture(self, method: Method) -> Mixture:
        """Return the law fitted to the tail, along the outer axes."""
        if self._surveys(method) and (law := self.rare(method).law):
            return law
        if self._mixture is None:
            self._mixture = mixture_for(self.tail_sample(method), self.explore(method).axes)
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
        """Return how `Conditioning` searches its lines for crossings of the threshold."""
        if self._line_search is None:
            found, c = self.explore(method), self.tail(method).threshold
            lines = self.pilot, self.pilot_inner(method), found.axes
            search = fit_line_search(*lines, found.size, c, self.accuracy(method))
            # Only the random probes correct for crossings that the nodes miss, so lines are thinned
            # only if the nodes miss none.
            if self.tolerance and search.reliable and not search.min_lines:
                size, edge = max(found.size, LEAST_LINE_SIZE), self.tail_sample(method).edge
                search = replace(search, jump=largest_jump(*lines[:2], edge, size))
                search = thin(*lines, size, c, search)
            self._line_search = search
        return self._line_search

    def noise(self, method: Method) -> float:
        """Return the error of an inner mean on level 0, in scenarios near the threshold."""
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

    def _surveys(self, method: Method) -> bool:
        """Say whether to search for rare outcomes. A study does so only for importance sampling."""
        if self.tolerance is None:
            return bool(method.importance) and isinstance(self.quantity, Expectation)
        if not self.thorough:
            return False
        # An indicator is bounded, so only importance sampling or inner outliers can hide its tail.
        plain = isinstance(self.quantity, Probability) and not method.importance
        return not plain or self._inner_bulk().survey.is_heavy()

    def _rare_outcomes(self, method: Method) -> dict[str, Any]:
        """Return the plan's fields that come from the surveys."""
        if not self._surveys(method):
            return {}
        found, law = self.rare(method), self.inner_plan(method).inner_law
        fitted: dict[str, Any] = {
            "spread": self.explore(method).spread,
            "usual": found.usual,
            "slope": found.slope,
            "far_slope": found.far_slope,
            "inner_outliers": found.inner.outliers(law),
        }
        if outer := found.outer:
            fitted["tail_reach"] = max(outer.reach, found.inner.survey.reach)
            fitted["mixture"] = found.law if method.importance else None
            fitted["outer_outliers"] = outer.outliers(fitted["mixture"])
        return fitted

    def _inner_bulk(self) -> InnerFindings:
        if self._bulk is None:
            self._bulk = survey_bulk(self.pilot)
        return self._bulk

    def _survey_tails(self, method: Method, inner: InnerFindings | None = None) -> RareFindings:
        found, pilot_inner = self.explore(method), self.pilot_inner(method)
        if isinstance(self.quantity, Expectation):
            return survey_mean(
                self.pilot, pilot_inner, found, self.quantity, inner, self._preliminary
            )
        excess = isinstance(self.quantity, ExpectedShortfall)
        weighted = bool(method.importance)
        return survey_tail(self.pilot, pilot_inner, found, self._target(), inner, excess, weighted)

    def _rotation(self, part: GPCA) -> Rotation | None:
        if part not in self._rotations:
            self._rotations[part] = self._fit_rotation(part)
        return self._rotations[part]

    def _fit_rotation(self, part: GPCA) -> Rotation | None:
        if (gradients := inner_gradients(self.pilot, part)) is None:
            return None
        if gradients.any():
            return rotation_from(gradients)
        _checks.warn(
            "GPCA found only zero gradients of the loss, so the inner points stay unrotated"
        )
        return None

    def _step(self, method: Method) -> Step:
        smoothing, quantity = method.smoothing, self.quantity
        if isinstance(smoothing, Kernel):
            tail = self.tail(method)
            # A skewed loss piles up just below its tail, and a kernel must not reach that far.
            scale = min(tail.scale, tail.bulk_scale) if self.tolerance else tail.scale
            return fit_kernel(smoothing, self.noise(method), scale)
        if smoothing:
            c = (quantity if isinstance(quantity, Probability) else self.tail(method)).threshold
            g = self.survey()
            distance = float(np.median(np.abs(g - c))) if g.size else math.inf
            if isinstance(smoothing, Smoothing):
                return fit_smoothing(smoothing, distance)
            return fit_sigmoid(smoothing, self.pilot.model.problem.inner_dim, distance)
        return Step()


@contextlib.contextmanager
def pilot_fitter(
    session: Session,
    model: VettedProblem,
    quantity: ScalarQuantity,
    tolerance: Tolerance | None,
) -> Iterator[Fitter]:
    """Give a fitter whose pilot runs on the session's workers, and at its expense."""
    budget = min(_PILOT_SHARE * session.max_cost, session.left)
    with paid_pilot(session, model, budget) as pilot:
        yield Fitter(pilot, quantity, tolerance)
