"""The proxy: a control variate F(s, z) for the loss, and an approximation h(s) of its mean g."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import qr

from nestqmc._types import Array
from nestqmc.kernels.ridges import product
from nestqmc.nested.estimator.growth import few_columns, grow
from nestqmc.nested.estimator.network import Network, Rows, adjust, adjust_directions, constant
from nestqmc.nested.estimator.regressor import Regressor
from nestqmc.samplers.reflections import Reflections, leading_rotation

# Passes of growth in one fit. The next fit goes on from where this one stops.
_PASSES = 5
# A pass that removes less than this share of the residual variance is the last.
_LEAST_GROWTH = 0.1
# A fit may always add so many parameters, since what later evaluations show must find room too.
_ROOM = 24
# Residuals below this share of the values' scale are only rounding.
_ROUNDING = 1e-10

# A difference is rougher than its terms, so it must be this much smaller to be the better fitted.
_ALMOST_EQUAL = 0.2
# Each fit takes its own time, so there are at most as many as links, within these limits.
_MOST_PARTS = 48, 256


@dataclass(frozen=True)
class ResidualScale:
    """The root mean square of residuals, as a function of h."""

    places: Array
    sizes: Array

    def __call__(self, h: Array) -> Array:
        """Interpolate. Past the data it grows as h does, which is the safer guess."""
        low, high = self.places[[0, -1]]
        span = max(high - low, self.sizes.min())
        beyond = np.maximum(np.maximum(h - high, low - h), 0) / span
        return np.interp(h, self.places, self.sizes) * (1 + beyond)


def residual_scale(h: Array, residuals: Array, scale: float = 1.0) -> ResidualScale:
    """Estimate the spread in bins of h that hold equally many rows, for values of some `scale`."""
    count = int(np.clip(len(h) // 32, 1, 16))
    order, edges = np.argsort(h), np.arange(count + 1) * len(h) // count
    squares = np.add.reduceat(np.square(residuals[order]), edges[:-1]) / np.diff(edges)
    # A bin in which nothing happened is not known to be quiet.
    padded = np.r_[squares[0], squares, squares[-1]]
    squares = np.maximum(squares, np.maximum(padded[2:], padded[:-2]) / 8)
    squares += 0.1 * np.median(squares) + 1e-4 * squares.mean() + (_ROUNDING * scale) ** 2
    return ResidualScale(h[order[(edges[:-1] + edges[1:]) // 2]], np.sqrt(squares))


@dataclass(frozen=True)
class Fit:
    """F is `centre` + `scale` · `control`, and h is its mean plus `scale` · `residual`.

    `residual` is fitted to what the mean of F leaves of the inner means, which hold less noise than
    single evaluations do. It takes that mean as its last column. `limits` are the ranges of its
    values and of that mean, in the rows that it was fitted to. The last `rare` units of `control`
    are steps for rare inner outcomes, which are fitted apart. A user's `regressor` is h instead.
    """

    centre: float
    scale: float
    control: Network
    residual: Network | None = None
    limits: Array = field(default_factory=lambda: np.zeros((2, 2)))
    rare: int = 0
    regressor: Regressor | None = None

    def with_rare(self, steps: Network | None) -> "Fit":
        """Replace the rare outcomes by some steps in the normals alone, in the units of X."""
        if steps:
            steps = replace(
                steps, weights=np.insert(steps.weights, [1] * (self.control.outer - 1), 0, axis=1)
            )
        return replace(self.with_last(self.rare, steps), rare=len(steps.heights) if steps else 0)

    def with_last(self, count: int, units: Network | None) -> "Fit":
        """Replace the last `count` units by others, in the units of X, which no fit adjusts."""
        old = self.control
        parts = [x[: len(x) - count] for x in (old.weights, old.heights, old.kinds, old.free)]
        if units:
            fixed = np.zeros(units.weights.shape, bool)
            more = units.weights, units.heights / self.scale, units.kinds, fixed
            parts = [np.concatenate(pair) for pair in zip(parts, more, strict=True)]
        return replace(self, control=Network(old.outer, *parts))

    def mean(self, x: Array) -> Array:
        """Return the exact mean of F, for features (columns, n)."""
        return self.centre + self.scale * self.control(x)

    def __call__(self, x: Array, mean: Array | None = None) -> Array:
        """Return h. `mean` is that of `control`, if it is known."""
        if self.regressor:
            return self.regressor(x)
        h = self.control(x) if mean is None else mean
        if self.residual:
            used = np.append(self.residual.used[:-1], True)
            rest = self.residual.on_columns(used)(np.vstack([x[used[:-1]], h]))
            # It is not to be extrapolated, since no sample would be drawn to check it there.
            h = h + rest.clip(*self.limits[0]) * (h == h.clip(*self.limits[1]))
        return self.centre + self.scale * h

    def residuals(self, columns: Array, values: Array) -> Array:
        """Return X − F, for features over inner normals, (columns, n)."""
        return values - self.centre - self.scale * self.control(columns)

    def given(self, x: Array, z: Array) -> Array:
        """Return F, (n, m), for normals (n, m, dim)."""
        return self.centre + self.scale * self.control.given(x, z)


@dataclass(frozen=True)
class VectorFit:
    """Fits to the scores X @ `basis`. The proxy of X is `offset` + their values @ `loadings`."""

    parts: list[Fit]
    basis: Array
    loadings: Array
    offset: Array

    def outputs(self, scores: Sequence[Array]) -> Array:
        """Return the outputs, on a last axis, for each part's values."""
        flat = product(np.ascontiguousarray(self.loadings.T), np.reshape(scores, (len(scores), -1)))
        return flat.T.reshape(*np.shape(scores[0]), -1) + self.offset

    def mean(self, x: Array) -> Array:
        """Return the exact mean of F, (n, outputs)."""
        return self.outputs([part.mean(x) for part in self.parts])

    def __call__(self, x: Array) -> Array:
        """Return h, (n, outputs)."""
        return self.outputs([part(x) for part in self.parts])

    def given(self, x: Array, z: Array) -> Array:
        """Return F, (n, m, outputs)."""
        return self.outputs([part.given(x, z) for part in self.parts])

    def control_of(self, combination: Array) -> Network:
        """Return F for a linear combination of the outputs, up to a constant."""
        factors = self.loadings @ combination * [part.scale for part in self.parts]
        used = np.abs(factors) >= _ROUNDING * np.abs(factors).max()
        each = [
            (x.control, k) for x, k, kept in zip(self.parts, factors, used, strict=True) if kept
        ]
        arrays = zip(*((x.weights, k * x.heights, x.kinds, x.free) for x, k in each), strict=True)
        return Network(self.parts[0].control.outer, *map(np.concatenate, arrays))

    def inner_rotation(self, measured: Array, always: bool) -> Reflections | None:
        """Return GPCA's rotation of the inner normals, unless F bends mainly along their axes.

        It follows the `measured` unit gradients of X, and then those of F.
        """
        networks = [part.control for part in self.parts]
        inner = np.vstack([x.weights[:, x.outer :] for x in networks])
        heights = np.abs(np.concatenate([x.heights for x in networks]))
        curved = np.concatenate([x.kinds for x in networks]) > 0
        lengths, along = np.square(inner).sum(axis=1), np.square(inner).max(axis=1)
        bends = curved * heights * np.sqrt(lengths / (1 + lengths))
        if not always and 4 * bends**2 @ (lengths - along) <= bends**2 @ along:
            return None
        gradients = inner * (bends + 1e-3 * heights)[:, None]
        gradients = np.vstack([measured, 0.1 * gradients / (np.linalg.norm(gradients) or 1)])
        return leading_rotation(gradients) if gradients.any() else None


