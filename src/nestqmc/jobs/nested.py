"""A nested problem as a job."""

import typing
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc.checkpoints import probes
from nestqmc.checkpoints.fingerprint import Fingerprint
from nestqmc.jobs.base import Job
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.fitting.fit import fit
from nestqmc.nested.method import as_method, check_quantity, check_sizes
from nestqmc.nested.plan import Plan
from nestqmc.nested.problem import NestedProblem
from nestqmc.nested.quantities import Quantity
from nestqmc.nested.sampling.vetted import VettedProblem, vet_problem
from nestqmc.nested.solving.solve import solve
from nestqmc.nested.solving.stages import Run


class NestedJob(Job):
    """A nested problem, one of its quantities, and a method or "auto"."""

    def __init__(self, problem: NestedProblem, quantity: Any, method: object) -> None:
        _checks.instance("quantity", quantity, *typing.get_args(Quantity))
        self.problem, self.quantity, self.model = problem, quantity, VettedProblem(problem)
        self.method = None if method == "auto" else as_method(method)
        if self.method is not None:
            check_sizes(problem, self.method)
            check_quantity(self.method, quantity)

    def prepare(self, session: Session) -> None:
        """Vet the user's functions."""
        self.model = vet_problem(session, self.problem, self.quantity)

    def identify(self, session: Session, stored: dict[str, Any] | None) -> dict[str, Fingerprint]:
        """Probe the loss, and any function of it."""
        problem = probes.nested_problem(session.workers, self.problem, self.model.random)
        # The file's losses, and not today's, so that neither noise nor rounding moves f's input.
        losses = np.array((stored or problem.record())["values"].get("loss", []), float)
        return {"problem": problem, "quantity": probes.nested_quantity(self.quantity, losses)}

    def fit(self, session: Session, tolerance: Tolerance | None) -> Plan | None:
        """Fit the method's parts, or choose them."""
        return fit(session, self.model, self.quantity, self.method, tolerance)

    def solve(self, session: Session, plan: Plan, tolerance: Tolerance) -> Result:
        """Run the stages that the quantity needs."""
        return solve(Run(session, self.model, self.quantity, plan), tolerance)
