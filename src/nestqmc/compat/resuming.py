"""Carry on from an earlier release's checkpoint."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc.checkpoints import records
from nestqmc.checkpoints.file import Checkpoint
from nestqmc.compat.version_1.checkpoint import open_run
from nestqmc.compat.version_2.plans import ProxyPlan, RowsPlan
from nestqmc.compat.version_2.results import Figures, read_rounds, read_rows
from nestqmc.compat.version_2.rounds import REPLICATES, StoredRounds
from nestqmc.jobs.base import Job, PlannedJob, in_turn
from nestqmc.jobs.nested import NestedJob
from nestqmc.jobs.proxy import ProxyJob
from nestqmc.multilevel.loop import nothing_affordable, out_of_budget
from nestqmc.multilevel.result import Level, Result, Status
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.problem import table_of
from nestqmc.nested.quantities import bounds_of
from nestqmc.nested.sampling.links import is_of_sum, reads_outputs, scalar_quantity
from nestqmc.nested.sampling.model import narrowed

STORED_TYPES = records.stored_types(ProxyPlan, RowsPlan)
# A budget counted as spent when less than this share of its cost was left.
_SPENT = 1 / 16
# Release 2.0 stopped at the first error that met the tolerance, and so raised it by this factor.
_STOPPING = 1.15
_UNUSED = (
    "the checkpoint {} is from an earlier release, and holds calls of {} that cannot serve today's "
    "estimator. They stay in the file, but are in neither the answer nor its cost"
)

_Found = list[Result | None]


def is_old(job: Job, file: Checkpoint) -> bool:
    """Say whether a job needs `resume` to open a file."""
    return bool(file.version_1) or (isinstance(job, ProxyJob) and file.holds_plans)


def resume(
    job: Job, session: Session, tolerance: Tolerance, file: Checkpoint, seed: int | None
) -> list[Result]:
    """Return every quantity's result, from the file's samples and any more that are needed."""
    if isinstance(job, PlannedJob):
        return job.estimate(session, tolerance, file, seed, open_run)
    assert isinstance(job, ProxyJob)
    old = _OldRun(job, tolerance, seed)
    groups = _shared_runs(job)
    with session.part(session.left) as part:
        if len(groups) == 1:
            found = old.read(job.quantities, part, file)
        else:
            found = old.read_parts(groups, part, file, len(job.quantities))
    # A multilevel plan has already gone as far as it can.
    short = old.converted and (tolerance.is_open or not all(x and x.converged for x in found))
    unfinished = not all(found) or (
        short and session.left > max(_SPENT * session.spent, job.least_budget())
    )
    with file.part("continued", separator=" ") as slot, session.part(session.left) as part:
        more = job.estimate(part, tolerance, slot, None) if unfinished or slot.run else []
    more = more or [nothing_affordable(session)] * len(found)
    return [_combined(*pair, tolerance, session) for pair in zip(found, more, strict=True)]


def _shared_runs(job: ProxyJob) -> dict[int, Sequence[Any]]:
    """Return the quantities that shared a run in release 2.0, by the number of each run's first."""
    problem, runs = job.problem, dict[int, list[Any]]()
    for number, quantity in enumerate(job.quantities):
        last = runs[max(runs)] if runs else []
        joins = last and is_of_sum(problem, last[0]) and is_of_sum(problem, quantity)
        if joins and not (problem.log and problem.steps):
            last.append(quantity)
        else:
            runs[number] = [quantity]
    return dict(runs)


