"""Turn the rows into positions, and leave out those that the user asks to."""

import functools
from dataclasses import dataclass, field
from typing import Any

from nestqmc.files.cells import currencies, symbols
from nestqmc.files.cells.symbols import Contract
from nestqmc.files.cells.words import is_missing, quoted, split_list, squeezed, suggestion
from nestqmc.files.market.sources import MarketData
from nestqmc.files.notes import Notes, some
from nestqmc.files.positions import identity, quotes
from nestqmc.files.positions.headers import IDENTIFYING, NAMING
from nestqmc.files.positions.rows import position_rows
from nestqmc.files.positions.terms import Terms, UnsupportedError
from nestqmc.files.settings import Settings
from nestqmc.files.tables.columns import Columns
from nestqmc.models import Position
from nestqmc.models.book.instruments import LINEAR, FieldError
from nestqmc.models.book.portfolio import MAX_POSITIONS


@dataclass
class Holdings:
    """The positions by row, and a line for each that was left out."""

    positions: dict[int, Position] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)


def read_holdings(
    columns: Columns, marks: set[str], market: MarketData, settings: Settings, notes: Notes
) -> Holdings:
    """Read every row that holds a position."""
    table, holdings = columns.table, Holdings()
    terms = Terms(columns, marks, market.date, settings.date_order, notes)
    reader = _Reader(terms, market, settings, notes)
    asked = (
        {} if isinstance(settings.leave_out, bool) else {squeezed(x): x for x in settings.leave_out}
    )
    unused = dict(asked)
    for row, cells in position_rows(columns, settings, reader.find, notes):
        table.check_width(row)
        terms.move_to(row, cells)
        try:
            if asked and (named := [x for x in reader.labels() if squeezed(x) in asked]):
                raise UnsupportedError(f"leave_out names {named[0]}", "", *named)
            holdings.positions[row] = reader.position()
        except UnsupportedError as error:
            reasons = asked.keys() & set(map(squeezed, error.tags))
            if not reasons and settings.leave_out is not True:
                cure = f'To go on without it, set leave_out = ["{error.tags[0]}"] in the TOML file'
                cause = f"{error}{'.' * (str(error)[-1] not in '.?')} {cure}"
                raise table.error(cause, row, _title(columns, error.field)) from None
            unused = {key: x for key, x in unused.items() if key not in reasons}
            holdings.left_out.append(f"{table.name}, row {row}: {_summary(terms)}: {error}")
        except ValueError as error:
            raise table.error(error, row, _title(columns, getattr(error, "field", ""))) from None
        if len(holdings.positions) > MAX_POSITIONS:
            raise table.error(f"the table is past the limit of {MAX_POSITIONS} positions", row)
    if not holdings.positions:
        first = f"; the first left out is {holdings.left_out[0]}" if holdings.left_out else ""
        raise table.error(f"no row holds a position that can be valued{first}")
    if unused:
        notes.tell(settings.path.name, f"leave_out matches nothing for {some(unused.values())}")
    if terms.counts_dates and not settings.date:
        notes.warn(
            settings.path.name, f"with no date given, today is the history's last, {market.date}"
        )
    return holdings


def _title(columns: Columns, role: str) -> str:
    """Return the header of the column that stands for a role in this file."""
    others = {"underlying": "symbol", "instrument": "category", "maturity": "days"}
    return columns.title(role if role in columns.places else others.get(role, role))


def _summary(terms: Terms) -> str:
    roles = (
        "side",
        "quantity",
        "instrument",
        "right",
        "underlying",
        "symbol",
        "strike",
        "maturity",
    )
    cells = dict.fromkeys(cell for role in roles for cell in terms.all(role))
    return " ".join([*cells, *terms.all("description")[:1]])


