"""Assets and positions, and the rules that each must obey."""

import contextlib
import copy
import re
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral

import numpy as np

from nestqmc import _checks, _labels
from nestqmc._types import Array

MAX_FIXINGS = 2048
# Options that are about to expire are quoted at volatilities that no asset has.
MAX_IMPLIED = 10
# An asset's own volatility above this is more likely in percent.
MAX_VOLATILITY = 4
# Times are rounded to so many decimals, so that one date has one value wherever it is computed.
TIME_DECIMALS = 12
LINEAR = ("stock", "forward")
_SIDES = ("call", "put")
BARRIERS = ("down_and_in", "down_and_out", "up_and_in", "up_and_out")
MULTI_ASSET = ("basket", "best_of", "worst_of")
INSTRUMENTS = (
    *LINEAR,
    *_SIDES,
    *(
        f"{kind}_{side}"
        for kind in ("digital", *MULTI_ASSET, "asian", *BARRIERS)
        for side in _SIDES
    ),
)


class FieldError(ValueError):
    """One field of an asset or a position is wrong. A file reader adds where it stands."""

    def __init__(self, message: str, field: str = "") -> None:
        super().__init__(message)
        self.field = field


@contextlib.contextmanager
def _field(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise FieldError(str(error), name) from None


def annual_rate(name: str, value: object, low: float, high: float) -> float:
    """Check a yearly fraction, which is easily given in percent by mistake."""
    with _field(name):
        number = _checks.finite(name, value)
        if not low <= number <= high:
            hint = (
                f"; {number:g}% is written {number / 100:g}" if low <= number / 100 <= high else ""
            )
            raise ValueError(f"{name} must lie between {low:g} and {high:g}, not {number:g}{hint}")
    return number


@dataclass(frozen=True)
class Asset:
    """A lognormal asset. All rates are yearly fractions, continuously compounded.

    Parameters
    ----------
    name : str
    spot, volatility : float
    drift : float
        The price's expected growth up to the horizon, in the real world. By default, none.
    dividend : float
        The yield used in valuation.
    """

    name: str
    spot: float
    volatility: float
    drift: float = 0.0
    dividend: float = 0.0

    def __post_init__(self) -> None:
        _normalise(self)
        _checks.instance("name", self.name, str)
        if not self.name.strip():
            raise FieldError("an asset needs a name", "name")
        with _field("spot"):
            _checks.above("spot", self.spot)
        annual_rate("volatility", self.volatility, 0, MAX_VOLATILITY)
        annual_rate("drift", self.drift, -1, 1)
        annual_rate("dividend", self.dividend, -0.5, 0.5)


@dataclass(frozen=True)
class Position:
    """A holding of one instrument.

    Parameters
    ----------
    instrument : str
        "stock", "forward", "call" or "put"; or "_call" or "_put" after one of "digital",
        "basket", "best_of", "worst_of", "asian", "down_and_in", "down_and_out", "up_and_in" and
        "up_and_out".
    underlying : str or sequence of str
        An asset's name; several for a basket, a best-of or a worst-of.
    quantity : float
        Negative for a short position. A digital pays 1 per unit.
    strike, maturity : float
        Not needed for stock. Times are in years from today.
    barrier : float
        Of a barrier option. One that today's spot has reached counts as hit.
    fixings : int or sequence of float
        Of an Asian or barrier option: a number of evenly spaced dates up to maturity, or the times.
    weights : sequence of float, dict or Series, optional
        Multiply each underlying's price. By default a basket takes the mean, and the others 1.
        Labels are matched to the underlyings' names.
    volatility : float, optional
        The implied volatility at which an option on one asset is valued, today and at the horizon.
        The asset's own still drives the scenarios.
    price : float, optional
        Today's market price of one call or put, from which its `volatility` follows.
    """

    instrument: str
    underlying: str | Sequence[str]
    quantity: float
    strike: float | None = None
    maturity: float | None = None
    _: KW_ONLY
    barrier: float | None = None
    fixings: int | Sequence[float] | None = None
    weights: Sequence[float] | None = None
    volatility: float | None = None
    price: float | None = None

    def __post_init__(self) -> None:
        _normalise(self)
        for field in ("underlying", "fixings"):
            # A pandas Series or Index, whose labels say nothing here.
            if hasattr(value := getattr(self, field), "to_list"):
                object.__setattr__(self, field, value.to_list())
        _checks.instance("instrument", self.instrument, str)
        name = re.sub(r"[\s_-]+", "_", self.instrument.strip().lower())
        with _field("instrument"):
            name = _checks.choice(
                "instrument", "digital_call" if name == "digital" else name, INSTRUMENTS
            )
        object.__setattr__(self, "instrument", name)
        with _field("quantity"):
            _checks.finite("quantity", self.quantity)
        kind, count = kind_of(self), len(underlyings(self))
        if not count or (count > 1 and kind not in MULTI_ASSET):
            raise FieldError(f"a {name} needs one underlying, not {count}", "underlying")
        takes = {
            "strike": name != "stock",
            "maturity": name != "stock",
            "barrier": kind in BARRIERS,
            "fixings": kind in (*BARRIERS, "asian"),
        }
        for field, needed in takes.items():
            with _field(field):
                self._check_field(field, needed)
        if self.weights is not None:
            with _field("weights"):
                self._match_weights()
                if kind not in MULTI_ASSET or len(self.weights) != count:
                    raise ValueError("weights need a multi-asset option, and one per underlying")
                for weight in self.weights:
                    _checks.finite("a weight", weight)
        self._check_quote()

    def _check_quote(self) -> None:
        if self.volatility is not None:
            if self.instrument in LINEAR or kind_of(self) in MULTI_ASSET:
                raise FieldError(f"a {self.instrument} takes no volatility", "volatility")
            annual_rate("volatility", self.volatility, 0, MAX_IMPLIED)
        if self.price is not None:
            with _field("price"):
                if self.instrument not in _SIDES or self.volatility is not None:
                    raise ValueError("a price needs a call or a put that has no volatility")
                if _checks.finite("price", self.price) < 0:
                    raise ValueError(f"price must not be negative, not {self.price:g}")

    def _match_weights(self) -> None:
        if isinstance(self.underlying, set | frozenset):
            raise ValueError("weights need the underlyings in a list, since a set has no order")
        if _labels.labels_of(self.weights) is not None:
            weights = _labels.vector("weights", self.weights, underlyings(self), "the underlyings")
            object.__setattr__(self, "weights", list(weights))

    def _check_field(self, field: str, needed: bool) -> None:
        value = getattr(self, field)
        if not needed:
            if value is not None and field in ("barrier", "fixings"):
                raise ValueError(f"a {self.instrument} takes no {field}")
        elif value is None:
            raise ValueError(f"a {self.instrument} needs its {field}")
        elif field == "fixings":
            self._check_fixings()
        elif field == "barrier":
            _checks.above(field, value)
        elif field == "maturity" and not 0 <= _checks.finite(field, value) <= 100:
            raise ValueError(f"maturity is in years from today, from 0 to 100, not {value:g}")
        # A basket with negative weights is a spread, whose strike may have either sign.
        elif _checks.finite(field, value) < 0 and kind_of(self) != "basket":
            raise ValueError(f"{field} must not be negative, not {value:g}")

    def _check_fixings(self) -> None:
        assert self.maturity is not None
        if not isinstance(self.fixings, Sequence | np.ndarray):
            _checks.integer("the number of fixings", self.fixings, high=MAX_FIXINGS)
            return
        _checks.integer("the number of fixings", len(self.fixings), high=MAX_FIXINGS)
        times = np.array([_checks.finite("a fixing", time) for time in self.fixings])
        if times[0] < 0 or (np.diff(times) <= 0).any() or times[-1] > self.maturity:
            raise ValueError("fixings must increase, from today at the earliest up to maturity")
        if kind_of(self) in BARRIERS and times[-1] != self.maturity:
            raise ValueError("a barrier option's last fixing must be at its maturity")


# A position, and the number of the group that its loss counts in.
Holding = tuple[Position, int]


def altered(position: Position, **changes: object) -> Position:
    """Return a copy with changes that are known to be valid, and so are not checked again."""
    other = copy.copy(position)
    vars(other).update(changes)
    return other


def kind_of(position: Position) -> str:
    """Return the instrument without its side: empty for stock, forwards, calls and puts."""
    return position.instrument.rpartition("_")[0]


def sign_of(position: Position) -> float:
    """Return −1 for a put of any kind, and otherwise 1."""
    return -1.0 if position.instrument.endswith("put") else 1.0


def underlyings(position: Position) -> tuple[str, ...]:
    """Return the names of the assets that a position reads."""
    names = position.underlying
    return (names,) if isinstance(names, str) else tuple(names)


def fixing_times(position: Position) -> Array:
    """Return the times at which prices are read, rounded so that one date has one value."""
    maturity, fixings = position.maturity or 0.0, position.fixings
    if isinstance(fixings, Integral):
        return np.round(maturity * np.arange(1, int(fixings) + 1) / int(fixings), TIME_DECIMALS)
    return np.array([maturity] if fixings is None else fixings, float).round(TIME_DECIMALS)


def _normalise(item: Asset | Position) -> None:
    """Make the fields plain, and keep what they were for version-1 checkpoints."""
    # `vars` would give each of many positions a dict of its own.
    values = ((name, getattr(item, name)) for name in item.__dataclass_fields__)
    if given := {k: x for k, x in values if type(x) not in (str, int, float, type(None))}:
        _checks.normalise(item)
        object.__setattr__(item, "_given", given)
