"""Giles's three ways to smooth a digital payoff over the last step.

With an Euler last step, S at maturity is normal given the path before. The coarse path is also told
the first half of its last increment, so that its law stays close to the fine path's.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.multilevel.block import Block
from nestqmc.multilevel.hierarchy import Batch
from nestqmc.paths.dynamics import Dynamics
from nestqmc.paths.hierarchy import DiffusionHierarchy, Scheme
from nestqmc.paths.noise import pair_sums
from nestqmc.paths.payoffs import Digital
from nestqmc.paths.valuation import excess


class LastStep:
    """A way to estimate the chances that normal laws put above zero.

    A subclass owes a case of `chances`, and one of `draws` if it needs further normals.
    """


@functools.singledispatch
def draws(rule: LastStep, steps: int) -> int:
    """Return the number of further normals that a path of so many steps needs."""
    return 0


@functools.singledispatch
def chances(rule: LastStep, means: Array, spreads: Array, z: Array) -> Array:
    """Estimate the chances under the fine and coarse laws, (2, n), from normals (draws, n)."""
    raise NotImplementedError(f"{type(rule).__name__} has no chances")


@dataclass(frozen=True)
class ConditionalExpectation(LastStep):
    """Integrate a digital's last step exactly."""


@chances.register
def _exact_chances(rule: ConditionalExpectation, means: Array, spreads: Array, z: Array) -> Array:
    return np.where(spreads > 0, ndtr(means / np.where(spreads > 0, spreads, 1)), means > 0)


@dataclass(frozen=True)
class Splitting(LastStep):
    """Average a digital over `factor`·√steps samples of its last step, shared by both paths."""

    factor: float = 4.0

    def __post_init__(self) -> None:
        _checks.normalise(self)
        _checks.above("factor", self.factor)


@draws.register
def _split_draws(rule: Splitting, steps: int) -> int:
    return math.ceil(rule.factor * math.sqrt(steps))


@chances.register
def _split_chances(rule: Splitting, means: Array, spreads: Array, z: Array) -> Array:
    return (means[:, None] + spreads[:, None] * z > 0).mean(axis=1)


@dataclass(frozen=True)
class ChangeOfMeasure(LastStep):
    """End both paths at one point, drawn between their laws, and weight each by its density."""


@draws.register
def _weighted_draws(rule: ChangeOfMeasure, steps: int) -> int:
    return 1


@chances.register
def _weighted_chances(rule: ChangeOfMeasure, means: Array, spreads: Array, z: Array) -> Array:
    if not spreads.all():
        raise ValueError("a change of measure needs noise in the last step of every path")
    # The wider spread keeps the weights' variance finite.
    centre, spread = means.mean(axis=0), spreads.max(axis=0)
    end = centre + spread * z[0]
    weights = spread / spreads * np.exp((z[0] ** 2 - ((end - means) / spreads) ** 2) / 2)
    # The weights have mean 1, so they need multiply only what differs from the likely payoff.
    likely = (centre > 0).astype(float)
    return likely + weights * ((end > 0) - likely)


class LastStepHierarchy(DiffusionHierarchy):
    """A digital, smoothed over the last fine step."""

    payoff: Digital

    def __init__(
        self, dynamics: Dynamics, payoff: Digital, first_steps: int, scheme: Scheme, rule: LastStep
    ) -> None:
        super().__init__(dynamics, payoff, first_steps, scheme)
        self.rule = rule

    def cost(self, level: int) -> float:
        """Return the steps for one sample; each further draw counts as one."""
        return super().cost(level) + draws(self.rule, self.steps(level))

    def coupled(self, level: int, block: Block, dw: Array, uniforms: Array | None) -> Batch:
        """Return the chances that the fine and the coarse path pay."""
        h = self.h(level)
        laws = [self._law(h, dw[:-1], h, np.zeros_like(dw[0]))]
        if level:
            laws.append(self._law(2 * h, pair_sums(dw[:-2]), h, dw[-2]))
        z = block.rng().standard_normal((draws(self.rule, len(dw)), block.size))
        means, spreads = np.stack(laws, axis=1)
        paid = chances(self.rule, means, spreads, z)
        return Batch(paid[0], paid[1] if level else None, strong_error=means[0] - means[-1])

    def _law(self, h: float, dw: Array, unknown: float, known: Array) -> Array:
        """Return the mean excess over the strike after one more Euler step, and its spread."""
        x, t = self.advance(h, dw)[-1], h * len(dw)
        loadings = self.dynamics.loadings(np.array([t]), x[None], self.weights)[0]
        mean = self.observe(x + h * self.dynamics.drift(t, x)) + (loadings * known).sum(axis=0)
        law = np.array([excess(self.payoff, mean), np.sqrt((loadings**2).sum(axis=0) * unknown)])
        return _checks.all_finite("the last step of a path", law)
