"""Decide how each position is valued: as it is stated, or in the cheapest way that is exact."""

import collections
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from nestqmc.models.book.barriers import has_quadrature
from nestqmc.models.book.instruments import (
    BARRIERS,
    LINEAR,
    Holding,
    Position,
    altered,
    fixing_times,
    kind_of,
    underlyings,
)
from nestqmc.models.book.market import Economy
from nestqmc.models.book.valuation import Sorted


def as_stated(positions: Sequence[Position], economy: Economy, closed_forms: bool) -> Sorted:
    """Simulate every exotic option, and without `closed_forms` the Europeans too."""
    formulas, europeans, exotics = [], [], []
    for p in (_after_todays_barrier(position, economy) for position in positions):
        if kind_of(p) not in ("", "digital"):
            exotics.append((p, 0))
        elif closed_forms or p.instrument in LINEAR or fixing_times(p)[-1] <= economy.horizon:
            formulas.append((p, 0))
        else:
            europeans.append((p, 0))
    return Sorted(formulas, [], europeans, exotics)


def cheapest(holdings: Iterable[Holding], economy: Economy) -> Sorted:
    """Net equal contracts, and simulate only what neither a formula nor quadrature can value."""
    formulas, knock_outs, exotics = [], [], []
    for p, group in holdings:
        p = _after_todays_barrier(p, economy)
        if kind_of(p) in ("", "digital"):
            formulas.append((p, group))
        elif kind_of(p) not in BARRIERS or not has_quadrature(p, economy):
            exotics.append((p, group))
        elif kind_of(p).endswith("out"):
            knock_outs.append((p, group))
        else:
            # A knock-in is the plain option less the knock-out.
            instrument = p.instrument.replace("_in_", "_out_")
            formulas.append((_plain(p, p.quantity), group))
            knock_outs.append((altered(p, instrument=instrument, quantity=-p.quantity), group))
    return Sorted(*(list(_netted(x)) for x in (formulas, knock_outs, [], exotics)))


def _netted(holdings: Sequence[Holding]) -> Iterator[Holding]:
    alike: dict[tuple[Any, ...], list[Position]] = collections.defaultdict(list)
    for p, group in holdings:
        dates = None if p.fixings is None else fixing_times(p).tobytes()
        weights = None if p.weights is None else tuple(p.weights)
        terms = p.strike, p.maturity, p.barrier, p.volatility, dates, weights
        alike[group, p.instrument, underlyings(p), *terms].append(p)
    for key, (first, *rest) in alike.items():
        if quantity := first.quantity + sum(p.quantity for p in rest):
            yield altered(first, quantity=quantity) if rest else first, key[0]


def _plain(position: Position, quantity: float) -> Position:
    side = position.instrument.rpartition("_")[2]
    return altered(position, instrument=side, quantity=quantity, barrier=None, fixings=None)


def _after_todays_barrier(position: Position, economy: Economy) -> Position:
    """Replace an option whose barrier is already hit by the plain option, or by none of it."""
    if position.barrier is None:
        return position
    spot, kind = economy.spot[economy.index[underlyings(position)[0]]], kind_of(position)
    if spot < position.barrier if kind.startswith("up") else spot > position.barrier:
        return position
    return _plain(position, position.quantity * kind.endswith("in"))
