"""Read and check the keys of a book's TOML file."""

import datetime
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nestqmc import _checks, _text
from nestqmc.files.cells import currencies, dates, numbers, spans
from nestqmc.files.cells.words import tidy
from nestqmc.files.notes import Notes
from nestqmc.files.tables.table import Source
from nestqmc.models.book.instruments import annual_rate

# Far more than any book's keys take, and parsed within a second or two.
_MAX_BYTES = 2**20
_REQUIRED = ("horizon", "rate", "positions")
_TABLES = ("columns", "asset_columns", "names")
_KEYS = (
    *(*_REQUIRED, "assets", "correlation", "history", "window", "date", "construction"),
    *("multiplier", "currency", "leave_out", "decimal", "date_order", *_TABLES),
)


@dataclass(frozen=True)
class Settings:
    """The keys of the TOML file, as docs/files.md describes them.

    Each file of the `history` comes with the asset that the user gave it to, if any.
    """

    path: Path
    horizon: float
    rate: float
    positions: Source
    assets: Source | None = None
    correlation: Source | float | None = None
    history: tuple[tuple[str, Source], ...] = ()
    window: float | None = None
    date: datetime.date | None = None
    construction: str = "bridge"
    multiplier: float | None = None
    currency: str = ""
    leave_out: bool | tuple[str, ...] = False
    decimal: str = ""
    date_order: str = ""
    columns: Mapping[str, str] = field(default_factory=dict)
    asset_columns: Mapping[str, str] = field(default_factory=dict)
    names: Mapping[str, str] = field(default_factory=dict)


def read_settings(path: Path, notes: Notes) -> Settings:
    """Read the TOML file."""
    text, given = _text.decode(_text.read_bytes(path), path), dict[str, Any]()
    try:
        if len(text) > _MAX_BYTES:
            raise ValueError(f"the file is past the limit of {_MAX_BYTES >> 20} MB")
        for key, value in _loaded(text).items():
            name = _checks.choice("key", re.sub("[ -]", "_", key.strip().lower()), _KEYS)
            if name in given:
                raise ValueError(f"the key {name!r} appears twice")
            given[name] = value
        order = _setting("date_order", given["date_order"], path) if "date_order" in given else ""
        values = {name: _setting(name, value, path, order) for name, value in given.items()}
        _check_together(values)
        if isinstance(horizon := given["horizon"], int) and horizon >= 1:
            # A year is the horizon of solvency rules, and anything longer is seldom meant.
            note = notes.tell if horizon == 1 else notes.warn
            note(path.name, f'horizon = {horizon} is in years; for days, write "{horizon}d"')
    except (ValueError, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None
    return Settings(path, **values)


def _loaded(text: str) -> dict[str, Any]:
    """Parse TOML, and name any character that came from pasting and that it does not allow."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"line (\d+), column (\d+)", str(error))
        found = place and text.split("\n")[int(place[1]) - 1][int(place[2]) - 1 : int(place[2])]
        if not found or found.isascii():
            raise
        name = unicodedata.name(found, f"U+{ord(found):04X}").lower()
        raise ValueError(f"{error}, where there is a {name}; type a plain character") from None


def _check_together(values: Mapping[str, Any]) -> None:
    for table in _TABLES:
        for key in values.get(table, ()):
            if key in _REQUIRED and key not in values:
                raise ValueError(f"the key {key} must stand above [{table}]")
    if missing := [key for key in _REQUIRED if key not in values]:
        raise ValueError(f"the key {', '.join(missing)} is missing")
    if "assets" not in values and "history" not in values:
        raise ValueError("the key assets is missing; a history of prices may stand in for it")
    if "window" in values and "history" not in values:
        raise ValueError("the key window needs a history")


def _setting(name: str, value: Any, path: Path, order: str = "") -> Any:
    if isinstance(value, str) and not value.strip():
        raise ValueError(f"the key {name} is empty")
    match name:
        case "horizon" | "window" | "multiplier":
            return _checks.above(name, _number(name, value))
        case "rate":
            return annual_rate(name, _number(name, value), -0.5, 0.5)
        case "correlation" if not isinstance(value, str) or numbers.roughly(value) is not None:
            return _number(name, value)
        case "positions" | "assets" | "correlation":
            return _source(name, value, path)
        case "history":
            return _history(value, path)
        case "date":
            return _date(value, order)
        case "leave_out" if isinstance(value, bool):
            return value
        case "leave_out":
            return tuple(_word(name, x) for x in (value if isinstance(value, list) else [value]))
        case "currency":
            return currencies.named(_word(name, value))
        case "columns" | "asset_columns" | "names":
            _checks.instance(name, value, dict)
            return {tidy(key): _word(f"{key!r} under [{name}]", x) for key, x in value.items()}
    options = {"decimal": ".,", "date_order": dates.ORDERS, "construction": ("bridge", "pca")}
    return _checks.choice(name, _word(name, value).lower(), options[name])


def _word(name: str, value: object) -> str:
    _checks.instance(name, value, str)
    return tidy(str(value))


def _number(name: str, value: object) -> float:
    if not isinstance(value, str):
        return _checks.finite(name, value)
    is_span = name in ("horizon", "window")
    try:
        years = spans.parse(tidy(value)) if is_span else None
        return numbers.parse(value, None) if years is None else years
    except ValueError as error:
        hint = '; write years as a number, or a span as "10d", "10bd", "2w" or "3m"'
        raise ValueError(f"{name}: {error}{hint * is_span}") from None


def _source(name: str, value: object, path: Path) -> Source:
    _checks.instance(name, value, str)
    text = str(value).strip().replace("\\", "/")
    if "\0" in text:
        raise ValueError(f"{name} is not the name of a file")
    if found := re.fullmatch(r"(.*\.xls[xm])#(.+)", text, re.IGNORECASE):
        return Source(path.parent / found[1], found[2].strip())
    return Source(path.parent / text)


def _history(value: object, path: Path) -> tuple[tuple[str, Source], ...]:
    if isinstance(value, dict):
        files = list(value.items())
    else:
        files = [("", x) for x in (value if isinstance(value, list) else [value])]
    if not files:
        raise ValueError("the key history is empty")
    return tuple((tidy(name), _source("history", file, path)) for name, file in files)


def _date(value: object, order: str) -> datetime.date:
    if isinstance(value, datetime.date):
        return datetime.date(value.year, value.month, value.day)
    try:
        return dates.parse(tidy(str(value)), {order}, bool(order))
    except ValueError as error:
        raise ValueError(f"date: {error}") from None
