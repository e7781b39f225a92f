"""Find rare scenarios that a model's sketch knows of, but that its pools would seldom hold."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from nestqmc._types import Array
from nestqmc.nested.parts.proxy.focus import Focus
from nestqmc.nested.parts.proxy.sketched import Sketched
from nestqmc.nested.quantities import Aim, Expectation, ExpectedShortfall
from nestqmc.nested.sampling.leniency import at_proxy
from nestqmc.samplers.mixture import Mixture, blend, round_law

# The distances at which each ray is tried. Pools meet anything nearer often enough.
_DISTANCES = np.arange(3, 7.6, 0.5)
SKETCH_REACH = float(ndtr(-_DISTANCES[-1]))
# Places that change a quantity by less than this share of its mass are not worth a thought.
_NEGLIGIBLE = 2e-4


def with_far_places(
    places: Mixture | None, surface: Sketched, aims: Sequence[Aim], foci: Sequence[Focus]
) -> Mixture | None:
    """Add a normal law on each of the sketch's rays that matters, where it matters most."""
    rays, direction = surface.sketch.rays(), surface.direction
    y = (rays[:, None] * _DISTANCES[:, None]).reshape(-1, len(direction))
    if not len(y):
        return places
    # The pools are stretched along the direction, and so see all that its part of a move does.
    h, seen = surface(y), surface(np.outer(y @ direction, direction))
    changes = [_change(aim, focus, h, seen) for aim, focus in zip(aims, foci, strict=True)]
    shares = np.max(changes, axis=0).reshape(len(rays), -1) * ndtr(-_DISTANCES)
    if not (kept := shares.max(axis=1) > _NEGLIGIBLE).any():
        return places
    centres = rays * _DISTANCES[shares.argmax(axis=1), None]
    found = blend([round_law(x) for x in centres[kept]], shares.max(axis=1)[kept])
    return blend([places, found], [1, 1]) if places else found


def _change(aim: Aim, focus: Focus, h: Array, seen: Array) -> Array:
    """Return how far the outcomes at h are from those that the pools see, over their mass."""
    if isinstance(aim, Expectation):
        change = np.abs(at_proxy(aim, h) - at_proxy(aim, seen))
    elif isinstance(aim, ExpectedShortfall):
        change = np.maximum(h - np.maximum(seen, focus.centre), 0) / focus.scale
    else:
        change = 1.0 * ((h > focus.centre) != (seen > focus.centre))
    return change / max(focus.mass, 1e-300)
