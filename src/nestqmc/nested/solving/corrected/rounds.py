"""Draw a round of the correction. Its samples are kept, so any threshold can be read from them."""

import bisect
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.multilevel.session import Session
from nestqmc.nested.assembly import inner_sampling
from nestqmc.nested.parts.proxy.focus import chances, sensitivity
from nestqmc.nested.parts.proxy.halves import grid_halves, halves, visits
from nestqmc.nested.parts.proxy.ladder import choose_ladder
from nestqmc.nested.parts.proxy.plan import REPLICATES, ProxyPlan, best_size, dearest_mean
from nestqmc.nested.parts.proxy.pool import Pool
from nestqmc.nested.parts.proxy.scenarios import Scenarios, candidates
from nestqmc.nested.parts.proxy.surface import Surface
from nestqmc.nested.parts.proxy.surfaces import AnySurface, Linked
from nestqmc.nested.problem import table_of
from nestqmc.nested.quantities import Aim, Quantity
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.links import aim_of
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.nested.solving.corrected.samples import Round, as_table, from_tables
from nestqmc.samplers import streams

# A replicate's pool has this many scenarios for each of the round's evaluations, within these
# limits. The pools' own error is then a small part of the whole, up to some 10⁷ evaluations.
_POOL_SHARE, _POOL_LIMITS = 0.5, (2**12, 2**18)
# Replicates of at most so many scenarios could not keep many workers busy, and so go together.
_FEW_SCENARIOS = 128


@dataclass(frozen=True)
class Correction:
    """All that a round reads."""

    session: Session
    model: VettedProblem
    quantities: Sequence[Quantity]
    plan: ProxyPlan
    _inners: dict[int, Inner] = field(default_factory=dict)

    @functools.cached_property
    def surface(self) -> AnySurface:
        """The proxy for the one number that scenarios are chosen by."""
        surface, link = self.plan.surface, self.model.link
        if isinstance(surface, Surface):
            return surface
        assert link is not None
        return Linked(surface, link)

    @functools.cached_property
    def aims(self) -> list[Aim]:
        """What the plan's foci are of."""
        return [aim_of(self.model.problem, quantity) for quantity in self.quantities]

    def stored_rounds(self) -> list[Round]:
        """Return the rounds that a checkpoint has begun, finishing those that the budget allows."""
        session, rounds, count = self.session, [], len(self.quantities)
        for number in itertools.count():
            if not (stored := session.stages.get(_name(number))):
                break
            n, sizes = int(stored.offsets[0]), stored.offsets[1:2] + stored.offsets[2 + count :]
            if sum(self._costs(n, sizes)) > max(session.left, stored.cost):
                break
            rounds.append(self._draw(number, n, sizes, stored.offsets[2 : 2 + count]))
        return rounds

    def new_round(
        self, number: int, budget: float, emphasis: Sequence[float], least_grids: int = 0
    ) -> Round | None:
        """Spend up to `budget` on a round, if that buys any."""
        plan, finest, ladder = self.plan, self.model.finest_grid, None
        dearest = dearest_mean(budget, self.model.unit)
        if grids := plan.form.grids:
            ladder = choose_ladder(grids, budget, 2 * REPLICATES, least_grids, finest)
        size = best_size(plan, self._inner(0), ladder, budget, dearest)
        sizes = [size, *(ladder.sizes(size) if ladder else ())]
        # A grid that few scenarios visit is visited a whole number of times.
        n = bisect.bisect(range(1, int(budget)), budget, key=lambda n: sum(self._costs(n, sizes)))
        return self._draw(number, n, sizes, emphasis) if n else None

    def _inner(self, grid: int) -> Inner:
        if grid not in self._inners:
            self._inners[grid] = self.model.refined(inner_sampling(self.model, self.plan), grid)
        return self._inners[grid]

    def _costs(self, n: int, sizes: Sequence[float]) -> list[float]:
        """Return what each grid costs, for n scenarios in every replicate."""
        return [
            2 * REPLICATES * visits(n, size) * self._inner(j).cost(math.ceil(size))
            for j, size in enumerate(sizes)
        ]

    def _draw(
        self, number: int, n: int, sizes: Sequence[float], emphasis: Sequence[float]
    ) -> Round:
        """Sample n scenarios in each replicate, but for those that a checkpoint holds."""
        session, plan, problem, name = self.session, self.plan, self.model.problem, _name(number)
        state, surface = session.open(name, [n, sizes[0], *emphasis, *sizes[1:]]), self.surface
        size, cost = int(sizes[0]), sum(costs := self._costs(n, sizes))
        wanted = np.clip(_POOL_SHARE * cost / self.model.price, *_POOL_LIMITS)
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
                grids = [self._halves(draws, grid, x) for grid, x in enumerate(sizes)]
            tables = [as_table(surface, at, x) for (at, _), *x in zip(draws, *grids, strict=True)]
            session.keep(name, tables, len(tables) * cost // REPLICATES)
            draws = []
        blank = Round(pools, *np.empty((3, 0)), size, cost, emphasis)  # type: ignore[call-arg, arg-type]
        finer = [(REPLICATES * visits(n, x), c) for x, c in zip(sizes, costs, strict=True)][1:]
        return from_tables(blank, state.tables, surface, finer, plan.form.height)

    def _halves(self, draws: list[tuple[Scenarios, int]], grid: int, size: float) -> list[Array]:
        """Return each draw's two means on the first grid, or of a finer grid's correction."""
        if not grid:
            return [x[:, :, 0] for x in halves(self.model, self._inner(0), draws, int(size))]
        return grid_halves(self.model, self._inner(grid), draws, grid, size)

    def _chances(self, pool: Pool, n: int, size: int, emphasis: Sequence[float]) -> Array:
        wishes = []
        for quantity, focus in zip(self.aims, self.plan.foci, strict=True):
            width = focus.width(self.plan.noise(focus, size), n * REPLICATES)
            wishes.append(sensitivity(quantity, focus, pool.h, np.hypot(width, focus.misfit)))
        return chances(pool, wishes, self.plan.floor, emphasis)


def _name(number: int) -> str:
    return f"round {number}"
