"""Spell out the symbols that a console cannot show."""

import contextlib
import re
import sys
import unicodedata
from collections.abc import Iterator
from typing import Any, TextIO

# Greek letters, powers, subscripts and accents are spelled by rule.
_SPELLINGS = {
    "±": "+/-",
    "×": "x",
    "·": "*",
    "−": "-",
    "–": "-",
    "—": "--",
    "’": "'",
    "′": "'",
    "‐": "-",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "≈": "~",
    "∝": "~",
    "→": "->",
    "↦": "->",
    "√": "sqrt ",
    "∇": "grad ",
    "∫": "integral ",
    "∞": "inf",
    "⁄": "/",
    "ĝ": "g_hat",
    "λ": "lambda",
    **{"€": "EUR", "£": "GBP", "¥": "yen", "₹": "INR", "₩": "KRW", "₽": "RUB", "₪": "ILS"},
    **{"₺": "TRY", "ł": "l"},
}
# A power is spelled whole: Windows-1252 has the ² of 2²⁴, but not the ⁴.
_SYMBOL = re.compile("(?P<power>[⁰¹²³⁴-⁻ⁿʲˡˣᵀ]+)|(?P<index>[₀-₋ᵢⱼᵣ]+)|[^\x00-\x7f]")


def spelled(text: str, stream: TextIO) -> str:
    """Return `text` with whatever `stream` cannot encode spelled out in ASCII."""
    encoding = getattr(stream, "encoding", None) or "utf-8"

    def shown(match: re.Match[str]) -> str:
        try:
            match[0].encode(encoding)
        except UnicodeEncodeError:
            mark = "^" if match["power"] else "_" if match["index"] else ""
            return mark + "".join(map(_in_ascii, match[0]))
        return match[0]

    return _SYMBOL.sub(shown, text)


def _in_ascii(symbol: str) -> str:
    if symbol.isascii() or symbol in _SPELLINGS:
        return _SPELLINGS.get(symbol, symbol)
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(symbol, "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    if (parts := unicodedata.normalize("NFKD", symbol)) != symbol:
        return "".join(_in_ascii(part) for part in parts if not unicodedata.combining(part))
    return symbol.encode("ascii", "backslashreplace").decode()


class _SpellingStream:
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        self._stream.write(spelled(text, self._stream))
        return len(text)

    def flush(self) -> None:
        self._stream.flush()


@contextlib.contextmanager
def spelled_output() -> Iterator[None]:
    """Pass all that is written to stdout and stderr through `spelled`."""
    # A process without a console has None for these.
    out, err = (stream and _SpellingStream(stream) for stream in (sys.stdout, sys.stderr))
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        yield
