"""Judge a store's estimates: whether they can be trusted, whether more would help, and why."""

import enum
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nestqmc.multilevel.result import Level, Result, Status
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.estimator import search
from nestqmc.nested.estimator.correction import Estimate
from nestqmc.nested.estimator.density import FAR, is_far
from nestqmc.nested.estimator.derived import Asked, Formula
from nestqmc.nested.estimator.evaluator import Evaluator
from nestqmc.nested.estimator.failures import are_clustered
from nestqmc.nested.estimator.functionals import Functional
from nestqmc.nested.estimator.integrand import Integrand
from nestqmc.nested.estimator.pool import REPLICATES
from nestqmc.nested.estimator.store import Store
from nestqmc.nested.sampling.inner import empty_mean

# An error bar that rests on this many scenarios, in effect, is trusted however poor the proxy.
_ENOUGH_TERMS = 24
# A run to a tolerance spends this much before it gives up, since rare outcomes are slow to learn.
_PATIENCE = 2**22
# It then gives up if this many times the cost has not halved the error.
_WASTED = 30
# Logarithms of means that are noisier than this have not met the peak that makes up the mean.
_LOUDEST_LOG = 1.0
# The relative error of the quadratures in a model's shortcut.
_SHORTCUT_ERROR = 1e-6


class _Trouble(enum.Enum):
    """Why a run doubts its error bar, or has stalled. The value is the message."""

    FLAT = "all samples were equal, so their error is unknown; a rare outcome may have been missed"
    ATOM = (
        "g seems to have an atom at the threshold, whose side no inner sample can tell; "
        "move the threshold"
    )
    FAILING = "the model fails where the answer is decided"
    TOO_MANY_FAILURES = "more evaluations failed than max_failures allows"
    FEW_TERMS = (
        "the proxy does not follow g in the tail, and the error bar rests on a few scenarios; "
        "raise max_cost"
    )
    LOUD_LOG = (
        "the inner means are too noisy for their logarithms' bias to be known; raise max_cost"
    )
    EMPTY = (
        "loss returned −inf at all the inner points of some scenarios, so their g may have no "
        "finite value; keep X above zero somewhere in every scenario"
    )
    UNDEFINED = (
        "the function of a Derived is not finite within the error bars of its quantities; "
        "raise max_cost"
    )
    ZERO = "the value cannot be told from zero, so rtol cannot be met; give rmse"
    STALLED = (
        "the error has stopped falling; g may have an atom at the threshold, or a gap at the "
        "quantile"
    )


