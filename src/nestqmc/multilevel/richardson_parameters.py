"""Optimal parameters of crude, multistep, MLMC and ML2R estimators, in closed form.

After Lemaire and Pagès, "Multilevel Richardson–Romberg extrapolation", arXiv:1401.1177, for nested
simulation: a sample on level j costs nⱼ/h, because its coarse value reuses the fine samples.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from nestqmc import _checks
from nestqmc.multilevel.richardson_weights import level_weights, weights

ESTIMATORS = ("crude", "multistep", "mlmc", "ml2r")
_MAX_STEPS = 6


@dataclass(frozen=True, kw_only=True)
class Constants:
    """What the planner knows of approximations Y(h) to Y(0), where h is 1 / the inner size.

    Parameters
    ----------
    variance : float
        Of Y(0).
    v1, beta : float
        E|Y(h) − Y(0)|² ≤ v1·h^β.
    c1, c_tilde, alpha : float
        The bias is Σ cᵣ·h^(αr), with |cᵣ| about c1·c_tilde^(r − 1).
    min_size : int
        Inner sizes are multiples of this.
    """

    variance: float
    v1: float
    beta: float = 1.0
    c1: float = 1.0
    c_tilde: float = 1.0
    alpha: float = 1.0
    min_size: int = 1

    def __post_init__(self) -> None:
        _checks.normalise(self)
        for name in ("variance", "v1", "beta", "c1", "c_tilde", "alpha"):
            _checks.above(name, getattr(self, name))
        _checks.integer("min_size", self.min_size)


@dataclass(frozen=True)
class Parameters:
    """An estimator's parameters, in Lemaire and Pagès's notation.

    Attributes
    ----------
    R : int
        Number of refiners.
    M : int or None
        Their ratio, for the multilevel estimators.
    refiners : tuple of int
    h : float
        1 / the coarsest inner size.
    q : tuple of float
        Each level's share of the samples.
    N : float
        Samples on all levels together.
    cost : float
        Inner samples in all.
    """

    R: int
    M: int | None
    refiners: tuple[int, ...]
    h: float
    q: tuple[float, ...]
    N: float
    cost: float


def plan(
    constants: Constants,
    rmse: float,
    estimator: str = "ml2r",
    *,
    roots: Iterable[int] = range(2, 11),
    min_order: int = 2,
) -> Parameters:
    """Return the cheapest parameters that reach `rmse`.

    Parameters
    ----------
    constants : Constants
    rmse : float
    estimator : {"crude", "multistep", "mlmc", "ml2r"}
    roots : iterable of int
        The ratios M to choose from.
    min_order : int
        The least R, for all but the crude estimator.

    Examples
    --------
    >>> best = plan(Constants(variance=9.09, v1=7.2), 2**-5)
    >>> best.R, best.M
    (3, 5)
    """
    _checks.instance("constants", constants, Constants)
    rmse, min_order = _checks.above("rmse", rmse), _checks.integer("min_order", min_order)
    if _checks.choice("estimator", estimator, ESTIMATORS) == "crude":
        return _multistep(constants, rmse, 1)
    if estimator == "multistep":
        orders = range(min_order, max(min_order, _MAX_STEPS) + 1)
        options = [_multistep(constants, rmse, order) for order in orders]
    else:
        roots = [_checks.integer("a root", root, low=2) for root in roots]
        _checks.integer("the number of roots", len(roots))
        options = [
            _multilevel(constants, rmse, root, estimator == "ml2r", min_order) for root in roots
        ]
    return min(options, key=lambda option: option.cost)


def _bias_parameter(c: Constants, rmse: float, order: int, reach: float) -> float:
    """Return the largest h whose bias, c_order·(h / reach)^(α·order), takes its optimal share."""
    power = c.alpha * order
    coefficient = c.c1 * c.c_tilde ** (order - 1)
    size = (math.sqrt(1 + 2 * power) * coefficient / rmse) ** (1 / power) / reach
    return 1 / (c.min_size * math.ceil(size / c.min_size))


def _multistep(c: Constants, rmse: float, order: int) -> Parameters:
    n = np.arange(1, order + 1)
    h = _bias_parameter(c, rmse, order, math.factorial(order) ** (1 / order))
    # The slides' variance bound, with the weights' amplification of the strong error kept in.
    strong = math.sqrt(c.v1) * np.abs(weights(n.tolist(), c.alpha)) @ (h / n) ** (c.beta / 2)
    samples = float(
        (1 + 1 / (2 * c.alpha * order)) * (math.sqrt(c.variance) + strong) ** 2 / rmse**2
    )
    return Parameters(order, None, tuple(n.tolist()), h, (1.0,), samples, samples * order / h)


def _multilevel(c: Constants, rmse: float, root: int, weighted: bool, min_order: int) -> Parameters:
    log_root, log_h = math.log(root), -math.log(c.min_size)
    if weighted:
        centre = 0.5 + (math.log(c.c_tilde) / c.alpha + log_h) / log_root
        depth = math.log(math.sqrt(1 + 4 * c.alpha) * c.c1 / c.c_tilde / rmse) / (
            c.alpha * log_root
        )
        # The slides print a floor here, but their table rounds up.
        count = max(math.ceil(centre + math.sqrt(max(centre**2 + 2 * depth, 0))), min_order)
        order, reach, w = count, root ** ((count - 1) / 2), level_weights(count, root, c.alpha)
    else:
        depth = math.log(math.sqrt(1 + 2 * c.alpha) * c.c1 / rmse) / c.alpha + log_h
        count = max(math.ceil(1 + depth / log_root), min_order)
        order, reach, w = 1, root ** (count - 1), np.ones(count)
    h, n = _bias_parameter(c, rmse, order, reach), float(root) ** np.arange(count)
    errors = math.sqrt(c.v1 / c.variance) * (h / n) ** (c.beta / 2)
    spread = np.abs(w) * (errors + np.r_[1, errors[:-1]])
    q = spread / np.sqrt(n)
    q /= q.sum()
    cost = (1 + 1 / (2 * c.alpha * order)) * c.variance * (spread @ np.sqrt(n)) ** 2 / (rmse**2 * h)
    refiners = tuple(root**j for j in range(count))
    return Parameters(
        count, root, refiners, h, tuple(q.tolist()), float(cost * h / (q @ n)), float(cost)
    )
