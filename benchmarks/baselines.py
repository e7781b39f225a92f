"""Inner sampling as one would write it without nestqmc."""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc


def scipy_baseline(problem, n, m):
    """Build a new scrambled engine for each scenario. Returns the coordinates used."""
    rng, d = np.random.default_rng(0), problem.inner_dim
    for s in problem.scenario(rng.standard_normal((n, d))):
        problem.loss(s[None], ndtri(qmc.Sobol(d, rng=rng).random(m))[None]).mean()
    return n * m * d


def numpy_baseline(problem, n, m):
    """Shift one net digitally for each scenario, 2^17 coordinates at a time."""
    rng, d = np.random.default_rng(0), problem.inner_dim
    net = (qmc.Sobol(d, scramble=False).random(m) * 2.0**32).astype(np.uint32)
    rows = max(2**17 // (m * d), 1)
    batches = max(n // rows, 1)
    for _ in range(batches):
        s = problem.scenario(rng.standard_normal((rows, d)))
        shifts = rng.integers(2**32, size=(rows, 1, d), dtype=np.uint32)
        problem.loss(s, ndtri(((net ^ shifts) + 0.5) * 2.0**-32)).mean(axis=1)
    return batches * rows * m * d
