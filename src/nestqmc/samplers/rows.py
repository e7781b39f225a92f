"""Rows of whole numbers in a text file, with errors that name the line."""

from dataclasses import dataclass
from pathlib import Path

from nestqmc import _checks, _text

# Six times as many as Joe and Kuo publish. A dimension takes a few kB while it is read.
MAX_DIM = 2**17
# Leaves room for a comment and blank lines beside each dimension.
_MAX_LINES = 4 * MAX_DIM
# Holds 64 columns of 256 binary digits.
_MAX_WIDTH = 8192
# 2²⁵⁶ has 78 decimal figures.
_MAX_FIGURES = 78
# A message quotes this many characters of the file.
_SHOWN = 30


@dataclass(frozen=True, slots=True)
class Row:
    """A line that holds more than a comment.

    Attributes
    ----------
    path, line : Path, int
        Where it is, counting from 1.
    text : str
        What comes before any comment.
    open_ended : bool
        The file stops right after its last character, as a file that was cut off does.
    """

    path: Path
    line: int
    text: str
    open_ended: bool = False

    def error(self, reason: str) -> ValueError:
        """Return an error that names this line."""
        return ValueError(f"{self.path}, line {self.line}: {reason}")

    def numbers(self) -> list[int]:
        """Return the row's whole numbers."""
        words = self.text.split()
        # `int` alone would also take signs, underscores and the digits of other scripts.
        joined = "".join(words)
        if not (joined.isascii() and joined.isdigit()):
            word = next(word for word in words if not (word.isascii() and word.isdigit()))
            raise self.error(f"expected a whole number in plain digits, not {quoted(word)}")
        if len(longest := max(words, key=len)) > _MAX_FIGURES:
            raise self.error(f"{quoted(longest)} has more than {_MAX_FIGURES} figures")
        return list(map(int, words))

    def single(self, name: str, low: int = 0, high: int | None = None) -> int:
        """Return the row's only number, which must lie within [low, high]."""
        value, *others = self.numbers()
        if others:
            raise self.error(f"expected {name} alone, not {1 + len(others)} numbers")
        try:
            return _checks.integer(name, value, low, high)
        except ValueError as error:
            raise self.error(str(error)) from None

    def warn_if_cut(self, bound: int) -> None:
        """Warn if the file may have stopped within the last number, which is below `bound`."""
        # Editors also save whole files without a last line end, so this cannot be an error.
        if self.open_ended and 10 * (last := self.numbers()[-1]) < bound:
            _checks.warn(
                f"{self.path}, line {self.line}: the file stops at {last} with no line end, so "
                "that number may be cut off; if it is whole, end the line"
            )


def quoted(text: str) -> str:
    """Quote the start of a file's text, with control characters escaped."""
    return repr(text[:_SHOWN]) + ("…" if len(text) > _SHOWN else "")


def read_rows(path: Path) -> tuple[list[Row], list[Row]]:
    """Return the comments that open a file, and its rows, of which there is at least one."""
    text = _text.decode(_text.read_bytes(path), path).replace("\u200b", "")
    if (position := text.find("\0")) >= 0:
        row = Row(path, text.count("\n", 0, position) + 1, "")
        raise row.error("this is binary data, not text; if it is an archive, unpack it")
    if text.count("\n") > _MAX_LINES:
        raise ValueError(f"{path} is longer than the limit of {_MAX_LINES} lines")
    comments: list[Row] = []
    rows: list[Row] = []
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        before, _, comment = line.partition("#")
        if content := before.strip():
            open_ended = number == len(lines) and line == before.rstrip()
            rows.append(Row(path, number, content, open_ended))
            if len(content) > _MAX_WIDTH:
                raise rows[-1].error(
                    f"the line is longer than the limit of {_MAX_WIDTH} characters"
                )
        elif not rows and (remark := comment[:_MAX_WIDTH].lstrip("#").strip()):
            comments.append(Row(path, number, remark))
    if not rows:
        raise ValueError(f"{path} holds no numbers")
    return comments, rows
