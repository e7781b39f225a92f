"""A sum of ridge functions of features and normals, whose mean over the normals is exact.

It is grown as in projection pursuit: add the units and weights that explain most of the residuals,
then adjust them all by Levenberg-Marquardt. So a sum of many names gets many units with a few
weights each, and a function of a few factors gets a few units with many.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, solve_triangular

from nestqmc._types import Array
from nestqmc.kernels import ridges
from nestqmc.kernels.ridges import EXPONENTIAL, HINGE, LINEAR, STEP, product

# The scale of a parameter's prior, for standardised inputs and targets. Heights and offsets have
# Cauchy's, to allow for a huge rare claim. Weights have a normal one, since the residuals of a
# sharper step would lie in a slab too thin for a sample to meet, and so be left out of its error.
import os
K=lambda n,d: float(os.environ.get(n,d))
_PRIOR = K("PR",10)
# A new unit with at most this many weights has them all free. A denser one keeps its direction,
# until single weights prove to be wrong.
_FEW_WEIGHTS = K("FEW", 24)
# Candidates of each sort that are compared in full, in one round of growth.
_CANDIDATES = 64
# A step that removes less than this share of the residual variance is the last.
_LEAST_GAIN = K('LG', 0.01)
# Arguments of units in one tile, which then stays in the cache.
_TILE = 2**16


@dataclass(frozen=True)
class Network:
    """Σₖ heightsₖ · unitₖ(weightsₖ · x), for columns x = (1, features, normals).

    Unit 0 is the linear part. `outer` counts the columns before the normals, and `free` marks the
    weights that a fit adjusts one by one.
    """

    outer: int
    weights: Array
    heights: Array
    kinds: Array
    free: Array

    def __call__(self, x: Array, steady: bool = False) -> Array:
        """Return the values at x, (columns, n), or their mean over any normals that it lacks.

        If `steady`, a point's bits do not depend on the points beside it.
        """
        weights, spreads = self.weights[:, : len(x)], np.linalg.norm(self.weights[:, len(x) :], axis=1)
        total, step = np.zeros(x.shape[1]), _TILE // len(weights)
        for start in range(0, len(total), step):
            part = slice(start, start + step)
            u = product(weights, x[:, part]) if steady else weights @ x[:, part]
            ridges.add_units(u, self.kinds, self.heights, spreads, total[part])
        return total

    def dominating_points(self, x: Array) -> Array:
        """Return the likeliest normals, (count, dim), that set off each unit that is mostly idle.

        `x` holds the outer columns of a typical scenario.
        """
        inner, depths = self.weights[:, self.outer :], -self.weights[:, : self.outer] @ x
        lengths = np.square(inner).sum(axis=1)
        points = inner * (depths / (1 + lengths))[:, None]
        idle = (self.kinds != LINEAR) & (depths > 0) & (np.square(points).sum(axis=1) > 4)
        return points[idle & (np.square(points).sum(axis=1) < 49)]

    def given(self, x: Array, z: Array) -> Array:
        """Return the values, (n, m), for outer columns (outer, n) and normals (n, m, dim)."""
        n, m, dim = z.shape
        u = product(self.weights[:, self.outer :], z.transpose(2, 0, 1).reshape(dim, n * m))
        u.reshape(-1, n, m)[...] += product(self.weights[:, : self.outer], x)[:, :, None]
        ridges.add_units(u, self.kinds, self.heights, np.zeros(len(u)), total := np.zeros(n * m))
        return total.reshape(n, m)

    def size(self) -> int:
        """Return the number of parameters that a fit adjusts."""
        return int(self.free.sum()) + len(self.heights) - 1 + len(self.scaled[0])

    @functools.cached_property
    def unbounded(self) -> Array:
        """Which weights have Cauchy's prior, as heights do: the offsets and the linear part."""
        return (self.kinds == LINEAR)[:, None] | (np.arange(self.free.shape[1]) == 0)

    @functools.cached_property
    def scaled(self) -> tuple[Array, Array]:
        """The units whose weights are scaled together, and whether those are the inner."""
        fixed = (self.weights != 0) & ~self.free & (self.kinds != LINEAR)[:, None]
        blocks = [fixed[:, : self.outer].any(axis=1), fixed[:, self.outer :].any(axis=1)]
        return np.nonzero(np.transpose(blocks))  # type: ignore[return-value]


