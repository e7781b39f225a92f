"""The checkpoint file, and when it is written.

Drivers are pure functions of the sums, and samples of the plan and their address. So the seed, the
plan and the sums are all that a run needs to end with the same bits. A run with a proxy of the
whole model keeps its store instead, as `stores` describes.
"""

import contextlib
import hashlib
import json
import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nestqmc import _checks, storage
from nestqmc.checkpoints import records
from nestqmc.checkpoints.fingerprint import Fingerprint
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance

_FORMAT, _VERSION = "nestqmc checkpoint", 3
# A file whose runs have plans, and no stores, is written as this version.
_WITH_PLANS = 2
_SECONDS_BETWEEN_SAVES = 2.0
# A large plan or a slow disk lengthens the wait, so that saving takes at most this share of a run.
_SAVING_SHARE = 0.1


@dataclass
class Checkpoint:
    """One run's slot in a checkpoint file. A command keeps several quantities' runs in one file."""

    path: Path
    slot: str = "main"
    _content: dict[str, Any] = field(default_factory=dict)
    _session: Session | None = None
    _recorder: Callable[[], dict[str, Any]] | None = None
    _saved_digest: str = ""
    _due: float = -math.inf
    _failing: bool = False
    # Whether this slot, or a part of it, has been attached to a session.
    _opened: bool = False

    def __fspath__(self) -> str:
        return str(self.path)

    def load(self) -> None:
        """Read the file, or make sure that one can be written."""
        self._content = {"problem": None, "runs": {}}
        if not self.path.exists():
            storage.check_writable(self.path, "checkpoint")
            return
        version, content = storage.read_document(self.path, _FORMAT, _VERSION)
        stated, digest = content.pop("sha256", None), _digest(content, version)
        if stated != digest:
            raise ValueError(
                f"the checkpoint {self.path} is damaged: wrong checksum for version {version}"
            )
        # A version-1 file's runs stay as they are until each is opened.
        self._content = content if version > 1 else self._content | {"version_1": content}
        self._saved_digest = digest

    @property
    def problem(self) -> dict[str, Any] | None:
        """The record of the problem's fingerprint, if the file has one."""
        return self._content["problem"]

    @property
    def version_1(self) -> dict[str, Any] | None:
        """What is left of a version-1 file."""
        return self._content.get("version_1")

    @property
    def run(self) -> dict[str, Any] | None:
        """The record of this slot's run, if it has been begun."""
        return self._content["runs"].get(self.slot)

    @property
    def runs(self) -> list[dict[str, Any]]:
        """The records of all the file's runs."""
        return list(self._content["runs"].values())

    @property
    def holds_plans(self) -> bool:
        """Whether the file was begun by a run that has a plan."""
        return bool(self.problem or self.version_1)

    def keep(self, session: Session, recorder: Callable[[], dict[str, Any]]) -> None:
        """Save what `recorder` returns as this slot's run, while a session progresses."""
        self._recorder, self._opened, session.on_change = recorder, True, self._save_if_due

    def costs_of_parts(self) -> dict[int, float]:
        """Return what has been spent in each of this run's parts that has been begun."""
        return {
            int(name.rpartition("/")[2]): (run["fit"] or {"cost": 0})["cost"]
            + sum(records.decode_stage(stage).cost for stage in run["stages"].values())
            for name, run in self._content["runs"].items()
            if name.rpartition("/")[0] == self.slot
        }

    @contextlib.contextmanager
    def part(self, name: int | str, separator: str = "/") -> Iterator["Checkpoint"]:
        """Give the slot of a run within this one. This slot's own samples are then final."""
        self._record()
        slot = Checkpoint(self.path, f"{self.slot}{separator}{name}", self._content)
        slot._saved_digest, slot._failing = self._saved_digest, self._failing
        try:
            yield slot
        finally:
            slot._record()
            self._saved_digest, self._failing = slot._saved_digest, slot._failing
            self._opened |= slot._opened

    def verify(self, identity: Mapping[str, Fingerprint], seed: int | None) -> None:
        """Refuse the file of another problem, quantity, method or seed."""
        run, runs = self.run, self.runs
        if "problem" in identity and runs and not self.holds_plans:
            same = all(identity["method"].matches(other["method"]) for other in runs)
            raise self.refusal("problem" if same else "method")
        problem = identity.get("problem")
        for what, same in {
            "problem": not (problem and self.problem) or problem.matches(self.problem),
            "quantity": not run or identity["quantity"].matches(run["quantity"]),
            "method": all(identity["method"].matches(other["method"]) for other in runs),
            "seed": not run or seed in (None, run["seed"]),
        }.items():
            if not same:
                raise self.refusal(what)

    def refusal(self, what: str) -> ValueError:
        """Return the error for a file that belongs to another run."""
        return ValueError(f"the checkpoint {self.path} belongs to another {what}; use another path")

    def attach(self, session: Session, identity: Mapping[str, Fingerprint]) -> None:
        """Load the slot's samples into a session, or start the slot, and save as it progresses."""
        self._content["problem"] = self.problem or identity["problem"].record()
        if run := self.run:
            session.seed = run["seed"]
            session.stages = {k: records.decode_stage(x) for k, x in run["stages"].items()}
            session.journals = {k: records.decode_journal(x) for k, x in run["journals"].items()}
        else:
            fresh = {name: identity[name].record() for name in ("quantity", "method")}
            self._content["runs"][self.slot] = fresh | {"seed": session.seed, "fit": None}
        if old := self.version_1:
            old["runs"].pop(self.slot, None)
            if not old["runs"]:
                del self._content["version_1"]
        self._session, self._opened, session.on_change = session, True, self._save_if_due

    def store_fit(self, fit: dict[str, Any] | None) -> None:
        """Keep the record of the plan and its cost, or drop it."""
        assert self.run is not None
        self.run["fit"] = fit
        self._due = -math.inf

    def close(self) -> None:
        """Save for the last time, if the slot was opened."""
        if self._opened and not self._save():
            _checks.warn(f"the checkpoint {self.path} holds only the samples of its last good save")

    def _save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self._save()

    def _record(self) -> None:
        if self._recorder:
            self._content["runs"][self.slot] = self._recorder()
        if (session := self._session) and (run := self.run):
            run["stages"] = {name: records.encode_stage(x) for name, x in session.stages.items()}
            journals = list(session.journals.items())
            run["journals"] = {name: records.encode_journal(x) for name, x in journals}

    def _save(self) -> bool:
        """Replace the file in one step. A failure costs the run nothing."""
        started = time.monotonic()
        self._record()
        version = _VERSION if any("store" in run for run in self.runs) else _WITH_PLANS
        try:
            if (digest := _digest(self._content, version)) != self._saved_digest:
                document = {"format": _FORMAT, "version": version, "sha256": digest}
                storage.write_atomically(self.path, json.dumps(document | self._content) + "\n")
            self._saved_digest, self._failing = digest, False
        except OSError as error:
            if not self._failing:
                reason = error.strerror or error
                _checks.warn(
                    f"the checkpoint {self.path} could not be saved ({reason}); the run goes on"
                )
            self._failing = True
        ended = time.monotonic()
        self._due = ended + max(_SECONDS_BETWEEN_SAVES, (ended - started) / _SAVING_SHARE)
        return not self._failing


def request_of(session: Session, tolerance: Tolerance) -> Any:
    """Return the tolerance and the budget, as a file holds them."""
    return storage.plain({"tolerance": tolerance, "max_cost": session.max_cost})


def stored_slots(path: Path) -> list[str]:
    """Return the names of the runs in a file, if there is one."""
    (file := Checkpoint(path)).load()
    return [*file._content["runs"], *(file.version_1["runs"] if file.version_1 else ())]


def _digest(content: dict[str, Any], version: int) -> str:
    covered = content if version == 1 else content | {"version": version}
    return hashlib.sha256(json.dumps(covered, sort_keys=True).encode()).hexdigest()
