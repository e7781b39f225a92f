"""Problems whose difficulty lies in the scenario: heavy factors, many names, products and steps."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import binom, k0e, ndtr, ndtri

import nestqmc as nq
from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.suite import laws
from nestqmc.suite.base import Case
from nestqmc.suite.drawn.questions import between, one_of
from nestqmc.suite.laws import Solved, bachelier, black

# Maps the probability of a larger value to the value.
Marginal = Callable[[Array], Array]


def _lognormal(sigma: float, scale: float = 1) -> Marginal:
    return lambda u: scale * np.exp(-sigma * ndtri(u))


def _pareto(index: float, scale: float = 1) -> Marginal:
    return lambda u: scale * np.expm1(-np.log(u) / index)


def _weibull(shape: float, scale: float = 1) -> Marginal:
    return lambda u: scale * (-np.log(u)) ** (1 / shape)


def _chi(freedom: float) -> Callable[[Array], Array]:
    """Return the map from a normal to √(χ²/freedom), by which Student's variables are divided."""
    square = nq.marginal(stats.chi2(freedom))
    return lambda y: np.sqrt(square(y) / freedom)


class _Copula(NamedTuple):
    """One common factor, and one correlation. Student's with an even `freedom`, else Gaussian."""

    correlation: float
    freedom: int | None = None

    @property
    def common(self) -> int:
        """The normals that all names share."""
        return (self.correlation > 0) + bool(self.freedom)

    def sampler(self) -> Callable[[Array], Array]:
        """Return the map from normals, the common ones first, to the names' latent variables."""
        chi = _chi(self.freedom) if self.freedom else None
        shared, own = math.sqrt(self.correlation), math.sqrt(1 - self.correlation)

        def latent(y: Array) -> Array:
            x = shared * y[:, :1] + own * y[:, self.common :]
            return x / chi(y[:, self.common - 1 : self.common]) if chi else x

        return latent

    def survival(self, x: Array) -> Array:
        """Return the probability of a larger latent variable, kept off 0 and 1."""
        if not self.freedom:
            return ndtr(-x).clip(1e-300, 1 - 1e-15)
        # For an even freedom the incomplete beta function is a short sum, far quicker than SciPy's.
        n, q = self.freedom - 1, (1 - x / np.sqrt(x * x + self.freedom)) / 2
        odds = sum(binom(n, j) * q**j * (1 - q) ** (n - j) for j in range(n // 2 + 1, n + 1))
        return np.clip(odds, 1e-300, 1 - 1e-15)

    def conditional(self) -> tuple[Array, Array, Array]:
        """Return a rule over the common normals: a name's mean and deviation, and the weights."""
        # The sum of many names is nearly a function of the common factor, which needs fine steps.
        first = np.arange(-8, 8.01, 0.0625) if self.correlation else np.zeros(1)
        second = np.arange(-8, 8.01, 0.25) if self.freedom else np.zeros(1)
        a, b = (x.ravel() for x in np.meshgrid(first, second))
        a, b = (x[np.hypot(a, b) <= 8] for x in (a, b))
        scale = 1 / _chi(self.freedom)(b) if self.freedom else np.ones_like(b)
        weights = normal_density(np.hypot(a, b))
        shared, own = math.sqrt(self.correlation), math.sqrt(1 - self.correlation)
        return shared * a * scale, own * scale, weights / weights.sum()

    def sum_law(self, groups: Sequence[tuple[Marginal, int]]) -> laws.Law:
        """Return the law of a sum of positive names: so many with each marginal."""
        means, spreads, weights = self.conditional()
        # Even steps in asinh(x) follow both the narrow conditional laws and the wide ones.
        x = np.sinh(np.arange(-4, 4, 0.005) if not self.freedom else np.arange(-9, 9, 0.03))
        masses = normal_density((x - means[:, None]) / spreads[:, None]) * np.hypot(1, x)
        masses /= masses.sum(axis=1, keepdims=True)
        names = [(marginal(self.survival(x)), count) for marginal, count in groups]

        def transform(s: Array) -> Array:
            terms = ((np.exp(-np.outer(values, s)).view(float), n) for values, n in names)
            return weights @ math.prod((masses @ term).view(complex) ** n for term, n in terms)

        mean = sum(count * weights @ masses @ values for values, count in names)
        return laws.from_laplace_transform(transform, mean)


def _reinsured_lines(groups: Sequence[tuple[Marginal, int]], copula: _Copula) -> Solved:
    """Return claims that develop lognormally, of which 30% and all past a retention are paid."""
    retention, spread, latent = 2.0, 0.5, copula.sampler()
    starts = np.cumsum([0, *(count for _, count in groups)])

    def scenario(y: Array) -> Array:
        parts = np.split(copula.survival(latent(y)), starts[1:-1], axis=1)
        return np.hstack([marginal(u) for (marginal, _), u in zip(groups, parts, strict=True)])

    def loss(s: Array, z: Array) -> Array:
        claims = s[:, None] * np.exp(spread * z - spread**2 / 2)
        return (0.3 * claims + np.maximum(claims - retention, 0)).sum(axis=2)

    def value(s: Array) -> Array:
        return 0.3 * s + black(s, retention, spread)

    def paid(marginal: Marginal) -> Marginal:
        return lambda u: value(marginal(u))

    dim = int(starts[-1])
    problem = nq.NestedProblem(
        outer_dim=dim + copula.common, inner_dim=dim, scenario=scenario, loss=loss
    )
    law = copula.sum_law([(paid(marginal), count) for marginal, count in groups])
    return Solved(problem, lambda s: value(s).sum(axis=1), law)


def _three_kinds(lines: int) -> list[tuple[Marginal, int]]:
    third = lines // 3
    return [(_lognormal(0.8), lines - 2 * third), (_pareto(4, 3), third), (_weibull(0.7), third)]


def _scaled_sum(
    dim: int, scenario: Callable[[Array], Array], g: Callable[[Array], Array], law: laws.Law
) -> Solved:
    """Return the problem whose X is g times a lognormal error."""

    def loss(s: Array, z: Array) -> Array:
        return g(s)[:, None] * np.exp(0.3 * z[..., 0] - 0.045)

    problem = nq.NestedProblem(outer_dim=dim, inner_dim=1, scenario=scenario, loss=loss)
    return Solved(problem, g, law)


def _pareto_sum() -> Solved:
    claim = _pareto(3)
    law = _Copula(0).sum_law([(claim, 100)])
    return _scaled_sum(100, lambda y: claim(ndtr(-y)), lambda s: s.sum(axis=1), law)


def _inflated_claims() -> Solved:
    total, t = _Copula(0).sum_law([(_lognormal(1.2), 199)]), np.arange(-6, 8, 0.2)
    inflation, weights = np.exp(0.1 * t), 0.2 * normal_density(t)

    def law(c: float) -> tuple[float, float]:
        tails, excesses = np.transpose([total(c / x) for x in inflation])
        return weights @ tails, weights @ (inflation * excesses)

    sigmas = np.r_[0.1, np.full(199, 1.2)]
    return _scaled_sum(
        200, lambda y: np.exp(sigmas * y), lambda s: s[:, 0] * s[:, 1:].sum(axis=1), law
    )


def _option_on(
    dim: int,
    scenario: Callable[[Array], Array],
    underlying: Callable[[Array], Array],
    survival: Callable[[float], float],
    strike: float,
    spread: float,
) -> Solved:
    """Return a call on a function of the scenario, which then takes twelve normal steps."""

    def loss(s: Array, z: Array) -> Array:
        moves = spread * z.sum(axis=2) / math.sqrt(12)
        return np.maximum(underlying(s)[:, None] - strike + moves, 0)

    problem = nq.NestedProblem(outer_dim=dim, inner_dim=12, scenario=scenario, loss=loss)
    law = laws.option_on(survival, strike, spread)
    return Solved(problem, lambda s: bachelier(underlying(s) - strike, spread), law)


def _worst_of(names: int, copula: _Copula, spread: float) -> Solved:
    """Return protection on the largest fall among many names, of three volatilities."""
    volatility, latent = np.resize([4.0, 5.0, 6.0], names), copula.sampler()
    means, spreads, weights = copula.conditional()

    def survival(u: float) -> float:
        kinds = zip(*np.unique(volatility, return_counts=True), strict=True)
        logs = sum(n * stats.norm.logcdf(u / sigma, means, spreads) for sigma, n in kinds)
        return -weights @ np.expm1(logs)

    return _option_on(
        names + copula.common,
        lambda y: -volatility * latent(y),
        lambda s: -s.min(axis=1),
        survival,
        strike=10,
        spread=spread,
    )


def _skewed_factors(dim: int, freedom: float, skew: float, rng: np.random.Generator) -> Solved:
    """Return an option on an index of factors with a joint skewed Student law."""
    loads, units = rng.normal(0.3, 0.4, (dim, 4)), np.exp(rng.normal(0, 1.5, dim))
    factor = np.linalg.cholesky(loads @ loads.T + 0.5 * np.eye(dim))
    skews, holdings, chi = skew * rng.random(dim), rng.normal(0.5, 1, dim), _chi(freedom)
    holdings /= np.linalg.norm(holdings @ factor)

    def scenario(y: Array) -> Array:
        scale = 1 / chi(y[:, :1])
        return units * (skews * scale**2 + scale * (y[:, 1:] @ factor.T))

    t, weights = laws.normal_rule(width=0.25)
    index = laws.normal_mixture(holdings @ skews / chi(t) ** 2, 1 / chi(t), weights)
    return _option_on(
        dim + 1, scenario, lambda s: s @ (holdings / units), lambda u: index(u)[0], 1, 1.5
    )


def _products(sizes: Array, order: int, noise: float, rotation: Array | None = None) -> Solved:
    """Return a sum of products of two or three normals each, which has no linear term."""

    def g(y: Array) -> Array:
        y = y if rotation is None else y @ rotation
        return y.reshape(len(y), order, -1).prod(axis=1) @ sizes

    def cf(t: Array) -> Array:
        # Of two normals' product it is (1 + t²)^(−½); a third normal's mean is a Bessel function.
        t = np.outer(t, sizes)
        each = (1 + t * t) ** -0.5 if order == 2 else k0e(0.25 / t**2) * normal_density(0) / t
        return each.prod(axis=1)

    problem = nq.NestedProblem(
        outer_dim=order * len(sizes),
        inner_dim=1,
        loss=lambda y, z: g(y)[:, None] + noise * z[..., 0],
    )
    return Solved(problem, g, laws.from_characteristic_function(cf, math.hypot(*sizes)))


def _rare_events(chances: Array, sizes: Array, together: int = 1) -> Solved:
    """Return a normal loss plus events of whole sizes, each set off by normals of its own.

    An event needs `together` normals past their trigger, and its size has a lognormal error.
    """
    count, triggers = len(sizes), -ndtri(chances ** (1 / together))
    masses = np.ones(1)
    for chance, size in zip(chances, sizes, strict=True):
        masses = np.convolve(masses, np.r_[1 - chance, np.zeros(size - 1), chance])

    def events(y: Array) -> Array:
        return (y[:, 1:].reshape(len(y), together, count) > triggers).all(axis=1) @ sizes

    def loss(y: Array, z: Array) -> Array:
        return y[:, :1] + z[..., 0] + events(y)[:, None] * np.exp(0.3 * z[..., 1] - 0.045)

    problem = nq.NestedProblem(outer_dim=1 + together * count, inner_dim=2, loss=loss)
    law = laws.normal_mixture(np.arange(len(masses)), 1, masses)
    return Solved(problem, lambda y: y[:, 0] + events(y), law)


def _joint_trigger() -> Solved:
    solved = _rare_events(ndtr([-0.5]) ** 7, np.array([100]), together=7)

    def loss(y: Array, z: Array) -> Array:
        return solved.exact_loss(y)[:, None] + z[..., 0]

    return solved._replace(problem=nq.NestedProblem(outer_dim=8, inner_dim=1, loss=loss))


def on_an_index(
    assets: int,
    inner_dim: int,
    paid: Callable[[Array, Array], Array],
    value: Callable[[Array], Array],
    other: float,
    breaks: Sequence[float] = (),
) -> Solved:
    """Return a contract on a geometric index of prices, beside an uncorrelated linear position.

    `paid` and its mean `value` take the index's log-return as a standard normal, in which `value`
    may jump at `breaks`. The other position has the standard deviation `other`.
    """
    spots, volatility = np.geomspace(20, 500, assets), np.linspace(0.3, 0.1, assets)
    factor = volatility[:, None] * np.linalg.cholesky(0.4 + 0.6 * np.eye(assets))
    positions = np.column_stack([np.ones(assets), (-1) ** np.arange(assets)])
    directions, triangle = np.linalg.qr(factor.T @ positions)
    weights = np.linalg.solve(factor.T, directions * np.sign(np.diag(triangle)))

    def loss(s: Array, z: Array) -> Array:
        index, rest = np.hsplit(np.log(s / spots) @ weights, 2)
        return paid(index, z) + other * rest

    def g(s: Array) -> Array:
        index, rest = (np.log(s / spots) @ weights).T
        return value(index) + other * rest

    problem = nq.NestedProblem(
        outer_dim=assets,
        inner_dim=inner_dim,
        scenario=lambda y: spots * np.exp(y @ factor.T),
        loss=loss,
    )
    t, masses = laws.normal_rule(breaks, width=0.02)
    return Solved(problem, g, laws.normal_mixture(value(t), other, masses))


def _management_actions(assets: int, triggers: Array, cut: float, other: float) -> Solved:
    """Return a ten-year guarantee, whose bonus and equity share are cut at each of some falls."""

    def terms(index: Array) -> tuple[Array, Array, Array]:
        actions = (index[..., None] < triggers).sum(axis=-1)
        return 100 * np.exp(0.15 * index), 110 * (1 - cut) ** actions, 0.3 * 0.95**actions

    def paid(index: Array, z: Array) -> Array:
        fund, guarantee, spread = terms(index)
        growth = np.exp(spread * (z.sum(axis=2) / math.sqrt(10) - spread / 2))
        return np.maximum(guarantee - fund * growth, 0)

    return on_an_index(assets, 10, paid, lambda t: black(*terms(t), -1), other, list(triggers))


def _solvency() -> Case:
    kinds = stats.t(5), stats.skewnorm(3), stats.lognorm(0.4)
    marginals, factor = list(map(nq.marginal, kinds)), np.linalg.cholesky(0.3 + 0.7 * np.eye(13))
    exposures = np.array([3, -2, 2, 1, 1, -1, -1.5, 1, 0.5, 0.5, -0.5, 1, 0.3])

    def scenario(y: Array) -> Array:
        s = y @ factor.T
        for k, marginal in enumerate(marginals):
            s[:, k::3] = marginal(s[:, k::3])
        return s

    def value(s: Array, option: Callable[[Array, Array], Array]) -> Array:
        deficit = s @ exposures[:, None] + 0.8 * s[:, [0]] * s[:, [2]] - 4
        return option(deficit, 8 * np.exp(0.1 * s[:, [1]])) + s[:, [6]] ** 2 / 2

    def loss(s: Array, z: Array) -> Array:
        shock = z.sum(axis=2) / math.sqrt(40)
        return value(s, lambda deficit, spread: np.maximum(deficit + spread * shock, 0))

    return Case(
        nq.NestedProblem(outer_dim=13, inner_dim=40, scenario=scenario, loss=loss),
        nq.ValueAtRisk(0.995),
        21.9173,
        0.2,
        exact_error=0.0014,
        exact_loss=lambda s: value(s, bachelier)[:, 0],
        source=f"Thirteen Student, skew-normal and lognormal factors. {laws.SAMPLED}",
    )


def _credit_pool() -> Case:
    chi, barrier, own = _chi(5), stats.t(5).ppf(0.01), math.sqrt(0.8)

    def default_point(s: Array) -> Array:
        return (barrier * s[:, :1] - math.sqrt(0.2) * s[:, 1:]) / own

    problem = nq.NestedProblem(
        outer_dim=2,
        inner_dim=40,
        scenario=lambda y: np.column_stack([chi(y[:, 0]), y[:, 1]]),
        loss=lambda s, z: 1.0 * (z < default_point(s)[..., None]).sum(axis=2),
    )
    t, weights = laws.normal_rule()
    point = laws.normal_mixture(barrier * chi(t) / own, 0.5, weights)
    # Only the tail probability is needed for a quantile.
    solved = Solved(
        problem, lambda s: 40 * ndtr(default_point(s)[:, 0]), lambda c: point(ndtri(c / 40))
    )
    return solved.case(nq.ValueAtRisk(0.999), "Defaults of 40 names under a t copula. Quadrature.")


def _fixed(build: Callable[[], Solved], quantity: Any, source: str) -> Callable[[], Case]:
    return lambda: build().case(quantity, source)


_VAR, _ES = nq.ValueAtRisk(0.995), nq.ExpectedShortfall(0.99)
_LINES = "Lognormal, Pareto and Weibull claims with a retention each. Laplace inversion."
_WORST = "An option on the worst of many names. Quadrature over the common factors."
_SKEWED = "An option on an index of skewed Student factors. Quadrature."
_PRODUCTS = "Products of normals, with no linear term. Fourier inversion."
_EVENTS = "Separate rare events of different sizes. Convolution."
_ACTIONS = "A guarantee that managers cut in steps, so that g is saw-toothed. Quadrature."

CASES = {
    "solvency": _solvency,
    "10 lines, t copula": _fixed(
        lambda: _reinsured_lines(_three_kinds(10), _Copula(0.3, 4)), _VAR, _LINES
    ),
    "50 lines, Gaussian copula": _fixed(
        lambda: _reinsured_lines(_three_kinds(50), _Copula(0.25)), _ES, _LINES
    ),
    "200 lines, t copula": _fixed(
        lambda: _reinsured_lines(_three_kinds(200), _Copula(0.15, 6)), _VAR, _LINES
    ),
    "60 skewed factors": _fixed(
        lambda: _skewed_factors(60, 10, 1.0, np.random.default_rng(60)), _VAR, _SKEWED
    ),
    "Pareto sum": _fixed(_pareto_sum, _ES, "100 independent Pareto claims. Laplace inversion."),
    "inflated claims": _fixed(
        _inflated_claims,
        nq.Probability(620),
        "199 lognormal claims, times a common inflation. Laplace inversion.",
    ),
    "t copula pool": _credit_pool,
    "worst of 30": _fixed(lambda: _worst_of(30, _Copula(0.3), 4), nq.ValueAtRisk(0.99), _WORST),
    "worst of 100, t copula": _fixed(lambda: _worst_of(100, _Copula(0.4, 6), 6), _ES, _WORST),
    "cross gammas": _fixed(lambda: _products(np.ones(10), 2, 3), nq.ValueAtRisk(0.99), _PRODUCTS),
    "triple products": _fixed(lambda: _products(np.linspace(1, 2, 8), 3, 4), _ES, _PRODUCTS),
    "30 rare events": _fixed(
        lambda: _rare_events(np.geomspace(1e-3, 5e-5, 30), 5 + np.arange(30)), _ES, _EVENTS
    ),
    "joint trigger": _fixed(
        _joint_trigger, _ES, "A cover that pays if seven lines all have a poor year. Closed form."
    ),
    "management actions": _fixed(
        lambda: _management_actions(6, np.arange(-3.2, 0, 0.6), 0.06, 1), _VAR, _ACTIONS
    ),
}


def _size(rng: np.random.Generator, low: int, high: int) -> int:
    return int(between(rng, low, high + 1))


def _draw_copula(rng: np.random.Generator) -> _Copula:
    return _Copula(rng.uniform(0.05, 0.5), one_of(rng, None, None, 4, 8))


def _draw_lines(rng: np.random.Generator) -> Case:
    counts = 1 + rng.multinomial(_size(rng, 10, 200) - 3, rng.dirichlet(np.ones(3)))
    marginals = (
        _lognormal(rng.uniform(0.4, 1.1), between(rng, 0.3, 3)),
        _pareto(rng.uniform(3, 6), between(rng, 1, 10)),
        _weibull(rng.uniform(0.6, 1.5), between(rng, 0.3, 3)),
    )
    groups = list(zip(marginals, counts.tolist(), strict=True))
    return _reinsured_lines(groups, _draw_copula(rng)).drawn(rng)


def _draw_skewed(rng: np.random.Generator) -> Case:
    dim, freedom, skew = _size(rng, 10, 200), rng.uniform(8, 16), rng.uniform(-0.5, 1.5)
    return _skewed_factors(dim, freedom, skew, rng).drawn(rng)


def _draw_worst(rng: np.random.Generator) -> Case:
    return _worst_of(_size(rng, 10, 200), _draw_copula(rng), between(rng, 1, 10)).drawn(rng)


def _draw_products(rng: np.random.Generator) -> Case:
    sizes, order = rng.uniform(0.5, 2, _size(rng, 6, 40)), one_of(rng, 2, 2, 3)
    dim, noise = order * len(sizes), math.hypot(*sizes) * between(rng, 0.2, 3)
    rotation = one_of(rng, None, np.linalg.qr(rng.standard_normal((dim, dim)))[0])
    return _products(sizes, order, noise, rotation).drawn(rng)


def _draw_events(rng: np.random.Generator) -> Case:
    count = _size(rng, 5, 60)
    chances = between(rng, 2e-3, 3e-2) * rng.dirichlet(np.full(count, 2))
    return _rare_events(chances, rng.integers(3, 30, count), one_of(rng, 1, 1, 2)).drawn(rng)


def _draw_actions(rng: np.random.Generator) -> Case:
    triggers = rng.uniform(-3.3, 0, _size(rng, 1, 8))
    terms = rng.uniform(0.01, 0.08), between(rng, 0.3, 4)
    return _management_actions(_size(rng, 2, 30), triggers, *terms).drawn(rng)


FAMILIES = {
    "heavy lines": (_draw_lines, _LINES),
    "skewed factors": (_draw_skewed, _SKEWED),
    "extremes": (_draw_worst, _WORST),
    "products": (_draw_products, _PRODUCTS),
    "rare events": (_draw_events, _EVENTS),
    "stepped actions": (_draw_actions, _ACTIONS),
}
