"""The steps in turn. Together they take a third of the budget, or a half if noise is high."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.fitting.proxy.blind_spots import THOROUGH, BlindSpots, Search
from nestqmc.nested.fitting.proxy.inner_points import fit_rotation, survey_inner
from nestqmc.nested.fitting.proxy.looks import Looks
from nestqmc.nested.fitting.proxy.misfit import measure
from nestqmc.nested.fitting.proxy.places import SKETCH_REACH, at_crossings, with_places
from nestqmc.nested.fitting.proxy.regressing import Fitted, linked, regress
from nestqmc.nested.method import Method
from nestqmc.nested.parts.inner_importance import InnerFindings, InnerLaw, weighted
from nestqmc.nested.parts.proxy.focus import Focus
from nestqmc.nested.parts.proxy.plan import ProxyPlan
from nestqmc.nested.parts.proxy.scenarios import LARGEST_WEIGHT, far_and_near
from nestqmc.nested.parts.proxy.sketched import Sketched
from nestqmc.nested.parts.proxy.surface import Surface
from nestqmc.nested.parts.proxy.surfaces import AnySurface, Linked, Surfaces
from nestqmc.nested.problem import CompiledLoss, NestedProblem, table_of
from nestqmc.nested.quantities import Aim, Expectation, ExpectedShortfall, Quantity
from nestqmc.nested.sampling.links import aim_of, is_of_sum, link_of
from nestqmc.nested.sampling.pilot import Pilot
from nestqmc.samplers.mixture import Mixture

# The share of the correction that ignores the proxy: if it has had no strays, and if it has.
_FLOOR, _WIDE_FLOOR = 0.15, 0.5
# A search that reached outcomes this rare would gain little from more points.
_FAR_ENOUGH = 1e-6
# A bias of this share of the scale is a tenth of the least error that a proxy reaches.
_ROUNDING = 1e-5
# A scenario is clear of a threshold if it lies so many scales away.
_CLEAR = 4
# The scenarios on which the proxy tells the best decision.
_POOL = 2**12
# Where a sketch leaves next to nothing to correct, a tolerance is met by pools of so many scenarios
# for each evaluation.
_SKETCHED_POOLS = 4


def fit_proxy(
    pilot: Pilot,
    quantities: Sequence[Quantity],
    method: Method,
    budget: float,
    automatic: bool,
    thorough: bool,
    earlier: ProxyPlan | None,
) -> ProxyPlan:
    """Return the plan for a budget.

    `automatic` parts are dropped if they turn out to harm. A `thorough` pilot may pass the budget's
    shares in its search for rare outcomes. A search is not repeated if an `earlier` plan's went as
    far as any would, and left nothing unexplained.
    """
    searched = min(budget * (THOROUGH if thorough else 1), pilot.budget)
    settled = earlier if earlier and earlier.tail_reach < _FAR_ENOUGH else None
    found, law, reach = _inner_tails(pilot, method, searched, settled)
    inner = weighted(pilot.model.inner(method.inner), law)
    rotation = fit_rotation(pilot, inner, method, budget, searched, automatic)
    inner = inner if rotation is None else inner.rotated(rotation)
    looks, problem = Looks(pilot, inner), pilot.model.problem
    aims = [aim_of(problem, quantity) for quantity in quantities]

    fitted = regress(looks, aims, budget)
    if not is_of_sum(problem, quantities[0]):
        looks, fitted = _with_final_link(looks, fitted, quantities[0])
    misfit = measure(looks, fitted, aims, budget)
    search = Search(looks, fitted.surface, aims, misfit)
    spots = _blind_spots(search, fitted, budget, thorough, settled)
    spots = replace(spots, places=_places(problem, search, spots))
    if found and not (len(spots.strays) or table_of(problem)):
        found = found.without_far(
            functools.partial(_are_harmless, fitted.surface, aims, misfit.foci)
        )
    pool_share = _SKETCHED_POOLS if pilot.model.is_sketched and thorough else ProxyPlan.pool_share
    return ProxyPlan(
        method=replace(
            method,
            rotation=None if rotation is None else method.rotation,
            inner_importance=method.inner_importance if law else None,
        ),
        automatic=automatic,
        budget=budget,
        pilot_cost=pilot.cost,
        single_precision=method.precision == "auto" and _single_suffices(problem, misfit.foci),
        inner_rotation=rotation,
        inner_law=law,
        inner_outliers=found.outliers(law) if found else None,
        surface=_stored(fitted.surface),
        direction=fitted.surface.direction if isinstance(fitted.surface, Sketched) else None,
        foci=misfit.foci,
        size=misfit.size,
        rate=misfit.rate,
        strays=spots.strays,
        places=spots.places,
        floor=_WIDE_FLOOR if len(spots.strays) else _FLOOR,
        pilot_scenarios=int(len(fitted.wobble) / LARGEST_WEIGHT)
        + spots.plain
        + (earlier.pilot_scenarios if earlier else 0),
        tail_reach=max(spots.reach, reach),
        emphasis=earlier.emphasis if earlier else (1.0,) * len(quantities),
        form=replace(pilot.model.form, grids=misfit.grids),
        least_grid=earlier.least_grid if earlier else 0,
        pool_share=pool_share,
        enough_pool=earlier.enough_pool if earlier else math.inf,
    )


def _inner_tails(
    pilot: Pilot, method: Method, budget: float, settled: ProxyPlan | None
) -> tuple[InnerFindings | None, InnerLaw | None, float]:
    """Return a survey of the inner points if one was made, their law, and the search's reach."""
    if pilot.model.is_sketched:
        return None, None, SKETCH_REACH
    if settled and not settled.inner_outliers:
        return None, settled.inner_law, settled.tail_reach
    if found := survey_inner(pilot, method, budget):
        return found, found.law, found.survey.reach
    return None, None, 1.0


