"""What a pilot can learn about g: its leading directions, its inner noise, and its tail."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.nested.inner import Inner
from nestqmc.nested.outer import Mixture, effective_size
from nestqmc.nested.pilot import Pilot
from nestqmc.samplers import GPCA
from nestqmc.samplers.gpca import MAX_DIM, differences, rotation_from

# A long step sees through the small jumps of a mean of discontinuous payoffs.
OUTER_GPCA = GPCA(pilot=32, step=0.25)

FAR_TAIL = 2e-3
_ROUND, _MAX_ROUNDS = 512, 10
_MAX_SIZE = 4096
# The inner noise that is aimed for, as a share of the scale on which g varies.
_NOISE_SHARE = 0.3


@dataclass(frozen=True)
class Target:
    """The tail to look for: beyond a threshold, or with a given probability above it."""

    threshold: float | None = None
    probability: float | None = None
    # A tail lighter than this need not be reached.
    negligible: float = 1e-12


@dataclass(frozen=True)
class Tail:
    """The rarer side of a threshold, as a pilot saw it. All figures are rough."""

    threshold: float
    # Whether the rarer side lies above the threshold.
    upper: bool
    probability: float
    # The distance in loss over which that probability falls by a factor e.
    scale: float
    # Outer points in the tail with their weights, and those nearest to its edge.
    points: Array
    weights: Array
    edge: Array
    # The typical weight of a point in the tail, under a mixture fitted to it.
    typical_weight: float


@dataclass(frozen=True)
class Landscape:
    """A pilot's findings. `size` inner points leave a noise that is small beside g's own scale."""

    axes: Array | None
    size: int
    spread: float
    tail: Tail | None = None

    def along_axes(self, y: Array) -> Array:
        """Return outer points in the coordinates of the axes."""
        return y if self.axes is None else y @ self.axes


def explore(pilot: Pilot, inner: Inner, gpca: GPCA, target: Target | None) -> Landscape:
    """Survey the bulk of the scenarios, and then walk out to the target's tail."""
    y = pilot.normals("bulk", max(64, gpca.pilot))
    size, spread = _quiet_size(pilot, inner, y[:64], None, target)
    found = Landscape(_axes(pilot, inner, gpca, y, size), size, spread)
    if target is None:
        return found
    # With very few inner points, the far tail of their mean is the noise's and not g's.
    moderate = target.probability is not None and FAR_TAIL < target.probability < 1 - FAR_TAIL
    found = replace(found, size=max(size, 16 if moderate else 32))
    tail = _locate(pilot, inner, found, target)
    caution = 0.6 if tail.probability < FAR_TAIL else 1
    size, _ = _quiet_size(pilot, inner, tail.edge, caution * tail.scale, target)
    if size > 2 * found.size:
        # The noise that misled the first look also stretched its scale.
        tail = _locate(pilot, inner, replace(found, size=size), target)
    axes = _axes(pilot, inner, gpca, tail.edge, size) if tail.probability < 0.05 else found.axes
    return Landscape(axes, size, spread, tail)


def inner_noise(pilot: Pilot, inner: Inner, y: Array, size: int) -> tuple[float, Array]:
    """Return the root mean square error of a mean of `size` inner points, and two such means."""
    pair = np.stack([pilot.means(inner, y, size, f"noise {size} {i}") for i in range(2)])
    gap = pair[0] - pair[1]
    return math.hypot(*gap) / math.sqrt(2 * len(gap)), pair


def _quiet_size(
    pilot: Pilot, inner: Inner, y: Array, scale: float | None, target: Target | None
) -> tuple[int, float]:
    """Return the least inner size with little noise beside `scale`, by default g's spread at y."""
    size = 2
    while True:
        noise, pair = inner_noise(pilot, inner, y, size)
        g = pair.mean(axis=0)
        spread = math.sqrt(max(g.var() - noise**2 / 2, 0))
        allowed = _NOISE_SHARE * (spread if scale is None else scale)
        if target is not None and target.threshold is not None:
            allowed = max(allowed, np.abs(g - target.threshold).min() / 8)
        if noise <= allowed:
            return size, spread
        if size >= _MAX_SIZE:
            # With no signal in sight g may be flat, and then no size would do.
            return (size if allowed > noise / 8 else _MAX_SIZE // 32), spread
        size = min(size * (4 if noise > 4 * allowed else 2), _MAX_SIZE)


def _axes(pilot: Pilot, inner: Inner, gpca: GPCA, y: Array, size: int) -> Array | None:
    """Return the GPCA rotation of the outer normals, from gradients of the inner mean at y."""
    if not 1 < y.shape[1] <= MAX_DIM:
        return None

    points = min(4 * size, 32, max(floor_power_of_two(1024 / y.shape[1]), 4))

    def mean(y: Array) -> Array:
        # The same name gives the same inner points, so their noise cancels in a difference.
        return pilot.means(inner, y, points, "outer gradients")

    return rotation_from(differences(mean, y[: gpca.pilot], gpca.step))


def _locate(pilot: Pilot, inner: Inner, found: Landscape, target: Target) -> Tail:
    """Move a mixture towards the tail, an eighth of its points at a time (cross-entropy method)."""
    dim = pilot.problem.outer_dim
    mixture, last_cut, arrivals = Mixture.defensive(dim), -math.inf, 0
    for step in range(_MAX_ROUNDS):
        name = f"tail {found.size} {step}"
        x, weights = mixture.draw(pilot.normals(name, _ROUND, dim + 1))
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
            goal = _weighted_quantile(height, weights / _ROUND, min(above, 1 - above))
        cut = min(goal, height[_ROUND // 8])
        # An atom at the cut would swamp the points beyond it.
        inside = height > cut if height[0] > cut else height >= cut
        probability = weights[inside].sum() / _ROUND
        arrivals += cut == goal
        settled = arrivals and (arrivals > 2 or effective_size(weights[inside]) > 64)
        if settled or probability < target.negligible or (cut < goal and cut <= last_cut):
            break
        mixture, last_cut = Mixture.fit(x[inside], weights[inside]), cut
    share = weights[inside] / weights[inside].sum()
    excess = _weighted_quantile(height[inside], share, 0.5) - cut
    return Tail(
        threshold=float(sign * goal),
        upper=sign > 0,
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
