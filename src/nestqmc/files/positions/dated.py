"""Tell a list of positions from one of trades, or of the same positions on several dates."""

import contextlib
import datetime
import functools
import re
from collections.abc import Mapping

from nestqmc.files.cells import dates, numbers
from nestqmc.files.cells.words import squeezed, vocabulary, words_of
from nestqmc.files.notes import Notes, some
from nestqmc.files.tables.columns import Columns, mostly

# A date with one of these words is that of a lot, or a term of a contract.
_OF_ONE_ROW = vocabulary(
    """acquired acquisition purchase purchased bought open opened entry holding maturity expiry
    expiration ex dividend earnings"""
)
_OWNERS = vocabulary("account acct portfolio desk book fund")
_TERMS = (
    "instrument",
    "right",
    "underlying",
    "symbol",
    "description",
    "strike",
    "maturity",
    "barrier",
)


def keep_one_date(columns: Columns, today: datetime.date | None, order: str, notes: Notes) -> None:
    """Drop the rows of earlier snapshots, and warn of rows that may be snapshots or trades."""
    table = columns.table
    if "sell" in map(squeezed, columns.cells("side")):
        # The rows are trades, whatever their dates are called.
        columns.unknown += columns.places.pop("as_of", [])
    for i in columns.places.get("as_of", ()):
        if _repeated(columns, cells := _dated(columns, i)):
            _keep_last(columns, cells, today, order, notes)
        elif len(found := dict.fromkeys(cells.values())) > 1:
            notes.warn(table.name, f"rows as of {some(found)} are added up")
    for i in columns.unknown:
        words = set(words_of(title := table.title(i)))
        # Under another name, a spreadsheet's count of days cannot be told from an amount.
        is_date = functools.partial(_is_date, bool(words & {"date", "day", "datum"}))
        if words & _OF_ONE_ROW or not mostly(table, i, is_date):
            continue
        cells, parse = _dated(columns, i), dates.parser(table.column(i), order, table.epoch)
        for row, cell in cells.items() if today and "side" in columns.places else ():
            with contextlib.suppress(ValueError):
                if today and parse(cell) > today and not words & {"settle", "settlement"}:
                    notes.warn(table.name, f"its {title} is after {today}, and it counts", row)
        if "trade" not in words and (repeated := _repeated(columns, cells)):
            notes.warn(
                table.name,
                f"a position has rows on several dates: {some(repeated)}. They are added up, as "
                "trades from a start of nothing. If they are snapshots of the same positions, "
                f'write "{title}" = "as_of" under [columns] in the TOML file',
            )


def _is_date(may_be_serial: bool, cell: str) -> bool:
    is_day = dates.looks_like_date(cell) and (may_be_serial or not dates.is_serial(cell))
    return is_day or bool(re.fullmatch(r"20\d\d-[01]\d", cell))


def _dated(columns: Columns, i: int) -> dict[int, str]:
    """Return a column's cell in each row that has a quantity."""
    rows = zip(columns.table.rows.items(), columns.cells("quantity"), strict=True)
    return {row: cells[i] for (row, cells), size in rows if numbers.roughly(size) is not None}


def _repeated(columns: Columns, cells: Mapping[int, str]) -> list[str]:
    """Return the dates of the positions that one account has on several of them."""
    table, held = columns.table, dict[tuple[str, ...], dict[str, None]]()
    keys = [i for role in _TERMS for i in columns.places.get(role, ())]
    keys += [i for i in columns.unknown if _OWNERS & set(words_of(table.header[i]))]
    for row, day in cells.items():
        held.setdefault(tuple(table.rows[row][i].casefold() for i in keys), {})[day] = None
    return list({day: None for found in held.values() if len(found) > 1 for day in found})


def _keep_last(
    columns: Columns,
    cells: Mapping[int, str],
    today: datetime.date | None,
    order: str,
    notes: Notes,
) -> None:
    table, title, days = columns.table, columns.title("as_of"), {}
    parse = functools.cache(dates.parser(cells.values(), order, table.epoch))
    for row, cell in cells.items():
        with table.at(row, title):
            days[row] = parse(cell), dates.time_of_day(cell) or (0, False)
    if not (last := max((x for x in days.values() if x[0] <= (today or x[0])), default=None)):
        raise table.error(f"every row is as of a date after {today}", 0, title)
    table.rows = {row: x for row, x in table.rows.items() if days.get(row, last) == last}
    notes.warn(table.name, f"the rows are of several times; only those as of {last[0]} are read")
