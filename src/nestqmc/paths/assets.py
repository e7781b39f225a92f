"""Put the labelled arguments of a process, and of its payoff, in one order."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from nestqmc import _labels
from nestqmc.paths.coefficients import as_given


def noise_names(noises: int) -> list[str]:
    """Return the labels of Brownian motions that belong to no asset."""
    return [f"W{i + 1}" for i in range(noises)]


def in_one_order(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the labelled ones among a process's arguments, in the order of the first of them."""
    labels = {k: found for k, x in arguments.items() if (found := _labels.labels_of(x)) is not None}
    matched: dict[str, Any] = {}
    noises = noise_names(len(labels.get("correlation", ())))
    if noises and set(labels["correlation"]) == set(noises) != set(labels.get("initial", ())):
        del labels["correlation"]
        matrix = _labels.square("correlation", arguments["correlation"], noises, "its index")
        matched["correlation"] = tuple(matrix)
    if not labels:
        return matched
    owner, wanted = next(iter(labels.items()))
    for name in labels:
        read = _labels.square if name == "correlation" else _labels.vector
        matched[name] = read(name, arguments[name], wanted, owner)
    others = [name for name, found in labels.items() if found != wanted]
    if owner != "initial" and others and np.ndim(arguments["initial"]):
        raise ValueError(
            f"{owner} and {others[0]} list the assets in different orders, so initial could follow "
            "either; give initial labels too"
        )
    return matched


def asset_labels(process: Any) -> _labels.Labels | None:
    """Return the labels of a process's components, if any of its arguments gave them."""
    given = map(as_given, vars(process).values())
    return next((x.labels for x in given if isinstance(x, _labels.Labelled)), None)
