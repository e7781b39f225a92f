"""From rounds of the correction to one quantity's value, standard error and bias.

With residuals r = ĝ − h, a mean of f is E[f(h)] + E[f(h + λr) − f(h)] / λ. Normally λ = 1. Where
inner noise would swamp the bend of f, a smaller λ keeps the part that is linear in r, which noise
cannot bias. A jackknife over the two halves removes the bias of the second order.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from nestqmc._types import Array
from nestqmc.multilevel.result import Level
from nestqmc.nested.parts.proxy.focus import Focus, at_proxy, misfit_and_noise, sensitivity
from nestqmc.nested.parts.proxy.plan import REPLICATES, ProxyPlan
from nestqmc.nested.parts.proxy.pool import Pool
from nestqmc.nested.parts.smoothing import KernelStep
from nestqmc.nested.quantities import (
    Expectation,
    ExpectedShortfall,
    Probability,
    Quantity,
    outcomes,
)
from nestqmc.nested.sampling.unseen import Unseen
from nestqmc.nested.solving.corrected.rounds import Round

# λ keeps one half's noise within this share of the scale.
_BEARABLE = 0.6
# The jackknife is taken to leave this share of the bias that it removes.
_JACKKNIFE_LEFT = 0.25
# A round's variance is taken to fall as this power of its cost, between plain sampling's and QMC's.
_RATE = 1.5
# Atoms that are evenly spaced lie up to this many times their root mean square from a proxy.
_LUMP_REACH = math.sqrt(3)
# A row within the misfit of a threshold is on its other side with about this variance.
_FLIP_VARIANCE = 0.25
# Counts of a table's rows below this differ too much by chance to show a lump.
_FEW_ROWS = 50
# A quantile's error is read off the thresholds whose probabilities lie so many errors away.
_REACH = 2

# The standard deviation of Student's t, by which an error from few replicates is too low.
_CAUTION = math.sqrt((REPLICATES - 1) / (REPLICATES - 3))
# A move's square counts less this many times its variance.
_CLEAR = 2
# The proxy's density is read in cells of at most this share of its spread, where a smooth one
# hardly bends. A cell is empty below this share of the fullest. Its log's second difference is
# that of a smooth density below the first number, and of a lump above the second.
_WIDEST_CELL, _EMPTY, _LUMPS = 0.15, 0.02, (0.3, 0.8)

_Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Estimate:
    """A value and its errors, with the proxy's part and the correction's as rows."""

    value: float
    std_error: float
    bias: float
    levels: tuple[Level, ...] = ()
    # Whether g has atoms, or the proxy has blind spots, which these errors may understate.
    doubtful: bool = False


@dataclass(frozen=True)
class _View:
    """A round, as one quantity reads it."""

    round: Round
    share: float
    width: float
    shrink: float
    # How far the proxy's misfit and the inner noise blur g, and the misfit alone.
    blur: float
    misfit: float

    def terms(self, f: _Function, at_h: _Function, shrink: float, jackknife: bool = True) -> Array:
        """Return each scenario's weighted correction, shape (replicates, n)."""
        h = self.round.h.ravel()
        a, b = h + shrink * (self.round.means.reshape(2, -1) - h)
        value = 2 * f((a + b) / 2) - (f(a) + f(b)) / 2 if jackknife else f((a + b) / 2)
        return self.round.weights * ((value - at_h(h)) / shrink).reshape(self.round.h.shape)


@dataclass(frozen=True)
class _Mean:
    """The mean of one function of g, which may be smoothed over a width in the correction."""

    exact: Callable[[Pool], float]
    smoothed: Callable[[float], _Function]
    # The same function for values of the proxy, if it differs.
    lenient: _Function | None = None

    def terms(
        self, view: _View, narrow: float = 1, less: float = 1, jackknife: bool = True
    ) -> Array:
        """Return a view's terms, or those with a narrower kernel or a lesser λ."""
        f = self.smoothed(narrow * view.width)
        return view.terms(f, self.lenient or f, less * view.shrink, jackknife)

    def pooled(self, view: _View) -> Array:
        """Return each replicate's mean for the proxy."""
        return np.array([self.exact(pool) for pool in view.round.pools])


def _above(c: float) -> _Mean:
    return _Mean(lambda pool: pool.above(c), lambda width: lambda g: KernelStep(width)(0, g - c))


def _of(f: _Function, lenient: _Function) -> _Mean:
    return _Mean(lambda pool: float(pool.weights @ lenient(pool.h)), lambda _: f, lenient)


