"""Test that points from elsewhere are uniform, since any others give a wrong answer in silence."""

import math

import numpy as np
from numpy.polynomial import legendre

from nestqmc._types import Array

# Independent sets in the test.
SETS = 64
# A mean may be this many standard errors from its due. Uniform points, even in 20,000 dimensions,
# fail about once in 10,000 tests.
_SIGMAS = 7.0
# So many sets that share a value are no chance, unless the points have under 16 binary digits.
_SHARED = 4
# Legendre's polynomials up to this degree see a shift, a wrong spread, a skew and a dip.
_DEGREE = 4


def fault_of(sets: Array) -> str | None:
    """Say what is wrong with independent sets, (sets, m, dim), if anything.

    It is a set's mean that must be right, so its points may come in any order.
    """
    if (sets == sets[0]).all():
        return "is not randomised: two seeds gave the same points"
    for k, column in enumerate(np.moveaxis(sets, 2, 0)):
        values, counts = np.unique(
            np.concatenate([np.unique(x) for x in column]), return_counts=True
        )
        if counts.max() >= _SHARED:
            return (
                f"is not uniform: {counts.max()} of {len(sets)} independent sets have a point at "
                f"{values[counts.argmax()]:.6g} in coordinate {k}"
            )
    scales = np.sqrt(2 * np.arange(_DEGREE + 1) + 1)
    moments = [scales[k] * legendre.Legendre.basis(k)(2 * sets - 1) for k in range(1, _DEGREE + 1)]
    for degree, x in enumerate(moments, start=1):
        if (at := _worst(x)) is not None:
            return f"is not uniform: moment {degree} of coordinate {at} is wrong"
    for x in moments[:2] if sets.shape[2] > 1 else ():
        if (at := _worst(x[..., 1:] * x[..., :-1])) is not None:
            return f"is not uniform: coordinates {at} and {at + 1} depend on each other"
    return None


def _worst(x: Array) -> int | None:
    """Return a coordinate that shows that values of mean 0 and variance 1 are not, if any does."""
    (sets, m, dim), means = x.shape, x.mean(axis=1)
    # A fault that all coordinates share shows best in their sum.
    means = np.column_stack([means, means.sum(axis=1) / math.sqrt(dim)])
    # The errors of QMC sets can be so skewed that their own scatter says too little.
    errors = np.sqrt(np.maximum(means.var(axis=0, ddof=1), 1 / m) / sets)
    excess = np.abs(means.mean(axis=0)) / errors
    return int(excess[:-1].argmax()) if excess.max() > _SIGMAS else None
