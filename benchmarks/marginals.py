"""`marginal` against SciPy's quantile function of the same normals."""

from functools import partial

from scipy import stats
from scipy.special import ndtr
from timing import Ratio, race

import nestqmc as nq

LAWS = {"gamma(3)": stats.gamma(3), "beta(2, 5)": stats.beta(2, 5), "poisson(3)": stats.poisson(3)}


def size(function, z):
    return function(z).size


def scipy_quantiles(law, z):
    return law.ppf(ndtr(z))


def ratios():
    z = nq.samplers.Sobol().normal(512, 64, 1, seed=0)[..., 0]
    for name, law in LAWS.items():
        functions = nq.marginal(law), partial(scipy_quantiles, law)
        ours, theirs = race(*(partial(size, function, z) for function in functions))
        detail = f"{ours * 1e9:.1f} against {theirs * 1e9:.0f} ns a value"
        yield Ratio(f"marginal of {name}: SciPy's ppf", theirs / ours, 10, detail)
