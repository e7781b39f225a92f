"""Read the quantities that need each output of a vector g, and not only its link."""

import functools
import math
from dataclasses import replace

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.parts.proxy.focus import sensitivity
from nestqmc.nested.parts.proxy.pool import Pool
from nestqmc.nested.parts.proxy.surfaces import Surfaces
from nestqmc.nested.parts.smoothing import KernelStep
from nestqmc.nested.quantities import Expectation, Probability, ShortfallContribution, outcomes
from nestqmc.nested.sampling.leniency import at_proxy
from nestqmc.nested.sampling.links import Link, regret, total
from nestqmc.nested.solving.corrected.means import Estimate, Means
from nestqmc.nested.solving.corrected.terms import Mean, mean_of

# Decisions whose mean benefits are within this many standard errors may be in either order.
_TIED = 2
# A correction that rests on fewer scenarios than this cannot show its own scatter.
_FEW_EVENTS = 16
# That scatter is then predicted on about so many scenarios of a pool.
_TRIED = 2**12


def expectation(means: Means, quantity: Expectation) -> Estimate:
    """Return the mean of a function of all the outputs, which is the link."""
    f, lenient = (functools.partial(x, quantity) for x in (outcomes, at_proxy))
    found = means.judged(replace(mean_of(np.asarray, np.asarray), outputs=lambda _: (f, lenient)))
    return replace(found, std_error=max(found.std_error, _sparse_error(means, lenient)))


def value_of_information(means: Means) -> Estimate:
    """Return the least mean regret of any one decision."""
    assert isinstance(means.quantity, Expectation)
    aim, planned = mean_of(means.quantity.f, means.quantity.f), means.plan.form.best
    # Each decision's mean regret is the planned one's, less what it gains over that on average.
    gains = np.array(
        [_mean_outputs(means, replicate) for replicate in range(len(means.largest.round.pools))]
    )
    gains -= gains[:, [planned]]
    best = int(gains.mean(axis=0).argmax())

    def exact(pool: Pool) -> float:
        outputs = _pooled_outputs(means, pool)
        return aim.exact(pool) + float(outputs[planned] - outputs[best])

    behind = gains[:, [best]] - gains
    errors = behind.std(axis=0, ddof=1) / math.sqrt(len(gains))
    # A decision that may yet be the best would lower the value by as much as it may be ahead.
    ahead = (_TIED * errors - behind.mean(axis=0)).max() / _TIED
    f = functools.partial(regret, best)
    found = means.judged(replace(aim, exact=exact, outputs=lambda _: (f, f)))
    return replace(found, std_error=math.hypot(found.std_error, ahead / _TIED))


def contribution(
    means: Means, quantity: ShortfallContribution, quantile: Estimate, grain: float
) -> Estimate:
    """Return an output's part of the shortfall. `grain` is the error that single rows add to P.

    Near the quantile c the output is about b + β·(Σ g − c). That much of it contributes a share of
    the shortfall itself, and only the rest needs an indicator, whose errors then hardly matter.
    """
    k, p, c = quantity.output, 1 - quantity.level, quantile.value
    edge, slope, scatter = _at_quantile(means, k, c)

    def share(output: Array, excess: Array, above: Array) -> Array:
        return (slope * np.maximum(excess, 0) + (output - edge - slope * excess) * above) / p

    def smoothed(width: float, g: Array) -> Array:
        excess = total(g) - c
        return share(g[:, k], excess, KernelStep(width)(0, excess))

    def exact(pool: Pool) -> float:
        return float(pool.weights @ share(_output(means, pool, k), pool.h - c, pool.h > c))

    def excess(g: Array) -> Array:
        # What a pilot met and the rounds may have missed could all be this output's.
        return np.maximum(g - c, 0) / p

    found = means.judged(
        Mean(
            exact, lambda _: excess, excess, outputs=lambda x: (functools.partial(smoothed, x),) * 2
        )
    )
    off = min(math.hypot(quantile.std_error, quantile.bias) / means.focus.bend(), 1)
    bias = found.bias + abs(found.value) * off**2 / 2
    error = math.hypot(found.std_error, grain * scatter / p)
    return replace(found, value=edge + found.value, std_error=error, bias=bias)


def _sparse_error(means: Means, f: Link) -> float:
    """Return the error of a correction that few of the scenarios drawn can feel, or else zero.

    Where f is flat, as below a hinge, the link does not tell which scenarios are near the bend, so
    they are drawn evenly. Their residuals are therefore tried on the many scenarios of a pool.
    """
    view, pool = means.largest, means.pool
    rows = slice(None, None, -(-len(pool.h) // _TRIED))
    outputs = _surfaces(means).outputs(pool.scores[rows])
    weights = pool.weights[rows] / pool.weights[rows].sum()
    (proxy, halves), chances = view.round.flat(outputs=True), view.round.weights.ravel()
    drawn = np.random.default_rng(0).choice(len(proxy), len(outputs), p=chances / chances.sum())
    residuals = view.shrink * (halves.mean(axis=0) - proxy)[drawn]
    changes = np.abs(f(outputs + residuals) - f(outputs)) / view.shrink
    if means.scenarios * (weights @ (changes > weights @ changes)) >= _FEW_EVENTS:
        return 0.0
    return math.hypot(*np.sqrt(weights / means.scenarios) * changes)


def _at_quantile(means: Means, k: int, c: float) -> tuple[float, float, float]:
    """Return output k's mean where the sum is c, its slope in the sum, and its scatter there."""
    pool, view, focus = means.pool, means.largest, replace(means.focus, centre=c)
    near = pool.weights * sensitivity(Probability(c), focus, pool.h, view.width)
    near /= near.sum()
    output, excess = _output(means, pool, k), pool.h - c
    spread = excess - near @ excess
    slope = float(near @ (spread * output) / (near @ spread**2)) if near @ spread**2 else 0.0
    rest = output - slope * excess
    # The samples add what the proxy lacks there.
    (proxy, halves), h = view.round.flat(outputs=True), view.round.h.ravel()
    weights = view.round.weights.ravel() * sensitivity(Probability(c), focus, h, view.width)
    residuals = halves.mean(axis=0) - proxy
    lacking = np.average(residuals[:, k] - slope * total(residuals), weights=weights + 1e-300)
    return float(near @ rest + lacking), slope, math.sqrt(near @ (rest - near @ rest) ** 2)


def _surfaces(means: Means) -> Surfaces:
    assert isinstance(means.plan.surface, Surfaces)
    return means.plan.surface


def _output(means: Means, pool: Pool, k: int) -> Array:
    surfaces = _surfaces(means)
    return surfaces.centre[k] + pool.scores @ surfaces.loadings[:, k]


def _pooled_outputs(means: Means, pool: Pool) -> Array:
    return _surfaces(means).outputs(pool.weights @ pool.scores)


def _mean_outputs(means: Means, replicate: int) -> Array:
    """Return one replicate's estimate of E[g]."""
    found = np.zeros(len(_surfaces(means).centre))
    for view in means.views:
        (proxy, halves), drawn = view.round.flat(outputs=True), view.round
        rows = slice(replicate * drawn.h.shape[1], (replicate + 1) * drawn.h.shape[1])
        g = halves[:, rows] + (view.linear.total[:, rows] if view.linear else 0)
        correction = drawn.weights[replicate] @ (g.mean(axis=0) - proxy[rows])
        found += view.share * (_pooled_outputs(means, drawn.pools[replicate]) + correction)
    return found
