"""A sum of ridge functions of features and normals, whose mean over the normals is exact.

Its parameters are fitted here, by Levenberg-Marquardt, and its other weights by ridge regression.
`growth` chooses which parameters it has.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv
from scipy.sparse.linalg import LinearOperator, lsqr
from scipy.special import ndtr

from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.kernels import ridges
from nestqmc.kernels.ridges import LINEAR, SQUARE, product

# The scale of a parameter's prior, for standardised inputs and targets. Heights and offsets have
# Cauchy's, to allow for a huge rare claim. Weights have a normal one, since the residuals of a
# sharper step would lie in a slab too thin for a sample to meet, and so be left out of its error.
_PRIOR = 10
# A step that removes less than this share of the residual variance is the last.
_LEAST_GAIN = 0.01
# A new unit with at most this many weights has them all free. A denser one keeps its direction,
# until single weights prove to be wrong or ridge regression moves it.
FEW_WEIGHTS = 24
# Arguments of units in one tile, which then stays in the cache.
_TILE = 2**16
# A sketch has at least so many rows for each parameter. A step then gains about five sixths of what
# the exact one would. One that is shorter than the second number would save no time.
_SKETCH_ROWS, _SHORTEST_SKETCH = 6, 800
# Ridge regression moves at most so many of the leading directions, in so many steps of LSQR each.
# Columns that are nearly orthogonal need few, and the next pass goes on from there.
_DIRECTIONS, _ITERATIONS = 4, 16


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

    def __call__(self, x: Array) -> Array:
        """Return the values at x, (columns, n), or their mean over any normals that it lacks.

        A point's bits do not depend on the points beside it.
        """
        weights, x = np.ascontiguousarray(self.weights[:, : len(x)]), np.ascontiguousarray(x)
        spreads = np.sqrt(np.square(self.weights[:, len(x) :]).sum(axis=1))
        total, step = np.zeros(x.shape[1]), _TILE // len(weights)
        for start in range(0, len(total), step):
            part = slice(start, start + step)
            ridges.add_units(
                product(weights, x, part), self.kinds, self.heights, spreads, total[part]
            )
        return total

    def last_steps(self, count: int) -> tuple[Array, Array]:
        """Return the mean of the normals that set off each of the last units, and its chance.

        These units must be steps in the normals alone.
        """
        inner = self.weights[-count:, self.outer :]
        widths = np.sqrt(1 + np.square(inner).sum(axis=1))
        u = (self.weights[-count:, 0] / widths).clip(-9, 9)
        return inner * (normal_density(u) / ndtr(u) / widths)[:, None], ndtr(u)

    def given(self, x: Array, z: Array) -> Array:
        """Return the values, (n, m), for outer columns (outer, n) and normals (n, m, dim)."""
        n, m, dim = z.shape
        inner, total = np.ascontiguousarray(self.weights[:, self.outer :]), np.zeros((n, m))
        z, step = np.ascontiguousarray(z.transpose(2, 0, 1), float), _TILE // (len(inner) * m) + 1
        offsets, spreads = product(self.weights[:, : self.outer], x), np.zeros(len(inner))
        for k in range(0, n, step):
            u = product(inner, z.reshape(dim, n * m), slice(k * m, (k + step) * m))
            u.reshape(len(u), -1, m)[...] += offsets[:, k : k + step, None]
            ridges.add_units(u, self.kinds, self.heights, spreads, total[k : k + step].ravel())
        return total

    def size(self) -> int:
        """Return the number of parameters that a fit adjusts."""
        return int(self.free.sum()) + len(self.heights) - 1 + len(self.scaled[0])

    @functools.cached_property
    def used(self) -> Array:
        """Which columns have a weight, or may be given one."""
        return np.asarray(((self.weights != 0) | self.free).any(axis=0))

    def on_columns(self, kept: Array) -> "Network":
        """Return it on only some of its columns."""
        parts = self.weights[:, kept], self.heights, self.kinds, self.free[:, kept]
        return Network(int(kept[: self.outer].sum()), *parts)

    def widened(self, kept: Array, outer: int) -> "Network":
        """Undo `on_columns`."""
        weights, free = (np.zeros((len(self.kinds), len(kept)), x) for x in (float, bool))
        weights[:, kept], free[:, kept] = self.weights, self.free
        return Network(outer, weights, self.heights, self.kinds, free)

    @functools.cached_property
    def unbounded(self) -> Array:
        """Which weights have Cauchy's prior, as heights do: the offsets and the linear part."""
        return (self.kinds == LINEAR)[:, None] | (np.arange(self.free.shape[1]) == 0)

    @functools.cached_property
    def scaled(self) -> tuple[Array, Array]:
        """The units whose weights are scaled together, and whether those are the inner."""
        fixed = (self.weights != 0) & ~self.free & has_knot(self.kinds)[:, None]
        blocks = [fixed[:, : self.outer].any(axis=1), fixed[:, self.outer :].any(axis=1)]
        return np.nonzero(np.transpose(blocks))  # type: ignore[return-value]


