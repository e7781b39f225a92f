"""Which job a problem makes."""

from collections.abc import Sequence

from nestqmc.jobs.base import Job
from nestqmc.jobs.levels import HierarchyJob, LevelsJob, PathJob
from nestqmc.jobs.nested import NestedJob
from nestqmc.multilevel.hierarchy import Hierarchy
from nestqmc.nested.method import shares_samples
from nestqmc.nested.problem import NestedProblem
from nestqmc.problems import check_problem


def jobs_for(problem: object, quantities: Sequence[object], method: object) -> list[Job]:
    """Check the three. Return one job if the quantities can share a run, or else one for each."""
    check_problem(problem)
    if not isinstance(problem, NestedProblem):
        return [levels_job(problem, quantity, method) for quantity in quantities]
    groups = [quantities] if shares_samples(method) else [[x] for x in quantities]
    return [NestedJob(problem, group, method) for group in groups]


def levels_job(problem: object, quantity: object, method: object) -> LevelsJob:
    """Return the job for a process or a user's hierarchy."""
    if isinstance(problem, Hierarchy):
        return HierarchyJob(problem, quantity, method)
    return PathJob(problem, quantity, method)