def constant(outer: int, inner: int) -> Network:
    """Return the network that is zero everywhere, and has only its intercept to fit."""
    free = np.arange(outer + inner)[None] == 0
    return Network(outer, np.zeros(free.shape), np.ones(1), np.array([LINEAR]), free)


def _activations(weights: Array, kinds: Array, x: Array) -> tuple[Array, Array]:
    u = weights @ x
    ridges.activate(u, kinds, values := np.empty_like(u), slopes := np.empty_like(u))
    return values, slopes


@dataclass(frozen=True)
class Rows:
    """A regression's columns (columns, n), its targets, and the roots of its weights."""

    x: Array
    target: Array
    root_weights: Array
    # The squares of the columns.
    squares: Array

    def residuals(self, network: Network) -> Array:
        """Return the weighted residuals."""
        return self.root_weights * (self.target - network(self.x))


@dataclass(frozen=True)
class _Linearised:
    """A network's weighted Jacobian (parameters, n), and the normal equations with the prior."""

    jacobian: Array
    slopes: Array
    residuals: Array
    noise: float
    # What the prior adds to the diagonal of `gram`.
    prior: Array
    gram: Array
    gradient: Array


def _precisions(parameters: Array) -> Array:
    """Return those of the normal prior that touches Cauchy's at these values."""
    return 1 / (_PRIOR**2 + np.square(parameters))


def _linearise(network: Network, rows: Rows) -> _Linearised:
    x, outer, weights = rows.x, network.outer, network.weights
    values, slopes = _activations(weights, network.kinds, x)
    residuals = rows.root_weights * (rows.target - network.heights @ values)
    slopes *= network.heights[:, None]
    slopes *= rows.root_weights
    (units, columns), scaled = np.nonzero(network.free), network.scaled
    jacobian = np.empty((network.size(), x.shape[1]))
    by_weight, by_height, by_scale = np.split(jacobian, [len(units), len(units) + len(values) - 1])
    ridges.row_products(slopes, units, x, columns, by_weight)
    np.multiply(values[1:], rows.root_weights, out=by_height)
    blocks = _blocks(network)
    np.multiply(blocks @ x, slopes[scaled[0]], out=by_scale)
    # Single precision halves the time of the product, but would limit a nearly perfect fit.
    noise = max(residuals @ residuals / max(len(residuals) - len(jacobian), 1), 1e-24)
    gram, single = jacobian @ jacobian.T, np.concatenate([weights[units, columns], network.heights[1:]])
    by_entry = _precisions(weights * network.unbounded)
    precisions = np.concatenate([by_entry[units, columns], _precisions(network.heights[1:])])
    by_block = (np.square(blocks) * by_entry[scaled[0]]).sum(axis=1)
    diagonal = noise * np.concatenate([precisions, by_block])
    gram.flat[:: len(gram) + 1] += diagonal + 1e-13 * gram.diagonal()
    pull = noise * np.concatenate([precisions * single, by_block])
    return _Linearised(jacobian, slopes, residuals, noise, diagonal, gram, jacobian @ residuals - pull)


def _blocks(network: Network) -> Array:
    """Return the weights that each scale parameter multiplies."""
    units, inner = network.scaled
    in_block = (np.arange(network.free.shape[1]) >= network.outer) == inner[:, None]
    return network.weights[units] * (in_block & ~network.free[units])


def _moved(network: Network, step: Array) -> Network:
    weights, count = network.weights.copy(), int(network.free.sum())
    by_weight, by_height, by_scale = np.split(step, [count, count + len(weights) - 1])
    weights[network.free] += by_weight
    np.add.at(weights, network.scaled[0], by_scale[:, None] * _blocks(network))
    return replace(network, weights=weights, heights=network.heights + np.r_[0, by_height])


