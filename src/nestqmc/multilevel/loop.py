"""The one loop that every driver runs in: sample, assess, repeat."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.multilevel.drivers.base import Driver, Rule, Verdict, rule_of
from nestqmc.multilevel.error_bars import degrees_of_freedom
from nestqmc.multilevel.hierarchy import Levels
from nestqmc.multilevel.result import Result, Status
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.stage import Source, Stage
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.samplers import Sampler
from nestqmc.samplers.base import most_points

# A run stops looking for a first sign of variation after so many samples, or at this cost.
_VARIATION_SAMPLES, _VARIATION_COST = 2**17, 2**24
# It stops trying to tell a value from zero after so many samples.
_VALUE_SAMPLES = 2**20
# A count that a budget has cut must still give a variance, and add enough to be worth a round.
_LEAST_COUNT, _LEAST_GROWTH = 8, 1.01
# For the progress bar: a stage is expected to cost at least this many times what it has asked for,
# in its first round and in later ones; and with QMC points, this power of its excess error.
_FIRST_ROUND, _NEXT_ROUND, _QMC_POWER = 4, 1.25, 1.5


@dataclass(frozen=True)
class Reading:
    """A value computed from a hierarchy's outputs, and its derivatives with respect to them."""

    value: float
    weights: Array
    # An error that is small enough for now, whatever the tolerance.
    enough: float = 0.0


def first_output(totals: Array) -> Reading:
    """Read the estimate off a hierarchy with a single output."""
    return Reading(float(totals[0]), np.ones(1))


def source_for(hierarchy: Levels, sampler: Sampler, driver: Driver, stage: str = "main") -> Source:
    """Pair a hierarchy with its outer points, replicated unless they are independent."""
    return Source(hierarchy, sampler, 1 if sampler.independent else driver.replicates, stage)


def run(
    session: Session,
    source: Source,
    driver: Driver,
    tolerance: Tolerance,
    read: Callable[[Array], Reading] = first_output,
    later: float = 0.0,
) -> Result:
    """Sample an opened stage until the driver is content, or cannot go on.

    For the progress bar, further stages are expected to cost `later` times as much as this one.
    """
    rule = rule_of(driver)
    if (prepared := rule.prepare(session, source)) is None:
        return nothing_affordable(session)
    source = prepared
    hierarchy, state = source.hierarchy, session.stages[source.stage]
    if not state.targets:
        state.targets = _affordable(session, source, state, rule.start(hierarchy))
    if not state.targets:
        return nothing_affordable(session)
    needed = 0.0
    while True:
        after_round = state.cost + source.price(state, state.targets)
        expected = max(needed, after_round * (_NEXT_ROUND if needed else _FIRST_ROUND))
        session.fill(source, beyond=expected * (1 + later) - after_round)
        reading = read(rule.total(hierarchy, state.sums))
        wanted = max(tolerance.at(reading.value), reading.enough)
        verdict = rule.assess(hierarchy, state.sums, reading.weights, wanted)
        if tolerance.rtol and abs(reading.value) < 2 * _std_error(verdict):
            verdict = _seek_value(verdict, tolerance, rule, source, state, reading)
        if not _std_error(verdict) and not verdict.targets and not verdict.failure:
            verdict = _seek_variation(verdict)
        if not verdict.targets:
            return _result(session, source, reading, verdict)
        most = source.replicates * most_points(source.sampler, 1)
        if max(verdict.targets.values()) > most:
            failure = f"the outer sampler ran out after {most} points; use another"
            return _result(session, source, reading, replace(verdict, failure=failure))
        if not (targets := _affordable(session, source, state, verdict.targets)):
            found = _result(
                session, source, reading, replace(verdict, failure=out_of_budget(session))
            )
            return replace(found, status=Status.OUT_OF_BUDGET)
        state.targets = state.targets | targets
        needed = _forecast(verdict, wanted, state.cost)


def _forecast(verdict: Verdict, wanted: float, cost: float) -> float:
    """Return about what the stage will have cost once its error is as `wanted`."""
    excess = min(math.hypot(_std_error(verdict), min(verdict.bias, wanted)) / (wanted or 1), 1e6)
    return max(cost * excess ** (_QMC_POWER if verdict.terms[0].replicated else 2), cost)


def out_of_budget(session: Session) -> str:
    """Return the message of a run that its budget stopped."""
    return f"max_cost = {session.max_cost:.3g} was reached; raise it or loosen the tolerance"


