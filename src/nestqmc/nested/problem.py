"""How a nested problem is stated."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.samplers import Sobol

# Searches and importance sampling stray far into the tails, but Φ rounds to 1 just past this, where
# a quantile function would give infinity. The mass beyond is 10⁻¹⁵.
_FARTHEST = 8.0


@dataclass(frozen=True, kw_only=True)
class NestedProblem:
    """A conditional expectation g(ω) = E[X | ω], given by functions of standard normals.

    The functions receive float64 arrays, and may be called from several threads at once.

    Parameters
    ----------
    outer_dim, inner_dim : int
        Normals needed for a scenario ω, and for one sample of X given ω. At most 21,201 each.
    loss : callable
        ``loss(s, z)`` maps scenarios (n, k) and normals (n, m, inner_dim) to samples of X, (n, m).
    scenario : callable, optional
        ``scenario(y)`` maps normals (n, outer_dim) to scenarios (n, k). By default, the identity.
    gradient : callable, optional
        ``gradient(s, z)`` is the derivative of `loss` in z, shaped like z. It spares GPCA its
        finite differences.

    Examples
    --------
    >>> problem = NestedProblem(outer_dim=1, inner_dim=1, loss=lambda s, z: s + 5 * z[..., 0])
    """

    outer_dim: int
    inner_dim: int
    loss: Callable[[Array, Array], Array]
    scenario: Callable[[Array], Array] | None = None
    gradient: Callable[[Array, Array], Array] | None = None

    def __post_init__(self) -> None:
        _checks.normalise(self)
        for name in ("outer_dim", "inner_dim"):
            object.__setattr__(
                self, name, _checks.integer(name, getattr(self, name), high=Sobol.max_dim)
            )
        _checks.function("loss", self.loss)
        for name in ("scenario", "gradient"):
            if getattr(self, name) is not None:
                _checks.function(name, getattr(self, name))


def scenarios(problem: NestedProblem, y: Array) -> Array:
    """Map outer normals to checked scenarios."""
    y = np.minimum(np.maximum(y, -_FARTHEST), _FARTHEST)
    if problem.scenario is None:
        return y
    s = np.asarray(problem.scenario(y))
    if s.ndim != 2 or len(s) != len(y):
        raise ValueError(f"scenario returned shape {s.shape}; it must return shape ({len(y)}, k)")
    # A NaN scenario could pass through a comparison in the loss unnoticed.
    return _checks.all_finite("scenario", s) if s.dtype.kind == "f" else s


class CompiledLoss(ABC):
    """A built-in `loss`: it also takes float32 normals, and absorbs a rotation for free."""

    # A bound on the bias that single precision puts into g, in loss units.
    single_precision_bias: float
    # The work of one evaluation beyond its normals, in coordinates.
    work: float
    # Identifies everything that the loss was built from, but for another machine's rounding.
    digest: str
    # The same to the last bit, as version-1 checkpoints hold it.
    exact_digest: str

    def __call__(self, s: Array, z: Array) -> Array:
        """Return samples of X, computed in the precision of z."""
        return self.given(s, self.shocks(z))

    @abstractmethod
    def shocks(self, z: Array) -> Array:
        """Return what the loss makes of normals in any scenario, shape (rows, n, m)."""

    @abstractmethod
    def given(self, s: Array, shocks: Array) -> Array:
        """Return samples of X from the shocks, and change neither argument."""

    @abstractmethod
    def rotated(self, rotation: Array) -> "CompiledLoss":
        """Return the loss that maps (s, z) to ``self(s, z @ rotation.T)``."""
