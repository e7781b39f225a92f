"""Paths from given states, with all their randomness read from a grid's normals.

States are (dim, n) and normals (steps, inner_dim, n). Each kind of process has a `Walk`.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.special import ndtr, ndtri, pdtrc

from nestqmc._powers import odd_part
from nestqmc._types import Array
from nestqmc.models.stepped import clocks
from nestqmc.models.stepped.dyadic import coarsest_first, interleaved
from nestqmc.paths.hierarchy import DiffusionHierarchy, StepHierarchy
from nestqmc.paths.jump_adapted import JumpGrid, JumpHierarchy
from nestqmc.paths.levy import LevyHierarchy, growth
from nestqmc.paths.payoffs import Digital, European
from nestqmc.paths.valuation import Path, needs_uniforms, value
from nestqmc.samplers import Sobol

# A path has room for as many jumps as are exceeded with this chance, which no run could detect.
_NEGLIGIBLE = 1e-12
# A uniform of zero would put a bridge's extreme at infinity.
_TINY = 1e-300


class Walk(ABC):
    """How a process moves and a payoff pays. It never changes once built.

    Attributes
    ----------
    paths : StepHierarchy
        Holds the process and the payoff, and takes the steps.
    steps, inner_dim : int
        The coarsest grid that will do, and the normals that each step takes.
    """

    paths: StepHierarchy
    steps: int
    inner_dim: int

    @abstractmethod
    def __call__(self, x: Array, z: Array) -> Array:
        """Return each path's payoff before discounting, shape (n,)."""

    def paid(self, path: Path, uniforms: Array | None) -> Array:
        """Return the payoffs, and NaN where a path blew up, which a comparison could hide."""
        finite = np.isfinite(path.state).all(axis=0)
        return np.where(finite, value(self.paths.payoff, path, uniforms), np.nan)

    def uniforms(self, z: Array) -> Array | None:
        """Return the uniforms that fill in each step, from its last normal, if any are needed."""
        return np.maximum(ndtr(z[:, -1]), _TINY) if needs_uniforms(self.paths.payoff) else None


class DiffusionWalk(Walk):
    """Euler's or Milstein's steps."""

    paths: DiffusionHierarchy

    def __init__(self, paths: DiffusionHierarchy) -> None:
        self.paths, self.steps = paths, paths.first_steps
        self.inner_dim = paths.dynamics.noises + needs_uniforms(paths.payoff)

    def __call__(self, x: Array, z: Array) -> Array:
        """Return the payoffs."""
        h = self.paths.process.maturity / len(z)
        dw = math.sqrt(h) * z[:, : self.paths.dynamics.noises]
        return self.paid(self.paths.path(h, dw, x=x), self.uniforms(z))


