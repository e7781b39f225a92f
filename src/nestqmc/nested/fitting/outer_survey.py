"""Search the tails of the outer normals for scenarios that the run would seldom draw."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.fitting.tail_search import TailSample, Target, tail_of
from nestqmc.nested.parts.importance import fit_mixture
from nestqmc.nested.quantities import Expectation, outcomes
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.leniency import leniently
from nestqmc.nested.sampling.pilot import Pilot
from nestqmc.samplers import streams
from nestqmc.samplers.mixture import Mixture, round_law
from nestqmc.samplers.survey import Survey, survey

# No tolerance is so small a share of a sample's standard deviation.
_NEGLIGIBLE = 1e-5
# A tail that turns out this much heavier than was thought has its quantile elsewhere.
_MOVED = 1.3
# Scenarios in which f's slope and the inner noise are then looked at.
_TYPICAL = 64


@dataclass(frozen=True)
class OuterSurveyor:
    """Surveys g, with `size` inner points at each of about n points, given along the `axes`."""

    pilot: Pilot
    inner: Inner
    axes: Array | None
    size: int
    n: int

    def of_tail(
        self, sample: TailSample, target: Target, excess: bool, weighted: bool
    ) -> tuple[Survey, TailSample]:
        """Look for other ways into a tail. Return the findings, and the tail in their light.

        What matters is the `excess` over the threshold, or else being beyond it. The run is
        `weighted` if it samples a mixture fitted to the tail.
        """
        for attempt in range(2):
            tail = sample.tail
            # A tail that has moved lies off the axes, where the survey's own laws serve better.
            fits = weighted and not attempt and (tail.upper or not excess)
            base = self.fitted(sample) if fits else self._plain()

            def size_of(g: Array, c: float = tail.threshold, upper: bool = tail.upper) -> Array:
                return np.maximum(g - c, 0) if excess else 1.0 * ((g > c) == upper)

            found = self._survey(f"tail {attempt}", size_of, base)
            if not found.law_pays():
                break
            sample = tail_of(
                self.outer(found.points), found.values, found.weights, tail.upper, target
            )
            beyond = found.weights @ (
                np.isfinite(found.values) & ((found.values > tail.threshold) == tail.upper)
            )
            if target.probability is None or beyond < _MOVED * sample.tail.probability:
                break
        return found, sample

    def of_mean(self, quantity: Expectation, spread: float) -> tuple[Survey, float, float, Array]:
        """Return the findings on f(g), its usual value, its mean slope, and points that matter."""
        usual: list[float] = []

        def f(g: Array) -> Array:
            parts = np.array_split(np.nan_to_num(g), -(-len(g) // _TYPICAL))
            return np.concatenate([leniently(lambda x: outcomes(quantity, x), x) for x in parts])

        def size_of(g: Array) -> Array:
            values = f(g)
            if not usual:
                # The first points are ordinary ones, at which f must work.
                usual.append(float(np.median(outcomes(quantity, g[np.isfinite(g)]))))
            return np.abs(values - usual[0])

        found = self._survey("mean", size_of, self._plain())
        step = spread / 4 or 1.0
        slopes = np.nan_to_num(np.abs(f(found.values + step) - f(found.values - step))) / (2 * step)
        matter = found.weights * slopes * np.isfinite(found.values)
        if not matter.any():
            return found, usual[0], 0.0, self.outer(found.points[:_TYPICAL])
        chosen = np.searchsorted(
            matter.cumsum(), (np.arange(_TYPICAL) + 0.5) / _TYPICAL * matter.sum()
        )
        return found, usual[0], float(matter.sum()), self.outer(found.points[chosen])

    def fitted(self, sample: TailSample) -> Mixture:
        """Return the mixture fitted to a tail, along the axes."""
        points = sample.points if self.axes is None else sample.points @ self.axes
        return fit_mixture(points, sample.weights)

    def outer(self, x: Array) -> Array:
        """Return the outer normals of points that are given along the axes."""
        return x if self.axes is None else x @ self.axes.T

    def _plain(self) -> Mixture:
        return round_law(np.zeros(self.pilot.model.problem.outer_dim))

    def _survey(self, name: str, size_of: Callable[[Array], Array], base: Mixture) -> Survey:
        pilot, calls = self.pilot, itertools.count()

        def g(x: Array) -> Array:
            return pilot.far_means(self.inner, self.outer(x), self.size, f"{name} {next(calls)}")

        def affords(n: int) -> bool:
            return pilot.affords(n * self.inner.cost(self.size))

        key = streams.address(pilot.seed, "outer survey", name)
        return survey(g, size_of, base, self.n, key, lambda rms: _NEGLIGIBLE * rms, affords)
