"""Small problems with closed-form answers."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.models.base import Model


@dataclass(frozen=True)
class _Gaussian:
    noise: float

    def loss(self, s: Array, z: Array) -> Array:
        return s + self.noise * z[..., 0]

    def exact(self, s: Array) -> Array:
        return s[:, 0]


def gaussian(noise: float = 5.0) -> Model:
    """Return X = Y + noise·Z for standard normals Y and Z, so that P(g > c) = Φ(−c)."""
    parts = _Gaussian(_checks.finite("noise", noise))
    return Model(outer_dim=1, inner_dim=1, loss=parts.loss, exact_loss=parts.exact)


_TAU = 0.02


def _hedged_loss(s: Array, z: Array) -> Array:
    return _TAU * (s**2 - z[..., 0] ** 2) + 2 * math.sqrt(_TAU * (1 - _TAU)) * s * z[..., 1]


def _hedged_exact(s: Array) -> Array:
    return _TAU * (s[:, 0] ** 2 - 1)


def giles_haji_ali() -> Model:
    """Return Giles and Haji-Ali's delta-hedged book, X = τ(Y² − Ỹ²) + 2√(τ(1 − τ))·Y·Z.

    Y is the outer normal and τ = 0.02. The loss exceeds `threshold` with probability 0.025.
    """
    return Model(
        outer_dim=1, inner_dim=2, loss=_hedged_loss, exact_loss=_hedged_exact, threshold=0.08047772
    )


@dataclass(frozen=True)
class _PutOnCall:
    volatility: float

    def _move(self, spot: Array | float, time: float, z: Array) -> Array:
        return spot * np.exp(
            (0.03 - self.volatility**2 / 2) * time + self.volatility * math.sqrt(time) * z
        )

    def scenario(self, y: Array) -> Array:
        return self._move(100, 1 / 12, y)

    def loss(self, s: Array, z: Array) -> Array:
        return 6.5 - np.maximum(self._move(s, 5 / 12, z[..., 0]) - 100, 0)

    def exact(self, s: Array) -> Array:
        forward, spread = s[:, 0] * math.exp(0.03 * 5 / 12), self.volatility * math.sqrt(5 / 12)
        upper = np.log(forward / 100) / spread + spread / 2
        return 6.5 - (forward * ndtr(upper) - 100 * ndtr(upper - spread))


def put_on_call(volatility: float = 0.3) -> Model:
    """Return Lemaire's compound option, whose undiscounted price is E[max(g, 0)].

    g is the put's strike, 6.5, less the value after one month of a six-month call at the money.
    """
    parts = _PutOnCall(_checks.above("volatility", volatility))
    return Model(
        outer_dim=1, inner_dim=1, scenario=parts.scenario, loss=parts.loss, exact_loss=parts.exact
    )
