"""Read the words by which files name a product, its side and its style of exercise."""

import functools
import re
from typing import NamedTuple

from nestqmc.files.cells.words import squeezed, vocabulary, words_of

# Some brokers' "Type" is the kind of account, not of product.
ACCOUNT_TYPES = vocabulary("cash margin short financing loaned")
_LONG = vocabulary(
    "long buy bought purchase purchased reinvest reinvestment b l bot bto btc kauf achat compra"
)
_SHORT = vocabulary("short sell sold sale write written s sh sld sto stc ss verkauf vente venta")
_RIGHTS = {"call": vocabulary("call calls c ce"), "put": vocabulary("put puts p pe")}
_KINDS = {
    "digital": r"digital|binary|cash or nothing",
    "asian": r"asian|average price",
    "basket": r"basket",
    "best_of": r"best ?of",
    "worst_of": r"worst ?of",
    **{f"{a}_and_{b}": rf"{a} ?(and )?{b}" for a in ("down", "up") for b in ("in", "out")},
}
_FAMILIES = {
    "option": r"((equity and index|equity|index|stock|etf|listed) )?(options?|opt)|vanilla",
    "forward": r"(equity )?(forwards?|fwd)",
    "cash": r"cash( (and )?(money market|cash investments|(cash )?equivalents?))?"
    r"|money market( funds?)?|mmf",
    "stock": r"((common|ordinary|preferred) )?(stocks?|shares?)|stk|equity|equities|eq|common"
    r"|etfs?( (and )?closed end funds)?|(mutual |closed end )?funds?|(american )?deposit[ao]ry "
    r"receipts?|adrs?|reits?|index|spot|underlying|aktien?",
}
_EARLY = vocabulary("american amer bermudan bermuda")
_FILLERS = vocabulary("european euro plain barrier listed otc")
# Far more than the products of any one book.
_REMEMBERED = 1024


class Product(NamedTuple):
    """What a cell says of a product. `is_known` tells that it says nothing else."""

    family: str = ""
    kind: str = ""
    right: str = ""
    side: int = 0
    is_american: bool = False
    is_known: bool = False


@functools.lru_cache(_REMEMBERED)
def described(cell: str) -> Product:
    """Read a cell such as "Equity Option", "short put" or "down-and-out call"."""
    text = " ".join(words_of(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", cell)))
    kind, text = _taken(_KINDS, text)
    family, text = _taken(_FAMILIES, text)
    words = set(text.split())
    rights = [right for right, names in _RIGHTS.items() if words & names]
    # A lone S or B could as well be a stock or a bond.
    sides = {side_of(word) for word in words if len(word) > 2} - {0}
    rest = {word for word in words if len(word) <= 2 or not side_of(word)}
    rest -= _RIGHTS["call"] | _RIGHTS["put"] | _EARLY | _FILLERS
    is_known = not rest and len(rights) < 2 and len(sides) < 2 and bool(family or kind or words)
    if not is_known:
        return Product(is_american=bool(words & _EARLY))
    return Product(family, kind, "".join(rights), sum(sides), bool(words & _EARLY), True)


def _taken(patterns: dict[str, str], text: str) -> tuple[str, str]:
    """Return the first name whose pattern occurs, and the text without it."""
    for name, pattern in patterns.items():
        rest, count = re.subn(rf"\b({pattern})\b", " ", text)
        if count:
            return name, rest
    return "", text


@functools.lru_cache(_REMEMBERED)
def side_of(cell: str) -> int:
    """Return 1 for long, −1 for short, and 0 for a cell that says neither."""
    if cell in ("+", "+1", "1", "-1", "−1"):
        return 1 if cell[0] in "+1" else -1
    words = words_of(cell)
    if words[1:] not in (
        [],
        ["to", "open"],
        ["to", "close"],
        ["to", "cover"],
        ["short"],
        ["shares"],
    ):
        return 0
    first = re.sub("(to(open|close)|(?<=sell)short)$", "", "".join(words[:1]))
    return (first in _LONG) - (first in _SHORT)


def is_early(style: str) -> bool:
    """Tell whether a cell in a column of styles allows exercise before maturity."""
    return squeezed(style) == "a" or described(style).is_american
