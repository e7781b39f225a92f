"""The smoothed step, which a search for a quantile applies to the same samples many times."""

import math

import numpy as np

from nestqmc._types import Array
from nestqmc.kernels.elementary import exp, normal_cdf
from nestqmc.kernels.jit import kernel

# Past this, the step differs from 0 or 1 by less than rounding.
_REACH = 9.0


def gaussian_step(u: Array) -> Array:
    """Return Φ(u) + u·φ(u) / 2, the integral of the fourth-order Gaussian kernel."""
    values = np.array(u, float, order="C")
    _step(values.reshape(-1))
    return values


@kernel
def _step(values: Array) -> None:
    for i in range(len(values)):
        u = _REACH if values[i] > _REACH else values[i]
        u = -_REACH if u < -_REACH else u
        values[i] = normal_cdf(u) + u * exp(u * u * -0.5) * (0.5 / math.sqrt(2 * math.pi))
