"""Run a plan."""

import math
from dataclasses import replace

from nestqmc.multilevel.result import Result
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.assembly import stated_output
from nestqmc.nested.quantities import (
    ExpectedShortfall,
    Quantity,
    ShortfallContribution,
    ValueAtRisk,
    ValueOfInformation,
    bounds_of,
)
from nestqmc.nested.solving.chains import run_chains
from nestqmc.nested.solving.contribution import run_contribution
from nestqmc.nested.solving.information import run_information
from nestqmc.nested.solving.quantile import run_quantile
from nestqmc.nested.solving.shortfall import run_shortfall
from nestqmc.nested.solving.stages import Run

_UNGUARDED = (
    "the loss has rare, large inner outcomes, and max_cost left too little to find out how much "
    "they matter; raise it, and start afresh"
)


def solve(run: Run, quantity: Quantity, tolerance: Tolerance) -> Result:
    """Run the stages that a quantity needs. That of the run is its aim."""
    plan = run.plan
    if isinstance(quantity, ValueOfInformation):
        result = run_information(run, tolerance)
    elif isinstance(quantity, ShortfallContribution):
        result = run_contribution(run, quantity, tolerance)
    elif isinstance(quantity, ExpectedShortfall):
        result = run_shortfall(run, quantity.level, tolerance)
    elif isinstance(quantity, ValueAtRisk) and plan.method.search:
        result = run_chains(run, 1 - quantity.level, tolerance)
    elif isinstance(quantity, ValueAtRisk):
        planned = plan.tolerance or tolerance
        wanted = (lambda value, _: planned.at(value)), (lambda value, _: tolerance.at(value))
        result, _ = run_quantile(run, 1 - quantity.level, *wanted)
    else:
        result = run.stage("main", [stated_output(run.model, plan, quantity)], tolerance)
    if plan.unguarded:
        result = replace(result, bias=math.inf, converged=False, message=_UNGUARDED)
    low, high = bounds_of(quantity)
    result = replace(result, value=min(max(result.value, low), high), bounds=(low, high))
    return replace(result, method="auto: " * plan.automatic + str(plan.method))
