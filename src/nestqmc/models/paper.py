"""The option portfolios of Xu, He and Wang, arXiv:2011.11898, section 4."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.kernels.linalg import transform
from nestqmc.kernels.payoffs import hinge_loss
from nestqmc.models.base import Model
from nestqmc.nested.problem import CompiledLoss
from nestqmc.samplers import cholesky_factor

_SPOT, _STRIKE, _DRIFT = 100.0, 95.0, 0.08


@dataclass(frozen=True)
class _Options(CompiledLoss):
    """One call (sign 1) or put (sign −1) on each asset."""

    sign: float
    factor: Array
    rate: float
    horizon: float
    maturity: float
    today: float = 0.0
    single_precision_bias: float = 0.0

    def value(self, s: Array, time: float) -> Array:
        spread = np.sqrt((self.factor**2).sum(axis=1) * time)
        strike = _STRIKE * math.exp(-self.rate * time)
        upper = np.log(s / strike) / spread + spread / 2
        legs = s * ndtr(self.sign * upper) - strike * ndtr(self.sign * (upper - spread))
        return self.sign * legs.sum(axis=1)

    def exact(self, s: Array) -> Array:
        return self.today - self.value(s, self.maturity - self.horizon)

    def scenario(self, y: Array) -> Array:
        drift = (_DRIFT - (self.factor**2).sum(axis=1) / 2) * self.horizon
        return _SPOT * np.exp(drift + math.sqrt(self.horizon) * y @ self.factor.T)

    def __call__(self, s: Array, z: Array) -> Array:
        time = self.maturity - self.horizon
        returns = transform(math.sqrt(time) * self.factor, z)
        slopes = s * (self.sign * np.exp(-(self.factor**2).sum(axis=1) * time / 2))
        return hinge_loss(
            returns, slopes, -self.sign * _STRIKE * math.exp(-self.rate * time), self.today
        )

    def gradient(self, s: Array, z: Array) -> Array:
        time = self.maturity - self.horizon
        factor = math.sqrt(time) * self.factor
        prices = s[:, None] * np.exp(z @ factor.T - (factor**2).sum(axis=1) / 2)
        live = self.sign * (prices - _STRIKE * math.exp(-self.rate * time)) > 0
        return -self.sign * (live * prices) @ factor

    def rotated(self, rotation: Array) -> "_Options":
        return replace(self, factor=self.factor @ rotation)


def _model(options: _Options, threshold: float | None) -> Model:
    d = len(options.factor)
    today = float(options.value(np.full((1, d), _SPOT), options.maturity)[0])
    options = replace(options, today=today, single_precision_bias=3e-8 * _SPOT * d)
    return Model(
        outer_dim=d,
        inner_dim=d,
        scenario=options.scenario,
        loss=options,
        gradient=options.gradient,
        exact_loss=options.exact,
        threshold=0.2 * today if threshold is None else threshold,
    )


def single_put() -> Model:
    """Return the one-week loss on a three-month put, which exceeds `threshold` 30% of the time."""
    return _model(_Options(-1, np.array([[0.2]]), 0.03, 1 / 52, 0.25), 0.476887)


def call_portfolio(
    d: int,
    covariance: str | ArrayLike = "geometric",
    *,
    factor: Callable[[Array], Array] = cholesky_factor,
) -> Model:
    """Return the loss on one call on each of `d` assets. `threshold` is 20% of today's value.

    Parameters
    ----------
    d : int
        Number of assets, at most 2,048.
    covariance : {"geometric", "linear"} or array_like
        The annual covariance of the log-returns: 0.3·0.98^|i−j|, 0.3·(d − |i−j|)/d, or your own.
    factor : callable
        Gives the square root of the covariance that maps normals to returns, such as
        `nestqmc.samplers.pca_factor`.
    """
    d = _checks.integer("d", d, high=2048)
    _checks.function("factor", factor)
    if isinstance(covariance, str):
        apart = np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
        geometric = _checks.choice("covariance", covariance, ("geometric", "linear")) == "geometric"
        covariance = 0.3 * (0.98**apart if geometric else (d - apart) / d)
    matrix = np.asarray(covariance, float)
    if matrix.shape != (d, d):
        raise ValueError(f"the covariance must have shape ({d}, {d}), not {matrix.shape}")
    root = _checks.returned("factor", factor(matrix), (d, d))
    if not np.allclose(root @ root.T, matrix, rtol=0, atol=1e-5 * np.abs(matrix).max()):
        raise ValueError("factor must return a matrix A with AAᵀ equal to the covariance")
    return _model(_Options(1, root, 0.05, 0.02, 0.1), None)
