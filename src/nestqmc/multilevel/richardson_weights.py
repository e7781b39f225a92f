"""Weights that cancel the leading terms of a bias expansion."""

from collections.abc import Sequence

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array

# The noise is multiplied by up to the sum of the weights' sizes.
_MAX_AMPLIFICATION = 1e4


def weights(refiners: Sequence[int], alpha: float = 1.0) -> Array:
    """Return the w for which Σ wᵢ·E[Y(h/nᵢ)] has a bias of order h^(αR), from R refiners nᵢ.

    They solve Σ wᵢ = 1 and Σ wᵢ·nᵢ^(−αr) = 0 for r = 1 … R − 1, given a bias in powers of h^α.

    Examples
    --------
    >>> weights([1, 2, 4]).round(4)
    array([ 0.3333, -2.    ,  2.6667])
    """
    alpha = _checks.above("alpha", alpha)
    n = np.array([_checks.integer("a refiner", refiner) for refiner in refiners], float)
    if not n.size or (np.diff(n) <= 0).any():
        raise ValueError(f"refiners must increase strictly, not {list(refiners)}")
    # Cramer's rule gives wᵢ = Π over j ≠ i of 1 / (1 − (nⱼ/nᵢ)^α).
    with np.errstate(all="ignore"):
        factors = -np.expm1(alpha * np.log(n / n[:, None]))
        np.fill_diagonal(factors, 1)
        w = 1 / factors.prod(axis=1)
    if not (size := np.abs(w).sum()) <= _MAX_AMPLIFICATION:
        raise ValueError(
            f"the weights are too ill-conditioned: they would amplify noise {size:.2g} times. "
            "Use fewer refiners, or ones further apart"
        )
    return w


def level_weights(count: int, root: int, alpha: float) -> Array:
    """Return the weights Wⱼ = wⱼ + … + w_R of each level's correction, for refiners rootʲ."""
    tails = np.cumsum(weights([root**j for j in range(count)], alpha)[::-1])[::-1]
    # Exactly 1, so that a large offset in the outcome passes through unchanged.
    tails[0] = 1
    return tails
