"""A nested problem as a job for "auto" or a `Proxy`, where all the quantities share one run."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc.checkpoints.file import Checkpoint, request_of
from nestqmc.checkpoints.stores import StoredRun
from nestqmc.execution.vetting import is_users
from nestqmc.jobs.base import Job
from nestqmc.multilevel.loop import nothing_affordable, out_of_budget
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested import idle
from nestqmc.nested.estimator.conversion import check_start, kept_scenarios, on_features
from nestqmc.nested.estimator.derived import Asked
from nestqmc.nested.estimator.evaluator import Evaluator
from nestqmc.nested.estimator.fitted import FittedProxy, scenario_fit
from nestqmc.nested.estimator.integrand import integrand_of
from nestqmc.nested.estimator.store import Store
from nestqmc.nested.estimator.strategy import Strategy, least_budget
from nestqmc.nested.fitting.form import fit_form
from nestqmc.nested.method import AUTO, Auto, Method, check_method, model_of
from nestqmc.nested.parts.inner_importance import InnerImportance
from nestqmc.nested.parts.regression import Proxy
from nestqmc.nested.problem import NestedProblem, is_exact, is_plain
from nestqmc.nested.quantities import underlying
from nestqmc.nested.sampling.model import Form, VettedProblem
from nestqmc.nested.sampling.vetting import check_functions, vet_problem
from nestqmc.samplers import GPCA, streams

# Inner points in each trial row. The trial runs on one worker, and these runs are short.
_TRIAL_POINTS = 2


class ProxyJob(Job):
    """Runs the strategy on a store, which a checkpoint keeps."""

    def __init__(
        self,
        problem: NestedProblem,
        quantities: Sequence[Any],
        method: Method,
        batches: int | None,
        max_failures: float,
    ) -> None:
        self.problem, self.quantities, self.parts = problem, quantities, method
        self.method, self.model = None if method == AUTO else method, VettedProblem(problem)
        check_method(problem, method, quantities)
        idle.warn_of(method, idle.beside_proxy(method, problem))
        self._underlying = underlying(quantities)
        check_functions(problem, self._underlying)
        for formula in Asked(quantities).formulas:
            formula.check_shape()
        self.batches = None if batches is None else _checks.integer("batches", batches, low=2)
        self.max_failures = _checks.finite("max_failures", max_failures)
        if not 0 <= self.max_failures < 1:
            raise ValueError(f"max_failures is a share, from 0 up to 1, not {max_failures}")
        if self.batches and problem.steps:
            raise ValueError(
                "choosing the time grid takes batches of its own; state the problem on one grid, "
                "without steps"
            )
        self._start = method.proxy.start if isinstance(method.proxy, Proxy) else None
        if self._start:
            check_start(scenario_fit(self._start), integrand_of(problem, self._underlying, Form()))

    def least_budget(self) -> int:
        """Return the least budget that buys an estimate with an error bar."""
        return least_budget(self.problem)

    def check_request(self, tolerance: Tolerance, budget: float) -> None:
        """Refuse a budget that a proxy which was asked for by name cannot work with."""
        if self.parts.proxy and budget < (least := self.least_budget()):
            raise ValueError(f"a proxy needs a max_cost of at least {least}, not {budget:g}")

    def estimate(
        self, session: Session, tolerance: Tolerance, file: Checkpoint | None, seed: int | None
    ) -> list[Result]:
        """Return every quantity's result. `seed` is the one that the user fixed, if any."""
        # A trial would be one more batch, and would repeat scenarios.
        points = 0 if self.batches or is_exact(self.problem) else _TRIAL_POINTS
        self.model = vet_problem(
            session, self.problem, self._underlying, points, bool(self.max_failures)
        )
        run = StoredRun(self.model, self.quantities, self.method)
        if file:
            run.resume(file, session, functools.partial(self.evaluator, session), seed)
            file.keep(session, functools.partial(run.record, session))
        if not (
            store := run.store
            or self.new_store(session, pilot=not self.batches or is_plain(self.problem))
        ):
            return [nothing_affordable(session)] * len(self.quantities)
        run.store, session.spent, request = store, store.cost, request_of(session, tolerance)
        request |= {"batches": self.batches} if self.batches else {}
        if run.request not in (None, request):
            run.request, store.batches = None, 0
        # A finished run gives the answer that it gave, whatever today's rules would make of it.
        if run.request is None or store.cost != run.results[0].cost:
            strategy = self.strategy(session, store, tolerance)
            with _checks.locating("on level 0"):
                while strategy.ask():
                    session.expect(session.left if tolerance.is_open else store.awaited())
                    strategy.evaluator.evaluate(store, strategy.planned)
                run.results, run.request = self.results(session, store, strategy), request
        return self.with_proxy(session, store, run.results)

    def evaluator(self, session: Session, form: Form) -> Evaluator:
        """Return the evaluator, given what any pilot found."""
        integrand = integrand_of(self.problem, self._underlying, form)
        return Evaluator(session, self.model, integrand, self.parts.inner, self.max_failures)

    def new_store(self, session: Session, pilot: bool) -> Store | None:
        """Return a store without evaluations, after any `pilot` of the time grids or the peaks."""
        form = fit_form(session, self.model, self._underlying, self.parts) if pilot else Form()
        if not form:
            return None
        session.journals.clear()
        evaluator, key = self.evaluator(session, form), streams.address(session.seed, "features")
        with _checks.locating("on level 0"):
            store = Store(
                evaluator.features(key, model_of(self.parts) is not None), form, session.spent
            )
            if self._start:
                store.start = on_features(scenario_fit(self._start), evaluator, store, key)
        return store

    def strategy(self, session: Session, store: Store, tolerance: Tolerance) -> Strategy:
        """Return the strategy that adds to a store."""
        request = tolerance, session.max_cost, session.seed, self.batches
        evaluator = self.evaluator(session, store.form)
        return Strategy(store, evaluator, self.quantities, self.parts, *request)

    def results(self, session: Session, store: Store, strategy: Strategy) -> list[Result]:
        """Return the results of a strategy that asks for no more."""
        if not store.finished():
            return [nothing_affordable(session)] * len(self.quantities)
        message = out_of_budget(session)
        if strategy.batches_left <= 0 and session.left > session.spent / 8:
            message = f"batches = {self.batches} were too few for the tolerance; allow more"
        more: dict[str, Any] = {"method": self._described(store), "seed": session.seed}
        return [replace(x.result(message), **more) for x in strategy.verdicts()]

    def with_proxy(self, session: Session, store: Store, results: list[Result]) -> list[Result]:
        """Add the fitted proxy to a run's results, and warn of what the model has shown."""
        proxy, key = None, streams.address(session.seed, "kept")
        # A shortcut has scenarios of its own, which the user never sees.
        if (rounds := store.finished()) and not store.form.shortcut:
            store.refit(model_of(self.parts))
            sample = kept_scenarios(self.evaluator(session, store.form), store, key)
            proxy = sample and FittedProxy((rounds[-1].proxy, store.features), sample)
        if store.failure:
            _checks.warn(
                f"far out in the tails, {store.failure}. The run went on without those samples, "
                "and could have missed a rare outcome there"
            )
        if self._ignores_normals(store):
            _checks.warn(
                "loss gave the same value for all the inner normals or seeds in each scenario. If "
                "it draws its own random numbers from a fixed seed, the answer is biased beyond "
                "its error bar; state it with seeded=True, and use those seeds. If it is exact, "
                "state it with inner_dim=0, which costs less"
            )
        return [replace(x, proxy=proxy) for x in results]

    def _ignores_normals(self, store: Store) -> bool:
        loss, rounds = self.problem.loss, store.finished()
        if is_exact(self.problem) or not rounds or not (loss is None or is_users(loss)):
            return False
        return not any(x.noise[0] for x in rounds) and bool(np.less(*store.value_range()).any())

    def _described(self, store: Store) -> str:
        inner = store.finished()[-1].inner
        chosen = Method(
            inner=self.parts.inner,
            outer=self.parts.outer,
            rotation=GPCA() if inner.rotation else None,
            inner_importance=InnerImportance()
            if len(inner.shares) > 1 or store.form.peaks
            else None,
            proxy=self.parts.proxy or Proxy(),
        )
        return "auto: " * isinstance(self.parts, Auto) + str(chosen)