def adjust(network: Network, rows: Rows, steps: int) -> Network:
    """Take Levenberg-Marquardt steps, until one gains little more than a parameter would by chance."""

    def objective(network: Network, residuals: Array) -> float:
        squares, heavy = np.square(network.weights / _PRIOR), network.unbounded
        logs = np.log1p(np.concatenate([squares[heavy], np.square(network.heights / _PRIOR)]))
        return float(residuals @ residuals / here.noise + squares[~heavy].sum() + logs.sum())

    damping = 0.0
    for _ in range(steps):
        here = _linearise(network, rows)
        before = objective(network, here.residuals)
        # The damping acts as a prior on the step, so it falls with the noise.
        damping = damping or 1.0
        for _ in range(8):
            damped = here.gram + np.diag(damping * _PRIOR**2 * here.prior)
            try:
                factor = cho_factor(damped, overwrite_a=True, check_finite=False)
            except LinAlgError:
                damping *= 8
                continue
            trial = _moved(network, cho_solve(factor, here.gradient, check_finite=False))
            if (gain := before - objective(trial, rows.residuals(trial))) > 0:
                network, damping = trial, damping / 3
                break
            damping *= 8
        else:
            break
        if gain < 1 + _LEAST_GAIN * len(rows.target):
            break
    return network


