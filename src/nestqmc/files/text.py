"""Read text as editors and spreadsheets save it."""

from pathlib import Path

from nestqmc import _text


def read_text(path: Path) -> str:
    """Decode a file as UTF-8, UTF-16 or Windows-1252, and unify its line ends."""
    data = _text.read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path} is a workbook, not text; save the sheet as CSV")
    return _text.decode(data, path)


def tidy(cell: str) -> str:
    """Drop stray and invisible spaces."""
    return " ".join(cell.replace("\u200b", "").split())
