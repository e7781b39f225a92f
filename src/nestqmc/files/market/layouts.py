"""Find the dates and each asset's prices in a history, however it is laid out."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from nestqmc.files.cells import dates, numbers
from nestqmc.files.cells.words import squeezed, vocabulary
from nestqmc.files.names import Names
from nestqmc.files.tables.table import Table

_DATES = vocabulary(
    """date dates datetime timestamp day time tradedate pricedate observationdate dtyyyymmdd index
    datum data fecha"""
)
_SYMBOLS = ("ticker", "symbol", "name", "asset", "underlying", "stock")
# Each with the likeliest first.
_CLOSES = (
    *("close", "closelast", "closeprice", "closingprice", "last", "lastprice", "pxlast", "price"),
    *("nav", "schluss", "schlusskurs", "kurs", "zamkniecie", "cloture", "cierre", "value"),
)
_ADJUSTED = ("adjclose", "adjustedclose", "adjusted", "closeadj", "adjcloseprice")
_PRICES = frozenset(_CLOSES + _ADJUSTED)
_BARS = vocabulary("open high low close last volume vol change time date") | set(_SYMBOLS)
# As in AAPL.Close from quantmod, and Close_AAPL or ('Close', 'AAPL') from pandas.
_FIELD = r"(?P<field>adj[._ ]?close|adjusted|close|price)"
_JOINED = (
    re.compile(rf"\(?'?(?P<name>.+?)(?:[._ ]|', '){_FIELD}'?\)?", re.IGNORECASE),
    re.compile(rf"\(?'?{_FIELD}(?:[._ ]|', ')(?P<name>.+?)'?\)?", re.IGNORECASE),
)
# Enough rows to tell a column of dates from one of numbers.
_SAMPLED = 20

# A column's asset, if that is wanted; its field, such as the close; and its place.
_Claim = tuple[str | None, str, int]


class Track(NamedTuple):
    """Where one asset's closes are, and those adjusted for splits and dividends."""

    name: str
    rows: list[int]
    close: int
    adjusted: int


def header_score(cells: list[str], wanted: Names) -> int:
    """Count what suggests that a row is the header."""
    if any(dates.looks_like_date(cell) and not wanted.find(cell) for cell in cells[:3]):
        return 0
    words = set(map(squeezed, cells))
    names = {_named(cell, wanted)[0] for cell in cells} - {None}
    return bool(words & _DATES) + bool(words & _PRICES) + len(names)


def date_column(table: Table, wanted: Names) -> int:
    """Return the column of dates."""
    sample = list(itertools.islice(table.rows.values(), _SAMPLED))
    if all(len(x) == len(table.header) + 1 and dates.looks_like_date(x[0]) for x in sample):
        # R writes no header cell above the rows' names.
        table.header.insert(0, "")
        table.pad_rows()
    header = table.header
    for i in sorted(range(len(header)), key=lambda i: squeezed(header[i]) not in _DATES):
        # A price in the tens of thousands looks like a spreadsheet's count of days.
        is_price = squeezed(header[i]) in _PRICES or wanted.find(header[i])
        if any(
            dates.looks_like_date(x[i]) and not (is_price and dates.is_serial(x[i])) for x in sample
        ):
            return i
    raise table.error("found no column of dates", table.header_row)


def tracks(table: Table, day: int, wanted: Names, owner: str | None) -> Iterator[Track]:
    """Yield the wanted assets. A file that names none is its `owner`'s."""
    # pandas writes a column's field and its ticker on two rows of the header.
    top = [row for row in list(table.rows)[:2] if _is_heading(table.rows[row], day)]
    headings = [*list(table.above.values())[-1:], table.header, *map(table.rows.get, top)]
    rows = [row for row in table.rows if row not in top]
    header, others = table.header, [i for i in range(len(table.header)) if i != day]
    fields = next((x for x in (header, *headings) if x and _PRICES & set(map(squeezed, x))), None)
    has_names = any(wanted.find(header[i]) and squeezed(header[i]) not in _BARS for i in others)
    if fields is None or (fields is header and has_names):
        yield from _wide(table, rows, _by_name(header, others, wanted, owner))
        return
    # Beside Close, the headers Open and Low are fields, whatever companies trade as such.
    words = [squeezed(x) for x in _spread(fields, len(header))]
    priced = {i: words[i] for i in others if words[i] in _PRICES}
    symbol = next((words.index(x) for x in _SYMBOLS if x in words and x != words[day]), None)
    if symbol is None:
        tickers = [_spread(x, len(header)) for x in headings if x and x is not fields]
        yield from _wide(table, rows, _by_field(priced, tickers, wanted, owner))
    else:
        prices = {field: i for i, field in priced.items()}
        yield from _long(table, rows, symbol, prices, wanted, owner)


