"""Tell the rows that hold positions from cash, totals, headings and small print."""

import itertools
import operator
import re
from collections.abc import Callable, Iterator

from nestqmc.files.cells import currencies, numbers, symbols
from nestqmc.files.cells.words import is_missing, vocabulary, words_of
from nestqmc.files.notes import Notes
from nestqmc.files.positions import headers, products, sections
from nestqmc.files.settings import Settings
from nestqmc.files.tables.columns import Columns
from nestqmc.files.tables.workbook import Merged
from nestqmc.models.book.instruments import INSTRUMENTS

_TOTALS = vocabulary("total totals subtotal subtotals grandtotal sum summe gesamt")
_TOTAL = re.compile(
    r"(.* )?((sub ?)?totals?|sum|summe|gesamt)|(grand |sub ?)?totals? .*|net liquidation.*"
)
_CASH = re.compile(
    r"(\w+ ){0,2}cash( .*)?|pending activity|.*\b(money market|sweep)\b.*|(account )?balance"
)
_MONEY_FUND = re.compile(r"\b(money market|money mkt|money fund|sweep)\b", re.IGNORECASE)
# Rarer codes, such as COP and NOK, are more often the tickers of companies.
_BALANCES = vocabulary("USD EUR GBP CHF JPY CAD AUD NZD HKD SGD")
_SHORT_HEADING = re.compile(r"(short|sold|written)( \w+){0,2}")
_NOT_HELD = re.compile(r"(\w+ )?(closed( \w+)?|orders|watch ?list)")
_TRADES = re.compile(r"(\w+ )?(trades|transactions|activity|(trade|transaction) history)")
_TICKER = re.compile(r"[/$.^]?[A-Z0-9./-]{1,10}")
_OF_A_POSITION = "quantity", "instrument", "right", "side", "strike", "maturity"

Finder = Callable[[str], str | None]


def position_rows(
    columns: Columns, settings: Settings, find: Finder, notes: Notes
) -> Iterator[tuple[int, list[str], str]]:
    """Yield the rows that must be positions, and note the others. `find` looks an asset up.

    Each comes with the underlying that a heading above it names, if one does.
    """
    table, sorter = columns.table, _Sorter(columns, settings, find, notes)
    for row, cells in table.above.items():
        cells = cells + [""] * len(table.header)
        if sorter.is_named(cells) and sorter.is_sized(cells):
            raise table.error("this position stands above the header", row)
    for row in list(table.above)[-1:]:
        sorter.check_title(row, table.above[row])
    mapped = headers.VOCABULARY.checked(settings.columns, settings.path)
    header, heading, start = [cell.casefold() for cell in table.header], "", 0
    for (row, cells), below in zip(
        table.rows.items(), [*list(table.rows.values())[1:], None], strict=True
    ):
        is_named, is_sized = sorter.is_named(cells), sorter.is_sized(cells)
        if is_sized and sorter.continues(row, cells):
            continue
        # An empty row ends a heading's group.
        heading *= row - 1 in table.rows or row - 2 == start
        if is_named or is_sized or not sections.is_header(columns.vocabulary.roles(cells, mapped)):
            label = "" if is_sized else sorter.heading(row, cells, below)
            if (label and is_named) or sorter.skips(row, cells, is_named, is_sized):
                heading, start = label, row
            else:
                heading *= sorter.belongs(cells, heading)
                yield row, cells, heading
        elif [cell.casefold() for cell in cells] == header:
            notes.tell(table.name, "skipped, as the header again", row)
            heading = ""
        else:
            cause = "a second table starts here, with other columns; put all under one header"
            raise table.error(cause, row)


