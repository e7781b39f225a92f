"""Correlation matrices, however they are given."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array


def correlation_matrix(correlation: Any, names: Sequence[str]) -> Array:
    """Return a checked matrix, from a number, a matrix in the assets' order, or a labelled one."""
    d = len(names)
    if hasattr(correlation, "to_dict"):
        if (
            len(set(correlation.index)) < len(correlation.index)
            or correlation.columns.has_duplicates
        ):
            raise ValueError("the correlation matrix repeats a label")
        correlation = correlation.to_dict()
    if isinstance(correlation, Real):
        value = _checks.finite("correlation", correlation)
        if abs(value) > 1:
            raise ValueError(f"a correlation must lie between -1 and 1, not {value:g}")
        matrix = np.where(np.eye(d, dtype=bool), 1, value)
    elif isinstance(correlation, Mapping):
        try:
            matrix = np.array([[correlation[a][b] for b in names] for a in names], float)
        except KeyError as error:
            raise ValueError(f"the correlation matrix lacks the label {error}") from None
    else:
        matrix = np.asarray(correlation, float)
    if matrix.shape != (d, d):
        raise ValueError(f"the correlation matrix must have shape ({d}, {d}), not {matrix.shape}")
    for wrong, rule in (
        (~(np.abs(matrix) <= 1 + 1e-12), "must lie between -1 and 1"),
        (np.diag(np.abs(np.diag(matrix) - 1) > 1e-9), "must be 1"),
        (np.abs(matrix - matrix.T) > 1e-10, "is not symmetric: its mirror image differs"),
    ):
        for i, j in np.argwhere(wrong)[:1]:
            raise ValueError(
                f"the correlation of {names[i]} with {names[j]}, {matrix[i, j]:g}, {rule}"
            )
    if (smallest := np.linalg.eigvalsh(matrix)[0]) < -1e-10 * d:
        raise ValueError(
            f"the correlation matrix is not positive semidefinite: "
            f"it has the eigenvalue {smallest:.3g}"
        )
    return matrix
