"""Locate rare inner outcomes, such as a huge claim, as half-spaces of the inner normals.

Least squares would fit little else than these, and their likelihood ratios are too uneven to place
an importance density. Logistic regression needs neither their sizes nor their ratios.
"""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from nestqmc._types import Array
from nestqmc.kernels.ridges import STEP
from nestqmc.nested.estimator.network import Network

# An outcome lies this many times further from the usual X than nine in ten of the usual rows do.
_STANDS_OUT = 30
# Together they must have this many times the variance of the rest.
_DOMINANCE = 8
# The most half-spaces. Each takes a share of every scenario's inner points.
_MOST = 12
# The lasso's penalty. A weak one leaves a sharp edge, and still finds a single axis among many.
_LASSO = 0.1
# The ordinary rows nearest to a plane, which alone decide where it lies.
_NEAREST = 2048


def rare_outcomes(
    z: Array, ratios: Array, searched: Array, deviations: Array, residuals: Array
) -> tuple[Network, Array] | None:
    """Return a step for each rare outcome and the rows that met one, if these dominate the noise.

    The rows have inner normals z with likelihood `ratios`, and some were `searched` all round the
    tails. `deviations` are from the usual X, and `residuals` from the proxy.
    """
    excess, usual = np.where(abs(deviations) < abs(residuals), deviations, residuals), ratios > 0.5
    met = abs(excess) > _STANDS_OUT * np.quantile(abs(deviations[usual]), 0.9)
    # What usual normals set off as well depends on the scenario, and is left to the proxy's fit.
    if met.sum() < 3 or np.sum(met & searched & usual) > 0.1 * np.sum(met & searched):
        return None
    planes, groups = _half_spaces(z, met)
    heights = np.array([np.median(excess[rows]) for rows in groups])
    steps = Network(1, planes, heights, np.full(len(planes), STEP), np.zeros(planes.shape, bool))
    beyond = (z @ planes[:, 1:].T + planes[:, 0]).max(axis=1) > 0
    centres, chances = steps.last_steps(len(planes))
    variance = (heights**2 * chances) @ (np.linalg.norm(centres, axis=1) > 2)
    dominant = variance > _DOMINANCE * np.average((excess * ~met) ** 2, weights=ratios)
    return (steps, met) if dominant and np.sum(beyond != met) <= 0.1 * met.sum() else None


def _half_spaces(z: Array, inside: Array) -> tuple[Array, list[Array]]:
    """Return planes that part some points from the rest, and the points that each cuts off."""
    x, left = np.c_[np.ones(len(z)), z], np.flatnonzero(inside)
    # From the likeliest first.
    left, groups = left[np.argsort(np.square(z[left]).sum(axis=1))], []
    planes: list[Array] = []
    while len(left) and len(planes) < _MOST:
        plane, members = _half_space(x[left], x[~inside])
        planes.append(plane)
        groups.append(left[members])
        left = left[~members]
    return np.array(planes), groups


def _half_space(x: Array, others: Array) -> tuple[Array, Array]:
    """Return a plane that parts the first row of x from the `others`, and the rows beyond it."""
    lengths = np.linalg.norm(x[:, 1:], axis=1)
    plane = np.r_[-lengths[0], x[0, 1:] / lengths[0]]
    members = x[:, 1:] @ plane[1:] > 0.6 * lengths
    for _ in range(6):
        nearest = others[np.argsort(-(others @ plane))[:_NEAREST]]
        plane, before = _logistic(np.vstack([x[members], -nearest]), plane), members
        # Rows a little short of it are taken in, and then draw it towards them.
        members = (x @ plane > -3) | (np.arange(len(x)) == 0)
        if (members == before).all():
            break
    return plane, members


def _logistic(signed: Array, start: Array) -> Array:
    """Return the coefficients of a logistic regression, for rows that carry their class's sign."""
    penalties = _LASSO * (np.arange(len(start)) > 0)

    def objective(w: Array) -> tuple[float, Array]:
        # The absolute value is rounded at 0, for the optimiser's sake.
        u, sizes = signed @ w, np.hypot(w, 0.1)
        return penalties @ sizes - log_expit(u).sum(), penalties * w / sizes - expit(-u) @ signed

    return minimize(objective, start, jac=True, method="L-BFGS-B", options={"maxiter": 60}).x