class _Sorter:
    """Knows where a row says what it is."""

    def __init__(self, columns: Columns, settings: Settings, find: Finder, notes: Notes) -> None:
        self._columns, self._find, self._notes = columns, find, notes
        self._file, places = columns.table.name, columns.places
        self._naming = [i for role in headers.IDENTIFYING for i in places.get(role, ())]
        self._typing = [i for role in ("instrument", "category") for i in places.get(role, ())]
        self._described = places.get("description", [])
        # A total's label often stands in the first column, whatever that is for.
        others = set(range(len(columns.table.header))) - {*self._naming, *self._described}
        self._first = min(others)
        self._details = set(map(str.casefold, columns.cells("detail")))
        codes = (x for x in columns.cells("currency") if x in currencies.CODES)
        self._currency = settings.currency or next(codes, "")

    def is_named(self, cells: list[str]) -> bool:
        """Tell whether a row names an asset or a listed option."""
        return any(self._find(cells[i]) or symbols.parse(cells[i]) for i in self._naming)

    def is_sized(self, cells: list[str]) -> bool:
        """Tell whether a row has a quantity."""
        return numbers.roughly(cells[self._columns.places["quantity"][0]]) is not None

    def continues(self, row: int, cells: list[str]) -> bool:
        """Tell whether a row's quantity is merged with the one above, as one position."""
        columns = self._columns
        if not isinstance(cells[columns.places["quantity"][0]], Merged):
            return False
        own = (cells[i] for role, x in columns.places.items() if role != "description" for i in x)
        if not all(isinstance(cell, Merged) or not cell for cell in own):
            cause = "it is merged over several positions; give each a quantity of its own"
            raise columns.table.error(cause, row, columns.title("quantity"))
        return True

    def belongs(self, cells: list[str], heading: str) -> bool:
        """Tell whether a row names no other asset than a heading does."""
        if not heading:
            return False
        named = [_root(cells[i]) or cells[i] for i in self._naming]
        return set(map(self._find, named)) <= {None, self._find(heading)}

    def heading(self, row: int, cells: list[str], below: list[str] | None) -> str:
        """Return the underlying that a row without a quantity names for the rows below it."""
        labels = [cells[i] for i in self._naming if not is_missing(cells[i])]
        stated = (cells[i] for role in _OF_A_POSITION for i in self._columns.places.get(role, ()))
        if not (labels and below and self.is_sized(below) and all(map(is_missing, stated))):
            return ""
        if not self._find(label := labels[0]):
            return label * bool(_TICKER.fullmatch(label) and not self.is_named(cells))
        if not self.belongs(below, label):
            return ""
        # Where the rows below need no heading, this may be a stock that has lost its quantity.
        needed = not any(self._find(below[i]) or _root(below[i]) for i in self._naming)
        note = self._notes.tell if needed else self._notes.warn
        note(self._file, "it has no quantity, and is taken for a heading of the rows below", row)
        return label

    def check_title(self, row: int, cells: list[str]) -> None:
        """Refuse a title that says what the rows below do not: that they are short, or not held."""
        columns, table, title = self._columns, self._columns.table, " ".join(cells)
        is_short = _says(_SHORT_HEADING, title) and "side" not in columns.places
        # A file of nothing but trades can be netted.
        is_alone = row < table.header_row and table.header not in table.rows.values()
        if not (is_short or _says(_NOT_HELD, title) or (_says(_TRADES, title) and not is_alone)):
            return
        sizes = zip(table.rows, map(numbers.roughly, columns.cells("quantity")), strict=True)
        below = itertools.dropwhile(operator.not_, (x for i, x in sizes if i > row))
        if any(
            x and (x > 0 or not is_short)
            for x in itertools.takewhile(lambda x: x is not None, below)
        ):
            cause = (
                "make the positions below it short; give them negative quantities or sides"
                if is_short
                else "mean that the rows below it are not held; remove them, or the heading"
            )
            raise table.error(f"this heading may {cause}", row)

    def skips(self, row: int, cells: list[str], is_named: bool, is_sized: bool) -> bool:
        """Tell whether a row is no position, and note what it is instead."""
        if "lot" in self._details:
            table, [i] = self._columns.table, self._columns.places["detail"]
            if (detail := cells[i].casefold()) not in ("summary", "lot") and is_sized and is_named:
                raise table.error("the row is neither a summary nor a lot", row, table.title(i))
            if detail == "lot" and "summary" in self._details:
                self._notes.tell(self._file, "skipped, as lots that a summary row adds up", row)
                return True
        types = [products.described(cells[i]) for i in self._typing]
        is_typed = any(x.is_known and x.family != "cash" for x in types)
        labels = [cells[i] for i in self._naming if not is_missing(cells[i])]
        if is_typed and is_sized and (is_named or any(map(str.isupper, labels))):
            if cells[self._first].casefold() not in ("subtotal", "sub-total", "grand total"):
                return False
        elif is_named and any(x in ("Total", "Cash") and self._find(x) != x for x in labels):
            self._notes.warn(self._file, "this is not taken for the asset, whose case differs", row)
            is_named = False
        if self._skips_total(row, cells, labels, is_named):
            return True
        descriptions = [cells[i] for i in self._described] or cells[:1]
        if any(x.family == "cash" for x in types) or (
            not is_named and _is_cash(labels, descriptions)
        ):
            self._note_cash(row, cells, labels, is_named and is_sized)
        elif is_named or is_sized or not _is_text(cells, self._find):
            return False
        else:
            self.check_title(row, cells)
            self._notes.tell(self._file, "skipped, as text", row)
        return True

    def _skips_total(self, row: int, cells: list[str], labels: list[str], is_named: bool) -> bool:
        """Tell a total from a company called TOTAL, or a fund with the word in its name."""
        is_sized, words = self.is_sized(cells), [cells[i] for i in (self._first, *self._typing)]
        if not (is_named and is_sized and not self._typing):
            words += labels
        is_sure = any(word.isalpha() and word.casefold() in _TOTALS for word in words)
        is_sure = is_sure or cells[self._first].casefold() in ("sub-total", "grand total")
        if not is_sure and (is_named or not any(_says(_TOTAL, x) for x in labels or cells)):
            return False
        note = self._notes.warn if is_sized and not is_sure else self._notes.tell
        note(self._file, "skipped, as a total", row)
        return True

    def _note_cash(self, row: int, cells: list[str], labels: list[str], is_asset: bool) -> None:
        stated = [cells[i] for i in self._columns.places.get("currency", ())]
        code = next((x for x in labels + stated if x in currencies.CODES), "")
        if is_asset:
            self._notes.warn(self._file, "skipped, as cash, though it names an asset", row)
        elif code and code != self._currency:
            note = self._notes.warn if self._currency else self._notes.tell
            note(self._file, f"skipped, as cash in {code}; exchange rates are not modelled", row)
        else:
            self._notes.tell(self._file, "skipped, as cash", row)


def _root(cell: str) -> str:
    return found.root if (found := symbols.parse(cell)) else ""


def _says(pattern: re.Pattern[str], cell: str) -> bool:
    return bool(pattern.fullmatch(" ".join(words_of(cell))))


def _is_cash(labels: list[str], descriptions: list[str]) -> bool:
    if not labels:
        return any(_says(_CASH, x) for x in descriptions)
    # Fidelity marks its sweep funds with two stars.
    marked = any(x.endswith("**") or x in _BALANCES or _says(_CASH, x) for x in labels)
    return marked or any(map(_MONEY_FUND.search, descriptions))


def _is_text(cells: list[str], find: Finder) -> bool:
    """Tell prose from a position that has lost its quantity, its delimiters or its values."""
    if cells[0].startswith("#") and not cells[0].endswith(("!", "?")):
        return True
    for cell in filter(None, cells):
        if cell in INSTRUMENTS or cell.startswith("=") or numbers.roughly(cell) is not None:
            return False
        parts = re.split(" ?[,;|] ?" if re.search("[,;|]", cell) else " ", cell)
        is_named = any(find(x) or symbols.parse(x) for x in parts[:3])
        if is_named and any(numbers.roughly(x) is not None for x in parts):
            return False
    return True
