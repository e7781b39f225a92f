"""Measure the proxy's error and the inner noise, where each quantity is sensitive to them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.fitting.atoms import are_tied
from nestqmc.nested.fitting.proxy.grid_shift import with_shift
from nestqmc.nested.fitting.proxy.looks import Looks
from nestqmc.nested.fitting.proxy.regressing import Fitted
from nestqmc.nested.parts.proxy.focus import (
    Focus,
    chances,
    focus_on,
    misfit_and_noise,
    sensitivity,
    with_bend,
)
from nestqmc.nested.parts.proxy.scenarios import Candidates, Scenarios, candidates
from nestqmc.nested.parts.proxy.surfaces import AnySurface
from nestqmc.nested.quantities import Aim
from nestqmc.nested.sampling.grids import Grids
from nestqmc.samplers import Sobol

# Shares of the budget: to measure the error, and to look for ties.
_CHECK, _TIES = 1 / 16, 1 / 48
# Scenarios in which the error is measured: at least and at most so many.
_CHECKED = 32, 1024
# The pool from which the thresholds and their scales are read.
_POOL = 2**14
# Ties are looked for among at least and at most so many scenarios, on at most so many points.
_TIED_SCENARIOS, _TIED_SIZE = (16, 64), 64
# Two scenarios stay tied if the proxy differs between them this many times as much as g does.
_TIED_SLOPE = 4


@dataclass(frozen=True)
class Misfit:
    """Each quantity's focus, the inner size of its noise, and the rate η at which that falls."""

    foci: tuple[Focus, ...]
    size: int
    rate: float
    # With time steps, how their bias and their noise look from there.
    grids: Grids | None = None


def measure(looks: Looks, fit: Fitted, quantities: Sequence[Aim], budget: float) -> Misfit:
    """Look near the thresholds, and pool that with the fit's own samples."""
    surface, fitted = fit.surface, fit.scenarios
    found = candidates(looks.pilot.model.problem, surface, _POOL, looks.key("pool"), Sobol())
    aims = [(quantity, focus_on(quantity, found.pool)) for quantity in quantities]
    if fit.bend is not None:
        aims = [(quantity, with_bend(focus, found.pool, fit.bend)) for quantity, focus in aims]
    share = _CHECK * budget / 2
    n, size = looks.split(share, int(np.clip(math.sqrt(2 * share), *_CHECKED)))
    near = _near(found, aims, n, looks.key("check")).along(surface.direction)
    # A part of a set that cannot be extended says nothing of a smaller set.
    smallest_part = looks.inner.least if looks.inner.log else 1
    groups = 2 if looks.inner.sampler.extensible and size >= 2 * smallest_part else 1
    parts = looks.twice(near, size, "check", groups)
    means, foci = parts.mean(axis=2), []
    seen = [
        (near.weights, surface(near.y), means),
        (fitted.weights, surface(fitted.y), fit.means),
    ]
    tied = _ties(looks, surface, found, aims, _TIES * budget)
    for quantity, focus in aims:
        samples = [(w * _matters(quantity, focus, h), g - h) for w, h, g in seen]
        steps = [(np.minimum(w[1:], w[:-1]), np.diff(r) / math.sqrt(2)) for w, r in samples]
        wobble = math.sqrt(np.average(fit.wobble**2, weights=samples[1][0] + 1e-300))
        low, high = _misfit(samples)
        focus = replace(
            focus,
            misfit=max(low, wobble),
            misfit_bound=max(high, wobble),
            wobble=wobble,
            noise=misfit_and_noise(*samples[0])[2],
            roughness=min(sum(_misfit(steps)) / 2, high),
        )
        foci.append(_with_lump(focus, *tied))
    whole, half = np.var(means[0] - means[1]), np.mean((parts[0] - parts[1]) ** 2)
    rate = float(np.clip(math.log2(half / whole), 1, 2)) if whole and half else 1.0
    if not looks.pilot.model.stepped:
        return Misfit(tuple(foci), size, rate)
    weights = [near.weights * _matters(*aim, surface(near.y)) for aim in aims]
    return Misfit(tuple(foci), size, rate, with_shift(looks, near, weights, budget))


def _matters(quantity: Aim, focus: Focus, h: Array) -> Array:
    return sensitivity(quantity, focus, h, focus.scale / 2)


def _near(found: Candidates, aims: Sequence[tuple[Aim, Focus]], n: int, key: int) -> Scenarios:
    wishes = [_matters(*aim, found.pool.h) for aim in aims]
    return found.choose(chances(found.pool, wishes, 0), n, key)


def _misfit(samples: Sequence[tuple[Array, Array]]) -> tuple[float, float]:
    """Return the least and the most root mean square of g − h that weighted residuals show."""
    # The fit has more scenarios and the check quieter ones, so either may be the sharper.
    square, error, _ = min((misfit_and_noise(*x) for x in samples), key=lambda found: found[1])
    return math.sqrt(max(square - error, 0)), math.sqrt(max(square, 0) + error)


def _ties(
    looks: Looks,
    surface: AnySurface,
    found: Candidates,
    aims: Sequence[tuple[Aim, Focus]],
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
    h, g = surface(near.y), pair.mean(axis=0)
    if not are_tied(pair, found.pool.spread()):
        return np.empty(0), np.empty(0)
    # Scenarios also tie where a few points all miss an option's payoff, so try two on many more.
    order = np.argsort(g, kind="stable")
    apart, step = np.abs(np.diff(h[order])), np.diff(g[order])
    at = int(np.argmax(apart - _TIED_SLOPE * step))
    again = looks.alike(near.take(order[at : at + 2]), looks.split(share / 2, 2)[1], "ties again")
    return (h, g) if _TIED_SLOPE * np.ptp(again) < apart[at] else (np.empty(0), np.empty(0))


def _with_lump(focus: Focus, h: Array, g: Array) -> Focus:
    """Note how far atoms lie from a smooth proxy, which noise may hide from other looks."""
    if not h.size:
        return focus
    weights = 1 / (1 + ((h - focus.centre) / focus.scale) ** 2) ** 2
    gaps = g - h - np.average(g - h, weights=weights)
    return replace(focus, lump=math.sqrt(np.average(gaps**2, weights=weights)))
