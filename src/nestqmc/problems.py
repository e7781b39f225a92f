"""The kinds of problem, quantity and method that the entry points take."""

from nestqmc import _checks, paths
from nestqmc._subclasses import with_base_parts
from nestqmc.multilevel.custom_indexed import IndexedHierarchy
from nestqmc.multilevel.hierarchy import Hierarchy
from nestqmc.nested.method import Method
from nestqmc.nested.parts.regression import Proxy
from nestqmc.nested.problem import NestedProblem
from nestqmc.nested.quantities import NestedQuantity
from nestqmc.paths.plan import PathQuantity
from nestqmc.paths.sde import Process
from nestqmc.samplers.base import check_size

AnyProblem = NestedProblem | Process | Hierarchy | IndexedHierarchy
AnyQuantity = NestedQuantity | PathQuantity | None
AnyMethod = Method | Proxy | paths.Method | str


def check_problem(problem: object) -> None:
    """Refuse anything that is not a problem."""
    if not isinstance(problem, AnyProblem):
        raise TypeError(
            "problem must be a NestedProblem, a process from nestqmc.paths, a Hierarchy or an "
            f"IndexedHierarchy, not {problem!r}"
        )


def as_path_method(method: AnyMethod) -> paths.Method:
    """Look up a preset for paths and hierarchies, or pass a composed method through."""
    if isinstance(method, Method | Proxy):
        raise TypeError("paths and hierarchies take a nestqmc.paths.Method, not a nestqmc.Method")
    _checks.instance("method", method, str, paths.Method)
    composed = paths.Method.preset(method) if isinstance(method, str) else with_base_parts(method)
    # Only sampling will tell the dimension, but two are enough to show points that are not uniform.
    check_size(composed.outer, 1, min(composed.outer.max_dim, 2))
    return composed
