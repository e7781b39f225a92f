"""Look for atoms of g near a quantile."""

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.pilot import Pilot

# Two scenarios are tied if they differ by at most this many times the noise in a difference.
_TIED = 4
# Without atoms, a distance so many times greater holds that many times the pairs. With atoms, the
# ties are at least this share of those pairs, and two more.
_WIDER, _SHARE = 8, 0.4
# Fewer exact ties than this may be a coincidence of rounding.
_EXACT_TIES = 2
# Ties mean nothing unless they are this much closer than the scenarios' range, or than g's spread.
_BESIDE_RANGE, _BESIDE_SPREAD = 24, 300


def has_atoms(pilot: Pilot, inner: Inner, y: Array, size: int, spread: float) -> bool:
    """Say whether g is the same in several of the scenarios at y."""
    n = len(y)
    pair = pilot.means(inner, np.vstack([y, y]), size, "atoms", np.arange(2 * n) // n)
    return are_tied(pair.reshape(2, n), spread)


def are_tied(pair: Array, spread: float) -> bool:
    """Say whether scenarios tie, from their means (2, n) on two sets of points that all share.

    On the same inner points, most of the noise cancels between scenarios, and often all of it. The
    second set shows how much is left.
    """
    g, rounding = pair.mean(axis=0), 1e-9 * spread + 64 * np.spacing(np.abs(pair).max())
    pairs = np.triu_indices(len(g), 1)
    first, second = (np.abs(x[:, None] - x)[pairs] <= rounding for x in pair)
    # Equal scenarios tie exactly, however loud the noise. Payoffs that jump tie others on each set.
    if first.sum() >= _EXACT_TIES and (first == second).all():
        return True
    reach = max(_TIED * np.std(pair[0] - pair[1]) / np.sqrt(2), rounding)
    if reach > max(np.ptp(g) / _BESIDE_RANGE, spread / _BESIDE_SPREAD, rounding):
        return False
    distances = np.abs(g[:, None] - g)[pairs]
    return bool((distances <= reach).sum() >= 2 + _SHARE * (distances <= _WIDER * reach).sum())
