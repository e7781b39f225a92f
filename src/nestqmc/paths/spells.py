"""Read an SDE's coefficients through time, to find spells that a grid would step over.

No path is needed: at a fixed state, one call reads thousands of dates.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from nestqmc._types import Array
from nestqmc.paths.allowance import Allowance
from nestqmc.paths.dynamics import SDEDynamics

# Dates that are read: two a day for ten years. Fewer than the least would show too little.
_DATES, _LEAST_DATES = 2**13, 2**6
# Entries of the diffusion that may be held for each state.
_MAX_NUMBERS = 2**21
# The start, and a state on either side of it.
_STATES = 3
# A change between two dates is a jump if it is this many times the changes beside it, and this
# share of the coefficient's size, which rounding is not.
_JUMP_RATIO, _LEAST_JUMP = 8, 1e-4
# These take a jump's date from the spacing of the readings to about 10⁻¹² of the maturity.
_BISECTIONS = 27
# A coefficient that could cross its whole range within this share of the maturity is abrupt.
_ABRUPT = 1 / 16
# An uneven grid is cut until holding the coefficients still in each piece misplaces this share of
# them, or until it has this many pieces.
_MISPLACED, _MAX_PIECES = 0.05, 512


@dataclass(frozen=True)
class Readings:
    """Drifts and variances at equally spaced dates, (series, dates), and each series' unit.

    An error of one unit in a series' mean would move the state's law by about one deviation.
    """

    dynamics: SDEDynamics
    series: Array
    units: Array


def nearby_states(dynamics: SDEDynamics) -> Array:
    """Return the start and a state on each side, (dim, 3). No component changes its sign."""
    start = dynamics.start[:, None]
    spread = np.linalg.norm(dynamics.matrix(0.0, start)[..., 0], axis=1, keepdims=True)
    spread = np.nan_to_num(spread) * math.sqrt(dynamics.process.maturity)
    sides = np.array([0, -1, 1])
    relative = np.clip(spread / np.abs(np.where(start, start, 1)), 0.1, 1)
    return np.where(start, start * np.exp(sides * relative), sides * np.where(spread, spread, 1))


def _coefficients(dynamics: SDEDynamics, times: Array) -> Array:
    """Return the drifts and then the covariances, each at all the states, (series, times)."""
    states = nearby_states(dynamics)
    t, x = np.tile(times, _STATES), np.repeat(states, len(times), axis=1)
    b = dynamics.matrix(t, x)
    # The sum of the components stands in for their covariances.
    variances = (np.concatenate([b, b.sum(axis=0, keepdims=True)]) ** 2).sum(axis=1)
    return np.vstack([dynamics.drift(t, x), variances]).reshape(-1, len(times))


def read(dynamics: SDEDynamics, steps: int, allowance: Allowance) -> Readings | None:
    """Read the coefficients on a grid that refines one of `steps`; None if they are constant."""
    dim, maturity = len(dynamics.start), dynamics.process.maturity
    wanted = min(_DATES, _MAX_NUMBERS // (dim * dynamics.noises))
    count = allowance.count(wanted, 2 * _STATES, share=1 / 4)
    count = steps << max(math.ceil(math.log2(max(count, 1) / steps)), 2)
    if count < _LEAST_DATES or not allowance.take(_STATES * count):
        return None
    series = _coefficients(dynamics, maturity * np.arange(count) / count)
    sizes = np.abs(series).mean(axis=1)
    drifts = _STATES * dim
    noise = np.sqrt(sizes[drifts : 2 * drifts] / maturity)
    units = np.r_[np.where(noise > 0, noise, sizes[:drifts]), math.sqrt(2) * sizes[drifts:]]
    varies = np.isfinite(series).all(axis=1) & (np.ptp(series, axis=1) > _LEAST_JUMP * sizes)
    return Readings(dynamics, series, np.where(varies, units, np.inf)) if varies.any() else None


def _scaled(readings: Readings, series: Array) -> Array:
    used = np.isfinite(readings.units)
    return series[used] / readings.units[used, None]


def hidden_errors(readings: Readings, steps: int) -> tuple[float, ...]:
    """Return each level's error in the coefficients' means that its correction does not foretell.

    By the Cramér–Rao inequality, that times a payoff's deviation about bounds the bias from it.
    """
    series = _scaled(readings, readings.series)
    strides = [
        series.shape[1] // steps >> k for k in range((series.shape[1] // steps).bit_length())
    ]
    means = np.array([series[:, ::stride].mean(axis=1) for stride in strides])
    errors = means - (2 * means[-1] - means[-2])
    # At first order an error is half the one before, and the correction between them shows it.
    hidden = np.minimum(np.abs(errors[1:]), np.abs(2 * errors[1:] - errors[:-1])).max(axis=1)
    # The readings place a jump no better than their spacing.
    jumps = np.abs(np.diff(series)) * _jumps(series, steps)
    hidden[-1] = jumps.sum(axis=1).max() / series.shape[1]
    hidden[:-1] = np.maximum(hidden[:-1], hidden[-1])
    return float(np.abs(errors[0]).max()), *map(float, hidden)


def _jumps(series: Array, steps: int = 1) -> Array:
    """Mark the gaps between readings that hold a jump, but for those that end on a grid's dates."""
    changes = np.abs(np.diff(series))
    padded = np.pad(changes, ((0, 0), (1, 1)), mode="reflect")
    beside = np.minimum(padded[:, :-2], padded[:, 2:])
    least = _LEAST_JUMP * np.abs(series).mean(axis=1, keepdims=True)
    found = (changes > np.maximum(_JUMP_RATIO * beside, least)).any(axis=0)
    stride = series.shape[1] // steps
    found[stride - 1 :: stride] = False
    return found


