"""Inner means, computed one cache-sized tile at a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array, Keys
from nestqmc.execution import check_interrupt
from nestqmc.kernels.linalg import transform
from nestqmc.kernels.sums import row_means
from nestqmc.nested.problem import CompiledLoss
from nestqmc.samplers import Sampler

MAX_INNER_SIZE = 2**24
# Sums of fourth powers must not overflow.
_LARGEST = 1e70
# A compiled loss makes no temporaries, and is so fast that small tiles would be mostly overhead.
_COMPILED_TILE_BYTES, _TILE_BYTES = 2**21, 2**19


@dataclass(frozen=True)
class Inner:
    """A loss and the points at which it is averaged. A scenario's key selects its point set."""

    loss: Callable[[Array, Array], Array]
    dim: int
    sampler: Sampler
    dtype: Any = np.float64
    rotation: Array | None = None

    def rotated(self, rotation: Array) -> "Inner":
        """Return the same in rotated coordinates."""
        if isinstance(self.loss, CompiledLoss):
            return replace(self, loss=self.loss.rotated(rotation))
        return replace(self, rotation=rotation)

    def means(self, s: Array, keys: Keys, size: int, groups: int = 1, start: int = 0) -> Array:
        """Average the loss over consecutive groups of `size` points, to shape (n, groups)."""
        room = _COMPILED_TILE_BYTES if isinstance(self.loss, CompiledLoss) else _TILE_BYTES
        coordinates = room // np.dtype(self.dtype).itemsize
        tile = floor_power_of_two(min(max(coordinates / self.dim, 64), 2**15))
        out = np.zeros((len(s), groups))
        if size * groups <= tile or not self.sampler._extensible:
            rows = max(tile // (size * groups), 1)
            for i in range(0, len(s), rows):
                x = self._samples(s[i : i + rows], keys[i : i + rows], start, size * groups)
                out[i : i + rows] = row_means(x.reshape(-1, size)).reshape(-1, groups)
        else:
            for i, group in np.ndindex(out.shape):
                for done in range(0, size, tile):
                    m = min(tile, size - done)
                    x = self._samples(s[i : i + 1], keys[i : i + 1], start + group * size + done, m)
                    out[i, group] += row_means(x)[0] * (m / size)
        # Any NaN or infinity among the samples has reached their mean.
        if np.abs(_checks.all_finite("loss", out)).max(initial=0) > _LARGEST:
            raise ValueError(f"loss returned values past the limit of {_LARGEST:g}; rescale it")
        return out

    def coupled(self, s: Array, keys: Keys, m: int, groups: int) -> tuple[Array, Array]:
        """Return the mean of m points, (n,), and `groups` means of m / groups points each."""
        if groups == 1 or self.sampler._extensible:
            coarse = self.means(s, keys, m // groups, groups)
            return row_means(coarse), coarse
        size = m // groups
        coarse = np.hstack(
            [self.means(s, self.part(keys, j, size)[0], size) for j in range(groups)]
        )
        return self.means(s, keys, m)[:, 0], coarse

    def part(self, keys: Keys, index: int, size: int) -> tuple[Keys, int]:
        """Return the keys and the first point of one of the coarse estimates' point sets."""
        if self.sampler._extensible:
            return keys, index * size
        # Part of such a set is not distributed like a smaller set, so the sum would not telescope.
        return keys + np.uint64(1 + index), 0

    def coupled_cost(self, m: int, groups: int) -> int:
        """Return the evaluations that `coupled` makes for one scenario."""
        return m if groups == 1 or self.sampler._extensible else 2 * m

    def _samples(self, s: Array, keys: Keys, start: int, m: int) -> Array:
        check_interrupt()
        z = self.sampler._points(keys, start, m, self.dim, self.dtype)
        if self.rotation is not None:
            z = transform(self.rotation, z).transpose(1, 2, 0)
        # The copy lets a loss work in place on scenarios that are needed again.
        return np.ascontiguousarray(_checks.returned("loss", self.loss(s.copy(), z), z.shape[:2]))
