"""Read the symbols of listed options, as the OCC and brokers write them."""

import datetime
import functools
import re
from typing import NamedTuple

from nestqmc.files.cells import dates

# The shares that a standard listed option delivers.
CONTRACT_SIZE = 100
_ROOT = r"(?P<root>[$^]?[A-Z][A-Z0-9./-]{0,9}?)"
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
    )
)
# Weekly and evening-settled series of an index have a root of their own.
_INDICES = {"SPXW": "SPX", "NDXP": "NDX", "RUTW": "RUT"}


class Contract(NamedTuple):
    """A listed option."""

    root: str
    expiry: datetime.date
    right: str
    strike: float


# Several steps ask about the same row in turn.
@functools.lru_cache
def parse(cell: str) -> Contract | None:
    """Return the option that a cell names, or None if it is not spelled as one."""
    if (text := cell.upper()).isalpha():
        return None
    if not (found := next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)):
        return None
    parts = found.groupdict()
    if not (expiry := _expiry(parts.get("date") or f"20{parts['digits']}")):
        return None
    if "thousandths" in parts:
        strike = int(parts["thousandths"]) / 1000
    else:
        strike = float(parts["strike"].replace(",", ""))
    right = "call" if parts["right"].startswith("C") else "put"
    return Contract(_INDICES.get(parts["root"], parts["root"]), expiry, right, strike)


@functools.lru_cache
def _expiry(text: str) -> datetime.date | None:
    try:
        # These spellings are all American, so the month comes first.
        return dates.parse(text, {"mdy"})
    except ValueError:
        return None


def is_future(cell: str) -> bool:
    """Tell whether a symbol is a future's, or that of an option on one: /CL is not the stock CL."""
    return cell.startswith(("/", "./"))
