"""Read the symbols of listed options, as the OCC and brokers write them."""

import datetime
import functools
import re
from typing import NamedTuple

from nestqmc.files.cells import dates
from nestqmc.files.cells.words import vocabulary

# The shares that a standard listed option delivers.
CONTRACT_SIZE = 100
# The root of a FLEX option starts with a digit.
_ROOT = r"(?P<root>[$^1-4]?[A-Z][A-Z0-9./-]{0,9}?)"
_STRIKE = r"\$?(?P<strike>\d{1,3}(?:,\d{3})+(?:\.\d+)?|\d{1,6}(?:\.\d+)?)"
_RIGHT = r"(?P<right>C|P|CALL|PUT)"
_DIGITS = r"(?P<digits>\d{6})"
_DATE = r"(?P<date>\d[\dA-Z/-]{5,10}|[A-Z]{3,9} ?\d\d?,? ?'?\d{2,4}|\d\d? [A-Z]{3} \d{2,4})"
_FORMS = tuple(
    re.compile(form, re.ASCII)
    for form in (
        rf"(?:O:|[.+-])?{_ROOT} *{_DIGITS}{_RIGHT}(?P<thousandths>\d{{8}})",
        # Without the mark in front, a long strike might be in thousandths too.
        rf"[.+-]{_ROOT}{_DIGITS}{_RIGHT}{_STRIKE}",
        rf"{_ROOT} ?{_DIGITS}{_RIGHT}(?P<strike>\d{{1,3}}|\d{{1,6}}\.\d+)",
        rf"{_ROOT} {_DATE} {_STRIKE} ?{_RIGHT}",
        rf"{_ROOT}(?: US)? {_DATE} {_RIGHT} ?{_STRIKE}(?: EQUITY| INDEX)?",
        rf"{_ROOT}_(?P<month_first>\d{{6}}){_RIGHT}{_STRIKE}",
        rf"(?:{_ROOT} )?(?P<size>\d+) (?:\(\w+\) )?(?P<date>\d\d? [A-Z]{{3}} \d\d) "
        rf"{_STRIKE} {_RIGHT}",
    )
)
_BRACKETED = re.compile(r"[\[(]([^][()]+?)(?: (\d+))?[])]")
# The pieces of an option that is described in words, in any order.
_SHARES = re.compile(r"\(? ?(\d+) (?:SHS?|SHARES)\b\)?")
_DAY = re.compile(
    r"(?<![\w$.,])(?=((?:\d\d?[ -]?[A-Z]{3,9}[ -]?|[A-Z]{3,9} ?\d\d?(?:,? '?|'))(?:20)?\d\d"
    r"|\d\d?[/.]\d\d?[/.](?:20)?\d\d|20\d\d-\d\d-\d\d)(?![\w.]))"
)
_FILLERS = vocabulary("CALL PUT C P EXP EXPIRY EXPIRES EXPIRING STRIKE OPTION ON AT")
_NOT_PLAIN = re.compile(
    r"\b(ADJ\w*|ASIAN|BARRIER|BASKET|BINARY|DIGITAL|DOWN|FUT\w*|KNOCK\w*|MINI|SPREAD|UP"
    r"|WARRANTS?|SHORT|SOLD|SELL|WRITTEN|COVERED|HEDGED?|AGAINST|WRITE)\b"
)
# A right beside a figure, and a month or a date's figures.
_HINTS = tuple(
    re.compile(x)
    for x in (
        r"\d ?[CP]\b|(?<![A-Z])[CP] ?\$?\d",
        r"(?<![A-Z])(JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC)(?![A-Z])|\d{6}|\d[/-]\d",
    )
)
# No spelling of an option is longer, and the patterns would be slow on a cell that is.
_LONGEST = 200
# Weekly and evening-settled series of an index have a root of their own.
_INDICES = {"SPXW": "SPX", "NDXP": "NDX", "RUTW": "RUT"}


