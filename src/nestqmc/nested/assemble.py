"""Turn a problem, a quantity and a method's parts into a hierarchy."""

import math

import numpy as np

from nestqmc import _checks
from nestqmc.multilevel.loop import Tolerance
from nestqmc.nested.hierarchy import NestedHierarchy, Output
from nestqmc.nested.inner import Inner
from nestqmc.nested.method import Method
from nestqmc.nested.pilot import Pilot
from nestqmc.nested.problem import CompiledLoss, NestedProblem
from nestqmc.nested.quantities import Expectation, Probability, Quantity
from nestqmc.nested.smoothing import Step
from nestqmc.samplers import gpca


def check_sizes(problem: NestedProblem, method: Method, level: int = 0) -> None:
    """Refuse a problem, or a level, that the method's samplers cannot serve."""
    _checks.integer(f"the inner size on level {level}", method.inner_size << level, high=2**24)
    method.inner._check(method.inner_size << level, problem.inner_dim)
    method.outer._check(1, problem.outer_dim)
    if method.rotation:
        _checks.integer("the dimension for GPCA", problem.inner_dim, high=gpca.MAX_DIM)


def fit_inner(pilot: Pilot, method: Method, single: bool) -> Inner:
    """Set up the inner sampling: its points, precision and rotation."""
    problem = pilot.problem
    single = single and method.precision == "auto" and isinstance(problem.loss, CompiledLoss)
    inner = Inner(
        problem.loss, problem.inner_dim, method.inner, np.float32 if single else np.float64
    )
    rotation = pilot.inner_rotation(method.rotation) if method.rotation else None
    return inner if rotation is None else inner.rotated(rotation)


def single_precision_suffices(pilot: Pilot, quantity: Quantity, tolerance: Tolerance) -> bool:
    """Say whether the bias from single precision is under 1% of the tolerance."""
    loss = pilot.problem.loss
    if not isinstance(loss, CompiledLoss) or not pilot.survey.size or not np.ptp(pilot.survey):
        return False
    g = pilot.survey
    # A shift of g by one standard deviation moves E[f(g)] by about the standard deviation of f(g).
    if isinstance(quantity, Probability):
        value = max(float(np.mean(g > quantity.threshold)), 1e-3)
        spread = math.sqrt(value * (1 - value) + 1e-3)
    else:
        values = quantity._apply(g)
        value, spread = float(values.mean()), float(values.std()) or math.inf
    return loss.single_precision_bias / g.std() * spread < 0.01 * tolerance.at(value)


def fit_output(
    pilot: Pilot, inner: Inner, method: Method, quantity: Quantity
) -> tuple[Output, int]:
    """Return the output whose mean tends to the quantity, and the first level to be trusted."""
    antithetic = method.coupling == "antithetic"
    if isinstance(quantity, Expectation):
        return Output(lambda level, g: quantity._apply(g), antithetic), 0
    c, smoothing = quantity.threshold, method.smoothing
    step = smoothing._fit(pilot, inner, method.inner_size, c) if smoothing else Step()
    return Output(lambda level, g: step(level, g - c), antithetic, c), step.min_level


def assemble(pilot: Pilot, inner: Inner, method: Method, quantity: Quantity) -> NestedHierarchy:
    """Return the hierarchy for one quantity."""
    output, min_level = fit_output(pilot, inner, method, quantity)
    hierarchy = NestedHierarchy(pilot.problem, inner, method.inner_size, [output])
    hierarchy._min_level = min_level
    hierarchy.jump = float(isinstance(quantity, Probability))
    return hierarchy
