"""Plain estimators to race against. They use no pilot, no smoothing and no rotation."""

import math
from typing import Any

import numpy as np
from scipy.special import logsumexp

import nestqmc as nq
from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.nested.parts.regression import basis
from nestqmc.nested.problem import losses, scenarios
from nestqmc.nested.quantities import outcomes, selection
from nestqmc.samplers import Sobol, streams
from nestqmc.samplers.base import point_sets

# Coordinates in one call of the loss: 32 MB of normals.
_TILE = 2**22
# Rows of a design matrix at a time.
_ROWS = 2**12
# With fewer scenarios than this, a level would estimate nothing about a tail.
_FEWEST_SCENARIOS = 4


def nested_sobol(
    problem: nq.NestedProblem,
    quantity: Any,
    budget: float,
    seed: int,
    *,
    inner_size: int | None = None,
) -> float:
    """Estimate by plain nested sampling, with scrambled Sobol' points outside and inside.

    Parameters
    ----------
    problem, quantity
        As `nestqmc.estimate` takes them.
    budget : float
        The most evaluations to spend.
    seed : int
    inner_size : int, optional
        A power of two. By default, the nearest to the budget's cube root, which is Gordy and
        Juneja's rate. With time steps, it and the number of steps are both near the fourth root.
    """
    size, steps = _sizes(problem, budget)
    size = size if inner_size is None else _checks.integer("inner_size", inner_size)
    g = _inner_means(problem, budget, size, steps, np.random.default_rng(seed), groups=1)
    return plug_in(quantity, g[:, 0])


def antithetic_mlqmc(problem: nq.NestedProblem, quantity: Any, budget: float, seed: int) -> float:
    """Estimate by multilevel QMC, comparing each inner mean with both of its halves.

    The inner sizes double from an eighth of `nested_sobol`'s to twice it, and the levels have equal
    shares of the budget. Time steps stay on `nested_sobol`'s grid. The arguments are the same.
    """
    (size, steps), rng = _sizes(problem, budget), np.random.default_rng(seed)
    first, *finer = sizes = sorted({max(size << k >> 3, 1) for k in range(5)})
    share = budget / len(sizes)
    values = [_inner_means(problem, share, first, steps, rng, groups=1)[:, 0]]
    signs = [1.0]
    for size in finer:
        halves = _inner_means(problem, share, size, steps, rng, groups=2)
        values += [_mean(problem, halves, axis=1), halves[:, 0], halves[:, 1]]
        signs += [1.0, -0.5, -0.5]
    weights = [np.full(len(g), sign / len(g)) for g, sign in zip(values, signs, strict=True)]
    return plug_in(quantity, np.concatenate(values), np.concatenate(weights))


def least_squares(
    problem: nq.NestedProblem, quantity: Any, budget: int, seed: int, *, degree: int
) -> float:
    """Fit a polynomial in the outer normals to one sample in each scenario, on joint Sobol' points.

    The budget is a power of two, and X one number. This is `nestqmc.Regression` without the trial
    calls and the error bar, and with a larger pool, so that it is the stronger rival.
    """
    dim, key = problem.outer_dim, streams.keys(streams.address(seed, "regression"), 1)
    gram = moments = np.zeros(())
    for start in range(0, budget, n := min(budget, _ROWS)):
        y, z = np.hsplit(point_sets(Sobol(), key, start, n, dim + problem.inner_dim)[0], [dim])
        design, x = basis(y, degree), losses(problem, scenarios(problem, y), z[:, None])[:, 0]
        gram, moments = gram + design @ design.T, moments + design @ x
    coefficients = np.linalg.lstsq(gram, moments)[0]
    pool = Sobol().normal(1, max(2**20 >> (dim - 1).bit_length(), 2**17), dim, seed=seed)[0]
    h = [coefficients @ basis(y, degree) for y in np.split(pool, len(pool) // _ROWS)]
    return plug_in(quantity, np.concatenate(h))


def plug_in(quantity: Any, g: Array, weights: Array | None = None) -> float:
    """Return a quantity of the discrete law on `g`. The weights sum to 1, and may be negative."""
    weights = np.full(len(g), 1 / len(g)) if weights is None else weights
    if isinstance(quantity, nq.Derived):
        return float(quantity.f(*(np.float64(plug_in(x, g, weights)) for x in quantity.quantities)))
    if isinstance(quantity, nq.Expectation):
        return float(weights @ outcomes(quantity, g))
    total = loss_of(quantity, g)
    if isinstance(quantity, nq.Probability):
        return float(weights @ (total > quantity.threshold))
    if isinstance(quantity, nq.ValueOfInformation):
        return float((weights @ (g.max(axis=1, keepdims=True) - g)).min())
    order, tail = np.argsort(-total), 1 - quantity.level
    above = weights[order].cumsum()
    # The VaR minimises c + E[max(g − c, 0)] / tail, which picks one root when negative weights
    # give the distribution function several.
    objective = np.r_[0, (-np.diff(total[order]) * (above[:-1] - tail)).cumsum()]
    rank = int(objective.argmin())
    if isinstance(quantity, nq.ValueAtRisk):
        return float(total[order[rank]])
    part = total if isinstance(quantity, nq.ExpectedShortfall) else g[:, quantity.output]
    edge, beyond = part[order[rank]], order[:rank]
    return float(edge + weights[beyond] @ (part[beyond] - edge) / tail)


def loss_of(quantity: Any, g: Array) -> Array:
    """Return the number whose tail a quantity measures: the sum of the outputs, or its `of`."""
    if callable(of := selection(quantity)):
        return outcomes(quantity, g)
    return g.reshape(len(g), -1).sum(axis=1) if of is None else g[:, of]


def _sizes(problem: nq.NestedProblem, budget: float) -> tuple[int, int]:
    """Return the usual inner size and number of time steps for a budget."""
    if not isinstance(problem, nq.NestedProblem):
        raise TypeError(f"this baseline needs a NestedProblem, not a {type(problem).__name__}")
    bits = math.log2(_checks.above("budget", budget, 1))
    if not (steps := problem.steps):
        return 2 ** round(bits / 3), 1
    return 2 ** round(bits / 4), steps << max(round(bits / 4 - math.log2(steps)), 0)


def _inner_means(
    problem: nq.NestedProblem,
    budget: float,
    size: int,
    steps: int,
    rng: np.random.Generator,
    groups: int,
) -> Array:
    """Spend a budget on scenarios of `size` points each, and average them in consecutive groups."""
    n, sobol, dim = int(budget // (size * steps)), Sobol(), problem.inner_dim * steps
    if n < _FEWEST_SCENARIOS:
        raise ValueError(f"the budget leaves under {_FEWEST_SCENARIOS} scenarios of {size} points")
    y = sobol.normal(1, 1 << (n - 1).bit_length(), problem.outer_dim, seed=rng)[0, :n]
    means = []
    for rows in np.array_split(y, min(math.ceil(n * size * dim / _TILE), n)):
        z = sobol.normal(len(rows), size, dim, seed=rng)
        z = z.reshape(len(rows), size, steps, -1) if problem.steps else z
        x = losses(problem, scenarios(problem, rows), z)
        means.append(_mean(problem, x.reshape(len(rows), groups, -1, *x.shape[2:]), axis=2))
    return np.concatenate(means)


def _mean(problem: nq.NestedProblem, x: Array, axis: int) -> Array:
    return logsumexp(x, axis) - math.log(x.shape[axis]) if problem.log else x.mean(axis)
