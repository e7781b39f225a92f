"""Sample g for the regression: for its direction, for the fit, and again if that is shaky."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.fitting.proxy.looks import Looks
from nestqmc.nested.parts.proxy.focus import focus_on, sensitivity
from nestqmc.nested.parts.proxy.pool import Pool
from nestqmc.nested.parts.proxy.scenarios import (
    Scenarios,
    all_round,
    dimension,
    far_and_near,
    most_at_once,
)
from nestqmc.nested.parts.proxy.sketched import Sketched, leading_direction
from nestqmc.nested.parts.proxy.surface import Surface, find_direction, fit_surface
from nestqmc.nested.parts.proxy.surfaces import AnySurface, Linked, Surfaces, fit_surfaces
from nestqmc.nested.quantities import Aim

# Shares of the budget: to find the direction, and to fit the proxy.
_DIRECTION, _FIT = 1 / 12, 1 / 8
# If noise leaves the proxy off by more than this share of the scale, it gets so many times as many
# samples again, unless the pilot has already spent the last share of the budget.
_SHAKY, _AGAIN, _SPENT = 0.15, 2, 0.45
# More scenarios than this would slow the regression, so a larger budget buys inner points instead.
_FIT_SCENARIOS = 4096
# Scenarios that find the direction: so many for each dimension, and at least so many in all.
_PER_DIMENSION, _LEAST_SCENARIOS = 4, 64


@dataclass(frozen=True)
class Fitted:
    """A proxy, its scenarios, two inner means in each, and the error that their noise left."""

    surface: AnySurface
    scenarios: Scenarios
    means: Array
    wobble: Array
    # For a vector g: its outputs' means and wobble, and the scale on which the link bends.
    outputs: tuple[Array, Array] | None = None
    bend: float | None = None


def linked(surface: Linked, drawn: Scenarios, means: Array, wobble: Array) -> Fitted:
    """Return the fit of a link, from the outputs' means (2, n, outputs) and wobble."""
    link, outputs = surface.link, surface.surfaces.outputs(surface.surfaces.scores(drawn.y))
    moves = (link(outputs + wobble) - link(outputs - wobble)) / 2
    return Fitted(surface, drawn, np.array([link(x) for x in means]), moves, (means, wobble))


def regress(looks: Looks, quantities: Sequence[Aim], budget: float) -> Fitted:
    """Return the proxy for a budget."""
    problem, looks = looks.pilot.model.problem, replace(looks, inner=looks.inner.unlinked())
    # The direction needs more scenarios than dimensions, and is worth twice the usual memory.
    widest, most = (most_at_once(k * dimension(problem), _FIT_SCENARIOS) for k in (0.5, 2))
    prior = _first_surface(looks, _DIRECTION * budget, widest)
    direction = prior.direction if prior else np.ones(1)
    if sketch := looks.pilot.model.sketch:
        direction = leading_direction(sketch, prior if isinstance(prior, Surface) else None)
    n, size = looks.split(_FIT * budget / 2, most)
    drawn = far_and_near(problem, direction, n, looks.key("fit"))
    fitted = _fit(looks, drawn, means := looks.twice(drawn, size, "fit")[:, :, 0], prior)
    if _AGAIN * n > most or looks.pilot.cost > _SPENT * budget or not _is_shaky(fitted, quantities):
        return fitted
    more = far_and_near(problem, direction, _AGAIN * n, looks.key("fit again"))
    means = np.hstack([means, looks.twice(more, size, "fit again")[:, :, 0]])
    both = drawn.joined(more)
    order = np.argsort(both.y @ direction, kind="stable")
    return _fit(looks, both.take(order), means[:, order], prior)


def _fit(looks: Looks, drawn: Scenarios, means: Array, prior: Any) -> Fitted:
    if link := (model := looks.pilot.model).link:
        surfaces, wobble = fit_surfaces(
            drawn.y, drawn.weights, means, prior, link, model.form.gains
        )
        return linked(Linked(surfaces, link), drawn, means, wobble)
    if not (sketch := model.sketch):
        surface, wobble = fit_surface(
            drawn.y, means, prior.direction if prior else np.ones(1), prior
        )
        return Fitted(surface, drawn, means, wobble)
    along = prior.direction if prior else leading_direction(sketch, None)
    rest, wobble = fit_surface(drawn.y, means - sketch(drawn.y), along, prior)
    return Fitted(Sketched(sketch, rest, leading_direction(sketch, rest)), drawn, means, wobble)


def _is_shaky(fitted: Fitted, quantities: Sequence[Aim]) -> bool:
    h, weights = fitted.surface(fitted.scenarios.y), fitted.scenarios.weights
    pool = Pool.of(h, weights)[0]
    for quantity in quantities:
        focus = focus_on(quantity, pool)
        near = weights * sensitivity(quantity, focus, h, focus.scale)
        if near @ (fitted.wobble / focus.scale) ** 2 > _SHAKY**2 * near.sum():
            return True
    return False


def _first_surface(looks: Looks, share: float, most: int) -> Surface | Surfaces | None:
    """Fit scenarios that all share their inner points, which shows a direction through noise."""
    problem = looks.pilot.model.problem
    if (dim := dimension(problem)) == 1 or looks.pilot.model.is_sketched:
        return None
    # Past the fewest, a further budget goes to scenarios and to inner points alike.
    wanted = max(_PER_DIMENSION * dim, _LEAST_SCENARIOS, 2 * math.sqrt(share))
    n, size = looks.split(share, min(int(2 * wanted), most))
    drawn = all_round(problem, n, looks.key("direction"))
    g = looks.alike(drawn, size, "direction points")
    if link := (model := looks.pilot.model).link:
        return fit_surfaces(drawn.y, drawn.weights, g[None], None, link, model.form.gains)[0]
    g = g - model.sketch(drawn.y) if model.sketch else g
    return fit_surface(drawn.y, g, find_direction(drawn.y, g))[0]
