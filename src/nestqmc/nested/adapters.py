"""Make a loss that takes seeds, or one row at a time, into a vectorised function of normals."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.execution.workers import check_interrupt
from nestqmc.nested.problem import NestedProblem, output_shape

# Seeds fit a signed 32-bit integer. Zero is left out, since some libraries take it for "any".
_SEEDS = 2**31 - 1


class _Adapter(functools.partial):  # type: ignore[type-arg]
    """A user's function in the usual form. As a partial, it still counts as the user's."""

    name: str
    seeded: bool
    # The shape of what it returns for one row, or None if it is vectorised.
    each: tuple[int, ...] | None

    def __call__(self, s: Any, z: Array) -> Array:  # type: ignore[override]
        inner = seeds_of(z) if self.seeded else z
        if self.each is None:
            return super().__call__(s, inner)
        found = np.empty((*z.shape[:2], *self.each))
        for row, point in np.ndindex(z.shape[:2]):
            check_interrupt()
            own = int(inner[row, point]) if self.seeded else inner[row, point].copy()
            value = _checks.unmasked(super().__call__(_row(s, row), own))
            # A scenario of one column is an array of one number, and so is what is made of it.
            value = value.reshape(()) if value.size == 1 and not self.each else value
            found[row, point] = _checks.returned(self.name, value, self.each)
        return found


def _row(s: Any, number: int) -> Any:
    """Return a copy of one scenario. In a dict, a single column is a single value."""
    if not isinstance(s, Mapping):
        return s[number].copy()
    return {key: x[number, 0] if x.shape[1:] == (1,) else x[number].copy() for key, x in s.items()}


def _adapted(name: str, function: Any, problem: NestedProblem, each: tuple[int, ...]) -> Any:
    adapter = _Adapter(function or _no_loss)
    adapter.name, adapter.seeded = name, problem.seeded
    adapter.each = None if problem.vectorized else each
    return adapter


def _no_loss(s: Any, z: Array) -> Array:
    raise ValueError("the problem has no loss")


def seeds_of(z: Array) -> Array:
    """Return the seeds, (n, m), that single normals (n, m, 1) stand for."""
    return np.ceil(ndtr(z[..., 0]) * _SEEDS).clip(1, _SEEDS).astype(np.int64)


def vectorised(problem: NestedProblem, needs_loss: bool = True) -> NestedProblem:
    """Return the problem with a loss of the usual form. One normal then stands for a seed."""
    if needs_loss and problem.loss is None:
        raise TypeError("the problem has no loss; give it one, or run its model through a Campaign")
    if problem.vectorized and not problem.seeded:
        return problem
    shape = (problem.inner_dim,)
    return replace(
        problem,
        loss=_adapted("loss", problem.loss, problem, output_shape(problem)),
        gradient=problem.gradient and _adapted("gradient", problem.gradient, problem, shape),
        inner_dim=problem.inner_dim + problem.seeded,
        vectorized=True,
        seeded=False,
    )


def takes_seeds(problem: NestedProblem) -> bool:
    """Say whether a problem that `vectorised` returned has a seeded loss."""
    return isinstance(problem.loss, _Adapter) and problem.loss.seeded


def takes_one_row(problem: NestedProblem) -> bool:
    """Say whether the loss of such a problem is called for each evaluation."""
    return isinstance(problem.loss, _Adapter) and problem.loss.each is not None
