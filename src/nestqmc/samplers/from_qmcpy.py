"""A sampler made from one of QMCPy's generators."""

import functools
import inspect
import itertools
import warnings
from typing import Any

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array, Keys
from nestqmc.kernels.points import key_numbers, numbered_keys
from nestqmc.samplers import streams
from nestqmc.samplers.adapter import Library
from nestqmc.samplers.base import Sampler
from nestqmc.samplers.digital_net import DIGITS, MAX_ORDER, DigitalNet, Scramble
from nestqmc.samplers.halton import Halton
from nestqmc.samplers.lattice import Lattice

_SCRAMBLES: dict[str, Scramble] = {"NUS": "owen", "LMS DS": "lms", "DS": "shift"}
# A batch has at most so many sets and coordinates. All are made, however few are wanted.
_BATCH_SETS, _BATCH_COORDINATES = 32, 2**15
# The numbers of further keys lie this far apart, where no run's own keys reach.
_KEYS_APART = 2**40


class QMCPy(Library):
    """Any QMCPy discrete distribution whose points are uniform.

    A base-2 net, a shifted lattice or a nested scramble of Halton's points is made by our own
    kernels from the generator's data, and so has the same law as QMCPy's but other points.

    Parameters
    ----------
    generator : type
        The distribution's class.
    **options
        Its keyword arguments, other than the dimension, the seed and the replications.

    Examples
    --------
    >>> import qmcpy
    >>> QMCPy(qmcpy.DigitalNetB2, randomize="NUS").uniform(3, 16, 2, seed=0).shape
    (3, 16, 2)
    """

    def __init__(self, generator: type, **options: Any) -> None:
        super().__init__(generator, **options)
        if not hasattr(generator, "gen_samples"):
            raise TypeError(f"{generator.__name__} is not a QMCPy discrete distribution")
        self._replicated = "replications" in inspect.signature(generator).parameters
        # Its warnings would be about the odd sizes that are tried here.
        with warnings.catch_warnings(action="ignore"):
            self._examine(self._build(1, 0))

    def _examine(self, example: Any) -> None:
        """Read what the generator can do off one that has a single dimension."""
        import qmcpy

        self.powers_of_two = isinstance(example, qmcpy.DigitalNetB2 | qmcpy.Lattice)
        self.extensible = self.powers_of_two and example.order != "LINEAR"
        self._limit = int(min(example.n_limit, 2**30))
        self.max_dim = self._widest(example)
        self._compiled = self._on_kernels(example)
        if self._compiled:
            self.max_dim = min(self.max_dim, self._compiled.max_dim)
        # An extensible set is made in pieces, which must all come from one batch.
        self._batches = not (self.extensible or self._compiled) and self._builds(1, 2)

    def _build(self, dim: int, seed: int, count: int | None = None, **changes: Any) -> Any:
        replications = {"replications": count} if self._replicated else {}
        # QMCPy 2.0 reverses the digits of given matrices in place.
        options = {
            k: x.copy() if isinstance(x, np.ndarray) else x for k, x in self._options.items()
        }
        return self._generator(dim, seed=seed, **replications, **options | changes)

    def _builds(self, dim: int, count: int | None = None) -> bool:
        try:
            self._build(dim, 0, count)
        except Exception:
            return False
        return count is None or self._replicated

    def _widest(self, example: Any) -> int:
        """Return the limit on the dimension. QMCPy's own may hold only for the one it has."""
        limit = int(min(example.d_limit, self.max_dim))
        if not self.powers_of_two or not self._builds(limit + 1):
            return limit // getattr(example, "alpha", 1)
        wider = self._build(limit + 1, 0).d_limit
        return self.max_dim if wider == limit + 1 else int(wider)

    def _on_kernels(self, example: Any) -> Sampler | None:
        """Return our own sampler of the same law, if there is one."""
        import qmcpy

        kind, randomize = type(example), getattr(example, "randomize", None)
        if kind is qmcpy.Halton and randomize == "NUS" and self._options.keys() == {"randomize"}:
            return Halton()
        if kind is qmcpy.Lattice and randomize == "SHIFT" and example.gen_vec_source != "random":
            vector = self._build(self.max_dim, 0).gen_vec[0]
            if (vector % 2).all():
                return Lattice(vector.tolist(), max_points=self._limit)
        # Fewer digits than ours leave points on a visible grid, which the test must see.
        if kind is not qmcpy.DigitalNetB2 or example.t < DIGITS or example.alpha > MAX_ORDER:
            return None
        if randomize not in _SCRAMBLES:
            return None
        own = "generating_matrices" in self._options
        matrices = self._matrices(example.alpha) if own else None
        return DigitalNet(matrices, _SCRAMBLES[randomize], example.alpha)

    def _matrices(self, alpha: int) -> Array:
        plain = self._build(self.max_dim * alpha, 0, randomize="FALSE", alpha=1)
        places = np.arange(plain.t, dtype=np.uint64)[::-1][:DIGITS]
        return np.stack([(plain.gen_mats[0] >> k & np.uint64(1)) > 0 for k in places], axis=1)

    def _max_points(self, dim: int) -> int:
        return self._limit if self._compiled else min(self._limit, super()._max_points(dim))

    def _check(self, m: int, dim: int) -> None:
        if self._compiled:
            self._check_reach(m, dim)
            self._compiled._check(m, dim)
        else:
            super()._check(m, dim)

    def _fill(self, keys: Keys, start: int, out: Array) -> None:
        fill = self._compiled._fill if self._compiled else super()._fill
        fill(keys, start, out)

    def _one_set(self, key: int, start: int, m: int, dim: int) -> Array:
        return self._points(self._build(dim, key), start, m)

    def _points(self, generator: Any, start: int, m: int) -> Array:
        # QMCPy's nets and lattices can only be cut at powers of two.
        end = 1 << (start + m - 1).bit_length() if self.powers_of_two else start + m
        return generator.gen_samples(end, warn=False)[..., start : start + m, :]

    def _sets(self, keys: Keys, start: int, m: int, dim: int) -> Array:
        """Draw in batches of consecutive keys, so that a set still depends on its own key alone."""
        size = floor_power_of_two(min(_BATCH_COORDINATES / ((start + m) * dim), _BATCH_SETS))
        if not self._batches or size == 1 or (start and not self._continues(dim)):
            return super()._sets(keys, start, m, dim)
        places = (divmod(number, size) for number in key_numbers(keys).tolist())
        return np.concatenate(
            [
                _batch(self, batch, size, start, m, dim)[[place for _, place in group]]
                for batch, group in itertools.groupby(places, key=lambda x: x[0])
            ]
        )

    def _other_keys(self, keys: Keys, number: int) -> Keys:
        return numbered_keys(key_numbers(keys) + np.uint64(number * _KEYS_APART % 2**64))

    def _sequence(self, keys: Keys, start: int, m: int, dim: int) -> Array:
        if self._compiled:
            return super()._sequence(keys, start, m, dim)
        # A batch's size, and so its points, would change as the sequence grows.
        return self._in_cube(super()._sets(keys, start, m, dim))[0]


# A slow model asks for a few sets at a time.
@functools.lru_cache(maxsize=16)
def _batch(sampler: QMCPy, number: int, size: int, start: int, m: int, dim: int) -> Array:
    return sampler._points(sampler._build(dim, streams.address(number, size), size), start, m)
