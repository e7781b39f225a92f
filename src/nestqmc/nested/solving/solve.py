"""Run a plan."""

import math
from dataclasses import replace

from nestqmc.multilevel.result import Result
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.assembly import main_output
from nestqmc.nested.quantities import ExpectedShortfall, Probability, ValueAtRisk
from nestqmc.nested.solving.chains import run_chains
from nestqmc.nested.solving.quantile import run_quantile
from nestqmc.nested.solving.shortfall import run_shortfall
from nestqmc.nested.solving.stages import Run

_UNGUARDED = (
    "the loss has rare, large inner outcomes, and max_cost left too little to find out how much "
    "they matter; raise it, and start afresh"
)


def solve(run: Run, tolerance: Tolerance) -> Result:
    """Run the stages that the quantity needs."""
    plan, quantity = run.plan, run.quantity
    if isinstance(quantity, ExpectedShortfall):
        result = run_shortfall(run, quantity.level, tolerance)
    elif isinstance(quantity, ValueAtRisk) and plan.method.search:
        result = run_chains(run, 1 - quantity.level, tolerance)
    elif isinstance(quantity, ValueAtRisk):
        planned = plan.tolerance or tolerance
        wanted = (lambda value, _: planned.at(value)), (lambda value, _: tolerance.at(value))
        result, _ = run_quantile(run, 1 - quantity.level, *wanted)
    else:
        result = run.stage("main", [main_output(plan, quantity)], tolerance)
    if plan.unguarded:
        result = replace(result, bias=math.inf, converged=False, message=_UNGUARDED)
    if isinstance(quantity, Probability):
        result = replace(result, value=min(max(result.value, 0.0), 1.0), bounds=(0.0, 1.0))
    return replace(result, method="auto: " * plan.automatic + str(plan.method))
