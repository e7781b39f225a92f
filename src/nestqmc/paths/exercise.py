"""When to exercise a Bermudan option: Longstaff and Schwartz's regression."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.paths.gbm import GBMDynamics

# For each date before maturity, the value of holding on as a combination of `features`. It is
# empty where too few paths were in the money to fit one, and then the rule holds on.
Coefficients = tuple[tuple[float, ...], ...]

# Cubic terms grow too many beyond this number of variables.
_MAX_CUBIC_VARIABLES = 6
# With fewer paths than this for each monomial, a regression would fit the noise.
_PATHS_PER_MONOMIAL = 4
# The payoff is often a combination of the prices, so the features can be collinear.
_RANK_CUTOFF = 1e-10


class ExerciseRule:
    """Exact steps between the dates, and when to exercise. Values are discounted to today."""

    def __init__(
        self,
        dynamics: GBMDynamics,
        payoff: Callable[[Array], Array],
        dates: int,
        coefficients: Coefficients,
    ) -> None:
        self.dynamics, self.payoff, self.dates = dynamics, payoff, dates
        self.h = dynamics.process.maturity / dates
        # Monomials in the prices and the payoff, each a product of an earlier one and a variable.
        # A stored plan's coefficients refer to these, in this order.
        variables = range(len(dynamics.start) + 1)
        degrees = range(1, 4 if len(variables) <= _MAX_CUBIC_VARIABLES else 3)
        self.monomials = [
            m for k in degrees for m in itertools.combinations_with_replacement(variables, k)
        ]
        self.coefficients = {date: np.array(row) for date, row in enumerate(coefficients, 1) if row}

    def move(self, x: Array, z: Array, dates: int = 1) -> Array:
        """Return the prices some dates later, from normals of that many dates' variance."""
        drift = (self.dynamics.growth - self.dynamics.variance / 2) * self.h * dates
        return x * np.exp(drift[:, None] + math.sqrt(self.h) * self.dynamics.shocks(z))

    def reward(self, date: int, x: Array) -> Array:
        """Return what exercise pays."""
        paid = _checks.returned("payoff", self.payoff(x.T.copy(order="F")), x.shape[1:])
        if (_checks.all_finite("payoff", paid) < 0).any():
            raise ValueError("a Bermudan payoff must not be negative")
        return math.exp(-self.dynamics.process.rate * self.h * date) * paid

    def stops(self, date: int, x: Array, reward: Array) -> Array:
        """Say which paths exercise."""
        if date not in self.coefficients:
            return np.full(len(reward), date == self.dates)
        stop, live = np.zeros(len(reward), bool), np.flatnonzero(reward > 0)
        stop[live] = reward[live] >= self.coefficients[date] @ self.features(
            x[:, live], reward[live]
        )
        return stop

    def follow(self, date: int, x: Array, rng: np.random.Generator) -> tuple[Array, int]:
        """Return what the rule earns after `date` on a new path from each x, and the steps."""
        cash, rows, steps = np.zeros(x.shape[1]), np.arange(x.shape[1]), 0
        for later in range(date + 1, self.dates + 1):
            if not rows.size:
                break
            x, steps = self.move(x, rng.standard_normal(x.shape)), steps + len(rows)
            cash[rows] = reward = self.reward(later, x)
            going = np.flatnonzero(~self.stops(later, x, reward))
            x, rows = x.take(going, axis=1), rows[going]
        return cash, steps

    def features(self, x: Array, reward: Array) -> Array:
        """Return the regression's basis, shape (1 + monomials, n)."""
        start = self.dynamics.start
        variables = [*(x / start[:, None] - 1), reward / start.mean()]
        rows: dict[tuple[int, ...], Array] = {(): np.ones(len(reward))}
        for monomial in self.monomials:
            rows[monomial] = rows[monomial[:-1]] * variables[monomial[-1]]
        return np.array(list(rows.values()))


def fit_exercise(
    dynamics: GBMDynamics,
    payoff: Callable[[Array], Array],
    dates: int,
    paths: int,
    rng: np.random.Generator,
) -> Coefficients:
    """Return the coefficients of the rule that is learnt from so many paths."""
    rule = ExerciseRule(dynamics, payoff, dates, ())
    # Walking the Brownian bridge backwards keeps one date in memory.
    shape, start = (dynamics.noises, paths), dynamics.start[:, None]
    w = math.sqrt(dates) * rng.standard_normal(shape)
    cash = rule.reward(dates, rule.move(start, w, dates))
    for date in range(dates - 1, 0, -1):
        share = date / (date + 1)
        w = share * w + math.sqrt(share) * rng.standard_normal(shape)
        reward = rule.reward(date, x := rule.move(start, w, date))
        live = reward > 0
        if live.sum() > _PATHS_PER_MONOMIAL * len(rule.monomials):
            features = rule.features(x[:, live], reward[live])
            rule.coefficients[date] = np.linalg.lstsq(features.T, cash[live], rcond=_RANK_CUTOFF)[0]
        cash = np.where(rule.stops(date, x, reward), reward, cash)
    return tuple(tuple(map(float, rule.coefficients.get(date, ()))) for date in range(1, dates))
