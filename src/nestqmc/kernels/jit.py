"""Numba settings shared by every kernel, and a compile cache that cannot go stale."""

import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import platformdirs

# Only fused multiply-adds are allowed: full fastmath would delete NaNs before they are checked.
OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


@functools.cache
def cache_folder() -> Path | None:
    """Return a writable folder named after all the kernel sources, or None if there is none.

    Numba notices edits only to the file that defines a kernel, not to the helpers that it inlines.
    """
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    try:
        root = os.environ.get("NUMBA_CACHE_DIR") or platformdirs.user_cache_dir()
        folder = Path(root, "nestqmc", digest.hexdigest()[:16])
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        return None
    return folder


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop that Python calls. It releases the GIL."""
    folder, previous = cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or previous)
    try:
        return numba.njit(cache=folder is not None, **OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = previous


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into the loops that call it, so that they can vectorise."""
    return numba.njit(forceinline=True, **OPTIONS)(function)
