"""Euler and Milstein steps of a diffusion.

Inside the package the paths are the last axis: states are (dim, n), increments (steps, noises, n).
"""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextvars import ContextVar

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.execution import check_interrupt
from nestqmc.paths.coefficients import evaluated
from nestqmc.paths.sde import SDE, Coefficient, Diffusion, initial_state, noise_correlation
from nestqmc.samplers import cholesky_factor

# A forward difference is most accurate over about the square root of the rounding error.
_DIFFERENCE_STEP, _SINGLE_DIFFERENCE_STEP = 1e-7, 1e-3
# A time this near the start of a piece of the grid, in pieces, falls short of it only by rounding.
_ROUNDING = 1e-9

_LENIENT = ContextVar("lenient", default=False)


class Dynamics(ABC):
    """How a diffusion moves between jumps. Building one calls none of the user's functions.

    A subclass owes `drift`, `step` and `loadings`, and may replace `advance` by a faster loop.

    Attributes
    ----------
    process : Diffusion
    start : ndarray, shape (dim,)
    noises : int
        Number of independent Brownian motions.
    """

    def __init__(self, process: Diffusion, noises: int) -> None:
        self.process, self.start, self.noises = process, initial_state(process), noises

    @abstractmethod
    def drift(self, t: Array | float, x: Array) -> Array:
        """Return a, shape (dim, n)."""

    @abstractmethod
    def step(
        self, t: Array | float, x: Array, h: Array | float, dw: Array, milstein: bool
    ) -> Array:
        """Take one step. Milstein's omits the Lévy areas, which cancel if the noise commutes."""

    @abstractmethod
    def loadings(self, times: Array, states: Array, weights: Array) -> Array:
        """Return how weights·X loads on each Brownian motion, (steps, noises, n)."""

    def durations(self, h: float, steps: int) -> Array | float:
        """Return how long each of a whole path's steps really lasts: h, or shape (steps, 1)."""
        return h

    def advance(self, x: Array | None, t: float, h: float, dw: Array, milstein: bool) -> Array:
        """Return the states (steps + 1, dim, n) from x at time t; by default from the start."""
        states = np.empty((len(dw) + 1, len(self.start), dw.shape[2]))
        states[0] = self.start[:, None] if x is None else x
        for k, increment in enumerate(dw):
            check_interrupt()
            states[k + 1] = self.step(t + k * h, states[k], h, increment, milstein)
        return checked(states)


class SDEDynamics(Dynamics):
    """Steps on the user's coefficients, where `diffusion` returns `shape` for each path."""

    process: SDE

    def __init__(self, process: SDE, shape: tuple[int, ...], single: bool = False) -> None:
        super().__init__(process, shape[-1])
        self.shape = shape
        self.difference = _SINGLE_DIFFERENCE_STEP if single else _DIFFERENCE_STEP
        self.factor = cholesky_factor(noise_correlation(process, self.noises))

    def drift(self, t: Array | float, x: Array) -> Array:
        """Return the user's drift."""
        return call("drift", self.process.drift, t, x, x.T.shape).T

    def matrix(self, t: Array | float, x: Array) -> Array:
        """Return b on the independent Brownian motions, shape (dim, noises, n)."""
        b = call("diffusion", self.process.diffusion, t, x, (x.shape[1], *self.shape))
        if b.ndim == 2:
            return b.T[:, None] * self.factor[..., None]
        return np.einsum("nij,jk->ikn", b, self.factor)

    def bends(self, t: Array | float, x: Array, b: Array) -> Array:
        """Return the derivative of b along each of its columns j, shape (j, dim, noises, n)."""
        # b·√t has the units of the state, so this step is relative, whatever those are.
        step = self.difference * math.sqrt(self.process.maturity)
        return np.array([self.matrix(t, x + step * b[:, j]) - b for j in range(self.noises)]) / step

    def step(
        self, t: Array | float, x: Array, h: Array | float, dw: Array, milstein: bool
    ) -> Array:
        """Take one step, with Milstein's derivatives from differences."""
        b = self.matrix(t, x)
        after = x + self.drift(t, x) * h + np.einsum("ijn,jn->in", b, dw)
        if milstein:
            products = dw[:, None] * dw - np.eye(len(dw))[..., None] * h
            after += np.einsum("jikn,jkn->in", self.bends(t, x, b), products) / 2
        return after

    def loadings(self, times: Array, states: Array, weights: Array) -> Array:
        """Return weights·b at each step."""
        pairs = zip(times, states, strict=True)
        return np.array([np.tensordot(weights, self.matrix(t, x), 1) for t, x in pairs])


class UnevenDynamics(SDEDynamics):
    """An SDE on a clock whose equal steps fall on `dates`, which run from 0 to maturity."""

    def __init__(
        self, process: SDE, shape: tuple[int, ...], single: bool, dates: tuple[float, ...]
    ) -> None:
        super().__init__(process, shape, single)
        self.dates, self.piece = np.array(dates), process.maturity / (len(dates) - 1)
        self.paces = np.diff(self.dates) / self.piece

    def _read_clock(self, t: Array | float) -> tuple[Array, Array]:
        """Return the real time, and how fast it passes."""
        k = np.minimum(np.asarray(t / self.piece + _ROUNDING, int), len(self.paces) - 1)
        return self.dates[k] + self.paces[k] * np.maximum(t - k * self.piece, 0), self.paces[k]

    def drift(self, t: Array | float, x: Array) -> Array:
        """Return the drift for a unit of the clock's time."""
        time, pace = self._read_clock(t)
        return pace * super().drift(time, x)

    def matrix(self, t: Array | float, x: Array) -> Array:
        """Return b on Brownian motions that run on the clock."""
        time, pace = self._read_clock(t)
        return np.sqrt(pace) * super().matrix(time, x)

    def durations(self, h: float, steps: int) -> Array:
        """Return the steps' lengths in real time."""
        return h * self._read_clock(h * np.arange(steps))[1][:, None]


@contextlib.contextmanager
def leniently() -> Iterator[None]:
    """Let paths blow up, as a pilot's may on a coarse grid or far out in a tail."""
    token = _LENIENT.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _LENIENT.reset(token)


def checked(states: Array) -> Array:
    """Return the states, unless a path has blown up. A payoff's comparison could hide that."""
    if not (_LENIENT.get() or np.isfinite(states[-1]).all()):
        raise _checks.NotFiniteError("a path blew up to NaN or infinity")
    return states


def call(name: str, f: Coefficient, t: Array | float, x: Array, shape: tuple[int, ...]) -> Array:
    """Call a user's function of times (n, 1) and states (n, dim), and check its shape."""
    times = np.broadcast_to(t, x.shape[1:])[:, None]
    return evaluated(name, f, times, x.T, shape)
