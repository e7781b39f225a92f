"""Exact laws of g, by closed forms, quadrature and transform inversion, and answers from them.

The quadratures here are good to about seven digits.
"""

import functools
import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import binom, ndtr

import nestqmc as nq
from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.suite.base import Case

# Maps c to the tail probability P(g > c) and the stop-loss transform E[max(g − c, 0)].
Law = Callable[[float], tuple[float, float]]

# A standard normal has a mass of 10⁻¹⁹ beyond this.
REACH = 9.0
# The source of the answers that are stored, since they take minutes to compute.
SAMPLED = "Randomised QMC on the exact g."


def black(forward: Any, strike: Any, spread: Any, sign: Any = 1) -> Any:
    """Return the undiscounted call on a lognormal price, or with sign −1 the put."""
    d = np.log(forward / strike) / spread + spread / 2
    return sign * (forward * ndtr(sign * d) - strike * ndtr(sign * (d - spread)))


def bachelier(mean: Any, spread: Any) -> Any:
    """Return E[max(mean + spread·Z, 0)] for a standard normal Z."""
    return mean * ndtr(mean / spread) + spread * normal_density(mean / spread)


def columns(*parts: Any) -> Array:
    """Broadcast some arrays together, and stack them on a new last axis."""
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def gauss_legendre(breaks: Sequence[float], width: float) -> tuple[Array, Array]:
    """Return a composite rule whose panels end at every break, and are at most `width` wide."""
    ends, (x, w) = sorted(set(breaks)), np.polynomial.legendre.leggauss(8)
    cuts = [np.linspace(a, b, math.ceil((b - a) / width) + 1)[:-1] for a, b in pairwise(ends)]
    edges = np.r_[*cuts, ends[-1]]
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + x)).ravel(), (half * w).ravel()


def normal_rule(breaks: Sequence[float] = (), width: float = 0.05) -> tuple[Array, Array]:
    """Return nodes and weights for a standard normal, and an integrand with these breaks."""
    t, weights = gauss_legendre([-REACH, *np.clip(breaks, -REACH, REACH), REACH], width)
    return t, weights * normal_density(t)


def trapezoidal_rule(step: float) -> tuple[Array, Array]:
    """Return equally spaced nodes and their weights, for a standard normal."""
    t = step * np.arange(-round(7.5 / step), round(7.5 / step) + 1)
    return t, normal_density(t) / normal_density(t).sum()


def hermite_rule(count: int) -> tuple[Array, Array]:
    """Return Gauss–Hermite nodes and weights, for a smooth function of a standard normal."""
    t, weights = np.polynomial.hermite_e.hermegauss(count)
    return t, weights / weights.sum()


def product_rule(*rules: tuple[Array, Array]) -> tuple[Array, Array]:
    """Return the nodes (n, k) and the weights of the product of k rules."""
    nodes = columns(*np.meshgrid(*(t for t, _ in rules), indexing="ij"))
    weights = columns(*np.meshgrid(*(w for _, w in rules), indexing="ij"))
    return nodes.reshape(-1, len(rules)), weights.prod(axis=-1).ravel()


def lognormal_mixture(medians: Array, spread: float, weights: Array) -> Law:
    """Return the law of a mixture of lognormals with one spread."""
    means = medians * math.exp(spread**2 / 2)
    return lambda c: (
        weights @ ndtr(np.log(medians / c) / spread),
        weights @ black(means, c, spread),
    )


def normal_mixture(means: Any, spreads: Any, weights: Array) -> Law:
    """Return the law of a mixture of normals."""
    return lambda c: (
        weights @ ndtr((means - c) / spreads),
        weights @ bachelier(means - c, spreads),
    )


def of_one_normal(g: Callable[[Array], Array]) -> Law:
    """Return the law of g(Z), for a function that crosses no level twice within 0.01."""
    grid = np.arange(-REACH, REACH, 0.01)
    values = g(grid)

    def law(c: float) -> tuple[float, float]:
        cells = grid[:-1][np.diff(values > c)]
        roots = [
            optimize.brentq(lambda t: g(np.array([t]))[0] - c, t, t + 0.01, xtol=1e-14)
            for t in cells
        ]
        t, weights = normal_rule(roots)
        excess = np.maximum(g(t) - c, 0)
        return float(weights @ (excess > 0)), float(weights @ excess)

    return law


