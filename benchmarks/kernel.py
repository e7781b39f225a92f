"""The inner kernel against the baselines, and on two workers."""

from functools import partial

from baselines import numpy_baseline, scipy_baseline
from black_box import black_box
from timing import Ratio, race

import nestqmc as nq


def ours(problem, coordinates, m, workers=1):
    """Sample level 0 through the public interface. Returns the coordinates used."""
    n = coordinates // (m * problem.inner_dim)
    method = nq.Method(inner_size=m)
    quantity = nq.Probability(0.0)
    nq.level_statistics(problem, quantity, method=method, levels=[0], n=n, seed=0, workers=workers)
    return n * m * problem.inner_dim


def ratios():
    model, plain = nq.models.call_portfolio(32), black_box(32)
    fast, numpy, scipy = race(
        partial(ours, model, 2**26, 32),
        partial(numpy_baseline, plain, 2**13, 32),
        partial(scipy_baseline, plain, 100, 32),
    )
    for name, slow, target in (("NumPy", numpy, 5), ("SciPy", scipy, 150)):
        detail = f"{fast * 1e9:.2f} against {slow * 1e9:.1f} ns"
        yield Ratio(f"kernel, d = 32, m = 32, against {name}", slow / fast, target, detail)
    one, two = race(*(partial(ours, model, 2**28, 32, workers) for workers in (1, 2)))
    yield Ratio("two workers against one", one / two, 1.6, f"{two * 1e9:.2f} ns on two")
