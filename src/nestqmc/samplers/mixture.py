"""Mixtures of normal laws, from which importance sampling draws."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from nestqmc._types import Array
from nestqmc.kernels import mixtures


@dataclass(frozen=True)
class Mixture:
    """Normal laws with independent coordinates, as arrays of shape (laws, dim).

    They are equally likely unless `shares` says otherwise. A law that is marked in `turned` takes
    the first coordinate of its points along its mean, where QMC points are best.
    """

    means: Array
    scales: Array
    shares: Array | None = None
    turned: Array | None = None

    def draw(self, normals: Array) -> tuple[Array, Array]:
        """Map normals (n, 1 + dim) to points and weights. The first coordinate picks the law."""
        cuts = ndtri(self._shares.cumsum()[:-1])
        x = mixtures.moved(np.ascontiguousarray(normals.T, float), cuts, *self._laws, self._mirrors)
        return x.T, self.weights(x.T)

    def weights(self, x: Array) -> Array:
        """Return the standard normal density over this law's, at points (n, dim)."""
        return mixtures.weights(np.ascontiguousarray(x.T, float), self._shares, *self._laws)

    def standard_share(self) -> float:
        """Return the share of the standard normal law itself, which bounds the weights."""
        return float(self._shares @ ((self.means == 0) & (self.scales == 1)).all(axis=1))

    def padded(self, dim: int) -> "Mixture":
        """Return the mixture in more dimensions, where it is the standard normal law."""
        extra = (0, 0), (0, dim - self.means.shape[1])
        means, scales = np.pad(self.means, extra), np.pad(self.scales, extra, constant_values=1)
        return Mixture(means, scales, self.shares, self.turned)

    @functools.cached_property
    def _mirrors(self) -> Array:
        if self.turned is None:
            return np.zeros(self.means.shape)
        # Householder's reflection, with the sign that cannot cancel.
        normals = np.array(self.means, order="C")
        lengths = np.linalg.norm(self.means, axis=1, keepdims=True)
        normals[:, :1] += np.copysign(lengths, normals[:, :1])
        # A law at the origin has no direction, and its mirror stays zero.
        norms = np.linalg.norm(normals, axis=1, keepdims=True).clip(1e-100)
        return self.turned[:, None] * normals / norms

    @functools.cached_property
    def _shares(self) -> Array:
        return np.full(len(self.means), 1 / len(self.means)) if self.shares is None else self.shares

    @property
    def _laws(self) -> tuple[Array, Array]:
        return np.ascontiguousarray(self.means), np.ascontiguousarray(self.scales)


def isotropic_law(mean: Array, scale: float = 1.0) -> Mixture:
    """Return one normal law, equally wide in all directions."""
    return Mixture(
        mean[None].astype(float), np.full((1, len(mean)), float(scale)), None, np.ones(1)
    )


def blend(laws: Sequence[Mixture], shares: Sequence[float] | Array) -> Mixture:
    """Return the mixture of some laws, in proportion to `shares`."""
    parts = np.concatenate([share * law._shares for law, share in zip(laws, shares, strict=True)])
    means, scales = (np.vstack([getattr(law, x) for law in laws]) for x in ("means", "scales"))
    turned = [np.zeros(len(law.means)) if law.turned is None else law.turned for law in laws]
    return Mixture(means, scales, parts / parts.sum(), np.concatenate(turned))


def effective_size(weights: Array) -> float:
    """Return the number of equally weighted points that would be as informative."""
    share = weights / weights.sum()
    return float(1 / (share @ share))
