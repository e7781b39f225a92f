"""Read numbers with either decimal mark, and refuse those that could be read two ways."""

import decimal
import math
import re
from collections.abc import Iterable, Set

from nestqmc.files.cells import currencies
from nestqmc.files.cells.words import quoted

_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
# Most cells are of this form, which has one reading whatever the file's marks.
_SIMPLE = re.compile(r"-?\d{1,15}(?:\.(?:\d\d?|\d{4,}))?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
# The second kind of group is India's, as in 12,34,567.
_GROUPED = re.compile(
    r"([+-]?[1-9]\d{0,2}([.,' ’])(?:\d{3}(?:\2\d{3})*|(?<=,)(?:\d\d,)+\d{3}))"
    r"(?:(?!\2)([.,])(\d*))?",
    re.ASCII,
)
_SIGN = currencies.SIGN.pattern
_CURRENCY = re.compile(rf"^([+(-]? ?)(?:{_SIGN}) ?| ?(?:{_SIGN})(?=[)-]?$)")
_OTHER = {".": ",", ",": "."}
_MINUS = str.maketrans("−–‐‑", "----")


class Stored(str):
    """A number that a workbook holds as one, and which so says nothing of its author's marks."""

    __slots__ = ()


def stored(value: float, percent: bool = False) -> Stored:
    """Write a workbook's number so that it reads the same under either decimal mark."""
    if percent and math.isfinite(value):
        return Stored(f"{decimal.Decimal(repr(value)).scaleb(2):f}%")
    text = repr(value).removesuffix(".0")
    return Stored(text + "0" if _EITHER.fullmatch(text) else text)


def _bare(cell: str) -> tuple[str, int]:
    """Return the number with no sign but a leading one, and the power of ten that it needs."""
    if _PLAIN.fullmatch(cell):
        return cell, 0
    text = _CURRENCY.sub(r"\1", cell.translate(_MINUS).strip(), count=1)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1].strip()
    elif text.endswith("-"):
        text = "-" + text[:-1].rstrip()
    if text.startswith(("- ", "+ ")):
        text = text[0] + text[2:]
    return (text[:-1].rstrip(), -2) if text.endswith("%") else (text, 0)


def is_either(cell: str) -> bool:
    """Tell whether a number's only mark could be for decimals or for thousands."""
    return bool(_EITHER.fullmatch(cell))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the marks that some cell shows to be decimal marks."""
    marks = set()
    for cell in {c for c in cells if ("." in c or "," in c) and not isinstance(c, Stored)}:
        if "." in marks and _SIMPLE.fullmatch(cell):
            continue
        text, _ = _bare(cell)
        if _EITHER.fullmatch(text):
            continue
        if grouped := _GROUPED.fullmatch(text):
            marks |= set(grouped[3] or _OTHER.get(grouped[2], ""))
        elif _PLAIN.fullmatch(text.replace(",", ".")):
            marks |= set(text) & set(".,")
    return marks


def parse(cell: str, marks: Set[str] | None) -> float:
    """Read a number from a file whose decimal marks are `marks`, or None if it is below 1,000."""
    if _SIMPLE.fullmatch(cell):
        return float(cell)
    text, power = _bare(cell)
    if _EITHER.fullmatch(text):
        mark = text[-4]
        if marks == {_OTHER[mark]} and not power:
            text = text.replace(mark, "")
        elif marks not in (None, {mark}) and not power:
            raise ValueError(
                f"{quoted(cell)} is ambiguous, since {mark!r} may mark decimals or thousands; "
                'set decimal = "." or decimal = "," in the TOML file'
            )
    elif grouped := _GROUPED.fullmatch(text):
        text = f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or 0}"
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text) or not math.isfinite(value := float(text)):
        if cell.startswith("="):
            raise ValueError(
                f"the formula {quoted(cell)} has no saved value; "
                "open the file in a spreadsheet and save it again"
            )
        raise ValueError(f"{quoted(cell)} is not a number")
    # Decimal arithmetic makes 7% the very same float as 0.07.
    return float(decimal.Decimal(text).scaleb(power)) if power and value else value


def parse_rate(cell: str, percent: bool) -> float:
    """Read a yearly fraction, from a column whose bare numbers may be in percent."""
    if currencies.of_amount(cell):
        raise ValueError(f"{quoted(cell)} is an amount of money, not a yearly rate")
    value = parse(cell, None)
    return float(decimal.Decimal(repr(value)).scaleb(-2)) if percent and "%" not in cell else value


def roughly(cell: str) -> float | None:
    """Return a number that has the cell's sign and perhaps its size, or None for other text."""
    try:
        return parse(cell, {"."})
    except ValueError:
        return None
