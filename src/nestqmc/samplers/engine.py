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

    def __init__(self, d: int, *, sampler: Sampler, seed: Seed = None, rng: Seed = None) -> None:
        d, seed = _checks.integer("d", d), streams.resolve_seed(rng if seed is None else seed)
        sampler._check_reach(1, d)
        super().__init__(d, rng=streams.generator(seed))
        self._sampler, self._keys = sampler, keys_of(seed, 1)
        # `qmc_quad` builds an engine for each of its estimates from these and a seed.
        self._init_quad = {"d": d, "sampler": sampler}

    def _random(self, n: int = 1, *, workers: Any = 1) -> Array:
        sampler, start = self._sampler, self.num_generated
        end, pieces = start + _checks.integer("n", n, low=0), [np.empty((0, self.d))]
        sampler._check_reach(max(end, 1), self.d)
        if sampler.powers_of_two and not start and n & (n - 1):
            message = f"{type(sampler).__name__} points are balanced only in powers of two, not {n}"
            warnings.warn(message, stacklevel=3)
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
