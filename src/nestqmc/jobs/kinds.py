"""Which job a problem makes."""

from nestqmc.jobs.base import Job
from nestqmc.jobs.levels import HierarchyJob, LevelsJob, PathJob
from nestqmc.jobs.nested import NestedJob
from nestqmc.multilevel.hierarchy import Hierarchy
from nestqmc.nested.problem import NestedProblem
from nestqmc.problems import check_problem


def job_for(problem: object, quantity: object, method: object) -> Job:
    """Check the three, and return their job."""
    check_problem(problem)
    if isinstance(problem, NestedProblem):
        return NestedJob(problem, [quantity], method)
    return levels_job(problem, quantity, method)


def levels_job(problem: object, quantity: object, method: object) -> LevelsJob:
    """Return the job for a process or a user's hierarchy."""
    if isinstance(problem, Hierarchy):
        return HierarchyJob(problem, quantity, method)
    return PathJob(problem, quantity, method)
