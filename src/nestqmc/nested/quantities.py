"""What can be estimated about the conditional expectation g."""

import contextlib
import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, get_args

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array


@dataclass(frozen=True, repr=False)
class _OfLoss:
    """A measure of the tail of one number, which `of` makes of a vector g."""

    of: int | Callable[[Array], Array] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.of is None or callable(self.of):
            return
        try:
            object.__setattr__(self, "of", _checks.integer("of", self.of, low=0))
        except TypeError:
            raise TypeError(
                f"of must be an output's number or a function of g, not {self.of!r}"
            ) from None

    def __repr__(self) -> str:
        given = ((x.name, getattr(self, x.name)) for x in reversed(fields(self)))
        return (
            f"{type(self).__name__}({', '.join(f'{k}={x!r}' for k, x in given if x is not None)})"
        )


@dataclass(frozen=True, repr=False)
class Probability(_OfLoss):
    """P(g > threshold).

    Of a vector g it reads the sum, unless `of` is an output's number, from 0, or a function that
    maps shape (n, outputs) to (n,).
    """

    threshold: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", _checks.finite("threshold", self.threshold))
        super().__post_init__()


@dataclass(frozen=True)
class Expectation:
    """E[f(g)]. `f` maps shape (n,) to (n,) element by element, or (n, outputs) row by row."""

    f: Callable[[Array], Array]

    def __post_init__(self) -> None:
        _checks.function("f", self.f)


@dataclass(frozen=True, repr=False)
class ValueAtRisk(_OfLoss):
    """The least c with P(g ≤ c) ≥ level. `of` is as for `Probability`."""

    level: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", _checks.fraction("level", self.level))
        super().__post_init__()


@dataclass(frozen=True, repr=False)
class ExpectedShortfall(_OfLoss):
    """The mean of the value at risk over the levels above `level`. `of` is as for `Probability`."""

    level: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", _checks.fraction("level", self.level))
        super().__post_init__()


@dataclass(frozen=True)
class ValueOfInformation:
    """E[maxₖ gₖ] − maxₖ E[gₖ]: what it is worth to learn the scenario before choosing an output.

    Each output is the net benefit of one decision. In health economics this is the expected value
    of partial perfect information, EVPPI.
    """


@dataclass(frozen=True)
class ShortfallContribution:
    """E[g[output] | Σ g ≥ VaR]: one output's part of the expected shortfall of their sum.

    The parts add up to `ExpectedShortfall` at the same level. Outputs are numbered from 0.
    """

    level: float
    output: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", _checks.fraction("level", self.level))
        object.__setattr__(self, "output", _checks.integer("output", self.output, low=0))


@dataclass(frozen=True, init=False, repr=False)
class Derived:
    """A smooth function of other quantities of the same run, with an error bar of its own.

    The quantities share their samples, so the errors that they have in common cancel. A tolerance
    applies to the function's value.

    Parameters
    ----------
    f : callable
        Takes one number for each of the quantities, and returns one number.
    *quantities
        Any quantities of a nested problem, other `Derived` ones too.

    Examples
    --------
    >>> import nestqmc as nq
    >>> problem = nq.NestedProblem(outer_dim=1, inner_dim=1, loss=lambda s, z: 5 + s + z[..., 0])
    >>> capital = nq.Derived(lambda q, mean: q - mean, nq.ValueAtRisk(0.99), nq.Expectation(abs))
    >>> round(nq.estimate(problem, capital, rmse=1e-3, seed=0).value, 2)
    2.33
    """

    f: Callable[..., float]
    quantities: tuple["NestedQuantity", ...]

    def __init__(self, f: Callable[..., float], *quantities: "NestedQuantity") -> None:
        _checks.function("f", f)
        if not quantities:
            raise TypeError("Derived needs at least one quantity after its function")
        for quantity in quantities:
            _checks.instance("each argument after f", quantity, *get_args(NestedQuantity))
        _check_arity(f, len(quantities))
        object.__setattr__(self, "f", f)
        object.__setattr__(self, "quantities", quantities)

    def __repr__(self) -> str:
        return f"Derived({', '.join(map(repr, (self.f, *self.quantities)))})"


def _check_arity(f: Callable[..., float], count: int) -> None:
    try:
        signature = inspect.signature(f)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(*range(count))
    except TypeError as error:
        raise TypeError(
            f"f must take one number for each quantity, {count} in all: {error}"
        ) from None


# The quantities of one number, which pilots are fitted to.
ScalarQuantity = Probability | Expectation | ValueAtRisk | ExpectedShortfall
# Those that are estimated from samples of g, and not from each other.
Quantity = ScalarQuantity | ValueOfInformation | ShortfallContribution
NestedQuantity = Quantity | Derived


def selection(quantity: object) -> int | Callable[[Array], Array] | None:
    """Return a quantity's `of`, if it has one."""
    return quantity.of if isinstance(quantity, _OfLoss) else None


def function_of(quantity: object) -> tuple[str, Callable[[Array], Array]] | None:
    """Return the user's function of g in a quantity, after the name of its argument."""
    if isinstance(quantity, Expectation):
        return "f", quantity.f
    return ("of", of) if callable(of := selection(quantity)) else None


def outcomes(quantity: object, g: Array) -> Array:
    """Return the values of a quantity's function of g, checked."""
    found = function_of(quantity)
    assert found
    name, f = found
    values = _checks.returned(name, _called(f, g), g.shape[:1])
    # The user's f may return an array that it will write to again.
    return _checks.all_finite(name, values, g=g).copy()


def _called(f: Callable[[Array], Array], g: Array) -> Any:
    """Return f(g), and leave g as it is."""
    if g.ndim > 1:
        # A copy of a long vector takes longer than an f that reads one output.
        with contextlib.suppress(ValueError):
            return f(np.broadcast_to(g, g.shape))
    return f(g.copy())


def underlying(quantities: Sequence[Any]) -> list[Any]:
    """Return the quantities that are not `Derived`, and then any others that the rest need."""
    found = [x for x in quantities if not isinstance(x, Derived)]
    for quantity in quantities:
        for x in underlying(quantity.quantities) if isinstance(quantity, Derived) else ():
            found += [x] * (x not in found)
    return found


def excess_over(threshold: float, g: Array) -> Array:
    """Return (g − threshold)⁺, whose mean gives the expected shortfall."""
    return np.maximum(g - threshold, 0)


def quantile_accuracy(shortfall_rmse: float, scale: float) -> float:
    """Return the error in VaR that moves expected shortfall by a tenth of its RMSE."""
    return math.sqrt(0.2 * shortfall_rmse * scale)


def bounds_of(quantity: Quantity) -> tuple[float, float]:
    """Return the range in which a quantity must lie."""
    if isinstance(quantity, ValueOfInformation):
        return 0.0, math.inf
    return (0.0, 1.0) if isinstance(quantity, Probability) else (-math.inf, math.inf)
