"""Which job a problem makes."""

from collections.abc import Sequence

from nestqmc.jobs.base import Job
from nestqmc.jobs.levels import HierarchyJob, IndexedJob, LevelsJob, PathJob
from nestqmc.jobs.nested import NestedJob
from nestqmc.jobs.proxy import ProxyJob
from nestqmc.multilevel.custom_indexed import IndexedHierarchy
from nestqmc.multilevel.hierarchy import Hierarchy
from nestqmc.nested.method import Auto, as_method
from nestqmc.nested.parts.regression import Proxy
from nestqmc.nested.problem import NestedProblem
from nestqmc.problems import check_problem


def jobs_for(problem: object, quantities: Sequence[object], method: object) -> list[Job]:
    """Check the three. Return one job if the quantities share their samples, or else one each."""
    check_problem(problem)
    if not isinstance(problem, NestedProblem):
        return [levels_job(problem, quantity, method) for quantity in quantities]
    parts = as_method(method)
    if isinstance(parts, Auto) or isinstance(parts.proxy, Proxy):
        return [ProxyJob(problem, quantities, parts)]
    return [
        NestedJob(problem, x, parts) for x in ([quantities] if parts.proxy else zip(quantities))
    ]


def levels_job(problem: object, quantity: object, method: object) -> LevelsJob:
    """Return the job for a process or a user's hierarchy."""
    if isinstance(problem, IndexedHierarchy):
        return IndexedJob(problem, quantity, method)
    if isinstance(problem, Hierarchy):
        return HierarchyJob(problem, quantity, method)
    return PathJob(problem, quantity, method)
