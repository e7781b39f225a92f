"""The pilot of a method with a proxy. Each step takes a fixed share of the budget."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.nested.fitting.rare_outcomes import survey_bulk
from nestqmc.nested.method import Method
from nestqmc.nested.parts.inner_importance import InnerFindings, weighted
from nestqmc.nested.parts.proxy.focus import (
    Focus,
    chances,
    focus_on,
    misfit_and_noise,
    overlooked,
    sensitivity,
)
from nestqmc.nested.parts.proxy.halves import halves
from nestqmc.nested.parts.proxy.plan import LEAST_WEIGHTED, ProxyPlan
from nestqmc.nested.parts.proxy.pool import Pool, draw_scenarios, pool_size
from nestqmc.nested.parts.proxy.surface import Surface, find_direction, fit_surface
from nestqmc.nested.parts.rotation import inner_gradients
from nestqmc.nested.quantities import Quantity
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.pilot import OverBudgetError, Pilot
from nestqmc.samplers import Sobol, streams
from nestqmc.samplers.gpca import MAX_DIM, rotation_from

# Shares of the budget: to survey the inner tails, rotate the inner points, find the direction, fit
# the proxy, measure its error, and confirm what it missed. Together they take about a quarter.
_SURVEY, _ROTATION, _DIRECTION, _FIT, _CHECK = 1 / 48, 1 / 32, 1 / 12, 1 / 8, 1 / 16
_STRAYS = 1 / 32
# A survey needs the first number of points to see anything, and gains little past the second.
_SURVEY_POINTS = 64, 2048
# The fewest gradients that show a leading direction.
_LEAST_GRADIENTS = 2
# A rotation is tried on so many scenarios and inner points, where the budget has room for that. It
# is dropped if it multiplies the noise by this, which the trial can tell from chance.
_TRIAL, _HARMFUL = (32, 16), 1.2
# More scenarios than this would slow the regression, so a larger budget buys inner points instead.
_FIT_SCENARIOS = 4096
# Scenarios that find the direction: so many for each dimension, and at least so many in all.
_PER_DIMENSION, _LEAST_SCENARIOS = 4, 64
# Scenarios in which the proxy's error is measured: at least and at most so many.
_CHECKED = 32, 1024
# The pool from which the thresholds and their scales are read.
_POOL = 2**14
# A scenario that the proxy seems to have missed is tried again on this many times the check's inner
# points, and must then lie this many times the gap between its halves from the proxy.
_SECOND_LOOK, _CLEAR = 2, 2
# The share of the correction that ignores the proxy: if it has had no strays, and if it has.
_FLOOR, _WIDE_FLOOR = 0.15, 0.5


def fit_proxy(
    pilot: Pilot, quantities: Sequence[Quantity], method: Method, budget: float, automatic: bool
) -> ProxyPlan:
    """Return the plan for a budget. `automatic` parts are dropped if they turn out to harm."""
    found = _survey(pilot, budget) if method.inner_importance else None
    law = found.law if found else None
    inner = weighted(pilot.model.inner(method.inner), law)
    rotation = _rotation(pilot, inner, method, budget, automatic)
    inner = inner if rotation is None else inner.rotated(rotation)
    least = LEAST_WEIGHTED if law else 1

    prior = _first_surface(pilot, inner, budget, least)
    direction = prior.direction if prior else np.ones(1)
    n, size = _split(inner, _FIT * budget / 2, least, _most_scenarios(pilot))
    y, weights = draw_scenarios(Sobol(), direction, n, _key(pilot, "fit"))
    order = np.argsort(y @ direction, kind="stable")
    y, weights = y[order], weights[order] / n
    means = _halves(pilot, inner, y, size, "fit")[..., 0]
    surface = fit_surface(y, means.mean(axis=0), direction, prior)

    h = surface(y)
    foci, size, rate = _check(pilot, inner, surface, quantities, budget, least, (weights, h, means))
    aims = list(zip(quantities, foci, strict=True))
    strays = _strays(pilot, inner, size, _STRAYS * budget, (y, weights, h, means), aims)
    return ProxyPlan(
        method=replace(
            method,
            rotation=None if rotation is None else method.rotation,
            inner_importance=method.inner_importance if law else None,
        ),
        automatic=automatic,
        inner_rotation=rotation,
        inner_law=law,
        inner_outliers=found.outliers(law) if found else None,
        surface=surface,
        foci=foci,
        size=size,
        rate=rate,
        strays=strays,
        floor=_WIDE_FLOOR if len(strays) else _FLOOR,
        pilot_scenarios=n,
    )


def _key(pilot: Pilot, name: str) -> int:
    return streams.address(pilot.seed, "proxy", name)


def _most_scenarios(pilot: Pilot) -> int:
    return pool_size(Sobol(), pilot.model.problem.outer_dim // 2 + 1, _FIT_SCENARIOS)


def _split(inner: Inner, budget: float, least: int, most: int) -> tuple[int, int]:
    """Return the most scenarios up to `most`, and then the largest inner size, within a budget."""
    n = floor_power_of_two(min(max(budget / inner.cost(least), 4), most))
    return n, max(floor_power_of_two(max(budget / n, 1)), least)


def _halves(pilot: Pilot, inner: Inner, y: Array, size: int, name: str, groups: int = 1) -> Array:
    pilot.spend(2 * len(y) * inner.cost(size // groups, groups))
    return halves(inner, pilot.model.outer().scenarios(y), size, _key(pilot, name), groups)


def _survey(pilot: Pilot, budget: float) -> InnerFindings | None:
    """Search the inner tails, unless the budget is too small for it."""
    if (n := min(_SURVEY * budget, _SURVEY_POINTS[1])) < _SURVEY_POINTS[0]:
        return None
    n, whole = floor_power_of_two(n), pilot.budget
    # Following what it finds may take several times its first points, but must leave the fit's.
    pilot.budget = pilot.cost + 12 * _SURVEY * budget
    try:
        return survey_bulk(pilot, n)
    except OverBudgetError:
        return None
    finally:
        pilot.budget = whole


def _rotation(
    pilot: Pilot, inner: Inner, method: Method, budget: float, automatic: bool
) -> Array | None:
    problem = pilot.model.problem
    if not method.rotation or problem.inner_dim > MAX_DIM:
        return None
    each = 1 if problem.gradient else problem.inner_dim + 1
    if (n := min(_ROTATION * budget / each, method.rotation.pilot)) < _LEAST_GRADIENTS:
        return None
    gradients = inner_gradients(pilot, replace(method.rotation, pilot=floor_power_of_two(n)))
    if gradients is None or not gradients.any():
        return None
    rotation, (n, size) = rotation_from(gradients), _TRIAL
    if automatic and 4 * n * inner.cost(size) <= _ROTATION * budget:
        # A rotation can tilt a jump that lay along an axis, where QMC points are at their best.
        y = pilot.normals("rotation trial", n)
        before, after = (pilot.noise(x, y, size)[0] for x in (inner, inner.rotated(rotation)))
        return None if after > _HARMFUL * before else rotation
    return rotation


def _first_surface(pilot: Pilot, inner: Inner, budget: float, least: int) -> Surface | None:
    """Fit scenarios that all share their inner points, whose noise is then a smooth shift."""
    if (dim := pilot.model.problem.outer_dim) == 1:
        return None
    share = _DIRECTION * budget
    # Past the fewest, a further budget goes to scenarios and to inner points alike.
    wanted = max(_PER_DIMENSION * dim, _LEAST_SCENARIOS, 2 * math.sqrt(share))
    n, size = _split(inner, share, least, min(int(2 * wanted), _most_scenarios(pilot)))
    y = pilot.normals("direction", n)
    y[1::2] *= 1 + 1 / math.sqrt(dim)
    g = pilot.means(inner, y, size, "direction", np.zeros(n, int))
    return fit_surface(y, g, find_direction(y, g))


def _check(
    pilot: Pilot,
    inner: Inner,
    surface: Surface,
    quantities: Sequence[Quantity],
    budget: float,
    least: int,
    fitted: tuple[Array, Array, Array],
) -> tuple[tuple[Focus, ...], int, float]:
    """Measure the proxy's error and the inner noise where they matter; also the size, and η."""
    count = pool_size(Sobol(), len(surface.direction), _POOL)
    y, weights = draw_scenarios(Sobol(), surface.direction, count, _key(pilot, "pool"))
    pool, order = Pool.of(surface(y), weights)
    foci = [focus_on(quantity, pool) for quantity in quantities]

    def sensitivities(h: Array) -> list[Array]:
        return [sensitivity(q, x, h, x.scale / 2) for q, x in zip(quantities, foci, strict=True)]

    share = _CHECK * budget / 2
    n, size = _split(inner, share, least, int(np.clip(math.sqrt(2 * share), *_CHECKED)))
    rows, weights = pool.choose(chances(pool, sensitivities(pool.h), 0), n, _key(pilot, "check"))
    along = np.argsort(y[order[rows]] @ surface.direction, kind="stable")
    rows, weights = rows[along], weights[along]
    # A part of a set that cannot be extended says nothing of a smaller set.
    groups = 2 if size > 1 and inner.sampler.extensible else 1
    parts, h = _halves(pilot, inner, y[order[rows]], size, "check", groups), pool.h[rows]
    means, measured = parts.mean(axis=2), []
    for focus, here, there in zip(foci, sensitivities(h), sensitivities(fitted[1]), strict=True):
        samples = [(weights * here, means - h), (fitted[0] * there, fitted[2] - fitted[1])]
        steps = [(np.minimum(w[1:], w[:-1]), np.diff(r) / math.sqrt(2)) for w, r in samples]
        misfit, noise = _misfit(samples), misfit_and_noise(*samples[0])[2]
        roughness = min(_misfit(steps), misfit)
        measured.append(replace(focus, misfit=misfit, noise=noise, roughness=roughness))
    whole, half = np.var(means[0] - means[1]), np.mean((parts[0] - parts[1]) ** 2)
    rate = float(np.clip(math.log2(half / whole), 1, 2)) if whole and half else 1.0
    return tuple(measured), size, rate


