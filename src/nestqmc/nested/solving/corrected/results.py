"""Turn what is read off the rounds into results, and say how far they fall short."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nestqmc import _checks
from nestqmc.multilevel.loop import nothing_affordable, out_of_budget
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.parts.proxy.plan import REPLICATES, Shortfall
from nestqmc.nested.parts.proxy.scenarios import LARGEST_WEIGHT
from nestqmc.nested.problem import table_of
from nestqmc.nested.quantities import bounds_of
from nestqmc.nested.solving.corrected.means import Estimate, Means
from nestqmc.nested.solving.corrected.reading import Reader
from nestqmc.nested.solving.corrected.rounds import Correction
from nestqmc.nested.solving.corrected.samples import Round

_STALLED = 'a proxy cannot meet this tolerance; use method="auto"'
_FLAT = (
    "all the samples were equal. The value is exact if the outcome is constant, but a rarer "
    "outcome would have been missed"
)
_ROUNDING = 1e-14
_SWAMPED = "the inner noise is too large beside the spread of g for so few samples; raise max_cost"
# Below this λ, the noise is fifty times the distance over which the quantity bends.
_LEAST_SHRINK = 0.012
# Logarithms of means whose variance is above this have not met the peak that makes up the mean.
_LOUDEST_LOG = 2.0
# A run stops at the first error that looks small enough, which is likely to be one that is too low.
_STOPPING = 1.15


def read_rounds(
    run: Correction, rounds: Sequence[Round], tolerance: Tolerance
) -> tuple[list[Result], list[Shortfall]]:
    """Return each quantity's result, and its shortfall."""
    if not rounds:
        count = len(run.quantities)
        return [nothing_affordable(run.session)] * count, [Shortfall(math.inf, math.inf)] * count
    on_table, results, shortfalls = table_of(run.model.problem) is not None, [], []
    g = np.concatenate([x.means.ravel() for x in rounds])
    flat = np.ptp(g) <= _ROUNDING * np.abs(g).max()
    for number, quantity in enumerate(run.quantities):
        means = Means(run.plan, run.aims[number], number, rounds)
        with _checks.locating("on level 0"):
            found = Reader(means, on_table, quantity, run.model.is_sketched).estimate()
        result = _result(run, found, bounds_of(quantity), tolerance)
        if flat and not on_table:
            result = replace(result, std_error=math.inf, converged=False, message=_FLAT)
        elif means.largest.shrink < _LEAST_SHRINK or _logs_are_lost(means.largest.round):
            result = replace(result, bias=math.inf, converged=False, message=_SWAMPED)
        results.append(result)
        wanted = tolerance.at(result.value)
        error, scatter = (
            x / wanted if wanted else math.inf for x in (result.rmse, result.std_error)
        )
        coarse = found.coarseness * found.bias / result.std_error if found.coarseness else 0.0
        parts = [row.std_error for row in found.levels]
        pools = scatter * parts[0] / math.hypot(*parts) if parts[0] else math.inf
        shortfalls.append(Shortfall(error, scatter, found.doubtful, coarse, pools))
    return results, shortfalls


def _logs_are_lost(drawn: Round) -> bool:
    return drawn.unmended is not None and drawn.unmended[1] > _LOUDEST_LOG


def _result(
    run: Correction, found: Estimate, bounds: tuple[float, float], tolerance: Tolerance
) -> Result:
    plan, session = run.plan, run.session
    # Samples that are all equal say nothing of the error.
    error = found.std_error * (1 if tolerance.is_open else _STOPPING) or math.inf
    met = tolerance.is_open or math.hypot(error, found.bias) <= tolerance.at(found.value)
    failure = out_of_budget(session) if math.isfinite(session.max_cost) else _STALLED
    seen = plan.pilot_scenarios + plan.floor * found.levels[1].samples / LARGEST_WEIGHT
    return Result(
        value=min(max(found.value, bounds[0]), bounds[1]),
        std_error=error,
        bias=found.bias,
        converged=met,
        message="" if met else failure,
        cost=int(session.spent),
        levels=found.levels,
        method="auto: " * plan.automatic + str(plan.method),
        degrees_of_freedom=REPLICATES - 1,
        bounds=bounds,
        missable=min(3 / seen, 1.0),
        missable_in_tail=plan.tail_reach,
    )
