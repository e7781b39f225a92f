"""Families of hierarchies with several indices and exact limits, drawn at random.

P[index] is an outcome of one normal, which the grid moves by a bias and blurs by a noise. Both
vanish as all the axes are refined, in a way that the family draws.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

import nestqmc as nq
from nestqmc._types import Array
from nestqmc.suite.base import Case
from nestqmc.suite.drawn.questions import between, one_of, several_between

_Join = Callable[[Array], float]


def _product(errors: Array) -> float:
    """Join the axes' errors so that mixed differences fall at the product of their rates."""
    return float(np.prod(1 + errors)) - 1


def _total(errors: Array) -> float:
    """Join them so that the axes do not interact."""
    return errors.sum()


def _length(errors: Array) -> float:
    """Join them so that mixed differences fall no faster than one axis's, along a broad ridge."""
    return float(np.linalg.norm(errors))


def _largest(errors: Array) -> float:
    """Join them so that refining an axis shows nothing while another's error is larger."""
    return np.abs(errors).max()


class _Perturbed(nq.IndexedHierarchy):
    """A function of z + bias(index) + noise(index) · z′, for independent normals z and z′."""

    def __init__(self, rng: np.random.Generator, axes: int, join: _Join, indicator: bool) -> None:
        self.max_index, self.join, self.jump = (20,) * axes, join, float(indicator)
        self.weak = rng.uniform(0.8, 2.2, axes)
        self.strong = self.weak * rng.uniform(0.6, 1, axes)
        self.work = rng.uniform(0.7, 1.5, axes)
        # The diagonal's last level costs no more than error ** -2.5, so that runs are affordable.
        self.work *= min(2.5 * self.weak.min() / self.work.sum(), 1)
        self.bias = several_between(rng, 0.03, 0.5, axes) * rng.choice([-1, 1], axes)
        self.noise = several_between(rng, 0.03, 0.5, axes)
        self.threshold, self.slope = rng.uniform(-1, 2), rng.uniform(0.2, 0.7)
        self.scale = 1.0 if indicator else between(rng, 1e-3, 1e3)
        if rng.random() < 0.5:
            # A user knows the rates roughly, if at all.
            self.alpha = tuple(np.round(2 * self.weak) / 2)

    @property
    def exact(self) -> float:
        """Return the limit of the mean."""
        return ndtr(-self.threshold) if self.jump else self.scale * math.exp(self.slope**2 / 2)

    def cost(self, index: tuple[int, ...]) -> float:
        """Return the cost of one sample."""
        return 2 ** float(self.work @ np.array(index))

    def value(self, index: tuple[int, ...], block: nq.Block) -> Array:
        """Return samples of P[index]."""
        z, widths = block.normals(2), 0.5 ** np.array(index)
        bias = self.join(self.bias * widths**self.weak)
        x = z[:, 0] + bias + self.join(self.noise * widths**self.strong) * z[:, 1]
        return x > self.threshold if self.jump else self.scale * np.exp(self.slope * x)


def _case(rng: np.random.Generator, joins: list[_Join], indicator: bool) -> Case:
    problem = _Perturbed(rng, int(rng.integers(2, 4)), one_of(rng, *joins), indicator)
    if indicator:
        rmse = math.sqrt(problem.exact * (1 - problem.exact)) * between(rng, 0.01, 0.05)
    else:
        rmse = problem.exact * problem.slope * between(rng, 0.002, 0.03)
    return Case(problem, None, float(problem.exact), float(rmse))


def _mixed_decay(rng: np.random.Generator) -> Case:
    """Draw smooth outcomes on two or three axes, with the mixed decay that multi-index needs."""
    return _case(rng, [_product, _total], indicator=False)


def _ridges(rng: np.random.Generator) -> Case:
    """Draw smooth outcomes without that decay."""
    return _case(rng, [_length, _largest], indicator=False)


def _indexed_indicators(rng: np.random.Generator) -> Case:
    """Draw probabilities, with or without it."""
    return _case(rng, [_product, _total, _length, _largest], indicator=True)


FAMILIES: dict[str, tuple[Callable[[np.random.Generator], Case], str]] = {
    "mixed decay": (
        _mixed_decay,
        "Smooth outcomes on two or three axes, whose mixed differences fall at the product of the "
        "axes' rates. The answer is a lognormal mean.",
    ),
    "ridges": (
        _ridges,
        "Smooth outcomes on two or three axes, whose mixed differences fall slowly. The answer is "
        "a lognormal mean.",
    ),
    "indexed indicators": (
        _indexed_indicators,
        "Indicators on two or three axes. The answer is a normal probability.",
    ),
}
