"""A nested problem as a job for a multilevel method or a plain regression."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nestqmc.checkpoints import probes
from nestqmc.checkpoints.fingerprint import Fingerprint
from nestqmc.jobs.base import PlannedJob
from nestqmc.multilevel.budget import LEAST_BUDGET
from nestqmc.multilevel.drivers.ml2r import ML2R
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested import idle
from nestqmc.nested.fitting.fit import fit_levels
from nestqmc.nested.fitting.form import fit_form
from nestqmc.nested.method import AUTO, Method, check_method, described
from nestqmc.nested.parts.regression import Regression, degree_for, dimension
from nestqmc.nested.parts.smoothing import UNSHARPENED, Kernel, is_unsharpened
from nestqmc.nested.plan import Plan, RegressionPlan
from nestqmc.nested.problem import NestedProblem, output_shape
from nestqmc.nested.quantities import Expectation, Probability
from nestqmc.nested.sampling.links import scalar_quantity
from nestqmc.nested.sampling.model import Form, VettedProblem, narrowed
from nestqmc.nested.sampling.vetting import vet_problem
from nestqmc.nested.solving.regression import solve_regression
from nestqmc.nested.solving.solve import doubted, solve
from nestqmc.nested.solving.stages import Run

# The first samples on three levels cost about this many inner means, with the pilot's share; and a
# pilot that must find the tail needs a budget of this many evaluations.
_FIRST_LEVELS, _TAIL_SEARCH = 256, 2**20


class NestedJob(PlannedJob):
    """A nested problem, a method, and one quantity, or several of one regression.

    `compat` also makes one for "auto" or a `Proxy`, to open an earlier release's checkpoint.
    """

    def __init__(self, problem: NestedProblem, quantities: Sequence[Any], method: Method) -> None:
        self.problem, self.quantities, self.model = problem, quantities, VettedProblem(problem)
        self.parts, self.method = method, None if method == AUTO else method
        self._probed: Fingerprint | None = None
        check_method(problem, method, quantities)

    def least_budget(self) -> int:
        """Return a regression's least budget, or about what a multilevel first stage takes."""
        if self.parts.proxy:
            return LEAST_BUDGET
        searches = not isinstance(
            scalar_quantity(self.problem, self.quantities[0]), Probability | Expectation
        )
        searches |= bool(
            isinstance(self.parts.smoothing, Kernel)
            or self.parts.importance
            or self.parts.conditioning
        )
        least = max(_FIRST_LEVELS * self.parts.inner_size, LEAST_BUDGET, searches * _TAIL_SEARCH)
        return math.ceil(least * Form().unit(self.problem))

    def check_request(self, tolerance: Tolerance, budget: float) -> None:
        """Refuse a request that the method cannot be planned for."""
        if tolerance.is_open and (self.parts.search or isinstance(self.parts.driver, ML2R)):
            raise ValueError("ML2R and RobbinsMonro are planned for a tolerance; give rmse or rtol")
        if isinstance(self.parts.proxy, Regression):
            if budget < LEAST_BUDGET:
                raise ValueError(
                    f"a proxy needs a max_cost of at least {LEAST_BUDGET}, not {budget:g}"
                )
            if math.isinf(budget):
                raise ValueError("a regression cannot tell its own error, so give it max_cost")
            degree_for(self.parts.proxy, dimension(self.problem), budget)

    def prepare(self, session: Session) -> None:
        """Vet the user's functions."""
        self.model = vet_problem(session, self.problem, self.quantities)

    def identify(self, session: Session, stored: dict[str, Any] | None) -> dict[str, Fingerprint]:
        """Probe the loss, and any function of it."""
        problem = self._probed = self._probed or probes.nested_problem(
            session.workers, self.problem, self.model.random
        )
        # The file's losses, and not today's, so that neither noise nor rounding moves f's input.
        losses = np.array((stored or problem.record())["values"].get("loss", []), float)
        losses = losses.reshape(-1, *output_shape(self.problem))
        return {"problem": problem, "quantity": probes.nested_quantities(self.quantities, losses)}

    def fit(self, session: Session, tolerance: Tolerance | None) -> Any:
        """Fit the method's parts."""
        assert tolerance is not None
        if isinstance(proxy := self.parts.proxy, Regression):
            degree = degree_for(proxy, dimension(self.problem), session.max_cost)
            return RegressionPlan(method=self.parts, degree=degree, validated=not proxy.degree)
        if (form := fit_form(session, self.model, self.quantities, self.parts)) is None:
            return None
        return fit_levels(session, self._narrowed(form), self.quantities[0], self.parts, tolerance)

    def solve(self, session: Session, plan: Plan, tolerance: Tolerance) -> Result:
        """Run the stages that the quantity needs."""
        quantity = self.quantities[0]
        run = Run(session, self._narrowed(plan.form), scalar_quantity(self.problem, quantity), plan)
        return solve(run, quantity, tolerance)

    def run(self, session: Session, plan: Any, tolerance: Tolerance) -> list[Result]:
        """Run a plan of either kind."""
        if isinstance(plan, RegressionPlan):
            idle.warn_of(self.parts, idle.beside_proxy(self.parts, self.problem))
            return solve_regression(
                session, self._narrowed(Form()), self.quantities, plan, tolerance
            )
        if plan is None:
            return super().run(session, plan, tolerance)
        # An older checkpoint's plan may hold the parts that "auto" chose.
        given, model = plan.method if plan.automatic else self.parts, self._narrowed(plan.form)
        quantity = scalar_quantity(self.problem, self.quantities[0])
        unused = idle.in_plan(given, plan, model.problem, quantity)
        idle.warn_of(given, {} if plan.automatic else unused)
        (result,) = super().run(session, plan, tolerance)
        if is_unsharpened(plan.step) and "smoothing" not in unused:
            result = doubted(result, UNSHARPENED)
        return [replace(result, method="auto: " * plan.automatic + described(plan.method, unused))]

    def _narrowed(self, form: Form) -> VettedProblem:
        return narrowed(self.model, self.quantities, form)
