"""A nested problem as a job for "auto" or a `Proxy`, where all the quantities share one run."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from nestqmc import _checks
from nestqmc.checkpoints.file import Checkpoint, request_of
from nestqmc.checkpoints.stores import StoredRun
from nestqmc.jobs.base import Job
from nestqmc.multilevel.loop import nothing_affordable, out_of_budget
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.estimator.evaluator import Evaluator
from nestqmc.nested.estimator.integrand import integrand_of
from nestqmc.nested.estimator.store import Store
from nestqmc.nested.estimator.strategy import Strategy, least_budget
from nestqmc.nested.fitting.form import fit_form
from nestqmc.nested.method import AUTO, Auto, Method, check_method
from nestqmc.nested.parts.inner_importance import InnerImportance
from nestqmc.nested.parts.regression import Proxy
from nestqmc.nested.problem import NestedProblem
from nestqmc.nested.sampling.model import Form
from nestqmc.nested.sampling.vetting import vet_problem
from nestqmc.samplers import GPCA, streams

# Inner points in each trial row. The trial runs on one worker, and these runs are short.
_TRIAL_POINTS = 2


class ProxyJob(Job):
    """Runs the strategy on a store, which a checkpoint keeps."""

    def __init__(self, problem: NestedProblem, quantities: Sequence[Any], method: Method) -> None:
        self.problem, self.quantities, self.parts = problem, quantities, method
        self.method = None if method == AUTO else method
        check_method(problem, method, quantities)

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
        self._model = vet_problem(session, self.problem, self.quantities, _TRIAL_POINTS)
        run = StoredRun(self._model, self.quantities, self.method)
        if file:
            run.resume(file, session, functools.partial(self._evaluator, session), seed)
            file.keep(session, functools.partial(run.record, session))
        if not (store := run.store or self._new_store(session)):
            return [nothing_affordable(session)] * len(self.quantities)
        run.store, session.spent, request = store, store.cost, request_of(session, tolerance)
        # A finished run gives the answer that it gave, whatever today's rules would make of it.
        if run.request != request or store.cost != run.results[0].cost:
            with _checks.locating("on level 0"):
                run.results = self._results(session, store, tolerance)
            run.request = request
        if store.failure:
            _checks.warn(
                f"far out in the tails, {store.failure}. The run went on without those samples, "
                "and could have missed a rare outcome there"
            )
        return run.results

    def _evaluator(self, session: Session, form: Form) -> Evaluator:
        integrand = integrand_of(self.problem, self.quantities, form)
        return Evaluator(session, self._model, integrand, self.parts.inner)

    def _new_store(self, session: Session) -> Store | None:
        """Return a store without evaluations, after any pilot of the time grids or the peaks."""
        if not (form := fit_form(session, self._model, self.quantities, self.parts)):
            return None
        session.journals.clear()
        with _checks.locating("on level 0"):
            features = self._evaluator(session, form).features(
                streams.address(session.seed, "features")
            )
        return Store(features, form, session.spent)

    def _results(self, session: Session, store: Store, tolerance: Tolerance) -> list[Result]:
        evaluator, request = (
            self._evaluator(session, store.form),
            (tolerance, session.max_cost, session.seed),
        )
        strategy = Strategy(store, evaluator, self.quantities, self.parts, *request)
        while strategy.ask():
            session.expect(session.left if tolerance.is_open else store.awaited())
            evaluator.evaluate(store)
        if not store.finished():
            return [nothing_affordable(session)] * len(self.quantities)
        more: dict[str, Any] = {"method": self._described(store), "seed": session.seed}
        return [replace(x.result(out_of_budget(session)), **more) for x in strategy.verdicts()]

    def _described(self, store: Store) -> str:
        if not isinstance(self.parts, Auto):
            return str(self.parts)
        inner = store.finished()[-1].inner
        chosen = Method(
            inner=self.parts.inner,
            outer=self.parts.outer,
            rotation=GPCA() if inner.rotation else None,
            inner_importance=InnerImportance()
            if len(inner.shares) > 1 or store.form.peaks
            else None,
            proxy=Proxy(),
        )
        return f"auto: {chosen}"
