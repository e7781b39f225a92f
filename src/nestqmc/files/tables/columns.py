"""Give each column its role, by the names that it usually has or as the user says."""

import difflib
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from nestqmc import _checks
from nestqmc.files.cells import currencies
from nestqmc.files.cells.words import is_missing, squeezed, tidy
from nestqmc.files.notes import Notes, some
from nestqmc.files.tables.table import Table

IGNORE = "ignore"
# A note on a header that leaves its meaning alone, as in "Strike ($)" or "Expiry (mm/dd/yyyy)".
_UNIT = re.compile(r"(in)?(years?|yrs?|y|pa|annual(i[sz]ed)?|decimal|[dmy]{6,9}|)")
_PERCENT = re.compile(r"(\bin )?(%|(?<![a-z])(pct|percent)\b)", re.IGNORECASE)
# From this likeness on, an unknown name is taken for a slip of the pen.
_MISSPELT = 0.7
# A warning names this many columns; a broker's export has up to about as many.
_LISTED = 20
# The rank of the role that the user gives a column, ahead of all its names.
_CHOSEN = -1


class Meaning(NamedTuple):
    """A role that a name may have, its rank among that role's names, and if it has others too."""

    role: str
    rank: int
    vague: bool


@dataclass(frozen=True)
class Vocabulary:
    """The names of one kind of table's columns, squeezed, with the likeliest first.

    A name after the "/" has other meanings too, and gives way to any before it. `key` is the TOML
    table that maps these columns. Several columns may share a `shared` role; for a `ranked` one,
    the likeliest serves. `rates` may be in percent.
    """

    key: str
    names: Mapping[str, str]
    shared: Collection[str] = ()
    ranked: Collection[str] = ()
    rates: Collection[str] = ()
    _index: dict[str, list[Meaning]] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        for role, text in self.names.items():
            names = text.split()
            for rank, name in enumerate(names):
                self._index.setdefault(name, []).append(Meaning(role, rank, "/" in names[:rank]))

    def meanings(self, header: str) -> list[Meaning]:
        """Return the roles that a header may have."""
        text, percent = _PERCENT.subn("", header)
        found = self._index.get(squeezed(text), [])
        if not found and (split := re.fullmatch(r"([^([]*)[([](.*)[)\]] ?", text)):
            note = squeezed(split[2])
            same = {x.role for x in self._index.get(note, [])}
            neutral = _UNIT.fullmatch(note) or note.upper() in currencies.CODES
            found = self._index.get(squeezed(split[1]), [])
            found = [x for x in found if neutral or x.role in same]
        return [x for x in found if not percent or x.role in self.rates]

    def is_called(self, header: str, role: str) -> bool:
        """Tell whether a header is one of a role's names."""
        return any(x.role == role for x in self.meanings(header))

    def checked(self, mapped: Mapping[str, str], path: Path) -> dict[str, str]:
        """Return the user's roles by header, from the TOML file at `path`."""
        roles = (*self.names, IGNORE)
        try:
            return {x: _checks.choice("role", y.lower(), roles) for x, y in mapped.items()}
        except ValueError as error:
            raise ValueError(f'{path}: [{self.key}] takes "Header" = "role": {error}') from None

    def roles(self, cells: list[str], mapped: Mapping[str, str]) -> list[set[str]]:
        """Return the roles that each cell could give its column, for the cells that give any."""
        chosen = {header.casefold(): {role} for header, role in mapped.items()}
        roles = (
            chosen.get(cell.casefold()) or {x.role for x in self.meanings(cell)} for cell in cells
        )
        return list(filter(None, roles))


