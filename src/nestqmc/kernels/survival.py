"""Knock-out options with discrete fixings, by quadrature over the paths that survive.

A price is held as its distance u from the barrier in logs, which is positive where the option
lives. An option's `terms` have the fields `side` (the sign of the log-price's slope in u),
`barrier`, `sign`, `strike`, `low` and `high` (the prices between which it pays), `carry`,
`volatility` and `far` (a distance from which the barrier is out of reach). Nothing is discounted.
"""

import math
from typing import Any

import numpy as np

from nestqmc._types import Array
from nestqmc.kernels.jit import inline, kernel

# Gauss–Legendre's rule on [0, 1]. A panel spans the second number of deviations of the shortest
# step, where the rule is good to 10⁻⁸, and at most the third in logs, where a call grows as eᵘ.
_ORDER, PANEL, _WIDEST = 8, 2.5, 1.5
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_ORDER)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
# A step moves no further than so many deviations, but for a chance of 10⁻¹⁰.
REACH = 6.5
# A table is even in asinh of the distance, with this spacing, and is read through six entries.
_SPACING, _STENCIL = 0.05, 6
_FIRST = -math.asinh(REACH) - _STENCIL / 2 * _SPACING
_DIVISORS = np.array([-1 / 120, 1 / 24, -1 / 12, 1 / 12, -1 / 24, 1 / 120])
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


@inline
def _cdf(x: float) -> float:
    # These loops branch, so the library's functions are as quick as ours, and compile far sooner.
    return math.erfc(-x / math.sqrt(2)) / 2


@inline
def _drift(terms: Any) -> float:
    return terms.side * (terms.carry - terms.volatility**2 / 2)


@kernel
def at_maturity(terms: Any, u: float, time: float) -> float:
    """Return the mean payoff if no fixing but the last can knock the option out."""
    forward = terms.barrier * math.exp(terms.side * u + terms.carry * time)
    spread, total = max(terms.volatility * math.sqrt(time), 1e-100), 0.0
    if terms.low < terms.high:
        for end, sign in ((terms.low, 1.0), (terms.high, -1.0)):
            # Chances are taken on the side where they are small, or they would cancel.
            d = terms.sign * (np.log(forward / end) / spread - spread / 2)
            share = _cdf(d + terms.sign * spread)
            total += sign * (forward * share - terms.strike * _cdf(d))
    return total


@kernel
def _step_back(terms: Any, values: Array, width: float, time: float, weights: Array) -> Array:
    """Return the values one fixing earlier. Those beyond the panels have `time` left to run."""
    panels, band = values.shape[1], len(weights) // 2
    wide = np.zeros((_ORDER, panels + 2 * band))
    for b in range(_ORDER):
        for p in range(panels):
            wide[b, band + p] = values[b, p]
        for p in range(panels, panels + band):
            wide[b, band + p] = at_maturity(terms, (p + _NODES[b]) * width, time)
    out = np.zeros((_ORDER, panels))
    for offset in range(len(weights)):
        for a in range(_ORDER):
            target = out[a]
            for b in range(_ORDER):
                weight, source = weights[offset, a, b], wide[b, offset:]
                for p in range(panels):
                    target[p] += weight * source[p]
    return out


@kernel
def _step_weights(terms: Any, width: float, step: float) -> Array:
    """Return the chance of moving from node a to node b of each panel within reach."""
    mean, spread = _drift(terms) * step, terms.volatility * math.sqrt(step)
    band = math.ceil((abs(mean) + (REACH + spread) * spread) / width)
    weights = np.empty((2 * band + 1, _ORDER, _ORDER))
    for offset in range(len(weights)):
        for a in range(_ORDER):
            for b in range(_ORDER):
                z = ((offset - band + _NODES[b] - _NODES[a]) * width - mean) / spread
                weights[offset, a, b] = (
                    _WEIGHTS[b] * width / (spread * _ROOT_TWO_PI) * math.exp(-z * z / 2)
                )
    return weights


