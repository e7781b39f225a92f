"""Measure the bias of the time steps where the quantities feel it, as closely as a round needs."""

import math
from dataclasses import replace

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel.rates import halving_rate
from nestqmc.nested.fitting.proxy.looks import Looks
from nestqmc.nested.parts.proxy.scenarios import Scenarios
from nestqmc.nested.sampling.grids import SMOOTH_RATE, Grids

# Shares of the budget for two corrections, which lie so many grids apart to show their rate.
_SHARES, _APART = (1 / 6, 1 / 8), 2
# Paths are looked at one by one, up to this many.
_MOST_MEANS = 2**12
# A mean that is this many of its errors above zero is surely no smaller than what is left.
_SURE = 2


def with_shift(looks: Looks, near: Scenarios, weights: list[Array], budget: float) -> Grids:
    """Return the model's grids, as they are in scenarios that each quantity has weights for."""
    model = looks.pilot.model
    grids, gains = model.form.grids, 1 if model.form.gains is None else model.form.gains
    assert grids is not None
    tried = max(grids.settled, 1) + np.array([0, _APART])
    if tried[1] > model.finest_grid:
        return grids
    most, least, variances = [], [], []
    for grid, share in zip(tried.tolist(), _SHARES, strict=True):
        paths = 2.0 ** math.floor(math.log2(share * budget / (3 * 2**grid * len(near.y))))
        # Each mean shows the variance only once, however many paths it has.
        copies = int(np.clip(paths, 1, max(_MOST_MEANS // len(near.y), 1)))
        at, points = near.take(np.arange(len(near.y)).repeat(copies)), paths / copies
        found = looks.correction(at, grid, points, "shift").reshape(2, len(at.y), -1) * gains
        mean, noise = found.mean(axis=0), ((found[0] - found[1]) ** 2).sum(axis=1) / 2
        sizes, errors = np.array([_mean(mean, noise / 2, w.repeat(copies)) for w in weights]).T
        growth = 2 ** (grids.alpha * (grid - 1))
        most.append(growth * np.maximum(sizes, errors).max())
        least.append(growth * (sizes - _SURE * errors).max())
        variances.append(points * np.array([noise.mean(), noise.std() / math.sqrt(len(noise))]))
    seen, errors = np.array(variances).T
    before = np.array([grids.variance(grid) for grid in tried])
    # A few paths may have shown nothing at all.
    if not (seen.all() and before.all()):
        return grids
    beta, doubt = np.array(halving_rate(seen, errors)) / _APART
    return replace(
        grids,
        shift=float(max(min(most), *least)),
        variances=grids.variances * np.mean(seen / before),
        smooth=bool(beta + (_SURE if grids.smooth else -1) * doubt > SMOOTH_RATE),
    )


def _mean(values: Array, variances: Array, weights: Array) -> tuple[float, float]:
    """Return the size of a weighted mean of vectors, and its error."""
    share = weights / weights.sum() if weights.any() else np.full(len(weights), 1 / len(weights))
    return float(np.linalg.norm(share @ values)), math.sqrt(share**2 @ variances)
