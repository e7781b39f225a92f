"""Judge a store's estimates: whether they can be trusted, whether more would help, and why."""

import enum
import math
from dataclasses import replace

import numpy as np

from nestqmc.multilevel.result import Level, Result, Status
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.estimator import search
from nestqmc.nested.estimator.correction import Estimate
from nestqmc.nested.estimator.density import FAR, is_far
from nestqmc.nested.estimator.functionals import Functional
from nestqmc.nested.estimator.pool import REPLICATES
from nestqmc.nested.estimator.store import Store

# An error bar that rests on this many scenarios, in effect, is trusted however poor the proxy.
_ENOUGH_TERMS = 24
# A run to a tolerance spends this much before it gives up, since rare outcomes are slow to learn.
_PATIENCE = 2**22
# It then gives up if this many times the cost has not halved the error.
_WASTED = 30


class _Trouble(enum.Enum):
    """Why a run doubts its error bar, or has stalled. The value is the message."""

    FLAT = "all samples were equal, so their error is unknown; a rare outcome may have been missed"
    ATOM = (
        "g seems to have an atom at the threshold, whose side no inner sample can tell; "
        "move the threshold"
    )
    FAILING = "the model fails where the answer is decided"
    FEW_TERMS = (
        "the proxy does not follow g in the tail, and the error bar rests on a few scenarios; "
        "raise max_cost"
    )
    ZERO = "the value cannot be told from zero, so rtol cannot be met; give rmse"
    STALLED = (
        "the error has stopped falling; g may have an atom at the threshold, or a gap at the "
        "quantile"
    )


def _doubt(store: Store, number: int, found: Estimate) -> _Trouble | None:
    """Return why an error bar is in doubt, if it is."""
    last = store.finished()[-1]
    if last.atom(number) > found.rmse:
        return _Trouble.ATOM
    if store.failure and np.mean(last.samples[-1].failed | is_far(last.samples[-1].y)) > 0.1:
        return _Trouble.FAILING
    if math.isinf(found.rmse):
        return _Trouble.FLAT
    # The worse the proxy, the more its rare misses weigh.
    needed = min(2 * found.misfit / found.scale if found.scale else math.inf, _ENOUGH_TERMS)
    few = found.scenarios < needed * found.kurtosis and 2 * found.error > found.rmse
    return _Trouble.FEW_TERMS if few and found.misfit and last.missable else None


def _stall(store: Store, number: int, found: Estimate, tolerance: Tolerance) -> _Trouble | None:
    """Return why more evaluations would not meet a tolerance, if they would not."""
    if store.cost < _PATIENCE:
        return None
    if tolerance.rmse is None and abs(found.value) < 2 * found.rmse:
        return _Trouble.ZERO
    rounds = store.finished()
    early = int(np.sum(np.cumsum([x.cost for x in rounds]) <= store.cost / _WASTED))
    stalled = early and found.rmse >= rounds[early - 1].estimates[number].rmse / 2
    return _Trouble.STALLED if stalled else None


def _estimate(store: Store, number: int, functional: Functional) -> Estimate:
    """Return the combined estimate, whose error is that of what was missed if nothing varied."""
    found, (low, high) = store.combined(number), store.value_range()
    last = store.finished()[-1]
    varied = last.estimates[number].error or last.estimates[number].pool_error
    if (varied and low < high) or not last.missable:
        return found
    return replace(found, error=functional.unmet(found.value, _missable(store)[0]))


def shortfall(store: Store, number: int, functional: Functional, tolerance: Tolerance) -> float:
    """Return a quantity's mean squared error over the one wanted, or 0 if more would not help."""
    found = _estimate(store, number, functional)
    doubt, wanted = _doubt(store, number, found), tolerance.at(found.value)
    if doubt in (_Trouble.ATOM, _Trouble.FAILING) or _stall(store, number, found, tolerance):
        return 0.0
    if doubt is _Trouble.FLAT and store.cost >= _PATIENCE / 8:
        return 0.0
    ratio = min(found.rmse / wanted, 1e6) ** 2 if wanted else 1e12 * bool(found.rmse)
    if ratio > 1 and wanted:
        # The next round will have a larger pool, at no cost in evaluations.
        ratio = min(ratio, max(1.2 * min(found.without_pool / wanted, 1e6) ** 2, 2))
    return max(ratio, 4) if doubt and store.cost < _PATIENCE else ratio


