"""Read dates in their usual spellings, and refuse a day and month that could be swapped."""

import datetime
import functools
import re
from collections.abc import Callable, Iterable, Set

from nestqmc.files.cells.words import quoted, words_of

ORDERS = ("dmy", "mdy", "ymd")
# English first; then German, French and Spanish.
_MONTHS = (
    "january januar janvier enero",
    "february februar fevrier febrero",
    "march marz mrz mars marzo",
    "april avril abril",
    "may mai mayo",
    "june juni juin junio",
    "july juli juillet julio",
    "august aout agosto",
    "september septembre septiembre",
    "october oktober octobre octubre",
    "november novembre noviembre",
    "december dezember decembre diciembre",
)
_TIME = re.compile(
    r"(?:T|,? |; ?)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)? ?(?:[a-z]{1,4})? ?"
    r"(?:[+-]\d\d(?::?\d\d)?)?$",
    re.ASCII | re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", re.IGNORECASE)
_YEAR_FIRST = re.compile(r"(\d{4})(?:([-/. ])(\d\d?)\2(\d\d?)|(\d\d)(\d\d))", re.ASCII)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", re.ASCII)
_SERIAL = re.compile(r"(\d{5})(?:[.,]\d+)?", re.ASCII)
# Excel counts days from here, unless a workbook says otherwise. Only 1970 to 2099 are taken,
# so that other numbers are not.
EPOCH, _SERIALS = datetime.date(1899, 12, 30), range(25569, 73051)
# Room for a weekday, a month's name and a time with its zone.
_LONGEST = 60
# As in POSIX, 69 is 1969 and 68 is 2068.
_PIVOT = 69


def is_serial(cell: str) -> bool:
    """Tell whether a cell is a date that a spreadsheet has left as a count of days."""
    found = _SERIAL.fullmatch(cell)
    return found is not None and int(found[1]) in _SERIALS


def orders_of(cells: Iterable[str]) -> set[str]:
    """Return the orders of day and month that some cell can only be using."""
    orders = set()
    for cell in set(cells):
        if found := _YEAR_LAST.fullmatch(_day_only(cell)):
            first, second = int(found[1]), int(found[3])
            if min(first, second) <= len(_MONTHS) < max(first, second):
                orders.add("dmy" if first > second else "mdy")
    return orders


def looks_like_date(cell: str) -> bool:
    """Tell whether a cell is spelled as a date, valid or not."""
    if len(cell) > _LONGEST or cell.replace(".", "", 1).isdigit():
        return bool(is_serial(cell) or _YEAR_FIRST.fullmatch(cell))
    text = _day_only(cell)
    return bool(
        _YEAR_FIRST.fullmatch(text) or _YEAR_LAST.fullmatch(text) or is_serial(text) or _named(text)
    )


def parse(
    cell: str, orders: Set[str], stated: bool = False, epoch: datetime.date = EPOCH
) -> datetime.date:
    """Read a date from a file whose dates show `orders`, or for which the user `stated` one.

    A time of day is dropped.
    """
    text = _day_only(cell)
    if is_serial(text):
        return epoch + datetime.timedelta(int(text[:5]))
    if found := _YEAR_FIRST.fullmatch(text):
        parts = found[1], int(found[3] or found[5]), int(found[4] or found[6])
    elif found := _YEAR_LAST.fullmatch(text):
        parts = _ordered(found, orders, stated)
    elif named := _named(text):
        parts = named
    else:
        raise ValueError(f"{quoted(cell)} is not a date; write one as 2027-03-19")
    year, month, day = parts
    century = 0 if len(year) == 4 else 1900 if int(year) >= _PIVOT else 2000
    try:
        return datetime.date(century + int(year), month, day)
    except ValueError:
        raise ValueError(f"{quoted(cell)} is not a date in the calendar") from None


def parser(
    cells: Iterable[str], order: str, epoch: datetime.date
) -> Callable[[str], datetime.date]:
    """Return `parse` for one file: in the `order` that the user stated, or that its cells show."""
    orders = {order} if order else orders_of(cells)
    return lambda cell: parse(cell, orders, bool(order), epoch)


@functools.lru_cache(2**14)
def time_of_day(cell: str) -> tuple[int, bool] | None:
    """Return a date's minutes after midnight, if it has a time, and if its zone is UTC or west."""
    if not (found := _TIME.search(cell)):
        return None
    hours, minutes = map(int, re.findall(r"\d+", found[0])[:2])
    if half := re.search(r"(?i)([ap])\.?m", found[0]):
        hours = hours % 12 + 12 * (half[1] in "pP")
    return 60 * hours + minutes, bool(re.search(r"(?i)-\d|\+00|z$|(utc|gmt)$", found[0]))


def _day_only(cell: str) -> str:
    return _WEEKDAY.sub("", _TIME.sub("", cell) if ":" in cell else cell)


def _ordered(found: re.Match[str], orders: Set[str], stated: bool) -> tuple[str, int, int]:
    first, second, year = int(found[1]), int(found[3]), found[4]
    if orders == {"ymd"} and len(year) == 2:
        return found[1], second, int(year)
    # With hyphens, a short year comes first as often as last.
    if found[2] == "-" and len(year) == 2 and not stated:
        orders = set()
    elif first == second or max(first, second) > len(_MONTHS):
        orders = {"dmy" if first > second else "mdy"}
    if orders not in ({"dmy"}, {"mdy"}):
        raise ValueError(
            f"the order of day and month in {found[0]!r} is ambiguous; write the date as "
            'YYYY-MM-DD, or set date_order = "dmy" or "mdy" in the TOML file'
        )
    return (year, second, first) if "dmy" in orders else (year, first, second)


def _named(text: str) -> tuple[str, int, int] | None:
    """Read a date whose month is a word: 19MAR27, Mar 19 '27, 19th of March 2027, 2027-Mar-19."""
    parts = re.findall(r"[0-9]+|[^0-9 ]+", " ".join(words_of(text)))
    parts = [part for part in parts if part not in ("st", "nd", "rd", "th", "er", "of", "de")]
    figures = [part for part in parts if part.isascii() and part.isdigit()]
    if len(parts) != 3 or len(figures) != 2 or len(word := max(parts, key=str.isalpha)) < 3:
        return None
    months = [
        month
        for month, names in enumerate(_MONTHS, start=1)
        if any(name.startswith(word) for name in names.split())
    ]
    day, year = figures[::-1] if len(figures[0]) == 4 else figures
    if len(months) != 1 or len(day) > 2 or len(year) not in (2, 4):
        return None
    return year, months[0], int(day)
