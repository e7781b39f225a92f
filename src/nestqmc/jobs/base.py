"""What `estimate` needs of any kind of problem."""

import functools
from abc import ABC, abstractmethod
from typing import Any

from nestqmc.checkpoints.fingerprint import Fingerprint
from nestqmc.multilevel.budget import spend
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance


class Job(ABC):
    """A checked problem, quantity and method. Its steps are called in the order below."""

    problem: Any
    quantity: Any
    # None where a pilot is to choose it.
    method: Any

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

    def results(self, session: Session, plan: Any, tolerance: Tolerance) -> list[Result]:
        """Run a plan, and return each quantity's result."""
        solve = functools.partial(self.solve, session, plan)
        return [spend(session, solve) if tolerance.is_open else solve(tolerance)]
