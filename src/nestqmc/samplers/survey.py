"""Search for the rare outcomes of a function of normals, and fit an importance density to them.

A rare outcome nearly always lies in a tail, which normals with an inflated variance ("stretched")
hit often in any dimension. In many dimensions their likelihood ratios are too uneven to estimate
anything, but the hits still show where the outcome is. The cross-entropy method then fits one
normal component to each separate region of hits. This whole search is called a survey.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr, ndtri

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.samplers import streams
from nestqmc.samplers.iid import IID
from nestqmc.samplers.mixture import Mixture, blend, effective_size, isotropic_law
from nestqmc.samplers.sobol import Sobol

# Normals stretched by this meet a half-space of probability 10⁻⁴ once in 22 draws.
STRETCH = 2.2
# An outcome is an outlier if its weighted size is this many times the root mean square of all.
# One of that size has a probability under 1/64, and normal noise never reaches it.
_OUTLIER = 8
# More components than this would leave each too small a share. The search also ends after two in a
# row that turn out not to matter.
_MAX_COMPONENTS, _MAX_MISSES = 16, 2
# Each cross-entropy step moves a component by at most about 1.2 standard deviations. In a hundred
# dimensions, a first guess from a few hits is some 14 away.
_MAX_STEPS = 12
# Iterations in clustering the hits by direction.
_CLUSTER_ROUNDS = 6
# Weights are raised to a power below 1 until their effective sample size is this share of the hits.
_EFFECTIVE_SHARE = 0.25
# Each try multiplies that power by the first number. If it stays above the second, one try at most
# was needed, and the component has converged.
_TEMPERING, _CONVERGED = 0.8, 0.7
# With fewer hits than this, a law is not moved.
_LEAST_HITS = 4
# A cluster begins with the hits whose projection on the largest hit is past this quantile. That is
# a generous share, since in many dimensions two hits are nearly orthogonal anyway.
_FIRST_QUANTILE = 0.6
# It then takes the hits whose projection reaches this share of the way to its centre.
_NEAR_CENTRE = 0.6
# A component that contributes less than this share of what the others do is dropped.
_LEAST_PART = 1e-3
# A law is widened only if its hits' variance is this many standard errors above 1.
_CLEAR = 3
# The coordinates that a survey may hold.
_MAX_COORDINATES = 2**23
# Below this kurtosis, a few dozen plain samples already show the outcome's spread.
_HEAVY_KURTOSIS = 50
# Importance sampling is worth the noise of its weights if it cuts the fourth moment by this factor.
_WORTHWHILE = 8
# Outliers are binned by size, so many to an octave.
_BINS_IN_OCTAVE = 2
# n samples are taken to have missed the largest outliers, up to a total probability of this over n.
_UNSEEN = 2


@dataclass(frozen=True)
class Outliers:
    """The rare, large values among some samples: their sizes, largest first, and probabilities."""

    sizes: Array
    masses: Array

    def unseen(self, n: float) -> float:
        """Return what the outliers that n samples may well have missed add to the mean."""
        before = self.masses.cumsum() - self.masses
        return float(self.sizes @ np.clip(_UNSEEN / n - before, 0, self.masses))

    def beyond(self, size: float) -> tuple[float, float]:
        """Return the probability of the outliers above a size, and what they add to the mean."""
        masses = self.masses * (self.sizes > size)
        return float(masses.sum()), float(self.sizes @ masses)


@dataclass(frozen=True)
class Survey:
    """Weighted points that cover a function's bulk and its rare outcomes."""

    points: Array
    values: Array
    # How much each value matters; zero where it was not finite.
    sizes: Array
    # They sum to about 1, under the standard normal law.
    weights: Array
    # The law that the survey began with, and its mixture with the fitted components, if any.
    base: Mixture
    law: Mixture | None
    # A half-space of this probability would have been hit with 95% confidence.
    reach: float

    def moment(self, power: int, law: Mixture | None = None) -> float:
        """Return a moment of the weighted sizes under a law, in units of the largest size."""
        relative = self.sizes / (self.sizes.max() or 1)
        ratio = (law or self.base).weights(self.points)
        return float(self.weights @ (relative**power * ratio ** (power - 1)))

    def is_heavy(self) -> bool:
        """Say whether samples of the base law are heavy-tailed."""
        return self.moment(4) > _HEAVY_KURTOSIS * self.moment(2) ** 2

    def law_pays(self) -> bool:
        """Say whether the base law's samples are heavy-tailed, and the new law's far less so."""
        if self.law is None:
            return False
        return self.is_heavy() and _WORTHWHILE * self.moment(4, self.law) < self.moment(4)

    def outliers(self, law: Mixture | None = None) -> Outliers | None:
        """Return the outliers among the weighted sizes that a law draws; by default, `base`."""
        ratio = (law or self.base).weights(self.points)
        sizes = self.sizes * ratio
        rare = sizes > _OUTLIER * self.sizes.max() * math.sqrt(self.moment(2, law))
        rare &= self.weights > 0
        if not rare.any():
            return None
        sizes, masses = sizes[rare], self.weights[rare] / ratio[rare]
        _, bins = np.unique(
            np.floor(_BINS_IN_OCTAVE * np.log2(sizes.max() / sizes)), return_inverse=True
        )
        total = np.bincount(bins, masses)
        return Outliers(np.bincount(bins, masses * sizes) / total, total)


