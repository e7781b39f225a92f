"""Measure the proxy's error and the inner noise, where each quantity is sensitive to them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.fitting.atoms import are_tied
from nestqmc.nested.fitting.proxy.looks import Looks
from nestqmc.nested.parts.proxy.focus import (
    Focus,
    chances,
    focus_on,
    misfit_and_noise,
    sensitivity,
)
from nestqmc.nested.parts.proxy.scenarios import Candidates, Scenarios, candidates
from nestqmc.nested.parts.proxy.surface import Surface
from nestqmc.nested.quantities import Quantity
from nestqmc.samplers import Sobol

# Shares of the budget: to measure the error, and to look for ties.
_CHECK, _TIES = 1 / 16, 1 / 48
# Scenarios in which the error is measured: at least and at most so many.
_CHECKED = 32, 1024
# The pool from which the thresholds and their scales are read.
_POOL = 2**14
# Ties are looked for among at least and at most so many scenarios, on at most so many points.
_TIED_SCENARIOS, _TIED_SIZE = (16, 64), 64


@dataclass(frozen=True)
class Misfit:
    """Each quantity's focus, the inner size of its noise, and the rate η at which that falls."""

    foci: tuple[Focus, ...]
    size: int
    rate: float


def measure(
    looks: Looks,
    surface: Surface,
    quantities: Sequence[Quantity],
    budget: float,
    fitted: Scenarios,
    fitted_means: Array,
) -> Misfit:
    """Look near the thresholds, and pool that with the two means in each fitted scenario."""
    found = candidates(looks.pilot.model.problem, surface, _POOL, looks.key("pool"), Sobol())
    aims = [(quantity, focus_on(quantity, found.pool)) for quantity in quantities]
    share = _CHECK * budget / 2
    n, size = looks.split(share, int(np.clip(math.sqrt(2 * share), *_CHECKED)))
    near = _near(found, aims, n, looks.key("check")).along(surface.direction)
    # A part of a set that cannot be extended says nothing of a smaller set.
    groups = 2 if size > 1 and looks.inner.sampler.extensible else 1
    parts = looks.twice(near, size, "check", groups)
    means, foci = parts.mean(axis=2), []
    seen = [
        (near.weights, surface(near.y), means),
        (fitted.weights, surface(fitted.y), fitted_means),
    ]
    tied = _ties(looks, surface, found, aims, _TIES * budget)
    for quantity, focus in aims:
        samples = [(w * _matters(quantity, focus, h), g - h) for w, h, g in seen]
        steps = [(np.minimum(w[1:], w[:-1]), np.diff(r) / math.sqrt(2)) for w, r in samples]
        misfit, noise = _misfit(samples), misfit_and_noise(*samples[0])[2]
        focus = replace(focus, misfit=misfit, noise=noise, roughness=min(_misfit(steps), misfit))
        foci.append(_with_lump(focus, *tied))
    whole, half = np.var(means[0] - means[1]), np.mean((parts[0] - parts[1]) ** 2)
    rate = float(np.clip(math.log2(half / whole), 1, 2)) if whole and half else 1.0
    return Misfit(tuple(foci), size, rate)


def _matters(quantity: Quantity, focus: Focus, h: Array) -> Array:
    return sensitivity(quantity, focus, h, focus.scale / 2)


def _near(found: Candidates, aims: Sequence[tuple[Quantity, Focus]], n: int, key: int) -> Scenarios:
    wishes = [_matters(*aim, found.pool.h) for aim in aims]
    return found.choose(chances(found.pool, wishes, 0), n, key)


def _misfit(samples: Sequence[tuple[Array, Array]]) -> float:
    """Return a cautious root mean square of g − h, from the sharpest of some weighted residuals."""
    # The fit has more scenarios and the check quieter ones, so either may be the sharper.
    square, error, _ = min((misfit_and_noise(*x) for x in samples), key=lambda found: found[1])
    return math.sqrt(max(square, 0) + error / 2)


def _ties(
    looks: Looks,
    surface: Surface,
    found: Candidates,
    aims: Sequence[tuple[Quantity, Focus]],
    share: float,
) -> tuple[Array, Array]:
    """Return h and g in scenarios near the thresholds if g has atoms there, and else none."""
    n, size = looks.split(share / 2, _TIED_SCENARIOS[1])
    if n < _TIED_SCENARIOS[0]:
        return np.empty(0), np.empty(0)
    near = _near(found, aims, n, looks.key("ties"))
    # A scenario that is drawn twice would tie with itself.
    near = near.take(np.unique(near.y, axis=0, return_index=True)[1])
    pair = np.array([looks.alike(near, min(size, _TIED_SIZE), f"ties {k}") for k in range(2)])
    if not are_tied(pair, found.pool.spread()):
        return np.empty(0), np.empty(0)
    return surface(near.y), pair.mean(axis=0)


def _with_lump(focus: Focus, h: Array, g: Array) -> Focus:
    """Note how far atoms lie from a smooth proxy, which noise may hide from other looks."""
    if not h.size:
        return focus
    weights = 1 / (1 + ((h - focus.centre) / focus.scale) ** 2) ** 2
    gaps = g - h - np.average(g - h, weights=weights)
    return replace(focus, lump=math.sqrt(np.average(gaps**2, weights=weights)))
