"""The value that release 2.0 read off its samples, with an error from their replicates.

With residuals r = ĝ − h, a mean of f is E f(h) + E[f(h + λr) − f(h)] / λ, jackknifed over the two
means. λ is below 1 where the inner noise is loud.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from nestqmc._types import Array
from nestqmc.compat.version_2.plans import Focus, ProxyPlan, Surfaces
from nestqmc.compat.version_2.rounds import REPLICATES, Pool, Round
from nestqmc.multilevel.rates import bias_beyond
from nestqmc.nested.estimator.outputs import value_on
from nestqmc.nested.parts.smoothing import KernelStep
from nestqmc.nested.quantities import (
    Expectation,
    Probability,
    Quantity,
    ScalarQuantity,
    ShortfallContribution,
    ValueAtRisk,
    ValueOfInformation,
)
from nestqmc.nested.sampling.links import Link, regret, scalar_quantity, total, zero_outside_domain
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.nested.sampling.unseen import Unseen
from nestqmc.samplers import IID

# A value, its standard error and its bias.
Figures = tuple[float, float, float]
# A function of vectors (n, outputs), smoothed over a width.
_Function = Callable[[Array, float], Array]


@dataclass(frozen=True)
class _View:
    """A round as one quantity reads it: the proxy's outputs, the two means, λ and the bandwidth."""

    round: Round
    share: float
    h: Array
    pairs: Array
    damping: float
    width: float
    focus: Focus
    # What the time grids add beyond `pairs`. It counts through the slope of f, at `centres`.
    rest: Array
    centres: Array


