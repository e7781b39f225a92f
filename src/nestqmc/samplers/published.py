"""Read nets and lattices from the plain-text files in which they are shared."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.samplers import directions
from nestqmc.samplers.digital_net import COLUMNS, DIGITS, DigitalNet
from nestqmc.samplers.lattice import Lattice
from nestqmc.samplers.rows import MAX_DIM, Row, quoted, read_rows

# Some of LDData's files say "dnetup", and hold the same numbers as their "dnet" versions.
_FORMATS = {name: name for name in ("dnet", "lattice", "sobol", "soboljk")} | {"dnetup": "dnet"}
_REFUSED = {
    "plattice": "a polynomial lattice rule; save its matrices in the dnet format",
    "shiftmod1": "a shift, not a point set",
    "dshift": "a digital shift, not a point set",
    "lmscramble": "a matrix scramble, not a point set",
    "nuscramble": "a nested scramble, not a point set",
}
# How LatNet Builder's comments begin.
_LATNET_TITLES = {
    "parameters for a digital net in base 2": "dnet",
    "parameters for a lattice rule": "lattice",
    "parameters for sobol points, in jk format": "soboljk",
    "parameters m_{j,c} for sobol points": "sobol",
    "initial direction numbers": "sobol",
}
_JOE_KUO_TITLES = ["d", "s", "a", "m_i"]
# Published nets have up to 64, and interlacing multiplies that.
_MAX_DIGITS = 256
# `Lattice` computes in 32 bits.
_MAX_LATTICE_POINTS = 2**32


def read_sampler(path: str | os.PathLike[str], **options: Any) -> DigitalNet | Lattice:
    """Read a digital net or a lattice in base 2 from a text file.

    Parameters
    ----------
    path : str or path
        A file in the `dnet`, `lattice`, `sobol` or `soboljk` format of QMCPy's LDData, one of
        Joe and Kuo's files of direction numbers, or LatNet Builder's output. The content tells
        which.
    **options
        Passed to `DigitalNet` or `Lattice`. A lattice's `max_points` is at most the file's size.

    Returns
    -------
    DigitalNet or Lattice

    Raises
    ------
    ValueError
        If the file is damaged or of another kind. The message names the line.

    Warns
    -----
    RuntimeWarning
        If the file has no last line end, and its last number may have lost digits.
    """
    _checks.instance("path", path, str, os.PathLike)
    comments, rows = read_rows(Path(path))
    titled = rows[0].text.lower().split() == _JOE_KUO_TITLES
    if not (kind := _declared(comments)) and not titled and (kind := _built_by_latnet(comments)):
        rows, order = _as_lddata(kind, rows)
        options = ({"order": order} if order > 1 else {}) | options
    if titled and kind in (None, "sobol", "soboljk"):
        if len(rows) == 1:
            raise rows[0].error("the file ends before any direction numbers")
        kind, rows = "soboljk", rows[1:]
    kind = kind or _inferred(rows)
    if kind == "lattice":
        vector, size = _lattice(rows)
        size = _checks.integer("max_points", options.pop("max_points", size), high=size)
        return Lattice(vector, max_points=size, **options)
    read = {
        "dnet": _net,
        "sobol": directions.without_polynomials,
        "soboljk": directions.with_polynomials,
    }[kind]
    return DigitalNet(_matrices(read(rows)), **options)


def _declared(comments: list[Row]) -> str | None:
    """Return the format that an opening comment names, if any does."""
    for comment in comments:
        text = comment.text.lower()
        if (word := re.split(r"\W", text, maxsplit=1)[0]) in _REFUSED:
            raise comment.error(f"a {word} file holds {_REFUSED[word]}")
        # The name must stand alone, since a dnet file may well open with "Sobol points".
        if text in _FORMATS:
            return _FORMATS[text]
    return None


def _built_by_latnet(comments: list[Row]) -> str | None:
    """Return the format of LatNet Builder's that an opening comment describes, if any does."""
    for comment in comments:
        if (text := comment.text.lower()).startswith("parameters for a polynomial lattice"):
            raise comment.error(f"the file holds {_REFUSED['plattice']}")
        if kinds := [kind for start, kind in _LATNET_TITLES.items() if text.startswith(start)]:
            return kinds[0]
    return None


