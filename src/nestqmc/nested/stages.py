"""Run the loop on a plan: once, or once for each bracket of a quantile."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from nestqmc._types import Array
from nestqmc.multilevel import loop
from nestqmc.multilevel.loop import Reading
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.hierarchy import Output
from nestqmc.nested.plan import Plan
from nestqmc.nested.quantile import Wanted, find_quantile


def run_stage(
    session: Session,
    plan: Plan,
    name: str,
    outputs: list[Output],
    tolerance: Tolerance,
    read: Callable[[Array], Reading] = loop.first_output,
    marks: Sequence[float] = (),
) -> Result:
    """Estimate a reading of some outputs. `marks` are the thresholds that a search chose."""
    method = plan.method
    # Thresholds count by their distance from the pilot's, which a large offset cannot hide.
    offsets = [c - plan.tail.threshold for c in marks]
    session.open(name, str(method), offsets, outputs[0].step.width)
    source = loop.source_for(plan.hierarchy(outputs), method.outer, method.driver, name)
    return loop.run(session, source, method.driver, tolerance, read)


def run_quantile(
    session: Session, plan: Plan, level: float, planned: Wanted, wanted: Wanted
) -> tuple[Result, float]:
    """Return the value at risk, and the tail's scale there."""

    def stage(
        name: str, thresholds: list[float], tolerance: Tolerance, read: Callable[[Array], Reading]
    ) -> Result:
        return run_stage(
            session, plan, name, [plan.output(c) for c in thresholds], tolerance, read, thresholds
        )

    return find_quantile(stage, 1 - level, plan.tail.threshold, plan.tail.scale, planned, wanted)


def judged(result: Result, tolerance: Tolerance, message: str) -> Result:
    """Withdraw `converged` from a result whose added bias took it past the tolerance."""
    if result.converged and result.rmse > tolerance.at(result.value):
        return replace(result, converged=False, message=message)
    return result
