"""Look for atoms of g near a quantile."""

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.pilot import Pilot

# So many ties are no accident. A payoff that only takes a few values makes ties too, but other ones
# on other inner points, so nearly all must recur.
_LEAST_TIES, _RECURRING = 3, 0.9


def has_atoms(pilot: Pilot, inner: Inner, y: Array, size: int, spread: float) -> bool:
    """Say whether g is the same in several of the scenarios at y.

    On the same inner points, two scenarios of one atom usually give the same mean, noise and all.
    """
    n = len(y)
    g = pilot.means(inner, np.vstack([y, y]), size, "atoms", np.arange(2 * n) // n).reshape(2, n)
    rounding = 1e-9 * spread + 64 * np.spacing(np.abs(g).max())
    ties = np.triu(np.abs(g[:, :, None] - g[:, None]) <= rounding, 1)
    return bool(ties.all(axis=0).sum() >= max(_LEAST_TIES, _RECURRING * ties.any(axis=0).sum()))