class _Reader:
    """Reads the row that its terms stand at, and remembers the book's currency."""

    def __init__(self, terms: Terms, market: MarketData, settings: Settings, notes: Notes) -> None:
        self._terms, self._market, self._settings, self._notes = terms, market, settings, notes
        self._currency = settings.currency
        self._renamed = {old.casefold(): new for old, new in settings.names.items()}
        self._quotes = quotes.Quotes(terms)
        self.find = functools.cache(self._find)
        header = terms.columns.table.header
        self._priced = [i for i in terms.columns.unknown if squeezed(header[i]) == "price"]
        self._priced += [i for x in ("strike", "price") for i in terms.columns.places.get(x, ())]

    def _find(self, text: str) -> str | None:
        return self._market.names.find(self._renamed.get(text.casefold(), text))

    def labels(self) -> list[str]:
        """Return the names by which the user may leave this row out."""
        roles = ("underlying", "symbol", "instrument", "category", "currency")
        cells = [x for role in roles for cell in self._terms.all(role) for x in split_list(cell)]
        return cells + [found.root for x in cells if (found := symbols.parse(x))]

    def position(self) -> Position:
        """Return the row's position."""
        terms, contract = self._terms, self._contract()
        instrument, side = identity.instrument_of(terms, contract)
        contract = None if instrument in LINEAR else contract
        self._check_currency(currencies.named(terms.cell("currency")))
        names = self._underlyings(contract)
        for name in names:
            self._check_currency(self._market.currency(name))
        for i in self._priced:
            self._check_currency(currencies.of_amount(terms.cells[i]))
        values: dict[str, Any] = {"barrier": terms.number("barrier"), "fixings": terms.fixings()}
        if instrument != "stock":
            values |= {"strike": self._strike(contract), "maturity": terms.maturity(contract)}
        elif terms.is_own:
            values |= quotes.idle_terms(terms)
        is_listed = contract is not None
        size = identity.multiplier_of(terms, instrument, is_listed, self._settings.multiplier)
        quantity = identity.signed_quantity(terms, side) * size
        if is_listed:
            self._notes.warn(
                terms.columns.table.name,
                "listed options are valued as European, though most on stocks are American",
            )
        values |= self._quotes.of(instrument, quantity)
        underlying = names[0] if len(names) == 1 else tuple(names)
        return Position(instrument, underlying, quantity, weights=terms.weights(), **values)

    def _contract(self) -> Contract | None:
        cells = [cell for role in NAMING for cell in self._terms.all(role) if not self.find(cell)]
        for cell in () if self._terms.is_own and self._terms.cell("underlying") else cells:
            if symbols.is_future(cell) and cell not in self._terms.all("description"):
                cause = f"{quoted(cell)} is a future or an option on one, which the model lacks"
                raise UnsupportedError(cause, "symbol", "futures", "unknown products")
        return next(filter(None, map(symbols.parse, cells)), None)

    def _strike(self, contract: Contract | None) -> float | None:
        strike = self._terms.number("strike")
        if contract and strike is not None and strike != contract.strike:
            raise FieldError(
                f"{strike:g} is not the symbol's strike, {contract.strike:g}", "strike"
            )
        return contract.strike if contract else strike

    def _underlyings(self, contract: Contract | None) -> list[str]:
        terms = self._terms
        places = (i for role in IDENTIFYING for i in terms.columns.places.get(role, ()))
        cells = [x for i in places if not is_missing(x := terms.cells[i]) or self.find(x)]
        if not terms.is_plain("underlying"):
            # A column called Stock or Asset may hold the company's name, beside its ticker.
            cells.sort(key=lambda cell: not self.find(cell))
        text = cells[0] if cells else ""
        # After a merger or a split, a root gains a digit, and its contract other contents.
        is_adjusted = contract and contract.root[-1].isdigit() and not terms.is_own
        if contract and (not text or is_adjusted or (not self.find(text) and symbols.parse(text))):
            text = contract.root
        if not text and terms.all("description"):
            raise UnsupportedError("the row has no symbol", "underlying", "unknown assets")
        if not text:
            raise FieldError("the cell is empty", "underlying")
        return [self._asset(x) for x in ([text] if self.find(text) else split_list(text, "|;,"))]

    def _asset(self, text: str) -> str:
        if not (name := self.find(text)):
            # A suggestion is slow to find, and of no use to one who leaves the row out.
            known = () if self._settings.leave_out else self._market.names.exact.values()
            hint = suggestion(text, known)
            if self._settings.history and not hint and not self._settings.leave_out:
                hint = f'. If a file of prices is its own, write {text} = "file" under [history]'
            cause = f"there is no market data for {quoted(text)}{hint}"
            raise UnsupportedError(cause, "underlying", text, "unknown assets")
        if name.casefold() != text.casefold() and text.casefold() not in self._renamed:
            self._notes.warn(self._terms.columns.table.name, f"{text} is taken to be {name}")
        return name

    def _check_currency(self, currency: str) -> None:
        if currency and self._currency and not currencies.agree(currency, self._currency):
            column = "currency" if self._terms.cell("currency") else "underlying"
            cause = (
                f"the position is in {currency} and the book in {self._currency}, "
                "but the model has one currency"
            )
            if self._settings.currency:
                raise UnsupportedError(cause, column, currency, "other currencies")
            raise FieldError(
                f'{cause}. To keep only one, set currency = "{self._currency}" and '
                'leave_out = ["other currencies"] in the TOML file',
                column,
            )
        # A code says more than a sign that several currencies share.
        self._currency = max(self._currency, currency, key=len)
