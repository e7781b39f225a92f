"""Correct a quantity of the proxy by the residuals in a multilevel sample of scenarios.

Two independent inner means give a scenario's residual r, their mean, and a copy d of its noise,
half their difference. The correction P = f(h + r) − ½f(h + d) − ½f(h − d) then has mean zero
wherever the proxy is right, however loud the noise. Where noise swamps the scale of the tail, r and
d are damped and P is scaled back up, which tends to the linear form f′(h)·r. Where the misfit is
the larger, nothing is damped, and with a useless proxy this is plain nested sampling.

A scenario reaches level ℓ with chance qℓ, and adds Σ (Pℓ − Pℓ₋₁) / qℓ over the levels that it
reaches: Rhee and Glynn's coupled sum. A coarser Pℓ is the mean over all blocks of its size, so the
coupling is antithetic.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.estimator.extrapolation import extrapolate
from nestqmc.nested.estimator.functionals import Function, Functional, Outcomes, no_shift
from nestqmc.nested.estimator.laws import law_of
from nestqmc.nested.estimator.pool import REPLICATES

# The factor between the inner sizes of successive levels.
REFINEMENT = 4
# A misfit below this share of the tail's scale leaves no bias when f is smoothed as widely.
_NARROW = 0.05
# The outer normals are kept in single precision, and long sums lose a few digits of double.
_SINGLE, _DOUBLE = 1e-7, 1e-14
# Smoothing may move a pool's value by this many of its standard errors.
_MOST_MOVED = 2
# Its bias may be this share of its standard error, which about minimises the sum of their squares.
_BIAS_SHARE = 0.5


@dataclass(frozen=True)
class Corrections:
    """Scenarios with the same finest level, as in `store.Sample`, with h at each.

    For each count of blocks, `blocks` has two independent estimates of g from each: (n, count, 2).
    `refinements`, (n, grids), are what each time grid adds to g. A vector's outputs come last.
    """

    h: Array
    blocks: dict[int, Array]
    refinements: Array
    masses: Array
    chances: Array
    replicates: Array

    @property
    def pairs(self) -> Array:
        """The two estimates of g from all the points, (n, 2)."""
        return self.blocks[1][:, 0]

    @property
    def quarters(self) -> Array:
        """The estimates from each half of each set, (n, 4), or else the two estimates twice."""
        halves = self.blocks.get(2, self.blocks[1].repeat(2, axis=1))
        return halves.reshape(len(halves), 4, *halves.shape[3:])

    def read_by(self, functional: Functional) -> "Corrections":
        """Return what a functional needs of them."""
        read = functional.link.read
        blocks = {count: read(x) for count, x in self.blocks.items()}
        arrays = read(self.h), blocks, read(self.refinements)
        return Corrections(*arrays, self.masses, self.chances, self.replicates)

    @property
    def weights(self) -> Array:
        """The probabilities that the scenarios stand for on their finest level."""
        return self.masses / self.chances[:, -1]


@dataclass(frozen=True)
class Estimate:
    """What one round says of one quantity. Errors are in the quantity's units."""

    value: float
    proxy_value: float
    pool_size: int
    pool_error: float
    error: float
    bias: float
    # The part of it that is surely due to the inner size.
    inner_bias: float
    # What the extrapolation over the time grids leaves.
    grid_bias: float
    # From rare outcomes that neither the proxy nor this round accounts for.
    rare_error: float
    # The probability that g is so near the threshold that its side cannot be told.
    atom: float
    scenarios: int
    kurtosis: float
    # Near the threshold: the deviations of g − h and of a finest inner mean, and the factor by
    # which the latter's variance falls when the inner size doubles. Then the scale of the tail.
    misfit: float
    noise: float
    decay: float
    scale: float
    # The change in the quantity if all of g moved by that scale.
    response: float

    @property
    def without_pool(self) -> float:
        """The root mean squared error that the largest pool would leave."""
        return math.hypot(self.error, self.rare_error, self.bias)

    @property
    def rmse(self) -> float:
        """The root mean squared error."""
        return math.hypot(self.without_pool, self.pool_error)


