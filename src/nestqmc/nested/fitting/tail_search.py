"""Find the tail of g by the cross-entropy method."""

import math
from dataclasses import dataclass

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.parts.importance import defensive_mixture, fit_mixture
from nestqmc.nested.plan import Tail
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.pilot import Pilot
from nestqmc.samplers.mixture import effective_size

# Each round fits the importance density to its elite points, the most extreme eighth, so ten rounds
# reach a probability of about 10⁻¹².
_ROUND, _ELITE, _MAX_ROUNDS = 512, 64, 10
# A point with less than this share of its neighbours' weight is not typical of the threshold.
_NEGLIGIBLE_WEIGHT = 0.02
# Under a well-fitted mixture, a tail's points weigh at most this many times its probability.
_MAX_WEIGHT = 8


@dataclass(frozen=True)
class Target:
    """The tail to look for: beyond a threshold, or with a given probability above it."""

    threshold: float | None = None
    probability: float | None = None
    # A tail of smaller probability than this need not be reached.
    negligible: float = 1e-12


@dataclass(frozen=True)
class TailSample:
    """A tail, outer points in it with their likelihood ratios, and those nearest its threshold."""

    tail: Tail
    points: Array
    weights: Array
    edge: Array


def find_tail(
    pilot: Pilot, inner: Inner, axes: Array | None, size: int, target: Target
) -> TailSample:
    """Move a mixture towards the tail, by refitting it to each round's elite points."""
    dim = pilot.model.problem.outer_dim
    mixture, last_cut, arrivals = defensive_mixture(dim), -math.inf, 0
    for step in range(_MAX_ROUNDS):
        name = f"tail {size} {step}"
        x, weights = mixture.draw(pilot.normals(name, _ROUND, dim + 1))
        y = x if axes is None else x @ axes.T
        g = pilot.means(inner, y, size, name)
        if not step:
            above = target.probability or np.average(g > target.threshold, weights=weights)
            sign = 1 if above <= 0.5 else -1
        order = np.argsort(-sign * g, kind="stable")
        x, y, weights, height = x[order], y[order], weights[order], sign * g[order]
        if target.threshold is not None:
            goal = sign * target.threshold
        else:
            goal = _weighted_quantile(height, weights / _ROUND, min(above, 1 - above))
        cut = min(goal, height[_ELITE])
        # An atom at the cut would swamp the points beyond it.
        inside = height > cut if height[0] > cut else height >= cut
        probability = weights[inside].sum() / _ROUND
        arrivals += cut == goal
        settled = arrivals and (arrivals > 2 or effective_size(weights[inside]) > _ELITE)
        if settled or probability < target.negligible or (cut < goal and cut <= last_cut):
            break
        mixture, last_cut = fit_mixture(x[inside], weights[inside]), cut
    return _described(y, height, weights / _ROUND, sign, goal, cut, _ROUND)


def tail_of(y: Array, g: Array, weights: Array, upper: bool, target: Target) -> TailSample:
    """Return the target's tail, from points whose weights sum to about 1."""
    sign, known = 1 if upper else -1, np.isfinite(g)
    order = np.flatnonzero(known)[np.argsort(-sign * g[known], kind="stable")]
    height, weights = sign * g[order], weights[order]
    if target.probability is None:
        assert target.threshold is not None
        goal = sign * target.threshold
    else:
        goal = _weighted_quantile(height, weights, min(target.probability, 1 - target.probability))
    return _described(y[order], height, weights, sign, goal, min(goal, height[0]), len(g))


def _described(
    y: Array, height: Array, weights: Array, sign: int, goal: float, cut: float, n: int
) -> TailSample:
    """Summarise the tail above `cut`, from n points sorted by falling `height`, which is ±g."""
    inside = height > cut if height[0] > cut else height >= cut
    probability = weights[inside].sum()
    share = weights[inside] / probability
    excess = _weighted_quantile(height[inside], share, 0.5) - cut
    tail = Tail(
        threshold=float(sign * goal),
        upper=bool(sign > 0),
        probability=float(min(probability, 0.5)),
        scale=float(max(excess / math.log(2), goal - cut)),
        typical_weight=float(min(n * share @ weights[inside], _MAX_WEIGHT * probability)),
        bulk_scale=float(cut - _weighted_quantile(height, weights, math.e * probability))
        or math.inf,
    )
    return TailSample(
        tail, y[inside], n * weights[inside], y[_nearest(np.abs(height - cut), weights)]
    )


def _weighted_quantile(descending: Array, weights: Array, mass: float) -> float:
    return descending[min(int(np.searchsorted(np.cumsum(weights), mass)), len(weights) - 1)]


def _nearest(distance: Array, weights: Array) -> Array:
    """Pick the nearest points, passing over those of negligible weight."""
    near = np.argsort(distance, kind="stable")[: 2 * _ELITE]
    likely = weights[near] > _NEGLIGIBLE_WEIGHT * np.median(weights[near])
    return near[np.argsort(~likely, kind="stable")][:_ELITE]
