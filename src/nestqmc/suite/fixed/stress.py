"""Small problems with closed-form answers, each built to break an estimator's assumption."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

import nestqmc as nq
from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.suite import laws
from nestqmc.suite.base import Case
from nestqmc.suite.drawn.questions import Function

# A problem, and its g as a function of the outer normals.
Stated = tuple[nq.NestedProblem, Function]


def _stated(
    g: Function, outer_dim: int, inner_dim: int, x: Callable[[Array, Array], Array]
) -> Stated:
    """Return the problem whose X is a function of g, shape (n, 1), and of the inner normals."""
    problem = nq.NestedProblem(
        outer_dim=outer_dim, inner_dim=inner_dim, loss=lambda y, z: x(g(y)[:, None], z)
    )
    return problem, g


def noisy(g: Function, outer_dim: int = 1, noise: float = 1.0) -> Stated:
    """Return the problem whose X is g(y) plus skewed noise of mean zero, and g."""
    return _stated(
        g, outer_dim, 2, lambda g, z: g + 2 * noise * np.expm1(0.5 * _diagonal(z) - 0.125)
    )


def _diagonal(y: Array) -> Array:
    """Return a standard normal that is aligned with no coordinate."""
    return y.sum(axis=-1) / math.sqrt(y.shape[-1])


def _along(shape: Function, outer_dim: int, noise: float = 1.0) -> Stated:
    return noisy(lambda y: shape(_diagonal(y)), outer_dim, noise)


def _digital() -> Stated:
    problem, _ = _stated(_diagonal, 4, 3, lambda t, z: 1.0 * (t + _diagonal(z) > 0))
    return problem, lambda y: ndtr(_diagonal(y))


def _student(g: Array, z: Array) -> Array:
    return g + z[..., 0] / np.sqrt((z[..., 1:] ** 2).mean(axis=2))


def _checked_root(g: Array) -> Array:
    if (g < 0).any():
        raise ValueError("the square root needs a g that is not negative")
    return np.sqrt(g)


def _shortfall(level: float) -> float:
    return normal_density(ndtri(level)) / (1 - level)


def _case(stated: Stated, quantity: Any, exact: float, rmse: float) -> Case:
    source = "Built to break an estimator's assumption. Closed form."
    return Case(stated[0], quantity, exact, rmse, exact_loss=stated[1], source=source)


_TURNS = 2 * math.pi * np.arange(-9, 10)
_WAVES = np.sum(ndtr((_TURNS + 5 * math.pi / 6) / 3) - ndtr((_TURNS + math.pi / 6) / 3))
_NODES, _WEIGHTS = laws.normal_rule()
_LINE = noisy(_diagonal, 8)
_CHI = noisy(lambda y: (y**2).sum(axis=1), 10, noise=4)
_JUMP = _along(lambda t: t + 3 * (t > 1), 3)
_LOGNORMAL = _along(lambda t: np.exp(1.5 * t), 2, noise=5)
_P, _VAR, _ES = nq.Probability, nq.ValueAtRisk, nq.ExpectedShortfall

_CASES = {
    "many crossings": _case(_along(lambda t: np.sin(3 * t), 4), _P(0.5), _WAVES, 5e-4),
    "straddle": _case(
        noisy(lambda y: y[:, 0] ** 2 + 0.3 * y[:, 1], 2),
        _P(1),
        _WEIGHTS @ ndtr((_NODES**2 - 1) / 0.3),
        3e-4,
    ),
    "narrow spike": _case(
        _along(lambda t: t + 9 * (np.abs(t + 1) < 0.004), 2),
        _P(1),
        ndtr(-1) + ndtr(-0.996) - ndtr(-1.004),
        3e-4,
    ),
    "crash in one asset": _case(
        noisy(lambda y: y[:, 0] + 20 * (y[:, 7] < -3), 8),
        _P(1),
        ndtr(-1) + ndtr(1) * ndtr(-3),
        2e-4,
    ),
    "no leading direction": _case(_CHI, _P(16), stats.chi2.sf(16, 10), 1e-3),
    "no leading direction, VaR": _case(_CHI, _VAR(0.999), stats.chi2.isf(1e-3, 10), 0.1),
    "digital inner payoff": _case(_digital(), _P(0.8), 0.2, 1.5e-3),
    "jump in g": _case(_JUMP, _P(2.5), ndtr(-1), 2e-4),
    "jump in g, VaR": _case(_JUMP, _VAR(0.85), 3 + ndtri(0.85), 0.01),
    "heavy inner tails": _case(_stated(_diagonal, 4, 4, _student), _P(1), ndtr(-1), 1e-3),
    "heavy outer tail, ES": _case(
        _LOGNORMAL, _ES(0.99), 100 * math.exp(1.125) * ndtr(1.5 - ndtri(0.99)), 0.3
    ),
    "heavy outer tail, mean": _case(
        _LOGNORMAL,
        nq.Expectation(lambda g: np.maximum(g - 1, 0)),
        math.exp(1.125) * ndtr(1.5) - 0.5,
        0.01,
    ),
    "rare event": _case(_LINE, _P(-ndtri(1e-6)), 1e-6, 2e-8),
    "rare on both sides": _case(
        _along(lambda t: np.maximum(t, -4 * t - 11), 3), _P(4), ndtr(-4) + ndtr(-3.75), 2e-6
    ),
    "far quantile, VaR": _case(_LINE, _VAR(0.9999), ndtri(0.9999), 5e-3),
    "far quantile, ES": _case(_LINE, _ES(0.9999), _shortfall(0.9999), 5e-3),
    "low quantile, VaR": _case(_LINE, _VAR(0.001), ndtri(0.001), 0.01),
    "tiny scale": _case(_along(lambda t: 1e-12 * t, 2, 1e-12), _P(1e-12), ndtr(-1), 2e-4),
    "huge offset, ES": _case(
        _stated(lambda y: 1e15 + 1e9 * y[:, 0], 1, 1, lambda g, z: g + 1e9 * z[..., 0]),
        _ES(0.975),
        1e15 + 1e9 * _shortfall(0.975),
        3e6,
    ),
    "no inner noise": _case(noisy(lambda y: y.max(axis=1), 5, 0), _P(2), 1 - ndtr(2) ** 5, 3e-4),
    "noise swamps the signal": _case(
        _stated(_diagonal, 1, 1, lambda g, z: g + 100 * z[..., 0]), _P(1), ndtr(-1), 3e-3
    ),
    "atom at the quantile": _case(_along(np.floor, 2, 0), _VAR(0.95), 1, 0.01),
    "checked root": _case(
        _stated(
            lambda y: np.exp(y @ [0.5, 0.3]), 2, 1, lambda g, z: g + g * np.tanh(z[..., 0]) / 20
        ),
        nq.Expectation(_checked_root),
        math.exp((0.5**2 + 0.3**2) / 8),
        1e-3,
    ),
}
CASES = {name: functools.partial(replace, case) for name, case in _CASES.items()}
