"""What `estimate` needs of any kind of problem."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from nestqmc.checkpoints import probes, records
from nestqmc.checkpoints.file import Checkpoint, request_of
from nestqmc.checkpoints.fingerprint import Fingerprint
from nestqmc.multilevel.budget import LEAST_BUDGET, spend
from nestqmc.multilevel.loop import nothing_affordable, out_of_budget
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance


class Job(ABC):
    """A checked problem and method, and the quantities that share their samples."""

    problem: Any
    # None for "auto" on a nested problem.
    method: Any

    def least_budget(self) -> int:
        """Return the least budget that buys an estimate with an error bar."""
        return LEAST_BUDGET

    def check_request(self, tolerance: Tolerance, budget: float) -> None:  # noqa: B027
        """Refuse a tolerance or a budget that the method cannot work with."""

    @abstractmethod
    def estimate(
        self, session: Session, tolerance: Tolerance, file: Checkpoint | None, seed: int | None
    ) -> list[Result]:
        """Return every quantity's result. `seed` is the one that the user fixed, if any."""


class PlannedJob(Job):
    """A job whose pilot ends with a plan, which a checkpoint keeps beside the samples."""

    def is_gradual(self) -> bool:
        """Say whether a tolerance loses nothing by being approached in steps."""
        return False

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

    def run(self, session: Session, plan: Any, tolerance: Tolerance) -> list[Result]:
        """Run a plan, if there is one."""
        if plan is None:
            return [nothing_affordable(session)]
        solve = functools.partial(self.solve, session, plan)
        gradual = tolerance.is_open or (self.is_gradual() and math.isfinite(session.max_cost))
        return [spend(session, solve, tolerance) if gradual else solve(tolerance)]

    def estimate(
        self,
        session: Session,
        tolerance: Tolerance,
        file: Checkpoint | None,
        seed: int | None,
        recover: Callable[..., Any] | None = None,
    ) -> list[Result]:
        """Run the checkpoint's plan, or a new one. `recover` gives that of a file without plans."""
        self.prepare(session)
        if file is None:
            return self.run(session, self.fit(session, tolerance), tolerance)
        file.verify(identity := self.identity(session, file), seed)
        plan = recover(file, session, self, seed) if recover else None
        file.attach(session, identity)
        assert file.run is not None
        sampled = any(stage.has_samples for stage in session.stages.values())
        if (fit := file.run["fit"]) and (
            sampled or fit["request"] == request_of(session, tolerance)
        ):
            plan, session.spent = self.stored_plan(file, records.stored_types())
            return self.run(session, plan, tolerance)
        if plan is None:
            # Nothing was sampled, so nothing binds this call to an earlier one's plan.
            file.store_fit(None)
            session.stages.clear()
            plan = self.fit(session, tolerance)
        if plan is not None:
            self.keep_plan(file, session, tolerance, plan)
        return self.run(session, plan, tolerance)

    def identity(self, session: Session, file: Checkpoint) -> dict[str, Fingerprint]:
        """Return the fingerprints by which a file knows the run."""
        return self.identify(session, file.problem) | {"method": probes.method(self.method)}

    def keep_plan(
        self, file: Checkpoint, session: Session, tolerance: Tolerance, plan: Any
    ) -> None:
        """Store a plan, with all that has been spent on the way to it."""
        record, request = records.encode(plan, self._users_code()), request_of(session, tolerance)
        file.store_fit({"plan": record, "cost": session.spent, "request": request})

    def stored_plan(self, file: Checkpoint, types: Mapping[str, type]) -> tuple[Any, float]:
        """Return the file's plan, if it has one, and its cost. It may hold these classes."""
        if not (fit := file.run and file.run["fit"]):
            return None, 0
        try:
            return records.decode(fit["plan"], self._users_code(), types), fit["cost"]
        except (KeyError, TypeError) as error:
            message = f"the checkpoint {file.path} has a plan that this nestqmc cannot read"
            raise ValueError(f"{message}: {error}") from None

    def _users_code(self) -> dict[str, object]:
        given = {name: getattr(self.method, name, None) for name in ("inner", "outer")}
        return given | {"step": getattr(getattr(self.method, "smoothing", None), "step", None)}


def in_turn(
    session: Session, runs: Mapping[int, Callable[..., list[Any]]], file: Checkpoint | None
) -> dict[int, Result]:
    """Return the results of runs that each may spend an equal share of what is then left.

    A run takes a session and a checkpoint of its own. Its key is the number of its first result.
    """
    results, stored = {}, file.costs_of_parts() if file else {}
    for done, (number, run) in enumerate(runs.items()):
        promised = sum(cost for k, cost in stored.items() if k > number)
        share = min(session.left / (len(runs) - done), session.left - promised)
        with session.part(math.floor(share) if math.isfinite(share) else share) as part:
            if file:
                with file.part(number) as slot:
                    found = run(part, slot)
            else:
                found = run(part, None)
        for k, result in enumerate(found, number):
            if result:
                message = result.message.replace(out_of_budget(part), out_of_budget(session))
                results[k] = replace(result, message=message)
    return results
