"""The sampling behind the figures. A study is named by a key such as "levels/32/geometric"."""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy.linalg import sqrtm

import nestqmc as nq
from nestqmc.samplers import GPCA, IID, Lattice, Sobol, cholesky_factor, pca_factor

METHODS = ("mlmc", "mlqmc", "smlqmc", "gmlqmc", "amlqmc")
DIMENSIONS = (1, 2, 4, 8, 16, 32, 64)
COVARIANCES = ("geometric", "linear")
PAPER_CASES = ("4/geometric", "16/geometric", "32/geometric", "32/linear", "64/linear")
_SAMPLERS = (("IID", IID()), ("Sobol'", Sobol()), ("lattice", Lattice()))
FACTORS = {
    "Cholesky": cholesky_factor,
    "PCA": pca_factor,
    "symmetric root": lambda c: sqrtm(c).real,
    "Cholesky, columns reversed": lambda c: cholesky_factor(c)[:, ::-1],
}
# MATLAB's chol returns Lᵀ. Used in place of L, it simulates the covariance LᵀL.
TRANSPOSED = "Cholesky, transposed"


@dataclass(frozen=True)
class Sizes:
    """Outer samples a level, last levels, and the driver's tolerances and runs at each."""

    put: int
    portfolio: int
    further: int
    inner_variance: int
    last_level: int
    deep_level: int
    tolerances: tuple[float, ...]
    runs: tuple[int, ...]


SIZES = {
    "full": Sizes(500_000, 300_000, 50_000, 2000, 6, 9, (8e-3, 4e-3, 2e-3, 1e-3), (16, 8, 4, 2)),
    "quick": Sizes(50_000, 6000, 2000, 200, 4, 7, (3e-2, 2e-2, 1e-2), (3, 3, 2)),
    "tiny": Sizes(1000, 400, 200, 20, 2, 3, (0.1, 0.05), (2, 2)),
}


def measure(key, sizes, seed, **options):
    """Run one study. Each has a seed of its own, so that their errors are independent."""
    kind, _, case = key.partition("/")
    seed = seed * 2**32 + zlib.crc32(key.encode())
    return _STUDIES[kind](case, sizes, seed, options)


def _problem(case):
    d, _, covariance = case.partition("/")
    model = (
        nq.models.single_put() if case == "put" else nq.models.call_portfolio(int(d), covariance)
    )
    return model, nq.Probability(model.threshold)


def _methods(case):
    return METHODS[:3] if case == "put" else METHODS


def _levels(case, sizes, seed, options):
    n = sizes.put if case == "put" else sizes.portfolio if case in PAPER_CASES else sizes.further
    levels = range(sizes.last_level + 1)
    return nq.compare_methods(
        *_problem(case), _methods(case), levels=levels, n=n, seed=seed, **options
    )


def _deep(case, sizes, seed, options):
    levels, n = range(sizes.deep_level + 1), sizes.portfolio
    return nq.compare_methods(*_problem(case), ["mlmc"], levels=levels, n=n, seed=seed, **options)


def _runs(case, sizes, seed, options):
    problem = _problem(case)

    def runs(method, rmse, count):
        first = seed * 2**32 + zlib.crc32(repr(rmse).encode())
        results = [
            nq.estimate(*problem, rmse=rmse, method=method, seed=first + i, **options)
            for i in range(count)
        ]
        columns = {x: [getattr(r, x) for r in results] for x in ("value", "rmse", "cost")}
        return {"tolerance": rmse, **columns, "levels": results[0].levels}

    plan = list(zip(sizes.tolerances, sizes.runs, strict=True))
    return {method: [runs(method, *step) for step in plan] for method in _methods(case)}


def _inner(case, sizes, seed, options, samplers=_SAMPLERS[1:2]):
    model, _ = _problem(case)
    size = {"levels": range(sizes.last_level + 1), "n": sizes.inner_variance, "seed": seed}
    return {
        name + suffix: nq.inner_variance(
            model, method=nq.Method(inner=sampler, rotation=rotation), **size, **options
        )
        for name, sampler in samplers
        for suffix, rotation in (("", None), (" + GPCA", GPCA()))
    }


def _samplers(case, sizes, seed, options):
    return _inner(case, sizes, seed, options, _SAMPLERS)


def _factors(case, sizes, seed, options):
    d = int(case)
    linear = 0.3 * (1 - np.abs(np.subtract.outer(np.arange(d), np.arange(d))) / d)
    models = {name: nq.models.call_portfolio(d, linear, factor=f) for name, f in FACTORS.items()}
    upper = cholesky_factor(linear).T
    models[TRANSPOSED] = nq.models.call_portfolio(d, upper @ upper.T, factor=lambda _: upper)
    size = {"levels": range(sizes.last_level + 1), "n": sizes.further, "seed": seed}
    return {
        name: nq.level_statistics(model, nq.Probability(model.threshold), **size, **options)
        for name, model in models.items()
    }


_STUDIES = {
    "levels": _levels,
    "deep": _deep,
    "runs": _runs,
    "inner": _inner,
    "samplers": _samplers,
    "factors": _factors,
}


def restore(key, stored):
    """Turn a study's JSON back into the library's objects."""

    def build(kind, fields):
        numbers = {name: np.array(value, float) for name, value in fields.items()}
        return kind(**{name: x if x.ndim else float(x) for name, x in numbers.items()})

    kind = key.partition("/")[0]
    if kind == "runs":
        return stored
    record = nq.InnerVariance if kind in ("inner", "samplers") else nq.LevelStatistics
    return {label: build(record, fields) for label, fields in stored.items()}
