"""Choose between a proxy and its rival, by their predicted costs.

The rival is a multilevel method, or for a table the simulation of every row. Its pilot alone costs
more than a proxy's whole first try, so the proxy goes first, and its errors predict its cost. It
then goes on, is fitted again on a larger budget, or hands the quantity to its rival.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from nestqmc.multilevel.drivers.base import BIAS_SHARE
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.method import takes_proxy
from nestqmc.nested.parts.proxy.plan import LEAST_BUDGET, ProxyPlan, Shortfall
from nestqmc.nested.parts.proxy.surface import PRODUCTS_DIM
from nestqmc.nested.problem import table_of
from nestqmc.nested.quantities import Aim
from nestqmc.nested.sampling.model import VettedProblem, is_scalar

# The budget of a first try at a tolerance. It buys about 1% on an ordinary problem.
_FIRST_TRY = 12_000
# The same where a model's own sketch leaves next to nothing to correct.
_SKETCHED_TRY = 1500
# A proxy is fitted again once its rounds would cost this many times the budget it was fitted for,
# but for at most the second number times as much: a prediction reaches no further.
_OUTGROWN, _LONGEST_STRIDE = 4, 32
# A proxy's error falls about as the cost to this power. In one dimension a larger fit also takes
# away the misfit; in more, some of it stays.
_RATE_ON_A_LINE, _RATE = 0.75, 0.5
# A round is sized for this many times the cost that seems to be needed.
_MARGIN = 1.2
# A further round costs between these multiples of those before it, since a prediction is rough.
_GROWTH = 0.5, 3
# An error that looks small may be luck, so no quantity counts for less than this.
_LEAST_EMPHASIS = 0.15
# A round that adds less than this share to the cost so far is not worth drawing.
_LEAST_SHARE = 1 / 32
# A multilevel method needs about the first number of evaluations for its pilot and first levels,
# and seldom many more at a tolerance that a proxy can meet. On the second, it has overtaken a proxy
# that was given the same budget, whose pools then limit it.
_LEVELS_COST, _LEVELS_OVERTAKE = 2**20, 2**24
# Where each level doubles the time steps too, it needs about this many times as much.
_STEPPED_LEVELS = 8
# The same two figures for each row of a table.
_ROW_COST, _ROWS_OVERTAKE = 32, 128
# A doubtful first try is repeated if that costs under this share of the rival.
_RETRY_SHARE = 0.1
# Where noise or misfit pass this share of the scale, a first try overstates the cost, by up to the
# second factor: a larger fit gains far more than the rate promises.
_COARSE, _PESSIMISM = 0.4, 8
# In too many dimensions for products of them, no larger fit mends a misfit of this many scales.
_USELESS = 1.5
# A tolerance is out of reach for any method if a proxy's scatter alone needs so many budgets.
_HOPELESS = 30
# With time steps, a budget's first round takes this share, to show which grid the rest needs.
_SCOUTING = 1 / 8
# Pools cost time but no evaluations, so their error may take only this share of a tolerance.
_POOL_ERROR = 0.25


@dataclass(frozen=True)
class Step:
    """What to do next: at most one of these, or else stop."""

    # The evaluations for a further round, or for a new proxy with its first round.
    round: float = 0
    refit: float = 0
    # The quantities that go to the rival.
    hand_on: tuple[int, ...] = ()


def rival_is_rows(model: VettedProblem) -> bool:
    """Say whether the rival simulates every row of a table."""
    return bool(table_of(model.problem)) and is_scalar(model)


def rival_costs(model: VettedProblem) -> tuple[float, float]:
    """Return about what the rival costs, and the budget on which it overtakes a proxy."""
    if rival_is_rows(model) and (table := table_of(model.problem)):
        return _ROW_COST * len(table.rows), _ROWS_OVERTAKE * len(table.rows)
    unit = model.unit * (_STEPPED_LEVELS if model.stepped else 1)
    return _LEVELS_COST * unit, _LEVELS_OVERTAKE * unit


def starts_with_proxy(model: VettedProblem, tolerance: Tolerance, budget: float) -> bool:
    """Say whether a proxy is worth a try."""
    cost, overtakes = rival_costs(model)
    if not takes_proxy(model.stepped or model.problem):
        return False
    if tolerance.is_open:
        return budget <= overtakes
    return budget >= LEAST_BUDGET * model.unit and cost > min(_FIRST_TRY, budget)


def first_budget(model: VettedProblem, tolerance: Tolerance, left: float) -> float:
    """Return what the first proxy is fitted for."""
    first = _SKETCHED_TRY if model.is_sketched else _FIRST_TRY * model.unit
    return left if tolerance.is_open or left <= _OUTGROWN * first else first


def first_round(plan: ProxyPlan, tolerance: Tolerance, left: float) -> float:
    """Return what to spend on a new proxy's first round."""
    wanted = (
        left
        if tolerance.is_open
        else min(max(plan.budget - plan.pilot_cost, plan.budget / 2), left)
    )
    if (grids := plan.form.grids) and wanted == left:
        share = _SCOUTING * left
        return share if share >= _FIRST_TRY * grids.steps else left
    return wanted


