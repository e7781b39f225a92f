"""Read one row's cells as the terms of a position."""

import datetime
import functools
from collections.abc import Callable
from typing import Any, TypeVar

from nestqmc.files.cells import dates, numbers, spans
from nestqmc.files.cells.symbols import Contract
from nestqmc.files.cells.words import is_missing, quoted, split_list
from nestqmc.files.notes import Notes
from nestqmc.files.tables.columns import Columns
from nestqmc.models.book.instruments import FieldError

T = TypeVar("T")
# Few options run for this many years, and many for this many days.
_LIKELY_DAYS = 7
# A column's repeats are mostly found among this many cells.
_REMEMBERED = 2**14


class UnsupportedError(FieldError):
    """A row is well formed, but the model cannot value it. The user may leave it out by `tags`."""

    def __init__(self, message: str, field: str, *tags: str) -> None:
        super().__init__(message, field)
        self.tags = tags


class Terms:
    """Reads the cells of the current `row`, by role, under the file's conventions.

    `is_own` tells that the table is in the package's own format, and is no broker's export.
    """

    def __init__(
        self,
        columns: Columns,
        marks: set[str],
        today: datetime.date | None,
        order: str,
        notes: Notes,
    ) -> None:
        self.columns, self._marks, self._today, self._notes = columns, marks, today, notes
        self.row, self.cells = 0, list[str]()
        self._filled: dict[str, tuple[str, ...]] = {}
        self._places = [(role, i) for role, places in columns.places.items() for i in places]
        self.counts_dates = False
        self._plain = {role for role in columns.places if columns.title(role).casefold() == role}
        self.is_own = self.is_plain("instrument", "underlying", "quantity")
        timed = {part for x in set(columns.cells("maturity", "fixings")) for part in split_list(x)}
        remember = functools.lru_cache(_REMEMBERED)
        self._date = remember(dates.parser(timed, order, columns.table.epoch))
        self._number = remember(lambda cell: numbers.parse(cell, marks))
        self._is_date = remember(dates.looks_like_date)
        self._years = remember(self._time)

    def is_plain(self, *roles: str) -> bool:
        """Tell whether columns bear the package's own names, and so mean just what they say."""
        return self._plain.issuperset(roles)

    def warn(self, message: str) -> None:
        """Warn of something in this row."""
        self._notes.warn(self.columns.table.name, message, self.row)

    def tell(self, message: str) -> None:
        """Give notice of something in this row."""
        self._notes.tell(self.columns.table.name, message, self.row)

    def move_to(self, row: int, cells: list[str]) -> None:
        """Make a row the current one."""
        self.row, self.cells, self._filled = row, cells, {}
        for role, i in self._places:
            if not is_missing(cells[i]):
                self._filled[role] = (*self._filled.get(role, ()), cells[i])

    def all(self, role: str) -> tuple[str, ...]:
        """Return the filled cells that have a role."""
        return self._filled.get(role, ())

    def cell(self, role: str) -> str:
        """Return a role's first filled cell, or nothing."""
        return self._filled[role][0] if role in self._filled else ""

    def read(self, role: str, parse: Callable[[str], T]) -> T | None:
        """Parse a role's cell, unless it is empty."""
        if role not in self._filled:
            return None
        try:
            return parse(self._filled[role][0])
        except FieldError as error:
            error.field = role
            raise
        except ValueError as error:
            raise FieldError(str(error), role) from None

    def number(self, role: str) -> float | None:
        """Return a role's number."""
        return self.read(role, self._number)

    def maturity(self, contract: Contract | None) -> float | None:
        """Return the years to maturity, which must agree with a listed option's symbol."""
        cell = self.cell("maturity")
        if contract and not (cell and numbers.roughly(cell) is not None and not self._today):
            self._check_expiry(cell, contract.expiry)
            return self._years_to(contract.expiry, "symbol")
        if not cell:
            days = self.read("days", lambda x: self._number(x.removesuffix("d")))
            if days is not None and days < 0:
                raise UnsupportedError("the option has expired", "days", "expired")
            return None if days is None else days / spans.DAYS_A_YEAR
        years = self.read("maturity", self._years)
        if (
            years
            and years >= _LIKELY_DAYS
            and years.is_integer()
            and years == numbers.roughly(cell)
        ):
            self.warn('a bare maturity is in years; for days, write it as "30d"')
        return years

    def _check_expiry(self, cell: str, expiry: datetime.date) -> None:
        readings = set()
        for order in dates.ORDERS if cell and self._is_date(cell) else ():
            try:
                readings.add(dates.parse(cell, {order}, True, self.columns.table.epoch))
            except ValueError:
                continue
        if readings and expiry not in readings:
            raise FieldError(f"{quoted(cell)} is not the symbol's expiry, {expiry}", "maturity")

    def fixings(self) -> Any:
        """Return a count of fixings, or their times."""

        def parse(cell: str) -> Any:
            parts = split_list(cell)
            times = tuple(self._years(part, "fixings") for part in parts)
            is_bare = numbers.roughly(cell) is not None and not self._is_date(cell)
            return int(times[0]) if is_bare and times[0].is_integer() else times

        return self.read("fixings", parse)

    def weights(self) -> tuple[float, ...] | None:
        """Return the weights of a position's underlyings."""
        return self.read("weights", lambda cell: tuple(map(self._number, split_list(cell))))

    def _time(self, cell: str, role: str = "maturity") -> float:
        if self._is_date(cell):
            day = self._date(cell)
            if dates.is_serial(cell):
                message = f"a number of five digits under {role} is read as a spreadsheet's date"
                self._notes.tell(self.columns.table.name, message)
            return self._years_to(day, role)
        if (years := spans.parse(cell)) is not None:
            return years
        try:
            # No maturity is a thousand years away, so 1.125 is safe where nothing says otherwise.
            is_small = len(self._marks) != 1 and (role == "maturity" or not cell.endswith("000"))
            return numbers.parse(cell, None) if is_small else self._number(cell)
        except ValueError:
            if numbers.roughly(cell) is not None or cell.startswith("="):
                raise
            raise ValueError(
                f"{quoted(cell)} is not a number of years, a span such as 30d, or a date"
            ) from None

    def _years_to(self, day: datetime.date, role: str) -> float:
        if self._today is None:
            raise FieldError(
                f"to count the years to {day}, the TOML file needs the valuation date, "
                "as in date = 2026-12-18",
                role,
            )
        self.counts_dates = True
        if day >= self._today:
            return (day - self._today).days / spans.DAYS_A_YEAR
        if role == "fixings":
            cause = (
                f"the fixing on {day} is before the date {self._today}, and its price is unknown"
            )
            raise UnsupportedError(cause, role, "past fixings")
        raise UnsupportedError(
            f"it expired on {day}, before the date {self._today}", role, "expired"
        )
