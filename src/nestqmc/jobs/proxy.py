"""A scalar problem or a table, estimated with a proxy of the whole model."""

import functools
from dataclasses import replace

from nestqmc import _checks
from nestqmc.checkpoints.file import Checkpoint, request_of
from nestqmc.checkpoints.stores import StoredRun
from nestqmc.jobs.nested import NestedJob
from nestqmc.multilevel.loop import nothing_affordable, out_of_budget
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.estimator.evaluator import Evaluator
from nestqmc.nested.estimator.store import Store
from nestqmc.nested.estimator.strategy import LEAST_BUDGET, Strategy
from nestqmc.nested.estimator.verdicts import result_of
from nestqmc.nested.method import Auto, Method, as_method
from nestqmc.nested.parts.inner_importance import InnerImportance
from nestqmc.nested.parts.proxy.plan import Proxy
from nestqmc.nested.problem import NestedProblem, is_plain
from nestqmc.nested.sampling.vetting import vet_problem
from nestqmc.nested.shortcut import shortcut_of
from nestqmc.samplers import GPCA, streams

# Inner points in each trial row. The trial runs on one worker, and these runs are short.
_TRIAL_POINTS = 2


def takes_whole_proxy(problem: NestedProblem, method: object) -> bool:
    """Say whether a problem and a method make a `ProxyJob`."""
    parts = as_method(method)
    if isinstance(parts, Auto):
        return is_plain(problem) and not shortcut_of(problem)
    return is_plain(problem) and isinstance(parts.proxy, Proxy)


class ProxyJob(NestedJob):
    """Runs by `estimate`. The steps that it inherits serve checkpoints of versions 1 and 2."""

    def least_budget(self) -> int:
        """Return the least budget that buys an estimate with an error bar."""
        return LEAST_BUDGET

    def estimate(
        self, session: Session, tolerance: Tolerance, file: Checkpoint | None, seed: int | None
    ) -> list[Result]:
        """Return every quantity's result. `seed` is the one that the user fixed, if any."""
        self.model = vet_problem(session, self.problem, self._quantity_to_vet(), _TRIAL_POINTS)
        evaluator = Evaluator(session, self.model, self.parts.inner)
        run = StoredRun(self.model, self.quantities, self.method)
        request = request_of(session, tolerance)
        if file:
            run.resume(file, session, evaluator, seed)
        with _checks.locating("on level 0"):
            key = streams.address(session.seed, "features")
            store = run.store = run.store or Store(evaluator.features(key), session.spent)
            session.spent = store.cost
            if file:
                file.keep(session, functools.partial(run.record, session.seed))
            # A finished run gives the answer that it gave, whatever today's rules would make of it.
            if run.request != request or store.cost != run.results[0].cost:
                run.results = self._results(session, store, evaluator, tolerance)
                run.request = request
        if store.failure:
            _checks.warn(
                f"far out in the tails, {store.failure}. The run went on without those samples, "
                "and could have missed a rare outcome there"
            )
        return run.results

    def _results(
        self, session: Session, store: Store, evaluator: Evaluator, tolerance: Tolerance
    ) -> list[Result]:
        request = tolerance, session.max_cost, session.seed
        strategy = Strategy(store, evaluator, self.quantities, self.parts, *request)
        while strategy.ask():
            session.expect(session.left if tolerance.is_open else store.awaited())
            evaluator.evaluate(store)
        if not store.finished():
            return [nothing_affordable(session)] * len(self.quantities)
        return [
            replace(
                result_of(store, number, functional, tolerance, out_of_budget(session)),
                method=self._described(store),
                bounds=functional.bounds,
                seed=session.seed,
            )
            for number, functional in enumerate(strategy.functionals)
        ]

    def _described(self, store: Store) -> str:
        if not isinstance(self.parts, Auto):
            return str(self.parts)
        inner = store.finished()[-1].inner
        chosen = Method(
            inner=self.parts.inner,
            outer=self.parts.outer,
            rotation=GPCA() if inner.rotation else None,
            inner_importance=InnerImportance() if len(inner.shares) > 1 else None,
            proxy=Proxy(),
        )
        return f"auto: {chosen}"
