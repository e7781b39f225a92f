"""Draw a round of the correction. Its samples are kept, so any threshold can be read from them."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.multilevel.session import Session
from nestqmc.nested.assembly import inner_sampling
from nestqmc.nested.parts.proxy.focus import chances, sensitivity
from nestqmc.nested.parts.proxy.halves import halves
from nestqmc.nested.parts.proxy.plan import LEAST_WEIGHTED, REPLICATES, ProxyPlan, best_size
from nestqmc.nested.parts.proxy.pool import Pool
from nestqmc.nested.parts.proxy.scenarios import Scenarios, candidates
from nestqmc.nested.problem import table_of
from nestqmc.nested.quantities import Quantity
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.vetted import VettedProblem
from nestqmc.samplers import streams
from nestqmc.samplers.base import most_points

# A replicate's pool has this many scenarios for each of the round's evaluations, within these
# limits. The pools' own error is then a small part of the whole, up to some 10⁷ evaluations.
_POOL_SHARE, _POOL_LIMITS = 0.5, (2**12, 2**18)
# Replicates of at most so many scenarios could not keep many workers busy, and so go together.
_FEW_SCENARIOS = 128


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
    # How much each quantity counted in the choice of scenarios.
    emphasis: Sequence[float]


@dataclass(frozen=True)
class Correction:
    """All that a round reads."""

    session: Session
    model: VettedProblem
    quantities: Sequence[Quantity]
    plan: ProxyPlan

    @functools.cached_property
    def inner(self) -> Inner:
        """The plan's inner sampling."""
        return inner_sampling(self.model, self.plan)

    def stored_rounds(self) -> list[Round]:
        """Return the rounds that a checkpoint has begun, finishing those that the budget allows."""
        session, rounds = self.session, []
        for number in itertools.count():
            if not (stored := session.stages.get(_name(number))):
                break
            n, size = map(int, stored.offsets[:2])
            if self._cost(n, size) > max(session.left, stored.cost):
                break
            rounds.append(self._draw(number, n, size, stored.offsets[2:]))
        return rounds

    def new_round(self, number: int, budget: float, emphasis: Sequence[float]) -> Round | None:
        """Spend up to `budget` on a round, if that buys any."""
        inner, least = self.inner, LEAST_WEIGHTED if self.plan.inner_law else 1
        size = best_size(self.plan, budget, least, most_points(inner.sampler, inner.dim + 1))
        n = int(budget / (2 * REPLICATES * inner.cost(size)))
        return self._draw(number, n, size, emphasis) if n else None

    def _cost(self, n: int, size: int) -> int:
        return 2 * REPLICATES * n * self.inner.cost(size)

    def _draw(self, number: int, n: int, size: int, emphasis: Sequence[float]) -> Round:
        """Sample n scenarios in each replicate, but for those that a checkpoint holds."""
        session, plan, problem, name = self.session, self.plan, self.model.problem, _name(number)
        state, cost, inner = (
            session.open(name, [n, size, *emphasis]),
            self._cost(n, size),
            self.inner,
        )
        wanted, surface = np.clip(_POOL_SHARE * cost, *_POOL_LIMITS), plan.surface
        pools: list[Pool] = []
        draws: list[tuple[Scenarios, int]] = []
        for replicate in range(REPLICATES):
            # A later plan's rounds must not repeat those that led to it.
            key = streams.address(session.seed, name, int(plan.budget), replicate)
            if not (pools and table_of(problem)):
                found = candidates(problem, surface, wanted, key, plan.method.outer, plan.places)
            pools.append(found.pool)
            if replicate < len(state.tables):
                continue
            chances = self._chances(found.pool, n, size, emphasis)
            # Scenarios at one height of the proxy may lie at opposite ends, with opposite errors.
            chosen = found.choose(chances, n, streams.address(key, 0)).along(surface.direction)
            draws.append((chosen, streams.address(key, 1)))
            if n <= _FEW_SCENARIOS and replicate + 1 < REPLICATES:
                continue
            with _checks.locating("on level 0"), session.sharing(name, cost - state.cost):
                pairs = zip(draws, halves(self.model, inner, draws, size), strict=True)
            tables = [np.vstack([at.weights, surface(at.y), x[..., 0]]) for (at, _), x in pairs]
            session.keep(name, tables, len(tables) * cost // REPLICATES)
            draws = []
        table = np.stack(state.tables, axis=1)
        return Round(pools, table[0], table[1], table[2:], size, cost, emphasis)

    def _chances(self, pool: Pool, n: int, size: int, emphasis: Sequence[float]) -> Array:
        wishes = []
        for quantity, focus in zip(self.quantities, self.plan.foci, strict=True):
            width = focus.width(self.plan.noise(focus, size), n * REPLICATES)
            wishes.append(sensitivity(quantity, focus, pool.h, np.hypot(width, focus.misfit)))
        return chances(pool, wishes, self.plan.floor, emphasis)


def _name(number: int) -> str:
    return f"round {number}"
