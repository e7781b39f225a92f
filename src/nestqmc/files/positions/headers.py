"""Find the table of positions, and what each of its columns is for."""

import functools
from collections.abc import Iterator

from nestqmc.files.cells import numbers, symbols
from nestqmc.files.cells.words import split_list, squeezed
from nestqmc.files.notes import Notes
from nestqmc.files.positions import products, sections
from nestqmc.files.positions.dated import keep_one_date
from nestqmc.files.positions.vetting import vet
from nestqmc.files.settings import Settings
from nestqmc.files.tables.columns import Columns, Vocabulary, assign, filled
from nestqmc.files.tables.table import Kind, Table, read_table
from nestqmc.models.book.portfolio import MAX_POSITIONS

VOCABULARY = Vocabulary(
    "columns",
    {
        "instrument": """instrument instrumenttype producttype securitytype sectype positiontype
            contracttype payoff payofftype barriertype / type product kind typ""",
        "right": """right callput putcall cp pc optiontype opttype optionright callorput putorcall
            cpflag putcallindicator / side""",
        "category": "category assettype assetclass assetcategory investmentclass investmenttype",
        "style": "style exercisestyle exercisetype optionstyle exercise",
        "side": """side buysell longshort bs ls buyorsell longorshort direction positionside
            / action transaction transactiontype transcode activity position pos""",
        "underlying": """underlying underlyingsymbol underlyingticker underlyings underlier
            underlyer undsymbol rootsymbol basiswert sousjacent subyacente / root asset stock""",
        "symbol": """symbol ticker tickersymbol stocksymbol optionsymbol occsymbol osisymbol occ
            contractsymbol localsymbol symbolcusip securitysymbol financialinstrument""",
        "description": """description securitydescription contractdescription securityname
            investmentname financialinstrumentdescription / contract security name""",
        "quantity": """quantity qty shares contracts lots netquantity netqty positionquantity
            numberofshares numshares noofshares numberofcontracts numcontracts anzahl stuck
            stuckzahl menge quantite cantidad / position pos netposition positionsize units
            holding size""",
        "multiplier": """multiplier mult contractmultiplier contractsize lotsize pointvalue
            sharespercontract multiplikator""",
        "strike": "strike strikeprice exerciseprice strk basispreis / k",
        "maturity": """maturity expiry expiration expirationdate expirydate expdate maturitydate
            expires falligkeit verfall echeance vencimiento / exp tenor ttm timetomaturity
            timetoexpiry yearstoexpiry yearstomaturity maturityyears expiryyears t""",
        "days": """days dte daystoexpiry daystoexpiration daystoexp daystomaturity maturitydays
            expirydays tenordays maturityindays""",
        "barrier": "barrier barrierlevel barrierprice",
        "fixings": "fixings fixingdates fixingtimes observationdates numberoffixings",
        "weights": "weights basketweights / weight",
        "volatility": """volatility impliedvolatility impliedvol iv implvol impvol ivol markiv
            / vol sigma""",
        "price": """marketprice markprice mark midprice mid mktprice currentprice lastprice last
            closeprice closingprice settlementprice""",
        "spot": "underlyingprice underlyinglastprice underlyinglast undprice spotprice / spot",
        "currency": "currency ccy curr currencyprimary wahrung devise",
        "detail": "levelofdetail datadiscriminator",
        "as_of": """asof asofdate reportdate snapshotdate valuationdate businessdate
            statementdate cobdate""",
    },
    shared=("instrument", "right", "category", "symbol", "description", "side"),
    ranked=("price", "spot", "volatility", "as_of"),
    rates=("volatility",),
)
NUMBERS = ("quantity", "multiplier", "strike", "barrier", "price", "spot", "volatility")
LISTS = ("maturity", "days", "fixings", "weights")
# The roles whose cells are an asset's name or symbol, and those whose cells may hold one.
IDENTIFYING = ("underlying", "symbol")
NAMING = (*IDENTIFYING, "description")
# Cash, totals and headings come on top of the positions.
_MAX_ROWS = MAX_POSITIONS + MAX_POSITIONS // 10


