"""Run a Robbins–Monro search, as a hierarchy whose samples are whole chains."""

import math
from dataclasses import replace

import numpy as np

from nestqmc._types import Array
from nestqmc.kernels.chains import robbins_monro
from nestqmc.multilevel import loop
from nestqmc.multilevel.block import Block, iid_block, sample_keys
from nestqmc.multilevel.drivers.standard import Uniform
from nestqmc.multilevel.hierarchy import Batch
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.hierarchy import NestedHierarchy, Output
from nestqmc.nested.inner import Inner
from nestqmc.nested.outer import Outer
from nestqmc.nested.plan import Plan
from nestqmc.nested.robbins_monro import SHORTEST, RobbinsMonro
from nestqmc.nested.stages import judged

# Expected outcomes on the rarer side of the quantile, before a chain starts.
_WARM_UP = 16
_MAX_WARM_UP_SAMPLES = 2**22


def run_chains(session: Session, plan: Plan, probability: float, tolerance: Tolerance) -> Result:
    """Return the loss that is exceeded with `probability`."""
    method, tail, rule = plan.method, plan.tail, plan.method.search
    assert rule is not None
    length = rule._length(plan.accuracy / tail.probability)
    parts = (
        Outer(plan.pilot.problem),
        plan.inner,
        method.inner_size,
        method.coupling == "antithetic",
    )
    hierarchy = _ChainHierarchy(
        *parts, rule, probability, length, not isinstance(method.driver, Uniform)
    )
    # A sample here is a whole chain.
    driver = replace(method.driver, initial_samples=8, replicates=8)
    session.open("main", str(method))
    result = loop.run(
        session, loop.source_for(hierarchy, method.outer, driver), driver, tolerance.scaled(0.9)
    )
    result = replace(result, bias=result.bias + tail.scale * rule._bias(length))
    return judged(result, tolerance, "the chains were begun for a looser tolerance; start afresh")


class _ChainHierarchy(NestedHierarchy):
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
        return math.ceil(max(self.length / 2 ** (level * self.shrink), SHORTEST) / self.rare)

    def cost(self, level: int) -> float:
        """Return the evaluations in one chain."""
        return (self.warm_up + self.steps(level)) * super().cost(level)

    def sample(self, level: int, block: Block) -> Batch:
        """Run the block's chains, each beside its coarse twins."""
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
        chunk = max(2**18 // self.outer.problem.outer_dim, 1)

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
