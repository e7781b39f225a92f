"""Assemble assets and positions into a nested problem."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.models.base import Model
from nestqmc.models.book.closed_form import ClosedForm
from nestqmc.models.book.exotics import Exotics
from nestqmc.models.book.instruments import (
    Asset,
    Position,
    annual_rate,
    as_given,
    fixing_times,
    kind_of,
    underlyings,
)
from nestqmc.models.book.loss import BookLoss, vanilla_legs
from nestqmc.models.book.market import Market
from nestqmc.samplers import pca_factor
from nestqmc.samplers.brownian import bridge_matrix, pca_matrix
from nestqmc.samplers.correlation import correlation_matrix

MAX_ASSETS, MAX_POSITIONS, MAX_TOTAL_FIXINGS = 2048, 100_000, 10**6
CONSTRUCTIONS = {"bridge": bridge_matrix, "pca": pca_matrix}


def portfolio(
    assets: Iterable[Asset],
    positions: Iterable[Position],
    *,
    correlation: ArrayLike | Mapping[str, Mapping[str, float]],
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
        One that is valid but for its rounding gives way to the nearest valid one.
    horizon : float
        The time τ at which the loss is measured, in years.
    rate : float
        The risk-free rate.
    construction : {"bridge", "pca"}
        How the paths of Asian and barrier options are built.
    closed_forms : bool
        Value calls, puts and digitals by formula. Otherwise they are simulated like the rest.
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
    horizon = _checks.above("horizon", round(_checks.finite("horizon", horizon), 12))
    rate = annual_rate("rate", rate, -0.5, 0.5)
    build = CONSTRUCTIONS[_checks.choice("construction", construction, CONSTRUCTIONS)]
    _checks.function("factor", factor)
    _checks.flag("closed_forms", closed_forms := _checks.plain(closed_forms))
    matrix = correlation_matrix(correlation, names)
    lists = "], [".join(", ".join(map(as_given, items)) for items in (assets, positions))
    summary = f"([{lists}], {horizon!r}, {rate!r}, {construction!r}, {closed_forms!r})".encode()
    exact_digest = hashlib.sha256(summary + matrix.tobytes()).hexdigest()
    digest = _digest(assets, positions, matrix, (horizon, rate, construction, closed_forms))

    spots = {asset.name: asset.spot for asset in assets}
    positions = [_after_todays_barrier(position, spots) for position in positions]
    held = {name for position in positions for name in underlyings(position)}
    used = [i for i, name in enumerate(names) if name in held]
    dated = [p for p in positions if p.instrument != "stock"]
    readings = (reading for p in dated for reading in _early_readings(p, horizon))
    market = Market(
        [assets[i] for i in used], matrix[np.ix_(used, used)], horizon, rate, factor, readings
    )

    by_formula, simulated, exotic = [], [], []
    for p in positions:
        if kind_of(p) not in ("", "digital"):
            exotic.append(p)
        elif closed_forms or p.instrument in ("stock", "forward") or fixing_times(p)[-1] <= horizon:
            by_formula.append(p)
        else:
            simulated.append(p)
    exotics, europeans = Exotics(exotic, market, build), ClosedForm(simulated, market)
    parts = _Scenario(
        market, ClosedForm(by_formula, market), exotics, europeans, bool(by_formula or exotic)
    )
    sampled = simulated + exotic
    notional = sum(abs(p.quantity) * max(spots[name] for name in underlyings(p)) for p in sampled)
    loss = BookLoss(
        matrix=block_diag(market.factor, np.eye(exotics.path_dim)) if sampled else np.zeros((1, 1)),
        spot=market.spot,
        today=europeans.today,
        vanillas=vanilla_legs(simulated, market),
        exotics=exotics.tables,
        single_precision_bias=3e-8 * notional,
        work=len(exotics.tables[1]) + len(by_formula) / 4 + max(len(simulated) - market.size, 0),
        digest=digest,
        exact_digest=exact_digest,
    )
    return Model(
        outer_dim=market.outer_dim,
        inner_dim=len(loss.matrix),
        scenario=parts,
        loss=loss,
        gradient=None if exotic else loss.gradient,
        exact_loss=None if exotic else parts.exact_loss,
    )


@dataclass(frozen=True)
class _Scenario:
    """Maps outer normals to the spots at the horizon, the loss known by then, and path states."""

    market: Market
    formulas: ClosedForm
    exotics: Exotics
    europeans: ClosedForm
    has_known_loss: bool

    def __call__(self, y: Array) -> Array:
        table = self.market.prices(y)
        if not self.has_known_loss:
            return table
        paid, states = self.exotics.known(table)
        return np.column_stack(
            [table[:, : self.market.size], self.formulas.loss(table) + paid, states]
        )

    def exact_loss(self, s: Array) -> Array:
        return self.europeans.loss(s) + (s[:, self.market.size] if self.has_known_loss else 0)


def _digest(
    assets: list[Asset], positions: list[Position], correlation: Array, settings: tuple[object, ...]
) -> str:
    """Identify a book's inputs. Estimated ones differ in their last bits between machines."""
    market = [(a.spot, a.volatility, a.drift, a.dividend) for a in assets]
    rounded = [np.array(x, np.float32) + np.float32(0) for x in (market, correlation.round(9))]
    terms = [
        [x for x in vars(p).items() if x[1] is not None and x[0] != "_given"] for p in positions
    ]
    text = repr(([asset.name for asset in assets], terms, settings))
    return hashlib.sha256(text.encode() + b"".join(x.tobytes() for x in rounded)).hexdigest()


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


def _early_readings(position: Position, horizon: float) -> list[tuple[str, float]]:
    """Return the assets and times of the prices that a position reads before the horizon."""
    times = fixing_times(position)
    return [(name, t) for t in times[times < horizon] for name in underlyings(position)]


def _after_todays_barrier(position: Position, spots: Mapping[str, float]) -> Position:
    """Replace an option whose barrier is already hit by the plain option, or by none of it."""
    if position.barrier is None:
        return position
    spot, kind = spots[underlyings(position)[0]], kind_of(position)
    if spot < position.barrier if kind.startswith("up") else spot > position.barrier:
        return position
    side, quantity = position.instrument.rpartition("_")[2], position.quantity * kind.endswith("in")
    return replace(position, instrument=side, quantity=quantity, barrier=None, fixings=None)
