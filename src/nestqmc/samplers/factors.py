"""Matrix square roots that come out the same on every machine."""

import itertools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nestqmc import _checks, _labels
from nestqmc._types import Array
from nestqmc.samplers import rounding

# A pivot below this, times the dimension, is what rounding leaves of a singular matrix's zero.
_LEAST_PIVOT = 1e-13
# Eigenvalues are known only to about this share of the largest, so any nearer are tied.
_RESOLUTION = 1e-14
# A projection shorter than this would give its direction with too few digits.
_LEAST_PROJECTION = 1e-4


def cholesky_factor(covariance: ArrayLike) -> Array:
    """Return the lower-triangular A with AAᵀ = `covariance`, which may be singular.

    A labelled matrix is read in the order of its rows. One that is indefinite only through rounding
    gives way to the nearest valid one.

    Examples
    --------
    >>> cholesky_factor([[4, 2], [2, 1]])
    array([[2., 0.],
           [1., 0.]])
    """
    scale, rest = as_correlation(covariance)
    factor = np.zeros_like(rest)
    for j in range(len(rest)):
        column = rest[j:, j] - factor[j:, :j] @ factor[j, :j]
        if column[0] > _LEAST_PIVOT * len(rest):
            factor[j:, j] = column / np.sqrt(column[0])
    return scale[:, None] * factor


def pca_factor(covariance: ArrayLike) -> Array:
    """Return A with AAᵀ = `covariance` whose columns are principal components, largest first.

    The covariance is read as `cholesky_factor` reads it.
    """
    scale, correlation = as_correlation(covariance)
    values, vectors = principal_axes(correlation * np.outer(scale, scale))
    return vectors * np.sqrt(np.maximum(values, 0))


def principal_axes(matrix: Array) -> tuple[Array, Array]:
    """Return a symmetric matrix's eigenvalues, largest first, and canonical eigenvectors."""
    values, vectors = np.linalg.eigh(matrix)
    values, vectors = values[::-1], vectors[:, ::-1]
    tie = rounding.NOISE * np.abs(values[:-1]) + _RESOLUTION * values[0]
    edges = [0, *(np.flatnonzero(-np.diff(values) > tie) + 1), len(values)]
    spaces = [_canonical_basis(vectors[:, a:b]) for a, b in itertools.pairwise(edges)]
    return values, np.hstack(spaces)


def _canonical_basis(space: Array) -> Array:
    """Orthonormalise the coordinate axes' projections on a space, which fixes signs and ties."""
    size = space.shape[1]
    basis, found = np.zeros((size, size)), 0
    for row in space:
        for _ in range(2):  # The second pass restores the orthogonality that rounding takes.
            row = row - basis[:found].T @ (basis[:found] @ row)
        if (norm := np.linalg.norm(row)) > _LEAST_PROJECTION:
            basis[found], found = row / norm, found + 1
            if found == size:
                break
    return space @ basis.T


def as_correlation(covariance: ArrayLike) -> tuple[Array, Array]:
    """Split a covariance into standard deviations and correlations, and check it at that scale."""
    matrix = covariance_matrix(covariance)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"a covariance must be a square matrix, not of shape {matrix.shape}")
    if not np.isfinite(matrix).all():
        raise ValueError("the covariance holds NaN or infinity")
    variance = np.diag(matrix)
    if (variance < 0).any() or matrix[variance == 0].any():
        raise ValueError("the covariance is not positive semidefinite: check its diagonal")
    scale = np.sqrt(variance)
    unit = np.where(scale > 0, scale, 1)
    correlation = matrix / np.outer(unit, unit)
    if np.abs(correlation - correlation.T).max() > rounding.MOST_FLAW:
        raise ValueError("the covariance is not symmetric")
    correlation = (correlation + correlation.T) / 2
    if (smallest := np.linalg.eigvalsh(correlation)[0]) >= -rounding.NOISE * len(matrix):
        return scale, correlation
    varying = np.ix_(scale > 0, scale > 0)
    # A correlation takes an error from its covariance, and another from the two variances.
    place = 2 * rounding.last_place(matrix) / variance[scale > 0].min()
    if (nearest := rounding.mended(correlation[varying], place)) is None:
        raise ValueError(
            "the covariance is not positive semidefinite: its correlation matrix has the "
            f"eigenvalue {smallest:.3g}, which is more than rounding explains"
        )
    correlation[varying] = nearest
    return scale, correlation


def covariance_matrix(covariance: Any) -> Array:
    """Return a covariance as an array. A labelled one's columns take the order of its rows."""
    if (labels := _labels.labels_of(covariance)) is not None:
        covariance = _labels.square("the covariance", covariance, labels, "its index")
    return _checks.reals("the covariance", covariance)
