"""Show a table as text, in a notebook, or as a DataFrame."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

# Fits any number to four digits, with its sign and exponent, and a gap.
_WIDTH = 12


@dataclass(frozen=True)
class Page:
    """Some lines, of which the first sums up, and then a table whose first row is its header."""

    lines: Sequence[str]
    table: Sequence[Sequence[str]]

    def text(self) -> str:
        """Return it in columns."""
        first = max(len(row[0]) for row in self.table)
        rows = (
            row[0].rjust(first) + "".join(x.rjust(_WIDTH) for x in row[1:]) for row in self.table
        )
        return "\n".join([*self.lines, *rows])

    def html(self) -> str:
        """Return it for a notebook, whose own style sheet lays it out."""
        (summary, *lines), (header, *rows) = self.lines, self.table
        text = "<br>".join([_tagged("b", [summary]), *map(html.escape, filter(None, lines))])
        body = "".join(f"<tr>{_tagged('td', row)}</tr>" for row in rows)
        table = (
            f"<table><thead><tr>{_tagged('th', header)}</tr></thead><tbody>{body}</tbody></table>"
        )
        return f"<p>{text}</p>" + table * bool(rows)


def aligned(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Lay out text in columns, the first flush left and the others flush right."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in (header, *rows)
    )


def data_frame(columns: Mapping[str, Any]) -> Any:
    """Return the columns as a pandas DataFrame."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_frame needs pandas: pip install pandas") from None
    return pandas.DataFrame(columns)


def _tagged(tag: str, cells: Sequence[str]) -> str:
    return "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells)
