"""A proxy's stored rounds as plain data, with their pools drawn again.

A round that was interrupted is finished as it was planned, so that its stored calls all serve.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import blas
from scipy.special import chdtri, ndtr

from nestqmc import _checks
from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.compat.version_2.plans import ProxyPlan, Surface
from nestqmc.multilevel.session import Session
from nestqmc.nested.assembly import inner_sampling
from nestqmc.nested.problem import table_of
from nestqmc.nested.quantities import ScalarQuantity
from nestqmc.nested.sampling.inner import LARGEST_LOSS, Inner
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.samplers import IID, streams
from nestqmc.samplers.base import most_points, point_sets
from nestqmc.samplers.consecutive import Consecutive, block_keys, shuffled
from nestqmc.samplers.mixture import Mixture, blend
from nestqmc.samplers.survey import STRETCH

REPLICATES = 8


@dataclass(frozen=True)
class Pool:
    """One replicate's values of the proxy in rising order, their weights, and a vector's scores."""

    h: Array
    weights: Array
    scores: Array


@dataclass(frozen=True)
class Round:
    """A pool for each replicate, and as many scenarios from each, one replicate after another."""

    pools: list[Pool]
    weights: Array
    h: Array
    scores: Array
    # Two means of `size` points, then two of each grid's correction: (grids, 2, n, outputs).
    means: Array
    size: int
    # The grid of the means. Only the later grids' corrections add to them.
    base: int
    cost: float
    emphasis: Sequence[float]


@dataclass(frozen=True)
class _Draw:
    """A replicate's scenarios: outer normals or a table's features, and their places in a table."""

    y: Array
    rows: Array
    weights: Array
    key: int

    def take(self, rows: Array) -> "_Draw":
        return _Draw(self.y[rows], self.rows[rows], self.weights[rows], self.key)


@dataclass(frozen=True)
class StoredRounds:
    """The rounds that a session's stages hold, of a plan for some quantities of a link."""

    session: Session
    model: VettedProblem
    aims: Sequence[ScalarQuantity]
    plan: ProxyPlan

    def read(self) -> list[Round]:
        """Return the rounds that were begun, finishing one if the budget allows it."""
        found, count = [], len(self.aims)
        for name in (f"round {number}" for number in itertools.count()):
            if not (stage := self.session.stages.get(name)):
                break
            (n, size), emphasis = map(int, stage.offsets[:2]), stage.offsets[2 : 2 + count]
            base, *finer = stage.offsets[2 + count :] or [0]
            cost = n * self._inner(int(base), coupled=False).cost(size)
            for grid, points in enumerate(finer, start=1):
                cost += _visits(n, points) * self._inner(grid).cost(math.ceil(points))
            if (cost := 2 * REPLICATES * cost) > max(self.session.left, stage.cost):
                break
            found.append(self._round(name, n, size, int(base), finer, cost, emphasis))
        return found

    def _round(
        self,
        name: str,
        n: int,
        size: int,
        base: int,
        finer: list[float],
        cost: float,
        emphasis: list[float],
    ) -> Round:
        session, plan, pools, draws = self.session, self.plan, [], []
        stage = session.open(name, session.stages[name].offsets)
        wanted = min(
            plan.pool_share * cost / (self.model.price << base), max(plan.enough_pool, 4 * n)
        )
        for replicate in range(REPLICATES):
            key = streams.address(session.seed, name, int(plan.budget), replicate)
            pool, candidates, order = self._pool(np.clip(wanted, 2**12, 2**18), key)
            pools.append(pool)
            if replicate < len(stage.tables):
                continue
            draws.append(self._choose(candidates, order, n, size, emphasis))
            # Small replicates were evaluated together.
            if n > 128 or replicate + 1 == REPLICATES:
                with _checks.locating("on level 0"), session.sharing(name, cost - stage.cost):
                    tables = self._tables(draws, size, base, finer)
                session.keep(name, tables, len(tables) * cost // REPLICATES)
                draws = []
        table, first = np.hstack(stage.tables), 2 + pools[0].scores.shape[1]
        means = table[first:].reshape(1 + len(finer), 2, -1, table.shape[1]).swapaxes(2, 3)
        return Round(pools, table[0], table[1], table[2:first].T, means, size, base, cost, emphasis)

    @property
    def _direction(self) -> Array:
        return self.plan.surface.direction if self.plan.direction is None else self.plan.direction

    def _proxy(self, y: Array) -> tuple[Array, Array]:
        """Return the link of the proxy, and a vector's scores."""
        surface, model = self.plan.surface, self.model
        if isinstance(surface, Surface):
            own = model.approximation if self.plan.direction is not None else None
            return (own(y) if own else 0) + surface(y), np.empty((len(y), 0))
        assert model.link is not None
        scores, step = np.column_stack([x(y) for x in surface.parts]), 2**20 // len(surface.centre)
        blocks = (scores[i : i + step] for i in range(0, len(y), step))
        return np.concatenate([model.link(surface.outputs(x)) for x in blocks]), scores

    def _pool(self, wanted: float, key: int) -> tuple[Pool, _Draw, Array]:
        """Return a pool, and the part of it that scenarios came from, with its order in h."""
        sampler, dim, approximated = (
            self.plan.method.outer,
            len(self._direction),
            self.plan.direction is not None,
        )
        if table := table_of(self.model.problem):
            blocks = iter([(table.features, table.weights)])
        else:
            width = max(dim, REPLICATES * len(getattr(self.plan.surface, "parts", ())) / 2)
            most = most_points(sampler, int(width) + 1) if width < sampler.max_dim else wanted
            n = floor_power_of_two(min(wanted, 2**22 / width, most))
            end = floor_power_of_two(
                min(wanted, most_points(sampler, min(dim + 1, sampler.max_dim)))
            )
            starts = range(0, max(end * (approximated and sampler.extensible), n), n)
            blocks = (self._points(n, key, start) for start in starts)
        y, weights = next(blocks)
        first = (*self._proxy(y), weights)
        parts = [first, *((*self._proxy(more), masses) for more, masses in blocks)]
        h, scores, masses = map(np.concatenate, zip(*parts, strict=True))
        rising = np.argsort(h, kind="stable")
        pool = Pool(h[rising], masses[rising] / masses.sum(), scores[rising])
        return pool, _Draw(y, np.arange(len(y)), weights, key), np.argsort(first[0], kind="stable")

    def _points(self, n: int, key: int, start: int) -> tuple[Array, Array]:
        """Return normals from the pools' importance density, and their weights."""
        dim, sampler, places = len(self._direction), self.plan.method.outer, self.plan.places
        scales = np.ones((4, dim))
        scales[1:3, 0], scales[3] = 2.5, min(1 + 2 / math.sqrt(dim), STRETCH)
        law = Mixture(np.zeros((4, dim)), scales)
        if places:
            more = Mixture(self._reflected(places.means.copy()), places.scales, places.shares)
            law = blend([law, more], [0.75, 0.25])
        sampler = sampler if dim < sampler.max_dim else IID()
        x, weights = law.draw(point_sets(sampler, streams.keys(key, 1), start, n, dim + 1)[0])
        return self._reflected(x), weights / n

    def _reflected(self, x: Array) -> Array:
        """Swap the first coordinate with the direction. The stored calls are known by its bits."""
        if len(direction := self._direction) == 1:
            return -x
        mirror = direction + math.copysign(1, direction[0]) * np.eye(1, len(direction))[0]
        if not (x.flags.f_contiguous and x.size):
            return x - np.outer(x @ mirror, 2 / (mirror @ mirror) * mirror)
        return blas.dger(-2 / (mirror @ mirror), x @ mirror, mirror, a=x, overwrite_a=True)

    def _choose(
        self, pool: _Draw, order: Array, n: int, size: int, emphasis: Sequence[float]
    ) -> _Draw:
        """Draw n scenarios, one from each of n equal strata of their chances."""
        plan, h = self.plan, self._proxy(pool.y)[0][order]
        weights = pool.weights[order] / pool.weights.sum()
        even, squares = np.maximum(1 / len(h), weights / 4), np.zeros(len(h))
        even /= even.sum()
        rate = plan.rate if size > plan.size or plan.method.inner.independent else 2
        for aim, focus, share in zip(self.aims, plan.foci, emphasis, strict=True):
            width = focus.width(focus.noise * (plan.size / size) ** (rate / 2), n * REPLICATES)
            own = weights * focus.influence(aim, h, np.hypot(width, focus.misfit))
            squares += (share * (own / own.sum() if own.any() else even)) ** 2
        chances = plan.floor * even + (1 - plan.floor) * np.sqrt(squares) / np.sqrt(squares).sum()
        u = IID().uniform(1, n, 1, seed=streams.address(pool.key, 0))[0, :, 0]
        at = np.minimum(np.searchsorted(chances.cumsum(), (np.arange(n) + u) / n), len(h) - 1)
        drawn = _Draw(
            pool.y[order[at]],
            order[at],
            weights[at] / (n * chances[at]),
            streams.address(pool.key, 1),
        )
        return drawn.take(np.argsort(drawn.y @ self._direction, kind="stable"))

    def _inner(self, grid: int, coupled: bool = True) -> Inner:
        return self.model.refined(inner_sampling(self.model, self.plan), grid, coupled)  # type: ignore[arg-type]

    def _tables(self, draws: list[_Draw], size: int, base: int, finer: list[float]) -> list[Array]:
        """Evaluate some replicates, and return the rows that a file holds of each."""
        n, grids = (
            len(draws[0].y),
            [[x] for x in self._means(self._inner(base, coupled=False), draws, size)],
        )
        for grid, points in enumerate(finer, start=1):
            count, keys = _visits(n, points), [streams.address(x.key, "grid", grid) for x in draws]
            starts = [int(streams.keys(streams.address(key, "visits"), 1)[0]) % n for key in keys]
            visited = [(start + n * np.arange(count)) // count for start in starts]
            some = [
                replace(x.take(rows), key=key)
                for x, rows, key in zip(draws, visited, keys, strict=True)
            ]
            pairs = self._means(self._inner(grid), some, math.ceil(points))
            for own, rows, pair in zip(grids, visited, pairs, strict=True):
                own.append(np.zeros_like(own[0]))
                own[-1][:, rows] = (pair[:, :, 0] - pair[:, :, 1]) * (n / count)
        tables = []
        for draw, own in zip(draws, grids, strict=True):
            (h, scores), means = self._proxy(draw.y), np.reshape(own, (len(own), 2, n, -1))
            tables.append(
                np.vstack([draw.weights, h, scores.T, means.swapaxes(2, 3).reshape(-1, n)])
            )
        return tables

    def _means(self, inner: Inner, draws: list[_Draw], size: int) -> list[Array]:
        """Return two means in each scenario. Those far out, where a model may fail, go apart."""
        found = [np.empty((2, len(x.y), *inner.each)) for x in draws]
        far = [self._is_far(x.y) for x in draws]
        for lenient in (False, True):
            parts = [
                (k, rows) for k, x in enumerate(far) if (rows := np.flatnonzero(x == lenient)).size
            ]
            some = [draws[k].take(rows) for k, rows in parts]
            some = (
                [replace(x, key=streams.address(x.key, "far")) for x in some] if lenient else some
            )
            pairs = self._pairs(replace(inner, lenient=lenient), some, size) if some else []
            for (k, rows), pair in zip(parts, pairs, strict=True):
                found[k][:, rows] = pair
        for means in found:
            # A scenario in which it did fail takes a neighbour's means.
            known = (np.abs(means) <= LARGEST_LOSS).all(axis=(0, *range(2, means.ndim)))
            failed, sound = np.flatnonzero(~known), np.flatnonzero(known)
            means[:, failed] = means[
                :, sound[np.searchsorted(sound, failed).clip(max=len(sound) - 1)]
            ]
        return found

    def _is_far(self, y: Array) -> Array:
        if table_of(self.model.problem):
            return np.zeros(len(y), bool)
        return (np.square(y).sum(axis=1) > chdtri(y.shape[1], ndtr(-5))) | (
            np.abs(y @ self._direction) > 5
        )

    def _pairs(self, inner: Inner, draws: list[_Draw], size: int) -> list[Array]:
        """Return the two means in each scenario, from consecutive blocks of two sequences."""
        table, sampler = table_of(self.model.problem), inner.sampler
        made = [table.rows[x.rows] if table else self.model.outer().scenarios(x.y) for x in draws]
        halves = [(len(x.y), streams.address(x.key, half)) for x in draws for half in range(2)]
        orders, counts = (
            [shuffled(n, streams.address(key, 0)) for n, key in halves],
            [n for n, _ in halves],
        )
        if sampler.extensible and max(counts) * size <= most_points(sampler, inner.dim + 1):
            own = tuple(int(streams.keys(key, 1)[0]) for _, key in halves)
            inner = replace(inner, sampler=Consecutive(sampler, own, size))
            sets = [block_keys(k, np.arange(n)) for k, n in enumerate(counts)]
        else:
            sets = [streams.keys(key, n) for n, key in halves]
        s = np.concatenate([made[k // 2][order] for k, order in enumerate(orders)])
        means = np.split(inner.means(s, np.concatenate(sets), size)[:, 0], np.cumsum(counts)[:-1])
        means = [x[np.argsort(order)] for x, order in zip(means, orders, strict=True)]
        return [np.array(means[k : k + 2]) for k in range(0, len(means), 2)]


def _visits(n: int, points: float) -> int:
    """Return how many of n scenarios are sampled on a grid that has so many points for each."""
    return math.ceil(n * min(points, 1))
