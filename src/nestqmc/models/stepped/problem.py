"""State the nested problem whose inner model is a process and a payoff."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.models.stepped.states import check_domain, horizon_states, states_of
from nestqmc.models.stepped.walks import DiffusionWalk, JumpWalk, LevyWalk, Walk
from nestqmc.nested.problem import NestedProblem
from nestqmc.paths.allowance import Allowance
from nestqmc.paths.assets import asset_labels
from nestqmc.paths.bermudan import Bermudan
from nestqmc.paths.dynamics import SDEDynamics, leniently
from nestqmc.paths.fitting import choose_parts
from nestqmc.paths.greeks import Greek
from nestqmc.paths.hierarchy import DiffusionHierarchy, Scheme
from nestqmc.paths.jump_adapted import JumpHierarchy
from nestqmc.paths.levy import Levy, LevyHierarchy
from nestqmc.paths.method import Method
from nestqmc.paths.payoffs import Payoff, in_order_of
from nestqmc.paths.pilot import is_single
from nestqmc.paths.plan import dynamics_of
from nestqmc.paths.sde import Process, has_jumps
from nestqmc.samplers import Sobol


def from_paths(
    process: Process,
    payoff: Payoff,
    *,
    outer_dim: int,
    scenario: Callable[[Array], Any],
    steps: int = 2,
    scale: float = 1.0,
    offset: float = 0.0,
) -> NestedProblem:
    """Return the time-stepped problem in which X is offset + scale × a discounted payoff.

    The process starts afresh at the risk horizon: its time is 0 there, its `maturity` is the time
    that is left, and the payoff sees nothing of the path before.

    Parameters
    ----------
    process : GBM, SDE, VarianceGamma or NIG, from `nestqmc.paths`
        Its `initial`, a typical state, gives the number of components and any labels.
    payoff : European, Asian, Lookback, Barrier or Digital
    outer_dim : int
        Normals needed for a scenario.
    scenario : callable
        Maps normals (n, outer_dim) to the whole state at the horizon, (n, len(initial)): for
        Heston's model, the spot and the variance. A dict or a DataFrame is matched to the labels.
    steps : int
        Time steps on the coarsest grid. They are doubled until they reach the mean number of jumps.
    scale, offset : float
        A long position loses X with ``scale=-1`` and today's price as `offset`.

    Examples
    --------
    >>> from nestqmc import paths
    >>> stock = paths.GBM(volatility=0.2, rate=0.05, maturity=0.5)
    >>> problem = from_paths(
    ...     stock, paths.Asian(100), outer_dim=1, scenario=lambda y: 100 * np.exp(0.03 * y)
    ... )
    """
    _check_kinds(process, payoff)
    _checks.function("scenario", scenario)
    steps = _checks.integer("steps", steps, high=Sobol.max_dim)
    scale, offset = _checks.finite("scale", scale), _checks.finite("offset", offset)
    walk = _walk(process, in_order_of(asset_labels(process), payoff), steps)
    return NestedProblem(
        outer_dim=outer_dim,
        inner_dim=walk.inner_dim,
        loss=PathLoss(walk, scale, offset),
        scenario=functools.partial(horizon_states, process, scenario),
        steps=walk.steps,
    )


def _check_kinds(process: object, payoff: object) -> None:
    if not isinstance(process, Process):
        raise TypeError(f"process must be a process from nestqmc.paths, not {process!r}")
    if isinstance(payoff, Bermudan):
        raise ValueError(
            "a Bermudan option cannot be an inner model: its price is no mean over paths, but "
            "needs an exercise rule for each scenario"
        )
    if isinstance(payoff, Greek):
        raise ValueError(
            f"{type(payoff).__name__} cannot be an inner model: a pathwise derivative needs a "
            "continuous payoff, and that is not checked in each scenario. Give the payoff itself"
        )
    if not isinstance(payoff, Payoff):
        hint = "; paths.European(f) pays a function of the final state" if callable(payoff) else ""
        raise TypeError(f"payoff must be a payoff from nestqmc.paths, not {payoff!r}{hint}")


def _walk(process: Process, payoff: Payoff, steps: int) -> Walk:
    if isinstance(process, Levy):
        return LevyWalk(LevyHierarchy(process, payoff, steps))
    with leniently():
        single = is_single(process, payoff, Allowance(math.inf), key=0)
        plan = choose_parts(process, payoff, Method(), single)
    # Antithetic paths help only where a fine path is treated unlike the coarse, and a loss cannot
    # tell which it is given. Without them, Milstein's terms gain nothing if noise does not commute.
    scheme: Scheme = "milstein" if plan.scheme == "milstein" else "euler"
    dynamics = dynamics_of(process, plan)
    if has_jumps(process):
        return JumpWalk(JumpHierarchy(dynamics, payoff, steps, scheme))
    return DiffusionWalk(DiffusionHierarchy(dynamics, payoff, steps, scheme))


@dataclass(frozen=True)
class PathLoss:
    """A walk from each scenario's state, as a time-stepped loss."""

    walk: Walk
    scale: float
    offset: float

    def __call__(self, s: Any, z: Array) -> Array:
        """Return X, shape (n, m), from states (n, dim) and normals (n, m, steps, inner_dim)."""
        paths, (n, m, steps, _) = self.walk.paths, z.shape
        # A table's rows come here without passing through the scenario.
        x = states_of(paths.process, s, n)
        by_step = np.asarray(z, float).transpose(2, 3, 0, 1).reshape(steps, self.walk.inner_dim, -1)
        # A path that blows up gives NaN, so that a pilot can pass over a grid that is too coarse.
        with leniently():
            paid = self.walk(np.repeat(x.T, m, axis=1), by_step).reshape(n, m)
            dynamics = getattr(paths, "dynamics", None)
            if isinstance(dynamics, SDEDynamics) and np.isnan(paid).any():
                check_domain(dynamics, x)
            return self.offset + self.scale * paths.discount * paid
