"""Fit the proxy to a store's evaluations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.estimator import search
from nestqmc.nested.estimator.density import tail_ratios
from nestqmc.nested.estimator.evaluator import Evaluator
from nestqmc.nested.estimator.functionals import Functional
from nestqmc.nested.estimator.proxy import Fit, Spread, blank, fit_rest, fit_whole, spread_of
from nestqmc.nested.estimator.rare import rare_outcomes
from nestqmc.nested.estimator.store import Round, Sample, Search, Store

# The least weight of a row in a fit, so that the proxy still follows g far from the threshold.
_LEAST_RELEVANCE = 0.03
# The least likelihood ratio by which a row's inner normals lower its weight.
_LEAST_RATIO = 1e-3
# After its first few rounds, a run fits the proxy again when its cost has grown by this factor.
_REFIT = 1.5
# From this inner size on, a round's means tell h more than the evaluations that are kept.
_MANY_POINTS = 8
# Fewer inner means than this would add more noise to h than they take from its misfit.
_FEWEST_MEANS = 128
# Numbers in the columns of one regression: 32 MB.
_MOST_NUMBERS = 2**22


@dataclass(frozen=True)
class Evaluations:
    """Single evaluations, with their columns for a regression. The rest is as in `Search`."""

    y: Array
    columns: Array
    values: Array
    groups: Array
    weights: Array
    inner_ratios: Array

    def __getitem__(self, rows: Array) -> "Evaluations":
        return Evaluations(*(getattr(self, x.name)[rows] for x in fields(self)))


@dataclass(frozen=True)
class Trained:
    """A proxy, and at some evaluations: E F, X − F, its usual size, and their relevance."""

    proxy: Fit
    rows: Evaluations
    means: Array
    residuals: Array
    spread: Spread
    relevance: Array
    # What the run had cost when the proxy was fitted.
    cost: float

    @property
    def z(self) -> Array:
        """The rows' inner normals."""
        return self.rows.columns[:, self.proxy.whole.outer :]

    def departures(self) -> Array:
        """Return how far each X lies from its mean, or from the usual X if that is nearer."""
        return np.minimum(*(np.abs(self.rows.values - x) for x in (self.means, self.proxy.centre)))

    def outlyingness(self) -> Array:
        """Return each residual's size over the usual one."""
        return np.abs(self.residuals) / self.spread(self.means)


