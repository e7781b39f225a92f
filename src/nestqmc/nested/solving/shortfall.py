"""The expected shortfall, and one output's contribution to it, from a rough value at risk."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel.loop import Reading
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.assembly import main_output
from nestqmc.nested.quantities import ShortfallContribution, quantile_accuracy
from nestqmc.nested.sampling.links import total
from nestqmc.nested.sampling.outputs import Output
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
# For a contribution, the pilot regresses the output on the sum (`Edge`). Its scenarios do not
# follow the true law, so the fit is taken to be off by this share of the residual's deviation.
_LINE_ERROR = 0.5
# That error, times the value at risk's, may take this share of the tolerance.
_QUANTILE_SHARE = 0.4
# However loose the tolerance, the value at risk is found to this share of the tail's scale.
_ROUGHEST = 0.1
_ATOM = "the sum has an atom at its quantile, and how that is shared out is not known more exactly"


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


@dataclass(frozen=True, kw_only=True)
class _InTail(Output):
    """(gₖ − height)·1{Σ g > c}, split into a continuous linear part and a residual.

    Only the residual needs the smoothed indicator.
    """

    output: int
    c: float
    height: float
    slope: float

    def fine(self, level: int, mean: Array) -> Array:
        """Return the value on a level."""
        excess = total(mean) - self.c
        rest = mean[:, self.output] - self.height - self.slope * excess
        return self.slope * np.maximum(excess, 0) + rest * self.step(level, excess)


def run_contribution(run: Run, asked: ShortfallContribution, tolerance: Tolerance) -> Result:
    """Evaluate b + E[(gₖ − b)·1{Σ g > c}] / (1 − level), which is exact at the value at risk.

    If b is the mean of gₖ where Σ g = c, an error in c counts only by its square.
    """
    p, plan, edge = 1 - asked.level, run.plan, run.plan.edge
    assert edge is not None
    unsure, guess = _LINE_ERROR * edge.scatter, edge.height + edge.slope * run.tail.scale
    # The share of the tail that an error of one scale in c moves across the threshold.
    moved = min(p, 1 - p) / p

    def accuracy(tolerance: Tolerance, value: float, scale: float) -> float:
        rmse = tolerance.at(max(abs(guess), edge.scatter)) / moved
        first = _QUANTILE_SHARE * rmse * scale / unsure if unsure else math.inf
        second = quantile_accuracy(rmse / abs(edge.slope), scale) if edge.slope else math.inf
        return min(first, second, _ROUGHEST * scale) or rmse / 10

    planned = functools.partial(accuracy, plan.tolerance or tolerance)
    quantile, scale = run_quantile(run, p, planned, functools.partial(accuracy, tolerance), 1)
    if not math.isfinite((c := quantile.value) + quantile.rmse):
        return replace(quantile, value=guess if math.isfinite(c) else c, std_error=math.inf)
    off, why = quantile.rmse / (scale or math.inf), "the value at risk was too rough"
    error, offset = moved * unsure * off, moved * abs(edge.slope) * quantile.rmse * off / 2
    if plan.has_atoms:
        # With c just above the atom, the atom's share of the tail is valued at the regression's
        # intercept.
        c, why = c + PAST_ATOM * quantile.rmse, _ATOM
        error, offset = 0.0, unsure + PAST_ATOM_BIAS * abs(edge.slope) * quantile.rmse
    height = edge.height + edge.slope * (c - run.tail.threshold)
    line = {"output": asked.output, "c": c, "height": height, "slope": edge.slope}
    output = _InTail(plan.method.coupling == "antithetic", None, plan.step, vector=True, **line)  # type: ignore[arg-type]

    def read(totals: Array) -> Reading:
        return Reading(height + float(totals[0]) / p, np.array([1 / p]))

    wanted = tolerance.at(guess) or math.inf
    share = max(math.sqrt(max(1 - (error / wanted) ** 2, 0)) - offset / wanted - 0.02, 0.5)
    result = run.stage("contribution", [output], tolerance.scaled(share), read, [c])
    result = replace(
        result, std_error=math.hypot(result.std_error, error), bias=result.bias + offset
    )
    return judged(result, tolerance, quantile.message or why)
