"""What every sampler can do."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array, Keys, Seed
from nestqmc.kernels.linalg import aligned_empty
from nestqmc.samplers import streams


class Sampler(ABC):
    """A family of randomised point sets, each point uniform on the unit cube.

    To add your own, wrap a function in `PointSet`.

    Attributes
    ----------
    independent : bool
        Whether the points of one set are independent of each other.
    extensible : bool
        Whether each aligned block of a set is distributed like a fresh set of its size.
    powers_of_two : bool
        Whether a set must hold a power of two points.
    max_dim : int
        The most coordinates that a point can have.
    """

    # A subclass owes `_fill`, and overrides whichever of the rest do not hold for it.
    independent: bool = False
    extensible: bool = True
    powers_of_two: bool = False
    max_dim: int = 2**24

    def _max_points(self, dim: int) -> int:
        return 2**32

    @abstractmethod
    def _fill(self, keys: Keys, start: int, out: Array) -> None:
        """Write points `start` onwards of each key's set into `out[dimension, key, point]`.

        A uint32 array takes the coordinates' leading bits, and a float array their normal
        quantiles. A sampler of powers of two is only asked for aligned blocks.
        """

    def _check(self, m: int, dim: int) -> None:
        """Refuse sizes that this sampler cannot serve."""
        name = type(self).__name__
        _checks.integer(f"the dimension of {name} points", dim, high=self.max_dim)
        _checks.integer(f"the number of {name} points", m, high=self._max_points(dim))
        if self.powers_of_two and m & (m - 1):
            raise ValueError(
                f"{name} points are balanced only in powers of two, not {m}; "
                f"use {1 << int(m).bit_length()}"
            )

    def _draw(self, n: int, m: int, dim: int, seed: Seed, dtype: Any) -> Array:
        n, m, dim = _checks.integer("n", n), _checks.plain(m), _checks.plain(dim)
        self._check(m, dim)
        key = streams.address(streams.resolve_seed(seed), "points")
        return point_sets(self, streams.keys(key, n), 0, int(m), int(dim), dtype)

    def uniform(self, n: int, m: int, dim: int, *, seed: Seed = None) -> Array:
        """Draw `n` independent sets of `m` points in the open unit cube.

        Parameters
        ----------
        n, m, dim : int
            Numbers of sets, of points in a set, and of coordinates in a point.
        seed : int, SeedSequence, Generator, BitGenerator or RandomState, optional
            The same seed gives the same points. By default a fresh one is drawn.

        Returns
        -------
        ndarray, shape (n, m, dim)
            Midpoints of a grid of 2³² cells, so never 0 or 1.
        """
        points = self._draw(n, m, dim, seed, np.uint32) + 0.5
        points *= 2.0**-32
        return points

    def normal(self, n: int, m: int, dim: int, *, seed: Seed = None) -> Array:
        """Draw the standard normal quantiles of what `uniform` gives for the same arguments."""
        return self._draw(n, m, dim, seed, np.float64)


def check_size(sampler: Sampler, m: int, dim: int) -> None:
    """Refuse sets of m points in `dim` dimensions, if the sampler cannot make them."""
    sampler._check(m, dim)


def most_points(sampler: Sampler, dim: int) -> int:
    """Return the size of the sampler's largest set in `dim` dimensions."""
    return sampler._max_points(dim)


def point_sets(
    sampler: Sampler, keys: Keys, start: int, m: int, dim: int, dtype: Any = np.float64
) -> Array:
    """Return m points of each key's set, (keys, m, dim), as a view of dimension-major storage."""
    out = aligned_empty((dim, len(keys), m), dtype)
    sampler._fill(keys, start, out)
    return out.transpose(1, 2, 0)
