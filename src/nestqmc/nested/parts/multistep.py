"""Multistep Richardson–Romberg extrapolation within each scenario."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.multilevel.block import Block, sample_keys
from nestqmc.multilevel.hierarchy import Batch, IndicatorBatch
from nestqmc.multilevel.richardson_weights import weights
from nestqmc.nested.sampling.hierarchy import NestedHierarchy
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.outer import Outer
from nestqmc.nested.sampling.outputs import Output


@dataclass(frozen=True)
class Multistep:
    """Replace each scenario's outcome by Σ wᵢ·Y(nᵢ·m), all from the same inner points.

    Parameters
    ----------
    refiners : sequence of int
        The increasing nᵢ; powers of two for QMC inner points.
    alpha : float
        The bias is taken to expand in powers of m^(−α): 1 for independent inner points.

    References
    ----------
    Pagès, "Multi-step Richardson–Romberg extrapolation", 2007.
    """

    refiners: Sequence[int] = (1, 2, 3)
    alpha: float = 1.0

    def __post_init__(self) -> None:
        _checks.normalise(self)
        weights(self.refiners, self.alpha)
        object.__setattr__(self, "refiners", tuple(map(int, self.refiners)))


class MultistepHierarchy(NestedHierarchy):
    """Level ℓ is the extrapolated outcome whose coarsest inner size is m₀·2ˡ."""

    def __init__(
        self, outer: Outer, inner: Inner, size: int, outputs: list[Output], rule: Multistep
    ) -> None:
        super().__init__(outer, inner, size * rule.refiners[-1], outputs)
        self.refiners, self.weights = np.array(rule.refiners), weights(rule.refiners, rule.alpha)
        # The full order αR sets in late, so the bias estimate counts on less.
        self.alpha = rule.alpha * min(len(rule.refiners), 1.5)

    def sample(self, level: int, block: Block) -> Batch:
        """Return each output's extrapolated fine and coarse values."""
        s, outer_weights = self.outer.draw(block)
        halves = 2 if level else 1
        count = halves * int(self.refiners[-1])
        parts = self.inner.means(
            s, sample_keys(block, "inner"), self.inner_size(level) // count, count
        )

        def extrapolated(output: Output, level: int, parts: Array, stride: int) -> Array:
            means = (parts[:, : stride * n].mean(axis=1) for n in self.refiners)
            return self.weights @ np.array([output.fine(level, mean) for mean in means])

        def coarse(output: Output) -> Array:
            used = np.split(parts, 2, axis=1)[: 2 if output.antithetic else 1]
            return np.mean([extrapolated(output, level - 1, half, 1) for half in used], axis=0)

        fine = np.stack(
            [extrapolated(output, level, parts, halves) for output in self.outputs], axis=1
        )
        if not level:
            return self._weighted(Batch(fine), outer_weights)
        below = np.stack([coarse(output) for output in self.outputs], axis=1)
        pair = parts.reshape(len(s), 2, -1).mean(axis=2)
        undecided = np.stack(
            [output.undecided(level, pair.mean(axis=1), pair) for output in self.outputs], axis=1
        )
        return self._weighted(IndicatorBatch(fine, below, undecided=undecided), outer_weights)