@dataclass(frozen=True)
class Trainer:
    """Fits proxies to a store, for some quantities, in a time that suits a run of this `cost`."""

    store: Store
    evaluator: Evaluator
    functionals: Sequence[Functional]
    cost: float
    rng: np.random.Generator

    @property
    def most_rows(self) -> int:
        """The rows of one regression."""
        width = len(self.store.features) + self.evaluator.problem.inner_dim
        return int(min(np.clip(20 * self.cost**0.5, 2**10, 2**13), _MOST_NUMBERS / width))

    def train(self) -> Trained:
        """Improve the last round's proxy on all the evaluations."""
        store, rows, outer = self.store, self._evaluations(), len(self.store.features)
        last, z = store.rounds[-1] if store.rounds else None, rows.columns[:, outer:]
        used = np.ones(len(z), bool)

        def afresh() -> Fit:
            return blank(rows.values[used], rows.groups[used] == search.ORDINARY, outer, z.shape[1])

        if not last or self._gives_up_rare_outcomes():
            proxy = afresh()
        elif len(store.rounds) > 3 and store.cost < _REFIT * last.fitted_at:
            return self._trained(last.proxy, rows, last.fitted_at)
        else:
            proxy = last.proxy.with_rare(None)
        departures = (rows.values - x for x in (proxy.centre, proxy.mean(rows.columns.T[:outer])))
        steps, searched = None, (rows.weights > 0) & (rows.groups < search.NEARBY)
        if found := rare_outcomes(
            rows.columns[:, :outer], z, rows.inner_ratios, searched, *departures
        ):
            steps, used = found[0], ~found[1]
            proxy = proxy if last and last.proxy.rare else afresh()
        elif last and store.bulk_only:
            bulk = (last.inner.ratios(z.T) >= 1) & (tail_ratios(z) > 0.1)
            used = bulk if bulk.sum() > _FEWEST_MEANS else used
        proxy = self._improved(proxy, rows, self._thinned(rows, used, proxy))
        means = [x for part in store.rounds[-2:] for x in self._means(part)]
        return self._trained(self._with_means(proxy.with_rare(steps), means), rows, store.cost)

    def _improved(self, proxy: Fit, rows: Evaluations, used: Array) -> Fit:
        x = np.ascontiguousarray(rows.columns[used].T)
        # The variance that matters is under the true law, but a rare outcome must still show.
        weights = tail_ratios(x[proxy.whole.outer :].T).clip(_LEAST_RATIO, 1)
        data = x, rows.values[used], weights, rows.groups[used]
        gradients = search.gradients(self.store.searches)
        return fit_whole(proxy, *data, gradients, self._relevance, self.rng)

    def _gives_up_rare_outcomes(self) -> bool:
        """Leave rare inner outcomes to importance sampling, if F has only added to their noise."""
        store, last = self.store, self.store.rounds[-1]
        # The first round's proxy has not yet seen the search around them.
        if (
            last.proxy.rare
            or store.bulk_only
            or len(store.rounds) < 2
            or len(last.inner.shares) < 2
        ):
            return False
        plain, controlled = last.noise()
        store.bulk_only = bool(controlled > plain)
        return store.bulk_only

    def _trained(self, proxy: Fit, rows: Evaluations, cost: float) -> Trained:
        means = proxy.mean(rows.columns.T[: proxy.whole.outer])
        residuals = proxy.residuals(rows.columns.T, rows.values)
        usual = rows.groups <= search.OUTER_SHIFT
        spread = spread_of(means[usual], (residuals * rows.inner_ratios)[usual], proxy.scale)
        return Trained(proxy, rows, means, residuals, spread, self._relevance(means), cost)

    def cross_fitted(self) -> list[Fit]:
        """Return a proxy for each half of the last round's scenarios, fitted on the other half."""
        *before, last = self.store.rounds
        earlier = [x for part in before[-1:] for x in self._means(part)]
        folds = [self._means(last, fold, least=0) for fold in (1, 0)]
        return [self._with_means(last.proxy, earlier + fold) for fold in folds]

    def _relevance(self, h: Array) -> Array:
        if not self.store.rounds:
            return np.ones(len(h))
        pairs = zip(self.functionals, self.store.rounds[-1].regions, strict=True)
        return _LEAST_RELEVANCE + np.max([f.relevance(h, *around) for f, around in pairs], axis=0)

    def _evaluations(self) -> Evaluations:
        """Return the searches' evaluations, and a regression's worth of the latest rounds'."""
        searches = (x for x in self.store.searches if not search.is_differencing(x))
        parts, room = [self._of_search(x) for x in searches], self.most_rows
        for part in self.store.rounds[::-1]:
            if room < self.most_rows // 16 or not part.samples:
                break
            share = min(room * 2 / 3 / sum(x.values.size for x in part.samples), 1)
            found = [self._of_sample(x, math.ceil(share * len(x.z))) for x in part.samples]
            parts, room = parts + found, room - sum(len(x.y) for x in found)
        rows = (np.concatenate([getattr(x, f.name) for x in parts]) for f in fields(Evaluations))
        return Evaluations(*rows)

    def _of_search(self, part: Search) -> Evaluations:
        columns = np.hstack([self.evaluator.scenarios(self.store, part.y)[1].T, part.z])
        known, weights = part.known(), part.weights
        if search.is_exploring(part):
            weights = weights * len(part.y) / search.explored(self.store.searches)
        else:
            # A repeated scenario needs both of its values.
            pairs = known[: np.sum(part.groups == search.REPEATED)].reshape(-1, 2)
            pairs &= pairs.all(axis=1, keepdims=True)
        rows = Evaluations(part.y, columns, part.values, part.groups, weights, part.inner_ratios)
        return rows if known.all() else rows[known]

    def _of_sample(self, part: Sample, n: int) -> Evaluations:
        x = self.evaluator.scenarios(self.store, part.y[:n])[1].T
        y, x = (np.repeat(array, part.z.shape[1], axis=0) for array in (part.y[:n], x))
        values, groups = part.values[:n].ravel(), np.full(len(y), search.ORDINARY)
        columns, ratios = np.hstack([x, part.z[:n].reshape(len(y), -1)]), part.inner_ratios[:n]
        found = Evaluations(y, columns, values, groups, np.zeros(len(y)), ratios.ravel())
        return found[np.isfinite(values)]

    def _thinned(self, rows: Evaluations, used: Array, proxy: Fit) -> Array:
        """Return about a regression's worth of the rows in use, with the proxy's outliers."""
        if used.sum() <= self.most_rows:
            return used
        # Searches show the tails, but the rounds' rows lie where the quantity is decided.
        chances = np.where(rows.weights > 0, 1.0, 3.0) * used
        keep = self.rng.random(len(chances)) < self.most_rows * chances / chances.sum()
        sizes = np.abs(proxy.residuals(rows.columns.T, rows.values)) * used
        keep[np.argsort(-sizes)[: self.most_rows // 32]] = True
        followed = np.flatnonzero((rows.groups >= search.NEARBY) & used)
        keep[followed[-self.most_rows // 2 :]] = True
        return keep & used

    def _means(
        self, part: Round, fold: int | None = None, least: int = _MANY_POINTS
    ) -> list[tuple[Array, Array]]:
        """Return features and estimates of g, from a round's samples of at least an inner size."""
        found, room = [], self.most_rows
        for sample, means in list(zip(part.samples, part.inner_means(), strict=True))[::-1]:
            rows = np.flatnonzero(np.full(len(means), fold is None) | (sample.numbers % 2 == fold))
            if sample.size >= least and len(rows := rows[:room]) > 1:
                x = self.evaluator.scenarios(self.store, sample.y[rows])[1]
                found.append((x, means[rows].mean(axis=(1, 2))))
                room -= len(rows)
        return found

    def _with_means(self, proxy: Fit, samples: list[tuple[Array, Array]]) -> Fit:
        if sum(len(g) for _, g in samples) < _FEWEST_MEANS:
            return proxy
        weights = []
        for x, g in samples:
            near = self._relevance(h := proxy.mean(x))
            weights.append(near / (np.average(((g - h) / proxy.scale) ** 2, weights=near) + 1e-28))
        x, g = (np.concatenate(arrays, axis=-1) for arrays in zip(*samples, strict=True))
        return fit_rest(proxy, x, g, np.concatenate(weights), self.rng)


def with_row_means(h: Array, rounds: Sequence[Round], spread: Spread) -> tuple[Array, Array, float]:
    """Move h in each row of a table towards the inner means that the row has had.

    Return it with each row's variance of g − h, and that of a row that has had none. Both are in
    units of the squared spread.
    """
    sizes, h = spread(h), h.copy()
    samples: list[tuple[Sample, Array]] = []
    for part in (x for x in rounds if x.samples):
        samples += zip(part.samples, (x.mean(axis=2) for x in part.inner_means()), strict=True)
    pairs = [(x - h[part.numbers, None]) / sizes[part.numbers, None] for part, x in samples]
    prior = max(float(np.concatenate(pairs).prod(axis=1).mean()), 1e-6) if pairs else 0.5
    variances = np.full(len(h), prior)
    for sample, means in samples:
        a, b = (means.T - h[rows := sample.numbers]) / sizes[rows]
        noise = np.mean(np.square(a - b)) / 4 + 1e-30
        # A Kalman update. Misfits have heavy tails, so one that both means show is believed.
        before = np.maximum(variances[rows], a * b - 4 * noise)
        gain = before / (before + noise)
        h[rows] += gain * (a + b) / 2 * sizes[rows]
        variances[rows] = gain * noise
    return h, variances, prior
