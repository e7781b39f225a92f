"""Argument checks whose errors name the argument."""

import contextlib
import dataclasses
import difflib
import inspect
import math
import re
import warnings
from collections.abc import Iterable, Iterator
from numbers import Integral, Real
from typing import Any

import numpy as np

from nestqmc._types import Array

IN_PILOT = "in the pilot for level 0"
# An error shows this many entries of an input, which fill about one line.
_SHOWN = 8


def unmasked(value: Any) -> Array:
    """Return `value` as an ordinary array, with NaN wherever it was masked."""
    if type(value) is np.ndarray:
        return value
    if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
        return np.array([unmasked(item) for item in value])
    if np.ma.isMaskedArray(value) and value.dtype.names is None and np.ma.is_masked(value):
        return np.where(value.mask, np.nan, value.data)
    return np.asarray(value)


def plain(value: Any) -> Any:
    """Return NumPy's scalars as Python's, and its arrays unmasked and at full width.

    Arithmetic keeps a NumPy scalar's type, and so would round or overflow in it. Python's own
    numbers, alone or in lists, keep the repr by which checkpoints know them.
    """
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if not isinstance(value, np.ndarray | np.generic):
        return value
    array = unmasked(value)
    if array.dtype.kind in "mM":
        # A duration's item may be a bare count of nanoseconds, which would pass for a number.
        return array
    if array.dtype.kind == "f":
        array = array.astype(np.float64)
    elif array.dtype.kind in "iu" and array.itemsize < 8:
        array = array.astype(np.int64)
    return array if array.ndim else array.item()


def normalise(settings: Any) -> None:
    """Make every field of a frozen dataclass `plain`."""
    for field in dataclasses.fields(settings):
        object.__setattr__(settings, field.name, plain(getattr(settings, field.name)))


def reals(name: str, value: object) -> Array:
    """Return `value` as a float64 array, with NaN wherever it was masked."""
    with contextlib.suppress(TypeError, ValueError):
        if (array := unmasked(value)).dtype.kind in "biufO":
            return np.asarray(array, float)
    raise ValueError(f"{name} must be a real number or an array of them, not {value!r}")


def flag(name: str, value: object) -> bool:
    """Return `value` as a bool. Text such as "no" would otherwise count as true."""
    value = plain(value)
    if not isinstance(value, int) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def integer(name: str, value: object, low: int = 1, high: int | None = None) -> int:
    """Return `value` as an int within [low, high]."""
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < low:
        raise ValueError(f"{name} must be at least {low}, not {value}")
    if high is not None and int(value) > high:
        raise ValueError(f"{name} is {value}, past the limit of {high}")
    return int(value)


def finite(name: str, value: object) -> float:
    """Return `value` as a finite float."""
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def above(name: str, value: object, bound: float = 0.0) -> float:
    """Return `value` as a finite float greater than `bound`."""
    number = finite(name, value)
    if number <= bound:
        wanted = "positive" if bound == 0 else f"greater than {bound:g}"
        raise ValueError(f"{name} must be {wanted}, not {value}")
    return number


def fraction(name: str, value: object) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    number = finite(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}")
    return number


def choice(name: str, value: object, options: Iterable[str], listed: int | None = 30) -> str:
    """Return `value` if it is one of `options`; otherwise list so many, and suggest the nearest."""
    options = list(options)
    if isinstance(value, str) and value in options:
        return value
    folded = {option.casefold(): option for option in options}
    near = [folded[x] for x in difflib.get_close_matches(str(value).casefold(), folded, n=1)]
    hint = f" Did you mean {near[0]!r}?" if near else ""
    shown = options[:listed] + ["…"] * (options[:listed] != options)
    joined = ("; " if any("," in option for option in shown) else ", ").join(shown)
    raise ValueError(f"unknown {name} {value!r}; choose from {joined}.{hint}")


def instance(name: str, value: object, *kinds: type) -> None:
    """Require `value` to be one of `kinds`."""
    if not isinstance(value, kinds):
        names = " or ".join("None" if k is type(None) else k.__name__ for k in kinds)
        raise TypeError(f"{name} must be {names}, not {value!r}")


def function(name: str, value: object) -> None:
    """Require `value` to be callable."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {value!r}")


def returned(name: str, value: object, shape: tuple[int, ...]) -> Array:
    """Return what the user's function `name` gave as a real array of the given shape."""
    array = unmasked(value)
    if array.shape != shape:
        raise ValueError(f"{name} returned shape {array.shape}; it must return shape {shape}")
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} returned {array.dtype} values; it must return real numbers")
    return array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)


class NotFiniteError(ValueError):
    """A user's function gave NaN or infinity. `inputs` is a clause that says for what."""

    def __init__(self, message: str, inputs: str = "") -> None:
        super().__init__(message, inputs)

    def __str__(self) -> str:
        return "".join(self.args)


@contextlib.contextmanager
def locating(place: str) -> Iterator[None]:
    """Add a place to the message of any `NotFiniteError`."""
    try:
        yield
    except NotFiniteError as cause:
        message, inputs = cause.args
        raise ValueError(f"{message} {place}{inputs}") from None


def all_finite(name: str, values: Array, **inputs: Array) -> Array:
    """Return `values`, unless the user's function `name` put NaN or infinity among them.

    The error shows each of `inputs` in the first row that went wrong.
    """
    if not np.isfinite(values).all():
        row = first_not_finite(values)[:1]
        raise not_finite(name, **{label: x[row] for label, x in inputs.items()})
    return values


def first_not_finite(values: Array) -> tuple[int, ...]:
    """Return the index of the first NaN or infinity."""
    return tuple(map(int, np.unravel_index(np.argmin(np.isfinite(values)), np.shape(values))))


def not_finite(name: str, **inputs: Array) -> NotFiniteError:
    """Return the error for a function that gave NaN or infinity for these inputs."""
    return NotFiniteError(f"{name} returned NaN or infinity", shown(**inputs))


def steady_repr(thing: object) -> str:
    """Return a repr on one line, without the addresses of objects, which vary by process."""
    return re.sub(r"\s*\n\s*", " ", re.sub(r" at 0x[0-9a-fA-F]+", "", repr(thing)))


def shown(**inputs: Array) -> str:
    """Return the end of a sentence that tells a function's inputs."""
    text = " and ".join(f"{label} = {_brief(x)}" for label, x in inputs.items())
    return text and f", for {text}"


def _brief(value: Array) -> str:
    """Write one input on one line, with only the ends and the range of a long one."""
    if names := value.dtype.names:
        return "{" + ", ".join(f"{name!r}: {_brief(value[name])}" for name in names) + "}"
    array = np.asarray(value)
    numeric = array.dtype.kind in "iuf"

    def listed(items: Array) -> str:
        return ", ".join(f"{x:.6g}" if numeric else repr(x) for x in items.ravel().tolist())

    if array.size <= _SHOWN:
        return f"[{listed(array)}]" if array.ndim else listed(array)
    flat, end = array.ravel(), _SHOWN // 2
    span = f" from {flat.min():.6g} to {flat.max():.6g}" if numeric else ""
    return f"[{listed(flat[:end])}, …, {listed(flat[-end:])}] ({flat.size} values{span})"


def warn(message: str) -> None:
    """Issue a RuntimeWarning that points at the user's own call."""
    frame, depth = inspect.currentframe(), 1
    while frame and str(frame.f_globals.get("__name__")).startswith(("nestqmc.", "contextlib")):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, RuntimeWarning, stacklevel=depth)