@dataclass(frozen=True)
class Verdict:
    """What a store with a finished round says of its quantity of this `number`."""

    store: Store
    number: int
    # The quantities by whose precision the rounds are weighted.
    group: Sequence[int]
    functional: Functional
    evaluator: Evaluator
    tolerance: Tolerance
    # Whether the evaluations differ at all.
    varies: bool

    @property
    def integrand(self) -> Integrand:
        """The run's integrand."""
        return self.evaluator.integrand

    @functools.cached_property
    def _found(self) -> Estimate:
        """The combined estimate, whose error is that of what was missed if nothing varied."""
        store, last = self.store, self.store.finished()[-1]
        found, approximation = store.combined(self.number, self.group), self.integrand.approximation
        if self.integrand.form.shortcut:
            found = replace(found, bias=math.hypot(found.bias, _SHORTCUT_ERROR * found.value))
        if grids := self.integrand.form.grids:
            # The pilot may have seen a feature on grids that the run could not afford.
            shift = grids.hidden_bias(last.grid) / (found.scale or math.inf)
            found = replace(found, bias=math.hypot(found.bias, shift * found.response))
        own = last.estimates[self.number]
        varied = own.error or own.pool_error or (self.integrand.exact and own.rare_error)
        if (varied and self.varies) or not last.missable or (approximation and approximation.whole):
            return found
        bound = self.functional.rare_event_bound(found.value, _missable(store)[0])
        return replace(found, error=bound)

    @property
    def _patience(self) -> float:
        return _PATIENCE * max(self.integrand.unit, 1)

    @functools.cached_property
    def _doubt(self) -> _Trouble | None:
        """Why the error bar is in doubt, if it is."""
        store, found, last = self.store, self._found, self.store.finished()[-1]
        finest = last.samples[-1]
        if last.atom(self.number) > found.rmse:
            return _Trouble.ATOM
        # Where some failures are allowed, a scenario with many points is likely to have one.
        lost = finest.failed[:, 0] > self.evaluator.max_failures
        if store.failure and np.mean(lost | is_far(finest.y)) > 0.1:
            return _Trouble.FAILING
        if are_clustered(store, self.evaluator, self.functional, self.number):
            return _Trouble.FAILING
        if store.counts[1] - store.counts[2] > self.evaluator.max_failures * store.counts[0]:
            return _Trouble.TOO_MANY_FAILURES
        if math.isinf(found.rmse):
            return _Trouble.FLAT
        if self.integrand.problem.log:
            halves = np.diff(last.inner_means()[-1], axis=1)[:, 0] / 2
            if np.average(halves**2, 0, finest.weights).max() > _LOUDEST_LOG**2:
                return _Trouble.LOUD_LOG
        # The worse the proxy, the more its rare misses weigh.
        needed = min(2 * found.misfit / found.scale if found.scale else math.inf, _ENOUGH_TERMS)
        few = found.scenarios < needed * found.kurtosis and 2 * found.error > found.rmse
        return _Trouble.FEW_TERMS if few and found.misfit and last.missable else None

    def _stall(self) -> _Trouble | None:
        """Return why more evaluations would not meet the tolerance, if they would not."""
        store, found, rounds = self.store, self._found, self.store.finished()
        if store.cost < self._patience:
            return None
        if self.tolerance.rmse is None and abs(found.value) < 2 * found.rmse:
            return _Trouble.ZERO
        early = int(np.sum(np.cumsum([x.cost for x in rounds]) <= store.cost / _WASTED))
        stalled = early and found.rmse >= rounds[early - 1].estimates[self.number].rmse / 2
        if stalled and (height := store.form.height) is not None:
            a, b = rounds[-1].inner_means()[-1].swapaxes(0, 1)
            if np.any((a == b) & (a < empty_mean(height, rounds[-1].samples[-1].size))):
                return _Trouble.EMPTY
        return _Trouble.STALLED if stalled else None

    def mse_ratio(self) -> float:
        """Return the mean squared error over the one wanted, or 0 if more would not help."""
        found, doubt, cost = self._found, self._doubt, self.store.cost
        if doubt in (_Trouble.ATOM, _Trouble.FAILING, _Trouble.TOO_MANY_FAILURES) or self._stall():
            return 0.0
        if doubt in (_Trouble.FLAT, _Trouble.UNDEFINED) and cost >= self._patience / 8:
            return 0.0
        wanted = self.tolerance.at(found.value)
        ratio = min(found.rmse / wanted, 1e6) ** 2 if wanted else 1e12 * bool(found.rmse)
        if ratio > 1 and wanted:
            # The next round will have a larger pool, at no cost in evaluations.
            ratio = min(ratio, max(1.2 * min(found.without_pool / wanted, 1e6) ** 2, 2))
        return max(ratio, 4) if doubt and cost < self._patience else ratio

    def result(self, out_of_budget: str) -> Result:
        """Return the result. `out_of_budget` is its message if more evaluations would help."""
        store, found, status, message = self.store, self._found, Status.CONVERGED, ""
        if doubt := self._doubt:
            status, message = Status.DOUBTFUL, doubt.value
        elif not self.tolerance.is_open and found.rmse > self.tolerance.at(found.value):
            status, message = Status.OUT_OF_BUDGET, out_of_budget
            if stall := self._stall():
                status, message = Status.STALLED, stall.value
        missable, in_tail = _missable(store)
        return Result(
            value=found.value,
            std_error=math.hypot(found.error, found.rare_error, found.pool_error),
            bias=found.bias,
            converged=status is Status.CONVERGED,
            status=status,
            message=message,
            cost=store.cost,
            levels=_levels(store, found),
            degrees_of_freedom=REPLICATES - 2,
            bounds=self.functional.bounds,
            missable=missable,
            missable_in_tail=in_tail,
            notes=_notes(store, self._sources()),
            failures=int(store.counts[1]),
        )

    def _sources(self) -> tuple[str, str]:
        """Tell how well the proxy fits where it matters, and what limits the error."""
        found = self._found
        inner = "the inner noise" if found.noise > found.misfit else "the proxy's misfit"
        return (
            f" Where the answer is decided, it misses g by {found.misfit:.2g}, and an inner mean "
            f"by {found.noise:.2g}, on a scale of {found.scale:.2g}.",
            _limit(found, inner),
        )


@dataclass(frozen=True)
class _DerivedVerdict(Verdict):
    """The same for a formula, given the verdicts on its parts. It has their doubts too."""

    formula: Formula
    parts: Sequence[Verdict]

    @functools.cached_property
    def _parts(self) -> list[Estimate]:
        return [self.store.combined(x.number, self.group) for x in self.parts]

    @functools.cached_property
    def _found(self) -> Estimate:
        found = self.store.combined(self.number, self.group)
        if not math.isfinite(value := self.formula(np.array([x.value for x in self._parts]))):
            return replace(found, error=math.inf)
        # What the parts' verdicts add to their errors is not known to cancel.
        added = [x._found.rmse**2 - y.rmse**2 for x, y in zip(self.parts, self._parts, strict=True)]
        slopes = np.nan_to_num(self.formula.gradient(self._parts))
        more = (x * math.sqrt(y) for x, y in zip(slopes, added, strict=True) if x and y > 0)
        return replace(found, value=value, bias=math.hypot(found.bias, *more))

    @functools.cached_property
    def _doubt(self) -> _Trouble | None:
        doubts = [x._doubt for x in self.parts if x._doubt]
        if math.isinf(self._found.rmse):
            return _Trouble.FLAT if _Trouble.FLAT in doubts else _Trouble.UNDEFINED
        return next((x for x in doubts if x is not _Trouble.FLAT), None)

    def result(self, out_of_budget: str) -> Result:
        self.formula.refuse_if_undefined(self._parts)
        return super().result(out_of_budget)

    def _sources(self) -> tuple[str, str]:
        values = ", ".join(f"{x.value:.6g} ± {x.rmse:.2g}" for x in self._parts)
        limit = _limit(self._found, "the proxy's misfit and the inner noise")
        return "", f"{limit} Its quantities are {values}."


