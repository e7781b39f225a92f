"""Find the table in a file, and keep the place of every cell for error messages."""

import contextlib
import datetime
import functools
import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from nestqmc import _checks, _text
from nestqmc.files.cells import dates
from nestqmc.files.notes import Notes, some
from nestqmc.files.tables import delimited, workbook
from nestqmc.files.tables.delimited import Rows

ROWS_ABOVE_HEADER = 50
_ZIP, _OLD_WORKBOOK = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class Source(NamedTuple):
    """A file, and the sheet that the user named in it."""

    path: Path
    sheet: str = ""


@dataclass(frozen=True)
class Kind:
    """How to recognise one kind of table, and how large it may be.

    The header is the top row with the best `score`. A row that scores `enough` is surely a header.
    `select` picks out the rows that concern this kind, before anything else is done, and notes the
    rows on which it has skipped other tables.
    """

    name: str
    expected: str
    score: Callable[[list[str]], int]
    enough: int
    max_rows: int
    max_cells: int = _text.MAX_BYTES // 2
    select: Callable[[Rows, dict[int, str]], Rows] = lambda rows, _: rows
    # Whether the top row may be all that there is.
    bare: bool = False


@dataclass
class Table:
    """A header, and the non-empty rows below and `above` it by their row number in the file.

    The rows below are at least as long as the header. A workbook's `delimiter` is empty.
    """

    source: Source
    delimiter: str
    header: list[str]
    header_row: int
    above: dict[int, list[str]]
    rows: dict[int, list[str]] = field(default_factory=dict)
    # The day from which its dates are counted, where they are numbers.
    epoch: datetime.date = dates.EPOCH

    @functools.cached_property
    def name(self) -> str:
        """The file's name, for notices."""
        return "#".join(filter(None, (self.source.path.name, self.source.sheet)))

    def title(self, column: int) -> str:
        """Return a column's header, or its number if it has none."""
        return self.header[column] or f"column {column + 1}"

    def column(self, column: int) -> list[str]:
        """Return a column's cells."""
        return [cells[column] for cells in self.rows.values()]

    def pad_rows(self) -> None:
        """Give empty cells to the rows that are shorter than the header."""
        for cells in self.rows.values():
            cells += [""] * (len(self.header) - len(cells))

    def error(self, cause: object, row: int = 0, column: str = "") -> ValueError:
        """Return an error that names the file, row and column."""
        place = f", row {row}" if row else ""
        place += f", column {column.removeprefix('column ')}" if column else ""
        return ValueError(f"{self.source.path.with_name(self.name)}{place}: {cause}")

    @contextlib.contextmanager
    def at(self, row: int, column: str = "") -> Iterator[None]:
        """Add the file, row and column to the message of any error."""
        try:
            yield
        except ValueError as error:
            raise self.error(error, row, column) from None

    def check_width(self, row: int) -> None:
        """Refuse a row that runs past the header, since its cells may have slipped."""
        if (count := len(self.rows[row])) > len(self.header):
            cure = f"put quotes around any cell that holds {self.delimiter!r}, or "
            raise self.error(
                f"there are {count} cells under a header of {len(self.header)}; "
                f"{cure if self.delimiter else ''}give every column a header",
                row,
            )


