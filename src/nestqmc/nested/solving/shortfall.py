"""Expected shortfall, from a rough value at risk and the mean excess over it."""

import functools
import math
from dataclasses import replace

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel.loop import Reading
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.assembly import main_output
from nestqmc.nested.quantities import quantile_accuracy
from nestqmc.nested.solving.bracketing import GAP, PAST_ATOM, PAST_ATOM_BIAS, bracket_quantile
from nestqmc.nested.solving.quantile import run_quantile
from nestqmc.nested.solving.stages import Run, judged

# For the progress bar: the mean excess costs about this many times the rough value at risk.
_LAST_STAGE_COST = 3
# At an atom, an error in the value at risk counts in full, so it gets this share of the tolerance.
_AT_ATOM = 0.15
# A new value at risk would void a checkpoint's samples, so the old one stays while its error is
# within this many times what a tighter tolerance asks.
_BEARABLE = 2.1


def run_shortfall(run: Run, level: float, tolerance: Tolerance) -> Result:
    """Evaluate c + E[(g − c)⁺] / (1 − level), whose minimum over c is the shortfall.

    The minimum is at the value at risk (Rockafellar and Uryasev), so a rough one is enough.
    """
    p = 1 - level
    rare = min(p, 1 - p)

    def accuracy(tolerance: Tolerance, value: float, scale: float) -> float:
        rmse = tolerance.at(abs(value) + run.tail.scale / 10)
        return quantile_accuracy(rmse, scale * p / rare) or rmse / 10

    planned = functools.partial(accuracy, run.plan.tolerance or tolerance)

    def wanted(value: float, scale: float) -> float:
        return min(planned(value, scale), _BEARABLE * accuracy(tolerance, value, scale))

    if run.plan.has_atoms:
        quantile = bracket_quantile(
            run, p, lambda c, _: _AT_ATOM * tolerance.at(c), run.tail.threshold
        )
        # Below an atom the function falls steeply, but above it rises with a slope of at most 1.
        c, offset = quantile.value + PAST_ATOM * quantile.rmse, PAST_ATOM_BIAS * quantile.rmse
    else:
        quantile, scale = run_quantile(run, p, planned, wanted, _LAST_STAGE_COST)
        c, offset = quantile.value, quantile.rmse**2 * rare / (2 * p * scale)
        if quantile.message == GAP:
            # In a gap of the distribution, every c gives the same value.
            offset = offset if math.isfinite(offset) else 0.0
    if not math.isfinite(c):
        return quantile

    def read(totals: Array) -> Reading:
        return Reading(c + float(totals[0]) / p, np.array([1 / p]))

    share = max(0.98 - offset / (tolerance.at(c) or math.inf), 0.5)
    outputs = [main_output(run.plan, run.quantity, c)]
    result = run.stage("shortfall", outputs, tolerance.scaled(share), read, [c])
    result = replace(result, bias=result.bias + float(offset))
    return judged(result, tolerance, quantile.message or "the value at risk was too rough")
