"""A compile cache that cannot go stale, and that survives damage and races.

Numba's own cache trusts its files, and numbers them through an index, so two processes can point
one signature at the other's code. Here each compiled signature is one file, named after what it
holds and checked before it is loaded. Any failure is a miss, and the compile that follows replaces
the file.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import secrets
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs

_CHECKSUM_SIZE = hashlib.sha256().digest_size


def attach(dispatcher: Any) -> None:
    """Give a Numba dispatcher this cache, or leave it with none if that cannot be done."""
    with contextlib.suppress(AttributeError, OSError, RuntimeError):
        dispatcher._cache = _Cache(dispatcher.py_func, dispatcher._cache)


def kept(name: str, make: Callable[[], bytes]) -> bytes:
    """Return data that is slow to make, from the cache if it is there and sound."""
    with contextlib.suppress(OSError, RuntimeError):
        if payload := _read(_folder() / name):
            return payload
    payload = make()
    with contextlib.suppress(OSError, RuntimeError):
        _write(_folder() / name, payload)
    return payload


@functools.cache
def _folder() -> Path:
    """Return a folder named after all the kernel sources, since a kernel inlines its helpers."""
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir()
    return Path(root, "nestqmc", digest.hexdigest()[:16]).absolute()


class _Cache:
    """The two calls that a dispatcher makes around a compile.

    Numba promises none of the internals used here, so even the arguments are unpacked under a
    guard, and any other call goes to `fallback`, the dispatcher's own cache that keeps nothing.
    """

    def __init__(self, function: Callable[..., Any], fallback: Any) -> None:
        self._fallback, self._folder, self._name = fallback, _folder(), function.__name__
        code = function.__code__
        source = hashlib.sha256(Path(code.co_filename).read_bytes()).hexdigest()
        versions = (numba.__version__, llvmlite.__version__, np.__version__, sys.version)
        self._identity = (function.__module__, code.co_firstlineno, source, versions)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._fallback, name)

    def load_overload(self, *arguments: Any, **_: Any) -> Any:
        """Return the compiled code for a signature, or None."""
        with contextlib.suppress(Exception):
            from numba.core.compiler import CompileResult

            signature, context = arguments
            context.refresh()
            if payload := _read(self._path(signature, context.codegen())):
                return CompileResult._rebuild(context, *pickle.loads(payload))
        return None

    def save_overload(self, *arguments: Any, **_: Any) -> None:
        """Keep the compiled code for a signature, if that can be done."""
        with contextlib.suppress(Exception):
            from numba.core.serialize import dumps

            signature, compiled = arguments
            # Such code holds addresses that mean nothing to another process.
            if not compiled.library.has_dynamic_globals:
                _write(self._path(signature, compiled.codegen), dumps(compiled._reduce()))

    def _path(self, signature: Any, codegen: Any) -> Path:
        key = repr((self._identity, [str(kind) for kind in signature], codegen.magic_tuple()))
        return self._folder / f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.nbc"


def _checksum(path: Path, payload: bytes) -> bytes:
    # With the name in it, sound code in the wrong file fails too.
    return hashlib.sha256(path.name.encode() + payload).digest()


def _read(path: Path) -> bytes | None:
    content = path.read_bytes()
    checksum, payload = content[:_CHECKSUM_SIZE], content[_CHECKSUM_SIZE:]
    return payload if checksum == _checksum(path, payload) else None


def _write(path: Path, payload: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{secrets.token_hex(8)}.partial")
    try:
        partial.write_bytes(_checksum(path, payload) + payload)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
