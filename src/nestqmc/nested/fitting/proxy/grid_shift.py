"""Measure the bias of the time steps where the quantities feel it, as closely as a round needs."""

import math
from dataclasses import replace

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.fitting.proxy.looks import Looks
from nestqmc.nested.parts.proxy.scenarios import Scenarios
from nestqmc.nested.sampling.grids import Grids

# Shares of the budget, for two corrections in a row.
_SHARES = 1 / 6, 1 / 12
# A mean that is this many of its errors above zero is surely no smaller than what is left.
_SURE = 2


def with_shift(looks: Looks, near: Scenarios, weights: list[Array], budget: float) -> Grids:
    """Return the model's grids, as they are in scenarios that each quantity has weights for."""
    model = looks.pilot.model
    grids, gains = model.form.grids, 1 if model.form.gains is None else model.form.gains
    assert grids is not None
    first = max(grids.settled, 1)
    if first + 1 > model.finest_grid:
        return grids
    most, least, ratios = [], [], []
    for grid, share in enumerate(_SHARES, start=first):
        points = 2.0 ** math.floor(math.log2(share * budget / (3 * 2**grid * len(near.y))))
        found = looks.correction(near, grid, points, "shift").reshape(2, len(near.y), -1) * gains
        noise = ((found[0] - found[1]) ** 2).sum(axis=1) / 2
        sizes, errors = np.array([_mean(found.mean(axis=0), noise / 2, w) for w in weights]).T
        growth = 2 ** (grids.alpha * (grid - 1))
        most.append(growth * np.maximum(sizes, errors).max())
        least.append(growth * (sizes - _SURE * errors).max())
        ratios.append(points * noise.mean() / (grids.variance(grid) or math.inf))
    # A few paths may have shown nothing at all.
    if not all(ratios):
        return grids
    shift = max(min(most), *least)
    return replace(grids, shift=float(shift), variances=grids.variances * np.mean(ratios))


def _mean(values: Array, variances: Array, weights: Array) -> tuple[float, float]:
    """Return the size of a weighted mean of vectors, and its error."""
    share = weights / weights.sum() if weights.any() else np.full(len(weights), 1 / len(weights))
    return float(np.linalg.norm(share @ values)), math.sqrt(share**2 @ variances)
