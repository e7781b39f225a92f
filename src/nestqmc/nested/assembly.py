"""Put a plan's parts together into a hierarchy. Nothing here samples."""

import functools
import math
from dataclasses import replace

import numpy as np

from nestqmc.multilevel.drivers.standard import Uniform
from nestqmc.nested.method import refinement
from nestqmc.nested.parts.adaptivity import AdaptiveHierarchy
from nestqmc.nested.parts.conditioning.lines import ConditionedHierarchy
from nestqmc.nested.parts.importance import guard_samples
from nestqmc.nested.parts.inner_importance import weighted
from nestqmc.nested.parts.multistep import MultistepHierarchy
from nestqmc.nested.plan import Plan
from nestqmc.nested.quantities import (
    Expectation,
    ExpectedShortfall,
    Probability,
    ScalarQuantity,
    ValueOfInformation,
    excess_over,
    outcomes,
)
from nestqmc.nested.sampling.hierarchy import NestedHierarchy
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.links import reads_outputs, regret
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.nested.sampling.outer import Outer
from nestqmc.nested.sampling.outputs import Output
from nestqmc.nested.sampling.stepped import SteppedHierarchy
from nestqmc.nested.sampling.unseen import FAR, Unseen

# Scenarios expected beyond the value at risk, before a shortfall's error bar is believed.
_SHORTFALL_HITS = 64
# In standard deviations of g: the range over which a user's f is taken to be linear, and a floor on
# a tail's scale, whose estimate is zero at an atom.
_BEND, _LEAST_SCALE = 0.3, 0.05
# If the budget allowed no search for rare outcomes, a mean must rest on about this many of its
# largest samples.
_LEAST_EVENTS = 16


def inner_sampling(model: VettedProblem, plan: Plan) -> Inner:
    """Return the plan's inner sampling."""
    inner = model.inner(plan.method.inner, np.float32 if plan.single_precision else np.float64)
    inner = weighted(inner, plan.inner_law)
    return inner if plan.inner_rotation is None else inner.rotated(plan.inner_rotation)


def indicator(plan: Plan, threshold: float) -> Output:
    """Return the output whose mean is the probability above a threshold."""
    return Output(plan.method.coupling == "antithetic", threshold, plan.step)


def main_output(plan: Plan, quantity: ScalarQuantity, threshold: float | None = None) -> Output:
    """Return the output that the quantity rests on; a quantile is by default the pilot's."""
    antithetic = plan.method.coupling == "antithetic"
    if isinstance(quantity, Expectation):
        return Output(antithetic, f=functools.partial(outcomes, quantity))
    if isinstance(quantity, Probability):
        return indicator(plan, quantity.threshold)
    assert plan.tail is not None
    c = plan.tail.threshold if threshold is None else threshold
    if isinstance(quantity, ExpectedShortfall):
        return Output(antithetic, f=functools.partial(excess_over, c))
    return indicator(plan, c)


def stated_output(
    model: VettedProblem, plan: Plan, quantity: Probability | Expectation | ValueOfInformation
) -> Output:
    """Return the output of a quantity that is one mean, if the plan's best decision is right."""
    if isinstance(quantity, ValueOfInformation):
        quantity = Expectation(functools.partial(regret, plan.form.best))
    return replace(main_output(plan, quantity), vector=reads_outputs(model.problem, quantity))


def assemble(
    model: VettedProblem, quantity: ScalarQuantity, plan: Plan, outputs: list[Output]
) -> NestedHierarchy:
    """Return the hierarchy for outputs that are all indicators, or all means."""
    method, indicators = plan.method, outputs[0].threshold is not None
    parts = inner_sampling(model, plan), method.inner_size, outputs
    hierarchy: NestedHierarchy
    if indicators and plan.line_search:
        outer = model.outer(plan.outer_axes)
        hierarchy = ConditionedHierarchy(outer, *parts, plan.line_search, refinement(method))
    elif indicators and method.adaptivity:
        hierarchy = AdaptiveHierarchy(outer_sampling(model, plan, True), *parts, method.adaptivity)
    elif model.stepped:
        hierarchy = SteppedHierarchy(outer_sampling(model, plan, indicators), *parts, model)
    elif method.extrapolation:
        outer = outer_sampling(model, plan, indicators)
        hierarchy = MultistepHierarchy(outer, *parts, method.extrapolation)
    else:
        outer = outer_sampling(model, plan, indicators)
        hierarchy = NestedHierarchy(outer, *parts, refinement(method))
    set_guards(hierarchy, quantity, plan, indicators)
    return hierarchy


def outer_sampling(model: VettedProblem, plan: Plan, indicators: bool) -> Outer:
    """Return the plan's source of scenarios, for indicators or for means."""
    tail, law = plan.tail, plan.mixture
    # A shortfall is no rarer below a low quantile than above it.
    if tail and not (indicators or tail.upper):
        law = None
    outer = model.outer(plan.outer_axes if plan.method.outer_rotation or law else None)
    return replace(outer, law=law, usual=float(not tail.upper) if tail else plan.usual)


def set_guards(
    hierarchy: NestedHierarchy, quantity: ScalarQuantity, plan: Plan, indicators: bool
) -> None:
    """Set a hierarchy's allowances for unsampled rare outcomes, and its least sample size."""
    tail, law = plan.tail, hierarchy.outer.law
    hierarchy.tail_reach = plan.tail_reach
    hierarchy.least_events = 0 if plan.affordable or indicators else _LEAST_EVENTS
    hierarchy.whole_up_to = math.inf if isinstance(plan.method.driver, Uniform) else 0
    # A shortfall's survey was of the excess, and so says nothing of its indicators.
    outer = None if indicators and isinstance(quantity, ExpectedShortfall) else plan.outer_outliers
    if tail is None:
        hierarchy.unseen = Unseen(
            outer,
            plan.inner_outliers,
            plan.slope,
            _BEND * plan.spread,
            plan.far_slope,
            FAR * plan.spread,
        )
    else:
        scale = max(tail.scale, _LEAST_SCALE * plan.spread)
        above = tail.probability if tail.upper else 1
        slope = tail.probability / (scale or math.inf) if indicators else above
        hierarchy.unseen = Unseen(
            outer, plan.inner_outliers, slope, scale, float(not indicators), FAR * plan.spread
        )
    if isinstance(hierarchy, ConditionedHierarchy):
        return
    size = 1.0 if indicators else 0.0
    if tail and not indicators and plan.has_atoms:
        # If the loss is capped at the quantile, every sampled excess is zero. Only the pilot
        # suggests that no rare one is positive, so keep an allowance.
        size = _LEAST_SCALE * plan.spread
    hierarchy.jump = size * (tail.typical_weight if tail and law else 1)
    if law:
        hierarchy.largest_weight = 1 / law.standard_share()
    if tail and law:
        hierarchy.min_samples = guard_samples(plan.accuracy)
    elif isinstance(quantity, ExpectedShortfall):
        hierarchy.min_samples = int(_SHORTFALL_HITS / (1 - quantity.level))
