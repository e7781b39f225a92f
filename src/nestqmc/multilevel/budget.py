"""Spend a whole budget through a solver that works to a tolerance."""

import math
from collections.abc import Callable
from dataclasses import replace

from nestqmc.multilevel.loop import out_of_budget
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance

# Any first samples meet this tolerance, and its square is still finite.
_LOOSEST = 1e100
# Each tolerance is between these shares of the last error. Long strides waste the least on stages
# that are given up, and short ones leave the bias and the variance in balance at the end.
_STRIDES = 0.4, 0.9
# That many strides take any error to rounding.
_MAX_STRIDES = 60


def spend(session: Session, solve: Callable[[Tolerance], Result]) -> Result:
    """Tighten the tolerance on the same samples until the budget ends, and return the best."""
    best = last = solve(Tolerance(_LOOSEST))
    for _ in range(_MAX_STRIDES):
        if not (last.converged and 0 < last.rmse < math.inf):
            break
        stride = _STRIDES[1] * math.sqrt(session.spent / session.max_cost)
        last = solve(Tolerance(max(stride, _STRIDES[0]) * last.rmse))
        # An error that has grown on more samples was too low before.
        best = last if math.isfinite(last.rmse) or last.message != out_of_budget(session) else best
    if best.message == out_of_budget(session) and math.isfinite(best.rmse):
        best = replace(best, converged=True, message="")
    return replace(best, cost=last.cost)