def verdicts(
    store: Store,
    asked: Asked,
    functionals: Sequence[Functional],
    evaluator: Evaluator,
    tolerance: Tolerance,
) -> list[Verdict]:
    """Return the verdict on each quantity that was asked for."""
    # Quantities that add up to a total, or give a derived one, still do if they are weighted alike.
    keys = [f.total_key for f in functionals] + [object() for _ in asked.formulas]
    for numbers in asked.together():
        joined = {keys[k] for k in numbers}
        keys = [keys[numbers[-1]] if x in joined else x for x in keys]
    run = evaluator, tolerance, bool(np.less(*store.value_range()).any())

    def verdict(number: int) -> Verdict:
        group = [k for k in asked.numbers if keys[k] == keys[number]]
        if not (formula := asked.formula(number)):
            return Verdict(store, number, group, functionals[number], *run)
        parts = list(map(verdict, formula.parts))
        return _DerivedVerdict(store, number, group, Functional(), *run, formula, parts)

    return list(map(verdict, asked.numbers))


def _levels(store: Store, found: Estimate) -> tuple[Level, Level]:
    """Return the proxy's term as level −1, and all the rounds' corrections as level 0."""

    def row(level: int, n: int, mean: float, error: float, kurtosis: float, cost: float) -> Level:
        return Level(level, n, mean, error, n * error * error, kurtosis, cost)

    rounds, error = store.finished(), math.hypot(found.error, found.rare_error)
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
        inner = search.reach(searches, search.INNER_STRETCH) if searches[0].z.size else 1
        return anywhere, anywhere if rounds[-1].missable else min(anywhere, inner)
    groups = search.OUTER_STRETCH, search.INNER_STRETCH
    in_tail = max(*(search.reach(searches, x) for x in groups), FAR * bool(store.failure))
    return max(anywhere, FAR * bool(store.failure)), min(in_tail, max(anywhere, FAR))


def _limit(found: Estimate, sampling: str) -> str:
    """Tell the largest part of an error, given a name for that of the correction."""
    bias = "the time steps" if 2 * found.grid_bias > found.bias else "the bias from the inner size"
    errors = {
        sampling: found.error,
        "the size of the pool": found.pool_error,
        bias: found.bias,
        "rare outcomes that the rounds may not have met": found.rare_error,
    }
    limit = max(errors, key=errors.__getitem__)
    share = (errors[limit] / found.rmse) ** 2 if 0 < found.rmse < math.inf else 1
    return f"Error: {share:.0%} of its square is from {limit}."


def _notes(store: Store, sources: tuple[str, str]) -> tuple[str, ...]:
    """Tell where the cost went, how much the proxy explains, and what limits the error."""
    rounds, searched = store.finished(), sum(x.done * x.price for x in store.searches)
    last, corrected = rounds[-1], sum(x.cost for x in rounds)
    begun = sum(x.done * x.price for part in store.rounds[len(rounds) :] for x in part.samples)
    trials = store.cost - searched - begun - corrected
    unit = "time steps" if store.form.grids else "evaluations"
    levels = ", ".join(f"{len(x.y)} × {x.size}" for x in last.samples)
    steps = (
        f", on up to {grids.steps << last.grid} time steps" if (grids := store.form.grids) else ""
    )
    (plain, controlled), size = last.noise, sum(x.control.size() for x in last.proxy.parts)
    left = (
        f"leaves {min(controlled / plain, 1):.2g} of the inner variance"
        if plain
        else "has no inner noise to remove"
    )
    left = left if store.searches[0].z.size else "has no inner normals to work on"
    return (
        f"Cost: {trials:.0f} {unit} tried the model, {searched:.0f} searched its tails, and "
        f"{corrected:.0f} corrected the proxy in {len(rounds)} rounds. The last round had "
        f"{levels} scenarios × inner points{steps}.",
        f"Proxy: {size} parameters. As a control variate it {left}.{sources[0]}",
        sources[1],
        *[
            f"Failures: the proxy stood in for {store.counts[1]} of {store.counts[0]} evaluations. "
            f"First, {store.cause}."
        ]
        * (store.cause not in ("", store.failure)),
        *[f"Far out in the tails, {store.failure}."] * bool(store.failure),
    )
