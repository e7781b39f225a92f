"""From a process, a payoff and a method to a hierarchy."""

from typing import cast

from nestqmc import _checks
from nestqmc.multilevel.custom import CustomLevels
from nestqmc.multilevel.hierarchy import Hierarchy, Levels
from nestqmc.paths.fitting import check_paths, fit_paths
from nestqmc.paths.method import Method
from nestqmc.paths.plan import PathQuantity, build_levels
from nestqmc.paths.sde import Process

__all__ = ["PathQuantity", "assemble"]


def assemble(problem: Process | Hierarchy, quantity: object, method: Method, seed: int) -> Levels:
    """Return the hierarchy to sample. A user's own is passed through."""
    if isinstance(problem, Hierarchy):
        _checks.instance("the quantity for a hierarchy", quantity, type(None))
        _checks.integer("max_level", problem.max_level, low=0)
        _checks.integer("refinement", problem.refinement, low=2)
        _checks.above("alpha", problem.alpha)
        _checks.above("cost(0)", problem.cost(0))
        return CustomLevels(problem)
    check_paths(problem, quantity, method)
    quantity = cast(PathQuantity, quantity)
    plan = fit_paths(problem, quantity, method, seed)
    levels = build_levels(problem, quantity, method, plan)
    levels.setup_cost = plan.cost
    return levels
