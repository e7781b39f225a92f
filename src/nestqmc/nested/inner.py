"""Inner means, computed one cache-sized tile at a time."""

from collections.abc import Callable, Iterator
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
from nestqmc.samplers.base import point_sets

MAX_INNER_SIZE = 2**24
# Sums of fourth powers must not overflow.
_LARGEST = 1e70
# A compiled loss makes no temporaries, and is so fast that small tiles would be mostly overhead.
_COMPILED_TILE_BYTES, _TILE_BYTES = 2**21, 2**19
# Fixed points that take more memory than this are made again for each use.
_HELD_BYTES = 2**24

# Maps scenarios, and the number of each one's point set, to inner means.
FixedMeans = Callable[[Array, Array], Array]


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
        tile, out = self._tile, np.zeros((len(s), groups))
        if size * groups <= tile or not self.sampler.extensible:
            for rows in self._tiles(len(s), size * groups):
                x = self._samples(s[rows], self._shocks(keys[rows], start, size * groups))
                out[rows] = row_means(x.reshape(-1, size)).reshape(-1, groups)
        else:
            for i, group in np.ndindex(out.shape):
                for done in range(0, size, tile):
                    m = min(tile, size - done)
                    shocks = self._shocks(keys[i : i + 1], start + group * size + done, m)
                    out[i, group] += row_means(self._samples(s[i : i + 1], shocks))[0] * (m / size)
        return _checked(out)

    def on_fixed_points(self, keys: Keys, size: int, start: int = 0) -> FixedMeans:
        """Return the inner mean on point sets that serve many scenarios, and so are made once."""
        if size > self._tile or len(keys) * size * self._point_bytes > _HELD_BYTES:
            return lambda s, sets: self.means(s, keys[sets], size, start=start)[:, 0]
        held = self._shocks(keys, start, size)

        def means(s: Array, sets: Array) -> Array:
            out = np.empty(len(s))
            for rows in self._tiles(len(s), size):
                out[rows] = row_means(self._samples(s[rows], held.take(sets[rows], axis=1)))
            return _checked(out)

        return means

    def coupled(self, s: Array, keys: Keys, m: int, groups: int) -> tuple[Array, Array]:
        """Return the mean of m points, (n,), and `groups` means of m / groups points each."""
        if groups == 1 or self.sampler.extensible:
            coarse = self.means(s, keys, m // groups, groups)
            return row_means(coarse), coarse
        size = m // groups
        coarse = np.hstack(
            [self.means(s, self.part(keys, j, size)[0], size) for j in range(groups)]
        )
        return self.means(s, keys, m)[:, 0], coarse

    def part(self, keys: Keys, index: int, size: int) -> tuple[Keys, int]:
        """Return the keys and the first point of one of the coarse estimates' point sets."""
        if self.sampler.extensible:
            return keys, index * size
        # Part of such a set is not distributed like a smaller set, so the sum would not telescope.
        return keys + np.uint64(1 + index), 0

    def coupled_cost(self, m: int, groups: int) -> int:
        """Return the evaluations that `coupled` makes for one scenario."""
        return m if groups == 1 or self.sampler.extensible else 2 * m

    @property
    def _point_bytes(self) -> int:
        return self.dim * np.dtype(self.dtype).itemsize

    @property
    def _tile(self) -> int:
        """The number of points to work on at once."""
        room = _COMPILED_TILE_BYTES if isinstance(self.loss, CompiledLoss) else _TILE_BYTES
        return floor_power_of_two(min(max(room / self._point_bytes, 64), 2**15))

    def _tiles(self, n: int, m: int) -> Iterator[slice]:
        rows = max(self._tile // m, 1)
        # Rows that lie a large power of two apart in memory compete for the same cache lines.
        if rows >= 8 and self._tile >= 1024:
            rows -= max(128 // m, 1)
        return (slice(i, i + rows) for i in range(0, n, rows))

    def _shocks(self, keys: Keys, start: int, m: int) -> Array:
        """Do the work that is the same in any scenario, to shape (rows, keys, m)."""
        z = point_sets(self.sampler, keys, start, m, self.dim, self.dtype)
        if isinstance(self.loss, CompiledLoss):
            return self.loss.shocks(z)
        return z.transpose(2, 0, 1) if self.rotation is None else transform(self.rotation, z)

    def _samples(self, s: Array, shocks: Array) -> Array:
        check_interrupt()
        if isinstance(self.loss, CompiledLoss):
            return self.loss.given(s, shocks)
        # The copy lets a loss work in place on scenarios that are needed again.
        x = self.loss(s.copy(), shocks.transpose(1, 2, 0))
        return np.ascontiguousarray(_checks.returned("loss", x, shocks.shape[1:]))


def _checked(means: Array) -> Array:
    # Any NaN or infinity among the samples has reached their mean.
    if np.abs(_checks.all_finite("loss", means)).max(initial=0) > _LARGEST:
        raise ValueError(f"loss returned values past the limit of {_LARGEST:g}; rescale it")
    return means