def read_folds(candidates: Sequence[Sequence[VectorFit]], x: Array, numbers: Array) -> Array:
    """Return h at a pool's points, (candidates · outputs, n).

    Each candidate is one proxy, or two that take turns. They all share F.
    """
    means, found = [part.control(x) for part in candidates[0][0].parts], []
    for folds in candidates:
        each = [[part(x, h) for part, h in zip(f.parts, means, strict=True)] for f in folds]
        found.append(folds[0].outputs(list(np.where(numbers % 2, each[-1], each[0]))).T)
    return np.vstack(found)


def centre_and_scale(values: Array, usual: Array) -> tuple[float, float]:
    """Return the median of the `usual` values, and their scale or else that of all."""
    centre = float(np.median(values[usual]))
    deviations = np.abs(values - centre)
    scale = np.quantile(deviations[usual], 0.8) or deviations.max() or abs(centre) or 1.0
    return centre, float(scale)


def blank(values: Array, usual: Array, outer: int, inner: int) -> Fit:
    """Return a constant proxy, on the scale of the values."""
    return Fit(*centre_and_scale(values, usual), constant(outer, inner))


def with_differences(wanted: Array, compared: Sequence[Array], x: Array) -> Array:
    """Replace combinations of the outputs by their differences from others that are almost equal.

    Fits of each would differ by more than they do. Only those that are `compared` need this.
    """
    wanted = np.unique(wanted, axis=0)[::-1]
    if not compared:
        return wanted
    found, scores = wanted.copy(), (x - np.median(x, axis=0)) @ wanted.T
    among = np.array([(wanted[:, None] == rows).all(axis=2).any(axis=1) for rows in compared])
    bases: list[int] = []
    for k in np.flatnonzero(among.any(axis=0)):
        others = [j for j in bases if (among[:, j] & among[:, k]).any()]
        gaps = np.abs(scores[:, others] - scores[:, [k]]).mean(axis=0)
        if others and gaps.min() < _ALMOST_EQUAL * np.abs(scores[:, k]).mean():
            found[k] -= wanted[others[gaps.argmin()]]
        else:
            bases.append(int(k))
    return found


