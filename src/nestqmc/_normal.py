"""The standard normal density, without the import and call overhead of `scipy.stats`."""

import math
from typing import Any

import numpy as np


def normal_density(x: Any) -> Any:
    """Return φ(x), for a number or an array."""
    return np.exp(-x * x / 2) / math.sqrt(2 * math.pi)
