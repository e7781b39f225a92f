"""One reading of SciPy's two kinds of distribution, and their exact quantiles at normals."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from nestqmc._types import Array

# A quantile is searched for again if the probability beyond it is off by more than this share.
_CONSISTENT = 1e-8
# A bracket grows by this factor, which spans the floats in 75 steps.
_WIDENING = 2.0**14
# Halvings that take a bracket of that ratio to rounding.
_HALVINGS = 68


@dataclass(frozen=True)
class Law:
    """A distribution of one variable, whichever of SciPy's interfaces it has."""

    distribution: Any

    def method(self, *names: str) -> Callable[..., Array] | None:
        """Return the first of these methods that it has."""
        return next(
            (getattr(self.distribution, x) for x in names if hasattr(self.distribution, x)), None
        )

    @property
    def is_discrete(self) -> bool:
        """Whether all its mass lies on separate points."""
        # Importing it takes half a second, which `import nestqmc` need not pay.
        from scipy import stats

        family = getattr(self.distribution, "dist", self.distribution)
        newer = any(kind.__name__ == "DiscreteDistribution" for kind in type(family).__mro__)
        return newer or isinstance(family, stats.rv_discrete)

    def without_loc(self) -> tuple["Law", float]:
        """Return a frozen discrete law at `loc` = 0, and its `loc`."""
        if not hasattr(frozen := self.distribution, "kwds"):
            return self, 0.0
        count, keywords = frozen.dist.numargs, dict(frozen.kwds)
        loc = frozen.args[count] if len(frozen.args) > count else keywords.pop("loc", 0)
        return Law(frozen.dist(*frozen.args[:count], **keywords)), float(loc)

    def quantile(self, p: Array | float) -> Array:
        """Return the least x with P(X ≤ x) ≥ p."""
        function = self.method("ppf", "icdf")
        assert function is not None
        return np.asarray(function(p), float)

    def ends(self) -> Array:
        """Return the ends of its support."""
        support = self.method("support")
        return np.array(support() if support else (-math.inf, math.inf), float)

    def at(self, z: Array) -> Array:
        """Return the quantiles at Φ(z). Each tail keeps its digits by counting from its own end."""
        x, upper, beyond = np.empty(len(z)), z > 0, ndtr(-np.abs(z))
        from_top = self.method("isf", "iccdf") or (lambda q: self.quantile(1 - q))
        with np.errstate(all="ignore"):
            for rows, inverse, tail, side in (
                (~upper, self.quantile, self.method("cdf"), -1),
                (upper, from_top, self.method("sf", "ccdf"), 1),
            ):
                if rows.any():
                    x[rows] = inverse(beyond[rows])
                    if tail:
                        x[rows] = self._mended(x[rows], beyond[rows], tail, side)
        return x

    def _mended(self, x: Array, beyond: Array, tail: Callable[..., Array], side: int) -> Array:
        """Search again where a quantile is wrong, as it is if SciPy took it at 1 − q."""
        # A quantile is as good as can be if the values next to it lie on either side.
        around = (
            (x - 1, x) if self.is_discrete else (np.nextafter(x, k * math.inf) for k in (-1, 1))
        )
        inner, outer = [tail(point) for point in around][::side]
        right = (outer <= beyond * (1 + _CONSISTENT)) & (inner >= beyond * (1 - _CONSISTENT))
        if not (wrong := ~(right & np.isfinite(x)) & (beyond > 0)).any():
            return x
        wanted, middle = beyond[wrong], float(self.quantile(0.5))
        spread = float(np.ptp(self.quantile(np.array([0.25, 0.75])))) or 1.0
        near, far = np.zeros(len(wanted)), np.full(len(wanted), spread)
        while (short := (tail(middle + side * far) > wanted) & (far < 1e300 / _WIDENING)).any():
            near[short], far[short] = far[short], far[short] * _WIDENING
        for _ in range(_HALVINGS):
            short = tail(middle + side * (half := (near + far) / 2)) > wanted
            near, far = np.where(short, half, near), np.where(short, far, half)
        found = middle + side * (np.rint(far) if self.is_discrete else far)
        # Where the tail function has lost its own digits, SciPy's quantile is the better guess.
        better = self.is_discrete | (np.abs(tail(found) / wanted - 1) <= math.sqrt(_CONSISTENT))
        x[wrong] = np.where(better | ~np.isfinite(x[wrong]), found, x[wrong])
        return x


def read_law(distribution: Any) -> Law:
    """Refuse anything but a distribution of one variable with a quantile function."""
    law, name = Law(distribution), type(distribution).__name__
    if isinstance(distribution, type) or law.method("ppf", "icdf") is None:
        raise TypeError(
            "marginal takes a distribution of one variable with a quantile function (ppf or icdf), "
            f"such as scipy.stats.gamma(3), not {name}"
        )
    try:
        with np.errstate(all="ignore"):
            median = law.quantile(0.5)
    except TypeError:
        raise TypeError(
            "give the distribution its parameters, as in scipy.stats.gamma(3)"
        ) from None
    if median.ndim:
        raise ValueError(
            f"the distribution has parameters of shape {median.shape}; make one marginal for each"
        )
    if not np.isfinite(median):
        raise ValueError(f"the distribution's median is {median}; check its parameters")
    return law
