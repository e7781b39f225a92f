"""Read a portfolio from a TOML file and the tables that it names."""

import datetime
import os
import tomllib
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.files import numbers
from nestqmc.files.table import Table, read_table, split_list
from nestqmc.files.text import read_text
from nestqmc.models import Asset, Model, Position, portfolio
from nestqmc.models.book.portfolio import MAX_ASSETS, MAX_POSITIONS
from nestqmc.samplers.correlation import correlation_matrix

_KEYS = ("horizon", "rate", "assets", "correlation", "positions", "construction")
_ASSET_COLUMNS = ("name", "spot", "volatility", "drift"), ("dividend",)
_POSITION_COLUMNS = (
    ("instrument", "underlying", "quantity"),
    ("strike", "maturity", "barrier", "fixings", "weights"),
)


@dataclass(frozen=True)
class Book:
    """What a portfolio's files hold, and what was assumed in reading them.

    `notices` lists all that was assumed or skipped. `warnings` repeats those of them that could
    change the result, and a summary of `left_out`. Only `read_portfolio` issues them, so a caller
    of `read_book` prints each once, as it likes. All three are safe to print.
    """

    path: Path
    assets: list[Asset]
    positions: list[Position]
    correlation: Array
    horizon: float
    rate: float
    construction: Any = "bridge"
    date: datetime.date | None = None
    notices: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    columns: Mapping[str, list[str]] = field(default_factory=dict, repr=False)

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
            raise ValueError(f"{self.path}: {error}") from None

    def labels(self, column: str) -> list[str]:
        """Return each position's cell in a column of the positions file."""
        return self.columns[_checks.choice("column", column.strip().casefold(), self.columns)]


def read_portfolio(path: str | os.PathLike[str]) -> Model:
    """Return `nestqmc.models.portfolio` for the book that a TOML file describes.

    Raises
    ------
    ValueError
        Naming the file, row, column and cause of whatever is wrong or ambiguous.
    """
    book = read_book(path)
    for message in book.warnings:
        warnings.warn(message, stacklevel=2)
    return book.model()


def read_book(path: str | os.PathLike[str]) -> Book:
    """Read a TOML file and the tables that it names. No warning is issued."""
    path = Path(path)
    settings = _settings(path)

    def beside(key: str) -> Path:
        return path.parent / settings[key].strip().replace("\\", "/")

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assets = _assets(beside("assets"))
        names = {asset.name.casefold(): asset.name for asset in assets}
        positions, columns = _positions(beside("positions"), names)
    if isinstance(settings["correlation"], str):
        settings["correlation"] = _correlation(beside("correlation"), names)
    settings.update(assets=assets, positions=positions, columns=columns)
    notices = [str(warning.message) for warning in caught]
    return Book(path, notices=notices, warnings=notices, **settings)


def _settings(path: Path) -> dict[str, Any]:
    text, settings = read_text(path), {}
    try:
        for key, value in tomllib.loads(text).items():
            name = _checks.choice("key", key.strip().lower(), _KEYS)
            if name in settings:
                raise ValueError(f"the key {name!r} appears twice")
            settings[name] = _setting(name, value)
        if missing := [key for key in _KEYS[:5] if key not in settings]:
            raise ValueError(f"the key {', '.join(missing)} is missing")
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
    return settings


def _setting(name: str, value: object) -> object:
    if name in ("assets", "positions", "construction"):
        _checks.instance(name, value, str)
        return str(value).strip().lower() if name == "construction" else value
    if not isinstance(value, str):
        return _checks.finite(name, value)
    try:
        return numbers.parse(value, {"."})
    except ValueError as error:
        if name == "correlation":
            return value
        raise ValueError(f"{name}: {error}") from None


def _records(
    path: Path, columns: tuple[tuple[str, ...], tuple[str, ...]], limit: int
) -> tuple[Table, dict[int, dict[str, str]], set[str]]:
    required, optional = columns
    known = {*required, *optional}
    table = read_table(path, lambda row: len(known & set(row)), ", ".join(required), limit)
    records = table.records(required, optional)
    for row, record in records.items():
        for name in required:
            with table.at(row, name):
                if name not in record:
                    raise ValueError("the cell is empty")
    texts = ("name", "instrument", "underlying")
    cells = (cell for r in records.values() for name, cell in r.items() if name not in texts)
    return table, records, table.marks(part for cell in cells for part in split_list(cell))


