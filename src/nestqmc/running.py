"""Run a call's jobs within one budget and one checkpoint."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from nestqmc.checkpoints.file import Checkpoint
from nestqmc.jobs.base import Job
from nestqmc.jobs.proxy import ProxyJob
from nestqmc.multilevel.loop import out_of_budget
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.resuming import store_plan, stored_or_fitted_plan


def run_jobs(
    session: Session,
    jobs: Sequence[Job],
    tolerance: Tolerance,
    store: Checkpoint | None,
    seed: int | None,
) -> list[Result]:
    """Return every quantity's result. `seed` is the one that the user fixed, if any."""
    if len(jobs) == 1:
        return _run(session, jobs[0], tolerance, store, seed)
    firsts = itertools.accumulate((job.count() for job in jobs), initial=0)
    numbered = dict(zip(firsts, jobs, strict=False))
    return list(_in_turn(session, numbered, tolerance, store, seed).values())


def _run(
    session: Session, job: Job, tolerance: Tolerance, store: Checkpoint | None, seed: int | None
) -> list[Result]:
    if isinstance(job, ProxyJob) and not (store and store.holds_plans):
        return job.estimate(session, tolerance, store, seed)
    job.prepare(session)
    if store is None:
        plan = job.fit(session, tolerance)
    else:
        plan = stored_or_fitted_plan(store, session, job, tolerance, seed)
    begun = store.costs_of_parts() if store else {}
    while (outcome := job.run(session, plan, tolerance, begun)).refit:
        if (plan := outcome.refit()) is None:
            # The budget ran out in the pilot, so the last plan's results stand.
            break
        session.drop_stages()
        if store:
            store_plan(store, session, job, tolerance, plan)
    results = list(outcome.results)
    for k, result in _in_turn(session, outcome.rivals, tolerance, store, seed).items():
        # A rival that the budget cut short may have less to show than what it took over from.
        if result.message == out_of_budget(session) and results[k].rmse < result.rmse:
            result = replace(results[k], converged=False, message=result.message)
        results[k] = result
    return results


def _in_turn(
    session: Session,
    jobs: Mapping[int, Job],
    tolerance: Tolerance,
    store: Checkpoint | None,
    seed: int | None,
) -> dict[int, Result]:
    """Run jobs one after another. Each may spend an equal share of what is then left."""
    results, stored = {}, store.costs_of_parts() if store else {}
    for done, (number, job) in enumerate(jobs.items()):
        promised = sum(cost for k, cost in stored.items() if k > number)
        share = min(session.left / (len(jobs) - done), session.left - promised)
        with session.part(math.floor(share) if math.isfinite(share) else share) as part:
            if store:
                with store.part(number) as slot:
                    found = _run(part, job, tolerance, slot, seed)
            else:
                found = _run(part, job, tolerance, None, seed)
        for k, result in enumerate(found, number):
            message = result.message.replace(out_of_budget(part), out_of_budget(session))
            results[k] = replace(result, message=message)
    return results