class _Reader:
    def __init__(
        self,
        model: VettedProblem,
        plan: ProxyPlan,
        aim: ScalarQuantity,
        number: int,
        rounds: Sequence[Round],
    ) -> None:
        self.plan, self.focus, self.aim = plan, plan.foci[number], aim
        self.link: Link = model.link or (lambda g: g[:, 0])
        shares = (
            np.array([x.cost * x.emphasis[number] / math.hypot(*x.emphasis) for x in rounds]) ** 1.5
        )
        if grids := plan.form.grids:
            shares *= 4.0 ** (grids.alpha * np.array([len(x.means) for x in rounds]))
        self.views = [self._view(*x) for x in zip(rounds, shares / shares.sum(), strict=True)]
        self.largest = max(self.views, key=lambda view: view.share)

    def outputs(self, scores: Array, h: Array) -> Array:
        surface = self.plan.surface
        return surface.outputs(scores) if isinstance(surface, Surfaces) else h[:, None]

    def _view(self, drawn: Round, share: float) -> _View:
        focus, pairs, h = self.focus, drawn.means[0], self.outputs(drawn.scores, drawn.h)
        near = drawn.weights * focus.influence(self.aim, drawn.h, focus.bend() / 2)
        near = near / near.sum() if near.any() else np.full(len(near), 1 / len(near))
        if self.plan.form.height is not None:
            pairs = pairs + 2 * (np.logaddexp(*pairs) - math.log(2) - pairs.mean(axis=0))
        # The grids' corrections join the means only up to half the scale, unless both show them.
        added = drawn.means[drawn.base + 1 :].sum(axis=0)
        added -= (usual := near @ added.mean(axis=0))
        sizes = np.array([self._move(pairs, x) for x in added])
        allowed = focus.bend() / 2 + np.abs(sizes).min(axis=0) * (sizes.prod(axis=0) > 0)
        joined = added * (allowed / np.maximum(np.abs(sizes), allowed))[..., None]
        pairs = pairs + usual + joined
        a, b = (self.link(x) - drawn.h for x in pairs)
        square, noise = near @ (a * b), math.sqrt(near @ (a - b) ** 2 / 2)
        focus = replace(
            focus, misfit=math.sqrt(max(square - math.hypot(*near * (a * b - square)), 0))
        )
        damping = min(0.6 * focus.bend() / noise, 1) if noise else 1
        trust = (focus.misfit / math.hypot(focus.misfit, noise / 2)) ** 2 if noise else 1
        width, centres = focus.width(damping * noise, len(h)), h + trust * (pairs.mean(axis=0) - h)
        return _View(drawn, share, h, pairs, damping, width, focus, added - joined, centres)

    def _move(self, pairs: Array, by: Array) -> Array:
        return (self.link(pairs.mean(axis=0) + by) - self.link(pairs.mean(axis=0) - by)) / 2

    def _slope(self, view: _View, f: _Function, pair: Array) -> Array:
        """Return each replicate's first-order response to a change in its two means."""
        reach, width = self.focus.bend() / 2, view.focus.width(math.inf, len(view.h))
        step = reach / max(reach, *(np.abs(self._move(view.pairs, x)).max() for x in pair))
        up, down = (f(view.centres + k * step * pair.mean(axis=0), width) for k in (1, -1))
        return (view.round.weights * (up - down) / (2 * step)).reshape(REPLICATES, -1).sum(axis=1)

    def corrections(self, f: _Function, narrow: float = 1, jackknife: float = 1) -> Array:
        """Return each round's correction in each replicate, times the round's share."""
        found = []
        for x in self.views:
            a, b = x.h + x.damping * (x.pairs - x.h)
            whole, first, second, usual = (f(g, narrow * x.width) for g in ((a + b) / 2, a, b, x.h))
            terms = (whole + jackknife * (whole - (first + second) / 2) - usual) / x.damping
            sums = (x.round.weights * terms).reshape(REPLICATES, -1).sum(axis=1)
            found.append(x.share * (sums + (self._slope(x, f, x.rest) if x.rest.any() else 0)))
        return np.array(found)

    def _half_gaps(self, f: _Function) -> float:
        gaps = []
        for x in self.views:
            a, b = (f(g, x.width) for g in x.h + x.damping * (x.pairs - x.h))
            terms = x.share * x.round.weights * (a - b) / (2 * x.damping)
            gaps.append(terms.reshape(REPLICATES, -1).sum(axis=1))
        return float(np.linalg.norm(gaps)) / REPLICATES

    def replicates(self, f: _Function, on_pool: Callable[[Pool], Array]) -> Array:
        pooled = [
            [x.share * pool.weights @ on_pool(pool) for pool in x.round.pools] for x in self.views
        ]
        return pooled + self.corrections(f)

    def mean(self, f: _Function, on_pool: Callable[[Pool], Array]) -> Figures:
        """Return the mean of f, given its unsmoothed values on a pool."""
        found, usual, plan = self.replicates(f, on_pool), self.corrections(f), self.plan
        # The bias is judged by how far the kernel and the jackknife clearly move the value.
        moves = (
            self.corrections(f, narrow=0.5) - usual,
            (self.corrections(f, jackknife=0) - usual) / 4,
        )
        bias = math.sqrt(
            sum(max(x.sum() ** 2 / REPLICATES**2 - 2 * _error(x) ** 2, 0) for x in moves)
        )
        for x in self.views:
            if grids := plan.form.grids:
                changes = np.array([self._slope(x, f, pair) for pair in x.round.means[1:]])
                errors = np.array([_error(row[None]) for row in changes])
                bias += x.share * bias_beyond(
                    np.arange(len(errors)), changes.mean(axis=1), errors, 2, grids.alpha
                )
            if plan.form.height is not None:
                left = min(0.25 + np.mean(np.diff(x.pairs, axis=0) ** 2) / 2, 4)
                bias += (
                    x.share * left * abs(self._slope(x, f, (x.pairs - x.round.means[0]) / 2).mean())
                )
        # What the pilot met, and the rounds may not have: atoms, and outliers of both kinds.
        view, bend = self.largest, self.focus.bend()
        slope = abs(self._slope(view, f, np.ones_like(view.pairs) / view.h.shape[1]).mean())
        unseen = Unseen(inner=plan.inner_outliers, slope=slope, scale=bend / view.damping)
        bias += unseen.inner_bias(2 * view.round.size) + slope * (self.focus.lump or 0)
        missed = unseen.inner_error(sum(x.round.cost for x in self.views))
        if plan.strays.size and view.h.shape[1] == 1:
            weights, h, g, ratios = plan.strays.T
            changes, count = f(g[:, None], 0) - f(h[:, None], 0), sum(len(x.h) for x in self.views)
            missed += min(
                abs(weights @ changes),
                math.sqrt(weights @ (changes**2 * ratios) / plan.floor / count),
            )
        # The two means show the inner noise a second time. The factor is for Student's t.
        scatter = max(_error(found), math.hypot(_error(found), self._half_gaps(f)) / math.sqrt(2))
        error = math.hypot(math.sqrt((REPLICATES - 1) / (REPLICATES - 3)) * scatter, missed)
        return float(found.sum()) / REPLICATES, error, bias

    def of_link(
        self, f: Callable[[Array, float], Array]
    ) -> tuple[_Function, Callable[[Pool], Array]]:
        return lambda g, width: f(self.link(g), width), lambda pool: f(pool.h, 0)

    def above(self, c: float) -> tuple[_Function, Callable[[Pool], Array]]:
        return self.of_link(lambda g, width: _step(g - c, width))

    def root(self, p: float, start: float) -> float:
        """Return the threshold nearest to `start` with this probability above it."""

        @functools.cache
        def excess(c: float) -> float:
            return float(self.replicates(*self.above(c)).sum()) / REPLICATES - p

        finest, widest = 1e-5 * self.largest.width, self.largest.width
        step = np.clip(
            1.5 * abs(excess(start)) * self.focus.scale / self.focus.mass, finest, widest
        )
        for step in math.copysign(step, excess(start)) * 2.0 ** np.arange(60):  # noqa: B020
            if excess(start + step) * step <= 0:
                return float(brentq(excess, start, start + step, xtol=finest))
            start += step
        return start

    def quantile(self, level: float, on_table: bool) -> Figures:
        pool, p = self.largest.round.pools[0], 1 - level
        if on_table:
            # The middle of the row that holds the quantile.
            tails = pool.weights[::-1].cumsum()
            k = min(int(np.searchsorted(tails, p * (1 + 1e-9), side="right")), len(tails) - 1)
            p = tails[k] - pool.weights[-1 - k] / 2
        _, error, bias = self.mean(*self.above(c := self.root(p, self.focus.centre)))
        step = min(2 * error + bias, p / 2, (1 - p) / 2)
        rate = max(abs(self.root(p + x, c) - c) for x in (step, -step)) / step if step else 0
        # The scale of a table's rows near the quantile, which no kernel resolves.
        rows = min(self.focus.misfit_bound, self.focus.scale * pool.weights.max() / p) * on_table
        return c, math.hypot(rate * error, rows), max(rate * bias, self.focus.lump or 0)

    def contribution(self, k: int, p: float, c: float) -> Figures:
        """Return an output's part of the shortfall, less a line in the sum that needs no kernel."""
        view, surface, focus = self.largest, self.plan.surface, replace(self.focus, centre=c)
        assert isinstance(surface, Surfaces)

        def output(pool: Pool) -> Array:
            return surface.centre[k] + pool.scores @ surface.loadings[:, k]

        pool, residuals = view.round.pools[0], view.pairs.mean(axis=0) - view.h
        near, drawn = (
            x.weights * focus.influence(Probability(c), x.h, view.width) for x in (pool, view.round)
        )
        apart = pool.h - np.average(pool.h, weights=near)
        slope = near @ (apart * output(pool)) / (near @ apart**2 or math.inf)
        height = np.average(output(pool) - slope * (pool.h - c), weights=near)
        height += np.average(residuals[:, k] - slope * total(residuals), weights=drawn + 1e-300)

        def part(own: Array, excess: Array, width: float) -> Array:
            rest = (own - height - slope * excess) * _step(excess, width)
            return (slope * np.maximum(excess, 0) + rest) / p

        value, error, bias = self.mean(
            lambda g, width: part(g[:, k], total(g) - c, width),
            lambda x: part(output(x), x.h - c, 0),
        )
        return float(height + value), error, bias


