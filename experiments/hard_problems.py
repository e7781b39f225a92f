"""Problems with exact answers, each built to break one of a nested estimator's shortcuts."""

import math
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats
from scipy.special import ndtr, ndtri

import nestqmc as nq


class Case(NamedTuple):
    problem: nq.NestedProblem
    quantity: object
    exact: float
    rmse: float


def noisy(g, outer_dim=1, noise=1.0, inner_dim=2):
    """Return the problem whose X is g(y) plus skewed noise of mean zero."""

    def loss(s, z):
        return s + noise * (np.exp(0.5 * z.sum(axis=2) / math.sqrt(inner_dim) - 0.125) - 1) * 2

    return nq.NestedProblem(
        outer_dim=outer_dim, inner_dim=inner_dim, scenario=lambda y: g(y)[:, None], loss=loss
    )


def diagonal(y):
    """Return a standard normal that is aligned with no coordinate."""
    return y.sum(axis=1) / math.sqrt(y.shape[1])


def _normal_mean(f):
    return integrate.quad(lambda x: f(x) * stats.norm.pdf(x), -9, 9, limit=200)[0]


def _digital(s, z):
    return (s + z.sum(axis=2) / math.sqrt(3) > 0).astype(float)


def _student(s, z):
    return s + z[..., 0] / np.sqrt((z[..., 1:] ** 2).mean(axis=2))


def _identity_problem(loss, inner_dim):
    return nq.NestedProblem(
        outer_dim=4, inner_dim=inner_dim, scenario=lambda y: diagonal(y)[:, None], loss=loss
    )


def _shortfall(level):
    return stats.norm.pdf(ndtri(level)) / (1 - level)


_TURNS = 2 * math.pi * np.arange(-9, 10)
_WAVES = float(np.sum(ndtr((_TURNS + 5 * math.pi / 6) / 3) - ndtr((_TURNS + math.pi / 6) / 3)))
_LINE = noisy(diagonal, 8)
_CHI = noisy(lambda y: (y**2).sum(axis=1), 10, noise=4)
_JUMP = noisy(lambda y: diagonal(y) + 3 * (diagonal(y) > 1), 3)
_LOGNORMAL = noisy(lambda y: np.exp(1.5 * diagonal(y)), 2, noise=5)
_HUGE = nq.NestedProblem(outer_dim=1, inner_dim=1, loss=lambda s, z: 1e15 + 1e9 * (s + z[..., 0]))
P, VaR, ES = nq.Probability, nq.ValueAtRisk, nq.ExpectedShortfall

CASES = {
    "many crossings": Case(noisy(lambda y: np.sin(3 * diagonal(y)), 4), P(0.5), _WAVES, 5e-4),
    "straddle": Case(
        noisy(lambda y: y[:, 0] ** 2 + 0.3 * y[:, 1], 2),
        P(1),
        _normal_mean(lambda x: ndtr((x * x - 1) / 0.3)),
        3e-4,
    ),
    "narrow spike": Case(
        noisy(lambda y: diagonal(y) + 9 * (np.abs(diagonal(y) + 1) < 0.004), 2),
        P(1),
        ndtr(-1) + ndtr(-0.996) - ndtr(-1.004),
        3e-4,
    ),
    "crash in one asset": Case(
        noisy(lambda y: y[:, 0] + 20 * (y[:, 7] < -3), 8),
        P(1),
        ndtr(-1) + ndtr(1) * ndtr(-3),
        2e-4,
    ),
    "no leading direction": Case(_CHI, P(16), stats.chi2.sf(16, 10), 1e-3),
    "no leading direction, VaR": Case(_CHI, VaR(0.999), stats.chi2.isf(1e-3, 10), 0.1),
    "digital inner payoff": Case(_identity_problem(_digital, 3), P(0.8), 0.2, 1.5e-3),
    "jump in g": Case(_JUMP, P(2.5), ndtr(-1), 2e-4),
    "jump in g, VaR": Case(_JUMP, VaR(0.85), 3 + ndtri(0.85), 0.01),
    "heavy inner tails": Case(_identity_problem(_student, 4), P(1), ndtr(-1), 1e-3),
    "heavy outer tail, ES": Case(
        _LOGNORMAL, ES(0.99), 100 * math.exp(1.125) * ndtr(1.5 - ndtri(0.99)), 0.3
    ),
    "heavy outer tail, mean": Case(
        _LOGNORMAL,
        nq.Expectation(lambda g: np.maximum(g - 1, 0)),
        math.exp(1.125) * ndtr(1.5) - 0.5,
        0.01,
    ),
    "rare event": Case(_LINE, P(-ndtri(1e-6)), 1e-6, 2e-8),
    "rare on both sides": Case(
        noisy(lambda y: np.maximum(diagonal(y), -4 * diagonal(y) - 11), 3),
        P(4),
        ndtr(-4) + ndtr(-3.75),
        2e-6,
    ),
    "far quantile, VaR": Case(_LINE, VaR(0.9999), ndtri(0.9999), 5e-3),
    "far quantile, ES": Case(_LINE, ES(0.9999), _shortfall(0.9999), 5e-3),
    "low quantile, VaR": Case(_LINE, VaR(0.001), ndtri(0.001), 0.01),
    "tiny scale": Case(noisy(lambda y: 1e-12 * diagonal(y), 2, 1e-12), P(1e-12), ndtr(-1), 2e-4),
    "huge offset, ES": Case(_HUGE, ES(0.975), 1e15 + 1e9 * _shortfall(0.975), 3e6),
    "no inner noise": Case(noisy(lambda y: y.max(axis=1), 5, 0), P(2), 1 - ndtr(2) ** 5, 3e-4),
    "noise swamps the signal": Case(nq.models.gaussian(100), P(1), ndtr(-1), 3e-3),
    "atom at the quantile": Case(noisy(lambda y: np.floor(diagonal(y)), 2, 0), VaR(0.95), 1, 0.01),
}

_PUT, _HEDGED = nq.models.single_put(), nq.models.giles_haji_ali()
PUBLISHED = {
    "put": Case(_PUT, P(_PUT.threshold), 0.30000015, 3e-4),
    "put, VaR": Case(_PUT, VaR(0.99), 1.22053405, 1e-3),
    "put, ES": Case(_PUT, ES(0.99), 1.29879126, 1e-3),
    "Giles and Haji-Ali": Case(_HEDGED, P(_HEDGED.threshold), 0.025, 4.8e-4),
    "Giles and Haji-Ali, VaR": Case(_HEDGED, VaR(0.975), 0.08047772, 5e-4),
    "Giles and Haji-Ali, ES": Case(_HEDGED, ES(0.975), 0.11604513, 5e-4),
}
