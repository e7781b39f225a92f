"""Decide whether a log mean needs importance sampling at its peaks, and tune their search."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.nested.parts.rotation import inner_gradients
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.peaks import Fits, PeakInner, Peaks, log_weights, stencil
from nestqmc.nested.sampling.pilot import Pilot
from nestqmc.samplers import GPCA, Sobol, streams
from nestqmc.samplers.factors import principal_axes
from nestqmc.samplers.gpca import MAX_DIM

# The first pilot's scenarios, and the unweighted inner points in each.
_PILOT_SIZE = 8, 32
# No importance sampling is needed if the relative variance of X is below this in every scenario.
_LOW_VARIANCE = 3.0
# A Hessian in more directions than this is too dear, as is a search for more outputs than this.
_MOST_DIRECTIONS, _MOST_OUTPUTS = 24, 8
# A direction along which log X has a mean square slope below this needs no fitting. Up to the
# second number of dimensions, finding out is not worth its cost.
_FLAT, _FEW_DIMENSIONS = 0.05, 3
# The trial's fewest and most scenarios, and its fewest and most iterations in each.
_SCENARIOS, _ITERATIONS = (8, 128), (6, 64)
# Starting points have this standard deviation, to reach peaks in the tails of the true law.
_STARTS_WIDTH = 1.3
# A search is complete once its peaks lack less than this share of their final mass.
_COMPLETE = 0.01
# A run takes this many times the iterations that the trial's hardest scenario needed: the first if
# every scenario had one peak, and the second otherwise, since a search can end on a minor one.
_MARGIN, _MULTIMODAL_MARGIN = 1.5, 2.5
_MOST_PEAKS = 8
# The candidate shares of points from the true law, and the number of points that compare them.
_PLAIN_SHARES, _TRIAL_POINTS = (1 / 8, 1 / 2), 64
# A mean needs about this many points for each unit of its weights' relative variance.
_POINTS_PER_VARIANCE = 30
# Where X is often zero, a typical scenario's mean should hold about so many nonzero samples. The
# pilot stops looking for them at the second number of points.
_HITS, _MOST_PILOT_POINTS = 8, 2**14


def log_mean_pilot(pilot: Pilot, inner: Inner) -> tuple[bool, int, Array | None]:
    """Say whether X has a large relative variance, and return `Form.least` and `Form.height`."""
    (n, m), inner = _PILOT_SIZE, replace(inner, lenient=True)
    s = pilot.model.outer().scenarios(pilot.normals("logs", n))
    while True:
        pilot.spend(n * inner.cost(m))
        logs = inner.means(s, streams.keys(streams.address(pilot.seed, "logs", m), n), 1, m)
        logs = logs.reshape(n, m, -1)
        hits = (logs > -np.inf).sum(axis=1)
        if (usual := np.median(hits, axis=0).min()) or m >= _MOST_PILOT_POINTS:
            break
        m *= 8
    seen = np.where(hits, logsumexp(logs, axis=1) - np.log(np.maximum(hits, 1)), np.nan)
    height = np.nanmedian(seen, axis=0) if np.isfinite(seen).any(axis=0).all() else None
    least = floor_power_of_two(2 * _HITS * m / max(usual, 1)) if usual < m else 0
    return not (_relative_variance(logs, logs) < _LOW_VARIANCE).all(), least, height


def fit_peaks(pilot: Pilot, budget: float) -> Peaks | None:
    """Return the peak search's settings, or None if it would not pay or is past the budget."""
    problem, spent = pilot.model.problem, pilot.cost
    outputs = problem.outputs or 1
    if problem.inner_dim > MAX_DIM or outputs > _MOST_OUTPUTS:
        return None
    rotation, rank = _directions(pilot, budget / 4)
    budget, each = budget - (pilot.cost - spent), outputs * len(stencil(rank))
    iterations = int(min((budget / _SCENARIOS[0] - _TRIAL_POINTS) / each, _ITERATIONS[1]))
    if iterations < _ITERATIONS[0]:
        return None
    price = iterations * each + _TRIAL_POINTS
    n = floor_power_of_two(min(budget / price, _SCENARIOS[1]))
    seed = streams.address(pilot.seed, "peaks")
    starts = _STARTS_WIDTH * Sobol().normal(1, _ITERATIONS[1] * 4, rank, seed=seed)[0]
    starts[0] = 0
    trial = Peaks(rotation, starts[:iterations], _MOST_PEAKS, _PLAIN_SHARES[-1])
    model = replace(pilot.model, form=replace(pilot.model.form, peaks=trial))
    inner = replace(model.inner(Sobol()), lenient=True)
    assert isinstance(inner, PeakInner)
    pilot.spend(n * price)
    fits, logs, ratio = inner.trial(
        model.outer().scenarios(pilot.normals("peaks", n)), _TRIAL_POINTS, seed
    )
    needed, count = _effort(fits)
    plain, variance, without = _best_share(logs, ratio, trial.plain)
    peaks = Peaks(rotation, starts[:needed], count, plain)
    saved = _POINTS_PER_VARIANCE * (without - variance)
    return peaks if saved > outputs * peaks.evaluations else None


