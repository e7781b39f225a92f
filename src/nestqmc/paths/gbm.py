"""Correlated geometric Brownian motion, on the compiled kernel."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.kernels import steps
from nestqmc.paths.sde import Diffusion, Jumps, checked
from nestqmc.samplers import pca_factor


@dataclass(frozen=True, kw_only=True)
class GBM(Diffusion):
    """Assets with dS = (rate − dividend)·S·dt + volatility·S·dW.

    Parameters
    ----------
    initial : float or array_like
        The spots. Their number is the number of assets.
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
        if (self._each("volatility") < 0).any():
            raise ValueError(f"volatility must not be negative, not {self.volatility!r}")
        self._each("dividend")
        self._correlation(self._noises)

    def _each(self, name: str) -> Array:
        values = np.asarray(getattr(self, name), float)
        if values.shape not in ((), self._start.shape) or not np.isfinite(values).all():
            raise ValueError(
                f"{name} must be one finite number, or {self._noises} of them, like initial"
            )
        return np.full(self._noises, values)

    @functools.cached_property
    def _factor(self) -> Array:
        # Scaling after the factorisation keeps paths smooth in the volatility, as vega needs.
        return self._each("volatility")[:, None] * pca_factor(self._correlation(self._noises))

    @functools.cached_property
    def _growth(self) -> Array:
        return self.rate - self._each("dividend")

    @functools.cached_property
    def _variance(self) -> Array:
        return self._each("volatility") ** 2

    @property
    def _noises(self) -> int:
        return len(self._start)

    def _drift(self, t: Array | float, x: Array) -> Array:
        return self._growth[:, None] * x

    def _matrix(self, t: Array | float, x: Array) -> Array:
        return self._factor[..., None] * x[:, None]

    def _commutes(self) -> bool:
        return True

    def _step(
        self, t: Array | float, x: Array, h: Array | float, dw: Array, milstein: bool
    ) -> Array:
        shock = self._factor @ dw
        return x * (
            1
            + self._growth[:, None] * h
            + shock
            + milstein * (shock**2 - self._variance[:, None] * h) / 2
        )

    def _shocks(self, dw: Array) -> Array:
        return self._factor @ dw if self._noises > 1 else self._factor[0, 0] * dw

    def _advance(self, x: Array | None, t: float, h: float, dw: Array, milstein: bool) -> Array:
        x = (
            np.repeat(self._start[:, None], dw.shape[2], axis=1)
            if x is None
            else np.ascontiguousarray(x)
        )
        shocks = np.ascontiguousarray(self._shocks(dw))
        return checked(steps.gbm(x, self._growth, self._variance, float(h), shocks, milstein))

    def _loadings(self, times: Array, states: Array, weights: Array) -> Array:
        matrix = self._factor.T * weights
        return matrix @ states if self._noises > 1 else matrix[0, 0] * states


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
