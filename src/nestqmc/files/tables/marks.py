"""Settle the decimal mark of each of a book's tables, from all of them together."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from nestqmc.files.cells import numbers
from nestqmc.files.notes import Notes
from nestqmc.files.tables.table import Source, Table


class _Shown(NamedTuple):
    delimiter: str
    marks: set[str]
    doubtful: str


@dataclass
class Marks:
    """The decimal marks that each table shows, and the one that the user may have `stated`."""

    stated: str
    notes: Notes
    _shown: dict[tuple[Source, int], _Shown] = field(default_factory=dict)

    def observe(self, table: Table, cells: Iterable[str]) -> None:
        """Take the evidence of a table's numbers."""
        cells = list(cells)
        marks = numbers.decimal_marks(cells)
        if not marks and table.delimiter == ";":
            marks = numbers.decimal_marks(cell for row in table.rows.values() for cell in row)
        doubtful = "" if marks else next(filter(numbers.is_either, cells), "")
        self._shown[table.source, table.header_row] = _Shown(table.delimiter, marks, doubtful)

    def of(self, table: Table) -> set[str]:
        """Return the marks that a table may use. Any but a single one leaves 1.000 ambiguous."""
        delimiter, own, doubtful = self._shown[table.source, table.header_row]
        if len(own) == 1:
            return own
        if self.stated or own:
            return set(self.stated) or own
        shown = self._shown.values()
        # Files with one delimiter were saved by one program, so they speak for each other.
        if alike := {mark for x in shown if x.delimiter == delimiter for mark in x.marks}:
            return alike
        others = {mark for x in shown for mark in x.marks}
        # Spreadsheets save semicolons where the decimal mark is a comma, and commas elsewhere.
        if delimiter == ";":
            return others and others | {","}
        if delimiter == "" or (others and delimiter != ","):
            return others
        if doubtful and ("," in others or delimiter != ","):
            self.notes.warn(
                table.name,
                f"{doubtful} is read as {numbers.parse(doubtful, {'.'}):g}; if the decimal mark is "
                'a comma, set decimal = "," in the TOML file',
            )
        return {"."}
