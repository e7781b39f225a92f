"""A time-stepped loss on a given time grid, and a pilot's estimates of its convergence."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array, Keys
from nestqmc.nested.problem import NestedProblem, SteppedLoss, output_shape
from nestqmc.samplers import IID, Sampler
from nestqmc.samplers.base import check_size, most_points, other_keys
from nestqmc.samplers.brownian import bridged

# No path holds more normals than this, which is 8 MB.
_MOST_NORMALS = 2**20
# Only so many leading coordinates use QMC points. QMC gains nothing on the finer detail of a path,
# and is slow to generate in sets of a few points.
_LEADING_COORDINATES = 128
# The corrections' mean square falls at the rate 1 for a continuous payoff, and ½ for a jump. A
# payoff is taken to be smooth only if its rate is clearly above this.
SMOOTH_RATE = 0.65
# Multiplying by an odd number permutes the keys, which gives the padding a stream of its own.
_OTHER_KEYS = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, kw_only=True)
class Grids:
    """The coarsest time grid of a run, and pilot estimates for its successive halvings.

    Correction j is X on grid j less X on grid j − 1, along one Brownian path.
    """

    steps: int
    # Whether the corrections' variances clearly fall faster than those of a discontinuous payoff.
    smooth: bool
    # The rate at which their means fall.
    rate: float
    # The last correction that was far larger than all before it, or 0 if none was, and its root
    # mean square. The corrections decay only from there on.
    settled: int
    surprise: float
    # Unused, but checkpoints store them.
    variances: Array | None = None
    shift: float = 0.0

    @property
    def alpha(self) -> float:
        """The rate at which the bias is taken to fall. That of a jump may be as low as ½."""
        return self.rate if self.smooth else 0.5

    def hidden_bias(self, grid: int) -> float:
        """Return the bias to assume on a grid that is too coarse for the corrections to decay."""
        return self.surprise if grid <= self.settled else 0.0


@dataclass(frozen=True)
class OnGrid(SteppedLoss):
    """The loss of normals that build a path by the Brownian bridge, its coarsest features first.

    If `coupled`, a sample is a pair: the loss on the fine path, and on the coarse path that has the
    same Brownian motion and half as many steps.
    """

    problem: NestedProblem
    steps: int
    coupled: bool = False

    def __call__(self, s: Any, z: Array) -> Array:
        """Return shape (n, m), then an axis of 2 if coupled, and then the outputs."""
        fine = self.increments(z)
        if not self.coupled:
            return self.problem.loss(s, fine)
        # The loss may work in place on its arguments, and may return the same buffer twice.
        coarse = (fine[:, :, ::2] + fine[:, :, 1::2]) * math.sqrt(0.5)
        below = self._checked(copy.deepcopy(s), coarse).copy()
        return np.stack([self._checked(s, fine), below], axis=2)

    def increments(self, z: Array) -> Array:
        """Return shape (n, m, steps, inner_dim), with each step's normals contiguous in memory."""
        by_step = z.transpose(2, 0, 1).reshape(self.steps, -1, *z.shape[:2])
        return bridged(by_step).transpose(2, 3, 0, 1)

    def _checked(self, s: Any, z: Array) -> Array:
        shape = z.shape[:2] + output_shape(self.problem)
        return _checks.returned("loss", self.problem.loss(s, z), shape)


def on_grid(problem: NestedProblem, steps: int) -> NestedProblem:
    """Return the problem on a fixed grid of `steps` steps, as one without time stepping."""
    loss = OnGrid(problem, steps)
    return replace(problem, loss=loss, inner_dim=steps * problem.inner_dim, steps=None)


def finest_grid(problem: NestedProblem, steps: int) -> int:
    """Return how often a grid of so many steps can be refined."""
    return (_MOST_NORMALS // (steps * problem.inner_dim)).bit_length() - 1


@dataclass(frozen=True)
class Padded(Sampler):
    """Another sampler's points in the first coordinates, and independent ones in the rest."""

    base: Sampler
    leading: int

    def __post_init__(self) -> None:
        for name in ("independent", "extensible", "powers_of_two"):
            object.__setattr__(self, name, getattr(self.base, name))

    def _max_points(self, dim: int) -> int:
        return most_points(self.base, min(dim, self.leading))

    def _check(self, m: int, dim: int) -> None:
        check_size(self.base, m, min(dim, self.leading))

    def _other_keys(self, keys: Keys, number: int) -> Keys:
        return other_keys(self.base, keys, number)

    def _fill(self, keys: Keys, start: int, out: Array) -> None:
        for sampler, own, part in (
            (self.base, keys, out[: self.leading]),
            (IID(), keys * _OTHER_KEYS, out[self.leading :]),
        ):
            if len(part):
                sampler._fill(own, start, part)


def for_paths(sampler: Sampler, first_dim: int) -> Sampler:
    """Return the points for all grids, where the first takes `first_dim` normals."""
    leading = min(max(first_dim + 1, _LEADING_COORDINATES), sampler.max_dim)
    return sampler if sampler.independent else Padded(sampler, leading)
