"""Make the most of a budget, through a solver that works to a tolerance."""

import math
from collections.abc import Callable
from dataclasses import replace

from nestqmc.multilevel.result import Result, Status
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.stage import Stage
from nestqmc.multilevel.tolerance import LOOSEST, Tolerance

# The least budget that buys a pilot, and samples with an error bar.
LEAST_BUDGET = 1000
# A checkpoint keeps the current tolerance as this stage's offset.
_STAGE = "budget"
# Each tolerance is between these shares of the last error. Long strides waste the least on stages
# that are given up, and short ones leave the bias and the variance in balance at the end.
_STRIDES = 0.4, 0.9


def spend(session: Session, solve: Callable[[Tolerance], Result], tolerance: Tolerance) -> Result:
    """Tighten the error on the same samples until the budget ends, or the tolerance is in reach.

    A run that aimed straight at a tolerance it cannot afford would spend it all on the bias.
    """
    state = session.stages.setdefault(_STAGE, Stage(offsets=[LOOSEST]))
    # A tighter tolerance may move a threshold, and so void the samples behind the last result.
    best = state.result
    while state.offsets[0] or tolerance.is_open:
        last = solve(Tolerance(state.offsets[0] or LOOSEST))
        # An error that has grown on more samples was too low before.
        if best is None or math.isfinite(last.rmse) or last.status is not Status.OUT_OF_BUDGET:
            best = last
            state.result = last if math.isfinite(last.rmse) else None
        if not (last.converged and 0 < last.rmse < math.inf):
            break
        stride = _STRIDES[1] * math.sqrt(session.spent / session.max_cost)
        step = max(stride, _STRIDES[0]) * min(last.rmse, state.offsets[0] or LOOSEST)
        # Even at plain sampling's rate, the budget would then do. Zero stands for the tolerance.
        reachable = tolerance.at(last.value) >= min(step, stride * last.rmse)
        state.offsets = [0.0 if reachable else step]
    if not tolerance.is_open:
        return solve(tolerance)
    assert best is not None
    if best.status is Status.OUT_OF_BUDGET and math.isfinite(best.rmse):
        best = replace(best, converged=True, message="")
    return best
