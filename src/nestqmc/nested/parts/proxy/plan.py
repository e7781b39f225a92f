"""The part's settings, what its pilot found, and the sizes that follow from that."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.parts.inner_importance import InnerLaw
from nestqmc.nested.parts.proxy.focus import Focus
from nestqmc.nested.parts.proxy.ladder import Ladder
from nestqmc.nested.parts.proxy.surface import Surface
from nestqmc.nested.parts.proxy.surfaces import Surfaces
from nestqmc.nested.sampling.form import Form
from nestqmc.nested.sampling.inner import MAX_INNER_SIZE, Inner
from nestqmc.nested.sampling.unseen import Unseen
from nestqmc.samplers.base import most_points
from nestqmc.samplers.mixture import Mixture
from nestqmc.samplers.reflections import Rotation
from nestqmc.samplers.survey import Outliers

# The fewest evaluations that buy a fit, and a correction with an error bar.
LEAST_BUDGET = 1000
# Independent replicates of the correction, whose scatter gives its error.
REPLICATES = 8
# A round of B evaluations draws at least this many times √B scenarios, to meet what the proxy
# missed, and at most the second number, to keep its samples small enough to store.
_LEAST_SCENARIOS, _MOST_SCENARIOS = 0.7, 2**16
# Nor do they hold more coordinates than this, 16 MB in a replicate, or more means of outputs.
_COORDINATES, _MOST_STORED = 2**24, 2**18
# About this share of the inner noise's variance is left after neighbouring scenarios cancel it.
_UNCANCELLED = 0.25


@dataclass(frozen=True)
class Proxy:
    """A fit to the model, as a control variate and as the level below 0.

    The quantity is first computed for the proxy, which costs no evaluation. The difference that g
    makes is then sampled where it can matter, and now and then everywhere else. A poor fit
    therefore costs variance, and leaves no bias. For a scalar loss the fit sees the scenario and
    the inner normals. With `outputs`, `log` or `steps`, it sees only the outer normals.
    """


@dataclass(frozen=True, kw_only=True)
class ProxyPlan:
    """Everything that the pilot of a method with a `Proxy` found.

    A checkpoint stores these fields by name, so a new one needs a default.
    """

    # A `Method`, whose module imports this one.
    method: Any
    automatic: bool
    # The cost that it was fitted for, and the part of that which the pilot took.
    budget: float
    pilot_cost: float
    single_precision: bool
    inner_rotation: Rotation | None
    inner_law: InnerLaw | None
    inner_outliers: Outliers | None
    surface: Surface | Surfaces
    # One for each quantity.
    foci: tuple[Focus, ...]
    # The inner size at which their noise was measured, and the rate η at which its variance falls.
    size: int
    rate: float
    # The pilot's scenarios that the proxy plainly missed. A row holds a weight, h, g, and how many
    # times rarer such scenarios are in a pool than they really are.
    strays: Array
    # Normal laws that sit on the strays or the thresholds, and from which the pools also draw.
    places: Mixture | None
    # The share of the correction's scenarios that ignore the proxy.
    floor: float
    # The pilots have seen as much as so many scenarios of the true law would show.
    pilot_scenarios: int
    # An outcome of this probability in a tail of the normals would have been met.
    tail_reach: float
    # How much each quantity counts in the first round.
    emphasis: tuple[float, ...]
    form: Form = field(default_factory=Form)
    # The time grid that an earlier plan's rounds have shown to be needed.
    least_grid: int = 0
    # Where the surface is added to a model's sketch, the direction of their sum.
    direction: Array | None = None
    # A replicate's pool has this many scenarios for each of a round's evaluations. By default, the
    # pools' error is then a small part of the whole, up to some 10⁷ evaluations.
    pool_share: float = 0.5
    # A larger pool would add nothing at the tolerance, as an earlier plan's rounds have shown.
    enough_pool: float = math.inf

    def noise(self, focus: Focus, size: int) -> float:
        """Return the error expected of a mean of `size` inner points."""
        # Small sets lose at the full rate of QMC, even where large ones gain less.
        rate = self.rate if size > self.size or self.method.inner.independent else 2
        return focus.noise * (self.size / size) ** (rate / 2)


@dataclass(frozen=True)
class Shortfall:
    """A quantity's error, and its standard error alone, as multiples of the tolerance."""

    error: float
    scatter: float
    # Whether the problem has features that the proxy's error bar may understate.
    doubtful: bool = False
    # The bias that finer time grids would surely remove, in standard errors.
    coarse: float = 0.0
    # The pools' part of the scatter.
    pools: float = math.inf


def dearest_mean(budget: float, unit: float) -> float:
    """Return the most that one inner mean may cost, if a round is to have enough scenarios."""
    return budget / (2 * max(_LEAST_SCENARIOS * math.sqrt(budget / unit), 4 * REPLICATES))


def best_size(
    plan: ProxyPlan, inner: Inner, ladder: Ladder | None, budget: float, dearest: float
) -> int:
    """Return the inner size of each half that promises the least error for a budget."""

    def price(size: int) -> float:
        return inner.price * (size + inner.sizing_overhead) + (ladder.price(size) if ladder else 0)

    least, most = inner.least, min(most_points(inner.sampler, inner.dim + 1), MAX_INNER_SIZE)
    sizes = [least << k for k in range(int(math.log2(max(most / least, 1))) + 1)]
    sizes = [m for m in sizes if price(m) <= dearest] or sizes[:1]
    stored = math.prod(inner.each) * (1 + ladder.last if ladder else 1)
    room = min(_MOST_SCENARIOS, _COORDINATES / len(plan.surface.direction), _MOST_STORED / stored)
    sizes = [m for m in sizes if budget / (2 * price(m)) <= room] or sizes[-1:]

    outliers = Unseen(inner=plan.inner_outliers)

    def error(focus: Focus, size: int) -> float:
        loud = plan.noise(focus, size) * (ladder.loudness(size) if ladder else 1)
        n, noise = budget / (2 * price(size)), min(loud / focus.bend(), 1e30)
        width = focus.width(loud, max(int(n), 1)) / focus.bend()
        linear = min(focus.roughness / focus.bend(), 1e30) ** 2 + _UNCANCELLED * noise**2
        # The jackknife adds noise of the second order, and skew leaves a bias of the third.
        bias = noise**3 / 4 + outliers.inner_shift(2 * size, focus.bend()) / focus.bend()
        # A logarithm bends over a distance of 1, and its jackknife is trusted less.
        bias += inner.log * min(noise * loud / 16, 1e30)
        return (linear + (noise**2 / width) ** 2) / n + bias**2 + 1e-300

    # Ties go to the most scenarios.
    return sizes[int(np.argmin([sum(math.log(error(x, m)) for x in plan.foci) for m in sizes]))]