def result_of(
    store: Store, number: int, functional: Functional, tolerance: Tolerance, out_of_budget: str
) -> Result:
    """Return a quantity's result, from a store with a finished round."""
    found = _estimate(store, number, functional)
    status, message = Status.CONVERGED, ""
    if doubt := _doubt(store, number, found):
        status, message = Status.DOUBTFUL, doubt.value
    elif not tolerance.is_open and found.rmse > tolerance.at(found.value):
        status, message = Status.OUT_OF_BUDGET, out_of_budget
        if stall := _stall(store, number, found, tolerance):
            status, message = Status.STALLED, stall.value
    missable, in_tail = _missable(store)
    return Result(
        value=found.value,
        std_error=math.hypot(found.error, found.unseen, found.pool_error),
        bias=found.bias,
        converged=status is Status.CONVERGED,
        status=status,
        message=message,
        cost=store.cost,
        levels=_levels(store, found),
        degrees_of_freedom=REPLICATES - 2,
        missable=missable,
        missable_in_tail=in_tail,
        notes=_notes(store, found),
    )


def _levels(store: Store, found: Estimate) -> tuple[Level, Level]:
    """Return the proxy's term as level −1, and all the rounds' corrections as level 0."""

    def row(level: int, n: int, mean: float, error: float, kurtosis: float, cost: float) -> Level:
        return Level(level, n, mean, error, n * error * error, kurtosis, cost)

    rounds, error = store.finished(), math.hypot(found.error, found.unseen)
    n, cost = sum(x.estimates[0].scenarios for x in rounds), sum(x.cost for x in rounds)
    return (
        row(-1, found.pool_size, found.proxy_value, found.pool_error, math.nan, 0),
        row(0, n, found.value - found.proxy_value, error, found.kurtosis, cost),
    )


def _missable(store: Store) -> tuple[float, float]:
    """Return the probability of an outcome that could have been missed: anywhere, and in a tail."""
    rounds, searches = store.finished(), store.searches
    ordinary = sum(np.sum(x.known() & (x.groups == search.ORDINARY)) for x in searches)
    # Three times the reciprocal of each is the number of plain draws that it is worth.
    plain = ordinary + sum(3 / max(x.missable, 3 / x.cost) for x in rounds)
    anywhere = min(3 / plain, 1.0)
    if searches[0].y.dtype.kind == "i":
        # A table has no tails but its rows, and a rare row may lie anywhere among them.
        inner = search.reach(searches, search.INNER_STRETCH)
        return anywhere, anywhere if rounds[-1].missable else min(anywhere, inner)
    groups = search.OUTER_STRETCH, search.INNER_STRETCH
    in_tail = max(*(search.reach(searches, x) for x in groups), FAR * bool(store.failure))
    return max(anywhere, FAR * bool(store.failure)), min(in_tail, max(anywhere, FAR))


def _notes(store: Store, found: Estimate) -> tuple[str, ...]:
    """Tell where the cost went, how much the proxy explains, and what limits the error."""
    rounds, searched = store.finished(), sum(x.done for x in store.searches)
    last, corrected = rounds[-1], sum(x.cost for x in rounds)
    begun = sum(x.done * x.size for part in store.rounds[len(rounds) :] for x in part.samples)
    trials = store.cost - searched - begun - corrected
    levels = ", ".join(f"{len(x.y)} × {x.size}" for x in last.samples)
    plain, controlled = last.noise()
    left = (
        f"leaves {min(controlled / plain, 1):.2g} of the inner variance"
        if plain
        else "has no inner noise to remove"
    )
    errors = {
        "the inner noise" if found.noise > found.misfit else "the proxy's misfit": found.error,
        "the size of the pool": found.pool_error,
        "the bias from the inner size": found.bias,
        "rare outcomes that the rounds may not have met": found.unseen,
    }
    limit = max(errors, key=errors.__getitem__)
    share = (errors[limit] / found.rmse) ** 2 if 0 < found.rmse < math.inf else 1
    return (
        f"Cost: {trials:.0f} evaluations tried the model, {searched} searched its tails, and "
        f"{corrected} corrected the proxy in {len(rounds)} rounds. The last round had "
        f"{levels} scenarios × inner points.",
        f"Proxy: {last.proxy.whole.size()} parameters. As a control variate it {left}. Where the "
        f"answer is decided, it misses g by {found.misfit:.2g}, and an inner mean by "
        f"{found.noise:.2g}, on a scale of {found.scale:.2g}.",
        f"Error: {share:.0%} of its square is from {limit}.",
        *[f"Far out in the tails, {store.failure}."] * bool(store.failure),
    )
