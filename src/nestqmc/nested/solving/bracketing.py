"""Find a quantile without interpolating, as an atom or a discrete loss demands.

A stage estimates the probability above each of a row of equally spaced thresholds. Scenarios near
the row get inner points until their noise is below its spacing, so that noise does not spread an
atom over several cells. The quantile lies between the last threshold that is significantly too low
and the first that is significantly too high, and the next stage's row spans that interval.
"""

import math
from dataclasses import replace

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.multilevel import loop
from nestqmc.multilevel.block import Block, sample_keys
from nestqmc.multilevel.hierarchy import Batch
from nestqmc.multilevel.result import Level, Result
from nestqmc.multilevel.stage import Source, Stage
from nestqmc.nested.assembly import inner_sampling, outer_sampling, set_guards
from nestqmc.nested.sampling.hierarchy import NestedHierarchy
from nestqmc.nested.solving.stages import Run, Wanted

_CELLS, _MAX_STAGES = 16, 60
# A probability is surely on one side if it is this many standard errors from the level.
_SURE = 3
# The target inner noise as a share of a cell, and the finest cell as a share of the tolerance.
_NOISE, _FINEST_CELL = 0.6, 0.6
# A stage ends once the interval spans so few cells.
_NARROW = 5
# A scenario within this many of its own errors of the row is given more inner points.
_NEAR = 5
# An inner mean's error comes from the scatter of so many parts of its points.
_PARTS = 4
# An interval that so many scenarios cannot narrow spans a gap in the distribution.
_MAX_SAMPLES = 2**22
# A quantile this close to zero, in standard deviations of g, is taken to be zero.
_ZERO = 1e-3

# In RMSEs of a bracketed quantile: the distance to the interval's upper end, which is past any atom
# in it, and the bias that a mean excess over that end is charged.
PAST_ATOM, PAST_ATOM_BIAS = 2, 2.5

GAP = (
    "the loss takes almost no values near this quantile, so no sample can place it: it lies in a "
    "gap of the distribution, or at the very end of an atom. Move the level"
)
UNSETTLED = "the quantile search did not settle; if the quantile is zero, give rmse and not rtol"


class _Refined(NestedHierarchy):
    """A single level of indicators, with more inner points in scenarios near the thresholds."""

    def __init__(self, run: Run, thresholds: Array, noise: float) -> None:
        assert run.plan.atoms is not None
        outer, self.atoms = outer_sampling(run.model, run.plan, True), run.plan.atoms
        size = floor_power_of_two(max(self.atoms.size, 4 * _PARTS))
        super().__init__(outer, inner_sampling(run.model, run.plan), size, [])
        set_guards(self, run.quantity, run.plan, True)
        self.thresholds, self.noise, self.most = thresholds, noise, self.inner_size(self.max_level)
        # The scatter of a few points cannot show an outlier that none of them has met.
        while (
            self.unseen.inner_shift(self.size, self.unseen.scale) > noise / 2
            and self.size < self.most
        ):
            self.size *= 2

    def cost(self, level: int) -> float:
        """Return a guess at the evaluations in a scenario, of which a third may need refining."""
        needed = self.atoms.size * (self.atoms.noise / self.noise) ** 1.5
        return self.size + min(needed, self.most) / 3

    def sample(self, level: int, block: Block) -> Batch:
        """Return each threshold's indicator."""
        (s, weights), keys = self.outer.draw(block), sample_keys(block, "inner")
        g, rows, m = np.empty(block.size), np.arange(block.size), self.size
        cost: float = 0
        # An error estimate from so few parts is noisy, so it may fall no faster than 1/m.
        least = np.full(block.size, self.atoms.noise * self.atoms.size / m)
        while rows.size:
            g[rows], parts = self.inner.coupled(s[rows], keys[rows], m, _PARTS)
            cost += len(rows) * self.inner.coupled_cost(m, _PARTS)
            error = np.maximum(parts.std(axis=1, ddof=1) / math.sqrt(_PARTS), least)
            away = np.maximum(self.thresholds[0] - g[rows], g[rows] - self.thresholds[-1])
            if not (again := (error > self.noise) & (away < _NEAR * error) & (m < self.most)).any():
                break
            factor = 4 if np.median(error[again]) > 2 * self.noise and 4 * m <= self.most else 2
            rows, least, m = rows[again], error[again] / factor, m * factor
        return self._weighted(Batch(1.0 * (g[:, None] > self.thresholds), cost=cost), weights)