def own_tickers(table: Table, day: int) -> set[str]:
    """Return the tickers that a file of one asset gives itself, in a heading or in a column."""
    top = [x for x in list(table.rows.values())[:2] if _is_heading(x, day)]
    found = set()
    for cells in (*table.above.values(), table.header, *top):
        label, *rest = (x.strip() for cell in cells for x in cell.split(":", 1))
        found |= (
            set(rest) if squeezed(label) in _SYMBOLS[:2] and cells is not table.header else set()
        )
    for i, title in enumerate(table.header):
        if squeezed(title) in _SYMBOLS[:2] and i != day:
            found |= set(table.column(i))
        elif joined := next(filter(None, (x.fullmatch(title) for x in _JOINED)), None):
            found.add(joined["name"])
        elif i != day and (len(table.header) == 2 or squeezed(table.header[day]) == "ticker"):
            found.add(title)
    return {
        x
        for x in found
        if x.isupper() and " " not in x and squeezed(x) not in _PRICES | _BARS | {"adj"}
    }


def _by_name(
    header: list[str], columns: list[int], wanted: Names, owner: str | None
) -> list[_Claim]:
    """Read a header that names assets. If it names none, a lone column is the owner's."""
    claims = [(*_named(header[i], wanted), i) for i in columns]
    titled = [i for i in columns if header[i]]
    if len(titled) == 1 and not any(name for name, _, _ in claims):
        return [(owner, "close", titled[0])]
    return claims


def _by_field(
    priced: dict[int, str], tickers: list[list[str]], wanted: Names, owner: str | None
) -> list[_Claim]:
    """Give each column of prices to the ticker in its other headings, or else all to the owner."""
    names = {i: next(filter(None, (wanted.find(x[i]) for x in tickers)), None) for i in priced}
    if not any(names.values()):
        names = dict.fromkeys(priced, owner)
    return [(names[i], field, i) for i, field in priced.items()]


def _is_heading(cells: list[str], day: int) -> bool:
    return not dates.looks_like_date(cells[day]) and all(numbers.roughly(x) is None for x in cells)


def _spread(cells: list[str], width: int) -> list[str]:
    """Repeat each label over the empty cells after it, as merged cells leave them."""
    spread = (cells + [""] * width)[:width]
    for i in range(1, width):
        spread[i] = spread[i] or spread[i - 1]
    return spread


def _named(label: str, wanted: Names) -> tuple[str | None, str]:
    if name := wanted.find(label):
        return name, "close"
    for form in _JOINED:
        if (found := form.fullmatch(label)) and (name := wanted.find(found["name"])):
            return name, squeezed(found["field"])
    return None, ""


def _wide(table: Table, rows: list[int], claims: list[_Claim]) -> Iterator[Track]:
    """Yield the assets of a table in which each has columns of its own."""
    named: dict[str, dict[str, int]] = {}
    for name, field, column in claims:
        if name and named.setdefault(name, {}).setdefault(field, column) != column:
            raise table.error(f"two columns hold the prices of {name!r}", table.header_row)
    for name, prices in named.items():
        yield _track(name, rows, prices)


def _long(
    table: Table,
    rows: list[int],
    symbol: int,
    prices: dict[str, int],
    wanted: Names,
    owner: str | None,
) -> Iterator[Track]:
    """Yield the assets of a table in which each has rows of its own."""
    groups: dict[str, list[int]] = {}
    for row in rows:
        groups.setdefault(table.rows[row][symbol].casefold(), []).append(row)
    # A name may be spelled in several ways, where two downloads were joined.
    named: dict[str, list[int]] = {}
    for label, members in groups.items():
        if name := wanted.find(label) or (owner if len(groups) == 1 else None):
            named.setdefault(name, []).extend(members)
    for name, members in named.items():
        yield _track(name, sorted(members), prices)


def _track(name: str, rows: list[int], prices: dict[str, int]) -> Track:
    close, adjusted = (
        next(prices[x] for x in fields if x in prices)
        for fields in (_CLOSES + _ADJUSTED, _ADJUSTED + _CLOSES)
    )
    return Track(name, rows, close, adjusted)