def _as_lddata(kind: str, rows: list[Row]) -> tuple[list[Row], int]:
    """Return LatNet Builder's rows as LDData would have them, and the order of interlacing."""
    # It never ends the last line, so that is no sign of a file that was cut off.
    rows = [*rows[:-1], replace(rows[-1], open_ended=False)]
    size = next((k for k, row in enumerate(rows) if len(row.numbers()) > 1), len(rows))
    # The first row of direction numbers is a single 1.
    header, order = rows[: max(size - (kind == "sobol"), 0)], 1
    if kind == "lattice" or not header or (kind == "dnet" and size == 4):
        return rows, order
    count, rest = header[0], rows[len(header) :]
    if len(header) > 3:
        order, count = header[1].single("the interlacing factor", 1), header[2]
        if count.single("the components") != order * header[0].single("the dimensions"):
            raise count.error("the components must be the dimensions times the interlacing factor")
    if kind != "dnet":
        # The first dimension has no row.
        return _body([count, *rest], 0, count)[1:], order
    if len(rest) == 3 * count.single("the number of dimensions"):
        # The original matrices, and those that scramble them, come before their products.
        rest = rest[-len(rest) // 3 :]
    _header(header, 3)
    return [replace(count, text="2"), count, *header[-2:], *rest], order


def _inferred(rows: list[Row]) -> str:
    """Tell the format from how many numbers its first rows hold."""
    match [len(row.numbers()) for row in rows[:5]]:
        case [1, 1, 1, 1, columns] if columns > 1:
            return "dnet"
        case [1, 1, *rest] if set(rest) == {1}:
            return "lattice"
        case [1, 2, *_]:
            return "sobol"
        case [4, 5, *_] | [4, 4, *_]:
            return "soboljk"
        case [2, 2, *_]:
            raise rows[0].error(
                "a numbered generating vector does not give its number of points; "
                "pass its second column to Lattice, with max_points"
            )
    raise rows[0].error(
        f"cannot tell the format from {quoted(rows[0].text)} and what follows; name it on the "
        "first line, as '# dnet', '# lattice', '# sobol' or '# soboljk'"
    )


def _body(rows: list[Row], header: int, count: Row) -> list[Row]:
    """Return the rows after the header, of which `count` says how many there are."""
    dim = count.single("the number of dimensions", 1, MAX_DIM)
    body, claim = rows[header:], f"the {dim} dimensions that line {count.line} gives"
    if len(body) < dim:
        raise rows[-1].error(f"the file ends after {len(body)} of {claim}")
    if len(body) > dim:
        # Stray text deserves its own message.
        body[dim].numbers()
        raise body[dim].error(f"the file goes on to {len(body)} rows, past {claim}")
    return body


def _header(rows: list[Row], size: int) -> list[Row]:
    if len(rows) < size:
        raise rows[-1].error(f"the file ends within its header of {size} numbers")
    return rows[:size]


def _lattice(rows: list[Row]) -> tuple[list[int], int]:
    """Return the generating vector and the number of points."""
    count, points = _header(rows, 2)
    size = points.single("the lattice's number of points", 2, _MAX_LATTICE_POINTS)
    if size & (size - 1):
        raise points.error(f"the lattice's number of points must be a power of two, not {size}")
    vector = []
    for row in _body(rows, 2, count):
        entry = row.single("an entry of the generating vector")
        if entry >= size or not entry & 1:
            raise row.error(f"an entry must be odd and below the {size} points, not {entry}")
        vector.append(entry)
    rows[-1].warn_if_cut(size)
    return vector, size


def _net(rows: list[Row]) -> Array:
    """Return the columns of a dnet file, with the leading digit as the top of 32 bits."""
    base, count, extent, precision = _header(rows, 4)
    if (radix := base.single("the base")) != 2:
        raise base.error(f"only nets in base 2 can be read, not base {radix}")
    size = extent.single("the number of columns or points", 1)
    digits = precision.single("the number of digits", 1, _MAX_DIGITS)
    body = _body(rows, 4, count)
    # The specification gives the number of columns, and LDData's own files the number of points.
    width = len(body[0].numbers())
    if size not in (width, 1 << width):
        raise body[0].error(
            f"the matrix has {width} columns, but line {extent.line} gives {size}, "
            f"which is neither {width} nor 2^{width}"
        )
    if width > digits:
        raise precision.error(f"{digits} digits are too few for matrices of {width} columns")
    columns = np.empty((len(body), min(width, COLUMNS)), np.uint32)
    longest = 0
    for index, row in enumerate(body):
        if len(numbers := row.numbers()) != width:
            raise row.error(f"expected {width} columns, not {len(numbers)}")
        if (longest := max(longest, max(numbers).bit_length())) > digits:
            raise row.error(
                f"{max(numbers)} has more than the {digits} binary digits "
                f"that line {precision.line} gives"
            )
        columns[index] = [number << DIGITS >> digits for number in numbers[:COLUMNS]]
    if longest < digits:
        raise precision.error(
            f"no column has more than {longest} of these {digits} binary digits, "
            "so every point would lie below 1/2"
        )
    if width <= COLUMNS:
        rows[-1].warn_if_cut(1 << digits)
    return columns


def _matrices(columns: Array) -> Array:
    """Unpack columns into zeros and ones, (dim, digits, columns)."""
    octets = columns.astype(">u4").view(np.uint8).reshape(*columns.shape, -1)
    return np.unpackbits(octets.swapaxes(1, 2), axis=1)
