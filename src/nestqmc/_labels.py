"""Match labelled inputs by their labels: pandas objects, known by their attributes, and dicts."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

from nestqmc import _checks

Labels = tuple[Hashable, ...]


class Labelled(tuple[Any, ...]):
    """A vector, or a square matrix's rows, that reads as plain numbers but keeps its labels."""

    labels: Labels


def labelled(values: Iterable[Any], labels: Iterable[Hashable]) -> Labelled:
    """Return the values with their labels."""
    made = Labelled(values)
    made.labels = tuple(labels)
    return made


def labels_of(value: Any) -> Labels | None:
    """Return the labels of a vector's entries or a matrix's rows, if it has any."""
    if isinstance(value, Labelled):
        return value.labels
    if isinstance(value, Mapping):
        return tuple(value)
    return tuple(value.index) if hasattr(value, "to_dict") else None


def order(name: str, labels: Labels, wanted: Sequence[Hashable], owner: str) -> list[int]:
    """Return where each of `owner`'s labels stands among those of the argument `name`."""
    places = {label: i for i, label in enumerate(labels)}
    if len(places) < len(labels):
        raise ValueError(f"{name} repeats a label")
    if len(labels) == len(wanted):
        if places.keys() == set(wanted):
            return [places[label] for label in wanted]
        # pandas numbers what was given no labels.
        if labels == tuple(range(len(labels))) and not any(isinstance(x, Integral) for x in wanted):
            return list(range(len(labels)))
    missing = [f"it lacks {x!r}" for x in wanted if x not in places]
    spare = [f"it also has {x!r}" for x in labels if x not in wanted]
    reason = " and ".join(missing[:1] + spare[:1]) or "their numbers differ"
    raise ValueError(f"{name} must have the labels of {owner}, but {reason}")


def vector(name: str, value: Any, wanted: Sequence[Hashable], owner: str) -> Labelled:
    """Return a labelled vector in the order of `wanted`."""
    if hasattr(value, "columns"):
        raise ValueError(f"{name} cannot be a DataFrame; give a Series, or an array without labels")
    labels, items = labels_of(value), list(value.values() if isinstance(value, Mapping) else value)
    assert labels is not None
    return labelled((_checks.plain(items[i]) for i in order(name, labels, wanted, owner)), wanted)


def square(name: str, value: Any, wanted: Sequence[Hashable], owner: str) -> Labelled:
    """Return a labelled matrix with its rows and its columns in the order of `wanted`."""
    labels = labels_of(value)
    assert labels is not None
    if isinstance(value, Mapping) and all(labels_of(row) is not None for row in value.values()):
        rows = [vector(f"row {key!r} of {name}", row, wanted, owner) for key, row in value.items()]
        matrix = _checks.reals(name, rows)
    elif hasattr(value, "columns") or isinstance(value, Labelled):
        columns = tuple(getattr(value, "columns", labels))
        matrix = _checks.reals(name, value)
        matrix = matrix[:, order(f"each row of {name}", columns, wanted, owner)]
    else:
        raise ValueError(f"{name} must have labels on both its rows and its columns, or on neither")
    return labelled(map(tuple, matrix[order(name, labels, wanted, owner)].tolist()), wanted)
