"""Release 1.0's search for the tail, and the mixture that it fitted there."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._types import Array
from nestqmc.compat.version_1.pilot import Pilot
from nestqmc.nested.sampling.inner import Inner
from nestqmc.samplers import GPCA
from nestqmc.samplers.mixture import Mixture


@dataclass(frozen=True)
class Target:
    """The tail to look for."""

    threshold: float | None = None
    probability: float | None = None
    negligible: float = 1e-12


@dataclass(frozen=True)
class FoundTail:
    """The fields of a plan's tail, weighted points in it, and those nearest to its edge."""

    threshold: float
    upper: bool
    probability: float
    scale: float
    typical_weight: float
    points: Array
    weights: Array
    edge: Array


@dataclass(frozen=True)
class Landscape:
    """The outer rotation, a quiet inner size, the spread of g, and its tail."""

    axes: Array | None
    size: int
    spread: float
    tail: FoundTail | None = None

    def along_axes(self, y: Array) -> Array:
        """Return outer points in the coordinates of the axes."""
        return y if self.axes is None else y @ self.axes


def explore(pilot: Pilot, inner: Inner, gpca: GPCA, target: Target | None) -> Landscape:
    """Survey the bulk of the scenarios, and then walk out to the target's tail."""
    y = pilot.normals("bulk", max(64, gpca.pilot))
    size, spread = _quiet_size(pilot, inner, y[:64], None, target)
    found = Landscape(pilot.outer_axes(inner, gpca, y, size), size, spread)
    if target is None:
        return found
    moderate = target.probability is not None and 2e-3 < target.probability < 1 - 2e-3
    found = replace(found, size=max(size, 16 if moderate else 32))
    tail = _locate(pilot, inner, found, target)
    caution = 0.6 if tail.probability < 2e-3 else 1
    size, _ = _quiet_size(pilot, inner, tail.edge, caution * tail.scale, target)
    if size > 2 * found.size:
        tail = _locate(pilot, inner, replace(found, size=size), target)
    axes = pilot.outer_axes(inner, gpca, tail.edge, size) if tail.probability < 0.05 else found.axes
    return Landscape(axes, size, spread, tail)


def _quiet_size(
    pilot: Pilot, inner: Inner, y: Array, scale: float | None, target: Target | None
) -> tuple[int, float]:
    """Return the least inner size with little noise beside `scale`, by default g's spread at y."""
    size = 2
    while True:
        noise, pair = pilot.noise(inner, y, size)
        g = pair.mean(axis=0)
        spread = math.sqrt(max(g.var() - noise**2 / 2, 0))
        allowed = 0.3 * (spread if scale is None else scale)
        if target is not None and target.threshold is not None:
            allowed = max(allowed, np.abs(g - target.threshold).min() / 8)
        if noise <= allowed:
            return size, spread
        if size >= 4096:
            return (size if allowed > noise / 8 else 128), spread
        size = min(size * (4 if noise > 4 * allowed else 2), 4096)


def _locate(pilot: Pilot, inner: Inner, found: Landscape, target: Target) -> FoundTail:
    """Move a mixture towards the tail, an eighth of its points at a time (cross-entropy method)."""
    dim = pilot.model.problem.outer_dim
    mixture, last_cut, arrivals = _defensive(dim), -math.inf, 0
    for step in range(10):
        name = f"tail {found.size} {step}"
        x, weights = mixture.draw(pilot.normals(name, 512, dim + 1))
        y = x if found.axes is None else x @ found.axes.T
        g = pilot.means(inner, y, found.size, name)
        if not step:
            above = target.probability or np.average(g > target.threshold, weights=weights)
            sign = 1 if above <= 0.5 else -1
        order = np.argsort(-sign * g, kind="stable")
        x, y, weights, height = x[order], y[order], weights[order], sign * g[order]
        if target.threshold is not None:
            goal = sign * target.threshold
        else:
            goal = _weighted_quantile(height, weights / 512, min(above, 1 - above))
        cut = min(goal, height[64])
        inside = height > cut if height[0] > cut else height >= cut
        probability = weights[inside].sum() / 512
        arrivals += cut == goal
        settled = arrivals and (arrivals > 2 or _effective_size(weights[inside]) > 64)
        if settled or probability < target.negligible or (cut < goal and cut <= last_cut):
            break
        mixture, last_cut = fit_mixture(x[inside], weights[inside]), cut
    share = weights[inside] / weights[inside].sum()
    excess = _weighted_quantile(height[inside], share, 0.5) - cut
    return FoundTail(
        threshold=float(sign * goal),
        upper=bool(sign > 0),
        probability=float(min(probability, 0.5)),
        scale=float(max(excess / math.log(2), goal - cut)),
        points=y[inside],
        weights=weights[inside],
        edge=y[_nearest(np.abs(height - cut), weights)],
        typical_weight=float(min(share @ weights[inside], 8 * probability)),
    )


def _weighted_quantile(descending: Array, weights: Array, mass: float) -> float:
    return descending[min(int(np.searchsorted(np.cumsum(weights), mass)), len(weights) - 1)]


def _nearest(distance: Array, weights: Array) -> Array:
    """Pick the 64 nearest points, passing over those of negligible weight."""
    near = np.argsort(distance, kind="stable")[:128]
    likely = weights[near] > 0.02 * np.median(weights[near])
    return near[np.argsort(~likely, kind="stable")][:64]


def _defensive(dim: int) -> Mixture:
    scales = np.ones((4, dim))
    scales[1::2, :4] = 2.2
    return Mixture(np.zeros((4, dim)), scales)


def fit_mixture(points: Array, weights: Array) -> Mixture:
    """Return the law for importance sampling."""
    mixture, right = _defensive(points.shape[1]), points[:, 0] > 0
    sides = [s for s in (right, ~right) if weights[s].sum() > 0.02 * weights.sum()]
    for row, side in zip((2, 3), (sides[0], sides[-1]), strict=True):
        mixture.means[row], mixture.scales[row] = _fit_normal(points[side], weights[side])
    return mixture


def _effective_size(weights: Array) -> float:
    share = weights / weights.sum()
    return float(1 / (share @ share))


def _fit_normal(points: Array, weights: Array) -> tuple[Array, Array]:
    share, size = weights / weights.sum(), _effective_size(weights)
    mean = share @ points
    spread = np.sqrt(np.maximum(share @ (points - mean) ** 2, 1))
    clear = np.abs(mean) > 3 * spread / np.sqrt(size)
    clear[0] = True
    mean *= clear
    variance = share @ (points - mean) ** 2
    wide = variance > 1 + 3.5 * np.sqrt(2 / size)
    pooled = variance[~wide].mean() if (~wide).any() else 1.0
    if pooled < 1 + 3 * np.sqrt(2 / size / len(mean)):
        pooled = 1.0
    return mean, np.sqrt(np.where(wide, np.minimum(variance, 25), pooled))