class Reader:
    """Reads one quantity off the rounds."""

    def __init__(
        self,
        plan: ProxyPlan,
        quantity: Quantity,
        focus: Focus,
        rounds: Sequence[Round],
        on_table: bool,
    ) -> None:
        self.plan, self.quantity, self.focus, self.on_table = plan, quantity, focus, on_table
        shares = np.array([float(x.cost) for x in rounds]) ** _RATE
        self.views = [self._view(*x) for x in zip(rounds, shares / shares.sum(), strict=True)]
        self.scenarios = sum(x.h.size for x in rounds)
        self.largest = max(self.views, key=lambda view: view.share)

    def estimate(self) -> Estimate:
        """Return the quantity."""
        found = self._estimate()
        lumpy = not isinstance(self.quantity, Expectation) and self._lumpiness(self.focus.centre)
        tied = self.focus.lump is not None
        return replace(found, doubtful=bool(lumpy or tied or self.plan.strays.size))

    def _estimate(self) -> Estimate:
        quantity = self.quantity
        if isinstance(quantity, Probability):
            c, view = quantity.threshold, self.largest
            found, pool = self._judged(_above(c)), view.round.pools[0]
            reach = max(view.misfit, self.focus.lump or 0)
            lump = self._lumpiness(c) * (pool.above(c - reach) - pool.above(c + reach))
            error = math.hypot(found.std_error, self._graininess(c))
            return replace(found, std_error=error, bias=found.bias + lump / 2)
        if isinstance(quantity, Expectation):
            return self._judged(
                _of(functools.partial(outcomes, quantity), functools.partial(at_proxy, quantity))
            )
        quantile = self._quantile(p := 1 - quantity.level)
        if not isinstance(quantity, ExpectedShortfall):
            return quantile

        def excess(g: Array) -> Array:
            return np.maximum(g - quantile.value, 0) / p

        mean, off = self._judged(_of(excess, excess)), math.hypot(quantile.std_error, quantile.bias)
        # The shortfall is least at the true quantile, so an error there counts by its square,
        # except at an atom.
        share = max(off / (2 * self.focus.bend()), self._lumpiness(quantile.value))
        second_order = off * min(share, 1)
        return replace(mean, value=quantile.value + mean.value, bias=mean.bias + second_order)

    def _view(self, drawn: Round, share: float) -> _View:
        h, focus = drawn.h.ravel(), self.focus
        near = drawn.weights.ravel() * sensitivity(self.quantity, focus, h, focus.bend() / 2)
        square, error, noise = misfit_and_noise(near, drawn.means.reshape(2, -1) - h)
        focus = replace(focus, misfit=math.sqrt(max(square - error, 0)))
        shrink = min(_BEARABLE * focus.bend() / noise, 1) if noise else 1
        width = focus.width(shrink * noise, h.size)
        return _View(drawn, share, width, shrink, math.hypot(focus.misfit, noise), focus.misfit)

    def _lumpiness(self, c: float) -> float:
        """Return from 0 to 1 how far the proxy's density bends near c, as at an atom or a gap."""
        view = self.largest
        if self.focus.lump is not None:
            return 1.0
        cell = max(view.width / 2, min(view.misfit, _WIDEST_CELL * view.round.pools[0].spread()))
        edges = c + cell * np.arange(-2.5, 3)
        masses = -np.diff([sum(pool.above(x) for pool in view.round.pools) for x in edges])
        # A few rows in a cell are no lump.
        masses += self.on_table * _FEW_ROWS * len(view.round.pools) / len(view.round.pools[0].h)
        bends = np.diff(np.log(masses + _EMPTY * masses.max() + 1e-300), 2)
        return float(np.interp(np.abs(bends).max(), _LUMPS, (0, 1)))

    def _graininess(self, c: float) -> float:
        """Return the error in a table's probability from single rows, which a kernel cannot see."""
        if not self.on_table:
            return 0.0
        pool, misfit = self.largest.round.pools[0], self._cautious_misfit()
        near = sensitivity(Probability(c), replace(self.focus, centre=c), pool.h, misfit)
        return math.sqrt(_FLIP_VARIANCE * pool.weights**2 @ near)

    def _cautious_misfit(self) -> float:
        return max(self.largest.misfit, self.focus.misfit_bound, 1e-9 * self.focus.scale)

    def _value(self, mean: _Mean) -> float:
        return sum(
            view.share * (mean.pooled(view).mean() + mean.terms(view).sum() / REPLICATES)
            for view in self.views
        )

    def _judged(self, mean: _Mean) -> Estimate:
        """Return a mean. Its bias is judged by how it moves with the kernel, λ and the noise."""
        pooled, corrections, moves = np.zeros(REPLICATES), np.zeros(REPLICATES), 0.0
        for view in self.views:
            terms = mean.terms(view).sum(axis=1)
            pooled += view.share * mean.pooled(view)
            corrections += view.share * terms
            others = [
                mean.terms(view, narrow=0.5),
                mean.terms(view, less=0.5) if view.shrink < 1 else None,
                mean.terms(view, jackknife=False),
            ]
            factors = 1, 2 * (1 - view.shrink) / view.shrink, _JACKKNIFE_LEFT
            moves = moves + view.share * np.array(
                [
                    0 * terms if other is None else factor * (other.sum(axis=1) - terms)
                    for factor, other in zip(factors, others, strict=True)
                ]
            )
        # A move counts only as far as it stands out of its own noise.
        clear = np.mean(moves, axis=1) ** 2 - _CLEAR * np.var(moves, axis=1, ddof=1) / REPLICATES
        kernel, linear, noise = np.sqrt(clear.clip(0))
        # The move with λ magnifies noise, so the misfit sets the limits of what it may show.
        limits = (self._linearised(mean, x) for x in (self.focus.wobble, self._cautious_misfit()))
        linear = np.clip(linear, *limits)
        hidden_error, hidden_bias = self._hidden(mean)
        error = _CAUTION * _std_error(pooled + corrections)
        return Estimate(
            float((pooled + corrections).mean()),
            math.hypot(error, hidden_error),
            math.hypot(kernel, linear, noise) + hidden_bias,
            self._rows(mean, pooled, corrections),
        )

    def _slope(self, mean: _Mean) -> float:
        """Return the change in a mean for a unit change in g."""
        view, step = self.largest, self.focus.bend() / 2
        f, pool = mean.lenient or mean.smoothed(view.width), view.round.pools[0]
        return float(pool.weights @ np.abs(f(pool.h + step) - f(pool.h - step))) / (2 * step)

    def _linearised(self, mean: _Mean, misfit: float) -> float:
        """Return the bias of the second order in a misfit, which a λ below 1 leaves."""
        if not (left := 1 - self.largest.shrink):
            return 0.0
        return left * self._slope(mean) * misfit * min(misfit / (2 * self.focus.scale), 1)

    def _hidden(self, mean: _Mean) -> tuple[float, float]:
        """Return the error and the bias from what the pilot met, and the rounds may not have."""
        view, plan, bend = self.largest, self.plan, self.focus.bend()
        f = mean.lenient or mean.smoothed(view.width)
        weights, h, g, rarity = plan.strays.reshape(-1, 4).T
        missed = f(g) - f(h) if len(h) else h
        # Strays that are too rare to be drawn can add no more than their mean.
        variance = weights @ (missed**2 * rarity) / (plan.floor * self.scenarios)
        error = min(abs(weights @ missed), math.sqrt(variance))
        if plan.inner_outliers is None:
            return error, 0.0
        unseen = Unseen(inner=plan.inner_outliers, slope=self._slope(mean), scale=bend / view.shrink)
        outliers = unseen.inner_error(sum(view.round.cost for view in self.views))
        return error + outliers, unseen.inner_bias(2 * view.round.size)

    def _rows(self, mean: _Mean, pooled: Array, corrections: Array) -> tuple[Level, ...]:
        rounds, terms = [view.round for view in self.views], mean.terms(self.largest)
        terms = terms.shape[1] * (terms - terms.mean())
        variance = float(np.mean(terms**2))
        kurtosis = float(np.mean((terms**2 / variance) ** 2)) if variance else math.nan
        count = sum(len(pool.h) for x in rounds for pool in x.pools)
        proxy = Level(-1, count, float(pooled.mean()), _std_error(pooled), math.nan, math.nan, 0)
        figures = float(corrections.mean()), _std_error(corrections), variance, kurtosis
        return proxy, Level(0, self.scenarios, *figures, sum(x.cost for x in rounds))

    def _quantile(self, p: float) -> Estimate:
        """Return the threshold with that probability above it, and errors that allow for gaps."""
        p = self.largest.round.pools[0].within_row(p) if self.on_table else p
        c = self._threshold(p, self.focus.centre)
        above = self._judged(_above(c))
        margin = _REACH * above.std_error + above.bias
        # A tail holds only so much, so a wide margin is scaled up from a narrower one.
        step = min(margin, min(p, 1 - p) / 2)
        reach = max(abs(self._threshold(p + x, c) - c) for x in (step, -step)) / (step or 1)
        # At an atom the probability is too steep to show errors, which then move c as they are.
        view, outliers = self.largest, Unseen(inner=self.plan.inner_outliers)
        moved = self._lumpiness(c) * max(view.blur, _LUMP_REACH * (self.focus.lump or 0))
        moved += outliers.inner_shift(2 * view.round.size, self.focus.bend() / view.shrink)
        error = reach * above.std_error
        if self.on_table:
            # The answer is one row's g, which only averaging over close neighbours can sharpen.
            grain = self._graininess(c) * self.focus.scale / self.focus.mass
            error = math.hypot(error, min(grain, self._cautious_misfit()))
        return Estimate(c, error, max(reach * above.bias, moved), above.levels)

    def _threshold(self, p: float, start: float) -> float:
        """Search outwards from `start`. The answer stays within the losses that were drawn."""

        def excess(c: float) -> float:
            return self._value(_above(c)) - p

        drawn = self.largest.round
        ends = [x for pool in drawn.pools for x in pool.h[[0, -1]]]
        ends += [drawn.means.mean(axis=0).min(), drawn.means.mean(axis=0).max()]
        low, high = min(*ends, start), max(*ends, start)
        step = math.copysign(self.largest.width / 4, first := excess(start))
        while (further := min(max(start + step, low), high)) != start:
            if excess(further) * first <= 0:
                return float(brentq(excess, start, further, xtol=1e-5 * self.largest.width))
            start, step = further, 2 * step
        return start


def _std_error(replicates: Array) -> float:
    return float(replicates.std(ddof=1)) / math.sqrt(len(replicates))