def read_table(source: Source, kind: Kind, notes: Notes) -> Table:
    """Read a table from delimited text or from a sheet."""
    path, data = source.path, _text.read_bytes(source.path)
    if data.startswith(_OLD_WORKBOOK):
        raise ValueError(f"{path} is an old or encrypted workbook; save it as .xlsx or CSV")
    if data.startswith(_ZIP):
        _, table, rows, skipped = _in_workbook(source, data, kind, notes)
    else:
        _, table, rows, skipped = _in_text(path, _text.decode(data, path), kind)
    for row, cells in rows:
        if len(table.rows) == kind.max_rows:
            raise table.error(f"the table is past the limit of {kind.max_rows} rows", row)
        table.rows[row] = cells
        if isinstance(cells, workbook.Hidden):
            notes.warn(table.name, "hidden in the sheet, and read all the same", row)
    for row, content in skipped.items():
        notes.warn(table.name, f"a table of {content} starts here, and was not read", row)
    if not (table.rows or kind.bare):
        raise table.error("there are no rows below the header")
    width = len(table.header)
    if width * len(table.rows) > kind.max_cells:
        raise table.error(f"the table is past the limit of {kind.max_cells:,} cells")
    # R numbers the rows, and writes no header cell above the numbers.
    numbered = enumerate(table.rows.values(), start=1)
    if table.rows and all(len(cells) == width + 1 and cells[0] == str(i) for i, cells in numbered):
        table.header.insert(0, "")
    table.pad_rows()
    return table


class _Found(NamedTuple):
    score: int
    table: Table
    rest: Rows
    skipped: dict[int, str]


def _in_text(path: Path, text: str, kind: Kind) -> _Found:
    lines = text.count("\n")
    if lines > delimited.MAX_LINES:
        raise ValueError(f"{path}: the file is past the limit of {delimited.MAX_LINES:,} lines")
    best, errors = None, []
    for delimiter in (*delimited.DELIMITERS, " "):
        # Spaces part the words of a title too, so they are the last resort.
        if delimiter == " " and best:
            break
        try:
            found = _header(Source(path), delimiter, delimited.rows_of(path, text, delimiter), kind)
        except ValueError as error:
            errors.append(error)
            continue
        if not found or (delimiter == " " and found.score < kind.enough):
            continue
        if best is None or found.score > best.score:
            best = found
    if errors and (best is None or best.score < kind.enough):
        raise errors[0]
    if best is None:
        raise ValueError(f"{path}: found no header row with {kind.expected}")
    if text.count(best.table.delimiter) + lines > kind.max_cells + 1:
        raise ValueError(f"{path}: the table is past the limit of {kind.max_cells:,} cells")
    return best


def _in_workbook(source: Source, data: bytes, kind: Kind, notes: Notes) -> _Found:
    path, sheets = source.path, workbook.sheets_of(source.path, data)
    visible = [title for title, sheet in sheets.items() if sheet.is_visible]
    titles = [x for x in sheets if x.casefold().strip() == (source.sheet.casefold() or kind.name)]
    if source.sheet and not titles:
        try:
            _checks.choice("sheet", source.sheet, sheets)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    found = [_header(Source(path, x), "", sheets[x].rows(), kind) for x in titles or visible]
    tables = [x for x in found if x and x.score >= kind.enough] or [x for x in found if x]
    if not tables:
        raise ValueError(f"{path}: found no header row with {kind.expected}")
    sheet = tables[0].table.source.sheet
    if len(tables) > 1:
        raise ValueError(
            f"{path}: the sheets {some([x.table.source.sheet for x in tables])} could each hold "
            f'the {kind.name}; name one, as in "{path.name}#{sheet}"'
        )
    if len(visible) > 1 and not source.sheet:
        notes.tell(path.name, f"only the sheet {sheet} was read for the {kind.name}")
    tables[0].table.epoch = sheets[sheet].epoch
    return tables[0]


def _header(source: Source, delimiter: str, rows: Rows, kind: Kind) -> _Found | None:
    rows = kind.select(rows, skipped := dict[int, str]())
    top = list(itertools.islice(rows, ROWS_ABOVE_HEADER))
    scores = [kind.score(cells) for _, cells in top]
    if not any(scores):
        return None
    best = scores.index(max(scores))
    # A header with rows of its own starts the first of two tables, and is no title.
    best = next((i for i in range(best) if scores[i] >= kind.enough > scores[i + 1]), best)
    table = Table(source, delimiter, top[best][1], top[best][0], dict(top[:best]))
    return _Found(scores[best], table, itertools.chain(top[best + 1 :], rows), skipped)
