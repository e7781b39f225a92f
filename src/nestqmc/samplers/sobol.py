"""Owen-scrambled Sobol' points."""

import functools
import sys
from dataclasses import dataclass

import numpy as np
import scipy

from nestqmc._types import Array, Keys
from nestqmc.kernels import cache, nets
from nestqmc.samplers.base import Sampler

# The dimensions and direction numbers that are kept on disk, which serve a small run. Importing
# SciPy's statistics would be a fifth of its time.
_KEPT = 128, 18


@dataclass(frozen=True)
class Sobol(Sampler):
    """SciPy's Sobol' net, with an independent nested uniform scramble for each set.

    Sets hold a power of two points, at most 2³⁰, in at most 21,201 dimensions.

    References
    ----------
    Owen, "Randomly permuted (t,m,s)-nets and (t,s)-sequences", 1995.
    Burley, "Practical hash-based Owen scrambling", 2020.

    Examples
    --------
    >>> Sobol().uniform(1000, 32, 8, seed=0).shape
    (1000, 32, 8)
    """

    powers_of_two = True
    max_dim = 21201

    def _max_points(self, dim: int) -> int:
        return 2**30

    def _fill(self, keys: Keys, start: int, out: Array) -> None:
        dim, _, m = out.shape
        nets.owen(keys, start, direction_numbers(dim, (start + m - 1).bit_length()), out)


@functools.lru_cache(maxsize=64)
def direction_numbers(dim: int, count: int) -> Array:
    """Return the first `count` direction numbers of each dimension."""
    if dim > _KEPT[0] or count > _KEPT[1]:
        return _from_scipy(dim, count)
    name = f"sobol-{scipy.__version__}-{sys.byteorder}-{_KEPT[0]}-{_KEPT[1]}"
    table = cache.kept(name, lambda: _from_scipy(*_KEPT).tobytes())
    return np.frombuffer(table, np.uint32).reshape(_KEPT)[:dim, : max(count, 2)].copy()


def _from_scipy(dim: int, count: int) -> Array:
    """Read direction numbers off SciPy's plain sequence."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dim, scramble=False)
    # In Gray-code order, point 1 is direction number 0, and points 2^k - 1 and 2^k differ by
    # direction number k.
    pairs = [engine.random(2)]
    pairs.append(np.vstack([pairs[0][1], engine.random(1)]))
    for bit in range(2, count):
        pairs.append(engine.fast_forward(2**bit - 1 - engine.num_generated).random(2))
    digits = (np.array(pairs) * 2.0**32).astype(np.uint32)
    return np.ascontiguousarray((digits[:, 0] ^ digits[:, 1]).T)
