"""Importance sampling of the inner points, for defaults, large claims and skewed payoffs."""

import contextlib
import functools
import zlib
from dataclasses import dataclass, fields, replace

import numpy as np

from nestqmc._types import Array, Keys
from nestqmc.execution.pieces import spread
from nestqmc.nested.problem import FARTHEST, NestedProblem, losses, output_shape
from nestqmc.nested.sampling.inner import LARGEST_LOSS, Inner, nan_on_error
from nestqmc.nested.sampling.pilot import Pilot
from nestqmc.samplers import IID, streams
from nestqmc.samplers.base import point_sets
from nestqmc.samplers.mixture import Mixture, isotropic_law
from nestqmc.samplers.reflections import Rotation
from nestqmc.samplers.survey import STRETCH, Outliers, Survey, survey

# The anchor is the inner point, of so many candidates, whose X is most typical in so many
# scenarios.
_CANDIDATES, _TEST_SCENARIOS = 15, 8
# A search with fewer points than the first number can afford only the second number of each.
_SMALL_SEARCH, _FEW = 256, 5
# A contribution to the mean below this share of the inner noise is below any tolerance.
_NEGLIGIBLE = 1e-5
# A weighted mean also evaluates the anchor. With this many points, that adds little cost.
_LEAST_SIZE = 8
# A ratio of two values of X is cut off here, in its logarithm, so that its powers stay finite.
_LARGEST_LOG = 100
# The `Survey.reach` to report under a search for peaks, which guarantees nothing about rare
# outcomes that the gradient does not lead to.
_PEAK_SEARCH_REACH = 0.5


@dataclass(frozen=True)
class InnerImportance:
    """Importance sampling of the inner points, where a few of them carry much of the mean.

    A pilot searches the tails of the inner normals for rare, large values of X. Half the points
    then come from normal laws placed there, and half from the true one, so no weight exceeds 2.
    Each inner mean takes one more evaluation. If the pilot finds nothing, the part does nothing.

    For a log mean whose X is a narrow peak, the laws are instead fitted in each scenario, by a
    Newton search whose evaluations count in the cost.
    """


@dataclass(frozen=True)
class InnerLaw:
    """The inner importance density, and the anchor: a fixed point at which X is typical."""

    mixture: Mixture
    anchor: Array


@dataclass(frozen=True, kw_only=True)
class WeightedInner(Inner):
    """Inner sampling whose samples are X₀ + w·(X − X₀), where X₀ is X at the anchor.

    The weight w is the likelihood ratio, so X₀ acts as a control variate. For a log mean X₀ is
    zero, since a sample could otherwise be negative.
    """

    law: InnerLaw

    def rotated(self, rotation: Rotation) -> "WeightedInner":
        """Return the same in rotated coordinates. An isotropic law needs only its mean rotated."""
        mixture = replace(self.law.mixture, means=self.law.mixture.means @ rotation)
        law = InnerLaw(mixture, self.law.anchor @ rotation)
        return replace(super().rotated(rotation), law=law)  # type: ignore[call-arg, return-value]

    def extended(self, dim: int) -> "WeightedInner":
        """Return the same with further normals, whose law is the true one."""
        law = InnerLaw(self.law.mixture.padded(dim), np.pad(self.law.anchor, (0, dim - self.dim)))
        return replace(self, dim=dim, law=law)

    @property
    def least(self) -> int:
        """The fewest points that make a useful mean."""
        return max(super().least, _LEAST_SIZE)

    @property
    def overhead(self) -> int:
        """The anchor's evaluation."""
        return 1

    def _law(self) -> str:
        return str(zlib.crc32(self.law.mixture.means.tobytes()))

    def _shocks(self, keys: Keys, start: int, m: int) -> Array:
        """Return the shocks with the anchor's as a last point, and the weights as a last row."""
        n, dim = len(keys), self.dim
        normals = point_sets(self.sampler, keys, start, m, dim + 1)
        x, weights = self.law.mixture.draw(normals.reshape(n * m, -1))
        z = np.empty((dim, n, m + 1), self.dtype)
        z[..., :m], z[..., m] = x.T.reshape(dim, n, m), self.law.anchor[:, None]
        shocks = self._shocks_of(z.transpose(1, 2, 0))
        if not self._compiled:
            np.clip(shocks, -FARTHEST, FARTHEST, out=shocks)
        out = np.zeros((len(shocks) + 1, n, m + 1), shocks.dtype)
        out[:-1], out[-1, :, :m] = shocks, weights.reshape(n, m)
        return out

    def _samples(self, s: Array, shocks: Array, call: int) -> Array:
        x = super()._samples(s, shocks[:-1], call)
        usual = x[:, -1:].astype(float)
        weights = shocks[-1, :, :-1].reshape(len(x), -1, *[1] * len(self.each))
        with np.errstate(all="ignore"):
            return (
                x[:, :-1] + np.log(weights) if self.log else usual + weights * (x[:, :-1] - usual)
            )