@kernel
def _at_second_fixing(terms: Any, times: Array, far: float) -> tuple[Array, float, float]:
    """Return the values at the nodes, (order, panels), the first panel's start, and their width."""
    last, shortest = len(times) - 1, times[-1]
    for k in range(1, last + 1):
        shortest = min(shortest, times[k] - times[k - 1])
    width = min(PANEL * terms.volatility * math.sqrt(shortest), _WIDEST)
    spread = terms.volatility * math.sqrt(times[1])
    start, end = 0.0, far + abs(_drift(terms)) * times[1] + (REACH + spread) * spread
    if last == 1:
        # The payoff itself is integrated, so a panel must end at its kink.
        low, high = np.log(terms.low / terms.barrier), np.log(terms.high / terms.barrier)
        start, end = (low, min(high, end)) if terms.side > 0 else (-high, min(-low, end))
    panels = max(math.ceil((end - start) / width), 0) if start < end else 0
    width = (end - start) / max(panels, 1)
    values, time = np.empty((_ORDER, panels)), times[last] - times[max(last - 1, 1)]
    for b in range(_ORDER):
        for p in range(panels):
            values[b, p] = at_maturity(terms, start + (p + _NODES[b]) * width, time)
    weights, known = np.empty((0, _ORDER, _ORDER)), 0.0
    for k in range(last - 1, 1, -1):
        step = times[k] - times[k - 1]
        # Evenly spaced times differ by their rounding.
        if abs(step - known) > 1e-8 * step:
            weights, known = _step_weights(terms, width, step), step
        values = _step_back(terms, values, width, times[last] - times[k], weights)
    return values, start, width


@kernel
def mean_payoffs(terms: Any, times: Array, distances: Array) -> Array:
    """Return the mean payoff from some rising distances, with at least two fixings ahead.

    The first fixing may be very near. So the first two steps are taken as one, and weighted by the
    chance that a bridge between their ends survives it, which is smooth however near it is.
    """
    values, start, width = _at_second_fixing(terms, times, max(terms.far, distances[-1]))
    share, spread = times[0] / times[1], terms.volatility * math.sqrt(times[1])
    bridge, mean = spread * math.sqrt(share * (1 - share)), _drift(terms) * times[1]
    out, reach = np.zeros(len(distances)), (REACH + spread) * spread
    for i in range(len(distances) if values.size else 0):
        u = distances[i]
        first = max(int((u + mean - reach - start) / width), 0)
        for p in range(first, min(int((u + mean + reach - start) / width) + 1, values.shape[1])):
            for b in range(_ORDER):
                move = start + (p + _NODES[b]) * width - u
                density = math.exp(-(((move - mean) / spread) ** 2) / 2) * _WEIGHTS[b]
                out[i] += values[b, p] * density * _cdf((u + share * move) / bridge)
        out[i] *= width / (spread * _ROOT_TWO_PI)
    return out


def table_distances(far: float, spread: float, centre: float) -> Array:
    """Return where a table's entries lie. They crowd within a `spread` of `centre`."""
    count = math.ceil((math.asinh((far - centre) / spread) - _FIRST) / _SPACING) + _STENCIL // 2
    return centre + spread * np.sinh(_FIRST + _SPACING * np.arange(count + 1))


@inline
def _read(table: Array, z: float) -> float:
    """Interpolate at a distance of z spreads from the table's centre."""
    place = (math.copysign(np.log(abs(z) + math.sqrt(z * z + 1)), z) - _FIRST) / _SPACING
    first = int(place) - _STENCIL // 2 + 1
    x, total = place - first, 0.0
    for k in range(_STENCIL):
        weight = _DIVISORS[k]
        for other in range(_STENCIL):
            weight *= 1.0 if other == k else x - other
        total += weight * table[first + k]
    return total


@kernel
def knock_outs(logs: Array, legs: Array, tables: Array, pasts: Array, out: Array) -> None:
    """Add each leg's value to its group's row of `out`, from log-prices (columns, n).

    Beside its terms, a leg has its `amount`, the `time` left, the `column` that it is valued on, a
    slice of `pasts` with the columns that it must have survived, and perhaps a slice of `tables`.
    """
    for leg in legs:
        level, table = np.log(leg.barrier), tables[leg.table : leg.table_end]
        for i in range(logs.shape[1]):
            alive = True
            for k in range(leg.past, leg.past_end):
                alive &= leg.side * (logs[pasts[k], i] - level) > 0
            if not alive:
                continue
            u = leg.side * (logs[leg.column, i] - level)
            if not len(table) or not u < leg.far:
                out[leg.group, i] += leg.amount * at_maturity(leg, u, leg.time)
            elif u - leg.centre > -REACH * leg.spread:
                z = (u - leg.centre) / leg.spread
                out[leg.group, i] += leg.amount * _read(table, z)
