"""Correlation matrices, however they are given."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from nestqmc import _checks, _text
from nestqmc._types import Array
from nestqmc.samplers import rounding


def correlation_matrix(correlation: Any, names: Sequence[str]) -> Array:
    """Return a checked matrix, from a number, a matrix in the assets' order, or a labelled one.

    One that is valid but for its rounding gives way to the nearest that is valid, with a warning.
    """
    matrix, repair = checked_correlation(correlation, names)
    if repair:
        _checks.warn(repair)
    return matrix


def checked_correlation(correlation: Any, names: Sequence[str]) -> tuple[Array, str]:
    """Return the matrix, and a sentence on its repair if it needed one."""
    correlation, d = _checks.plain(correlation), len(names)
    matrix = _as_matrix(correlation, names)
    names = [_text.printable(str(name)) for name in names]
    if matrix.shape != (d, d):
        raise ValueError(f"the correlation matrix must have shape ({d}, {d}), not {matrix.shape}")
    excess, diagonal = np.abs(matrix) - 1, np.diag(np.abs(np.diag(matrix) - 1))
    with np.errstate(invalid="ignore"):
        asymmetry = np.abs(matrix - matrix.T)
    exact = True
    for flaw, harmless, rule in (
        (excess, 1e-12, "must lie between -1 and 1"),
        (diagonal, 1e-9, "must be 1"),
        (asymmetry, 1e-10, "is not symmetric: its mirror image differs"),
    ):
        for i, j in np.argwhere(~(flaw <= rounding.MOST_FLAW))[:1]:
            raise ValueError(
                f"the correlation of {names[i]} with {names[j]}, {matrix[i, j]:g}, {rule}"
            )
        exact = exact and flaw.max() <= harmless
    smallest = np.linalg.eigvalsh(matrix)[0]
    if exact and smallest >= -rounding.NOISE * d:
        return matrix, ""
    # One number for all pairs was chosen, not measured, so its few decimals excuse nothing.
    unit = 0 if isinstance(correlation, Real) else rounding.last_place(matrix)
    nearest = rounding.mended(matrix, unit if exact else max(unit, rounding.MOST_FLAW))
    if nearest is None:
        raise ValueError(
            f"the correlation matrix is not positive semidefinite: "
            f"it has the eigenvalue {smallest:.3g}, which is more than rounding explains"
        )
    i, j = divmod(int(np.abs(nearest - matrix).argmax()), d)
    return nearest, (
        "the correlation matrix was valid but for its rounding, and gave way to the nearest valid "
        f"one; the largest change is {abs(nearest - matrix)[i, j]:.2g}, "
        f"for {names[i]} with {names[j]}"
    )


def _as_matrix(correlation: Any, names: Sequence[str]) -> Array:
    if hasattr(correlation, "columns"):
        if correlation.index.has_duplicates or correlation.columns.has_duplicates:
            raise ValueError("the correlation matrix repeats a label")
        correlation = correlation.to_dict()
    if isinstance(correlation, Real):
        value = _checks.finite("correlation", correlation)
        if abs(value) > 1:
            raise ValueError(f"a correlation must lie between -1 and 1, not {value:g}")
        return np.where(np.eye(len(names), dtype=bool), 1, value)
    if isinstance(correlation, Mapping):
        try:
            correlation = [[correlation[a][b] for b in names] for a in names]
        except KeyError as error:
            raise ValueError(f"the correlation matrix lacks the label {error}") from None
    return _checks.reals("correlation", correlation)
