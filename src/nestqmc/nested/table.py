"""Scenarios that are given as the rows of a table."""

import functools
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from nestqmc import _checks, _labels
from nestqmc._types import Array

# Past this many columns, a regression's features are only standardised, and not decorrelated.
_WHITENED_COLUMNS = 256
# A direction whose variance is below this is not blown up, since it may be only rounding.
_LEAST_VARIANCE = 1e-3


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Rows (N, k), or N records, with probabilities. As a scenario function, it picks a row."""

    rows: Array
    weights: Array
    # The columns' labels, if the rows came as a DataFrame.
    labels: tuple[str, ...] = ()

    def __call__(self, y: Array) -> Any:
        """Map normals (n, 1) to rows, each with its own probability."""
        s = self.rows[self.places(y)]
        return {key: s[key] for key in s.dtype.names} if s.dtype.names else s

    def places(self, y: Array) -> Array:
        """Return the number of the row that the first coordinate of each point picks."""
        return np.searchsorted(self._edges, y[:, 0])

    def __repr__(self) -> str:
        return f"<table of {len(self.rows)} scenarios>"

    def __reduce__(self) -> tuple[Any, ...]:
        # What was derived from the rows is quicker to make again than to send.
        return Table, (self.rows, self.weights, self.labels)

    @functools.cached_property
    def _edges(self) -> Array:
        return ndtri(np.minimum(self.weights.cumsum()[:-1], 1))

    @functools.cached_property
    def digest(self) -> str:
        """Identifies the rows and their weights, but for rounding in the weights' sum."""
        digest = hashlib.sha256(self.rows.tobytes())
        digest.update((self.weights / self.weights.max()).astype(np.float32).tobytes())
        return digest.hexdigest()

    @functools.cached_property
    def features(self) -> Array:
        """The columns, made uncorrelated and of variance 1, to stand in for outer normals."""
        x = self.rows.view(float).reshape(len(self.rows), -1)
        x = x[:, np.ptp(x, axis=0) > 0]
        if not x.size:
            return np.zeros((len(x), 1))
        x -= x.mean(axis=0)
        x /= np.abs(x).max(axis=0)
        x /= x.std(axis=0)
        if x.shape[1] > _WHITENED_COLUMNS:
            return x
        # The symmetric root is unique, so a stored proxy means the same on any machine.
        variances, axes = np.linalg.eigh(x.T @ x / len(x))
        return x @ (axes / np.sqrt(np.maximum(variances, _LEAST_VARIANCE)) @ axes.T)


def read_table(rows: Any, weights: Any, name: str = "rows") -> Table:
    """Check and copy a user's rows and weights. Rows of no weight are left out."""
    table = _records(name, rows) if isinstance(rows, Mapping) else _columns(name, rows, most_axes=2)
    if weights is None:
        return Table(table, np.full(len(table), 1 / len(table)), labels_of_columns(rows))
    labels, wanted = _labels.labels_of(weights), getattr(rows, "index", None)
    if labels is not None and hasattr(rows, "to_dict") and labels != tuple(wanted):  # type: ignore[arg-type]
        weights = _labels.vector("weights", weights, tuple(wanted), "the rows")  # type: ignore[arg-type]
    weights = _checks.reals("weights", weights)
    if weights.shape != (len(table),):
        raise ValueError(f"weights must have shape ({len(table)},), not {weights.shape}")
    if (bad := np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))).size:
        raise ValueError(
            f"weights must be finite and not negative, but row {bad[0]} has {weights[bad[0]]}"
        )
    if not weights.any():
        raise ValueError("weights are all zero")
    weights = weights / weights.max()
    return Table(table[weights > 0], weights[weights > 0] / weights.sum(), labels_of_columns(rows))


def read_results(values: Any, scenarios: Any, rows: int) -> Array:
    """Check a user's results in some scenarios, and return them with shape (rows, m)."""
    check_aligned("scenarios", scenarios, values)
    if len(results := _columns("values", values, most_axes=2)) != rows:
        raise ValueError(
            f"values must have a row for each of the {rows} scenarios, not {len(results)}"
        )
    return results


def check_aligned(name: str, rows: Any, values: Any) -> None:
    """Refuse values whose pandas index differs from that of the rows that they belong to."""
    if (
        hasattr(rows, "to_dict")
        and hasattr(values, "to_dict")
        and not values.index.equals(rows.index)
    ):
        raise ValueError(f"{name} and values must have the same index, in the same order")


def labels_of_columns(rows: Any) -> tuple[str, ...]:
    """Return a DataFrame's column labels, and none for anything else."""
    return tuple(map(str, getattr(rows, "columns", ())))


def named_columns(s: Array, labels: Sequence[str] = ()) -> dict[str, Array]:
    """Return each column of some scenarios under its name: a label, a dict's key, or s0, s1, …."""
    if not s.dtype.names:
        names = labels if len(set(labels)) == s.shape[1] else [f"s{k}" for k in range(s.shape[1])]
        return dict(zip(names, s.T, strict=True))
    parts = {key: s[key].reshape(len(s), -1).T for key in s.dtype.names}
    return {
        f"{key}[{k}]" if len(part) > 1 else key: column
        for key, part in parts.items()
        for k, column in enumerate(part)
    }


def _columns(name: str, value: Any, most_axes: int = 64) -> Array:
    try:
        x = np.array(_checks.reals(name, value), order="C")
    except ValueError:
        # The value may be far too long to show.
        raise ValueError(f"{name} must hold only real numbers, as many in each row") from None
    if not 1 <= x.ndim <= most_axes or not x.size:
        raise ValueError(f"{name} must have shape (N,) or (N, k), with N and k ≥ 1, not {x.shape}")
    if not np.isfinite(x).all():
        raise ValueError(f"{name} has NaN or infinity in row {_checks.first_not_finite(x)[0]}")
    return x[:, None] if x.ndim == 1 else x


def _records(name: str, rows: Mapping[str, Any]) -> Array:
    if not rows or not all(isinstance(key, str) and key for key in rows):
        raise ValueError(f"{name} must be a dict whose keys are names, not {list(rows)}")
    parts = {key: _columns(f"{name}[{key!r}]", value) for key, value in rows.items()}
    if len(lengths := {len(x) for x in parts.values()}) > 1:
        raise ValueError(f"the arrays in {name} must be equally long, not {sorted(lengths)}")
    return as_records(parts)


def as_records(parts: Mapping[str, Array]) -> Array:
    """Join named arrays into one, which can be sliced, hashed and sent like other scenarios."""
    n = len(next(iter(parts.values())))
    records = np.empty(n, [(key, x.dtype, x.shape[1:]) for key, x in parts.items()])
    for key, x in parts.items():
        records[key] = x
    return records
