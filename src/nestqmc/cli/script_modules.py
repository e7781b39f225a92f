"""Lend a Dask cluster the modules beside a script, for as long as the script is connected.

Dask's `upload_file` leaves old code behind: in modules that import the one that changed, and in
bytecode, which Python trusts while the source has the same size and second. Here a run's modules
go into new folders, and whatever was imported under their names is forgotten.
"""

import ast
import importlib
import importlib.util
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from distributed import SchedulerPlugin, WorkerPlugin

# Contents by path, relative to the script's folder.
Files = dict[str, bytes]

# A package's tables go with it, but not a data set that would fill the scheduler's memory.
_LARGEST_DATA_BYTES = 2**24


def lend(client: Any, script: Path) -> None:
    """Make the scheduler and every worker, now or later, import what `script` would here."""
    if modules := _modules_beside(script.resolve()):
        # The scheduler unpickles tasks too. It goes first, since it may refuse.
        client.register_plugin(_OnScheduler(client.id, modules))
        client.register_plugin(_OnWorker(client.id, modules))


def _modules_beside(script: Path) -> dict[str, Files]:
    """Return the modules and packages that a script imports from its own folder, by name."""
    folder, found = script.parent, {}
    if not script.is_file():
        return {}
    wanted = {name.partition(".")[0] for name in list(sys.modules)}
    wanted.update(_imports(script.read_bytes()))
    seen = {"__main__", "__mp_main__", "nestqmc", *_installed_in(folder)}
    while wanted := wanted - seen:
        seen.add(name := wanted.pop())
        if files := _files(name, folder):
            found[name] = files
            wanted.update(
                x for path in files if path.endswith(".py") for x in _imports(files[path])
            )
    return found


def _installed_in(folder: Path) -> Iterator[str]:
    """Yield the libraries that pip put in `folder`. Workers have those, and cannot reload them."""
    for record in folder.glob("*.dist-info/RECORD"):
        yield from re.findall(r"(?m)^\w+", record.read_text("utf-8"))


def _imports(source: bytes) -> Iterator[str]:
    """Yield the names that a source imports, also in functions that have not yet run."""
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]


def _files(name: str, folder: Path) -> Files:
    """Return the files of a module or package, or none unless Python finds it in `folder`."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        spec = None
    if spec is None:
        return {}
    if spec.submodule_search_locations is None:
        paths = [Path(spec.origin)] if spec.has_location and spec.origin else []
    else:
        paths = [Path(location) for location in spec.submodule_search_locations]
    tops = [folder / path.name for path in paths if path.parent.resolve() == folder]
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for top in tops
        for path in _walk(top)
        if path.suffix == ".py" or path.stat().st_size <= _LARGEST_DATA_BYTES
    }


def _walk(path: Path) -> Iterator[Path]:
    if path.is_file():
        yield path
    elif path.is_dir():
        for child in path.iterdir():
            if child.name != "__pycache__" and not child.name.startswith("."):
                yield from _walk(child)


@dataclass
class _Copy:
    """A module as one process of the cluster holds it, and the clients that are using it."""

    files: Files
    folder: str
    clients: set[str] = field(default_factory=set)


_copies: dict[str, _Copy] = {}


def _install(client: str, modules: dict[str, Files], scratch: str) -> None:
    """Write the modules under Dask's scratch folder, which it purges if this process is killed."""
    try:
        for name, files in modules.items():
            if name not in _copies or _copies[name].files != files:
                _forget(name)
                _copies[name] = _Copy(files, tempfile.mkdtemp(prefix="nestqmc-", dir=scratch))
                _write(_copies[name])
            _copies[name].clients.add(client)
    except OSError:
        # The scheduler drops a plugin that fails to start, so nothing else would end this loan.
        _release(client)
        raise
    importlib.invalidate_caches()


def _write(copy: _Copy) -> None:
    for relative, content in copy.files.items():
        (path := Path(copy.folder, relative)).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    sys.path.insert(0, copy.folder)


def _release(client: str) -> None:
    for name, copy in list(_copies.items()):
        copy.clients.discard(client)
        if not copy.clients:
            _forget(name)


def _forget(name: str) -> None:
    for loaded in list(sys.modules):
        if loaded.partition(".")[0] == name:
            sys.modules.pop(loaded, None)
    if copy := _copies.pop(name, None):
        sys.path[:] = [entry for entry in sys.path if entry != copy.folder]
        shutil.rmtree(copy.folder, ignore_errors=True)


class _Loan:
    def __init__(self, client: str, modules: dict[str, Files]) -> None:
        self.name, self.client, self.modules = f"nestqmc-modules-{client}", client, modules


class _OnWorker(_Loan, WorkerPlugin):  # type: ignore[misc]
    def setup(self, worker: Any) -> None:
        _install(self.client, self.modules, worker.local_directory)

    def teardown(self, worker: Any) -> None:
        _release(self.client)


class _OnScheduler(_Loan, SchedulerPlugin):  # type: ignore[misc]
    async def start(self, scheduler: Any) -> None:
        # A process has one module of a name, so the other run would go on with this one's code.
        for name, files in self.modules.items():
            if name in _copies and _copies[name].files != files:
                raise ValueError(
                    f"a run on the scheduler at {scheduler.address} is using another version of "
                    f"the module {name}: wait for it, or stop it"
                )
        _install(self.client, self.modules, scheduler.local_directory)

    def remove_client(self, scheduler: Any, client: str) -> None:
        """End the loan from this side, since a client that is killed cannot."""
        if client == self.client:
            _release(client)
            scheduler.remove_plugin(self.name)
            if self.name in scheduler.worker_plugins:
                scheduler.loop.add_callback(scheduler.unregister_worker_plugin, None, self.name)

    async def close(self) -> None:
        _release(self.client)
