"""Fit the proxy to a store's evaluations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.estimator import search
from nestqmc.nested.estimator.density import tail_ratios
from nestqmc.nested.estimator.derived import Asked
from nestqmc.nested.estimator.evaluator import Evaluator
from nestqmc.nested.estimator.functionals import Functional, by_link
from nestqmc.nested.estimator.links import SumWithOutput
from nestqmc.nested.estimator.network import Network
from nestqmc.nested.estimator.proxy import (
    Fit,
    ResidualScale,
    VectorFit,
    blank,
    centre_and_scale,
    fit_control,
    fit_residual,
    residual_scale,
    unfitted,
    with_differences,
)
from nestqmc.nested.estimator.rare import rare_outcomes
from nestqmc.nested.estimator.regressor import Regressor
from nestqmc.nested.estimator.store import Round, Sample, Search, Store

# The least likelihood ratio by which a row's inner normals lower its weight.
_LEAST_RATIO = 1e-3
# After its first few rounds, a run fits the proxy again when its cost has grown by this factor.
_REFIT = 1.4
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
class Residuals:
    """A part of the proxy, or a link, at some evaluations: X, E F, X − F and its usual size."""

    values: Array
    means: Array
    residuals: Array
    spread: ResidualScale
    # That of X.
    scale: float

    def studentised(self) -> Array:
        """Return each residual's size over the usual one."""
        return np.abs(self.residuals) / self.spread(self.means)


@dataclass(frozen=True)
class Trained:
    """A proxy, some evaluations, and their residuals in each part and in each quantity's link."""

    proxy: VectorFit
    rows: Evaluations
    parts: list[Residuals]
    links: list[Residuals]
    # What the run had cost when the proxy was fitted.
    cost: float

    @property
    def z(self) -> Array:
        """The rows' inner normals."""
        return self.rows.columns[:, self.proxy.parts[0].control.outer :]

    def departures(self, part: int) -> Array:
        """Return how far each X lies from its mean, or from the usual X if that is nearer."""
        own, centre = self.parts[part], self.proxy.parts[part].centre
        return np.minimum(np.abs(own.values - own.means), np.abs(own.values - centre))


def _scaled(start: Network, rows: Evaluations) -> Network:
    """Return an earlier run's F times its regression coefficient, so that a stale one fades."""
    pairs = np.array([start(rows.columns.T), rows.values])
    (variance, covariance), _ = np.cov(pairs, aweights=rows.inner_ratios + _LEAST_RATIO)
    return replace(start, heights=start.heights * (covariance / variance if variance else 0))


