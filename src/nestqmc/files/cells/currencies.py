"""Recognise currencies by their signs and codes."""

import re

from nestqmc.files.cells.words import vocabulary

CODES = vocabulary(
    """AED ARS AUD BRL CAD CHF CLP CNH CNY COP CZK DKK EUR GBP GBX HKD HUF IDR ILS INR JPY KRW MXN
    MYR NOK NZD PHP PLN RON RUB SAR SEK SGD THB TRY TWD USD VND ZAR"""
)
_SIGNS = {
    **{"US$": "USD", "CA$": "CAD", "C$": "CAD", "AU$": "AUD", "A$": "AUD", "NZ$": "NZD"},
    **{"HK$": "HKD", "S$": "SGD", "R$": "BRL", "€": "EUR", "£": "GBP", "₹": "INR", "₩": "KRW"},
    **{"₽": "RUB", "₪": "ILS", "₺": "TRY", "zł": "PLN", "Kč": "CZK", "Fr.": "CHF", "GBp": "GBX"},
    **{"￥": "¥", "kr.": "kr"},
}
_SHARED = {
    "$": vocabulary("USD CAD AUD NZD HKD SGD TWD MXN ARS CLP COP"),
    "¥": vocabulary("JPY CNY CNH"),
    "kr": vocabulary("DKK NOK SEK"),
}
_ALL = sorted([*_SIGNS, *_SHARED, *CODES], key=lambda sign: (-len(sign), sign))
SIGN = re.compile("|".join(map(re.escape, _ALL)))


def named(text: str) -> str:
    """Return the code for a sign, unless several currencies share it. Pence are not pounds."""
    return _SIGNS.get(text) or (text if text in _SHARED else text.upper())


def of_amount(cell: str) -> str:
    """Return the currency that an amount is written with, if any."""
    return named(found[0]) if (found := SIGN.search(cell)) else ""


def agree(one: str, other: str) -> bool:
    """Tell whether two signs or codes can be the same currency."""
    return one == other or one in _SHARED.get(other, ()) or other in _SHARED.get(one, ())
