"""Read the table of assets, any of whose figures a history may supply instead."""

from collections.abc import Mapping
from typing import NamedTuple

from nestqmc.files.cells import currencies, numbers
from nestqmc.files.cells.words import is_missing, vocabulary, words_of
from nestqmc.files.names import Names
from nestqmc.files.notes import Notes
from nestqmc.files.settings import Settings
from nestqmc.files.tables.columns import Columns, Vocabulary, assign, filled
from nestqmc.files.tables.marks import Marks
from nestqmc.files.tables.table import Kind, Source, read_table
from nestqmc.models.book.portfolio import MAX_ASSETS

RATES = ("volatility", "drift", "dividend")
_FIGURES = ("spot", *RATES)
_VOCABULARY = Vocabulary(
    "asset_columns",
    {
        "name": "name ticker symbol / underlying asset assetname stock security instrument code id",
        "spot": """spot spotprice s0 price lastprice last currentprice marketprice underlyingprice
            close closeprice closingprice pxlast kurs""",
        "volatility": """volatility vol sigma σ annualvol annualvolatility annualizedvol
            annualizedvolatility annualisedvol annualisedvolatility annvol volatilitat volatilite
            / impliedvol impliedvolatility iv historicalvol historicalvolatility histvol hv""",
        "drift": "drift mu μ expectedreturn / growth",
        "dividend": "dividend dividendyield divyield div dividends dividende / yield q",
        "currency": "currency ccy curr wahrung devise",
    },
    ranked=("name", "spot"),
    rates=RATES,
)
_HINTS = {
    "volatility": vocabulary("vol volatility sigma variance stdev std"),
    "drift": vocabulary("drift"),
    "dividend": vocabulary("div dividend dividends yield yld"),
}
_ABOUT = vocabulary("date ex source note notes frequency")
_SIZES = vocabulary("multiplier mult contractsize pointvalue")


class Listing(NamedTuple):
    """One asset's row, and the figures that it gives."""

    row: int
    figures: dict[str, float]
    currency: str


def open_assets(source: Source, settings: Settings, marks: Marks, notes: Notes) -> Columns:
    """Find the table and its columns."""
    mapped = _VOCABULARY.checked(settings.asset_columns, settings.path)
    kind = Kind(
        "assets",
        "name, spot, volatility",
        lambda cells: len(set().union(*_VOCABULARY.roles(cells, mapped))),
        enough=2,
        max_rows=MAX_ASSETS,
    )
    table = read_table(source, kind, notes)
    columns = assign(table, _VOCABULARY, mapped, notes)
    if "name" not in columns.places and columns.unknown[:1] == [0] and not table.header[0]:
        # The index of a data frame.
        columns.places["name"] = [columns.unknown.pop(0)]
    for i in columns.unknown:
        _vet(columns, i)
    needed = ("name",) if settings.history else ("name", "spot", "volatility")
    if missing := [role for role in needed if role not in columns.places]:
        raise table.error(f"the header lacks the column {', '.join(missing)}", table.header_row)
    marks.observe(table, columns.cells(*_FIGURES))
    return columns


def _vet(columns: Columns, i: int) -> None:
    header = columns.table.header[i]
    words = words_of(header)
    if _ABOUT & set(words) or _VOCABULARY.meanings(header):
        return
    columns.check_spelling(i, ("name", *_FIGURES))
    values = set(map(numbers.roughly, filled(columns.table, i)))
    for role, hints in _HINTS.items():
        if role not in columns.places and hints & set(words) and values - {None, 0}:
            raise columns.refusal(i, f"the column {header!r} may be the yearly {role}.", role)
    if "".join(words) in _SIZES and values - {1}:
        raise columns.table.error(
            f"the column {header!r} belongs in the positions file; move it there, or write "
            f'"{header}" = "ignore" under [asset_columns] in the TOML file',
            columns.table.header_row,
        )


def listed_rows(columns: Columns, mentioned: Names, notes: Notes) -> dict[str, int]:
    """Return the row of each asset. Skip text and totals, unless a position mentions them."""
    table, rows, seen = columns.table, {}, dict[str, int]()
    if any(_VOCABULARY.is_called(table.header[i], "name") for i in columns.unknown):
        _prefer_mentioned(columns, mentioned)
    columns.warn_of_unknown(notes)
    for row, cells in table.rows.items():
        name = cells[columns.places["name"][0]]
        is_remark = name == "Total" or all(numbers.roughly(x) is None for x in cells)
        if is_remark and not mentioned.find(name):
            notes.tell(table.name, "skipped, as text or a total", row)
            continue
        table.check_width(row)
        if not name:
            raise table.error("the cell is empty", row, columns.title("name"))
        if (first := seen.setdefault(name.casefold(), row)) != row:
            raise table.error(f"{name!r} is already on row {first}", row, columns.title("name"))
        rows[name] = row
    return rows


def _prefer_mentioned(columns: Columns, mentioned: Names) -> None:
    """Of a company's name and its ticker, take the one by which the positions know it."""
    table, [first] = columns.table, columns.places["name"]
    rivals = [i for i in columns.unknown if _VOCABULARY.is_called(table.header[i], "name")]
    best = max(
        [first, *rivals], key=lambda i: sum(bool(mentioned.find(x)) for x in table.column(i))
    )
    columns.places["name"] = [best]
    columns.unknown = sorted({*columns.unknown, first} - {best})


def listings(columns: Columns, rows: Mapping[str, int], marks: Marks) -> dict[str, Listing]:
    """Read each asset's figures."""
    table, found, decimal = columns.table, {}, marks.of(columns.table)
    for name, row in rows.items():
        cells = {role: table.rows[row][i] for role, [i] in columns.places.items()}
        cells = {role: cell for role, cell in cells.items() if not is_missing(cell)}
        figures = {}
        for role in filter(cells.__contains__, _FIGURES):
            with table.at(row, columns.title(role)):
                if role in RATES:
                    figures[role] = numbers.parse_rate(cells[role], columns.in_percent(role))
                else:
                    figures[role] = numbers.parse(cells[role], decimal)
        currency = cells.get("currency") or currencies.of_amount(cells.get("spot", ""))
        found[name] = Listing(row, figures, currencies.named(currency))
    return found
