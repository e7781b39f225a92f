"""Diffusions with jumps, on a grid that holds each path's own jump times (Xia and Giles)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.execution import check_interrupt
from nestqmc.multilevel.block import Block, side_block
from nestqmc.multilevel.hierarchy import Batch
from nestqmc.paths.dynamics import call, checked
from nestqmc.paths.hierarchy import DiffusionHierarchy
from nestqmc.paths.noise import with_total
from nestqmc.paths.sde import Jumps, candidate_rate
from nestqmc.paths.valuation import Path, needs_bridge, value

# A far normal's probability rounds to 0 or 1, where the count of jumps is undefined.
_OPEN_INTERVAL = 1e-300, 1 - 1e-15


@dataclass(frozen=True)
class JumpGrid:
    """Each path's steps, (steps, n). Paths with fewer jumps end in steps of length zero."""

    ends: Array
    h: Array
    # Whether the path may jump at the end of the step.
    candidate: Array
    # The points that the coarse grid lacks. No two of them are neighbours.
    fine_only: Array
    # Brownian increments (steps, noises, n), a jump's normals (steps, n, dim), and coins to thin.
    dw: Array
    sizes: Array
    heads: Array


def _draw_grid(owner: "JumpHierarchy", level: int, block: Block) -> JumpGrid:
    from scipy.stats import poisson

    dynamics, n, steps = owner.dynamics, block.size, owner.steps(level)
    rng = side_block(block, "jumps").rng()
    leading = block.normals(1 + dynamics.noises).T
    counts = poisson.ppf(np.clip(ndtr(leading[0]), *_OPEN_INTERVAL), owner.expected_jumps)
    real = np.arange(int(counts.max()))[:, None] < counts
    regular = np.broadcast_to(np.arange(1, steps + 1)[:, None] / steps, (steps, n))
    times = np.vstack([regular, np.where(real, rng.random(real.shape), 1)])
    order = np.argsort(times, axis=0, kind="stable")
    ends = np.take_along_axis(times, order, axis=0) * owner.process.maturity
    h = np.diff(ends, axis=0, prepend=0)
    normals = rng.standard_normal((len(order), dynamics.noises, n))
    return JumpGrid(
        ends=ends,
        h=h,
        candidate=np.take_along_axis(np.vstack([regular < 0, real]), order, axis=0),
        fine_only=(order < steps) & (order % 2 == 0),
        dw=with_total(normals, h[:, None], leading[1:]),
        sizes=rng.standard_normal((len(order), n, len(dynamics.start))),
        heads=rng.random(order.shape) < 0.5,
    )


class JumpHierarchy(DiffusionHierarchy):
    """Fine and coarse paths share their jump times and sizes."""

    @property
    def jumps(self) -> Jumps:
        """The process's jumps."""
        assert self.dynamics.process.jumps is not None
        return self.dynamics.process.jumps

    @property
    def expected_jumps(self) -> float:
        """The mean number of candidate jumps on a path."""
        return candidate_rate(self.jumps) * self.process.maturity

    def cost(self, level: int) -> float:
        """Return the mean number of steps for one sample."""
        return super().cost(level) + self.expected_jumps * (2 if level else 1)

    def payoffs(self, level: int, block: Block) -> Batch:
        """Return the payoffs, weighted for any thinning."""
        grid = _draw_grid(self, level, block)
        uniforms = self.uniforms(block, len(grid.h))
        fine, weight = self.walk(grid, np.zeros_like(grid.fine_only))
        paid = weight * value(self.payoff, fine, uniforms)
        if not level:
            return Batch(paid)
        coarse, weight = self.walk(grid, grid.fine_only)
        return Batch(
            paid, weight * value(self.payoff, coarse, uniforms), None, fine.final - coarse.final
        )

    def walk(
        self, grid: JumpGrid, skipped: Array, first: Array | None = None
    ) -> tuple[Path, Array]:
        """Step along the grid without the skipped points, and return the path and its weight."""
        dynamics, n = self.dynamics, grid.h.shape[1]
        # A skipped step is carried into the next one, and a step of length zero changes nothing.
        carried = np.roll(skipped, 1, axis=0)
        h = (grid.h + carried * np.roll(grid.h, 1, axis=0)) * ~skipped
        dw = (grid.dw + carried[:, None] * np.roll(grid.dw, 1, axis=0)) * ~skipped[:, None]
        t = grid.ends - np.where(skipped, grid.h, h)
        states = np.empty((len(h) + 1, len(dynamics.start), n))
        states[0] = dynamics.start[:, None] if first is None else first
        end, weight = np.empty_like(h), np.ones(n)
        for k in range(len(h)):
            check_interrupt()
            x = dynamics.step(t[k], states[k], h[k], dw[k], self.milstein)
            end[k] = self.observe(x)
            if (rows := np.flatnonzero(grid.candidate[k])).size:
                self._jump(grid, k, rows, x, weight)
            states[k + 1] = x
        start, state = self.observe(checked(states)[:-1]), states[-1]
        if not needs_bridge(self.payoff):
            return Path(start, end, h, state, self.observe(state)), weight
        # Each skipped point is filled in from the coarse step's Brownian bridge.
        loadings = dynamics.loadings(t, states[:-1], self.weights)
        j, i = np.nonzero(skipped)
        share = grid.h[j, i] / h[j + 1, i]
        noise = (loadings[j, :, i] * (grid.dw[j, :, i] - share[:, None] * dw[j + 1, :, i])).sum(
            axis=1
        )
        end[j, i] = start[j + 1, i] = start[j, i] + share * (end[j + 1, i] - start[j, i]) + noise
        variance = (loadings**2).sum(axis=1) * grid.h
        return Path(start, end, grid.h, state, self.observe(state), variance), weight

    def _jump(self, grid: JumpGrid, k: int, rows: Array, x: Array, weight: Array) -> None:
        jumps = self.jumps
        if callable(jumps.rate):
            rate = call("rate", jumps.rate, grid.ends[k, rows], x[:, rows], rows.shape)
            chance = _checks.all_finite("rate", rate) / candidate_rate(jumps)
            if chance.min() < 0 or chance.max() > 1:
                raise ValueError("the jump rate must stay between 0 and max_rate")
            # A fair coin decides for both paths, and each is weighted by its own chance.
            heads = grid.heads[k, rows]
            weight[rows] *= 2 * np.where(heads, chance, 1 - chance)
            rows = rows[heads]
        before = x[:, rows].T
        x[:, rows] = _checks.returned(
            "after", jumps.after(before, grid.sizes[k, rows]), before.shape
        ).T
