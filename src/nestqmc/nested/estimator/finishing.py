"""Estimate the quantities from a round's evaluations, on pools as large as its errors warrant."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.estimator.correction import Corrections, Errors, Estimate, correct, proxy_term
from nestqmc.nested.estimator.functionals import Functional, Outcomes, by_link
from nestqmc.nested.estimator.pool import REPLICATES, Pool
from nestqmc.nested.estimator.predictions import with_row_means
from nestqmc.nested.estimator.proxy import ResidualScale, VectorFit, read_folds
from nestqmc.nested.estimator.store import Round
from nestqmc.nested.estimator.training import Trainer
from nestqmc.nested.problem import table_of
from nestqmc.samplers import Sampler, streams

# The points of a pool at first, and at most, since their values are all held at once. One that
# judges a cross-fitted proxy starts four times as large.
_FIRST_POOL, _LARGEST_POOL = 2**13, 2**21
# A pool's error is to be this many times below the rest, and then adds 8% to it.
_POOL_MARGIN = 2.5
# Or it takes this share of what the rest leaves of the tolerance, since its own size is uncertain.
_ROOM_TAKEN = 0.7
# A last round's pools may work through the first number of features and units, times the round's
# cost to the second: a tenth of a second on 2¹⁴ evaluations, and a few seconds on 2²⁰.
_POOL_WORK = 2**16.5, 0.6
# To meet a tolerance they may take this many for each evaluation of `max_cost`, up to the second
# number, which is about a minute.
_WORK_FOR_TOLERANCE = 2**12, 2**35


@dataclass(frozen=True)
class Finisher:
    """Gives the last round of a trainer's store its estimates."""

    trainer: Trainer
    sampler: Sampler
    tolerance: Tolerance
    max_cost: float
    key: int

    @property
    def _round(self) -> Round:
        return self.trainer.store.rounds[-1]

    def finish(self) -> None:
        """Correct the proxy's quantities, and enlarge the pool while that is worth its time."""
        part, integrand = self._round, self.trainer.evaluator.integrand
        part.noise, table = self._noise(), table_of(integrand.problem)
        largest = floor_power_of_two(_LARGEST_POOL / integrand.outputs)
        refitted = part.final and self.trainer.model is None and not self.trainer.sufficient
        size = min(_FIRST_POOL * (4 if refitted else 1), largest, self._most_points([]))
        size = len(table.rows) if table else size
        candidates = [[part.proxy], *([self.trainer.cross_fitted()] if refitted else [])]
        pools = self._scan(candidates, self.key, size)
        samples = [self._corrections(x, pool) for x, pool in zip(candidates, pools, strict=True)]
        tried = list(map(self._estimates, pools, samples))
        # Hausman's test. The round was drawn by the first proxy, and may not reach where a later
        # one has moved. Both estimates are unbiased, so they then differ by more than its error.
        each = [self._with_derived(*x[1:]) for x in tried]
        pairs = zip(self._asked(each[0]), self._asked(each[-1]), strict=True)
        chosen = -1 if all(abs(b.value - a.value) <= 2 * a.rmse for a, b in pairs) else 0
        proxies, (fitted, found, errors), estimates = (
            candidates[chosen],
            tried[chosen],
            each[chosen],
        )
        while (wanted := self._points_wanted(asked := self._asked(estimates))) >= 2 * size:
            if size >= largest:
                count = min(self._excess(asked) ** 2, self._most_points(asked) / size)
                found, errors = self._with_pools(proxies, fitted, found, errors, math.ceil(count))
                estimates = self._with_derived(found, errors)
                break
            size = floor_power_of_two(min(wanted, largest))
            (pool,) = self._scan([proxies], self.key, size)
            fitted, found, errors = self._estimates(pool, samples[chosen])
            estimates = self._with_derived(found, errors)
        part.estimates = estimates
        part.squares = np.square([x.terms for x in errors])

    def _with_derived(self, found: list[Estimate], errors: Sequence[Errors]) -> list[Estimate]:
        return found + [
            x.estimate([found[k] for k in x.parts], [errors[k] for k in x.parts])
            for x in self.trainer.asked.formulas
        ]

    def _asked(self, estimates: Sequence[Estimate]) -> list[Estimate]:
        """Return those of the quantities that were asked for."""
        return [estimates[k] for k in self.trainer.asked.numbers]

    def _noise(self) -> Array:
        """Return the variance of the finest means' links, without the control variate and with it.

        Of several quantities it is the geometric mean.
        """
        finest = self._round.samples[-1]
        weights = np.minimum(finest.weights, np.median(finest.weights))

        def variances(f: Functional) -> Array:
            return np.average(
                np.diff(f.link.of(finest.means[:, :, 0]))[..., 0] ** 2 / 4, 0, weights
            )

        each = np.array(by_link(self.trainer.functionals, variances))
        each = each[each.any(axis=1)]
        return np.prod(each ** (1 / len(each)), axis=0) if len(each) else np.zeros(2)

    def _estimates(
        self, pool: Outcomes, samples: Sequence[Corrections]
    ) -> tuple[list[Functional], list[Estimate], list[Errors]]:
        """Return the fitted functionals, their estimates, and the terms of their errors."""
        fitted, part = [f.fitted(pool, samples) for f in self.trainer.functionals], self._round
        found = [
            correct(f, pool, samples, x + self._failed_rows_error(f, pool, spread))
            for f, x, spread in zip(fitted, part.rare_error, part.spreads, strict=True)
        ]
        errors = [x for _, x in found]
        if pool.exact and self.trainer.asked.formulas:
            each = [[proxy_term(f, x)[0] for f in fitted] for x in self._resampled(pool, samples)]
            errors = [
                x._replace(resampled=y) for x, y in zip(errors, np.transpose(each), strict=True)
            ]
        return fitted, [x for x, _ in found], errors

    def _resampled(self, table: Outcomes, samples: Sequence[Corrections]) -> Iterator[Outcomes]:
        """Yield a table's wild bootstrap: noise moves the sampled rows, and residuals the rest."""
        rng, residuals = streams.generator(self.key), samples[-1].pairs.mean(axis=1) - samples[-1].h
        exact = self.trainer.evaluator.integrand.exact
        known = self.trainer.store.tried_rows() if exact else slice(0)
        for _ in range(int(np.clip(_LARGEST_POOL / table.g.size, 4, 2 * REPLICATES))):
            moves = rng.choice(residuals, len(table.g))
            moves[known] = 0
            for x, sample in zip(samples, self._round.samples, strict=True):
                moves[sample.numbers] = rng.permutation(np.diff(x.pairs, axis=1)[:, 0] / 2)
            moves *= rng.choice([-1, 1], (len(moves), 1))
            yield Outcomes(table.g + moves, table.weights, exact=True)

    def _failed_rows_error(self, f: Functional, pool: Outcomes, spread: ResidualScale) -> float:
        """Return the error in the mean of f from an exact table's rows that only h speaks for."""
        if not (pool.exact and self.trainer.evaluator.integrand.exact):
            return 0.0
        rows, at = self.trainer.store.failed_rows(), f.threshold(pool.law(f))
        # Residuals of the fit itself understate those of rows that it has not seen.
        step = 2 * spread(h := pool.linked(f)[rows])
        changes = f.f(h + step, at, 0) - f.f(h - step, at, 0)
        return float(np.linalg.norm(pool.weights[rows] * changes / 2))

    def _corrections(self, proxies: Sequence[VectorFit], pool: Outcomes) -> list[Corrections]:
        found, store = [], self.trainer.store
        for x in self._round.samples:
            if pool.exact:
                h = pool.g[x.numbers]
            else:
                h = read_folds(
                    [proxies], self.trainer.evaluator.features_at(store, x.y), x.numbers
                ).T
            design = x.masses, x.chances, x.numbers % REPLICATES
            found.append(Corrections(h, x.blocks(self._round.controlled), x.refinements, *design))
        return found

    def _scan(
        self, candidates: Sequence[Sequence[VectorFit]], key: int, size: int
    ) -> list[Outcomes]:
        """Return h on a pool or a table, under each of some sets of folds."""
        store, evaluator, part = self.trainer.store, self.trainer.evaluator, self._round
        pool = Pool(evaluator.integrand, store.features, self.sampler, part.outer, key)
        found = evaluator.scan(store, pool, functools.partial(read_folds, candidates), size)
        each = [h.T for h in np.split(found[1:], len(candidates))]
        if not table_of(evaluator.integrand.problem):
            return [Outcomes(h, found[0]) for h in each]
        exact = store.searches if evaluator.integrand.exact else []
        earlier = exact, store.rounds[:-1], self.trainer.functionals[0], part.spreads[0]
        return [Outcomes(with_row_means(h, *earlier)[0], found[0], exact=True) for h in each]

    def _excess(self, found: Sequence[Estimate]) -> float:
        """Return by what factor the pool's error should fall, to count for little."""

        def allowed(x: Estimate) -> float:
            room = math.sqrt(max(self.tolerance.at(x.value) ** 2 - x.without_pool**2, 0))
            return max(x.without_pool / _POOL_MARGIN, _ROOM_TAKEN * room, 1e-200)

        return min(max(x.pool_error / allowed(x) for x in found), 1e6)

    def _points_wanted(self, found: Sequence[Estimate]) -> float:
        if (excess := self._excess(found)) <= 1:
            return 0
        # QMC's error on an indicator falls at a rate between ½ and 1.
        return min(found[0].pool_size * 2 * excess**1.5, self._most_points(found))

    def _most_points(self, found: Sequence[Estimate]) -> int:
        """Return the points that the round's pools may have in all."""
        store, part = self.trainer.store, self._round
        units, unit = (
            sum(len(x.control.kinds) for x in part.proxy.parts),
            self.trainer.evaluator.integrand.unit,
        )
        width = store.features.width + units + 16 * len(part.rare_error)
        work = _POOL_WORK[0] * (part.cost / unit) ** _POOL_WORK[1] / (1 if part.final else 4)
        # Each part of the proxy has taken its own time to fit.
        work *= len(part.proxy.parts)
        # The first round cannot end a run, and a tolerance that is out of reach is not tried for.
        close = all(x.without_pool < 1.5 * self.tolerance.at(x.value) for x in found)
        if found and close and len(store.rounds) > 1:
            most = min(_WORK_FOR_TOLERANCE[0] * self.max_cost, _WORK_FOR_TOLERANCE[1])
            if found[0].pool_size * self._excess(found) * width < most:
                work = max(work, most)
        scenarios = sum(len(x.y) for x in part.samples)
        return floor_power_of_two(max(work / width, 2**12, 4 * scenarios))

    def _with_pools(
        self,
        proxies: Sequence[VectorFit],
        fitted: Sequence[Functional],
        found: list[Estimate],
        errors: list[Errors],
        count: int,
    ) -> tuple[list[Estimate], list[Errors]]:
        """Average the proxy's term over `count` independent pools."""
        terms = [[(x.proxy_value, y.pool)] for x, y in zip(found, errors, strict=True)]
        for number in range(1, count):
            (pool,) = self._scan([proxies], streams.address(self.key, number), found[0].pool_size)
            for f, own in zip(fitted, terms, strict=True):
                own.append(proxy_term(f, pool, count))
        values = [float(np.mean([value for value, _ in own])) for own in terms]
        vectors = [np.array([x for _, x in own]) / count for own in terms]
        # The last entry is the smoothing's bias, which the pools share.
        vectors = [np.r_[x[:, :-1].ravel(), x[:, -1].sum()] for x in vectors]
        return [
            replace(
                x,
                value=x.value + value - x.proxy_value,
                proxy_value=value,
                pool_error=math.hypot(*vector),
                pool_size=count * x.pool_size,
            )
            for x, value, vector in zip(found, values, vectors, strict=True)
        ], [x._replace(pool=vector) for x, vector in zip(errors, vectors, strict=True)]
