"""Find a quantile from the probabilities above three thresholds that close in on it.

Each stage estimates the probabilities at c − Δ, c and c + Δ from the same samples, to an error of
an eighth of Δ, and interpolates. Nothing but running sums is kept, whatever the sample size.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.multilevel.loop import Reading, out_of_budget
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.assembly import indicator
from nestqmc.nested.solving.bracketing import GAP, UNSETTLED, bracket_quantile
from nestqmc.nested.solving.stages import Run, Wanted

_MAX_STAGES = 80
_WIDTH_IN_ERRORS = 8
# Leaves room in the tolerance for the error of the interpolation.
_MARGIN = 0.92


@dataclass
class _Bracket:
    """Three thresholds, and what was last read from their probabilities."""

    probability: float
    centre: float
    width: float
    # The distance in loss over which the rarer side's probability changes by a factor e.
    scale: float
    state: str = "smooth"
    interpolation_error: float = 0.0
    local_scale: float = math.nan
    next_centre: float = math.nan

    def read(self, totals: Array) -> Reading:
        """Interpolate the quantile, on the scale that makes a normal tail a straight line."""
        p = self.probability
        rare = min(p, 1 - p)
        clipped = np.clip(totals, rare / 1000, 1 - rare / 1000)
        heights = -ndtri(clipped)
        goal = -ndtri(p)
        density = normal_density(goal)
        cell = int(goal > heights[1])
        rises = np.diff(heights)
        inside = heights[0] <= goal <= heights[2]
        expected = self.width * rare / self.scale / density
        rough = rises.max() > 1.6 * rises.min() or (clipped != totals).any()
        rise = rises[cell] if inside and rough else rises.mean()
        flat = rise < expected / 50
        rise = max(rise, expected / 50)
        units = self.width / (rise * density)

        x = (goal - heights[cell]) / (rises[cell] if inside and rises[cell] > 0 else rise)
        weights = np.zeros(3)
        weights[cell : cell + 2] = units * np.clip([1 - x, x], 0, 1)
        left = self.centre + (cell - 1) * self.width
        if flat or not inside:
            # Only the side on which the quantile lies has to be settled here.
            gap = abs(totals[2 * cell] - p)
            self.state = "flat" if flat and gap < rare / 50 else "outside"
            self.next_centre = left + self.width * min(max(x, -4), 5)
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


def run_quantile(
    run: Run, probability: float, planned: Wanted, wanted: Wanted, later: float = 0.0
) -> tuple[Result, float]:
    """Return the loss that is exceeded with `probability`, and the tail's scale there.

    `wanted` is the RMSE to reach. `planned` is the one that the plan was fitted for: it lays out
    the brackets, so that a checkpoint's samples serve again. `later` is as for `Run.stage`.
    """
    atoms = run.plan.atoms
    if atoms and atoms.seen:
        return bracket_quantile(run, probability, wanted, run.tail.threshold), run.tail.scale
    result, scale = _interpolate(run, probability, planned, wanted, later)
    if (
        not atoms
        or result.converged
        or result.message in (GAP, UNSETTLED, out_of_budget(run.session))
    ):
        return result, scale
    # The levels stalled or ran out, as they do on an atom that the pilot could not tell.
    start = result.value if math.isfinite(result.value) else run.tail.threshold
    return bracket_quantile(run, probability, wanted, start), scale


def _interpolate(
    run: Run, probability: float, planned: Wanted, wanted: Wanted, later: float = 0.0
) -> tuple[Result, float]:
    guess, scale = run.tail.threshold, run.tail.scale
    scale = scale or planned(guess, 0.0) or max(abs(guess) * 1e-9, 1e-300)
    width = min(max(_WIDTH_IN_ERRORS * planned(guess, scale), scale / 2), scale)
    # A wider bracket would reach into the bulk, which a skewed loss piles up close by.
    width = min(width, max(run.tail.bulk_scale / 2, scale / 16))
    bracket, best = _Bracket(probability, guess, width, scale), None
    # A loss known to be below the quantile (key 0), and one known to be above it (key 1).
    edges: dict[int, float] = {}
    was_rough, first_scale = False, scale
    for number in range(_MAX_STAGES):
        centre, width, scale = bracket.centre, bracket.width, bracket.scale
        error, enough = width / _WIDTH_IN_ERRORS, planned(centre, scale)
        # Near the tolerance, going all the way is cheaper than one more stage.
        last = error <= (1.1 if was_rough else 2) * enough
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
            return replace(
                closest, converged=False, message=result.message, cost=result.cost
            ), scale
        if bracket.state == "flat":
            return _failed(result, GAP), scale
        if not located:
            step = bracket.next_centre - centre
            edges[step < 0] = centre + math.copysign(width, step)
            if len(edges) == 2:
                # It was stepped over, so it lies between the last two brackets.
                centre, width = (edges[0] + edges[1]) / 2, max(0.6 * (edges[1] - edges[0]), width)
            else:
                centre, width = centre + step, width * (2 if abs(step) > 2 * width else 1)
            bracket = _Bracket(probability, centre, width, max(scale, width))
            continue
        edges.clear()
        # A blurred atom can pass for a smooth stretch once, but not at two widths in a row.
        if was_rough and bracket.state == "smooth":
            result = replace(result, bias=result.bias + float(width))
        best, scale, was_rough = result, bracket.local_scale, bracket.state == "rough"
        target = wanted(result.value, scale)
        if result.rmse <= target:
            return result, scale
        if not wanted(0, scale) and abs(result.value) < 2 * result.rmse < first_scale / 500:
            break
        if bracket.state == "rough":
            narrower = 0.6 * width
        else:
            narrower = min(
                max(3 * result.rmse, _WIDTH_IN_ERRORS * planned(result.value, scale)), 0.7 * width
            )
        if narrower < 4 * np.spacing(abs(centre)):
            break
        bracket = _Bracket(probability, bracket.next_centre, narrower, scale)
    return _failed(replace(best or result, cost=result.cost), UNSETTLED), scale


def _failed(result: Result, message: str) -> Result:
    return replace(result, converged=False, message=message)
