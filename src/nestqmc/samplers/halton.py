"""Scrambled Halton points."""

import functools
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array, Keys
from nestqmc.kernels import halton
from nestqmc.samplers import streams
from nestqmc.samplers.base import Sampler, fill_from_unit
from nestqmc.samplers.sobol import Sobol

# A larger base has too many digits to keep a table of.
_LARGEST_SHUFFLED = 4096


@dataclass(frozen=True)
class Halton(Sampler):
    """Halton's sequence, whose coordinate k counts in the kth prime, under a nested scramble.

    Every pair of points has the law of Owen's scramble, and so every integrand his variance. A set
    may hold any number of points up to 2³⁰, in at most 21,201 dimensions.

    Parameters
    ----------
    scramble : "owen" or None
        None gives the plain sequence, which no estimator takes.

    Examples
    --------
    >>> Halton().uniform(1000, 30, 8, seed=0).shape
    (1000, 30, 8)
    """

    scramble: Literal["owen"] | None = "owen"

    max_dim = Sobol.max_dim

    def __post_init__(self) -> None:
        if self.scramble is not None:
            _checks.choice("scramble", self.scramble, ("owen",))
        object.__setattr__(self, "_randomised", self.scramble is not None)

    def _max_points(self, dim: int) -> int:
        return 2**30

    def _fill(self, keys: Keys, start: int, out: Array) -> None:
        if self._randomised:
            halton.scrambled(keys, start, _primes(len(out)), _shuffles(len(out)), out)
        else:
            fill_from_unit(self._unit(keys, start, out.shape[2], len(out)), out)

    def _unit(self, keys: Keys, start: int, m: int, dim: int) -> Array:
        if self._randomised:
            return super()._unit(keys, start, m, dim)
        return np.tile(halton.plain(start, m, _primes(dim)).T, (len(keys), 1, 1))


@functools.lru_cache(maxsize=16)
def _primes(count: int) -> Array:
    # From the sixth on, the nth prime is below n·log(n·log n).
    sieve = np.ones(int(count * math.log(count * math.log(count + 2))) + 12, bool)
    for k in range(2, math.isqrt(len(sieve)) + 1):
        sieve[k * k :: k] = False
    return np.flatnonzero(sieve)[2 : 2 + count].astype(float)


@functools.lru_cache(maxsize=16)
def _shuffles(dim: int) -> Array:
    bases = [int(base) for base in _primes(dim) if base <= _LARGEST_SHUFFLED]
    orders = (np.argsort(streams.keys(base, base)) for base in bases)
    return np.concatenate([np.resize(x, len(x) + halton.CHUNK) for x in orders]).astype(float)