def bracket_quantile(run: Run, probability: float, wanted: Wanted, start: float) -> Result:
    """Return the loss that is exceeded with `probability`, searching outwards from `start`."""
    session, method, scale = run.session, run.plan.method, max(run.tail.scale, run.plan.spread / 2)
    centre, half, n = start, scale, method.driver.initial_samples
    best = replace(loop.nothing_affordable(session), value=start)
    for number in range(_MAX_STAGES):
        tolerance = wanted(centre, scale)
        cell = max(2 * half / _CELLS, _FINEST_CELL * tolerance, 8 * np.spacing(abs(centre)), 1e-300)
        thresholds = centre + cell * (np.arange(_CELLS + 1) - _CELLS / 2)
        state = session.open(name := f"bracket {number}", list(thresholds - run.tail.threshold))
        hierarchy = _Refined(run, thresholds, _NOISE * cell)
        source = loop.source_for(hierarchy, method.outer, method.driver, name)
        n = max(floor_power_of_two(n), source.replicates)
        while True:
            targets = {0: max(n, state.targets.get(0, 0))}
            if source.price(state, targets) > session.left:
                return failed(best, int(session.spent), loop.out_of_budget(session))
            state.targets = targets
            session.fill(source, beyond=4 * state.cost + source.price(state, targets))
            n, (low, high) = state.count(0), _sure_thresholds(hierarchy, state, probability)
            if inside := low >= 0 and high <= _CELLS:
                result = _result(source, state, thresholds, low, high, session.spent)
                best = result if result.rmse < best.rmse else best
                if result.rmse <= wanted(result.value, scale):
                    return result
            if (high - low <= _NARROW and cell > _FINEST_CELL * tolerance) or not inside:
                break
            if n >= _MAX_SAMPLES:
                return failed(best, int(session.spent), GAP)
            n *= 2
        if not inside and n >= _MAX_SAMPLES:
            break
        if inside and not wanted(0, scale) and abs(best.value) < 2 * best.rmse < _ZERO * scale:
            break
        centre, half, n = _next_row(thresholds, low, high, n)
    return failed(best, int(session.spent), UNSETTLED)


def _sure_thresholds(hierarchy: _Refined, state: Stage, probability: float) -> tuple[int, int]:
    """Return the last threshold surely below the quantile, and the first surely above it."""
    drawn = state.sums[0]
    unseen = math.sqrt(2) * hierarchy.jump / drawn.count + hierarchy.unseen_error(0, drawn.count)
    margin = _SURE * np.hypot(drawn.std_error[drawn.series()], unseen)
    excess = drawn.moments.mean[drawn.series()] - probability
    low = np.flatnonzero(excess > margin).max(initial=-1)
    above = np.flatnonzero(excess < -margin)
    return int(low), int(above[above > low].min(initial=_CELLS + 1))


def _next_row(thresholds: Array, low: int, high: int, n: int) -> tuple[float, float, int]:
    """Return the next row's centre and half its width, and the samples to begin it with."""
    cell, width = thresholds[1] - thresholds[0], thresholds[-1] - thresholds[0]
    # The quantile of noisy means may lie a few of their errors from that of g.
    slack = _SURE * _NOISE * cell
    left = thresholds[low] - slack if low >= 0 else thresholds[0] - width
    right = thresholds[high] + slack if high <= _CELLS else thresholds[-1] + width
    # With neither end known, or the quantile well within the row, samples are what is lacking.
    lacking = high - low > _NARROW
    return (left + right) / 2, (right - left) / 2, 2 * n if lacking else n


def _result(
    source: Source, state: Stage, thresholds: Array, low: int, high: int, cost: float
) -> Result:
    assert isinstance(source.hierarchy, _Refined)
    drawn, middle = state.sums[0], (low + high) // 2
    # The quantile may be at either end, which a 95% interval must then reach.
    error = math.hypot((thresholds[high] - thresholds[low]) / 4, source.hierarchy.noise)
    moments = drawn.moments
    figures = moments.mean, drawn.std_error, moments.variance, moments.kurtosis
    return Result(
        value=float(thresholds[low] + thresholds[high]) / 2,
        std_error=error,
        bias=0.0,
        converged=True,
        cost=int(cost),
        levels=(Level(0, drawn.count, *(float(x[middle]) for x in figures), drawn.cost),),  # type: ignore[call-arg, arg-type]
        missable=loop.missable(source, drawn.count),
        missable_in_tail=source.hierarchy.tail_reach,
    )


def failed(result: Result, cost: float, message: str) -> Result:
    """Return the best that a search found before it gave up, with the cost of the whole."""
    return replace(result, converged=False, message=message, cost=cost)
