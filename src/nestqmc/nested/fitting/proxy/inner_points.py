"""Fit the inner importance sampling and the rotation, on a small budget."""

import contextlib
from dataclasses import replace

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc.nested.fitting.rare_outcomes import survey_bulk
from nestqmc.nested.method import Method
from nestqmc.nested.parts.inner_importance import InnerFindings
from nestqmc.nested.parts.rotation import DENSE_DIM, FEW_GRADIENTS, inner_gradients, inner_rotation
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.pilot import OverBudgetError, Pilot
from nestqmc.samplers.reflections import Rotation

# Shares of the budget: for the survey's first points, for the whole survey with what it follows
# up, and for the gradients.
_SURVEY, _WHOLE_SURVEY, _ROTATION = 1 / 40, 1 / 3, 1 / 32
# A survey needs the first number of points to see anything, and gains little past the second.
_SURVEY_POINTS = 64, 2048
# In many dimensions QMC is of no use unrotated, so the first few gradients may take this share.
_LONG_ROTATION = 1 / 8
# The fewest gradients that show a leading direction.
_LEAST_GRADIENTS = 2
# A rotation is tried on so many scenarios and inner points, where the budget has room for that. It
# is dropped if it multiplies the noise by this, which the trial can tell from chance.
_TRIAL, _HARMFUL = (32, 16), 1.2


def survey_inner(pilot: Pilot, method: Method, budget: float) -> InnerFindings | None:
    """Search the inner tails, if the method and a share of the budget allow."""
    n = np.clip(_SURVEY * budget, *_SURVEY_POINTS)
    if method.inner_importance:
        with contextlib.suppress(OverBudgetError), pilot.limited(_WHOLE_SURVEY * budget):
            return survey_bulk(pilot, floor_power_of_two(n))
    return None


def fit_rotation(
    pilot: Pilot, inner: Inner, method: Method, budget: float, room: float, automatic: bool
) -> Rotation | None:
    """Return the rotation of the inner points, if it is affordable, and asked for or harmless.

    `room` is the budget that the searches were sized for, which may be more than the run's.
    """
    problem = pilot.model.problem
    if not method.rotation:
        return None
    each = 1 if problem.gradient else problem.inner_dim + 1
    n = _ROTATION * budget / each
    if problem.inner_dim > DENSE_DIM:
        n = max(n, min(_LONG_ROTATION * room / each, FEW_GRADIENTS))
    if (n := min(n, method.rotation.pilot)) < _LEAST_GRADIENTS:
        return None
    gradients = inner_gradients(pilot, replace(method.rotation, pilot=floor_power_of_two(n)))
    if gradients is None or not gradients.any():
        return None
    rotation, (n, size) = inner_rotation(gradients, automatic), _TRIAL
    if automatic and 4 * n * inner.cost(size) <= _ROTATION * budget:
        # A rotation can tilt a jump that lay along an axis, where QMC points are at their best.
        y = pilot.normals("rotation trial", n)
        before, after = (pilot.noise(x, y, size)[0] for x in (inner, inner.rotated(rotation)))
        return None if after > _HARMFUL * before else rotation
    return rotation