def open_positions(settings: Settings, notes: Notes, used: str) -> Columns:
    """Find the table and its columns, and refuse one that cannot safely be ignored.

    The caller has a use for the column `used`.
    """
    mapped = VOCABULARY.checked(settings.columns, settings.path)

    def score(cells: list[str]) -> int:
        roles = VOCABULARY.roles(cells, mapped)
        # Any row with a quantity and a name outranks those that lack one.
        return len(roles) + len(VOCABULARY.names) * sections.is_header(roles)

    expected = "a quantity, and an underlying or a symbol"
    roles_of = functools.partial(VOCABULARY.roles, mapped=mapped)
    select = functools.partial(sections.positions_in, roles_of, _MAX_ROWS)
    kind = Kind("positions", expected, score, len(VOCABULARY.names), _MAX_ROWS, select=select)
    table = read_table(settings.positions, kind, notes)
    columns = assign(table, VOCABULARY, mapped, notes, lambda *claim: _fits(table, *claim))
    places = columns.places
    if not places.keys() & set(IDENTIFYING):
        _find_symbols(columns)
    if "instrument" in places:
        columns.unknown += places.pop("category", [])
    if "maturity" in places:
        columns.unknown += places.pop("days", [])
    vet(columns)
    if _is_multiplied(columns):
        columns.unknown += places.pop("multiplier")
        notes.tell(table.name, "the quantities already include the multiplier")
    columns.unknown.sort()
    for role, present in (("quantity", ("quantity",)), ("underlying", IDENTIFYING)):
        if not places.keys() & set(present):
            raise table.error(
                f"the header lacks the column {role}; if it has another name, write "
                f'"That name" = "{role}" under [columns] in the TOML file',
                table.header_row,
            )
    columns.warn_of_unknown(notes, used)
    keep_one_date(columns, settings.date, settings.date_order, notes)
    return columns


def _fits(table: Table, role: str, vague: bool, column: int) -> bool:
    """Tell whether the cells bear out a name that has other meanings too."""
    if role in ("description", "underlying") or not (vague or role in ("style", "category")):
        return True
    cells = filled(table, column)
    if role == "side":
        # Quantities of 1 and −1 are sides only beside other quantities.
        sized = (VOCABULARY.is_called(x, "quantity") for x in table.header)
        is_size = VOCABULARY.is_called(table.header[column], "quantity") and sum(sized) == 1
        is_size = is_size and any(numbers.roughly(x) for x in cells)
        return bool(cells) and not is_size and all(map(products.side_of, cells))
    if role == "right":
        return bool(cells) and all(products.described(x).right for x in cells)
    if role == "instrument":
        return not set(map(squeezed, cells)) <= products.ACCOUNT_TYPES
    if role == "category":
        # A bare "category" is as often the user's own grouping.
        is_bare = squeezed(table.header[column]) == "category"
        return not is_bare or any(products.described(x).right for x in cells)
    if role == "weights":
        return any(len(split_list(x)) > 1 for x in cells)
    if role in ("strike", "spot", "volatility", "quantity"):
        return any(numbers.roughly(x) is not None for x in cells)
    return bool(cells)


def _find_symbols(columns: Columns) -> None:
    """Take the symbols from an "Instrument" that names no products, or else from a "Name"."""
    places, table = columns.places, columns.table
    for role in ("instrument", "description"):
        for i in places.get(role, ()):
            if role == "description" or not _names_products(filled(table, i)):
                places["symbol"] = [i]
                places[role].remove(i)
                if not places[role]:
                    del places[role]
                return


def _names_products(cells: set[str]) -> bool:
    """Tell whether at least half of the cells are known products."""
    return 2 * sum(products.described(x).is_known for x in cells) >= len(cells)


def _is_multiplied(columns: Columns) -> bool:
    """Tell whether the quantity is already a count of contracts, given beside it, times a size."""
    if not {"quantity", "multiplier"} <= columns.places.keys():
        return False
    for i in columns.unknown:
        if VOCABULARY.is_called(columns.table.header[i], "quantity"):
            cells = columns.cells("quantity"), columns.table.column(i), columns.cells("multiplier")
            rows = [list(map(numbers.roughly, row)) for row in zip(*cells, strict=True)]
            checks = {
                row: abs(q) == abs(n * m)
                for row, (q, n, m) in zip(columns.table.rows, rows, strict=True)
                if q and n and m and m != 1
            }
            if any(checks.values()):
                for row in (row for row, holds in checks.items() if not holds):
                    cause = f"unlike other rows', it is not {columns.table.title(i)} × multiplier"
                    raise columns.table.error(cause, row, columns.title("quantity"))
                return True
    return False


def number_cells(columns: Columns) -> Iterator[str]:
    """Yield the cells that show the file's decimal mark."""
    yield from columns.cells(*NUMBERS)
    for cell in set(columns.cells(*LISTS)):
        yield from split_list(cell) if "|" in cell or ";" in cell else [cell]


def mentions(columns: Columns, settings: Settings) -> list[str]:
    """Return whatever the rows may mean as an asset's name, in their order."""
    renamed = {old.casefold(): new for old, new in settings.names.items()}
    found: dict[str, None] = {}
    for role in NAMING:
        for cell in dict.fromkeys(columns.cells(role)):
            if contract := symbols.parse(cell) or symbols.in_words(cell, settings.date_order):
                found |= dict.fromkeys(symbols.stems(contract.root))
            elif role != "description":
                found |= dict.fromkeys([cell, *split_list(cell, "|;,")])
    return [renamed.get(name.casefold(), name) for name in found if name]
