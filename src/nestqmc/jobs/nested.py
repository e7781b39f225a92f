"""A nested problem as a job."""

import copy
import functools
import math
import typing
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc.checkpoints import probes
from nestqmc.checkpoints.fingerprint import Fingerprint
from nestqmc.jobs.base import Job, Outcome
from nestqmc.multilevel.drivers.ml2r import ML2R
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.fitting import fit
from nestqmc.nested.fitting.auto import choice
from nestqmc.nested.method import AUTO, Auto, as_method, check_quantity, check_sizes, shares_samples
from nestqmc.nested.parts.proxy.plan import LEAST_BUDGET, ProxyPlan
from nestqmc.nested.parts.proxy.scenarios import dimension
from nestqmc.nested.parts.regression import Regression, degree_for
from nestqmc.nested.parts.smoothing import Kernel
from nestqmc.nested.plan import Plan, RegressionPlan, RowsPlan
from nestqmc.nested.problem import NestedProblem, table_of
from nestqmc.nested.quantities import Expectation, Probability, Quantity
from nestqmc.nested.sampling.vetted import VettedProblem, vet_problem
from nestqmc.nested.solving.corrected.results import read_rounds
from nestqmc.nested.solving.corrected.rounds import Correction
from nestqmc.nested.solving.regression import solve_regression
from nestqmc.nested.solving.rows import solve_rows
from nestqmc.nested.solving.solve import solve
from nestqmc.nested.solving.stages import Run

# The first samples on three levels cost about this many inner means, with the pilot's share; and a
# pilot that must find the tail needs a budget of this many evaluations.
_FIRST_LEVELS, _TAIL_SEARCH = 256, 2**20


