"""Read the sheets of an .xlsx workbook as rows of text, within limits on time and memory."""

import contextlib
import datetime
import functools
import io
import itertools
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from nestqmc.files.cells import numbers
from nestqmc.files.cells.words import tidy
from nestqmc.files.tables.delimited import MAX_LINES, Rows, trimmed

# These hold 100,000 positions of a dozen columns, which openpyxl takes many seconds to read.
MAX_UNPACKED, MAX_CELLS = 128 * 2**20, 2 * 10**6
_MAX_PARTS = 10_000
# openpyxl streams rows and strings. It holds anything else whole, at about a kilobyte an element.
_STREAMED = re.compile(rb"<(?:\w+:)?(?:row|si)[ >/]")
_MAX_HELD = 200_000
# A cell with a formula or an inline string takes six tags.
_MAX_TAGS = 6 * MAX_CELLS
_NEVER_PARSED = re.compile(r"calcChain|pivotCache|/media/|/drawings/|/externalLinks/|\.bin$")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s+ref=["']([A-Z]{1,3})(\d+):[A-Z]+(\d+)""")
_HIDDEN = re.compile(rb"""<(?:\w+:)?row\s[^<>]*\bhidden=["'](?:1|true)[^<>]*""")
_ROW_NUMBER = re.compile(rb"""\sr=["'](\d+)""")
# In a number's format: quoted and escaped text, padding, a filler, and a colour or a locale.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^]]*]')
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")


class _LimitError(ValueError):
    """The workbook is sound, but too large."""


class Hidden(list[str]):
    """The cells of a row that its sheet does not show."""


class Merged(str):
    """A cell that is part of one in the row above."""

    __slots__ = ()


class Sheet(NamedTuple):
    """Whether a sheet is visible, the day from which it counts dates, and a reader of its rows."""

    is_visible: bool
    epoch: datetime.date
    rows: Callable[[], Rows]


def sheets_of(path: Path, data: bytes) -> dict[str, Sheet]:
    """Return each sheet by its title."""
    with _reading(path):
        has_formulas, is_calculated = _inspect(data)
        books = [_load(data, values) for values in (True, False)[: 1 + has_formulas]]

    def rows(title: str) -> Rows:
        views = [book[title] for book in books]
        # openpyxl tells of merged cells and hidden rows only if it holds the whole sheet.
        with _reading(path), views[0]._get_source() as file:
            xml = file.read()
        hidden = {int(x[1]) for tag in _HIDDEN.findall(xml) if (x := _ROW_NUMBER.search(tag))}
        for row, cells in _unmerged(_rows(path, views, is_calculated), _MERGED.findall(xml)):
            yield row, Hidden(cells) if row in hidden else cells

    epoch = books[0].epoch.date()
    return {
        x.title: Sheet(x.sheet_state == "visible", epoch, functools.partial(rows, x.title))
        for x in books[0].worksheets
    }


def _unmerged(rows: Rows, ranges: list[tuple[bytes, bytes, bytes]]) -> Rows:
    """Repeat a cell in the rows that it is merged over. One merged across columns is a label."""
    from openpyxl.utils import column_index_from_string

    starting, open_cells = dict[int, list[tuple[int, int]]](), dict[int, tuple[int, str]]()
    for letters, first, last in ranges:
        column = column_index_from_string(letters.decode()) - 1
        starting.setdefault(int(first), []).append((column, int(last)))
    for row, cells in rows:
        open_cells = {i: x for i, x in open_cells.items() if row <= x[0]}
        for i, (_, cell) in open_cells.items():
            cells += [""] * (i + 1 - len(cells))
            cells[i] = cell
        for i, end in starting.get(row, ()):
            if any(cells[i : i + 1]):
                open_cells[i] = end, Merged(cells[i])
        yield row, cells


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # They are about styles and extensions, which change no value.
            warnings.simplefilter("ignore")
            yield
    except _LimitError as error:
        raise ValueError(f"{path}: the workbook is past the limit of {error}") from None
    # A damaged file makes openpyxl raise errors of nearly every kind.
    except Exception as error:
        raise ValueError(
            f"{path} cannot be read as an .xlsx workbook ({error}); save the sheet as CSV"
        ) from None


