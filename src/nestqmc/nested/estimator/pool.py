"""Scenarios that cost no evaluations: their features, the pool of them, and draws from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nestqmc._checks import NotFiniteError, shown
from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.nested.estimator.density import Density, is_far
from nestqmc.nested.estimator.integrand import Integrand
from nestqmc.nested.problem import FARTHEST, NestedProblem, scenarios, table_of
from nestqmc.samplers import Sampler, Sobol, streams
from nestqmc.samplers.base import most_points, point_sets

# Independent randomisations, whose spread is the error bar. Fewer would make it unsteady, and
# more would each be a poorer net.
REPLICATES = 16
# Features in one block of scenarios.
_BLOCK = 2**18


def _scenarios(problem: NestedProblem, y: Array) -> tuple[Array, Array, str]:
    """Return points, their scenarios, and any failure. The origin replaces far points that fail."""
    try:
        with np.errstate(all="ignore"):
            # A function that squeezes its input fails on a single row.
            return y, scenarios(problem, y if len(y) > 1 else y[[0, 0]])[: len(y)], ""
    except Exception as error:
        if not (far := is_far(y)).any():
            error.add_note(f"It arose in a call of scenario{shown(y=y)}")
            raise
        failure = str(error) if isinstance(error, NotFiniteError) else f"scenario raised {error!r}"
        if len(far) == 1:
            return *_scenarios(problem, 0 * y)[:2], failure
        points, s, failures = zip(
            *(_scenarios(problem, x) for x in np.array_split(y, 2)), strict=True
        )
        if not any(failures):
            # It did not come again, so the tails were not its cause.
            raise
    return np.concatenate(points), np.concatenate(s), failures[0] or failures[1]


def scenarios_at(problem: NestedProblem, y: Array) -> tuple[Array, Array, str]:
    """Return the scenarios for outer normals or for a table's row numbers, as `_scenarios` does."""
    table = table_of(problem)
    return (y, table.rows[y[:, 0]], "") if table else _scenarios(problem, y.astype(float))


def numeric_columns(s: Array) -> Array:
    """Return the columns of scenarios that hold numbers, (columns, n)."""
    parts = [s[name] for name in s.dtype.names] if s.dtype.names else [s]
    columns = [x.reshape(len(s), -1).T for x in parts if x.dtype.kind in "biuf"]
    return columns[0] if len(columns) == 1 else np.vstack([np.empty((0, len(s))), *columns])


@dataclass(frozen=True)
class Features:
    """What a proxy is fitted on: 1, the outer normals, and the scenario's standardised columns.

    A model that has an approximation of its own offers that one's columns in place of both.
    """

    # The numbers that are held for each scenario, while its features and its proxy are made.
    width: int
    normals: int
    columns: Array
    centres: Array
    scales: Array

    def __len__(self) -> int:
        return 1 + self.normals + len(self.columns)

    def __call__(self, y: Array, s: Array) -> Array:
        """Return the features, (features, n), of scenarios s that come from y."""
        x = np.empty((len(self), len(y)))
        x[0], x[1 : 1 + self.normals] = 1, y.T[: self.normals]
        if len(self.columns):
            own = x[1 + self.normals :]
            np.subtract(numeric_columns(s)[self.columns], self.centres[:, None], out=own)
            own /= self.scales[:, None]
            # The fourth powers that a fit takes of these must stay finite.
            own.clip(-1e30, 1e30, out=own)
        return x

    def to_columns(self) -> Array:
        """Return the matrix that maps features to the scenario's columns, if they hold them all."""
        if not len(self.columns):
            return np.eye(len(self))[1:]
        zeros = np.zeros((len(self.columns), self.normals))
        return np.c_[self.centres, zeros, np.diag(self.scales)]

    @property
    def block(self) -> int:
        """The scenarios to work on at a time."""
        return floor_power_of_two(max(_BLOCK / self.width, 256))


