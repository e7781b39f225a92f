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
from nestqmc.nested.estimator.correction import Estimate, Sample, correct, proxy_term
from nestqmc.nested.estimator.design import Designer
from nestqmc.nested.estimator.evaluator import Evaluator
from nestqmc.nested.estimator.functionals import functional_of, law_of
from nestqmc.nested.estimator.network import K
from nestqmc.nested.estimator.pool import REPLICATES, Pool
from nestqmc.nested.estimator.proxy import Fit, read_folds
from nestqmc.nested.estimator.store import Round, Store
from nestqmc.nested.estimator.training import Trainer, evenly
from nestqmc.nested.method import Method
from nestqmc.nested.problem import table_of
from nestqmc.samplers import streams

# The least budget that buys a search, and rounds with an error bar.
LEAST_BUDGET = 256
# Rounds on a budget. With the trial and the search, they make five batches.
_ROUNDS = 3
# A run to a tolerance begins as one on this budget does, and grows by at most this factor a round.
_FIRST_BUDGET, _GROWTH = 2**14, 6
# Rows of all the searches together, and the normals in them.
_MOST_SEARCHED, _SEARCHED_NUMBERS = 2**14, 2**21
# The points of a pool at first, and at most, since their values are all held at once.
_FIRST_POOL, _LARGEST_POOL = 2**15, 2**22
# Features and units that the pools of a last round may work through, for each of its evaluations
# and at least. To meet a tolerance they may take the last number.
_POOL_WORK, _LEAST_POOL_WORK, _MOST_POOL_WORK = 2**11, 2**22, 2**35