def _directions(pilot: Pilot, budget: float) -> tuple[Array | None, int]:
    """Return a rotation that puts first the directions along which X varies, and their number."""
    dim = pilot.model.problem.inner_dim
    n = floor_power_of_two(min(budget / (dim + 1), 8 * _MOST_DIRECTIONS))
    if dim > _FEW_DIMENSIONS and n >= min(dim, _MOST_DIRECTIONS):
        gradients = inner_gradients(pilot, GPCA(pilot=n))
        if gradients is not None and gradients.any():
            squares, axes = principal_axes(gradients.T @ gradients / n)
            return axes, int(np.clip((squares > _FLAT).sum(), 1, _MOST_DIRECTIONS))
    return None, min(dim, _MOST_DIRECTIONS)


def _effort(fits: Fits) -> tuple[int, int]:
    """Return the iterations and the peaks that a run needs, judging by a long search."""
    iterations = fits.masses.shape[1]
    # Only converged fits count, unless a row has none.
    masses = np.where(fits.tops | ~fits.tops.any(axis=1, keepdims=True), fits.masses, -np.inf)

    def found(first: int) -> Array:
        early = np.where(np.arange(iterations) < first, masses, -np.inf)
        return fits.heaviest(_MOST_PEAKS, early).masses

    final = found(iterations)
    enough = logsumexp(final, axis=1) - _COMPLETE
    needed = next(
        k for k in range(1, iterations + 1) if (logsumexp(found(k), axis=1) >= enough).all()
    )
    count = int((np.logaddexp.accumulate(final, axis=1) < enough[:, None]).sum(axis=1).max()) + 1
    if np.isfinite(final[:, 1]).any():
        return math.ceil(_MULTIMODAL_MARGIN * needed), min(count + 1, _MOST_PEAKS)
    return math.ceil(_MARGIN * needed), 1


def _best_share(logs: Array, ratio: Array, drawn: float) -> tuple[float, float, float]:
    """Return the best share for the true law, and the relative variance with it and unweighted."""
    logs = logs.reshape(*ratio.shape, -1)
    samples = logs + log_weights(ratio, drawn)[..., None]

    def variance(weights: Array) -> float:
        return float(_relative_variance(samples, logs + weights[..., None]).mean())

    variances = {share: variance(log_weights(ratio, share)) for share in _PLAIN_SHARES}
    best = min(variances, key=variances.__getitem__)
    return best, variances[best], variance(0 * ratio)


def _relative_variance(samples: Array, others: Array) -> Array:
    """Return the relative variance of another law's samples, from both laws' at the same points."""
    with np.errstate(all="ignore"):
        square = logsumexp(samples + others, axis=1) - 2 * logsumexp(samples, axis=1)
        return np.nan_to_num(np.exp(np.minimum(square, 50)) * samples.shape[1] - 1, nan=1e20)
