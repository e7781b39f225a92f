"""Bermudan options: a regression lower bound, and Andersen and Broadie's dual upper bound."""

import itertools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.execution import check_interrupt
from nestqmc.multilevel.block import Block
from nestqmc.multilevel.hierarchy import Batch, Levels
from nestqmc.paths.gbm import GBM
from nestqmc.samplers import streams

_FIRST_SUBSAMPLES, _CHUNK = 32, 2**14


@dataclass(frozen=True)
class Bermudan:
    """An option on `GBM` assets that can be exercised on evenly spaced dates, the last at maturity.

    The estimate is the dual upper bound, multilevel in the number of sub-samples. Level 0 is the
    value of the fitted exercise rule, so ``result.levels[0].mean`` is the lower bound.

    Parameters
    ----------
    payoff : callable
        Maps prices (n, assets) to what exercise pays, (n,); never negative.
    dates : int
    training_paths : int
        Paths from which Longstaff and Schwartz's regression learns the rule.

    References
    ----------
    Andersen and Broadie, "Primal-dual simulation algorithm for pricing multidimensional American
    options", 2004. Belomestny and Schoenmakers, "Multilevel dual approach for pricing American
    style derivatives", 2011.
    """

    payoff: Callable[[Array], Array]
    dates: int
    _: KW_ONLY
    training_paths: int = 2**17

    def __post_init__(self) -> None:
        _checks.function("payoff", self.payoff)
        _checks.integer("dates", self.dates, high=512)
        _checks.integer("training_paths", self.training_paths, low=256, high=2**22)


class _Rule:
    """Exact steps between the dates, and when to exercise. Values are discounted to today."""

    def __init__(self, process: GBM, option: Bermudan, rng: np.random.Generator) -> None:
        self.process, self.option, self.h = process, option, process.maturity / option.dates
        # Monomials in the prices and the payoff, each a product of an earlier one and a variable.
        variables = range(len(process._start) + 1)
        degrees = range(1, 4 if len(variables) <= 6 else 3)
        self.monomials = [
            m for k in degrees for m in itertools.combinations_with_replacement(variables, k)
        ]
        self.coefficients: dict[int, Array] = {}
        # Walking the Brownian bridge backwards keeps one date in memory.
        shape, start = (process._noises, option.training_paths), process._start[:, None]
        w = math.sqrt(option.dates) * rng.standard_normal(shape)
        cash = self.reward(option.dates, self.move(start, w, option.dates))
        for date in range(option.dates - 1, 0, -1):
            share = date / (date + 1)
            w = share * w + math.sqrt(share) * rng.standard_normal(shape)
            reward = self.reward(date, x := self.move(start, w, date))
            live = reward > 0
            if live.sum() > 4 * len(self.monomials):
                features = self._features(x[:, live], reward[live])
                self.coefficients[date] = np.linalg.lstsq(features.T, cash[live], rcond=1e-10)[0]
            cash = np.where(self.stops(date, x, reward), reward, cash)

    def move(self, x: Array, z: Array, dates: int = 1) -> Array:
        """Return the prices some dates later, from normals of that many dates' variance."""
        drift = (self.process._growth - self.process._variance / 2) * self.h * dates
        return x * np.exp(drift[:, None] + math.sqrt(self.h) * self.process._shocks(z))

    def reward(self, date: int, x: Array) -> Array:
        """Return what exercise pays."""
        paid = _checks.returned("payoff", self.option.payoff(x.T.copy(order="F")), x.shape[1:])
        if (_checks.all_finite("payoff", paid) < 0).any():
            raise ValueError("a Bermudan payoff must not be negative")
        return math.exp(-self.process.rate * self.h * date) * paid

    def stops(self, date: int, x: Array, reward: Array) -> Array:
        """Say which paths exercise."""
        if date not in self.coefficients:
            return np.full(len(reward), date == self.option.dates)
        stop, live = np.zeros(len(reward), bool), np.flatnonzero(reward > 0)
        stop[live] = reward[live] >= self.coefficients[date] @ self._features(
            x[:, live], reward[live]
        )
        return stop

    def follow(self, date: int, x: Array, rng: np.random.Generator) -> tuple[Array, int]:
        """Return what the rule earns after `date` on a new path from each x, and the steps."""
        cash, rows, steps = np.zeros(x.shape[1]), np.arange(x.shape[1]), 0
        for later in range(date + 1, self.option.dates + 1):
            if not rows.size:
                break
            x, steps = self.move(x, rng.standard_normal(x.shape)), steps + len(rows)
            cash[rows] = reward = self.reward(later, x)
            going = np.flatnonzero(~self.stops(later, x, reward))
            x, rows = x.take(going, axis=1), rows[going]
        return cash, steps

    def _features(self, x: Array, reward: Array) -> Array:
        start = self.process._start
        variables = [*(x / start[:, None] - 1), reward / start.mean()]
        rows: dict[tuple[int, ...], Array] = {(): np.ones(len(reward))}
        for monomial in self.monomials:
            rows[monomial] = rows[monomial[:-1]] * variables[monomial[-1]]
        return np.array(list(rows.values()))