def _assets(path: Path) -> list[Asset]:
    table, records, marks = _records(path, _ASSET_COLUMNS, MAX_ASSETS)
    assets, seen = [], dict[str, int]()
    for row, record in records.items():
        name, values = record.pop("name"), {}
        with table.at(row, "name"):
            if (first := seen.setdefault(name.casefold(), row)) != row:
                raise ValueError(f"{name!r} is already on row {first}")
        for column, cell in record.items():
            with table.at(row, column):
                values[column] = numbers.parse(cell, marks)
        with table.at(row):
            assets.append(Asset(name, **values))
    return assets


def _positions(path: Path, names: Mapping[str, str]) -> tuple[list[Position], dict[str, list[str]]]:
    table, records, marks = _records(path, _POSITION_COLUMNS, MAX_POSITIONS)

    def convert(column: str, cell: str) -> Any:
        if column == "instrument":
            return cell
        if column == "underlying":
            parts = [cell] if cell.casefold() in names else split_list(cell, "|;,")
            found = [
                names.get(x.casefold()) or _checks.choice("asset", x, names.values()) for x in parts
            ]
            return found[0] if len(found) == 1 else tuple(found)
        if column not in ("weights", "fixings"):
            return numbers.parse(cell, marks)
        values = tuple(numbers.parse(part, marks) for part in split_list(cell))
        is_count = column == "fixings" and len(values) == 1 and values[0].is_integer()
        return int(values[0]) if is_count else values

    positions = []
    for row, record in records.items():
        values = {}
        for column, cell in record.items():
            with table.at(row, column):
                values[column] = convert(column, cell)
        with table.at(row):
            positions.append(Position(**values))
    rows = table.rows.values()
    return positions, {x.casefold(): [r[i] for r in rows] for i, x in enumerate(table.header) if x}


def _correlation(path: Path, names: Mapping[str, str]) -> Array:
    """Match rows and columns by label. Further labels are ignored, and one triangle is enough."""
    table = read_table(
        path, lambda row: len(names.keys() & row), "the assets' names", 2 * MAX_ASSETS, spare=1
    )

    def named(column: int) -> int:
        return sum(cells[column].casefold() in names for cells in table.rows.values())

    label_column = max(range(len(table.header)), key=named)
    if any(cells[-1] for cells in table.rows.values()) and table.header[label_column]:
        # R writes no header cell above the row labels.
        table.header.insert(label_column, table.header.pop())
    header = [label.casefold() for label in table.header]
    columns = _places(table, "column", dict(enumerate(header)), names)
    labels = {row: cells[label_column].casefold() for row, cells in table.rows.items()}
    rows = _places(table, "row", labels, names)
    cells = {cell for row in rows for cell in table.rows[row]}
    # No correlation reaches a thousand, so no mark here can be a thousands separator.
    values = {}
    for cell in cells - {""}:
        try:
            values[cell] = numbers.parse(cell, set(cell) & set(".,"))
        except ValueError:
            values[cell] = np.inf
    matrix = np.array([[values.get(table.rows[r][c], np.nan) for c in columns] for r in rows])
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    for i, j in np.argwhere(~(np.abs(matrix) <= 1))[:1]:
        with table.at(rows[i], table.header[columns[j]]):
            cell = table.rows[rows[i]][columns[j]]
            raise ValueError(f"{cell!r} is not a number between -1 and 1")
    try:
        return correlation_matrix(matrix, list(names.values()))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _places(table: Table, kind: str, labels: dict[int, str], names: Mapping[str, str]) -> list[int]:
    """Return the row or column of each asset, in the assets' order."""
    places: dict[str, int] = {}
    for place, label in labels.items():
        if label in names and places.setdefault(label, place) != place:
            with table.at(place if kind == "row" else table.header_row):
                raise ValueError(f"the label {names[label]!r} is repeated")
    if missing := [name for label, name in names.items() if label not in places]:
        raise ValueError(f"{table.path}: there is no {kind} labelled {', '.join(missing[:5])}")
    return [places[label] for label in names]
