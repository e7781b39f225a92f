"""Samplers made from other libraries' point sets, or from your own."""

import inspect
import warnings
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array, Keys
from nestqmc.kernels import points
from nestqmc.samplers import streams
from nestqmc.samplers.base import Sampler

# A set that cannot be made in pieces has to fit in memory whole.
_WHOLE_SET_COORDINATES = 2**23


class _Adapter(Sampler):
    """A sampler that makes one set at a time, in Python."""

    @abstractmethod
    def _one_set(self, key: int, start: int, m: int, dim: int) -> Array:
        """Return points `start` onwards, shape (m, dim)."""

    def _max_points(self, dim: int) -> int:
        return 2**30 if self.extensible else _WHOLE_SET_COORDINATES // dim

    def _check(self, m: int, dim: int) -> None:
        super()._check(m, dim)
        with warnings.catch_warnings(action="ignore"):
            first, second = (self._one_set(key, 0, min(m, 2), dim) for key in (1, 2))
        if np.array_equal(first, second):
            raise ValueError(f"{self!r} is not randomised: two seeds gave the same points")

    def _fill(self, keys: Keys, start: int, out: Array) -> None:
        dim, _, m = out.shape
        bits = np.empty(out.shape, np.uint32)
        for i, key in enumerate(keys):
            unit = _checks.returned(repr(self), self._one_set(int(key), start, m, dim), (m, dim))
            if not ((unit >= 0) & (unit <= 1)).all():
                raise ValueError(f"{self!r} returned points outside the unit cube")
            bits[:, i] = np.minimum(unit.T.astype(float) * 2.0**32, 2**32 - 1)
        points.convert(bits, out)


@dataclass(frozen=True)
class PointSet(_Adapter):
    """Your own randomised point set.

    Parameters
    ----------
    draw : callable
        ``draw(m, dim, rng)`` returns shape (m, dim), each point uniform on the unit cube, and takes
        all its randomness from the NumPy generator `rng`.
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

    def _max_points(self, dim: int) -> int:
        return _WHOLE_SET_COORDINATES // dim

    def _one_set(self, key: int, start: int, m: int, dim: int) -> Array:
        return _checks.unmasked(self.draw(start + m, dim, streams.generator(key)))[start:]


class _Library(_Adapter):
    """A sampler that builds another library's generator anew for each set."""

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


class SciPy(_Library):
    """Any `scipy.stats.qmc.QMCEngine`.

    Parameters
    ----------
    generator : type
        The engine's class.
    **options
        Its keyword arguments, other than the dimension and the seed.

    Examples
    --------
    >>> from scipy.stats import qmc
    >>> SciPy(qmc.Halton).uniform(3, 16, 2, seed=0).shape
    (3, 16, 2)
    """

    def __init__(self, generator: type, **options: Any) -> None:
        from scipy.stats import qmc

        super().__init__(generator, **options)
        if not issubclass(generator, qmc.QMCEngine):
            raise TypeError(f"{generator.__name__} is not a scipy.stats.qmc.QMCEngine")
        self.powers_of_two = generator is qmc.Sobol
        self._seed_name = "rng" if "rng" in inspect.signature(generator).parameters else "seed"
        self.extensible = self.powers_of_two and not options.get("optimization")

    def _one_set(self, key: int, start: int, m: int, dim: int) -> Array:
        seed = {self._seed_name: streams.generator(key)}
        engine = self._generator(dim, **seed, **self._options)
        if start:
            engine.fast_forward(start)
        return engine.random(m)


class QMCPy(_Library):
    """Any QMCPy discrete distribution.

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
        import qmcpy

        super().__init__(generator, **options)
        if not hasattr(generator, "gen_samples"):
            raise TypeError(f"{generator.__name__} is not a QMCPy discrete distribution")
        self.powers_of_two = issubclass(generator, (qmcpy.DigitalNetB2, qmcpy.Lattice))
        example = generator(1, seed=0, **self._options)
        self._limit = int(min(example.n_limit, 2**30))
        self.max_dim = int(min(example.d_limit, self.max_dim))
        self.extensible = self.powers_of_two and str(options.get("order")).upper() != "LINEAR"

    def _max_points(self, dim: int) -> int:
        return min(self._limit, _WHOLE_SET_COORDINATES // dim)

    def _one_set(self, key: int, start: int, m: int, dim: int) -> Array:
        generator = self._generator(dim, seed=key, **self._options)
        # QMCPy's nets and lattices can only be cut at powers of two.
        end = 1 << (start + m - 1).bit_length() if self.powers_of_two else start + m
        return generator.gen_samples(end, warn=False)[start : start + m]