class Errors(NamedTuple):
    """What an estimate's errors are made of, by which they are correlated with another's."""

    # Each scenario's term of the correction, and its replicate unless the pool is a table.
    terms: Array
    replicates: Array | None
    # As `proxy_term` returns it.
    pool: Array
    # For a table, the quantity on some copies of it that the evaluations cannot tell from it.
    resampled: Array | None = None


def smoothing(scale: float, misfit: float, noise: float, n: float) -> tuple[float, float]:
    """Return the factor that damps the residuals, and the width over which f is smoothed."""
    # Smoothing this far leaves a bias below the standard error, even with a useless proxy.
    reach = 0.8 * scale * n**-0.25
    # A misfit as large as the standard error of all the residuals cannot have been ruled out.
    damping = min(math.hypot(reach / noise, misfit / noise, n**-0.5), 1) if noise else 1.0
    return damping, max(min(2.5 * damping * noise, reach), 0.1 * damping * noise)


def proxy_term(functional: Functional, pool: Outcomes, pools: int = 1) -> tuple[float, Array]:
    """Return the quantity if g were h, and a vector whose length is its error.

    The vector holds the replicates' deviations, and then what so many `pools` would have in common.
    """
    at = functional.threshold(whole := pool.law(functional))
    law, replicates = functional.reduced(whole, at), np.arange(len(pool.g)) % REPLICATES
    value = functional.evaluate(law, at, 0, no_shift)[0]
    if pool.exact:
        return value, np.zeros(REPLICATES + 1)
    sums = np.bincount(replicates, terms := functional.pool_terms(pool, at), REPLICATES)
    # The replicates can agree by chance, when few of their points lie near the threshold, or when
    # a mixture's standard law has put none in the tail. Two such terms are allowed for.
    scatter, sizes = _deviations_of(sums), np.abs(terms) / (np.abs(terms).sum() or 1)
    missed = math.sqrt(2) * float(sizes @ np.abs(terms)) * (np.ptp(pool.weights) > 0)
    resolution = functional.resolution(whole, at)
    error, width, bias = math.hypot(*scatter, resolution, missed), 0.0, 0.0
    for own, smooth, wider in _smoothed_sums(functional, pool, at) if functional.jumps else ():
        near = np.diff(np.searchsorted(whole.values, [at - own, at + own]))[0]
        spread = math.hypot(*_deviations_of(smooth), resolution / (1 + near), missed)
        change = float(np.sum(smooth - wider))
        if abs(change) <= _BIAS_SHARE * spread / pools**0.5 and (
            abs(np.sum(smooth - sums)) <= _MOST_MOVED * error and not whole.has_peak(at, own)
        ):
            scatter, error, width, bias = _deviations_of(smooth), spread, own, change / spread
            law = replace(law, continuous=True)
            (a, at), (b, _) = (
                functional.evaluate(law, at, k * width, no_shift) for k in (1, 2**0.5)
            )
            value = 2 * a - b
            break
    error, size = functional.error(law, at, width, no_shift, error), math.hypot(*scatter)
    return value, error * (np.r_[scatter / size, bias] if size else np.r_[scatter, 1])


def _smoothed_sums(
    functional: Functional, pool: Outcomes, at: float
) -> Iterator[tuple[float, Array, Array]]:
    """Yield falling widths, with each replicate's sum under that smoothing and under the last.

    QMC gains little on a jump, and few points lie between two thresholds that are almost the same.
    The kernel is of the fourth order, so its best width goes as the eighth root of the pool's size.
    """
    law, masses = pool.law(functional).by_replicate(at, REPLICATES)
    usual = functional.f(np.array([law.quantile(0.5)]), at, 0)
    widths = functional.scale(law, at) * len(pool.g) ** -0.125 * 2 ** (0.5 - np.arange(32) / 2)
    gaussian = ((functional.f(law.values, at, width) - usual) @ masses for width in widths)
    sums = (2 * narrow - wide for wide, narrow in itertools.pairwise(gaussian))
    for width, (wide, narrow) in zip(widths[2:], itertools.pairwise(sums), strict=True):
        yield width, narrow, wide


