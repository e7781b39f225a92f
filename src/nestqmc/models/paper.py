"""The option portfolios of Xu, He and Wang, arXiv:2011.11898, section 4."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.models.base import Model
from nestqmc.models.book.instruments import Asset, Position
from nestqmc.models.book.portfolio import MAX_ASSETS, portfolio
from nestqmc.samplers import cholesky_factor
from nestqmc.samplers.factors import as_correlation, covariance_matrix


def single_put() -> Model:
    """Return the one-week loss on a three-month put, which exceeds `threshold` 30% of the time."""
    assets, positions = [Asset("S", 100, 0.2, 0.08)], [Position("put", "S", 1, 95, 0.25)]
    model = portfolio(
        assets, positions, correlation=1, horizon=1 / 52, rate=0.03, closed_forms=False
    )
    return replace(model, threshold=0.476887)


def call_portfolio(
    d: int,
    covariance: str | ArrayLike = "geometric",
    *,
    factor: Callable[[Array], Array] = cholesky_factor,
) -> Model:
    """Return the loss on one call on each of `d` assets. `threshold` is 20% of today's value.

    Parameters
    ----------
    d : int
        Number of assets, at most 2,048.
    covariance : {"geometric", "linear"} or array_like
        The annual covariance of the log-returns: 0.3·0.98^|i−j|, 0.3·(d − |i−j|)/d, or your own.
        A labelled one is read in the order of its rows.
    factor : callable
        Gives the square root of the covariance that maps normals to returns, such as
        `nestqmc.samplers.pca_factor`.
    """
    d = _checks.integer("d", d, high=MAX_ASSETS)
    if isinstance(covariance, str):
        apart = np.abs(np.subtract.outer(np.arange(d), np.arange(d)))
        geometric = _checks.choice("covariance", covariance, ("geometric", "linear")) == "geometric"
        covariance = 0.3 * (0.98**apart if geometric else (d - apart) / d)
    covariance = covariance_matrix(covariance)
    if covariance.shape != (d, d):
        raise ValueError(f"the covariance must have shape ({d}, {d}), not {covariance.shape}")
    volatility, correlation = as_correlation(covariance)
    np.fill_diagonal(correlation, 1)
    model = portfolio(
        [Asset(f"S{i}", 100, float(sigma), 0.08) for i, sigma in enumerate(volatility)],
        [Position("call", f"S{i}", 1, 95, 0.1) for i in range(d)],
        correlation=correlation,
        horizon=0.02,
        rate=0.05,
        closed_forms=False,
        factor=factor,
    )
    return replace(model, threshold=0.2 * model.loss.today)  # type: ignore[attr-defined]
