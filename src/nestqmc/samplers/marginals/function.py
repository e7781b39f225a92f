"""The public entry point."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.samplers.marginals.law import Law, read_law
from nestqmc.samplers.marginals.tables import Polynomials, Steps, fit_polynomials, fit_steps


def marginal(distribution: Any) -> Callable[[ArrayLike], Array]:
    """Return the rising function that turns standard normals into samples of a distribution.

    It is ``distribution.ppf(Φ(z))``, read from a table, and it keeps its accuracy in both tails.
    Make it once, outside your loss: that takes about a thousand quantiles.

    Parameters
    ----------
    distribution : a SciPy distribution of one variable, continuous or discrete

    Returns
    -------
    callable
        Maps an array of normals to a float64 array of the same shape.

    Examples
    --------
    >>> from scipy import stats
    >>> marginal(stats.poisson(3))([-3, 0, 3])
    array([0., 3., 9.])
    """
    law = read_law(distribution)
    if not law.is_discrete:
        return _Marginal(distribution, law, fit_polynomials(law))
    # SciPy gives no mass to a value that rounding has moved off `loc` plus a whole number.
    law, loc = law.without_loc()
    return _Marginal(distribution, law, fit_steps(law), loc)


@dataclass(frozen=True, eq=False, repr=False)
class _Marginal:
    distribution: Any
    law: Law
    table: Polynomials | Steps
    loc: float = 0.0

    def __call__(self, z: ArrayLike) -> Array:
        normals = _checks.reals("z", z)
        # A loss gets its points dimension-major, and is quickest if they stay so.
        axes = np.argsort([-abs(stride) for stride in normals.strides], kind="stable").astype(int)
        stored = normals.transpose(axes)
        x = self.table(flat := stored.ravel())
        if (untabled := np.isnan(x)).any():
            untabled &= ~np.isnan(flat)
            x[untabled] = self.law.at(flat[untabled])
        x = x + self.loc if self.loc else x
        return x.reshape(stored.shape).transpose(np.argsort(axes))

    def __repr__(self) -> str:
        return f"marginal({self.distribution!r})"
