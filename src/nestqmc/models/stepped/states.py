"""Read scenarios as the states of a process, and refuse those that it cannot start from."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nestqmc import _checks, _labels
from nestqmc._types import Array
from nestqmc.paths.assets import asset_labels
from nestqmc.paths.dynamics import SDEDynamics
from nestqmc.paths.sde import SDE, Process, initial_state


def horizon_states(process: Process, scenario: Callable[[Array], Any], y: Array) -> Array:
    """Call the user's scenario, while what it returns still has its labels."""
    return states_of(process, scenario(y), len(y))


def states_of(process: Process, s: Any, n: int) -> Array:
    """Return n scenarios as checked states, shape (n, dim)."""
    dim = len(initial_state(process))
    x = _checks.reals("a scenario", _in_order(process, s))
    if x.shape != (n, dim) and (x.shape, dim) != ((n,), 1):
        raise ValueError(
            f"scenario returned shape {x.shape}; it must return shape ({n}, {dim}): the process's "
            "whole state at the horizon, with a column for each entry of its initial"
        )
    x = x.reshape(n, dim)
    if not isinstance(process, SDE) and (x < 0).any():
        raise ValueError(
            f"scenario returned the price {x[x < 0].min():.6g}, but {type(process).__name__} "
            "cannot start below zero. Scenarios are tried as far out as y = ±8"
        )
    return x


def _in_order(process: Process, s: Any) -> Any:
    """Match a dict's keys, or a DataFrame's columns, to the labels of the process."""
    labels = asset_labels(process)
    if labels is not None and hasattr(s, "columns"):
        return np.asarray(s)[:, _labels.order("scenario", tuple(s.columns), labels, "the process")]
    if not isinstance(s, Mapping):
        return s
    if labels is None:
        raise ValueError(
            "scenario returned a dict, but the process has no labels to match it to; give initial "
            "as a Series or a dict, or return an array"
        )
    columns = [_checks.unmasked(x) for x in _labels.vector("scenario", s, labels, "the process")]
    if len({x.shape[:1] for x in columns}) > 1:
        shapes = ", ".join(str(x.shape) for x in columns)
        raise ValueError(f"scenario returned a dict of shapes {shapes}; they must be equally long")
    return np.column_stack(columns)


def check_domain(dynamics: SDEDynamics, x: Array) -> None:
    """Refuse states (n, dim) at which an SDE's coefficients are undefined."""
    for name, f in (("drift", dynamics.drift), ("diffusion", dynamics.matrix)):
        defined = np.isfinite(f(0.0, x.T)).reshape(-1, len(x)).all(axis=0)
        if not defined.all():
            state = ", ".join(f"{entry:.6g}" for entry in x[np.argmin(defined)])
            raise ValueError(
                f"scenario returned the state [{state}], outside the process's domain: its {name} "
                "is NaN or infinite there. Scenarios are tried as far out as y = ±8"
            )
