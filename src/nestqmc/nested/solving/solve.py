"""Run a plan for any quantity. Robbins–Monro and the value of information are solved here."""

import functools
import math
from dataclasses import replace

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel import loop
from nestqmc.multilevel.drivers.standard import Uniform
from nestqmc.multilevel.loop import Reading
from nestqmc.multilevel.result import Result, Status
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.assembly import inner_sampling, stated_output
from nestqmc.nested.parts.robbins_monro import ChainHierarchy, chain_bias, chain_length
from nestqmc.nested.quantities import (
    ExpectedShortfall,
    Quantity,
    ShortfallContribution,
    ValueAtRisk,
    ValueOfInformation,
    bounds_of,
)
from nestqmc.nested.sampling.links import regret
from nestqmc.nested.sampling.outputs import Output
from nestqmc.nested.sampling.unseen import Unseen
from nestqmc.nested.solving.quantile import run_quantile
from nestqmc.nested.solving.shortfall import run_contribution, run_shortfall
from nestqmc.nested.solving.stages import Run, judged

# A Robbins–Monro sample is a whole chain, so a level starts with few.
_FIRST_CHAINS = 8
# Leaves room in the tolerance for the chains' own bias.
_MARGIN = 0.9
_UNGUARDED = (
    "the loss has rare, large inner outcomes, and max_cost left too little to find out how much "
    "they matter; raise it, and start afresh"
)


def run_information(run: Run, tolerance: Tolerance) -> Result:
    """Estimate every decision's regret from the same samples."""
    antithetic, count = run.plan.method.coupling == "antithetic", run.model.problem.outputs
    assert count is not None
    regrets = (functools.partial(regret, decision) for decision in range(count))
    return run.stage(
        "main", [Output(antithetic, f=f, vector=True) for f in regrets], tolerance, _least
    )


def _least(totals: Array) -> Reading:
    return Reading(float(totals.min()), 1.0 * (np.arange(len(totals)) == totals.argmin()))


def run_chains(run: Run, probability: float, tolerance: Tolerance) -> Result:
    """Return the loss that is exceeded with `probability`, by Robbins–Monro chains."""
    method, rule = run.plan.method, run.plan.method.search
    assert rule is not None
    length = chain_length(rule, run.plan.accuracy / run.tail.probability)
    hierarchy = ChainHierarchy(
        run.model.outer(),
        inner_sampling(run.model, run.plan),
        method.inner_size,
        method.coupling == "antithetic",
        rule,
        probability,
        length,
        not isinstance(method.driver, Uniform),
    )
    # A chain's value is in units of the loss.
    hierarchy.unseen = Unseen(None, run.plan.inner_outliers, 1.0, run.tail.scale)
    driver = replace(method.driver, initial_samples=_FIRST_CHAINS, replicates=_FIRST_CHAINS)
    run.session.open("main")
    source = loop.source_for(hierarchy, method.outer, driver)
    result = loop.run(run.session, source, driver, tolerance.scaled(_MARGIN))
    result = replace(result, bias=result.bias + run.tail.scale * chain_bias(rule, length))
    if run.plan.has_atoms:
        message = 'the loss has atoms near the quantile, which mislead this search; use "auto"'
        return replace(result, bias=result.bias + run.plan.spread, converged=False, message=message)
    return judged(result, tolerance, "the chains were begun for a looser tolerance; start afresh")


def doubted(result: Result, message: str) -> Result:
    """Return a result whose bias is unknown."""
    return replace(result, bias=math.inf, converged=False, status=Status.DOUBTFUL, message=message)


def solve(run: Run, quantity: Quantity, tolerance: Tolerance) -> Result:
    """Run the stages that `quantity` needs. `run.quantity` is its scalar counterpart."""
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
        result = doubted(result, _UNGUARDED)
    low, high = bounds_of(quantity)
    return replace(result, value=min(max(result.value, low), high), bounds=(low, high))
