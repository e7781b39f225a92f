"""A sampler made from one of SciPy's engines."""

import inspect
from typing import Any

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.samplers import streams
from nestqmc.samplers.adapter import Library

# SciPy's Sobol' engine cannot skip points of more bits, so they are drawn, so many at a time.
_MOST_SKIPPED_BITS, _DISCARDED = 32, 2**12


class SciPy(Library):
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
        if issubclass(generator, qmc.PoissonDisk) or options.get("optimization") == "lloyd":
            # The fault is too slight for a short test to be sure of.
            raise ValueError(f"{self!r} is not uniform: it spaces points by their distances")
        self.powers_of_two = generator is qmc.Sobol
        if self.powers_of_two:
            self.max_dim = qmc.Sobol.MAXDIM
        self._seed_name = "rng" if "rng" in inspect.signature(generator).parameters else "seed"
        self.extensible = self.powers_of_two and not options.get("optimization")

    def _max_points(self, dim: int) -> int:
        if not self.extensible:
            return super()._max_points(dim)
        return 2 ** min(self._options.get("bits") or 30, 30)

    def _one_set(self, key: int, start: int, m: int, dim: int) -> Array:
        seed = {self._seed_name: streams.generator(key)}
        engine = self._generator(dim, **seed, **self._options)
        if (self._options.get("bits") or 0) > _MOST_SKIPPED_BITS:
            while left := start - engine.num_generated:
                engine.random(floor_power_of_two(min(left, _DISCARDED)))
        elif start:
            engine.fast_forward(start)
        return engine.random(m)