class JumpWalk(Walk):
    """A diffusion whose jumps fall on the nearest date of the grid.

    Their number, times and sizes come from normals of the coarsest grid, so all grids share them.
    A jump's own date would not help a coarse path, whose Brownian motion is unknown there.
    """

    paths: JumpHierarchy

    def __init__(self, paths: JumpHierarchy) -> None:
        self.paths, self.steps, mean = paths, paths.first_steps, paths.expected_jumps
        # A jump takes its sizes, its time, and a coin if it is thinned.
        self.each = len(paths.start) + 1 + callable(paths.jumps.rate)
        if mean * self.each > Sobol.max_dim:
            raise ValueError(
                f"{mean:g} jumps a path need more than the {Sobol.max_dim} normals of a first grid"
            )
        # A jump is as much work as a step, and a grid with fewer steps would need very wide ones.
        while self.steps < mean:
            self.steps *= 2
        beyond = pdtrc(np.arange(math.ceil(mean + 8 * math.sqrt(mean)) + 16), mean)
        # A path has as many jumps as there are thresholds below its first normal.
        self.thresholds = -ndtri(beyond[beyond > _NEGLIGIBLE])
        self.width = math.ceil((1 + self.each * len(self.thresholds)) / self.steps)
        self.inner_dim = paths.dynamics.noises + self.width + needs_uniforms(paths.payoff)

    def __call__(self, x: Array, z: Array) -> Array:
        """Return the payoffs, weighted for any thinning."""
        if len(z) < self.steps:
            raise ValueError(f"these jumps need at least {self.steps} steps, not {len(z)}")
        grid, step = self._grid(z)
        path, weight = self.paths.walk(grid, grid.fine_only, x)
        uniforms = self.uniforms(z)
        if uniforms is not None:
            uniforms = np.take_along_axis(uniforms, step, axis=0)
        return weight * self.paid(path, uniforms)

    def _grid(self, z: Array) -> tuple[JumpGrid, Array]:
        """Return the steps with the jumps among them, and the row of z that each one reads."""
        steps, n, noises = len(z), z.shape[2], self.paths.dynamics.noises
        shared = coarsest_first(z[:, noises : noises + self.width]).reshape(-1, n)
        counts = np.searchsorted(self.thresholds, shared[0])
        # Every path ends in a spare step, so that a barrier sees the state after a last jump.
        most = int(counts.max(initial=0))
        jumps = np.zeros((most + 1, self.each, n))
        jumps[:most] = shared[1 : 1 + most * self.each].reshape(most, self.each, n)
        real, times = np.arange(most + 1)[:, None] < counts, ndtr(jumps[:, len(self.paths.start)])
        # Jumps on one date keep their order, and follow the step that ends there.
        places = np.where(real, np.rint(times * steps) + (1 + times) / 4, steps + 0.75)
        places = np.vstack(
            [np.broadcast_to(np.arange(1.0, steps + 1)[:, None], (steps, n)), places]
        )
        order = np.argsort(places, axis=0, kind="stable")
        regular, step, jump = order < steps, np.minimum(order, steps - 1), (order - steps).clip(0)
        h, column = self.paths.process.maturity / steps, np.arange(n)
        dw = np.take_along_axis(z[:, :noises], step[:, None], axis=0)
        normals = jumps[jump, :, column]
        grid = JumpGrid(
            ends=h * np.floor(places[order, column]),
            h=h * regular,
            candidate=~regular & real[jump, column],
            fine_only=np.zeros_like(regular),
            dw=math.sqrt(h) * regular[:, None] * dw,
            sizes=normals[..., : len(self.paths.start)],
            heads=normals[..., -1] > 0,
        )
        return grid, step


class LevyWalk(Walk):
    """Exact increments, by bridges of the clock and of the Brownian motion on it.

    A coarse path is every second point of the fine one.
    """

    paths: LevyHierarchy

    def __init__(self, paths: LevyHierarchy) -> None:
        self.paths, self.steps = paths, paths.first_steps
        self.inner_dim = 1 + clocks.clock_normals(paths.process)

    def __call__(self, x: Array, z: Array) -> Array:
        """Return the payoffs."""
        model, z, count = self.paths.process, coarsest_first(z), odd_part(len(z))
        h = model.maturity / count
        clock = clocks.whole_steps(model, h, z[:count, 1:])
        dw = np.sqrt(clock) * z[:count, 0]
        # Halving leaves the end of the path where it is.
        steps = count if isinstance(self.paths.payoff, European | Digital) else len(z)
        while (count := len(clock)) < steps:
            h, tilts = h / 2, z[count : 2 * count]
            less = clocks.lesser_share(model, h, clock, np.abs(tilts[:, 1]))
            first, second = np.where(tilts[:, 1] < 0, [less, 1 - less], [1 - less, less])
            noise = np.sqrt(clock * first * second) * tilts[:, 0]
            dw = interleaved(first * dw + noise, second * dw - noise)
            clock = interleaved(first * clock, second * clock)
        states = x * growth(model, h, clock, dw)[:, None]
        return self.paid(Path.on_grid(self.paths.observe(states), h, states[-1]), None)
