"""Clean a cell's text, and recognise the ways of saying that it has none."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

# As R, pandas, spreadsheets, databases and brokers write an empty cell.
_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "#n/a", "#n/a n/a", "<na>", "nan", "nat", "null", "none", "nil"}
    | {"-", "--", "---", "–", "—", ".", "$-", "$ -"}
)
_WORD = re.compile(r"[^\W_]+")
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))
# An error quotes this many characters of a cell, which leave room for its cause on the line.
_QUOTED = 60


def tidy(cell: str) -> str:
    """Drop stray and invisible spaces, and the ="…" that keeps a spreadsheet from converting."""
    cell = " ".join((cell if cell.isascii() else cell.translate(_INVISIBLE)).split())
    return cell[2:-1].strip() if cell.startswith('="') and cell.endswith('"') else cell


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty or says so."""
    return cell.casefold() in _MISSING


def split_list(cell: str, separators: str = "|;") -> list[str]:
    """Split a cell that lists several values."""
    return [part.strip() for part in re.split(f"[{separators}]", cell)]


def words_of(text: str) -> list[str]:
    """Return the runs of letters and digits, in lower case and without accents."""
    if not text.isascii():
        text = unicodedata.normalize("NFKD", text)
        text = "".join(c for c in text if not unicodedata.combining(c))
    return _WORD.findall(text.casefold())


def squeezed(text: str) -> str:
    """Return what is left of a name without its case, accents, spaces and punctuation."""
    return "".join(words_of(text))


def vocabulary(text: str) -> frozenset[str]:
    """Return the words of a text as a set."""
    return frozenset(text.split())


def quoted(cell: str) -> str:
    """Return a cell as a message shows it."""
    return repr(cell if len(cell) <= _QUOTED else cell[: _QUOTED - 1] + "…")


def suggestion(cell: str, options: Iterable[str]) -> str:
    """Return a question that offers the nearest option, to follow a sentence, if one is near."""
    folded = {option.casefold(): option for option in options}
    near = difflib.get_close_matches(cell.casefold(), folded, n=1)
    return f". Did you mean {folded[near[0]]!r}?" if near else ""
