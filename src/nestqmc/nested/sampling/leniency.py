"""Call a user's function on input so far out that it may well fail."""

from collections.abc import Callable
from concurrent.futures import CancelledError

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.quantities import Expectation


def leniently(function: Callable[..., Array], *arrays: Array, shape: tuple[int, ...] = ()) -> Array:
    """Return the function's values, or NaN of that shape for each row if it raises an error."""
    try:
        with np.errstate(all="ignore"):
            return function(*arrays)
    except CancelledError:
        raise
    except Exception:
        return np.full((len(arrays[0]), *shape), np.nan)


def at_proxy(quantity: Expectation, h: Array) -> Array:
    """Return f(h). A proxy may stray from f's domain, and any fixed value serves there."""
    values = np.asarray(leniently(quantity.f, h.copy()), float)
    return (
        np.where(np.isfinite(values), values, 0)
        if values.shape == h.shape[:1]
        else np.zeros(len(h))
    )
