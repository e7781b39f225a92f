"""JSON that any reader accepts, written so that a crash never leaves half a file."""

import contextlib
import dataclasses
import errno
import functools
import json
import math
import os
import secrets
import stat
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

# On Windows, a virus scanner or an indexer holds a new file for up to a few tenths of a second.
_RETRY_SECONDS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.4)


def plain(value: Any) -> Any:
    """Convert dataclasses and arrays to JSON's types. NaN and infinity become None."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any) -> str:
    """Return `value` as a strict JSON document."""
    return json.dumps(plain(value), indent=1, ensure_ascii=True) + "\n"


def write_atomically(path: Path, text: str) -> None:
    """Replace the file at `path` in one step, or raise OSError and leave it as it was.

    A symbolic link is followed. The file keeps its mode, and its owner and group where allowed.
    """
    try:
        old = path.stat()
    except FileNotFoundError:
        old = None
    if old and not stat.S_ISREG(old.st_mode):
        # A device such as /dev/null must stay one.
        path.write_text(text, "utf-8")
        return
    target = Path(os.path.realpath(path))
    # The target's own name may already be as long as a name can be.
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    # Nobody else may open the copy of a private file before it has that file's mode.
    opener = functools.partial(os.open, mode=0o600 if old else 0o666)
    try:
        with open(partial, "x", encoding="utf-8", opener=opener) as file:
            file.write(text)
            file.flush()
            if old:
                _copy_access(old, file.fileno())
            os.fsync(file.fileno())
        _patiently(lambda: partial.replace(target))
    except OSError as error:
        if error.errno is None:
            raise
        # The user knows the file by its own name, not by the temporary one.
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            _patiently(partial.unlink)


def _copy_access(old: os.stat_result, descriptor: int) -> None:
    """Give an open file the group, owner and mode of `old`, each as far as the system allows."""
    if sys.platform == "win32":
        return
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, group)
    with contextlib.suppress(OSError):
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))


def _patiently(action: Callable[[], object]) -> None:
    """Do `action`, and try again for a moment while another program holds the file."""
    for pause in _RETRY_SECONDS:
        try:
            action()
        except PermissionError:
            time.sleep(pause)
        else:
            return
    action()


def _try_writing(folder: Path) -> None:
    # On Windows, `tempfile` takes a denial for a clash of names, and tries 2³¹ more.
    (trial := folder / f".{secrets.token_hex(8)}.partial").touch(0o600, exist_ok=False)
    _patiently(trial.unlink)


def writable_folder(folder: Path) -> Path:
    """Make `folder` if need be, and refuse it at once if nothing can be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _try_writing(folder)
    except OSError as error:
        raise ValueError(f"cannot write to the folder {folder}: {error.strerror}") from None
    return folder


def write_document(path: Path, kind: str, version: int, content: dict[str, Any]) -> None:
    """Write JSON that names its own format and version."""
    write_atomically(path, to_json({"format": kind, "version": version} | content))


def read_document(path: Path, kind: str, latest: int) -> tuple[int, dict[str, Any]]:
    """Return a document's version and content, unless it is of another kind or a later version."""
    try:
        content = json.loads(path.read_text("utf-8-sig"))
    except (ValueError, RecursionError):
        raise ValueError(f"{path} is damaged, or is not a {kind}: it is not valid JSON") from None
    if not isinstance(content, dict) or content.pop("format", None) != kind:
        raise ValueError(f"{path} is not a {kind}")
    if (version := content.pop("version", None)) not in range(1, latest + 1):
        raise ValueError(
            f"{path} has format version {version}; this nestqmc reads up to version {latest}"
        )
    return version, content


def check_writable(path: Path, kind: str) -> None:
    """Refuse at once a new file that can never be written. A full disk may yet be cleared."""
    try:
        _try_writing(path.resolve().parent)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise ValueError(f"cannot write the {kind} {path}: {error.strerror}") from None
