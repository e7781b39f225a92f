"""Payoffs on S, the weighted sum of a path's components; by default their mean."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np

from nestqmc import _checks, _labels
from nestqmc._types import Array


@dataclass(frozen=True)
class Payoff:
    """A function of a path. The process discounts it.

    A subclass owes a case of `valuation.value`. If it reads the path between grid points, it also
    belongs in `valuation.needs_bridge`, and if it samples there, in `valuation.needs_uniforms`.
    """

    _: KW_ONLY
    weights: Sequence[float] | None = None
    put: bool = False

    def __post_init__(self) -> None:
        _checks.normalise(self)
        if (labels := _labels.labels_of(self.weights)) is not None:
            weights = _labels.vector("weights", self.weights, labels, "its index")
            object.__setattr__(self, "weights", weights)
        _checks.instance("put", self.put, bool)
        if not callable(strike := getattr(self, "strike", 0)):
            _checks.finite("strike", strike)


def in_order_of(labels: _labels.Labels | None, quantity: Any) -> Any:
    """Return a payoff, or its Greek, with labelled weights in the order of a process's labels."""
    if isinstance(payoff := getattr(quantity, "payoff", None), Payoff):
        return replace(quantity, payoff=in_order_of(labels, payoff))
    if not isinstance(quantity, Payoff) or not isinstance(quantity.weights, _labels.Labelled):
        return quantity
    weights = quantity.weights
    if labels is None:
        labels = tuple(range(len(weights))) if len(weights) > 1 else weights.labels
        if set(labels) != set(weights.labels):
            raise ValueError(
                "weights has labels, but the process has none to match them to; give initial as a "
                "Series or a dict, or weights as a list"
            )
    return replace(
        quantity, weights=list(_labels.vector("weights", weights, labels, "the process"))
    )


def component_weights(payoff: Payoff, dim: int) -> Array:
    """Return the checked weights that make S from a state's `dim` components."""
    weights = (
        np.full(dim, 1 / dim)
        if payoff.weights is None
        else _checks.reals("weights", payoff.weights)
    )
    if weights.shape != (dim,) or not np.isfinite(weights).all():
        raise ValueError(f"weights must be {dim} finite numbers, one for each component")
    return weights


@dataclass(frozen=True)
class European(Payoff):
    """A call on S at maturity, or with ``put=True`` a put.

    In place of the strike, a function of the final states (n, dim) gives any payoff, (n,).
    """

    strike: float | Callable[[Array], Array]


@dataclass(frozen=True)
class Asian(Payoff):
    """A call or put on the continuous mean of S. A function of that mean may replace `strike`."""

    strike: float | Callable[[Array], Array]


@dataclass(frozen=True)
class Lookback(Payoff):
    """S at maturity less its continuous minimum; with ``put=True``, its maximum less S."""


@dataclass(frozen=True)
class Barrier(Payoff):
    """A call or put that is knocked out, or in, when S ever reaches the barrier.

    The barrier is watched from above, or with ``up=True`` from below.
    """

    strike: float
    barrier: float
    _: KW_ONLY
    up: bool = False
    knock_in: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.finite("barrier", self.barrier)
        _checks.flag("up", self.up)
        _checks.flag("knock_in", self.knock_in)


@dataclass(frozen=True)
class Digital(Payoff):
    """Pays 1 if S ends above the strike; with ``put=True``, below it."""

    strike: float
