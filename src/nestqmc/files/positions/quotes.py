"""Take an option's implied volatility or price from its row, and check them against the market."""

import statistics
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nestqmc.files.cells import numbers
from nestqmc.files.cells.words import is_missing, squeezed
from nestqmc.files.notes import Notes
from nestqmc.files.positions.terms import Terms
from nestqmc.files.tables.columns import Columns
from nestqmc.models import Asset, Position
from nestqmc.models.book.implied import implied_volatilities
from nestqmc.models.book.instruments import LINEAR, MAX_VOLATILITY, MULTI_ASSET, underlyings

# No asset may have a higher volatility, so a column whose median is higher is in percent.
_PERCENT_FROM = MAX_VOLATILITY
# Feeds write 0, or 0.00001, where they have no volatility.
_PLACEHOLDER = 1e-3
# Quotes of one day differ by less. More suggests another date, another listing, or pence.
_SPOT_TOLERANCE = 0.05
# Smiles and earnings seldom lift an implied volatility to this many times the asset's.
_IMPLAUSIBLE = 4


class Quotes:
    """Reads the quote of the row that its terms stand at."""

    def __init__(self, terms: Terms) -> None:
        self._terms, columns = terms, terms.columns
        bare = (x for x in columns.cells("volatility") if "%" not in x)
        values = [x for x in map(_small, bare) if x]
        median = statistics.median(values) if values else 0
        self._guessed = median > _PERCENT_FROM and not columns.in_percent("volatility")
        self._percent = self._guessed or columns.in_percent("volatility")

    def of(self, instrument: str, quantity: float) -> dict[str, float]:
        """Return the volatility or the price that the position can take."""
        terms = self._terms
        if instrument in LINEAR or not (terms.cell("volatility") or terms.cell("price")):
            return {}
        if instrument.rpartition("_")[0] in MULTI_ASSET:
            terms.warn("an option on several assets takes no volatility or price of its own")
            return {}
        volatility = terms.read("volatility", lambda x: numbers.parse_rate(x, self._percent))
        if volatility is not None and not 0 <= volatility < _PLACEHOLDER:
            if self._guessed:
                terms.warn("the implied volatility is taken to be in percent")
            terms.tell("valued at the row's own implied volatility")
            return {"volatility": volatility}
        if (price := terms.number("price")) is None:
            terms.warn("an implied volatility of 0 is taken as none, and the asset's is used")
        elif instrument not in ("call", "put"):
            terms.warn("only a plain call or put takes a price, so the asset's volatility is used")
        else:
            # Some brokers give a short position's price its sign.
            return {"price": abs(price) if quantity < 0 else price}
        return {}


def _small(cell: str) -> float | None:
    try:
        return numbers.parse(cell, None)
    except ValueError:
        return None


def idle_terms(terms: Terms) -> dict[str, float]:
    """Return a stock's strike and maturity. They change nothing but what a checkpoint expects."""
    found = {x: _small(terms.cell(x)) for x in ("strike", "maturity") if terms.cell(x)}
    return {role: value for role, value in found.items() if value is not None}


def checked(
    positions: dict[int, Position],
    assets: Sequence[Asset],
    rate: float,
    columns: Columns,
    marks: set[str],
    notes: Notes,
) -> list[Position]:
    """Return the positions, without the prices that are too low to have a volatility."""
    table, named = columns.table, {asset.name: asset for asset in assets}
    _check_levels(positions, named, columns, marks, notes)
    rows = [row for row, position in positions.items() if position.price is not None]
    implied = implied_volatilities([positions[row] for row in rows], assets, rate)
    kept = dict(positions)
    for row, volatility in zip(rows, implied, strict=True):
        position, asset = positions[row], named[underlyings(positions[row])[0]]
        assert position.price is not None
        ceiling = asset.spot if position.instrument == "call" else position.strike or 0
        is_plausible = volatility <= max(_IMPLAUSIBLE * asset.volatility, 1)
        if not is_plausible and abs(position.price / asset.spot - 1) < _SPOT_TOLERANCE:
            kept[row] = replace(position, price=None)
            notes.warn(table.name, "the price seems to be the underlying's, and is not used", row)
        elif np.isnan(volatility) and position.price > ceiling:
            raise table.error(
                f"no {position.instrument} on {asset.name!r} is worth {position.price:g}; give the "
                "price for one unit of the underlying, or ignore the column under [columns]",
                row,
                columns.title("price"),
            )
        elif np.isnan(volatility):
            kept[row] = replace(position, price=None)
            message = "no volatility gives this price, which may be stale, so the asset's is used"
            notes.warn(table.name, message, row)
        elif not is_plausible:
            notes.warn(table.name, "the price implies a volatility far above the asset's", row)
        else:
            notes.tell(table.name, "valued at the volatility that the row's price implies", row)
    if "price" not in columns.places and any(p.instrument not in LINEAR for p in kept.values()):
        _warn_of_bare_price(columns, notes)
    return list(kept.values())


def _warn_of_bare_price(columns: Columns, notes: Notes) -> None:
    for title in (columns.table.header[i] for i in columns.unknown):
        if squeezed(title) == "price":
            notes.warn(
                columns.table.name,
                f"the column {title} may be what was paid, so it is not used; if it is today's "
                f'market price, write "{title}" = "price" under [columns] in the TOML file',
            )


def _check_levels(
    positions: dict[int, Position],
    assets: dict[str, Asset],
    columns: Columns,
    marks: set[str],
    notes: Notes,
) -> None:
    """Compare the rows' own prices of an underlying, and their strikes, with its spot."""
    table, places = columns.table, columns.places
    levels = [(role, places[role][0]) for role in ("strike", "barrier") if role in places]
    for row, position in positions.items():
        if not isinstance(position.underlying, str):
            continue
        cells, spot = table.rows[row], assets[position.underlying].spot
        for role, i in levels:
            if cells[i].endswith("%") and position.weights is None and not 1 / 2 < spot < 2:
                cause = f"give the {role} as a price, not as a percentage of the spot"
                raise table.error(cause, row, table.title(i))
        own = "price" if position.instrument == "stock" and "price" in places else "spot"
        if own in places and not is_missing(cell := cells[places[own][0]]):
            try:
                differs = abs(abs(numbers.parse(cell, marks)) / spot - 1) > _SPOT_TOLERANCE
            except ValueError:
                continue
            if differs:
                notes.warn(
                    table.name,
                    f"the price of the underlying is over {_SPOT_TOLERANCE:.0%} from the market "
                    "data's spot, which is the one used",
                    row,
                )