@dataclass
class Columns:
    """The places of a table's columns by role, and those of the columns that have none."""

    table: Table
    vocabulary: Vocabulary
    places: dict[str, list[int]]
    unknown: list[int]

    def title(self, role: str) -> str:
        """Return the header of a role's column, or else the role."""
        return self.table.title(self.places[role][0]) if role in self.places else role

    def cells(self, *roles: str) -> list[str]:
        """Return all the cells that have these roles."""
        places = (i for role in roles for i in self.places.get(role, ()))
        return [cell for i in places for cell in self.table.column(i)]

    def in_percent(self, role: str) -> bool:
        """Tell whether a role's header says that it is in percent."""
        return bool(_PERCENT.search(self.title(role)))

    def refusal(self, column: int, cause: str, role: str) -> ValueError:
        """Return the error for a column that cannot safely be ignored."""
        title = self.table.title(column)
        return self.table.error(
            f'{cause} Under [{self.vocabulary.key}] in the TOML file, write "{title}" = "{role}" '
            f'if it is that, or "{title}" = "{IGNORE}"',
            self.table.header_row,
        )

    def check_spelling(self, column: int, roles: Collection[str]) -> None:
        """Refuse a column whose name is nearly that of one of these roles, if it is absent."""
        name, absent = self.table.header[column], [x for x in roles if x not in self.places]
        for near in difflib.get_close_matches(name.casefold(), absent, 1, _MISSPELT):
            raise self.refusal(column, f"unknown column {name!r}. Did you mean {near!r}?", near)

    def warn_of_unknown(self, notes: Notes, used: str = "") -> None:
        """Name the columns that have no role, but for one that is `used`, or numbers the rows."""
        header = self.table.header
        titles = [header[i] or f"{i + 1} (no header)" for i in self.unknown if i or header[i]]
        if titles := [x for x in titles if x.casefold() != tidy(used).casefold()]:
            notes.warn(self.table.name, f"ignoring the column {some(titles, _LISTED)}")


def filled(table: Table, column: int) -> set[str]:
    """Return the distinct cells of a column that hold something, but for repeats of its header."""
    return {x for x in set(table.column(column)) if not is_missing(x)} - {table.header[column]}


def mostly(table: Table, column: int, test: Callable[[str], object]) -> bool:
    """Tell whether at least half of a column's filled cells pass a test."""
    counts = Counter(x for x in table.column(column) if not is_missing(x))
    return bool(counts) and 2 * sum(n for x, n in counts.items() if test(x)) >= counts.total()


def assign(
    table: Table,
    vocabulary: Vocabulary,
    mapped: Mapping[str, str],
    notes: Notes,
    fits: Callable[[str, bool, int], bool] = lambda role, vague, column: True,
) -> Columns:
    """Give the columns their roles. `fits` tells if a column's cells bear out its name."""
    columns = Columns(table, vocabulary, {}, [])
    titles = [table.title(i).casefold() for i in range(len(table.header))]
    chosen = {header.casefold(): role for header, role in mapped.items()}
    with table.at(table.header_row):
        for header in chosen:
            _checks.choice(f"column under [{vocabulary.key}]", header, titles)
    claims: dict[str, list[tuple[int, int, bool]]] = {}
    for i, header in enumerate(table.header):
        meanings = (x for x in vocabulary.meanings(header) if fits(x.role, x.vague, i))
        if chosen.get(titles[i]) == IGNORE:
            notes.tell(table.name, f"the column {table.title(i)} is ignored, as asked")
        elif titles[i] in chosen:
            claims.setdefault(chosen[titles[i]], []).append((_CHOSEN, i, False))
        elif meaning := next(meanings, None):
            claims.setdefault(meaning.role, []).append((meaning.rank, i, meaning.vague))
        elif header or filled(table, i):
            columns.unknown.append(i)
    for role, rivals in claims.items():
        _settle(columns, role, rivals)
    columns.unknown.sort()
    return columns


def _settle(columns: Columns, role: str, rivals: list[tuple[int, int, bool]]) -> None:
    """Give a role to the likeliest of its rivals, (rank, column, vague), unless that is a guess."""
    table, vocabulary = columns.table, columns.vocabulary
    (rank, first, _), *others = sorted(rivals)
    columns.places[role] = [first]
    for other_rank, i, vague in others:
        title = table.title(i).casefold()
        if other_rank == rank <= 0 and title == table.title(first).casefold():
            raise table.error(f"the column {title!r} appears twice", table.header_row)
        if role in vocabulary.shared:
            columns.places[role].append(i)
            continue
        # Only the user's choice, or the role's own name, overrules another clear name.
        settled = rank < min(other_rank, 1) or vague or role in vocabulary.ranked
        if not settled and table.column(i) != table.column(first):
            cause = f"{table.title(first)!r} and {table.title(i)!r} could each be the {role}."
            raise columns.refusal(i, cause, role)
        columns.unknown.append(i)
