"""Gradient principal component analysis."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array, Seed
from nestqmc.samplers.factors import principal_axes
from nestqmc.samplers.iid import IID

MAX_DIM = 2048


@dataclass(frozen=True, kw_only=True)
class GPCA:
    """Rotate standard normals so that a function varies most along the first coordinates.

    The rotation holds the eigenvectors of the uncentred E[∇f ∇fᵀ], largest eigenvalue first. It
    leaves the normals' law unchanged, so it suits any sampler. At most 2,048 dimensions.

    Parameters
    ----------
    pilot : int
        Number of gradients to average.
    step : float
        Step of the forward differences that stand in for a missing gradient.

    References
    ----------
    Xiao and Wang, "Enhancing quasi-Monte Carlo simulation by minimizing effective dimension for
    derivative pricing", 2017.

    Examples
    --------
    >>> rotation = GPCA().fit(lambda z: np.exp(z @ [3.0, 4.0] / 5), 2, seed=0)
    >>> rotation[:, 0].round(3)
    array([0.6, 0.8])
    """

    pilot: int = 512
    step: float = 1e-5

    def __post_init__(self) -> None:
        _checks.normalise(self)
        _checks.integer("pilot", self.pilot, high=2**14)
        _checks.above("step", self.step)

    def fit(
        self,
        f: Callable[[Array], Array],
        dim: int,
        *,
        gradient: Callable[[Array], Array] | None = None,
        seed: Seed = None,
    ) -> Array:
        """Return the orthogonal matrix Q with which to evaluate ``f(z @ Q.T)``.

        Parameters
        ----------
        f : callable
            Maps standard normals of shape (n, dim) to shape (n,).
        dim : int
            Number of coordinates.
        gradient : callable, optional
            Maps the same normals to the gradients of `f`, shape (n, dim).
        seed : int, SeedSequence, Generator, BitGenerator or RandomState, optional
            Seed of the pilot points.

        Warns
        -----
        RuntimeWarning
            If every gradient is zero. The identity is then returned.
        """
        dim = _checks.integer("the dimension for GPCA", dim, high=MAX_DIM)
        z = IID().normal(1, self.pilot, dim, seed=seed)[0]
        if gradient is None:
            gradients = differences(f, z, self.step)
        else:
            gradients = _checks.returned("gradient", gradient(z), z.shape)
            _checks.all_finite("gradient", gradients, z=z)
        if not gradients.any():
            _checks.warn("GPCA found only zero gradients, so the coordinates stay unrotated")
        return rotation_from(gradients)


def differences(f: Callable[[Array], Array], z: Array, step: float) -> Array:
    """Return the forward-difference gradients of `f` at the rows of `z`."""

    def value(shift: Array) -> Array:
        moved = z + shift
        return _checks.all_finite("f", _checks.returned("f", f(moved), z.shape[:1]), z=moved)

    dim = z.shape[1]
    centre = value(np.zeros(dim))
    return np.stack([value(shift) - centre for shift in step * np.eye(dim)], axis=1) / step


def rotation_from(gradients: Array) -> Array:
    """Return the GPCA rotation for gradients of shape (n, dim): the identity if they vanish."""
    if not gradients.any():
        return np.eye(gradients.shape[1])
    scaled = gradients / np.abs(gradients).max()
    return principal_axes(scaled.T @ scaled)[1]
