"""The proxy h(y): a cubic spline along one direction, plus a quadratic, by penalised regression."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from nestqmc._types import Array

# The spline spans the normals' whole range, in the first number of cells; in the second if there
# are so many points that a jump or a spike could be told from noise.
_REACH, _CELLS, _FINE_CELLS, _MANY_POINTS = 8.0, 32, 96, 1024
# The most dimensions with linear terms, squares and products: some 250 terms keep a fit quick.
_LINEAR_DIM, _SQUARES_DIM, PRODUCTS_DIM = 256, 64, 16
# The penalties that are tried, for each point of unit weight. The last all but removes a group.
_PENALTIES = 10.0 ** np.array([-8, -6, -4, -3, -2, -1, 0, 1, 3])
# A fit that only shows the size of the noise, or a direction, needs no fine choice.
_FEW_PENALTIES = _PENALTIES[1::3]
# Cross-validation errs towards too little smoothing, so a degree of freedom counts this much.
_FREEDOM_COST = 1.4
# The squared gap between two rows' fits counts this much more, since a wobble puts lumps into the
# proxy's law, which harm more than a smooth error does.
_STEADY = 1.0
# Gauss–Newton steps that turn the direction; each about squares its error.
_TURNS = 3
# Maps four neighbouring B-spline coefficients to their cell's cubic, from the highest power down.
_CUBIC = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6


@dataclass(frozen=True)
class Surface:
    """spline(y · direction) + terms(y) · coefficients."""

    direction: Array
    spline: Array
    coefficients: Array

    def __call__(self, y: Array) -> Array:
        """Return h at outer normals (n, dim)."""
        # Equal cells need no search, which makes this several times as fast as `curve`.
        cubics = _CUBIC @ np.array([self.spline[k : k - 3 or None] for k in range(4)])
        cells = cubics.shape[1]
        u = (_along(y, self.direction) + _REACH) * (cells / (2 * _REACH))
        cell = np.minimum(u.astype(np.intp), cells - 1)
        u -= cell
        value = cubics[0].take(cell)
        for coefficients in cubics[1:]:
            value *= u
            value += coefficients.take(cell)
        return value + self.rest(y) if self.coefficients.size else value

    def curve(self) -> BSpline:
        """Return the spline."""
        return BSpline(_knots(len(self.spline) - 3), self.spline, 3)

    def rest(self, y: Array) -> Array | float:
        """Return the quadratic, without forming its terms."""
        dim, c = y.shape[1], self.coefficients
        if not c.size:
            return 0.0
        value = y @ c[:dim]
        if c.size > dim:
            value += (y * y) @ c[dim : 2 * dim] - c[dim : 2 * dim].sum()
        if c.size > 2 * dim:
            products = np.zeros((dim, dim))
            products[np.triu_indices(dim, 1)] = c[2 * dim :]
            value += np.einsum("ni,ni->n", y @ products, y)
        return value


def _along(y: Array, direction: Array) -> Array:
    return np.clip(y[:, 0] * direction if len(direction) == 1 else y @ direction, -_REACH, _REACH)


def _knots(cells: int) -> Array:
    return _REACH * (2 * np.arange(-3, cells + 4) / cells - 1)


def _terms(y: Array) -> list[Array]:
    """Return the groups of terms, each of which has a penalty of its own."""
    dim = y.shape[1]
    groups = [y] if 1 < dim <= _LINEAR_DIM else []
    if 1 < dim <= _SQUARES_DIM:
        groups.append(y * y - 1)
    if 1 < dim <= PRODUCTS_DIM:
        i, j = np.triu_indices(dim, 1)
        groups.append(y[:, i] * y[:, j])
    return groups


def fit_surface(
    y: Array,
    g: Array,
    direction: Array,
    prior: Surface | None = None,
) -> tuple[Surface, Array]:
    """Fit one or two rows of noisy values of g, whose noises are independent of each other.

    The quadratic is shrunk towards the prior's, or else towards zero. Also return the wobble in
    each scenario: half the gap between the rows' own fits.
    """
    g, t, groups = (
        np.atleast_2d(g) - (prior.rest(y) if prior else 0),
        _along(y, direction),
        _terms(y),
    )
    first = _regress(t, groups, g, np.ones(len(y)), _FEW_PENALTIES)
    # Far out, g and its noise can be huge, and would decide the penalties for everywhere.
    order, variance = np.argsort(t, kind="stable"), np.empty(len(y))
    reach = 2 * math.isqrt(len(y))
    squares = np.pad(first.residuals[order] ** 2, (reach, reach - 1), "symmetric")
    variance[order] = np.convolve(squares, np.full(2 * reach, 0.5 / reach), "valid")
    usual = np.median(variance)
    weights = usual / np.maximum(variance, usual) if usual > 0 else np.ones(len(y))
    fit = _regress(t, groups, g, weights, _PENALTIES)
    return Surface(
        direction, fit.spline, fit.rest + (prior.coefficients if prior else 0)
    ), fit.wobble


@dataclass(frozen=True)
class _Fit:
    spline: Array
    rest: Array
    residuals: Array
    wobble: Array
    score: float


def _regress(t: Array, groups: list[Array], g: Array, weights: Array, tried: Array) -> _Fit:
    """Choose each group's penalty in turn, by its predicted error."""
    n, cells = len(t), _FINE_CELLS if len(t) >= _MANY_POINTS else _CELLS
    roots, centre = np.sqrt(weights / weights.sum()), np.median(g)
    # Each point meets only four of the splines.
    splines = BSpline.design_matrix(t, _knots(cells), 3, extrapolate=True)
    splines.data *= np.repeat(roots, 4)
    others, values = np.hstack([np.empty((n, 0)), *groups]) * roots[:, None], (g - centre) * roots
    mixed = (across := splines.T) @ others
    gram = np.block([[(across @ splines).toarray(), mixed], [mixed.T, others.T @ others]])
    moments = np.vstack([across @ values.T, others.T @ values.T])
    # Third differences leave a parabola free, and are scaled as a derivative is.
    bends = np.diff(np.eye(cells + 3), 3, axis=0) * (cells / _CELLS) ** 2.5
    shapes = [bends.T @ bends, *(np.eye(group.shape[1]) for group in groups)]
    ends = np.cumsum([0, *map(len, shapes)])
    # The small ridge holds the cells that no point reaches.
    ridged = gram + 1e-11 * np.eye(len(gram))

    def solve(penalties: list[float]) -> tuple[float, Array, Array]:
        system = ridged.copy()
        for start, end, penalty, shape in zip(ends, ends[1:], penalties, shapes, strict=False):
            system[start:end, start:end] += penalty * shape
        inverse = np.linalg.inv(system)
        c = inverse @ moments
        fits = (splines @ c[: cells + 3] + others @ c[cells + 3 :]).T.copy()
        return _predicted_error(values, fits, np.vdot(inverse, gram) / n), c.mean(axis=1), fits

    chosen = [float(np.median(_PENALTIES)), *[_PENALTIES[-1]] * len(groups)]
    for k in [*range(1, len(shapes)), 0]:
        found = {p: solve([*chosen[:k], p, *chosen[k + 1 :]]) for p in tried}
        chosen[k] = min(found, key=lambda p: found[p][0])
    score, c, fits = found[chosen[0]]
    residuals, wobble = (values - fits).mean(axis=0) / roots, (fits[0] - fits[-1]) / (2 * roots)
    return _Fit(c[: cells + 3] + centre, c[cells + 3 :], residuals, wobble, score)


