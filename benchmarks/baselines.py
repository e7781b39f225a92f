"""The paper's call portfolio and its inner sampling, as one would write them without nestqmc."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

import nestqmc as nq

RATE, HORIZON, REMAINING = 0.05, 0.02, 0.08


def black_box(d, covariance="geometric"):
    """Return the portfolio as plain NumPy functions, with no gradient and no compiled code."""
    apart = np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
    factor = np.linalg.cholesky(0.3 * (0.98**apart if covariance == "geometric" else 1 - apart / d))
    inner = np.sqrt(REMAINING) * factor.T
    today = 5 * nq.models.call_portfolio(d, covariance).threshold

    def scenario(y):
        return 100 * np.exp((0.08 - 0.15) * HORIZON + np.sqrt(HORIZON) * y @ factor.T)

    def loss(s, z):
        prices = np.exp(z @ inner) * (s * np.exp((RATE - 0.15) * REMAINING))[:, None]
        return today - np.exp(-RATE * REMAINING) * np.maximum(prices - 95, 0).sum(axis=2)

    return nq.NestedProblem(outer_dim=d, inner_dim=d, scenario=scenario, loss=loss)


def scipy_baseline(problem, n, m):
    """Build a new scrambled engine for each scenario. Returns the coordinates used."""
    rng, d = np.random.default_rng(0), problem.inner_dim
    for s in problem.scenario(rng.standard_normal((n, d))):
        problem.loss(s[None], ndtri(qmc.Sobol(d, rng=rng).random(m))[None]).mean()
    return n * m * d


def numpy_baseline(problem, n, m):
    """Shift one net digitally for each scenario, 2^17 coordinates at a time."""
    rng, d = np.random.default_rng(0), problem.inner_dim
    net = (qmc.Sobol(d, scramble=False).random(m) * 2.0**32).astype(np.uint32)
    rows = max(2**17 // (m * d), 1)
    batches = max(n // rows, 1)
    for _ in range(batches):
        s = problem.scenario(rng.standard_normal((rows, d)))
        shifts = rng.integers(2**32, size=(rows, 1, d), dtype=np.uint32)
        problem.loss(s, ndtri(((net ^ shifts) + 0.5) * 2.0**-32)).mean(axis=1)
    return batches * rows * m * d