def _blind_spots(
    search: Search, fitted: Fitted, budget: float, thorough: bool, settled: ProxyPlan | None
) -> BlindSpots:
    """Look for strays; far out only if no sketch or earlier plan answers for the tails."""
    if search.looks.pilot.model.is_sketched:
        return search.among(fitted.scenarios, fitted.means, budget, SKETCH_REACH)
    if settled and not settled.strays.size:
        return search.among(fitted.scenarios, fitted.means, budget, settled.tail_reach)
    return search.everywhere(fitted.scenarios, fitted.means, budget, thorough)


def _places(problem: NestedProblem, search: Search, spots: BlindSpots) -> Mixture | None:
    """Return the laws from which the pools also draw."""
    surface, aims, foci = search.surface, search.quantities, search.misfit.foci
    if isinstance(surface, Sketched):
        return with_places(spots.places, surface, aims, foci)
    on_a_line = problem.outer_dim == 1 and not table_of(problem)
    if isinstance(surface, Surface) and on_a_line and not spots.strays.size:
        return at_crossings(surface, aims, foci)
    return spots.places


def _single_suffices(problem: NestedProblem, foci: Sequence[Focus]) -> bool:
    if not isinstance(problem.loss, CompiledLoss):
        return False
    return problem.loss.single_precision_bias < _ROUNDING * min(x.scale for x in foci)


def _stored(surface: AnySurface) -> Surface | Surfaces:
    """Return the part of a proxy that is data."""
    if isinstance(surface, Linked):
        return surface.surfaces
    return surface.rest if isinstance(surface, Sketched) else surface


def _are_harmless(
    surface: AnySurface, aims: Sequence[Aim], foci: Sequence[Focus], y: Array
) -> Array:
    """Mark the far scenarios that lie on the other side of the bulk from every threshold.

    Inner noise may be wild there, as an option's is at a huge volatility, and yet change nothing.
    """
    h, usual = surface(y), float(surface(0 * y[:1])[0])
    harmless = np.ones(len(y), bool)
    for aim, focus in zip(aims, foci, strict=True):
        side = focus.centre - usual
        if isinstance(aim, Expectation) or (isinstance(aim, ExpectedShortfall) and side < 0):
            return np.zeros(len(y), bool)
        harmless &= (side * (h - usual) < 0) & (np.abs(h - focus.centre) > _CLEAR * focus.bend())
    return harmless


def _with_final_link(looks: Looks, fitted: Fitted, quantity: Quantity) -> tuple[Looks, Fitted]:
    """Add what only the fit can show: how the user's f bends, or which decision is best."""
    surface, drawn, model = fitted.surface, fitted.scenarios, looks.pilot.model
    assert isinstance(surface, Linked)
    assert fitted.outputs is not None
    if isinstance(quantity, Expectation):
        a, b = fitted.outputs[0]
        return looks, replace(fitted, bend=surface.bend(drawn.y, drawn.weights, (a - b) / 2))
    y = far_and_near(model.problem, surface.direction, _POOL, looks.key("best"))
    scores = y.weights @ surface.surfaces.scores(y.y) / y.weights.sum()
    best = int(surface.surfaces.outputs(scores).argmax())
    link = link_of(model.problem, quantity, best)
    looks.pilot.model = replace(model, link=link, form=replace(model.form, best=best))
    relinked = linked(replace(surface, link=link), drawn, *fitted.outputs)
    return replace(looks, inner=replace(looks.inner, link=link)), relinked
