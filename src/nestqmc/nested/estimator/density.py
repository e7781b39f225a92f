"""Importance densities for normals: a fixed one for all the tails, and fitted normal mixtures."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from nestqmc._types import Array
from nestqmc.kernels.ridges import product
from nestqmc.nested.problem import FARTHEST
from nestqmc.samplers.reflections import Reflections

# Shares are multiples of one over this, so that each component gets whole nets of QMC points.
_SLOTS = 256
# Points that are resampled from the target, to fit and to test a mixture.
_POINTS = 768
# A stretch at which one point in 40 lies beyond any plane of probability 10⁻⁵.
STRETCH = 2.2
# A shift along one axis, or along the diagonal, where all factors move together.
SHIFT = 3.5
# The share of the shifts that are along the diagonal.
_DIAGONAL = 0.25
# A model may fail far out in the tails: where the likelihood ratio under `spread_out` is below the
# first number, which also bounds their probability, or where a normal is beyond the second.
FAR, _FAR_NORMAL = 1e-4, 5


def spread_out(
    x: Array, shifted: Array, stretched: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Shift or stretch some normals (n, dim). Return all, and their ratios under that mixture."""
    if not x.shape[1]:
        return x.astype(np.float32), np.ones(len(x))
    dim, x = x.shape[1], x * np.where(stretched, STRETCH, 1)[:, None]
    diagonal, axial = np.split(np.flatnonzero(shifted), [int(_DIAGONAL * shifted.sum())])
    x[diagonal] += SHIFT / math.sqrt(dim) * (-1) ** diagonal[:, None]
    ways = np.resize(rng.permutation(2 * dim), len(axial))
    x[axial, ways // 2] += SHIFT * (-1) ** ways
    x = x.clip(-FARTHEST, FARTHEST).astype(np.float32)
    return x, tail_ratios(x, float(shifted.mean()), float(stretched.mean()))


def tail_ratios(x: Array, shifted: float = 1 / 3, stretched: float = 1 / 3) -> Array:
    """Return the likelihood ratios at points (n, dim), given the shares that are moved."""
    dim, x = x.shape[1], x.astype(np.float32, copy=False)
    if not dim:
        return np.ones(len(x))
    along = SHIFT * x.sum(axis=1, dtype=float) / math.sqrt(dim)
    logs = [
        np.zeros(len(x)),
        np.square(x).sum(axis=1, dtype=float) / 2 * (1 - STRETCH**-2) - dim * math.log(STRETCH),
        np.logaddexp(along, -along) - math.log(2) - SHIFT**2 / 2,
        np.log(np.cosh(SHIFT * x).mean(axis=1)) - SHIFT**2 / 2,
    ]
    shares = [1 - shifted - stretched, stretched, _DIAGONAL * shifted, (1 - _DIAGONAL) * shifted]
    return 1 / (shares @ np.exp(np.minimum(logs, 600)))


def is_far(x: Array) -> Array:
    """Return which points (n, dim) are far out in the tails. A table's row numbers never are."""
    if x.dtype.kind == "i":
        return np.zeros(len(x), bool)
    return (tail_ratios(x) < FAR) | (np.abs(x).max(axis=1, initial=0) > _FAR_NORMAL)


@dataclass(frozen=True)
class Density:
    """A mixture of the standard normal law and others of deviation `stretch` about `centres[1:]`.

    `rotation` turns the leading coordinates of the points onto the directions that matter most.
    """

    centres: Array
    shares: Array
    rotation: Reflections | None = None
    stretch: float = 1.0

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
        moved = self.centres.T.take(laws, axis=1)
        x = np.add(
            moved, x if self.stretch == 1 else x * np.where(laws, self.stretch, 1), out=moved
        )
        return x, self.ratios(x)

    def ratios(self, x: Array) -> Array:
        """Return the standard normal density over this one, at points (dim, n)."""
        logs = _log_ratios(product(self.centres, x), self.centres, self.stretch, x)
        if self.stretch != 1:
            # The standard law is not stretched.
            logs[0] = 0
        return 1 / product(self.shares[None], np.exp(np.minimum(logs, 600)))[0]


def _log_ratios(products: Array, centres: Array, stretch: float, x: Array) -> Array:
    """Return the log of each normal density over the standard one, given centres @ x."""
    logs = products - np.square(centres).sum(axis=1)[:, None] / 2
    if stretch == 1:
        return logs
    radial = product(np.full((1, len(x)), (1 - stretch**-2) / 2), np.square(x))
    return logs / stretch**2 + (radial - len(x) * math.log(stretch))


def standard(dim: int) -> Density:
    """Return the standard normal law."""
    return Density(np.zeros((1, dim)), np.ones(1))


def fit_density(
    x: Array,
    ratios: Array,
    sizes: Array,
    least_gain: float,
    counts_tried: Sequence[int],
    rng: np.random.Generator,
    incumbent: Density | None = None,
    rays: Array | None = None,
) -> Density:
    """Return a density for an integrand with these absolute values at points x, (dim, n).

    `ratios` are the points' likelihood ratios. Half of the density stays standard, so no ratio
    exceeds 2. It has more components only if they lower the second moment on held-out points, and
    is the standard law unless that falls by the factor `least_gain`. Given `rays`, which are unit
    vectors, it first tries to keep its centres on those.
    """
    best, mass = standard(len(x)), ratios * sizes
    # The best possible density would leave the squared mean as the second moment.
    if not mass.any() or mass @ sizes * ratios.sum() <= 2 * least_gain * mass.sum() ** 2:
        return best
    # Light points are kept more often than their mass asks, since they may be a separate mode.
    sizes = sizes / sizes.max()
    chances = sizes * np.sqrt(ratios) + 1e-300
    chances *= _POINTS / chances.sum()
    picks = np.flatnonzero(np.diff(np.floor(chances.cumsum() + 0.5), prepend=0))
    # Each point's part in the second moment under the standard law.
    counts = (ratios * sizes**2)[picks] / np.minimum(chances[picks], 1)
    counts = counts / max(counts.max(), 1e-300) + 1e-200
    held_out = rng.permutation(len(picks)) % 3 == 0
    if held_out.all():
        return best
    x, squares = x[:, picks], counts[held_out]
    least, chosen = squares.sum() / least_gain, None
    training, tested = (x[:, ~held_out], counts[~held_out]), x[:, held_out]
    numbers = [k for k in counts_tried if k == 1 or 4 * k <= len(picks)]
    seeds = _seeds(*training, max(numbers), rng)
    starts = [(seeds[:k], 1.0) for k in numbers]
    if incumbent and len(incumbent.shares) > 1:
        starts.insert(0, (incumbent.centres[1:], incumbent.stretch))
    tried = [(*x, False) for x in sorted(starts, key=lambda start: len(start[0]))]
    for start in tried if rays is None else [(SHIFT * rays, 1.0, True), *tried]:
        density = _improved(*start, *training)
        if (moment := squares @ density.ratios(tested)) < least:
            # Each further component breaks up the QMC points, so it must gain clearly.
            least, chosen = moment / 1.5, (density.centres[1:], density.stretch, start[2])
    return _improved(*chosen, x, counts) if chosen else best


def _seeds(x: Array, counts: Array, number: int, rng: np.random.Generator) -> Array:
    """Return starting centres, as k-means++ picks them among the points' extreme coordinates."""
    extreme = x * (np.abs(x) >= np.minimum(math.sqrt(2 * math.log(len(x))), np.abs(x).max(axis=0)))
    lengths, picks = np.square(extreme).sum(axis=0), []
    distances, roots = lengths + 1e-9, np.sqrt(counts)
    for u in rng.random(number):
        chances = (roots * distances).cumsum()
        picks.append(k := chances.searchsorted(u * chances[-1]))
        to_new = lengths + lengths[k] - 2 * extreme[:, k] @ extreme
        distances = np.minimum(np.maximum(to_new, 1e-9), distances)
    return extreme[:, picks].T


def _improved(centres: Array, stretch: float, on_rays: bool, x: Array, counts: Array) -> Density:
    """Lower the second moment by steps of expectation-maximisation, and add the standard law."""
    shares, lengths = np.ones(len(centres)), np.square(x).sum(axis=0)
    for _ in range(4):
        logs = (
            _log_ratios(centres @ x, centres, stretch, x) + np.log(shares / shares.sum())[:, None]
        )
        members = np.exp(logs.clip(-300, 300))
        # One factor gives a point's share in each law, and the other its part in the moment.
        members *= counts / np.square(1 + members.sum(axis=0))
        totals = members.sum(axis=1)
        members = members[kept := totals >= 1e-4 * totals.max()] / totals.max() + 1e-200
        shares = members.sum(axis=1)
        means = members @ x.T / shares[:, None]
        if on_rays:
            rays = centres[kept] / np.linalg.norm(centres[kept], axis=1, keepdims=True)
            centres = rays * np.maximum(np.sum(means * rays, axis=1, keepdims=True), 0.1)
            continue
        # A coordinate that is only noise would add to the variance of every likelihood ratio.
        noise = np.square(members / shares[:, None]).sum(axis=1, keepdims=True)
        garrote = 1 - math.log(1 + len(x)) * noise / np.maximum(np.square(means), 1e-12)
        # The coordinates that stand out say nothing of how much signal the others hold.
        signal = np.maximum(
            np.square(means * (garrote < 0.5)).mean(axis=1, keepdims=True) - noise, 0
        )
        centres = means * np.maximum(garrote, signal / (signal + noise))
        # A sum of many convex terms is large on a sphere, which only a wider law can cover.
        squares = members.sum(axis=0) @ lengths + shares @ np.sum(
            centres * (centres - 2 * means), 1
        )
        stretch = math.sqrt(max(squares / shares.sum() / len(x), 1))
    return mixture(centres, shares, stretch)


def mixture(centres: Array, shares: Array, stretch: float = 1.0) -> Density:
    """Return the density that is half standard, and half these laws in about these proportions."""
    spare = _SLOTS / 2 - len(shares)
    ends = np.rint(shares.cumsum() / shares.sum() * spare)
    slots = np.concatenate([[_SLOTS / 2, 1 + ends[0]], 1 + ends[1:] - ends[:-1]])
    return Density(np.concatenate([0 * centres[:1], centres]), slots / _SLOTS, stretch=stretch)
