"""Families of hierarchies with several indices and exact limits, drawn at random.

P[index] is an outcome of one normal, which the grid moves by a bias and blurs by a noise. Both
vanish as all the axes are refined, in a way that the family draws.
"""

import math
from collections.abc import Callable

import numpy as np
from hard_problems import Case
from scipy.special import ndtr

import nestqmc as nq


def _log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(math.log(low), math.log(high), size))


def product(errors):
    """Join the axes' errors so that mixed differences fall at the product of their rates."""
    return np.prod(1 + errors) - 1


def total(errors):
    """Join them so that the axes do not interact."""
    return errors.sum()


def length(errors):
    """Join them so that mixed differences fall no faster than one axis's, along a broad ridge."""
    return np.linalg.norm(errors)


def largest(errors):
    """Join them so that refining an axis shows nothing while another's error is larger."""
    return np.abs(errors).max()


class Perturbed(nq.IndexedHierarchy):
    """A function of z + bias(index) + noise(index) · z′, for independent normals z and z′."""

    def __init__(self, rng, axes, join, indicator):
        self.max_index, self.join, self.jump = (20,) * axes, join, float(indicator)
        self.weak = rng.uniform(0.8, 2.2, axes)
        self.strong = self.weak * rng.uniform(0.6, 1, axes)
        self.work = rng.uniform(0.7, 1.5, axes)
        # The diagonal's last level costs no more than error ** -2.5, so that runs are affordable.
        self.work *= min(2.5 * self.weak.min() / self.work.sum(), 1)
        self.bias = _log_uniform(rng, 0.03, 0.5, axes) * rng.choice([-1, 1], axes)
        self.noise = _log_uniform(rng, 0.03, 0.5, axes)
        self.threshold, self.slope = rng.uniform(-1, 2), rng.uniform(0.2, 0.7)
        self.scale = 1.0 if indicator else _log_uniform(rng, 1e-3, 1e3)
        if rng.random() < 0.5:
            # A user knows the rates roughly, if at all.
            self.alpha = tuple(np.round(2 * self.weak) / 2)

    @property
    def exact(self):
        return ndtr(-self.threshold) if self.jump else self.scale * math.exp(self.slope**2 / 2)

    def cost(self, index):
        return 2 ** (self.work @ index)

    def value(self, index, block):
        z, widths = block.normals(2), 0.5 ** np.array(index)
        bias = self.join(self.bias * widths**self.weak)
        x = z[:, 0] + bias + self.join(self.noise * widths**self.strong) * z[:, 1]
        return x > self.threshold if self.jump else self.scale * np.exp(self.slope * x)


def _case(rng, joins, indicator):
    problem = Perturbed(rng, int(rng.integers(2, 4)), joins[rng.integers(len(joins))], indicator)
    if indicator:
        rmse = math.sqrt(problem.exact * (1 - problem.exact)) * _log_uniform(rng, 0.01, 0.05)
    else:
        rmse = problem.exact * problem.slope * _log_uniform(rng, 0.002, 0.03)
    return Case(problem, None, float(problem.exact), float(rmse))


def mixed_decay(rng):
    """Draw smooth outcomes on two or three axes, with the mixed decay that multi-index needs."""
    return _case(rng, [product, total], indicator=False)


def ridges(rng):
    """Draw smooth outcomes without that decay."""
    return _case(rng, [length, largest], indicator=False)


def indexed_indicators(rng):
    """Draw probabilities, with or without it."""
    return _case(rng, [product, total, length, largest], indicator=True)


FAMILIES: dict[str, Callable[[np.random.Generator], Case]] = {
    "mixed decay": mixed_decay,
    "ridges": ridges,
    "indexed indicators": indexed_indicators,
}
