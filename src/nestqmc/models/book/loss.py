"""The compiled loss of a book."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._types import Array
from nestqmc.kernels import payoffs
from nestqmc.kernels.linalg import transform
from nestqmc.models.book.instruments import Position, fixing_times, kind_of, sign_of, underlyings
from nestqmc.models.book.market import Market
from nestqmc.nested.problem import CompiledLoss
from nestqmc.samplers.reflections import Rotation

_VANILLA = np.dtype(
    [("asset", "i8"), ("digital", "i8")]
    + [(x, "f8") for x in ("scale", "slope", "offset", "amount")]
)


def vanilla_legs(positions: Sequence[Position], market: Market) -> Array:
    """Return the kernel's table for European options that are simulated beyond the horizon."""
    legs = []
    for p in positions:
        asset, time = market.index[underlyings(p)[0]], fixing_times(p)[-1] - market.horizon
        sign, digital = sign_of(p), kind_of(p) == "digital"
        slope, amount = sign * market.growth(asset, time), -p.quantity * np.exp(-market.rate * time)
        legs.append((asset, digital, time**0.5, slope, -sign * (p.strike or 0), amount))
    return np.array(legs, _VANILLA)


@dataclass(frozen=True)
class BookLoss(CompiledLoss):
    """X = V₀ − the discounted payoffs. A scenario is the spots, then any known loss and states."""

    # Maps inner normals to the assets' yearly log-returns, then to the paths' further normals.
    matrix: Array
    spot: Array
    # Today's value of the simulated European options.
    today: float
    vanillas: Array
    exotics: tuple[Array, ...]
    single_precision_bias: float
    work: float
    digest: str
    exact_digest: str

    @functools.cached_property
    def _lower(self) -> bool:
        return not np.triu(self.matrix, 1).any()

    def shocks(self, z: Array) -> Array:
        """Return the yearly log-returns, and the paths' further normals."""
        return transform(self.matrix, z, self._lower)

    def given(self, s: Array, shocks: Array) -> Array:
        """Return samples of X, shape (n, m)."""
        d, (_, n, m), s = len(self.spot), shocks.shape, np.ascontiguousarray(s, float)
        out = np.full((n, m), self.today)
        if s.shape[1] > d:
            out += s[:, d, None]
        if len(self.vanillas):
            payoffs.vanillas(shocks, s, self.vanillas, out)
        if len(self.exotics[0]):
            moves = np.repeat(np.log(s[:, :d] / self.spot).T.astype(shocks.dtype), m, axis=1)
            rows = np.concatenate([shocks.reshape(len(shocks), -1), moves])
            payoffs.exotics(rows, s, *self.exotics, out.reshape(-1))
        return out

    def gradient(self, s: Array, z: Array) -> Array:
        """Return the derivative in z of the simulated calls and puts."""
        returns, total = z @ self.matrix.T, np.zeros((*z.shape[:2], len(self.matrix)))
        for leg in self.vanillas[self.vanillas["digital"] == 0]:
            a = leg["asset"]
            price = leg["slope"] * s[:, a, None] * np.exp(leg["scale"] * returns[..., a])
            total[..., a] += leg["amount"] * leg["scale"] * price * (price + leg["offset"] > 0)
        return total @ self.matrix

    def rotated(self, rotation: Rotation) -> "BookLoss":
        """Return the loss in rotated inner coordinates."""
        return replace(self, matrix=self.matrix @ rotation)
