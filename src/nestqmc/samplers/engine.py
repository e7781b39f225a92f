"""A sampler as one of SciPy's engines."""

import warnings
from typing import Any

import numpy as np
from scipy.stats import qmc

from nestqmc import _checks
from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array, Seed
from nestqmc.samplers import streams
from nestqmc.samplers.base import Sampler, keys_of


class Engine(qmc.QMCEngine):  # type: ignore[misc]
    """The first set that a sampler gives for a seed, drawn a few points at a time."""

    def __init__(
        self,
        d: int,
        *,
        scramble: Sampler,
        seed: Seed = None,
        rng: Seed = None,
        optimization: None = None,
    ) -> None:
        if seed is not None and rng is not None:
            raise TypeError("give seed or rng, not both")
        d, seed = _checks.integer("d", d), streams.resolve_seed(rng if seed is None else seed)
        scramble._check_reach(1, d)
        super().__init__(d, rng=streams.generator(seed), optimization=optimization)
        # SciPy's distributions make more engines of this class, and pass on only `scramble`.
        self.scramble, self._keys = scramble, keys_of(seed, 1)
        # `qmc_quad` does so from these.
        self._init_quad = {"d": d, "scramble": scramble}

    def random(self, n: int = 1, *, workers: Any = 1) -> Array:
        """Draw the next `n` points."""
        return super().random(_checks.integer("n", n, low=0), workers=workers)  # type: ignore[no-any-return]

    def _random(self, n: int = 1, *, workers: Any = 1) -> Array:
        sampler, start = self.scramble, self.num_generated
        end, pieces = start + n, [np.empty((0, self.d))]
        sampler._check_reach(max(end, 1), self.d)
        if sampler.powers_of_two and not start and n & (n - 1):
            message = f"{type(sampler).__name__} points are balanced only in powers of two, not {n}"
            warnings.warn(message, stacklevel=4)
        while (m := end - start) > 0:
            if sampler.powers_of_two:
                m = floor_power_of_two(min(m, start & -start or m))
            sampler._check(m, self.d)
            pieces.append(sampler._sequence(self._keys, start, m, self.d))
            start += m
        return np.concatenate(pieces)

    def fast_forward(self, n: int) -> "Engine":
        """Skip `n` points, without making them."""
        self.num_generated += _checks.integer("n", n, low=0)
        return self
