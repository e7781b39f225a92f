"""Simulate every row of a table, and then double the points of those that the answer hangs on."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.multilevel.loop import nothing_affordable, out_of_budget
from nestqmc.multilevel.result import Level, Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.assembly import inner_sampling
from nestqmc.nested.parts.proxy.pool import Pool
from nestqmc.nested.plan import RowsPlan
from nestqmc.nested.problem import table_of
from nestqmc.nested.quantities import (
    Aim,
    Expectation,
    ExpectedShortfall,
    Probability,
    ValueAtRisk,
    bounds_of,
    outcomes,
)
from nestqmc.nested.sampling.inner import MAX_INNER_SIZE
from nestqmc.nested.sampling.leniency import at_proxy
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.nested.sampling.unseen import Unseen
from nestqmc.samplers import IID, streams
from nestqmc.samplers.base import most_points, other_keys

_STAGE = "rows"
# Independent point sets in each row, whose scatter gives its error.
_REPLICATES = 4
# Each set starts with at least the first number of points. A small table starts with up to the
# second, as far as the third number of evaluations, and a quarter of the budget, allow.
_LEAST_SIZE, _GENEROUS_SIZE, _GENEROUS_COST = 2, 64, 2**14
# Fewer rows of one size than the first number do not show its usual noise. A row is truly louder
# than that only if its variance is the second number times as large.
_FEW_ROWS, _LOUD = 32, 8
# A round adds about this share to the cost so far.
_GROWTH = 0.25
# An error of k deviations counts as k to the minus this power, for its law has long tails.
_DEVIATIONS, _FALL = (1, 2, 4, 8), 4
# The noise is drawn again so many times to see what it does to a quantity; half are mirror images.
_REDRAWS = 32
# Rows were left alone because they looked harmless, so the noise is drawn this much too large.
_CAUTION = 1.25
# A sum over the rows is off by about this many units in its last place.
_ROUNDING = 8
_STUCK = (
    "the rows that matter have all the inner points that can be had; "
    "a row may lie exactly on the threshold"
)


@dataclass
class _Rows:
    """Each row's mean on each of its point sets, (replicates, N), and the size of those sets."""

    means: Array
    sizes: Array

    def add(self, table: Array) -> None:
        """Take in a round: the rows, the new points in each set, and their means."""
        rows, added = table[0].astype(int), table[1]
        self.sizes[rows] += added
        self.means[:, rows] += (table[2:] - self.means[:, rows]) * (added / self.sizes[rows])

    def errors(self, outliers: Unseen) -> tuple[Array, Array]:
        """Return each row's error, and the one by which it is chosen for more points.

        A row that has not yet met a rare outcome looks too quiet, so none counts as quieter than
        others of its size. And under skewed noise a row that looks loud is also too high, so to
        choose by its own scatter would leave the rest too low.
        """
        variances = self.means.var(axis=0, ddof=1) / _REPLICATES
        sizes, group, counts = np.unique(self.sizes, return_inverse=True, return_counts=True)
        usual = np.bincount(group, variances) / counts
        for k in np.flatnonzero(counts[1:] < _FEW_ROWS) + 1:
            # A few rows say little, and no sampler's variance falls much faster than this.
            usual[k] = max(usual[k], usual[k - 1] * (sizes[k - 1] / sizes[k]) ** 3)
        unseen = np.array([outliers.inner_error(_REPLICATES * size) for size in sizes])
        floor = unseen[group] ** 2 + np.spacing(np.abs(self.means).max()) ** 2
        own, chosen_by = (np.maximum(x, usual[group]) for x in (variances, variances / _LOUD))
        return np.sqrt(own + floor), np.sqrt(chosen_by + floor)


