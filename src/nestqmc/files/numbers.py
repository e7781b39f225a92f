"""Read numbers with either decimal mark, and refuse those that could be read two ways."""

import decimal
import math
import re
from collections.abc import Iterable

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([.,' ’])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d*))?")


def _bare(text: str) -> tuple[str, int]:
    """Return the number without brackets or percent sign, and the power of ten that it needs."""
    text = text.replace("−", "-").replace("–", "-").strip()
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    return (text[:-1].rstrip(), -2) if text.endswith("%") else (text, 0)


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Return the marks that some cell can only be using as its decimal mark."""
    marks = set()
    for cell in set(cells):
        text, _ = _bare(cell)
        if _EITHER.fullmatch(text):
            continue
        if grouped := _GROUPED.fullmatch(text):
            marks |= set(text[grouped.end(1) : grouped.end(1) + 1])
        elif _PLAIN.fullmatch(text.replace(",", ".")):
            marks |= set(text) & set(".,")
    return marks


def parse(cell: str, marks: set[str]) -> float:
    """Read a number from a file whose decimal marks are `marks`."""
    text, power = _bare(cell)
    if _EITHER.fullmatch(text):
        mark = text[-4]
        if marks != {mark} and not power:
            whole, fraction = text.split(mark)
            raise ValueError(
                f"{cell!r} is ambiguous; write {whole}{fraction}, or {text}0 for the smaller number"
            )
    elif grouped := _GROUPED.fullmatch(text):
        text = f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}"
    text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text) or not math.isfinite(value := float(text)):
        raise ValueError(f"{cell!r} is not a number")
    # Decimal arithmetic makes 7% the very same float as 0.07.
    return float(decimal.Decimal(text).scaleb(power)) if power and value else value
