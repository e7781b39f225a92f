"""Find the table in a delimited file, and keep the place of every cell for error messages."""

import contextlib
import csv
import difflib
import io
import itertools
import re
import warnings
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

from nestqmc.files import numbers
from nestqmc.files.text import read_text, tidy
from nestqmc.models.book.instruments import FieldError

_DELIMITERS = ",;\t|"
_ROWS_ABOVE_HEADER = 50


@dataclass
class Table:
    """A header, and the non-empty rows below it by their row number in the file."""

    path: Path
    delimiter: str
    header: list[str]
    header_row: int
    rows: dict[int, list[str]]

    def marks(self, cells: Iterator[str]) -> set[str]:
        """Return the decimal marks in use. Only a semicolon hints that it may not be the point."""
        return numbers.decimal_marks(cells) or (set() if self.delimiter == ";" else {"."})

    @contextlib.contextmanager
    def at(self, row: int, column: str = "") -> Iterator[None]:
        """Add the file, row and column to the message of any error."""
        try:
            yield
        except ValueError as error:
            column = error.field if isinstance(error, FieldError) else column
            place = f", column {column}" if column else ""
            raise ValueError(f"{self.path}, row {row}{place}: {error}") from None

    def records(
        self, required: Collection[str], optional: Collection[str]
    ) -> dict[int, dict[str, str]]:
        """Return each row's non-empty cells by column name."""
        known, names = [*required, *optional], [name.casefold() for name in self.header]
        absent = [name for name in known if name not in names]
        with self.at(self.header_row):
            for name in filter(None, names):
                if name in known and names.count(name) > 1:
                    raise ValueError(f"the column {name!r} appears twice")
                if name not in known and (near := difflib.get_close_matches(name, absent, 1, 0.7)):
                    raise ValueError(f"unknown column {name!r}. Did you mean {near[0]!r}?")
            if missing := [name for name in required if name in absent]:
                raise ValueError(f"the header lacks the column {', '.join(missing)}")
        if ignored := [name for name in names if name and name not in known]:
            warnings.warn(f"{self.path}: ignoring the column {', '.join(ignored)}", stacklevel=4)
        return {
            row: {
                name: cell
                for name, cell in zip(names, cells, strict=True)
                if cell and name in known
            }
            for row, cells in self.rows.items()
        }


def read_table(
    path: Path, score: Callable[[list[str]], int], expected: str, max_rows: int, spare: int = 0
) -> Table:
    """Read the table whose header is the top row with the best `score`, under any delimiter.

    Rows may run `spare` cells past the header.
    """
    text = read_text(path)
    best, found = 0, None
    for delimiter in _DELIMITERS:
        with contextlib.suppress(ValueError):
            for row, cells in itertools.islice(_rows(path, text, delimiter), _ROWS_ABOVE_HEADER):
                if (points := score([cell.casefold() for cell in cells])) > best:
                    best, found = points, Table(path, delimiter, cells, row, {})
    if found is None:
        raise ValueError(f"{path}: found no header row with {expected}")
    found.header += [""] * spare
    width = len(found.header)
    for row, cells in _rows(path, text, found.delimiter):
        if row <= found.header_row:
            continue
        with found.at(row):
            if len(found.rows) == max_rows:
                raise ValueError(f"the table is past the limit of {max_rows} rows")
            if len(cells) > width:
                raise ValueError(
                    f"there are {len(cells)} cells under a header of {width - spare}; "
                    f"put quotes around any cell that holds {found.delimiter!r}"
                )
        found.rows[row] = cells + [""] * (width - len(cells))
    if not found.rows:
        raise ValueError(f"{path}: there are no rows below the header")
    return found


def _rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows that hold anything, without their trailing empty cells."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row, raw in enumerate(reader, start=1):
            cells = [tidy(cell) for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield row, cells
    except csv.Error as error:
        raise ValueError(f"{path}, row {reader.line_num}: {error}") from None


def split_list(cell: str, separators: str = "|;") -> list[str]:
    """Split a cell that lists several values."""
    return [part.strip() for part in re.split(f"[{separators}]", cell)]
