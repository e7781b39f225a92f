"""Find a quantile from the probabilities above three thresholds that close in on it.

Each stage estimates the probabilities at c − Δ, c and c + Δ from the same samples, to an error of
an eighth of Δ, and interpolates. Nothing but running sums is kept, whatever the sample size.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import ndtri

from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.multilevel.loop import Reading, out_of_budget
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.assembly import indicator
from nestqmc.nested.plan import Tail
from nestqmc.nested.solving.bracketing import GAP, UNSETTLED, bracket_quantile, failed
from nestqmc.nested.solving.stages import Run, Wanted

_MAX_STAGES = 80
_WIDTH_IN_ERRORS = 8
# Leaves room in the tolerance for the error of the interpolation.
_MARGIN = 0.92
# Φ⁻¹ is infinite at 0 and 1, so probabilities are kept away from them by the tail's probability
# divided by this.
_CLIPPED = 1000
# A bracket is rough if Φ⁻¹ of the probability changes this many times as much in one cell as in the
# other, and flat if it changes the second number of times less than the tail's scale predicts.
_ROUGH, _FLAT = 1.6, 50
# A quantile outside the bracket is extrapolated at most so many cells past it.
_LONGEST_JUMP = 4
# A half-width of this share of an interval covers it, with some room on either side.
_COVERING = 0.6
# After a smooth bracket, the next half-width is at least the first number of RMSEs, but at most the
# second number times the present one.
_LEAST_ERRORS, _NARROWING = 3, 0.7
# Near the tolerance, going all the way is cheaper than one more stage: within the first factor of
# it, or within the second after a rough bracket.
_NEAR, _NEAR_IF_ROUGH = 2, 1.1
# A quantile whose interval holds zero, and is so many times narrower than the scale, is zero.
_ZERO = 500


@dataclass
class _Bracket:
    """Three thresholds, and what was last read from their probabilities."""

    probability: float
    centre: float
    width: float
    # The distance in loss over which the rarer side's probability changes by a factor e.
    scale: float
    state: Literal["smooth", "rough", "flat", "outside"] = "smooth"
    interpolation_error: float = 0.0
    local_scale: float = math.nan
    next_centre: float = math.nan

    def read(self, totals: Array) -> Reading:
        """Interpolate the quantile, on the scale that makes a normal tail a straight line."""
        p = self.probability
        rare = min(p, 1 - p)
        clipped = np.clip(totals, rare / _CLIPPED, 1 - rare / _CLIPPED)
        heights = -ndtri(clipped)
        goal = -ndtri(p)
        density = normal_density(goal)
        cell = int(goal > heights[1])
        rises = np.diff(heights)
        inside = heights[0] <= goal <= heights[2]
        expected = self.width * rare / self.scale / density
        rough = rises.max() > _ROUGH * rises.min() or (clipped != totals).any()
        rise = rises[cell] if inside and rough else rises.mean()
        flat = rise < expected / _FLAT
        rise = max(rise, expected / _FLAT)
        units = self.width / (rise * density)

        x = (goal - heights[cell]) / (rises[cell] if inside and rises[cell] > 0 else rise)
        weights = np.zeros(3)
        weights[cell : cell + 2] = units * np.clip([1 - x, x], 0, 1)
        left = self.centre + (cell - 1) * self.width
        if flat or not inside:
            # Only the side on which the quantile lies has to be settled here.
            gap = abs(totals[2 * cell] - p)
            self.state = "flat" if flat and gap < rare / _FLAT else "outside"
            self.next_centre = left + self.width * min(max(x, -_LONGEST_JUMP), 1 + _LONGEST_JUMP)
            floor = min(rare / 200, expected * density / 8) if flat else 0
            return Reading(self.next_centre, weights, units * max(gap / 4, floor))
        if rough:
            self.state, self.next_centre = "rough", left + self.width / 2
            self.interpolation_error = self.width * max(x, 1 - x)
            self.local_scale = rare * self.width / (2 * (clipped[cell] - clipped[cell + 1]) or rare)
            # A narrower bracket will follow, so more precision would be wasted here.
            return Reading(left + self.width * x, weights, _MARGIN * self.width / _WIDTH_IN_ERRORS)
        bend = x * (1 - x) / 2 * (rises[1] - rises[0]) / rise
        self.state, self.next_centre = "smooth", left + self.width * (x + bend)
        self.interpolation_error, self.local_scale = self.width * abs(bend) / 2, rare * units
        return Reading(self.next_centre, weights)

    def moved(self, edges: dict[bool, float]) -> "_Bracket":
        """Return the next bracket for a quantile that lay outside, and note the edge it passed.

        `edges` holds a loss known to be above the quantile (True), and one known to be below it.
        """
        step = self.next_centre - self.centre
        edges[step < 0] = self.centre + math.copysign(self.width, step)
        if len(edges) == 2:
            # It was stepped over, so it lies between the last two brackets.
            low, high = edges[False], edges[True]
            centre, width = (low + high) / 2, max(_COVERING * (high - low), self.width)
        else:
            centre = self.centre + step
            width = self.width * (2 if abs(step) > 2 * self.width else 1)
        return _Bracket(self.probability, centre, width, max(self.scale, width))

    def narrowed(self, result: Result, planned: Wanted) -> "_Bracket":
        """Return the next bracket for a quantile that lay inside."""
        if self.state == "rough":
            width = _COVERING * self.width
        else:
            final = _WIDTH_IN_ERRORS * planned(result.value, self.local_scale)
            width = min(max(_LEAST_ERRORS * result.rmse, final), _NARROWING * self.width)
        return _Bracket(self.probability, self.next_centre, width, self.local_scale)


def run_quantile(
    run: Run, probability: float, planned: Wanted, wanted: Wanted, later: float = 0.0
) -> tuple[Result, float]:
    """Return the loss that is exceeded with `probability`, and the tail's scale there.

    `wanted` is the RMSE to reach. `planned` is the one that the plan was fitted for: it lays out
    the brackets, so that a checkpoint's samples serve again. `later` is as for `Run.stage`.
    """
    if run.plan.has_atoms:
        return bracket_quantile(run, probability, wanted, run.tail.threshold), run.tail.scale
    result, scale = _interpolate(run, probability, planned, wanted, later)
    if (
        not run.plan.atoms
        or result.converged
        or result.message in (GAP, UNSETTLED, out_of_budget(run.session))
    ):
        return result, scale
    # The levels stalled or ran out, as they do on an atom that the pilot could not tell.
    start = result.value if math.isfinite(result.value) else run.tail.threshold
    return bracket_quantile(run, probability, wanted, start), scale


def _first_bracket(tail: Tail, probability: float, planned: Wanted) -> _Bracket:
    guess = tail.threshold
    scale = tail.scale or planned(guess, 0.0) or max(abs(guess) * 1e-9, 1e-300)
    width = min(max(_WIDTH_IN_ERRORS * planned(guess, scale), scale / 2), scale)
    # A wider bracket would reach into the bulk, which a skewed loss piles up close by.
    width = min(width, max(tail.bulk_scale / 2, scale / 16))
    return _Bracket(probability, guess, width, scale)


def _interpolate(
    run: Run, probability: float, planned: Wanted, wanted: Wanted, later: float
) -> tuple[Result, float]:
    bracket, best = _first_bracket(run.tail, probability, planned), None
    edges: dict[bool, float] = {}
    was_rough, first_scale = False, bracket.scale
    for number in range(_MAX_STAGES):
        centre, width, scale = bracket.centre, bracket.width, bracket.scale
        error, enough = width / _WIDTH_IN_ERRORS, planned(centre, scale)
        last = error <= (_NEAR_IF_ROUGH if was_rough else _NEAR) * enough
        tolerance = Tolerance(_MARGIN * (wanted(centre, scale) if last else error))
        thresholds = [centre - width, centre, centre + width]
        outputs = [indicator(run.plan, c) for c in thresholds]
        # The last stage's cost, over this one's, grows a little faster than its precision.
        ahead = 0 if last else min(error / (enough or error), 1e6) ** 1.5
        more = ahead + (ahead or 1) * later
        result = run.stage(f"quantile {number}", outputs, tolerance, bracket.read, thresholds, more)
        located = bracket.state in ("smooth", "rough")
        result = replace(
            result, bias=result.bias + float(bracket.interpolation_error) if located else math.inf
        )
        if not result.converged:
            # An earlier stage may have come closer before the budget ran out.
            closest = best if best is not None and not result.rmse < best.rmse else result
            return failed(closest, result.cost, result.message), scale
        if bracket.state == "flat":
            return failed(result, result.cost, GAP), scale
        if not located:
            bracket = bracket.moved(edges)
            continue

        edges.clear()
        # An atom smoothed by inner noise can look continuous at one width, but not at two in a row.
        if was_rough and bracket.state == "smooth":
            result = replace(result, bias=result.bias + float(width))
        best, scale, was_rough = result, bracket.local_scale, bracket.state == "rough"
        if result.rmse <= wanted(result.value, scale):
            return result, scale
        if not wanted(0, scale) and abs(result.value) < 2 * result.rmse < first_scale / _ZERO:
            break
        bracket = bracket.narrowed(result, planned)
        if bracket.width < 4 * np.spacing(abs(centre)):
            break
    return failed(best or result, result.cost, UNSETTLED), scale
