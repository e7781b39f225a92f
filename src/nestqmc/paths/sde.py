"""Diffusions, and their Euler and Milstein steps.

Inside the package the paths are the last axis: states are (dim, n), increments (steps, noises, n).
"""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.execution import check_interrupt
from nestqmc.samplers import IID, cholesky_factor
from nestqmc.samplers.correlation import correlation_matrix

Coefficient = Callable[[Array, Array], Array]


@dataclass(frozen=True, kw_only=True)
class Jumps:
    """Jumps at Poisson times, simulated on a grid that is adapted to them.

    Parameters
    ----------
    rate : float or callable
        Jumps per unit time. ``rate(t, x)``, of shape (n,), makes it depend on the state: candidate
        times are then thinned, under a measure in which fine and coarse paths jump together.
    after : callable
        ``after(x, z)`` is the state after a jump, from states and standard normals, both (n, dim).
    max_rate : float, optional
        A bound on a rate that depends on the state. The weights' variance grows with it.
    """

    rate: float | Coefficient
    after: Callable[[Array, Array], Array]
    max_rate: float | None = None

    def __post_init__(self) -> None:
        _checks.function("after", self.after)
        if callable(self.rate):
            _checks.above("max_rate", self.max_rate)
        elif _checks.finite("rate", self.rate) < 0:
            raise ValueError(f"the jump rate must not be negative, not {self.rate}")

    @property
    def _candidate_rate(self) -> float:
        return (self.max_rate or 0.0) if callable(self.rate) else self.rate


@dataclass(frozen=True, kw_only=True)
class Process:
    """What every process has: a start, an end, and the rate at which payoffs are discounted."""

    initial: ArrayLike = 100.0
    maturity: float = 1.0
    rate: float = 0.0

    def __post_init__(self) -> None:
        _checks.above("maturity", self.maturity)
        _checks.finite("rate", self.rate)
        if self._start.ndim != 1 or not self._start.size or not np.isfinite(self._start).all():
            raise ValueError(
                f"initial must be a finite number or a list of them, not {self.initial!r}"
            )

    @functools.cached_property
    def _start(self) -> Array:
        return np.atleast_1d(np.asarray(self.initial, float))

    @property
    def _discount(self) -> float:
        return math.exp(-self.rate * self.maturity)


@dataclass(frozen=True, kw_only=True)
class Diffusion(Process, ABC):
    """A process dX = a(t, X)dt + b(t, X)dW, perhaps with jumps."""

    correlation: ArrayLike = 0.0
    jumps: Jumps | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.instance("jumps", self.jumps, Jumps, type(None))

    def _correlation(self, size: int) -> Array:
        return correlation_matrix(self.correlation, [f"W{i + 1}" for i in range(size)])

    @property
    @abstractmethod
    def _noises(self) -> int:
        """Number of independent Brownian motions."""

    @abstractmethod
    def _drift(self, t: Array | float, x: Array) -> Array:
        """Return a, shape (dim, n)."""

    @abstractmethod
    def _matrix(self, t: Array | float, x: Array) -> Array:
        """Return b on the independent Brownian motions, shape (dim, noises, n)."""

    def _bends(self, t: Array | float, x: Array, b: Array) -> Array:
        """Return the derivative of b along each of its columns j, shape (j, dim, noises, n)."""
        # b·√t has the units of the state, so this step is relative, whatever those are.
        step = 1e-7 * math.sqrt(self.maturity)
        return (
            np.array([self._matrix(t, x + step * b[:, j]) - b for j in range(self._noises)]) / step
        )

    def _step(
        self, t: Array | float, x: Array, h: Array | float, dw: Array, milstein: bool
    ) -> Array:
        """Take one step. Milstein's omits the Lévy areas, which cancel if the noise commutes."""
        b = self._matrix(t, x)
        after = x + self._drift(t, x) * h + np.einsum("ijn,jn->in", b, dw)
        if milstein:
            products = dw[:, None] * dw - np.eye(len(dw))[..., None] * h
            after += np.einsum("jikn,jkn->in", self._bends(t, x, b), products) / 2
        return after

    def _advance(self, x: Array | None, t: float, h: float, dw: Array, milstein: bool) -> Array:
        """Return the states (steps + 1, dim, n) from x at time t; by default from the start."""
        states = np.empty((len(dw) + 1, len(self._start), dw.shape[2]))
        states[0] = self._start[:, None] if x is None else x
        for k, increment in enumerate(dw):
            check_interrupt()
            states[k + 1] = self._step(t + k * h, states[k], h, increment, milstein)
        return checked(states)

    def _loadings(self, times: Array, states: Array, weights: Array) -> Array:
        """Return how weights·X loads on each Brownian motion, (steps, noises, n)."""
        pairs = zip(times, states, strict=True)
        return np.array([np.tensordot(weights, self._matrix(t, x), 1) for t, x in pairs])

    def _commutes(self) -> bool:
        """Say whether the noise commutes, judging by states along a few short paths."""
        if self._noises == 1:
            return True
        h = self.maturity / 64
        dw = math.sqrt(h) * IID().normal(8, self._noises, 16, seed=0)
        x = self._advance(None, 0, h, dw, milstein=False)[-1]
        bends = self._bends(8 * h, x, self._matrix(8 * h, x))
        sizes = np.abs(bends).max(axis=(0, 2, 3), keepdims=True)
        return bool((np.abs(bends - bends.swapaxes(0, 2)) <= 1e-4 * sizes).all())