def choose_dates(readings: Readings, allowance: Allowance) -> tuple[float, ...]:
    """Return 2ᵏ + 1 dates that include every jump and crowd where the coefficients move fast.

    The result is empty if an even grid will do.
    """
    series = _scaled(readings, readings.series)
    count, changes = series.shape[1], np.abs(np.diff(series))
    gaps = np.flatnonzero(_jumps(series))
    abrupt = (changes.max(axis=1) * count * _ABRUPT > np.ptp(series, axis=1)).any()
    if not (abrupt or gaps.size) or gaps.size >= _MAX_PIECES:
        return ()
    if not allowance.take(gaps.size * _STATES * _BISECTIONS):
        return ()
    times = readings.dynamics.process.maturity * np.arange(count + 1) / count
    if gaps.size:
        times[gaps + 1] = _jump_dates(readings, gaps, times[gaps], times[gaps + 1])

    def misplaced(first: int, end: int) -> float:
        return np.abs(series[:, first:end] - series[:, first, None]).sum(axis=1).max() / count

    cuts = [0, *(gaps + 1), count]
    errors = [misplaced(*piece) for piece in itertools.pairwise(cuts)]
    most = min(_MAX_PIECES, count)
    while len(errors) & (len(errors) - 1) or (sum(errors) > _MISPLACED and len(errors) < most):
        # Where nothing is misplaced, the longest piece is cut.
        lengths = np.diff(cuts)
        k = int(np.argmax((errors + _MISPLACED * (lengths / count) ** 2) * (lengths > 1)))
        cuts.insert(k + 1, (cuts[k] + cuts[k + 1]) // 2)
        errors[k : k + 1] = misplaced(*cuts[k : k + 2]), misplaced(*cuts[k + 1 : k + 3])
    return tuple(map(float, times[cuts]))


def _jump_dates(readings: Readings, gaps: Array, low: Array, high: Array) -> Array:
    """Return dates just after the jumps, so that a step which starts there has the new value."""
    series = _scaled(readings, readings.series)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        now = _scaled(readings, _coefficients(readings.dynamics, middle))
        before, after = (np.abs(now - series[:, k]).sum(axis=0) for k in (gaps, gaps + 1))
        low, high = np.where(before < after, middle, low), np.where(before < after, high, middle)
    return high
