"""What the proxy predicts of each quantity's link: on a pool, on a table, or at given points."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.estimator.density import Density, standard
from nestqmc.nested.estimator.functionals import Functional, by_link
from nestqmc.nested.estimator.pool import Pool
from nestqmc.nested.estimator.proxy import ResidualScale, VectorFit, read_folds
from nestqmc.nested.estimator.store import Round, Search
from nestqmc.nested.estimator.training import Trained, Trainer
from nestqmc.nested.problem import table_of
from nestqmc.samplers import Sampler

# "A little further out" multiplies the features by the first number, and "nearer" by the second. A
# fitted step misplaces its edge by a few percent, and a thin shell is the cheaper to sample.
_FURTHER, _NEARER = 1.3, 0.9


class Predictions(NamedTuple):
    """What is known of a link at some points, without evaluating them."""

    # Their likelihood ratios in the pool.
    ratios: Array
    h: Array
    # h a little further out, a little nearer the centre, and under the last round's proxy.
    further: Array
    nearer: Array
    earlier: Array
    # The deviation of g − h in a table's row, given its inner means so far. Elsewhere it is 0.
    deviations: Array


def _predict(
    links: Sequence[Functional], proxy: VectorFit, earlier: VectorFit | None, x: Array, *_: Array
) -> Array:
    """Return for each link in turn: h, h further out, h nearer, and the earlier h."""
    constants = [np.full(x.shape[1], part.centre) for part in proxy.parts]
    moved = (proxy(np.vstack([x[:1], factor * x[1:]])) for factor in (_FURTHER, _NEARER))
    each = proxy(x), *moved, earlier(x) if earlier else proxy.outputs(constants)
    return np.array([f.link.of(h) for f in links for h in each])


class Predictor:
    """Reads a newly trained proxy. Each method returns the predictions for each quantity."""

    def __init__(self, trainer: Trainer, trained: Trained, sampler: Sampler, key: int) -> None:
        self._store, self._evaluator = store, evaluator = trainer.store, trainer.evaluator
        self._functionals, self._trained = trainer.functionals, trained
        self._table = table_of(evaluator.integrand.problem)
        self._table_pool = Pool(evaluator.integrand, store.features, sampler, standard(1), key)
        self._links = {f.link.key: f for f in self._functionals}
        proxies = trained.proxy, store.rounds[-1].proxy if store.rounds else None
        self._predict = functools.partial(_predict, list(self._links.values()), *proxies)

    def on_pool(self, pool: Pool, count: int) -> list[Predictions]:
        """Predict at a pool's first points, or else at all of a table's rows."""
        return self.rows if self._table else self._scan(pool, count)

    def at(self, outer: Density, y: Array) -> list[Predictions]:
        """Predict at outer normals, whose ratios are those under a density, or at row numbers."""
        if self._table:
            return [Predictions(*(x[y[:, 0]] for x in own)) for own in self.rows]
        if not len(y):
            return [Predictions(*np.empty((6, 0)))] * len(self._functionals)
        x = self._evaluator.features_at(self._store, y)
        return self._by_quantity(outer.ratios(y.T.astype(float)), self._predict(x))

    @functools.cached_property
    def updated_rows(self) -> tuple[Array, Array, float]:
        """What `with_row_means` makes of all of a table's rows."""
        assert self._table
        store, read = self._store, functools.partial(read_folds, [[self._trained.proxy]])
        h = self._evaluator.scan(store, self._table_pool, read, len(self._table.rows))[1:].T
        return with_row_means(
            h,
            store.searches if self._evaluator.integrand.exact else [],
            store.rounds,
            self._functionals[0],
            self._trained.links[0].spread,
        )

    @functools.cached_property
    def rows(self) -> list[Predictions]:
        """The predictions for all of a table's rows, given their inner means so far."""
        updated, variances, prior = self.updated_rows
        fitted = self._scan(self._table_pool, len(updated))
        unknown = np.minimum(variances / prior, 1)

        def of_link(f: Functional) -> Predictions:
            number, h = self._functionals.index(f), f.link.of(updated)
            own, spread = fitted[number], self._trained.links[number].spread
            others = (h + (x - own.h) * unknown for x in (own.further, own.nearer, own.earlier))
            return Predictions._make([own.ratios, h, *others, variances**0.5 * spread(own.h)])

        return by_link(self._functionals, of_link)

    def _scan(self, pool: Pool, count: int) -> list[Predictions]:
        found = self._evaluator.scan(self._store, pool, self._predict, count)
        return self._by_quantity(found[0] * count, found[1:])

    def _by_quantity(self, ratios: Array, predicted: Array) -> list[Predictions]:
        each, none = np.split(predicted, len(self._links)), np.zeros(len(ratios))
        found = [Predictions._make([ratios, *x, none]) for x in each]
        by_key = dict(zip(self._links, found, strict=True))
        return [by_key[f.link.key] for f in self._functionals]


def with_row_means(
    h: Array,
    exact: Sequence[Search],
    rounds: Sequence[Round],
    functional: Functional,
    spread: ResidualScale,
) -> tuple[Array, Array, float]:
    """Move h in each row of a table towards the row's inner means, or to its `exact` value.

    Return it with each row's variance of g − h in a functional's link, and that of a row that has
    had none. Both are in units of the squared spread.
    """
    sizes, h = spread(functional.link.of(h)), h.copy()
    for part in exact:
        h[part.y[part.known(), 0]] = part.values[part.known()]
    samples = [
        (sample.numbers, means)
        for part in rounds
        for sample, means in zip(part.samples, part.inner_means(), strict=True)
    ]

    def residuals(rows: Array, means: Array) -> Array:
        return (
            functional.link.residuals(
                functional.link.read(h[rows, None]), functional.link.read(means)
            ).T
            / sizes[rows]
        )

    products = [residuals(*x).prod(axis=0) for x in samples]
    prior = max(float(np.concatenate(products).mean()), 1e-6) if samples else 0.5
    variances = np.full(len(h), prior)
    for rows, means in samples:
        a, b = residuals(rows, means)
        noise = np.mean(np.square(a - b)) / 4 + 1e-30
        # A Kalman update.
        gain = variances[rows] / (variances[rows] + noise)
        h[rows] += gain[:, None] * (means.mean(axis=1) - h[rows])
        variances[rows] = gain * noise
    return h, variances, prior
