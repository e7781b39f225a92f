"""The paper's call portfolio as a user would write it."""

import numpy as np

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
