"""Choose between multilevel and multi-index sampling, by running both to looser tolerances.

Rates that are fitted to a few coarse indices predict the costs poorly, and with QMC points hardly
at all. A real run shows them, and the winner keeps its samples.
"""

import math
from dataclasses import dataclass, replace

from nestqmc.multilevel import loop
from nestqmc.multilevel.drivers.base import BIAS_SHARE, Driver, rule_of
from nestqmc.multilevel.drivers.multi_index import MultiIndex
from nestqmc.multilevel.drivers.standard import Multilevel
from nestqmc.multilevel.index_codes import CodedLevels, parents
from nestqmc.multilevel.indexed import IndexedLevels
from nestqmc.multilevel.result import Result, Status
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.stage import Source, Stage
from nestqmc.multilevel.tolerance import LOOSEST, Tolerance
from nestqmc.samplers import Sampler

# The trial ends at this many times the tolerance, where a run has a small part of its final cost.
_LOOSER = 4
# A run whose error is within this factor of the tolerance is nearly done.
_NEARLY = 1.5
# Each driver may spend this share of a budget, and this many times multilevel's first round.
_BUDGET_SHARE, _MOST_ROUNDS = 1 / 8, 2**10
# With mixed decay multi-index gains as the tolerance falls, so a lead by this factor ends the
# trial. Without, it loses ground, and needs this lead at the end.
_CLEAR_LEAD = 2
# A difference below this share of the value is rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class IndexedPlan:
    """The driver for approximations with several indices."""

    multi_index: bool = False


def stage_of(driver: Driver) -> str:
    """Return the name of a driver's stage. The two number their levels differently."""
    return "indices" if isinstance(driver, MultiIndex) else "main"


def choose_driver(
    session: Session, levels: IndexedLevels, outer: Sampler, tolerance: Tolerance
) -> IndexedPlan:
    """Run the trial. The loser's cost is counted, and the winner's once its stage is opened."""
    rivals = [
        _Rival(session, loop.source_for(levels, outer, driver, stage_of(driver)), driver)
        for driver in (Multilevel(), MultiIndex())
    ]
    multi_index = _race(rivals[0], rivals[1], levels, tolerance)
    del session.stages[rivals[not multi_index].source.stage]
    session.close(rivals[multi_index].source.stage)
    return IndexedPlan(multi_index)


class _Rival:
    """One driver, with a stage of its own."""

    def __init__(self, session: Session, source: Source, driver: Driver) -> None:
        self.session, self.source, self.driver = session, source, driver
        self.state = session.open(source.stage)
        levels = source.hierarchy
        if isinstance(driver, MultiIndex):
            assert isinstance(levels, IndexedLevels)
            levels = CodedLevels(levels)
        first = rule_of(driver).start(levels)
        self.first_cost = replace(source, hierarchy=levels).price(Stage(), first)

    def run(self, rmse: float, allowance: float) -> Result | None:
        """Return the result at a tolerance, if it can be had for `allowance` in all."""
        if allowance < self.first_cost:
            return None
        session, budget = self.session, self.session.max_cost
        session.max_cost = min(session.spent + allowance - self.state.cost, budget)
        try:
            result = loop.run(session, self.source, self.driver, Tolerance(rmse))
            return None if result.status is Status.OUT_OF_BUDGET else result
        finally:
            session.max_cost = budget


def _race(diagonal: _Rival, mixed: _Rival, levels: IndexedLevels, tolerance: Tolerance) -> bool:
    """Halve the error in steps, and say whether multi-index was the cheaper at the last one."""
    allowance = min(_BUDGET_SHARE * diagonal.session.left, _MOST_ROUNDS * diagonal.first_cost)
    rmse, ahead = LOOSEST, False
    while result := diagonal.run(rmse, allowance):
        if not math.isfinite(result.rmse):
            break
        wanted = tolerance.at(abs(result.value) + result.rmse)
        if _ends_too_soon(result, levels, wanted):
            return True
        if not result.converged:
            break
        if result.rmse <= _NEARLY * wanted:
            # One more level has taken it so far that a further trial could not pay for itself.
            return ahead and result.rmse > wanted
        if rmse < LOOSEST:
            # It loses as soon as it has cost as much, which bounds what the trial can waste.
            rival = mixed.run(rmse, diagonal.state.cost)
            done = rival is not None and rival.converged
            regular = rival is not None and _has_mixed_decay(rival)
            clear = _CLEAR_LEAD * mixed.state.cost <= diagonal.state.cost
            ahead = done and (regular or clear)
            if done and regular and clear:
                break
        if min(rmse, result.rmse) <= _LOOSER * wanted:
            break
        rmse = max(min(rmse, result.rmse) / 2, _LOOSER * wanted)
    return ahead


def _has_mixed_decay(result: Result) -> bool:
    """Say whether every mixed difference is smaller, in mean square, than all of its parents."""
    sizes = {row.index: math.sqrt(row.variance + row.mean**2) for row in result.levels}
    return all(
        size <= sizes[parent] + _ROUNDING * max(sizes.values())
        for index, size in sizes.items()
        for _, parent in parents(index)
        if max(index) < sum(index)
    )


def _ends_too_soon(result: Result, levels: IndexedLevels, wanted: float) -> bool:
    """Say whether the shortest axis would stop the diagonal while its bias is too large."""
    further = levels.max_level - result.levels[-1].level
    left = result.bias / levels.refinement ** (levels.alpha * further)
    too_large = not result.converged or left > BIAS_SHARE * wanted > 0
    return too_large and max(levels.max_index) > levels.max_level