def features_of(integrand: Integrand, key: int, whole: bool = False) -> Features:
    """Standardise a problem's scenarios, and leave out the columns that tell nothing new.

    If the features must give the `whole` scenario back, all its numeric columns stay.
    """
    problem, approximation = integrand.problem, integrand.approximation
    if table := table_of(problem):
        y, x = np.empty((0, 0)), numeric_columns(table.rows)
    else:
        y = point_sets(Sobol(), streams.keys(key, 1), 0, 256, problem.outer_dim)[0].T
        x = numeric_columns(
            approximation.columns(y.T) if approximation else scenarios(problem, y.T)
        ).astype(float)
    width, y = len(y) + integrand.outputs, y[:0] if approximation else y
    centres = x.mean(axis=1)
    scales = np.array([np.abs(row - centre).mean() for row, centre in zip(x, centres, strict=True)])
    scales *= math.sqrt(math.pi / 2)
    varies = scales > 1e-13 * np.abs(centres)
    # A column that was constant in so few scenarios may still mark a rare event.
    useful, scales = varies | (table is None), np.where(varies, scales, np.abs(centres) + 1)
    if len(x) == len(y):
        apart, y = (x - centres[:, None]) / scales[:, None], y - y.mean(axis=1, keepdims=True)
        useful &= np.sum(apart * y, 1) ** 2 <= (1 - 1e-9) * np.sum(apart**2, 1) * np.sum(y**2, 1)
    if whole and problem.scenario:
        if not len(x):
            raise ValueError(
                "the scenarios have no column of numbers for the model to be fitted on"
            )
        # With these, whole numbers come back exactly.
        useful[:], scales = True, 2 ** np.round(np.log2(scales))
        centres = np.round(16 * centres / scales) * scales / 16
    columns = np.flatnonzero(useful)
    return Features(width + len(columns), len(y), columns, centres[useful], scales[useful])


def features_at(integrand: Integrand, features: Features, y: Array) -> tuple[Array, str]:
    """Return the features at outer normals or at a table's row numbers.

    With them comes how the scenario function failed, if it did far out in the tails.
    """
    if integrand.approximation:
        return features(y, integrand.approximation.columns(y)), ""
    y, s, failure = scenarios_at(integrand.problem, y)
    return features(y, s), failure


@dataclass(frozen=True)
class Pool:
    """A table's rows, or QMC points from an importance density, numbered from 0.

    The replicates take turns, point by point, so that any first part of the pool is a pool too.
    """

    integrand: Integrand
    features: Features
    sampler: Sampler
    density: Density
    key: int

    def blocks(self, size: int) -> list[range]:
        """Cut the pool's first points into blocks."""
        step = self.features.block
        return [range(first, min(first + step, size)) for first in range(0, size, step)]

    def points(self, block: range) -> tuple[Array, Array]:
        """Return a block's points, and their likelihood ratios."""
        if table := table_of(self.integrand.problem):
            rows = np.arange(block.start, block.stop)
            return rows[:, None], table.weights[rows] * len(table.rows)
        dim, first = self.density.coordinates, block.start // REPLICATES
        continued = self.sampler.extensible and block.stop <= most_points(self.sampler, dim)
        keys = streams.keys(self.key, REPLICATES, 0 if continued else block.start)
        normals = point_sets(self.sampler, keys, first * continued, len(block) // REPLICATES, dim)
        y, ratios = self.density.draw(normals.transpose(2, 1, 0).reshape(dim, -1))
        return y.clip(-FARTHEST, FARTHEST).astype(np.float32).T, ratios

    def scan(self, read: Callable[[Array, Array], Array], block: range) -> tuple[Array, str]:
        """Return a block's likelihood ratios over what `read` makes of its features."""
        y, ratios = self.points(block)
        x, failure = features_at(self.integrand, self.features, y)
        return np.vstack([ratios, read(x, np.arange(block.start, block.stop))]), failure

    def pick(self, size: int, numbers: Array) -> Array:
        """Return some of the pool's first points, whose numbers must be in rising order."""
        blocks = self.blocks(size)
        parts = np.split(numbers, np.searchsorted(numbers, [block.start for block in blocks[1:]]))
        pairs = zip(blocks, parts, strict=True)
        return np.vstack([self.points(block)[0][x - block.start] for block, x in pairs if len(x)])


def multilevel_sample(
    scores: Array, uniforms: Array, sizes: Array, cost: float
) -> tuple[Array, Array, float]:
    """Draw points and levels within a cost, in proportion to scores (levels, n) that never rise.

    Return the points' numbers, each one's finest level, and the factor that turns scores into
    chances. This is priority sampling. With `uniforms` that rise along a QMC sequence, it takes the
    sequence's first points everywhere, and goes further where the score is high. A point's own
    cost moves the factor, so its chance is off by up to the largest size over the cost.
    """
    numbers, most = np.arange(len(uniforms)), int(cost // sizes[0])
    if most < len(numbers):
        numbers = np.sort(np.argpartition(uniforms / scores[0], most)[: most + 1])
    priorities = uniforms[numbers] / scores[:, numbers]
    order = np.argsort(priorities, axis=None)
    spent = np.diff(sizes, prepend=0)[order // len(numbers)].cumsum()
    factor = priorities.flat[order[spent > cost][0]] if spent[-1] > cost else math.inf
    finest = np.sum(priorities < factor, axis=0) - 1
    return numbers[finest >= 0], finest[finest >= 0], float(factor)