def weighted(inner: Inner, law: InnerLaw | None) -> Inner:
    """Return unrotated inner sampling under a law, if there is one."""
    if law is None:
        return inner
    settings = {part.name: getattr(inner, part.name) for part in fields(Inner)}
    return WeightedInner(**settings, law=law)


@dataclass(frozen=True)
class InnerFindings:
    """A survey of the inner tails, and the law to sample them by, if one is worth it."""

    survey: Survey
    law: InnerLaw | None

    def outliers(self, law: InnerLaw | None) -> Outliers | None:
        """Return the outliers that matter among the samples of a law, or of the true one."""
        if law is None and not self.survey.is_heavy():
            return None
        return self.survey.outliers(law.mixture if law else None)


def find_inner(pilot: Pilot, y: Array, n: int, name: str, far: bool = False) -> InnerFindings:
    """Search the inner tails with about n points, in the scenarios at y.

    With `far`, half the points use the scenarios at scaled-up y, since a rare outcome may need
    extreme outer and inner normals together.
    """
    problem, key = pilot.model.problem, streams.address(pilot.seed, "inner survey", name)
    base = isotropic_law(np.zeros(problem.inner_dim))
    if pilot.model.form.peaks:
        # Each scenario has laws of its own, so there is none to find for them all.
        empty = Survey(base.means, *np.zeros((3, 1)), base, None, _PEAK_SEARCH_REACH)  # type: ignore[call-arg, arg-type]
        return InnerFindings(empty, None)
    s, gains = pilot.model.outer().scenarios(y), pilot.model.form.gains
    # A likelihood is a narrow peak in any far scenario, which is no rare outcome.
    if far and not problem.log:
        with contextlib.suppress(ValueError, ArithmeticError), np.errstate(all="ignore"):
            s = np.concatenate([s, pilot.model.outer().scenarios(STRETCH * y)])

    def at(rows: Array, z: Array, lenient: bool = False) -> Array:
        pilot.spend(len(z))
        function = functools.partial(_at_one_point, problem, s, lenient)
        size = min(pilot.model.loss_calls.rows(len(z)), pilot.model.inner(IID()).tile)
        x = spread(function, (rows, z), size, 1, lambda: name).reshape(len(z), -1)
        return np.maximum(x, -LARGEST_LOSS) if problem.log else x

    tried, tested = (_FEW, _FEW) if n < _SMALL_SEARCH else (_CANDIDATES, _TEST_SCENARIOS)
    candidates = IID().normal(1, tried, problem.inner_dim, seed=key)[0]
    test_rows = np.repeat(np.arange(tested) % len(s), tried)
    x = at(test_rows, np.tile(candidates, (tested, 1))).reshape(tested, tried, -1)
    # For a log mean, differences are relative to the anchor's X, which must then not be tiny.
    ordinary = np.quantile(x, 0.75, axis=1) if problem.log else np.median(x, axis=1)
    anchor = candidates[np.abs(x - ordinary[:, None]).sum(axis=2).sum(axis=0).argmin()]
    usual = at(np.arange(len(s)), np.tile(anchor, (len(s), 1)), lenient=True)
    # The points are in an order that is far from random, and must not line up with the scenarios.
    order = streams.keys(key, n) % np.uint64(len(s))
    scenario_rows: list[Array] = []

    def differences(z: Array) -> Array:
        rows = order[: len(z)].astype(int)
        scenario_rows.append(rows)
        gaps = at(rows, np.clip(z, -FARTHEST, FARTHEST), lenient=True) - usual[rows]
        # Differences at the level of rounding error are ignored.
        gaps *= np.abs(gaps) > 64 * np.spacing(np.abs(usual[rows]))
        if problem.log:
            gaps = np.expm1(np.minimum(gaps, _LARGEST_LOG)) * (usual[rows] > -LARGEST_LOSS)
        gaps *= 1 if gains is None else gains
        # Of several outputs, the one with the largest difference is used.
        return gaps[np.arange(len(z)), np.abs(gaps).argmax(axis=1)]

    found = survey(
        differences, np.abs, base, n, key, lambda rms: _NEGLIGIBLE * rms, pilot.affords, True
    )
    if problem.log:
        found = _over_own_means(found, np.concatenate(scenario_rows), len(s))
    law = InnerLaw(found.law, anchor) if found.law and found.law_pays() else None
    return InnerFindings(found, law)


def _over_own_means(found: Survey, scenario_rows: Array, scenarios: int) -> Survey:
    """Make the differences relative to each scenario's mean of X, and not to the anchor's X."""
    means = 1 + scenarios * np.bincount(scenario_rows, found.weights * np.nan_to_num(found.values))
    scales = np.maximum(means, 1)[scenario_rows]
    return replace(found, values=found.values / scales, sizes=found.sizes / scales)


def _at_one_point(
    problem: NestedProblem, s: Array, lenient: bool, rows: tuple[Array, ...]
) -> Array:
    def once(z: Array) -> Array:
        x = losses(problem, s[rows[0]], z[:, None].copy(), checked=not lenient)
        return np.array(x, float).reshape(len(z), *each)

    each = output_shape(problem)
    return nan_on_error(once, rows[1], shape=each) if lenient else once(rows[1])
