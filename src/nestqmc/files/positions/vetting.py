"""Refuse a column that would be ignored, if its name or its cells suggest that it matters."""

import re
from collections.abc import Collection
from itertools import filterfalse

from nestqmc.files.cells import currencies, numbers, symbols
from nestqmc.files.cells.words import squeezed, vocabulary, words_of
from nestqmc.files.positions import products
from nestqmc.files.tables.columns import Columns, filled, mostly

# A name with one of these words is of a remark, whatever its cells say.
_REMARKS = vocabulary(
    """id ref note notes comment comments region country holding term tax gain loss rating signal
    distance"""
)
# One with these records a figure about a position, and does not define it.
_RECORDS = vocabulary(
    """no number value val cost basis pnl pl profit change chg chng rank delta gamma vega theta rho
    margin weight market mkt price last bid ask volume interest account acct exchange sector trade
    entry open base total exposure days fee commission settlement"""
)
_DIGIT = re.compile("[0-9]")
_DEFINING = vocabulary("side direction multiplier strike barrier")
_HINTS = {
    "side": vocabulary("side sign direction short sell sold"),
    "multiplier": vocabulary("multiplier mult size factor ratio scale scaling leverage parity"),
    "quantity": vocabulary("qty quantity"),
    "barrier": vocabulary("barrier knock knockout knockin ko ki"),
    "strike": vocabulary("strike"),
    "maturity": vocabulary("expiry expiration maturity"),
}
# Terms of a contract, or rates of exchange, that the model has no place for.
_UNMODELLED = vocabulary("rebate payout cap floor participation quanto fx fxrate")
_ENDED = vocabulary("closed cancelled canceled expired exercised assigned terminated")
_STYLES = vocabulary("american european bermudan")
_SOLD = vocabulary("sell sold sale redemption withdrawal verkauf vente venta")
_BOUGHT = vocabulary("buy bought purchase")
_SPELLED = (
    *("instrument", "underlying", "quantity", "strike", "maturity", "barrier", "fixings"),
    *("weights", "multiplier"),
)
# The commonest contract size, beside that of stock.
_SIZES = {1, symbols.CONTRACT_SIZE}


def vet(columns: Columns) -> None:
    """Check each column that has no role."""
    for i in columns.unknown:
        header, cells = columns.table.header[i], filled(columns.table, i)
        words = set(words_of(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)))
        title = f"the column {header!r}" if header else f"column {i + 1}, which has no header,"
        if words & _REMARKS:
            continue
        if words & _RECORDS and not words & _DEFINING:
            # Its figures, such as a delta of −1, mean nothing here, but its words may.
            words, cells = set(), set(filterfalse(_DIGIT.search, cells))
        elif not columns.vocabulary.meanings(header):
            columns.check_spelling(i, _SPELLED)
        if not cells:
            continue
        if role := _role_by_cells(columns, i, cells) or _role_by_name(columns, words, cells):
            raise columns.refusal(i, f"{title} may give each position's {role}.", role)
        if _is_unmodelled(columns, words, cells):
            raise columns.table.error(
                f"{title} may change the positions in a way that the model cannot follow; to do "
                f'without it, write "{header}" = "ignore" under [columns] in the TOML file',
                columns.table.header_row,
            )


def _values(cells: Collection[str]) -> set[float | None]:
    return set(map(numbers.roughly, cells))


def _role_by_name(columns: Columns, words: set[str], cells: set[str]) -> str:
    for role, hints in _HINTS.items():
        if words & hints and role not in columns.places:
            values = _values(cells)
            # Sizes of 1 change nothing, and nor does a "Size" of Large or Small.
            if role != "multiplier" or values - {1, None}:
                return role
    return ""


def _role_by_cells(columns: Columns, i: int, cells: set[str]) -> str:
    places, table = columns.places, columns.table
    if "side" not in places and _hides_shorts(columns, i, cells):
        return "side"
    if "multiplier" not in places and len(cells) <= len(_SIZES) + 1:
        values = _values(cells) - {None}
        if values == _SIZES or (values == _SIZES - {1} and not table.header[i]):
            return "multiplier"
    if "style" not in places and "american" in set(map(squeezed, cells)):
        return "style" * mostly(table, i, lambda x: squeezed(x) in _STYLES)
    if "currency" not in places and len(cells & currencies.CODES) > 1:
        return "currency" * mostly(table, i, currencies.CODES.__contains__)
    if not places.keys() & {"instrument", "right", "category"}:
        if any(len(x) > 1 and products.described(x).right for x in cells):
            return "instrument"
        if any(map(symbols.parse, cells)):
            return "symbol"
    return ""


def _hides_shorts(columns: Columns, i: int, cells: set[str]) -> bool:
    """Tell whether a column may call a position short whose quantity is positive."""
    # A word says so in any company, and a letter or a figure only among its like.
    shorts = {x for x in cells if products.side_of(x) < 0 or _SOLD & set(words_of(x)[:2])}
    if shorts and not mostly(columns.table, i, products.side_of):
        shorts = {x for x in shorts if len(x) > 2}
    elif len(_values(cells) - {None, 0}) > 2:
        return False
    sizes = [numbers.roughly(x) or 0 for x in columns.cells("quantity")]
    if any(squeezed(x) in _BOUGHT for x in cells) and min(sizes, default=0) >= 0:
        # Among trades without signs, one that is not a purchase may be anything.
        shorts |= {x for x in cells if products.side_of(x) <= 0}
    rows = zip(columns.table.column(i), sizes, strict=False)
    return any(x in shorts and size > 0 for x, size in rows)


def _is_unmodelled(columns: Columns, words: set[str], cells: set[str]) -> bool:
    if words & {"status", "state"} and _ENDED & set(map(squeezed, cells)):
        return True
    terms = words & _UNMODELLED
    if "currency" in columns.places:
        terms -= {"fx", "fxrate"}
    neutral = {0} if terms & {"rebate", "floor"} else {1}
    return bool(terms and _values(cells) - neutral - {None})
