"""Assemble assets and positions into a nested problem."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.models.base import Model
from nestqmc.models.book.digests import digests_of
from nestqmc.models.book.holdings import as_stated
from nestqmc.models.book.implied import with_volatilities
from nestqmc.models.book.instruments import (
    TIME_DECIMALS,
    Asset,
    Position,
    annual_rate,
    fixing_times,
    underlyings,
)
from nestqmc.models.book.market import Economy
from nestqmc.models.book.model import BookModel, Contents
from nestqmc.models.book.valuation import Valuation
from nestqmc.samplers import pca_factor
from nestqmc.samplers.brownian import bridge_matrix, pca_matrix
from nestqmc.samplers.correlation import correlation_matrix

MAX_ASSETS, MAX_POSITIONS, MAX_TOTAL_FIXINGS = 2048, 100_000, 10**6
CONSTRUCTIONS = {"bridge": bridge_matrix, "pca": pca_matrix}


def portfolio(
    assets: Iterable[Asset],
    positions: Iterable[Position],
    *,
    correlation: ArrayLike | Mapping[str, Mapping[str, float]] | None = None,
    horizon: float,
    rate: float,
    construction: Literal["bridge", "pca"] = "bridge",
    closed_forms: bool = True,
    factor: Callable[[Array], Array] = pca_factor,
) -> Model:
    """Return the loss V₀ − V_τ of a book on correlated Black–Scholes assets.

    V_τ is the value at the horizon, not discounted. What was paid before the horizon has earned the
    risk-free rate. Stock is valued at its price.

    Parameters
    ----------
    assets : iterable of Asset
        At most 2,048.
    positions : iterable of Position
        At most 100,000, with at most a million fixings in all.
    correlation : float, array_like, mapping or DataFrame
        One number for all pairs, a matrix in the order of `assets`, or a matrix labelled by name.
        One that is valid but for its rounding gives way to the nearest valid one, with a warning.
        A book on one asset needs none.
    horizon : float
        The time τ at which the loss is measured, in years.
    rate : float
        The risk-free rate.
    construction : {"bridge", "pca"}
        How the paths of Asian and barrier options are built.
    closed_forms : bool
        Value calls, puts and digitals by formula. Otherwise they are simulated like the rest.
        With them, "auto" also values barrier options by quadrature.
    factor : callable
        Gives the square root of the covariance that maps normals to returns.

    Examples
    --------
    >>> import nestqmc as nq
    >>> book = portfolio(
    ...     [Asset("A", spot=100, volatility=0.2, drift=0.05), Asset("B", 50, 0.3, 0.05)],
    ...     [Position("put", "A", -9, 95, 0.5), Position("asian_call", "B", 20, 50, 1, fixings=6)],
    ...     correlation=0.4, horizon=0.04, rate=0.02,
    ... )
    >>> nq.estimate(book, nq.ValueAtRisk(0.99), rtol=0.01, seed=0).converged
    True
    """
    assets, positions = list(assets), list(positions)
    names = _check_book(assets, positions)
    horizon = _checks.above("horizon", round(_checks.finite("horizon", horizon), TIME_DECIMALS))
    rate = annual_rate("rate", rate, -0.5, 0.5)
    build = CONSTRUCTIONS[_checks.choice("construction", construction, CONSTRUCTIONS)]
    _checks.function("factor", factor)
    _checks.flag("closed_forms", closed_forms := _checks.plain(closed_forms))
    held = {name for position in positions for name in underlyings(position)}
    if correlation is None and len(held) > 1:
        raise ValueError(f"a book on {len(held)} assets needs their correlation")
    matrix = correlation_matrix(0 if correlation is None else correlation, names)
    digests = digests_of(assets, positions, matrix, (horizon, rate, construction, closed_forms))

    positions = with_volatilities(positions, assets, rate)
    used = [i for i, name in enumerate(names) if name in held]
    economy = Economy([assets[i] for i in used], matrix[np.ix_(used, used)], horizon, rate, factor)
    valuation = Valuation(as_stated(positions, economy, closed_forms), economy, build)
    loss, exotic = valuation.loss(digests), bool(valuation.held.exotics)
    return BookModel(
        outer_dim=valuation.market.outer_dim,
        inner_dim=len(loss.matrix),
        scenario=valuation,
        loss=loss,
        gradient=None if exotic else loss.gradient,
        exact_loss=None if exotic else valuation.exact_loss,
        _contents=Contents(positions, economy, build, closed_forms, (valuation, loss)),
    )


def _check_book(assets: Sequence[Asset], positions: Sequence[Position]) -> list[str]:
    _checks.integer("the number of assets", len(assets), high=MAX_ASSETS)
    _checks.integer("the number of positions", len(positions), high=MAX_POSITIONS)
    names: dict[str, None] = {}
    for asset in assets:
        _checks.instance("an asset", asset, Asset)
        if asset.name in names:
            raise ValueError(f"two assets are named {asset.name!r}")
        names[asset.name] = None
    fixings = 0
    for position in positions:
        _checks.instance("a position", position, Position)
        for name in underlyings(position):
            if name not in names:
                _checks.choice("underlying", name, names)
        fixings += 0 if position.fixings is None else len(fixing_times(position))
    _checks.integer("the total number of fixings", fixings, 0, MAX_TOTAL_FIXINGS)
    return list(names)
