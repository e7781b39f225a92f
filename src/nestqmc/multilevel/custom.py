"""Hierarchies that run a user's code, as the drivers and the workers need them."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from nestqmc import _checks
from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.execution import vetting
from nestqmc.execution.pieces import CallSize, spread
from nestqmc.multilevel.block import Block, WholeBlockNeededError, block_key, iid_block, sub_block
from nestqmc.multilevel.hierarchy import Batch, Hierarchy, Levels
from nestqmc.multilevel.session import Session

# The trial takes at most this share of a budget.
_BUDGET_SHARE = 0.1
# A call for fewer samples than this on level 0, or their cost above, would be mostly overhead.
_LEAST_SAMPLES = 16


@dataclass(frozen=True)
class CustomPlan:
    """The plan for a user's hierarchy, in which there is nothing to fit."""


def check_hierarchy(hierarchy: Hierarchy, quantity: object) -> None:
    """Refuse a user's hierarchy whose attributes make no sense."""
    _checks.instance("the quantity for a hierarchy", quantity, type(None))
    _checks.integer("max_level", hierarchy.max_level, low=0)
    _checks.integer("refinement", hierarchy.refinement, low=2)
    _checks.above("alpha", hierarchy.alpha)
    _checks.above("cost(0)", hierarchy.cost(0))


class CustomLevels(Levels):
    """Another hierarchy's levels, each block of which is sampled in calls that suit its habits."""

    spreads = True

    def __init__(self, hierarchy: Hierarchy, habits: vetting.Habits) -> None:
        built_in = isinstance(hierarchy, Levels)
        unit = _checks.plain(hierarchy.cost(_vetted_level(hierarchy)))
        calls, self.least_rows = CallSize(), _LEAST_SAMPLES
        if not habits.reads_other_rows:
            # Time steps are a Python loop, which small calls would repeat however cheap the model.
            steps = unit if built_in else 1
            row, call = habits.row_seconds / steps, habits.call_seconds / steps
            each = replace(habits, row_seconds=row, call_seconds=call)
            calls = vetting.call_size(each, 1, _LEAST_SAMPLES, always=not built_in)
        if not habits.rounds_by_batch:
            # Such a loop's overhead grows with the level as fast as a sample's cost does.
            self.least_rows = vetting.worthwhile_rows(habits)
        # Levels that have turned out to need the block's `rng`.
        self.uncut: set[int] = set()
        self.calls = CallSize(calls.calls, calls.least * unit, calls.most * unit)
        self.hierarchy, self.max_level = hierarchy, _checks.plain(hierarchy.max_level)
        self.refinement, self.alpha = _checks.plain((hierarchy.refinement, hierarchy.alpha))
        self.jump = _checks.plain(hierarchy.jump)
        if isinstance(hierarchy, Levels):
            self.min_level, self.min_samples = hierarchy.min_level, hierarchy.min_samples
            self.rough_levels, self.least_events = hierarchy.rough_levels, hierarchy.least_events
            self.hidden_variance, self.work = hierarchy.hidden_variance, hierarchy.work
            self.largest_weight, self.tail_reach = hierarchy.largest_weight, hierarchy.tail_reach
            self.coarse_advice = hierarchy.coarse_advice

    def cost(self, level: int) -> float:
        """Return the hierarchy's cost."""
        return _checks.plain(self.hierarchy.cost(level))

    def unseen_error(self, level: int, n: int) -> float:
        """Return a built-in hierarchy's, since a user's states none."""
        return self.hierarchy.unseen_error(level, n) if isinstance(self.hierarchy, Levels) else 0.0

    def hidden_bias(self, level: int) -> float:
        """Return a built-in hierarchy's, since a user's states none."""
        return self.hierarchy.hidden_bias(level) if isinstance(self.hierarchy, Levels) else 0.0

    def sample(self, level: int, block: Block) -> Batch:
        """Return the hierarchy's samples."""
        rows = max(self.calls.rows(block.size, self.cost(level)), self.least_rows)
        if level not in self.uncut and rows < block.size:
            try:
                # QMC points come only in aligned powers of two.
                return self._in_calls(level, block, floor_power_of_two(rows))
            except WholeBlockNeededError:
                self.uncut.add(level)
        return self._in_calls(level, block, block.size)

    def _in_calls(self, level: int, block: Block, rows: int) -> Batch:
        fine, coarse, error, costs = spread(
            functools.partial(_columns, self.hierarchy, level, block),
            (np.arange(block.size),),
            rows,
            self.cost(level),
            lambda: str(block_key(block, "journal", rows)),
        ).T
        return Batch(fine, coarse, None if costs[0] < 0 else math.fsum(costs), error)


def _columns(hierarchy: Hierarchy, level: int, block: Block, rows: tuple[Array, ...]) -> Array:
    """Return some samples as rows of fine, coarse, strong error and cost; −1 if none is given."""
    size = len(rows[0])
    batch = hierarchy.sample(level, sub_block(block, int(rows[0][0]), size))
    shape, table = (size, *np.shape(batch.fine)[1:2]), np.zeros((4, size))
    for i, name in enumerate(["fine", "coarse"][: 1 + bool(level)]):
        values = _checks.returned(f"the hierarchy's {name} value", getattr(batch, name), shape)
        table[i] = values.reshape(size, -1)[:, 0]
    if batch.strong_error is not None:
        table[2] = batch.strong_error
    table[3, 0] = -1 if batch.cost is None else batch.cost
    return table.T


def vet_hierarchy(session: Session, hierarchy: Hierarchy, charged: bool = True) -> vetting.Habits:
    """Try a hierarchy on a worker, and warn of its habits. The cost is counted if `charged`."""
    workers, built_in = session.workers, isinstance(hierarchy, Levels)
    name = "the process or its payoff" if built_in else "the hierarchy"
    level = _vetted_level(hierarchy)
    unit = _checks.plain(hierarchy.cost(level))
    workers.send_once(hierarchy)
    if vetting.VETTED_ROWS * unit > _BUDGET_SHARE * session.max_cost:
        workers.keep_apart()
        return vetting.Habits(name)
    if charged:
        session.charge(vetting.VETTED_ROWS * unit)
    try:
        habits = workers.call(
            functools.partial(_habits, name, hierarchy, level), workers.share_memory
        )
    except _checks.NotFiniteError:
        # The run will meet this too, and name the first level on which it happens.
        return vetting.Habits(name)
    # A sample that uses the block's `rng` has every right to depend on its neighbours.
    vetting.heed(
        [replace(habits, reads_other_rows=False)],
        workers,
        "its arguments" if built_in else "the block",
    )
    workers.expect(habits.row_seconds / unit)
    return habits


def _vetted_level(hierarchy: Hierarchy) -> int:
    # On level 0, a path's one step starts from the same state whatever its normals.
    return min(int(isinstance(hierarchy, Levels)), int(hierarchy.max_level))


def _habits(name: str, hierarchy: Hierarchy, level: int, threads: bool) -> vetting.Habits:
    def trial(which: int, rows: slice) -> Array:
        # Each trial is a whole block, and so may use `rng`.
        size = rows.stop - rows.start
        block = iid_block(size, which, rows.start)
        table = _columns(hierarchy, level, block, (np.arange(size),))
        return _checks.all_finite("the hierarchy", table[:, 0])

    return vetting.vet(name, hierarchy, trial, threads)
