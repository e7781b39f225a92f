"""Correct a quantity of the proxy by the residuals in a sample of scenarios.

Two independent inner means give a scenario's residual r, their mean, and a copy d of its noise,
half their difference. The correction f(h + r) − ½f(h + d) − ½f(h − d) then has mean zero wherever
the proxy is right, however loud the noise. Where noise swamps the scale of the tail, r and d are
damped and the correction scaled back up, which tends to the linear form f′(h)·r. Where the misfit
is the larger, nothing is damped, and with a useless proxy this is plain nested sampling.
"""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.estimator.functionals import Functional, Law, no_shift
from nestqmc.nested.estimator.network import K
from nestqmc.nested.estimator.pool import REPLICATES

# A misfit below this share of the tail's scale leaves no bias when f is smoothed as widely.
_NARROW = 0.05
# The outer normals are kept in single precision.
_SINGLE = 1e-7


@dataclass(frozen=True)
class Sample:
    """Scenarios from a pool: h, and estimates of g from each part of two inner sets, (n, 2, parts).

    The pool is `finite` if it is a table, which has no error of its own.
    """

    h: Array
    means: Array
    weights: Array
    chances: Array
    replicates: Array
    finite: bool

    def error(self, terms: Array, noise: Array) -> float:
        """Return the standard error of a sum of terms, whose inner noise alone is like `noise`."""
        if self.finite:
            each = (1 - self.chances) * terms**2 + self.chances * noise**2
            return math.sqrt(each.sum() + each.max())
        spread = replicate_error(np.bincount(self.replicates, terms, REPLICATES))
        # A sample of skewed terms mostly lacks its largest, so one more like it is allowed for.
        return math.hypot(spread, np.abs(terms).max())


@dataclass(frozen=True)
class Estimate:
    """What one round says of one quantity. Errors are in the quantity's units."""

    value: float
    proxy_value: float
    pool_size: int
    pool_error: float
    error: float
    bias: float
    # From rare outcomes that neither the proxy nor this round accounts for.
    unseen: float
    # The probability that g is so near the threshold that its side cannot be told.
    atom: float
    scenarios: int
    kurtosis: float
    # Near the threshold: the deviations of g − h and of an inner mean, and the factor by which the
    # latter's variance falls when the inner size doubles. Then the scale of the tail.
    misfit: float
    noise: float
    decay: float
    scale: float

    @property
    def without_pool(self) -> float:
        """The root mean squared error that the largest pool would leave."""
        return math.hypot(self.error, self.unseen, self.bias)

    @property
    def rmse(self) -> float:
        """The root mean squared error."""
        return math.hypot(self.without_pool, self.pool_error)

    def with_error(self, error: float) -> "Estimate":
        """Return it with another standard error of the correction."""
        return replace(self, error=error)


def smoothing(scale: float, misfit: float, noise: float, n: float) -> tuple[float, float]:
    """Return the factor that damps the residuals, and the width over which f is smoothed."""
    # Smoothing this far leaves a bias below the standard error, even with a useless proxy.
    reach = K("R", 0.8) * scale * n**-0.25
    damping = float(np.clip(math.hypot(reach, misfit) / noise, 1e-3, 1)) if noise else 1.0
    return damping, max(min(1.5 * damping * noise, reach), 0.1 * damping * noise)


def proxy_term(functional: Functional, law: Law, pool: tuple[Array, Array]) -> tuple[float, float]:
    """Return the quantity if g were h, and its standard error, from a pool's h and weights."""
    at, (h, weights) = functional.threshold(law), pool
    usual = functional.f(np.array([law.quantile(0.5)]), at, 0)
    terms = (functional.f(h, at, 0) - usual) * weights
    error = replicate_error(terms.reshape(-1, REPLICATES).sum(axis=0))
    # The replicates can agree by chance, when few of their points lie near the threshold.
    error = math.hypot(error, functional.resolution(law, at))
    return functional.evaluate(law, at, 0, no_shift)[0], functional.error(law, at, 0, no_shift, error)


