"""The settings of a `Proxy`; and plain least-squares regression, for comparison with it."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.nested.problem import NestedProblem, table_of

# Validation tries the degrees up to the first number that have no more terms than the second,
# and leave the third number of evaluations for each.
_HIGHEST_DEGREE, _USUAL_TERMS, _SAMPLES_A_TERM = 5, 300, 20
# The normal equations of more terms than this would take minutes and gigabytes.
_MOST_TERMS = 2048


class Fitted:
    """A proxy that a run has fitted. `FittedProxy` is the one kind."""


@dataclass(frozen=True)
class Proxy:
    """A fit to the model, as a control variate and as the level below 0.

    The quantity is first computed for the proxy, which costs no evaluation. The difference that g
    makes is then sampled where it can matter, and now and then everywhere else. A poor fit
    therefore costs variance, and leaves no bias. The fit sees the scenario and, unless the mean is
    a logarithm, the inner normals. Given alone as the `method`, it joins the parts of "auto".

    Parameters
    ----------
    start : FittedProxy, optional
        An earlier run's `Result.proxy`, for the same columns and inner normals. Only what it misses
        is then fitted. A stale one costs variance, and leaves no bias.
    model : object with scikit-learn's `fit` and `predict`, optional
        Your own regressor of g. Before each round, a copy of it is fitted on the scenarios' numeric
        columns, (n, k), and on estimates of g in them. The control variate stays ours.
    """

    start: Fitted | None = None
    model: Any = None

    def __post_init__(self) -> None:
        usable = all(callable(getattr(self.model, x, None)) for x in ("fit", "predict"))
        if self.model is not None and (isinstance(self.model, type) or not usable):
            raise TypeError(
                f"model must be an object with fit and predict, such as Ridge(), not {self.model!r}"
            )
        if not isinstance(self.start, Fitted | None):
            raise TypeError(
                f"start must be a FittedProxy, such as result.proxy, not {self.start!r}"
            )

    def __repr__(self) -> str:
        parts = {"start": self.start, "model": self.model}
        given = [f"{k}={_checks.steady_repr(x)}" for k, x in parts.items() if x is not None]
        return f"Proxy({', '.join(given)})"


@dataclass(frozen=True)
class Regression:
    """A polynomial in the outer normals stands in for g, and nothing corrects it.

    It is fitted by least squares to one sample of X in each scenario, on joint points. The result
    has a standard error, but its `bias` is infinite, which is to say unknown. It needs `max_cost`.

    Parameters
    ----------
    degree : int, optional
        The polynomial's total degree. By default cross-validation chooses it, from those up to 5
        that the budget can bear.
    """

    degree: int | None = None

    def __post_init__(self) -> None:
        if self.degree is not None:
            object.__setattr__(self, "degree", _checks.integer("degree", self.degree, high=20))


def dimension(problem: NestedProblem) -> int:
    """Return the number of the polynomial's variables."""
    return table.features.shape[1] if (table := table_of(problem)) else problem.outer_dim


def degree_for(part: Regression, dim: int, budget: float) -> int:
    """Return the highest degree to try, or refuse one that has too many terms."""
    room = min(_USUAL_TERMS, budget / _SAMPLES_A_TERM)
    fitting = (k for k in range(1, _HIGHEST_DEGREE + 1) if math.comb(dim + k, k) <= room)
    degree = part.degree or max(fitting, default=1)
    terms = math.comb(dim + degree, degree)
    about = f"a regression of degree {degree} in {dim} dimensions has {terms} terms"
    if terms > _MOST_TERMS:
        raise ValueError(f"{about}, past the limit of {_MOST_TERMS}")
    if 2 * terms > budget:
        raise ValueError(f"{about}, so max_cost must be at least {2 * terms}")
    return degree


def basis(y: Array, degree: int) -> Array:
    """Return the orthonormal Hermite polynomials up to a total degree, shape (terms, n)."""
    norms = np.sqrt([math.factorial(k) for k in range(degree + 1)])
    powers = np.ascontiguousarray((hermite_e.hermevander(y, degree) / norms).T)
    out = np.ones((math.comb(y.shape[1] + degree, degree), len(y)))
    axes = range(y.shape[1])
    terms = (x for k in range(degree + 1) for x in itertools.combinations_with_replacement(axes, k))
    for row, term in zip(out, terms, strict=True):
        for axis in sorted(set(term)):
            row *= powers[term.count(axis), axis]
    return out