def grow(network: Network, rows: Rows, most: int, rng: np.random.Generator) -> Network | None:
    """Drop idle units, and add significant units and weights. Return None if there are none."""
    if network.size() >= most:
        return None
    here = _linearise(network, rows)
    lower = np.linalg.cholesky(here.gram)
    x, count = rows.x, int(network.free.sum())

    # Single weights, ranked by their score statistics.
    pulls = here.slopes * here.residuals
    sizes = np.square(here.slopes) @ rows.squares.T + here.noise / _PRIOR**2
    # White's variance, so that a weight is not added to mend one or two large residuals.
    loudness = np.maximum(np.square(pulls) @ rows.squares.T / (here.noise * sizes), 1) ** K("WH", 1)
    scores = np.square(pulls @ x.T) / (sizes * loudness)
    scores[network.free] = 0
    best = np.argsort(-scores, axis=None)[: min(int(K('CW',1.5) * _CANDIDATES), scores.size - count)]
    units, columns = np.unravel_index(best, scores.shape)
    weights, kinds, fitted = _new_units(network, rows, here, rng)
    features = np.empty((len(units) + len(kinds), x.shape[1]))
    ridges.row_products(here.slopes, units, x, columns, features)
    np.multiply(_activations(weights, kinds, x)[0], rows.root_weights, out=features[len(units) :])

    # Forward selection, among what the present parameters leave unexplained of each candidate.
    across = solve_triangular(lower, here.jacobian @ features.T, lower=True, check_finite=False)
    gram = features @ features.T
    least = np.r_[np.zeros(len(units)), np.full(len(kinds), np.abs(rows.target).max())]
    least = here.noise * _precisions(least) + 1e-9 * gram.diagonal()
    gram -= across.T @ across
    gram.flat[:: len(gram) + 1] += least
    pending = solve_triangular(lower, here.gradient, lower=True, check_finite=False)
    gradient = features @ here.residuals - across.T @ pending
    used = weights != 0
    sparse = used[:, 1:].sum(axis=1) <= _FEW_WEIGHTS
    sizes = np.r_[np.ones(len(units)), np.where(sparse, used.sum(axis=1) + 1, 4)]
    # Foster and Stine's penalty, 2 log(candidates / chosen), eases as a dense signal shows.
    inputs = len(x)
    family = np.r_[units, np.full(len(kinds), len(network.kinds))]
    offered = np.r_[np.full(len(network.kinds), inputs), 16 * inputs]
    offered[1:-1] *= 2
    taken = np.r_[network.free.sum(axis=1), len(network.kinds)].astype(float)
    extra = np.r_[np.ones(len(units)), 3 + fitted]
    # A unit of the scenario alone may rest on one row, since later rounds then sample there.
    inner = used[:, network.outer :].any(axis=1) & np.isin(kinds, (HINGE, STEP))
    by_unit, squared = np.ones(len(kinds)), np.square(features[len(units) :][inner])
    by_unit[inner] = squared @ np.square(here.residuals) / (squared.sum(axis=1) + 1e-300)
    by_unit[inner] /= here.noise * K("WU", 2)
    loudness = np.r_[loudness[units, columns], np.maximum(by_unit, 1)]
    room = min(most - network.size(), max(network.size(), _CANDIDATES // 2))
    squares, freedom = here.noise * (x.shape[1] - len(lower)), x.shape[1] - len(lower)
    chosen, factors, variances = [], np.zeros((0, len(gram))), gram.diagonal().copy()
    while room > 0:
        gains = gradient**2 / np.maximum(variances, least)
        penalty = 2 * np.log(np.maximum(offered / np.maximum(taken, 1), 1))[family] + extra
        merit = (gains / loudness * freedom / squares - penalty*K("PE",1)) / np.sqrt(sizes)
        merit[chosen] = 0
        if merit[k := int(merit.argmax())] <= 0:
            break
        chosen.append(k)
        root = math.sqrt(max(variances[k], least[k]))
        factors = np.vstack([factors, (gram[k] - factors[:, k] @ factors) / root])
        gradient = gradient - factors[-1] * gradient[k] / root
        variances -= factors[-1] ** 2
        squares = max(squares - gains[k], 1e-6 * squares)
        taken[family[k]] += 1
        room, freedom = room - sizes[k], freedom - sizes[k]
    if not chosen:
        return None

    picked = np.array(chosen)
    old, new = picked[picked < len(units)], picked[picked >= len(units)] - len(units)
    free, fresh = network.free.copy(), used[new] & sparse[new, None]
    free[units[old], columns[old]] = True
    fresh[:, 0] = True
    fresh[kinds[new] == LINEAR] = False
    grown = Network(
        network.outer,
        np.vstack([network.weights, weights[new]]),
        np.r_[network.heights, np.zeros(len(new))],
        np.r_[network.kinds, kinds[new]],
        np.vstack([free, fresh]),
    )
    return _pruned(grown, rows)


def _pruned(network: Network, rows: Rows) -> Network:
    """Fit the heights by least squares, and drop the units that the others make needless."""
    values = _activations(network.weights, network.kinds, rows.x)[0]
    linear = np.flatnonzero(network.free[0])
    design = np.vstack([values[1:], rows.x[linear]]) * rows.root_weights
    target = rows.target * rows.root_weights
    residuals = rows.residuals(network)
    gram, moments = design @ design.T, design @ target
    # A new unit's height, which is still 0, may be as large as any target.
    sizes = np.where(network.heights == 0, np.abs(rows.target).max(), network.heights)[1:]
    prior = np.mean(residuals**2) * _precisions(np.r_[sizes, network.weights[0, linear]])
    gram.flat[:: len(gram) + 1] += prior + 1e-12 * gram.diagonal()
    inverse = np.linalg.inv(gram)
    solution, count = inverse @ moments, len(values) - 1
    noise = np.sum((target - solution @ design) ** 2) / max(len(target) - len(design), 1)
    kept = np.ones(count, bool)
    while kept.any():
        wald = np.where(kept, solution[:count] ** 2, np.inf) / np.where(
            kept, inverse.diagonal()[:count], 1
        )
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
    network: Network, rows: Rows, here: _Linearised, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return candidate units' weights and kinds, and how many numbers were fitted to find each."""
    x, weights = rows.x[1:], np.square(rows.root_weights)
    pulls = rows.root_weights * here.residuals
    directions, fitted = _directions(network, rows, pulls, here)
    axes = len(x)
    u = np.vstack([x, directions @ x])
    fitted = np.r_[np.zeros(axes), fitted]
    gains, knots = ridges.best_knots(u, weights, here.residuals / rows.root_weights)
    top = np.argsort(fitted * here.noise - gains, axis=None)[: _CANDIDATES // 2]
    is_step, lines = np.unravel_index(top, gains.shape)
    places = np.tile(knots[is_step, lines], 2)
    is_step, lines = np.tile(is_step, 2), np.tile(lines, 2)
    sharpness = np.repeat([2.0, 8.0], len(top))

    # Others bend at rows with large residuals, since one line may need many knots.
    count = int(K('CU',1.5) * _CANDIDATES) - len(lines)
    chances = np.square(here.residuals) + 1e-300
    at = rng.choice(len(chances), count, p=chances / chances.sum())
    promise = np.maximum(gains.max(axis=0) - fitted * here.noise, here.noise) ** 2
    along = rng.choice(len(u), count, p=promise / promise.sum())
    lines, places = np.r_[lines, along], np.r_[places, u[along, at]]
    is_step = np.r_[is_step, rng.random(count) < 1 / 3]
    sharpness = np.r_[sharpness, 2 ** rng.uniform(-1, 4, count)]

    def vectors(lines: Array) -> Array:
        found = directions[np.maximum(lines - axes, 0)] * (lines >= axes)[:, None]
        found[lines < axes, lines[lines < axes]] = 1
        return found

    # Each faces away from the bulk, so that it leaves the fit there alone.
    found = np.c_[-places, vectors(lines)] * np.copysign(sharpness, places)[:, None]
    # Exponentials rise along the lines where a hinge would gain, and straighten at the data's end.
    curved = np.repeat(np.argsort(fitted * here.noise - gains[0])[: int(K("EX", 6))], 4)
    rates = np.resize([0.4, -0.4, 1.2, -1.2], len(curved))
    rising = np.c_[-(rates[:, None] * u[curved]).max(axis=1), rates[:, None] * vectors(curved)]
    smooth = _cosines(network)
    return (
        np.vstack([found, rising, np.c_[np.zeros(len(smooth)), smooth]]),
        np.r_[np.where(is_step, STEP, HINGE), [EXPONENTIAL] * len(rising), [LINEAR] * len(smooth)].astype(int),
        np.r_[fitted[lines], fitted[curved], np.zeros(len(smooth))],
    )


def _cosines(network: Network) -> Array:
    """Return the lowest cosines in the inner normals, which carry most of a path's variance."""
    inner = network.free.shape[1] - network.outer
    count = min(inner // 6, 8)
    waves = np.cos(np.outer(np.arange(count), np.arange(inner) + 0.5) * np.pi / max(inner, 1))
    waves /= np.linalg.norm(waves, axis=1, keepdims=True)
    return np.c_[np.zeros((count, network.outer - 1)), waves]


def _directions(network: Network, rows: Rows, pulls: Array, here: _Linearised) -> tuple[Array, Array]:
    """Return unit vectors along which the residuals may bend, and the numbers fitted for each."""
    x, squares = rows.x[1:], rows.squares[1:]
    dim, outer = len(x), np.arange(len(x)) < network.outer - 1
    effects = np.sqrt(np.square(here.slopes).sum(axis=1)) * np.abs(network.weights).sum(axis=1)
    slope = here.slopes.sum(axis=1) @ network.weights[:, 1:]
    known = np.vstack([network.weights[np.argsort(-effects)[:16], 1:], slope])
    # A payoff mixes the scenario and the future in a ratio that the mean slope need not have.
    parts = [slope * np.where(outer, 1, k) for k in (0, 0.3, 3, -1)] + [slope * ~outer]
    free_of_charge = [known, np.array(parts), _cosines(network)[:2], outer, ~outer]

    # Li's principal Hessian directions, and the largest cross terms, among the likeliest columns.
    likely = np.argsort(-np.abs(squares @ pulls) - squares @ np.abs(pulls))[:96]
    few, signs = x[likely].clip(-1e9, 1e9).astype(np.float32), pulls / (np.abs(pulls).max() or 1)
    hessian = (few * signs.astype(np.float32)) @ few.T
    sizes, vectors = np.linalg.eigh(hessian)
    principal = np.zeros((min(len(likely), 4), dim))
    principal[:, likely] = vectors.T[np.argsort(-np.abs(sizes))[:4]]
    first, second = np.triu_indices(len(likely), 1)
    top = np.argsort(-np.abs(hessian[first, second]))[: _CANDIDATES // 2]
    pairs = np.zeros((2, len(top), dim))
    pairs[:, np.arange(len(top)), likely[first[top]]] = 1
    pairs[:, np.arange(len(top)), likely[second[top]]] = [[1], [-1]]

    # A rare outcome lies towards the rows with the largest residuals, among either kind of normal.
    towards = x @ (pulls * np.square(here.residuals))
    principal = np.vstack([principal, towards * outer, towards * ~outer])

    groups = [np.vstack(free_of_charge), principal, pairs.reshape(-1, dim)]
    fitted = np.repeat([0, 3 * (dim - 1), 2 * math.log(dim)], [len(group) for group in groups])
    directions = np.vstack(groups)
    lengths = np.linalg.norm(directions, axis=1)
    return directions[lengths > 0] / lengths[lengths > 0, None], fitted[lengths > 0]