def solve_rows(
    session: Session,
    model: VettedProblem,
    quantities: Sequence[Aim],
    plan: RowsPlan,
    tolerance: Tolerance,
) -> list[Result]:
    """Return each quantity's result."""
    table, inner, state = table_of(model.problem), inner_sampling(model, plan), session.open(_STAGE)
    assert table is not None
    count, weights = len(table.rows), table.weights
    rows = _Rows(np.zeros((_REPLICATES, count)), np.zeros(count))
    keys = streams.keys(streams.address(session.seed, _STAGE), _REPLICATES * count)
    most = min(MAX_INNER_SIZE, most_points(inner.sampler, inner.dim + 1))

    def prices(sizes: Array) -> Array:
        kinds, group = np.unique(sizes, return_inverse=True)
        return np.array([_REPLICATES * inner.cost(int(size)) for size in kinds])[group]

    def draw(chosen: Array, sizes: Array) -> None:
        means, cost = np.empty((_REPLICATES, len(chosen))), int(prices(sizes).sum())
        with _checks.locating("on level 0"), session.sharing(_STAGE, cost):
            for size in map(int, np.unique(sizes)):
                at = chosen[sizes == size]
                own = keys.reshape(_REPLICATES, -1)[:, at].ravel()
                own, start = inner.part(own, 1, size) if rows.sizes[at[0]] else (own, 0)
                own = own if inner.sampler.extensible else other_keys(inner.sampler, own, size)
                found = inner.means(table.rows[np.tile(at, _REPLICATES)], own, size, start=start)
                means[:, sizes == size] = found.reshape(_REPLICATES, -1)
        session.keep(_STAGE, [np.vstack([chosen, sizes, means])], cost)
        rows.add(state.tables[-1])

    for stored in state.tables:
        rows.add(stored)
    if not state.tables:
        room = min(_GENEROUS_COST, session.max_cost / 4) / (_REPLICATES * count)
        first = np.full(count, floor_power_of_two(np.clip(room, _LEAST_SIZE, _GENEROUS_SIZE)))
        if prices(first).sum() > session.left:
            return [nothing_affordable(session)] * len(quantities)
        draw(np.arange(count), first)
    outliers, failure = Unseen(inner=plan.inner_outliers, slope=1), ""
    while True:
        g, (errors, steady) = rows.means.mean(axis=0), rows.errors(outliers)
        found = [_judged(quantity, g, errors, weights) for quantity in quantities]
        excess = [math.hypot(*x[1:]) / (tolerance.at(x[0]) or math.nan) for x in found]
        if not (short := [k for k, x in enumerate(excess) if not x <= 1]):
            break
        price = prices(rows.sizes)
        gains = sum(_gains(quantities[k], g, steady, weights) for k in short) / price
        order = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains)]
        if not order.size or rows.sizes[order[0]] >= most:
            failure = _STUCK
            break
        order, left = order[rows.sizes[order] < most], session.left
        order = order[price[order] <= left]
        if not order.size or left < _GROWTH**3 * state.cost:
            failure = out_of_budget(session)
            break
        room = max(min(_GROWTH * state.cost, left), price[order[0]])
        chosen = np.sort(order[price[order].cumsum() <= room])
        draw(chosen, rows.sizes[chosen])
    return [
        Result(
            value=value,
            std_error=error,
            bias=bias,
            converged=(met := tolerance.is_open or ratio <= 1),
            message="" if met else failure,
            cost=int(session.spent),
            levels=(Level(0, count, value, error, math.nan, math.nan, state.cost),),
            method="auto: " * plan.automatic + f"every row, inner={plan.method.inner!r}",
            degrees_of_freedom=_REDRAWS // 2,
            bounds=bounds_of(quantity),
            missable=min(3 / (_REPLICATES * rows.sizes.sum()), 1.0),
            missable_in_tail=plan.tail_reach,
        )
        for quantity, (value, error, bias), ratio in zip(quantities, found, excess, strict=True)
    ]


def value_on_rows(quantity: Aim, g: Array, weights: Array) -> float:
    """Return a quantity of the law that puts these weights on these values of g."""
    if isinstance(quantity, Expectation):
        return float(weights @ at_proxy(quantity, g))
    if isinstance(quantity, Probability):
        return min(float(weights @ (g > quantity.threshold)), 1.0)
    c = Pool.of(g, weights)[0].exceeded_with(p := 1 - quantity.level)
    return c if isinstance(quantity, ValueAtRisk) else c + float(weights @ np.maximum(g - c, 0)) / p


def _outcome(quantity: Aim, g: Array, weights: Array) -> Callable[[Array], Array]:
    """Return the function of g whose mean decides the quantity."""
    if isinstance(quantity, Expectation):
        return lambda x: at_proxy(quantity, x)
    if isinstance(quantity, Probability):
        return lambda x: 1.0 * (x > quantity.threshold)
    c = value_on_rows(ValueAtRisk(quantity.level), g, weights)
    if isinstance(quantity, ExpectedShortfall):
        return lambda x: np.maximum(x - c, 0)
    return lambda x: np.sign(x - c)


def _effects(quantity: Aim, g: Array, errors: Array, weights: Array) -> tuple[Array, Array]:
    """Return about what each row's noise adds to the scatter of that mean, and to its bias."""
    f, rises, bends = _outcome(quantity, g, weights), np.zeros(len(g)), np.zeros(len(g))
    here = f(g)
    for k in _DEVIATIONS:
        up, down = f(g + k * errors) - here, f(g - k * errors) - here
        rises += (np.abs(up) + np.abs(down)) / (2 * k**_FALL)
        bends += np.abs(up + down) / (2 * k**_FALL)
    return weights * rises, weights * bends


def _gains(quantity: Aim, g: Array, errors: Array, weights: Array) -> Array:
    """Return each row's share in the quantity's squared error."""
    rises, bends = _effects(quantity, g, errors, weights)
    scale = max(rises.max(), 1e-300)
    gains = (rises / scale) ** 2 + bends / scale * (bends.sum() / scale)
    return gains / (gains.sum() or 1)


def _judged(quantity: Aim, g: Array, errors: Array, weights: Array) -> tuple[float, ...]:
    """Return the value, and the scatter and shift that as much noise again would give it."""
    if isinstance(quantity, Expectation):
        with _checks.locating("on level 0"):
            outcomes(quantity, g)
    value, moves = value_on_rows(quantity, g, weights), []
    for draw in range(_REDRAWS // 2):
        noise = _CAUTION * errors * IID().normal(1, len(g), 1, seed=draw)[0, :, 0]
        moves += [value_on_rows(quantity, g + x, weights) - value for x in (noise, -noise)]
    # A row that is a few deviations from a threshold is too seldom drawn across it to show.
    counted = isinstance(quantity, Probability | Expectation)
    unlikely = math.hypot(*_effects(quantity, g, errors, weights)[0]) if counted else 0
    return (
        value,
        max(float(np.std(moves)), unlikely, _ROUNDING * math.ulp(value)),
        abs(float(np.mean(moves))),
    )
