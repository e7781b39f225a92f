"""Split delimited text into rows, and refuse a quote that swallows some of them."""

import csv
import functools
import re
from collections.abc import Iterator
from pathlib import Path

from nestqmc.files.cells import numbers
from nestqmc.files.cells.words import tidy

Rows = Iterator[tuple[int, list[str]]]
DELIMITERS = ",;\t|"
# A spreadsheet's own size, which it may fill with empty cells.
MAX_LINES, MAX_COLUMNS = 2**20, 2**14
# Cells that repeat share one string, and most repeats are found among this many.
_REMEMBERED = 2**15


def rows_of(path: Path, text: str, delimiter: str) -> Rows:
    """Yield the rows that hold anything, by number, without their trailing empty cells."""
    record: list[str] = []
    row, ended = 0, False

    def lines() -> Iterator[str]:
        nonlocal ended
        for found in re.finditer(r".*\n|.+", text):
            if text.count(delimiter, *found.span()) >= MAX_COLUMNS:
                raise csv.Error(f"the row is past the limit of {MAX_COLUMNS} columns")
            record.append(found[0])
            yield found[0]
        ended = True

    clean = functools.lru_cache(_REMEMBERED)(tidy)
    try:
        for raw in csv.reader(lines(), delimiter=delimiter, skipinitialspace=True):
            if ended or (len(record) > 1 and _swallows_rows(record, raw, delimiter)):
                raise csv.Error("a quote opens here and is not closed")
            record.clear()
            row += 1
            if any(raw) and (cells := trimmed(list(map(clean, raw)))):
                yield row, cells
    except csv.Error as error:
        cause = "a quote opens here and is not closed" if len(record) > 1 else error
        raise ValueError(f"{path}, row {row + 1}: {cause}") from None


def trimmed(cells: list[str]) -> list[str]:
    """Drop a row's trailing empty cells."""
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _swallows_rows(lines: list[str], cells: list[str], delimiter: str) -> bool:
    """Tell a note of several lines from the rows between two stray quotes."""
    try:
        list(csv.reader(map(str.strip, lines), delimiter=delimiter, strict=True))
    except csv.Error:
        return True
    inner = [line.split(delimiter) for cell in cells for line in cell.split("\n")[1:]]
    return any(
        len(parts) >= max(len(cells) - 1, 2) and any(numbers.roughly(x) is not None for x in parts)
        for parts in inner
    )
