"""Share a round's cost among the scenarios and the levels, by what the proxy predicts of each."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from nestqmc._types import Array
from nestqmc.nested.estimator.correction import REFINEMENT, smoothing
from nestqmc.nested.estimator.functionals import Functional
from nestqmc.nested.estimator.pool import REPLICATES
from nestqmc.nested.estimator.predictions import Predictions
from nestqmc.nested.estimator.proxy import ResidualScale
from nestqmc.samplers.mixture import effective_size

# Scenarios are drawn from six densities. The first follows the influence of a residual on the
# quantity. The others are defensive: where f(h) changes a little further out, where h has just
# risen steeply, where f(h) has changed since the last fit, the pool's density, and the true law.
# These are their usual shares.
USUAL_SHARES = np.array([0.4, 0.1, 0.1, 0.12, 0.18, 0.1])
# The data move at most this much of the shares, so that no density is ever given up.
_MOST_MOVED = 0.7
# A scenario starts on a coarse level if it is this many deviations of that level's noise from the
# threshold. Noise has heavy tails, and a defensive scenario that crosses has a large weight.
_CLEARANCE = 64


@dataclass(frozen=True)
class Target:
    """A quantity's functional, with its threshold and the scale of the tail under the proxy."""

    functional: Functional
    at: float
    scale: float
    spread: ResidualScale
    # Near the threshold: the deviations of g − h, and of an inner mean of `size` points, whose
    # variance falls as the power `rate` of the size.
    misfit: float
    noise: float
    size: int
    rate: float
    # The most noise that the last round showed to leave little bias.
    most_noise: float = math.inf

    def noise_at(self, size: int) -> float:
        """Return the deviation of an inner mean of this size, near the threshold."""
        return self.noise * (self.size / size) ** (self.rate / 2)

    def wants_more_points(self, size: int, cost: float) -> bool:
        """Say whether the noise exceeds the misfit, or would bias an estimate of this cost."""
        if (noise := self.noise_at(size)) > min(self.misfit, self.most_noise):
            return True
        # The error is that of the first level, which has about half of the cost.
        first = size * (2 * noise / self.misfit) ** (2 / self.rate) if self.misfit else 0
        n = cost / min(2 * max(first, 2), size)
        return noise > math.hypot(self.scale, self.misfit) / n**0.25

    def first_levels(self, points: Predictions, sizes: Array) -> Array:
        """Return the coarsest level whose noise is small beside the misfit, or cannot change f."""
        first, local = np.zeros(len(points.h), int), self._local(points.h)
        for size in sizes[:-1]:
            noise = self.noise_at(size) * local
            near = self.functional.local_weights(points.h, self.at, _CLEARANCE * noise) > 0.5
            first += near & (2 * noise > np.maximum(self.misfit * local, points.deviations))
        return first

    def change(self, h: Array, other: Array) -> Array:
        """Return how far f moves from h to another value."""
        return np.abs(self.functional.f(other, self.at, 0) - self.functional.f(h, self.at, 0))

    def steep_change(self, points: Predictions) -> Array:
        """Return how far f has moved from a little nearer the centre, where h is steep.

        A fit rounds off a jump of g, and so crosses the threshold too soon, with residuals far
        above the usual ones.
        """
        rise = np.abs(points.h - points.nearer)
        return self.change(points.h, points.nearer) * (rise / (rise + self.scale + 1e-300)) ** 2

    def influence(self, points: Predictions, n: int, size: int) -> Array:
        """Return the usual size of the correction, in a round of n scenarios."""
        noise = self.noise_at(size)
        damping, width = smoothing(self.scale, self.misfit, noise, n)
        usual = math.hypot(noise, self.misfit) * self._local(points.h)
        sizes = np.hypot(width, damping * np.hypot(usual, points.deviations))
        return self.functional.influence(points.h, self.at, sizes)

    def _local(self, h: Array) -> Array:
        return self.spread(h) / self.spread(np.array([self.at]))


