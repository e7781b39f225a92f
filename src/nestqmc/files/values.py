"""Read a model's results from a table of ids and values, as a program or a spreadsheet saves it."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.files.cells import numbers
from nestqmc.files.cells.words import quoted
from nestqmc.files.notes import Notes, some
from nestqmc.files.tables.delimited import MAX_LINES
from nestqmc.files.tables.table import Kind, Source, Table, read_table

# A spreadsheet shows and saves a whole number in full up to this many digits.
ID_DIGITS = 11
_USUAL_HEADERS = "value", "values", "loss", "result"
_FAILED = re.compile(
    r"#.*|[+-]?(nan|inf|infinity|1\.#\w+)(\(ind\))?|n/?a|<na>|null|none|error|failed|err:\d+|\*+",
    re.I,
)
_FORTRAN = re.compile(r"(?<=[\d.])d(?=[+-]?\d+$)", re.I)
_SCIENTIFIC = re.compile(r"\+?(\d[.,]?\d*)e\+?\d+", re.I)


@dataclass(frozen=True)
class Wanted:
    """How to find `count` columns of values.

    They are those that the user `named`, or an `earlier` table had, or the request had not `asked`.
    """

    count: int
    asked: Collection[str]
    named: str | Sequence[str] | None
    earlier: Sequence[str]


def value_columns(header: Sequence[str], wanted: Wanted) -> tuple[int, list[int]]:
    """Return which column holds the ids, and which hold the values."""
    count, column = wanted.count, wanted.named
    folded = [name.casefold() for name in header]
    if folded.count("id") != 1:
        raise ValueError(f'there must be one column named "id", among {some(header)}')
    if column is not None:
        names = [column] if isinstance(column, str) else column
        found = [header.index(_checks.choice("column", name, header)) for name in names]
        if len(found) != count or any(header.count(name) > 1 for name in names):
            raise ValueError(
                f"column must name {count} of the columns, each with a name of its own"
            )
        return folded.index("id"), found
    if earlier := [name.casefold() for name in wanted.earlier]:
        if any(folded.count(name) != 1 for name in earlier):
            raise ValueError(
                f"earlier values stood under {some(wanted.earlier)}; name these ones' with column="
            )
        return folded.index("id"), list(map(folded.index, earlier))
    known = {"", "id", "unnamed: 0", *(name.casefold() for name in wanted.asked)}
    found = [k for k, name in enumerate(folded) if name not in known]
    if len(found) > count == 1:
        found = [k for k in found if folded[k] in _USUAL_HEADERS] or found
    if len(found) != count:
        candidates = some([header[k] for k in found]) or "none beyond the request's"
        raise ValueError(
            f"the values need {count} of the columns, and there are {candidates}; name them with "
            "column="
        )
    return folded.index("id"), found


def read_values(path: Path, wanted: Wanted) -> tuple[Array, Array, list[str]]:
    """Return a file's ids, their values (n, count) with NaN for failures, and the values' headers.

    Rows without a value are left out.
    """
    count = wanted.count
    kind = Kind(
        "results", 'a column "id", or rows that begin with an id', _score, 1, MAX_LINES, bare=True
    )
    table = read_table(Source(path), kind, Notes())
    if _score(table.header) == 1:
        if wanted.named is not None or len(table.header) != 1 + count:
            raise table.error(
                f'without a header that has "id", a row must be an id and {count} value(s)',
                table.header_row,
            )
        table.rows = {table.header_row: table.header} | table.rows
        table.header, first, places = [""] * (1 + count), 0, list(range(1, 1 + count))
    else:
        with table.at(table.header_row):
            first, places = value_columns(table.header, wanted)
    # Files that were joined end to end repeat their header.
    rows = {
        row: cells
        for row, cells in table.rows.items()
        if cells != table.header and any(cells[k] for k in places)
    }
    marks, ids, values = _marks(table, [x[k] for x in rows.values() for k in places]), [], []
    for row, cells in rows.items():
        table.check_width(row)
        with table.at(row):
            ids.append(_id(cells[first]))
            values.append([_value(cells[k], marks) for k in places])
    return (
        np.array(ids, np.int64),
        np.reshape(values, (-1, count)),
        [table.header[k] for k in places if table.header[k]],
    )


def _score(cells: list[str]) -> int:
    if len(cells) > 1 and "id" in map(str.casefold, cells):
        return 2
    return int(len(cells) > 1 and (numbers.roughly(cells[0]) or 0) >= 10 ** (ID_DIGITS - 1))


def _marks(table: Table, cells: list[str]) -> set[str]:
    """Return the decimal marks that the values show, or else the file's other cells."""
    everywhere = (cell for row in table.rows.values() for cell in row)
    found = numbers.decimal_marks(cells) or numbers.decimal_marks(everywhere)
    return found or ({"."} if table.delimiter in (",", " ") else set())


def _id(cell: str) -> int:
    if (short := _SCIENTIFIC.fullmatch(cell)) and len(short[1]) <= ID_DIGITS:
        raise ValueError(f"the id {quoted(cell)} has been rounded; save the ids as whole numbers")
    number = numbers.roughly(cell)
    if number is None or not number.is_integer() or abs(number) > 2**53:
        raise ValueError(f"{quoted(cell)} is not an id")
    return int(number)


def _value(cell: str, marks: set[str]) -> float:
    if cell.strip("#") == "" and cell:
        raise ValueError(f"{quoted(cell)} hides its number; widen the column and save it again")
    if not cell or _FAILED.fullmatch(cell):
        return -math.inf if cell.casefold().startswith("-inf") else math.nan
    try:
        return numbers.parse(_FORTRAN.sub("e", cell), marks)
    except ValueError as error:
        if "ambiguous" not in str(error):
            raise
        raise ValueError(
            f"{quoted(cell)} is ambiguous, since its mark may be for decimals or for thousands; "
            "save the values with more decimals"
        ) from None
