"""Take a run's plan from its checkpoint, or fit one and store it there."""

from typing import Any

from nestqmc.checkpoints import probes, records
from nestqmc.checkpoints.file import Checkpoint, request_of
from nestqmc.jobs.base import Job
from nestqmc.legacy.checkpoint import open_run
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance


def stored_or_fitted_plan(
    store: Checkpoint, session: Session, job: Job, tolerance: Tolerance, seed: int | None
) -> Any:
    """Open the checkpoint for a job, and return the plan; None if the budget allows none."""
    identity = job.identify(session, store.problem) | {"method": probes.method(job.method)}
    store.verify(identity, seed)
    plan = open_run(store, session, job, seed) if store.version_1 else None
    store.attach(session, identity)
    assert store.run is not None
    request = request_of(session, tolerance)
    sampled = any(stage.has_samples for stage in session.stages.values())
    if (fit := store.run["fit"]) and (sampled or fit["request"] == request):
        session.spent = fit["cost"]
        try:
            return records.decode(fit["plan"], _given(job))
        except (KeyError, TypeError) as error:
            message = f"the checkpoint {store.path} has a plan that this nestqmc cannot read"
            raise ValueError(f"{message}: {error}") from None
    if plan is None:
        # Nothing was sampled, so nothing binds this call to an earlier one's plan.
        store.store_fit(None)
        session.stages.clear()
        plan = job.fit(session, tolerance)
    if plan is not None:
        store_plan(store, session, job, tolerance, plan)
    return plan


def store_plan(
    store: Checkpoint, session: Session, job: Job, tolerance: Tolerance, plan: Any
) -> None:
    """Keep a plan, with all that has been spent on the way to it."""
    record = records.encode(plan, _given(job))
    store.store_fit(
        {"plan": record, "cost": session.spent, "request": request_of(session, tolerance)}
    )


def _given(job: Job) -> dict[str, object]:
    return {name: getattr(job.method, name, None) for name in ("inner", "outer")}
