"""The few samples that are drawn to set a method up, and their bill."""

import functools
import math
import warnings
from dataclasses import dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array, Keys
from nestqmc.nested.inner import Inner
from nestqmc.nested.problem import NestedProblem, scenarios
from nestqmc.samplers import GPCA, IID, Sobol, streams
from nestqmc.samplers.gpca import rotation_from

_SURVEY = (64, 32)


class OverBudgetError(Exception):
    """A step of the pilot would cost more than `max_cost` leaves for it."""


@dataclass
class Pilot:
    """Streams of its own, independent of the main run's, and a count of the evaluations made."""

    problem: NestedProblem
    seed: int
    # Optional steps are skipped when they would take the cost past this.
    budget: float = math.inf
    # Whether the parts were chosen for the user, who then needs no warning about them.
    quiet: bool = False
    cost: float = 0

    def affords(self, evaluations: float) -> bool:
        """Say whether the budget leaves room for so many more evaluations."""
        return self.cost + evaluations <= self.budget

    def spend(self, evaluations: float) -> None:
        """Count evaluations that are about to be made."""
        if not self.affords(evaluations):
            raise OverBudgetError
        self.cost += evaluations

    def means(self, inner: Inner, y: Array, size: int, name: str, sharing: int = 1) -> Array:
        """Return the inner means at outer points y. Runs of `sharing` use the same inner points."""
        self.spend(len(y) * size)
        keys, sets = self.keys(name, len(y) // sharing), np.arange(len(y)) // sharing
        means = inner.on_fixed_points(keys, size)
        # A scenario can be far wider than its normals.
        chunks = (slice(i, i + 512) for i in range(0, len(y), 512))
        return np.concatenate([means(scenarios(self.problem, y[c]), sets[c]) for c in chunks])

    def keys(self, name: str, n: int) -> Keys:
        """Return the keys of `n` inner point sets."""
        return streams.keys(streams.address(self.seed, "pilot keys", name), n)

    def normals(self, name: str, n: int, dim: int | None = None) -> Array:
        """Return `n` outer points, evenly spread where Sobol' points can serve."""
        seed = streams.address(self.seed, "pilot normals", name)
        dim = dim or self.problem.outer_dim
        sampler = Sobol() if dim <= Sobol.max_dim and not n & (n - 1) else IID()
        return sampler.normal(1, n, dim, seed=seed)[0]

    @functools.cached_property
    def survey(self) -> Array:
        """Rough values of g in a few scenarios; empty if even they are past the budget."""
        n, m = _SURVEY
        inner = Inner(self.problem.loss, self.problem.inner_dim, Sobol())
        try:
            return self.means(inner, self.normals("survey", n), m, "survey")
        except OverBudgetError:
            return np.empty(0)

    def inner_rotation(self, gpca: GPCA) -> Array | None:
        """Fit one rotation of the inner normals for all scenarios, or return None."""
        problem, dim = self.problem, self.problem.inner_dim
        cost = gpca.pilot * (1 if problem.gradient else dim + 1)
        if dim == 1 or not self.affords(cost):
            return None
        self.spend(cost)
        s = scenarios(problem, self.normals("inner rotation", gpca.pilot))

        def loss(z: Array) -> Array:
            x = _checks.returned("loss", problem.loss(s.copy(), z[:, None]), (len(z), 1))
            return _checks.all_finite("loss", x[:, 0])

        def gradient(z: Array) -> Array:
            assert problem.gradient is not None
            shape = (len(z), 1, dim)
            return _checks.returned("gradient", problem.gradient(s.copy(), z[:, None]), shape)[:, 0]

        seed = streams.address(self.seed, "pilot gradients")
        gradients = gpca._gradients(loss, dim, gradient if problem.gradient else None, seed)
        if gradients.any():
            return rotation_from(gradients)
        message = "GPCA found only zero gradients of the loss, so the inner points stay unrotated"
        if not self.quiet:
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return None