def constant(outer: int, inner: int) -> Network:
    """Return the network that is zero everywhere, and has only its intercept to fit."""
    free = np.arange(outer + inner)[None] == 0
    return Network(outer, np.zeros(free.shape), np.ones(1), np.array([LINEAR]), free)


def has_knot(kinds: Array) -> Array:
    """Return which units bend at a place of their own. The others only scale with their weights."""
    return (kinds != LINEAR) & (kinds != SQUARE)


def activations(
    weights: Array, kinds: Array, x: Array, part: slice = slice(None)
) -> tuple[Array, Array]:
    """Return the values and the slopes of some units, each (units, n), at ``x[:, part]``."""
    values = product(weights, x, part)
    ridges.activate(values, kinds, slopes := np.empty_like(values))
    return values, slopes


@dataclass(frozen=True)
class Rows:
    """A regression's columns (columns, n), its targets, and the roots of its weights."""

    x: Array
    target: Array
    root_weights: Array
    # The squares of the columns.
    squares: Array
    # Unit vectors in the inner normals along which the target is known to move, (count, dim).
    gradients: Array

    def residuals(self, network: Network) -> Array:
        """Return the weighted residuals."""
        return self.root_weights * (self.target - network(self.x))


@functools.cache
def _signs(power: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], 2**power)


class Tile(NamedTuple):
    """Consecutive rows of a regression, with their random signs in a sketch."""

    part: slice
    # The roots of the weights and the weighted residuals, each times those signs.
    factors: Array
    residuals: Array


class Sketch:
    """Weighted regressors, with the rows of all tiles added up under random signs (CountSketch).

    That keeps their inner products nearly right, even where one row carries a regressor. Those
    with the residuals stay exact, and so does the point that a fit converges to.
    """

    def __init__(self, count: int, length: int) -> None:
        self.matrix, self._sums = np.zeros((count, length)), np.zeros((3, count))
        # For each regressor v: Σ v·r, Σ v² and Σ v²·r².
        self.pulls, self.squares, self.local = self._sums

    def add(self, tile: Tile, a: Array, rows_a: Array, b: Array, rows_b: Array) -> None:
        """Add the regressors ``a[rows_a] * b[rows_b]`` on a tile, which is all that a holds."""
        own = tile.part.start, tile.factors, tile.residuals
        # Another layout would be compiled anew.
        rows_a, rows_b = np.ascontiguousarray(rows_a), np.ascontiguousarray(rows_b)
        ridges.add_products(a, rows_a, b, rows_b, *own, self.matrix, self._sums)


@dataclass(frozen=True)
class Linearised:
    """A sketch of a network's weighted Jacobian, and the normal equations with the prior."""

    jacobian: Array
    tiles: list[Tile]
    # For each tile, the derivatives in the units' arguments, (units, rows).
    slopes: list[Array]
    residuals: Array
    noise: float
    # What the prior adds to the diagonal of `gram`.
    prior: Array
    gram: Array
    gradient: Array


def prior_precisions(parameters: Array) -> Array:
    """Return the precisions of the normal priors that touch Cauchy's at these values."""
    return 1 / (_PRIOR**2 + np.square(parameters))