def next_step(
    model: VettedProblem,
    plan: ProxyPlan,
    shortfalls: Sequence[Shortfall],
    spent: float,
    left: float,
) -> Step:
    """Return the step after rounds that cost `spent`, given how far each quantity falls short."""
    rate = _RATE_ON_A_LINE if _on_a_line(plan) else _RATE
    costs = [
        _cost(_reducible(x), spent, rate) if x.error > 1 or x.doubtful else 0 for x in shortfalls
    ]
    rival, overtakes = rival_costs(model)
    doubted = any(x.doubtful for x in shortfalls)
    if plan.automatic and left >= rival:
        if doubted and _deserves_another_try(model, plan):
            return Step(refit=min(_OUTGROWN * plan.budget, left))
        limit = _most_worth_spending(model, plan) * len(costs)
        given_up = [
            k
            for k, (x, cost) in enumerate(zip(shortfalls, costs, strict=True))
            if (x.doubtful or cost > limit)
            # Where a budget cannot be enough, a proxy makes the most of it.
            and (left > overtakes or _cost(x.scatter, spent, _RATE_ON_A_LINE) <= _HOPELESS * left)
        ]
        costs = [0 if k in given_up else cost for k, cost in enumerate(costs)]
        if not any(costs):
            return Step(hand_on=tuple(given_up))
    elif doubted and math.isfinite(left):
        # With no rival to turn to, the best guard is the whole budget.
        costs = [math.inf]
    elif not any(x.error > 1 for x in shortfalls) or (math.isinf(left) and spent > overtakes):
        return Step()
    return _towards(max(costs), plan, spent, left)


def _towards(cost: float, plan: ProxyPlan, spent: float, left: float) -> Step:
    """Return a further round or a larger fit, where all rounds are predicted to need `cost`."""
    if not cost or left < _LEAST_SHARE * spent:
        return Step()
    if min(cost, left) > _OUTGROWN * plan.budget:
        # A better fit makes up for some of the cost.
        budget = min(math.sqrt(cost * _OUTGROWN * plan.budget), _LONGEST_STRIDE * plan.budget)
        return Step(refit=left if cost > left * _OUTGROWN or _OUTGROWN * budget > left else budget)
    wanted = min(max(cost - spent, _GROWTH[0] * spent), _GROWTH[1] * spent)
    # What a large round would leave over could buy little on its own.
    return Step(round=wanted if max(wanted, cost - spent) < left / 2 else left)


def emphasis(
    before: Sequence[float], shortfalls: Sequence[Shortfall], aims: Sequence[Aim]
) -> tuple[float, ...]:
    """Return how much each quantity should count, so that all meet the tolerance together."""
    # Contributions add up to their shortfall only if all weigh the rounds alike.
    errors = [
        max(x.error for x, own in zip(shortfalls, aims, strict=True) if own == aim) for aim in aims
    ]
    if not all(0 < error < math.inf for error in errors):
        return tuple(before)
    wanted = [
        x * (error / max(errors)) ** (1 / _RATE_ON_A_LINE)
        for x, error in zip(before, errors, strict=True)
    ]
    # Rounded, so that another machine's last bits do not draw other scenarios.
    return tuple(round(max(x / max(wanted), _LEAST_EMPHASIS), 2) for x in wanted)


def least_grid(plan: ProxyPlan, last: int, shortfalls: Sequence[Shortfall], growth: float) -> int:
    """Return the time grid for a round that costs `growth` times those that reached `last`."""
    if not (plan.form.grids and any(x.coarse for x in shortfalls)):
        return last
    # A bias need not fall below the tolerance's share, however small the standard error is.
    excess = max(x.coarse * min(growth**_RATE, x.scatter) for x in shortfalls) / BIAS_SHARE
    return last + math.ceil(math.log2(max(excess, 1)) / plan.form.grids.alpha)


def enough_pool(plan: ProxyPlan, size: int, shortfalls: Sequence[Shortfall]) -> float:
    """Return the pool whose error would be negligible, given the shortfalls with `size`."""
    excess = max(x.pools for x in shortfalls) / _POOL_ERROR
    return size * min(max(excess, 1), 1e30) ** (1 if _on_a_line(plan) else 1 / _RATE)


def _on_a_line(plan: ProxyPlan) -> bool:
    return len(plan.surface.direction) == 1


def _reducible(x: Shortfall) -> float:
    """Return the error that more samples have to reduce, once the time grids are fine enough."""
    if not x.coarse or not 1 < x.error < math.inf:
        return x.error
    bias = math.sqrt(max(x.error**2 - x.scatter**2, 0)) - x.coarse * x.scatter
    return max(math.hypot(x.scatter, max(bias, 0), BIAS_SHARE), 1)


def _deserves_another_try(model: VettedProblem, plan: ProxyPlan) -> bool:
    """Say whether a larger fit is cheap, and may show that the first one's own faults misled."""
    cheap = _OUTGROWN * plan.budget < _RETRY_SHARE * rival_costs(model)[0]
    # With time steps the rival is far dearer, and no better at atoms.
    first = plan.budget <= _FIRST_TRY * model.unit and all(x.lump is None for x in plan.foci)
    return cheap and not _is_useless(plan) and (first or bool(model.stepped))


def _most_worth_spending(model: VettedProblem, plan: ProxyPlan) -> float:
    """Return the predicted cost beyond which a quantity is better off with the rival."""
    if _is_useless(plan):
        return 0
    cost, overtakes = rival_costs(model)
    if model.stepped:
        # Levels that double both the paths and their steps stay dearer for far longer.
        return overtakes
    # Several outputs share one fit's samples, which leaves each of them coarse.
    coarse = bool(model.link) or any(max(x.noise, x.misfit) > _COARSE * x.scale for x in plan.foci)
    # On a line no misfit stays, and the proxy keeps its lead until its pools limit it.
    limit = overtakes if _on_a_line(plan) else cost
    return limit * (_PESSIMISM if coarse and _deserves_another_try(model, plan) else 1)


def _is_useless(plan: ProxyPlan) -> bool:
    wide = len(plan.surface.direction) > PRODUCTS_DIM
    return wide and all(x.misfit > _USELESS * x.scale for x in plan.foci)


def _cost(excess: float, spent: float, rate: float) -> float:
    """Return the evaluations that would divide an error by `excess`."""
    return _MARGIN * spent * min(excess, 1e30) ** (1 / rate)
