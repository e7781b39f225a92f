"""The own funds of a life insurer with profit sharing, after Boumezoued et al., arXiv:2510.18995.

A reserve of 1,000 buys ten shares. Each year it is credited with 85% of any positive log-return,
and then 2% of it is paid out by selling shares; in the tenth year, all of it. Own funds are the
risk-neutral value of the shares that remain.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from nestqmc import _checks
from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.models.base import Model
from nestqmc.samplers import cholesky_factor

_VOLATILITY, _DRIFT, _RATE, _YEARS = 0.15, 0.08, 0.05, 10
_RESERVE, _SHARING, _PAYOUT = 1000.0, 0.85, 0.02


@dataclass(frozen=True, kw_only=True)
class Vasicek:
    """A short rate with dr = κ(ξ − r)dt + σ·dB, whose risk-neutral mean is ξ − λσ/κ.

    Parameters
    ----------
    initial, mean : float
        r₀ and ξ.
    speed, volatility : float
        κ, at least 0.01, and σ.
    correlation : float
        Of B with the stock's Brownian motion.
    risk_premium : float
        λ.
    """

    initial: float = _RATE
    mean: float = _RATE
    speed: float = 0.3
    volatility: float = 0.01
    correlation: float = -0.2
    risk_premium: float = 0.0

    def __post_init__(self) -> None:
        _checks.normalise(self)
        for name, value in vars(self).items():
            _checks.finite(name, value)
        if self.speed < 0.01 or self.volatility < 0 or abs(self.correlation) > 1:
            raise ValueError("Vasicek needs speed ≥ 0.01, volatility ≥ 0 and |correlation| ≤ 1")


def shock_factor(model: Vasicek) -> Array:
    """Return the exact factor of a year's shocks to W, to the rate and to its integral."""
    k, rho = model.speed, model.correlation
    b, b2 = -math.expm1(-k) / k, -math.expm1(-2 * k) / (2 * k)
    covariance = [
        [1, rho * b, rho * (1 - b) / k],
        [rho * b, b2, b * b / 2],
        [rho * (1 - b) / k, b * b / 2, (1 - 2 * b + b2) / k**2],
    ]
    return cholesky_factor(covariance) * np.array([[1], [model.volatility], [model.volatility]])


def step_year(model: Vasicek, rate: Array, z: Array) -> tuple[Array, Array, Array]:
    """Return the stock's log-return, the next rate and the rate's integral, risk-neutrally."""
    mean = model.mean - model.risk_premium * model.volatility / model.speed
    w, rate_shock, integral_shock = np.tensordot(shock_factor(model), z, 1)
    integral = mean - (rate - mean) * math.expm1(-model.speed) / model.speed + integral_shock
    after = mean + (rate - mean) * math.exp(-model.speed) + rate_shock
    return integral - _VOLATILITY**2 / 2 + _VOLATILITY * w, after, integral


def _settle(
    assets: Array | float, reserve: Array | float, log_return: Array, year: int
) -> tuple[Array, Array]:
    """Return the shares' worth and the reserve at the end of a year."""
    credited = reserve * (1 + _SHARING * np.maximum(log_return, 0))
    paid = credited * (_PAYOUT if year < _YEARS else 1)
    return assets * np.exp(log_return) - paid, credited - paid


def _first_year(w: Array) -> tuple[Array, Array]:
    return _settle(_RESERVE, _RESERVE, _DRIFT - _VOLATILITY**2 / 2 + _VOLATILITY * w, 1)


def _liability(years: int) -> float:
    """Return the value of the payouts per unit of reserve, at a constant rate."""
    x = _RATE / _VOLATILITY - _VOLATILITY / 2
    credit = 1 + _SHARING * _VOLATILITY * (x * ndtr(x) + normal_density(x))
    value = 1.0
    for year in range(years):
        value = credit * math.exp(-_RATE) * (_PAYOUT + (1 - _PAYOUT) * value if year else 1)
    return float(value)


_FUNDS_TODAY = _RESERVE * (1 - _liability(_YEARS))


def _scenario(y: Array) -> Array:
    return np.column_stack(_first_year(y[:, 0]))


def _loss(s: Array, z: Array) -> Array:
    assets, reserve = s[:, :1], s[:, 1:]
    for year in range(2, _YEARS + 1):
        log_return = _RATE - _VOLATILITY**2 / 2 + _VOLATILITY * z[..., year - 2]
        assets, reserve = _settle(assets, reserve, log_return, year)
    return _FUNDS_TODAY - math.exp(-_RATE * (_YEARS - 1)) * assets


def _exact_loss(s: Array) -> Array:
    return _FUNDS_TODAY - (s[:, 0] - _liability(_YEARS - 1) * s[:, 1])


@dataclass(frozen=True)
class _WithRates:
    """Today's funds have no closed form here, so each inner sample also runs a path from today."""

    rates: Vasicek

    def scenario(self, y: Array) -> Array:
        model = self.rates
        w, shock = shock_factor(model)[:2, :2] @ y.T
        rate = model.mean + (model.initial - model.mean) * math.exp(-model.speed) + shock
        return np.column_stack([*_first_year(w), rate])

    def loss(self, s: Array, z: Array) -> Array:
        # The stock's normals come first, as they matter most: axes (kind, year, n, m).
        shocks = np.moveaxis(z, 2, 0).reshape(3, _YEARS, *z.shape[:2])
        today = self._funds(_RESERVE, _RESERVE, np.array(self.rates.initial), shocks, 1)
        return today - self._funds(s[:, :1], s[:, 1:2], s[:, 2:], shocks, 2)

    def _funds(
        self, assets: Array | float, reserve: Array | float, rate: Array, shocks: Array, first: int
    ) -> Array:
        total = np.zeros(shocks.shape[2:])
        for year in range(first, _YEARS + 1):
            log_return, rate, integral = step_year(self.rates, rate, shocks[:, year - 1])
            assets, reserve = _settle(assets, reserve, log_return, year)
            total += integral
        return np.exp(-total) * assets


def life_insurer(rates: Vasicek | None = None) -> Model:
    """Return the insurer's one-year loss of own funds, at a 5% rate or under `rates`.

    At the constant rate, `threshold` is the published 99.5% value at risk: the solvency capital.
    """
    _checks.instance("rates", rates, Vasicek, type(None))
    if rates is not None:
        parts = _WithRates(rates)
        return Model(outer_dim=2, inner_dim=3 * _YEARS, scenario=parts.scenario, loss=parts.loss)
    return Model(
        outer_dim=1,
        inner_dim=_YEARS - 1,
        scenario=_scenario,
        loss=_loss,
        exact_loss=_exact_loss,
        threshold=252.758739,
    )
