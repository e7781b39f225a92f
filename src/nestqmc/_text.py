"""Decode text files as editors and spreadsheets save them, and make their text safe to print."""

import codecs
import re
import unicodedata
from pathlib import Path

# A file is held in memory whole, so one chosen by mistake must not fill it.
MAX_BYTES = 64 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What a terminal obeys: C0 and C1 controls, line separators, and changes of writing direction.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Return the text with its control characters spelled out as escapes."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def read_bytes(path: Path) -> bytes:
    """Return a file's content, unless it is larger than `MAX_BYTES`."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_BYTES >> 20} MB")
    return data


def decode(data: bytes, path: Path) -> str:
    """Decode a file's content as UTF-8, UTF-16 or Windows-1252, and unify its line ends."""
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and data[:200].count(0) > len(data[:200]) // 8:
        little = data[1:200:2].count(0) > data[:200:2].count(0)
        encodings = ["utf-16-le" if little else "utf-16-be"]
    try:
        text = data.decode(encodings[0] if encodings else "utf-8")
    except UnicodeDecodeError:
        if encodings or b"\0" in data:
            raise ValueError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252") from None
        # Other code pages use the five bytes that this one leaves out.
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "backslashreplace")
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    return unicodedata.normalize("NFC", text)
