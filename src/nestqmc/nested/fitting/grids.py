"""Try a time-stepped loss on ever finer grids, and choose the one to start from."""

import math

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.multilevel.rates import bias_rate, halving_rate
from nestqmc.nested.problem import NestedProblem, output_shape
from nestqmc.nested.sampling.grids import SMOOTH_RATE, Grids, OnGrid, finest_grid, for_paths
from nestqmc.nested.sampling.inner import LARGEST_LOSS, Inner
from nestqmc.nested.sampling.pilot import Pilot
from nestqmc.samplers import Sobol, streams

# Grids are tried up to this many steps, which resolve a day in a year; and at least so many are.
_FINE_STEPS, _FEWEST_GRIDS = 512, 4
# Paths in each scenario; and the fewest and the most scenarios on a grid.
_PATHS, _SCENARIOS = 4, (4, 512)
# A grid is too coarse to start from if the finer ones change X by this share of its standard
# deviation, or shift its mean by the second share of the standard deviation of g.
_USELESS, _MISLEADING = 0.6, 0.2
# A correction whose mean square is this many times that of all before it shows a feature that the
# coarser grids missed. A smaller factor may be sampling error, with so few paths.
_NEW_FEATURE = 4
# The rate is fitted from so many grids before the first, whose corrections are the clearest.
_RATE_GRIDS = 2
# Corrections below this share of X are only rounding.
_ROUNDING = 1e-12


def grids_cost(problem: NestedProblem) -> int:
    """Return the time steps that this pilot takes if the budget does not limit it."""
    assert problem.steps is not None
    return max(2**17, 2**12 * problem.steps)


def fit_grids(
    pilot: Pilot, problem: NestedProblem, budget: float, most_steps: float, gains: Array | None
) -> Grids:
    """Spend up to `budget` time steps, and start from a grid of at most `most_steps`."""
    counts = _grids_to_try(problem, budget)
    pairs = [_pairs(pilot, problem, steps, budget / len(counts), gains) for steps in counts]
    squares, shifts, errors = np.array([_correction(x) for x in pairs]).T
    first, last = 0, max(len(pairs) - 2, 0)
    most_steps = min(most_steps, (Sobol.max_dim - 1) / problem.inner_dim)
    while first < last and counts[first] <= most_steps:
        # The candidate is the coarse grid of the first correction that remains.
        whole, spread = _variances(pairs[first][:, :, 0])
        shift = (shifts - 2 * errors).clip(0)[first:].sum()
        useless = squares[first:].sum() > _USELESS**2 * (whole + spread)
        if not (useless or shift**2 > _MISLEADING**2 * max(spread, whole / len(pairs[first]))):
            break
        first += 1
    near = slice(max(first - _RATE_GRIDS, 0), None)
    beta, beta_error = halving_rate(
        squares[near], np.array([_square_error(x) for x in pairs[near]])
    )
    smooth = beta - beta_error > SMOOTH_RATE
    rate, squares = bias_rate(shifts[near], errors[near]), squares[first:]
    before = np.maximum.accumulate(np.r_[squares[0], squares[:-1]])
    rounding = _ROUNDING**2 * _norm2(pairs[first][:, :, 0]).mean()
    settled = int(np.flatnonzero(squares > _NEW_FEATURE * before + rounding).max(initial=-1)) + 1
    return Grids(
        steps=counts[first] // 2,
        rate=rate,
        smooth=bool(smooth),
        settled=settled,
        surprise=math.sqrt(squares[settled - 1]) if settled else 0.0,
    )


def _correction(pairs: Array) -> tuple[float, float, float]:
    """Return a correction's mean square, the size of its mean, and the error of that."""
    gaps = pairs[:, :, 0] - pairs[:, :, 1]
    # A few scenarios may agree by chance, so the paths' own scatter counts too.
    variance = max(
        gaps.mean(axis=1).var(axis=0, ddof=1).sum(), gaps.var(axis=(0, 1)).sum() / _PATHS
    )
    return (
        _norm2(gaps).mean(),
        math.sqrt(_norm2(gaps.mean(axis=(0, 1)))),
        math.sqrt(variance / len(gaps)),
    )


def _square_error(pairs: Array) -> float:
    squares = _norm2(pairs[:, :, 0] - pairs[:, :, 1])
    return float(squares.std()) / math.sqrt(squares.size)


def _grids_to_try(problem: NestedProblem, budget: float) -> list[int]:
    """Return the fine grid's steps for each correction that the budget can share equally."""
    assert problem.steps is not None
    counts = [2 * problem.steps]
    while len(counts) < finest_grid(problem, problem.steps) and (
        len(counts) < _FEWEST_GRIDS or counts[-1] < _FINE_STEPS
    ):
        if _PATHS * _SCENARIOS[0] * 3 * counts[-1] * (len(counts) + 1) > budget:
            break
        counts.append(2 * counts[-1])
    return counts


def _pairs(
    pilot: Pilot, problem: NestedProblem, steps: int, budget: float, gains: Array | None
) -> Array:
    """Return X on coupled fine and coarse paths, shape (scenarios, paths, 2, outputs)."""
    price, each = steps + steps // 2, (2, *output_shape(problem))
    n = floor_power_of_two(np.clip(budget / (_PATHS * price), *_SCENARIOS))
    loss, dim = OnGrid(problem, steps, coupled=True), steps * problem.inner_dim
    options = {"calls": pilot.model.loss_calls, "each": each, "price": price, "lenient": True}
    inner = Inner(loss, dim, for_paths(Sobol(), 1), **options)  # type: ignore[arg-type]
    pilot.spend(n * inner.cost(_PATHS))
    s = pilot.model.outer().scenarios(pilot.normals(f"grid {steps}", n))
    keys = streams.keys(streams.address(pilot.seed, "grid", steps), n)
    x = inner.means(s, keys, 1, _PATHS).reshape(n, _PATHS, 2, -1) * (1 if gains is None else gains)
    # A grid that is too coarse may blow up, and is then passed over.
    blown = ~(np.abs(x) < math.sqrt(LARGEST_LOSS))
    return np.where(blown, math.sqrt(LARGEST_LOSS) * np.array([[0.0], [1.0]]), x)


def _norm2(x: Array) -> Array:
    return (x**2).sum(axis=-1)


def _variances(x: Array) -> tuple[float, float]:
    """Return the variance within scenarios and that of g, from (scenarios, paths, outputs)."""
    within = float(x.var(axis=1, ddof=1).sum(axis=-1).mean())
    # QMC paths leave about half the noise that independent ones would.
    return within, max(float(x.mean(axis=1).var(axis=0).sum()) - within / (2 * _PATHS), 0.0)
