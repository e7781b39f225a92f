"""Fit a plain regression, and read each quantity off the polynomial."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from nestqmc import _checks
from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.execution.pieces import spread
from nestqmc.multilevel.result import Level, Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.estimator.outputs import value_on
from nestqmc.nested.parts.regression import basis, dimension
from nestqmc.nested.plan import RegressionPlan
from nestqmc.nested.problem import NestedProblem, losses, table_of
from nestqmc.nested.quantities import ScalarQuantity, bounds_of
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.samplers import streams
from nestqmc.samplers.base import point_sets

_UNKNOWN_BIAS = "a regression's bias is unknown, and only its standard error is stated"
_STAGE = "regression"
# Consecutive blocks of the points, for a conservative jackknife standard error.
_BLOCKS = 8
# The points in a table of samples, and in one product of the normal equations.
_LONGEST_TABLE, _TILE = 2**16, 2**11
# The polynomial's law is read from as many scenarios as there were samples, within these limits.
_POOL_LIMITS = 2**16, 2**20
# Their normals take at most 128 MB.
_POOL_NUMBERS = 2**24


def solve_regression(
    session: Session,
    model: VettedProblem,
    quantities: Sequence[ScalarQuantity],
    plan: RegressionPlan,
    tolerance: Tolerance,
) -> list[Result]:
    """Spend the whole budget, and return each quantity's result."""
    state = session.open(_STAGE)
    while session.left >= _BLOCKS:
        # QMC points come only in aligned powers of two.
        start = int(state.cost)
        n = floor_power_of_two(min(session.left, start & -start or math.inf, _LONGEST_TABLE))
        with _checks.locating("on level 0"), session.sharing(_STAGE, session.left):
            samples = _samples(model, _points(session, model, plan, start, n))
        session.keep(_STAGE, [samples], n)
    y, weights = _pool(session, model.problem, plan, state.cost)
    degree, fits = _fits(session, model, plan, state.tables)
    h = np.hstack([fits @ basis(y[i : i + _TILE], degree) for i in range(0, len(y), _TILE)])
    results = []
    for quantity in quantities:
        value = value_on(quantity, h[0], weights)
        error = math.sqrt(_BLOCKS - 1) * float(
            np.std([value_on(quantity, x, weights) for x in h[1:]])
        )
        level = Level(0, int(state.cost), value, error, math.nan, math.nan, state.cost)
        results.append(
            Result(
                value=value,
                std_error=error,
                bias=math.inf,
                converged=tolerance.is_open,
                message=_UNKNOWN_BIAS,
                cost=int(session.spent),
                levels=(level,),
                method=f"inner={plan.method.inner!r}, proxy=Regression(degree={degree})",
                degrees_of_freedom=_BLOCKS - 1,
                bounds=bounds_of(quantity),
            )
        )
    return results


def _points(
    session: Session, model: VettedProblem, plan: RegressionPlan, start: int, n: int
) -> Array:
    """Return joint normals: the outer ones, then the inner."""
    dim = model.problem.outer_dim + model.problem.inner_dim
    key = streams.keys(streams.address(session.seed, _STAGE), 1)
    return point_sets(plan.method.inner, key, start, n, dim)[0]


def _samples(model: VettedProblem, points: Array) -> Array:
    y, z = np.hsplit(points, [model.problem.outer_dim])
    rows = min(model.loss_calls.rows(len(y)), _TILE)
    return spread(functools.partial(_loss, model.problem), (model.outer().scenarios(y), z), rows, 1)


def _loss(problem: NestedProblem, rows: tuple[Array, ...]) -> Array:
    return np.array(losses(problem, rows[0], rows[1][:, None].copy())[:, 0], float)


def _pool(
    session: Session, problem: NestedProblem, plan: RegressionPlan, samples: float
) -> tuple[Array, Array]:
    if table := table_of(problem):
        return table.features, table.weights
    n = floor_power_of_two(
        min(np.clip(samples, *_POOL_LIMITS), _POOL_NUMBERS / (problem.outer_dim // 4 + 1) / 4)
    )
    seed = streams.address(session.seed, _STAGE, "pool")
    return plan.method.inner.normal(1, n, problem.outer_dim, seed=seed)[0], np.full(n, 1 / n)


def _fits(
    session: Session, model: VettedProblem, plan: RegressionPlan, tables: Sequence[Array]
) -> tuple[int, Array]:
    """Return the degree, and its coefficients from all the samples and then without each block."""
    problem, start, table = model.problem, 0, table_of(model.problem)
    terms = math.comb(dimension(problem) + plan.degree, plan.degree)
    grams, moments = np.zeros((_BLOCKS, terms, terms)), np.zeros((_BLOCKS, terms))
    for samples in tables:
        points = _points(session, model, plan, start, n := len(samples))
        y = table.features[table.places(points)] if table else points[:, : problem.outer_dim]
        for i in range(0, n, step := min(n // _BLOCKS, _TILE)):
            design, block = basis(y[i : i + step], plan.degree), i * _BLOCKS // n
            grams[block] += design @ design.T
            moments[block] += design @ samples[i : i + step]
        start += n
    gram, moment = grams.sum(axis=0), moments.sum(axis=0)
    systems = [(gram, moment), *zip(gram - grams, moment - moments, strict=True)]
    fits, errors = {}, {}
    for degree in range(1 if plan.validated else plan.degree, plan.degree + 1):
        # The terms are in the order of their degrees.
        k = math.comb(dimension(problem) + degree, degree)
        fits[degree] = np.array([np.linalg.lstsq(a[:k, :k], b[:k])[0] for a, b in systems])
        # Each block's sum of squared errors, less that of its samples, when it is held out.
        held = zip(fits[degree][1:], grams[:, :k, :k], moments[:, :k], strict=True)
        errors[degree] = np.array([c @ (a @ c - 2 * b) for c, a, b in held])
    best = min(errors.values(), key=np.sum)
    # The lowest that is within a standard error of the best, since a tail is read far out.
    degree = min(
        k for k, x in errors.items() if (x - best).mean() <= (x - best).std() / (_BLOCKS - 1) ** 0.5
    )
    return degree, fits[degree]
