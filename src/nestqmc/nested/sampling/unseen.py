"""What the rare outcomes that a pilot met can do to a run that has not met them."""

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
    # The change in an output's mean for a unit change in g, and the distance over which it bends.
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
        """Return the part of g in outliers that move a mean of m points by half that distance.

        Such an outlier throws one mean past the bend, and leaves all others short. The levels agree
        on that wrong picture until most means hold one.
        """
        if self.inner is None:
            return 0.0
        chance, part = self.inner.beyond(m * distance / 2)
        return part * math.exp(-m * chance)
