"""What the samplers that run other people's code share."""

import contextlib
import functools
import warnings
from abc import abstractmethod
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array, Keys
from nestqmc.samplers import streams, uniformity
from nestqmc.samplers.base import Sampler, fill_from_unit

# A set that cannot be made in pieces has to fit in memory whole.
WHOLE_SET_COORDINATES = 2**23
# Points in each set of a test: a power of two, or else the square of a prime, as some need.
_TRIAL_SIZES = 16, 9


class Adapter(Sampler):
    """A sampler that makes its sets in Python, and is tested before it is believed."""

    @abstractmethod
    def _one_set(self, key: int, start: int, m: int, dim: int) -> Array:
        """Return points `start` onwards, shape (m, dim)."""

    def _sets(self, keys: Keys, start: int, m: int, dim: int) -> Array:
        """Return the same for each key."""
        if start and not self._continues(dim):
            # The end of a larger set need not be uniform.
            fresh = [streams.address(int(key), start) for key in keys]
            keys, start = np.array(fresh, np.uint64), 0
        sets = (self._one_set(int(key), start, m, dim) for key in keys)
        return np.array([_checks.returned(repr(self), x, (m, dim)) for x in sets], float)

    @functools.cached_property
    def _found(self) -> dict[tuple[str, int], Any]:
        """What trials have shown, in each dimension."""
        return {}

    def _max_points(self, dim: int) -> int:
        return WHOLE_SET_COORDINATES // dim

    def _fill(self, keys: Keys, start: int, out: Array) -> None:
        fill_from_unit(self._in_cube(self._sets(keys, start, out.shape[2], len(out))), out)

    def _in_cube(self, sets: Array) -> Array:
        if not ((sets >= 0) & (sets <= 1)).all():
            raise ValueError(f"{self!r} returned points outside the unit cube")
        return sets

    def _check(self, m: int, dim: int) -> None:
        super()._check(m, dim)
        if ("fault", dim) not in self._found:
            self._found["fault", dim] = uniformity.fault_of(self._in_cube(self._trial(m, dim)))
        if fault := self._found["fault", dim]:
            raise ValueError(f"{self!r} {fault}")

    def _trial(self, m: int, dim: int) -> Array:
        """Return the sets to test: small ones, unless only the size that was asked can be had."""
        keys = streams.keys(0, uniformity.SETS)
        with warnings.catch_warnings(action="ignore"):
            for size in _TRIAL_SIZES:
                with contextlib.suppress(Exception):
                    return self._sets(keys, 0, size, dim)
            return self._sets(keys, 0, m, dim)

    def _continues(self, dim: int) -> bool:
        """Say whether a longer set begins with the shorter one."""
        if not self.extensible and ("continues", dim) not in self._found:
            self._found["continues", dim] = self._begins_alike(dim)
        return self.extensible or self._found["continues", dim]

    def _begins_alike(self, dim: int) -> bool:
        try:
            return np.array_equal(self._one_set(1, 0, 4, dim), self._one_set(1, 0, 8, dim)[:4])
        except Exception:
            return False


class Library(Adapter):
    """A sampler that builds another library's generator."""

    def __init__(self, generator: type, **options: Any) -> None:
        if not isinstance(generator, type):
            raise TypeError(
                f"{type(self).__name__} takes a class and its options, not the instance "
                f"{type(generator).__name__}(...): each set needs a generator of its own"
            )
        self._generator = generator
        self._options = {name: _checks.plain(value) for name, value in options.items()}

    def __repr__(self) -> str:
        options = "".join(f", {name}={value!r}" for name, value in sorted(self._options.items()))
        return f"{type(self).__name__}({self._generator.__name__}{options})"
