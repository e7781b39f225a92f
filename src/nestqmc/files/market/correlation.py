"""Read a correlation matrix, matching its rows and columns to the assets by label."""

from collections.abc import Iterable, Sequence

import numpy as np

from nestqmc._types import Array
from nestqmc.files.cells import numbers
from nestqmc.files.cells.words import is_missing
from nestqmc.files.names import Names
from nestqmc.files.notes import Notes, some
from nestqmc.files.tables.table import Kind, Source, Table, read_table
from nestqmc.models.book.portfolio import MAX_ASSETS


def open_matrix(source: Source, names: Names, notes: Notes) -> Table:
    """Find the table whose header holds the most names."""

    def count(cells: Iterable[str]) -> int:
        return len(set(map(names.find, filter(_may_be_label, set(cells)))) - {None})

    kind = Kind("correlation", "the assets' names", count, enough=2, max_rows=2 * MAX_ASSETS)
    table = read_table(source, kind, notes)
    if any(len(cells) > len(table.header) for cells in table.rows.values()):
        # The row labels have no header cell. R writes them first.
        width, first = len(table.header), next(i for i, x in enumerate(table.header) if x)
        starts, ends = zip(*((x[first], x[-1]) for x in table.rows.values()), strict=True)
        table.header.insert(width if count(ends) > count(starts) else first, "")
        for row in table.rows:
            table.check_width(row)
        table.pad_rows()
    return table


def _may_be_label(cell: str) -> bool:
    # Passing over the figures saves most of the time on a large matrix.
    return not cell.startswith(("0.", "-0.", "0,", "-0,")) or cell[-1].isalpha()


def places(table: Table, names: Sequence[str], notes: Notes) -> dict[str, tuple[int, int]]:
    """Return the row and column of each asset that has a column."""
    columns = _labelled(table, dict(enumerate(table.header)), names, are_rows=False)
    spare = [i for i in range(len(table.header)) if i not in columns.values()]
    # Row labels stand at one end, perhaps beside an empty column or the rows' numbers.
    ends = {*spare[:3], *spare[-3:]}
    known = Names(names)
    counts = {i: len(set(map(known.find, table.column(i))) - {None}) for i in sorted(ends)}
    labels = [label for label in table.header if label]
    if any(counts.values()):
        column = table.column(max(counts, key=counts.__getitem__))
    elif len(labels) == len(table.rows):
        notes.tell(table.name, "the rows have no labels, and are taken in the header's order")
        column = labels
    else:
        column = [""] * len(table.rows)
    rows = _labelled(table, dict(zip(table.rows, column, strict=True)), names, are_rows=True)
    return {name: (rows.get(name, 0), i) for name, i in columns.items()}


def _labelled(
    table: Table, labels: dict[int, str], names: Sequence[str], are_rows: bool
) -> dict[str, int]:
    known, found = Names(names), dict[str, int]()
    spelled = {label.casefold() for label in labels.values()}
    for place, label in labels.items():
        name = known.find(label) if _may_be_label(label) else None
        if name is None or (name.casefold() in spelled and name.casefold() != label.casefold()):
            continue
        if found.setdefault(name, place) != place:
            row = place if are_rows else table.header_row
            raise table.error(f"the label {name!r} is repeated", row)
    return found


def read_matrix(table: Table, found: dict[str, tuple[int, int]], names: Sequence[str]) -> Array:
    """Return the matrix in the order of `names`. One triangle is enough, with no diagonal."""
    if missing := [name for name in names if name not in found]:
        raise table.error(f"there is no column labelled {some(missing)}")
    if missing := [name for name in names if not found[name][0]]:
        raise table.error(f"there is no row labelled {some(missing)}")
    rows, columns = zip(*map(found.__getitem__, names), strict=True)
    values = {cell: _value(cell) for cell in {x for row in rows for x in table.rows[row]}}
    matrix = np.array([[values[table.rows[r][c]] for c in columns] for r in rows])
    matrix = np.where(np.isnan(matrix), np.where(np.eye(len(names)), 1, matrix.T), matrix)
    # Arithmetic may leave a diagonal a hair above 1, which the matrix's own check allows for.
    for i, j in np.argwhere(~(np.abs(matrix).round(6) <= 1))[:1]:
        cell = table.rows[rows[i]][columns[j]]
        cause = f"{cell!r} is not a number between -1 and 1"
        raise table.error(cause, rows[i], table.header[columns[j]])
    return matrix


def _value(cell: str) -> float:
    try:
        return np.nan if is_missing(cell) else numbers.parse(cell, None)
    except ValueError:
        return np.inf