class Contract(NamedTuple):
    """A listed option. Its `root` is empty, and its `size` None, if its spelling has none."""

    root: str
    expiry: datetime.date
    right: str
    strike: float
    size: int | None = None


# Several steps ask about the same row in turn.
@functools.lru_cache
def parse(cell: str) -> Contract | None:
    """Return the option that a cell names, or None if it is not spelled as one."""
    if (text := cell.upper()).isalpha() or len(text) > _LONGEST:
        return None
    if not (found := next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)):
        for inside in _BRACKETED.finditer(text):
            if contract := parse(inside[0][1:-1]) or parse(inside[1]):
                is_sized = inside[2] and not parse(inside[0][1:-1])
                return contract._replace(size=int(inside[2])) if is_sized else contract
        return None
    parts = found.groupdict()
    if digits := parts.get("month_first"):
        parts["digits"] = digits[4:] + digits[:4]
    # These spellings are all American, so the month comes first.
    if not (expiry := _expiry(parts.get("date") or f"20{parts['digits']}", "mdy")):
        return None
    if "thousandths" in parts:
        strike = int(parts["thousandths"]) / 1000
    else:
        strike = float(parts["strike"].replace(",", ""))
    root, size = parts["root"] or "", int(parts["size"]) if "size" in parts else None
    return Contract(_INDICES.get(root, root), expiry, _right(parts["right"]), strike, size)


@functools.lru_cache
def in_words(cell: str, order: str) -> Contract | None:
    """Return the plain option that some text describes, if there is just one way to read it.

    `order` is any that the user stated for dates.
    """
    if (text := cell.upper()).isalpha() or len(text) > _LONGEST or _NOT_PLAIN.search(text):
        return None
    size, text, readings = size_in(text), _SHARES.sub(" ", text), set()
    for day in _DAY.finditer(text):
        rest = f"{text[: day.start()]} {text[day.end(1) :]}"
        words = re.findall(r"\$?\d[\d,.]*\b|[A-Z][\w.&/-]*", rest)
        rights = [x for x in words if x in ("CALL", "PUT")] or [x for x in words if x in ("C", "P")]
        figures = [x for x in words if re.fullmatch(_STRIKE, x)]
        # Beside a price, other figures are part of a name, unless they are its fraction.
        if "$" in rest and not re.search(r"\d/\d", rest):
            figures = [x for x in figures if x[0] == "$"]
        names = [x for x in words if x[0].isalpha() and x not in _FILLERS]
        # The first word of a company's name may be another's ticker.
        roots = re.findall(rf"\({_ROOT}\)", rest) or names * (len(names) == 1)
        expiry = _expiry(day[1], order)
        if expiry and len(rights) == len(figures) == 1 and len(roots) <= 1:
            strike = float(figures[0].strip("$").replace(",", ""))
            terms = expiry, _right(rights[0]), strike, size
            readings.add(Contract("".join(roots), *terms))
    return readings.pop() if len(readings) == 1 else None


def size_in(cell: str) -> int | None:
    """Return the shares that an option's description says it delivers."""
    return int(found[1]) if (found := _SHARES.search(cell.upper())) else None


def resembles_option(cell: str) -> bool:
    """Tell whether some text has the pieces of an option's symbol."""
    return all(hint.search(cell.upper()) for hint in _HINTS)


def stems(root: str) -> list[str]:
    """Return a root, and the ticker in it if it is that of a FLEX, adjusted or mini contract."""
    stem = re.sub(r"^\d(?=[A-Z])|(?<=[A-Z])\d$", "", root)
    return list(dict.fromkeys([root, _INDICES.get(stem, stem)]))


def _right(word: str) -> str:
    return "call" if word.startswith("C") else "put"


@functools.lru_cache
def _expiry(text: str, order: str) -> datetime.date | None:
    try:
        return dates.parse(text, {order})
    except ValueError:
        return None


def is_future(cell: str) -> bool:
    """Tell whether a symbol is a future's, or that of an option on one: /CL is not the stock CL."""
    return cell.startswith(("/", "./"))
