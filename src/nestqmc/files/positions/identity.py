"""Work out which instrument a row holds, and how much of it."""

import functools
import re

from nestqmc.files.cells import currencies, symbols
from nestqmc.files.cells.symbols import Contract
from nestqmc.files.cells.words import quoted, squeezed, suggestion
from nestqmc.files.positions import products
from nestqmc.files.positions.products import Product
from nestqmc.files.positions.terms import Terms, UnsupportedError
from nestqmc.models.book.instruments import INSTRUMENTS, LINEAR, FieldError

_OPTION_WORDS = re.compile(r"\b(call|put)\b", re.IGNORECASE)
_FUND_WORDS = re.compile(r"\b(etf|fund|covered|write|strategy|trust)\b", re.IGNORECASE)
_OTHER_PRODUCTS = re.compile(
    r"\b(fut(ures?)?|forward|fwd|opt(ion)?|warrants?|wts?|bonds?|notes?|swap|cfd)\b", re.IGNORECASE
)
_PRICE = re.compile(r"\$\d")
_COUNTS = ("contracts", "lots", "numberofcontracts", "numcontracts")


def instrument_of(terms: Terms, contract: Contract | None) -> tuple[str, int]:
    """Return the instrument, or nothing if the row does not say, and any side in its words."""
    instrument, side = _instrument(
        terms.cell("instrument") if terms.is_plain("instrument") else "",
        tuple((role, x) for role in ("instrument", "category", "right") for x in terms.all(role)),
        terms.cell("style"),
        contract.right if contract else "",
    )
    if not instrument or (instrument == "stock" and terms.cell("instrument").lower() != "stock"):
        _check_stock(terms, is_said=bool(instrument))
    if contract and instrument == "stock":
        terms.warn("the row spells an option, but says that it is stock, and is read so")
    return instrument, side


@functools.lru_cache
def _instrument(
    own: str, cells: tuple[tuple[str, str], ...], style: str, listed_right: str
) -> tuple[str, int]:
    """Read a row's words. The instrument is empty if they name none."""
    stated = re.sub(r"[\s_-]+", "_", own.lower())
    if stated in LINEAR:
        return stated, 0
    found = [Product(right=listed_right), *(products.described(cell) for _, cell in cells)]
    kind = _only({x.kind for x in found} | {products.described(style).kind})
    right, families = _only({x.right for x in found}), {x.family for x in found}
    is_option = bool(right or kind or "option" in families)
    if is_option and (any(x.is_american for x in found) or products.is_early(style)):
        raise UnsupportedError(
            "the option is American or Bermudan, and the model values only European exercise",
            "style" if products.is_early(style) else "instrument",
            "american",
        )
    for role, cell in cells if stated not in (*INSTRUMENTS, "digital") else ():
        if not products.described(cell).is_known:
            cause = f"{quoted(cell)} is not a product that the model values"
            raise UnsupportedError(cause + _hint(cell), role, cell, "unknown products")
    side = min((x.side for x in found if x.side), default=0)
    if is_option and not right and stated != "digital":
        raise FieldError("the row does not say if the option is a call or a put", "instrument")
    if is_option:
        return "_".join(filter(None, (kind, right or "call"))), side
    return next((x for x in ("forward", "stock") if x in families), ""), side


@functools.lru_cache
def _hint(cell: str) -> str:
    return suggestion(cell, INSTRUMENTS)


def says_stock(terms: Terms) -> bool:
    """Tell whether a row's type is that of a stock."""
    cells = (*terms.all("instrument"), *terms.all("category"))
    return any(products.described(x).family == "stock" for x in cells)


def _only(words: set[str]) -> str:
    if len(words := words - {""}) > 1:
        raise FieldError(f"the row says both {' and '.join(sorted(words))}", "instrument")
    return "".join(words)


def _check_stock(terms: Terms, is_said: bool) -> None:
    """Refuse a row that would pass for stock only because it does not say what it is."""
    if not is_said and terms.is_plain("instrument"):
        raise FieldError("the cell is empty", "instrument")
    has_terms = any(terms.cell(x).strip("$0.,") for x in ("strike", "barrier"))
    if has_terms or (not is_said and terms.cell("maturity").strip("0.,")):
        raise FieldError(
            "the row has a strike or a maturity, but does not say if it is a call, a put or a "
            "forward",
            "instrument",
        )
    for text in () if is_said else terms.all("description"):
        # A fund's name may have these words, but no strike.
        is_fund = _FUND_WORDS.search(text) and not (symbols.size_in(text) or _PRICE.search(text))
        if is_fund and not symbols.resembles_option(text):
            continue
        if _OPTION_WORDS.search(text) or symbols.resembles_option(text):
            cause = f"{quoted(text)} may be an option, but its terms cannot be read"
            raise UnsupportedError(cause, "description", "unknown products")
        if _OTHER_PRODUCTS.search(text) and re.search("[0-9]", text):
            terms.warn("read as stock, though its description suggests another product")


def signed_quantity(terms: Terms, side: int) -> float:
    """Return the quantity, negative for a short position."""
    if (quantity := terms.number("quantity")) is None:
        raise FieldError("the cell is empty", "quantity")
    if currencies.of_amount(cell := terms.cell("quantity")):
        raise FieldError(f"{quoted(cell)} is an amount of money, not a quantity", "quantity")
    if cell.endswith("%"):
        terms.warn("a quantity in percent is read as a fraction of one unit")
    sides = {side} - {0}
    for cell in terms.all("side"):
        if not products.side_of(cell):
            raise FieldError(f"{quoted(cell)} is neither long or buy, nor short or sell", "side")
        sides.add(products.side_of(cell))
    if len(sides) > 1 or (sides == {1} and quantity < 0):
        raise FieldError("the row is both long and short", "side")
    if not sides and quantity > 0 and "side" in terms.columns.places:
        terms.warn("the side is empty, and is taken as long")
    return -abs(quantity) if sides == {-1} else quantity


def counts_units(terms: Terms) -> bool:
    """Tell whether a row gives all its terms in our own format, where a quantity is of units."""
    return terms.is_own and terms.is_plain("strike", "maturity") and bool(terms.cell("strike"))


def multiplier_of(
    terms: Terms, instrument: str, contract: Contract | None, default: float | None
) -> float:
    """Return the units of the underlying in one unit of the quantity."""
    given, is_option = terms.number("multiplier"), instrument not in LINEAR
    if contract and contract.size is not None and not counts_units(terms):
        if given not in (None, contract.size):
            raise FieldError(f"{given:g} is not the symbol's, {contract.size}", "multiplier")
        given = contract.size
    if given is not None and (given or is_option):
        if given <= 0:
            raise FieldError(f"a multiplier must be positive, not {given:g}", "multiplier")
        if instrument == "stock" and given != 1:
            terms.warn("the multiplier is applied to stock too")
        return given
    if not is_option:
        return 1
    if default is not None:
        terms.tell(f"an option's quantity is multiplied by {default:g}, as asked")
        return default
    if contract and not counts_units(terms):
        terms.tell(f"a listed option's symbol implies a multiplier of {symbols.CONTRACT_SIZE}")
        return symbols.CONTRACT_SIZE
    cure = f"set multiplier = {symbols.CONTRACT_SIZE}, or 1, in the TOML file"
    if not terms.is_own and squeezed(terms.columns.title("quantity")) in _COUNTS:
        raise FieldError(f"the size of a contract is not given; {cure}", "quantity")
    if contract or not terms.is_own or "multiplier" in terms.columns.places:
        terms.warn(f"an option's quantity is taken as units, not contracts; to say which, {cure}")
    return 1
