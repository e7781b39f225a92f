"""Put a plan's parts together into a hierarchy. Nothing here samples."""

import functools
from dataclasses import replace

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.method import refinement
from nestqmc.nested.parts.adaptivity import AdaptiveHierarchy
from nestqmc.nested.parts.conditioning.lines import ConditionedHierarchy
from nestqmc.nested.parts.importance import guard_samples
from nestqmc.nested.parts.multistep import MultistepHierarchy
from nestqmc.nested.plan import Plan
from nestqmc.nested.quantities import (
    Expectation,
    ExpectedShortfall,
    Probability,
    Quantity,
    outcomes,
)
from nestqmc.nested.sampling.hierarchy import NestedHierarchy
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.outputs import Output
from nestqmc.nested.sampling.vetted import VettedProblem

# Scenarios expected beyond the value at risk, before a shortfall's error bar is believed.
_SHORTFALL_HITS = 64


def inner_sampling(model: VettedProblem, plan: Plan) -> Inner:
    """Return the plan's inner sampling."""
    inner = model.inner(plan.method.inner, np.float32 if plan.single_precision else np.float64)
    return inner if plan.inner_rotation is None else inner.rotated(plan.inner_rotation)


def indicator(plan: Plan, threshold: float) -> Output:
    """Return the output whose mean is the probability above a threshold."""
    return Output(plan.method.coupling == "antithetic", threshold, plan.step)


def main_output(plan: Plan, quantity: Quantity, threshold: float | None = None) -> Output:
    """Return the output that the quantity rests on; a quantile is by default the pilot's."""
    antithetic = plan.method.coupling == "antithetic"
    if isinstance(quantity, Expectation):
        return Output(antithetic, f=functools.partial(outcomes, quantity))
    if isinstance(quantity, Probability):
        return indicator(plan, quantity.threshold)
    assert plan.tail is not None
    c = plan.tail.threshold if threshold is None else threshold
    if isinstance(quantity, ExpectedShortfall):
        return Output(antithetic, f=functools.partial(_excess, c))
    return indicator(plan, c)


def _excess(threshold: float, g: Array) -> Array:
    return np.maximum(g - threshold, 0)


def assemble(
    model: VettedProblem, quantity: Quantity, plan: Plan, outputs: list[Output]
) -> NestedHierarchy:
    """Return the hierarchy for outputs that are all indicators, or all means."""
    method, tail, indicators = plan.method, plan.tail, outputs[0].threshold is not None
    parts = inner_sampling(model, plan), method.inner_size, outputs
    if indicators and plan.line_search:
        outer = model.outer(plan.outer_axes)
        return ConditionedHierarchy(outer, *parts, plan.line_search, refinement(method))
    # A shortfall is no rarer below a low quantile than above it.
    weighted = tail is not None and plan.mixture is not None and (indicators or tail.upper)
    outer = model.outer(plan.outer_axes if method.outer_rotation or weighted else None)
    if tail and weighted:
        outer = replace(outer, law=plan.mixture, usual=float(not tail.upper))
    if indicators and method.adaptivity:
        hierarchy: NestedHierarchy = AdaptiveHierarchy(outer, *parts, method.adaptivity)
    elif method.extrapolation:
        hierarchy = MultistepHierarchy(outer, *parts, method.extrapolation)
    else:
        hierarchy = NestedHierarchy(outer, *parts, refinement(method))
    hierarchy.jump = float(indicators)
    if tail and weighted:
        hierarchy.jump *= tail.typical_weight
        hierarchy.min_samples = guard_samples(plan.accuracy)
    elif isinstance(quantity, ExpectedShortfall):
        hierarchy.min_samples = int(_SHORTFALL_HITS / (1 - quantity.level))
    return hierarchy
