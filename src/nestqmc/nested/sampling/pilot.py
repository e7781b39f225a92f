"""The pilot samples that are drawn to fit a method's parts, and the count of their cost."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array, Keys
from nestqmc.multilevel.session import Session
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.samplers import IID, Sobol, streams

# Scenarios made at a time: one can be far wider than its normals.
CHUNK = 512
# If a scenario far in the tail raises an error, its batch is halved and retried, down to this size.
_FEWEST_RETRIED = 8


class OverBudgetError(Exception):
    """A step of the pilot would cost more than `max_cost` leaves for it."""


@dataclass
class Pilot:
    """Streams of its own, independent of the main run's, and a count of the evaluations made."""

    model: VettedProblem
    seed: int
    # Optional steps are skipped when they would take the cost past this.
    budget: float = math.inf
    cost: float = 0

    def affords(self, evaluations: float) -> bool:
        """Say whether the budget leaves room for so many more evaluations."""
        return self.cost + evaluations <= self.budget

    def spend(self, evaluations: float) -> None:
        """Count evaluations that are about to be made."""
        if not self.affords(evaluations):
            raise OverBudgetError
        self.cost += evaluations

    def normals(self, name: str, n: int, dim: int | None = None) -> Array:
        """Return `n` outer points, evenly spread where Sobol' points can serve."""
        seed = streams.address(self.seed, "pilot normals", name)
        dim = dim or self.model.problem.outer_dim
        sampler = Sobol() if dim <= Sobol.max_dim and not n & (n - 1) else IID()
        return sampler.normal(1, n, dim, seed=seed)[0]

    def means(
        self, inner: Inner, y: Array, size: int, name: str, sets: Array | None = None
    ) -> Array:
        """Return the inner means at outer points y. Rows with equal `sets` share inner points."""
        if sets is None:
            return self._means(inner, y, size, self._keys(name, len(y)), None)
        return self._means(inner, y, size, self._keys(name, int(sets.max()) + 1), sets)

    def far_means(self, inner: Inner, y: Array, size: int, name: str) -> Array:
        """Return the inner means at outer points, or NaN where the model fails there."""
        if len(y) <= CHUNK:
            spent = self.cost
            try:
                with np.errstate(all="ignore"):
                    return self.means(replace(inner, lenient=True), y, size, name)
            except (ValueError, ArithmeticError):
                # It was a scenario that failed, so the loss was not reached.
                self.cost = spent
        if len(y) <= _FEWEST_RETRIED:
            return np.full(len(y), np.nan)
        halves = enumerate(np.array_split(y, 2))
        return np.concatenate([self.far_means(inner, x, size, f"{name} {i}") for i, x in halves])

    def noise(self, inner: Inner, y: Array, size: int) -> tuple[float, Array]:
        """Return the RMS error of a mean of `size` inner points, and two such means."""
        keys = np.concatenate([self._keys(f"noise {size} {i}", len(y)) for i in range(2)])
        pair = self._means(inner, np.vstack([y, y]), size, keys, None).reshape(2, -1)
        return math.hypot(*(pair[0] - pair[1])) / math.sqrt(2 * len(y)), pair

    def _keys(self, name: str, n: int) -> Keys:
        return streams.keys(streams.address(self.seed, "pilot keys", name), n)

    def _means(self, inner: Inner, y: Array, size: int, keys: Keys, sets: Array | None) -> Array:
        self.spend(len(y) * inner.cost(size))
        outer, shared, found = self.model.outer(), inner.on_fixed_points(keys, size), []
        for rows in (slice(i, i + CHUNK) for i in range(0, len(y), CHUNK)):
            s = outer.scenarios(y[rows])
            found.append(
                inner.means(s, keys[rows], size)[:, 0] if sets is None else shared(s, sets[rows])
            )
        return np.concatenate(found)


@contextlib.contextmanager
def paid_pilot(
    session: Session, model: VettedProblem, budget: float, last: bool = True
) -> Iterator[Pilot]:
    """Give a pilot that runs on the session's workers, and at its expense.

    A pilot counts evaluations, of which each costs the session the steps of the model's grid.
    """
    pilot = Pilot(model, session.seed, budget / model.price)
    with _checks.locating(_checks.IN_PILOT), session.piloting(price=model.price, last=last):
        yield pilot
    session.spent += pilot.cost * model.price