class Strategy:
    """Decides what to evaluate next, and estimates from it. It never calls the loss."""

    def __init__(
        self,
        store: Store,
        evaluator: Evaluator,
        quantities: Sequence[Any],
        method: Method,
        tolerance: Tolerance,
        seed: int,
    ) -> None:
        self._store, self._evaluator, self._method = store, evaluator, method
        self._tolerance, self._seed, self._problem = tolerance, seed, evaluator.problem
        self.functionals = [functional_of(x, store.value_range) for x in quantities]

    def ask(self, left: float) -> bool:
        """Add the next batch to the store, within what is `left` of the budget, if one is due."""
        store = self._store
        if store.unfinished():
            return store.awaited() <= left
        if store.rounds and not store.rounds[-1].estimates:
            self._finish(store.rounds[-1])
        budget = store.cost + left if self._tolerance.is_open else min(left, _FIRST_BUDGET)
        if not store.searches:
            # A small budget searches more, since a rare outcome needs so many rows in any case.
            return store.cost + left >= LEAST_BUDGET and self._explore(max(budget / 8, min(budget / 3, 384)))
        cost, final = self._next_cost(left)
        if not cost:
            return False
        key = self._key("round", len(store.rounds))
        designer = Designer(self._trainer(key, max(budget, store.cost + cost)), self._method, key)
        more = None if final else designer.follow_up(cost / 3)
        searching = 0 if self._tolerance.is_open or cost < _FIRST_BUDGET else cost / 8
        cost -= len(more.y) if more else 0
        store.rounds.append(designer.round(cost - min(searching, self._unsearched()), self._emphasis(), final))
        store.searches += [more] if more else []
        self._explore(searching)
        if len(store.rounds) > 2:
            # It now serves only to train the proxy.
            old = store.rounds[-3]
            store.rounds[-3] = old.thinned(evenly(len(old.y), 2**12))
        return True

    def _unsearched(self) -> int:
        dim = self._problem.outer_dim + self._problem.inner_dim
        most = min(_MOST_SEARCHED, max(_SEARCHED_NUMBERS // dim, LEAST_BUDGET))
        return most - search.explored(self._store.searches)

    def _explore(self, count: float) -> bool:
        searches = self._store.searches
        if (count := int(min(count, self._unsearched()))) >= 64:
            searches.append(search.explore(self._problem, count, self._key("search", len(searches))))
        return count >= 64

    def _next_cost(self, left: float) -> tuple[float, bool]:
        """Return the next round's cost, or 0 if the run is over, and whether it may be the last."""
        spent, done = self._store.cost, len(self._store.rounds)
        # What rounding leaves of a budget would buy nothing.
        if left < max(0.04 * spent, 2 * REPLICATES):
            return 0, False
        goal = left if self._tolerance.is_open else min(left, _FIRST_BUDGET / 2)
        if not self._tolerance.is_open and done >= _ROUNDS - 1:
            if (shortfall := self._shortfalls().max()) <= 1:
                return 0, False
            # The proxy improves as well, so this errs on the safe side.
            goal = min(left, self._store.rounds[-1].cost * max(1.2 * (shortfall - 1), 1))
            if goal > _GROWTH * spent:
                return min(_GROWTH * spent, goal / 3), False
            return left if left < 1.5 * goal else goal, True
        if (steps := _ROUNDS - done) <= 1:
            return goal, True
        return max(min(goal / (2**steps - 1), spent * (goal / spent) ** (1 / steps)), 24), False

    def _shortfalls(self) -> Array:
        count = len(self.functionals)
        return np.array([verdicts.shortfall(self._store, k, self._tolerance) for k in range(count)])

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
        return Trainer(self._store, self._evaluator, self._method.inner, self.functionals, cost, rng)

    def _finish(self, part: Round) -> None:
        """Estimate from a round whose evaluations are all in."""
        store, table = self._store, table_of(self._problem)
        key = self._key("estimate", len(store.rounds))
        proxies = self._trainer(key, store.cost).cross_fitted() if part.final else [part.proxy]
        h = read_folds(proxies, self._evaluator.scenarios(store, part.y)[1], part.numbers)
        design = part.weights, part.chances, part.numbers % REPLICATES, table is not None
        sample = Sample(h, part.inner_means(), *design)

        def estimate(size: int) -> tuple[list[Estimate], Array]:
            weights, h = self._scan(part, proxies, key, size)
            law, pairs = law_of(h, weights), zip(self.functionals, part.unseen, strict=True)
            found = [correct(f, law, (h, weights), sample, unseen) for f, unseen in pairs]
            return [x for x, _ in found], np.square([terms for _, terms in found])

        size = len(table.rows) if table else min(_FIRST_POOL, self._most_points(part, []))
        found, squares = estimate(size)
        while (growth := self._pool_growth(found)) > 1 and size < (
            largest := min(self._most_points(part, found), _LARGEST_POOL)
        ):
            size = min(floor_power_of_two(size * max(2 * growth**1.5, 4)), largest)
            found, squares = estimate(size)
        if (count := int(min(growth**2, self._most_points(part, found) / size))) > 1 and not table:
            found = self._with_more_pools(part, proxies, found, key, count)
        part.estimates, part.squares = found, squares

    def _scan(self, part: Round, proxies: Sequence[Fit], key: int, size: int) -> Array:
        pool = Pool(self._problem, self._store.features, self._method.outer, part.outer, key)
        return self._evaluator.scan(self._store, pool, functools.partial(read_folds, proxies), size)

    def _pool_growth(self, found: Sequence[Estimate]) -> float:
        """Return by what factor the pool's error should fall, to count for little."""
        others = (max(x.without_pool, self._tolerance.at(x.value), 1e-300) for x in found)
        return min(max(2.5 * x.pool_error / rest for x, rest in zip(found, others, strict=True)), 1e6)

    def _most_points(self, part: Round, found: Sequence[Estimate]) -> int:
        """Return the points that a round's pools may have in all."""
        work = max(_LEAST_POOL_WORK, _POOL_WORK * part.cost) if part.final else _LEAST_POOL_WORK / 4
        if found and all(x.without_pool < self._tolerance.at(x.value) for x in found):
            work = _MOST_POOL_WORK
        width = len(self._store.features) + len(part.proxy.whole.kinds)
        return floor_power_of_two(max(min(work, _MOST_POOL_WORK) / width, 2**12))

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
