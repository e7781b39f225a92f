"""Ask for batches of evaluations until the tolerance is met or the budget is spent."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.estimator import search
from nestqmc.nested.estimator.derived import Asked
from nestqmc.nested.estimator.design import Designer
from nestqmc.nested.estimator.evaluator import Evaluator
from nestqmc.nested.estimator.finishing import Finisher
from nestqmc.nested.estimator.functionals import Functional
from nestqmc.nested.estimator.outputs import functional_of
from nestqmc.nested.estimator.pool import REPLICATES
from nestqmc.nested.estimator.store import Store
from nestqmc.nested.estimator.training import Trainer
from nestqmc.nested.estimator.verdicts import Verdict, verdicts
from nestqmc.nested.method import Method, model_of
from nestqmc.nested.problem import NestedProblem, table_of
from nestqmc.samplers import streams

# The least budget that buys a search, and rounds with an error bar, for a plain loss.
_LEAST_BUDGET = 256
# Rounds after a search of the tails, on a budget. Each roughly doubles the one before.
_ROUNDS = 3
# Rounds that keep their samples, so that a long run's memory and checkpoint stay bounded.
_KEPT_ROUNDS = 5
# A run to a tolerance searches as on this budget, and grows by at most this factor a round.
_FIRST_BUDGET, _GROWTH = 2**15, 6
# Rows of all the searches together, and the normals in them.
_MOST_SEARCHED, _SEARCHED_NUMBERS = 2**14, 2**21
# The search takes an eighth of a budget, or more if fewer rounds will improve the proxy.
_SEARCH_SHARES: dict[float, float] = {2: 1 / 3, 3: 1 / 6}
# The fewest scenarios in a round, which give most replicates one.
_LEAST_ROUND = 12
# The most of a run's cost that goes to gradients.
_GRADIENT_SHARE = 1 / 16
# A run ends early if a derived quantity has no value within so many errors of its parts' estimates.
_SURELY = 8


def least_budget(problem: NestedProblem) -> int:
    """Return the least budget, which is larger where a scenario has several grids or a log mean."""
    factor = (8 * problem.steps if problem.steps else 1) * (4 if problem.log else 1)
    return math.ceil(_LEAST_BUDGET * (factor + problem.scenario_cost / 2))


class Strategy:
    """Decides what to evaluate next, and estimates from it. It never calls the loss.

    `ask` adds empty parts to the store, and it is told their values when something fills them in.
    It asks for at most so many `batches`.
    """

    def __init__(
        self,
        store: Store,
        evaluator: Evaluator,
        quantities: Sequence[Any],
        method: Method,
        tolerance: Tolerance,
        max_cost: float,
        seed: int,
        batches: int | None = None,
    ) -> None:
        # An earlier run's proxy takes the place of the first round's.
        self._batches, self._rounds = batches or math.inf, _ROUNDS - bool(store.start)
        self._store, self.evaluator, self._method = store, evaluator, method
        self._tolerance, self._max_cost, self._seed = tolerance, max_cost, seed
        self._asked, self._integrand = Asked(quantities), evaluator.integrand
        store.refit(model_of(method))
        self._first_budget = _FIRST_BUDGET * self._integrand.unit

    @property
    def planned(self) -> float:
        """The cost that the run has set out to spend."""
        return (
            self._max_cost if self._tolerance.is_open else min(self._first_budget, self._max_cost)
        )

    @property
    def batches_left(self) -> float:
        """How many more batches may be asked for."""
        return self._batches - self._store.batches

    def functionals(self) -> list[Functional]:
        """Return the underlying quantities' functionals, given the evaluations so far."""
        known = self._integrand.problem.outputs, self._store.value_range, self._store.outcomes()
        found = [functional_of(x, *known) for x in self._asked.underlying]
        for formula in self._asked.formulas:
            for k in formula.parts:
                found[k].is_part = True
        return found

    def ask(self) -> bool:
        """Add the next batch to the store, if one is due and the budget allows it."""
        store, left = self._store, self._max_cost - self._store.cost
        if store.unfinished():
            return store.awaited() <= left
        for number, part in enumerate(store.rounds, 1):
            if not part.estimates:
                searches = sum(x.rounds_before < number for x in store.searches)
                key = self._key("estimate", number)
                trainer = replace(
                    self._trainer(key, store.cost), store=store.until(searches, number)
                )
                Finisher(trainer, self._method.outer, self._tolerance, self._max_cost, key).finish()
                store.note(trainer.store.failure)
        if self.batches_left <= 0 or self._is_exhausted():
            return False
        affordable = (
            self._max_cost >= least_budget(self._integrand.problem)
            and left > 48 * self._scenario_price
        )
        if not (affordable or store.searches) or not (further := self._further_cost(left)):
            return False
        if count := self._rows_to_search(further, left):
            key = self._key("search", len(store.searches))
            store.searches.append(search.explore(self.evaluator, store, count, key))
        else:
            self._add_round(further, left)
        store.batches += 1
        return True

    @property
    def _exact_rows(self) -> int:
        """The rows of the table, if there is one and each needs only one evaluation."""
        table = table_of(self._integrand.problem)
        return len(table.rows) if table and self._integrand.exact else 0

    def _is_exhausted(self) -> bool:
        return (
            bool(self._exact_rows and self._store.rounds)
            and len(self._store.tried_rows()) == self._exact_rows
        )

    def _add_round(self, further: float, left: float) -> None:
        store, on_budget = self._store, self._tolerance.is_open
        (cost, final), key = self._round_cost(further, left), self._key("round", len(store.rounds))
        trainer = self._trainer(key, store.cost + (further if on_budget else cost))
        designer = Designer(trainer, self._method, key)
        gradients, outliers, tails = None, None, 0
        if not final:
            if self._integrand.proxy_dim and not self._rounds_since_search():
                tails = int(
                    min(search.explored(store.searches) / 8, cost / 4 / self._integrand.row_price)
                )
            gradients = designer.differences(min(_GRADIENT_SHARE * trainer.cost, cost / 3))
            outliers = designer.follow_up(cost / 3)
        rows = sum(len(x.y) for x in (gradients, outliers) if x) + tails
        cost -= rows * self._integrand.row_price
        spend_all = on_budget or self.batches_left == 1
        part = designer.round(cost, self._priorities(), final, spend_all)
        if tails:
            outliers = search.joined(outliers, designer.inner_tails(part, tails))
        store.rounds.append(part)
        store.searches += [x for x in (gradients, outliers) if x]
        for old in [] if self._exact_rows else store.rounds[:-_KEPT_ROUNDS]:
            old.samples, old.squares = [], np.empty((0, 0))

    @property
    def _scenario_price(self) -> float:
        """The least that a round can spend on a scenario."""
        integrand = self._integrand
        return integrand.scenario_price(integrand.least_size, integrand.grids[0])

    def _rounds_since_search(self) -> int:
        searched = [x.rounds_before for x in self._store.searches if search.is_exploring(x)]
        return len(self._store.rounds) - max(searched, default=0)

    def _further_cost(self, left: float) -> float:
        """Return what the run is expected to spend yet, or 0 if it is over."""
        spent, rounds = self._store.cost, self._store.rounds
        # What rounding leaves of a budget would buy nothing.
        if left < max(0.04 * spent, REPLICATES * self._scenario_price):
            return 0
        if self._tolerance.is_open:
            # A small table can leave part of each round's cost unspent.
            return 0 if len(rounds) > 1 and rounds[-2].final and left < rounds[-1].cost else left
        if not rounds:
            return min(left, max(self._first_budget - spent, spent))
        # What a search finds has been followed up only after two rounds.
        least = 2 * rounds[-1].cost * (self._rounds_since_search() < 2)
        if (ratio := self._mse_ratios().max()) <= 1:
            return min(left, least)
        # The proxy improves as well, so this errs on the safe side.
        useful = sum(x.cost for x in rounds if x.fitted_at == rounds[-1].fitted_at)
        return min(left, max(least, spent / 3, useful * max(1.2 * (ratio - 1), 1)))

    def _rows_to_search(self, further: float, left: float) -> int:
        """Return the rows to add to the search of the tails, in a run with a `further` cost."""
        store, integrand, budget = self._store, self._integrand, self._store.cost + further
        if not self._tolerance.is_open:
            budget = min(budget, max(_GROWTH * store.cost, self._first_budget))
        budget, left = budget / integrand.row_price, left / integrand.row_price
        held = _SEARCHED_NUMBERS // (
            integrand.problem.outer_dim + integrand.proxy_dim + integrand.outputs
        )
        most, explored = min(_MOST_SEARCHED, max(held, 256)), search.explored(store.searches)
        if table := table_of(integrand.problem):
            # Once each row has been tried many times, the rounds tell as much.
            most = min(most, max(16 * len(table.rows), 1024))
        wanted = budget * _SEARCH_SHARES.get(self._batches, 1 / 8)
        # A small budget searches more, since a rare outcome needs so many rows in any case. An
        # earlier run's proxy brings what its own search found.
        wanted = min(max(wanted, min(budget / 4, 64 if store.start else 384)), most)
        # Each search delays the end by two rounds, so it waits until it can add much, and is left
        # out of a run that is nearly over.
        again = self.batches_left > 2 and not self._exact_rows and further > 2 * store.cost
        due = (again and wanted >= min(4 * explored, most) > explored) or not explored
        return int(wanted - explored) if due and wanted - explored <= left / 2 else 0

    def _round_cost(self, further: float, left: float) -> tuple[float, bool]:
        """Return the next round's cost, and whether it is expected to be the last."""
        spent, steps = (
            self._store.cost,
            min(self._rounds - self._rounds_since_search(), self.batches_left),
        )
        least = _LEAST_ROUND * self._scenario_price
        if self._tolerance.is_open:
            if steps <= 1:
                return further, True
            # The early rounds are small, since their proxies are poor.
            geometric = spent * (further / spent) ** (1 / steps)
            return max(min(further / (2**steps - 1), geometric), least), False
        if self.batches_left == 1:
            # No round can follow, so this one allows for an error that was stated too low.
            return min(left, 2 * further), True
        # The first proxies say little of how good the next will be, and the first round after any
        # search cannot be the last.
        most = spent * (0.5, 2, _GROWTH)[min(len(self._store.rounds), 2) * (steps < self._rounds)]
        if further > most or steps == self._rounds:
            return max(min(further / 3, most), least), False
        return left if left < 1.5 * further else further, True

    def verdicts(self) -> list[Verdict]:
        """Return the verdict on each quantity, once a round has been finished."""
        run = self._asked, self.functionals(), self.evaluator, self._tolerance
        return verdicts(self._store, *run)

    def _mse_ratios(self) -> Array:
        return np.array([x.mse_ratio() for x in self.verdicts()])

    def _priorities(self) -> Array:
        """Return each underlying quantity's share of the next round."""
        rounds, asked = self._store.rounds, self._asked
        needs, found = np.ones(len(asked.numbers)), np.zeros(len(asked.underlying))
        if rounds and not self._tolerance.is_open:
            needs = self._mse_ratios().clip(1e-2, 1e6)
        for number, need in zip(asked.numbers, needs, strict=True):
            if not (formula := asked.formula(number)):
                found[number] += need
            elif not rounds:
                found[formula.parts] += need / len(formula.parts)
            else:
                parts = [rounds[-1].estimates[k] for k in formula.parts]
                if all(x.rmse for x in parts):
                    formula.refuse_if_undefined(parts, _SURELY)
                found[formula.parts] += need * (formula.shares(parts) + 1e-2 / len(parts))
        return found / found.sum()

    def _key(self, *path: int | str) -> int:
        return streams.address(self._seed, "proxy", *path)

    def _trainer(self, key: int, cost: float) -> Trainer:
        rng = streams.generator(key)
        return Trainer(
            self._store,
            self.evaluator,
            self._asked,
            self.functionals(),
            cost,
            rng,
            model_of(self._method),
            not self._tolerance.is_open
            and bool(self._store.finished())
            and self._mse_ratios().max() <= 1,
        )
