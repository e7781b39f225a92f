"""Ask for batches of evaluations until the tolerance is met or the budget is spent."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.estimator import search, verdicts
from nestqmc.nested.estimator.correction import Corrections, Estimate, correct, proxy_term
from nestqmc.nested.estimator.design import Designer
from nestqmc.nested.estimator.evaluator import Evaluator
from nestqmc.nested.estimator.functionals import functional_of, law_of
from nestqmc.nested.estimator.network import K
from nestqmc.nested.estimator.pool import REPLICATES, Pool
from nestqmc.nested.estimator.proxy import Fit, read_folds
from nestqmc.nested.estimator.store import Round, Store
from nestqmc.nested.estimator.training import Trainer, with_row_means
from nestqmc.nested.method import Method
from nestqmc.nested.problem import table_of
from nestqmc.samplers import streams

# The least budget that buys a search, and rounds with an error bar.
LEAST_BUDGET = 256
# Rounds after a search of the tails, on a budget. Each roughly doubles the one before.
_ROUNDS = 3
# Rounds that keep their samples, so that a long run's memory and checkpoint stay bounded.
_KEPT_ROUNDS = 5
# A run to a tolerance begins as one on this budget does, and grows by at most this factor a round.
_FIRST_BUDGET, _GROWTH = 2**15, 6
# Rows of all the searches together, and the normals in them.
_MOST_SEARCHED, _SEARCHED_NUMBERS = 2**14, 2**21
# The points of a pool at first, and at most, since their values are all held at once.
_FIRST_POOL, _LARGEST_POOL = 2**15, 2**21
# Numbers that pools may work through to meet a tolerance, which takes about a minute.
_MOST_POOL_WORK = 2**35


class Strategy:
    """Decides what to evaluate next, and estimates from it. It never calls the loss."""

    def __init__(
        self,
        store: Store,
        evaluator: Evaluator,
        quantities: Sequence[Any],
        method: Method,
        tolerance: Tolerance,
        max_cost: float,
        seed: int,
    ) -> None:
        self._store, self._evaluator, self._method = store, evaluator, method
        self._tolerance, self._max_cost, self._seed = tolerance, max_cost, seed
        self._problem, self._table = evaluator.problem, table_of(evaluator.problem)
        self.functionals = [functional_of(x, store.value_range) for x in quantities]

    def ask(self) -> bool:
        """Add the next batch to the store, if one is due and the budget allows it."""
        store, left = self._store, self._max_cost - self._store.cost
        if store.unfinished():
            return store.awaited() <= left
        if store.rounds and not store.rounds[-1].estimates:
            self._finish(store.rounds[-1])
        if self._max_cost < LEAST_BUDGET or not (further := self._further_cost(left)):
            return False
        if count := self._rows_to_search(store.cost + further, left):
            key = self._key("search", len(store.searches))
            store.searches.append(search.explore(self._problem, count, key, len(store.rounds)))
            return True

        cost, final = self._round_cost(further, left)
        key = self._key("round", len(store.rounds))
        planned = store.cost + (further if self._tolerance.is_open else cost)
        designer = Designer(self._trainer(key, planned), self._method, key)
        more = None if final else designer.follow_up(cost / 3)
        store.rounds.append(designer.round(cost - (len(more.y) if more else 0), self._emphasis(), final, not self._tolerance.is_open))
        store.searches += [more] if more else []
        for old in store.rounds[:-_KEPT_ROUNDS]:
            old.samples, old.squares = [], np.empty((0, 0))
        return True

    def _rounds_since_search(self) -> int:
        searched = [x.rounds_before for x in self._store.searches if search.is_exploring(x)]
        return len(self._store.rounds) - max(searched, default=0)

    def _further_cost(self, left: float) -> float:
        """Return what the run is expected to spend yet, or 0 if it is over."""
        spent, rounds = self._store.cost, self._store.rounds
        # What rounding leaves of a budget would buy nothing.
        if left < max(0.04 * spent, 2 * REPLICATES):
            return 0
        if self._tolerance.is_open:
            # A small table can leave part of each round's cost unspent.
            return left * (not (len(rounds) > 1 and rounds[-2].final and left < rounds[-1].cost))
        if not rounds:
            return min(left, _FIRST_BUDGET - spent)
        # What a search finds has been followed up only after two rounds.
        least = 2 * rounds[-1].cost * (self._rounds_since_search() < 2)
        if (shortfall := self._shortfalls().max()) <= 1:
            return min(left, least)
        # The proxy improves as well, so this errs on the safe side.
        useful = sum(x.cost for x in rounds if x.fitted_at == rounds[-1].fitted_at)
        return min(left, max(least, spent / 3, useful * max(1.2 * (shortfall - 1), 1)))

    def _rows_to_search(self, budget: float, left: float) -> int:
        """Return the rows to add to the search of the tails, for a run that will cost `budget`."""
        store, dim = self._store, self._problem.outer_dim + self._problem.inner_dim
        if not self._tolerance.is_open:
            budget = min(budget, max(_GROWTH * store.cost, _FIRST_BUDGET))
        most = min(_MOST_SEARCHED, max(_SEARCHED_NUMBERS // dim, LEAST_BUDGET))
        # A small budget searches more, since a rare outcome needs so many rows in any case.
        wanted = min(max(budget / 8, min(budget / 4, 384)), most)
        explored = search.explored(store.searches)
        # Each search delays the end by two rounds, so it waits until it can add much.
        due = wanted >= min(4 * explored, most) > explored or not explored
        return int(wanted - explored) if due and wanted - explored <= left / 2 else 0

    def _round_cost(self, further: float, left: float) -> tuple[float, bool]:
        """Return the next round's cost, and whether it is expected to be the last."""
        spent, steps = self._store.cost, _ROUNDS - self._rounds_since_search()
        if self._tolerance.is_open:
            if steps <= 1:
                return further, True
            # The early rounds are small, since their proxies are poor.
            return max(min(further / (2**steps - 1), spent * (further / spent) ** (1 / steps)), 24), False
        if not self._store.rounds:
            return max(min(further / 3, spent / 2), 24), False
        # The first proxy says little of how good the next will be.
        most = spent * (2 if len(self._store.rounds) == 1 else _GROWTH)
        if further > most or steps == _ROUNDS:
            return min(further / 3, most), False
        return left if left < 1.5 * further else further, True

    def _shortfalls(self) -> Array:
        pairs = enumerate(self.functionals)
        return np.array([verdicts.shortfall(self._store, k, f, self._tolerance) for k, f in pairs])

    def _emphasis(self) -> Array:
        """Return each quantity's share of the next round."""
        needs = np.ones(len(self.functionals))
        if self._store.rounds and not self._tolerance.is_open:
            needs = self._shortfalls().clip(1e-2, 1e6)
        return needs / needs.sum()

    def _key(self, *path: int | str) -> int:
        return streams.address(self._seed, "proxy", *path)

    def _trainer(self, key: int, cost: float) -> Trainer:
        rng = streams.generator(key)
        return Trainer(self._store, self._evaluator, self.functionals, cost, rng)

    def _finish(self, part: Round) -> None:
        """Estimate from a round whose evaluations are all in."""
        store, key = self._store, self._key("estimate", len(self._store.rounds))
        proxies = self._trainer(key, store.cost).cross_fitted() if part.final else [part.proxy]
        if self._table:
            weights, h = self._scan(part, proxies, key, len(self._table.rows))
            h = with_row_means(h, store.rounds[:-1], part.spread)[0]
            at_samples = [h[x.numbers] for x in part.samples]
        else:
            weights, h = self._scan(part, proxies, key, min(_FIRST_POOL, self._most_points(part)))
            features = (self._evaluator.scenarios(store, x.y)[1] for x in part.samples)
            at_samples = [read_folds(proxies, x, sample.numbers) for x, sample in zip(features, part.samples, strict=True)]
        samples = [
            Corrections(h, means, np.diff(x.means, axis=1).mean(axis=(1, 2, 3)), x.masses, x.chances, x.numbers % REPLICATES)
            for x, h, means in zip(part.samples, at_samples, part.inner_means(), strict=True)
        ]

        def estimates(weights: Array, h: Array) -> tuple[list[Estimate], Array]:
            law, pool = law_of(h, weights), None if self._table else (h, weights)
            pairs = zip(self.functionals, part.unseen, strict=True)
            found = [correct(f, law, pool, samples, unseen) for f, unseen in pairs]
            return [x for x, _ in found], np.square([terms for _, terms in found])

        (found, squares), size = estimates(weights, h), len(h)
        while (wanted := self._points_wanted(part, found)) >= 2 * size and size < _LARGEST_POOL:
            size = floor_power_of_two(min(wanted, _LARGEST_POOL))
            found, squares = estimates(*self._scan(part, proxies, key, size))
        if wanted >= 2 * size:
            count = math.ceil(min(self._pool_growth(found) ** 2, self._most_points(part, found) / size))
            found = self._with_more_pools(part, proxies, found, key, count)
        part.estimates, part.squares = found, squares

    def _scan(self, part: Round, proxies: Sequence[Fit], key: int, size: int) -> Array:
        pool = Pool(self._problem, self._store.features, self._method.outer, part.outer, key)
        return self._evaluator.scan(self._store, pool, functools.partial(read_folds, proxies), size)

    def _pool_growth(self, found: Sequence[Estimate]) -> float:
        """Return by what factor the pool's error should fall, to count for little."""
        others = (max(x.without_pool, self._tolerance.at(x.value), 1e-300) for x in found)
        pairs = zip(found, others, strict=True)
        return min(max(2.5 * x.pool_error / rest for x, rest in pairs), 1e6)

    def _points_wanted(self, part: Round, found: Sequence[Estimate]) -> float:
        if (growth := self._pool_growth(found)) <= 1:
            return 0
        # QMC's error on an indicator falls at a rate between ½ and 1.
        return min(found[0].pool_size * max(2 * growth**1.5, 4), self._most_points(part, found))

    def _most_points(self, part: Round, found: Sequence[Estimate] = ()) -> int:
        """Return the points that a round's pools may have in all."""
        width = len(self._store.features) + len(part.proxy.whole.kinds) + 16 * len(self.functionals)
        # Pools cost time, which grows more slowly than the budget does.
        work = K("PW", 2**16.5) * part.cost**0.6 / (1 if part.final else 4)
        if len(self._store.rounds) > 1 and found and all(x.without_pool < 1.5 * self._tolerance.at(x.value) for x in found):
            most = min(2**12 * self._max_cost, _MOST_POOL_WORK)
            if found[0].pool_size * self._pool_growth(found) * width < most:
                work = max(work, most)
        return floor_power_of_two(max(work / width, 2**12, 4 * sum(len(x.y) for x in part.samples)))

    def _with_more_pools(
        self, part: Round, proxies: Sequence[Fit], found: list[Estimate], key: int, count: int
    ) -> list[Estimate]:
        """Average the proxy's term over `count` independent pools."""
        terms, size = [[(x.proxy_value, x.pool_error) for x in found]], found[0].pool_size
        for number in range(1, count):
            weights, h = self._scan(part, proxies, streams.address(key, number), size)
            law = law_of(h, weights)
            terms.append([proxy_term(f, law, (h, weights)) for f in self.functionals])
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
