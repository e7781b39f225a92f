"""Earlier releases, taken from the git history, to run beside today's code in one process."""

import contextlib
import dataclasses
import functools
import importlib
import io
import re
import subprocess
import sys
import tarfile
import tempfile
import warnings
from pathlib import Path

import nestqmc as nq
from nestqmc.execution.workers import count_batch

ROOT = Path(__file__).resolve().parents[1]
COMMITS = {"1.0": "4da7ab6", "2.0": "6d5a2d9"}


@contextlib.contextmanager
def source(version):
    """Give a folder that holds a release's package."""
    command = ["git", "archive", f"{COMMITS[version]}:src"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True)
    if done.returncode:
        raise OSError(f"release {version} needs a clone with its history: {done.stderr.decode()}")
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(done.stdout)) as tar:
            tar.extractall(folder, filter="data")
        yield Path(folder)


@contextlib.contextmanager
def release(version):
    """Give a release, under a package name of its own."""
    name = f"nestqmc_{COMMITS[version]}"
    with source(version) as folder:
        for path in (folder / "nestqmc").rename(folder / name).rglob("*.py"):
            path.write_text(re.sub(r"\bnestqmc\b", name, path.read_text("utf-8")), "utf-8")
        yield Release(str(folder), name)


@dataclasses.dataclass(frozen=True)
class Release:
    """A release's `auto`, as an estimator for a race. Any process on this machine can run it."""

    folder: str
    name: str

    @property
    def package(self):
        return _imported(self.folder, self.name)

    def __call__(self, problem, quantity, budget, seed, **tolerance):
        options = {"max_cost": budget, "seed": seed, "workers": 1, "progress": False} | tolerance
        with warnings.catch_warnings(action="ignore", category=self.package.ConvergenceWarning):
            result = self.package.estimate(*map(self.restated, (problem, quantity)), **options)
        return nq.Result(**vars(result) | {"levels": ()})

    def restated(self, thing):
        """Return a problem, a quantity or a payoff in the release's own classes."""
        old, name = self.package, type(thing).__name__
        if isinstance(thing, nq.IndexedHierarchy):
            members = ("max_index", "refinement", "alpha", "jump", "cost", "value")
            return type(name, (old.IndexedHierarchy,), {x: getattr(thing, x) for x in members})()
        if name == "Table":
            return old.nested.table.Table(thing.rows, thing.weights)
        kind = getattr(old, name, None) or getattr(old.paths, name, None)
        if not (kind and dataclasses.is_dataclass(thing)):
            return thing
        # An option that the release lacks is no obstacle while it is at its default.
        given = {x.name: getattr(thing, x.name) for x in dataclasses.fields(thing) if x.init}
        defaults = {x.name: x.default for x in dataclasses.fields(thing)}
        return kind(**{key: self.restated(x) for key, x in given.items() if x is not defaults[key]})


@functools.cache
def _imported(folder, name):
    sys.path.append(folder)
    package = importlib.import_module(name)
    if name.endswith(COMMITS["2.0"]):
        _count_batches(package.execution.workers.Workers)
    return package


def _count_batches(workers):
    """Make release 2.0 report its batches, as today's code does."""
    plain = workers.map

    def counting(self, function, jobs, total, pace):
        if total and pace is not self.paces["free"]:
            count_batch(total)
        return plain(self, function, jobs, total, pace)

    workers.map = counting
