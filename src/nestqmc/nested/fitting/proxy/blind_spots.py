"""Find strays: scenarios that matter to a quantity, where the proxy says that none does."""

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.nested.fitting.proxy.looks import Looks
from nestqmc.nested.fitting.proxy.misfit import Misfit
from nestqmc.nested.parts.proxy.focus import overlooked
from nestqmc.nested.parts.proxy.scenarios import Scenarios, most_at_once, weights_at
from nestqmc.nested.parts.proxy.surfaces import AnySurface
from nestqmc.nested.problem import table_of
from nestqmc.nested.quantities import Aim
from nestqmc.nested.sampling.pilot import OverBudgetError
from nestqmc.samplers.mixture import Mixture, round_law
from nestqmc.samplers.survey import reach_of, survey

# Shares of the budget: to look again at the fit's scenarios, for a survey's first points, and for
# the whole survey with what it follows up.
_RECHECK, _SURVEY, _WHOLE_SURVEY = 1 / 32, 1 / 24, 1 / 6
# A run that may stop at a tolerance rests on its surveys, which then get this many times as much,
# and at least so many stretched points, which reach outcomes of 10⁻⁸.
THOROUGH, _THOROUGH_POINTS = 6, 512
# A survey needs the first number of stretched points to see anything, and gains little past the
# second.
_SURVEY_POINTS = 64, 2048
# With what it follows up, it holds about this many times those points.
_HELD = 4
# It takes inner points until their noise is this multiple of the scale, if it can afford them.
_QUIET = 1.0
# A suspect is tried again on this many times the inner points. It must then lie this many times
# the gap between its two means from the proxy, and this many times the usual noise.
_SECOND_LOOK, _CLEAR, _ABOVE_NOISE = 2, 2, 3
# The survey looks again at up to so many suspects of a batch, on these multiples of its points.
_SUSPECTS, _FURTHER_LOOKS = 16, (2, 8)
# Strays that change a quantity by less than this share of its mass are not worth a thought.
_NEGLIGIBLE = 2e-4
# A search has lost the trail if its first hits, were they beyond a plane, would change a quantity
# by the first share, and it has accounted for under the second share of that.
_WORRYING, _ACCOUNTED = 2e-3, 0.1


@dataclass(frozen=True)
class BlindSpots:
    """Strays, as in `ProxyPlan`, with their share of a quantity and a law that samples them."""

    strays: Array
    share: float = 0.0
    places: Mixture | None = None
    # An outcome of this probability beyond some plane would have been met.
    reach: float = 1.0
    # The scenarios of the true law that a survey looked at.
    plain: int = 0


