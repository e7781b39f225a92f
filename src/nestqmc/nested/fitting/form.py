"""The preliminary pilot for a problem with time steps, a log mean or several outputs.

It chooses the coarsest time grid, the search for peaks and the outputs' scales. Both "auto" and the
presets run it before anything else.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.multilevel.budget import LEAST_BUDGET
from nestqmc.multilevel.session import Session
from nestqmc.nested.adapters import takes_seeds
from nestqmc.nested.fitting.grids import fit_grids, grids_cost
from nestqmc.nested.fitting.peaks import fit_peaks, log_mean_pilot
from nestqmc.nested.method import Auto, Method, shares_samples
from nestqmc.nested.problem import is_plain
from nestqmc.nested.quantities import Quantity, ValueOfInformation
from nestqmc.nested.sampling.grids import Grids, on_grid
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.links import Link, is_of_sum
from nestqmc.nested.sampling.model import GRIDS_PRICE, Form, VettedProblem, narrowed
from nestqmc.nested.sampling.pilot import OverBudgetError, Pilot, paid_pilot
from nestqmc.nested.shortcut import shortcut_of
from nestqmc.samplers import Sobol

# Shares of a budget: for the grids, for the peaks, and for the outputs.
_GRIDS, _PEAKS, _OUTPUTS = 1 / 8, 1 / 5, 1 / 32
# A full trial of the search for peaks takes at most so many evaluations.
_PEAKS_COST = 2**17
# The fewest and most scenarios in the pilot of the outputs, and the inner points in each.
_SCENARIOS, _POINTS = (4, 128), 8
# No output counts for less than this share of the one that moves the link most.
_LEAST_GAIN = 0.01


def fit_form(
    session: Session,
    model: VettedProblem,
    quantities: Sequence[Quantity],
    method: Method,
    refine: bool = True,
) -> Form | None:
    """Return what the other pilots need to know first, or None if the budget does not allow it.

    With `refine`, finer time grids are tried too, since the run will choose its own.
    """
    problem, form, budget = model.problem, Form(), session.left
    if is_plain(problem):
        return Form(
            shortcut=isinstance(method, Auto) and not method.proxy and bool(shortcut_of(problem))
        )
    with paid_pilot(session, narrowed(model, quantities, form), budget, last=False) as pilot:
        try:
            stepped = pilot.model.problem
            if problem.log:
                # The peaks differ from one time grid to the next, so a time-stepped loss gets no
                # search.
                weighted = not (problem.steps or takes_seeds(problem)) and (
                    isinstance(method, Auto) or bool(method.inner_importance)
                )
                form = _with_logs(pilot, weighted and problem.inner_dim < method.inner.max_dim)
                pilot.model = narrowed(model, quantities, form)
            if not is_of_sum(problem, quantities[0]) and (
                problem.steps or not shares_samples(method)
            ):
                form = _with_outputs(pilot, form, not isinstance(quantities[0], ValueOfInformation))
            if problem.steps and refine:
                spent = min(_GRIDS * budget, grids_cost(problem))
                # A finer start makes every pilot dearer. A preset starts where it is told to.
                most = (
                    budget / (GRIDS_PRICE * LEAST_BUDGET)
                    if isinstance(method, Auto) or method.proxy
                    else 0
                )
                grids = fit_grids(pilot, stepped, spent, most, form.gains)
                form = replace(form, grids=grids)
        except OverBudgetError:
            return None
    return form


def for_study(
    session: Session, model: VettedProblem, quantity: Quantity, method: Method
) -> VettedProblem:
    """Return the model as a study samples it, from the grid that was stated."""
    form = fit_form(session, model, [quantity], method, refine=False)
    assert form is not None
    if steps := model.problem.steps:
        grids = Grids(steps=steps, smooth=True, rate=1.0, settled=0, surprise=0.0)
        form = replace(form, grids=grids)
    return narrowed(model, [quantity], form)


def _first_inner(model: VettedProblem) -> Inner:
    """Return unlinked inner sampling, on the grid that was stated."""
    steps = model.problem.steps
    coarse = replace(model, problem=on_grid(model.problem, steps)) if steps else model
    return replace(coarse.inner(Sobol()).unlinked(), price=steps or 1)


def _with_logs(pilot: Pilot, weighted: bool) -> Form:
    noisy, least, height = log_mean_pilot(pilot, _first_inner(pilot.model))
    form = Form(least=least, height=height)
    if not (noisy and weighted):
        return form
    peaks = fit_peaks(pilot, min(_PEAKS * pilot.budget, _PEAKS_COST))
    if peaks and peaks.evaluations * LEAST_BUDGET / _POINTS > 2 * pilot.budget:
        # Too few scenarios would be left to give an error bar.
        return form
    return replace(form, peaks=peaks)


def _with_outputs(pilot: Pilot, form: Form, scaled: bool) -> Form:
    model, inner = pilot.model, _first_inner(pilot.model)
    assert model.link is not None
    size = max(inner.least, _POINTS)
    n = floor_power_of_two(np.clip(_OUTPUTS * pilot.budget / inner.cost(size), *_SCENARIOS))
    g = pilot.means(inner, pilot.normals("outputs", n), size, "outputs")
    if scaled:
        return replace(form, gains=_gains(model.link, g))
    return replace(form, best=int(g.mean(axis=0).argmax()))


def _gains(link: Link, g: Array) -> Array:
    """Return the link's mean slope in each output, whose units may have nothing in common."""
    spreads = g.std(axis=0)
    spreads = np.where(spreads > 0, spreads, np.abs(g[0]) + math.ulp(1))
    moves = np.array([np.abs(link(g + x) - link(g - x)).mean() / 2 for x in np.diag(spreads)])
    return (
        np.maximum(moves, _LEAST_GAIN * moves.max()) / spreads
        if moves.any()
        else np.ones(len(moves))
    )
