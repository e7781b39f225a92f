"""Estimate spots, volatilities and correlations from price histories."""

import datetime
import functools
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from nestqmc._types import Array
from nestqmc.files.cells.spans import DAYS_A_YEAR, TRADING_DAYS_A_YEAR
from nestqmc.files.market.history import Days, Series, weekdays
from nestqmc.files.notes import Notes, some
from nestqmc.models.book.instruments import MAX_VOLATILITY

# Two returns are always perfectly correlated. With under 60, a volatility is off by 10% or so.
_FEWEST_RETURNS, _FEW_RETURNS = 3, 60
# Weekends and holidays close a market for less than a week; a longer gap is missing data.
_LONGEST_CLOSURE = 7
# A gap this many times longer or shorter than the usual one is not one period of the series.
_IRREGULAR = 2.5
# The usual gaps in days of weekly, monthly and quarterly prices, and how many a year has.
_PERIODS = ((range(6, 9), 52), (range(28, 33), 12), (range(89, 94), 4))
# A market is open on the days of the week that have prices this often, beside its busiest.
_OPEN_SHARE = 0.4
# No market has a larger share of holidays, even in a quarter. More empty rows are missing data.
_HOLIDAYS = 0.15
# So many equal prices in a row, over a week or more, are seldom chance.
_STALE = 4
# A three-for-two split moves a price by 0.41, and few days of news move it further.
_SPLIT = 0.38
# In median moves: 3.4 deviations of a normal law.
_OUTLIER = 5
# A correlation with the day before that is this large, and so many standard errors, is no chance.
_LAGGED, _SIGMAS = 0.5, 5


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
    if usual > 1:
        steps, regular = np.ones(len(gaps)), _is_one_period(gaps, usual)
        measured = DAYS_A_YEAR / gaps[regular].mean()
        a_year = next((count for span, count in _PERIODS if usual in span), measured)
    else:
        week, regular = _trading_week(days), gaps <= _LONGEST_CLOSURE
        # A market that has moved its weekend has used more weekdays than any one week has.
        in_a_week = np.searchsorted(days, days + 7) - np.arange(len(days))
        count = min(week.sum(), max(np.quantile(in_a_week, 0.9, method="lower"), 5))
        a_year = DAYS_A_YEAR if count == 7 else TRADING_DAYS_A_YEAR * count / 5
        # A return across empty cells spans several of the file's days, unless those are holidays.
        trading = week[weekdays(series.days)]
        holidays = trading & np.isin(series.days, series.blank)
        holidays &= not week.all() and holidays.sum() <= _HOLIDAYS * trading.sum()
        steps = np.diff(np.cumsum(known | (trading & ~holidays))[known])
    if not regular.all():
        notes.tell(series.file, "returns across gaps in the dates are left out of volatilities")
    returns = (moves / np.sqrt(steps))[regular]
    _check_count(series.file, f"the volatility of {name}", len(returns))
    if len(returns) < _FEW_RETURNS:
        notes.warn("history", f"a volatility from under {_FEW_RETURNS} returns is rough")
    notes.tell("history", f"volatilities are of log returns, at {a_year:.0f} a year")
    found = float(returns.std(ddof=1) * np.sqrt(a_year))
    if found > MAX_VOLATILITY:
        cause = f"its prices give a volatility of {found:.0%}"
        raise ValueError(f"{series.file}: {_jumps(name, series) or f'for {name}, {cause}'}")
    return found


def _trading_week(days: Days) -> NDArray[np.bool_]:
    """Return which days of the week a market is open on, from Monday."""
    priced = np.bincount(weekdays(days), minlength=7)
    passed = np.bincount(weekdays(np.arange(days[0], days[-1] + 1)), minlength=7)
    shares = priced / np.maximum(passed, 1)
    # Two holidays could close a weekday throughout a short history.
    return (shares > _OPEN_SHARE * shares.max()) | (
        (passed < 3) & (np.arange(7) < 5) & (priced[5:].sum() == 0)
    )


def check(name: str, series: Series, notes: Notes) -> None:
    """Warn of splits, changes of unit and stale prices."""
    if jumps := _jumps(name, series):
        notes.warn(series.file, jumps)
    known = np.isfinite(series.close)
    days, changes = series.days[known], np.flatnonzero(np.diff(series.close[known], prepend=0))
    runs = [
        f"from {_date(days[first])} to {_date(days[end - 1])}"
        for first, end in itertools.pairwise([*changes.tolist(), len(days)])
        if end - first >= _STALE and days[end - 1] - days[first] >= _LONGEST_CLOSURE
    ]
    if runs:
        cure = "if those prices were carried forward, leave them empty"
        notes.warn(series.file, f"{name} does not move {some(runs, 3)}; {cure}")


def _jumps(name: str, series: Series) -> str:
    """Describe the moves that are too large to be a market's, if there are any."""
    known = np.isfinite(series.adjusted)
    days, moves = series.days[known], np.diff(np.log(series.adjusted[known]))
    if not len(moves):
        return ""
    # Over weeks or months, a volatile stock moves further than a split does.
    least = (
        _SPLIT
        if np.median(np.diff(days)) <= 1
        else max(_SPLIT, _OUTLIER * np.median(np.abs(moves)))
    )
    if not len(found := np.flatnonzero(np.abs(moves) > least)):
        return ""
    listed = some([f"{np.expm1(moves[k]):+.0%} on {_date(days[k + 1])}" for k in found], 3)
    if np.abs(np.abs(moves) - np.log(100)).min() < _SPLIT:
        return (
            f"{name} moves by {listed}; if that is a change of unit, as from pence, give one unit"
        )
    return f"{name} moves by {listed}; if that is a split, give adjusted prices"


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
    lagged = returns[:, 1:] @ returns[:, :-1].T
    np.fill_diagonal(lagged, 0)
    late, early = np.unravel_index(np.argmax(lagged - np.abs(matrix)), lagged.shape)
    if lagged[late, early] > max(abs(matrix[late, early]), _LAGGED, _SIGMAS / len(days) ** 0.5):
        first, second = (list(history)[k] for k in (early, late))
        notes.warn(
            "history",
            f"{second} follows {first} one date later, so their correlation is too low; their "
            "dates may be from different time zones",
        )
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


def _date(day: int | np.integer) -> datetime.date:
    return datetime.date.fromordinal(int(day))
