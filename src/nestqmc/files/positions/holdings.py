"""Turn the rows into positions, and leave out those that the user asks to."""

import functools
import re
from collections import ChainMap
from dataclasses import dataclass, field
from typing import Any

from nestqmc.files.cells import currencies, symbols
from nestqmc.files.cells.symbols import Contract
from nestqmc.files.cells.words import is_missing, quoted, split_list, squeezed, suggestion
from nestqmc.files.market.sources import MarketData
from nestqmc.files.names import loosely, without_exchange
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

# How the name of a company or of a fund ends.
_COMPANY = re.compile(
    r" (com(mon)?|inc|corp\w*|co|company|ltd|plc|ag|sa|nv|etf|adr|shs|stock|shares|trust|fund)\b"
    r"(?!.*(\d|\b(wts?|warrants?|pfd|preferred|rights?|units?)\b))",
    re.IGNORECASE,
)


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
    for row, cells, heading in position_rows(columns, settings, reader.find, notes):
        table.check_width(row)
        terms.move_to(row, cells)
        try:
            if asked and (named := [x for x in reader.labels(heading) if squeezed(x) in asked]):
                raise UnsupportedError(f"leave_out names {named[0]}", "", *named)
            holdings.positions[row] = reader.position(heading)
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
        self._stocks: dict[str, str] = {}
        self._quotes = quotes.Quotes(terms)
        self.find = functools.cache(self._find)
        header = terms.columns.table.header
        self._priced = [i for i in terms.columns.unknown if squeezed(header[i]) == "price"]
        self._priced += [i for x in ("strike", "price") for i in terms.columns.places.get(x, ())]

    def _find(self, text: str) -> str | None:
        return self._market.names.find(self._renamed.get(text.casefold(), text))

    def labels(self, heading: str) -> list[str]:
        """Return the names by which the user may leave this row out."""
        roles = ("underlying", "symbol", "instrument", "category", "currency")
        cells = [x for role in roles for cell in self._terms.all(role) for x in split_list(cell)]
        return [*cells, *(x.root for x in map(symbols.parse, cells) if x), *filter(None, [heading])]

    def position(self, heading: str) -> Position:
        """Return the row's position. A `heading` above it may name its underlying."""
        terms, contract = self._terms, self._contract()
        instrument, side = identity.instrument_of(terms, contract)
        is_said, instrument = bool(instrument), instrument or "stock"
        contract = None if instrument in LINEAR else contract
        self._check_currency(currencies.named(terms.cell("currency")))
        names = self._underlyings(contract, heading, instrument == "stock")
        if len(names) == 1 and instrument == "stock":
            self._check_stock(names[0], is_said, heading)
        elif len(names) == 1 and instrument not in LINEAR:
            self._check_root(names[0], contract)
        for name in names:
            self._check_currency(self._market.currency(name))
        for i in self._priced:
            self._check_currency(currencies.of_amount(terms.cells[i]))
        values: dict[str, Any] = {"barrier": terms.number("barrier"), "fixings": terms.fixings()}
        if instrument != "stock":
            values |= {"strike": self._strike(contract), "maturity": terms.maturity(contract)}
        elif terms.is_own:
            values |= quotes.idle_terms(terms)
        if values.get("maturity") == 0 and instrument != "stock":
            terms.warn("it expires today, so it has no risk in the model, whatever it delivers")
        size = identity.multiplier_of(terms, instrument, contract, self._settings.multiplier)
        quantity = identity.signed_quantity(terms, side) * size
        if contract:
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
        found = list(filter(None, map(symbols.parse, cells)))
        if len({(x.expiry, x.right, x.strike) for x in found}) > 1:
            self._terms.warn("the row spells two different options, and the symbol's is read")
        if not (found or self._terms.cell("strike") or identity.says_stock(self._terms)):
            order = self._settings.date_order
            found = [x for cell in cells if (x := symbols.in_words(cell, order))]
            if found and found[0].size is None:
                self._terms.warn("an option that is only described is taken to be a listed one")
        size = next(filter(None, map(symbols.size_in, cells)), None)
        return found[0]._replace(size=found[0].size or size) if found else None

    def _check_stock(self, name: str, is_said: bool, heading: str) -> None:
        """Refuse a stock that one of the row's symbols gives no evidence of."""
        terms = self._terms
        for symbol in (x for x in terms.all("symbol") if self.find(x) != name):
            is_other = bool(self.find(symbol) or symbols.resembles_option(symbol))
            # A second symbol may be a code for the same thing. One with an underlying is not.
            if not (is_other or (terms.cell("underlying") and not heading)):
                continue
            is_alias = not is_other and without_exchange(symbol) == without_exchange(name)
            if not (is_said or is_alias):
                cause = (
                    f"{quoted(symbol)} is not the symbol of {name}, nor an option that can be "
                    "read; if it is that stock, say so under [names]"
                )
                raise UnsupportedError(cause, "symbol", "unknown products", symbol)
            terms.warn("read as the stock of its underlying, though its symbol is another")

    def _check_root(self, name: str, contract: Contract | None) -> None:
        """Refuse an option whose root is another asset's, or whose size is not the usual one."""
        terms = self._terms
        root = contract.root if contract else terms.cell("symbol").partition(" ")[0]
        stem, own = loosely(symbols.stems(root)[-1]), loosely(name)
        if not root or loosely(root) == own:
            return
        # After a merger or a split a root gains a digit, as a mini contract's has.
        if root[-1].isdigit() and (stem == own or (contract and not self.find(root))):
            is_keyed = self._settings.multiplier and (
                terms.is_own or self.find(root) or not contract
            )
            is_given = terms.cell("multiplier") or (contract and contract.size)
            if not (is_given or is_keyed or identity.counts_units(terms)):
                cause = (
                    f"there is no market data for {quoted(root)}, the root of an adjusted or a "
                    f"mini contract; if it delivers only {name}, give the row a multiplier"
                )
                raise UnsupportedError(cause, "symbol", root, "unknown assets")
            terms.warn(f"an adjusted or a mini contract is taken to deliver only {name}")
        elif contract and stem != own and self.find(root) not in (None, name):
            raise FieldError(f"the symbol is of an option on {root}, not on {name}", "underlying")

    def _strike(self, contract: Contract | None) -> float | None:
        strike = self._terms.number("strike")
        if contract and strike is not None and strike != contract.strike:
            raise FieldError(
                f"{strike:g} is not the symbol's strike, {contract.strike:g}", "strike"
            )
        return contract.strike if contract else strike

    def _underlyings(self, contract: Contract | None, heading: str, is_stock: bool) -> list[str]:
        terms = self._terms
        # An asset may be called NA, but N/A is no spelling of that.
        known = ChainMap(self._market.names.exact, self._renamed)
        places = (i for role in IDENTIFYING for i in terms.columns.places.get(role, ()))
        cells = [x for i in places if not is_missing(x := terms.cells[i]) or x.casefold() in known]
        if not terms.is_plain("underlying"):
            # A column called Stock or Asset may hold the company's name, beside its ticker.
            cells.sort(key=lambda cell: not self.find(cell))
        text = cells[0] if cells else ""
        spelled = symbols.parse(text) or symbols.in_words(text, self._settings.date_order)
        if contract and not self.find(text) and (spelled or not terms.cell("underlying")):
            stems = [x for x in symbols.stems(contract.root) if self.find(x)]
            text = stems[0] if stems else contract.root or text * (not spelled)
        if heading and is_stock and not self.find(text):
            label = text or terms.cell("description")
            # A heading has one stock, however many lots of it there are.
            if _COMPANY.search(label) and self._stocks.setdefault(heading, label) == label:
                terms.warn(f"{quoted(label)} is taken to be the stock of its heading, {heading}")
                text = heading
            heading *= identity.says_stock(terms)
        text = text or heading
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
