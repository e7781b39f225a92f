"""Collect what a reader assumed or skipped, so that the user hears of each thing once."""

from collections.abc import Collection
from dataclasses import dataclass, field

from nestqmc import _text

# A sentence names this many rows or assets, and counts the rest.
_NAMED = 5


@dataclass
class Notes:
    """Sentences about files, each with the rows that it holds for."""

    _rows: dict[tuple[str, str, bool], list[int]] = field(default_factory=dict)

    def tell(self, file: str, message: str, row: int = 0) -> None:
        """Note something that cannot be wrong without the user seeing it."""
        self._rows.setdefault((file, message, False), []).append(row)

    def warn(self, file: str, message: str, row: int = 0) -> None:
        """Note something that could change the result."""
        self._rows.setdefault((file, message, True), []).append(row)

    def sentences(self, only_warnings: bool = False) -> list[str]:
        """Return the notes, safe to print."""
        lines = []
        for (file, message, is_warning), places in self._rows.items():
            if is_warning or not only_warnings:
                rows = [str(row) for row in dict.fromkeys(places) if row]
                where = f", row{'s' * (len(rows) > 1)} {some(rows)}" if rows else ""
                lines.append(_text.printable(f"{file}{where}: {message}"))
        return lines


def some(names: Collection[str], most: int = _NAMED, between: str = ", ") -> str:
    """List the first few names."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return between.join(list(names)[:most]) + rest
