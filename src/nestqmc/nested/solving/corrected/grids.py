"""Read the corrections of a round's finer time grids.

A correction rests on few paths, and one of them may have crossed a barrier that its twin did not.
That can throw a mean past the bend of f, where the rest of it would be lost. So a correction joins
the inner means only if it is small in every scenario that matters, and else counts linearly.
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
# A scenario matters if it has this share of the mean weight.
_MATTERS = 0.1
# No correction's variance is believed to fall at more than this many times the usual rate.
_FASTER = 2


def with_grids(drawn: Round, near: Array, scale: float) -> tuple[Round, Linear | None]:
    """Return the round with its small corrections, and the others. `near` weighs the scenarios."""
    if not drawn.grids:
        return drawn, None
    matters, reach = near >= _MATTERS * near.mean(), _REACH * scale

    def step_for(correction: Array) -> float:
        moves = (np.abs(drawn.link_move(half)[matters]).max() for half in correction)
        return reach / max(*moves, reach)

    steps, total = tuple(step_for(x.means) for x in drawn.grids), 0 * drawn.grids[0].means
    for grid, step in zip(drawn.grids, steps, strict=True):
        if grid.added and step == 1:
            drawn = drawn.moved(grid.means)
        elif grid.added:
            total = total + grid.means
    # Their mean is quiet enough to join, so that only its variation is taken as linear.
    shift = np.average(total.mean(axis=0), axis=0, weights=near + 1e-300)
    drawn, total = drawn.moved(shift), total - shift
    step = step_for(total)
    moves = np.array([drawn.link_move(step * half) for half in total]) / step
    square, error, _ = misfit_and_noise(near, moves)
    return drawn, Linear(total, step, math.sqrt(max(square - error, 0)), steps)


def grid_moves(mean: Mean, view: View) -> Array:
    """Return what each grid's correction adds to each replicate's mean, to the first order."""
    assert view.linear is not None
    pairs = zip(view.round.grids, view.linear.grid_steps, strict=True)
    return np.array([mean.rises(view, x.means.mean(axis=0), step).sum(axis=1) for x, step in pairs])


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