def read_rounds(
    model: VettedProblem,
    plan: ProxyPlan,
    quantity: Quantity,
    number: int,
    rounds: Sequence[Round],
    on_table: bool,
) -> Figures:
    """Return the figures of a plan's quantity of this number."""
    reader = _Reader(model, plan, scalar_quantity(model.problem, quantity), number, rounds)

    def of_vector(f: Link) -> tuple[_Function, Callable[[Pool], Array]]:
        return lambda g, _: f(g), lambda x: f(reader.outputs(x.scores, x.h))

    if isinstance(quantity, ValueOfInformation):
        regrets = [functools.partial(regret, k) for k in range(model.problem.outputs or 0)]
        each = np.array([reader.replicates(*of_vector(f)) for f in regrets])
        value, error, bias = reader.mean(
            *of_vector(regrets[best := each.sum(axis=(1, 2)).argmin()])
        )
        # A decision that may yet be the best would lower the value by as much as it is ahead.
        ahead = max(_error(x) / 2 - x.sum() / REPLICATES / 4 for x in each - each[best])
        return value, math.hypot(error, ahead), bias
    if isinstance(quantity, Expectation):
        f = functools.partial(zero_outside_domain, quantity.f)
        return reader.mean(*of_vector(lambda g: f(g if model.link else g[:, 0])))
    if isinstance(quantity, Probability):
        return reader.mean(*reader.above(quantity.threshold))
    (c, off, shift), p = reader.quantile(quantity.level, on_table), 1 - quantity.level
    if isinstance(quantity, ValueAtRisk):
        return c, off, shift
    if isinstance(quantity, ShortfallContribution):
        return reader.contribution(quantity.output, p, c)
    excess, error, bias = reader.mean(*reader.of_link(lambda g, _: np.maximum(g - c, 0) / p))
    # The shortfall is least at the true quantile, so an error there counts by its square.
    off = math.hypot(off, shift)
    return c + max(excess, 0), error, bias + off * min(off / (2 * reader.focus.bend()), 1)


