"""Smooth stand-ins for the indicator, which sharpen from level to level."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.nested.inner import Inner
from nestqmc.nested.pilot import Pilot


@dataclass(frozen=True)
class Step:
    """The function x ↦ shape(sharpness · growth^level · x), or the indicator of x > 0."""

    shape: Callable[[Array], Array] | None = None
    sharpness: float = 1.0
    growth: float = 1.0
    # The first level on which the step is narrower than the loss's spread.
    min_level: int = 0

    def __call__(self, level: int, x: Array) -> Array:
        """Apply the level's step."""
        if self.shape is None:
            return (x > 0).astype(float)
        return self.shape(self.sharpness * self.growth**level * x)


@dataclass(frozen=True)
class Sigmoid:
    """Xu, He and Wang's smoothing: the logistic function of k₀·rˡ·(ĝ − c) on level ℓ.

    Parameters
    ----------
    k0 : float
        Steepness on level 0, in units of 1/loss.
    r : float, optional
        Growth per level. By default 2 with one inner dimension, and √2 with more.
    """

    k0: float = 8.0
    r: float | None = None

    def __post_init__(self) -> None:
        _checks.above("k0", self.k0)
        if self.r is not None:
            _checks.above("r", self.r, 1)

    def _fit(self, pilot: Pilot, inner: Inner, size: int, threshold: float) -> Step:
        growth = self.r or (2.0 if inner.dim == 1 else math.sqrt(2))
        # While the sigmoid is flat across the losses, all levels agree on ½.
        survey = pilot.survey
        distance = float(np.median(np.abs(survey - threshold))) if survey.size else math.inf
        steepness = min(max(self.k0 * distance, 1e-300), 4)
        return Step(expit, self.k0, growth, math.ceil(math.log(4 / steepness, growth)))
