"""Spend a budget on rounds of the correction, or less if that meets a tolerance."""

import itertools
import math

from nestqmc.multilevel.loop import nothing_affordable, out_of_budget
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.parts.proxy.plan import LEAST_BUDGET, REPLICATES
from nestqmc.nested.quantities import Probability, Quantity
from nestqmc.nested.solving.corrected.reading import Estimate, Reader
from nestqmc.nested.solving.corrected.rounds import Correction, Round

# With a tolerance, a first round of this share of what is left shows how much is needed.
_FIRST_SHARE = 1 / 8
# A later round is sized for this many times the cost that seems to be needed.
_MARGIN = 1.5
# A round that adds less than this share to the cost so far is not worth drawing.
_LEAST_SHARE = 1 / 32
# A quarter of the scenarios follow the true law, so no weight exceeds this.
_LARGEST_WEIGHT = 4


def solve_corrected(run: Correction, tolerance: Tolerance) -> list[Result]:
    """Return each quantity's result."""
    session = run.session
    rounds: list[Round] = []
    results: list[Result] = []
    for number in itertools.count():
        name, left = f"round {number}", session.max_cost - session.spent
        if stored := session.stages.get(name):
            n, size = map(int, stored.offsets)
            if run.cost(n, size) > max(left, stored.cost):
                break
        else:
            if rounds:
                results = results or _results(run, rounds, tolerance)
            if not (budget := _next_budget(results, rounds, tolerance, left)):
                break
            n, size = run.layout(budget)
            if not n:
                break
        rounds.append(run.draw(name, n, size))
        results = []
    if not rounds:
        return [nothing_affordable(session) for _ in run.quantities]
    return results or _results(run, rounds, tolerance)


def _next_budget(
    results: list[Result], rounds: list[Round], tolerance: Tolerance, left: float
) -> float:
    """Return what to spend on a further round; zero to stop."""
    spent = sum(x.cost for x in rounds)
    if left < _LEAST_SHARE * spent:
        return 0
    if tolerance.is_open:
        return left
    if not rounds:
        return min(max(_FIRST_SHARE * left, LEAST_BUDGET), left)
    if all(result.converged for result in results):
        return 0
    excess = max(min(x.rmse / (tolerance.at(x.value) or math.nan), 1e6) for x in results)
    wanted = _MARGIN * spent * excess**2
    # What a large round would leave over could buy little on its own.
    return wanted if wanted < left / 2 else left


def _results(run: Correction, rounds: list[Round], tolerance: Tolerance) -> list[Result]:
    pairs = zip(run.quantities, run.plan.foci, strict=True)
    return [
        _result(run, quantity, Reader(run.plan, quantity, focus, rounds).estimate(), tolerance)
        for quantity, focus in pairs
    ]


def _result(run: Correction, quantity: Quantity, found: Estimate, tolerance: Tolerance) -> Result:
    plan, session = run.plan, run.session
    low, high = (0.0, 1.0) if isinstance(quantity, Probability) else (-math.inf, math.inf)
    # Samples that are all equal say nothing of the error.
    error = found.std_error or math.inf
    met = tolerance.is_open or math.hypot(error, found.bias) <= tolerance.at(found.value)
    seen = plan.pilot_scenarios + plan.floor * found.levels[-1].samples
    return Result(
        value=min(max(found.value, low), high),
        std_error=error,
        bias=found.bias,
        converged=met,
        message="" if met else out_of_budget(session),
        cost=int(session.spent),
        levels=found.levels,
        method="auto: " * plan.automatic + str(plan.method),
        degrees_of_freedom=REPLICATES - 1,
        bounds=(low, high),
        missable=min(3 * _LARGEST_WEIGHT / seen, 1.0),
    )