class NestedJob(Job):
    """A nested problem, a method, and one quantity or several that can share their samples."""

    def __init__(self, problem: NestedProblem, quantities: Sequence[Any], method: object) -> None:
        self.problem, self.quantities, self.model = problem, quantities, VettedProblem(problem)
        self.parts = as_method(method)
        self.method = None if self.parts == AUTO else self.parts
        # Whether a proxy has been tried, by a job that also vetted and probed the problem.
        self._is_rival = False
        self._probed: Fingerprint | None = None
        check_sizes(problem, self.parts)
        for quantity in quantities:
            _checks.instance("quantity", quantity, *typing.get_args(Quantity))
            check_quantity(self.parts, quantity)

    def least_budget(self) -> int:
        """Return a proxy's least budget, or about what a multilevel method's first stage takes."""
        if shares_samples(self.parts):
            return LEAST_BUDGET
        searches = not isinstance(self.quantities[0], Probability | Expectation)
        searches |= bool(
            isinstance(self.parts.smoothing, Kernel)
            or self.parts.importance
            or self.parts.conditioning
        )
        return max(_FIRST_LEVELS * self.parts.inner_size, LEAST_BUDGET, searches * _TAIL_SEARCH)

    def check_request(self, tolerance: Tolerance, budget: float) -> None:
        """Refuse a request that the method cannot be planned for."""
        if tolerance.is_open and (self.parts.search or isinstance(self.parts.driver, ML2R)):
            raise ValueError("ML2R and RobbinsMonro are planned for a tolerance; give rmse or rtol")
        if self.parts.proxy and budget < LEAST_BUDGET:
            raise ValueError(f"a proxy needs a max_cost of at least {LEAST_BUDGET}, not {budget:g}")
        if isinstance(self.parts.proxy, Regression):
            if math.isinf(budget):
                raise ValueError("a regression cannot tell its own error, so give it max_cost")
            degree_for(self.parts.proxy, dimension(self.problem), budget)

    def prepare(self, session: Session) -> None:
        """Vet the user's functions."""
        if not self._is_rival:
            means = [x for x in self.quantities if isinstance(x, Expectation)]
            self.model = vet_problem(session, self.problem, (means or self.quantities)[0])

    def identify(self, session: Session, stored: dict[str, Any] | None) -> dict[str, Fingerprint]:
        """Probe the loss, and any function of it."""
        problem = self._probed = self._probed or probes.nested_problem(
            session.workers, self.problem, self.model.random
        )
        # The file's losses, and not today's, so that neither noise nor rounding moves f's input.
        losses = np.array((stored or problem.record())["values"].get("loss", []), float)
        return {"problem": problem, "quantity": probes.nested_quantities(self.quantities, losses)}

    def fit(self, session: Session, tolerance: Tolerance | None) -> Any:
        """Fit the method's parts, or choose them. Quantities that share nothing have no plan."""
        assert tolerance is not None
        parts, problem, budget = self.parts, self.problem, session.max_cost
        automatic = isinstance(parts, Auto)
        if isinstance(parts.proxy, Regression):
            return RegressionPlan(
                method=parts, degree=degree_for(parts.proxy, dimension(problem), budget)
            )
        if parts.proxy or (
            automatic
            and not self._is_rival
            and choice.starts_with_proxy(problem, tolerance, budget)
        ):
            first = choice.first_budget(tolerance, budget - session.spent)
            return self._fit_proxy(session, tolerance, first)
        if automatic and table_of(problem):
            return fit.fit_rows(session, self.model, parts)
        if len(self.quantities) > 1:
            return None
        return fit.fit_levels(session, self.model, self.quantities[0], parts, tolerance)

    def solve(self, session: Session, plan: Plan, tolerance: Tolerance) -> Result:
        """Run the stages that the quantity needs."""
        return solve(Run(session, self.model, self.quantities[0], plan), tolerance)

    def run(
        self, session: Session, plan: Any, tolerance: Tolerance, handed_on: Collection[int]
    ) -> Outcome:
        """Run a plan of any kind."""
        if isinstance(plan, ProxyPlan):
            return self._run_proxy(session, plan, tolerance, handed_on)
        if isinstance(plan, RowsPlan):
            return Outcome(solve_rows(session, self.model, self.quantities, plan, tolerance))
        if isinstance(plan, RegressionPlan):
            return Outcome(solve_regression(session, self.model, self.quantities, plan, tolerance))
        outcome = super().run(session, plan, tolerance, handed_on)
        if (count := len(self.quantities)) == 1:
            return outcome
        return Outcome([*outcome.results] * count, rivals=self._rivals(range(count)))

    def _fit_proxy(
        self,
        session: Session,
        tolerance: Tolerance,
        budget: float,
        earlier: ProxyPlan | None = None,
    ) -> ProxyPlan:
        thorough = not tolerance.is_open and budget < session.left
        job = self.model, self.quantities, self.parts
        return fit.fit_with_proxy(session, *job, budget, thorough, earlier)

    def _run_proxy(
        self, session: Session, plan: ProxyPlan, tolerance: Tolerance, handed_on: Collection[int]
    ) -> Outcome:
        """Draw rounds for as long as `choice` asks for them."""
        run = Correction(session, self.model, self.quantities, plan)
        rounds = run.stored_rounds()
        wanted = 0 if rounds else choice.first_round(plan, tolerance, session.left)
        emphasis = tuple(rounds[-1].emphasis) if rounds else plan.emphasis
        while True:
            if drawn := wanted and run.new_round(len(rounds), wanted, emphasis):
                rounds.append(drawn)
            results, shortfalls = read_rounds(run, rounds, tolerance)
            if handed_on:
                # The rest of the budget is the rival's, once it has begun.
                short = (k for k, x in enumerate(shortfalls) if x.error > 1 or x.doubtful)
                return Outcome(results, rivals=self._rivals({*handed_on, *short}))
            if not rounds or (wanted and not drawn):
                return Outcome(results)
            spent = sum(x.cost for x in rounds)
            step = choice.next_step(self.problem, plan, shortfalls, spent, session.left)
            emphasis = choice.emphasis(emphasis, shortfalls)
            if step.refit:
                again = session, tolerance, step.refit, replace(plan, emphasis=emphasis)
                return Outcome(results, functools.partial(self._fit_proxy, *again))
            if not (wanted := step.round):
                return Outcome(results, rivals=self._rivals(step.hand_on))

    def _rivals(self, numbers: Collection[int]) -> dict[int, Job]:
        """Return the jobs that take over some quantities, by the number of each one's first."""
        if numbers and table_of(self.problem):
            return {0: self._rival(self.quantities)}
        return {k: self._rival(self.quantities[k : k + 1]) for k in sorted(numbers)}

    def _rival(self, quantities: Sequence[Quantity]) -> Job:
        rival = copy.copy(self)
        rival.quantities, rival._is_rival = quantities, True
        return rival
