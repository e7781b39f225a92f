"""Design a round from all the evaluations before it: its sizes, and which scenarios it takes."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.nested.estimator import importance, search
from nestqmc.nested.estimator.correction import smoothing
from nestqmc.nested.estimator.density import Density, standard
from nestqmc.nested.estimator.evaluator import Evaluator
from nestqmc.nested.estimator.functionals import Functional, Law, law_of
from nestqmc.nested.estimator.network import K
from nestqmc.nested.estimator.pool import REPLICATES, Pool, priority_sample
from nestqmc.nested.estimator.proxy import Fit, Spread, read_folds
from nestqmc.nested.estimator.store import Round, Search, Store
from nestqmc.nested.estimator.training import Trainer
from nestqmc.nested.method import Auto, Method
from nestqmc.nested.problem import table_of
from nestqmc.samplers import streams
from nestqmc.samplers.base import most_points
from nestqmc.samplers.mixture import effective_size

# A residual of this many times its usual size is an outlier.
_OUTLIER = 4
# Scenarios are drawn from five densities. The first follows the influence of a residual on the
# quantity. The others are defensive: where f(h) changes a little further out, where it has changed
# since the last fit, the pool's density, and the true law. These are their usual shares.
_SHARES = np.array([K("S0", 0.4), K("S1", 0.15), K("S2", 0.15), K("S3", 0.2), K("S4", 0.1)])
# "A little further out" multiplies the features by this.
_FURTHER = 1.3
# Features of a round's scenarios, or normals of one scenario, that are held at once: 32 MB.
_MOST_NUMBERS = 2**22
# A round's scenarios, which stay in the store.
_MOST_SCENARIOS = 2**17


@dataclass(frozen=True)
class _Aim:
    """A quantity's functional, with its threshold and the scale of the tail under the proxy."""

    functional: Functional
    at: float
    scale: float
    # Near the threshold: the deviations of g − h, and of an inner mean of `size` points, whose
    # variance falls as the power `rate` of the size.
    misfit: float
    noise: float
    size: int
    rate: float

    def noise_at(self, size: int) -> float:
        return self.noise * (self.size / size) ** (self.rate / 2)

    def wants_more_points(self, size: int, n: float) -> bool:
        """Say whether the noise exceeds the misfit, or would bias an estimate from n scenarios."""
        return self.noise_at(size) > min(self.misfit, math.hypot(self.scale, self.misfit) / n**0.25)

    def change(self, h: Array, other: Array) -> Array:
        return np.abs(self.functional.f(other, self.at, 0) - self.functional.f(h, self.at, 0))

    def influence(self, h: Array, spread: Spread, n: int, size: int, least: float) -> Array:
        noise = self.noise_at(size)
        damping, width = smoothing(self.scale, self.misfit, noise, n)
        local = spread(h) / spread(np.array([self.at]))
        sizes = np.hypot(width, damping * math.hypot(noise, self.misfit) * local)
        return self.functional.influence(h, self.at, np.maximum(sizes, least))