def correct(
    functional: Functional, law: Law, pool: tuple[Array, Array], sample: Sample, unseen: float
) -> tuple[Estimate, Array]:
    """Return the estimate from a pool and a sample, and each scenario's term of the correction."""
    f, h, weights = functional.f, sample.h, sample.weights
    start = functional.threshold(law)
    pool_error = 0.0 if sample.finite else proxy_term(functional, law, pool)[1]
    law = functional.reduced(law, start)
    scale, halves = functional.scale(law, start), sample.means.mean(axis=2)
    misfit, noise, decay = _sizes(functional, sample, start, scale)
    damping, width = smoothing(scale, misfit, noise, len(h))
    if not sample.finite and misfit < _NARROW * scale:
        # Any narrower, and too few scenarios would see the threshold to measure a misfit.
        width = max(width, min(float(np.quantile(np.abs(h - start), 0.15)), _NARROW * scale))
    total = math.hypot(width, damping * noise)

    def damped(g: Array) -> Array:
        return g + (1 - damping) * (h - g)

    def terms(halves: Array, width: float, at: float) -> Array:
        g, d = damped(halves.mean(axis=1)), damping * (halves[:, 0] - halves[:, 1]) / 2
        return weights * (f(g, at, width) - (f(h + d, at, width) + f(h - d, at, width)) / 2)

    def shift(at: float) -> float:
        return float(terms(halves, width, at).sum())

    exact = functional.evaluate(law, start, 0, no_shift)[0]
    smoothed, at = functional.evaluate(law, start, total, no_shift)
    corrected, at = functional.evaluate(law, at, total, shift)
    own, (a, b) = terms(halves, width, at), (f(damped(g), at, width) for g in halves.T)
    raw = sample.error(own, weights * (a - b) / 2)
    if sample.finite:
        # Smoothing hides which side of the threshold each of a table's rows is on.
        raw = math.hypot(raw, math.sqrt(sample.chances @ (terms(halves, 0, at) - own) ** 2))

    # Damping drops most of the part that is even in the misfit. The level below shows the bias
    # from the noise. Each counts as far as it exceeds its own standard error.
    checks = [(own + terms(2 * h[:, None] - halves, width, at)) / 2 * (1 / damping - 1)]
    if sample.means.shape[2] > 1:
        coarse = sum(terms(sample.means[:, :, k], width * math.sqrt(decay), at) for k in (0, 1))
        checks.append((own - coarse / 2) / (decay - 1))
    measured = math.sqrt(sum(max(x.sum() ** 2 - x @ x, 0) for x in checks))
    # The smoothing's bias cancels only as far as the law of h is like that of g.
    uncancelled = abs(smoothed - exact) * (min(1, misfit / scale) if scale else 1)
    in_units = functools.partial(functional.error, law, at, total, shift)
    rounding = in_units(_SINGLE * scale * functional.sensitivity(law, start))
    estimate = Estimate(
        value=float(np.clip(exact + (corrected - smoothed) / damping, *functional.bounds)),
        proxy_value=exact,
        pool_size=len(pool[0]),
        pool_error=pool_error,
        error=in_units(raw) / damping,
        bias=math.hypot(in_units(measured) / damping, uncancelled, rounding),
        unseen=in_units(unseen),
        atom=functional.atom(halves.mean(axis=1), weights, at, noise),
        scenarios=len(h),
        kurtosis=_kurtosis(own),
        misfit=misfit,
        noise=noise,
        decay=decay,
        scale=scale,
    )
    return estimate, own


def _sizes(functional: Functional, sample: Sample, at: float, scale: float) -> tuple[float, ...]:
    """Return the misfit, the noise and its decay, where the quantity is decided."""
    residuals = sample.means - sample.h[:, None, None]
    a, b = residuals.mean(axis=2).T
    near = np.full(len(a), 1 / len(a))
    for _ in range(2):
        misfit = math.sqrt(max(near @ (a * b), 0))
        near = functional.relevance(sample.h, at, max(scale, 2 * misfit)) + 0.01
        near *= np.minimum(sample.weights, np.median(sample.weights))
        near /= near.sum()
    apart = sample.means[:, 0] - sample.means[:, 1]
    fine, coarse = near @ np.square(apart.mean(axis=1)), near @ np.square(apart).mean(axis=1)
    # Between plain Monte Carlo's and that of a scrambled net on a smooth function.
    decay = float(np.clip(coarse / fine, 2, 8)) if fine else 2.0
    # Noise alone makes a misfit of about this standard error appear.
    apparent = np.linalg.norm(near * np.square(a - b)) / 3
    return math.sqrt(max(near @ (a * b) - apparent, 0)), math.sqrt(fine) / 2, decay


def _kurtosis(terms: Array) -> float:
    terms = terms / (np.abs(terms).max() or 1)
    return float(np.mean(terms**4) / np.mean(terms**2) ** 2) if terms.any() else 0.0


def replicate_error(sums: Array) -> float:
    """Return the standard error of a total over replicates. The two folds differ in their means."""
    return math.sqrt(REPLICATES * sums.reshape(-1, 2).var(axis=0, ddof=1).mean())
