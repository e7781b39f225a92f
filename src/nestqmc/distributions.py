"""The whole distribution of the loss, with an error band."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.estimation import estimate
from nestqmc.multilevel.result import Result
from nestqmc.nested.problem import NestedProblem
from nestqmc.nested.quantities import ValueAtRisk

# From 0.001 to 0.999, evenly spaced on the normal scale, so that the tails get their share.
_LEVELS = ndtr(np.linspace(-3.1, 3.1, 25))


@dataclass(frozen=True)
class LossDistribution:
    """Quantiles of g itself, free of the inner noise that blurs a histogram of inner means.

    Attributes
    ----------
    levels, losses : ndarray
        Rising probabilities, and the quantile at each.
    low, high : ndarray
        The ends of each quantile's own 95% interval.
    results : tuple of Result
        Each quantile's result, before any were put in order. Their `cost` is the total.
    """

    levels: Array
    losses: Array
    low: Array
    high: Array
    results: tuple[Result, ...]


def loss_distribution(
    problem: NestedProblem, levels: Iterable[float] | None = None, **options: Any
) -> LossDistribution:
    """Estimate the distribution of the loss, from one run.

    Parameters
    ----------
    problem : NestedProblem
    levels : iterable of float, optional
        The probabilities whose quantiles are wanted. By default, 25 from 0.001 to 0.999.
    **options
        As for `estimate`. Give `max_cost` or `rmse`; `rtol` cannot be met by a quantile near zero.

    Returns
    -------
    LossDistribution
    """
    _checks.instance("problem", problem, NestedProblem)
    asked = sorted({_checks.fraction("level", x) for x in (_LEVELS if levels is None else levels)})
    results = estimate(problem, [ValueAtRisk(level) for level in asked], **options)
    # Sorting can only bring a rising curve nearer to the truth, and keeps a band's coverage.
    losses, low, high = np.sort([(x.value, *x.interval()) for x in results], axis=0).T
    return LossDistribution(np.array(asked), losses, low, high, tuple(results))