class _Densities:
    """The five densities, over the true one. They are scaled to integrate to 1 on a pool."""

    def __init__(
        self, aims: Sequence[_Aim], emphasis: Array, spread: Spread, n: int, size: int, pool: Array
    ) -> None:
        weights, h, count = pool[0], pool[1], pool.shape[1]
        self._aims, self._design = aims, (spread, n, size)
        # No density can be narrower than the pool's points allow.
        k = min(n // 4, count - 1)
        self._least = [min(np.partition(np.abs(h - x.at), k)[k] / 2, 0.1 * x.scale) for x in aims]
        self._scores = self._unscaled(weights * count, pool[1:])
        totals = self._scores @ weights
        self._mixing = block_diag(emphasis, emphasis, emphasis, 1, 1) * (totals > 1e-200)
        self._mixing /= np.maximum(totals, 1e-200)

    def at(self, ratios: Array, readings: Array) -> Array:
        """Return the densities at points with these ratios in the pool, and these readings."""
        return self._mixing @ self._unscaled(ratios, readings)

    def on_pool(self, shares: Array) -> Array:
        """Return their mixture, at the pool's points."""
        return shares @ self._mixing @ self._scores

    def _unscaled(self, ratios: Array, readings: Array) -> Array:
        (h, *rivals), pairs = readings, zip(self._aims, self._least, strict=True)
        rows = [aim.influence(h, *self._design, least) for aim, least in pairs]
        rows += [aim.change(h, other) for other in rivals for aim in self._aims]
        return np.array([*rows, 1 / np.maximum(ratios, 1e-100), np.ones(len(h))])


def _readings(proxy: Fit, earlier: Fit | None, x: Array, numbers: Array | None = None) -> Array:
    """Return h, h a little further out, and the last round's h."""
    h, further = proxy(x), _FURTHER * x
    further[0] = 1
    return np.array([h, proxy(further), earlier(x) if earlier else np.full(len(h), proxy.centre)])


@dataclass(frozen=True)
class _Misfits:
    """Scenarios whose large residual came again: their weights, changes in f, and densities."""

    weights: Array
    changes: Array
    densities: Array


class Designer:
    """Fits the proxy to a store, and then designs what is to be evaluated next."""

    def __init__(self, trainer: Trainer, method: Method, key: int) -> None:
        self._store: Store = trainer.store
        self._evaluator: Evaluator = trainer.evaluator
        self._functionals, self._method, self._key = trainer.functionals, method, key
        self._rng, self._most_rows = trainer.rng, trainer.most_rows
        self._problem, self._table = self._evaluator.problem, table_of(self._evaluator.problem)
        self._last = self._store.rounds[-1] if self._store.rounds else None
        self._trained = trainer.train()
        self._read = functools.partial(
            _readings, self._trained.proxy, self._last.proxy if self._last else None
        )

    def follow_up(self, cost: float) -> Search | None:
        """Return a search around the largest outliers, if there are any."""
        rows, sizes = self._trained.rows, self._trained.outlyingness()
        weights, found = rows.weights * (rows.groups < search.NEARBY), np.flatnonzero(sizes > _OUTLIER)
        # The likelier of two outliers tells more about where such outcomes begin.
        found = found[np.argsort(-(sizes * (weights * rows.inner_ratios + 1e-9) ** 0.25)[found])]
        if not len(found := found[: int(min(cost // 8, 32))]):
            return None
        repeated = {y.tobytes() for y in rows.y[rows.groups == search.REPEATED]}
        weights = weights[found] * [y.tobytes() not in repeated for y in rows.y[found]]
        nearby = int(min(cost - 2 * len(found), 32 * len(found), self._most_rows // 4))
        return search.follow_up(rows.y[found], self._trained.z[found], weights, nearby, self._rng)

    def round(self, cost: float, emphasis: Array, final: bool) -> Round:
        """Return a round that costs at most `cost`, shared among the quantities by `emphasis`."""
        store, trained = self._store, self._trained
        (outer, law), inner = self._outer_density(emphasis), self._inner_density()
        aims = [self._aim(k, law) for k in range(len(emphasis))]
        pressing = [aims[k] for k in np.flatnonzero(emphasis >= 0.1 * emphasis.max())]
        n, size = self._sizes(cost, pressing, inner)

        pool = Pool(self._problem, store.features, self._method.outer, outer, self._key)
        count = self._pool_size(n)
        scanned = self._evaluator.scan(store, pool, self._read, count)
        weights, law = scanned[0], law_of(scanned[1], scanned[0])
        aims = [replace(x, at=x.functional.threshold(law)) for x in aims]
        densities = _Densities(aims, emphasis, trained.spread, n, size, scanned)
        misfits = self._misfits(aims, densities, outer)
        shares = self._shares(densities, outer, misfits)
        scores = densities.on_pool(shares) * weights + 1e-300
        numbers, chances = priority_sample(scores, self._uniforms(scanned[1]), n)

        kept = min(floor_power_of_two(max(self._most_rows / 3 / n, 1)), size // 2)
        return Round(
            y=pool.pick(count, numbers),
            numbers=numbers,
            weights=weights[numbers] / chances,
            chances=chances,
            keys=streams.keys(streams.address(self._key, "inner"), 2 * n).reshape(n, 2),
            values=np.zeros((n, 2, kept)),
            means=np.zeros((n, 2, 2, min(size // 2, 2))),
            size=size,
            cost=n * size,
            outer=outer,
            inner=inner,
            proxy=trained.proxy,
            final=final,
            focus=np.array([(x.at, 2 * max(x.scale, 2 * x.misfit)) for x in aims]),
            unseen=self._unseen(aims, law, misfits, n * shares, inner, n * size),
            missable=0.0 if n == count else min(3 / (n * (shares[3] / 2 + shares[4])), 1.0),
        )

    def _outer_density(self, emphasis: Array) -> tuple[Density, Law]:
        store, proxy = self._store, self._trained.proxy
        density = self._last.outer if self._last else standard(self._problem.outer_dim)
        if self._table:
            pool = Pool(self._problem, store.features, self._method.outer, density, self._key)
            read = functools.partial(read_folds, [proxy])
            weights, h = self._evaluator.scan(store, pool, read, len(self._table.rows))
            return density, law_of(h, weights)

        def h_at(y: Array) -> Array:
            return proxy(self._evaluator.scenarios(store, y)[1])

        key = streams.address(self._key, "outer density")
        found, law = importance.outer_density(h_at, self._functionals, emphasis, density, key)
        return found if found.coordinates <= self._method.outer.max_dim else density, law

    def _inner_density(self) -> Density:
        method, dim = self._method, self._problem.inner_dim
        automatic, density = isinstance(method, Auto), standard(dim)
        if (automatic and dim < method.inner.max_dim) or method.inner_importance:
            key = streams.address(self._key, "inner density")
            density = importance.inner_density(self._trained, key)
        if automatic or method.rotation:
            return replace(density, rotation=self._trained.proxy.inner_rotation(not automatic))
        return density

    def _aim(self, number: int, law: Law) -> _Aim:
        f = self._functionals[number]
        scale = f.scale(law, at := f.threshold(law))
        if last := self._last:
            found = last.estimates[number]
            # Two points show no rate, and QMC's is seldom far above that of plain Monte Carlo.
            rate = math.log2(found.decay) if last.size > 2 else 1.2
            return _Aim(f, at, scale, found.misfit, found.noise, last.size, rate)
        # Single evaluations cannot tell misfit from noise.
        half = 0.6 * float(self._trained.spread(np.array([at]))[0])
        return _Aim(f, at, scale, half, half, 2, 1)

    def _sizes(self, cost: float, aims: Sequence[_Aim], inner: Density) -> tuple[int, int]:
        """Return the number of scenarios, and the inner size."""
        # The scenarios must stay many enough for an error bar, and to meet what the proxy missed.
        fewest = max(4 * REPLICATES, K("NS", 1) * math.sqrt(cost))
        most = min(_MOST_NUMBERS // len(self._store.features), _MOST_SCENARIOS)
        most = min(most, len(self._table.rows)) if self._table else most
        largest = _MOST_NUMBERS // (inner.coordinates + 32)
        largest, size = min(largest, most_points(self._method.inner, inner.coordinates)), 2
        while 2 * size <= largest and (n := cost / size) >= 2:
            noisy = self._last and n >= 2 * fewest and any(x.wants_more_points(size, n) for x in aims)
            whole_table = self._table and most == len(self._table.rows)
            if not (noisy or n >= most * (2 if whole_table else 1)):
                break
            size *= 2
        return int(min(cost // size, most)), size

    def _pool_size(self, n: int) -> int:
        """Return the points to draw n scenarios from, so that many lie near the threshold."""
        if self._table:
            return len(self._table.rows)
        affordable = 2 * _MOST_NUMBERS // len(self._store.features)
        return floor_power_of_two(max(min(max(64 * n, 2**13), 2**20, affordable), 8 * n, 256))

    def _densities_at(self, densities: _Densities, outer: Density, y: Array) -> tuple[Array, Array]:
        """Return h at some points, and the five densities there."""
        if self._table:
            ratios = self._table.weights[y[:, 0]] * len(self._table.rows)
        else:
            ratios = outer.ratios(y.T.astype(float))
        readings = self._read(self._evaluator.scenarios(self._store, y)[1])
        return readings[0], densities.at(ratios, readings)

    def _misfits(self, aims: Sequence[_Aim], densities: _Densities, outer: Density) -> _Misfits:
        trained = self._trained
        pairs = np.flatnonzero(trained.rows.groups == search.REPEATED).reshape(-1, 2).T
        if not pairs.size:
            return _Misfits(np.empty(0), np.empty((len(aims), 0)), np.empty((len(_SHARES), 0)))
        h, found = self._densities_at(densities, outer, trained.rows.y[pairs[0]])
        a, b = (trained.residuals + trained.means)[pairs] - h
        misfit = np.where(np.abs(a) < np.abs(b), a, b) * (np.sign(a) == np.sign(b))
        misfit *= np.abs(misfit) > _OUTLIER * trained.spread(trained.means[pairs[0]])
        changes = np.array([aim.change(h, h + misfit) for aim in aims])
        return _Misfits(trained.rows.weights[pairs[0]] * (misfit != 0), changes, found)

    def _shares(self, densities: _Densities, outer: Density, misfits: _Misfits) -> Array:
        """Move the densities' shares towards those that would have served the last round best."""
        if not (last := self._last):
            return _SHARES
        rows = np.argsort(-last.squares.sum(axis=0))[:2048]
        weights = np.r_[last.weights[rows], misfits.weights]
        squares = last.squares[:, rows] / np.maximum(last.weights[rows], 1e-200)
        squares = np.hstack([squares, misfits.weights * misfits.changes**2])
        squares = (squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
        found = np.hstack([self._densities_at(densities, outer, last.y[rows])[1], misfits.densities])
        # A few large terms are weak evidence, and no density is ever given up.
        evidence = effective_size(squares * weights + 1e-300)
        best, trust = _SHARES, K("TR", 0.7) * evidence / (evidence + 4)
        for _ in range(20):
            shares = (1 - trust) * _SHARES + trust * best
            best = best * np.sqrt(found / np.square(shares @ found) @ squares + 1e-300)
            best /= best.sum()
        return shares

    def _unseen(
        self,
        aims: Sequence[_Aim],
        law: Law,
        misfits: _Misfits,
        counts: Array,
        inner: Density,
        cost: int,
    ) -> Array:
        """Return the change in each mean of f from outcomes that the round is unlikely to meet.

        They are the outliers so far, outer and inner, and those too rare for the search to find.
        """
        trained, rows = self._trained, self._trained.rows
        meetings = misfits.weights.sum() * (counts @ misfits.densities)
        outer = misfits.changes @ (misfits.weights * np.exp(-meetings))
        rare = (trained.outlyingness() > _OUTLIER) & (rows.inner_ratios < 0.5)
        masses = (rows.inner_ratios * trained.relevance)[rare] / trained.relevance.sum()
        meetings = masses * cost / inner.ratios(trained.z[rare].T)
        shift = abs(trained.residuals[rare] @ (masses * np.exp(-meetings)))
        reach = 0 if self._table else K("RE", 1) * search.reach(self._store.searches, search.OUTER_STRETCH)
        return outer + [
            x.functional.sensitivity(law, x.at) * shift + x.functional.missed(law, x.at, reach)
            for x in aims
        ]

    def _uniforms(self, h: Array) -> Array:
        if not self._table:
            places = np.arange(len(h) // REPLICATES)[:, None] + self._rng.random(REPLICATES)
            return places.ravel() * REPLICATES / len(h)
        # A table has no QMC order of its own, so it is stratified by h.
        uniforms = np.empty(len(h))
        uniforms[np.argsort(h, kind="stable")] = np.arange(len(h)) * (5**0.5 - 1) / 2
        return (uniforms + self._rng.random()) % 1
