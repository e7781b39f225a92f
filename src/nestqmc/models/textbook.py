"""Small problems with closed-form answers."""

from dataclasses import dataclass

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
