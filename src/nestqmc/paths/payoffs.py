"""Payoffs on S, the weighted sum of a path's components; by default their mean."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np
from scipy.special import ndtr

from nestqmc import _checks
from nestqmc._normal import normal_density
from nestqmc._types import Array


@dataclass(frozen=True)
class Path:
    """S on each step of a grid, shape (steps, n). A jump sets an end apart from the next start."""

    start: Array
    end: Array
    h: Array | float
    # The whole state at maturity, (dim, n), and S there.
    state: Array
    final: Array
    # The variance of S over each step, with which a Brownian bridge fills it in; None if none does.
    variance: Array | None = None

    @classmethod
    def on_grid(
        cls, values: Array, h: float, state: Array, variance: Array | None = None
    ) -> "Path":
        """Return the path through `values`, shape (steps + 1, n)."""
        return cls(values[:-1], values[1:], h, state, values[-1], variance)


@dataclass(frozen=True)
class Payoff(ABC):
    """A function of a path. The process discounts it."""

    _: KW_ONLY
    weights: Sequence[float] | None = None
    put: bool = False

    # Whether it reads the path between grid points, and whether it needs uniforms to.
    _continuous: ClassVar[bool] = False
    _random: ClassVar[bool] = False

    def __post_init__(self) -> None:
        _checks.instance("put", self.put, bool)
        if not callable(strike := getattr(self, "strike", 0)):
            _checks.finite("strike", strike)

    @abstractmethod
    def _value(self, path: Path, uniforms: Array | None) -> Array:
        """Return each path's payoff."""

    def _weights(self, dim: int) -> Array:
        weights = np.full(dim, 1 / dim) if self.weights is None else np.asarray(self.weights, float)
        if weights.shape != (dim,) or not np.isfinite(weights).all():
            raise ValueError(f"weights must be {dim} finite numbers, one for each component")
        return weights

    @property
    def _sign(self) -> float:
        return -1.0 if self.put else 1.0

    def _hinge(self, s: Array, strike: float | Callable[[Array], Array]) -> Array:
        if callable(strike):
            return _checks.returned("the payoff", strike(s.copy()), s.shape[:1])
        return np.maximum(self._sign * (s - strike), 0)


@dataclass(frozen=True)
class European(Payoff):
    """A call on S at maturity, or with ``put=True`` a put.

    In place of the strike, a function of the final states (n, dim) gives any payoff, (n,).
    """

    strike: float | Callable[[Array], Array]

    def _value(self, path: Path, uniforms: Array | None) -> Array:
        return self._hinge(path.state.T if callable(self.strike) else path.final, self.strike)


@dataclass(frozen=True)
class Asian(Payoff):
    """A call or put on the continuous mean of S. A function of that mean may replace `strike`."""

    strike: float | Callable[[Array], Array]

    @property
    def _continuous(self) -> bool:  # type: ignore[override]
        return not callable(self.strike)

    def _value(self, path: Path, uniforms: Array | None) -> Array:
        def average(values: Array, power: int) -> Array:
            """Sum over the steps, each weighted by a power of its share of the time."""
            if isinstance(path.h, float):
                return values.sum(axis=0) / len(values) ** power
            return (values * (path.h / np.sum(path.h, axis=0)) ** power).sum(axis=0)

        mean = (average(path.start, 1) + average(path.end, 1)) / 2
        if path.variance is None or callable(self.strike):
            return self._hinge(mean, self.strike)
        # The Brownian bridges add a normal term to the mean, which is integrated exactly.
        spread = np.sqrt(average(path.variance, 2) / 12) + 1e-300
        excess = self._sign * (mean - self.strike)
        x = np.clip(excess, -40 * spread, 40 * spread) / spread
        return excess * ndtr(x) + spread * normal_density(x)


@dataclass(frozen=True)
class Lookback(Payoff):
    """S at maturity less its continuous minimum; with ``put=True``, its maximum less S."""

    _continuous = _random = True

    def _value(self, path: Path, uniforms: Array | None) -> Array:
        spread = (path.end - path.start) ** 2
        if path.variance is not None and uniforms is not None:
            # The law of a Brownian bridge's extreme, inverted.
            spread -= 2 * path.variance * np.log(uniforms)
        lowest = (self._sign * (path.start + path.end) - np.sqrt(spread)).min(axis=0) / 2
        return np.maximum(self._sign * path.final - lowest, 0)


@dataclass(frozen=True)
class Barrier(Payoff):
    """A call or put that is knocked out, or in, when S ever reaches the barrier.

    The barrier is watched from above, or with ``up=True`` from below.
    """

    strike: float
    barrier: float
    _: KW_ONLY
    up: bool = False
    knock_in: bool = False

    _continuous = True

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.finite("barrier", self.barrier)

    def _value(self, path: Path, uniforms: Array | None) -> Array:
        def clearance(s: Array) -> Array:
            return np.maximum(self.barrier - s if self.up else s - self.barrier, 0)

        product = clearance(path.start) * clearance(path.end)
        if path.variance is None:
            survival = (product > 0).all(axis=0)
        else:
            # The chance that a Brownian bridge stays clear is smooth in its ends.
            survival = (-np.expm1(-2 * product / np.maximum(path.variance, 1e-300))).prod(axis=0)
        return self._hinge(path.final, self.strike) * (1 - survival if self.knock_in else survival)


@dataclass(frozen=True)
class Digital(Payoff):
    """Pays 1 if S ends above the strike; with ``put=True``, below it."""

    strike: float

    def _excess(self, s: Array) -> Array:
        return self._sign * (s - self.strike)

    def _value(self, path: Path, uniforms: Array | None) -> Array:
        return (self._excess(path.final) > 0).astype(float)