@dataclass
class _Draws:
    """All the points evaluated so far, and the laws that they came from."""

    evaluate: Callable[[Array], Array]
    size_of: Callable[[Array], Array]
    key: int
    laws: list[Mixture] = field(default_factory=list)
    batches: list[tuple[Array, Array, Array]] = field(default_factory=list)

    def draw(self, law: Mixture, n: int) -> tuple[Array, Array, Array]:
        """Evaluate n points of a law. Return them, their sizes and their weights."""
        dim, seed = law.means.shape[1] + 1, streams.address(self.key, len(self.laws))
        x, weights = law.draw(
            (Sobol() if dim <= Sobol.max_dim else IID()).normal(1, n, dim, seed=seed)[0]
        )
        values = self.evaluate(x)
        with np.errstate(all="ignore"):
            sizes = self.size_of(values)
        sizes = np.where(np.isfinite(values) & np.isfinite(sizes), sizes, 0)
        self.laws.append(law)
        self.batches.append((x, values, sizes))
        return x, sizes, weights

    def pooled(self, base: Mixture, law: Mixture | None, reach: float) -> Survey:
        """Weight every point as a draw from the mixture of all the laws."""
        x, values, sizes = map(np.concatenate, zip(*self.batches, strict=True))
        weights = blend(self.laws, [len(batch[0]) for batch in self.batches]).weights(x) / len(x)
        return Survey(x, values, sizes, weights, base, law, reach)


