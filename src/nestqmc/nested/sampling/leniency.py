"""Call a user's function on input so far out that it may well fail."""

from collections.abc import Callable
from concurrent.futures import CancelledError

import numpy as np

from nestqmc._types import Array


def leniently(function: Callable[..., Array], *arrays: Array, shape: tuple[int, ...] = ()) -> Array:
    """Return the function's values, or NaN of that shape for each row if it raises an error."""
    try:
        with np.errstate(all="ignore"):
            return function(*arrays)
    except CancelledError:
        raise
    except Exception:
        return np.full((len(arrays[0]), *shape), np.nan)
