"""The inner kernel against the baselines, and on two workers."""

from functools import partial

import numpy as np
from baselines import numpy_baseline, scipy_baseline
from timing import Ratio, race

import nestqmc as nq
from nestqmc.kernels.linalg import transform
from nestqmc.suite.fixed.published import numpy_calls


def ours(problem, coordinates, m, workers=1):
    """Sample level 0 through the public interface. Returns the coordinates used."""
    n = coordinates // (m * problem.inner_dim)
    method = nq.Method(inner_size=m)
    quantity = nq.Probability(0.0)
    nq.level_statistics(problem, quantity, method=method, levels=[0], n=n, seed=0, workers=workers)
    return n * m * problem.inner_dim


def product_alone(d, m):
    """Return a runner for the floor: the dense float32 matrix product of one tile, in cache."""
    z = np.ones((d, max(2**16 // (d * m), 1), m), np.float32).transpose(1, 2, 0)
    matrix = np.ones((d, d), np.float32)
    return lambda: sum(transform(matrix, z).size for _ in range(200))


def loss_alone(problem, m):
    """Return a runner for a user's floor: their loss on one tile of points, in cache."""
    n, d = 2**16 // (problem.inner_dim * m), problem.inner_dim
    s, z = problem.scenario(np.zeros((n, d))), nq.samplers.Sobol().normal(n, m, d, seed=0)
    return lambda: sum(problem.loss(s, z).size * d for _ in range(200))


def ratios():
    for d in (1, 4, 32, 64):
        model, plain = nq.models.call_portfolio(d), numpy_calls(d)
        for m in (32, 1024):
            fast, numpy, scipy, floor = race(
                partial(ours, model, 2**25, m),
                partial(numpy_baseline, plain, 2**22 // (d * m), m),
                partial(scipy_baseline, plain, 40, m),
                product_alone(d, m),
                rounds=12,
            )
            name, main = f"kernel, d = {d}, m = {m}", (d, m) == (32, 32)
            detail = f"{fast * 1e9:.2f} ns a coordinate; {fast / floor:.1f}× its matrix product"
            yield Ratio(f"{name}: NumPy", numpy / fast, 8 if main else None, detail)
            yield Ratio(f"{name}: SciPy", scipy / fast, 150 if main else None, "")
    model, plain = nq.models.call_portfolio(32), numpy_calls(32)
    fast, numpy, floor = race(
        partial(ours, plain, 2**24, 32),
        partial(numpy_baseline, plain, 2**13, 32),
        loss_alone(plain, 32),
    )
    detail = f"{fast * 1e9:.1f} ns a coordinate, of which the loss takes {floor * 1e9:.1f}"
    yield Ratio("a NumPy loss: NumPy baseline", numpy / fast, 4, detail)
    one, two = race(*(partial(ours, model, 2**28, 32, workers) for workers in (1, 2)))
    yield Ratio("two workers against one", one / two, 1.6, "")
