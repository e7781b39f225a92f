"""Read a span of time with its unit, such as 10d or 3 months, as years."""

import re

from nestqmc.files.cells import numbers

# ACT/365: the count for dates, and so for days and weeks too.
DAYS_A_YEAR = 365
TRADING_DAYS_A_YEAR = 252
_UNITS = (
    (r"d|days?|calendar days?", 1, DAYS_A_YEAR),
    (r"bd|td|(business|trading|working)[ -]days?", 1, TRADING_DAYS_A_YEAR),
    (r"w|wks?|weeks?", 7, DAYS_A_YEAR),
    (r"m|mos?|mths?|months?", 1, 12),
    (r"y|yrs?|years?", 1, 1),
)
_SPAN = re.compile(r"([0-9.,]+)[ -]?([a-z][a-z -]*)")


def parse(cell: str) -> float | None:
    """Return the years in a span, or None if the cell is not a number with a unit of time."""
    if found := _SPAN.fullmatch(cell.strip().casefold()):
        for unit, days, a_year in _UNITS:
            if re.fullmatch(unit, found[2]):
                # Only days are counted in thousands.
                marks = set[str]() if a_year >= TRADING_DAYS_A_YEAR else None
                return numbers.parse(found[1], marks) * days / a_year
    return None
