"""What can be estimated about the conditional expectation g."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array


@dataclass(frozen=True)
class Probability:
    """P(g > threshold)."""

    threshold: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", _checks.finite("threshold", self.threshold))


@dataclass(frozen=True)
class Expectation:
    """E[f(g)]. `f` maps shape (n,) to (n,) element by element, or (n, outputs) row by row."""

    f: Callable[[Array], Array]

    def __post_init__(self) -> None:
        _checks.function("f", self.f)


def outcomes(quantity: Expectation, g: Array) -> Array:
    """Return f(g), checked."""
    values = _checks.returned("f", quantity.f(g.copy()), g.shape[:1])
    # The user's f may return an array that it will write to again.
    return _checks.all_finite("f", values, g=g).copy()


@dataclass(frozen=True)
class ValueAtRisk:
    """The least c with P(g ≤ c) ≥ level."""

    level: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", _checks.fraction("level", self.level))


@dataclass(frozen=True)
class ExpectedShortfall:
    """The mean of the value at risk over the levels above `level`."""

    level: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "level", _checks.fraction("level", self.level))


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


def excess_over(threshold: float, g: Array) -> Array:
    """Return (g − threshold)⁺, whose mean gives the expected shortfall."""
    return np.maximum(g - threshold, 0)


def quantile_accuracy(shortfall_rmse: float, scale: float) -> float:
    """Return the error in VaR that moves expected shortfall by a tenth of its RMSE."""
    return math.sqrt(0.2 * shortfall_rmse * scale)


# The quantities of one number, which pilots are fitted to.
ScalarQuantity = Probability | Expectation | ValueAtRisk | ExpectedShortfall
Quantity = ScalarQuantity | ValueOfInformation | ShortfallContribution


def bounds_of(quantity: Quantity) -> tuple[float, float]:
    """Return the range in which a quantity must lie."""
    if isinstance(quantity, ValueOfInformation):
        return 0.0, math.inf
    return (0.0, 1.0) if isinstance(quantity, Probability) else (-math.inf, math.inf)