def option_on(survival: Callable[[float], float], strike: float, spread: float) -> Law:
    """Return the law of bachelier(U − strike, spread), given the survival function of U."""

    def law(c: float) -> tuple[float, float]:
        u = strike + optimize.brentq(lambda x: bachelier(x, spread) - c, -40 * spread, c + spread)
        # The substitution t = u + spread·sinh(x) makes a polynomial tail an exponential one.
        x, weights = gauss_legendre([0, 20], 1)
        t, weights = u + spread * np.sinh(x), weights * spread * np.cosh(x)
        return survival(u), weights * ndtr((t - strike) / spread) @ list(map(survival, t))

    return law


def from_laplace_transform(transform: Callable[[Array], Array], mean: float) -> Law:
    """Return the law of a positive g from E[exp(−s·g)], by Abate and Whitt's Euler algorithm."""
    # Aliasing adds exp(−damping) of the tail beyond 3c. The last terms are averaged binomially.
    damping, terms, averaged = 16, 48, 12
    k = np.arange(terms + averaged + 1)
    taper = np.cumsum(binom(averaged, np.arange(averaged + 1)))[-2::-1] / 2**averaged
    weights = math.exp(damping / 2) * (-1) ** k * np.r_[0.5, np.ones(terms), taper]

    def law(c: float) -> tuple[float, float]:
        s = (damping / 2 + 1j * math.pi * k) / c
        survival = (1 - transform(s)) / s
        return weights @ survival.real / c, weights @ ((mean - survival) / s).real / c

    return law


def from_characteristic_function(cf: Callable[[Array], Array], spread: float) -> Law:
    """Return the law of a symmetric g, by Gil-Pelaez's formula. `cf` must fall fast, like t⁻⁵."""
    t, weights = gauss_legendre([0, end := 1000 / spread], 0.25 / spread)
    values = cf(t)

    def law(c: float) -> tuple[float, float]:
        # E|x| is 2/π times the integral of (1 − cos tx) / t², of which 1 / end lies past the rule.
        distance = 2 / math.pi * (weights @ ((1 - values * np.cos(c * t)) / t**2) + 1 / end)
        return 0.5 - weights @ (values * np.sin(c * t) / t) / math.pi, (distance - c) / 2

    return law


class Solved(NamedTuple):
    """A problem with its exact g, as a function of the scenarios and as a law."""

    problem: nq.NestedProblem
    exact_loss: Callable[[Any], Array]
    law: Law

    def case(self, quantity: Any, source: str, rmse: float | None = None) -> Case:
        """Return the case of a probability, VaR or shortfall. The usual tolerance is 1% of it."""
        law = functools.cache(self.law)
        if isinstance(quantity, nq.Probability):
            exact = law(quantity.threshold)[0]
        else:
            tail = 1 - quantity.level
            low, high = np.quantile(self._sample(), [1 - 4 * tail, 1 - tail / 4])
            exact = optimize.brentq(lambda c: law(c)[0] - tail, low, high, rtol=1e-10, xtol=1e-30)
            exact += isinstance(quantity, nq.ExpectedShortfall) * law(exact)[1] / tail
        rmse = rmse or abs(exact) / 100
        return Case(self.problem, quantity, exact, rmse, exact_loss=self.exact_loss, source=source)

    def drawn(self, rng: np.random.Generator) -> Case:
        """Return the case of a random quantity, in a tail of probability 0.2% to 10%."""
        sample, share = self._sample(), 0.005 * 10 ** rng.random()
        c = float(np.quantile(sample, 1 - 0.002 * 50 ** rng.random()))
        tail, excess = self.law(c)
        rmse = 2 * share * max(excess / tail, sample.std() / 5)
        quantity, exact, rmse = (
            (nq.Probability(c), tail, share * tail),
            (nq.ValueAtRisk(1 - tail), c, rmse),
            (nq.ExpectedShortfall(1 - tail), c + excess / tail, rmse),
            (nq.Expectation(lambda g: np.maximum(g - c, 0)), excess, 2 * share * excess),
        )[rng.integers(4)]
        return Case(self.problem, quantity, exact, rmse, exact_loss=self.exact_loss)

    def _sample(self) -> Array:
        y = np.random.default_rng(0).standard_normal((2**14, self.problem.outer_dim))
        return self.exact_loss(self.problem.scenario(y) if self.problem.scenario else y)
