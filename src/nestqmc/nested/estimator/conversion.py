"""Restate a run's proxy as a function of the scenario alone, and start another run from that.

A run's features include the outer normals, which a user's scenarios do not come with. But where the
columns have a Gaussian copula, the normals are linear in the columns' normal scores. Either
conversion is therefore a linear regression of one set of features on the other.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from nestqmc._types import Array
from nestqmc.nested.estimator import search
from nestqmc.nested.estimator.density import Density, standard
from nestqmc.nested.estimator.evaluator import Evaluator
from nestqmc.nested.estimator.integrand import Integrand
from nestqmc.nested.estimator.network import Network, has_knot
from nestqmc.nested.estimator.pool import Features, numeric_columns
from nestqmc.nested.estimator.proxy import Fit, VectorFit, fit_residual
from nestqmc.nested.estimator.store import Store
from nestqmc.nested.problem import FARTHEST, column_labels, scenarios, table_of
from nestqmc.nested.table import named_columns
from nestqmc.samplers import streams

# A result keeps so many scenarios, or fewer if they would hold over the second number: 8 MB.
_KEPT, _KEPT_NUMBERS = 2**12, 2**20
# The knots of a column's normal scores. Between them a lognormal's are right to about 10⁻⁴.
_KNOTS = 193
# A conversion that is off by more than this share of the proxy's spread is fitted further.
_EXACT = 1e-3


@dataclass(frozen=True)
class ScenarioFit:
    """A proxy on these features: 1, the standardised columns, and any normal scores of theirs."""

    names: list[str]
    centres: Array
    scales: Array
    # For every column or for none: rising values over their scores, (2, count).
    knots: list[Array]
    proxy: VectorFit
    # The deviation of its values from those of the run's own proxy, over the latter's spread.
    error: float = 0.0

    def features(self, columns: Array) -> Array:
        """Return the features of some columns, (columns, n)."""
        own = (columns - self.centres[:, None]) / self.scales[:, None]
        scores = [_interpolated(x, *knots) for x, knots in zip(columns, self.knots, strict=False)]
        return np.vstack([np.ones(columns.shape[1]), own.clip(-1e30, 1e30), *scores])

    def __call__(self, columns: Array) -> Array:
        """Return h, (n, outputs)."""
        return self.proxy(self.features(columns))


def _interpolated(x: Array, places: Array, values: Array) -> Array:
    """Interpolate linearly, and go on past each end with the slope of the last few knots."""
    if not (k := min(len(places) - 1, 4)):
        return np.zeros(len(x))
    low, high = (
        (values[i] - values[j]) / (places[i] - places[j]) for i, j in ((0, k), (-1, -1 - k))
    )
    beyond = low * np.minimum(x - places[0], 0) + high * np.maximum(x - places[-1], 0)
    return np.interp(x, places, values) + beyond


@dataclass(frozen=True)
class Scenarios:
    """Weighted scenarios as columns (columns, n), with the outer normals that are features too."""

    names: list[str]
    columns: Array
    weights: Array
    normals: Array


def some_scenarios(
    evaluator: Evaluator, store: Store, density: Density, n: int, key: int
) -> tuple[Scenarios, Array] | None:
    """Return about n scenarios and their points, or None unless all their columns are numbers.

    Half are from a density. The rest lie all round the tails, and have no weight.
    """
    problem = evaluator.integrand.problem
    if table := table_of(problem):
        y = np.arange(0, len(table.rows), math.ceil(len(table.rows) / n))[:, None]
        weights = table.weights[y[:, 0]]
    else:
        y, ratios = density.draw(search.normals(n // 2, density.coordinates, key).T)
        wide = search.tail_points(n // 2, problem.outer_dim, streams.address(key, "tails"))[0]
        y, weights = np.vstack([y.T.clip(-FARTHEST, FARTHEST), wide]), np.r_[ratios, 0 * ratios]
    s = evaluator.scenarios(replace(store), y)[0]
    names, columns = list(named_columns(s, evaluator.labels(1.0 * y[:2]))), numeric_columns(s)
    if len(names) != len(columns):
        return None
    normals = y.T[: store.features.normals if problem.scenario else 0].astype(np.float32)
    return Scenarios(names, columns.astype(float), weights / weights.sum(), normals), y


def kept_scenarios(evaluator: Evaluator, store: Store, key: int) -> Scenarios | None:
    """Return the scenarios that a result keeps, to convert its proxy and to describe its tail."""
    n = int(np.clip(_KEPT_NUMBERS // store.features.width, 256, _KEPT))
    found = some_scenarios(evaluator, store, store.finished()[-1].outer, n, key)
    return found and found[0]


def on_scenarios(proxy: VectorFit, features: Features, sample: Scenarios) -> ScenarioFit:
    """Return a run's proxy as a function of the scenario's columns."""
    columns, y, count = sample.columns, sample.normals.astype(float), len(sample.columns)
    if features.normals and not len(y):
        # The scenario is the normals themselves.
        return ScenarioFit(
            sample.names, np.zeros(count), np.ones(count), [], _with_normals_only(proxy, features)
        )
    centres, scales = columns.mean(axis=1), columns.std(axis=1)
    centres[features.columns], scales[features.columns] = features.centres, features.scales
    knots = _score_knots(columns, y) if len(y) else []
    found = ScenarioFit(sample.names, centres, np.where(scales > 0, scales, 1), knots, proxy)
    x = found.features(columns)
    matrix = np.eye(len(x))[np.r_[0, np.zeros(len(y), int), 1 + features.columns]]
    if not len(y):
        return replace(found, proxy=_restated(proxy, matrix))
    # Scores alone extrapolate best, so the columns join them only if they are needed.
    for used in (np.r_[0, 1 + count : len(x)], np.arange(len(x))):
        matrix[1 : 1 + len(y), used] = np.linalg.lstsq(x[used].T, y.T, rcond=1e-6)[0].T
        if np.std(matrix[1 : 1 + len(y)] @ x - y, axis=1).max() < 10 * _EXACT:
            break
    original = np.vstack([x[:1], y, x[1 + features.columns]])
    weights, parts, errors = 1.0 * (sample.weights > 0) + 0.01, [], []
    for old, new in zip(proxy.parts, _restated(proxy, matrix).parts, strict=True):
        h = old(original)
        tried = [new]
        if _departure(new(x), h, weights) > _EXACT:
            tried.append(fit_residual(new, x, h, weights, streams.generator(0)))
        parts.append(min(tried, key=lambda part: _departure(part(x), h, weights)))
        errors.append(_departure(parts[-1](x), h, weights))
    return replace(found, proxy=replace(proxy, parts=parts), error=max(errors))


def _with_normals_only(proxy: VectorFit, features: Features) -> VectorFit:
    matrix = np.eye(1 + features.normals)
    centred = matrix[1 + features.columns] - features.centres[:, None] * matrix[0]
    own = centred / features.scales[:, None]
    return _restated(proxy, np.vstack([matrix, own])) if len(own) else proxy


def _departure(values: Array, h: Array, weights: Array) -> float:
    spread = np.average((h - np.average(h, weights=weights)) ** 2, weights=weights)
    return math.sqrt(np.average((values - h) ** 2, weights=weights) / (spread or math.inf))


def _score_knots(columns: Array, y: Array) -> list[Array]:
    """Return the knots of the rising function of each column that is most nearly linear in y.

    This is Breiman and Friedman's alternation, from the normal scores of the ranks.
    """
    n, ranks = columns.shape[1], np.argsort(np.argsort(columns, axis=1), axis=1)
    rising, basis = (
        np.tile(ndtri((np.arange(n) + 0.5) / n), (len(columns), 1)),
        np.linalg.qr(y.T)[0],
    )
    for _ in range(8):
        rising = np.sort(np.take_along_axis(rising, ranks, axis=1) @ basis @ basis.T, axis=1)
        rising /= rising.std(axis=1, keepdims=True) + 1e-300
    places, found = np.rint(ndtr(np.linspace(-4, 4, _KNOTS)) * (n - 1)).astype(int), []
    for values, scores in zip(np.sort(columns, axis=1)[:, places], rising[:, places], strict=True):
        values, ties = np.unique(values, return_inverse=True)
        found.append(np.array([values, np.bincount(ties, scores) / np.bincount(ties)]))
    return found


def _restated(proxy: VectorFit, matrix: Array) -> VectorFit:
    """Return a proxy on new features, given the matrix that maps them to its own."""

    def network(old: Network, more: int) -> Network:
        weights = np.hstack([old.weights[:, : len(matrix)] @ matrix, old.weights[:, len(matrix) :]])
        free = np.zeros(weights.shape, bool)
        free[:, 0], free[0, 0] = has_knot(old.kinds), True
        return Network(matrix.shape[1] + more, weights, old.heights, old.kinds, free)

    def part(old: Fit) -> Fit:
        return replace(
            old,
            control=network(old.control, 0),
            residual=old.residual and network(old.residual, 1),
            regressor=old.regressor
            and replace(old.regressor, matrix=old.regressor.matrix @ matrix),
        )

    return replace(proxy, parts=list(map(part, proxy.parts)))


def check_start(fit: ScenarioFit, integrand: Integrand) -> None:
    """Refuse to start from the proxy of another kind of problem."""
    problem, first = integrand.problem, fit.proxy.parts[0].control
    y = search.normals(2, problem.outer_dim, 0)
    s, inner = scenarios(problem, y), first.weights.shape[1] - first.outer
    names = list(named_columns(s, column_labels(problem, y)))
    for what, (theirs, ours) in {
        "columns": (
            sorted(fit.names),
            sorted(names) if len(names) == len(numeric_columns(s)) else "text",
        ),
        "inner normals": (inner or integrand.proxy_dim, integrand.proxy_dim),
        "outputs (a run that reads only their sum has one)": (
            len(fit.proxy.offset),
            integrand.outputs,
        ),
    }.items():
        if theirs != ours:
            raise ValueError(
                f"the proxy to start from has other {what} than this run: {theirs}, not {ours}"
            )


def on_features(fit: ScenarioFit, evaluator: Evaluator, store: Store, key: int) -> VectorFit:
    """Return an earlier proxy on a store's features."""
    integrand, first = evaluator.integrand, fit.proxy.parts[0].control
    n, density = max(_KEPT, 2 * len(store.features)), standard(integrand.problem.outer_dim)
    drawn, inner = (
        some_scenarios(evaluator, store, density, n, key),
        first.weights.shape[1] - first.outer,
    )
    assert drawn
    sample, y = drawn
    old = fit.features(sample.columns[[sample.names.index(name) for name in fit.names]])
    x = evaluator.features_at(replace(store), y)
    # A score is unreliable past its knots, where the far points may lie.
    roots = 0.01 + (sample.weights > 0)
    matrix = np.linalg.lstsq((x * roots).T, (old * roots).T, rcond=1e-6)[0].T
    found, padding = _restated(fit.proxy, matrix), ((0, 0), (0, integrand.proxy_dim - inner))

    def padded(old: Network) -> Network:
        return replace(old, weights=np.pad(old.weights, padding), free=np.pad(old.free, padding))

    return replace(
        found, parts=[replace(x, control=padded(x.control), regressor=None) for x in found.parts]
    )