def survey(
    evaluate: Callable[[Array], Array],
    size_of: Callable[[Array], Array],
    base: Mixture,
    n: int,
    key: int,
    negligible: Callable[[float], float],
    affords: Callable[[int], bool] = lambda n: True,
    polish: bool = False,
) -> Survey:
    """Find where a function has outcomes that samples of the law `base` would seldom meet.

    Parameters
    ----------
    evaluate : callable
        Maps points (n, dim) to values (n,). Its first call gets points of `base`. Far out, a value
        may be NaN.
    size_of : callable
        Maps values to how much each matters, such as its distance from the usual one.
    base : Mixture
        It must include the standard normal law.
    n : int
        The number of stretched points, a power of two. Other steps take a half or a quarter of it.
    key : int
        Addresses the points.
    negligible : callable
        Maps the sizes' root mean square to a part of their mean that would not matter.
    affords : callable, optional
        Says whether so many more points may be evaluated.
    polish : bool
        Whether to spend n more points on each component's direction, which matters to QMC.
    """
    dim, draws = base.means.shape[1], _Draws(evaluate, size_of, key)
    n = min(n, floor_power_of_two(_MAX_COORDINATES / dim))
    draws.draw(base, n // 2)
    far, far_sizes, _ = draws.draw(isotropic_law(np.zeros(dim), STRETCH), n)
    # A half-space that 3 of the n points hit on average is hit at least once with 95% confidence.
    reach = float(ndtr(STRETCH * ndtri(min(3 / n, 0.5))))
    components: list[tuple[Mixture, float]] = []
    law, open_, misses = base, far_sizes > 0, 0
    while len(components) < _MAX_COMPONENTS and misses < _MAX_MISSES:
        found = draws.pooled(base, law, reach)
        typical = found.sizes.max() * math.sqrt(found.moment(2, law))
        cut, weighted = _OUTLIER * typical, far_sizes * law.weights(far)
        if not (hits := np.flatnonzero(open_ & (weighted > cut))).size or not affords(n // 2):
            break
        hits = hits[np.argsort(-weighted[hits], kind="stable")]
        members = hits[_cluster(far[hits])]
        component, part = _cross_entropy(
            draws, law, cut, _first_guess(far[members]), n // 4, affords
        )
        open_[members] = False
        if part > max(negligible(typical), _LEAST_PART * sum(part for _, part in components)):
            if polish and dim > 1:
                component = _cross_entropy(draws, law, cut, component, n, affords, steps=1)[0]
            components, misses = [*components, (component, part)], 0
            # Half the mass stays with the base. The rest goes by the square root of each
            # component's contribution, so that small ones still get points.
            shares = np.sqrt([part for _, part in components])
            law = blend(
                [base, *(component for component, _ in components)], [shares.sum(), *shares]
            )
        else:
            misses += 1
    return draws.pooled(base, law if components else None, reach)


def _cluster(hits: Array) -> Array:
    """Mark the cluster of hits that lie in about the same direction as the first."""
    along = hits @ hits[0]
    members = (along > 0) & (along >= np.quantile(along, _FIRST_QUANTILE))
    for _ in range(_CLUSTER_ROUNDS):
        centre = hits[members].mean(axis=0)
        members = hits @ centre >= _NEAR_CENTRE * centre @ centre
    return members


def _first_guess(hits: Array) -> Mixture:
    """Return a law at the centre of some stretched hits."""
    centre = hits.mean(axis=0)
    # With very few hits no coordinate is significant, and shrinking would lose the direction.
    return isotropic_law(
        _denoised(centre, STRETCH**2 / len(hits)) if len(hits) >= _LEAST_HITS else centre
    )


def _cross_entropy(
    draws: _Draws,
    law: Mixture,
    cut: float,
    component: Mixture,
    n: int,
    affords: Callable[[int], bool],
    steps: int = _MAX_STEPS,
) -> tuple[Mixture, float]:
    """Fit a component to the outliers near it. Return it, and their contribution to the mean."""
    part = 0.0
    for step in range(steps):
        if not affords(n):
            break
        x, sizes, weights = draws.draw(component, n)
        weights = np.minimum(weights, 1e100) * sizes * (sizes * law.weights(x) > cut)
        if (met := weights > 0).sum() < _LEAST_HITS:
            if step or steps == 1:
                break
            # The hits may surround the origin, or lie in a thin region.
            component = isotropic_law(component.means[0], STRETCH)
            continue
        part = float(weights.mean())
        component, power = _fitted(x[met], weights[met] / weights.max())
        if step and power > _CONVERGED:
            break
    return component, part


def _fitted(x: Array, weights: Array) -> tuple[Mixture, float]:
    """Return the isotropic normal fitted to weighted hits, and the weights' tempering power."""
    power = 1.0
    while (size := effective_size(weights**power)) < _EFFECTIVE_SHARE * len(x):
        power *= _TEMPERING
    share = weights**power / (weights**power).sum()
    mean = share @ x
    variance = float(share @ ((x - mean) ** 2).mean(axis=1))
    wide = variance > 1 + _CLEAR * math.sqrt(2 / size / x.shape[1])
    scale = math.sqrt(variance) if wide else 1
    return isotropic_law(_denoised(mean, variance / size), scale), power


def _denoised(mean: Array, noise: float) -> Array:
    """Shrink the coordinates that noise of this variance could explain, by James–Stein's factor.

    The likelihood ratio's variance grows exponentially with the squared distance from the best
    mean, and every irrelevant coordinate adds its noise to that distance.
    """
    irrelevant = mean**2 < 2 * math.log(len(mean)) * noise
    if (excess := (irrelevant.sum() - 2) * noise) <= 0:
        return mean
    return np.where(
        irrelevant, mean * (1 - excess / max(mean[irrelevant] @ mean[irrelevant], excess)), mean
    )
