"""What `estimate` needs of any kind of problem."""

from abc import ABC, abstractmethod
from typing import Any

from nestqmc.checkpoints.fingerprint import Fingerprint
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance


class Job(ABC):
    """A checked problem, quantity and method. Its steps are called in the order below."""

    problem: Any
    quantity: Any
    # None where a pilot is to choose it.
    method: Any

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
        """Run a plan."""
