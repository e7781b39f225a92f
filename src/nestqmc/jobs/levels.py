"""Paths, and a user's own hierarchy, as jobs."""

import dataclasses
import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any

from nestqmc import _checks, paths
from nestqmc.checkpoints import probes
from nestqmc.checkpoints.fingerprint import Fingerprint
from nestqmc.execution.vetting import is_users
from nestqmc.jobs.base import PlannedJob
from nestqmc.multilevel import loop
from nestqmc.multilevel.custom import CustomLevels, CustomPlan, check_hierarchy, vet_hierarchy
from nestqmc.multilevel.custom_indexed import CustomIndexedLevels, Diagonal, IndexedHierarchy, Mixed
from nestqmc.multilevel.drivers.multi_index import ONE_INDEX, MultiIndex
from nestqmc.multilevel.drivers.standard import Multilevel
from nestqmc.multilevel.drivers.unbiased import LAST_PILOT_LEVEL, Unbiased
from nestqmc.multilevel.hierarchy import Hierarchy, Levels
from nestqmc.multilevel.result import Result, Status
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.multilevel.trial import IndexedPlan, choose_driver, stage_of
from nestqmc.paths.assets import asset_labels
from nestqmc.paths.fitting import check_paths, fit_paths
from nestqmc.paths.greeks import Greek
from nestqmc.paths.payoffs import in_order_of
from nestqmc.paths.pilot import fit_for_run
from nestqmc.paths.plan import PathPlan, build_levels, first_steps, method_used
from nestqmc.problems import as_path_method

_OF_PATHS = "your hierarchy makes its own samples", "scheme", "digital", "steps"
_UNSTABLE = (
    "the drift is too stiff for level 0 of this method, whose paths are unstable; "
    'use method="auto", or paths.Method(steps={})'
)
_UNREACHED = (
    "the unbiased estimator would seldom reach the grids on which this process shows all its "
    'features; use method="auto"'
)


class LevelsJob(PlannedJob):
    """A job that is one pass of the loop over one hierarchy."""

    quantity: Any
    method: paths.Method
    # The parts that were given and do not run, with the defaults that stand in for them.
    _idle: Mapping[str, Any] = MappingProxyType({})

    @abstractmethod
    def levels(self, session: Session, plan: Any) -> Levels:
        """Return the hierarchy to sample."""

    def is_gradual(self) -> bool:
        """Say whether the driver builds on any samples that it finds."""
        return isinstance(self.method.driver, Multilevel | MultiIndex)

    def solve(self, session: Session, plan: Any, tolerance: Tolerance) -> Result:
        """Run the loop."""
        return self._solve_by(self.method, session, plan, tolerance)

    def _solve_by(
        self, method: paths.Method, session: Session, plan: Any, tolerance: Tolerance
    ) -> Result:
        levels = self.levels(session, plan)
        source = loop.source_for(levels, method.outer, method.driver, stage_of(method.driver))
        session.open(source.stage)
        return replace(
            loop.run(session, source, method.driver, tolerance), method=self._described(method)
        )

    def _leave_out(self, reason: str, *names: str) -> None:
        """Warn of any of these parts that were given, since they will not run."""
        for name in names:
            if (part := getattr(self.method, name)) not in ("auto", None, 1):
                _checks.warn(f"{name}={part!r} is not used: {reason}")
                self._idle = {**self._idle, name: getattr(paths.Method(), name)}

    def _described(self, method: paths.Method) -> str:
        return repr(replace(method, **self._idle))


class HierarchyJob(LevelsJob):
    """A user's own hierarchy."""

    def __init__(self, problem: Hierarchy, quantity: object, method: Any) -> None:
        self.problem, self.quantity = problem, quantity
        self.method = method_used(as_path_method(method), PathPlan())
        check_hierarchy(problem, quantity)
        self._leave_out(*_OF_PATHS)
        _check_one_index(self.method)

    def prepare(self, session: Session) -> None:
        """Vet the hierarchy."""
        self.habits = vet_hierarchy(session, self.problem)

    def identify(self, session: Session, stored: dict[str, Any] | None) -> dict[str, Fingerprint]:
        """Probe its first levels."""
        problem = probes.hierarchy(session.workers, self.problem, self.habits.random)
        return {"problem": problem, "quantity": Fingerprint()}

    def fit(self, session: Session, tolerance: Tolerance | None) -> CustomPlan:
        """Return the plan, which needs no pilot."""
        return CustomPlan()

    def levels(self, session: Session, plan: CustomPlan) -> Levels:
        """Return the hierarchy, in calls of the size that suits it."""
        return CustomLevels(self.problem, self.habits)


