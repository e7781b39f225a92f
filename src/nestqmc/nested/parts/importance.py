"""Importance sampling of the scenarios, from a defensive mixture of normal laws."""

from dataclasses import dataclass

import numpy as np

from nestqmc._types import Array
from nestqmc.samplers.mixture import Mixture, effective_size

# The defensive component stretches this many leading coordinates by this much.
_WIDE_COORDINATES, _WIDE_SCALE = 4, 2.2
# A side of the leading direction with less of the tail's weight than this gets no law of its own.
_LEAST_SIDE = 0.02
# A component's shift, or its scaling of a coordinate, is kept if significant by so many standard
# errors.
_CLEAR_SHIFT, _CLEAR_STRETCH = 3, 3.5
# A cap on a component's variance, which a few far points could otherwise inflate.
_MAX_VARIANCE = 25
# Scenarios drawn at most, to meet a tail that the pilot overlooked.
_MAX_GUARD = 2**16


@dataclass(frozen=True)
class Importance:
    """Importance sampling of the scenarios, for rare events and far quantiles.

    Half the scenarios come from normal laws fitted to the tail by the cross-entropy method, one on
    each side of the leading direction. A quarter come from a widened law, and a quarter from the
    true one, so no weight exceeds 4. A pilot then searches the tails for other regions of large
    loss, and if it finds any, laws centred there take half of all the scenarios. For `Expectation`,
    those laws are mixed with the true one alone.
    """


def defensive_mixture(dim: int) -> Mixture:
    """Return the true law and a widened one, twice each."""
    scales = np.ones((4, dim))
    scales[1::2, :_WIDE_COORDINATES] = _WIDE_SCALE
    return Mixture(np.zeros((4, dim)), scales)


def fit_mixture(points: Array, weights: Array) -> Mixture:
    """Fit two laws to weighted points, and keep the true and the widened law beside them."""
    mixture, right = defensive_mixture(points.shape[1]), points[:, 0] > 0
    sides = [s for s in (right, ~right) if weights[s].sum() > _LEAST_SIDE * weights.sum()]
    for row, side in zip((2, 3), (sides[0], sides[-1]), strict=True):
        mixture.means[row], mixture.scales[row] = _fit_normal(points[side], weights[side])
    return mixture


def _fit_normal(points: Array, weights: Array) -> tuple[Array, Array]:
    """Fit means and scales, keeping only significant ones: noise in many coordinates compounds."""
    share, size = weights / weights.sum(), effective_size(weights)
    mean = share @ points
    spread = np.sqrt(np.maximum(share @ (points - mean) ** 2, 1))
    clear = np.abs(mean) > _CLEAR_SHIFT * spread / np.sqrt(size)
    clear[0] = True
    mean *= clear
    variance = share @ (points - mean) ** 2
    wide = variance > 1 + _CLEAR_STRETCH * np.sqrt(2 / size)
    pooled = variance[~wide].mean() if (~wide).any() else 1.0
    if pooled < 1 + _CLEAR_SHIFT * np.sqrt(2 / size / len(mean)):
        pooled = 1.0
    return mean, np.sqrt(np.where(wide, np.minimum(variance, _MAX_VARIANCE), pooled))


def guard_samples(accuracy: float) -> int:
    """Return the sample size that expects two hits in any region of probability `accuracy`."""
    return int(min(2 / accuracy, _MAX_GUARD))
