"""The compiled loss of a book."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._types import Array
from nestqmc.kernels import payoffs
from nestqmc.kernels.linalg import transform
from nestqmc.models.book.instruments import Position, fixing_times, kind_of, sign_of, underlyings
from nestqmc.models.book.market import Economy
from nestqmc.nested.problem import CompiledLoss
from nestqmc.samplers.reflections import Rotation

_VANILLA = np.dtype(
    [("asset", "i8"), ("digital", "i8")]
    + [(x, "f8") for x in ("scale", "slope", "offset", "amount")]
)


def vanilla_legs(positions: Sequence[Position], economy: Economy) -> Array:
    """Return the kernel's table for European options that are simulated beyond the horizon."""
    legs = []
    for p in positions:
        asset, time = economy.index[underlyings(p)[0]], fixing_times(p)[-1] - economy.horizon
        sign, digital = sign_of(p), kind_of(p) == "digital"
        slope = sign * economy.growth(p, asset, time)
        amount = -p.quantity * np.exp(-economy.rate * time)
        scale = time**0.5 * economy.stretch(p, asset)
        legs.append((asset, digital, scale, slope, -sign * (p.strike or 0), amount))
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
            payoffs.vanillas(shocks, s, self.vanillas, np.zeros((n, m), shocks.dtype), out)
        self._add_exotics(s, shocks, self.exotics[0], out.reshape(1, -1))
        return out

    def of_groups(self, groups: int, s: Array, z: Array) -> Array:
        """Return samples of each group's loss, (n, m, groups), where no European is simulated."""
        s, d = np.ascontiguousarray(s, float), len(self.spot)
        out = np.repeat(s[:, d : d + groups].T, z.shape[1], axis=1)
        self._add_exotics(s, self.shocks(z), self.exotics[0], out)
        return out.reshape(groups, *z.shape[:2]).transpose(1, 2, 0)

    def exotics_today(self, z: Array) -> Array:
        """Return samples of the exotics' value today, from one set of normals (1, m, dim)."""
        legs, out = self.exotics[0], np.zeros((1, z.shape[1]))
        self._add_exotics(self.spot[None].copy(), self.shocks(z), legs[legs["today"] > 0], out)
        return out[0]

    def by_asset(self, s: Array, z: Array, most: int) -> Array:
        """Return the exotics' mean loss if only one asset moved as in s, (assets, n).

        Each row is off by a constant. Of an option's underlyings, the first `most` count.
        """
        legs, prices, sources, loadings = self.exotics
        legs, rows = legs[legs["today"] == 0], self._rows(s, self.shocks(z))
        out = np.zeros((len(self.spot), rows.shape[1]))
        # A price's last term is its asset's move.
        moves, counts = prices["end"] - 1, legs["end"] - legs["first"]
        still = loadings.copy()
        for leg in legs[legs["several"] > 0]:
            still[moves[leg["first"] : leg["end"]]] = 0
        for k in range(most):
            some = legs[np.where(legs["several"], counts, 1) > k]
            moving, only = moves[some["first"] + k], still.copy()
            some["group"], only[moving] = sources[moving] - len(self.matrix), 1
            payoffs.exotics(rows, s, some, prices, sources, only, out)
        return out.reshape(len(out), *z.shape[:2]).mean(axis=2)

    def _add_exotics(self, s: Array, shocks: Array, legs: Array, out: Array) -> None:
        if len(legs):
            payoffs.exotics(self._rows(s, shocks), s, legs, *self.exotics[1:], out)

    def _rows(self, s: Array, shocks: Array) -> Array:
        moves = np.log(s[:, : len(self.spot)] / self.spot).T.astype(shocks.dtype)
        return np.concatenate([shocks.reshape(len(shocks), -1), moves.repeat(shocks.shape[2], 1)])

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
