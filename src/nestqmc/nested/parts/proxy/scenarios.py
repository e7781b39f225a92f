"""Scenarios as a proxy sees them: outer normals, or the features of a table's rows."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas
from scipy.special import chdtri, ndtr

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.nested.parts.proxy.plan import REPLICATES
from nestqmc.nested.parts.proxy.pool import Pool, one_from_each_slice
from nestqmc.nested.parts.proxy.surfaces import AnySurface, Linked
from nestqmc.nested.problem import NestedProblem, table_of
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.samplers import IID, Sampler, Sobol, streams
from nestqmc.samplers.base import most_points, point_sets
from nestqmc.samplers.mixture import Mixture, blend
from nestqmc.samplers.survey import STRETCH

# Half the scenarios are stretched by this along the direction, which puts 2% beyond 5 deviations.
_ALONG = 2.5
# A quarter are stretched in all coordinates, by 1 + this / √dim, where weights still have a use.
_ALL_ROUND = 2.0
# The share that goes to the places that a pilot chose, if there are any.
_PLACES = 0.25
# No weight is larger than this, since so many scenarios follow the true law.
LARGEST_WEIGHT = 4 / (1 - _PLACES)
# The coordinates that one draw may hold: 32 MB.
_COORDINATES = 2**22
# Beyond this many deviations, a model has seldom been tried by its author.
_FAR = 5.0


@dataclass(frozen=True)
class Scenarios:
    """Points (n, dim) with weights that sum to about 1, and their numbers if they are rows."""

    y: Array
    weights: Array
    rows: Array | None = None
    # The direction along which they were stretched, if any.
    direction: Array | None = None

    @functools.cached_property
    def far(self) -> Array:
        """Marks those that plain sampling would meet less than once in a million draws."""
        if self.direction is None:
            return np.zeros(len(self.y), bool)
        outside = np.einsum("ij,ij->i", self.y, self.y) > chdtri(len(self.direction), ndtr(-_FAR))
        return outside | (np.abs(self.y @ self.direction) > _FAR)

    def take(self, index: Array, weights: Array | None = None) -> "Scenarios":
        """Return some of them, perhaps with other weights."""
        weights = self.weights[index] if weights is None else weights
        rows = None if self.rows is None else self.rows[index]
        return Scenarios(self.y[index], weights, rows, self.direction)

    def joined(self, other: "Scenarios") -> "Scenarios":
        """Return these and others from the same law."""
        share = len(self.y) / (len(self.y) + len(other.y))
        weights = np.r_[share * self.weights, (1 - share) * other.weights]
        rows = None if self.rows is None else np.r_[self.rows, other.rows]
        return Scenarios(np.vstack([self.y, other.y]), weights, rows, self.direction)

    def along(self, direction: Array) -> "Scenarios":
        """Return them in order. Neighbours then have like errors, which their points cancel."""
        return self.take(np.argsort(self.y @ direction, kind="stable"))

    def made(self, model: VettedProblem) -> Array:
        """Return them as the loss takes them."""
        table = table_of(model.problem)
        return table.rows[self.rows] if table else model.outer().scenarios(self.y)


@dataclass(frozen=True)
class Candidates:
    """A pool, with the scenarios behind it."""

    pool: Pool
    scenarios: Scenarios
    order: Array

    def choose(self, chances: Array, n: int, key: int) -> Scenarios:
        """Draw n of them, given a chance for each in the pool's order."""
        at = one_from_each_slice(chances, n, key)
        return self.scenarios.take(self.order[at], self.pool.weights[at] / (n * chances[at]))


def dimension(problem: NestedProblem) -> int:
    """Return the number of coordinates that a proxy sees."""
    return table.features.shape[1] if (table := table_of(problem)) else problem.outer_dim


def most_at_once(dim: float, wanted: float, sampler: Sampler | None = None) -> int:
    """Return the power of two, up to `wanted`, that memory and the sampler allow."""
    most = most_points(sampler, int(dim) + 1) if sampler and dim < sampler.max_dim else wanted
    return floor_power_of_two(min(wanted, _COORDINATES / dim, most))


