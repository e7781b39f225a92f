"""Draw a round of the correction. Its samples are kept, so any threshold can be read from them."""

import bisect
import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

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
from nestqmc.nested.parts.proxy.scenarios import Scenarios, candidates, enlarged
from nestqmc.nested.parts.proxy.sketched import Sketched
from nestqmc.nested.parts.proxy.surface import Surface
from nestqmc.nested.parts.proxy.surfaces import AnySurface, Linked
from nestqmc.nested.problem import table_of
from nestqmc.nested.quantities import Aim, Quantity
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.links import aim_of
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.nested.solving.corrected.samples import GridCorrection, Round, as_table, from_tables
from nestqmc.samplers import streams

# The fewest and the most scenarios in a replicate's pool.
_POOL_LIMITS = 2**12, 2**18
# With fewer than this for each that is drawn, many would be drawn twice.
_POOL_OVER_DRAWN = 4
# Replicates of at most so many scenarios could not keep many workers busy, and so go together.
_FEW_SCENARIOS = 128
# The base grid of a time-stepped loss must leave an inner mean room for so many paths.
_FEWEST_PATHS = 8


@dataclass(frozen=True)
class _Sizes:
    """A replicate's scenarios and the points in each half, and with time steps its `Ladder`."""

    n: int
    size: int
    base: int
    finer: tuple[float, ...]


@dataclass(frozen=True)
class Correction:
    """All that a round reads."""

    session: Session
    model: VettedProblem
    quantities: Sequence[Quantity]
    plan: ProxyPlan
    _inners: dict[tuple[int, bool], Inner] = field(default_factory=dict)

    @functools.cached_property
    def surface(self) -> AnySurface:
        """The proxy for the one number that scenarios are chosen by."""
        surface, link = self.plan.surface, self.model.link
        if isinstance(surface, Surface):
            if self.model.sketch is None or self.plan.direction is None:
                return surface
            return Sketched(self.model.sketch, surface, self.plan.direction)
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
            (n, size), (base, *finer) = stored.offsets[:2], stored.offsets[2 + count :] or [0]
            sizes = _Sizes(int(n), int(size), int(base), tuple(finer))
            if sum(self._costs(sizes)) > max(session.left, stored.cost):
                break
            rounds.append(self._draw(number, sizes, stored.offsets[2 : 2 + count]))
        return rounds

    def new_round(
        self, number: int, budget: float, emphasis: Sequence[float], least_grid: int
    ) -> Round | None:
        """Spend up to `budget` on a round, if that buys any."""
        plan, model, ladder = self.plan, self.model, None
        dearest = dearest_mean(budget, model.unit)
        if grids := plan.form.grids:
            limits = 2 * REPLICATES, dearest / _FEWEST_PATHS, least_grid, model.finest_grid
            ladder = choose_ladder(grids, budget, *limits)
        base = ladder.base if ladder else 0
        size = best_size(plan, self._inner(base, twin=False), ladder, budget, dearest)
        sizes = _Sizes(0, size, base, tuple(ladder.sizes(size) if ladder else ()))
        # A grid that few scenarios visit is visited a whole number of times.
        n = bisect.bisect(
            range(1, int(budget)), budget, key=lambda n: sum(self._costs(replace(sizes, n=n)))
        )
        return self._draw(number, replace(sizes, n=n), emphasis) if n else None

    def _inner(self, grid: int, twin: bool = True) -> Inner:
        if (grid, twin) not in self._inners:
            first = inner_sampling(self.model, self.plan)
            self._inners[grid, twin] = self.model.refined(first, grid, twin)
        return self._inners[grid, twin]

    def _costs(self, sizes: _Sizes) -> list[float]:
        """Return what the inner means cost, and then each grid's correction."""
        costs = [sizes.n * self._inner(sizes.base, twin=False).cost(sizes.size)]
        for grid, points in enumerate(sizes.finer, start=1):
            costs.append(visits(sizes.n, points) * self._inner(grid).cost(math.ceil(points)))
        return [2 * REPLICATES * cost for cost in costs]

    def _draw(self, number: int, sizes: _Sizes, emphasis: Sequence[float]) -> Round:
        """Sample each replicate's scenarios, but for those that a checkpoint holds."""
        session, plan, problem, name = self.session, self.plan, self.model.problem, _name(number)
        n, ladder = sizes.n, (sizes.base, *sizes.finer) if sizes.finer else ()
        state, surface = session.open(name, [n, sizes.size, *emphasis, *ladder]), self.surface
        cost = sum(costs := self._costs(sizes))
        wanted = plan.pool_share * cost / (self.model.price << sizes.base)
        wanted = np.clip(min(wanted, max(plan.enough_pool, _POOL_OVER_DRAWN * n)), *_POOL_LIMITS)
        pools: list[Pool] = []
        draws: list[tuple[Scenarios, int]] = []
        for replicate in range(REPLICATES):
            # A later plan's rounds must not repeat those that led to it.
            key = streams.address(session.seed, name, int(plan.budget), replicate)
            if not (pools and table_of(problem)):
                found = candidates(problem, surface, wanted, key, plan.method.outer, plan.places)
                pool = found.pool
                if isinstance(surface, Sketched):
                    pool = enlarged(found, surface, wanted, key, plan.method.outer, plan.places)
            pools.append(pool)
            if replicate < len(state.tables):
                continue
            chances = self._chances(found.pool, n, sizes.size, emphasis)
            # Scenarios at one height of the proxy may lie at opposite ends, with opposite errors.
            chosen = found.choose(chances, n, streams.address(key, 0)).along(surface.direction)
            draws.append((chosen, streams.address(key, 1)))
            if n <= _FEW_SCENARIOS and replicate + 1 < REPLICATES:
                continue
            with _checks.locating("on level 0"), session.sharing(name, cost - state.cost):
                grids = self._halves(draws, sizes)
            tables = [as_table(surface, at, x) for (at, _), *x in zip(draws, *grids, strict=True)]
            session.keep(name, tables, len(tables) * cost // REPLICATES)
            draws = []
        finer = tuple(
            GridCorrection(
                np.empty(0), REPLICATES * visits(n, points), costs[grid], grid > sizes.base
            )
            for grid, points in enumerate(sizes.finer, start=1)
        )
        blank = Round(pools, *np.empty((3, 0)), sizes.size, cost, emphasis, grids=finer)  # type: ignore[call-arg, arg-type, misc]
        return from_tables(blank, state.tables, surface, plan.form.height)

    def _halves(self, draws: list[tuple[Scenarios, int]], sizes: _Sizes) -> list[list[Array]]:
        """Return each draw's two means on the base grid, and then those of each correction."""
        means = halves(self.model, self._inner(sizes.base, twin=False), draws, sizes.size)
        finer = enumerate(sizes.finer, start=1)
        return [
            [x[:, :, 0] for x in means],
            *(grid_halves(self.model, self._inner(j), draws, j, points) for j, points in finer),
        ]

    def _chances(self, pool: Pool, n: int, size: int, emphasis: Sequence[float]) -> Array:
        wishes = []
        for quantity, focus in zip(self.aims, self.plan.foci, strict=True):
            width = focus.width(self.plan.noise(focus, size), n * REPLICATES)
            wishes.append(sensitivity(quantity, focus, pool.h, np.hypot(width, focus.misfit)))
        return chances(pool, wishes, self.plan.floor, emphasis)


def _name(number: int) -> str:
    return f"round {number}"
