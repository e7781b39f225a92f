"""Reference probabilities from a model's exact loss, for reports."""

import numpy as np
from scipy.special import ndtr

from nestqmc._types import Array
from nestqmc.models.base import Model
from nestqmc.nested.problem import scenarios, unpacked
from nestqmc.samplers import GPCA, Sobol


def exact_probability(model: Model, threshold: float) -> float:
    """Return P(g > threshold) to about 1e-5, for a g that is monotone along its leading direction.

    That direction is integrated by root finding, and the others by scrambled Sobol' points.
    """
    from scipy.optimize.elementwise import find_root

    def g(y: Array) -> Array:
        assert model.exact_loss is not None
        return model.exact_loss(unpacked(scenarios(model, y)))

    dim = model.outer_dim
    axes = GPCA(pilot=128).fit(g, dim, seed=0)
    rest = Sobol().normal(1, 2**13 if dim > 1 else 1, dim, seed=0)[0, :, 1:] @ axes[:, 1:].T

    def excess(t: Array, rows: Array) -> Array:
        return g(rest[rows] + t[:, None] * axes[:, 0]) - threshold

    rows = np.arange(len(rest))
    root = find_root(excess, (-10.0, 10.0), args=(rows,), tolerances={"xatol": 1e-9})
    if not root.success.all():
        raise ValueError("the loss does not cross the threshold along its leading direction")
    rising = excess(np.full(len(rest), 10.0), rows) > 0
    return float(ndtr(np.where(rising, -root.x, root.x)).mean())
