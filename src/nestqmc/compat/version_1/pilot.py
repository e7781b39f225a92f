"""Release 1.0's pilot: its streams, its bill and its rotations."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.execution.pieces import spread
from nestqmc.nested.problem import NestedProblem, evaluate
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.samplers import GPCA, IID, Sobol, streams
from nestqmc.samplers.gpca import differences, rotation_from


class OverBudgetError(Exception):
    """A step would have cost more than the first call's budget left for it."""


@dataclass
class Pilot:
    """The pilot's streams, and a count of its evaluations."""

    model: VettedProblem
    seed: int
    budget: float
    cost: float = 0

    def spend(self, evaluations: float) -> None:
        """Count evaluations."""
        if self.cost + evaluations > self.budget:
            raise OverBudgetError
        self.cost += evaluations

    def normals(self, name: str, n: int, dim: int | None = None) -> Array:
        """Return `n` outer points."""
        dim = dim or self.model.problem.outer_dim
        sampler = Sobol() if dim <= 21201 and not n & (n - 1) else IID()
        return sampler.normal(1, n, dim, seed=streams.address(self.seed, "pilot normals", name))[0]

    def means(self, inner: Inner, y: Array, size: int, name: str, sharing: int = 1) -> Array:
        """Return the inner means at outer points y. Runs of `sharing` use the same inner points."""
        self.spend(len(y) * size)
        keys = streams.keys(streams.address(self.seed, "pilot keys", name), len(y) // sharing)
        means, sets = inner.on_fixed_points(keys, size), np.arange(len(y)) // sharing
        chunks = (slice(i, i + 512) for i in range(0, len(y), 512))
        return np.concatenate([means(self.model.outer().scenarios(y[c]), sets[c]) for c in chunks])

    def noise(self, inner: Inner, y: Array, size: int) -> tuple[float, Array]:
        """Return the error of a mean of `size` inner points, and two such means."""
        pair = np.stack([self.means(inner, y, size, f"noise {size} {i}") for i in range(2)])
        return math.hypot(*(pair[0] - pair[1])) / math.sqrt(2 * len(y)), pair

    def inner_rotation(self, gpca: GPCA) -> Array | None:
        """Return the rotation of the inner normals, if one was found."""
        problem, dim, n = self.model.problem, self.model.problem.inner_dim, gpca.pilot
        cost = n * (1 if problem.gradient else dim + 1)
        if dim == 1 or self.cost + cost > self.budget:
            return None
        self.spend(cost)
        s = self.model.outer().scenarios(self.normals("inner rotation", n))
        z = IID().normal(1, n, dim, seed=streams.address(self.seed, "pilot gradients"))[0]
        at = functools.partial(_at_one_point, problem, "gradient" if problem.gradient else "loss")
        if problem.gradient:
            gradients = spread(at, (s, z), n, 1)
        else:
            rows = self.model.loss_calls.rows(n)
            gradients = differences(lambda z: spread(at, (s, z), rows, 1), z, gpca.step)
        return rotation_from(gradients) if gradients.any() else None

    def outer_axes(self, inner: Inner, gpca: GPCA, y: Array, size: int) -> Array | None:
        """Return the rotation of the outer normals."""
        if not 1 < y.shape[1] <= 2048:
            return None
        points = min(4 * size, 32, max(floor_power_of_two(1024 / y.shape[1]), 4))
        mean = functools.partial(self.means, inner, size=points, name="outer gradients")
        return rotation_from(differences(mean, y[: gpca.pilot], gpca.step))


def _at_one_point(problem: NestedProblem, name: str, rows: tuple[Array, ...]) -> Array:
    return np.array(evaluate(name, getattr(problem, name), rows[0], rows[1][:, None]), float)[:, 0]
