"""Read the corrections of a round's finer time grids.

A correction rests on few paths, and one of them may have crossed a barrier that its twin did not.
That can throw a mean past the bend of f, where the rest of it would be lost. So the corrections
join an inner mean only up to a share of that bend, and what is left counts through the slope of f.
"""

import math
from collections.abc import Sequence

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel.result import Level
from nestqmc.nested.parts.proxy.focus import misfit_and_noise
from nestqmc.nested.parts.proxy.plan import REPLICATES
from nestqmc.nested.solving.corrected.samples import Round
from nestqmc.nested.solving.corrected.terms import Linear, Mean, View, std_error

# Over this share of the scale, f departs from a parabola by about 4% of its rise.
_REACH = 0.5
# No correction's variance is believed to fall at more than this many times the usual rate.
_FASTER = 2


def with_grids(drawn: Round, near: Array, scale: float) -> tuple[Round, Linear | None]:
    """Return the round with its corrections, and what is left of them. `near` weighs scenarios."""
    if not drawn.grids:
        return drawn, None
    reach = _REACH * scale

    def moves(correction: Array) -> Array:
        return np.array([drawn.link_move(half) for half in correction])

    def step_for(correction: Array) -> float:
        return reach / max(np.abs(moves(correction)).max(), reach)

    total = np.sum([x.added * x.means for x in drawn.grids], axis=0)
    usual = np.average(total.mean(axis=0), axis=0, weights=near + 1e-300)
    sizes = moves(total := total - usual)
    # What both halves show is no accident, however large.
    allowed = reach + np.abs(sizes).min(axis=0) * (sizes[0] * sizes[1] > 0)
    joined = total * (allowed / np.maximum(np.abs(sizes), allowed))[..., None]
    drawn, rest = drawn.moved(usual + joined), total - joined
    step, steps = step_for(rest), tuple(step_for(x.means) for x in drawn.grids)
    square, error, _ = misfit_and_noise(near, moves(step * rest) / step)
    return drawn, Linear(rest, step, math.sqrt(max(square - error, 0)), steps)


def grid_moves(mean: Mean, view: View) -> Array:
    """Return what each grid's correction adds to each replicate's mean, to the first order."""
    assert view.linear is not None
    pairs = zip(view.round.grids, view.linear.grid_steps, strict=True)
    return np.array([mean.rises(view, x.means.mean(axis=0), step).sum(axis=1) for x, step in pairs])


def sure_bias(means: Array, errors: Array, alpha: float) -> float:
    """Return the bias that the last corrections show beyond doubt."""
    sizes = (np.abs(means) - 2 * errors)[::-1][:3].clip(0)
    return float((sizes * 2 ** (-alpha * np.arange(len(sizes)))).max()) / (2**alpha - 1)


def believed_errors(view: View, errors: Array, beta: float) -> Array:
    """Raise the corrections' errors where few paths may have missed what coarser grids showed."""
    # A path costs twice as much on each grid.
    paths = np.array([x.cost / 2**j for j, x in enumerate(view.round.grids)])
    growth = 2 ** (_FASTER * beta * np.arange(len(paths)))
    return np.sqrt(np.maximum.accumulate(errors**2 * paths * growth) / (paths * growth))


def grid_rows(views: Sequence[View], moves: Sequence[Array]) -> list[Level]:
    """Return a row of the table for each grid, given each view's `grid_moves`."""
    count = max(map(len, moves))
    added, samples, costs = np.zeros((count, REPLICATES)), np.zeros(count, int), np.zeros(count)
    for view, own in zip(views, moves, strict=True):
        added[: len(own)] += view.share * own
        samples[: len(own)] += [x.scenarios for x in view.round.grids]
        costs[: len(own)] += [x.cost for x in view.round.grids]
    rows = enumerate(zip(samples.tolist(), added, costs.tolist(), strict=True), start=1)
    return [
        Level(j, n, float(x.mean()), std_error(x), math.nan, math.nan, cost)
        for j, (n, x, cost) in rows
    ]
