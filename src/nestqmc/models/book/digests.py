"""What identifies a book's inputs to a checkpoint. The text that is hashed must never change."""

import dataclasses
import hashlib
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from nestqmc._types import Array
from nestqmc.models.book.instruments import Asset, Position

# Release 1.0's positions did not have these.
_LATER_FIELDS = ("volatility", "price")


def digests_of(
    assets: Sequence[Asset],
    positions: Sequence[Position],
    correlation: Array,
    settings: tuple[object, ...],
) -> tuple[str, str]:
    """Return the digest but for another machine's rounding, and version 1's, to the last bit."""
    market = [(a.spot, a.volatility, a.drift, a.dividend) for a in assets]
    # Estimated inputs differ in their last bits between machines.
    rounded = [np.array(x, np.float32) + np.float32(0) for x in (market, correlation.round(9))]
    rough = (
        [f"({[asset.name for asset in assets]!r}, ["],
        _listed(map(_terms, positions)),
        [f"], {settings!r})"],
    )
    exact = (
        ["(["],
        _listed(map(_as_given, assets)),
        ["], ["],
        _listed(map(_as_given, positions)),
        [f"], {repr(settings)[1:]}"],
    )
    return _hashed(rough, rounded), _hashed(exact, [correlation])


def _hashed(texts: Iterable[Iterable[str]], arrays: Iterable[Array]) -> str:
    # In pieces, since a large book's whole text would take tens of megabytes.
    digest = hashlib.sha256()
    for text in itertools.chain(*texts):
        digest.update(text.encode())
    for array in arrays:
        digest.update(array.tobytes())
    return digest.hexdigest()


def _listed(texts: Iterable[str]) -> Iterator[str]:
    return (", " * bool(k) + text for k, text in enumerate(texts))


def _values(item: Asset | Position) -> dict[str, object]:
    return {field.name: getattr(item, field.name) for field in dataclasses.fields(item)}


def _terms(position: Position) -> str:
    return repr([pair for pair in _values(position).items() if pair[1] is not None])


def _as_given(item: Asset | Position) -> str:
    """Return the repr with any NumPy values as they came."""
    values = _values(item) | getattr(item, "_given", {})
    kept = (pair for pair in values.items() if pair[0] not in _LATER_FIELDS or pair[1] is not None)
    return f"{type(item).__qualname__}({', '.join(f'{name}={x!r}' for name, x in kept)})"
