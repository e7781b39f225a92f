"""From a nested problem and a quantity to a result."""

from dataclasses import replace

from nestqmc import _checks
from nestqmc.multilevel import loop
from nestqmc.multilevel.drivers.ml2r import ML2R
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested import auto
from nestqmc.nested.calibration import calibrate
from nestqmc.nested.chains import run_chains
from nestqmc.nested.method import Method
from nestqmc.nested.pilot import OverBudgetError, Pilot
from nestqmc.nested.plan import Plan
from nestqmc.nested.problem import NestedProblem
from nestqmc.nested.quantities import (
    Expectation,
    ExpectedShortfall,
    Probability,
    Quantity,
    ValueAtRisk,
)
from nestqmc.nested.shortfall import run_shortfall
from nestqmc.nested.smoothing import Kernel
from nestqmc.nested.stages import run_quantile, run_stage


def solve(
    session: Session,
    problem: NestedProblem,
    quantity: Quantity,
    method: Method | None,
    tolerance: Tolerance,
) -> Result:
    """Run the pilot, and then the stages that the quantity needs. No method means "auto"."""
    planned = session.first_tolerance or tolerance
    pilot = Pilot(problem, session.seed, session.pilot_budget, quiet=method is None)
    plan = Plan(pilot, quantity, method or auto.BASE, planned)
    with _checks.locating(_checks.IN_PILOT):
        try:
            if method is None:
                plan = auto.choose(plan)
            elif isinstance(method.driver, ML2R):
                plan = calibrate(plan)
            plan = _fitted(plan)
        except OverBudgetError:
            try:
                plan = _fitted(_without_pilot(plan))
            except OverBudgetError:
                session.spent += pilot.cost
                return loop.nothing_affordable(session)
    session.spent += pilot.cost
    if isinstance(quantity, Probability | Expectation):
        result = run_stage(session, plan, "main", [plan.main_output()], tolerance)
    elif isinstance(quantity, ValueAtRisk) and plan.method.search:
        result = run_chains(session, plan, 1 - quantity.level, tolerance)
    elif isinstance(quantity, ValueAtRisk):
        wanted = (lambda value, _: planned.at(value)), (lambda value, _: tolerance.at(value))
        result, _ = run_quantile(session, plan, quantity.level, *wanted)
    else:
        result = run_shortfall(session, plan, quantity, tolerance)
    if isinstance(quantity, Probability):
        result = replace(result, value=min(max(result.value, 0.0), 1.0), bounds=(0.0, 1.0))
    return replace(result, method=("" if method else "auto: ") + str(plan.method))


def _fitted(plan: Plan) -> Plan:
    """Draw all of the pilot now, so that its cost is known before the run starts."""
    plan.hierarchy([plan.main_output()])
    if isinstance(plan.quantity, ExpectedShortfall):
        plan.hierarchy([plan.output(plan.tail.threshold)])
    return plan


def _without_pilot(plan: Plan) -> Plan:
    """Drop the parts that cannot be fitted within the budget."""
    smoothing = None if isinstance(plan.method.smoothing, Kernel) else plan.method.smoothing
    return plan.using(smoothing=smoothing, outer_rotation=None, importance=None, conditioning=None)
