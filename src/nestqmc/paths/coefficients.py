"""An SDE's drift and diffusion where they are constants, given as such or returned as such."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from nestqmc import _checks, _labels
from nestqmc._types import Array


def _constant(value: Any, t: Array, x: Array) -> Array:
    return np.full((len(x), *(np.shape(value) or x.shape[1:])), value, float)


def as_given(coefficient: Any) -> Any:
    """Undo `as_function`, for a process that is copied with changes."""
    wrapped = isinstance(coefficient, functools.partial) and coefficient.func is _constant
    return coefficient.args[0] if wrapped else coefficient


def as_function(name: str, coefficient: Any, dim: int) -> Callable[[Array, Array], Array]:
    """Return the drift or the diffusion as a function, checking it if it is a constant."""
    if callable(coefficient):
        return coefficient
    matrix = f", or a matrix ({dim}, noises)" if name == "diffusion" else ""
    rule = f"{name} must be a function, one finite number, or {dim} of them{matrix}"
    if coefficient is None or isinstance(coefficient, str):
        raise TypeError(f"{rule}, not {coefficient!r}")
    values = _checks.reals(name, coefficient)
    fits = values.shape[:1] in ((), (dim,)) and values.ndim <= 1 + bool(matrix)
    if not (fits and values.size and np.isfinite(values).all()):
        raise ValueError(f"{rule}, not {coefficient!r}")
    # A checkpoint knows a partial of this package's by its arguments.
    return functools.partial(_constant, coefficient)


def evaluated(
    name: str, f: Callable[[Array, Array], Array], t: Array, x: Array, shape: tuple[int, ...]
) -> Array:
    """Return f(t, x) in the given shape, which a constant is repeated to fill."""
    given = f(t, x.copy(order="F"))
    value = _checks.unmasked(given)
    if value.shape == shape or value.shape not in ((), shape[1:], (1, *shape[1:])):
        return _checks.returned(name, value, shape)
    if _labels.labels_of(given) is not None:
        raise ValueError(
            f"{name} returned a constant with labels, which cannot be matched there; return an "
            "array in the order of initial, or give the constant in place of the function"
        )
    value = _checks.returned(name, value, value.shape)
    if len(x) > 1 and not _holds_for_one_path(f, t, x, value):
        raise ValueError(
            f"{name} returned shape {value.shape}, which is no constant, since it changes with the "
            f"paths; it must return shape {shape}, a row for each row of x"
        )
    return np.full(shape, value, float)


def _holds_for_one_path(f: Callable[..., Array], t: Array, x: Array, value: Array) -> bool:
    """Tell a constant from the likes of x[0] and x.mean(), whose shapes are the same."""
    middle = [len(x) // 2]
    try:
        alone = _checks.unmasked(f(t[middle], x[middle]))
    except IndexError:
        return False
    return np.array_equal(alone, value, equal_nan=True)
