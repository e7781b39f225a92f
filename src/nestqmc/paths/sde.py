"""Processes as the user states them. What they do is in `dynamics`, `gbm` and `levy`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.paths import assets, coefficients
from nestqmc.samplers.correlation import correlation_matrix

Coefficient = Callable[[Array, Array], Array]

# The fields that may hold a value for each component. The first with labels sets their order.
_PER_COMPONENT = ("initial", "volatility", "dividend", "drift", "diffusion", "correlation")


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
        _checks.normalise(self)
        _checks.function("after", self.after)
        if callable(self.rate):
            _checks.above("max_rate", self.max_rate)
        elif _checks.finite("rate", self.rate) < 0:
            raise ValueError(f"the jump rate must not be negative, not {self.rate}")


def candidate_rate(jumps: Jumps) -> float:
    """Return the rate of the times at which a path may jump."""
    return (jumps.max_rate or 0.0) if callable(jumps.rate) else jumps.rate


@dataclass(frozen=True, kw_only=True)
class Process:
    """What every process has: a start, an end, and the rate at which payoffs are discounted."""

    initial: ArrayLike = 100.0
    maturity: float = 1.0
    rate: float = 0.0

    def __post_init__(self) -> None:
        _checks.normalise(self)
        given = {name: getattr(self, name) for name in _PER_COMPONENT if hasattr(self, name)}
        for name, value in assets.in_one_order(given).items():
            object.__setattr__(self, name, value)
        _checks.above("maturity", self.maturity)
        _checks.finite("rate", self.rate)
        start = initial_state(self)
        if start.ndim != 1 or not start.size or not np.isfinite(start).all():
            raise ValueError(
                f"initial must be a finite number or a list of them, not {self.initial!r}"
            )


def initial_state(process: Process) -> Array:
    """Return X(0), shape (dim,)."""
    return np.atleast_1d(_checks.reals("initial", process.initial))


def discount_factor(process: Process) -> float:
    """Return today's value of 1 at maturity."""
    return math.exp(-process.rate * process.maturity)


@dataclass(frozen=True, kw_only=True)
class Diffusion(Process):
    """A process dX = a(t, X)dt + b(t, X)dW, perhaps with jumps.

    A subclass owes a `Dynamics`, and a case in `plan.dynamics_of` that builds it.
    """

    correlation: ArrayLike = 0.0
    jumps: Jumps | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.instance("jumps", self.jumps, Jumps, type(None))


def noise_correlation(process: Diffusion, noises: int) -> Array:
    """Return the checked correlation matrix of the Brownian motions."""
    labels = getattr(process.correlation, "labels", ())
    names = list(map(str, labels)) if len(labels) == noises else assets.noise_names(noises)
    return correlation_matrix(process.correlation, names)


def has_jumps(process: Process) -> bool:
    """Say whether paths can jump, as those of every process but a plain diffusion do."""
    return not isinstance(process, Diffusion) or process.jumps is not None


@dataclass(frozen=True, kw_only=True)
class SDE(Diffusion):
    """Your own stochastic differential equation, dX = drift·dt + diffusion·dW.

    Parameters
    ----------
    initial : float or array_like
        X(0), of length dim. If it is a Series or a dict, other labelled arguments and a payoff's
        weights are matched to its labels.
    drift, diffusion : callable, float or array_like
        Take times (n, 1) and states (n, dim). `drift` returns (n, dim). `diffusion` returns
        (n, dim), one Brownian motion for each component, or a matrix (n, dim, noises).
        A constant may be returned, or given in place of the function: a number for every
        component, shape (dim,), or for `diffusion` a matrix (dim, noises).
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
        names = "drift", "diffusion"
        for name in names:
            object.__setattr__(self, name, coefficients.as_given(getattr(self, name)))
        super().__post_init__()
        dim = len(initial_state(self))
        for name in names:
            object.__setattr__(self, name, coefficients.as_function(name, getattr(self, name), dim))
