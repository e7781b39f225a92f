"""Bermudan options: a regression lower bound, and Andersen and Broadie's dual upper bound."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.execution import check_interrupt
from nestqmc.multilevel.block import Block
from nestqmc.multilevel.hierarchy import Batch, Levels
from nestqmc.paths.exercise import ExerciseRule
from nestqmc.paths.hierarchy import STEP_WORK

# Sub-samples for each continuation value on level 1.
_FIRST_SUBSAMPLES = 32
# Sub-samples that are followed at once, which bounds the memory.
_CHUNK = 2**14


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
        _checks.normalise(self)
        _checks.function("payoff", self.payoff)
        _checks.integer("dates", self.dates, high=512)
        _checks.integer("training_paths", self.training_paths, low=256, high=2**22)


class BermudanHierarchy(Levels):
    """Level 0 follows the rule. Level ℓ > 0 adds the duality gap, from 32·2^(ℓ − 1) sub-samples."""

    max_level = 16
    min_level = 3
    # Noise near the exercise boundary makes the bias fall slowly at first.
    alpha = 0.75

    def __init__(self, rule: ExerciseRule) -> None:
        self.rule, self.dates = rule, rule.dates
        self.work = STEP_WORK * len(rule.dynamics.start)

    def cost(self, level: int) -> float:
        """Return a guess at the steps for one sample."""
        return self.dates * (1 + bool(level) * self.dates * (_FIRST_SUBSAMPLES << level) / 12)

    def sample(self, level: int, block: Block) -> Batch:
        """Return the rule's payoff, plus the gap on levels above 0."""
        rule, n, rng = self.rule, block.size, block.rng()
        z = block.normals(self.dates * rule.dynamics.noises).T.reshape(self.dates, -1, n)
        x, cash, open_ = rule.dynamics.start[:, None], np.zeros(n), np.ones(n, bool)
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
