"""A sum of ridge functions of features and normals, whose mean over the normals is exact.

Its parameters are fitted here, by Levenberg-Marquardt. `growth` chooses which ones it has.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve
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
# Arguments of units in one tile, which then stays in the cache.
_TILE = 2**16
# BLAS multiplies about this many times as fast as a plain loop.
_SPARSE = 6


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
        weights = self.weights[:, : len(x)]
        spreads = np.linalg.norm(self.weights[:, len(x) :], axis=1)
        if 2 * len(used := np.flatnonzero(self.used[: len(x)])) < len(x):
            weights, x = weights[:, used], x[used]
        total, step = np.zeros(x.shape[1]), _TILE // len(weights)
        for start in range(0, len(total), step):
            part = slice(start, start + step)
            u = product(weights, x[:, part]) if steady else _arguments(weights, x[:, part])
            ridges.add_units(u, self.kinds, self.heights, spreads, total[part])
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
        u = product(self.weights[:, self.outer :], z.transpose(2, 0, 1).reshape(dim, n * m))
        u.reshape(-1, n, m)[...] += product(self.weights[:, : self.outer], x)[:, :, None]
        ridges.add_units(u, self.kinds, self.heights, np.zeros(len(u)), total := np.zeros(n * m))
        return total.reshape(n, m)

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


def _arguments(weights: Array, x: Array) -> Array:
    """Return ``weights @ x``, passing over the zeros if most units have few weights."""
    return (
        product(weights, x) if _SPARSE * np.count_nonzero(weights) < weights.size else weights @ x
    )


def activations(weights: Array, kinds: Array, x: Array) -> tuple[Array, Array]:
    """Return the values and the slopes of some units, each (units, n)."""
    u = _arguments(weights, x)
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
    # Unit vectors in the inner normals along which the target is known to move, (count, dim).
    gradients: Array

    def residuals(self, network: Network) -> Array:
        """Return the weighted residuals."""
        return self.root_weights * (self.target - network(self.x))


@dataclass(frozen=True)
class Linearised:
    """A network's weighted Jacobian (parameters, n), and the normal equations with the prior."""

    jacobian: Array
    slopes: Array
    residuals: Array
    noise: float
    # What the prior adds to the diagonal of `gram`.
    prior: Array
    gram: Array
    gradient: Array


def prior_precisions(parameters: Array) -> Array:
    """Return the precisions of the normal priors that touch Cauchy's at these values."""
    return 1 / (_PRIOR**2 + np.square(parameters))


def linearise(network: Network, rows: Rows) -> Linearised:
    """Return the Gauss-Newton approximation around a network."""
    x, weights = rows.x, network.weights
    values, slopes = activations(weights, network.kinds, x)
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
    noise = max(residuals @ residuals / max(len(residuals) - len(jacobian), 1), 1e-24)
    # Single precision halves the time of the product, but would limit a nearly perfect fit.
    gram = jacobian @ jacobian.T
    single = np.concatenate([weights[units, columns], network.heights[1:]])
    by_entry = prior_precisions(weights * network.unbounded)
    precisions = np.concatenate([by_entry[units, columns], prior_precisions(network.heights[1:])])
    by_block = (np.square(blocks) * by_entry[scaled[0]]).sum(axis=1)
    diagonal = noise * np.concatenate([precisions, by_block])
    gram.flat[:: len(gram) + 1] += diagonal + 1e-13 * gram.diagonal()
    pull = noise * np.concatenate([precisions * single, by_block])
    return Linearised(
        jacobian, slopes, residuals, noise, diagonal, gram, jacobian @ residuals - pull
    )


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