@dataclass(frozen=True)
class Trainer:
    """Fits proxies to a store, for some quantities, in a time that suits a run of this `cost`."""

    store: Store
    evaluator: Evaluator
    asked: Asked
    # Those of the underlying quantities.
    functionals: Sequence[Functional]
    cost: float
    rng: np.random.Generator
    # The user's regressor, if any.
    model: Any = None
    # Whether the finished rounds meet the tolerance, so that their proxy needs no improving.
    sufficient: bool = False

    @property
    def most_rows(self) -> int:
        """The rows of one regression."""
        integrand = self.evaluator.integrand
        width = len(self.store.features) + integrand.proxy_dim + integrand.outputs
        wanted = 20 * math.sqrt(self.cost / integrand.row_price)
        return int(min(np.clip(wanted, 2**10, 2**13), _MOST_NUMBERS / width))

    def train(self) -> Trained:
        """Improve the last round's proxy on all the evaluations."""
        store, rows = self.store, self._evaluations()
        if last := store.rounds[-1] if store.rounds else None:
            proxy = last.proxy
            if self.sufficient or (len(store.rounds) > 3 and store.cost < _REFIT * last.fitted_at):
                return self._trained(proxy, rows, last.fitted_at)
        else:
            usual, links = rows.groups == search.ORDINARY, {f.link.key for f in self.functionals}
            proxy = unfitted(rows.values, usual, self._combinations(rows.values), len(links))
        parts = [self._part(proxy, k, rows) for k in range(proxy.basis.shape[1])]
        means = [x for part in store.rounds[-2:] for x in self._means(part)]
        proxy = replace(proxy, parts=parts)
        proxy = (
            self._with_means(proxy, means)
            if self.model is None
            else self._with_model(proxy, rows, means)
        )
        return self._trained(proxy, rows, store.cost)

    def _with_model(
        self, proxy: VectorFit, rows: Evaluations, means: list[tuple[Array, Array]]
    ) -> VectorFit:
        """Fit the user's regressor to the controlled evaluations, and to the inner means."""
        x, matrix = rows.columns.T[: len(self.store.features)], self.store.features.to_columns()
        scenarios, parts = (matrix @ np.hstack([x, *(own for own, _ in means)])).T, []
        for part, weights in zip(proxy.parts, proxy.basis.T, strict=True):
            residuals = part.residuals(rows.columns.T, rows.values @ weights)
            singles = part.mean(x) + rows.inner_ratios * residuals
            targets = np.concatenate([singles, *(g @ weights for _, g in means)])
            parts.append(
                replace(part, regressor=Regressor(scenarios, targets, matrix).fit(self.model))
            )
        return replace(proxy, parts=parts)

    def _combinations(self, x: Array) -> Array:
        """Return the linear combinations of the outputs to fit, given samples of X."""
        # The contributions to a shortfall have the same link, but each reads its own output too.
        shared = by_link(self.functionals, lambda f: f.link.combinations(x))
        each = [
            f.link.combinations(x) if isinstance(f.link, SumWithOutput) else own
            for f, own in zip(self.functionals, shared, strict=True)
        ]
        compared = [np.vstack([each[k] for k in formula.parts]) for formula in self.asked.formulas]
        return with_differences(np.vstack(each), compared, x)

    def _part(self, proxy: VectorFit, number: int, rows: Evaluations) -> Fit:
        """Return F for one of the proxy's scores."""
        store, outer, basis = self.store, len(self.store.features), proxy.basis[:, [number]]
        rows, z = replace(rows, values=rows.values @ basis[:, 0]), rows.columns[:, outer:]
        used, steps, x = np.ones(len(z), bool), None, rows.columns[:, :outer]
        whole, start = (
            rows.values,
            _scaled(store.start.control_of(basis[:, 0]), rows) if store.start else None,
        )
        if start:
            rows = replace(rows, values=whole - start(rows.columns.T))

        def constant() -> Fit:
            usual = rows.groups[used] == search.ORDINARY
            found = blank(whole[used], usual, outer, z.shape[1])
            found = replace(found, centre=centre_and_scale(rows.values[used], usual)[0])
            # The first column is the model's own approximation, which holds far past the rows.
            found.control.free[0, 1:2] = bool(self.evaluator.integrand.approximation)
            return found

        fit = (
            proxy.parts[number].with_rare(None).with_last(len(start.kinds) if start else 0, None)
            if proxy.parts
            else constant()
        )
        departures = (rows.values - usual for usual in (fit.centre, fit.mean(x.T)))
        searched = (rows.weights > 0) & (rows.groups < search.NEARBY)
        if z.size and (found := rare_outcomes(x, z, rows.inner_ratios, searched, *departures)):
            steps, used = found[0], ~found[1]
            fit = fit if proxy.parts and proxy.parts[number].rare else constant()
        elif self._only_added_noise():
            # Rare outcomes that no ridge can follow are left to importance sampling.
            bulk = (store.rounds[-1].inner.ratios(z.T) >= 1) & (tail_ratios(z) > 0.1)
            used = bulk if bulk[rows.groups == search.ORDINARY].any() else used
            fit = constant()
        used = self._thinned(rows, used, fit)
        columns = rows.columns.T.compress(used, axis=1)
        # The variance that matters is under the true law, but a rare outcome must still show.
        weights = tail_ratios(z[used]).clip(_LEAST_RATIO, 1)
        data = columns, rows.values[used], weights, rows.groups[used]
        gradients = search.gradients(store.searches, basis)
        known = start(columns[:outer]) if start else 0.0
        fit = fit_control(fit, *data, gradients, self.rng, known, screen=proxy.basis.shape[1] > 1)
        return fit.with_last(0, start).with_rare(steps)

    def _only_added_noise(self) -> bool:
        """Say whether F has failed as a control variate in a round that sampled rare outcomes."""
        return any(len(x.inner.shares) > 1 and not x.controlled for x in self.store.rounds[1:])

    def _trained(self, proxy: VectorFit, rows: Evaluations, cost: float) -> Trained:
        usual, columns = rows.groups <= search.OUTER_SHIFT, rows.columns.T

        def summary(values: Array, means: Array, residuals: Array) -> Residuals:
            scale = centre_and_scale(values, rows.groups == search.ORDINARY)[1]
            spread = residual_scale(means[usual], (residuals * rows.inner_ratios)[usual], scale)
            return Residuals(values, means, residuals, spread, scale)

        def of_link(f: Functional) -> Residuals:
            mean, other = f.link.read(h), f.link.read(moved)
            return summary(f.link.of(rows.values), f.link(mean), f.link.residuals(mean, other))

        parts = [
            summary(x, part.mean(columns[: part.control.outer]), part.residuals(columns, x))
            for part, x in zip(proxy.parts, (rows.values @ proxy.basis).T, strict=True)
        ]
        h = proxy.outputs([x.means for x in parts])
        moved = h + (rows.values - proxy.outputs([x.values - x.residuals for x in parts]))
        if self.model is not None:
            # What F explains and the regressor does not must count as a misfit.
            h = proxy(columns[: len(self.store.features)])
        links = by_link(self.functionals, of_link)
        return Trained(proxy, rows, parts, links, cost)

    def cross_fitted(self) -> list[VectorFit]:
        """Return a proxy for each half of the last round's scenarios, fitted on the other half."""
        *before, last = self.store.rounds
        earlier = [x for part in before[-1:] for x in self._means(part)]
        folds = [self._means(last, fold, least=0) for fold in (1, 0)]
        return [self._with_means(last.proxy, earlier + fold) for fold in folds]

    def _evaluations(self) -> Evaluations:
        """Return the searches' evaluations, and a regression's worth of the latest rounds'."""
        searches = (x for x in self.store.searches if not search.is_differencing(x))
        parts, room = [self._of_search(x) for x in searches], self.most_rows
        for part in self.store.rounds[::-1]:
            if room < self.most_rows // 16 or not part.samples:
                break
            share = min(room * 2 / 3 / sum(x.inner_ratios.size for x in part.samples), 1)
            own = [self._of_sample(x, math.ceil(share * len(x.z))) for x in part.samples]
            parts, room = parts + own, room - sum(len(x.y) for x in own)
        each = [[getattr(x, f.name) for x in parts] for f in fields(Evaluations)]
        # The proxy reads them column by column.
        shapes = ((sum(map(len, x)), *x[0].shape[1:]) for x in each)
        rows = (
            np.concatenate(x, out=np.empty(n, np.result_type(*x), "F"))
            for x, n in zip(each, shapes, strict=True)
        )
        return Evaluations(*rows)

    def _of_search(self, part: Search) -> Evaluations:
        columns = np.hstack([self.evaluator.features_at(self.store, part.y).T, part.z])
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
        x = self.evaluator.features_at(self.store, part.y[:n]).T
        y, x = (np.repeat(array, part.z.shape[1], axis=0) for array in (part.y[:n], x))
        values, groups = part.values[:n].reshape(len(y), -1), np.full(len(y), search.ORDINARY)
        columns, ratios = (
            np.hstack([x, part.z[:n].reshape(len(y), part.z.shape[2])]),
            part.inner_ratios[:n],
        )
        found = Evaluations(y, columns, values, groups, np.zeros(len(y)), ratios.ravel())
        return found[np.isfinite(values[:, 0])]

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
                x = self.evaluator.features_at(self.store, sample.y[rows])
                found.append((x, means[rows].mean(axis=1)))
                room -= len(rows)
        return found

    def _with_means(self, proxy: VectorFit, samples: list[tuple[Array, Array]]) -> VectorFit:
        if sum(len(g) for _, g in samples) < _FEWEST_MEANS:
            return proxy
        weights, scales = [], [part.scale for part in proxy.parts]
        for x, g in samples:
            misses = (
                g @ proxy.basis - np.transpose([part.mean(x) for part in proxy.parts])
            ) / scales
            weights.append(
                np.repeat(1 / (np.mean(misses**2, axis=0)[:, None] + 1e-28), len(g), axis=1)
            )
        x, scores = (
            np.hstack([x for x, _ in samples]),
            np.vstack([g for _, g in samples]) @ proxy.basis,
        )
        each = zip(proxy.parts, scores.T, np.hstack(weights), strict=True)
        return replace(proxy, parts=[fit_residual(part, x, g, w, self.rng) for part, g, w in each])
