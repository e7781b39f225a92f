"""The paper's portfolios as a user would write them."""

import numpy as np
from scipy.special import ndtr

import nestqmc as nq

RATE, HORIZON, REMAINING = 0.05, 0.02, 0.08


def black_box(d, covariance="geometric"):
    """Return the calls as plain NumPy functions, with no gradient and no compiled code."""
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


def black_box_put():
    """Return the paper's single put in the same way."""
    week, left = 1 / 52, 0.25 - 1 / 52
    d = (np.log(100 / 95) + 0.05 * 0.25) / 0.1
    today = 95 * np.exp(-0.03 * 0.25) * ndtr(0.1 - d) - 100 * ndtr(-d)

    def scenario(y):
        return 100 * np.exp(0.06 * week + 0.2 * np.sqrt(week) * y)

    def loss(s, z):
        prices = s * np.exp(0.01 * left + 0.2 * np.sqrt(left) * z[..., 0])
        return today - np.exp(-0.03 * left) * np.maximum(95 - prices, 0)

    return nq.NestedProblem(outer_dim=1, inner_dim=1, scenario=scenario, loss=loss)
