"""Pilot estimates for g: its leading directions, its inner noise, its tail, and any atoms."""

import math
from dataclasses import dataclass

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.fitting.tail_search import TailSample, Target, find_tail
from nestqmc.nested.parts.inner_importance import WeightedInner
from nestqmc.nested.parts.rotation import outer_gradients
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.pilot import Pilot
from nestqmc.samplers import GPCA
from nestqmc.samplers.gpca import rotation_from

# A tail of probability below the first number gets leading directions of its own. Below the second,
# inner noise is easily mistaken for the tail.
_RARE, _FAR_TAIL = 0.05, 2e-3
# Scenarios in which the inner noise is measured.
NOISE_SCENARIOS = 64
# The target inner noise, as a share of the scale on which g varies, and a further factor for a far
# tail.
_NOISE_SHARE, _FAR_CAUTION = 0.3, 0.6
# With fewer inner points than these, noise dominates a moderate or a far tail of the inner mean.
_MODERATE_SIZE, _FAR_SIZE = 16, 32
# The largest inner size that is tried. If noise still hides all variation of g, no size would do,
# and the second is used.
_MAX_SIZE, _FLAT_SIZE = 4096, 128
# The largest inner size in a `brief` pilot.
_BRIEF_SIZE = 64
# Noise hides a distance that is less than this many times itself.
_CLEAR = 8
# The test for atoms counts ties: pairs of scenarios that differ by at most this many times the
# noise in a difference.
_TIED = 4
# Without atoms, a distance so many times greater holds that many times the pairs. Atoms are
# reported if the ties are at least this share of those pairs, plus two.
_WIDER, _SHARE = 8, 0.4
# Fewer exact ties than this may be a coincidence of rounding.
_EXACT_TIES = 2
# Ties mean nothing unless they are this much closer than the scenarios' range, or than g's spread.
_BESIDE_RANGE, _BESIDE_SPREAD = 24, 300


@dataclass(frozen=True)
class Exploration:
    """A pilot's findings. `size` inner points leave a noise that is small beside g's own scale."""

    axes: Array | None
    size: int
    spread: float
    sample: TailSample | None = None


def explore(
    pilot: Pilot, inner: Inner, gpca: GPCA, target: Target | None, brief: bool
) -> Exploration:
    """Estimate the inner noise and leading directions, and then find the target's tail.

    A `brief` pilot uses few inner points.
    """
    most = _BRIEF_SIZE if brief else _MAX_SIZE
    y = pilot.normals("bulk", max(NOISE_SCENARIOS, gpca.pilot))
    size, spread = low_noise_size(pilot, inner, y[:NOISE_SCENARIOS], None, target, most)
    axes = _axes(gradients := outer_gradients(pilot, inner, gpca, y, size))
    if target is None:
        return Exploration(axes, size, spread)
    moderate = target.probability is not None and _FAR_TAIL < target.probability < 1 - _FAR_TAIL
    first_size = max(size, _MODERATE_SIZE if moderate else _FAR_SIZE)
    sample = find_tail(pilot, inner, axes, first_size, target)
    caution = _FAR_CAUTION if sample.tail.probability < _FAR_TAIL else 1
    # A skewed loss has its bulk close to its tail, and noise inflates the tail's scale, so the
    # scale on the bulk's side counts too.
    scale = max(min(sample.tail.scale, sample.tail.bulk_scale), sample.tail.scale / 2)
    scale = scale if isinstance(inner, WeightedInner) else sample.tail.scale
    size, _ = low_noise_size(pilot, inner, sample.edge, caution * scale, target, most)
    if size > 2 * first_size:
        # The first search had too much inner noise, which also inflated the tail's scale.
        sample = find_tail(pilot, inner, axes, size, target)
    if sample.tail.probability < _RARE:
        axes = _axes(gradients := outer_gradients(pilot, inner, gpca, sample.edge, size))
    if 2 * np.count_nonzero(gradients.any(axis=1)) < len(gradients):
        # Most of those scenarios lie on an atom, but g may rise deeper in the tail.
        axes = _axes(
            np.vstack([gradients, outer_gradients(pilot, inner, gpca, sample.points, size)])
        )
    return Exploration(axes, size, spread, sample)


def _axes(gradients: Array) -> Array | None:
    return rotation_from(gradients) if gradients.size else None


def low_noise_size(
    pilot: Pilot,
    inner: Inner,
    y: Array,
    scale: float | None,
    target: Target | None = None,
    most: int = _MAX_SIZE,
) -> tuple[int, float]:
    """Return the least inner size with little noise beside `scale`, by default g's spread at y."""
    size = inner.least if inner.log else 2
    while True:
        noise, pair = pilot.noise(inner, y, size)
        g = pair.mean(axis=0)
        spread = math.sqrt(max(g.var() - noise**2 / 2, 0))
        allowed = _NOISE_SHARE * (spread if scale is None else scale)
        if target is not None and target.threshold is not None:
            allowed = max(allowed, np.abs(g - target.threshold).min() / _CLEAR)
        # A logarithm's noise is also its bias, however widely g spreads.
        allowed = min(allowed, _NOISE_SHARE) if inner.log else allowed
        if noise <= allowed:
            return size, spread
        if size >= most:
            flat = max(min(_FLAT_SIZE, most), inner.least)
            return (size if allowed > noise / _CLEAR else flat), spread
        size = min(size * (4 if noise > 4 * allowed else 2), most)


def has_atoms(pilot: Pilot, inner: Inner, y: Array, size: int, spread: float) -> bool:
    """Say whether g is the same in several of the scenarios at y."""
    n = len(y)
    pair = pilot.means(inner, np.vstack([y, y]), size, "atoms", np.arange(2 * n) // n)
    return _are_tied(pair.reshape(2, n), spread)


def _are_tied(pair: Array, spread: float) -> bool:
    """Say whether scenarios tie, from their means (2, n) on two common sets of inner points.

    On the same inner points, most of the noise cancels between scenarios, and often all of it. The
    second set shows how much is left.
    """
    g, rounding = pair.mean(axis=0), 1e-9 * spread + 64 * np.spacing(np.abs(pair).max())
    pairs = np.triu_indices(len(g), 1)
    first, second = (np.abs(x[:, None] - x)[pairs] <= rounding for x in pair)
    # Scenarios on an atom tie exactly on both sets, however large the noise. Chance ties from
    # discontinuous payoffs differ between the sets.
    if first.sum() >= _EXACT_TIES and (first == second).all():
        return True
    reach = max(_TIED * np.std(pair[0] - pair[1]) / np.sqrt(2), rounding)
    if reach > max(np.ptp(g) / _BESIDE_RANGE, spread / _BESIDE_SPREAD, rounding):
        return False
    distances = np.abs(g[:, None] - g)[pairs]
    return bool((distances <= reach).sum() >= 2 + _SHARE * (distances <= _WIDER * reach).sum())
