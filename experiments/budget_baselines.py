"""The two short scripts that auto must beat on a budget. Each yields (budget, setting, value)."""

import math

import numpy as np

import nestqmc as nq
from nestqmc.nested.parts.regression import basis
from nestqmc.nested.problem import scenarios
from nestqmc.samplers import Sobol, streams
from nestqmc.samplers.base import point_sets

# Evaluations in one call of the loss.
TILE = 2**12
# Uniform sampling tries every inner size, and every number of scenarios, up to these.
LARGEST_SIZE, MOST_SCENARIOS = 2**12, 2**17
# Regression tries every degree up to the first number, while budget × terms² is within the second.
HIGHEST_DEGREE, MOST_WORK = 10, 2**36
# Its polynomials are evaluated on this many coordinates' worth of scenarios.
POOL = 2**20


def value(quantity, g):
    if isinstance(quantity, nq.Probability):
        return np.mean(g > quantity.threshold)
    c = np.quantile(g, quantity.level, method="inverted_cdf")
    excess = np.maximum(g - c, 0).mean() / (1 - quantity.level)
    return c + excess * isinstance(quantity, nq.ExpectedShortfall)


def uniform(problem, quantity, budgets, seed):
    """Nest Sobol' points in Sobol' scenarios. A small set is the start of a large one."""
    top, means = max(budgets), {}
    y = Sobol().normal(1, min(top, MOST_SCENARIOS), problem.outer_dim, seed=seed)[0]
    s, start = scenarios(problem, y), 0
    while start < len(s):
        # A scenario needs as many points as the largest budget gives the scenarios up to it.
        size = min(top >> max(start.bit_length(), 4), LARGEST_SIZE)
        rows = s[start : start + max(min(TILE // size, start), 1)]
        z = Sobol().normal(len(rows), size, problem.inner_dim, seed=streams.address(seed, start))
        sums = problem.loss(rows, z).cumsum(axis=1)
        for m in 1 << np.arange(size.bit_length()):
            means.setdefault(int(m), []).append(sums[:, m - 1] / m)
        start += len(rows)
    for m, parts in means.items():
        g = np.concatenate(parts)
        for budget in budgets:
            if 16 <= budget // m <= len(g):
                yield budget, f"{m} inner points", value(quantity, g[: budget // m])


def regression(problem, quantity, budgets, seed):
    """Fit polynomials to one sample in each scenario, on joint Sobol' points."""
    dim, key = problem.outer_dim, streams.keys(streams.address(seed, "regression"), 1)
    sizes = {k: math.comb(dim + k, k) for k in range(1, HIGHEST_DEGREE + 1)}
    gram, moments, start, fits = np.zeros((0, 0)), np.zeros(0), 0, []
    for budget in sorted(budgets):
        degrees = [k for k, n in sizes.items() if k == 1 or max(budget, 2**17) * n**2 <= MOST_WORK]
        terms = sizes[degrees[-1]]
        if not start:
            gram, moments = np.zeros((terms, terms)), np.zeros(terms)
        gram, moments = gram[:terms, :terms], moments[:terms]
        while start < budget:
            n = min(TILE, start or budget)
            y, z = np.hsplit(point_sets(Sobol(), key, start, n, dim + problem.inner_dim)[0], [dim])
            design = basis(y, degrees[-1])
            gram += design @ design.T
            moments += design @ problem.loss(scenarios(problem, y), z[:, None])[:, 0]
            start += n
        for k in (k for k in degrees if 2 * sizes[k] <= budget):
            n = sizes[k]
            fits.append((budget, k, np.linalg.lstsq(gram[:n, :n], moments[:n])[0]))
    top = max(k for _, k, _ in fits)
    coefficients = np.array([np.pad(c, (0, sizes[top] - len(c))) for *_, c in fits])
    pool = Sobol().normal(1, max(POOL >> (dim - 1).bit_length(), 2**17), dim, seed=seed)[0]
    h = np.hstack([coefficients @ basis(y, top) for y in np.split(pool, len(pool) // TILE)])
    for (budget, k, _), g in zip(fits, h, strict=True):
        yield budget, f"degree {k}", value(quantity, g)