class _OldRun:
    """Reads the slots that "auto" or a proxy wrote. A quantity without samples has no result."""

    def __init__(self, job: ProxyJob, tolerance: Tolerance, seed: int | None) -> None:
        self._job, self._tolerance, self._seed = job, tolerance, seed
        self._vetted: NestedJob | None = None
        # Whether any results are of samples that no solver can add to.
        self.converted = False

    def read(self, quantities: Sequence[Any], session: Session, file: Checkpoint) -> _Found:
        """Return the results in a slot, or in those to which it handed quantities over."""
        job = self._prepared(quantities, session)
        identity = job.identity(session, file)
        file.verify(identity, self._seed)
        plan = open_run(file, session, job, self._seed) if file.version_1 else None
        if plan is None and not file.run:
            return [None] * len(quantities)
        file.attach(session, identity)
        if plan is not None:
            job.keep_plan(file, session, self._tolerance, plan)
        plan, session.spent = job.stored_plan(file, STORED_TYPES)
        found = self._results(job, session, plan)
        if unused := [name for name, x in session.journals.items() if x.outcomes]:
            what = "an unfinished pilot" if unused == ["pilot"] else "an unfinished batch"
            if unused == ["pilot"] or isinstance(plan, ProxyPlan | RowsPlan):
                _checks.warn(_UNUSED.format(file.path, what))
        begun = file.costs_of_parts()
        later = {k: quantities[k : k + 1] for k in sorted(begun) if plan} or {
            k: [x] for k, x in enumerate(quantities)
        }
        if self._is_plain_table(quantities):
            later = {0: quantities}
        for k, result in enumerate(
            self.read_parts(later, session, file, len(quantities)) if begun else ()
        ):
            # A run that took over, but that the budget cut short, may have less to show.
            if result and not (
                result.status is Status.OUT_OF_BUDGET and (x := found[k]) and x.rmse < result.rmse
            ):
                found[k] = result
        return found

    def read_parts(
        self, runs: dict[int, Sequence[Any]], session: Session, file: Checkpoint, count: int
    ) -> _Found:
        """Return the results of runs that took turns."""
        steps: dict[int, Callable[..., Any]] = {
            k: functools.partial(self.read, x) for k, x in runs.items()
        }
        found = in_turn(session, steps, file)
        return [found.get(k) for k in range(count)]

    def _prepared(self, quantities: Sequence[Any], session: Session) -> NestedJob:
        """Return the job of some quantities. The problem is tried and probed only once."""
        if self._vetted is None:
            self._vetted = NestedJob(self._job.problem, quantities, self._job.parts)
            self._vetted.prepare(session)
            # The stored plan's cost includes the trial.
            session.spent = 0
        self._vetted.quantities = quantities
        return self._vetted

    def _is_plain_table(self, quantities: Sequence[Any]) -> bool:
        problem = self._job.problem
        plain = not (
            problem.log or problem.steps or any(reads_outputs(problem, x) for x in quantities)
        )
        return plain and table_of(problem) is not None

    def _results(self, job: NestedJob, session: Session, plan: Any) -> _Found:
        quantities, table = job.quantities, table_of(job.problem)
        figures: list[Figures] = []
        if isinstance(plan, ProxyPlan):
            model = narrowed(job.model, quantities, plan.form)
            rounds = StoredRounds(
                session, model, [scalar_quantity(model.problem, x) for x in quantities], plan
            ).read()
            samples, factor = (
                sum(len(x.h) for x in rounds),
                1 if self._tolerance.is_open else _STOPPING,
            )
            for number, quantity in enumerate(quantities if rounds else ()):
                value, error, bias = read_rounds(model, plan, quantity, number, rounds, bool(table))
                figures.append((value, factor * error or math.inf, bias))
        elif isinstance(plan, RowsPlan) and table:
            tables, samples = session.open("rows").tables, len(table.rows)
            figures = [read_rows(tables, table.weights, x) for x in quantities if tables]
        elif plan is not None:
            return [*job.run(session, plan, self._tolerance)]
        if not figures:
            return [None] * len(quantities)
        self.converted, pairs = True, zip(quantities, figures, strict=True)
        return [self._result(quantity, x, plan, samples, session) for quantity, x in pairs]

    def _result(
        self,
        quantity: Any,
        figures: Figures,
        plan: ProxyPlan | RowsPlan,
        samples: int,
        session: Session,
    ) -> Result:
        (value, error, bias), bounds = figures, bounds_of(quantity)
        value = float(np.clip(value, *bounds))
        met = self._tolerance.is_open or math.hypot(error, bias) <= self._tolerance.at(value)
        return Result(
            value=value,
            std_error=error,
            bias=bias,
            converged=met and math.isfinite(error + bias),
            status=Status.OUT_OF_BUDGET,
            message="" if met else out_of_budget(session),
            cost=session.spent,
            levels=(Level(0, samples, value, error, math.nan, math.nan, session.spent),),
            method="auto: " * plan.automatic + str(plan.method),
            degrees_of_freedom=REPLICATES - 1,
            bounds=bounds,
            missable=min(3 / samples, 1.0),
            missable_in_tail=plan.tail_reach,
        )


def _combined(old: Result | None, new: Result, tolerance: Tolerance, session: Session) -> Result:
    """Return the mean of two independent results, weighted by their precisions."""
    if not new.converged and new.status is Status.OUT_OF_BUDGET:
        new = replace(new, message=out_of_budget(session))
    if not old or (not math.isfinite(old.rmse) and math.isfinite(new.value)):
        return new
    if not math.isfinite(new.rmse):
        return old
    share = (new.rmse / (math.hypot(old.rmse, new.rmse) or 1)) ** 2
    note = f"An earlier release's samples gave {old.value:.7g} ± {old.rmse:.2g}, with weight "
    both = replace(
        new,
        value=new.value + share * (old.value - new.value),
        std_error=math.hypot(share * old.std_error, (1 - share) * new.std_error),
        bias=share * old.bias + (1 - share) * new.bias,
        notes=(*new.notes, f"{note}{share:.2g}."),
    )
    if both.status is Status.OUT_OF_BUDGET and both.rmse <= tolerance.at(both.value):
        return replace(both, converged=True, message="")
    return both