def _load(data: bytes, values: bool) -> Any:
    import openpyxl

    return openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=values, keep_links=False
    )


def _inspect(data: bytes) -> tuple[bool, bool]:
    """Check the limits before any parsing. Tell if there are formulas, and if they were run."""
    if data.count(b"PK\x01\x02") > _MAX_PARTS:
        raise _LimitError(f"{_MAX_PARTS:,} parts")
    archive = zipfile.ZipFile(io.BytesIO(data))
    if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED:
        raise _LimitError(f"{MAX_UNPACKED >> 20} MB unpacked")
    has_formulas, is_calculated, cells, tags = False, True, 0, 0
    for part in archive.infolist():
        if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise ValueError("its compression is not a workbook's")
        with archive.open(part) as file:
            # Asking for no more than the stated size keeps a false one from filling the memory.
            xml = file.read(part.file_size + 1)
        if _NEVER_PARSED.search(part.filename):
            continue
        if b"<!DOCTYPE" in xml:
            raise ValueError("it declares XML entities")
        cells += max(xml.count(b"<c ") + xml.count(b"<c>"), xml.count(b"<si") // 2)
        tags += xml.count(b"<")
        if cells > MAX_CELLS or tags > _MAX_TAGS:
            raise _LimitError(f"{MAX_CELLS:,} cells")
        _check_streaming(xml)
        has_formulas = has_formulas or bool(_FORMULA.search(xml))
        is_calculated = is_calculated and b'fullCalcOnLoad="1"' not in xml
    return has_formulas, is_calculated


def _check_streaming(xml: bytes) -> None:
    starts = (found.start() for found in _STREAMED.finditer(xml))
    for count, span in enumerate(itertools.pairwise(itertools.chain([0], starts, [len(xml)]))):
        if count > MAX_LINES:
            raise _LimitError(f"{MAX_LINES:,} rows or strings")
        if xml.count(b"<", *span) > _MAX_HELD:
            raise _LimitError(f"{_MAX_HELD:,} styles or other elements outside its cells")


def _rows(path: Path, views: list[Any], is_calculated: bool) -> Rows:
    """Yield a sheet's rows, from the view of its values and perhaps that of its formulas."""
    for view in views:
        # The size that a sheet declares may be far too large, or too small.
        view.reset_dimensions()
    rows, count = enumerate(zip(*views, strict=True), start=1), 0
    while True:
        # Entered for each row, since the filter of warnings must not outlast a yield.
        with _reading(path):
            for row, (values, *formulas) in rows:
                if row > MAX_LINES:
                    raise _LimitError(f"{MAX_LINES:,} rows")
                if (count := count + len(values)) > MAX_CELLS:
                    raise _LimitError(f"{MAX_CELLS:,} cells")
                cells = ["" if cell.value is None else _text(cell) for cell in values]
                for i, cell in enumerate(formulas[0] if formulas else ()):
                    if cell.data_type == "f" and _lacks_value(values[i], is_calculated):
                        cells[i] = cell.value if isinstance(cell.value, str) else "=…"
                if trimmed(cells):
                    break
            else:
                return
        yield row, cells


def _lacks_value(cell: Any, is_calculated: bool) -> bool:
    # Libraries that cannot calculate store nothing for a formula, or else a zero.
    if cell.value is None:
        return cell.data_type != "str"
    return cell.value == 0 and not is_calculated


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.date):
        return value.isoformat()[: len("YYYY-MM-DD")]
    if type(value) in (int, float):
        return numbers.stored(value, "%" in _LITERAL.sub("", cell.number_format))
    return tidy(unicodedata.normalize("NFC", str(value)))
