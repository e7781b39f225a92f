"""Put a book's market data together from its table, its history and its matrix."""

from collections.abc import Collection, Iterable

import numpy as np

from nestqmc._types import Array
from nestqmc.files.market import assets, correlation, estimates
from nestqmc.files.market.history import Series, read_history
from nestqmc.files.names import Names, loosely
from nestqmc.files.notes import Notes, some
from nestqmc.files.settings import Settings
from nestqmc.files.tables.marks import Marks
from nestqmc.files.tables.table import Source
from nestqmc.models import Asset
from nestqmc.models.book.instruments import FieldError
from nestqmc.samplers.correlation import checked_correlation

_NEEDED = ("spot", "volatility")
# Few assets yield more, and many yield this much of one percent.
_HIGH_YIELD = 0.15


class MarketData:
    """What the files say of the assets that the positions may mention.

    Attributes
    ----------
    names : Names
        Every asset that the table or the history holds.
    date : datetime.date or None
        The user's, or else the history's last.
    """

    def __init__(
        self, settings: Settings, mentions: Collection[str], marks: Marks, notes: Notes
    ) -> None:
        self._settings, self._notes = settings, notes
        self._columns, rows = None, {}
        if settings.assets:
            self._columns = assets.open_assets(settings.assets, settings, marks, notes)
            rows = assets.listed_rows(self._columns, Names(mentions), notes)
        self._history: dict[str, Series] = {}
        self._used: dict[str, Series] = {}
        if settings.history:
            listed = Names(rows)
            found = list(map(listed.find, mentions))
            others = {loosely(x): x for x, name in zip(mentions, found, strict=True) if not name}
            wanted = Names([*filter(None, found), *others.values()])
            history = read_history(settings, wanted, marks, notes)
            # In the positions' order, so that the order of a file's columns changes no result.
            self._history = {x: history[x] for x in wanted.exact.values() if x in history}
        self.names = Names([*rows, *self._history])
        self.date = settings.date or estimates.last_day(self._history.values())
        self._matrix = None
        if isinstance(settings.correlation, Source) and self.names.exact:
            self._matrix = correlation.open_matrix(settings.correlation, self.names, notes)
            marks.observe(self._matrix, next(iter(self._matrix.rows.values())))
        self._listings = assets.listings(self._columns, rows, marks) if self._columns else {}

    def currency(self, name: str) -> str:
        """Return the currency of an asset's price, if the files give one."""
        listed = self._listings[name].currency if name in self._listings else ""
        return listed or (self._history[name].currency if name in self._history else "")

    def settle(self, held: Collection[str]) -> tuple[list[Asset], Array]:
        """Return the assets and their correlations.

        Assets that are not held stay if the files describe them fully, as a checkpoint expects.
        """
        given, everything = self._settings.correlation, list(self.names.exact.values())
        places = correlation.places(self._matrix, everything, self._notes) if self._matrix else {}

        def is_complete(name: str) -> bool:
            figures = self._listings[name].figures if name in self._listings else {}
            is_correlated = isinstance(given, float) or places.get(name, (0,))[0]
            return bool(is_correlated) and all(x in figures for x in _NEEDED)

        names = [name for name in everything if name in held or is_complete(name)]
        found = self._assets(names, held)
        matrix: Array | float
        if self._matrix:
            matrix = correlation.read_matrix(self._matrix, places, names)
        elif isinstance(given, float):
            matrix = given
        elif len(names) == 1:
            matrix = np.ones((1, 1))
        elif missing := [name for name in names if name not in self._history]:
            reason = f", and the history lacks {some(missing)}" if self._settings.history else ""
            raise ValueError(f"{self._settings.path}: the key correlation is missing{reason}")
        else:
            matrix = estimates.correlation({x: self._series(x) for x in names}, self._notes)
        file = self._matrix.source.path if self._matrix else self._settings.path
        try:
            matrix, repair = checked_correlation(matrix, names)
        except ValueError as error:
            raise ValueError(f"{file}: {error}") from None
        if repair:
            self._notes.warn(file.name, repair)
        return found, matrix

    def _series(self, name: str) -> Series:
        """Return the prices that are used, and check them the first time."""
        assert self.date
        if name not in self._used:
            self._used[name] = estimates.within(
                self._history[name], self.date, self._settings.window
            )
            estimates.check(name, self._used[name], self._notes)
        return self._used[name]

    def _assets(self, names: Iterable[str], held: Collection[str]) -> list[Asset]:
        found, lacking = [], {x: list[str]() for x in ("spot", *assets.RATES)}
        for name in names:
            figures = dict(self._listings[name].figures) if name in self._listings else {}
            for figure in lacking.keys() - figures.keys() if name in held else ():
                lacking[figure].append(name)
            try:
                for figure in _NEEDED:
                    if figure not in figures:
                        figures[figure] = self._estimate(name, figure)
                found.append(Asset(name, **figures))
            except FieldError as error:
                raise self._placed(error, name) from None
        self._report(lacking)
        if high := [
            f"{x.dividend:.0%} for {x.name}"
            for x in found
            if x.name in held and abs(x.dividend) > _HIGH_YIELD
        ]:
            assert self._columns
            self._notes.warn(
                self._columns.table.name,
                f"the dividend yield is {some(high)}; if percent was meant, write it with %",
            )
        return found

    def _estimate(self, name: str, figure: str) -> float:
        if name not in self._history or not self.date:
            reason = f", and the history has no prices of {name!r}" * bool(self._settings.history)
            raise FieldError(f"the {figure} is missing{reason}", figure)
        if figure == "spot":
            return estimates.spot(name, self._series(name), self.date, self._notes)
        return estimates.volatility(name, self._series(name), self._notes)

    def _placed(self, error: FieldError, name: str) -> ValueError:
        listing = self._listings.get(name)
        if name in self._history and not (listing and error.field in listing.figures):
            return ValueError(f"{self._history[name].file}: for {name!r}, {error}")
        assert self._columns
        assert listing
        return self._columns.table.error(error, listing.row, self._columns.title(error.field))

    def _report(self, lacking: dict[str, list[str]]) -> None:
        notes, columns = self._notes, self._columns
        if names := lacking["spot"]:
            notes.tell("history", f"the spot is the last close up to {self.date} for {some(names)}")
        if names := lacking["volatility"]:
            span = estimates.span_of(map(self._series, names))
            notes.tell("history", f"the volatility is estimated {span} for {some(names)}")
        file = columns.table.name if columns else "history"
        if names := lacking["drift"]:
            # Among drifts that are given, a missing one is more likely an oversight.
            note = notes.warn if columns and "drift" in columns.places else notes.tell
            note(file, f"the drift is taken as 0 for {some(names)}")
        if (names := lacking["dividend"]) and (not columns or "dividend" in columns.places):
            notes.tell(file, f"the dividend is taken as 0 for {some(names)}")
