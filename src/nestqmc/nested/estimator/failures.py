"""Tell stray failures of the model, which the proxy can stand in for, from systematic ones."""

import math

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.estimator.evaluator import Evaluator
from nestqmc.nested.estimator.functionals import Functional
from nestqmc.nested.estimator.store import Store

# At most one in so many runs whose failures are random is doubted for them.
_ODDS = 200
# Scenarios of one part that are compared, beyond those that failed.
_COMPARED = 2**12


def are_clustered(store: Store, evaluator: Evaluator, functional: Functional, number: int) -> bool:
    """Say whether failures depend on the inputs, where the quantity of this `number` is decided.

    These are score tests that they are missing completely at random: whether they are more common
    there than elsewhere, and whether they there go with h, with a feature, or with F.
    """
    if store.counts[1] == store.counts[2]:
        return False
    last, parts = store.finished()[-1], []
    for search in store.searches:
        parts.append(
            (search.y[~search.far], np.c_[~search.known(), np.zeros(len(search.y))][~search.far])
        )
    parts += [(x.y, x.failed) for part in store.finished() for x in part.samples]
    y, failed, weights = map(np.concatenate, zip(*(_thinned(*x) for x in parts), strict=True))
    x = evaluator.features_at(store, y)
    h = functional.link.of(last.proxy(x))
    near = functional.local_weights(h, *last.regions[number]) > 0.5
    shares, by_inner = failed.T
    scores = [max(_score(shares, near, weights), 0)]
    if near.any():
        shares, by_inner, weights = shares[near], by_inner[near], weights[near]
        ranks = [_ranks(column, weights) for column in np.vstack([h, x[1:]])[:, near]]
        # A model may fail at both ends of a column.
        ends = [np.abs(column - np.average(column, weights=weights)) for column in ranks]
        scores += [abs(_score(shares, column, weights)) for column in (*ranks, *ends)]
        inner = by_inner / np.maximum(shares, 1e-300)
        scores.append(abs(inner.sum()) / (np.linalg.norm(inner) or 1))
    # Hoeffding's bound, with Bonferroni's correction.
    return max(scores) ** 2 > 2 * math.log(_ODDS * len(scores) / 2)


def _thinned(y: Array, failed: Array) -> tuple[Array, Array, Array]:
    """Return the scenarios that had a failure and some others, with how many each stands for."""
    step, lost = len(y) // _COMPARED + 1, failed[:, 0] > 0
    kept = lost | (np.arange(len(y)) % step == 0)
    return y[kept], failed[kept], np.where(lost, 1, step)[kept]


def _ranks(values: Array, weights: Array) -> Array:
    """Return the weight below each value, with half of its own."""
    places = np.unique(values, return_inverse=True)[1]
    masses = np.bincount(places, weights)
    return (masses.cumsum() - masses / 2)[places]


def _score(shares: Array, column: Array, weights: Array) -> float:
    """Return the covariance of the shares that failed with a column, over its standard error."""
    centred = column - np.average(column, weights=weights)
    # If the column is skewed, a few failures may all lie on its narrow side by chance.
    expected = np.linalg.norm(shares) * math.sqrt(np.average(centred**2, weights=weights))
    return float(shares @ centred / (max(np.linalg.norm(shares * centred), expected) or 1))
