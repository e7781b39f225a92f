"""Estimate spots, volatilities and correlations from price histories."""

import datetime
import functools
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nestqmc._types import Array
from nestqmc.files.cells.spans import DAYS_A_YEAR, TRADING_DAYS_A_YEAR
from nestqmc.files.market.history import Series
from nestqmc.files.notes import Notes, some

# Two returns are always perfectly correlated. With under 60, a volatility is off by 10% or so.
_FEWEST_RETURNS, _FEW_RETURNS = 3, 60
# Weekends and holidays close a market for less than a week; a longer gap is missing data.
_LONGEST_CLOSURE = 7
# A gap this many times longer or shorter than the usual one is not one period of the series.
_IRREGULAR = 2.5
# The usual gaps in days of weekly, monthly and quarterly prices, and how many a year has.
_PERIODS = ((range(6, 9), 52), (range(28, 33), 12), (range(89, 94), 4))
# Two days in seven are a weekend; a market that rests then has only a stray one.
_WEEKEND_SHARE = 0.2
# A three-for-two split moves a price by 0.41, and few days of news move it further.
_SPLIT = 0.38

Days = NDArray[np.int64]


def last_day(series: Iterable[Series]) -> datetime.date | None:
    """Return the date of the latest price."""
    last = max((x.days[np.isfinite(x.close)].max(initial=0) for x in series), default=0)
    return _date(last) if last else None


def within(series: Series, end: datetime.date, window: float | None) -> Series:
    """Return the part of a series that a window of years up to `end` holds."""
    age = end.toordinal() - series.days
    kept = (age >= 0) & (age <= (window or np.inf) * DAYS_A_YEAR)
    return replace(
        series, days=series.days[kept], close=series.close[kept], adjusted=series.adjusted[kept]
    )


def spot(name: str, series: Series, today: datetime.date, notes: Notes) -> float:
    """Return the last close."""
    if not len(known := np.flatnonzero(np.isfinite(series.close))):
        raise ValueError(f"{series.file}: {name!r} has no price in the dates up to {today}")
    if (today - (day := _date(series.days[known[-1]]))).days > _LONGEST_CLOSURE:
        notes.warn(series.file, f"the spot of {name} is its close of {day}, long before {today}")
    return float(series.close[known[-1]])


def volatility(name: str, series: Series, notes: Notes) -> float:
    """Return the yearly standard deviation of the log returns."""
    known = np.isfinite(series.adjusted)
    days, moves = series.days[known], np.diff(np.log(series.adjusted[known]))
    _check_count(series.file, f"the volatility of {name}", len(moves))
    gaps = np.diff(days)
    usual = int(np.quantile(gaps, 0.5, method="lower"))
    a_year = _periods_a_year(days, usual)
    if usual > 1:
        steps = np.ones(len(gaps))
        regular = _is_one_period(gaps, usual)
    else:
        # A return across empty cells spans several of the file's days.
        counted = known | (a_year == DAYS_A_YEAR) | ~_is_weekend(series.days)
        steps = np.diff(np.cumsum(counted)[known])
        regular = gaps <= _LONGEST_CLOSURE
    if not regular.all():
        notes.tell(series.file, "returns across gaps in the dates are left out of volatilities")
    returns = (moves / np.sqrt(steps))[regular]
    _check_count(series.file, f"the volatility of {name}", len(returns))
    if len(returns) < _FEW_RETURNS:
        notes.warn("history", f"a volatility from under {_FEW_RETURNS} returns is rough")
    if usual == 1 and abs(moves[jump := np.abs(moves).argmax()]) > _SPLIT:
        notes.warn(
            series.file,
            f"{name} moves by {np.expm1(moves[jump]):+.0%} on {_date(days[jump + 1])}; "
            "if that is a split, give adjusted prices",
        )
    notes.tell("history", f"volatilities are of log returns, at {a_year:.0f} a year")
    return float(returns.std(ddof=1) * np.sqrt(a_year))


def _periods_a_year(days: Days, usual: int) -> float:
    if usual == 1:
        return DAYS_A_YEAR if _is_weekend(days).mean() > _WEEKEND_SHARE else TRADING_DAYS_A_YEAR
    gaps = np.diff(days)
    measured = DAYS_A_YEAR / gaps[_is_one_period(gaps, usual)].mean()
    return next((count for span, count in _PERIODS if usual in span), measured)


def correlation(history: Mapping[str, Series], notes: Notes) -> Array:
    """Return the correlations of log returns between the dates on which all have a price.

    Taking the same dates for every pair keeps the matrix positive semidefinite.
    """
    priced = {name: x.days[np.isfinite(x.adjusted)] for name, x in history.items()}
    days = functools.reduce(np.intersect1d, priced.values())
    shortest = sorted(priced, key=lambda name: len(priced[name]))
    _check_count("history", f"the correlation of {some(shortest)}", len(days) - 1)
    prices = np.array([x.adjusted[np.searchsorted(x.days, days)] for x in history.values()])
    returns = np.diff(np.log(prices))
    returns -= returns.mean(axis=1, keepdims=True)
    # A price that never moves is correlated with nothing.
    returns /= np.maximum(np.linalg.norm(returns, axis=1, keepdims=True), np.finfo(float).tiny)
    matrix = np.clip(returns @ returns.T, -1, 1)
    np.fill_diagonal(matrix, 1)
    count, span = len(days) - 1, f"from {_date(days[0])} to {_date(days[-1])}"
    sentence = f"correlations are from the {count:,} returns that all assets share, {span}"
    if 2 * len(days) < len(priced[shortest[-1]]):
        notes.warn("history", f"{sentence}; {shortest[0]} has the fewest prices")
    elif count < max(_FEW_RETURNS, len(history)):
        notes.warn("history", f"{sentence}, which is few for {len(history):,} assets")
    else:
        notes.tell("history", sentence)
    return matrix


def span_of(series: Iterable[Series]) -> str:
    """Describe the dates that some series cover."""
    days = np.concatenate([x.days[np.isfinite(x.adjusted)] for x in series])
    return f"from {_date(days.min())} to {_date(days.max())}"


def _check_count(file: str, what: str, count: int) -> None:
    if count < _FEWEST_RETURNS:
        raise ValueError(
            f"{file}: {what} needs at least {_FEWEST_RETURNS} returns, "
            f"and the dates give {max(count, 0)}"
        )


def _is_one_period(gaps: Days, usual: int) -> NDArray[np.bool_]:
    return (gaps < usual * _IRREGULAR) & (gaps > usual / _IRREGULAR)


def _is_weekend(days: Days) -> NDArray[np.bool_]:
    # Day 1 was a Monday.
    return (days - 1) % 7 >= 5


def _date(day: int | np.integer) -> datetime.date:
    return datetime.date.fromordinal(int(day))
