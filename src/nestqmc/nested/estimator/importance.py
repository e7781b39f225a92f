"""Place the importance densities of the outer and the inner normals, by reading the proxy."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.nested.estimator import search
from nestqmc.nested.estimator.density import Density, fit_density, mixture, tail_ratios
from nestqmc.nested.estimator.functionals import Functional, Outcomes, by_link
from nestqmc.nested.estimator.training import Trained
from nestqmc.nested.problem import FARTHEST
from nestqmc.samplers import streams
from nestqmc.samplers.mixture import effective_size
from nestqmc.samplers.reflections import Reflections, leading_rotation

# A density is placed by this many points, or fewer if they would hold over the second number.
_POINTS, _NUMBERS = 2**12, 2**20
# A mixture breaks up the QMC points, so it must divide the second moment by this much. Inner sets
# are small, and lose the more.
_OUTER_GAIN, _INNER_GAIN = 1.5, 3
# Where it would divide that of X itself by this much, X has rare outcomes.
_RARE_GAIN = 8
# The numbers of laws that are tried in a mixture.
_OUTER_LAWS, _INNER_LAWS = (1, 2, 4, 16, 64), (1, 3, 12)
# Each step of cross-entropy takes the density about two deviations further into the tail.
_STEPS = 4
# Central differences in more dimensions than this would cost more than a pool does.
_MOST_DIFFERENCED = 1024
# Gradients with a cosine above this, half a right angle, lead into the same tail.
_ALIKE = 0.7


def _count(dim: int, most: int) -> int:
    return floor_power_of_two(min(_POINTS, most, max(_NUMBERS / dim, 256)))


def outer_density(
    h_at: Callable[[Array], Array],
    functionals: Sequence[Functional],
    priorities: Array,
    density: Density,
    rows: int,
    key: int,
    rays: Array | None = None,
) -> tuple[Density, Outcomes]:
    """Move a density towards the proxy's tails, and return it with a weighted sample of h.

    `rays` are unit vectors along which the model knows that its tails may lie. The first is
    the one along which it varies most. Without them, the proxy's gradients are tried.
    """
    dim, rng = density.centres.shape[1], streams.generator(key)
    count = _count(dim, rows)
    # Points all round the tails keep the density from settling on one way into them.
    wide = search.tail_points(count, dim, streams.address(key, "tails"))[0]
    aimed = None
    if rays is not None:
        aimed = Density(np.vstack([3 * rays, 5 * rays]), np.full(2 * len(rays), 0.5 / len(rays)))
        wide = rng.standard_normal(wide.shape) + np.resize(aimed.centres, wide.shape)
        density = density if len(density.shares) > 1 else mixture(aimed.centres[:2], np.ones(2))
    wide_h = h_at(wide)
    for step in range(_STEPS):
        normals = search.normals(count, density.coordinates, streams.address(key, step))
        y = np.vstack([wide, density.draw(normals.T)[0].T])
        h = np.vstack([wide_h, h_at(y[count:])])
        # Veach's balance heuristic, for points from two laws.
        weights = (
            1
            / count
            / (1 / density.ratios(y.T) + 1 / (aimed.ratios(y.T) if aimed else tail_ratios(y)))
        )
        pool = Outcomes(h, weights)
        views = [(f, pool.linked(f), f.threshold(pool.law(f))) for f in functionals]
        each = np.array([f.importance_target(pool.law(f), x, at) for f, x, at in views])
        targets = ((priorities + 0.1) / np.maximum(each @ weights, 1e-200))[:, None] * each
        sizes, tried = targets.sum(axis=0), rays
        if rays is None and 1 < dim <= _MOST_DIFFERENCED:
            tried = _gradient_rays(h_at, functionals, y, targets * np.sqrt(weights))
        density = fit_density(y.T, weights, sizes, _OUTER_GAIN, _OUTER_LAWS, rng, density, tried)
        inside = all(f.is_reached(x[count:], at) for f, x, at in views)
        if inside and effective_size(weights * sizes + 1e-300) > count / 32:
            break
    if rays is not None and dim > 1:
        return replace(density, rotation=leading_rotation(rays[:1])), pool
    if not 1 < dim <= _MOST_DIFFERENCED:
        return density, pool
    near = np.zeros(len(y))
    for priority, (f, x, at) in zip(priorities, views, strict=True):
        own = weights * f.influence(x, at, np.full(len(x), 0.3 * f.scale(pool.law(f), at)))
        near += priority * own / (own.sum() or 1)
    return replace(density, rotation=_rotation(h_at, functionals, priorities, y, near)), pool


def _gradients(
    h_at: Callable[[Array], Array], functionals: Sequence[Functional], y: Array, weights: Array
) -> tuple[Array, Array]:
    """Draw a few of some weighted points y. Return their numbers, and each link's gradients."""
    dim, cumulative = y.shape[1], np.cumsum(weights + 1e-300)
    count = min(max(len(y) // 4 // dim, 2), 16)
    picks = np.searchsorted(cumulative, cumulative[-1] * (np.arange(count) + 0.5) / count)
    # A long step, since the scenario may move in jumps.
    around = y[picks, None] + 0.25 * np.vstack([np.eye(dim), -np.eye(dim)])
    h = h_at(around.reshape(-1, dim).clip(-FARTHEST, FARTHEST))
    each = by_link(
        functionals, lambda f: np.diff(f.link.of(h).reshape(count, 2, dim), axis=1)[:, 0]
    )
    return picks, np.array(each)


def _gradient_rays(
    h_at: Callable[[Array], Array], functionals: Sequence[Functional], y: Array, weights: Array
) -> Array | None:
    """Return the distinct directions of the proxy's gradient in its tails, as unit vectors.

    By Stein's identity a tail's mean lies along its mean gradient. In many dimensions a few
    gradients show that better than thousands of points. `weights` has a row for each functional.
    """
    picks, each = _gradients(h_at, functionals, y, weights.sum(axis=0))
    left = each[weights[:, picks].argmax(axis=0), np.arange(len(picks))]
    # Each points away from the bulk, whichever tail it is in.
    left = left * np.sign(np.sum(left * y[picks], axis=1, keepdims=True))
    left, found = _unit_vectors(left[left.any(axis=1)]), []
    while len(left):
        alike = left @ left[0] > _ALIKE
        found.append(left[alike].mean(axis=0))
        left = left[~alike]
    return _unit_vectors(np.array(found)) if found else None


def _unit_vectors(x: Array) -> Array:
    x = x / np.abs(x).max(axis=1, keepdims=True)
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def _rotation(
    h_at: Callable[[Array], Array],
    functionals: Sequence[Functional],
    priorities: Array,
    y: Array,
    weights: Array,
) -> Reflections | None:
    """Return GPCA's rotation for the proxy, from its links' gradients at some of the points y."""
    each = _gradients(h_at, functionals, y, weights)[1]
    scaled = [x * p**0.5 / (np.abs(x).max() or 1) for x, p in zip(each, priorities, strict=True)]
    return leading_rotation(np.vstack(scaled)) if np.any(scaled) else None


def inner_density(trained: Trained, most: int, key: int) -> Density:
    """Fit a density to the inner normals of the large residuals, and of the tails of F."""
    rows, rng = trained.rows, streams.generator(key)
    if rare := [part for part in trained.proxy.parts if part.rare]:
        means, chances = zip(*(x.control.last_steps(x.rare) for x in rare), strict=True)
        sizes = np.abs(
            np.concatenate([x.control.heights[-x.rare :] for x in rare])
        ) * np.concatenate(chances)
        kept = np.sort(np.argsort(-sizes)[: _OUTER_LAWS[-1]])
        # The root evens out the best shares, since the chances are uncertain.
        return mixture(np.vstack(means)[kept], np.sqrt(sizes[kept]))
    # It serves the part whose residuals have the longest tail.
    part = int(np.argmax([x.studentised().max() for x in trained.parts]))
    proxy, own = trained.proxy.parts[part], trained.parts[part]
    dim, weights = trained.z.shape[1], 1 / own.spread(own.means)
    count = _count(rows.columns.shape[1], most // 2)
    chances = 1.0 * (rows.groups == search.ORDINARY)
    picks = rng.choice(len(chances), count, p=chances / chances.sum())
    z, ratios = search.tail_points(count, dim, key)
    fitted = proxy.given(rows.columns[picks, : proxy.control.outer].T, z[:, None].astype(float))
    x, weights = np.vstack([trained.z, z]).T, np.r_[weights, weights[picks]]
    departures = np.abs(fitted[:, 0] - own.means[picks])
    outcomes = np.r_[trained.departures(part), departures * (ratios < 0.1)]
    ratios = np.r_[rows.inner_ratios / len(chances), ratios / count]
    # Rare outcomes must be met even where F seems to explain them, or nothing would check it.
    density = fit_density(x, ratios, weights * outcomes, _RARE_GAIN, _INNER_LAWS, rng)
    if len(density.shares) > 1:
        return density
    residuals = np.r_[np.abs(own.residuals), np.zeros(count)]
    return fit_density(x, ratios, weights * residuals, _INNER_GAIN, _INNER_LAWS, rng)
