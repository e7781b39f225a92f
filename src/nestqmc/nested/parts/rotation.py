"""GPCA of the inner normals and of the outer ones. The rotation itself is `samplers.GPCA`'s."""

import functools
from dataclasses import dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.execution.pieces import spread
from nestqmc.nested.problem import NestedProblem, evaluate, losses
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.pilot import CHUNK, Pilot
from nestqmc.samplers import GPCA, IID, streams
from nestqmc.samplers.gpca import MAX_DIM

# A long finite-difference step averages over the small jumps in a mean of discontinuous payoffs.
OUTER_GPCA = GPCA(pilot=32, step=0.25)
# An outer gradient takes about this many evaluations, and from 4 to 32 in each direction.
_GRADIENT_COST, _POINTS = 1024, (4, 32)


def inner_gradients(pilot: Pilot, gpca: GPCA) -> Array | None:
    """Return the loss's gradients in z, or None if they are of no use or past the budget.

    Each output of a vector loss gives rows of its own.
    """
    model, dim, n = pilot.model, pilot.model.problem.inner_dim, gpca.pilot
    cost = n * (1 if model.problem.gradient else dim + 1)
    if dim == 1 or model.form.peaks:
        return None
    if not pilot.affords(cost):
        _checks.warn(f"rotation={gpca!r} is not used: max_cost left too little to fit it")
        return None
    pilot.spend(cost)
    s = model.outer().scenarios(pilot.normals("inner rotation", n))
    z = IID().normal(1, n, dim, seed=streams.address(pilot.seed, "pilot gradients"))[0]
    if model.problem.gradient:
        return spread(functools.partial(_gradients, model.problem), (s, z), n, 1)
    shifted, rows = _Shifted(model.problem, s, z, gpca.step), min(model.loss_calls.rows(cost), n)
    values = spread(shifted, (np.arange(cost),), rows, 1, gpca.__repr__).reshape(dim + 1, n, -1)
    with np.errstate(invalid="ignore"):
        differences = (values[1:] - values[0]) * (
            1 if model.form.gains is None else model.form.gains
        )
    # A logarithm may be −inf.
    return np.where(np.isfinite(differences), differences, 0).reshape(dim, -1).T / gpca.step


def _gradients(problem: NestedProblem, rows: tuple[Array, ...]) -> Array:
    assert problem.gradient is not None
    return evaluate("gradient", problem.gradient, rows[0], rows[1][:, None])[:, 0].copy()


@dataclass(frozen=True)
class _Shifted:
    """Evaluation k·n + i is the loss at point i: as it is for k = 0, or else moved along axis k."""

    problem: NestedProblem
    s: Array
    z: Array
    step: float

    def __call__(self, rows: tuple[Array, ...]) -> Array:
        axis, point = np.divmod(rows[0], len(self.z))
        z = self.z[point]
        z[np.arange(len(z)), axis - 1] += self.step * (axis > 0)
        return losses(self.problem, self.s[point], z[:, None])[:, 0].copy()


def outer_gradients(pilot: Pilot, inner: Inner, gpca: GPCA, y: Array, size: int) -> Array:
    """Return the inner mean's gradients at y; none if the outer normals cannot be rotated."""
    y = y[: gpca.pilot]
    n, dim = y.shape
    if not 1 < dim <= MAX_DIM:
        return np.empty((0, dim))
    points = min(4 * size, _POINTS[1], max(floor_power_of_two(_GRADIENT_COST / dim), _POINTS[0]))
    points = max(points, inner.least) if inner.log else points
    shifts, together, means = gpca.step * np.eye(dim + 1, dim, -1), max(CHUNK // n, 1), []
    for some in np.split(shifts, range(together, dim + 1, together)):
        moved = (y + some[:, None]).reshape(-1, dim)
        # Common inner points for a scenario and its shifts make the noise cancel in a difference.
        means.append(
            pilot.means(inner, moved, points, "outer gradients", np.arange(len(moved)) % n)
        )
    g = np.concatenate(means).reshape(dim + 1, n)
    return (g[1:] - g[0]).T / gpca.step