def checked(states: Array) -> Array:
    """Return the states, unless a path has blown up. A payoff's comparison could hide that."""
    if not np.isfinite(states[-1]).all():
        raise _checks.NotFiniteError("a path blew up to NaN or infinity")
    return states


def call(name: str, f: Coefficient, t: Array | float, x: Array, shape: tuple[int, ...]) -> Array:
    """Call a user's function of times (n, 1) and states (n, dim), and check its shape."""
    times = np.broadcast_to(t, x.shape[1:])[:, None]
    return _checks.returned(name, f(times, x.T.copy(order="F")), shape)


@dataclass(frozen=True, kw_only=True)
class SDE(Diffusion):
    """Your own stochastic differential equation, dX = drift·dt + diffusion·dW.

    Parameters
    ----------
    initial : float or array_like
        X(0), of length dim.
    drift, diffusion : callable
        Take times (n, 1) and states (n, dim). `drift` returns (n, dim). `diffusion` returns
        (n, dim), one Brownian motion for each component, or a matrix (n, dim, noises).
    correlation : float or array_like
        Of the Brownian motions.
    maturity : float
    rate : float
        Payoffs are discounted at this rate.
    jumps : Jumps, optional

    Examples
    --------
    >>> import nestqmc as nq
    >>> sde = SDE(initial=1.0, drift=lambda t, x: -x, diffusion=lambda t, x: 0.1 * x)
    >>> mean = nq.estimate(sde, nq.paths.European(lambda x: x[:, 0]), rmse=1e-3, seed=0)
    >>> round(mean.value, 2)
    0.37
    """

    drift: Coefficient
    diffusion: Coefficient

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.function("drift", self.drift)
        _checks.function("diffusion", self.diffusion)

    @functools.cached_property
    def _shape(self) -> tuple[int, ...]:
        """The shape of `diffusion` for one path."""
        dim, n = len(self._start), len(self._start) + 2
        shape = np.shape(self.diffusion(np.zeros((n, 1)), np.tile(self._start, (n, 1))))
        return (dim, shape[2]) if len(shape) == 3 else (dim,)

    @functools.cached_property
    def _factor(self) -> Array:
        return cholesky_factor(self._correlation(self._noises))

    @property
    def _noises(self) -> int:
        return self._shape[-1]

    def _drift(self, t: Array | float, x: Array) -> Array:
        return call("drift", self.drift, t, x, x.T.shape).T

    def _matrix(self, t: Array | float, x: Array) -> Array:
        b = call("diffusion", self.diffusion, t, x, (x.shape[1], *self._shape))
        if b.ndim == 2:
            return b.T[:, None] * self._factor[..., None]
        return np.einsum("nij,jk->ikn", b, self._factor)
