"""From rounds of the correction to the mean of a function of g, with its errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel.rates import bias_beyond, bias_rate
from nestqmc.multilevel.result import Level
from nestqmc.nested.parts.proxy.focus import misfit_and_noise, sensitivity
from nestqmc.nested.parts.proxy.plan import REPLICATES, ProxyPlan
from nestqmc.nested.parts.proxy.pool import Pool
from nestqmc.nested.quantities import Aim
from nestqmc.nested.sampling.unseen import Unseen
from nestqmc.nested.solving.corrected.grids import (
    believed_errors,
    grid_moves,
    grid_rows,
    sure_bias,
    with_grids,
)
from nestqmc.nested.solving.corrected.samples import Round
from nestqmc.nested.solving.corrected.terms import Mean, View, mean_above, std_error

# λ keeps one half's noise within this share of the scale.
_BEARABLE = 0.6
# The jackknife is taken to leave this share of the bias that it removes.
_JACKKNIFE_LEFT = 0.25
# For the logarithm of a mean that one point dominates, it leaves up to this multiple of it.
_LOG_LEFT = 4
# A round's variance is taken to fall as this power of its cost, between plain sampling's and QMC's.
_RATE = 1.5
# The standard deviation of Student's t, by which an error from few replicates is too low.
_CAUTION = math.sqrt((REPLICATES - 1) / (REPLICATES - 3))
# A move's square counts less this many times its variance.
_CLEAR = 2
# Thresholds so many scales away have other scenarios at their edge, but as large an error.
_NEARBY = np.linspace(-0.2, 0.2, 9)


@dataclass(frozen=True)
class Estimate:
    """A value and its errors, with the proxy's part and the correction's as rows."""

    value: float
    std_error: float
    bias: float
    levels: tuple[Level, ...] = ()
    # Whether g has atoms, or the proxy may have blind spots, which these errors may understate.
    doubtful: bool = False
    # The share of the bias that finer time grids would surely remove.
    coarseness: float = 0.0


class Means:
    """The rounds, as they are read for one quantity, given its number in the plan."""

    def __init__(
        self, plan: ProxyPlan, quantity: Aim, number: int, rounds: Sequence[Round]
    ) -> None:
        self.plan, self.quantity, self.focus = plan, quantity, plan.foci[number]
        shares = np.array([x.cost * x.emphasis[number] / math.hypot(*x.emphasis) for x in rounds])
        shares **= _RATE
        if grids := plan.form.grids:
            # A round that ended on a coarser grid has more bias.
            shares *= 4.0 ** (grids.alpha * np.array([len(x.grids) for x in rounds]))
        self.views = [self._view(*x) for x in zip(rounds, shares / shares.sum(), strict=True)]
        self.scenarios = sum(x.h.size for x in rounds)
        self.largest = max(self.views, key=lambda view: view.share)

    @property
    def pool(self) -> Pool:
        """One of the largest round's pools."""
        return self.largest.round.pools[0]

    @property
    def misfit_bound(self) -> float:
        """The most that the misfit may be. It is never zero."""
        return max(self.largest.misfit, self.focus.misfit_bound, 1e-9 * self.focus.scale)

    def value(self, mean: Mean) -> float:
        """Return a mean alone."""
        return sum(
            view.share * (mean.pooled(view).mean() + mean.terms(view).sum() / REPLICATES)
            for view in self.views
        )

    def judged(self, mean: Mean) -> Estimate:
        """Return a mean, with its standard error and its bias."""
        views, shares = self.views, np.array([view.share for view in self.views])
        pooled = np.array([mean.pooled(view) for view in views])
        corrections = np.array([mean.terms(view).sum(axis=1) for view in views])
        scatter = math.hypot(*shares * [std_error(x) for x in pooled + corrections])
        # The halves show the inner noise a second time, which guards against a scatter that is low.
        gaps = [view.share * mean.half_gaps(view) for view in views]
        again = math.hypot(scatter, math.hypot(*np.ravel(gaps)) / REPLICATES) / math.sqrt(2)
        error = _CAUTION * max(scatter, again, self._pool_error(mean))
        hidden_error, hidden_bias = self._hidden(mean)
        grid_error, grid_bias, sure, grids = self._grids(mean)
        bias = math.hypot(self._bias(mean, corrections), self._log_bias(mean))
        proxy, first = self._rows(mean, shares @ pooled, shares @ corrections)
        # The rows add up to the estimate, and to its cost.
        first = replace(
            first,
            mean=first.mean - sum(x.mean for x in grids),
            cost=first.cost - sum(x.cost for x in grids),
        )
        return Estimate(
            float(shares @ (pooled + corrections).mean(axis=1)),
            math.hypot(error, hidden_error, grid_error),
            (bias := bias + hidden_bias + grid_bias),
            (proxy, first, *grids),
            coarseness=min(sure / bias, 1) if bias else 0.0,
        )

    def _grids(self, mean: Mean) -> tuple[float, float, float, list[Level]]:
        """Return the time grids' unseen error, bias and sure bias, and a row for each one."""
        if not (grids := self.plan.form.grids):
            return 0.0, 0.0, 0.0, []
        moves = [grid_moves(mean, view) for view in self.views]
        unseen = bias = sure = 0.0
        for view, own in zip(self.views, moves, strict=True):
            means, seen = own.mean(axis=1), np.array([std_error(x) for x in own])
            errors = believed_errors(view, seen, grids.beta)
            added = [x.added for x in view.round.grids]
            unseen += view.share**2 * max(added @ (errors**2 - seen**2), 0)
            alpha = min(grids.alpha, bias_rate(means, errors))
            left = bias_beyond(np.arange(len(own)), means, errors, 2, alpha)
            sure += view.share * sure_bias(means, errors, alpha)
            left = max(left, grids.hidden_bias(len(own)) * self._slope(mean))
            bias += view.share * (
                left + self._unbent(mean, view.linear.shift if view.linear else 0)
            )
        return math.sqrt(unseen), bias, sure, grid_rows(self.views, moves)

    def _unbent(self, mean: Mean, shift: float) -> float:
        """Return the bias of the second order in a shift of g that was taken as linear."""
        bias = self._slope(mean) * shift * min(shift / (2 * self.focus.bend()), 1)
        if mean.outputs:
            return bias
        f, pool = mean.at_proxy(self.largest.width), self.pool
        bends = np.abs(f(pool.h + shift) + f(pool.h - shift) - 2 * f(pool.h))
        return min(bias, float(pool.weights @ bends) / 2)

    def _log_bias(self, mean: Mean) -> float:
        """Return what the jackknife of a log mean leaves: ever more of it as the noise grows."""
        bias = 0.0
        for view in self.views:
            if view.round.unmended:
                other, variance = view.round.unmended
                left = min(_JACKKNIFE_LEFT + variance, _LOG_LEFT)
                bias += (
                    view.share
                    * left
                    * abs(float(mean.moves(view, replace(view, round=other)).mean()))
                )
        return bias

    def _bias(self, mean: Mean, corrections: Array) -> float:
        """Judge the bias by how the corrections move with the kernel, with λ and with the noise."""
        moves = np.zeros((3, REPLICATES))
        for view, usual in zip(self.views, corrections, strict=True):
            others = [
                mean.terms(view, narrow=0.5),
                mean.terms(view, less=0.5),
                mean.terms(view, jackknife=False),
            ]
            factors = np.array([[1], [2 * (1 - view.shrink) / view.shrink], [_JACKKNIFE_LEFT]])
            moves += view.share * factors * (np.sum(others, axis=2) - usual)
        # A move counts only as far as it stands out of its own noise.
        sizes, errors = (
            np.abs(moves.mean(axis=1)),
            math.sqrt(_CLEAR) * np.array([std_error(x) for x in moves]),
        )
        kernel, linear, noise = np.sqrt((sizes - errors).clip(0)) * np.sqrt(sizes + errors)
        # The move with λ magnifies noise, so the misfit sets the limits of what it may show.
        low, high = (self._linearised(mean, x) for x in (self.focus.wobble, self.misfit_bound))
        return math.hypot(kernel, np.clip(linear, low, high), noise)

    def _view(self, drawn: Round, share: float) -> View:
        h, focus = drawn.h.ravel(), self.focus
        near = drawn.weights.ravel() * sensitivity(self.quantity, focus, h, focus.bend() / 2)
        drawn, linear = with_grids(drawn, near, focus.bend())
        square, error, noise = misfit_and_noise(near, drawn.means.reshape(2, -1) - h)
        focus = replace(focus, misfit=math.sqrt(max(square - error, 0)))
        shrink = min(_BEARABLE * focus.bend() / noise, 1) if noise else 1
        width = focus.width(shrink * noise, h.size)
        blur = math.hypot(focus.misfit, noise)
        if linear:
            # Noise in where the slope is taken would only waste scenarios.
            trust = (focus.misfit / math.hypot(focus.misfit, noise / 2)) ** 2 if noise else 1.0
            linear = replace(linear, width=focus.width(math.inf, h.size), trust=trust)
        return View(drawn, share, width, shrink, blur, focus.misfit, linear)

    def _pool_error(self, mean: Mean) -> float:
        """Return the pools' error at nearby thresholds. At any one, all may be off the same way."""
        if mean.threshold is None:
            return 0.0
        nearby = mean.threshold + self.focus.scale * _NEARBY
        means = (sum(x.share * mean_above(c).pooled(x) for x in self.views) for c in nearby)
        return float(np.median([std_error(np.asarray(x)) for x in means]))

    def _slope(self, mean: Mean) -> float:
        """Return the change in a mean for a unit change in g."""
        view, step = self.largest, self.focus.bend() / 2
        f, pool = mean.at_proxy(view.width), view.round.pools[0]
        return float(pool.weights @ np.abs(f(pool.h + step) - f(pool.h - step))) / (2 * step)

    def _linearised(self, mean: Mean, misfit: float) -> float:
        """Return the bias of the second order in a misfit, which a λ below 1 leaves."""
        if not (left := 1 - self.largest.shrink):
            return 0.0
        return left * self._slope(mean) * misfit * min(misfit / (2 * self.focus.scale), 1)

    def _hidden(self, mean: Mean) -> tuple[float, float]:
        """Return the error and the bias from what the pilot met, and the rounds may not have."""
        view, plan, bend = self.largest, self.plan, self.focus.bend()
        f = mean.at_proxy(view.width)
        weights, h, g, rarity = plan.strays.reshape(-1, 4).T
        missed = f(g) - f(h) if len(h) else h
        # Strays that are too rare to be drawn can add no more than their mean.
        variance = weights @ (missed**2 * rarity) / (plan.floor * self.scenarios)
        error = min(abs(weights @ missed), math.sqrt(variance))
        if plan.inner_outliers is None:
            return error, 0.0
        unseen = Unseen(
            inner=plan.inner_outliers, slope=self._slope(mean), scale=bend / view.shrink
        )
        outliers = unseen.inner_error(sum(view.round.cost for view in self.views))
        return error + outliers, unseen.inner_bias(2 * view.round.size)

    def _rows(self, mean: Mean, pooled: Array, corrections: Array) -> tuple[Level, Level]:
        rounds, terms = [view.round for view in self.views], mean.terms(self.largest)
        terms = terms.shape[1] * (terms - terms.mean())
        variance = float(np.mean(terms**2))
        kurtosis = float(np.mean((terms**2 / variance) ** 2)) if variance else math.nan
        count = sum(len(pool.h) for x in rounds for pool in x.pools)
        proxy = Level(-1, count, float(pooled.mean()), std_error(pooled), math.nan, math.nan, 0)
        figures = float(corrections.mean()), std_error(corrections), variance, kurtosis
        return proxy, Level(0, self.scenarios, *figures, sum(x.cost for x in rounds))
