"""Correlated geometric Brownian motion, on the compiled kernel."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.kernels import steps
from nestqmc.paths.dynamics import Dynamics, checked
from nestqmc.paths.sde import Diffusion, Jumps, initial_state, noise_correlation
from nestqmc.samplers import pca_factor


@dataclass(frozen=True, kw_only=True)
class GBM(Diffusion):
    """Assets with dS = (rate − dividend)·S·dt + volatility·S·dW.

    Parameters
    ----------
    initial : float or array_like
        The spots. Their number is the number of assets. If they are a Series or a dict, other
        labelled arguments and a payoff's weights are matched to their labels.
    volatility, dividend : float or array_like
    correlation : float or array_like
    maturity, rate : float
    jumps : Jumps, optional
        The drift is not compensated for them; `merton` does that.

    Examples
    --------
    >>> import nestqmc as nq
    >>> stock = GBM(volatility=0.2, rate=0.05)
    >>> call = nq.estimate(stock, nq.paths.European(100), rmse=1e-3, seed=0)
    >>> round(call.value, 2)
    10.45
    """

    volatility: ArrayLike
    dividend: ArrayLike = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if (_per_asset(self, "volatility") < 0).any():
            raise ValueError(f"volatility must not be negative, not {self.volatility!r}")
        _per_asset(self, "dividend")
        noise_correlation(self, len(initial_state(self)))


def _per_asset(process: GBM, name: str) -> Array:
    values, dim = _checks.reals(name, getattr(process, name)), len(initial_state(process))
    if values.shape not in ((), (dim,)) or not np.isfinite(values).all():
        raise ValueError(f"{name} must be one finite number, or {dim} of them, like initial")
    return np.full(dim, values)


class GBMDynamics(Dynamics):
    """Steps in closed form. The noise always commutes.

    Attributes
    ----------
    growth, variance : ndarray, shape (dim,)
        Of each asset's return, per unit time.
    """

    def __init__(self, process: GBM) -> None:
        volatility = _per_asset(process, "volatility")
        super().__init__(process, len(volatility))
        self.growth, self.variance = process.rate - _per_asset(process, "dividend"), volatility**2
        # Scaling after the factorisation keeps paths smooth in the volatility, as vega needs.
        self.factor = volatility[:, None] * pca_factor(noise_correlation(process, self.noises))

    def shocks(self, dw: Array) -> Array:
        """Return the random part of each asset's return."""
        return self.factor @ dw if self.noises > 1 else self.factor[0, 0] * dw

    def drift(self, t: Array | float, x: Array) -> Array:
        """Return the prices times their growth."""
        return self.growth[:, None] * x

    def step(
        self, t: Array | float, x: Array, h: Array | float, dw: Array, milstein: bool
    ) -> Array:
        """Take one step, whose length may differ from path to path."""
        shock = self.factor @ dw
        correction = milstein * (shock**2 - self.variance[:, None] * h) / 2
        return x * (1 + self.growth[:, None] * h + shock + correction)

    def loadings(self, times: Array, states: Array, weights: Array) -> Array:
        """Return the loadings of all steps from one product."""
        matrix = self.factor.T * weights
        return matrix @ states if self.noises > 1 else matrix[0, 0] * states

    def advance(self, x: Array | None, t: float, h: float, dw: Array, milstein: bool) -> Array:
        """Return the states, from the compiled kernel."""
        if x is None:
            x = np.repeat(self.start[:, None], dw.shape[2], axis=1)
        x, shocks = np.ascontiguousarray(x), np.ascontiguousarray(self.shocks(dw))
        return checked(steps.gbm(x, self.growth, self.variance, float(h), shocks, milstein))


def _lognormal_jump(mean: float, spread: float, x: Array, z: Array) -> Array:
    return x * np.exp(mean + spread * z)


def merton(
    *,
    volatility: float,
    jump_rate: float,
    jump_mean: float,
    jump_volatility: float,
    initial: float = 100.0,
    maturity: float = 1.0,
    rate: float = 0.0,
) -> GBM:
    """Return Merton's risk-neutral jump diffusion, whose log-jumps are normal."""
    mean, spread = (
        _checks.finite("jump_mean", jump_mean),
        _checks.finite("jump_volatility", jump_volatility),
    )
    jump_rate = _checks.plain(jump_rate)
    jumps = Jumps(rate=jump_rate, after=functools.partial(_lognormal_jump, mean, spread))
    compensator = jump_rate * math.expm1(mean + spread**2 / 2)
    return GBM(
        initial=initial,
        volatility=volatility,
        dividend=compensator,
        maturity=maturity,
        rate=rate,
        jumps=jumps,
    )
