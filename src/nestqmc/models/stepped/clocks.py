"""A Lévy process's random clock G, built from normals by halving its steps."""

import functools

import numpy as np
from scipy.special import betaincinv, gammainccinv, ndtr

from nestqmc._types import Array
from nestqmc.paths.levy import NIG, Levy, VarianceGamma, inverse_gaussian

# Past this a normal's probability rounds to 0 or 1, where a quantile is infinite.
_FARTHEST = 37.0


@functools.singledispatch
def clock_normals(model: Levy) -> int:
    """Return the normals that `whole_steps` takes for each step."""
    return 1


@functools.singledispatch
def whole_steps(model: Levy, h: float, z: Array) -> Array:
    """Return increments of G over steps of length h, from normals (steps, clock_normals, n)."""
    raise NotImplementedError(f"{type(model).__name__} has no clock")


@functools.singledispatch
def lesser_share(model: Levy, h: float, clock: Array, size: Array) -> Array:
    """Return the smaller of the shares of an increment of G that two steps of length h take.

    `size` is the absolute value of a normal, whose sign is left to say which step takes it.
    """
    raise NotImplementedError(f"{type(model).__name__} has no clock")


@whole_steps.register
def _gamma_steps(model: VarianceGamma, h: float, z: Array) -> Array:
    above = ndtr(-np.minimum(z[:, 0], _FARTHEST))
    return model.clock_variance * gammainccinv(h / model.clock_variance, above)


@lesser_share.register
def _gamma_share(model: VarianceGamma, h: float, clock: Array, size: Array) -> Array:
    shape = h / model.clock_variance
    return betaincinv(shape, shape, ndtr(-size))


@clock_normals.register
def _nig_normals(model: NIG) -> int:
    return 2


@whole_steps.register
def _nig_steps(model: NIG, h: float, z: Array) -> Array:
    return inverse_gaussian(model, h, z[:, 0], ndtr(z[:, 1]))


@lesser_share.register
def _nig_share(model: NIG, h: float, clock: Array, size: Array) -> Array:
    # Given the sum G, a share p makes (2p − 1)·h/√(κ·G·p·(1 − p)) standard normal.
    y = size * np.sqrt(model.clock_variance * clock) / h
    root = np.sqrt(y**2 + 4)
    return 2 / (root * (root + y))
