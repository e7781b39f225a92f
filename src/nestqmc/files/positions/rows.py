"""Tell the rows that hold positions from cash, totals, headings and small print."""

import re
from collections.abc import Callable, Iterator, Mapping

from nestqmc.files.cells import currencies, numbers, symbols
from nestqmc.files.cells.words import is_missing, squeezed, words_of
from nestqmc.files.notes import Notes
from nestqmc.files.positions import headers, products
from nestqmc.files.tables.columns import Columns
from nestqmc.models.book.instruments import INSTRUMENTS

_TOTAL = re.compile(
    r"(.* )?((sub ?)?totals?|sum|summe|gesamt)|(grand |sub ?)?totals? .*|net liquidation.*"
)
_CASH = re.compile(
    r"(\w+ ){0,2}cash( .*)?|pending activity|.*\b(money market|sweep)\b.*|(account )?balance"
)
_MONEY_FUND = re.compile(r"\b(money market|money mkt|money fund|sweep)\b", re.IGNORECASE)
_SHORT_HEADING = re.compile(r"(short|sold|written)( \w+){0,2}")
_TRADES = frozenset({"tradedate", "transactiontype"})

Known = Callable[[str], bool]


def position_rows(
    columns: Columns, mapped: Mapping[str, str], is_asset: Known, notes: Notes
) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows that must be positions, and note the others."""
    table, places = columns.table, columns.places
    naming = [i for role in headers.NAMING[:2] for i in places.get(role, ())]
    typing = [i for role in ("instrument", "category") for i in places.get(role, ())]
    [quantity], described = places["quantity"], places.get("description", [])
    # A total's label stands in the first column, whatever that is for.
    first = [i for i in range(len(table.header)) if i not in (*naming, *described)][:1]
    has_summaries = "summary" in map(str.casefold, columns.cells("detail"))

    def is_named(cells: list[str]) -> bool:
        return any(is_asset(cells[i]) or symbols.parse(cells[i]) for i in naming)

    for row, cells in table.above.items():
        cells = cells + [""] * len(table.header)
        if is_named(cells) and numbers.roughly(cells[quantity]) is not None:
            raise table.error("this position stands above the header", row)
    for row, cells in table.rows.items():
        if has_summaries and cells[places["detail"][0]].casefold() == "lot":
            notes.tell(table.name, "skipped, as lots that a summary row adds up", row)
            continue
        types = [products.described(cells[i]) for i in typing]
        is_typed = any(x.is_known and x.family != "cash" for x in types)
        is_sized = numbers.roughly(cells[quantity]) is not None
        if is_typed and is_sized and not all(is_missing(cells[i]) for i in naming):
            yield row, cells
            continue
        named = is_named(cells)
        labels = [cells[i] for i in naming if not is_missing(cells[i])]
        if not named and not is_sized and _is_header(columns, mapped, row, notes):
            if _TRADES & set(map(squeezed, cells)) and cells != table.header:
                return
        elif _is_total(cells, labels, [*first, *typing], named, is_sized and not typing):
            notes.tell(table.name, "skipped, as a total", row)
        elif any(x.family == "cash" for x in types) or (
            not named and _is_cash(labels, [cells[i] for i in described] or cells[:1])
        ):
            _note_cash(columns, row, labels, named and is_sized, notes)
        elif named or is_sized or not _is_text(cells, is_asset):
            yield row, cells
        else:
            _note_text(columns, row, notes)


def _is_header(columns: Columns, mapped: Mapping[str, str], row: int, notes: Notes) -> bool:
    table, cells = columns.table, columns.table.rows[row]
    if not headers.is_header(columns.vocabulary.roles(cells, mapped)):
        return False
    if list(map(str.casefold, cells)) == list(map(str.casefold, table.header)):
        notes.tell(table.name, "skipped, as the header again", row)
    elif _TRADES & set(map(squeezed, cells)):
        notes.warn(table.name, "a table of transactions starts here, and was not read", row)
    else:
        raise table.error(
            "a second table starts here, with other columns; put all positions under one header",
            row,
        )
    return True


def _says(pattern: re.Pattern[str], cell: str) -> bool:
    return bool(pattern.fullmatch(" ".join(words_of(cell))))


def _is_total(
    cells: list[str], labels: list[str], others: list[int], named: bool, may_be_stock: bool
) -> bool:
    """Tell a total from a company called TOTAL, or a fund with the word in its name."""
    if named:
        # An asset's subtotal says so in a cell of its own.
        words = [cells[i] for i in others] + ([] if may_be_stock else labels)
        return any(squeezed(x) in ("total", "totals", "subtotal", "grandtotal") for x in words)
    return any(_says(_TOTAL, x) for x in (labels + [cells[i] for i in others] if labels else cells))


def _is_cash(labels: list[str], descriptions: list[str]) -> bool:
    if not labels:
        return any(_says(_CASH, x) for x in descriptions)
    # Fidelity marks its sweep funds with two stars.
    marked = any(x.endswith("**") or x in currencies.CODES or _says(_CASH, x) for x in labels)
    return marked or any(map(_MONEY_FUND.search, descriptions))


def _note_cash(columns: Columns, row: int, labels: list[str], is_asset: bool, notes: Notes) -> None:
    table = columns.table
    if is_asset:
        notes.warn(table.name, "skipped, as cash, though the market data has such an asset", row)
        return
    stated = [table.rows[row][i] for i in columns.places.get("currency", ())]
    code = next((x for x in labels + stated if x in currencies.CODES), "")
    if code:
        notes.warn(
            table.name, f"skipped, as cash in {code}, whose exchange rate is not modelled", row
        )
    else:
        notes.tell(table.name, "skipped, as cash", row)


def _is_text(cells: list[str], is_asset: Known) -> bool:
    """Tell prose from a position that has lost its quantity, its delimiters or its values."""
    if cells[0].startswith("#") and not cells[0].endswith(("!", "?")):
        return True
    for cell in filter(None, cells):
        if cell in INSTRUMENTS or cell.startswith("=") or numbers.roughly(cell) is not None:
            return False
        parts = [
            part.strip() for part in re.split(r"[,;|]" if re.search("[,;|]", cell) else " ", cell)
        ]
        if any(is_asset(x) or symbols.parse(x) for x in parts[:3]) and any(
            numbers.roughly(x) is not None for x in parts
        ):
            return False
    return True


def _note_text(columns: Columns, row: int, notes: Notes) -> None:
    table = columns.table
    if _says(_SHORT_HEADING, " ".join(table.rows[row])) and "side" not in columns.places:
        below = (x for i, x in zip(table.rows, columns.cells("quantity"), strict=True) if i > row)
        if next(filter(None, map(numbers.roughly, below)), 0) > 0:
            raise table.error(
                "this heading may make the positions below it short; give them negative "
                "quantities or a column of sides",
                row,
            )
    notes.tell(table.name, "skipped, as text", row)
