"""Inner sample means, computed one cache-sized tile of points at a time.

For a log mean, the loss returns log X and the result is the logarithm of the mean of X.
"""

import functools
import math
import zlib
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array, Keys
from nestqmc.execution import check_interrupt
from nestqmc.execution.pieces import CallSize, spread
from nestqmc.kernels.linalg import transform
from nestqmc.kernels.sums import row_means
from nestqmc.nested.problem import CompiledLoss, SteppedLoss, evaluate
from nestqmc.samplers import Sampler
from nestqmc.samplers.base import other_keys, point_sets
from nestqmc.samplers.reflections import Reflections, Rotation

# The logarithm of a mean of fewer points than this is badly biased, and may well be −inf.
LEAST_LOGGED = 16
# A mean that is still zero on this many times the points that a typical scenario needs is taken to
# be exactly zero. A fixed limit would reject the tail scenarios of a problem whose X is often zero.
_ALL_ZERO_FACTOR = 2**13
_ALL_ZERO = (
    "loss returned −inf at all {} inner points of a scenario, so its g has no finite value; keep X "
    "above zero somewhere in every scenario"
)
MAX_INNER_SIZE = 2**24
# Sums of fourth powers must not overflow.
LARGEST_LOSS = 1e70
# A compiled loss makes no temporaries, and is so fast that small tiles would be mostly overhead.
_COMPILED_TILE_BYTES, _TILE_BYTES = 2**21, 2**19
# A Python loop over time steps needs large batches: so many points, within so many bytes.
_STEPPED_TILE, _STEPPED_TILE_BYTES = 2**12, 2**23
# Fixed points that take more memory than this are made again for each use.
_HELD_BYTES = 2**24

# BLAS rounds a rotated point alike in any product whose width is a multiple of this.
_ROTATED_TOGETHER = 128


def empty_mean(height: Array, size: int) -> Array:
    """Return a finite substitute for log 0: the log mean if one sample were half a typical X.

    Such means grow rare as the size grows, so the levels remove this bias with the rest.
    """
    return height - math.log(2 * size)


def log_means(logs: Array) -> Array:
    """Return the logarithm of each row's mean."""
    with np.errstate(all="ignore"):
        top = logs.max(axis=1, keepdims=True)
        top[np.isneginf(top)] = 0
        return top[:, 0] + np.log(row_means(np.exp(logs - top)))


def finite_logs(means: Array, height: Array | None, size: int, least: int) -> Array:
    """Return logarithms of means of `size` samples, with `empty_mean` in place of any −inf.

    `least` is the number of samples that a typical scenario needs.
    """
    if not (empty := np.isneginf(means)).any():
        return means
    if height is None or size >= _ALL_ZERO_FACTOR * least:
        raise ValueError(_ALL_ZERO.format(size))
    return np.where(empty, empty_mean(height, size), means)


def nan_on_error(
    function: Callable[..., Array], *arrays: Array, shape: tuple[int, ...] = ()
) -> Array:
    """Return the function's values, or NaN of that shape for each row if it raises an error."""
    try:
        with np.errstate(all="ignore"):
            return function(*arrays)
    except CancelledError:
        raise
    except Exception:
        return np.full((len(arrays[0]), *shape), np.nan)