@dataclass(frozen=True)
class _Terms:
    """A weighted sum of corrections P, each from a pair of inner means (n, 2) in one scenario."""

    scenarios: Array
    weights: Array
    h: Array
    pairs: Array

    def each(self, f: Function, at: float, damping: float, width: float) -> Array:
        h, (a, b) = self.h, self.pairs.swapaxes(0, 1)
        g, d = (a + b) / 2, damping * (a - b) / 2
        control = (f(h + d, at, width) + f(h - d, at, width)) / 2
        return self.weights * (f(g + (1 - damping) * (h - g), at, width) - control)

    def by_scenario(self, functional: Functional, at: float, damping: float, width: float) -> Array:
        return np.bincount(self.scenarios, self.each(functional.outcome, at, damping, width))


def _blocks(sample: Corrections, weights: Array, count: int, first: int = 0) -> list[Array]:
    """Return the fields of `_Terms`, for the mean of P over `count` blocks of each scenario."""
    rows = np.flatnonzero(weights)
    columns = first + rows, weights[rows] / count, sample.h[rows]
    pairs = sample.blocks[count][rows].reshape(-1, *sample.pairs.shape[1:])
    return [*(np.repeat(x, count, axis=0) for x in columns), pairs]


def _coupled_sum(samples: Sequence[Corrections]) -> _Terms:
    parts, first = [], 0
    for sample in samples:
        # Each Pℓ stands in two differences. It drops out if the next level is as likely.
        weights = -np.diff(sample.masses[:, None] / sample.chances, axis=1, append=0)
        parts += [_blocks(sample, x, REFINEMENT**k, first) for k, x in enumerate(weights.T[::-1])]
        first += len(sample.h)
    return _Terms(*map(np.concatenate, zip(*parts, strict=True)))


def correct(
    functional: Functional,
    pool: Outcomes,
    samples: Sequence[Corrections],
    rare_error: float,
    least_width: float = 0,
) -> tuple[Estimate, Errors]:
    """Return the estimate and the terms of its errors, given a pool of h.

    Where noise is loud, f is smoothed over at least the share `least_width` of the tail's scale.
    """
    samples, on_table = [x.read_by(functional) for x in samples], pool.exact
    rare_error *= functional.gain
    finest, terms = samples[-1], _coupled_sum(samples)
    start = functional.threshold(pool.law(functional))
    exact, pool_errors = proxy_term(functional, pool)
    law, n = functional.reduced(pool.law(functional), start), sum(len(x.h) for x in samples)
    scale = functional.scale(law, start)
    misfit, typical, noise, decay = _deviations(functional, finest, start, scale)
    damping, width = smoothing(scale, misfit, noise, n)
    width = max(width, min(least_width * scale, noise))
    if not on_table and misfit < _NARROW * scale:
        # Any narrower, and too few scenarios would see the threshold to measure a misfit.
        distances = np.abs(functional.link(finest.h) - start)
        width = max(width, min(float(np.quantile(distances, 0.15)), _NARROW * scale))
    total = math.hypot(width, damping * noise)

    @functools.cache
    def shift(f: Function, at: float) -> float:
        return float(terms.each(f, at, damping, width).sum())

    smoothed, at = functional.evaluate(law, start, total, no_shift)
    corrected, at = functional.evaluate(law, at, total, shift)
    # The smoothing's bias cancels only as far as the law of h is like that of g. It widens a law of
    # deviation s by total² / (s + √(s² + total²)), and s is about twice the scale of a tail.
    of_h, of_g = (s + math.hypot(s, total) for s in (2 * scale, math.hypot(2 * scale, typical)))
    alike = of_h / of_g if typical else 1.0
    value = exact + (corrected - smoothed) / damping + (1 - alike) * (smoothed - exact)

    setting = functional, at, damping, width
    own, replicates = terms.by_scenario(*setting), np.concatenate([x.replicates for x in samples])
    sampling, within_rows = (
        _table_errors(samples, own, *setting)
        if on_table
        else (_pool_sample_error(own, replicates), 0.0)
    )
    halving = _halving(finest, *setting)

    # A quantile's error is not linear in that of the probability, which may carry it over a gap.
    whole = math.hypot(sampling, damping * rare_error)
    rate = functional.error(law, at, total, shift, whole) / whole / damping if whole else 0.0

    def locally(error: float) -> float:
        # Noise and smoothing only move it within the atom or the row that it is on.
        return 10 * functional.error(law, at, total, shift, error / 10) / damping if error else 0.0

    def inner_bias(errors: float) -> float:
        # A change as large as the noise itself shows an atom of g. The bias then goes as the noise,
        # not as its square, and is 1 / (√2 − 1) times the change.
        change, first_order = (
            locally(_excess(halving, errors)),
            functional.response(law, start, total),
        )
        return change * (
            1 + math.sqrt(2) * min(4 * damping * change / (first_order or math.inf), 1)
        )

    later, grid_bias = (rate * x for x in _extrapolation(samples, terms, scale, *setting))
    # A smaller misfit than the second term would be lost in the noise.
    possible = math.hypot(misfit, noise / len(finest.h) ** 0.25)
    moved = math.hypot(sampling, corrected - smoothed) / damping
    biases = (
        inner_bias(1),
        alike * abs(smoothed - exact) * (min(1, misfit / scale) if scale else 1),
        functional.atom_bias(law, start, total, moved, possible),
        functional.response(law, start, _SINGLE * scale * (not on_table)) + _DOUBLE * abs(exact),
        grid_bias,
    )
    within = locally(within_rows)
    if on_table and noise:
        means = functional.link(np.concatenate([x.quarters for x in samples]))
        within = max(within, functional.single_row_error(law, value, means, noise))
    resolution = max(noise, _SINGLE * scale, 1e-15 * abs(at))
    estimate = Estimate(
        value=float(np.clip(value + later, *functional.bounds)),
        proxy_value=exact,
        pool_size=len(pool.g),
        pool_error=math.hypot(*pool_errors),
        error=math.hypot(rate * sampling, within),
        bias=math.hypot(*biases),
        inner_bias=inner_bias(2.5),
        grid_bias=grid_bias,
        rare_error=rate * damping * rare_error,
        atom=functional.atom(
            functional.link(finest.pairs.mean(axis=1)), finest.weights, at, resolution
        ),
        scenarios=n,
        kurtosis=_kurtosis(own),
        misfit=misfit,
        noise=noise,
        decay=decay,
        scale=scale,
        response=functional.response(law, start, scale),
    )
    return estimate, Errors(own, None if on_table else replicates, pool_errors)


