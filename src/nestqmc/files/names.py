"""Match an asset's name between files that spell it differently."""

import re
import unicodedata
from collections.abc import Iterable

from nestqmc.files.cells import symbols

# Stooq and Bloomberg add the country, which brokers there leave out.
_DECORATION = re.compile(r"^[$^.]|(\.us| us equity| us| index)$|[\0\s./_*-]")
# Other suffixes of this length mark warrants, units, rights and preferred shares.
_EXCHANGE = re.compile(
    r"^[A-Z]+:|[. :](?!(W[ST]?|UN?|RT?|PR?|C)$)[A-Z]{1,2}( Equity)?$|(?<=[A-Z])[a-z]$"
)


def loosely(name: str) -> str:
    """Return what BRK.B, BRK/B, brk-b.us and BRKB have in common."""
    if symbols.is_future(name):
        return name
    return _DECORATION.sub("", unicodedata.normalize("NFKC", name).casefold())


def without_exchange(name: str) -> str:
    """Return what VOD.L, VOD LN and LSE:VOD have in common."""
    return loosely(_EXCHANGE.sub("", name))


class Names:
    """Finds a name in any letter case, or else the only one that differs by its punctuation."""

    def __init__(self, names: Iterable[str]) -> None:
        self.exact = {name.casefold(): name for name in names}
        self._loose: dict[str, str | None] = {}
        for name in self.exact.values():
            key = loosely(name)
            self._loose[key] = None if key in self._loose or not key else name

    def find(self, text: str) -> str | None:
        """Return the name as it was given here, if there is one."""
        return self.exact.get(text.casefold()) or self._loose.get(loosely(text))
