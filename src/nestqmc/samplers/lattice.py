"""Randomly shifted rank-1 lattices."""

import functools
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array, Keys
from nestqmc.kernels import points
from nestqmc.samplers.base import Sampler

_BUNDLED_DIM = 9125


@dataclass(frozen=True)
class Lattice(Sampler):
    """An extensible rank-1 lattice in base 2, with an independent random shift for each set.

    Parameters
    ----------
    vector : sequence of odd int, optional
        The generating vector. The default is the one by Kuo that QMCPy bundles, which serves
        9,125 dimensions and 2²⁰ points.
    tent : bool
        Fold each coordinate by x ↦ 1 − |2x − 1|, which suits integrands that are not periodic.
    max_points : int
        The most points that the generating vector was built for.

    Examples
    --------
    >>> Lattice([1, 5, 13], tent=True).normal(10, 16, 3, seed=0).shape
    (10, 16, 3)
    """

    vector: Sequence[int] | None = None
    _: KW_ONLY
    tent: bool = False
    max_points: int = 2**20

    powers_of_two = True

    def __post_init__(self) -> None:
        _checks.normalise(self)
        _checks.instance("tent", self.tent, bool)
        _checks.integer(
            "max_points", self.max_points, high=2 ** (20 if self.vector is None else 32)
        )
        if self.vector is not None:
            vector = tuple(_checks.integer("a generating vector's entry", z) for z in self.vector)
            if not vector or not all(z % 2 for z in vector):
                raise ValueError("a generating vector must hold odd integers, one per dimension")
            object.__setattr__(self, "vector", vector)
        size = _BUNDLED_DIM if self.vector is None else len(self.vector)
        object.__setattr__(self, "max_dim", size)

    def _max_points(self, dim: int) -> int:
        return self.max_points

    def _fill(self, keys: Keys, start: int, out: Array) -> None:
        self._check_reach(1, len(out))
        points.lattice(keys, start, _as_array(self.vector), self.tent, out)


@functools.lru_cache(maxsize=8)
def _as_array(vector: tuple[int, ...] | None) -> Array:
    if vector is not None:
        return np.array([z % 2**32 for z in vector], np.uint32)
    import qmcpy

    return qmcpy.Lattice(_BUNDLED_DIM, seed=0).gen_vec[0].astype(np.uint32)