@dataclass(frozen=True)
class Inner:
    """A loss and the points at which it is averaged. A scenario's key selects its point set."""

    loss: Callable[[Array, Array], Array]
    dim: int
    sampler: Sampler
    dtype: Any = np.float64
    rotation: Rotation | None = None
    calls: CallSize = field(default_factory=CallSize)
    # Whether a failure of the loss gives NaN and no error. Pilots set it, since they sample further
    # into the tails than a run does.
    lenient: bool = False
    # The shape of one sample, which ends the shape of every mean.
    each: tuple[int, ...] = ()
    # Whether samples and means are logarithms.
    log: bool = False
    # A pilot may have found that a mean of logarithms needs more points than usual.
    fewest: int = 0
    # A typical value of each output's log X, where X is not zero.
    height: Array | None = None
    # What one evaluation adds to the cost.
    price: float = 1
    # Maps vector means to the one number that is returned in their place.
    link: Callable[[Array], Array] | None = None

    @property
    def least(self) -> int:
        """The fewest points that make a useful mean."""
        return max(LEAST_LOGGED, self.fewest) if self.log else 1

    @property
    def overhead(self) -> int:
        """The extra evaluations that each call makes in a scenario, apart from its inner points."""
        return 0

    def unlinked(self) -> "Inner":
        """Return the same, with means that stay vectors."""
        return replace(self, link=None) if self.link else self

    def rotated(self, rotation: Rotation) -> "Inner":
        """Return the same in rotated coordinates."""
        if isinstance(self.loss, CompiledLoss):
            return replace(self, loss=self.loss.rotated(rotation), rotation=rotation)
        return replace(self, rotation=rotation)

    def extended(self, dim: int) -> "Inner":
        """Return the same with further normals, which are neither rotated nor weighted."""
        return replace(self, dim=dim)

    def means(self, s: Array, keys: Keys, size: int, groups: int = 1, start: int = 0) -> Array:
        """Average the loss over consecutive groups of `size` points, to shape (n, groups)."""
        return self.read(self._means(s, keys, size, groups, start), size)

    def _means(self, s: Array, keys: Keys, size: int, groups: int, start: int = 0) -> Array:
        means = functools.partial(self._call_means, size, groups, start)
        return self._spread(means, (s, keys), size * groups, f"{groups} {start}")

    def read(self, means: Array, size: int) -> Array:
        """Return means of `size` points, with any −inf replaced and any link applied."""
        if self.log and not self.lenient:
            means = finite_logs(means, self.height, size, self.least)
        return self.linked(means)

    def on_fixed_points(self, keys: Keys, size: int, start: int = 0) -> "FixedPoints":
        """Return the inner mean on point sets that serve many scenarios, and so are made once."""
        return FixedPoints(self, keys, size, start)

    def coupled(self, s: Array, keys: Keys, m: int, groups: int) -> tuple[Array, Array]:
        """Return the mean of m points, (n,), and `groups` means of m / groups points each."""
        size = m // groups
        if groups == 1 or self.sampler.extensible:
            coarse = self._means(s, keys, size, groups)
            return self.read(self.average(coarse), m), self.read(coarse, size)
        coarse = np.hstack(
            [self.means(s, self.part(keys, j, size)[0], size) for j in range(groups)]
        )
        return self.means(s, keys, m)[:, 0], coarse

    def part(self, keys: Keys, index: int, size: int) -> tuple[Keys, int]:
        """Return the keys and the first point of one of the coarse estimates' point sets."""
        if self.sampler.extensible:
            return keys, index * size
        # Part of such a set is not distributed like a smaller set, so the sum would not telescope.
        return other_keys(self.sampler, keys, 1 + index), 0

    def coupled_cost(self, m: int, groups: int) -> float:
        """Return what `coupled` costs for one scenario."""
        if groups == 1 or self.sampler.extensible:
            return self.cost(m // groups, groups)
        return self.cost(m) + groups * self.cost(m // groups)

    def cost(self, size: int, groups: int = 1) -> float:
        """Return what `means` costs for one scenario."""
        whole = size * groups <= self.tile or not self.sampler.extensible
        calls = 1 if whole else groups * -(-size // self.tile)
        return self.price * (size * groups + calls * self.overhead)

    def average(self, x: Array) -> Array:
        """Return the mean of each row of samples, or of equal parts' means."""
        if not (self.each or self.log):
            return row_means(x)
        rows = np.ascontiguousarray(np.moveaxis(x, 1, -1), float).reshape(-1, x.shape[1])
        return (log_means if self.log else row_means)(rows).reshape(len(x), *self.each)

    def linked(self, means: Array) -> Array:
        """Return the link of vector means, if there is one."""
        if self.link is None:
            return means
        rows = means.reshape(-1, *self.each)
        known = np.isfinite(rows).all(axis=1)
        values = np.full(len(rows), np.nan)
        values[known] = self.link(rows[known]) if known.any() else 0
        return values.reshape(means.shape[:-1])

    @functools.cached_property
    def _compiled(self) -> CompiledLoss | None:
        return self.loss if isinstance(self.loss, CompiledLoss) else None

    @functools.cached_property
    def _point_bytes(self) -> int:
        return self.dim * np.dtype(self.dtype).itemsize

    @functools.cached_property
    def tile(self) -> int:
        """The number of points to work on at once."""
        if isinstance(self.loss, SteppedLoss):
            return floor_power_of_two(min(_STEPPED_TILE_BYTES / self._point_bytes, _STEPPED_TILE))
        room = _COMPILED_TILE_BYTES if self._compiled else _TILE_BYTES
        return floor_power_of_two(
            min(max(room / max(self._point_bytes, 8 * math.prod(self.each)), 64), 2**15)
        )

    def _spread(
        self, function: Callable[..., Array], arrays: tuple[Array, ...], m: int, label: str
    ) -> Array:
        """Apply a function to scenarios of m points each, a call's worth of them at a time."""
        rows = max(self.tile // m, 1)
        # Rows that lie a large power of two apart in memory compete for the same cache lines.
        if rows >= 8 and self.tile >= 1024:
            rows -= max(128 // m, 1)

        def identity() -> str:
            turn = b"" if self.rotation is None else self.rotation.tobytes()
            points = f"{self.sampler!r} {np.dtype(self.dtype)} {zlib.crc32(turn)} {self._law()}"
            return f"{label} {m} {points}" + f" {self.dim}" * isinstance(self.loss, SteppedLoss)

        call = min(rows, self.calls.rows(len(arrays[0]), m))
        # A compiled loss's shocks round by batch, so they are made for one call at a time.
        most = call if self._compiled else rows
        cost = self.price * (m + self.overhead)
        means = spread(functools.partial(function, call), arrays, call, cost, identity, most)
        return means if self.lenient else _checked(means, self.log)

    def _call_means(
        self, size: int, groups: int, start: int, call: int, rows: tuple[Array, ...]
    ) -> Array:
        (s, keys), tile = rows, self.tile
        if size * groups <= tile or not self.sampler.extensible:
            x = self._samples(s, self._shocks(keys, start, size * groups), call)
            return self.average(x.reshape(-1, size, *self.each)).reshape(-1, groups, *self.each)
        out = np.full((len(s), groups, *self.each), -np.inf if self.log else 0.0)
        for i, group in np.ndindex(len(s), groups):
            for done in range(0, size, tile):
                m = min(tile, size - done)
                shocks = self._shocks(keys[i : i + 1], start + group * size + done, m)
                part = self.average(self._samples(s[i : i + 1], shocks, 1))[0]
                if self.log:
                    out[i, group] = np.logaddexp(out[i, group], part + math.log(m / size))
                else:
                    out[i, group] += part * (m / size)
        return out

    def _shocks(self, keys: Keys, start: int, m: int) -> Array:
        """Return the normals after any scenario-independent transform, shape (rows, keys, m)."""
        return self._shocks_of(point_sets(self.sampler, keys, start, m, self.dim, self.dtype))

    def _law(self) -> str:
        """Return text that identifies the law of the points, if it is not the standard normal."""
        return ""

    def _shocks_of(self, z: Array) -> Array:
        if self._compiled:
            return self._compiled.shocks(z)
        if (rotation := self.rotation) is None:
            return z.transpose(2, 0, 1)
        rotated_dim = len(rotation.left if isinstance(rotation, Reflections) else rotation)
        if rotated_dim == self.dim:
            return _rotated(rotation, z)
        return np.concatenate(
            [_rotated(rotation, z[..., :rotated_dim]), z.transpose(2, 0, 1)[rotated_dim:]]
        )

    def _samples(self, s: Array, shocks: Array, call: int) -> Array:
        """Return samples of X, from one call of the loss for each `call` scenarios."""
        once = (
            functools.partial(nan_on_error, self._evaluate, shape=shocks.shape[2:] + self.each)
            if self.lenient
            else self._evaluate
        )
        if len(s) <= call:
            return once(s, shocks)
        parts = (slice(i, i + call) for i in range(0, len(s), call))
        return np.concatenate([np.array(once(s[x], shocks[:, x].copy())) for x in parts])

    def _evaluate(self, s: Array, shocks: Array) -> Array:
        check_interrupt()
        if self._compiled:
            return self._compiled.given(s, shocks)
        z = shocks.transpose(1, 2, 0)
        return np.ascontiguousarray(
            evaluate(
                "loss", self.loss, s, z, checked=not self.lenient, each=self.each, log=self.log
            ),
            float if self.lenient else None,
        )


class FixedPoints:
    """Maps scenarios, and the number of each one's point set, to inner means."""

    def __init__(self, inner: Inner, keys: Keys, size: int, start: int) -> None:
        self.inner, self.keys, self.size, self.start = inner, keys, size, start
        self._held: Array | None = None
        self._label = f"{start} {zlib.crc32(keys.tobytes())}"
        self._fits = size <= inner.tile and len(keys) * size * inner._point_bytes <= _HELD_BYTES

    def __call__(self, s: Array, sets: Array) -> Array:
        """Return shape (n,)."""
        inner, keys, size = self.inner, self.keys, self.size
        if not self._fits:
            return inner.means(s, keys[sets], size, start=self.start)[:, 0]
        return inner.read(inner._spread(self._call_means, (s, sets), size, self._label), size)

    def _call_means(self, call: int, rows: tuple[Array, ...]) -> Array:
        s, sets = rows
        if self._held is None:
            self._held = self.inner._shocks(self.keys, self.start, self.size)
        return self.inner.average(self.inner._samples(s, self._held.take(sets, axis=1), call))

    def __reduce__(self) -> tuple[Any, ...]:
        # Points are quicker to make again than to send.
        return FixedPoints, (self.inner, self.keys, self.size, self.start)


def _rotated(rotation: Rotation, z: Array) -> Array:
    """Rotate points (n, m, dim) to (dim, n, m), each to the same bits in a call of any size."""
    if isinstance(rotation, Reflections):
        along = _rotated(rotation.right, z).transpose(1, 2, 0)
        moves = _rotated(rotation.left, along)
        return np.subtract(z.transpose(2, 0, 1), moves, out=moves)
    n, m, dim = z.shape
    if not (spare := -(n * m) % _ROTATED_TOGETHER):
        return transform(rotation, z)
    padded = np.zeros((dim, n * m + spare))
    padded[:, : n * m] = z.reshape(-1, dim).T
    return transform(rotation, padded.T[None])[:, 0, : n * m].reshape(-1, n, m).copy()


def _checked(means: Array, log: bool) -> Array:
    tested = np.where(np.isneginf(means), 0, means) if log else means
    # Any NaN or infinity among the samples has reached their mean.
    if not np.abs(tested).max(initial=0) <= LARGEST_LOSS:
        _checks.all_finite("loss", tested)
        raise ValueError(f"loss returned values past the limit of {LARGEST_LOSS:g}; rescale it")
    return means
