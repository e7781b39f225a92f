"""Importance densities for normals: mixtures of shifted normal laws, fitted by cross-entropy."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from nestqmc._types import Array
from nestqmc.kernels.ridges import product
from nestqmc.samplers.mixture import effective_size
from nestqmc.samplers.reflections import Reflections

# Shares are multiples of one over this, so that each component gets whole nets of QMC points.
_SLOTS = 256
# Points that are resampled from the target, to fit and to test a mixture.
_POINTS = 1024


@dataclass(frozen=True)
class Density:
    """Normal laws of unit covariance about `centres`, (laws, dim). The first is the standard one.

    `rotation` turns the leading coordinates of the points onto the directions that matter most.
    """

    centres: Array
    shares: Array
    rotation: Reflections | None = None

    @property
    def coordinates(self) -> int:
        """The normals in one draw. With several laws, the first of them picks one."""
        return self.centres.shape[1] + (len(self.shares) > 1)

    def draw(self, normals: Array) -> tuple[Array, Array]:
        """Map normals (coordinates, n) to points (dim, n) and their likelihood ratios."""
        x = normals[-self.centres.shape[1] :]
        if self.rotation:
            x = x - product(self.rotation.left, product(self.rotation.right, x))
        if len(self.shares) == 1:
            return x, np.ones(x.shape[1])
        laws = np.searchsorted(ndtri(self.shares.cumsum()[:-1]), normals[0])
        x = x + self.centres.T.take(laws, axis=1)
        return x, self.ratios(x)

    def ratios(self, x: Array) -> Array:
        """Return the standard normal density over this one, at points (dim, n)."""
        densities = np.exp(np.minimum(_log_densities(self.centres, x), 600))
        return 1 / product(self.shares[None], densities)[0]


def standard(dim: int) -> Density:
    """Return the standard normal law."""
    return Density(np.zeros((1, dim)), np.ones(1))


def _log_densities(centres: Array, x: Array) -> Array:
    return product(centres, x) - np.square(centres).sum(axis=1)[:, None] / 2


def fit_density(
    x: Array, ratios: Array, sizes: Array, least_gain: float, rng: np.random.Generator
) -> Density:
    """Return a density for an integrand with these absolute values at points x, (dim, n).

    `ratios` are the points' likelihood ratios. Half of the density stays standard, so no ratio
    exceeds 2. It has more components only if they lower the second moment on held-out points, and
    is the standard law unless that falls by the factor `least_gain`.
    """
    best, mass = standard(len(x)), ratios * sizes
    if not mass.any():
        return best
    # Light points are kept more often than their mass asks, since they may be a separate mode.
    chances = np.sqrt(mass / mass.max())
    chances *= _POINTS / chances.sum()
    picks = np.flatnonzero(np.diff(np.floor(chances.cumsum() + 0.5), prepend=0))
    counts = mass[picks] / mass.max() / np.minimum(chances[picks], 1)
    held_out = rng.permutation(len(picks)) % 3 == 0
    if held_out.all():
        return best
    x, squares = x[:, picks], (counts * sizes[picks] / sizes[picks].max())[held_out]
    least, chosen = squares.sum() / least_gain, None
    for count in (1, 2, 4, 16, 64):
        if count > 1 and 4 * count > len(picks):
            break
        seeds = _spread_out(x[:, ~held_out], counts[~held_out], count, rng)
        density = _improved(seeds, x[:, ~held_out], counts[~held_out])
        if (moment := squares @ density.ratios(x[:, held_out])) < least:
            # Each further component breaks up the QMC points, so it must gain clearly.
            least, chosen = moment / 1.5, density
    return _improved(chosen.centres[1:], x, counts) if chosen else best


def _spread_out(x: Array, counts: Array, number: int, rng: np.random.Generator) -> Array:
    """Return starting centres, as k-means++ picks them among the points' extreme coordinates."""
    extreme = x * (np.abs(x) >= np.minimum(math.sqrt(2 * math.log(len(x))), np.abs(x).max(axis=0)))
    lengths, distances, picks = np.square(extreme).sum(axis=0), np.full(len(counts), 1e9), []
    for u in rng.random(number):
        chances = np.cumsum(np.sqrt(counts) * distances)
        picks.append(k := np.searchsorted(chances, u * chances[-1]))
        distances = np.clip(lengths + lengths[k] - 2 * extreme[:, k] @ extreme, 1e-9, distances)
    return extreme[:, picks].T


def _improved(centres: Array, x: Array, counts: Array) -> Density:
    """Take steps of expectation-maximisation, and add the standard law."""
    shares = np.ones(len(centres))
    for _ in range(4):
        logs = _log_densities(centres, x) + np.log(shares)[:, None]
        members = np.exp(logs - logs.max(axis=0))
        members *= counts / members.sum(axis=0)
        members = members[members.sum(axis=1) > 1e-4 * counts.sum()]
        shares = members.sum(axis=1)
        centres = members @ x.T / shares[:, None]
        # A coordinate that is only noise would add to the variance of every likelihood ratio.
        noise = np.array([1 / effective_size(row) for row in members])[:, None]
        signal = np.maximum(np.square(centres).mean(axis=1, keepdims=True) - noise, 0)
        garrote = 1 - math.log(1 + len(x)) * noise / np.maximum(np.square(centres), 1e-12)
        centres *= np.maximum(garrote, signal / (signal + noise))
    spare = _SLOTS / 2 - len(shares)
    slots = 1 + np.diff(np.rint(shares.cumsum() / shares.sum() * spare), prepend=0)
    return Density(np.vstack([np.zeros(len(x)), centres]), np.r_[0.5, slots / _SLOTS])
