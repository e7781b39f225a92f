"""Design a round from all the evaluations before it: its levels, and which scenarios it takes."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.nested.estimator import importance, search
from nestqmc.nested.estimator.correction import REFINEMENT, smoothing
from nestqmc.nested.estimator.density import Density, standard
from nestqmc.nested.estimator.functionals import Functional, Law, law_of
from nestqmc.nested.estimator.network import K
from nestqmc.nested.estimator.pool import REPLICATES, Pool, multilevel_sample
from nestqmc.nested.estimator.proxy import Fit, Spread
from nestqmc.nested.estimator.store import Round, Sample, Search
from nestqmc.nested.estimator.training import Trainer, with_row_means
from nestqmc.nested.method import Auto, Method
from nestqmc.nested.problem import table_of
from nestqmc.samplers import streams
from nestqmc.samplers.base import most_points
from nestqmc.samplers.consecutive import block_keys, shuffled
from nestqmc.samplers.mixture import effective_size

# A residual of this many times its usual size is an outlier.
_OUTLIER = 4
# Scenarios are drawn from five densities. The first follows the influence of a residual on the
# quantity. The others are defensive: where f(h) changes a little further out, where it has changed
# since the last fit, the pool's density, and the true law. These are their usual shares.
_SHARES = np.array([K("S0", 0.4), K("S1", 0.15), K("S2", 0.15), K("S3", 0.2), K("S4", 0.1)])
# "A little further out" multiplies the features by this.
_FURTHER = 1.3
# A scenario starts on a coarse level if it is this many deviations of that level's noise from the
# threshold. Noise has heavy tails, and a defensive scenario that crosses has a large weight.
_CLEARANCE = K("CL", 16)
# Features of a round's scenarios, or normals of one scenario, that are held at once: 64 MB.
_MOST_NUMBERS = 2**23
# A round's scenarios, which stay in the store.
_MOST_SCENARIOS = 2**17


@dataclass(frozen=True)
class _Target:
    """A quantity's functional, with its threshold and the scale of the tail under the proxy."""

    functional: Functional
    at: float
    scale: float
    spread: Spread
    # Near the threshold: the deviations of g − h, and of an inner mean of `size` points, whose
    # variance falls as the power `rate` of the size.
    misfit: float
    noise: float
    size: int
    rate: float
    # The most noise that the last round showed to leave little bias.
    most_noise: float = math.inf

    def noise_at(self, size: int) -> float:
        return self.noise * (self.size / size) ** (self.rate / 2)

    def wants_more_points(self, size: int, cost: float) -> bool:
        """Say whether the noise exceeds the misfit, or would bias an estimate of this cost."""
        if self.noise_at(size) > min(self.misfit, self.most_noise):
            return True
        # The error is that of as many scenarios as have noise about equal to the misfit.
        ratio = self.noise_at(size) / self.misfit if self.misfit else 0
        n = cost / max(size * ratio ** (2 / self.rate), 2)
        return self.noise_at(size) > math.hypot(self.scale, self.misfit) / n**0.25

    def local(self, h: Array) -> Array:
        """Return the size of residuals at h, over their size at the threshold."""
        return self.spread(h) / self.spread(np.array([self.at]))

    def first_levels(self, h: Array, doubts: Array, sizes: Array) -> Array:
        """Return the coarsest level whose noise is below the misfit, or cannot reach f's bends."""
        first, local = np.zeros(len(h), int), self.local(h)
        for size in sizes[:-1]:
            noise = self.noise_at(size) * local
            near = self.functional.relevance(h, self.at, _CLEARANCE * noise) > 0.5
            first += near & (noise > np.maximum(self.misfit * local, doubts))
        return first

    def change(self, h: Array, other: Array) -> Array:
        return np.abs(self.functional.f(other, self.at, 0) - self.functional.f(h, self.at, 0))

    def influence(self, h: Array, doubts: Array, n: int, size: int, least: float) -> Array:
        noise = self.noise_at(size)
        damping, width = smoothing(self.scale, self.misfit, noise, n)
        residuals = np.hypot(math.hypot(noise, self.misfit) * self.local(h), doubts)
        sizes = np.maximum(np.hypot(width, damping * residuals), least)
        return self.functional.influence(h, self.at, sizes)


