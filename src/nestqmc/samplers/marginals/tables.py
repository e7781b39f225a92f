"""Tables that stand in for a quantile function. Where one cannot, it gives NaN."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev, polynomial
from scipy.special import ndtri

from nestqmc._types import Array
from nestqmc.kernels.piecewise import piecewise
from nestqmc.samplers.marginals.law import Law

# Normals are tabulated to just past where a run clips them, first in cells of half a deviation.
_REACH, _FIRST_CELLS = 8.5, 34
# A cell is halved at most so many times. That divides a smooth law's error by 256, and leaves a
# corner in one half. If both halves gain under the second factor, SciPy's own values are too rough.
_MOST_HALVINGS, _LEAST_GAIN = 8, 8
# Each cell's polynomial passes through Chebyshev's nodes, and is tried at these other places.
_NODES, _TRIED = chebyshev.chebpts1(8), np.array([-1, -0.38, 0, 0.71, 1])
# The error allowed, relative to the distance from the nearer end of the support, or from the bulk.
_ACCURACY = 1e-9
# A discrete law is tabulated this far to each side of its median, until the rest is this unlikely.
_MOST_VALUES, _NEGLIGIBLE = 2**16, 1e-18


@dataclass(frozen=True)
class Polynomials:
    """A continuous law, as `piecewise` takes it."""

    lookup: Array
    cells: Array

    def __call__(self, z: Array) -> Array:
        """Return the quantiles at a flat array of normals."""
        piecewise(z, _REACH, self.lookup, self.cells, out := np.empty(len(z)))
        return out


@dataclass(frozen=True)
class Steps:
    """A discrete law: the normals at which it steps, and its values before, between and after."""

    edges: Array
    values: Array

    def __call__(self, z: Array) -> Array:
        """Return the quantiles at a flat array of normals."""
        return np.where(np.isnan(z), z, self.values[np.searchsorted(self.edges, z)])


def fit_polynomials(law: Law) -> Polynomials:
    """Halve cells until each one's polynomial is accurate."""
    (low, high), (first, median, third) = law.ends(), law.quantile(np.array([0.25, 0.5, 0.75]))
    half, kept = _REACH / _FIRST_CELLS, []
    middles = half * (2 * np.arange(_FIRST_CELLS) + 1) - _REACH
    before = np.full(_FIRST_CELLS, np.inf)
    to_powers = np.linalg.inv(polynomial.polyvander(_NODES, len(_NODES) - 1))
    for halvings in range(_MOST_HALVINGS + 1):
        z = middles[:, None] + half * np.r_[_NODES, _TRIED]
        at_nodes, exact = np.hsplit(law.at(z.ravel()).reshape(z.shape), [len(_NODES)])
        with np.errstate(all="ignore"):
            # A large offset would cost the higher coefficients their digits.
            powers = (at_nodes - at_nodes[:, :1]) @ to_powers.T
            powers[:, 0] += at_nodes[:, 0]
            scale = np.minimum.reduce(
                [exact - low, high - exact, abs(exact - median) + third - first]
            )
            error = np.abs(polynomial.polyval(_TRIED, powers.T) - exact)
            excess = (error / (_ACCURACY * scale + 8 * np.spacing(np.abs(exact)))).max(axis=1)
        good = np.abs(excess) <= 1
        powers[~good] = np.nan
        stalled = ~good & ~(_LEAST_GAIN * excess < before)
        done = good | (stalled & np.roll(stalled, len(z) // 2) & (halvings > 0))
        done |= halvings == _MOST_HALVINGS
        before = np.tile(excess[~done], 2)
        kept.append(np.column_stack([middles, np.full(len(z), 1 / half), powers[:, ::-1]])[done])
        if done.all():
            break
        half /= 2
        middles = np.r_[middles[~done] - half, middles[~done] + half]
    cells = np.vstack(kept)
    cells = cells[np.argsort(cells[:, 0])]
    widths = np.rint(cells[:, 1].max() / cells[:, 1]).astype(int)
    return Polynomials(np.repeat(np.arange(len(cells)), widths), cells)


def fit_steps(law: Law) -> Steps:
    """Sum the masses from each end, so that both tails keep their digits."""
    mass, cdf = law.distribution.pmf, law.distribution.cdf
    sf = law.method("sf") or law.distribution.ccdf
    family = getattr(law.distribution, "dist", law.distribution)
    if hasattr(family, "xk"):
        values, masses = family.xk + (law.ends()[0] - family.xk[0]), family.pk
        before = after = 0.0
    else:
        median, reach = float(law.quantile(0.5)), 16
        while (
            reach < _MOST_VALUES and max(mass(median - reach), mass(median + reach)) > _NEGLIGIBLE
        ):
            reach *= 2
        low, high = np.clip([median - reach, median + reach], *law.ends())
        values = low + np.arange(round(high - low) + 1)
        masses, before, after = mass(values), float(cdf(low - 1)), max(float(sf(high)), 0)
    below, above = (
        before + np.r_[0, np.cumsum(masses)],
        after + np.r_[np.cumsum(masses[::-1])[::-1], 0],
    )
    edges = np.maximum.accumulate(np.where(below < above, ndtri(below), -ndtri(above)))
    return Steps(
        edges, np.r_[np.nan if before else values[0], values, np.nan if after else values[-1]]
    )
