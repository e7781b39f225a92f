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
from nestqmc.nested.fitting.form import fit_form
from nestqmc.nested.method import (
    AUTO,
    Auto,
    as_method,
    check_quantity,
    check_sizes,
    shares_samples,
    takes_proxy,
)
from nestqmc.nested.parts.proxy.plan import LEAST_BUDGET, ProxyPlan
from nestqmc.nested.parts.proxy.scenarios import dimension
from nestqmc.nested.parts.regression import Regression, degree_for
from nestqmc.nested.parts.smoothing import Kernel
from nestqmc.nested.plan import Plan, RegressionPlan, RowsPlan
from nestqmc.nested.problem import NestedProblem, output_shape
from nestqmc.nested.quantities import Expectation, Probability, Quantity
from nestqmc.nested.sampling.form import Form
from nestqmc.nested.sampling.links import aim_of
from nestqmc.nested.sampling.model import VettedProblem, narrowed
from nestqmc.nested.sampling.vetting import vet_problem
from nestqmc.nested.shortcut import shortcut_of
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
            check_quantity(problem, self.parts, quantity)

    def count(self) -> int:
        """Return the number of its quantities."""
        return len(self.quantities)

    def least_budget(self) -> int:
        """Return a proxy's least budget, or about what a multilevel method's first stage takes."""
        unit = Form().unit(self.problem)
        if shares_samples(self.parts) and takes_proxy(self.problem):
            return math.ceil(LEAST_BUDGET * unit)
        aim = aim_of(self.problem, self.quantities[0])
        searches = not isinstance(aim, Probability | Expectation)
        searches |= bool(
            isinstance(self.parts.smoothing, Kernel)
            or self.parts.importance
            or self.parts.conditioning
        )
        least = max(_FIRST_LEVELS * self.parts.inner_size, LEAST_BUDGET, searches * _TAIL_SEARCH)
        return math.ceil(least * unit)

    def check_request(self, tolerance: Tolerance, budget: float) -> None:
        """Refuse a request that the method cannot be planned for."""
        if tolerance.is_open and (self.parts.search or isinstance(self.parts.driver, ML2R)):
            raise ValueError("ML2R and RobbinsMonro are planned for a tolerance; give rmse or rtol")
        if self.parts.proxy and budget < (least := self.least_budget()):
            raise ValueError(f"a proxy needs a max_cost of at least {least}, not {budget:g}")
        if isinstance(self.parts.proxy, Regression):
            if math.isinf(budget):
                raise ValueError("a regression cannot tell its own error, so give it max_cost")
            degree_for(self.parts.proxy, dimension(self.problem), budget)

    def prepare(self, session: Session) -> None:
        """Vet the user's functions."""
        if not self._is_rival:
            self.model = vet_problem(session, self.problem, self._quantity_to_vet())
            if isinstance(self.parts, Auto) and (quick := shortcut_of(self.problem)):
                session.workers.send_once(quick.problem, quick.problem.loss, quick.problem.scenario)

    def _quantity_to_vet(self) -> Any:
        """Return an expectation if there is one, since its f may be the user's."""
        means = [x for x in self.quantities if isinstance(x, Expectation)]
        return (means or self.quantities)[0]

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
        """Fit the method's parts, or choose them. Quantities that share nothing have no plan."""
        assert tolerance is not None
        parts, problem, budget = self.parts, self.problem, session.max_cost
        automatic = isinstance(parts, Auto)
        if isinstance(parts.proxy, Regression):
            return RegressionPlan(
                method=parts, degree=degree_for(parts.proxy, dimension(problem), budget)
            )
        if (form := fit_form(session, self.model, self.quantities, parts)) is None:
            return None
        model = self._narrowed(form)
        if parts.proxy or (
            automatic and not self._is_rival and choice.starts_with_proxy(model, tolerance, budget)
        ):
            first = choice.first_budget(model, tolerance, session.left)
            return self._fit_proxy(session, model, tolerance, first)
        if automatic and choice.rival_is_rows(model):
            return fit.fit_rows(session, model, parts)
        if len(self.quantities) > 1:
            return None
        return fit.fit_levels(session, model, self.quantities[0], parts, tolerance)

    def solve(self, session: Session, plan: Plan, tolerance: Tolerance) -> Result:
        """Run the stages that the quantity needs."""
        quantity = self.quantities[0]
        run = Run(session, self._narrowed(plan.form), aim_of(self.problem, quantity), plan)
        return solve(run, quantity, tolerance)

    def run(
        self, session: Session, plan: Any, tolerance: Tolerance, handed_on: Collection[int]
    ) -> Outcome:
        """Run a plan of any kind."""
        if isinstance(plan, ProxyPlan):
            return self._run_proxy(session, plan, tolerance, handed_on)
        if isinstance(plan, RowsPlan):
            model = self._narrowed(plan.form)
            return Outcome(solve_rows(session, model, self.quantities, plan, tolerance))
        if isinstance(plan, RegressionPlan):
            model = self._narrowed(Form())
            return Outcome(solve_regression(session, model, self.quantities, plan, tolerance))
        outcome = super().run(session, plan, tolerance, handed_on)
        if (count := len(self.quantities)) == 1:
            return outcome
        return Outcome([*outcome.results] * count, rivals=self._rivals(range(count)))

    def _narrowed(self, form: Form) -> VettedProblem:
        return narrowed(self.model, self.quantities, form)

    def _fit_proxy(
        self,
        session: Session,
        model: VettedProblem,
        tolerance: Tolerance,
        budget: float,
        earlier: ProxyPlan | None = None,
    ) -> ProxyPlan | None:
        thorough = not tolerance.is_open and budget < session.left
        job = model, self.quantities, self.parts
        return fit.fit_with_proxy(session, *job, budget, thorough, earlier)

    def _refit(
        self, session: Session, tolerance: Tolerance, budget: float, earlier: ProxyPlan
    ) -> ProxyPlan | None:
        """Fit a larger proxy, after a fuller first look if the last one was cut short."""
        if earlier.form.hurried and (
            form := fit_form(session, self.model, self.quantities, self.parts)
        ):
            return self._fit_proxy(
                session, self._narrowed(form), tolerance, min(budget, session.left)
            )
        return self._fit_proxy(session, self._narrowed(earlier.form), tolerance, budget, earlier)

    def _run_proxy(
        self, session: Session, plan: ProxyPlan, tolerance: Tolerance, handed_on: Collection[int]
    ) -> Outcome:
        """Draw rounds for as long as `choice` asks for them."""
        run = Correction(session, self._narrowed(plan.form), self.quantities, plan)
        rounds, grid = run.stored_rounds(), plan.least_grid
        wanted = 0 if rounds else choice.first_round(plan, tolerance, session.left)
        emphasis = tuple(rounds[-1].emphasis) if rounds else plan.emphasis
        while True:
            if drawn := wanted and run.new_round(len(rounds), wanted, emphasis, grid):
                rounds.append(drawn)
            results, shortfalls = read_rounds(run, rounds, tolerance)
            if handed_on:
                # The rest of the budget is the rival's, once it has begun.
                short = (k for k, x in enumerate(shortfalls) if x.error > 1 or x.doubtful)
                return Outcome(results, rivals=self._rivals({*handed_on, *short}))
            if not rounds or (wanted and not drawn):
                return Outcome(results)
            spent = sum(x.cost for x in rounds)
            step = choice.next_step(run.model, plan, shortfalls, spent, session.left)
            emphasis = choice.emphasis(emphasis, shortfalls, run.aims)
            growth = (step.refit or step.round) / spent
            grid = choice.least_grid(plan, len(rounds[-1].grids), shortfalls, growth)
            if step.refit:
                pool = choice.enough_pool(plan, max(len(x.pools[0].h) for x in rounds), shortfalls)
                learnt = replace(plan, emphasis=emphasis, least_grid=grid, enough_pool=pool)
                again = session, tolerance, step.refit, learnt
                return Outcome(results, functools.partial(self._refit, *again))
            if not (wanted := step.round):
                return Outcome(results, rivals=self._rivals(step.hand_on))

    def _rivals(self, numbers: Collection[int]) -> dict[int, Job]:
        """Return the jobs that take over some quantities, by the number of each one's first."""
        if numbers and choice.rival_is_rows(self._narrowed(Form())):
            return {0: self._rival(self.quantities)}
        return {k: self._rival(self.quantities[k : k + 1]) for k in sorted(numbers)}

    def _rival(self, quantities: Sequence[Quantity]) -> Job:
        rival = copy.copy(self)
        rival.quantities, rival._is_rival = quantities, True
        return rival
