"""Pathwise sensitivities: the derivative of each path's payoff, with its noise held fixed."""

from dataclasses import dataclass, replace

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.multilevel.block import Block
from nestqmc.multilevel.hierarchy import Batch, Levels
from nestqmc.paths.payoffs import Payoff
from nestqmc.paths.sde import Process, initial_state

# Differences over this relative step give a path's derivative to about nine digits, and spare every
# process and payoff a hand-written tangent.
_STEP = 1e-6
# In single precision that step would be mostly rounding. This one gives about four digits.
_SINGLE_STEP = 1e-3


@dataclass(frozen=True)
class Greek:
    """The derivative of a continuous payoff's value in one parameter of one component.

    A subclass owes a case in `bumped`, which names the process's field.
    """

    payoff: Payoff
    asset: int = 0

    def __post_init__(self) -> None:
        _checks.normalise(self)
        _checks.instance("payoff", self.payoff, Payoff)
        _checks.integer("asset", self.asset, low=0)


@dataclass(frozen=True)
class Delta(Greek):
    """The derivative of `payoff`'s value in the initial value of component `asset`.

    The payoff must be continuous in the path; a `Digital` is, under `ConditionalExpectation`.
    A function of your own is searched for jumps, and refused if it has one.
    """


@dataclass(frozen=True)
class Vega(Greek):
    """The derivative of `payoff`'s value in the volatility of `asset`. See `Delta`."""


def bumped(process: Process, greek: Greek, single: bool = False) -> tuple[Process, Process, float]:
    """Return the process just above and just below the Greek's parameter, and the gap between."""
    name, dim = "volatility" if isinstance(greek, Vega) else "initial", len(initial_state(process))
    if not hasattr(process, name):
        raise ValueError(f"{type(process).__name__} has no {name} to take a derivative in")
    _checks.integer("asset", greek.asset, low=0, high=dim - 1)
    values = np.full(dim, getattr(process, name), float)
    relative = _SINGLE_STEP if single else _STEP
    step = relative * (abs(values[greek.asset]) or 1) * np.eye(dim)[greek.asset]
    upper, lower = values + step, values - step * (values[greek.asset] != 0)
    sides = (x if dim > 1 else float(x[0]) for x in (upper, lower))
    up, down = (replace(process, **{name: side}) for side in sides)  # type: ignore[arg-type]
    return up, down, (upper - lower)[greek.asset]


class GreekHierarchy(Levels):
    """The same block, sampled on both sides of the parameter."""

    def __init__(self, up: Levels, down: Levels, width: float) -> None:
        self.up, self.down, self.width = up, down, width
        self.max_level, self.work = self.up.max_level, self.up.work / 2

    def cost(self, level: int) -> float:
        """Return the steps on both sides."""
        return 2 * self.up.cost(level)

    def sample(self, level: int, block: Block) -> Batch:
        """Return the derivatives of the fine and coarse payoffs."""

        def slope(above: Array | None, below: Array | None) -> Array:
            assert above is not None
            assert below is not None
            return (above - below) / self.width

        up, down = self.up.sample(level, block), self.down.sample(level, block)
        return Batch(slope(up.fine, down.fine), slope(up.coarse, down.coarse) if level else None)
