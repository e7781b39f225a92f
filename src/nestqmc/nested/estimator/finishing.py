"""Estimate the quantities from a round's evaluations, on pools as large as its errors warrant."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.estimator.correction import Corrections, Estimate, correct, proxy_term
from nestqmc.nested.estimator.functionals import Functional, Outcomes, by_link
from nestqmc.nested.estimator.pool import REPLICATES, Pool
from nestqmc.nested.estimator.predictions import with_row_means
from nestqmc.nested.estimator.proxy import VectorFit, read_folds
from nestqmc.nested.estimator.store import Round
from nestqmc.nested.estimator.training import Trainer
from nestqmc.nested.problem import table_of
from nestqmc.samplers import Sampler, streams

# The points of a pool at first, and at most, since their values are all held at once.
_FIRST_POOL, _LARGEST_POOL = 2**15, 2**21
# A pool's error is to be this many times below the rest, and then adds 8% to it.
_POOL_MARGIN = 2.5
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
        size = len(table.rows) if table else min(_FIRST_POOL, largest, self._most_points([]))
        candidates = [[part.proxy], *([self.trainer.cross_fitted()] if part.final else [])]
        pools = self._scan(candidates, self.key, size)
        samples = [self._corrections(x, pool) for x, pool in zip(candidates, pools, strict=True)]
        tried = list(map(self._estimates, pools, samples))
        # Hausman's test. The round was drawn by the first proxy, and may not reach where a later
        # one has moved. Both estimates are unbiased, so they then differ by more than its error.
        pairs = zip(tried[0][1], tried[-1][1], strict=True)
        chosen = -1 if all(abs(b.value - a.value) <= 2 * a.rmse for a, b in pairs) else 0
        proxies, (fitted, found, squares) = candidates[chosen], tried[chosen]
        while (wanted := self._points_wanted(found)) >= 2 * size and size < largest:
            size = floor_power_of_two(min(wanted, largest))
            (pool,) = self._scan([proxies], self.key, size)
            fitted, found, squares = self._estimates(pool, samples[chosen])
        if wanted >= 2 * size:
            count = min(self._excess(found) ** 2, self._most_points(found) / size)
            found = self._with_more_pools(proxies, fitted, found, math.ceil(count))
        part.estimates, part.squares = found, squares

    def _noise(self) -> Array:
        """Return the variance of the finest means' links, without the control variate and with it.

        Of several quantities it is the geometric mean.
        """
        finest = self._round.samples[-1]
        weights = np.minimum(finest.weights, np.median(finest.weights))

        def variances(f: Functional) -> Array:
            return np.average(np.diff(f.linked(finest.means[:, :, 0]))[..., 0] ** 2 / 4, 0, weights)

        each = np.array(by_link(self.trainer.functionals, variances))
        each = each[each.any(axis=1)]
        return np.prod(each ** (1 / len(each)), axis=0) if len(each) else np.zeros(2)

    def _estimates(
        self, pool: Outcomes, samples: Sequence[Corrections]
    ) -> tuple[list[Functional], list[Estimate], Array]:
        """Return the fitted functionals, their estimates, and the scenarios' squared terms."""
        fitted = [f.fitted(pool, samples) for f in self.trainer.functionals]
        found = [
            correct(f, pool, samples, x + self._failed_rows_error(f, pool))
            for f, x in zip(fitted, self._round.rare_error, strict=True)
        ]
        return fitted, [x for x, _ in found], np.square([terms for _, terms in found])

    def _failed_rows_error(self, f: Functional, pool: Outcomes) -> float:
        """Return the error in the mean of f from an exact table's rows that only h speaks for."""
        if not (pool.exact and self.trainer.evaluator.integrand.exact):
            return 0.0
        rows, at = self.trainer.store.failed_rows(), f.threshold(pool.law(f))
        # Residuals of the fit itself understate those of rows that it has not seen.
        step = 2 * self._round.spread(h := pool.linked(f)[rows])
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
        earlier = exact, store.rounds[:-1], self.trainer.functionals[0], part.spread
        return [Outcomes(with_row_means(h, *earlier)[0], found[0], exact=True) for h in each]

    def _excess(self, found: Sequence[Estimate]) -> float:
        """Return by what factor the pool's error should fall, to count for little."""
        ratios = (
            x.pool_error / max(x.without_pool, self.tolerance.at(x.value), 1e-200) for x in found
        )
        return min(_POOL_MARGIN * max(ratios), 1e6)

    def _points_wanted(self, found: Sequence[Estimate]) -> float:
        if (excess := self._excess(found)) <= 1:
            return 0
        # QMC's error on an indicator falls at a rate between ½ and 1.
        return min(found[0].pool_size * max(2 * excess**1.5, 4), self._most_points(found))

    def _most_points(self, found: Sequence[Estimate]) -> int:
        """Return the points that the round's pools may have in all."""
        store, part = self.trainer.store, self._round
        units, unit = (
            sum(len(x.control.kinds) for x in part.proxy.parts),
            self.trainer.evaluator.integrand.unit,
        )
        width = store.features.width + units + 16 * len(part.rare_error)
        work = _POOL_WORK[0] * (part.cost / unit) ** _POOL_WORK[1] / (1 if part.final else 4)
        # The first round cannot end a run, and a tolerance that is out of reach is not tried for.
        close = all(x.without_pool < 1.5 * self.tolerance.at(x.value) for x in found)
        if found and close and len(store.rounds) > 1:
            most = min(_WORK_FOR_TOLERANCE[0] * self.max_cost, _WORK_FOR_TOLERANCE[1])
            if found[0].pool_size * self._excess(found) * width < most:
                work = max(work, most)
        scenarios = sum(len(x.y) for x in part.samples)
        return floor_power_of_two(max(work / width, 2**12, 4 * scenarios))

    def _with_more_pools(
        self,
        proxies: Sequence[VectorFit],
        fitted: Sequence[Functional],
        found: list[Estimate],
        count: int,
    ) -> list[Estimate]:
        """Average the proxy's term over `count` independent pools."""
        terms, size = [[(x.proxy_value, x.pool_error) for x in found]], found[0].pool_size
        for number in range(1, count):
            (pool,) = self._scan([proxies], streams.address(self.key, number), size)
            terms.append([proxy_term(f, pool) for f in fitted])
        return [
            replace(
                x,
                value=x.value + float(values.mean()) - x.proxy_value,
                proxy_value=float(values.mean()),
                pool_error=math.hypot(*errors) / count,
                pool_size=count * size,
            )
            for x, (values, errors) in zip(found, np.transpose(terms, (1, 2, 0)), strict=True)
        ]