class BermudanHierarchy(Levels):
    """Level 0 follows the rule. Level ℓ > 0 adds the duality gap, from 32·2^(ℓ − 1) sub-samples."""

    max_level = 16
    min_level = 3
    # Noise near the exercise boundary makes the bias fall slowly at first.
    alpha = 0.75

    def __init__(self, process: GBM, option: Bermudan, key: int) -> None:
        self.rule, self.dates = _Rule(process, option, streams.generator(key)), option.dates
        self.setup_cost = option.training_paths * option.dates
        self.work = 8.0 * len(process._start)

    def cost(self, level: int) -> float:
        """Return a guess at the steps for one sample."""
        return self.dates * (1 + bool(level) * self.dates * (_FIRST_SUBSAMPLES << level) / 12)

    def sample(self, level: int, block: Block) -> Batch:
        """Return the rule's payoff, plus the gap on levels above 0."""
        rule, n, rng = self.rule, block.size, block.rng()
        z = block.normals(self.dates * rule.process._noises).T.reshape(self.dates, -1, n)
        x, cash, open_ = rule.process._start[:, None], np.zeros(n), np.ones(n, bool)
        # For the fine estimate and its halves: the martingale's lead over the rule, and the gap.
        lead, gap, cost = np.zeros((3, n)), np.zeros((3, n)), n * self.dates
        for date in range(1, self.dates + 1):
            reward = rule.reward(date, x := rule.move(x, z[date - 1]))
            stop = rule.stops(date, x, reward)
            cash, open_ = np.where(open_ & stop, reward, cash), open_ & ~stop
            if level:
                # Exercise for nothing is never best, so those dates can be left out of the maximum.
                rows = np.flatnonzero((reward > 0) | stop)
                continuation, steps = self._continuation(date, x[:, rows], level, rng)
                regret = reward[rows] - continuation
                gap[:, rows] = np.maximum(gap[:, rows], regret * ~stop[rows] - lead[:, rows])
                lead[:, rows] += regret * stop[rows]
                cost += steps
        coarse = cash + (level > 1) * gap[1:].mean(axis=0)
        return Batch(cash + gap[0], coarse if level else None, cost)

    def _continuation(
        self, date: int, x: Array, level: int, rng: np.random.Generator
    ) -> tuple[Array, int]:
        """Return the mean of all the sub-samples and of each half, (3, n), and the steps taken."""
        half, n = _FIRST_SUBSAMPLES << level >> 2, x.shape[1]
        sums, steps = np.zeros(2 * n), 0
        for first in range(0, 2 * n * half, _CHUNK):
            check_interrupt()
            group = np.arange(first, min(first + _CHUNK, 2 * n * half)) // half
            cash, taken = self.rule.follow(date, x.take(group // 2, axis=1), rng)
            sums, steps = sums + np.bincount(group, cash, 2 * n), steps + taken
        halves = sums.reshape(n, 2).T / half
        return np.vstack([halves.mean(axis=0), halves]), steps
