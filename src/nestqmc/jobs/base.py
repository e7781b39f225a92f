"""What `estimate` needs of any kind of problem."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from nestqmc.checkpoints.fingerprint import Fingerprint
from nestqmc.multilevel.budget import spend
from nestqmc.multilevel.loop import nothing_affordable
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.parts.proxy.plan import LEAST_BUDGET


@dataclass(frozen=True)
class Outcome:
    """Each quantity's result under one plan, and what may improve on them."""

    results: Sequence[Result]
    # Fits a plan that is to replace this one.
    refit: Callable[[], Any] | None = None
    # Jobs that take over quantities, by the number of each one's first.
    rivals: Mapping[int, "Job"] = field(default_factory=dict)


class Job(ABC):
    """A checked problem, quantity and method. Its steps are called in the order below."""

    problem: Any
    # None where a pilot is to choose it.
    method: Any

    def count(self) -> int:
        """Return the number of its quantities."""
        return 1

    def least_budget(self) -> int:
        """Return the least budget that buys an estimate with an error bar."""
        return LEAST_BUDGET

    def is_gradual(self) -> bool:
        """Say whether a tolerance loses nothing by being approached in steps."""
        return False

    def check_request(self, tolerance: Tolerance, budget: float) -> None:  # noqa: B027
        """Refuse a tolerance or a budget that the method cannot work with."""

    @abstractmethod
    def prepare(self, session: Session) -> None:
        """Do what any call must do before it evaluates the problem."""

    @abstractmethod
    def identify(self, session: Session, stored: dict[str, Any] | None) -> dict[str, Fingerprint]:
        """Return the fingerprints of the "problem" and the "quantity".

        `stored` is the record of the problem's that a checkpoint holds.
        """

    @abstractmethod
    def fit(self, session: Session, tolerance: Tolerance | None) -> Any:
        """Run the pilot and count its cost. Return the plan, or None if the budget allows none.

        A study has no tolerance.
        """

    @abstractmethod
    def solve(self, session: Session, plan: Any, tolerance: Tolerance) -> Result:
        """Run a plan to a tolerance that is not open."""

    def run(
        self, session: Session, plan: Any, tolerance: Tolerance, handed_on: Collection[int]
    ) -> Outcome:
        """Run a plan, if there is one. A checkpoint's rivals have begun on `handed_on`."""
        if plan is None:
            return Outcome([nothing_affordable(session)])
        solve = functools.partial(self.solve, session, plan)
        gradual = tolerance.is_open or (self.is_gradual() and math.isfinite(session.max_cost))
        return Outcome([spend(session, solve, tolerance) if gradual else solve(tolerance)])
