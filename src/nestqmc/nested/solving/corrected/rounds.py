"""Draw a round of the correction. Its samples are kept, so any threshold can be read from them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.multilevel.session import Session
from nestqmc.nested.parts.inner_importance import weighted
from nestqmc.nested.parts.proxy.focus import chances, sensitivity
from nestqmc.nested.parts.proxy.halves import halves
from nestqmc.nested.parts.proxy.plan import LEAST_WEIGHTED, REPLICATES, ProxyPlan, best_size
from nestqmc.nested.parts.proxy.pool import Pool, draw_scenarios, pool_size
from nestqmc.nested.quantities import Quantity
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.vetted import VettedProblem
from nestqmc.samplers import streams
from nestqmc.samplers.base import most_points

# A replicate's pool has this many scenarios for each of the round's evaluations, within these
# limits. The pools' own error is then a small part of the whole, up to some 10⁷ evaluations.
_POOL_SHARE, _POOL_LIMITS = 0.5, (2**12, 2**18)


@dataclass(frozen=True)
class Round:
    """Independent replicates, each a pool and some of its scenarios with two inner means."""

    pools: list[Pool]
    # Shapes (replicates, n), and (2, replicates, n).
    weights: Array
    h: Array
    means: Array
    # The inner points in each half.
    size: int
    cost: float


@dataclass(frozen=True)
class Correction:
    """All that a round reads."""

    session: Session
    model: VettedProblem
    quantities: Sequence[Quantity]
    plan: ProxyPlan

    @property
    def inner(self) -> Inner:
        """The plan's inner sampling."""
        plan = self.plan
        inner = weighted(self.model.inner(plan.method.inner), plan.inner_law)
        return inner if plan.inner_rotation is None else inner.rotated(plan.inner_rotation)

    def layout(self, budget: float) -> tuple[int, int]:
        """Return the scenarios in each replicate, perhaps none, and the inner size of each half."""
        inner, least = self.inner, LEAST_WEIGHTED if self.plan.inner_law else 1
        size = best_size(self.plan, budget, least, most_points(inner.sampler, inner.dim + 1))
        return int(budget / (2 * REPLICATES * inner.cost(size))), size

    def cost(self, n: int, size: int) -> int:
        """Return the evaluations in a round."""
        return 2 * REPLICATES * n * self.inner.cost(size)

    def draw(self, name: str, n: int, size: int) -> Round:
        """Sample a round's replicates, but for those that a checkpoint holds."""
        session, plan, inner, cost = self.session, self.plan, self.inner, self.cost(n, size)
        state, surface, outer = session.open(name, [n, size]), plan.surface, plan.method.outer
        wanted = np.clip(_POOL_SHARE * cost, *_POOL_LIMITS)
        count, pools = pool_size(outer, len(surface.direction), wanted), []
        for replicate in range(REPLICATES):
            key = streams.address(session.seed, name, replicate)
            y, weights = draw_scenarios(outer, surface.direction, count, key)
            pool, order = Pool.of(surface(y), weights)
            pools.append(pool)
            if replicate < len(state.tables):
                continue
            rows, weights = pool.choose(self._chances(pool, n, size), n, streams.address(key, 0))
            # Scenarios at one height of the proxy may lie at opposite ends, with opposite errors.
            along = np.argsort(y[order[rows]] @ surface.direction, kind="stable")
            rows, weights = rows[along], weights[along]
            with _checks.locating("on level 0"), session.sharing(name, cost - state.cost):
                s = self.model.outer().scenarios(y[order[rows]])
                means = halves(inner, s, size, streams.address(key, 1))[..., 0]
            session.keep(name, np.vstack([weights, pool.h[rows], means]), cost // REPLICATES)
        table = np.stack(state.tables, axis=1)
        return Round(pools, table[0], table[1], table[2:], size, cost)

    def _chances(self, pool: Pool, n: int, size: int) -> Array:
        wishes = []
        for quantity, focus in zip(self.quantities, self.plan.foci, strict=True):
            width = focus.width(self.plan.noise(focus, size), n * REPLICATES)
            wishes.append(sensitivity(quantity, focus, pool.h, np.hypot(width, focus.misfit)))
        return chances(pool, wishes, self.plan.floor)
