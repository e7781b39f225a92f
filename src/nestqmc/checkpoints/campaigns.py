"""A campaign's file: its store, and every value that it has been told."""

import contextlib
import functools
import hashlib
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from nestqmc import storage
from nestqmc._types import Array
from nestqmc.checkpoints import probes
from nestqmc.checkpoints.fingerprint import Fingerprint
from nestqmc.checkpoints.stores import decoded, encoded, stored_quantities
from nestqmc.multilevel.result import Result, result_from, result_record
from nestqmc.nested.estimator.store import Store
from nestqmc.nested.problem import NestedProblem

_FORMAT, _VERSION = "nestqmc campaign", 1


@dataclass
class Batch:
    """Evaluations with consecutive ids from `first`. Their values are NaN unless told and sound."""

    first: int
    told: Array
    values: Array
    # How many searches and rounds the store had once it was designed.
    searches: int
    rounds: int
    # What it added to the store's counts, once its values have gone there; and whether more came.
    counts: Array | None = None
    late: bool = False

    def is_complete(self, max_failures: float) -> bool:
        """Say whether all has been told, or so much that the rest may count as failures."""
        return bool(self.told.all() or np.isnan(self.values[:, 0]).mean() <= max_failures)


@dataclass
class CampaignState:
    """All that a campaign knows. It has `results` once it is over."""

    seed: int
    store: Store | None = None
    batches: list[Batch] = field(default_factory=list)
    results: list[Result] = field(default_factory=list)
    # The tolerance, the budget and the number of batches.
    request: Any = None
    # The headers under which a table last gave the values.
    headers: list[str] = field(default_factory=list)


@dataclass
class CampaignFile:
    """The file of a campaign, which is known by its scenarios, since it has no loss."""

    path: Path
    problem: NestedProblem
    quantities: Sequence[Any]
    method: Any
    # The seed, if the user fixed one.
    seed: int | None
    # The file's bytes when this process last read or wrote it.
    _seen: bytes = b""

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other processes out, so that none overwrites what another was told."""
        import filelock

        storage.check_writable(self.path, "campaign")
        with filelock.FileLock(f"{self.path.resolve()}.lock"):
            yield

    def load(self) -> CampaignState | None:
        """Return what the file holds, if that is new, and refuse another campaign's."""
        if not self.path.exists() or (data := self.path.read_bytes()) == self._seen != b"":
            return None
        _, content = storage.read_document(self.path, _FORMAT, _VERSION)
        if content.pop("sha256", None) != _digest(content):
            raise ValueError(f"the campaign {self.path} is damaged: wrong checksum")
        state = decoded(CampaignState, content["state"])
        state.results, state.request = (
            list(map(result_from, content["results"])),
            content["request"],
        )
        same = {name: x.matches(content[name]) for name, x in self._identity(state).items()}
        for what, matches in (same | {"seed": self.seed in (None, state.seed)}).items():
            if not matches:
                raise ValueError(
                    f"the campaign {self.path} belongs to another {what}; use another path"
                )
        self._seen = data
        return state

    def save(self, state: CampaignState) -> None:
        """Replace the file in one step, or raise OSError."""
        content = {name: x.record() for name, x in self._identity(state).items()}
        rest = {"request": state.request, "results": list(map(result_record, state.results))}
        content |= rest | {"state": encoded(replace(state, results=[], request=None))}
        heading = {"format": _FORMAT, "version": _VERSION, "sha256": _digest(content)}
        # If this fails, the next call reads the file again, and forgets what was not saved.
        self._seen, text = b"", json.dumps(heading | content)
        storage.write_atomically(self.path, text)
        self._seen = text.encode()

    @functools.cached_property
    def _problem_print(self) -> Fingerprint:
        return probes.nested_scenarios(self.problem)

    def _identity(self, state: CampaignState) -> dict[str, Fingerprint]:
        return {
            "problem": self._problem_print,
            "quantity": stored_quantities(self.problem, self.quantities, state.store),
            "method": probes.method(self.method),
        }


def _digest(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
