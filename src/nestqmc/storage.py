"""JSON that any reader accepts, written so that a crash never leaves half a file."""

import dataclasses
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


def read_document(path: Path, kind: str, version: int) -> dict[str, Any]:
    """Read what `write_document` wrote, unless it is of another kind or from a later version."""
    try:
        content = json.loads(path.read_text("utf-8-sig"))
    except (ValueError, RecursionError):
        raise ValueError(f"{path} is damaged, or is not a {kind}: it is not valid JSON") from None
    if not isinstance(content, dict) or content.pop("format", None) != kind:
        raise ValueError(f"{path} is not a {kind}")
    if (found := content.pop("version", None)) != version:
        raise ValueError(f"{path} has format version {found}; this nestqmc reads version {version}")
    return content
