"""Design a round from all the evaluations before it, and say what it may fail to meet."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.nested.estimator import allocation, importance, search
from nestqmc.nested.estimator.allocation import Densities, Target
from nestqmc.nested.estimator.density import Density, standard
from nestqmc.nested.estimator.functionals import Outcomes, by_link
from nestqmc.nested.estimator.laws import Law, law_of
from nestqmc.nested.estimator.pool import REPLICATES, Pool, multilevel_sample
from nestqmc.nested.estimator.predictions import Predictions, Predictor
from nestqmc.nested.estimator.store import Round, Sample, Search, block_counts
from nestqmc.nested.estimator.training import Residuals, Trainer
from nestqmc.nested.method import Auto, Method
from nestqmc.nested.problem import table_of
from nestqmc.samplers import streams
from nestqmc.samplers.base import most_points
from nestqmc.samplers.consecutive import block_keys, shuffled

# A residual of this many times its usual size is an outlier.
_OUTLIER = 4
# Features of a round's scenarios that are held at once: 48 MB.
_MOST_NUMBERS = 3 * 2**21
# A round's scenarios, which stay in the store.
_MOST_SCENARIOS = 2**17
# From this many inner normals on, a run measures between the next two numbers of gradients.
_MANY_NORMALS, _GRADIENTS = 24, (2, 16)
# A round on finer time grids must still afford so many paths.
_FEWEST_PATHS = 128


class _Outliers(NamedTuple):
    """Scenarios that the proxy gets wrong, with their weights and each quantity's change in f."""

    points: list[Predictions]
    weights: Array
    changes: Array


