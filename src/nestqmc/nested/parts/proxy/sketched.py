"""The proxy of a model that has a sketch of its own: that, plus a surface fitted to the rest."""

from dataclasses import dataclass

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.parts.proxy.surface import Surface
from nestqmc.nested.shortcut import Sketch

# Steps of the power method. Where it needs more, several directions serve about as well.
_STEPS = 30


@dataclass(frozen=True)
class Sketched:
    """h = sketch + rest, and the direction along which it varies most."""

    sketch: Sketch
    rest: Surface
    direction: Array

    def __call__(self, y: Array) -> Array:
        """Return h at outer normals (n, dim)."""
        return self.sketch(y) + self.rest(y)


def leading_direction(sketch: Sketch, rest: Surface | None) -> Array:
    """Return where their sum varies most: for a slope a and a Hessian H, as aaᵀ + H² says."""
    slope = sketch.slope()
    if rest:
        slope = slope + rest.direction * np.diff(rest.curve()([-1, 1])) / 2
        slope += rest.coefficients[: len(slope)] if rest.coefficients.size else 0
    # The start has some of every coordinate, and most of the leading ones.
    direction = 1 / np.arange(1, len(slope) + 1)
    for _ in range(_STEPS):
        turned = slope * (slope @ direction) + sketch.bend(sketch.bend(direction))
        if not 0 < (length := np.linalg.norm(turned)) < np.inf:
            break
        direction = turned / length
    return direction / np.linalg.norm(direction)