def unfitted(values: Array, usual: Array, wanted: Array, links: int) -> VectorFit:
    """Return a proxy without parts, for the `wanted` combinations of samples (n, outputs).

    They serve so many `links`.
    """
    if values.shape[1] == 1:
        return VectorFit([], np.ones((1, 1)), np.ones((1, 1)), np.zeros(1))

    def scales(columns: Array) -> Array:
        return np.array([centre_and_scale(x, usual)[1] for x in columns.T])

    basis, centre = wanted.T, values[usual].mean(axis=0)
    # The sum, if it is wanted, is first. It may be far quieter than its terms.
    sums, most = int((basis[:, 0] == 1).all()), int(np.clip(links, *_MOST_PARTS))
    # Least squares on standardised outputs, where the combinations are too few or too many.
    units, weights = scales(values), 1 / scales(values @ basis)
    scores, weights[:sums] = (values - centre) @ basis * weights, 1e3 * weights[:sums]
    loadings = (np.linalg.pinv(basis.T * units * weights[:, None]) * weights).T * units
    if basis.shape[1] > most:
        # An interpolative decomposition. Unlike principal components, the combinations that it
        # keeps still depend on few columns each. The others are regressed on them.
        scores = scores / np.maximum(np.abs(scores).max(axis=1, keepdims=True), 1)
        triangle, order = qr(scores[:, sums:], mode="r", pivoting=True)
        sizes = np.abs(triangle.diagonal()[:most])
        kept = np.r_[
            np.arange(sums), sums + np.sort(order[: np.sum(sizes >= _ROUNDING * sizes[0])])
        ]
        own = scales(values @ basis)
        slopes = np.linalg.lstsq(scores[:, kept], scores)[0] * own / own[kept, None]
        basis, loadings = basis[:, kept], slopes @ loadings
    return VectorFit([], basis, loadings, centre - centre @ basis @ loadings)


