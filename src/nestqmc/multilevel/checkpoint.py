"""Keep a run's stages on disk, so that the same call can carry on from them.

Drivers are pure functions of the stages, and samples are pure functions of their address. So the
stages, the seed and what the pilot was told are all that a run needs to end with the same bits.
"""

import hashlib
import json
import math
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nestqmc import storage
from nestqmc._types import Array
from nestqmc.multilevel.block import iid_block
from nestqmc.multilevel.hierarchy import Hierarchy
from nestqmc.multilevel.moments import Moments
from nestqmc.multilevel.session import Session, Stage
from nestqmc.multilevel.sums import LevelSums, summarise
from nestqmc.multilevel.tolerance import Tolerance

_FORMAT, _VERSION = "nestqmc checkpoint", 1
_SECONDS_BETWEEN_SAVES = 2.0


@dataclass(frozen=True)
class Fingerprint:
    """What identifies a problem or a quantity: a description, and values at fixed points."""

    text: str
    values: Array = field(default_factory=lambda: np.empty(0))

    def _matches(self, stored: dict[str, Any]) -> bool:
        values = np.array(stored["values"], float)
        if stored["text"] != self.text or values.shape != self.values.shape:
            return False
        # Another machine may round differently.
        slack = 1e-9 * np.ptp(np.nan_to_num(values)) if values.size else 0
        return np.allclose(values, self.values, rtol=1e-14, atol=slack, equal_nan=True)


def fingerprint_of(hierarchy: Hierarchy) -> Fingerprint:
    """Return a hierarchy's fingerprint, from a few samples on its first levels."""
    levels = range(min(hierarchy.max_level, 2) + 1)
    sums = [summarise(hierarchy, (level, iid_block(256 >> 2 * level, 0)))[1] for level in levels]
    return Fingerprint("hierarchy", np.concatenate([drawn.moments.mean for drawn in sums]))


@dataclass
class Checkpoint:
    """One run's slot in a checkpoint file. A command keeps several quantities' runs in one file."""

    path: Path
    slot: str = "main"
    stages: dict[str, Stage] = field(default_factory=dict)
    _content: dict[str, Any] = field(default_factory=dict)
    _saved_at: float = -math.inf

    def __fspath__(self) -> str:
        return str(self.path)

    def attach(
        self,
        session: Session,
        tolerance: Tolerance,
        problem: Fingerprint,
        quantity: Fingerprint,
        method: str,
        seed: int | None,
    ) -> None:
        """Load the slot into a session, or start it, and save as the session progresses."""
        first = storage.plain(
            {"seed": session.seed, "tolerance": tolerance, "pilot_budget": session.pilot_budget}
        )
        self._content = {"problem": storage.plain(problem), "runs": {}}
        if self.path.exists():
            self._content = self._read()
        fresh = {
            "quantity": storage.plain(quantity),
            "method": method,
            "first": first,
            "stages": {},
        }
        run = self._content["runs"].setdefault(self.slot, fresh)
        for what, same in {
            "problem": problem._matches(self._content["problem"]),
            "quantity": quantity._matches(run["quantity"]),
            "method": all(other["method"] == method for other in self._content["runs"].values()),
            "seed": seed in (None, run["first"]["seed"]),
        }.items():
            if not same:
                raise ValueError(
                    f"the checkpoint {self.path} belongs to another {what}; use another path"
                )
        if not run["stages"]:
            # Nothing was sampled, so nothing binds this call to the first one's pilot.
            run["first"] = first | {"seed": run["first"]["seed"]}
        self.stages = {name: _decode(stage) for name, stage in run["stages"].items()}
        try:
            self.save()
        except OSError as error:
            raise ValueError(f"cannot write the checkpoint {self.path}: {error.strerror}") from None
        first, report = run["first"], session.progress
        session.seed, session.stages = first["seed"], self.stages
        session.first_tolerance = Tolerance(**first["tolerance"])
        session.pilot_budget = first["pilot_budget"] or math.inf

        def save_and_report(spent: float, planned: float) -> None:
            if time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES:
                self.save()
            report(spent, planned)

        session.progress = save_and_report

    def save(self) -> None:
        """Replace the file in one step."""
        self._content["runs"][self.slot]["stages"] = json.loads(
            json.dumps(storage.plain(self.stages))
            .replace('"sums"', '"tallies"')
            .replace("by_replicate", "sums")
        )
        storage.write_document(
            self.path, _FORMAT, _VERSION, self._content | {"sha256": _digest(self._content)}
        )
        self._saved_at = time.monotonic()

    def _read(self) -> dict[str, Any]:
        content = storage.read_document(self.path, _FORMAT, _VERSION)
        if content.pop("sha256", None) != _digest(content):
            raise ValueError(f"the checkpoint {self.path} is damaged: its checksum does not match")
        return content


def _digest(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _decode(stage: dict[str, Any]) -> Stage:
    sums = {}
    for level, drawn in stage["tallies"].items():
        powers = (np.array(drawn["moments"][name], float) for name in ("mean", "m2", "m3", "m4"))
        moments = Moments(drawn["moments"]["count"], *powers)
        sums[int(level)] = LevelSums(moments, np.array(drawn["sums"], float), drawn["cost"])
    targets = {int(level): count for level, count in stage["targets"].items()}
    return Stage(sums, targets, stage["parts"], stage["settings"], stage["width"])
