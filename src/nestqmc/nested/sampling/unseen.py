"""What the rare outcomes that a pilot met can do to a run that has not met them."""

import math
from dataclasses import dataclass

from nestqmc.samplers.survey import Outliers


@dataclass(frozen=True)
class Unseen:
    """The outliers among a hierarchy's samples, and among the inner samples of each."""

    outer: Outliers | None = None
    inner: Outliers | None = None
    # The change in an output's mean for a unit change in g, and the distance over which it bends.
    slope: float = 0.0
    scale: float = 0.0

    def inner_error(self, evaluations: float) -> float:
        """Return the error from the inner outliers that so many evaluations may have missed."""
        return self.slope * self.inner.unseen(evaluations) if self.inner else 0.0

    def inner_shift(self, m: int) -> float:
        """Return how far the typical mean of m inner points falls short of g.

        An outlier that throws such a mean past the bend counts for no more than one that just
        reaches it. So the levels agree on g without those outliers, until most means hold one.
        """
        if self.inner is None:
            return 0.0
        chance, part = self.inner.beyond(m * self.scale / 2)
        return part * math.exp(-m * chance)
