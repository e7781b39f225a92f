"""Single precision for a compiled loss, where the tolerance allows it."""

import math

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.problem import CompiledLoss
from nestqmc.nested.quantities import Expectation, Probability, ScalarQuantity, outcomes

# The share of the tolerance that rounding may take.
_SHARE = 0.01
# A probability that a few scenarios put at zero is taken to be this.
_UNSEEN = 1e-3


def single_suffices(
    loss: CompiledLoss, quantity: ScalarQuantity, tolerance: Tolerance, g: Array
) -> bool:
    """Say whether the bias from single precision is negligible, given some rough values of g."""
    if not g.size or not np.ptp(g):
        return False
    # A shift of g by its standard deviation moves E[f(g)] by about that of f(g).
    if isinstance(quantity, Probability):
        value = max(float(np.mean(g > quantity.threshold)), _UNSEEN)
        spread = math.sqrt(value * (1 - value) + _UNSEEN)
    elif isinstance(quantity, Expectation):
        values = outcomes(quantity, g)
        value, spread = float(values.mean()), float(values.std()) or math.inf
    else:
        value, spread = float(np.quantile(g, quantity.level)), float(g.std())
    return bool(loss.single_precision_bias / g.std() * spread < _SHARE * tolerance.at(value))
