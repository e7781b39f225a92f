"""Single evaluations far into the tails, which look for rare outcomes and train the proxy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from nestqmc._types import Array
from nestqmc.nested.estimator.density import STRETCH, is_far, spread_out, tail_ratios
from nestqmc.nested.estimator.evaluator import Evaluator
from nestqmc.nested.estimator.integrand import Integrand
from nestqmc.nested.estimator.pool import numeric_columns
from nestqmc.nested.estimator.store import Search, Store
from nestqmc.nested.problem import FARTHEST, table_of
from nestqmc.samplers import IID, Sobol, streams
from nestqmc.samplers.base import point_sets

# How a row was drawn.
ORDINARY, OUTER_SHIFT, OUTER_STRETCH, INNER_SHIFT, INNER_STRETCH = range(5)
# Two groups follow up outliers: nearby, and in the same scenario. The last gives gradients.
NEARBY, REPEATED, DIFFERENCE = range(5, 8)
# The first five, in sixteenths of a search.
_SIXTEENTHS = 6, 4, 3, 1, 2
# Features of the pool in which extreme scenarios are looked for.
_POOL_NUMBERS = 2**19
# The step of a finite difference, which single precision and a model's own rounding leave intact.
_STEP = 0.01


def explore(evaluator: Evaluator, store: Store, n: int, key: int) -> Search:
    """Return joint Sobol' points, some moved into the tails, and each column's extremes."""
    integrand, rng = evaluator.integrand, streams.generator(key)
    outer = integrand.problem.outer_dim
    points = normals(n, outer + integrand.proxy_dim, key)
    groups = np.repeat(np.arange(5), _SIXTEENTHS)[np.arange(n) * 16 // n]
    shifted, stretched = groups == OUTER_SHIFT, groups == OUTER_STRETCH
    z, ratios = spread_out(points[:, outer:], groups == INNER_SHIFT, groups == INNER_STRETCH, rng)
    places = np.flatnonzero(shifted)
    if table := table_of(integrand.problem):
        rows, count = table.places(points), len(table.rows)
        rows[stretched] = rng.integers(count, size=stretched.sum())
        extremes = _extreme_rows(numeric_columns(table.rows), len(places))
        rows[places[: len(extremes)]] = extremes
        # A row stands for its own weight if it was sure to be tried.
        tries = n * table.weights[rows] / 2 + stretched.sum() / count + np.isin(rows, extremes)
        y, weights = rows[:, None], table.weights[rows] / tries
    else:
        y, weights = spread_out(points[:, :outer], shifted, stretched, rng)
        weights /= n
        if own := len(store.features.columns):
            # A column may depend on many normals, so that no shift along an axis reaches its end.
            count = int(np.clip(_POOL_NUMBERS // store.features.width, 256, 2**13))
            pool = normals(count, outer, streams.address(key, "pool")).astype(np.float32)
            columns = evaluator.features_at(store, pool)[-own:]
            extremes = _extreme_rows(columns, min(2 * own, len(places) // 4))
            places = places[len(places) - len(extremes) :]
            y[places], weights[places] = pool[extremes], 1 / count
    found = y, z, groups, weights, ratios
    if table and integrand.exact:
        # No row is evaluated twice, and half of them are left for the rounds.
        first = np.sort(np.unique(rows, return_index=True)[1])[: (count + 1) // 2]
        return to_evaluate(integrand, store, [x[first] for x in found], rng)
    return to_evaluate(integrand, store, found, rng)


def to_evaluate(
    integrand: Integrand, store: Store, rows: Sequence[Array], rng: np.random.Generator
) -> Search:
    """Return the search whose first five fields are `rows`."""
    y, z, groups, weights, ratios = rows
    far, values = is_far(y) | is_far(z), np.full((len(y), integrand.outputs), np.nan)
    rest = len(store.rounds), integrand.row_price, int(rng.integers(2**63))
    return Search(y, z, groups, weights, ratios, far, values, *rest)


def joined(first: Search | None, second: Search) -> Search:
    """Return the rows of two new searches as one, which takes fewer calls of the loss."""
    if first is None:
        return second
    arrays = (name for name, value in vars(first).items() if isinstance(value, np.ndarray))
    both: dict[str, Any] = {x: np.concatenate([vars(first)[x], vars(second)[x]]) for x in arrays}
    return replace(first, **both)


def is_exploring(part: Search) -> bool:
    """Say whether a search came from `explore`."""
    return bool(part.groups[0] == ORDINARY)


def is_differencing(part: Search) -> bool:
    """Say whether a search came from `differences`."""
    return bool(part.groups[0] == DIFFERENCE)


def explored(searches: Sequence[Search]) -> int:
    """Return the number of rows that came from `explore`."""
    return sum(len(part.y) for part in searches if is_exploring(part))


def tail_points(n: int, dim: int, key: int) -> tuple[Array, Array]:
    """Return points (n, dim) that are shifted or stretched, and their likelihood ratios."""
    thirds = np.arange(n) * 3 // n
    return spread_out(normals(n, dim, key), thirds == 1, thirds == 2, streams.generator(key))


def reach(searches: Sequence[Search], group: int) -> float:
    """Return the probability beyond any plane that some stretched rows pass with 95% confidence."""
    count = sum(np.sum(part.known() & (part.groups == group)) for part in searches)
    return float(ndtr(STRETCH * ndtri(min(3 / max(count, 1), 1))))


def normals(n: int, dim: int, key: int) -> Array:
    """Return the first points of a Sobol' sequence, or independent ones in too many dimensions."""
    sampler = Sobol() if dim <= Sobol.max_dim else IID()
    return point_sets(sampler, streams.keys(key, 1), 0, 1 << (n - 1).bit_length(), dim)[0, :n]