class _Densities:
    """The five densities, over the true one. They are scaled to integrate to 1 on a pool.

    They are functions of *readings*, whose rows are as `Designer._scan` gives them.
    """

    def __init__(
        self, targets: Sequence[_Target], emphasis: Array, n: int, size: int, pool: Array
    ) -> None:
        h, self._targets, self._design = pool[1], targets, (n, size)
        # No density can be narrower than the pool's points allow.
        k = min(n // 4, len(h) - 1)
        self._least = [min(np.partition(abs(h - x.at), k)[k] / 2, 0.1 * x.scale) for x in targets]
        self._scores = self._unscaled(pool)
        totals = self._scores @ pool[0] / len(h)
        self._mixing = block_diag(emphasis, emphasis, emphasis, 1, 1) * (totals > 1e-200)
        self._mixing /= np.maximum(totals, 1e-200)

    def at(self, readings: Array) -> Array:
        """Return the densities at some points."""
        return self._mixing @ self._unscaled(readings)

    def on_pool(self, shares: Array) -> Array:
        """Return their mixture, at the pool's points."""
        return shares @ self._mixing @ self._scores

    def _unscaled(self, readings: Array) -> Array:
        (ratios, h, *rivals, doubts), pairs = readings, zip(self._targets, self._least, strict=True)
        rows = [target.influence(h, doubts, *self._design, least) for target, least in pairs]
        rows += [target.change(h, other) for other in rivals for target in self._targets]
        return np.array([*rows, 1 / np.maximum(ratios, 1e-100), np.ones(len(h))])


def _readings(proxy: Fit, earlier: Fit | None, x: Array, numbers: Array | None = None) -> Array:
    h, further = proxy(x), _FURTHER * x
    further[0] = 1
    before = earlier(x) if earlier else np.full(len(h), proxy.centre)
    return np.array([h, proxy(further), before, np.zeros(len(h))])


def _level_rates(targets: Sequence[_Target], readings: Array, sizes: Array) -> Array:
    """Return the scenarios that a unit of cost buys at each point, on each level: (levels, n).

    The levels from a point's first share the cost equally, which loses at most their number as a
    factor, whatever the rate at which the corrections' variance falls.
    """
    first = np.max([x.first_levels(readings[1], readings[-1], sizes) for x in targets], axis=0)
    costs = 1 + (1 - 1 / REFINEMENT) * (len(sizes) - 1 - first)
    return 1 / (costs * np.maximum(sizes[:, None], sizes[first]))


@dataclass(frozen=True)
class _Outliers:
    """Scenarios where two independent residuals are both large: weights, changes in f, readings."""

    weights: Array
    changes: Array
    readings: Array


class Designer:
    """Fits the proxy to a store, and then designs what is to be evaluated next."""

    def __init__(self, trainer: Trainer, method: Method, key: int) -> None:
        self._store, self._evaluator = trainer.store, trainer.evaluator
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
        weights = rows.weights * (rows.groups < search.NEARBY)
        found = np.flatnonzero(sizes > _OUTLIER)
        # The likelier of two outliers tells more about where such outcomes begin.
        found = found[np.argsort(-(sizes * (weights * rows.inner_ratios + 1e-9) ** 0.25)[found])]
        if not len(found := found[: int(min(cost // 8, 32))]):
            return None
        repeated = {y.tobytes() for y in rows.y[rows.groups == search.REPEATED]}
        weights = weights[found] * [y.tobytes() not in repeated for y in rows.y[found]]
        nearby = int(min(cost - 2 * len(found), 32 * len(found), self._most_rows // 4))
        outliers = rows.y[found], self._trained.z[found], weights
        return search.follow_up(*outliers, nearby, self._rng, len(self._store.rounds))

    def round(self, cost: float, emphasis: Array, final: bool, thrifty: bool) -> Round:
        """Return a round that costs at most `cost`, shared among the quantities by `emphasis`.

        If the store cannot hold the scenarios that this buys, each gets more points. A `thrifty`
        round costs less instead, and is then not the last.
        """
        store, trained, inner = self._store, self._trained, self._inner_density()
        outer, law = self._outer_density(emphasis)
        targets = [self._target(k, law, cost) for k in range(len(emphasis))]
        pressing = np.flatnonzero(emphasis >= 0.1 * emphasis.max())
        most = min(_MOST_NUMBERS // len(store.features), _MOST_SCENARIOS)
        sizes = self._sizes(cost, math.inf if thrifty else most, [targets[k] for k in pressing], inner)
        # Twice the fewest points cost little, and leave the time for twice the evaluations.
        if cost > (held := 2 * most * sizes[-1]):
            cost, final = held, False
        sizes = self._sizes(cost, most, [targets[k] for k in pressing], inner)
        n = max(int(cost // sizes[-1]), 1)

        pool = Pool(self._problem, store.features, self._method.outer, outer, self._key)
        readings = self._table_readings if self._table else self._scan(pool, self._pool_size(n))
        masses = readings[0] / readings.shape[1]
        law = law_of(readings[1], masses)
        targets = [replace(x, at=x.functional.threshold(law)) for x in targets]
        densities = _Densities(targets, emphasis, n, sizes[-1], readings)
        outliers = self._outliers(targets, outer)
        shares = self._shares(densities, outer, outliers)
        rates = densities.on_pool(shares) * _level_rates(targets, readings, sizes)
        scores = rates * masses + 1e-300
        numbers, finest, factor = multilevel_sample(scores, self._uniforms(readings[1]), sizes, cost)
        y, chances = pool.pick(len(masses), numbers), np.minimum(factor * scores[:, numbers].T, 1)

        # In the order of h, so that neighbours in a replicate have like integrands.
        order, samples = np.lexsort((readings[1, numbers], numbers % REPLICATES)), []
        for level in np.unique(finest):
            rows = order[finest[order] == level]
            drawn = y[rows], numbers[rows], masses[numbers[rows]], chances[rows, : level + 1]
            samples.append(self._sample(*drawn, int(sizes[level]), inner, cost))

        # A table's row that is sure to be drawn cannot be missed.
        open_ = factor * scores[0] < 1 if self._table else np.ones(len(masses), bool)
        draws = np.minimum(factor * rates[0], 1 / np.maximum(masses, 1e-300))[open_]
        at_outliers = shares @ densities.at(outliers.readings)
        at_outliers *= factor * _level_rates(targets, outliers.readings, sizes)[0]
        return Round(
            samples=samples,
            cost=sum(len(x.y) * x.size for x in samples),
            outer=outer,
            inner=inner,
            proxy=trained.proxy,
            spread=trained.spread,
            fitted_at=trained.cost,
            final=final,
            avoiding=store.raises,
            regions=np.array([(x.at, 2 * max(x.scale, 2 * x.misfit)) for x in targets]),
            unseen=self._unseen(targets, law, outliers, at_outliers, inner, cost),
            missable=min(3 / draws.min(initial=math.inf), 1.0),
        )

    def _sample(
        self,
        y: Array,
        numbers: Array,
        masses: Array,
        chances: Array,
        size: int,
        inner: Density,
        cost: float,
    ) -> Sample:
        """Return scenarios, which are in the order of their replicates, ready to be evaluated."""
        n, level, sampler = len(y), chances.shape[1] - 1, self._method.inner
        key, replicates = streams.address(self._key, "inner", level), numbers % REPLICATES
        places = np.arange(n) - np.searchsorted(replicates, replicates)
        count = 1 << int(places.max()).bit_length()
        if K("CC", 1) and sampler.extensible and count * size // 2 <= most_points(sampler, inner.coordinates):
            # Neighbours take neighbouring blocks of one sequence, and so cancel their noise.
            sequences, other = streams.keys(key, 2 * REPLICATES), shuffled(count, key)[places]
            keys = block_keys(2 * replicates[:, None] + [0, 1], np.c_[places, other])
        else:
            sequences, keys = np.empty(0, np.uint64), streams.keys(key, 2 * n).reshape(n, 2)
        # The round keeps up to a regression's worth of evaluations, shared by cost.
        room = max(self._most_rows * 2 / 3 * n * size / cost, 1)
        points = min(floor_power_of_two(max(room / n, 1)), size)
        kept = min(math.ceil(room / points), n), points
        return Sample(
            *(y, numbers, masses, chances, size, keys, sequences),
            means=np.zeros((n, 2, 2, max(REFINEMENT**level, min(size // 2, 2)))),
            failed=np.zeros(n, bool),
            z=np.zeros((*kept, self._problem.inner_dim), np.float32),
            inner_ratios=np.zeros(kept),
            values=np.zeros(kept),
        )

    def _scan(self, pool: Pool, count: int) -> Array:
        """Return a pool's readings.

        They are the likelihood ratio, h, h a little further out, the last round's h, and for a
        table the deviation of g − h in each row.
        """
        readings = self._evaluator.scan(self._store, pool, self._read, count)
        readings[0] *= count
        return readings

    @functools.cached_property
    def _table_readings(self) -> Array:
        assert self._table
        store, spread = self._store, self._trained.spread
        pool = Pool(self._problem, store.features, self._method.outer, standard(1), self._key)
        ratios, fitted, *rivals, _ = self._scan(pool, len(self._table.rows))
        h, variances, prior = with_row_means(fitted, store.rounds, spread)
        rivals = [h + (x - fitted) * np.minimum(variances / prior, 1) for x in rivals]
        return np.array([ratios, h, *rivals, np.sqrt(variances) * spread(fitted)])

    def _readings_at(self, outer: Density, y: Array) -> Array:
        if self._table:
            return self._table_readings[:, y[:, 0]]
        x = self._evaluator.scenarios(self._store, y)[1]
        return np.vstack([outer.ratios(y.T.astype(float)), self._read(x)])

    def _outer_density(self, emphasis: Array) -> tuple[Density, Law]:
        store, proxy = self._store, self._trained.proxy
        density = self._last.outer if self._last else standard(self._problem.outer_dim)
        if self._table:
            return density, law_of(self._table_readings[1], self._table.weights)

        def h_at(y: Array) -> Array:
            return proxy(self._evaluator.scenarios(store, y)[1])

        key, count = streams.address(self._key, "outer density"), self._most_rows
        found, law = importance.outer_density(h_at, self._functionals, emphasis, density, count, key)
        return found if found.coordinates <= self._method.outer.max_dim else density, law

    def _inner_density(self) -> Density:
        method, dim = self._method, self._problem.inner_dim
        automatic, density = isinstance(method, Auto), standard(dim)
        if (automatic and dim < method.inner.max_dim) or method.inner_importance:
            key = streams.address(self._key, "inner density")
            density = importance.inner_density(self._trained, self._most_rows, key)
        if automatic or method.rotation:
            return replace(density, rotation=self._trained.proxy.inner_rotation(not automatic))
        return density

    def _target(self, number: int, law: Law, cost: float) -> _Target:
        f, spread = self._functionals[number], self._trained.spread
        scale = f.scale(law, at := f.threshold(law))
        if last := self._last:
            found, size = last.estimates[number], last.samples[-1].size
            # Two points show no rate, and QMC's is seldom far above that of plain Monte Carlo.
            rate = math.log2(found.decay) if size > 2 else 1.2
            most = 0 if last.atom(number) else math.inf
            if found.inner_bias:
                # The bias goes as the noise's square, and is to be half the next standard error.
                error = found.error * math.sqrt(last.cost / cost)
                most = min(most, found.noise * math.sqrt(error / 2 / found.inner_bias))
            return _Target(f, at, scale, spread, found.misfit, found.noise, size, rate, most)
        # Single evaluations cannot tell misfit from noise.
        half = 0.6 * float(spread(np.array([at]))[0])
        return _Target(f, at, scale, spread, half, half, 2, 1)

    def _sizes(self, cost: float, most: float, targets: Sequence[_Target], inner: Density) -> Array:
        """Return the levels' inner sizes, for at `most` so many scenarios."""
        # The scenarios must stay many enough for an error bar.
        fewest = max(4 * REPLICATES, K("NS", 1) * math.sqrt(cost))
        largest = _MOST_NUMBERS // 2 // (inner.coordinates + 32)
        largest, size = min(largest, most_points(self._method.inner, inner.coordinates)), 2
        while 2 * size <= largest and (n := cost / size) >= 2:
            noisy = self._last and n >= 2 * fewest and any(x.wants_more_points(size, cost) for x in targets)
            if not (noisy or n > most or n / 2 >= self._rows_in_doubt(targets, size)):
                break
            size *= 2
        sizes = [size]
        while sizes[-1] >= K("ML", 1) * REFINEMENT * max(2, cost / most):
            sizes.append(sizes[-1] // REFINEMENT)
        return np.array(sizes[::-1])

    def _rows_in_doubt(self, targets: Sequence[_Target], size: int) -> float:
        """Return a few times the number of a table's rows that more points could be of use in."""
        if not self._table:
            return math.inf
        h, doubts = self._table_readings[[1, -1]]
        each = (x.functional.relevance(h, x.at, 3 * np.hypot(doubts, x.noise_at(size))) for x in targets)
        return min(4 * float(np.sum(functools.reduce(np.maximum, each) ** 2)) + 16, len(h))

    def _pool_size(self, n: int) -> int:
        """Return the points to draw n scenarios from, so that many lie near the threshold."""
        affordable = _MOST_NUMBERS // len(self._store.features)
        return floor_power_of_two(max(min(max(K('DP', 32) * n, 2**12), 2**19, affordable), 6 * n, 256))

    def _outliers(self, targets: Sequence[_Target], outer: Density) -> _Outliers:
        """Return those among the searches' repeated scenarios, and among the last round's."""
        rows, spread = self._trained.rows, self._trained.spread
        pairs = np.flatnonzero(rows.groups == search.REPEATED).reshape(-1, 2)
        values = self._trained.residuals + self._trained.means
        found = [(rows.y[pairs[:, 0]], rows.weights[pairs[:, 0]], values[pairs])]
        if last := self._last:
            largest = np.argsort(-last.squares.sum(axis=0))[:64]
            found.append(tuple(x[largest] for x in last.scenarios()))  # type: ignore[arg-type]
        y, weights, means = map(np.concatenate, zip(*found, strict=True))
        readings = self._readings_at(outer, y) if len(y) else np.empty((5, 0))
        a, b = means.T - (h := readings[1])
        misfit = np.where(np.abs(a) < np.abs(b), a, b) * (np.sign(a) == np.sign(b))
        misfit *= np.abs(misfit) > _OUTLIER * spread(h)
        changes = np.array([target.change(h, h + misfit) for target in targets])
        return _Outliers(weights * (misfit != 0), changes, readings)

    def _shares(self, densities: _Densities, outer: Density, outliers: _Outliers) -> Array:
        """Move the densities' shares towards those that would have served the last round best."""
        if not (last := self._last):
            return _SHARES
        rows = np.argsort(-last.squares.sum(axis=0))[:1024]
        y, weights, _ = (x[rows] for x in last.scenarios())
        squares = last.squares[:, rows] / np.maximum(weights, 1e-200)
        squares = np.hstack([squares, outliers.weights * outliers.changes**2])
        squares = (squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)).sum(axis=0)
        found = densities.at(np.hstack([self._readings_at(outer, y), outliers.readings]))
        # A few large terms are weak evidence, and no density is ever given up.
        evidence = effective_size(squares * np.r_[weights, outliers.weights] + 1e-300)
        best, trust = _SHARES, K("TR", 0.7) * evidence / (evidence + 4)
        for _ in range(20):
            shares = (1 - trust) * _SHARES + trust * best
            best = best * np.sqrt(found / np.square(shares @ found) @ squares + 1e-300)
            best /= best.sum()
        return shares

    def _unseen(
        self,
        targets: Sequence[_Target],
        law: Law,
        outliers: _Outliers,
        draws: Array,
        inner: Density,
        cost: float,
    ) -> Array:
        """Return the change in each mean of f from outcomes that the round is unlikely to meet.

        They are the outliers so far, outer and inner, and those too rare for the search to find.
        Near each outlier, the round is worth so many plain `draws`.
        """
        trained, rows = self._trained, self._trained.rows
        meetings = (outliers.weights.sum() + 1e-300) * draws
        outer = outliers.changes @ (outliers.weights * np.exp(-meetings))
        rare = (trained.outlyingness() > _OUTLIER) & (rows.inner_ratios < 0.5)
        masses = rows.inner_ratios * trained.relevance / trained.relevance.sum()
        stretched = np.flatnonzero(rows.groups == search.INNER_STRETCH)
        masses[stretched] = np.maximum(masses[stretched], search.plane_masses(trained.residuals[stretched]))
        masses = masses[rare]
        # An outcome is as likely as all that are at least as large.
        order = np.argsort(-np.abs(residuals := trained.residuals[rare]))
        meetings = masses[order].cumsum() * cost / inner.ratios(trained.z[rare][order].T)
        shift = abs((residuals * masses)[order] @ np.exp(-meetings))
        reach = 0 if self._table else K("RE", 1) * search.reach(self._store.searches, search.OUTER_STRETCH)
        return outer + np.array([
            x.functional.sensitivity(law, x.at) * shift + x.functional.missed(law, x.at, reach)
            for x in targets
        ])

    def _uniforms(self, h: Array) -> Array:
        if not self._table:
            places = np.arange(len(h) // REPLICATES)[:, None] + self._rng.random(REPLICATES)
            return places.ravel() * REPLICATES / len(h)
        # A table has no QMC order of its own, so it is stratified by h.
        uniforms = np.empty(len(h))
        uniforms[np.argsort(h, kind="stable")] = np.arange(len(h)) * (5**0.5 - 1) / 2
        return (uniforms + self._rng.random()) % 1