class Designer:
    """Fits the proxy to a store, and then designs what is to be evaluated next."""

    def __init__(self, trainer: Trainer, method: Method, key: int) -> None:
        self._store, self._evaluator = trainer.store, trainer.evaluator
        self._functionals, self._method, self._key = trainer.functionals, method, key
        self._rng, self._most_rows = trainer.rng, trainer.most_rows
        self._integrand = self._evaluator.integrand
        self._problem, self._table = self._integrand.problem, table_of(self._integrand.problem)
        self._last = self._store.rounds[-1] if self._store.rounds else None
        self._trained = trainer.train()
        self._predictor = Predictor(trainer, self._trained, method.outer, key)

    def follow_up(self, cost: float) -> Search | None:
        """Return a search around the largest outliers, if there are any."""
        rows, cost = self._trained.rows, cost / self._integrand.row_price
        sizes = np.max([x.studentised() for x in self._trained.parts], axis=0)
        weights = rows.weights * (rows.groups < search.NEARBY)
        found = np.flatnonzero(sizes > _OUTLIER)
        # The likelier of two outliers tells more about where such outcomes begin.
        found = found[np.argsort(-(sizes * (weights * rows.inner_ratios + 1e-9) ** 0.25)[found])]
        if not len(found := found[: int(min(cost // 8, 32))]) or (
            self._table and self._integrand.exact
        ):
            return None
        repeated = {y.tobytes() for y in rows.y[rows.groups == search.REPEATED]}
        weights = weights[found] * [y.tobytes() not in repeated for y in rows.y[found]]
        nearby = int(min(cost - 2 * len(found), 32 * len(found), self._most_rows // 4))
        outliers = rows.y[found], self._trained.z[found], weights
        points = search.follow_up(*outliers, nearby, self._rng)
        # An exact pricer has no noise to tell a misfit from.
        return self._search([x[2 * len(found) * self._integrand.exact :] for x in points])

    def differences(self, cost: float) -> Search | None:
        """Return the points of a few gradients, if the inner normals are many."""
        rows, dim = self._trained.rows, self._integrand.proxy_dim
        if dim < _MANY_NORMALS or self._problem.steps:
            return None
        count = int(min(cost // (dim + 1), _MOST_NUMBERS // dim**2, _GRADIENTS[1]))
        asked = any(map(search.is_differencing, self._store.searches))
        if asked or count < _GRADIENTS[0]:
            return None
        # Where X has its most usual value, an option may have lapsed and have no gradient.
        chances = (self._trained.departures(0) > 0) * (rows.groups == search.ORDINARY) + 1e-9
        picks = self._rng.choice(len(chances), count, replace=False, p=chances / chances.sum())
        return self._search(search.differences(rows.y[picks], self._trained.z[picks]))

    def inner_tails(self, part: Round, count: int) -> Search:
        """Return a search of the inner normals' tails, in some of a round's scenarios.

        A rare inner outcome may occur only where the quantity is decided.
        """
        y, key = self._rng.choice(part.scenarios()[0], count), streams.address(self._key, "tails")
        return self._search(search.inner_tails(y, self._integrand.proxy_dim, key))

    def _search(self, rows: Sequence[Array]) -> Search:
        return search.to_evaluate(self._integrand, self._store, rows, self._rng)

    def round(self, cost: float, priorities: Array, final: bool, spend_all: bool) -> Round:
        """Return a round that costs at most `cost`, shared among the quantities by `priorities`.

        If the store cannot hold the scenarios that this buys, `spend_all` gives each more points.
        Without it the round costs less, and is not the last.
        """
        store, trained, inner = self._store, self._trained, self._inner_density()
        outer, rough = self._outer_density(priorities)
        pressing = np.flatnonzero(priorities >= 0.1 * priorities.max())
        grid = self._grid(pressing, cost)
        targets = [self._target(k, rough.law(f), cost) for k, f in enumerate(self._functionals)]
        # From here on the cost is in inner points.
        cost /= self._integrand.price(grid)
        # Each output has about 16 means in a scenario.
        width = store.features.width + 16 * (self._integrand.outputs - 1)
        most = min(_MOST_NUMBERS // width, _MOST_SCENARIOS)
        # Twice the points that it needs halve the number of rounds, and their own time.
        held = 2 * most * self._sizes(targets, pressing, cost, math.inf, inner, grid, final)[-1]
        if cost > held and not spend_all:
            cost, final = held, False
        sizes = self._sizes(targets, pressing, cost, most, inner, grid, final)
        prices = self._integrand.scenario_price(sizes, grid) / self._integrand.price(grid)
        n = max(int(cost // prices[-1]), 1)

        pool = Pool(self._integrand, store.features, self._method.outer, outer, self._key)
        points = self._predictor.on_pool(pool, self._pool_size(n, cost))
        masses, h = points[0].ratios / len(points[0].h), points[0].h
        by_key = dict(zip((f.link.key for f in self._functionals), points, strict=True))
        laws = by_link(self._functionals, lambda f: law_of(by_key[f.link.key].h, masses))
        targets = [
            replace(x, at=x.functional.threshold(law)) for x, law in zip(targets, laws, strict=True)
        ]
        densities = Densities(targets, priorities, n, sizes[-1], points)
        outliers = self._outliers(targets, outer)
        shares = self._shares(densities, outer, outliers)
        # In place, since a large table has a number for each row on each level.
        scores = allocation.level_rates(targets, points, sizes)
        scores *= densities.on_pool(shares)
        rates = scores[0].copy()
        scores *= masses
        scores += 1e-300
        left, known = np.ones(len(h), bool), self._table and self._integrand.exact and len(h) > 1
        left[store.tried_rows() if known else []] = False
        uniforms = np.where(left, self._uniforms(h), math.inf)
        numbers, finest, factor = multilevel_sample(scores, uniforms, prices, cost)
        y, chances = pool.pick(len(masses), numbers), np.minimum(factor * scores[:, numbers].T, 1)

        # In the order of h, so that neighbours in a replicate have like integrands.
        order, samples = np.lexsort((h[numbers], numbers % REPLICATES)), []
        for level in np.unique(finest):
            rows = order[finest[order] == level]
            drawn = y[rows], numbers[rows], masses[numbers[rows]], chances[rows, : level + 1]
            samples.append(self._sample(*drawn, int(sizes[level]), inner, grid, cost))

        # The number of plain draws that the round is worth, near each point and each outlier.
        draws = np.minimum(factor * rates, 1 / np.maximum(masses, 1e-300))
        if self._table:
            draws[(factor * scores[0] >= 1) | ~left] = math.inf
        at_outliers = shares @ densities.at(outliers.points) + 1e-300
        at_outliers *= factor * allocation.level_rates(targets, outliers.points, sizes)[0]
        # A short search reaches less far than the round's own scenarios do.
        reach = min(search.reach(store.searches, search.OUTER_STRETCH), 1 / (4 * cost))
        if self._table:
            # Without noise, nothing else would show that some rows are still unseen.
            reach = 1 / (4 * cost) if known and math.isfinite(draws.min()) else 0
        return Round(
            samples=samples,
            cost=sum(len(x.y) * x.price for x in samples),
            outer=outer,
            inner=inner,
            proxy=trained.proxy,
            spreads=[x.spread for x in trained.links],
            # Later rows may come from an inner importance density, which would widen these.
            scales=self._last.scales if self._last else np.array([x.scale for x in trained.links]),
            grid=grid,
            fitted_at=trained.cost,
            final=final,
            avoiding=store.raises,
            regions=np.array([(x.at, 2 * max(x.scale, 2 * x.misfit)) for x in targets]),
            rare_error=self._unsampled_error(
                targets, laws, outliers, at_outliers, inner, cost, reach
            ),
            missable=3 / max(float(draws.min()), 3),
        )

    def _grid(self, pressing: Array, cost: float) -> int:
        """Return the finest time grid, at which the bias would be below the standard error."""
        integrand, grids = self._integrand, self._integrand.grids
        if not (pilot := integrand.form.grids):
            return 0
        # The grids up to `settled` may miss a feature altogether.
        grid = grids[0] + pilot.settled
        if last := self._last:
            found, growth = [last.estimates[k] for k in pressing], math.sqrt(cost / last.cost)
            excess = growth * max(x.grid_bias / (x.error or math.inf) for x in found)
            # A grid that is twice as fine about halves the bias, and the paths that a cost buys.
            grid = max(grid, last.grid + int(np.clip(round(math.log2(excess + 1e-9) / 1.5), 0, 3)))
        affordable = [j for j in grids if j <= grid and _FEWEST_PATHS * integrand.price(j) <= cost]
        return max(affordable, default=grids[0])

    def _sizes(
        self,
        targets: Sequence[Target],
        pressing: Array,
        cost: float,
        most: float,
        inner: Density,
        grid: int,
        final: bool,
    ) -> Array:
        integrand, largest = self._integrand, most_points(self._method.inner, inner.coordinates)
        # One scenario's normals, outputs and the proxy's arguments are made in one piece.
        normals = max(inner.coordinates, integrand.steps(grid) * self._problem.inner_dim)
        largest = min(largest, _MOST_NUMBERS // 2 // (normals + 28 + 4 * integrand.outputs))
        largest = integrand.least_size if integrand.exact else largest
        # The first round has measured no noise yet, and is of most use with many scenarios.
        targets = [
            targets[k] if self._last or final else replace(targets[k], noise=0) for k in pressing
        ]
        table = [self._predictor.rows[k] for k in pressing if self._table]
        return allocation.level_sizes(targets, cost, most, (integrand.least_size, largest), table)

    def _pool_size(self, n: int, cost: float) -> int:
        """Return the points to draw n scenarios from, so that many lie near the threshold.

        The more inner points they have, the narrower is the band in which they are of use.
        """
        width = self._store.features.width + 3 * (len(self._functionals) - 1)
        affordable = min(_MOST_NUMBERS // width, 2**19)
        return floor_power_of_two(max(min(max(32 * n, cost, 2**12), affordable), 6 * n, 256))

    def _uniforms(self, h: Array) -> Array:
        if not self._table:
            places = np.arange(len(h) // REPLICATES)[:, None] + self._rng.random(REPLICATES)
            return places.ravel() * REPLICATES / len(h)
        # A table has no QMC order of its own, so it is stratified by h.
        uniforms = np.empty(len(h))
        uniforms[np.argsort(h, kind="stable")] = np.arange(len(h)) * (5**0.5 - 1) / 2
        return (uniforms + self._rng.random()) % 1

    def _sample(
        self,
        y: Array,
        numbers: Array,
        masses: Array,
        chances: Array,
        size: int,
        inner: Density,
        grid: int,
        cost: float,
    ) -> Sample:
        """Return scenarios, which are in the order of their replicates, ready to be evaluated."""
        n, level, sampler = len(y), chances.shape[1] - 1, self._method.inner
        key, replicates = streams.address(self._key, "inner", level), numbers % REPLICATES
        places = np.arange(n) - np.searchsorted(replicates, replicates)
        count = 1 << int(places.max()).bit_length()
        if sampler.extensible and count * size // 2 <= most_points(sampler, inner.coordinates):
            # Neighbours take neighbouring blocks of one sequence, and so cancel their noise.
            sequences, other = streams.keys(key, 2 * REPLICATES), shuffled(count, key)[places]
            keys = block_keys(2 * replicates[:, None] + [0, 1], np.c_[places, other])
        else:
            sequences, keys = np.empty(0, np.uint64), streams.keys(key, 2 * n).reshape(n, 2)
        # The round keeps most of a regression's worth of evaluations, shared by cost.
        room = max(self._most_rows * 2 / 3 * n * size / cost, 1)
        integrand, outputs = self._integrand, self._integrand.outputs
        points = (
            1
            if self._problem.log or integrand.exact
            else min(floor_power_of_two(max(room / n, 1)), size)
        )
        kept = min(math.ceil(room / points), n), points
        return Sample(
            *(y, numbers, masses, chances, size, keys, sequences),
            price=integrand.scenario_price(size, grid),
            key=streams.address(key, "detail"),
            means=np.zeros((n, 2, sum(block_counts(level, size)), 2, outputs)),
            refinements=np.zeros((n, grid, outputs)),
            failed=np.zeros((n, 2)),
            z=np.zeros((*kept, integrand.proxy_dim), np.float32),
            inner_ratios=np.zeros(kept),
            values=np.zeros((*kept, outputs)),
        )

    def _outer_density(self, priorities: Array) -> tuple[Density, Outcomes]:
        density = self._last.outer if self._last else standard(self._problem.outer_dim)
        if self._table:
            return density, Outcomes(self._predictor.updated_rows[0], self._table.weights)

        def h_at(y: Array) -> Array:
            return self._trained.proxy(self._evaluator.features_at(self._store, y))

        own, key = self._integrand.approximation, streams.address(self._key, "outer density")
        found, rough = importance.outer_density(
            h_at,
            self._functionals,
            priorities,
            density,
            self._most_rows,
            key,
            own.rays() if own else None,
        )
        return found if found.coordinates <= self._method.outer.max_dim else density, rough

    def _inner_density(self) -> Density:
        method, dim = self._method, self._integrand.dim
        automatic, density = isinstance(method, Auto), standard(dim)
        if not self._integrand.proxy_dim:
            return density
        if (automatic and dim < method.inner.max_dim) or method.inner_importance:
            key = streams.address(self._key, "inner density")
            density = importance.inner_density(self._trained, self._most_rows, key)
        if automatic or method.rotation:
            measured = search.gradients(self._store.searches, self._trained.proxy.basis)
            rotation = self._trained.proxy.inner_rotation(measured, always=not automatic)
            return replace(density, rotation=rotation)
        return density

    def _target(self, number: int, law: Law, cost: float) -> Target:
        f, spread = self._functionals[number], self._trained.links[number].spread
        scale = f.scale(law, at := f.threshold(law))
        if not (last := self._last):
            # Single evaluations cannot tell misfit from noise, so each is taken to be about half.
            half = 0.6 * float(spread(np.array([at]))[0])
            return Target(f, at, scale, spread, half, half, self._integrand.least_size, 1)
        found, size = last.estimates[number], last.samples[-1].size
        # Two points show no rate, and QMC's is seldom far above that of plain Monte Carlo.
        rate = math.log2(found.decay) if size > 2 else 1.2
        most = 0 if last.atom(number) else math.inf
        if found.inner_bias:
            # The bias goes as the noise's square, and is to be half the next standard error.
            error = found.error * math.sqrt(last.cost / cost)
            most = min(most, found.noise * math.sqrt(error / 2 / found.inner_bias))
        return Target(f, at, scale, spread, found.misfit, found.noise, size, rate, most)

    def _outliers(self, targets: Sequence[Target], outer: Density) -> _Outliers:
        """Return the scenarios so far in which two independent residuals are both outliers."""
        rows, links = self._trained.rows, self._trained.links
        pairs = np.flatnonzero(rows.groups == search.REPEATED).reshape(-1, 2)
        if self._integrand.exact:
            large = np.max([x.studentised() for x in links], axis=0) > _OUTLIER
            pairs = np.flatnonzero(large & (rows.weights > 0))[:, None].repeat(2, axis=1)
        y, weights = rows.y[pairs[:, 0]], rows.weights[pairs[:, 0]]
        means = [x.residuals[pairs] + x.means[pairs] for x in links]
        rounds = [x for x in self._store.rounds if x.squares.size]
        count = sum(x.squares.shape[1] for x in rounds)
        for part in rounds:
            largest = np.argsort(-part.squares.sum(axis=0))[:64]
            more = [x[largest] for x in part.scenarios()]
            # Each round's weights stand for the whole law, so they are averaged.
            share = part.squares.shape[1] / count
            y, weights = np.concatenate([y, more[0]]), np.r_[weights, share * more[1]]
            means = [
                np.vstack([x, f.link.of(more[2])])
                for x, f in zip(means, self._functionals, strict=True)
            ]
        points, changes, missed = self._predictor.at(outer, y), [], np.zeros(len(y), bool)
        for target, own, pair in zip(targets, points, means, strict=True):
            a, b = pair.T - own.h
            misfit = np.where(np.abs(a) < np.abs(b), a, b) * (np.sign(a) == np.sign(b))
            misfit *= np.abs(misfit) > _OUTLIER * target.spread(own.h)
            changes.append(target.change(own.h, own.h + misfit))
            missed |= misfit != 0
        return _Outliers(points, weights * missed, np.array(changes))

    def _shares(self, densities: Densities, outer: Density, outliers: _Outliers) -> Array:
        """Return the densities' shares, from the last round's largest terms and the outliers."""
        if not (last := self._last):
            return allocation.USUAL_SHARES
        rows = np.argsort(-last.squares.sum(axis=0))[:1024]
        y, weights, _ = (x[rows] for x in last.scenarios())
        squares = last.squares[:, rows] / np.maximum(weights, 1e-200)
        return allocation.best_shares(
            np.hstack([densities.at(self._predictor.at(outer, y)), densities.at(outliers.points)]),
            np.r_[weights, outliers.weights],
            np.hstack([squares, outliers.weights * outliers.changes**2]),
        )

    def _unsampled_inner(self, own: Residuals, inner: Density, cost: float) -> float:
        """Return the part of a link from inner outliers that a round is unlikely to meet again."""
        trained, rows = self._trained, self._trained.rows
        rare = np.flatnonzero((own.studentised() > _OUTLIER) & (rows.inner_ratios < 0.5))
        if not (rare.size and trained.z.size):
            return 0.0
        masses = rows.inner_ratios / len(rows.y)
        # An outcome is as likely as all that are at least as large.
        rare = rare[np.argsort(-np.abs(own.residuals[rare]))]
        meetings = masses[rare].cumsum() * cost / inner.ratios(trained.z[rare].T)
        return abs(float((own.residuals * masses)[rare] @ np.exp(-meetings)))

    def _unsampled_error(
        self,
        targets: Sequence[Target],
        laws: Sequence[Law],
        outliers: _Outliers,
        draws: Array,
        inner: Density,
        cost: float,
        reach: float,
    ) -> Array:
        """Return the change in each mean of f from outcomes that the round is unlikely to meet.

        They are the outliers, near which it is worth so many plain `draws`; inner outliers; and
        those too rare for the search to find, of the probability `reach`.
        """
        unsampled = outliers.weights * np.exp(-(outliers.weights.sum() + 1e-300) * draws)
        others = [
            x.functional.sensitivity(law, x.at) * self._unsampled_inner(own, inner, cost)
            + x.functional.rare_event_error(law, x.at, reach)
            for x, law, own in zip(targets, laws, self._trained.links, strict=True)
        ]
        return outliers.changes @ unsampled + others