def fit_control(
    proxy: Fit,
    x: Array,
    values: Array,
    ratios: Array,
    groups: Array,
    gradients: Array,
    rng: np.random.Generator,
    known: Array | float = 0.0,
    screen: bool = False,
) -> Fit:
    """Improve F on single evaluations, with columns x and the inner normals' likelihood ratios.

    Each group of rows has its own noise. `gradients` suggest directions in the inner normals.
    `known` is the mean of any part of F that has been taken out of the values. With `screen`, a
    few features are tried alone first.
    """
    target, outer, squares = (
        (values - proxy.centre) / proxy.scale,
        proxy.control.outer,
        np.square(x),
    )

    def weighted(network: Network) -> Rows:
        h, residuals = network(x[:outer]) + known / proxy.scale, target - network(x)
        residuals *= np.sqrt(ratios)
        spread = residual_scale(h, residuals)(h)
        counts = np.bincount(groups)
        # A small group is drawn towards the usual noise, and none is quieter than the first.
        noise = (np.bincount(groups, np.square(residuals / spread)) + 8) / (counts + 8)
        noise = np.maximum(noise, noise[0])
        weights = np.sqrt(ratios / noise[groups]) / spread
        return Rows(x, target, _normalised(weights), squares, gradients)

    network = proxy.control
    if screen and (kept := few_columns(network, rows := weighted(network))) is not None:
        # Among many correlated features, growth spreads its weights and cannot gather them again.
        few = network.on_columns(kept)
        if network.used[~kept].any():
            few = constant(few.outer, len(x) - outer)
        narrow = replace(proxy, control=few), x[kept], values, ratios, groups, gradients, rng, known
        few = fit_control(*narrow).control.widened(kept, outer)
        network = min(few, network, key=lambda one: np.sum(rows.residuals(one) ** 2))
        larger = grow(network, weighted(network), network.size() + _ROOM, rng)
        if not (larger or network).used[~kept].any():
            return replace(proxy, control=network, residual=None)
    return replace(proxy, control=_grown(network, weighted, rng), residual=None)


def fit_residual(
    proxy: Fit,
    x: Array,
    means: Array,
    weights: Array,
    rng: np.random.Generator,
) -> Fit:
    """Improve h on inner means, with features x."""
    h = proxy.control(x)
    target = (means - proxy.centre) / proxy.scale - h
    roots = np.sqrt(weights) / residual_scale(h, target * np.sqrt(weights / weights.mean()))(h)
    x = np.vstack([x, h])
    rows = Rows(x, target, _normalised(roots), np.square(x), np.empty((0, 0)))
    rest = _grown(proxy.residual or constant(len(x), 0), lambda _: rows, rng)
    return replace(proxy, residual=rest, limits=np.quantile([target, h], [0.01, 0.99], axis=1).T)


def _normalised(roots: Array) -> Array:
    """Scale the roots of weights to a mean square of 1, without overflow."""
    roots = roots / roots.max()
    return roots / np.sqrt(np.mean(roots**2))


def _grown(
    network: Network, weighted: Callable[[Network], Rows], rng: np.random.Generator
) -> Network:
    rows = weighted(network)
    # A step's time goes as the rows times the square of the parameters.
    most = max(2 * len(rows.target) ** 0.5, 64)
    most = int(min(max(most, network.size() + _ROOM), len(rows.target) / 3))
    network = adjust(network, rows, 3)
    if len(network.kinds) == 1 and network.size() <= 2:
        # Bends can imitate a line, and no later step would then find the line itself.
        network = grow(network, rows, most // 2, rng, linear=True) or network
    for _ in range(_PASSES):
        rows = weighted(network)
        # Where a dense direction fits among the parameters, growth finds it weight by weight.
        dense = adjust_directions(network, rows) if network.outer > most else network
        if (larger := grow(dense, rows, most, rng) or dense) is network:
            break
        larger = adjust(larger, rows, 4)
        before, after = (np.sum(rows.residuals(x) ** 2) for x in (network, larger))
        # The units of a nearly exact fit may be collinear, and pruning them then ruins it.
        network = larger if after < 2 * before else network
        if after > (1 - _LEAST_GROWTH) * before:
            break
    return network
