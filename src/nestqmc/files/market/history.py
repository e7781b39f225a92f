"""Read the prices of the wanted assets from one file or from many."""

import contextlib
import glob
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from nestqmc._types import Array
from nestqmc.files.cells import currencies, dates, numbers
from nestqmc.files.cells.words import is_missing, quoted, squeezed, vocabulary
from nestqmc.files.market import layouts
from nestqmc.files.names import Names
from nestqmc.files.notes import Notes, some
from nestqmc.files.settings import Settings
from nestqmc.files.tables.marks import Marks
from nestqmc.files.tables.table import Kind, Source, Table, read_table

# A file is held whole while it is read, and these keep it within a few hundred megabytes.
MAX_ROWS, MAX_CELLS = 500_000, 5 * 10**6
# Two centuries of trading days; and twenty years of them for the most assets that a book may hold.
MAX_DATES, MAX_PRICES = 50_000, 10**7
# A folder with more was named by mistake: all the listed stocks of a large market are fewer.
_MAX_FILES = 50_000
# This many assets show a file's decimal mark; asking all would double the time to read it.
_WITNESSES = 10
_BARE, _DIGIT = re.compile("[0-9.]*"), re.compile("[0-9]")
_SUMMARIES = vocabulary("total sum average mean min max highest lowest stdev")
_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm")
# What downloads add to the ticker in a file's name: aapl_us_d, AAPL Historical Data (1).
_EXTRA = (
    r"(?:historical ?data|historical|history|data|prices?|quotes?|daily|weekly|stock|[\d-]{6,})"
)
_ADDED = re.compile(rf"^(?:{_EXTRA}[ _-]+)+|(?:[ _-]+{_EXTRA}|_us|_[dwm]| ?\(\d+\))+$", re.I)

Days = NDArray[np.int64]


@dataclass(frozen=True)
class Series:
    """An asset's closes by ordinal day, in order, with NaN where the file leaves one out."""

    file: str
    days: Days
    close: Array
    adjusted: Array
    currency: str
    # The days on which the file has no figure at all.
    blank: Days


def weekdays(days: Days) -> Days:
    """Return the day of the week of each ordinal day, with 0 for Monday."""
    return (days - 1) % 7


def read_history(
    settings: Settings, wanted: Names, marks: Marks, notes: Notes
) -> dict[str, Series]:
    """Return the series of each wanted asset that the history holds."""
    kind = Kind(
        "history",
        "a date and either a close or the name of an asset that the positions hold",
        lambda cells: layouts.header_score(cells, wanted),
        enough=2,
        max_rows=MAX_ROWS,
        max_cells=MAX_CELLS,
    )
    found, count = dict[str, Series](), 0
    for owner, source in _files(settings, wanted):
        table = read_table(source, kind, notes)
        for name, series in _read(table, wanted, owner, settings.date_order, marks, notes):
            if name in found:
                raise table.error(f"the prices of {name!r} are also in {found[name].file}")
            if (count := count + len(series.days)) > MAX_PRICES:
                raise table.error(f"the history is past the limit of {MAX_PRICES:,} prices")
            found[name] = series
        if owner and not any(name and source == file for name, file in settings.history):
            _check_ticker(table, wanted, owner, notes)
    return found


def _check_ticker(table: Table, wanted: Names, owner: str, notes: Notes) -> None:
    """Warn of a file that is named for one asset, and calls itself another's."""
    own = layouts.own_tickers(table, layouts.date_column(table, wanted))
    pieces = {piece for x in own for piece in (x, *re.split("[.:]", x))}
    if own and owner not in map(wanted.find, pieces):
        notes.warn(
            table.name,
            f"the file is named for {owner}, but its own ticker is {some(sorted(own))}; to say "
            f'whose it is, write NAME = "{table.name}" under [history] in the TOML file',
        )


def _files(settings: Settings, wanted: Names) -> Iterator[tuple[str | None, Source]]:
    """Yield each file with the asset that it is named for. Of a folder, only such files."""

    def owner(path: Path) -> str | None:
        return wanted.find(path.stem) or wanted.find(_ADDED.sub("", path.stem))

    for name, source in settings.history:
        if name:
            if asset := wanted.find(name):
                yield asset, source
        elif (paths := _expanded(source.path, settings.path.parent)) is None:
            yield owner(source.path), source
        elif not (owned := [path for path in paths if owner(path)]):
            raise ValueError(
                f"{source.path}: no file is named for an asset that the positions hold"
                + (f"; there are {some([path.name for path in paths])}" if paths else "")
            )
        else:
            yield from ((owner(path), Source(path, source.sheet)) for path in owned)


def _expanded(path: Path, folder: Path) -> list[Path] | None:
    """Return the files of a folder or a pattern, or None if the path is neither."""
    try:
        if path.is_dir():
            paths: Iterator[Path] = (x for x in path.iterdir() if x.suffix.lower() in _SUFFIXES)
        elif "*" in str(path) and not path.exists():
            # Brackets in the name of the book's own folder are no part of the pattern.
            pattern = path.relative_to(folder) if path.is_relative_to(folder) else path
            paths = (folder / x for x in glob.iglob(str(pattern), root_dir=folder))
        else:
            return None
        found = sorted(itertools.islice(paths, _MAX_FILES + 1))
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if len(found) > _MAX_FILES:
        raise ValueError(f"{path} is past the limit of {_MAX_FILES:,} files")
    return found


