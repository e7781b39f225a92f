"""A sampler made from your own function."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.samplers import streams
from nestqmc.samplers.adapter import Adapter


@dataclass(frozen=True)
class PointSet(Adapter):
    """Your own randomised point set.

    Parameters
    ----------
    draw : callable
        ``draw(m, dim, rng)`` returns shape (m, dim), each point uniform on the unit cube, and takes
        all its randomness from the NumPy generator `rng`. A test refuses points that are plainly
        not uniform.
    extensible : bool
        Promise that a longer set begins with the shorter one, and that each half of a set is
        distributed like a set of that size. Coarse estimates then reuse the fine points; otherwise
        they get sets of their own, at up to twice the cost.

    Examples
    --------
    >>> def strata(m, dim, rng):
    ...     return (rng.permuted(np.tile(np.arange(m), (dim, 1)), axis=1).T + rng.random(dim)) / m
    >>> PointSet(strata).uniform(5, 8, 2, seed=0).shape
    (5, 8, 2)
    """

    draw: Callable[[int, int, np.random.Generator], Array]
    _: KW_ONLY
    extensible: bool = False

    def __post_init__(self) -> None:
        _checks.normalise(self)
        _checks.function("draw", self.draw)

    def __repr__(self) -> str:
        return f"PointSet({getattr(self.draw, '__name__', 'draw')}, extensible={self.extensible})"

    def _one_set(self, key: int, start: int, m: int, dim: int) -> Array:
        return _checks.unmasked(self.draw(start + m, dim, streams.generator(key)))[start:]