def read_rows(tables: Sequence[Array], weights: Array, quantity: Quantity) -> Figures:
    """Return the figures from simulating every row of a table, with a bootstrap of the noise.

    A stored table has some rows' numbers, their new points in each of four sets, and those means.
    """
    means, sizes = np.zeros((4, len(weights))), np.zeros(len(weights))
    for table in tables:
        sizes[rows := table[0].astype(int)] += table[1]
        means[:, rows] += (table[2:] - means[:, rows]) * (table[1] / sizes[rows])
    g, variances = means.mean(axis=0), means.var(axis=0, ddof=1) / 4
    # A row that has not yet met a rare outcome looks too quiet beside others of its size.
    _, group, counts = np.unique(sizes, return_inverse=True, return_counts=True)
    errors = np.sqrt(np.maximum(variances, (np.bincount(group, variances) / counts)[group]))
    noises = [1.25 * errors * IID().normal(1, len(g), 1, seed=k)[0, :, 0] for k in range(16)]
    value, *others = (
        value_on(quantity, g + x, weights) for x in (0, *noises, *np.negative(noises))
    )
    return (
        value,
        max(float(np.std(others)), 8 * math.ulp(value)),
        abs(float(np.mean(others)) - value),
    )


def _step(x: Array, width: float) -> Array:
    return KernelStep(width)(0, x) if width else 1.0 * (x > 0)


def _error(sums: Array) -> float:
    """Return the standard error of the sum over rounds of their replicates' means."""
    return math.sqrt(sums.var(axis=1, ddof=1).sum() / REPLICATES)
