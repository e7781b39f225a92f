"""How outer points become weighted scenarios: a rotation, and a change of measure."""

import functools
from dataclasses import dataclass, field

from nestqmc._types import Array
from nestqmc.execution.pieces import CallSize, spread
from nestqmc.execution.vetting import is_users
from nestqmc.multilevel.block import Block
from nestqmc.nested.problem import NestedProblem, scenarios
from nestqmc.samplers.mixture import Mixture


@dataclass(frozen=True)
class Outer:
    """The source of a hierarchy's scenarios."""

    problem: NestedProblem
    calls: CallSize = field(default_factory=CallSize)
    axes: Array | None = None
    law: Mixture | None = None
    # The output's value in most scenarios. The likelihood ratio multiplies only the difference from
    # it, so that ordinary scenarios gain no variance.
    usual: float = 0.0

    @property
    def dim(self) -> int:
        """The number of normals in a scenario."""
        return self.problem.outer_dim

    def scenarios(self, x: Array) -> Array:
        """Return the scenarios at normals x, whose coordinates refer to the rotated axes."""
        y = x if self.axes is None else x @ self.axes.T
        if self.problem.scenario is None:
            return scenarios(self.problem, y)
        return spread(functools.partial(_scenarios, self.problem), (y,), self.calls.rows(len(y)))

    def draw(self, block: Block) -> tuple[Array, Array | None]:
        """Return a block's scenarios, and their weights unless all are 1."""
        if self.law is None:
            return self.scenarios(block.normals(self.dim)), None
        x, weights = self.law.draw(block.normals(self.dim + 1))
        return self.scenarios(x), weights


def _scenarios(problem: NestedProblem, rows: tuple[Array, ...]) -> Array:
    s = scenarios(problem, rows[0])
    # A user's function may return an array that it will write to again.
    return s.copy(order="K") if is_users(problem.scenario) else s
