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
    functionals: Sequence[Functional]
    evaluator: Evaluator
    tolerance: Tolerance

    @property
    def integrand(self) -> Integrand:
        """The run's integrand."""
        return self.evaluator.integrand

    @functools.cached_property
    def _found(self) -> Estimate:
        """The combined estimate, whose error is that of what was missed if nothing varied."""
        store, last = self.store, self.store.finished()[-1]
        key, approximation = self.functionals[self.number].total_key, self.integrand.approximation
        group = [k for k, f in enumerate(self.functionals) if f.total_key == key]
        found, (low, high) = store.combined(self.number, group), store.value_range()
        if self.integrand.form.shortcut:
            found = replace(found, bias=math.hypot(found.bias, _SHORTCUT_ERROR * found.value))
        if grids := self.integrand.form.grids:
            # The pilot may have seen a feature on grids that the run could not afford.
            shift = grids.hidden_bias(last.grid) / (found.scale or math.inf)
            found = replace(found, bias=math.hypot(found.bias, shift * found.response))
        own = last.estimates[self.number]
        varied = own.error or own.pool_error or (self.integrand.exact and own.rare_error)
        if (
            (varied and (low < high).any())
            or not last.missable
            or (approximation and approximation.whole)
        ):
            return found
        return replace(
            found,
            error=self.functionals[self.number].rare_event_bound(found.value, _missable(store)[0]),
        )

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
        if are_clustered(store, self.evaluator, self.functionals[self.number], self.number):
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
        if doubt is _Trouble.FLAT and cost >= self._patience / 8:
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
            bounds=self.functionals[self.number].bounds,
            missable=missable,
            missable_in_tail=in_tail,
            notes=_notes(store, found),
            failures=int(store.counts[1]),
        )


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


def _notes(store: Store, found: Estimate) -> tuple[str, ...]:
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
    errors = {
        "the inner noise" if found.noise > found.misfit else "the proxy's misfit": found.error,
        "the size of the pool": found.pool_error,
        "the time steps"
        if 2 * found.grid_bias > found.bias
        else "the bias from the inner size": found.bias,
        "rare outcomes that the rounds may not have met": found.rare_error,
    }
    limit = max(errors, key=errors.__getitem__)
    share = (errors[limit] / found.rmse) ** 2 if 0 < found.rmse < math.inf else 1
    return (
        f"Cost: {trials:.0f} {unit} tried the model, {searched:.0f} searched its tails, and "
        f"{corrected:.0f} corrected the proxy in {len(rounds)} rounds. The last round had "
        f"{levels} scenarios × inner points{steps}.",
        f"Proxy: {size} parameters. As a control variate it {left}. Where the "
        f"answer is decided, it misses g by {found.misfit:.2g}, and an inner mean by "
        f"{found.noise:.2g}, on a scale of {found.scale:.2g}.",
        f"Error: {share:.0%} of its square is from {limit}.",
        *[
            f"Failures: the proxy stood in for {store.counts[1]} of {store.counts[0]} evaluations. "
            f"First, {store.cause}."
        ]
        * (store.cause not in ("", store.failure)),
        *[f"Far out in the tails, {store.failure}."] * bool(store.failure),
    )
