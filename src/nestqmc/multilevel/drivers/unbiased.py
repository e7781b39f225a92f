"""Rhee and Glynn's estimator, which has no bias because each sample's last level is random."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel.block import Block, block_key, iid_block, side_block
from nestqmc.multilevel.diagnostics import LevelStatistics, statistics_of
from nestqmc.multilevel.drivers.base import (
    Driver,
    Rule,
    Verdict,
    lacks_events,
    more_samples,
    rule_of,
)
from nestqmc.multilevel.error_bars import level_estimates
from nestqmc.multilevel.hierarchy import Batch, Levels
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.stage import Source
from nestqmc.multilevel.sums import LevelSums
from nestqmc.samplers import IID

# The pilot samples up to this level, and a run seldom goes beyond it.
LAST_PILOT_LEVEL = 6
# The rates are fitted to so many of its last levels.
_FITTED_LEVELS = 4
# A variance below this share of level 0's mean square is rounding, and has no rate to fit.
_ROUNDING = 1e-24
# β must exceed γ by this much: a fit on coarse levels flatters it, and near γ the cost explodes.
_MARGIN = 0.25


class _Randomised(Levels):
    """One level, whose sample is Σ Yℓ / P(N ≥ ℓ) over ℓ ≤ N, from independent corrections Yℓ."""

    max_level = 0

    def __init__(self, base: Levels, reach: Array, truncation: float) -> None:
        self.base, self.reach, self.truncation = base, reach, truncation
        self.jump, self.work, self.min_samples = base.jump, base.work, base.min_samples
        self.spreads, self.tail_reach = base.spreads, base.tail_reach
        self.largest_weight, self.least_events = base.largest_weight, base.least_events
        self.hidden_variance = base.hidden_variance

    def cost(self, level: int) -> float:
        return float(sum(p * self.base.cost(level) for level, p in enumerate(self.reach)))

    def unseen_error(self, level: int, n: int) -> float:
        return self.base.unseen_error(0, n)

    def sample(self, level: int, block: Block) -> Batch:
        luck = side_block(block, "last level").rng().random(block.size)
        first = self.base.sample(0, block)
        total, cost = np.array(first.fine, float), first.cost or block.size * self.base.cost(0)
        for level, p in enumerate(self.reach[1:], start=1):
            rows, size = np.flatnonzero(luck < p), self.base.block_size(level)
            key = block_key(block, "correction", level)
            for start in range(0, len(rows), size):
                chosen = rows[start : start + size]
                batch = self.base.sample(level, iid_block(len(chosen), key, start))
                total[chosen] += (batch.fine - batch.coarse) / p
                cost += batch.cost or len(chosen) * self.base.cost(level)
        return Batch(total, cost=cost)


@dataclass(frozen=True, kw_only=True)
class Unbiased(Driver):
    """Rhee and Glynn's independent-sum estimator, with levels drawn as a pilot finds best.

    Its variance and cost are both finite only if the corrections' variance falls faster than their
    cost grows. A pilot measures the rates β and γ, and the run is refused unless β > γ + 0.25. What
    little bias `max_level` leaves is reported. The parameters are those of `Multilevel`.

    References
    ----------
    Rhee and Glynn, "Unbiased estimation with square root convergence for SDE models", 2015.
    """


@rule_of.register(Unbiased)
class _RandomisedRule(Rule):
    def prepare(self, session: Session, source: Source) -> Source | None:
        base, last = source.hierarchy, self.last_level(source.hierarchy)
        pilot = Source(base, IID(), 1, source.stage + " rates")
        state = session.open(pilot.stage, session.stages[source.stage].offsets)
        state.targets = dict.fromkeys(
            range(min(LAST_PILOT_LEVEL, last) + 1), 4 * self.driver.initial_samples
        )
        if pilot.price(state, state.targets) > session.left:
            return None
        session.fill(pilot, beyond=pilot.price(state, state.targets))
        sums = dict(sorted(state.sums.items()))
        seen = statistics_of(sums, base.refinement)
        # How many times finer than the pilot's last level each later one is.
        beyond = float(base.refinement) ** np.arange(1, last + 2 - len(sums))
        reach = _chances(seen, beyond, *_checked_rates(sums, seen, base.refinement))
        decay = base.refinement**base.alpha
        truncation = (abs(seen.mean[-1]) + seen.mean_error[-1]) / decay ** len(beyond) / (decay - 1)
        return replace(source, hierarchy=_Randomised(base, reach, float(truncation)))

    def start(self, hierarchy: Levels) -> dict[int, int]:
        return {0: self.driver.initial_samples}

    def total(self, hierarchy: Levels, sums: dict[int, LevelSums]) -> Array:
        return sums[0].moments.mean[sums[0].series()]

    def assess(
        self, hierarchy: Levels, sums: dict[int, LevelSums], weights: Array, tolerance: float
    ) -> Verdict:
        assert isinstance(hierarchy, _Randomised)
        terms = level_estimates(sums, weights, hierarchy, fine=False)
        if lacks_events(hierarchy, terms[0].row):
            return Verdict(terms, math.inf, {0: 2 * terms[0].row.samples})
        bias = hierarchy.truncation * float(np.abs(weights).sum())
        targets = more_samples(hierarchy, terms, max(tolerance**2 - bias**2, tolerance**2 / 4))
        missed = not targets and math.sqrt(terms[0].error2 + bias**2) > tolerance
        return Verdict(terms, bias, targets, "max_level leaves too much bias" if missed else "")


def _checked_rates(
    sums: dict[int, LevelSums], seen: LevelStatistics, refinement: int
) -> tuple[float, float]:
    """Return β and γ on the pilot's last levels, unless they rule the estimator out."""
    fit = statistics_of(dict(list(sums.items())[-_FITTED_LEVELS:]), refinement)
    exact = fit.variance[-1] <= _ROUNDING * (seen.variance[0] + seen.mean[0] ** 2)
    beta, gamma = (4.0, 1.0) if exact else (fit.beta, fit.gamma)
    if not beta > gamma + _MARGIN:
        raise ValueError(
            f"the unbiased estimator needs β > γ, but a pilot found β = {beta:.2f} and "
            f'γ = {gamma:.2f}; use "mlmc", or a scheme whose variance falls faster'
        )
    return beta, gamma


def _chances(seen: LevelStatistics, beyond: Array, beta: float, gamma: float) -> Array:
    """Return the chance of reaching each level: the pilot's as measured, and the rest by rate."""
    # The optimal chance is proportional to √(V/C).
    merit = np.sqrt((seen.variance + (seen.levels > 0) * seen.mean**2) / seen.cost)
    # A level that showed the pilot nothing must still be reached now and then.
    reach = np.maximum(merit / (merit[0] or merit.max() or 1), 2.0 ** (-2.5 * seen.levels - 2))
    return np.minimum.accumulate(
        np.r_[1, reach[1:], reach[-1] * beyond ** (-(min(beta, 2 * gamma) + gamma) / 2)]
    )
