"""Say where the pools should draw more, so that smaller ones will do."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.nested.parts.proxy.focus import Focus
from nestqmc.nested.parts.proxy.sketched import Sketched
from nestqmc.nested.parts.proxy.surface import Surface
from nestqmc.nested.quantities import Aim, Expectation, ExpectedShortfall
from nestqmc.nested.sampling.leniency import at_proxy
from nestqmc.samplers.mixture import Mixture, blend, round_law

# The distances at which each ray is tried. Pools meet anything nearer often enough.
_DISTANCES = np.arange(3, 7.6, 0.5)
SKETCH_REACH = float(ndtr(-_DISTANCES[-1]))
# Places that change a quantity by less than this share of its mass are not worth a thought.
_NEGLIGIBLE = 2e-4
# A threshold within so many deviations of the middle is met often enough as it is.
_LEAST_SHIFT = 1.0
# The points at which a line is searched for crossings.
_LINE = np.linspace(-8, 8, 1025)
# A law at a crossing spans this share of the scale, about as the correction's kernel does; and at
# most a deviation, past which the pools' own laws serve.
_SPAN, _WIDEST = 0.3, 1.0
# A line that crosses more often than this is no simpler than its pools.
_MOST_CROSSINGS = 8


def at_crossings(surface: Surface, aims: Sequence[Aim], foci: Sequence[Focus]) -> Mixture | None:
    """Return narrow laws where a proxy in one dimension crosses the thresholds, if it does."""
    h, step = surface(_LINE[:, None]), _LINE[1] - _LINE[0]
    laws: list[Mixture] = []
    shares: list[float] = []
    for aim, focus in zip(aims, foci, strict=True):
        cells = np.flatnonzero(np.diff(h > focus.centre))
        if isinstance(aim, Expectation) or not 0 < len(cells) <= _MOST_CROSSINGS:
            continue
        y, slopes = _LINE[cells] + step / 2, np.abs(np.diff(h)[cells]) / step
        spans = np.clip(math.hypot(_SPAN * focus.scale, focus.misfit) / slopes, step, _WIDEST)
        laws += map(round_law, y[:, None], spans)
        masses = spans * normal_density(y)
        shares += list(masses / masses.sum())
    return blend(laws, shares) if laws else None


def with_places(
    strays: Mixture | None, surface: Sketched, aims: Sequence[Aim], foci: Sequence[Focus]
) -> Mixture | None:
    """Return laws for a sketch: on the strays, at the thresholds, and on rare ways to lose."""
    laws = [strays, _at_thresholds(surface, aims, foci), _on_rays(surface, aims, foci)]
    found = [law for law in laws if law]
    return blend(found, [1] * len(found)) if found else None


def _at_thresholds(surface: Sketched, aims: Sequence[Aim], foci: Sequence[Focus]) -> Mixture | None:
    """Put a law along the direction, on each side that leads towards a threshold in a tail."""
    direction, distances = surface.direction, set()
    for aim, focus in zip(aims, foci, strict=True):
        if not isinstance(aim, Expectation) and focus.mass < ndtr(-_LEAST_SHIFT):
            shifts = np.array([0, 1, -1]) * min(-ndtri(focus.mass), _DISTANCES[-1])
            usual, *ends = surface(np.outer(shifts, direction))
            gains = (np.array(ends) - usual) * np.sign(focus.centre - usual)
            distances |= set(np.round(2 * shifts[1:][gains > gains.max() / 2]) / 2)
    laws = [round_law(distance * direction) for distance in sorted(distances)]
    return blend(laws, [1] * len(laws)) if laws else None


def _on_rays(surface: Sketched, aims: Sequence[Aim], foci: Sequence[Focus]) -> Mixture | None:
    """Put a law on each of the sketch's rays that matters, where it matters most."""
    rays, direction = surface.sketch.rays(), surface.direction
    y = (rays[:, None] * _DISTANCES[:, None]).reshape(-1, len(direction))
    if not len(y):
        return None
    # The pools are stretched along the direction, and so see all that its part of a move does.
    h, seen = surface(y), surface(np.outer(y @ direction, direction))
    changes = [_change(aim, focus, h, seen) for aim, focus in zip(aims, foci, strict=True)]
    shares = np.max(changes, axis=0).reshape(len(rays), -1) * ndtr(-_DISTANCES)
    if not (kept := shares.max(axis=1) > _NEGLIGIBLE).any():
        return None
    centres = rays * _DISTANCES[shares.argmax(axis=1), None]
    return blend([round_law(x) for x in centres[kept]], shares.max(axis=1)[kept])


def _change(aim: Aim, focus: Focus, h: Array, seen: Array) -> Array:
    """Return how far the outcomes at h are from those that the pools see, over their mass."""
    if isinstance(aim, Expectation):
        change = np.abs(at_proxy(aim, h) - at_proxy(aim, seen))
    elif isinstance(aim, ExpectedShortfall):
        change = np.maximum(h - np.maximum(seen, focus.centre), 0) / focus.scale
    else:
        change = 1.0 * ((h > focus.centre) != (seen > focus.centre))
    return change / max(focus.mass, 1e-300)
