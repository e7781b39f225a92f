"""Richardson extrapolation over the time grids, where the order of the bias is uncertain.

The change from grid j − 1 to grid j is taken to be c₁2^(−αj) + c₂2^(−2αj) + c₃2^(−3αj), with normal
coefficients of one unknown size. Euler's scheme has α = 1, but a maximum or a barrier that is
watched on the grid has α = ½. The posterior mean of all later changes is the extrapolation, and
their posterior deviation is the bias that it leaves.
"""

import numpy as np
from scipy.special import softmax

from nestqmc._types import Array

_ORDERS = 0.5, 1.0
# The sizes that the coefficients may have, as multiples of the largest change or of its error.
_SIZES = 2.0 ** np.arange(-2, 7)


def extrapolate(changes: Array, errors: Array) -> tuple[float, float]:
    """Return the sum of the changes beyond the last grid, and its error, from those up to it."""
    if not (unit := float(np.hypot(changes, errors).max(initial=0))):
        return 0.0, 0.0
    changes, grids = changes / unit, np.arange(1, len(changes) + 1)
    # The floor keeps the covariance invertible when the changes have no noise.
    noise, found = np.diag(np.square(errors / unit) + 1e-10), []
    for order in _ORDERS:
        ratios = 2.0 ** (-order * np.arange(1, 4))
        terms = ratios ** grids[:, None]
        later = terms[-1] * ratios / (1 - ratios)
        for size in _SIZES:
            # Later terms are lumped into noise of their size.
            rest = np.diag(np.square(size * terms[:, 0] ** 4))
            covariance, across = size**2 * terms @ terms.T + rest + noise, size**2 * terms @ later
            by_change, by_later = np.linalg.solve(covariance, np.c_[changes, across]).T
            evidence = -(changes @ by_change + np.linalg.slogdet(covariance)[1]) / 2
            variance = max(size**2 * later @ later - across @ by_later, 0)
            found.append((evidence, across @ by_change, variance))
    evidence, means, variances = np.transpose(found)
    mean = (weights := softmax(evidence)) @ means
    return unit * float(mean), unit * float(np.sqrt(weights @ (variances + (means - mean) ** 2)))
