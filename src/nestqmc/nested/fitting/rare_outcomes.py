"""Search the tails, outer and inner, for outcomes that a run would seldom draw."""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.nested.fitting.exploration import NOISE_SCENARIOS, Exploration, low_noise_size
from nestqmc.nested.fitting.tail_search import TailSample, Target, tail_of
from nestqmc.nested.parts.importance import fit_mixture
from nestqmc.nested.parts.inner_importance import InnerFindings, find_inner
from nestqmc.nested.quantities import Expectation, excess_over, outcomes
from nestqmc.nested.sampling.inner import Inner, nan_on_error
from nestqmc.nested.sampling.pilot import OverBudgetError, Pilot
from nestqmc.nested.sampling.unseen import FAR
from nestqmc.samplers import streams
from nestqmc.samplers.mixture import Mixture, isotropic_law
from nestqmc.samplers.survey import Survey, survey

# Points from the widened normal law in a survey: each inner one costs one evaluation, and each
# outer one a whole inner mean.
_INNER_POINTS, _OUTER_POINTS = 2048, 1024
# Under a budget, they take at most this share of what is left, but there are never fewer than this.
_SHARE, _LEAST_POINTS = 0.1, 128
# With fewer inner points, their noise would be mistaken for a rare outcome.
LEAST_SIZE = 8
# A contribution to the mean below this share of a sample's standard deviation is below any
# tolerance.
_NEGLIGIBLE = 1e-5
# If the tail's probability turns out this many times the target, the quantile has moved and the
# survey is repeated.
_MOVED = 1.3


@dataclass(frozen=True)
class RareFindings:
    """What the surveys found. A field that the quantity has no use for keeps its default."""

    inner: InnerFindings
    # The inner size that leaves little noise where the outcomes are.
    size: int
    outer: Survey | None = None
    sample: TailSample | None = None
    # The median of f(g), and the mean absolute slope of f over a small and a large change in g.
    usual: float = 0.0
    slope: float = 0.0
    far_slope: float = 0.0

    @property
    def law(self) -> Mixture | None:
        """The law for importance sampling of the scenarios, unless it is the true one."""
        if self.outer is None:
            return None
        if self.outer.law_pays():
            return self.outer.law
        return self.outer.base if self.outer.base.standard_share() < 1 else None


def survey_bulk(pilot: Pilot) -> InnerFindings:
    """Search the inner tails, before it is known which scenarios matter."""
    y = pilot.normals("inner survey", NOISE_SCENARIOS)
    found = find_inner(pilot, y, _points(pilot, _INNER_POINTS, 1), "bulk", far=True)
    if found.law or not found.survey.is_heavy():
        return found
    # An outcome that is rare in typical scenarios may be common in extreme ones. No one importance
    # density then suits both, so try the typical ones alone.
    try:
        near = find_inner(pilot, y, _points(pilot, _INNER_POINTS, 1), "bulk alone")
    except OverBudgetError:
        return found
    return near if near.law else found


def survey_tail(
    pilot: Pilot,
    pilot_inner: Inner,
    found: Exploration,
    target: Target | None,
    inner: InnerFindings | None,
    excess: bool,
    weighted: bool,
) -> RareFindings:
    """Search for other regions of the tail, and for rare inner outcomes near its threshold.

    The second search is skipped if `inner` is given. The integrand is the `excess` over the
    threshold, or else its indicator. The run is `weighted` if it uses importance sampling. An
    unweighted indicator is bounded, and needs no outer search.
    """
    sample, outer = found.sample, None
    assert sample is not None
    assert target is not None
    for attempt in range(2 if excess or weighted else 0):
        c, upper = sample.tail.threshold, sample.tail.upper
        # A region that the first fit missed lies off the leading axes, so the second attempt starts
        # from the true law.
        fits = weighted and not attempt and (upper or not excess)
        size_of = (
            functools.partial(excess_over, c) if excess else functools.partial(_beyond, c, upper)
        )
        base = mixture_for(sample, found.axes) if fits else None
        outer = _survey(
            pilot, pilot_inner, found.axes, found.size, f"tail {attempt}", size_of, base
        )
        if not outer.law_pays():
            break
        y = _normals(outer.points, found.axes)
        sample = tail_of(y, outer.values, outer.weights, upper, target)
        mass = outer.weights @ _beyond(c, upper, outer.values)
        if target.probability is None or mass < _MOVED * sample.tail.probability:
            break
    return RareFindings(inner or _inner_at(pilot, sample.edge), found.size, outer, sample)


