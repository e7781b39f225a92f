"""Mend a correlation matrix that only its rounding has made invalid."""

import numpy as np

from nestqmc._types import Array

# Figures such as 0.9 are taken as rounded to two decimals: any coarser, and a mistake would pass.
_COARSEST = 1e-2
# Allows for a correlation that was summed in single precision.
_FINEST = 1e-5
# Rounding keeps symmetry, and a 1 on the diagonal, so only arithmetic explains a flaw in those.
MOST_FLAW = 1e-4
# Relative size below which a negative eigenvalue or a gap is put down to double precision.
NOISE = 1e-10
# A matrix with more decimals than this counts as not rounded.
_MOST_DECIMALS = 12
# Projections gain a digit in a few steps, and two digits past the rounding are enough.
_PROJECTIONS, _SETTLED = 50, 1e-2
# Cholesky's method does not pivot, and loses its accuracy on eigenvalues at the level of noise.
_LEAST_EIGENVALUE = 1e-9


def last_place(matrix: Array) -> float:
    """Return the unit of the last decimal to which a matrix is given, or 0 if there is none."""
    slack = np.finfo(np.float32).eps * np.abs(matrix)
    for decimals in range(_MOST_DECIMALS + 1):
        if (np.abs(matrix - matrix.round(decimals)) <= slack).all():
            return 10.0**-decimals
    return 0.0


def mended(matrix: Array, unit: float) -> Array | None:
    """Return the nearest correlation matrix, if rounding to `unit` explains the difference."""
    unit, d = min(max(unit, _FINEST), _COARSEST), len(matrix)
    # Errors of half a unit move no eigenvalue further than this.
    if np.linalg.eigvalsh(matrix)[0] < -d * unit / 2:
        return None
    nearest = _nearest((matrix + matrix.T) / 2, _SETTLED * unit)
    change = np.abs(nearest - matrix)
    # The nearest matrix is no further than the unrounded one in the mean square, though single
    # entries may be.
    explained = np.linalg.norm(change) <= d * unit / 2 and change.max() <= 2 * unit
    return nearest if explained else None


def _nearest(matrix: Array, tolerance: float) -> Array:
    """Project in turn on the definite matrices and the unit diagonal, by Higham's method."""
    correction = np.zeros_like(matrix)
    for _ in range(_PROJECTIONS):
        shifted = matrix - correction
        values, vectors = np.linalg.eigh(shifted)
        definite = (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
        correction, matrix = definite - shifted, definite.copy()
        np.fill_diagonal(matrix, 1)
        if np.abs(np.diag(definite) - 1).max() <= tolerance:
            break
    # Scaling keeps the matrix definite, wherever the projections stopped.
    scale = np.sqrt(np.diag(definite))
    nearest = (definite + definite.T) / (2 * np.outer(scale, scale))
    np.fill_diagonal(nearest, 1)
    return nearest