def linearise(network: Network, rows: Rows, shortest: int = _SHORTEST_SKETCH) -> Linearised:
    """Return the Gauss-Newton approximation around a network, on a sketch of the rows."""
    x, weights, n, size = rows.x, network.weights, len(rows.target), network.size()
    length = math.ceil(n / max(n // max(_SKETCH_ROWS * size, shortest), 1))
    (units, columns), scaled, blocks = np.nonzero(network.free), network.scaled, _blocks(network)
    # Each derivative is a product with a column, which for a height or a scale is the first.
    rest = np.arange(len(weights) - 1 + len(blocks))
    sketches = Sketch(len(units), length), Sketch(len(rest), length)
    signs, residuals, tiles, slopes = _signs(n.bit_length())[:n], np.empty(n), [], []
    for part in (slice(k, k + length) for k in range(0, n, length)):
        values, own = activations(weights, network.kinds, x, part)
        residuals[part] = rows.root_weights[part] * (rows.target[part] - network.heights @ values)
        own *= network.heights[:, None]
        tile = Tile(part, signs[part] * rows.root_weights[part], signs[part] * residuals[part])
        if len(blocks):
            values = np.vstack([values, product(blocks, x, part) * own[scaled[0]]])
        sketches[0].add(tile, own, units, x, columns)
        sketches[1].add(tile, values, rest + 1, x, 0 * rest)
        tiles.append(tile)
        slopes.append(own)
    jacobian, pulls = (
        np.vstack([s.matrix for s in sketches]),
        np.hstack([s.pulls for s in sketches]),
    )
    noise = max(float(residuals @ residuals) / max(n - size, 1), 1e-24)
    gram = jacobian @ jacobian.T
    single = np.concatenate([weights[units, columns], network.heights[1:]])
    by_entry = prior_precisions(weights * network.unbounded)
    precisions = np.concatenate([by_entry[units, columns], prior_precisions(network.heights[1:])])
    by_block = (np.square(blocks) * by_entry[scaled[0]]).sum(axis=1)
    diagonal = noise * np.concatenate([precisions, by_block])
    gram.flat[:: len(gram) + 1] += diagonal + 1e-13 * gram.diagonal()
    pulls -= noise * np.concatenate([precisions * single, by_block])
    return Linearised(jacobian, tiles, slopes, residuals, noise, diagonal, gram, pulls)


def _blocks(network: Network) -> Array:
    """Return the weights that each scale parameter multiplies."""
    units, inner = network.scaled
    in_block = (np.arange(network.free.shape[1]) >= network.outer) == inner[:, None]
    return network.weights[units] * (in_block & ~network.free[units])


def _moved(network: Network, step: Array) -> Network:
    weights, count = network.weights.copy(), int(network.free.sum())
    heights, end = network.heights.copy(), count + len(weights) - 1
    weights[network.free] += step[:count]
    heights[1:] += step[count:end]
    if end < len(step):
        np.add.at(weights, network.scaled[0], step[end:, None] * _blocks(network))
    return Network(network.outer, weights, heights, network.kinds, network.free)


def adjust(network: Network, rows: Rows, steps: int) -> Network:
    """Take Levenberg-Marquardt steps, until one gains little."""

    def objective(network: Network, residuals: Array) -> float:
        squares, heavy = np.square(network.weights / _PRIOR), network.unbounded
        logs = np.log1p(np.concatenate([squares[heavy], np.square(network.heights / _PRIOR)]))
        return float(residuals @ residuals / here.noise + squares[~heavy].sum() + logs.sum())

    # The damping acts as a prior on the step, so it falls with the noise.
    damping = 1.0
    for _ in range(steps):
        here = linearise(network, rows)
        before = objective(network, here.residuals)
        for _ in range(8):
            damped = here.gram + np.diag(damping * _PRIOR**2 * here.prior)
            _, step, failed = dposv(damped.T, here.gradient, lower=True, overwrite_a=True)
            trial = network if failed else _moved(network, step)
            if not failed and (gain := before - objective(trial, rows.residuals(trial))) > 0:
                network, damping = trial, damping / 3
                break
            damping *= 8
        else:
            break
        if gain < 1 + _LEAST_GAIN * len(rows.target):
            break
    return network


def adjust_directions(network: Network, rows: Rows) -> Network:
    """Move the leading directions of the gradient in the features, and then the linear part.

    Each takes a Gauss-Newton step in all of its weights, as in a multi-index model. That finds a
    dependence on many features of which no single one is significant.
    """
    outer, residuals = network.outer, rows.residuals(network)
    # A unit of a few features would only gain noise.
    weights = network.weights[:, 1:outer]
    weights = weights * (np.count_nonzero(weights, axis=1) > FEW_WEIGHTS)[:, None]
    features = replace(rows, x=rows.x[:outer], squares=rows.squares[:outer])
    slopes = activations(network.weights, network.kinds, rows.x)[1]
    slopes *= network.heights[:, None] * rows.root_weights
    # The gradients are slopes.T @ weights, and this smaller matrix has the same singular vectors.
    squares, vectors = np.linalg.eigh(slopes @ slopes.T)
    gradients = (vectors * np.sqrt(np.abs(squares))).T @ weights
    _, sizes, directions = np.linalg.svd(gradients, full_matrices=False)
    leading = directions[sizes > sizes[0] / 100][:_DIRECTIONS]
    for shares in *(leading @ weights.T), np.arange(len(weights)) == 0:
        if (step := _ridge_step(features, shares @ slopes, residuals)) is not None:
            moved = replace(network, weights=network.weights.copy())
            moved.weights[:, :outer] += np.outer(shares, step)
            if (after := rows.residuals(moved)) @ after < residuals @ residuals:
                network, residuals = moved, after
    return network


def _ridge_step(rows: Rows, slope: Array, residuals: Array) -> Array | None:
    """Regress residuals on the columns times a slope, if their scores are jointly significant."""
    x, pulls, (count, n) = rows.x, slope * residuals, rows.x.shape
    # By White's variances, their sum is about χ² where there is nothing to find.
    excess = np.sum(np.square(x @ pulls) / (rows.squares @ pulls**2 + 1e-300)) - count
    if excess < 3 * math.sqrt(2 * count):
        return None
    # The method of moments gives the share of the variance that they explain, and so the penalty.
    share, lengths = min(excess / n, 0.99), np.sqrt(rows.squares @ slope**2 + 1e-300)
    penalty = (1 - share) / share * count / n
    design = LinearOperator(
        (n, count), lambda v: slope * (v / lengths @ x), lambda r: x @ (slope * r) / lengths
    )
    step = lsqr(design, residuals, math.sqrt(penalty), iter_lim=_ITERATIONS)[0]
    # Generalised cross-validation.
    most = (1 - min(count / (1 + penalty) / n, 0.9)) * np.linalg.norm(residuals)
    return step / lengths if np.linalg.norm(residuals - design @ step) < most else None