def survey_mean(
    pilot: Pilot,
    pilot_inner: Inner,
    found: Exploration,
    quantity: Expectation,
    inner: InnerFindings | None,
    brief: bool,
) -> RareFindings:
    """Look for scenarios with large values of f, and then for inner outcomes where f is steep."""
    usual: list[float] = []

    def f(g: Array) -> Array:
        parts = np.array_split(np.nan_to_num(g), -(-len(g) // NOISE_SCENARIOS))
        return np.concatenate(
            [nan_on_error(functools.partial(outcomes, quantity), x) for x in parts]
        )

    def size_of(g: Array) -> Array:
        if not usual:
            # The first points are ordinary ones.
            usual.append(float(np.median(np.nan_to_num(f(g)))))
        return np.abs(f(g) - usual[0])

    def slopes(outer: Survey, step: float) -> Array:
        with np.errstate(all="ignore"):
            rises = np.abs(f(outer.values + step) - f(outer.values - step)) / (2 * step)
        return outer.weights * np.where(np.isfinite(rises + outer.values), rises, 0)

    def survey_at(size: int) -> tuple[Survey, float, Array]:
        outer = _survey(pilot, pilot_inner, found.axes, size, f"mean {size}", size_of)
        steepness = slopes(outer, found.spread / 4)
        shares = (np.arange(NOISE_SCENARIOS) + 0.5) / NOISE_SCENARIOS
        chosen = np.searchsorted(steepness.cumsum(), shares * steepness.cumsum()[-1])
        return outer, float(steepness.sum()), _normals(outer.points[chosen], found.axes)

    (outer, slope, y), size = survey_at(found.size), found.size
    # In a far tail, f is nonlinear over less than the spread of g, and so needs less inner noise.
    linear_range = float(outer.weights @ outer.sizes) / slope if slope else math.inf
    if outer.is_heavy() and linear_range < found.spread and not brief:
        size = max(low_noise_size(pilot, pilot_inner, y, linear_range)[0], size)
        if size > max(found.size, LEAST_SIZE):
            outer, slope, y = survey_at(size)
    far = 2 * float(slopes(outer, FAR * found.spread).sum())
    return RareFindings(inner or _inner_at(pilot, y), size, outer, None, usual[0], slope, far)


def mixture_for(sample: TailSample, axes: Array | None) -> Mixture:
    """Return the mixture fitted to a tail, along the axes."""
    return fit_mixture(sample.points if axes is None else sample.points @ axes, sample.weights)


def _beyond(c: float, upper: bool, g: Array) -> Array:
    return 1.0 * (g > c if upper else g <= c)


def _normals(x: Array, axes: Array | None) -> Array:
    return x if axes is None else x @ axes.T


def _points(pilot: Pilot, most: int, cost: int) -> int:
    affordable = _SHARE * (pilot.budget - pilot.cost) / cost
    return max(floor_power_of_two(min(affordable, most)), _LEAST_POINTS)


def _inner_at(pilot: Pilot, y: Array) -> InnerFindings:
    return find_inner(pilot, y, _points(pilot, _INNER_POINTS, 1), "edge")


def _survey(
    pilot: Pilot,
    pilot_inner: Inner,
    axes: Array | None,
    size: int,
    name: str,
    size_of: Callable[[Array], Array],
    base: Mixture | None = None,
) -> Survey:
    """Survey g, at points that are given along the axes."""
    size, calls = max(size, LEAST_SIZE), itertools.count()
    return survey(
        lambda x: pilot.far_means(pilot_inner, _normals(x, axes), size, f"{name} {next(calls)}"),
        size_of,
        base or isotropic_law(np.zeros(pilot.model.problem.outer_dim)),
        _points(pilot, _OUTER_POINTS, size),
        streams.address(pilot.seed, "outer survey", name),
        lambda rms: _NEGLIGIBLE * rms,
        lambda n: pilot.affords(n * pilot_inner.cost(size)),
    )
