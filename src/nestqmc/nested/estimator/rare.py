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

# In units that hold nine in ten of the usual X, a rare outcome lies beyond the first number, and an
# ordinary one within the second. Between them may be a small claim, or the ordinary noise's tail.
_STANDS_OUT, _ORDINARY = 30, 5
# Together they must have this many times the variance of the rest.
_DOMINANCE = 8
# If the scenario has no part in setting them off, at most this share defies the planes.
_MISCLASSIFIED = 0.05
# The most half-spaces. Each takes a share of every scenario's inner points.
_MOST = 12
# The lasso's penalty. A weak one leaves a sharp edge, and still finds a single axis among many.
_LASSO = 0.1
# The ordinary rows nearest to a plane, which alone decide where it lies.
_NEAREST = 2048


def rare_outcomes(
    x: Array, z: Array, ratios: Array, searched: Array, deviations: Array, residuals: Array
) -> tuple[Network, Array] | None:
    """Return a step for each rare outcome and the rows that met one, if these dominate the noise.

    The rows have features x, and inner normals z with likelihood `ratios`. Some were `searched` all
    round the tails. `deviations` are from the usual X, and `residuals` from the proxy. Outcomes
    that depend on the scenario are left to the proxy's fit, since no step in z can follow them.
    """
    excess, usual = np.where(abs(deviations) < abs(residuals), deviations, residuals), ratios > 0.5
    unit = np.quantile(abs(deviations[usual]), 0.9)
    met, ordinary = abs(excess) > _STANDS_OUT * unit, abs(excess) <= _ORDINARY * unit
    if met.sum() < 3 or np.sum(met & searched & usual) > 2 * _MISCLASSIFIED * np.sum(
        met & searched
    ):
        return None
    planes, groups = _half_spaces(z, np.sign(excess) * met, ordinary)
    beyond = (z @ planes[:, 1:].T + planes[:, 0]).max(axis=1) > 0
    # Rows that were drawn near one another have no ratio, and would seem to be correlated.
    apart = (rows[ratios[rows] > 0] for rows in groups)
    by_scenario = any(_is_correlated(np.log(abs(excess[rows])), x[rows]) for rows in apart)
    if by_scenario or np.sum(np.where(beyond, ordinary, met)) > _MISCLASSIFIED * met.sum():
        return None
    met |= beyond & ~ordinary
    heights = np.array([np.median(excess[rows]) for rows in groups])
    steps = Network(1, planes, heights, np.full(len(planes), STEP), np.zeros(planes.shape, bool))
    centres, chances = steps.last_steps(len(planes))
    variance = (heights**2 * chances) @ (np.linalg.norm(centres, axis=1) > 2)
    dominant = variance > _DOMINANCE * np.average((excess * ~met) ** 2, weights=ratios)
    return (steps, met) if dominant else None


def _is_correlated(logs: Array, x: Array) -> bool:
    """Say whether the logarithms of some sizes move with a column of x, clearly and by over 5%."""
    if len(logs) < 3:
        return False
    logs, x = logs - logs.mean(), x - x.mean(axis=0)
    explained = np.max(np.square(logs @ x) / (np.square(x).sum(axis=0) + 1e-100))
    return bool(explained > max(logs.var() * 2 * np.log(20 * x.shape[1]), len(logs) * 0.05**2))


def _half_spaces(z: Array, signs: Array, outside: Array) -> tuple[Array, list[Array]]:
    """Return planes that part the points with a sign from others, and the points beyond each."""
    x, left = np.c_[np.ones(len(z)), z], np.flatnonzero(signs)
    # From the likeliest first.
    left, groups = left[np.argsort(np.square(z[left]).sum(axis=1))], []
    planes: list[Array] = []
    while len(left) and len(planes) < _MOST:
        alike = left[signs[left] == signs[left[0]]]
        plane, members = _half_space(x[alike], x[outside])
        planes.append(plane)
        groups.append(alike[members])
        left = left[~np.isin(left, groups[-1])]
    return np.array(planes), groups


def _half_space(x: Array, others: Array) -> tuple[Array, Array]:
    """Return a plane that parts the first row of x from the `others`, and the rows beyond it."""
    lengths = np.linalg.norm(x[:, 1:], axis=1)
    plane = np.r_[-lengths[0], x[0, 1:] / lengths[0]]
    members = x[:, 1:] @ plane[1:] > 0.6 * lengths
    for _ in range(6):
        plane, before = _logistic(x[members], others, plane), members
        # Rows a little short of it are taken in, and then draw it towards them.
        members = (x @ plane > -3) | (np.arange(len(x)) == 0)
        if (members == before).all():
            break
    return plane, members


def _logistic(inside: Array, outside: Array, start: Array) -> Array:
    """Return the coefficients of a logistic regression that tells two sets of rows apart."""
    signed = np.vstack([inside, -outside[np.argsort(-(outside @ start))[:_NEAREST]]])
    penalties = _LASSO * (np.arange(len(start)) > 0)

    def objective(w: Array) -> tuple[float, Array]:
        # The absolute value is rounded at 0, for the optimiser's sake.
        u, sizes = signed @ w, np.hypot(w, 0.1)
        return penalties @ sizes - log_expit(u).sum(), penalties * w / sizes - expit(-u) @ signed

    return minimize(objective, start, jac=True, method="L-BFGS-B", options={"maxiter": 60}).x
