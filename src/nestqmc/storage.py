"""JSON that any reader accepts, written so that a crash never leaves half a file."""

import dataclasses
import errno
import json
import math
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np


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
    """Replace the file at `path` in one step."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def writable_folder(folder: Path) -> Path:
    """Make `folder` if need be, and refuse it at once if nothing can be written there."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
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
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise ValueError(f"cannot write the {kind} {path}: {error.strerror}") from None
