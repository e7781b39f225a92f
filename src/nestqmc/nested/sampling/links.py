"""Links: scalar functions of a vector g, to which the pilots are fitted.

A quantity's link is the function of g on which it mainly depends: the sum of the outputs for a risk
measure, f(g) for an expectation, and the gain from changing decision for a value of information.
"""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.nested.problem import NestedProblem, output_shape
from nestqmc.nested.quantities import (
    Expectation,
    ExpectedShortfall,
    Quantity,
    ScalarQuantity,
    ShortfallContribution,
    ValueOfInformation,
    function_of,
    selection,
)
from nestqmc.nested.sampling.inner import nan_on_error

Link = Callable[[Array], Array]


def is_of_sum(problem: NestedProblem, quantity: object) -> bool:
    """Say whether a quantity's link is the sum of the outputs, as any scalar problem's is."""
    other = (
        isinstance(quantity, Expectation | ValueOfInformation) or selection(quantity) is not None
    )
    return not (problem.outputs and other)


def reads_outputs(problem: NestedProblem, quantity: object) -> bool:
    """Say whether a quantity needs more of g than its sum."""
    return isinstance(quantity, ShortfallContribution) or not is_of_sum(problem, quantity)


def link_of(problem: NestedProblem, quantity: Quantity, best: int) -> Link:
    """Return the map from (n, outputs) to (n,). `best` is the decision that is best on average."""
    if is_of_sum(problem, quantity):
        return total
    if function := function_of(quantity):
        return functools.partial(zero_outside_domain, function[1])
    if (output := selection(quantity)) is not None:
        return operator.itemgetter(np.s_[:, output])
    return functools.partial(advantage, best)


def scalar_quantity(problem: NestedProblem, quantity: Quantity) -> ScalarQuantity:
    """Return a quantity of the scalar link that depends on the same scenarios as this one."""
    if isinstance(quantity, ShortfallContribution):
        return ExpectedShortfall(quantity.level)
    if isinstance(quantity, ValueOfInformation):
        return Expectation(_positive_part)
    return quantity if is_of_sum(problem, quantity) else Expectation(np.asarray)


def zero_outside_domain(f: Link, g: Array) -> Array:
    """Return f at rough values of g, or 0 where it fails, since any fixed value serves there."""
    values = np.asarray(nan_on_error(f, g.copy()), float)
    if values.shape != g.shape[:1]:
        return np.zeros(len(g))
    return np.where(np.isfinite(values), values, 0)


def total(g: Array) -> Array:
    """Return the sum of the outputs, to the same bits in an array of any size and layout."""
    return np.ascontiguousarray(g, float).sum(axis=-1)


def advantage(decision: int, g: Array) -> Array:
    """Return what the best of the other decisions gains over this one."""
    return np.delete(g, decision, axis=1).max(axis=1) - g[:, decision]


def regret(decision: int, g: Array) -> Array:
    """Return what the best decision gains over this one."""
    return g.max(axis=1) - g[:, decision]


def _positive_part(g: Array) -> Array:
    return np.maximum(g, 0)


@dataclass(frozen=True)
class _Combined:
    problem: NestedProblem
    combine: Link

    def __call__(self, s: Any, z: Array) -> Array:
        shape = z.shape[:2] + output_shape(self.problem)
        with np.errstate(invalid="ignore"):
            return self.combine(_checks.returned("loss", self.problem.loss(s, z), shape))


def summed(problem: NestedProblem) -> NestedProblem:
    """Return the scalar problem of the outputs' sum."""
    return replace(problem, loss=_Combined(problem, total), outputs=None)


def contrasted(problem: NestedProblem) -> NestedProblem:
    """Return the problem with the outputs centred on their mean, which changes no decision."""
    return replace(problem, loss=_Combined(problem, _less_mean))


def _less_mean(x: Array) -> Array:
    return x - total(x)[..., None] / x.shape[-1]