def nothing_affordable(session: Session) -> Result:
    """Return the result of a run whose budget allows no estimate at all."""
    return Result(
        value=math.nan,
        std_error=math.inf,
        bias=math.inf,
        converged=False,
        status=Status.OUT_OF_BUDGET,
        message=out_of_budget(session),
        cost=session.spent,
    )


def _std_error(verdict: Verdict) -> float:
    return math.sqrt(sum(term.error2 for term in verdict.terms))


def _seek_value(
    verdict: Verdict,
    tolerance: Tolerance,
    rule: Rule,
    source: Source,
    state: Stage,
    reading: Reading,
) -> Verdict:
    """Halve the error of an estimate that is too close to zero to set a relative tolerance."""
    if not verdict.targets:
        return verdict
    if tolerance.rmse is None and verdict.terms[0].row.samples >= _VALUE_SAMPLES:
        failure = "the value cannot be told from zero, so rtol cannot be met; give rmse"
        return replace(verdict, targets={}, failure=failure)
    wanted = max(tolerance.at(reading.value), min(_std_error(verdict), 1e300) / 2)
    return rule.assess(source.hierarchy, state.sums, reading.weights, wanted)


def _seek_variation(verdict: Verdict) -> Verdict:
    """Never report a zero error: it may only mean that a rare outcome has not come up."""
    first = verdict.terms[0].row
    if first.samples < _VARIATION_SAMPLES and first.cost < _VARIATION_COST:
        return replace(verdict, targets={first.level: 4 * first.samples})
    failure = (
        f"all {first.samples} samples were equal. The value is exact if the outcome is constant, "
        "but a rarer outcome would have been missed"
    )
    return replace(verdict, failure=failure)


def _affordable(
    session: Session, source: Source, state: Stage, targets: dict[int, int]
) -> dict[int, int]:
    """Cut sample counts down to what the budget allows."""
    budget = session.left
    targets = {level: _rounded(source, count) for level, count in targets.items()}
    if source.replicates == 1 and state.sums and (price := source.price(state, targets)) > budget:
        # Independent samples can spend what is left in one round.
        share = max(budget, 0) / price
        cuts = {k: state.count(k) + int(share * (n - state.count(k))) for k, n in targets.items()}
        targets = {k: n for k, n in cuts.items() if _worth_a_round(state.count(k), n)}
    while targets and source.price(state, targets) > budget:
        smaller = _halved(source, state, targets)
        if not smaller and len(targets) > 1:
            smaller = dict(sorted(targets.items())[:-1])
        elif not state.sums:
            # The first levels telescope only together.
            smaller = targets | smaller if smaller else {}
        targets = smaller
    return targets


def _halved(source: Source, state: Stage, targets: dict[int, int]) -> dict[int, int]:
    """Halve every request, and drop those that cannot shrink or are no longer worth a round."""
    smaller = {}
    for level, count in targets.items():
        drawn = state.count(level)
        cut = _rounded(source, (drawn + count) // 2 if source.replicates == 1 else count // 2)
        if cut < count and _worth_a_round(drawn, cut):
            smaller[level] = cut
    return smaller


def _rounded(source: Source, count: int) -> int:
    """Round a replicated count up to a power of two, with a point in every replicate."""
    if source.replicates == 1:
        return count
    return max(floor_power_of_two(2 * count - 1), source.replicates)


def _worth_a_round(drawn: int, target: int) -> bool:
    return target >= _LEAST_COUNT and target > _LEAST_GROWTH * drawn


def missable(source: Source, samples: int) -> float:
    """Return the probability of an outcome that so many samples meet with 95% confidence."""
    return min(3 * source.hierarchy.largest_weight / samples, 1.0)


def _result(session: Session, source: Source, reading: Reading, verdict: Verdict) -> Result:
    return Result(
        value=float(reading.value),
        # Samples that are all equal say nothing of the error.
        std_error=_std_error(verdict) or math.inf,
        bias=float(verdict.bias),
        converged=not verdict.failure,
        status=Status.STALLED if _std_error(verdict) else Status.DOUBTFUL,
        message=verdict.failure,
        cost=session.total_cost,
        levels=tuple(replace(t.row, std_error=math.sqrt(t.error2)) for t in verdict.terms),
        degrees_of_freedom=degrees_of_freedom(verdict.terms),
        missable=missable(source, verdict.terms[0].row.samples),
        missable_in_tail=source.hierarchy.tail_reach,
    )