def _pool_sample_error(own: Array, replicates: Array) -> float:
    """Return the standard error of the sum of the scenarios' terms."""
    # A sample of skewed terms mostly lacks its largest, so two more like it are allowed for.
    return math.hypot(*replicate_deviations(own, replicates), math.sqrt(2) * abs(own).max())


def _extrapolation(
    samples: Sequence[Corrections],
    terms: _Terms,
    scale: float,
    functional: Functional,
    at: float,
    damping: float,
    width: float,
) -> tuple[float, float]:
    """Return what finer time grids would add to the correction, and the error of that."""
    h = np.concatenate([x.h for x in samples])
    replicates, found = np.concatenate([x.replicates for x in samples]), []
    for change in np.concatenate([x.refinements for x in samples]).swapaxes(0, 1):
        # The response to a change is taken over a short step, where the scenarios were drawn.
        size = damping * math.sqrt(np.mean(functional.link.residuals(h, h + change) ** 2))
        step = min((width or _NARROW * scale or size) / size, 1) if size else 1.0
        move = step * change[terms.scenarios, None]
        up, down = (
            replace(terms, pairs=terms.pairs + x).by_scenario(functional, at, damping, width)
            for x in (move, -move)
        )
        slopes = (up - down) / (2 * step)
        found.append((slopes.sum(), math.hypot(*replicate_deviations(slopes, replicates))))
    return extrapolate(*np.reshape(found, (-1, 2)).T)


def _table_errors(
    samples: Sequence[Corrections],
    own: Array,
    functional: Functional,
    at: float,
    damping: float,
    width: float,
) -> tuple[float, float]:
    """Return the standard errors from the choice of a table's rows, and from within them."""
    chances = np.concatenate([x.chances[:, -1] for x in samples])
    squares = (1 - chances) * own**2
    within = sum(_row_noise(functional, x, at, damping, width) for x in samples)
    return math.sqrt(squares.sum() + 2 * squares.max()), math.sqrt(within)


