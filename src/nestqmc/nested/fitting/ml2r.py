"""Fit the planner's constants to a problem, and so ML2R's parameters."""

import math
from dataclasses import replace

import numpy as np

from nestqmc import _checks
from nestqmc._powers import floor_power_of_two
from nestqmc._types import Seed
from nestqmc.multilevel import richardson_parameters
from nestqmc.multilevel.drivers.ml2r import MIN_ORDER, ML2R
from nestqmc.multilevel.richardson_parameters import Constants
from nestqmc.multilevel.session import open_session
from nestqmc.nested.adapters import vectorised
from nestqmc.nested.fitting.fitter import Fitter, pilot_fitter
from nestqmc.nested.fitting.form import for_study
from nestqmc.nested.method import Method, as_method, check_quantity, check_sizes
from nestqmc.nested.problem import NestedProblem
from nestqmc.nested.quantities import Expectation, Probability, outcomes
from nestqmc.nested.sampling.vetting import vet_problem

# The inner sizes whose noises show the rate α.
_SIZES = (16, 256)
# The planner's inner size on level 0 is capped here, unless the method's own is larger.
_MAX_COARSEST = 2**12


def fit_constants(
    problem: NestedProblem,
    quantity: Probability | Expectation,
    *,
    method: Method | str = "ml2r",
    seed: Seed = None,
) -> Constants:
    """Estimate the planner's constants from a pilot, for the method's inner points.

    The bias coefficients are orders of magnitude: each power of h brings in one more factor of the
    inner variance over twice the squared scale on which the outcome varies.
    """
    _checks.instance("problem", problem, NestedProblem)
    _checks.instance("quantity", quantity, Probability, Expectation)
    check_sizes(problem := vectorised(problem), parts := as_method(method))
    check_quantity(problem, Method(driver=ML2R()), quantity)
    with open_session(seed, progress=False) as session:
        model = for_study(session, vet_problem(session, problem, [quantity]), quantity, parts)
        with pilot_fitter(session, model, quantity, None) as fitter:
            return _constants(fitter, parts)[0]


def with_ml2r_parameters(fitter: Fitter, method: Method) -> Method:
    """Return the method with what its ML2R driver leaves open chosen by the planner."""
    driver, tolerance = method.driver, fitter.tolerance
    assert isinstance(driver, ML2R)
    assert tolerance is not None
    constants, mean = _constants(fitter, method)
    if driver.alpha is not None:
        if abs(driver.alpha - constants.alpha) > 0.6:
            message = (
                f"ML2R was given alpha = {driver.alpha:g}, but the bias of these inner points "
                f"falls at a rate near {constants.alpha:g}; the run will need more levels"
            )
            _checks.warn(message)
        constants = replace(constants, alpha=driver.alpha)
    rmse = (
        tolerance.at(mean) if isinstance(fitter.quantity, Expectation) else fitter.accuracy(method)
    )
    roots = (2, 4, 8) if method.inner.powers_of_two else range(2, 11)
    best = richardson_parameters.plan(
        constants,
        rmse or math.sqrt(constants.variance),
        roots=[driver.root] if driver.root else roots,
        min_order=MIN_ORDER,
    )
    size = round(1 / best.h)
    if method.inner.powers_of_two:
        size = floor_power_of_two(2 * size - 1)
    fitted = replace(
        driver, root=best.M, alpha=constants.alpha, order=driver.order or min(best.R, 8)
    )
    return replace(
        method, driver=fitted, inner_size=min(size, max(_MAX_COARSEST, method.inner_size))
    )


def _constants(fitter: Fitter, method: Method) -> tuple[Constants, float]:
    """Return the constants, and the outcome's rough mean."""
    pilot, quantity, inner = fitter.pilot, fitter.quantity, fitter.inner(method)
    y = (
        pilot.normals("constants", 256)
        if isinstance(quantity, Expectation)
        else fitter.tail_sample(method).edge
    )
    (coarse, rough), (fine, pair) = (pilot.noise(inner, y, size) for size in _SIZES)
    alpha = 1.0
    if not inner.sampler.independent and coarse > fine > 0:
        alpha = min(max(round(2 * math.log(coarse / fine, _SIZES[1] / _SIZES[0]), 1), 1.0), 3.0)
    noise = fine * _SIZES[1] ** (alpha / 2)
    if isinstance(quantity, Expectation):
        outcome = outcomes(quantity, pair.mean(axis=0))
        mean, variance = float(outcome.mean()), float(outcome.var())
        scale = fitter.explore(method).spread
        gap = outcomes(quantity, rough[0]) - outcome
        size, beta, v1 = math.sqrt(variance), alpha, float(np.mean(gap**2)) * _SIZES[0] ** alpha
    else:
        mean, scale = fitter.tail(method).probability, fitter.tail(method).scale
        size = variance = mean * (1 - mean)
        beta, v1 = alpha / 2, 0.8 * mean * noise / scale if scale else 0
    c_tilde = min(max((noise / scale) ** 2 / 2, 1e-3), 1e8) if scale else 1.0
    # The expansion is of no use until its terms shrink.
    base = method.inner_size
    multiple = math.ceil(min(c_tilde ** (1 / alpha), _MAX_COARSEST) / base)
    constants = Constants(
        variance=variance or 1.0,
        v1=v1 or 1e-12 * (variance or 1.0),
        beta=beta,
        c1=(size or 1.0) * c_tilde,
        c_tilde=c_tilde,
        alpha=alpha,
        min_size=base * multiple,
    )
    return constants, mean
