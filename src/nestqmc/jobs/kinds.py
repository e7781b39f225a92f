"""Which job a problem makes."""

from collections.abc import Sequence

from nestqmc.jobs.base import Job
from nestqmc.jobs.levels import HierarchyJob, IndexedJob, LevelsJob, PathJob
from nestqmc.jobs.nested import NestedJob
from nestqmc.jobs.proxy import ProxyJob
from nestqmc.multilevel.custom_indexed import IndexedHierarchy
from nestqmc.multilevel.hierarchy import Hierarchy
from nestqmc.nested.adapters import vectorised
from nestqmc.nested.method import as_method, has_proxy
from nestqmc.nested.problem import NestedProblem
from nestqmc.problems import check_problem


def jobs_for(
    problem: object,
    quantities: Sequence[object],
    method: object,
    batches: int | None = None,
    max_failures: float = 0,
) -> list[Job]:
    """Check the arguments. Return one job if the quantities share their samples, or one each."""
    check_problem(problem)
    if isinstance(problem, NestedProblem):
        problem, parts = vectorised(problem), as_method(method)
        if has_proxy(parts):
            return [ProxyJob(problem, quantities, parts, batches, max_failures)]
    if batches is not None or max_failures:
        name = "max_failures" if batches is None else "batches"
        raise ValueError(f'only "auto" or a Proxy, on a NestedProblem, can keep to {name}')
    if not isinstance(problem, NestedProblem):
        return [levels_job(problem, quantity, method) for quantity in quantities]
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