def _halving(
    sample: Corrections, functional: Functional, at: float, damping: float, width: float
) -> Array:
    """Return the change in each term if it had half the inner points: the jackknife's bias."""
    f, h, wider = functional.outcome, sample.h, width * math.sqrt(2)
    # The logarithm of a mean has a bias of its own, which smaller blocks show.
    lower = sample.blocks.get(2, sample.blocks[1]).mean(axis=(1, 2)) - sample.pairs.mean(axis=1)
    a, b = (g + (1 - damping) * (h - g) for g in sample.pairs.swapaxes(0, 1) + lower)
    d = (a - b) / math.sqrt(2)
    coarse = (f(a, at, wider) + f(b, at, wider) - f(h + d, at, wider) - f(h - d, at, wider)) / 2
    fine = _Terms(*_blocks(sample, np.ones(len(h)), 1)).each(f, at, damping, width)
    return sample.weights * (coarse - fine)


def _excess(terms: Array, errors: float) -> float:
    """Return the size of a sum of independent terms, beyond so many of its standard errors."""
    return math.sqrt(max(terms.sum() ** 2 - errors**2 * terms @ terms, 0))


def _row_noise(
    functional: Functional, sample: Corrections, at: float, damping: float, width: float
) -> float:
    """Return the variance from inner noise that a table's rows have even if all are sampled."""
    g = sample.h + damping * (sample.pairs.mean(axis=1) - sample.h)
    # One row may decide the answer, and its two means alone could agree by chance.
    a, b, c, d = sample.quarters.swapaxes(0, 1)
    first, second = (a - b + c - d) / 4, (a + b - c - d) / 4
    sizes = damping * np.where(np.abs(first) > np.abs(second), first, second)
    f = functional.outcome
    changes = (f(g + sizes, at, width) - f(g - sizes, at, width)) / 2
    return float(sample.masses * sample.weights @ changes**2)


def _deviations(
    functional: Functional, sample: Corrections, at: float, scale: float
) -> tuple[float, ...]:
    """Return the misfit, its typical size, the noise and its decay, where the answer is decided."""
    h, (a, b) = (
        functional.link(sample.h),
        functional.link.residuals(sample.h[:, None], sample.pairs).T,
    )
    near, weights = np.full(len(a), 1 / len(a)), sample.weights
    for _ in range(2):
        misfit = math.sqrt(max(near @ (a * b), 0))
        near = functional.local_weights(h, at, max(scale, 2 * misfit)) + 0.01
        near *= np.minimum(weights, np.median(weights))
        near /= near.sum()
    halves = functional.link.residuals(
        sample.h[:, None, None], sample.blocks.get(2, sample.blocks[1])
    )
    fine, coarse = near @ np.square(a - b), near @ np.square(np.diff(halves)).mean(axis=(1, 2))
    # Between plain Monte Carlo's and that of a scrambled net on a smooth function.
    decay = float(np.clip(coarse / fine, 2, 8)) if fine else 2.0
    # Noise alone makes a misfit of about this standard error appear.
    apparent = np.linalg.norm(near * np.square(a - b)) / 3
    misfit = math.sqrt(max(near @ (a * b) - apparent, 0))
    # The median square of a normal is 0.455 of its variance.
    typical = math.sqrt(max(law_of(a * b, near).quantile(0.5), 0) / 0.455)
    return misfit, min(typical, misfit), math.sqrt(fine) / 2, decay


def _kurtosis(terms: Array) -> float:
    terms = terms / (np.abs(terms).max() or 1)
    return float(np.mean(terms**4) / np.mean(terms**2) ** 2) if terms.any() else 0.0


def replicate_deviations(terms: Array, replicates: Array) -> Array:
    """Return the replicates' deviations, as a vector whose length is the sum's standard error."""
    return _deviations_of(np.bincount(replicates, terms, REPLICATES))


def _deviations_of(sums: Array) -> Array:
    # The two folds differ in their means.
    sums = sums.reshape(-1, 2)
    return (sums - sums.sum(axis=0) / len(sums)).ravel() * math.sqrt(REPLICATES / (REPLICATES - 2))
