"""Quantile search by stochastic approximation, as a hierarchy whose samples are whole chains."""

import math
from dataclasses import dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.kernels.chains import robbins_monro
from nestqmc.multilevel.block import Block, iid_block, sample_keys
from nestqmc.multilevel.hierarchy import Batch
from nestqmc.nested.sampling.hierarchy import NestedHierarchy
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.outer import Outer
from nestqmc.nested.sampling.outputs import Output

# The shortest chain. Lengths count the expected samples on the rarer side of the quantile.
_SHORTEST = 48
# The length of the initial sample, whose quantile is a chain's starting point.
_WARM_UP = 16
_MAX_WARM_UP_SAMPLES = 2**22


@dataclass(frozen=True)
class RobbinsMonro:
    """Find `ValueAtRisk` by Robbins–Monro steps on nested samples, with Polyak–Ruppert averaging.

    Independent chains give the error bar. Under the `Multilevel` driver, pairs of chains on fine
    and coarse inner means of the same scenarios correct the bias; `Uniform` uses one inner size.

    Parameters
    ----------
    exponent : float
        Step n has a size proportional to n^(−exponent); between ½ and 1.
    """

    exponent: float = 0.8

    def __post_init__(self) -> None:
        _checks.normalise(self)
        if not 0.5 < _checks.finite("exponent", self.exponent) <= 1:
            raise ValueError(f"exponent must be above 0.5 and at most 1, not {self.exponent}")


def chain_length(rule: RobbinsMonro, relative_error: float) -> float:
    """Return the length at which a chain's own bias is a tenth of the error, in tail scales."""
    return max((5 / relative_error) ** (1 / rule.exponent), _SHORTEST)


def chain_bias(rule: RobbinsMonro, length: float) -> float:
    """Return a chain's bias in tail scales: about a quarter of its mean step."""
    return 0.5 / length**rule.exponent


class ChainHierarchy(NestedHierarchy):
    """A sample is the averaged iterate of one chain, started from a few samples' quantile."""

    def __init__(
        self,
        outer: Outer,
        inner: Inner,
        size: int,
        antithetic: bool,
        rule: RobbinsMonro,
        probability: float,
        length: float,
        shrink: bool,
    ) -> None:
        super().__init__(outer, inner, size, [Output(antithetic)])
        self.rule, self.probability, self.length, self.shrink = rule, probability, length, shrink
        self.rare = min(probability, 1 - probability)
        self.warm_up = min(math.ceil(_WARM_UP / self.rare), _MAX_WARM_UP_SAMPLES)

    def steps(self, level: int) -> int:
        """Return a chain's steps. In a correction its own bias cancels, so it may be shorter."""
        return math.ceil(max(self.length / 2 ** (level * self.shrink), _SHORTEST) / self.rare)

    def cost(self, level: int) -> float:
        """Return the evaluations in one chain."""
        return (self.warm_up + self.steps(level)) * super().cost(level)

    def unseen_error(self, level: int, n: int) -> float:
        """Return the error from inner outliers, which each of a chain's steps may meet."""
        return super().unseen_error(level, n * self.steps(level))

    def sample(self, level: int, block: Block) -> Batch:
        """Run the block's chains, each coupled to chains on the coarse inner means."""
        pairs = zip(sample_keys(block, "outer"), sample_keys(block, "inner"), strict=True)
        averages = np.array([self._chain(level, int(outer ^ inner)) for outer, inner in pairs])
        return Batch(averages[:, 0], averages[:, 1:].mean(axis=1) if level else None)

    def _losses(self, level: int, key: int, start: int, stop: int) -> Array:
        """Return some scenarios' fine inner means, then their coarse ones, (series, samples)."""
        block = iid_block(stop - start, key, start)
        s, _ = self.outer.draw(block)
        mean, parts = self.inner.coupled(
            s, sample_keys(block, "inner"), self.inner_size(level), 2 if level else 1
        )
        return np.vstack([mean, parts.T[: bool(level) * (1 + self.outputs[0].antithetic)]])

    def _chain(self, level: int, key: int) -> Array:
        chunk = max(2**18 // self.outer.dim, 1)

        def pieces(start: int, stop: int) -> list[tuple[int, int]]:
            return [(i, min(i + chunk, stop)) for i in range(start, stop, chunk)]

        first = np.hstack([self._losses(level, key, *piece) for piece in pieces(0, self.warm_up)])
        thetas = np.quantile(first, 1 - self.probability, axis=1, method="median_unbiased")
        # The tail's scale is the ideal gain. A high one is safe under averaging; a low one is not.
        nearer = min(2 * self.rare, 0.75)
        inside = np.quantile(first, 1 - nearer if self.probability <= 0.5 else nearer, axis=1)
        gain = float(np.abs(thetas - inside).max() / math.log(nearer / self.rare))
        sums, steps = np.zeros(len(first)), self.steps(level)
        for start, stop in pieces(self.warm_up, self.warm_up + steps):
            for i, losses in enumerate(self._losses(level, key, start, stop)):
                thetas[i], total = robbins_monro(
                    losses, thetas[i], self.probability, gain, start, self.rule.exponent
                )
                sums[i] += total
        return sums / steps