def _misfit(samples: Sequence[tuple[Array, Array]]) -> float:
    """Return a cautious root mean square of g − h, from the sharpest of some weighted residuals."""
    # The fit has more scenarios and the check quieter ones, so either may be the sharper.
    square, error, _ = min((misfit_and_noise(*x) for x in samples), key=lambda found: found[1])
    return math.sqrt(max(square, 0) + error / 2)


def _strays(
    pilot: Pilot,
    inner: Inner,
    size: int,
    share: float,
    fitted: tuple[Array, Array, Array, Array],
    aims: Sequence[tuple[Quantity, Focus]],
) -> Array:
    """Return rows of weight, h and g for scenarios that matter, where the proxy says none does."""
    y, weights, h, means = fitted
    # Of the two halves, the one nearer to the proxy is the one to believe.
    g, missed = np.median([h, *means], axis=0), np.zeros(len(h))
    for quantity, focus in aims:
        missed = np.maximum(missed, overlooked(quantity, focus, h, g))
    suspects = np.flatnonzero(missed)[np.argsort(-(weights * missed)[missed > 0], kind="stable")]
    size *= _SECOND_LOOK
    rows = suspects[: int(share / (2 * inner.cost(size)))]
    if not rows.size:
        return np.empty(0)
    a, b = _halves(pilot, inner, y[rows], size, "strays")[..., 0]
    g, h = np.median([h[rows], a, b], axis=0), h[rows]
    sure = np.abs(g - h) > _CLEAR * np.abs(a - b)
    sure &= np.any([overlooked(quantity, focus, h, g) > 0 for quantity, focus in aims], axis=0)
    # Those that were not looked at again are taken to be like those that were.
    weights = weights[rows] * weights[suspects].sum() / weights[rows].sum()
    return np.column_stack([weights, h, g])[sure]