def _read(
    table: Table, wanted: Names, owner: str | None, order: str, marks: Marks, notes: Notes
) -> Iterator[tuple[str, Series]]:
    column = layouts.date_column(table, wanted)
    if len(set(table.column(column))) > MAX_DATES:
        raise table.error(f"the history is past the limit of {MAX_DATES:,} dates")
    tracks = list(layouts.tracks(table, column, wanted, owner))
    if not tracks:
        notes.warn(
            table.name,
            "no prices were taken from here, since neither the file nor a column is named for an "
            'asset that is held; under [history] in the TOML file, write NAME = "file"',
        )
        return
    dated = _days(table, column, set().union(*(track.rows for track in tracks)), order, notes)
    blank = np.array([day for row, day in dated.items() if _is_blank(table.rows[row], column)], int)
    sampled = ((row, x.close) for x in tracks[:_WITNESSES] for row in x.rows)
    marks.observe(table, (table.rows[row][i] for row, i in sampled))
    for track in tracks:
        rows = list(filter(dated.__contains__, track.rows))
        when = np.fromiter(map(dated.__getitem__, rows), np.int64)
        if rows and ":" in table.rows[rows[0]][column]:
            when = _local_days(table, track._replace(rows=rows), column, when, notes)
        yield track.name, _series(table, track._replace(rows=rows), when, blank, marks.of(table))


def _is_blank(cells: list[str], day: int) -> bool:
    return not any(_DIGIT.search(cell) for i, cell in enumerate(cells) if i != day)


def _local_days(table: Table, track: layouts.Track, column: int, days: Days, notes: Notes) -> Days:
    """Move on by a day the stamps that are a market's midnights, saved in a zone to its west."""
    cells = [table.rows[row] for row in track.rows]
    priced = np.array([not is_missing(x[track.close]) for x in cells])
    minutes, zoned = np.array([dates.time_of_day(x[column]) or (0, False) for x in cells]).T
    # No market trades so late by its own clock, and one further east has no earlier midnight.
    late = (minutes % 30 == 0) & (minutes >= np.where(zoned, 11, 21) * 60)
    # Weeks run from Monday to Friday, or from Sunday to Thursday.
    week, times = set(weekdays(days[priced]).tolist()), set(minutes[priced].tolist())
    is_early = late[priced].all() and week in ({6, 0, 1, 2, 3}, {5, 6, 0, 1, 2})
    # Summer time moves a midnight by an hour.
    if not (is_early or times == {23 * 60, 0} or (times == {22 * 60, 23 * 60} and 6 in week)):
        return days
    notes.warn(table.name, "times that look like midnights further east are moved to the next day")
    return np.asarray(days + late)


def _days(table: Table, column: int, rows: set[int], order: str, notes: Notes) -> dict[int, int]:
    """Return the ordinal day of each row, and note those of `rows` that are text or a summary."""
    parse, days = dates.parser(table.column(column), order, table.epoch), dict[str, int]()
    for row in sorted(rows):
        cells = table.rows[row]
        if (cell := cells[column]) not in days:
            is_text = all(numbers.roughly(x) is None for x in cells)
            if squeezed(cell) in _SUMMARIES or (is_text and not dates.looks_like_date(cell)):
                notes.tell(table.name, "skipped, as text or a summary", row)
                continue
            with table.at(row, table.title(column)):
                days[cell] = parse(cell).toordinal()
        table.check_width(row)
    return {row: days[cells[column]] for row, cells in table.rows.items() if cells[column] in days}


def _series(table: Table, track: layouts.Track, days: Days, blank: Days, marks: set[str]) -> Series:
    close = _prices(table, track.rows, track.close, marks)
    same = track.adjusted == track.close
    adjusted = close if same else _prices(table, track.rows, track.adjusted, marks)
    # Within a day, sorting by price puts an empty cell last.
    order = np.lexsort((close, days))
    repeated = np.diff(days[order], prepend=0) == 0
    for i in np.flatnonzero(repeated[1:] & (np.diff(close[order]) > 0))[:1]:
        first, second = sorted(track.rows[j] for j in order[i : i + 2])
        raise table.error(f"{track.name!r} has another price for this date on row {first}", second)
    kept = order[~repeated]
    cells = (table.rows[row][track.close] for row in track.rows)
    currency = currencies.of_amount(next((x for x in cells if not is_missing(x)), ""))
    return Series(table.name, days[kept], close[kept], adjusted[kept], currency, blank)


def _prices(table: Table, rows: list[int], column: int, marks: set[str]) -> Array:
    # A column of bare numbers with a decimal point, which most are, is converted all at once.
    cells = [table.rows[row][column] for row in rows]
    if marks == {"."} and _BARE.fullmatch("".join(cells)):
        with contextlib.suppress(ValueError):
            prices = np.array([cell or "nan" for cell in cells], float)
            if not ((prices <= 0) | np.isinf(prices)).any():
                return prices
    prices = np.full(len(rows), np.nan)
    for i, (row, cell) in enumerate(zip(rows, cells, strict=True)):
        if not is_missing(cell):
            try:
                prices[i] = price = numbers.parse(cell, marks)
                if price <= 0 or "%" in cell:
                    raise ValueError(f"{quoted(cell)} is not a price above zero")
            except ValueError as error:
                raise table.error(error, row, table.title(column)) from None
    return prices