class IndexedJob(LevelsJob):
    """A user's own hierarchy with several indices."""

    def __init__(self, problem: IndexedHierarchy, quantity: object, method: Any) -> None:
        self.problem, self.quantity, self.method = problem, quantity, as_path_method(method)
        self.diagonal, self.mixed = Diagonal(problem), Mixed(problem)
        check_hierarchy(self.diagonal, quantity)
        self._leave_out(*_OF_PATHS)

    def prepare(self, session: Session) -> None:
        """Vet the hierarchy."""
        session.workers.send_once(self.problem)
        self.habits = vet_hierarchy(session, self.diagonal)

    def identify(self, session: Session, stored: dict[str, Any] | None) -> dict[str, Fingerprint]:
        """Probe its first indices, on the diagonal and off it."""
        problem = probes.indexed(session.workers, self.diagonal, self.mixed, self.habits.random)
        return {"problem": problem, "quantity": Fingerprint()}

    def fit(self, session: Session, tolerance: Tolerance | None) -> IndexedPlan:
        """For a run with "auto", try both drivers."""
        if tolerance is None or self.method != as_path_method("auto"):
            return IndexedPlan(isinstance(self.method.driver, MultiIndex))
        return choose_driver(session, self.levels(session, None), self.method.outer, tolerance)

    def solve(self, session: Session, plan: IndexedPlan, tolerance: Tolerance) -> Result:
        """Run the loop with the plan's driver."""
        method = method_used(self.method, PathPlan())
        if plan.multi_index and not isinstance(method.driver, MultiIndex):
            method = replace(method, driver=MultiIndex())
        return self._solve_by(method, session, plan, tolerance)

    def levels(self, session: Session, plan: IndexedPlan | None) -> CustomIndexedLevels:
        """Return the hierarchy, in calls of the size that suits it."""
        return CustomIndexedLevels(self.diagonal, self.mixed, self.habits)


class PathJob(LevelsJob):
    """A process and a payoff."""

    def __init__(self, problem: Any, quantity: Any, method: Any) -> None:
        quantity = in_order_of(asset_labels(problem), quantity)
        self.problem, self.quantity, self.method = problem, quantity, as_path_method(method)
        _check_one_index(self.method)
        check_paths(problem, quantity, self.method)
        payoff = quantity.payoff if isinstance(quantity, Greek) else quantity
        if not isinstance(payoff, paths.Digital):
            self._leave_out("the payoff is not a Digital", "digital")
        if isinstance(quantity, paths.Bermudan):
            self._leave_out("a Bermudan's paths are exact, on its own dates", "scheme", "steps")
            self.method = method_used(self.method, PathPlan())

    def prepare(self, session: Session) -> None:
        """Leave the vetting until there is a hierarchy to try."""
        session.workers.send_once(self.problem, self.quantity)

    def identify(self, session: Session, stored: dict[str, Any] | None) -> dict[str, Fingerprint]:
        """Read their fields, and probe their functions."""
        problem = probes.path_problem(session.workers, self.problem, self.quantity)
        return {"problem": problem, "quantity": Fingerprint()}

    def fit(self, session: Session, tolerance: Tolerance | None) -> PathPlan:
        """Fit the method's parts. For a run, also look at fine grids and for rare outcomes."""
        job = self.problem, self.quantity, self.method
        pilot: Callable[[int], PathPlan] = functools.partial(fit_paths, *job)
        if tolerance is not None and not isinstance(self.quantity, paths.Bermudan):
            pilot = functools.partial(fit_for_run, *job, tolerance, session.left)
        plan = session.workers.call(pilot, session.seed)
        session.spent += plan.cost
        return plan

    def solve(self, session: Session, plan: PathPlan, tolerance: Tolerance) -> Result:
        """Run the loop, and say what to change if the method does not suit the process."""
        found, advice = plan.findings, ""
        # Euler's scheme is stable up to twice the step at which it overshoots.
        if found and found.stable_steps > 2 * first_steps(self.method, plan):
            _checks.warn(advice := _UNSTABLE.format(found.stable_steps))
        result = super().solve(session, plan, tolerance)
        if found and isinstance(self.method.driver, Unbiased):
            seen = found.min_level <= LAST_PILOT_LEVEL
            bias = found.hidden_bias(LAST_PILOT_LEVEL) if seen else math.inf
            if bias > tolerance.at(result.value):
                result = replace(
                    result, bias=bias, converged=False, status=Status.DOUBTFUL, message=_UNREACHED
                )
        if advice and not result.converged:
            result = replace(result, message=f"{result.message}. Also, {advice}")
        return replace(result, method=self._described(method_used(self.method, plan)))

    def levels(self, session: Session, plan: PathPlan) -> Levels:
        """Return the paths' hierarchy, vetted if it runs a user's code."""
        levels = build_levels(self.problem, self.quantity, self.method, plan)
        if not (_has_users_code(self.problem) or _has_users_code(self.quantity)):
            return levels
        return CustomLevels(levels, vet_hierarchy(session, levels, charged=False))


def _check_one_index(method: paths.Method) -> None:
    if isinstance(method.driver, MultiIndex):
        raise ValueError(ONE_INDEX)


def _has_users_code(thing: Any) -> bool:
    if not dataclasses.is_dataclass(thing) or callable(thing):
        return is_users(thing)
    return any(_has_users_code(getattr(thing, part.name)) for part in dataclasses.fields(thing))
