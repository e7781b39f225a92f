"""Central moments that merge without cancellation."""

from dataclasses import dataclass

import numpy as np

from nestqmc._types import Array


@dataclass(frozen=True)
class Moments:
    """The count, and for each series the mean and the sums of central powers two to four."""

    count: int
    mean: Array
    m2: Array
    m3: Array
    m4: Array

    @classmethod
    def of(cls, series: Array) -> "Moments":
        """Summarise the rows of an array of shape (series, count)."""
        # Starting from the first value gives a constant series exactly zero variance.
        centred = series - series[:, :1]
        shift = centred.mean(axis=1)
        centred -= shift[:, None]
        square = centred * centred
        sums = (np.einsum("ij,ij->i", square, other) for other in (centred, square))
        return cls(series.shape[1], series[:, 0] + shift, square.sum(axis=1), *sums)

    def __add__(self, other: "Moments") -> "Moments":
        # Pébay, "Formulas for robust, one-pass parallel computation of covariances and
        # arbitrary-order statistical moments", 2008.
        count = self.count + other.count
        a, b = self.count / count, other.count / count
        delta = other.mean - self.mean
        between = count * a * b * delta**2
        m3 = between * delta * (a - b) + 3 * delta * (a * other.m2 - b * self.m2)
        m4 = (
            between * delta**2 * (a * a - a * b + b * b)
            + 6 * delta**2 * (a * a * other.m2 + b * b * self.m2)
            + 4 * delta * (a * other.m3 - b * self.m3)
        )
        return Moments(
            count,
            self.mean + b * delta,
            self.m2 + other.m2 + between,
            self.m3 + other.m3 + m3,
            self.m4 + other.m4 + m4,
        )

    @property
    def variance(self) -> Array:
        """The unbiased sample variance."""
        return self.m2 / max(self.count - 1, 1)

    @property
    def kurtosis(self) -> Array:
        """The fourth central moment over the squared second; NaN for a constant series."""
        with np.errstate(all="ignore"):
            return self.count * self.m4 / self.m2**2
