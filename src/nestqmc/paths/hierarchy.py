"""The hierarchy whose level ℓ takes n₀·2ˡ equal steps, on the coarse level's Brownian path."""

from abc import abstractmethod
from typing import Literal

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel.block import Block
from nestqmc.multilevel.hierarchy import Batch, Levels
from nestqmc.paths.dynamics import Dynamics
from nestqmc.paths.noise import increments, pair_sums
from nestqmc.paths.payoffs import Digital, Payoff, component_weights
from nestqmc.paths.sde import Process, discount_factor, initial_state
from nestqmc.paths.valuation import Path, needs_bridge, needs_uniforms, value

MAX_STEPS = 2**20
# The `work` of one component's step. It sets the size of a block, and so every seeded result.
STEP_WORK = 8.0

# "antithetic" takes Milstein's steps too, and gives each fine path a twin.
Scheme = Literal["euler", "milstein", "antithetic"]


class StepHierarchy(Levels):
    """What all path hierarchies share. Cost is counted in time steps, fine and coarse.

    A subclass owes `payoffs`, and `cost` if a sample is not one fine and one coarse path.
    """

    def __init__(self, process: Process, payoff: Payoff, first_steps: int) -> None:
        self.process, self.payoff, self.first_steps = process, payoff, first_steps
        self.start, self.discount = initial_state(process), discount_factor(process)
        self.weights = component_weights(payoff, len(self.start))
        self.max_level = (MAX_STEPS // first_steps).bit_length() - 1
        self.jump = self.discount * isinstance(payoff, Digital)
        self.work = STEP_WORK * len(self.start)

    def steps(self, level: int) -> int:
        """Return the number of steps on a level."""
        return self.first_steps << level

    def h(self, level: int) -> float:
        """Return the length of a step."""
        return self.process.maturity / self.steps(level)

    def cost(self, level: int) -> float:
        """Return the steps of a fine path and its coarse one."""
        return self.steps(level) * (1.5 if level else 1)

    def sample(self, level: int, block: Block) -> Batch:
        """Return the discounted payoffs."""
        # A path that overflows is reported as such.
        with np.errstate(over="ignore", invalid="ignore"):
            batch = self.payoffs(level, block)
        coarse = None if batch.coarse is None else self.discount * batch.coarse
        return Batch(self.discount * batch.fine, coarse, batch.cost, batch.strong_error)

    @abstractmethod
    def payoffs(self, level: int, block: Block) -> Batch:
        """Return the payoffs before discounting."""

    def observe(self, states: Array) -> Array:
        """Return S from states of shape (…, dim, n)."""
        return (
            self.weights[0] * states[..., 0, :] if len(self.weights) == 1 else self.weights @ states
        )

    def uniforms(self, block: Block, steps: int) -> Array | None:
        """Return the uniforms with which the payoff fills in each step, if it needs any."""
        return 1 - block.rng().random((steps, block.size)) if needs_uniforms(self.payoff) else None


class DiffusionHierarchy(StepHierarchy):
    """Euler or Milstein paths. Subclasses change how the two payoffs are read from them."""

    def __init__(
        self, dynamics: Dynamics, payoff: Payoff, first_steps: int, scheme: Scheme
    ) -> None:
        super().__init__(dynamics.process, payoff, first_steps)
        self.dynamics = dynamics
        self.milstein, self.antithetic = scheme != "euler", scheme == "antithetic"
        self.work = STEP_WORK * max(len(self.start), dynamics.noises)

    def cost(self, level: int) -> float:
        """Return the steps taken for one sample."""
        return super().cost(level) * (2 if level and self.antithetic else 1)

    def increments(self, level: int, block: Block) -> Array:
        """Return the fine path's Brownian increments."""
        return increments(
            block, self.dynamics.noises, self.first_steps, level, self.process.maturity
        )

    def advance(self, h: float, dw: Array, x: Array | None = None, t: float = 0.0) -> Array:
        """Return the states along some increments."""
        return self.dynamics.advance(x, t, h, dw, self.milstein)

    def payoffs(self, level: int, block: Block) -> Batch:
        """Return the coupled payoffs, averaged with their twins' if there are any."""
        dw, uniforms = self.increments(level, block), self.uniforms(block, self.steps(level))
        batch = self.coupled(level, block, dw, uniforms)
        if not (level and self.antithetic):
            return batch
        # Giles and Szpruch: swapping each pair of increments flips the missing Lévy areas' sign.
        swap = np.arange(len(dw)) ^ 1
        twin = self.coupled(level, block, dw[swap], None if uniforms is None else uniforms[swap])
        assert batch.coarse is not None
        assert twin.coarse is not None
        return Batch(
            (batch.fine + twin.fine) / 2, (batch.coarse + twin.coarse) / 2, None, batch.strong_error
        )

    def coupled(self, level: int, block: Block, dw: Array, uniforms: Array | None) -> Batch:
        """Return the payoffs of the fine and the coarse path on the same increments."""
        h = self.h(level)
        fine = self.path(h, dw)
        if not level:
            return Batch(value(self.payoff, fine, uniforms))
        coarse = self.path(2 * h, pair_sums(dw), dw[::2] - dw[1::2])
        paid, coarse_paid = (value(self.payoff, path, uniforms) for path in (fine, coarse))
        return Batch(paid, coarse_paid, strong_error=fine.final - coarse.final)

    def path(self, h: float, dw: Array, tilts: Array | None = None, x: Array | None = None) -> Path:
        """Simulate a path from x. `tilts`, the differences in the fine pairs, give midpoints."""
        states = self.advance(h, dw, x)
        values, durations = self.observe(states), self.dynamics.durations
        if not needs_bridge(self.payoff):
            return Path.on_grid(values, durations(h, len(dw)), states[-1])
        loadings = self.dynamics.loadings(h * np.arange(len(dw)), states[:-1], self.weights)
        variance = (loadings**2).sum(axis=1) * h
        if tilts is None:
            return Path.on_grid(values, durations(h, len(dw)), states[-1], variance)
        # Giles: the coarse bridge is pinned at the fine path's Brownian midpoint. Its law does not
        # change, and it stays close to the fine path.
        both = np.repeat(values, 2, axis=0)[:-1]
        both[1::2] = (values[:-1] + values[1:] + (loadings * tilts).sum(axis=1)) / 2
        halves = durations(h / 2, 2 * len(dw))
        return Path.on_grid(both, halves, states[-1], np.repeat(variance / 2, 2, axis=0))
