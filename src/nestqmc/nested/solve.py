"""From a nested problem and a quantity to a result."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.multilevel import loop
from nestqmc.multilevel.drivers import Uniform
from nestqmc.multilevel.loop import Reading
from nestqmc.multilevel.ml2r import ML2R
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested import auto
from nestqmc.nested.calibration import calibrate
from nestqmc.nested.hierarchy import Output
from nestqmc.nested.method import Method
from nestqmc.nested.outer import Outer
from nestqmc.nested.pilot import IN_PILOT, OverBudgetError, Pilot
from nestqmc.nested.plan import Plan, quantile_accuracy
from nestqmc.nested.problem import NestedProblem
from nestqmc.nested.quantile import Wanted, find_quantile
from nestqmc.nested.quantities import (
    Expectation,
    ExpectedShortfall,
    Probability,
    Quantity,
    ValueAtRisk,
)
from nestqmc.nested.robbins_monro import ChainHierarchy
from nestqmc.nested.smoothing import Kernel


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
    with _checks.locating(IN_PILOT):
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
        result = _stage(session, plan, "main", [plan.main_output()], tolerance)
    elif isinstance(quantity, ValueAtRisk) and plan.method.search:
        result = _chains(session, plan, 1 - quantity.level, tolerance)
    elif isinstance(quantity, ValueAtRisk):
        wanted = (lambda value, _: planned.at(value)), (lambda value, _: tolerance.at(value))
        result, _ = _quantile(session, plan, quantity.level, *wanted)
    else:
        result = _shortfall(session, plan, quantity, tolerance)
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


def _stage(
    session: Session,
    plan: Plan,
    name: str,
    outputs: list[Output],
    tolerance: Tolerance,
    read: Callable[[Array], Reading] = loop.first_output,
    marks: Sequence[float] = (),
) -> Result:
    method = plan.method
    # Thresholds count by their distance from the pilot's, which a large offset cannot hide.
    moving = isinstance(plan.quantity, ValueAtRisk | ExpectedShortfall)
    session.open(name, str(method), [c - plan.tail.threshold for c in marks] if moving else [])
    source = loop.source_for(plan.hierarchy(outputs), method.outer, method.driver, name)
    return loop.run(session, source, method.driver, tolerance, read)


def _quantile(
    session: Session, plan: Plan, level: float, planned: Wanted, wanted: Wanted
) -> tuple[Result, float]:
    def stage(
        name: str, thresholds: list[float], tolerance: Tolerance, read: Callable[[Array], Reading]
    ) -> Result:
        return _stage(
            session, plan, name, [plan.output(c) for c in thresholds], tolerance, read, thresholds
        )

    return find_quantile(stage, 1 - level, plan.tail.threshold, plan.tail.scale, planned, wanted)


def _chains(session: Session, plan: Plan, probability: float, tolerance: Tolerance) -> Result:
    method, tail, rule = plan.method, plan.tail, plan.method.search
    assert rule is not None
    length = rule._length(plan.accuracy / tail.probability)
    parts = (
        Outer(plan.pilot.problem),
        plan.inner,
        method.inner_size,
        method.coupling == "antithetic",
    )
    hierarchy = ChainHierarchy(
        *parts, rule, probability, length, not isinstance(method.driver, Uniform)
    )
    # A sample here is a whole chain.
    driver = replace(method.driver, initial_samples=8, replicates=8)
    session.open("main", str(method))
    result = loop.run(
        session, loop.source_for(hierarchy, method.outer, driver), driver, tolerance.scaled(0.9)
    )
    result = replace(result, bias=result.bias + tail.scale * rule._bias(length))
    return _judged(result, tolerance, "the chains were begun for a looser tolerance; start afresh")


def _judged(result: Result, tolerance: Tolerance, message: str) -> Result:
    """Withdraw `converged` from a result whose added bias took it past the tolerance."""
    if result.converged and result.rmse > tolerance.at(result.value):
        return replace(result, converged=False, message=message)
    return result


def _shortfall(
    session: Session, plan: Plan, quantity: ExpectedShortfall, tolerance: Tolerance
) -> Result:
    """Evaluate c + E[(g − c)⁺] / (1 − level), whose minimum over c is the shortfall.

    The minimum is at the value at risk (Rockafellar and Uryasev), so a rough one is enough.
    """
    p = 1 - quantity.level
    rare = min(p, 1 - p)

    def accuracy(tolerance: Tolerance, value: float, scale: float) -> float:
        rmse = tolerance.at(abs(value) + plan.tail.scale / 10)
        return quantile_accuracy(rmse, scale * p / rare) or rmse / 10

    planned = functools.partial(accuracy, session.first_tolerance or tolerance)

    def wanted(value: float, scale: float) -> float:
        # A new c would void a checkpoint's samples, so the old one stays while it is bearable.
        return min(planned(value, scale), 2.1 * accuracy(tolerance, value, scale))

    quantile, scale = _quantile(session, plan, quantity.level, planned, wanted)
    c = quantile.value
    if not math.isfinite(c):
        return quantile

    def read(totals: Array) -> Reading:
        return Reading(c + float(totals[0]) / p, np.array([1 / p]))

    # In a gap of the distribution, every c gives the same value.
    offset = quantile.rmse**2 * rare / (2 * p * scale) if math.isfinite(quantile.rmse) else 0.0
    share = max(0.98 - offset / (tolerance.at(c) or math.inf), 0.5)
    outputs = [plan.main_output(c)]
    result = _stage(session, plan, "shortfall", outputs, tolerance.scaled(share), read, [c])
    result = replace(result, bias=result.bias + float(offset))
    return _judged(result, tolerance, quantile.message or "the value at risk was too rough")
