"""What each payoff pays on a simulated path."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from nestqmc import _checks
from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.paths.payoffs import Asian, Barrier, Digital, European, Lookback, Payoff

# Keeps a bridge without noise from dividing by zero.
_TINY = 1e-300
# So many deviations out, the normal density has underflowed, and a square could overflow.
_FARTHEST = 40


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
        cls, values: Array, h: Array | float, state: Array, variance: Array | None = None
    ) -> "Path":
        """Return the path through `values`, shape (steps + 1, n)."""
        return cls(values[:-1], values[1:], h, state, values[-1], variance)


def needs_bridge(payoff: Payoff) -> bool:
    """Say whether a payoff reads the path between grid points, and so needs `Path.variance`."""
    if isinstance(payoff, Asian):
        return not callable(payoff.strike)
    return isinstance(payoff, Lookback | Barrier)


def needs_uniforms(payoff: Payoff) -> bool:
    """Say whether a payoff samples the path between grid points, from one uniform a step."""
    return isinstance(payoff, Lookback)


def excess(payoff: Digital, s: Array) -> Array:
    """Return how far S is past the strike, on the side where a digital pays."""
    return _sign(payoff) * (s - payoff.strike)


@functools.singledispatch
def value(payoff: Payoff, path: Path, uniforms: Array | None) -> Array:
    """Return each path's payoff before discounting, shape (n,)."""
    raise NotImplementedError(f"{type(payoff).__name__} has no value")


@value.register
def _european(payoff: European, path: Path, uniforms: Array | None) -> Array:
    return _hinge(payoff, path.state.T if callable(payoff.strike) else path.final, payoff.strike)


@value.register
def _asian(payoff: Asian, path: Path, uniforms: Array | None) -> Array:
    def average(values: Array, power: int) -> Array:
        """Sum over the steps, each weighted by a power of its share of the time."""
        if isinstance(path.h, float):
            return values.sum(axis=0) / len(values) ** power
        return (values * (path.h / np.sum(path.h, axis=0)) ** power).sum(axis=0)

    mean = (average(path.start, 1) + average(path.end, 1)) / 2
    if path.variance is None or callable(payoff.strike):
        return _hinge(payoff, mean, payoff.strike)
    # The Brownian bridges add a normal term to the mean, which is integrated exactly.
    spread = np.sqrt(average(path.variance, 2) / 12) + _TINY
    gain = _sign(payoff) * (mean - payoff.strike)
    x = np.clip(gain, -_FARTHEST * spread, _FARTHEST * spread) / spread
    return gain * ndtr(x) + spread * normal_density(x)


@value.register
def _lookback(payoff: Lookback, path: Path, uniforms: Array | None) -> Array:
    spread = (path.end - path.start) ** 2
    if path.variance is not None and uniforms is not None:
        # The law of a Brownian bridge's extreme, inverted.
        spread -= 2 * path.variance * np.log(uniforms)
    lowest = (_sign(payoff) * (path.start + path.end) - np.sqrt(spread)).min(axis=0) / 2
    return np.maximum(_sign(payoff) * path.final - lowest, 0)


@value.register
def _barrier(payoff: Barrier, path: Path, uniforms: Array | None) -> Array:
    def clearance(s: Array) -> Array:
        return np.maximum(payoff.barrier - s if payoff.up else s - payoff.barrier, 0)

    product = clearance(path.start) * clearance(path.end)
    if path.variance is None:
        survival = (product > 0).all(axis=0)
    else:
        # The chance that a Brownian bridge stays clear is smooth in its ends.
        survival = (-np.expm1(-2 * product / np.maximum(path.variance, _TINY))).prod(axis=0)
    return _hinge(payoff, path.final, payoff.strike) * (
        1 - survival if payoff.knock_in else survival
    )


@value.register
def _digital(payoff: Digital, path: Path, uniforms: Array | None) -> Array:
    return (excess(payoff, path.final) > 0).astype(float)


def _sign(payoff: Payoff) -> float:
    return -1.0 if payoff.put else 1.0


def _hinge(payoff: Payoff, s: Array, strike: float | Callable[[Array], Array]) -> Array:
    if callable(strike):
        return _checks.returned("the payoff", strike(s.copy()), s.shape[:1])
    return np.maximum(_sign(payoff) * (s - strike), 0)
