"""Which job a problem makes."""

from collections.abc import Sequence

from nestqmc.jobs.base import Job
from nestqmc.jobs.levels import HierarchyJob, IndexedJob, LevelsJob, PathJob
from nestqmc.jobs.nested import NestedJob
from nestqmc.jobs.proxy import ProxyJob, takes_whole_proxy
from nestqmc.multilevel.custom_indexed import IndexedHierarchy
from nestqmc.multilevel.hierarchy import Hierarchy
from nestqmc.nested.method import shares_samples, takes_proxy
from nestqmc.nested.problem import NestedProblem
from nestqmc.nested.sampling.links import is_of_sum
from nestqmc.problems import check_problem


def jobs_for(problem: object, quantities: Sequence[object], method: object) -> list[Job]:
    """Check the three. Return a job for each run of quantities that can share their samples."""
    check_problem(problem)
    if not isinstance(problem, NestedProblem):
        return [levels_job(problem, quantity, method) for quantity in quantities]
    if takes_whole_proxy(problem, method):
        return [ProxyJob(problem, quantities, method)]
    sharing = shares_samples(method) and takes_proxy(problem)
    groups: list[list[object]] = []
    for quantity in quantities:
        if sharing and groups and all(is_of_sum(problem, x) for x in (groups[-1][0], quantity)):
            groups[-1].append(quantity)
        else:
            groups.append([quantity])
    return [NestedJob(problem, group, method) for group in groups]


def levels_job(problem: object, quantity: object, method: object) -> LevelsJob:
    """Return the job for a process or a user's hierarchy."""
    if isinstance(problem, IndexedHierarchy):
        return IndexedJob(problem, quantity, method)
    if isinstance(problem, Hierarchy):
        return HierarchyJob(problem, quantity, method)
    return PathJob(problem, quantity, method)
