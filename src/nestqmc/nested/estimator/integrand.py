"""Any problem's X in one shape: some outputs, on each of some time grids, and their means."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array, Keys
from nestqmc.nested.adapters import takes_one_row, takes_seeds
from nestqmc.nested.problem import NestedProblem, is_exact, losses
from nestqmc.nested.sampling.grids import OnGrid, finest_grid
from nestqmc.nested.sampling.inner import LARGEST_LOSS, LEAST_LOGGED, finite_logs, log_means
from nestqmc.nested.sampling.links import reads_outputs, total
from nestqmc.nested.sampling.model import Form, VettedProblem
from nestqmc.nested.sampling.peaks import PeakInner
from nestqmc.nested.shortcut import Approximation, shortcut_of
from nestqmc.samplers import IID, Sobol
from nestqmc.samplers.base import point_sets

# The proxy and the inner sampler serve so many steps of a Brownian bridge, which hold nearly all of
# a path's variance, as far as the second number of normals allows.
_LEADING_STEPS, _LEADING_NORMALS = 16, 128
# A path is sampled on the first grid and on at least so many finer ones, to show the bias falling.
_FEWEST_REFINEMENTS = 2
# The jackknife of a logarithm, and the check of its bias, each halve a set of points.
_FEWEST_LOGGED = 4
# A model's own approximation of all of g already knows the tails, so its runs start this small.
_APPROXIMATED_UNIT = 1 / 16

# Returns which evaluations are far out in the tails, where the model may fail.
Far = Callable[[], Array | bool]


@dataclass(frozen=True)
class Integrand:
    """A problem, what a pilot found of its grids and peaks, and its own approximation if any.

    If it is `summed`, its one output is the sum of the problem's. Up to `spare` samples of a call
    may fail anywhere. Any values that are `told` take the place of a call of the loss.
    """

    problem: NestedProblem
    form: Form
    approximation: Approximation | None = None
    summed: bool = False
    spare: float = 0
    told: Array | None = None

    @property
    def exact(self) -> bool:
        """Whether one evaluation gives g. A round's two means are then that same value."""
        return is_exact(self.problem)

    @property
    def takes_normals(self) -> bool:
        """Whether the loss gets the inner normals themselves."""
        return not (self.exact or takes_seeds(self.problem))

    @property
    def outputs(self) -> int:
        """The length of X."""
        return 1 if self.summed else self.problem.outputs or 1

    @property
    def dim(self) -> int:
        """The normals that the inner sampler draws. A path's finer detail is pseudo-random."""
        dim = self.problem.inner_dim
        if self.problem.steps:
            return dim * max(min(_LEADING_NORMALS // dim, _LEADING_STEPS), 1)
        return max(dim, 1) + bool(self.form.peaks)

    @property
    def proxy_dim(self) -> int:
        """The inner normals that the proxy sees. A logarithm's mean has no control variate."""
        return self.dim if self.takes_normals and not self.problem.log else 0

    @property
    def unit(self) -> float:
        """About what it costs to learn as much as one evaluation of a plain loss tells."""
        if self.approximation and self.approximation.whole:
            return _APPROXIMATED_UNIT
        return self.form.unit(self.problem) * math.sqrt(1 + self._setup)

    @property
    def _peak_search(self) -> int:
        """The evaluations that find a scenario's peaks."""
        return self.form.peaks.evaluations * self.outputs if self.form.peaks else 0

    @property
    def _setup(self) -> float:
        """The problem's cost of a scenario, in inner points of the cheapest round."""
        return self.problem.scenario_cost / self.price(self.grids[0])

    @property
    def least_size(self) -> int:
        """The fewest inner points that a round gives a scenario."""
        least = (
            2 if not self.problem.log else max(_FEWEST_LOGGED, self.form.least, self._peak_search)
        )
        # Fewer points than these would save little beside the scenario's own cost.
        return floor_power_of_two(least if self.exact else max(least, self._setup / 2))

    @property
    def grids(self) -> range:
        """The time grids that a round may end on. Grid j has 2ʲ times the first one's steps."""
        if not (grids := self.form.grids):
            return range(1)
        last = finest_grid(self.problem, grids.steps)
        return range(min(_FEWEST_REFINEMENTS, last), last + 1)

    def steps(self, grid: int) -> int:
        """Return the cost of an evaluation on one grid."""
        return self.form.grids.steps << grid if self.form.grids else 1

    def price(self, grid: int) -> int:
        """Return the cost of an inner point, which is evaluated on all the grids up to one."""
        return sum(self.steps(j) for j in range(grid + 1))

    def points(self, size: Any) -> Any:
        """Return the evaluations in inner sets of some sizes."""
        return size // 2 if self.exact else size

    def scenario_price(self, size: Any, grid: int) -> Any:
        """Return the cost of a round's scenario, for some inner sizes."""
        points = self.points(size) + self._peak_search
        return points * self.price(grid) + self.problem.scenario_cost

    @property
    def row_points(self) -> int:
        """The evaluations behind one of the values that `singles` returns."""
        return self.least_size if self.problem.log else 1

    @property
    def row_price(self) -> float:
        """The cost of one such value."""
        points = self.row_points + self._peak_search
        return points * self.steps(self.grids[0]) + self.problem.scenario_cost

    def single_normals(self, z: Array, keys: Keys) -> Array:
        """Return the normals (n, m, dim) of a search's rows, given those that the proxy sees."""
        if self.proxy_dim:
            return z.T.astype(float, order="C").T[:, None]
        sampler = Sobol() if self.dim <= Sobol.max_dim else IID()
        return point_sets(sampler, keys, 0, self.row_points, self.dim)

    def singles(self, s: Array, z: Array, keys: Keys, far: Far) -> tuple[Array, str]:
        """Return one rough value of g in each scenario, (n, outputs), as `samples` does.

        It is X at the normals z, (n, `proxy_dim`), or the logarithm of a small mean.
        """
        values, failure = self.samples(s, self.single_normals(z, keys), keys, self.grids[:1], far)
        if self.problem.log:
            return self.pairs(values[0], 1).mean(axis=(1, 2)), failure
        return values[0, :, 0], failure

    def inputs(self, z: Array) -> Array:
        """Return what the loss gets of some normals (n, m, dim)."""
        return z[:, :1, :0] if self.exact else z

    def samples(
        self, s: Array, z: Array, keys: Keys, grids: Sequence[int], far: Far
    ) -> tuple[Array, str]:
        """Return X, (grids, n, m, outputs), at normals (n, m, dim). `keys` address any others.

        Samples that fail where that is allowed are NaN, and the first one's cause is returned too.
        """
        if not self.problem.steps:
            values, failure = self._checked(s, self.inputs(z), far)
            return (values.repeat(z.shape[1], axis=1) if self.exact else values)[None], failure
        count = self.steps(grids[-1]) * self.problem.inner_dim
        bridge = np.empty((count, *z.shape[:2]))
        bridge[: self.dim] = z.transpose(2, 0, 1)[:count]
        if count > self.dim:
            rest = point_sets(IID(), keys, 0, z.shape[1], count - self.dim)
            bridge[self.dim :] = rest.transpose(2, 0, 1)
        found = []
        for steps in map(self.steps, grids):
            leading = bridge[: steps * self.problem.inner_dim].transpose(1, 2, 0)
            found.append(self._checked(s, OnGrid(self.problem, steps).increments(leading), far))
        return np.array([x for x, _ in found]), next((x for _, x in found if x), "")

    def pairs(self, values: Array, count: int) -> Array:
        """Return two estimates of g, (n, count, 2, outputs), from each of some blocks of samples.

        `values`, of shape (n, m, outputs), are two independent sets. Each is cut into the blocks.
        """
        n, size = len(values), values.shape[1] // (2 * count)
        blocks = values.reshape(n, 2, count, size, -1).transpose(0, 2, 1, 4, 3)
        if not self.problem.log:
            return blocks.mean(axis=4)
        halves = log_means(np.ascontiguousarray(blocks).reshape(-1, size)).reshape(blocks.shape[:4])
        with np.errstate(invalid="ignore"):
            whole = np.logaddexp(halves[:, :, :1], halves[:, :, 1:]) - math.log(2)
        least = max(self.form.least, LEAST_LOGGED)
        halves = finite_logs(halves, self.form.height, size, least)
        whole = finite_logs(whole, self.form.height, 2 * size, least)
        # The jackknife: the logarithm of a mean is too low by about half its relative variance.
        return halves + 2 * (whole - halves.mean(axis=2, keepdims=True))

    def _checked(self, s: Array, z: Array, far: Far) -> tuple[Array, str]:
        errors: list[str] = []
        with np.errstate(all="ignore"):
            values = self._attempted(s, z, errors)
            values = total(values)[..., None] if self.summed else values
        sizes = np.maximum(values, 0) if self.problem.log else np.abs(values)
        if not (failed := ~(sizes.max(axis=2) <= LARGEST_LOSS)).any():
            return values, errors[0] if errors else ""
        fatal = failed & np.logical_not(far())
        row, point = np.argwhere(fatal if fatal.any() else failed)[0]
        failure: Exception = _checks.not_finite("loss", s=s[row], z=z[row, point])
        if np.isfinite(sizes[row, point]).all():
            failure = ValueError(
                f"loss returned values past the limit of {LARGEST_LOSS:g}; rescale it"
            )
        if fatal.any() and not self.spare:
            raise failure
        return np.where(failed[..., None], np.nan, values), errors[-1] if errors else str(failure)

    def _attempted(self, s: Array, z: Array, errors: list[str]) -> Array:
        """Return X, (n, m, outputs). If samples may fail, those that raise are found and are NaN.

        `errors` gains the causes. A call that raises is made again in parts.
        """
        n, m = z.shape[:2]
        if n * m == 1 or not (self.spare and takes_one_row(self.problem) and self.told is None):
            try:
                # A loss may work on z in place, and then raise.
                return (
                    self._loss(s, z.copy("K") if self.spare else z).astype(float).reshape(n, m, -1)
                )
            except CancelledError:
                raise
            except Exception as error:
                inputs = _checks.shown(s=s, z=z)
                if not self.spare or (n * m == 1 and len(errors) >= self.spare):
                    error.add_note(f"It arose in a call of loss{inputs}")
                    raise
                if n * m == 1 or not errors:
                    errors.append(f"loss raised {error!r}{inputs}")
            if n * m == 1:
                return np.full((1, 1, self.problem.outputs or 1), np.nan)
        # So many parts make the least work if one sample is at fault.
        parts = np.array_split(np.arange(n if n > 1 else m), math.isqrt(n if n > 1 else m) + 1)
        if n > 1:
            return np.vstack([self._attempted(s[k], z[k], errors) for k in parts])
        return np.hstack([self._attempted(s, z[:, k], errors) for k in parts])

    def _loss(self, s: Array, z: Array) -> Array:
        if self.told is not None:
            return self.told
        if not self.form.peaks:
            return losses(self.problem, s, z, finite=False)
        inner = VettedProblem(self.problem, form=self.form).inner(IID())
        assert isinstance(inner, PeakInner)
        return inner.weighted_logs(s, z.transpose(2, 0, 1), len(s))


def integrand_of(problem: NestedProblem, quantities: Sequence[object], form: Form) -> Integrand:
    """Return as much of a problem, or of its shortcut, as some quantities need."""
    if form.shortcut and (quick := shortcut_of(problem)):
        return Integrand(quick.problem, form, quick.approximation)
    whole = problem.log or any(reads_outputs(problem, x) for x in quantities)
    return Integrand(problem, form, summed=bool(problem.outputs) and not whole)