def _predicted_error(values: Array, fits: Array, freedom: float) -> float:
    """Return a fit's squared error on new scenarios, up to a constant. `freedom` is per point.

    QMC noise cancels between neighbours, so cross-validation on it would smooth far too much. Each
    row's fit is therefore tested on the other row. What the rows share, and one row's noise if it
    is alone, is judged by generalised cross-validation.
    """
    residuals, inflation = values - fits, max(1 - _FREEDOM_COST * freedom, 1e-9) ** -2
    shared = max(float(residuals[0] @ residuals[-1]), 0)
    across = float(np.sum((values - fits[::-1]) ** 2)) / len(values)
    return across + _STEADY * float(np.sum((fits[0] - fits[-1]) ** 2)) + shared * (inflation - 1)


def find_direction(y: Array, g: Array) -> Array:
    """Return the direction along which a spline best explains values of g with little noise."""
    # Ranks keep a few huge values from deciding it.
    _, places, ties = np.unique(g, return_inverse=True, return_counts=True)
    g = (ties.cumsum() - (ties - 1) / 2)[places] / len(g) - 0.5
    starts = [_least_squares(y, g - g.mean())]
    if y.shape[1] <= _LINEAR_DIM:
        # A loss that is even in the direction has no slope, but its Hessian shows it.
        values, vectors = np.linalg.eigh((y.T * (g - g.mean())) @ y)
        starts.append(vectors[:, np.abs(values).argmax()])
    tried: list[tuple[float, Array]] = []
    for direction in starts:
        for _ in range(_TURNS if y.shape[1] <= _LINEAR_DIM else 1):
            length = np.linalg.norm(direction)
            direction = direction / length if length else np.eye(1, len(direction))[0]
            fit = _regress(t := _along(y, direction), [], g[None], np.ones(len(g)), _FEW_PENALTIES)
            tried.append((fit.score, direction))
            if y.shape[1] <= _LINEAR_DIM:
                slopes = Surface(direction, fit.spline, fit.rest).curve()(t, 1)
                direction = direction + _least_squares(slopes[:, None] * y, fit.residuals)
    return min(tried, key=lambda pair: pair[0])[1]


def _least_squares(x: Array, g: Array) -> Array:
    """Return ridge coefficients, from the smaller of the two Gram matrices."""
    n, dim = x.shape
    gram = x.T @ x if n >= dim else x @ x.T
    # With about as many terms as points, plain least squares would be all noise.
    ridge = np.trace(gram) / len(gram) * min(dim / n, 1) ** 2 / 4
    gram[np.diag_indices(len(gram))] += ridge or 1
    if n >= dim:
        return linalg.solve(gram, x.T @ g, assume_a="pos", overwrite_a=True)
    return x.T @ linalg.solve(gram, g, assume_a="pos", overwrite_a=True)
