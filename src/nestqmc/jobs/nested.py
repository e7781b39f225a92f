"""A nested problem as a job."""

import math
import typing
from collections.abc import Sequence
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc.checkpoints import probes
from nestqmc.checkpoints.fingerprint import Fingerprint
from nestqmc.jobs.base import Job
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.fitting.fit import fit, fit_with_proxy, uses_proxy
from nestqmc.nested.method import AUTO, as_method, check_quantity, check_sizes
from nestqmc.nested.parts.proxy.plan import LEAST_BUDGET, ProxyPlan
from nestqmc.nested.plan import Plan
from nestqmc.nested.problem import NestedProblem
from nestqmc.nested.quantities import Expectation, Quantity
from nestqmc.nested.sampling.vetted import VettedProblem, vet_problem
from nestqmc.nested.solving.corrected.rounds import Correction
from nestqmc.nested.solving.corrected.solve import solve_corrected
from nestqmc.nested.solving.solve import solve
from nestqmc.nested.solving.stages import Run


class NestedJob(Job):
    """A nested problem, one or more of its quantities, and a method."""

    def __init__(self, problem: NestedProblem, quantities: Sequence[Any], method: object) -> None:
        self.problem, self.quantities, self.model = problem, quantities, VettedProblem(problem)
        self.quantity, self.parts = quantities[0], as_method(method)
        self.method = None if self.parts == AUTO else self.parts
        check_sizes(problem, self.parts)
        for quantity in quantities:
            _checks.instance("quantity", quantity, *typing.get_args(Quantity))
            check_quantity(self.parts, quantity)

    def check_request(self, tolerance: Tolerance, budget: float) -> None:
        """Refuse a proxy without a budget that it can be fitted to."""
        if self.parts.proxy and not LEAST_BUDGET <= budget < math.inf:
            raise ValueError(
                f"a proxy is fitted to max_cost, which must be at least {LEAST_BUDGET}"
            )

    def prepare(self, session: Session) -> None:
        """Vet the user's functions."""
        means = [x for x in self.quantities if isinstance(x, Expectation)]
        self.model = vet_problem(session, self.problem, (means or self.quantities)[0])

    def identify(self, session: Session, stored: dict[str, Any] | None) -> dict[str, Fingerprint]:
        """Probe the loss, and any function of it."""
        problem = probes.nested_problem(session.workers, self.problem, self.model.random)
        # The file's losses, and not today's, so that neither noise nor rounding moves f's input.
        losses = np.array((stored or problem.record())["values"].get("loss", []), float)
        return {"problem": problem, "quantity": probes.nested_quantities(self.quantities, losses)}

    def fit(self, session: Session, tolerance: Tolerance | None) -> Plan | ProxyPlan | None:
        """Fit the method's parts, or choose them."""
        assert tolerance is not None
        if uses_proxy(self.parts, tolerance, session.max_cost):
            return fit_with_proxy(session, self.model, self.quantities, self.parts)
        return fit(session, self.model, self.quantity, self.parts, tolerance)

    def solve(self, session: Session, plan: Plan, tolerance: Tolerance) -> Result:
        """Run the stages that the quantity needs."""
        return solve(Run(session, self.model, self.quantity, plan), tolerance)

    def results(
        self, session: Session, plan: Plan | ProxyPlan, tolerance: Tolerance
    ) -> list[Result]:
        """Run a plan of either kind."""
        if isinstance(plan, Plan):
            return super().results(session, plan, tolerance)
        return solve_corrected(Correction(session, self.model, self.quantities, plan), tolerance)