@dataclass(frozen=True)
class Search:
    """A fitted proxy, and what its misses are judged by."""

    looks: Looks
    surface: AnySurface
    quantities: Sequence[Aim]
    misfit: Misfit

    def among(self, fitted: Scenarios, means: Array, budget: float, reach: float) -> BlindSpots:
        """Look only among the fit's scenarios, given two means in each."""
        return _unless_negligible(
            replace(self._among(fitted, means, _RECHECK * budget), reach=reach)
        )

    def everywhere(
        self, fitted: Scenarios, means: Array, budget: float, thorough: bool
    ) -> BlindSpots:
        """Look among the fit's scenarios, and then far out."""
        near = self._among(fitted, means, _RECHECK * budget)
        if thorough or len(self.surface.direction) > 1:
            far = self._in_tails(
                budget * (THOROUGH if thorough else 1),
                _THOROUGH_POINTS if thorough else _SURVEY_POINTS[0],
            )
        else:
            # On a line, the fit's own scenarios reach nearly as far as a survey's.
            far = BlindSpots(np.empty(0), reach=float(ndtr(max(fitted.y.min(), -fitted.y.max()))))
        worst = (
            replace(near, reach=far.reach, plain=far.plain) if near.share > 2 * far.share else far
        )
        return _unless_negligible(worst)

    def _missed(self, h: Array, g: Array) -> Array:
        pairs = zip(self.quantities, self.misfit.foci, strict=True)
        return np.max([overlooked(quantity, focus, h, g) for quantity, focus in pairs], axis=0)

    def _confirmed(self, h: Array, a: Array, b: Array, size: int) -> Array:
        """Return g where two means agree that the proxy is far out, and else h."""
        # Of the two, the one nearer to the proxy is the one to believe.
        g = np.median([h, a, b], axis=0)
        noise = min(x.noise for x in self.misfit.foci) * self._noise_factor(size)
        return np.where(
            np.abs(g - h) > np.maximum(_CLEAR * np.abs(a - b), _ABOVE_NOISE * noise), g, h
        )

    def _noise_factor(self, size: int) -> float:
        return (self.misfit.size / size) ** (self.misfit.rate / 2)

    def _among(self, fitted: Scenarios, means: Array, share: float) -> BlindSpots:
        h, size = self.surface(fitted.y), _SECOND_LOOK * self.misfit.size
        harm = fitted.weights * self._missed(h, np.median([h, *means], axis=0))
        suspects = np.argsort(-harm, kind="stable")[: np.count_nonzero(harm)]
        rows = suspects[: int(share / (2 * self.looks.inner.cost(size)))]
        if not rows.size:
            return BlindSpots(np.empty(0))
        again = fitted.take(rows)
        a, b = self.looks.twice(again, size, "strays")[..., 0]
        g = self._confirmed(h[rows], a, b, size)
        # Those that were not looked at again are taken to be like those that were.
        weights = again.weights * fitted.weights[suspects].sum() / again.weights.sum()
        return self._spots(weights, h[rows], g, len(h) * again.weights)

    def _in_tails(self, budget: float, fewest: int) -> BlindSpots:
        looks, pilot, direction = self.looks, self.looks.pilot, self.surface.direction
        loudest = max(x.noise / x.bend() for x in self.misfit.foci)
        size, room = looks.inner.least, min(_SURVEY * budget, (pilot.budget - pilot.cost) / 4)
        while (
            loudest * self._noise_factor(size) > _QUIET
            and 2 * size * max(fewest, 4 * _SURVEY_POINTS[0]) <= room
        ):
            size *= 2
        most = most_at_once(_HELD * len(direction), _SURVEY_POINTS[1])
        n = max(min(room / looks.inner.cost(size), most), fewest)
        if table_of(pilot.model.problem) or 2 * n * looks.inner.cost(size) > _WHOLE_SURVEY * budget:
            return BlindSpots(np.empty(0))
        seen: list[Array] = []
        names = (f"blind spots {k}" for k in itertools.count())

        def evaluate(y: Array) -> Array:
            h, g = self.surface(y), pilot.far_means(looks.inner, y, size, next(names))
            g = np.where(np.isfinite(g), g, h)
            for factor in _FURTHER_LOOKS:
                with contextlib.suppress(OverBudgetError):
                    g = self._looked_again(y, h, g, factor * size, next(names))
            seen.append(np.array([h, g]))
            return self._missed(h, g)

        def affords(count: int) -> bool:
            return pilot.affords(count * looks.inner.cost(size))

        base, key = round_law(np.zeros(len(direction))), looks.key("blind spots")
        try:
            with pilot.limited(_WHOLE_SURVEY * budget):
                found = survey(
                    evaluate,
                    np.abs,
                    base,
                    floor_power_of_two(n),
                    key,
                    lambda _: _NEGLIGIBLE,
                    affords,
                )
        except OverBudgetError:
            return BlindSpots(np.empty(0))
        places = found.law and found.law.without_first()
        h, g = np.hstack(seen)
        spots = self._spots(found.weights, h, g, weights_at(found.points, direction, places))
        # The second batch is the stretched one. A few hits there may be too few to follow.
        hits = self._missed(*seen[1])
        guess = reach_of(len(hits), int(np.count_nonzero(hits))) * hits.max()
        lost = guess > max(_WORRYING, spots.share / _ACCOUNTED)
        return replace(
            spots, places=places, reach=1.0 if lost else found.reach, plain=seen[0].shape[1]
        )

    def _looked_again(self, y: Array, h: Array, g: Array, size: int, name: str) -> Array:
        """Return g without the suspects that were only noise. The plainest stand for the rest."""
        suspects = np.flatnonzero(self._missed(h, g))
        rows = suspects[np.argsort(-np.abs(g - h)[suspects], kind="stable")[:_SUSPECTS]]
        if not rows.size:
            return g
        again, g = self.looks.pilot.far_means(self.looks.inner, y[rows], size, name), g.copy()
        again = self._confirmed(
            h[rows], np.where(np.isfinite(again), again, h[rows]), g[rows], size
        )
        if 2 * np.count_nonzero(self._missed(h[rows], again)) < len(rows):
            g[suspects] = h[suspects]
        g[rows] = again
        return g

    def _spots(self, weights: Array, h: Array, g: Array, rarity: Array) -> BlindSpots:
        harm = weights * self._missed(h, g)
        return BlindSpots(np.column_stack([weights, h, g, rarity])[harm > 0], float(harm.sum()))


def _unless_negligible(spots: BlindSpots) -> BlindSpots:
    return (
        spots
        if spots.share > _NEGLIGIBLE
        else replace(spots, strays=np.empty(0), share=0.0, places=None)
    )
