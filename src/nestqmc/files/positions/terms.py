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
    """Reads the cells of the current `row`, by role, under the file's conventions."""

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
        self.counts_dates = False
        self._plain = {role for role in columns.places if columns.title(role).casefold() == role}
        timed = {part for x in set(columns.cells("maturity", "fixings")) for part in split_list(x)}
        orders = {order} if order else dates.orders_of(timed)
        remember = functools.lru_cache(_REMEMBERED)
        self._date = remember(lambda cell: dates.parse(cell, orders, bool(order)))
        self._number = remember(lambda cell: numbers.parse(cell, marks))
        self._is_date = remember(dates.looks_like_date)
        self._span = remember(spans.parse)

    def is_plain(self, *roles: str) -> bool:
        """Tell whether columns bear the toolkit's own names, and so mean just what they say."""
        return self._plain.issuperset(roles)

    def warn(self, message: str) -> None:
        """Warn of something in this row."""
        self._notes.warn(self.columns.table.name, message, self.row)

    def tell(self, message: str) -> None:
        """Give notice of something in this row."""
        self._notes.tell(self.columns.table.name, message, self.row)

    def all(self, role: str) -> list[str]:
        """Return the filled cells that have a role."""
        places = self.columns.places.get(role)
        return [x for i in places if not is_missing(x := self.cells[i])] if places else []

    def cell(self, role: str) -> str:
        """Return a role's cell, or nothing if it is empty."""
        places = self.columns.places.get(role)
        return "" if not places or is_missing(cell := self.cells[places[0]]) else cell

    def read(self, role: str, parse: Callable[[str], T]) -> T | None:
        """Parse a role's cell, unless it is empty."""
        try:
            return parse(cell) if (cell := self.cell(role)) else None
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
        years = self.read("maturity", self._time)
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
                readings.add(dates.parse(cell, {order}, stated=True))
            except ValueError:
                continue
        if readings and expiry not in readings:
            raise FieldError(f"{quoted(cell)} is not the symbol's expiry, {expiry}", "maturity")

    def fixings(self) -> Any:
        """Return a count of fixings, or their times."""

        def parse(cell: str) -> Any:
            parts = split_list(cell)
            times = tuple(self._time(part, "fixings") for part in parts)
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
                self.tell(f"the {role} is a spreadsheet's count of days, and is read as a date")
            return self._years_to(day, role)
        if (years := self._span(cell)) is not None:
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
