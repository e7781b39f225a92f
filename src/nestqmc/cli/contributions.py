"""Split a book's expected shortfall among groups of its positions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

import nestqmc as nq
from nestqmc import _text
from nestqmc.cli import common
from nestqmc.cli.digits import to_error
from nestqmc.files.book import Book
from nestqmc.models import Model
from nestqmc.models.book.instruments import underlyings
from nestqmc.models.book.model import by_group
from nestqmc.nested.problem import MAX_OUTPUTS

# The parts take a run of their own, on the figures' budget but within these limits. A tolerance
# would not do: a part may be as near to zero as it likes.
_BUDGETS = 2**16, 2**22


def labels(book: Book, by: str) -> list[str]:
    """Return each position's group."""
    if by.strip().casefold() == "underlying":
        held = (set(underlyings(p)) for p in book.positions)
        found = [_text.printable(x.pop()) if len(x) == 1 else "(several)" for x in held]
    else:
        found = [label or "(blank)" for label in book.labels(by)]
    if (count := len(set(found))) > MAX_OUTPUTS:
        raise ValueError(f"--by {by} makes {count} groups, past the limit of {MAX_OUTPUTS}")
    return found


def estimate(
    model: Model,
    groups: Sequence[str],
    levels: Sequence[float],
    budget: float,
    options: dict[str, Any],
) -> list[dict[str, Any]]:
    """Return for each level the groups' parts, largest first, and their total."""
    numbers = {name: k for k, name in enumerate(dict.fromkeys(groups))}
    problem, found = by_group(model, [numbers[name] for name in groups]), []
    for level in levels:
        asked = [nq.ShortfallContribution(level, k) for k in numbers.values()]
        cost = np.clip(budget, *_BUDGETS)
        total, *parts = nq.estimate(
            problem, [nq.ExpectedShortfall(level), *asked], max_cost=cost, **options
        )
        ranked = sorted(zip(numbers, parts, strict=True), key=lambda pair: -pair[1].value)
        rows = [{"group": name} | _figures(x) for name, x in ranked]
        found.append({"level": level, "parts": rows, "total": _figures(total), "cost": total.cost})
    return found


def text(by: str, found: Sequence[dict[str, Any]]) -> str:
    """Return a table for each level."""
    tables = []
    for split in found:
        total, rows = split["total"], []
        for part in (*split["parts"], total | {"group": "total"}):
            value, rmse = (to_error(part[x], part["rmse"]) for x in ("value", "rmse"))
            share = f"{part['value'] / total['value']:.1%}" if total["value"] > 0 else ""
            rows.append((part["group"], value, rmse, share))
        header = _text.printable(by), f"part of ES {split['level']:.10g}", "rmse", "share"
        tables.append("\n" + common.table(header, rows))
    return "\n".join(tables)


def _figures(result: nq.Result) -> dict[str, Any]:
    return {"value": result.value, "rmse": result.rmse, "interval": result.interval()}
