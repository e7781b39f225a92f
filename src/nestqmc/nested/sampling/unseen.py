"""Allowances for the error from outliers that a pilot found but a run may not have sampled."""

import math
from dataclasses import dataclass

from nestqmc.samplers.survey import Outliers

# A change in g of this many standard deviations takes most scenarios into any tail.
FAR = 8


@dataclass(frozen=True)
class Unseen:
    """The outliers among a hierarchy's samples, and among the inner samples of each."""

    outer: Outliers | None = None
    inner: Outliers | None = None
    # The change in an output's mean for a unit change in g, and the range over which that is
    # linear.
    slope: float = 0.0
    scale: float = 0.0
    # The same for a change so large that it carries an ordinary scenario into the tail.
    far_slope: float = 0.0
    far_scale: float = 0.0

    def inner_error(self, evaluations: float) -> float:
        """Return the error from the inner outliers that so many evaluations may have missed."""
        return self.slope * self.inner.unseen(evaluations) if self.inner else 0.0

    def inner_bias(self, m: int) -> float:
        """Return the bias that the inner outliers leave in an output of m inner points."""
        near, far = self.inner_shift(m, self.scale), self.inner_shift(m, self.far_scale)
        return max(self.slope * near, self.far_slope * far)

    def inner_shift(self, m: int, distance: float) -> float:
        """Return the part of g due to outliers that move a mean of m points by `distance` / 2.

        Such an outlier moves one inner mean past the output's linear range, and all other means
        lack its contribution. This bias is the same on every level, so the corrections do not show
        it until most means contain an outlier.
        """
        if self.inner is None:
            return 0.0
        chance, part = self.inner.beyond(m * distance / 2)
        return part * math.exp(-m * chance)