def candidates(
    problem: NestedProblem,
    surface: AnySurface,
    wanted: float,
    key: int,
    sampler: Sampler,
    places: Mixture | None = None,
) -> Candidates:
    """Evaluate the proxy on up to `wanted` scenarios, or on every row of a table."""
    if table := table_of(problem):
        drawn = Scenarios(table.features, table.weights, np.arange(len(table.rows)))
    else:
        # Every replicate's pool keeps its scores, where its normals are dropped.
        kept = REPLICATES * len(surface.surfaces.parts) / 2 if isinstance(surface, Linked) else 0
        n = most_at_once(max(problem.outer_dim, kept), wanted, sampler)
        drawn = _normals(sampler, surface.direction, n, key, places)
    if not isinstance(surface, Linked):
        pool, order = Pool.of(surface(drawn.y), drawn.weights)
        return Candidates(pool, drawn, order)
    scores = surface.surfaces.scores(drawn.y)
    pool, order = Pool.of(surface.of_scores(scores), drawn.weights)
    return Candidates(replace(pool, scores=scores[order]), drawn, order)


def enlarged(
    found: Candidates,
    surface: AnySurface,
    wanted: float,
    key: int,
    sampler: Sampler,
    places: Mixture | None,
) -> Pool:
    """Return the pool of some `candidates`, grown past what memory allows of their normals."""
    n, h, weights = len(found.order), [found.pool.h], [found.scenarios.weights[found.order]]
    room = most_points(sampler, min(len(surface.direction) + 1, sampler.max_dim))
    for start in range(n, floor_power_of_two(min(wanted, room)) * sampler.extensible, n):
        more = _normals(sampler, surface.direction, n, key, places, start)
        h.append(surface(more.y))
        weights.append(more.weights)
    return Pool.of(np.concatenate(h), np.concatenate(weights))[0] if len(h) > 1 else found.pool


def far_and_near(problem: NestedProblem, direction: Array, n: int, key: int) -> Scenarios:
    """Return n scenarios that reach into both tails along a direction, in order."""
    if not (table := table_of(problem)):
        return _normals(Sobol(), direction, n, key).along(direction)
    order = np.argsort(table.features @ direction, kind="stable")
    # A row's chance rises as the share of rows beyond it falls.
    beyond = (np.arange(len(order)) + 0.5) / len(order)
    chances = (beyond * (1 - beyond)) ** -0.75
    chances = chances / chances.sum() + table.weights[order]
    at = one_from_each_slice(chances := chances / 2, n, key)
    rows = order[at]
    return Scenarios(table.features[rows], table.weights[rows] / (n * chances[at]), rows)


def all_round(problem: NestedProblem, n: int, key: int) -> Scenarios:
    """Return n scenarios that favour no direction. Their weights mean nothing."""
    if table := table_of(problem):
        rows = one_from_each_slice(np.full(len(table.rows), 1 / len(table.rows)), n, key)
        return Scenarios(table.features[rows], np.ones(n), rows)
    y = Sobol().normal(1, n, problem.outer_dim, seed=key)[0]
    y[1::2] *= 1 + 1 / math.sqrt(problem.outer_dim)
    return Scenarios(np.clip(y, -_FAR, _FAR, out=y), np.ones(n))


def weights_at(y: Array, direction: Array, places: Mixture | None) -> Array:
    """Return the true density over a pool's, at outer normals."""
    return _law(direction, places).weights(_reflected(y.copy(), direction))


def _normals(
    sampler: Sampler,
    direction: Array,
    n: int,
    key: int,
    places: Mixture | None = None,
    start: int = 0,
) -> Scenarios:
    dim = len(direction)
    sampler = sampler if dim < sampler.max_dim else IID()
    normals = point_sets(sampler, streams.keys(key, 1), start, n, dim + 1)[0]
    x, weights = _law(direction, places).draw(normals)
    return Scenarios(_reflected(x, direction), weights / n, direction=direction)


def _law(direction: Array, places: Mixture | None) -> Mixture:
    """Return the pools' law, in coordinates whose first lies along the direction."""
    dim = len(direction)
    scales = np.ones((4, dim))
    scales[1:3, 0], scales[3] = _ALONG, min(1 + _ALL_ROUND / math.sqrt(dim), STRETCH)
    law = Mixture(np.zeros((4, dim)), scales)
    if places is None:
        return law
    means = _reflected(places.means.copy(), direction)
    return blend([law, Mixture(means, places.scales, places.shares)], [1 - _PLACES, _PLACES])


def _reflected(x: Array, direction: Array) -> Array:
    """Swap the first coordinate, where QMC is best, with the direction; x is spent."""
    if len(direction) == 1:
        return np.negative(x, out=x)
    mirror = direction + math.copysign(1, direction[0]) * np.eye(1, len(direction))[0]
    along = x @ mirror
    if not (x.flags.f_contiguous and x.size):
        return x - np.outer(along, 2 / (mirror @ mirror) * mirror)
    return blas.dger(-2 / (mirror @ mirror), along, mirror, a=x, overwrite_a=True)
