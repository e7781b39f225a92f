"""Read a portfolio from a TOML file and the tables that it names."""

import datetime
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nestqmc import _checks, _text
from nestqmc._types import Array
from nestqmc.files.cells.words import tidy
from nestqmc.files.market.sources import MarketData
from nestqmc.files.notes import Notes, some
from nestqmc.files.positions import headers, quotes
from nestqmc.files.positions.holdings import read_holdings
from nestqmc.files.settings import read_settings
from nestqmc.files.tables.marks import Marks
from nestqmc.models import Asset, Model, Position, portfolio
from nestqmc.models.book.instruments import underlyings


@dataclass(frozen=True)
class Book:
    """What a portfolio's files hold, and what was assumed in reading them.

    `notices` lists all that was assumed or skipped. `warnings` repeats those of them that could
    change the result. Only `read_portfolio` issues warnings, for these and for `left_out`, so a
    caller of `read_book` prints each line once, as it likes. All three are safe to print.
    """

    path: Path
    assets: list[Asset]
    positions: list[Position]
    correlation: Array
    horizon: float
    rate: float
    construction: Any
    date: datetime.date | None
    notices: list[str]
    warnings: list[str]
    left_out: list[str]
    _header: Mapping[str, int] = field(repr=False)
    _rows: list[list[str]] = field(repr=False)

    def model(self) -> Model:
        """Return the book's loss as a nested problem."""
        try:
            return portfolio(
                self.assets,
                self.positions,
                correlation=self.correlation,
                horizon=self.horizon,
                rate=self.rate,
                construction=self.construction,
            )
        except (ValueError, TypeError) as error:
            raise ValueError(_text.printable(f"{self.path}: {error}")) from None

    def labels(self, column: str) -> list[str]:
        """Return each position's cell in a column of the positions file, safe to print."""
        try:
            i = self._header[_checks.choice("column", tidy(column).casefold(), self._header)]
        except ValueError as error:
            raise ValueError(_text.printable(str(error))) from None
        return [_text.printable(cells[i]) for cells in self._rows]


def read_portfolio(path: str | os.PathLike[str]) -> Model:
    """Return `nestqmc.models.portfolio` for the book that a TOML file describes.

    Any assumption that could change the result is issued as a `UserWarning`.

    Raises
    ------
    ValueError
        Naming the file, row, column and cause of whatever is wrong or ambiguous.
    """
    book = read_book(path)
    for message in book.warnings:
        warnings.warn(message, stacklevel=2)
    if book.left_out:
        warnings.warn(f"left out, as asked: {some(book.left_out, between='; ')}", stacklevel=2)
    return book.model()


def read_book(path: str | os.PathLike[str], by: str = "") -> Book:
    """Read a TOML file and the tables that it names. No warning is issued.

    The caller will group the positions `by` a column, which is therefore not ignored.
    """
    try:
        return _read(Path(path), by)
    except ValueError as error:
        raise ValueError(_text.printable(str(error))) from None


def _read(path: Path, by: str) -> Book:
    notes = Notes()
    settings = read_settings(path, notes)
    marks = Marks(settings.decimal, notes)
    columns = headers.open_positions(settings, notes, by)
    table = columns.table
    marks.observe(table, headers.number_cells(columns))
    market = MarketData(settings, headers.mentions(columns, settings), marks, notes)
    holdings = read_holdings(columns, marks.of(table), market, settings, notes)
    held = {name for position in holdings.positions.values() for name in underlyings(position)}
    assets, matrix = market.settle(held)
    positions = quotes.checked(
        holdings.positions, assets, settings.rate, columns, marks.of(table), notes
    )
    return Book(
        path,
        assets,
        positions,
        matrix,
        settings.horizon,
        settings.rate,
        settings.construction,
        market.date,
        notes.sentences(),
        notes.sentences(only_warnings=True),
        list(map(_text.printable, holdings.left_out)),
        {table.title(i).casefold(): i for i in reversed(range(len(table.header)))},
        [table.rows[row] for row in holdings.positions],
    )
