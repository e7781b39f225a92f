"""A problem together with its exact answer."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from nestqmc import _checks
from nestqmc._types import Array


@dataclass(frozen=True)
class Case:
    """A problem, a quantity and its exact value. An estimator is given only the first two.

    Parameters
    ----------
    problem, quantity
        As `nestqmc.estimate` takes them.
    exact : float
        The quantity's true value.
    rmse : float
        A typical tolerance, in the quantity's units. A race's `tolerances` are multiples of it.
    exact_error : float
        The standard error of `exact`, if that comes from sampling or from a grid. A race adds it
        to each run's own error before it judges the run.
    exact_loss : callable, optional
        Maps scenarios, as the loss receives them, to the exact g: shape (n,) or (n, outputs).
    name, source : str
        Its label in a race, and where the problem and its answer come from.
    """

    problem: Any
    quantity: Any
    exact: float
    rmse: float = 1.0
    _: KW_ONLY
    exact_error: float = 0.0
    exact_loss: Callable[[Any], Array] | None = field(default=None, repr=False)
    name: str = ""
    source: str = ""
    # The call that builds it again. `dataclasses.replace` drops this, as a changed case must.
    _recipe: tuple[Any, ...] | None = field(default=None, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "exact", _checks.finite("exact", self.exact))
        object.__setattr__(self, "rmse", _checks.above("rmse", self.rmse))
        object.__setattr__(self, "exact_error", _checks.finite("exact_error", self.exact_error))
        if self.exact_error < 0:
            raise ValueError(f"exact_error must not be negative, not {self.exact_error}")
        _checks.instance("name", self.name, str)

    def __reduce_ex__(self, protocol: Any) -> Any:
        # The suite's own cases hold closures and large tables, so they travel by name.
        return self._recipe or super().__reduce_ex__(protocol)
