"""Tables of scenarios, with extreme rows, codes, flags and uneven weights."""

from collections.abc import Callable
from typing import Any

import numpy as np

import nestqmc as nq
from nestqmc._types import Array
from nestqmc.suite.base import Case
from nestqmc.suite.baselines import plug_in
from nestqmc.suite.drawn.questions import between, one_of
from nestqmc.suite.laws import black

_EXACT = "The exact g of every row."


def _table(
    rows: Any,
    g: Callable[[Any], Array],
    loss: Callable[[Any, Array], Array],
    quantity: Any,
    source: str,
    inner_dim: int = 1,
    weights: Array | None = None,
) -> Case:
    problem = nq.NestedProblem.from_table(rows, inner_dim=inner_dim, loss=loss, weights=weights)
    exact = plug_in(quantity, g(rows), None if weights is None else weights / weights.sum())
    source = f"{source} {_EXACT}"
    return Case(problem, quantity, exact, abs(exact) / 100, exact_loss=g, source=source)


def _sold_put(
    rows: Array, strike: float, size: float, quantity: Any, weights: Array | None = None
) -> Case:
    """Return a linear book that has sold a far put on its least important factor."""
    exposures = np.linspace(2, 0.2, rows.shape[1])

    def g(s: Array) -> Array:
        return s @ exposures + size * np.maximum(strike - s[:, -1], 0)

    def loss(s: Array, z: Array) -> Array:
        return g(s)[:, None] + 3 * z[..., 0]

    source = "A sold put that is in the money in only a few rows."
    return _table(rows, g, loss, quantity, source, weights=weights)


def _coded(rng: np.random.Generator, count: int, regions: int, quantity: Any) -> Case:
    """Return events whose region and peril are codes, so that their order means nothing."""
    exposure, damage = rng.lognormal(0, 1.2, regions), np.array([1, 0.2, 3, 0.5])
    codes = rng.integers(0, regions, count), rng.integers(0, len(damage), count)
    rows = np.column_stack([*codes, rng.gamma(2, 1, count).round(1)])

    def g(s: Array) -> Array:
        region, peril = s[:, :2].astype(int).T
        return s[:, 2] * exposure[region] * damage[peril]

    def loss(s: Array, z: Array) -> Array:
        return g(s)[:, None] * np.exp(z[..., 0] / 2 - 1 / 8)

    return _table(rows, g, loss, quantity, "Events with codes for their region and peril.")


def _flagged(rng: np.random.Generator, count: int, stretch: float, quantity: Any) -> Case:
    """Return a generator's named columns, with its tails oversampled and weighted back."""
    y = stretch * rng.standard_normal((count, 3))
    weights = np.exp((y * y).sum(axis=1) * (stretch**-2 - 1) / 2)
    rows = {
        "equity": 100 * np.exp(0.2 * y[:, :1]),
        "rate": 0.03 + 0.008 * y[:, 1:2],
        "volatility": 0.2 * np.exp(0.15 * y[:, 2:] - 0.1 * y[:, :1]),
        "mass lapse": 1.0 * (rng.random((count, 1)) < 0.01),
        "hedged": 1.0 * (rng.random((count, 1)) < 0.7),
    }

    def value(s: Any, put: Callable[[Array, Array], Array]) -> Array:
        discount = np.exp(-5 * s["rate"])
        cost = discount * put(s["equity"] / discount, s["volatility"] * np.sqrt(5))
        return cost + 0.2 * s["hedged"] * (s["equity"] - 100) + 25 * s["mass lapse"]

    def loss(s: Any, z: Array) -> Array:
        shock = z.sum(axis=2) / np.sqrt(5)
        return value(s, lambda x, v: np.maximum(110 - x * np.exp(v * (shock - v / 2)), 0))

    def g(s: Any) -> Array:
        return value(s, lambda forward, spread: black(forward, 110, spread, -1))[:, 0]

    source = "A guarantee on named columns, with flags and importance weights."
    return _table(rows, g, loss, quantity, source, 5, weights)


def _stress_rows() -> Case:
    """Return a history to which a few far stresses of small weight were added."""
    rng = np.random.default_rng(3)
    rows = np.r_[rng.standard_t(5, (4000, 20)), 12 * rng.standard_normal((40, 20))]
    weights = np.r_[0.999 ** np.arange(4000), np.full(40, 0.05)]
    return _sold_put(rows, -8, 30, nq.ExpectedShortfall(0.975), weights)


_ES = nq.ExpectedShortfall(0.99)
CASES = {
    "sold put in a table": lambda: _sold_put(
        np.random.default_rng(22).standard_normal((50_000, 10)), -3.3, 1000, _ES
    ),
    "coded table": lambda: _coded(np.random.default_rng(0), 30_000, 200, _ES),
    "weighted table with flags": lambda: _flagged(
        np.random.default_rng(1), 20_000, 1.5, nq.ValueAtRisk(0.995)
    ),
    "table with stress rows": _stress_rows,
}


def _draw_table(rng: np.random.Generator) -> Case:
    count, level = int(between(rng, 2000, 50_000)), 1 - between(rng, 0.004, 0.05)
    quantity = one_of(rng, nq.ValueAtRisk, nq.ExpectedShortfall)(level)
    kind = one_of(rng, "extreme rows", "codes", "flags")
    if kind == "codes":
        return _coded(rng, count, int(between(rng, 5, 500)), quantity)
    if kind == "flags":
        return _flagged(rng, count, rng.uniform(1, 2), quantity)
    rows = rng.standard_t(between(rng, 4, 30), (count, int(between(rng, 3, 41))))
    strike = np.quantile(rows[:, -1], between(rng, 5, 50) / count)
    weights = one_of(rng, None, rng.lognormal(0, 1, count))
    return _sold_put(rows, strike, between(rng, 10, 1000), quantity, weights)


FAMILIES = {
    "tables": (_draw_table, f"Extreme rows, codes, or flags with uneven weights. {_EXACT}"),
}
