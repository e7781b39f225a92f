"""What every sampler can do."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array, Keys, Seed
from nestqmc.kernels import points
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
    _randomised: bool = True

    def _max_points(self, dim: int) -> int:
        return 2**32

    @abstractmethod
    def _fill(self, keys: Keys, start: int, out: Array) -> None:
        """Write points `start` onwards of each key's set into `out[dimension, key, point]`.

        It takes each coordinate's leading 32 bits. A sampler of powers of two is only asked for
        aligned blocks.
        """

    def _fill_normals(self, keys: Keys, start: int, out: Array) -> None:
        """Write the same points' normal quantiles."""
        # The bits wait at the end of `out`, where each is read before it is written over.
        bits = out.reshape(-1).view(np.uint32)[-out.size :]
        self._fill(keys, start, bits.reshape(out.shape))
        points.to_normal(bits, out.reshape(-1))

    def _unit(self, keys: Keys, start: int, m: int, dim: int) -> Array:
        """Return points in the unit cube, shape (keys, m, dim)."""
        bits = point_sets(self, keys, start, m, dim, np.uint32).transpose(2, 0, 1)
        points.to_unit(bits.ravel(), 0.5 if self._randomised else 0.0, out := np.empty(bits.size))
        return out.reshape(bits.shape).transpose(1, 2, 0)

    def _sequence(self, keys: Keys, start: int, m: int, dim: int) -> Array:
        """Return the same for one key, as a piece of a sequence that later calls go on with."""
        return self._unit(keys, start, m, dim)[0]

    def _other_keys(self, keys: Keys, number: int) -> Keys:
        """Return the keys of further sets, which are independent for each number above zero."""
        return keys + np.uint64(number)

    def _check_reach(self, end: int, dim: int) -> None:
        name = type(self).__name__
        _checks.integer(f"the dimension of {name} points", dim, high=self.max_dim)
        _checks.integer(f"the number of {name} points", end, high=self._max_points(dim))

    def _check(self, m: int, dim: int) -> None:
        """Refuse sizes that this sampler cannot serve."""
        self._check_reach(m, dim)
        if self.powers_of_two and m & (m - 1):
            raise ValueError(
                f"{type(self).__name__} points are balanced only in powers of two, not {m}; "
                f"use {1 << int(m).bit_length()}"
            )

    def _request(self, n: int, m: int, dim: int, seed: Seed) -> tuple[Keys, int, int, int]:
        n, m, dim = _checks.integer("n", n), _checks.plain(m), _checks.plain(dim)
        self._check(m, dim)
        return keys_of(streams.resolve_seed(seed), n), 0, int(m), int(dim)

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
            Midpoints of a grid of 2³² cells, so never 0 or 1. Unscrambled points are exact.
        """
        return self._unit(*self._request(n, m, dim, seed))

    def normal(self, n: int, m: int, dim: int, *, seed: Seed = None) -> Array:
        """Draw the standard normal quantiles of what `uniform` gives for the same arguments."""
        return point_sets(self, *self._request(n, m, dim, seed))

    def engine(self, d: int, *, seed: Seed = None, rng: Seed = None) -> Any:
        """Return one randomisation in `d` dimensions, as a `scipy.stats.qmc.QMCEngine`.

        `rng` is SciPy's name for `seed`.

        Examples
        --------
        >>> from scipy.integrate import qmc_quad
        >>> from nestqmc.samplers import Sobol
        >>> found = qmc_quad(lambda x: x[0] * x[1], [0, 0], [1, 1], qrng=Sobol().engine(2, seed=0))
        >>> round(float(found.integral), 3)
        0.25
        """
        # SciPy's statistics are slow to import.
        from nestqmc.samplers.engine import Engine

        return Engine(d, scramble=self, seed=seed, rng=rng)


def keys_of(seed: int, n: int) -> Keys:
    """Return the keys of the sets that a user draws with a seed."""
    return streams.keys(streams.address(seed, "points"), n)


def check_size(sampler: Sampler, m: int, dim: int) -> None:
    """Refuse sets of m points in `dim` dimensions, if the sampler cannot make them at random."""
    if not sampler._randomised:
        raise ValueError(f"{sampler!r} is not randomised, so it can give no error bar")
    sampler._check(m, dim)


def other_keys(sampler: Sampler, keys: Keys, number: int) -> Keys:
    """Return the keys of further sets, which are independent for each number above zero."""
    return sampler._other_keys(keys, number)


def most_points(sampler: Sampler, dim: int) -> int:
    """Return the size of the sampler's largest set in `dim` dimensions."""
    return sampler._max_points(dim)


def point_sets(
    sampler: Sampler, keys: Keys, start: int, m: int, dim: int, dtype: Any = np.float64
) -> Array:
    """Return m points of each key's set, (keys, m, dim), as a view of dimension-major storage."""
    out = aligned_empty((dim, len(keys), m), dtype)
    (sampler._fill if dtype is np.uint32 else sampler._fill_normals)(keys, start, out)
    return out.transpose(1, 2, 0)


def fill_from_unit(unit: Array, out: Array) -> None:
    """Do `_fill`'s work, given its points in the closed unit cube, (keys, m, dim)."""
    out[:] = np.minimum(unit.transpose(2, 0, 1) * 2.0**32, 2**32 - 1)