class Densities:
    """The six densities, over the true one. They are scaled to integrate to 1 on a pool."""

    def __init__(
        self,
        targets: Sequence[Target],
        priorities: Array,
        n: int,
        size: int,
        pools: Sequence[Predictions],
    ) -> None:
        self._targets, self._n, self._size = targets, n, size
        self._on_pool = self._unscaled(pools)
        totals = self._on_pool @ pools[0].ratios / len(pools[0].h)
        self._mixing = block_diag(*[priorities] * 4, 1, 1) * (totals > 1e-200)
        self._mixing /= np.maximum(totals, 1e-200)

    def at(self, points: Sequence[Predictions]) -> Array:
        """Return the densities at some points, (6, n)."""
        return self._mixing @ self._unscaled(points)

    def on_pool(self, shares: Array) -> Array:
        """Return their mixture, at the pool's points."""
        return shares @ self._mixing @ self._on_pool

    def _unscaled(self, points: Sequence[Predictions]) -> Array:
        each = list(zip(self._targets, points, strict=True))
        rows = [x.influence(own, self._n, self._size) for x, own in each]
        rows += [x.change(own.h, own.further) for x, own in each]
        rows += [x.steep_change(own) for x, own in each]
        rows += [x.change(own.h, own.earlier) for x, own in each]
        return np.array([*rows, 1 / np.maximum(points[0].ratios, 1e-100), np.ones(len(rows[0]))])


def best_shares(densities: Array, weights: Array, squares: Array) -> Array:
    """Move the shares towards those with the least variance on some weighted scenarios.

    `squares`, of shape (quantities, n), are the squares of their corrections times their weights.
    """
    squares = (squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
    # A few large terms are weak evidence.
    evidence = effective_size(squares * weights + 1e-300)
    best, moved = USUAL_SHARES, _MOST_MOVED * evidence / (evidence + 4)
    for _ in range(20):
        shares = (1 - moved) * USUAL_SHARES + moved * best
        best = best * np.sqrt(densities / np.square(shares @ densities) @ squares + 1e-300)
        best /= best.sum()
    return shares


def level_sizes(
    targets: Sequence[Target],
    cost: float,
    most_scenarios: float,
    points: tuple[int, int],
    table: Sequence[Predictions],
) -> Array:
    """Return the levels' inner sizes, from the coarsest, between the least and most `points`."""
    # The scenarios must stay many enough for an error bar.
    fewest, (size, most_points) = max(4 * REPLICATES, math.sqrt(cost)), points
    while 2 * size <= most_points and (n := cost / size) >= 2:
        noisy = n >= 2 * fewest and any(x.wants_more_points(size, cost) for x in targets)
        exhausted = bool(table) and n / 2 >= _useful_rows(targets, table, size)
        if not (noisy or exhausted or n > most_scenarios):
            break
        size *= 2
    sizes = [size]
    while sizes[-1] >= REFINEMENT * max(points[0], cost / most_scenarios):
        sizes.append(sizes[-1] // REFINEMENT)
    return np.array(sizes[::-1])


def _useful_rows(targets: Sequence[Target], table: Sequence[Predictions], size: int) -> float:
    """Return a few times the number of a table's rows whose side of a threshold is unknown."""
    each = (
        x.functional.local_weights(own.h, x.at, 3 * np.hypot(own.deviations, x.noise_at(size)))
        for x, own in zip(targets, table, strict=True)
    )
    return min(4 * float(np.sum(functools.reduce(np.maximum, each) ** 2)) + 1, len(table[0].h))


def level_rates(targets: Sequence[Target], points: Sequence[Predictions], sizes: Array) -> Array:
    """Return the scenarios that a unit of cost buys at each point, on each level: (levels, n).

    The levels from a point's first share the cost equally, which loses at most their number as a
    factor, whatever the rate at which the corrections' variance falls.
    """
    first = np.max(
        [x.first_levels(own, sizes) for x, own in zip(targets, points, strict=True)], axis=0
    )
    costs = 1 + (1 - 1 / REFINEMENT) * (len(sizes) - 1 - first)
    prices = np.maximum(sizes[:, None], sizes[first], dtype=float)
    prices *= costs
    return np.reciprocal(prices, out=prices)
