"""Adaptive refinement of the paths that end near a digital's strike."""

import math

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel.adaptive import Adaptive, last_level, refine
from nestqmc.multilevel.block import Block, iid_block
from nestqmc.multilevel.hierarchy import Batch
from nestqmc.paths.dynamics import Dynamics
from nestqmc.paths.hierarchy import DiffusionHierarchy, Scheme
from nestqmc.paths.noise import halve, pair_sums
from nestqmc.paths.payoffs import Digital
from nestqmc.paths.valuation import excess

# Fine enough for the strong order to hold. A stored plan's `pilot_error` refers to this level.
_PILOT_LEVEL = 4
# The quarter of these that end nearest to the strike give the error to about a tenth.
_PILOT_PATHS = 512


class _RefinedPaths:
    """The same Brownian paths on ever finer grids, each refined and simulated at most once."""

    def __init__(self, owner: DiffusionHierarchy, level: int, block: Block) -> None:
        assert isinstance(owner.payoff, Digital)
        self.payoff = owner.payoff
        self.owner, self.rng, self.size, self.cost = owner, block.rng(), block.size, 0
        # At each depth: where each path stands among those held (or −1), and what is held.
        self.slots: dict[int, Array] = {}
        self.increments: dict[int, Array] = {}
        self.excess: dict[int, Array] = {}
        dw, everyone = owner.increments(level, block), np.arange(block.size)
        self._add(level, everyone, dw)
        if level:
            self._add(level - 1, everyone, pair_sums(dw))

    def at(self, depth: int, rows: Array) -> Array:
        """Return those paths' excess over the strike at a depth."""
        new = rows[self.slots[depth][rows] < 0] if depth in self.slots else rows
        if new.size:
            dw = self.increments[depth - 1][..., self.slots[depth - 1][new]]
            self._add(
                depth, new, halve(dw, self.owner.h(depth - 1), self.rng.standard_normal(dw.shape))
            )
        return self.excess[depth][rows]

    def _add(self, depth: int, rows: Array, dw: Array) -> None:
        owner, held = self.owner, self.increments.get(depth, dw[..., :0])
        self.slots.setdefault(depth, np.full(self.size, -1))[rows] = held.shape[2] + np.arange(
            len(rows)
        )
        self.increments[depth] = np.concatenate([held, dw], axis=2)
        final = owner.observe(owner.advance(owner.h(depth), dw)[-1])
        self.excess.setdefault(depth, np.zeros(self.size))[rows] = excess(self.payoff, final)
        self.cost += len(dw) * len(rows)


def measure_error(paths: DiffusionHierarchy, key: int) -> tuple[float, int]:
    """Return the strong error of pilot paths that end near a digital's strike, and their cost."""
    pilot = _RefinedPaths(paths, _PILOT_LEVEL, iid_block(_PILOT_PATHS, key))
    fine, coarse = pilot.excess[_PILOT_LEVEL], pilot.excess[_PILOT_LEVEL - 1]
    near = np.argsort(np.abs(fine), kind="stable")[: _PILOT_PATHS // 4]
    return math.sqrt(np.mean((fine - coarse)[near] ** 2)), pilot.cost


class RefinedHierarchy(DiffusionHierarchy):
    """A digital whose level ℓ takes between n₀·2ˡ and n₀·4ˡ steps."""

    def __init__(
        self,
        dynamics: Dynamics,
        payoff: Digital,
        first_steps: int,
        scheme: Scheme,
        rule: Adaptive,
        pilot_error: float,
    ) -> None:
        super().__init__(dynamics, payoff, first_steps, scheme)
        self.rule, self.order = rule, 1.0 if self.milstein else 0.5
        self.max_level = last_level(rule, self.max_level + 2)
        self.pilot_error = pilot_error

    def error(self, depth: int) -> float:
        """Return the typical error of S at maturity."""
        return self.pilot_error * 2 ** (self.order * (_PILOT_LEVEL - depth))

    def cost(self, level: int) -> float:
        """Return a guess at the steps for one sample."""
        return super().cost(level) * (3 if level else 1)

    def payoffs(self, level: int, block: Block) -> Batch:
        """Return the indicators of the refined fine and coarse paths."""
        refined = _RefinedPaths(self, level, block)

        def at(depth: int, rows: Array) -> tuple[Array, Array]:
            return refined.at(depth, rows), np.full(len(rows), self.error(depth))

        def pays(level: int) -> Array:
            return (refine(self.rule, level, block.size, at)[0] > 0).astype(float)

        return Batch(pays(level), pays(level - 1) if level else None, refined.cost)
