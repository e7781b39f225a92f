"""Follow a few Brownian paths on every grid up to a very fine one, to see which can be trusted."""

import math
from dataclasses import dataclass

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel.block import iid_block
from nestqmc.paths.allowance import Allowance
from nestqmc.paths.dynamics import Dynamics
from nestqmc.paths.hierarchy import DiffusionHierarchy, Scheme
from nestqmc.paths.noise import halve
from nestqmc.paths.payoffs import European
from nestqmc.samplers import streams

# These give a mean distance to about a tenth. A small budget gets fewer.
_PATHS, _LEAST_PATHS = 128, 8
# The finest grid has at least the first number of steps, and goes on towards the second until it is
# so many levels beyond the first useful one.
_FINE_STEPS, _FINEST_STEPS, _LEVELS_BEYOND = 512, 2**15, 2
# A level saves work only if its correction is below about this share of the paths' spread.
_USEFUL = 1 / 3
# Past these steps, such corrections mean a low strong order, which no finer start would mend. A
# grid then counts as useless only if its paths spread this many times as far as the next one's.
_SLOW_STEPS, _WILD = 64, 1.5
# At strong order ½ a level is as far from the limit as from the level before. One that is this many
# times further has missed something, unless that is within this share of the spread.
_DECEIVED, _NEGLIGIBLE = 3, 1e-6
# States at which the drift's slope is read, over this share of their spread.
_SLOPE_STATES, _SLOPE_STEP = 512, 0.25
# Half of those states are moved this many times as far from the median.
_WIDENING = 1.5
# Schemes are compared on so many paths, of at least so many steps.
_TRIAL_PATHS, _TRIAL_STEPS = 256, 16
# Milstein's steps call the diffusion again for each noise, so they must be this much better.
_WORTHWHILE = 2


@dataclass(frozen=True)
class Grids:
    """What the paths show. Levels count from their coarsest grid."""

    # The first level that is worth sampling, and the first that has missed nothing.
    useful: int = 0
    trusted: int = 0
    # The steps that keep the drift from overshooting.
    stable_steps: int = 1
    # A typical value of S at maturity.
    median: float = 0.0


def measure(
    dynamics: Dynamics, weights: Array, steps: int, allowance: Allowance, key: int
) -> Grids:
    """Take Euler's steps on ever finer grids, from one of `steps`, and compare the paths."""
    fine = max(_FINE_STEPS, steps << _LEVELS_BEYOND)
    n = max(allowance.count(_PATHS, 2 * fine, share=1 / 2), _LEAST_PATHS)
    rng, h = streams.generator(key), dynamics.process.maturity / steps
    dw = math.sqrt(h) * rng.standard_normal((steps, dynamics.noises, n))
    ends: list[Array] = []
    useful, states = 0, None
    while allowance.take(len(dw) * n):
        states = dynamics.advance(None, 0.0, h, dw, milstein=False)
        s = weights @ states
        ends.append(np.vstack([s[-1], (s[1:] + s[:-1]).mean(axis=0) / 2, states[-1]]))
        if len(ends) > 1 and not _is_useful(ends[-2], ends[-1], len(dw)):
            useful = len(ends) - 1
        settled = len(ends) - 1 >= useful + _LEVELS_BEYOND
        if len(dw) >= (fine if settled else _FINEST_STEPS) or _fails_at_once(states):
            break
        dw, h = halve(dw, h, rng.standard_normal(dw.shape)), h / 2
    if states is None or not np.isfinite(states).all():
        # No grid mends it, and the run will say where it fails.
        return Grids()
    trusted = 0
    for level in range(1, len(ends) - 1):
        shown, left = (_distance(ends[level], ends[k]) for k in (level - 1, -1))
        if not (left <= _DECEIVED * shown + _NEGLIGIBLE * _scale(ends[-1])).all():
            trusted = level + 1
    stable = _stable_steps(dynamics, states, allowance, rng)
    return Grids(useful, trusted, stable, float(np.median(ends[-1][0])))


def _is_useful(coarse: Array, fine: Array, steps: int) -> bool:
    """Say whether a grid is worth sampling, beside the next one, which has `steps`."""
    scale = _scale(fine)[0]
    if steps > _SLOW_STEPS:
        return bool(_spread(coarse)[0] <= _WILD * scale)
    return bool(_distance(coarse, fine)[0] <= _USEFUL * scale)


def _fails_at_once(states: Array) -> bool:
    return not np.isfinite(states[1]).all()


def _distance(one: Array, other: Array) -> Array:
    return np.abs(one - other).mean(axis=1)


def _spread(rows: Array) -> Array:
    return _distance(rows, np.median(rows, axis=1, keepdims=True))


def _scale(rows: Array) -> Array:
    """Return each row's spread, or its size if all paths are alike."""
    spread, size = _spread(rows), np.abs(rows).mean(axis=1)
    return np.where(spread > _NEGLIGIBLE * size, spread, np.where(size, size, np.inf))


def _stable_steps(
    dynamics: Dynamics, states: Array, allowance: Allowance, rng: np.random.Generator
) -> int:
    """Return the maturity times the fastest rate at which the drift pulls back, or turns."""
    steps, dim, n = states[:-1].shape
    if not (count := allowance.count(_SLOPE_STATES, dim + 1, share=1 / 4)):
        return 1
    allowance.take(count * (dim + 1))
    when, which = rng.integers(steps, size=count), rng.integers(n, size=count)
    t, x = dynamics.process.maturity * when / steps, states[when, :, which].T
    # A run's many paths stray further than these few, and a drift may steepen there.
    x[:, ::2] += (_WIDENING - 1) * (x[:, ::2] - np.median(x, axis=1, keepdims=True))
    # A wide step inwards stays where the drift is defined, and is not misled by a kink.
    inwards = np.where(x > np.median(x, axis=1, keepdims=True), -1, 1)
    moves, here = _SLOPE_STEP * _spread(x)[:, None] * inwards, dynamics.drift(t, x)
    slopes = [
        (dynamics.drift(t, x + unit[:, None] * moves) - here) / move
        for unit, move in zip(np.eye(dim), moves, strict=True)
    ]
    rates = np.linalg.eigvals(np.nan_to_num(slopes, posinf=0, neginf=0).T)
    fastest = np.abs(rates[rates.real <= 0]).max(initial=0)
    return max(math.ceil(min(fastest * dynamics.process.maturity, _FINEST_STEPS)), 1)


def better_scheme(
    dynamics: Dynamics, call: European, steps: int, scheme: Scheme, allowance: Allowance, key: int
) -> Scheme:
    """Return `scheme`, unless Euler's corrections to a call are about as small for their cost."""
    # Two levels in, where most of a run's corrections are.
    steps = max(4 * steps, _TRIAL_STEPS)
    schemes: tuple[Scheme, Scheme] = ("euler", scheme)
    rivals = [DiffusionHierarchy(dynamics, call, steps, name) for name in schemes]
    unit = sum(rival.cost(1) for rival in rivals)
    n = allowance.count(min(_TRIAL_PATHS, rivals[1].block_size(1)), unit, share=1 / 4)
    if n < _LEAST_PATHS or not allowance.take(n * unit):
        return scheme
    batches = (rival.sample(1, iid_block(n, key)) for rival in rivals)
    euler, other = (
        np.mean(np.abs(batch.fine - batch.coarse)) ** 2 * rival.cost(1)
        for batch, rival in zip(batches, rivals, strict=True)
    )
    return scheme if _WORTHWHILE * other < euler else "euler"
