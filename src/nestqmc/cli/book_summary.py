"""What was read of a book, in terms that let a slip of sign or of units show."""

import collections
from collections.abc import Iterable
from typing import Any

import numpy as np

from nestqmc import _text
from nestqmc.cli.digits import with_error
from nestqmc.files.book import Book
from nestqmc.files.cells.spans import DAYS_A_YEAR, TRADING_DAYS_A_YEAR
from nestqmc.models import Model
from nestqmc.models.book.implied import implied_volatilities
from nestqmc.models.book.instruments import underlyings
from nestqmc.models.book.model import todays_value

_RATES = {
    "volatilities": "volatilities",
    "implied_volatilities": "implied",
    "drifts": "drifts",
    "dividends": "dividends",
}


def summarise(book: Book, model: Model) -> dict[str, Any]:
    """Return the facts, as JSON's types."""
    positions, (value, error) = book.positions, todays_value(model)
    held = {name for p in positions for name in underlyings(p)}
    maturities = [
        p.maturity for p in positions if p.instrument != "stock" and p.maturity is not None
    ]
    places = [k for k, asset in enumerate(book.assets) if asset.name in held]
    assets, matrix = [book.assets[k] for k in places], book.correlation[np.ix_(places, places)]
    priced = [p for p in positions if p.price is not None]
    own = [p.volatility for p in positions if p.volatility is not None]
    return {
        "path": str(book.path),
        "positions": len(positions),
        "short": sum(p.quantity < 0 for p in positions),
        "instruments": dict(collections.Counter(p.instrument for p in positions).most_common()),
        "assets": len(held),
        "value": value,
        "value_error": error,
        "date": book.date and book.date.isoformat(),
        "horizon": book.horizon,
        "horizon_days": book.horizon * DAYS_A_YEAR,
        "rate": book.rate,
        "maturities": _ends(maturities),
        "spots": _ends([x.spot for x in assets]),
        "volatilities": _ends([x.volatility for x in assets]),
        "implied_volatilities": _ends(
            [*own, *implied_volatilities(priced, book.assets, book.rate)]
        ),
        "drifts": _ends([x.drift for x in assets]),
        "dividends": _ends([x.dividend for x in assets]),
        "correlations": _ends(matrix[np.triu_indices(len(places), 1)]),
        "notices": [x for x in book.notices if x not in book.warnings],
        "warnings": book.warnings,
        "left_out": book.left_out,
    }


def text(facts: dict[str, Any]) -> str:
    """Return the report's opening lines."""
    counts = f"{facts['positions']:,} on {_counted(facts['assets'], 'asset')}"
    kinds = ", ".join(f"{count:,} {name}" for name, count in facts["instruments"].items())
    horizon = facts["horizon"]
    lines = [
        ("book", _text.printable(facts["path"])),
        ("positions", f"{counts}, {facts['short']:,} of them short"),
        ("instruments", kinds),
        ("value today", _money(facts["value"], facts["value_error"])),
        ("date", facts["date"] or "not given"),
        (
            "horizon",
            f"{days(horizon)} ({_counted(horizon, 'year')}, or about "
            f"{_counted(float(f'{horizon * TRADING_DAYS_A_YEAR:.3g}'), 'trading day')})",
        ),
        *([("maturities", _span(map(_term, facts["maturities"])))] if facts["maturities"] else []),
        ("spots", _span(f"{x:,.6g}" for x in facts["spots"])),
        *(
            (label, _span(f"{100 * x:.3g}%" for x in facts[key]) + " a year")
            for key, label in _RATES.items()
            if facts[key]
        ),
        *[
            ("correlations", _span(f"{x:.2f}" for x in ends))
            for ends in [facts["correlations"]]
            if ends
        ],
        ("rate", f"{100 * facts['rate']:.6g}% a year"),
        *(("note", line) for line in facts["notices"]),
        *(("left out", line) for line in facts["left_out"]),
    ]
    return "\n".join(f"{name:<14}{line}" for name, line in lines)


def days(years: float) -> str:
    """Return a time in calendar days."""
    return _counted(years * DAYS_A_YEAR, "day")


def _term(years: float) -> str:
    return days(years) if years < 1 else _counted(years, "year")


def _counted(number: float, unit: str) -> str:
    shown = f"{number:,.4g}" if number < 1000 else f"{number:,.0f}"
    return f"{shown} {unit}{'s' * (shown != '1')}"


def _ends(values: Any) -> list[float] | None:
    return [float(np.min(values)), float(np.max(values))] if len(values) else None


def _span(ends: Iterable[str]) -> str:
    return " to ".join(dict.fromkeys(ends))


def _money(value: float, error: float) -> str:
    if error:
        return with_error(value, error)
    # To the cent, unless that leaves fewer than three digits.
    return f"{value:,.2f}" if abs(value) >= 1 else f"{value:.3g}"
