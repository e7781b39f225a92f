"""Pick the rows of positions out of a file that has several sections."""

import itertools
import re
from collections.abc import Callable

from nestqmc.files.cells.words import squeezed, vocabulary
from nestqmc.files.tables.delimited import Rows
from nestqmc.files.tables.table import ROWS_ABOVE_HEADER

# Returns the roles that a row's cells would give their columns, as a header.
Roles = Callable[[list[str]], list[set[str]]]

_FIGURE = re.compile(r"[-+($]*\d[\d.,/-]*\)?")
# A row with this many columns' names and no figure is a header, of whatever kind.
_HEADER_NAMES = 3
# Lots have a date of trade too, so beside no plainer table a header needs one of each of these.
_WHEN = vocabulary("tradedate transactiontype")
_DEALT = vocabulary("transactiontype transaction buysell action tradeid")
_FLEX_MARKS = vocabulary("BOF BOA BOS EOS EOA EOF")


def is_header(roles: list[set[str]]) -> bool:
    """Tell whether cells with these roles could head a table of positions."""
    found = set().union(*roles)
    return "quantity" in found and bool(
        found & {"underlying", "symbol", "description", "instrument"}
    )


def positions_in(roles: Roles, most: int, rows: Rows, skipped: dict[int, str]) -> Rows:
    """Return the rows that may hold positions, and note where other tables start in `skipped`.

    Up to `most` rows are searched for the positions' header.
    """
    # A title or a spreadsheet's `sep=` line may stand above the first marked row.
    first = list(itertools.islice(rows, 3))
    rows = itertools.chain(first, rows)
    if any(cells[1:2] == ["Header"] for _, cells in first):
        return _of_statement(rows)
    if any(cells[0] in ("BOF", "BOS", "HEADER") for _, cells in first):
        rows = _of_flex_query(rows)
    return _by_headers(roles, most, rows, skipped)


def _of_statement(rows: Rows) -> Rows:
    """Each row of an Interactive Brokers statement names its section, which may give its side."""
    for row, (section, *cells) in rows:
        side, found, rest = section.casefold().partition("open positions")
        if found and not rest:
            label = side.strip() if side.strip() in ("long", "short") else ""
            yield row, ["Long/Short" if label and cells[:1] == ["Header"] else label, *cells]


def _of_flex_query(rows: Rows) -> Rows:
    """Its Flex queries give each section a code. That of the open positions is POST."""
    code, coded = "", []
    for row, cells in rows:
        if cells[0] in ("BOS", "HEADER", "DATA"):
            code = "".join(cells[1:2])
        if cells[0] not in _FLEX_MARKS and (cells := cells[2 * (cells[0] in ("HEADER", "DATA")) :]):
            coded.append((code, row, cells))
    has_positions = any(code == "POST" for code, _, _ in coded)
    return ((row, cells) for code, row, cells in coded if code == "POST" or not has_positions)


def _by_headers(roles: Roles, most: int, rows: Rows, skipped: dict[int, str]) -> Rows:
    def kind(cells: list[str], positions: list[str]) -> str:
        """Return what a row is the header of, given any earlier header of positions."""
        if any(map(_FIGURE.fullmatch, cells)):
            return ""
        if not is_header(found := roles(cells)):
            return "other figures" * (len(found) >= _HEADER_NAMES)
        names = set(map(squeezed, cells)) - set(map(squeezed, positions))
        is_dated = any("date" in name or name == "time" for name in names)
        return (
            "transactions"
            if (names & _WHEN if positions else is_dated and names & _DEALT)
            else "positions"
        )

    top, others = [], dict[int, str]()
    for row, cells in rows:
        top.append((row, cells))
        if (found := kind(cells, [])) == "positions":
            break
        if found and len(top) < most:
            others[len(top) - 1] = found
        elif len(top) > (most if others else ROWS_ABOVE_HEADER):
            break
    if not top or found != "positions":
        yield from itertools.chain(top, rows)
        return
    # A header with no rows of its own is only a title.
    skipped |= {top[k][0]: x for k, x in others.items() if k + 2 < len(top)}
    yield from [*top[: min(others)], *_title(top[-2]), top[-1]] if skipped else top
    header, dropped = top[-1][1], None
    for row, cells in rows:
        if (found := kind(cells, header)) == "positions" and dropped:
            yield from _title(dropped)
            dropped = None
        elif found and found != "positions":
            skipped[row], dropped = found, (row, cells)
        if dropped:
            dropped = row, cells
        else:
            yield row, cells


def _title(line: tuple[int, list[str]]) -> list[tuple[int, list[str]]]:
    """Return the row above a header, if it is a title, since that may give the side."""
    return [line] * (len(line[1]) == 1)
