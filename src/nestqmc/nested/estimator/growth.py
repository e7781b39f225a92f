"""Grow a network as in projection pursuit, by the units and weights that explain most.

So a sum of many names gets many units with a few weights each, and a function of a few factors gets
a few units with many.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from nestqmc._types import Array
from nestqmc.kernels import ridges
from nestqmc.kernels.ridges import EXPONENTIAL, HINGE, LINEAR, SQUARE, STEP, product
from nestqmc.nested.estimator.network import (
    FEW_WEIGHTS,
    Linearised,
    Network,
    Rows,
    Sketch,
    activations,
    has_knot,
    linearise,
    prior_precisions,
)

# The weights, the units, and the columns of the Hessian that one pass compares in full.
_CANDIDATES = 96
# A target depends on few features if no more than so many each explain this share of the rest.
_FEW_FEATURES, _LEAST_SHARE = 6, 0.03
# The rows of a sketch. No later step mends a poor choice of units, so it is longer than a step's.
_SHORTEST_SKETCH = 2048


class _Candidates(NamedTuple):
    """What might be added to a network, one row each."""

    # A sketch of the fit's derivative in the new parameter, and its product with the residuals.
    features: Array
    pulls: Array
    # The parameters that it adds, and its penalty for any that were fitted to find it.
    sizes: Array
    penalties: Array
    # The unit whose weight it is, or −1 for a new unit.
    owners: Array
    # The variance of the residuals where it acts, over their usual one; and its prior precision.
    inflation: Array
    precisions: Array


def grow(
    network: Network, rows: Rows, most: int, rng: np.random.Generator, linear: bool = False
) -> Network | None:
    """Add significant weights and units, up to `most` parameters. Return None if there are none.

    If `linear`, only linear ones are tried.
    """
    if network.size() >= most:
        return None
    here = linearise(network, rows, _SHORTEST_SKETCH)
    units, columns, by_weight = _weight_candidates(network, rows, here)
    weights, kinds, fitted = _new_units(network, rows, here, rng)
    if linear:
        weights, kinds, fitted = (x[kinds == LINEAR] for x in (weights, kinds, fitted))
    sparse = np.count_nonzero(weights[:, 1:], axis=1) <= FEW_WEIGHTS
    by_unit = _unit_candidates(network, rows, here, weights, kinds, fitted, sparse)
    candidates = _Candidates(*map(np.concatenate, zip(by_weight, by_unit, strict=True)))
    room = min(most - network.size(), max(network.size(), 32))
    if not len(chosen := _forward_selection(network, here, candidates, room)):
        return None

    old, new = chosen[chosen < len(units)], chosen[chosen >= len(units)] - len(units)
    free, fresh = network.free.copy(), (weights[new] != 0) & sparse[new, None]
    free[units[old], columns[old]] = True
    fresh[:, 0] = True
    fresh[~has_knot(kinds[new])] = False
    grown = Network(
        network.outer,
        np.vstack([network.weights, weights[new]]),
        np.r_[network.heights, np.zeros(len(new))],
        np.r_[network.kinds, kinds[new]],
        np.vstack([free, fresh]),
    )
    return _pruned(grown, rows, np.mean(here.residuals**2))


def few_columns(network: Network, rows: Rows) -> Array | None:
    """Return the inner normals and the few features that explain the target, if a few do.

    This is forward selection, in which a chosen column also brings its square and its products.
    """
    outer, roots, x = network.outer, rows.root_weights, rows.x
    # What the network already explains of the noise is left out.
    left = rows.residuals(network) + roots * network(x[:outer])
    basis, lengths = np.empty((0, len(left))), rows.squares @ roots**2
    least, chosen, terms = 1e-9 * lengths + 1e-300, [0], [x[0]]
    for _ in range(FEW_WEIGHTS):
        for term in terms:
            term = (term := roots * term) - (basis @ term) @ basis
            basis = np.vstack([basis, unit := term / (np.linalg.norm(term) + 1e-100)])
            left, lengths = left - (left @ unit) * unit, lengths - np.square(x @ (roots * unit))
        gains = np.square(x @ (roots * left)) / np.maximum(lengths, least)
        k = int(gains.argmax())
        if gains[k] <= left @ left * max(_LEAST_SHARE, 4 * math.log(len(x)) / len(left)):
            break
        bounded = x[k] / (3 + np.abs(x[k]))
        terms = [x[k], bounded, bounded**2, *(x[k] * x[j] for j in chosen[1:3])]
        chosen.append(k)
    kept = np.isin(np.arange(len(x)), chosen) | (np.arange(len(x)) >= outer)
    return kept if 1 < kept[:outer].sum() <= min(_FEW_FEATURES + 1, outer / 2) else None


def _weight_candidates(
    network: Network, rows: Rows, here: Linearised
) -> tuple[Array, Array, _Candidates]:
    """Return the units and columns of the fixed weights with the largest score statistics."""
    slopes, precision = np.hstack(here.slopes) * rows.root_weights, prior_precisions(np.zeros(1))
    pulls, variances = (
        slopes * here.residuals,
        np.square(slopes) @ rows.squares.T + here.noise * precision,
    )
    # White's variance, so that a weight is not added to mend one or two large residuals.
    inflation = np.maximum(np.square(pulls) @ rows.squares.T / (here.noise * variances), 1)
    scores = np.where(network.free, -1, np.square(pulls @ rows.x.T) / (variances * inflation))
    best = np.argsort(-scores, axis=None)[: min(_CANDIDATES, np.sum(~network.free))]
    units, columns = np.unravel_index(best, scores.shape)
    sketch, ones = Sketch(len(best), here.jacobian.shape[1]), np.ones(len(best))
    for tile, own in zip(here.tiles, here.slopes, strict=True):
        sketch.add(tile, own, units, rows.x, columns)
    rest = ones, ones, units, inflation[units, columns], precision * ones
    return units, columns, _Candidates(sketch.matrix, sketch.pulls, *rest)


def _unit_candidates(
    network: Network,
    rows: Rows,
    here: Linearised,
    weights: Array,
    kinds: Array,
    fitted: Array,
    sparse: Array,
) -> _Candidates:
    sketch, each = Sketch(count := len(kinds), here.jacobian.shape[1]), np.arange(len(kinds))
    for tile in here.tiles:
        sketch.add(tile, activations(weights, kinds, rows.x, tile.part)[0], each, rows.x, 0 * each)
    # A square, or a bend in the inner normals, needs many rows behind it. A bend in the scenario
    # alone may rest on a single row, since later rounds then sample there.
    inner = weights[:, network.outer :].any(axis=1) & np.isin(kinds, (HINGE, STEP))
    inner |= kinds == SQUARE
    inflation = np.maximum(inner * sketch.local / (sketch.squares + 1e-300) / (2 * here.noise), 1)
    sizes = np.where(sparse, np.count_nonzero(weights, axis=1) + 1, 4)
    sizes[kinds == SQUARE] = 2
    # Its height may be as large as any target.
    precisions = prior_precisions(np.full(count, np.abs(rows.target).max()))
    rest = sizes, 3 + fitted, np.full(count, -1), inflation, precisions
    return _Candidates(sketch.matrix, sketch.pulls, *rest)


def _forward_selection(
    network: Network, here: Linearised, candidates: _Candidates, room: int
) -> Array:
    """Choose candidates by what each explains, beyond the network and those before it."""
    features, lower = candidates.features, np.linalg.cholesky(here.gram)
    across = solve_triangular(lower, here.jacobian @ features.T, lower=True, check_finite=False)
    lengths, length = np.einsum("ij,ij->i", features, features), features.shape[1]
    least = here.noise * candidates.precisions + 1e-9 * lengths
    # In a sketch's fewer rows, the parameters explain more of each candidate by chance.
    unbias = (1 - len(lower) / len(here.residuals)) / (1 - len(lower) / length)
    variances = unbias * (lengths - np.square(across).sum(axis=0)) + least
    pending = solve_triangular(lower, here.gradient, lower=True, check_finite=False)
    gradient = candidates.pulls - across.T @ pending

    # Foster and Stine's penalty, 2 log(offered / taken), eases as a dense signal shows. It is kept
    # for each unit's weights, and last for the units.
    offered = network.free.shape[1] * np.r_[1, np.full(len(network.kinds) - 1, 2), 16]
    taken = np.r_[network.free.sum(axis=1), len(network.kinds)]
    freedom = len(here.residuals) - len(lower)
    squares = here.noise * freedom
    chosen: list[int] = []
    factors = np.zeros((0, len(features)))
    while room > 0 and len(features):
        gains = gradient**2 / np.maximum(variances, least)
        penalties = 2 * np.log(np.maximum(offered / np.maximum(taken, 1), 1))[candidates.owners]
        merit = gains / candidates.inflation * freedom / squares - penalties - candidates.penalties
        merit[chosen] = 0
        if merit[k := int(np.argmax(merit / np.sqrt(candidates.sizes)))] <= 0:
            break
        chosen.append(k)
        # One more step of Cholesky's factorisation takes it out of all the others.
        root = math.sqrt(max(variances[k], least[k]))
        covariances = unbias * (features @ features[k] - across[:, k] @ across)
        factors = np.vstack([factors, (covariances - factors[:, k] @ factors) / root])
        gradient = gradient - factors[-1] * gradient[k] / root
        variances -= factors[-1] ** 2
        # A sketch takes it out inexactly, which adds to the others' noise.
        squares = max(squares - gains[k] * (2 - len(here.residuals) / length), 1e-6 * squares)
        taken[candidates.owners[k]] += 1
        room, freedom = room - candidates.sizes[k], freedom - candidates.sizes[k]
    return np.array(chosen, int)


def _pruned(network: Network, rows: Rows, noise: float) -> Network:
    """Fit the heights by least squares, and drop the units that the others make needless."""
    values = activations(network.weights, network.kinds, rows.x)[0]
    linear = np.flatnonzero(network.free[0])
    design = np.vstack([values[1:], rows.x[linear]]) * rows.root_weights
    target = (rows.target - (network.weights[0] * ~network.free[0]) @ rows.x) * rows.root_weights
    gram, moments = design @ design.T, design @ target
    # A new unit's height, which is still 0, may be as large as any target.
    sizes = np.where(network.heights == 0, np.abs(rows.target).max(), network.heights)[1:]
    prior = noise * prior_precisions(np.r_[sizes, network.weights[0, linear]])
    gram.flat[:: len(gram) + 1] += prior + 1e-12 * gram.diagonal()
    inverse = np.linalg.inv(gram)
    solution, count = inverse @ moments, len(values) - 1
    noise = np.sum((target - solution @ design) ** 2) / max(len(target) - len(design), 1)
    kept = np.ones(count, bool)
    while kept.any():
        variances = np.where(kept, inverse.diagonal()[:count], 1)
        wald = np.where(kept, solution[:count] ** 2 / variances, np.inf)
        # Akaike's rule.
        if wald[k := int(wald.argmin())] > 2 * noise:
            break
        kept[k], column = False, inverse[k] / inverse[k, k]
        solution, inverse = solution - column * solution[k], inverse - np.outer(column, inverse[k])
    weights, kept = network.weights.copy(), np.r_[True, kept]
    weights[0, linear] = solution[count:]
    heights = np.r_[1, solution[:count]]
    parts = weights, heights, network.kinds, network.free
    return Network(network.outer, *(part[kept] for part in parts))


def _new_units(
    network: Network, rows: Rows, here: Linearised, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return candidate units' weights and kinds, and how many numbers were fitted to find each."""
    x, weights = rows.x[1:], np.square(rows.root_weights)
    pulls = rows.root_weights * here.residuals
    directions, fitted = _directions(network, rows, pulls, here)
    axes = len(x)
    fitted, residuals = np.r_[np.zeros(axes), fitted], here.residuals / rows.root_weights
    scans = [ridges.best_knots(u, weights, residuals) for u in (x, product(directions, x))]
    gains, knots = np.concatenate(scans, axis=2)

    def vectors(lines: Array) -> Array:
        found = directions[np.maximum(lines - axes, 0)] * (lines >= axes)[:, None]
        found[lines < axes, lines[lines < axes]] = 1
        return found

    top = np.argsort(fitted * here.noise - gains, axis=None)[: _CANDIDATES // 3]
    is_step, lines = np.unravel_index(top, gains.shape)
    places = np.tile(knots[is_step, lines], 2)
    is_step, lines = np.tile(is_step, 2), np.tile(lines, 2)
    sharpness = np.repeat([2.0, 8.0], len(top))

    # Others bend at rows with large residuals, since one line may need many knots.
    count = _CANDIDATES - len(lines)
    chances = np.square(here.residuals) + 1e-300
    at = rng.choice(len(chances), count, p=chances / chances.sum())
    promise = np.maximum(gains.max(axis=0) - fitted * here.noise, here.noise) ** 2
    along = rng.choice(len(promise), count, p=promise / promise.sum())
    lines, places = np.r_[lines, along], np.r_[places, np.sum(vectors(along) * x.T[at], axis=1)]
    is_step = np.r_[is_step, rng.random(count) < 1 / 3]
    sharpness = np.r_[sharpness, 2 ** rng.uniform(-1, 4, count)]

    # Each faces away from the bulk, so that it leaves the fit there alone.
    found = np.c_[-places, vectors(lines)] * np.copysign(sharpness, places)[:, None]
    # Exponentials and squares are tried where a hinge would gain. The former straighten at the
    # data's end.
    bent = np.argsort(fitted * here.noise - gains[0])
    curved, squared = np.repeat(bent[:6], 4), bent[: _CANDIDATES // 3]
    rates = np.resize([0.4, -0.4, 1.2, -1.2], len(curved))
    rising = rates[:, None] * vectors(curved)
    rising = np.c_[-product(rising, x).max(axis=1), rising]
    smooth = _inner_directions(network, rows)
    kinds = np.repeat([EXPONENTIAL, LINEAR, SQUARE], [len(rising), len(smooth), len(squared)])
    homogeneous = np.c_[np.zeros(len(smooth) + len(squared)), np.vstack([smooth, vectors(squared)])]
    return (
        np.vstack([found, rising, homogeneous]),
        np.r_[np.where(is_step, STEP, HINGE), kinds],
        np.r_[fitted[lines], fitted[curved], np.zeros(len(smooth)), fitted[squared]],
    )


def _inner_directions(network: Network, rows: Rows) -> Array:
    """Return the gradients' principal directions, and the lowest cosines in the inner normals.

    The latter carry most of a path's variance.
    """
    inner = network.free.shape[1] - network.outer
    count = min(inner // 6, 8)
    waves = np.cos(np.outer(np.arange(count), np.arange(inner) + 0.5) * np.pi / max(inner, 1))
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    if len(rows.gradients):
        waves = np.vstack([np.linalg.svd(rows.gradients, full_matrices=False)[2][:8], waves])
    return np.c_[np.zeros((len(waves), network.outer - 1)), waves]


def _directions(
    network: Network, rows: Rows, pulls: Array, here: Linearised
) -> tuple[Array, Array]:
    """Return unit vectors along which the residuals may bend, and the numbers fitted for each."""
    x, squares = rows.x[1:], rows.squares[1:]
    dim, outer = len(x), np.arange(len(x)) < network.outer - 1
    slopes = np.hstack(here.slopes) * rows.root_weights
    effects = np.sqrt(np.square(slopes).sum(axis=1)) * np.abs(network.weights).sum(axis=1)
    slope = slopes.sum(axis=1) @ network.weights[:, 1:]
    known = np.vstack([network.weights[np.argsort(-effects)[:16], 1:], slope])
    # A payoff mixes the scenario and the future in a ratio that the mean slope need not have.
    parts = [slope * np.where(outer, 1, k) for k in (0, 0.3, 3, -1)] + [slope * ~outer]
    measured = np.c_[np.zeros((len(rows.gradients), outer.sum())), rows.gradients]
    mixed = [
        slope * outer + x * np.copysign(np.linalg.norm(slope[~outer]), x @ slope) for x in measured
    ]
    smooth = _inner_directions(network, rows)
    free_of_charge = [
        known,
        np.array(parts),
        smooth[:2],
        outer,
        ~outer,
        np.array(mixed).reshape(-1, dim),
    ]

    # Li's principal Hessian directions, and the largest cross terms, among the likeliest columns.
    likely, signs = np.arange(dim), pulls / (np.abs(pulls).max() or 1)
    if dim > _CANDIDATES:
        likely = np.argsort(-np.abs(squares @ pulls) - squares @ np.abs(pulls))[:_CANDIDATES]
        x = x[likely]
    few = x.clip(-1e9, 1e9, out=np.empty(x.shape, np.float32))
    hessian = (few * signs.astype(np.float32)) @ few.T
    sizes, vectors = np.linalg.eigh(hessian)
    principal = np.zeros((min(len(likely), 4), dim))
    principal[:, likely] = vectors.T[np.argsort(-np.abs(sizes))[:4]]
    first, second = np.triu_indices(len(likely), 1)
    top = np.argsort(-np.abs(hessian[first, second]))[: _CANDIDATES // 3]
    pairs = np.zeros((2, len(top), dim))
    pairs[:, np.arange(len(top)), likely[first[top]]] = 1
    pairs[:, np.arange(len(top)), likely[second[top]]] = [[1], [-1]]

    groups = [np.vstack(free_of_charge), principal, pairs.reshape(-1, dim)]
    # A direction that was fitted to the residuals explains some of them by chance.
    fitted = np.repeat([0, 3 * (dim - 1), 2 * math.log(dim)], [len(group) for group in groups])
    directions = np.vstack(groups)
    lengths = np.linalg.norm(directions, axis=1)
    return directions[lengths > 0] / lengths[lengths > 0, None], fitted[lengths > 0]
