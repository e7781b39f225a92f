"""A problem that comes with its answer."""

from collections.abc import Callable
from dataclasses import dataclass

from nestqmc._types import Array
from nestqmc.nested.problem import NestedProblem


@dataclass(frozen=True, kw_only=True)
class Model(NestedProblem):
    """A `NestedProblem` with known facts for tests and error plots. No estimator reads them.

    Attributes
    ----------
    exact_loss : callable or None
        Maps scenarios (n, k) to the exact g, (n,), where it has a closed form.
    threshold : float or None
        The threshold that the problem's source studies.
    """

    exact_loss: Callable[[Array], Array] | None = None
    threshold: float | None = None
