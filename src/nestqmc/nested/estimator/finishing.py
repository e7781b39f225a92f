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
from nestqmc.nested.estimator.functionals import law_of
from nestqmc.nested.estimator.pool import REPLICATES, Pool
from nestqmc.nested.estimator.proxy import Fit, read_folds
from nestqmc.nested.estimator.store import Round
from nestqmc.nested.estimator.training import Trainer, with_row_means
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
        part, table = self._round, table_of(self.trainer.evaluator.problem)
        size = len(table.rows) if table else min(_FIRST_POOL, self._most_points([]))
        rivals = [[part.proxy], *([self.trainer.cross_fitted()] if part.final else [])]
        weights, *each = self._scan(rivals, self.key, size)
        tried = [self._estimates(x, weights, h) for x, h in zip(rivals, each, strict=True)]
        # Hausman's test. The round was drawn by the first proxy, and may not reach where a later
        # one has moved. Both estimates are unbiased, so they then differ by more than its error.
        pairs = zip(tried[0][0], tried[-1][0], strict=True)
        chosen = -1 if all(abs(b.value - a.value) <= 2 * a.rmse for a, b in pairs) else 0
        proxies, (found, squares) = rivals[chosen], tried[chosen]
        while (wanted := self._points_wanted(found)) >= 2 * size and size < _LARGEST_POOL:
            size = floor_power_of_two(min(wanted, _LARGEST_POOL))
            found, squares = self._estimates(proxies, *self._scan([proxies], self.key, size))
        if wanted >= 2 * size:
            count = min(self._excess(found) ** 2, self._most_points(found) / size)
            found = self._with_more_pools(proxies, found, math.ceil(count))
        part.estimates, part.squares = found, squares

    def _estimates(
        self, proxies: Sequence[Fit], weights: Array, h: Array
    ) -> tuple[list[Estimate], Array]:
        """Return the estimates on a pool or a table, and the squares of the scenarios' terms."""
        part, table = self._round, table_of(self.trainer.evaluator.problem)
        if table:
            h = with_row_means(h, self.trainer.store.rounds[:-1], part.spread)[0]
        samples = self._corrections(proxies, h if table else None)
        law, pool = law_of(h, weights), None if table else (h, weights)
        pairs = zip(self.trainer.functionals, part.unseen, strict=True)
        found = [correct(f, law, pool, samples, unseen) for f, unseen in pairs]
        return [x for x, _ in found], np.square([terms for _, terms in found])

    def _corrections(self, proxies: Sequence[Fit], by_row: Array | None) -> list[Corrections]:
        found, store = [], self.trainer.store
        for x, means in zip(self._round.samples, self._round.inner_means(), strict=True):
            if by_row is None:
                features = self.trainer.evaluator.scenarios(store, x.y)[1]
                (h,) = read_folds([proxies], features, x.numbers)
            else:
                h = by_row[x.numbers]
            controls = np.diff(x.means, axis=1).mean(axis=(1, 2, 3))
            design = x.masses, x.chances, x.numbers % REPLICATES
            found.append(Corrections(h, means, controls, *design))
        return found

    def _scan(self, rivals: Sequence[Sequence[Fit]], key: int, size: int) -> Array:
        """Return a pool's weights, over h under each of some sets of folds."""
        store, evaluator = self.trainer.store, self.trainer.evaluator
        pool = Pool(evaluator.problem, store.features, self.sampler, self._round.outer, key)
        return evaluator.scan(store, pool, functools.partial(read_folds, rivals), size)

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
        width = len(store.features) + len(part.proxy.whole.kinds) + 16 * len(part.unseen)
        work = _POOL_WORK[0] * part.cost ** _POOL_WORK[1] / (1 if part.final else 4)
        # The first round cannot end a run, and a tolerance that is out of reach is not tried for.
        close = all(x.without_pool < 1.5 * self.tolerance.at(x.value) for x in found)
        if found and close and len(store.rounds) > 1:
            most = min(_WORK_FOR_TOLERANCE[0] * self.max_cost, _WORK_FOR_TOLERANCE[1])
            if found[0].pool_size * self._excess(found) * width < most:
                work = max(work, most)
        scenarios = sum(len(x.y) for x in part.samples)
        return floor_power_of_two(max(work / width, 2**12, 4 * scenarios))

    def _with_more_pools(
        self, proxies: Sequence[Fit], found: list[Estimate], count: int
    ) -> list[Estimate]:
        """Average the proxy's term over `count` independent pools."""
        terms, size = [[(x.proxy_value, x.pool_error) for x in found]], found[0].pool_size
        for number in range(1, count):
            weights, h = self._scan([proxies], streams.address(self.key, number), size)
            law = law_of(h, weights)
            terms.append([proxy_term(f, law, (h, weights)) for f in self.trainer.functionals])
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