def _extreme_rows(columns: Array, n: int) -> Array:
    """Return up to n rows: each column's highest and lowest, then its next, and so on."""
    depth = min(max(n // len(columns), 1), columns.shape[1])
    ends = []
    for column in columns:
        for side in (column, -column):
            least = np.argpartition(side, depth - 1)[:depth]
            ends.append(least[np.argsort(side[least], kind="stable")])
    rows = np.array(ends).T.ravel()
    return rows[np.sort(np.unique(rows, return_index=True)[1])][:n]


def inner_tails(y: Array, dim: int, key: int) -> tuple[Array, ...]:
    """Return stretched inner normals in some scenarios, which stand for no probability."""
    n, rng = len(y), streams.generator(key)
    z = spread_out(normals(n, dim, key), np.zeros(n, bool), np.ones(n, bool), rng)[0]
    return y, z, np.full(n, INNER_STRETCH), np.zeros(n), tail_ratios(z)


def follow_up(
    y: Array, z: Array, weights: Array, nearby: int, rng: np.random.Generator
) -> tuple[Array, ...]:
    """Return two new evaluations in each outlier's scenario, and some more points near them.

    The first tell a misfit from inner noise, and have the outliers' `weights`.
    The others show the proxy where the outcome begins.
    """
    picks = np.arange(nearby) % len(y)

    def near(x: Array, anew: Array) -> Array:
        # This step leaves the normal law as it is, so coordinates that do not matter relax.
        kept = rng.uniform(0.7, 1, (nearby, 1)) * ~anew[:, None]
        return kept * x[picks] + np.sqrt(1 - kept**2) * rng.standard_normal((nearby, x.shape[1]))

    # Half of the points draw the less extreme kind of normal anew, to show whether it matters.
    table, half = y.dtype.kind == "i", rng.random(nearby) < 0.5
    inner = (tail_ratios(z) < (1 if table else tail_ratios(y)))[picks]
    around = y[picks] if table else near(y, half & inner).clip(-FARTHEST, FARTHEST)
    fresh = np.vstack([rng.standard_normal((2 * len(y), z.shape[1])), near(z, half & ~inner)])
    y, z = np.vstack([np.repeat(y, 2, axis=0), around]).astype(y.dtype), fresh.astype(np.float32)
    counts, z = [2 * len(weights), nearby], z.clip(-FARTHEST, FARTHEST)
    groups, ratios = np.repeat([REPEATED, NEARBY], counts), np.repeat([1.0, 0.0], counts)
    weights = np.r_[np.repeat(weights, 2), np.zeros(nearby)]
    return y, z, groups, weights, ratios


def differences(y: Array, z: Array) -> tuple[Array, ...]:
    """Return each of some points, followed by a small step along each of its inner normals."""
    dim = z.shape[1]
    z = (z[:, None] + _STEP * np.eye(dim + 1, dim, -1)).reshape(-1, dim).astype(np.float32)
    y, n = np.repeat(y, dim + 1, axis=0), len(z)
    return y, z, np.full(n, DIFFERENCE), np.zeros(n), np.zeros(n)


def gradients(searches: Sequence[Search], basis: Array) -> Array:
    """Return unit vectors, (count, dim), along the inner gradients of the scores X @ basis."""
    dim, each = searches[0].z.shape[1], []
    for part in filter(is_differencing, searches):
        scores = (part.values @ basis).T.reshape(-1, dim + 1)
        each.append(scores[:, 1:] - scores[:, :1])
    found = np.vstack([np.empty((0, dim)), *each])
    lengths = np.linalg.norm(found, axis=1)
    return found[lengths > 0] / lengths[lengths > 0, None]
