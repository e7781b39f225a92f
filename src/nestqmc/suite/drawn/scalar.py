"""Families of nested problems whose loss is one number, averaged as it is."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate, stats
from scipy.special import ndtr, ndtri

import nestqmc as nq
from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.suite.base import Case
from nestqmc.suite.drawn.questions import (
    MASS,
    Function,
    Loss,
    Noise,
    Samples,
    T,
    along,
    ask,
    between,
    directions,
    nested_case,
    one_of,
    restated,
    several_between,
    smooth,
    units,
)
from nestqmc.suite.laws import bachelier, black


def _case(
    rng: np.random.Generator,
    law: Loss,
    noise: Noise,
    lightest: float = 2e-3,
    heaviest: float = 0.2,
    value: Function = lambda s: s,
) -> Case:
    """Ask about g = value(s), where the state s has the given law and `noise` draws X from it."""
    question = ask(rng, law._replace(values=value(law.values)), lightest, heaviest)
    unit, offset = units(rng)
    return nested_case(
        rng,
        law.dim,
        law.state,
        Noise(noise.dim, lambda s, z: offset + unit * noise.of(s, z)),
        lambda s: offset + unit * value(s[:, 0]),
        restated(question, unit, offset),
    )


def _mild_noise(rng: np.random.Generator, most: float = 3.0) -> Noise:
    (v,), size, skew = directions(rng, 1, 10), between(rng, 0.1, most), rng.uniform(-0.5, 0.5)
    return Noise(len(v), lambda g, z: g + size * np.expm1(skew * (z @ v) - skew**2 / 2) / skew)


def _rare_claims(rng: np.random.Generator) -> Case:
    count = int(rng.choice([1, 1, 2, 3]))
    *ways, v = directions(rng, count + 1, 24)
    chances = several_between(rng, 1e-6, 3e-3, count)
    means = [rng.choice([1, 1, -1]) * between(rng, 0.05, 2) for _ in ways]
    background = rng.choice([0, 1]) * between(rng, 0.1, 2)

    def of(g: Array, z: Array) -> Array:
        claims = zip(ways, chances, means, strict=True)
        paid = sum(mean * ((z @ way > -ndtri(p)) / p - 1) for way, p, mean in claims)
        return g + paid + background * (z @ v)

    return _case(rng, smooth(rng), Noise(len(v), of))


def _credit_pools(rng: np.random.Generator) -> Case:
    (v,), rho = directions(rng, 1, 12), rng.uniform(0.08, 0.4)
    barrier = ndtri(between(rng, 2e-5, 5e-3))
    unit = ndtr((barrier + 2 * rho**0.5) / (1 - rho) ** 0.5)
    loss = along(rng, lambda t: ndtr((barrier + rho**0.5 * t) / (1 - rho) ** 0.5) / unit)
    noise = Noise(len(v), lambda g, z: (z @ v < ndtri(g * unit)) / unit)
    return _case(rng, loss, noise, heaviest=0.1)


def _rare_scenarios(rng: np.random.Generator) -> Case:
    return _case(rng, smooth(rng), _mild_noise(rng), 1e-7, 2e-3)


def _skewed_noise(rng: np.random.Generator) -> Case:
    (v,), sigma = directions(rng, 1, 16), rng.uniform(0.9, 2.1)
    size = rng.choice([1, 1, -1]) * between(rng, 0.3, 5)
    noise = Noise(len(v), lambda g, z: g + size * np.expm1(sigma * (z @ v) - sigma**2 / 2))
    return _case(rng, smooth(rng), noise)


def _heavy_noise(rng: np.random.Generator) -> Case:
    size, index = between(rng, 0.2, 3), rng.uniform(2.5, 5)
    if rng.random() < 0.5:
        freedom = math.ceil(index)

        def student(g: Array, z: Array) -> Array:
            return g + size * z[..., 0] / np.sqrt((z[..., 1:] ** 2).mean(axis=2))

        return _case(rng, smooth(rng), Noise(1 + freedom, student))
    (v,), mean = directions(rng, 1, 10), index / (index - 1)
    pareto = Noise(len(v), lambda g, z: g + size * (ndtr(z @ v) ** (-1 / index) - mean))
    return _case(rng, smooth(rng), pareto)


def _crash(rng: np.random.Generator, ways: Array) -> Loss:
    """Draw a crash that has nothing to do with the everyday loss."""
    p, jump = between(rng, 1e-5, 3e-3), between(rng, 2, 50)
    values, masses = np.r_[T, T + jump], np.r_[(1 - p) * MASS, p * MASS]
    return Loss(
        ways.shape[1], lambda y: y @ ways[0] + jump * (y @ ways[1] > -ndtri(p)), values, masses
    )


def _worst(rng: np.random.Generator, ways: Array) -> Loss:
    """Draw the largest of independent normal losses, all but one of which matter only far out."""
    slopes = np.r_[1, several_between(rng, 0.7, 8, len(ways) - 1)]
    shifts = np.r_[0, 3 - slopes[1:] * rng.uniform(2.7, 3.8, len(ways) - 1)]
    edges = np.sinh(np.linspace(-2.5, 4.8, 600_001))
    above = -np.expm1(stats.norm.logcdf((edges[:, None] - shifts) / slopes).sum(axis=1))
    return Loss(
        ways.shape[1],
        lambda y: (y @ ways.T * slopes + shifts).max(axis=1),
        (edges[1:] + edges[:-1]) / 2,
        -np.diff(above),
    )


def _separate_ways(rng: np.random.Generator) -> Case:
    ways = directions(rng, int(rng.integers(2, 6)), 30)
    loss = (_crash if rng.random() < 0.4 else _worst)(rng, ways)
    return _case(rng, loss, _mild_noise(rng), 1e-4, 0.05)


def _atoms(rng: np.random.Generator) -> Case:
    knot, drop = rng.uniform(1, 3), rng.uniform(0, 2)
    shapes: list[Function] = [
        lambda t: np.minimum(t, knot),
        lambda t: np.maximum(t - knot, 0),
        lambda t: np.where(t > knot, knot + drop, t),
        lambda t: np.where(t > knot - 0.5, np.maximum(t, knot + 0.5) - 1, t - 0.5),
    ]
    return _case(rng, along(rng, one_of(rng, *shapes)), _mild_noise(rng, 1), 1e-3, 0.1)


def _staircase(rng: np.random.Generator) -> Loss:
    step = between(rng, 0.1, 1.5)
    return along(rng, lambda t: step * np.floor(t / step))


def _defaults(rng: np.random.Generator) -> Loss:
    """Draw the number of defaults in a one-factor Gaussian copula, each of which costs a half."""
    names, rho, barrier = int(rng.integers(5, 60)), rng.uniform(0.1, 0.4), rng.uniform(1.6, 2.6)
    # The integrand is analytic, so the trapezoidal rule is exact to rounding.
    t, step = np.linspace(-9, 9, 2001, retstep=True)
    counts, chance = np.arange(names + 1), ndtr((rho**0.5 * t - barrier) / (1 - rho) ** 0.5)
    masses = stats.binom.pmf(counts[:, None], names, chance) @ (step * normal_density(t))

    def of(y: Array) -> Array:
        return (rho**0.5 * y[:, :1] + (1 - rho) ** 0.5 * y[:, 1:] > barrier).sum(axis=1) / 2

    return Loss(names + 1, of, counts / 2, masses, on_grid=False)


def _discrete_losses(rng: np.random.Generator) -> Case:
    loss = (_staircase if rng.random() < 0.5 else _defaults)(rng)
    return _case(rng, loss, _mild_noise(rng, 1), 1e-3, 0.1)


def _kinks_and_jumps(rng: np.random.Generator) -> Case:
    knots, jumps = rng.uniform(-1, 3.5, 2), rng.choice([0, 1], 2) * rng.uniform(-1, 3, 2)
    bends = rng.uniform(-0.45, 2, 2)

    def shape(t: Array) -> Array:
        return t + ((t[:, None] > knots) * (jumps + bends * (t[:, None] - knots))).sum(axis=1)

    loss = along(rng, shape)
    if rng.random() < 0.5:
        return _case(rng, loss, _mild_noise(rng), 1e-3)
    (v,), size, strike = directions(rng, 1, 8), between(rng, 0.3, 5), rng.uniform(-1, 1.5)
    digital = Noise(len(v), lambda g, z: g + size * ((z @ v > strike) - ndtr(-strike)))
    return _case(rng, loss, digital, 1e-3)


def _distribution(rng: np.random.Generator) -> Any:
    return one_of(
        rng,
        lambda: stats.beta(between(rng, 0.3, 8), between(rng, 0.8, 30)),
        lambda: stats.gamma(between(rng, 0.2, 20), scale=between(rng, 1e-3, 1e3)),
        lambda: stats.lognorm(rng.uniform(0.2, 1.3), scale=between(rng, 1e-3, 1e3)),
        lambda: stats.t(between(rng, 2.5, 12), loc=rng.normal(), scale=between(rng, 0.1, 10)),
        lambda: stats.poisson(between(rng, 0.05, 50)),
        lambda: stats.binom(int(between(rng, 2, 200)), between(rng, 0.02, 0.6)),
    )()


def _marginal_loss(rng: np.random.Generator) -> Loss:
    """Draw a loss through `marginal`, and take its law from SciPy alone."""
    distribution, (u,) = _distribution(rng), directions(rng, 1, 20)
    sample, spread = nq.marginal(distribution), distribution.std()
    discrete = hasattr(distribution.dist, "pmf")
    if discrete:
        values = np.arange(distribution.mean() + 12 * spread + 12)
        masses = distribution.pmf(values)
    else:
        # Quantiles are slow, and smooth enough in the normal for a spline to lose nothing.
        half = np.linspace(0, 7.5, 1501)
        quantiles = np.r_[distribution.ppf(ndtr(-half[:0:-1])), distribution.isf(ndtr(-half))]
        spline = interpolate.CubicSpline(np.r_[-half[:0:-1], half], quantiles)
        # The cells beyond hold 10⁻¹³.
        values, masses = spline(np.clip(T, -7.5, 7.5)), MASS
    return Loss(len(u), lambda y: sample(y @ u) / spread, values / spread, masses, not discrete)


def _other_laws(rng: np.random.Generator) -> Case:
    """Draw noise of another law: added, in proportion to g, or a count times a size."""
    law = _marginal_loss(rng) if rng.random() < 0.8 else smooth(rng)
    distribution, size, (v, w) = _distribution(rng), between(rng, 0.2, 3), directions(rng, 2, 10)
    sample, mean, spread = nq.marginal(distribution), distribution.mean(), distribution.std()
    kind = one_of(rng, "added", "added", "in proportion", "count times size")
    if kind == "count times size":
        rate = between(rng, 0.02, 5)
        count = nq.marginal(stats.poisson(rate))
        scale = math.sqrt((rate + rate**2) * spread**2 + rate * mean**2)

    def of(s: Array, z: Array) -> Array:
        if kind == "count times size":
            return s + size * (count(z @ w) * sample(z @ v) - rate * mean) / scale
        shock = size * (sample(z @ v) - mean) / spread
        return s + shock if kind == "added" else s * (1 + shock / 4)

    return _case(rng, law, Noise(len(v), of))


def _daily_option(rng: np.random.Generator, dim: int) -> tuple[Samples, Function]:
    """Draw a call or a put on the last price of a long path, or on its geometric mean."""
    spread, move, sign = rng.uniform(0.1, 0.5), rng.uniform(0.3, 0.8), int(rng.choice([-1, 1]))
    weights = one_of(rng, np.ones(dim), np.arange(dim, 0, -1) / dim) * spread / math.sqrt(dim)
    spread = float(np.linalg.norm(weights))
    strike = rng.uniform(-0.7, 0.7) * spread

    def paid(s: Array, z: Array) -> Array:
        price = np.exp(move * spread * s + z @ weights - spread**2 / 2 - strike)
        return np.maximum(sign * (price - 1), 0) / spread

    return paid, lambda s: black(np.exp(move * spread * s - strike), 1, spread, sign) / spread


def _few_directions(rng: np.random.Generator, dim: int) -> tuple[Samples, Function]:
    """Draw up to three directions, dense or at far coordinates, and at times a little of all."""
    count = int(rng.integers(1, 4))
    ways: Array = np.linalg.qr(rng.standard_normal((dim, count)))[0]
    if rng.random() < 0.3:
        ways = np.eye(dim)[:, rng.permutation(dim)[:count]]
    sizes, strikes = between(rng, 0.3, 4) * 0.5 ** np.arange(count), rng.uniform(-1, 1, count)
    means = bachelier(-strikes, 1)
    dust = rng.choice([0, 1]) * between(rng, 0.02, 0.3) / math.sqrt(2 * dim)

    def paid(s: Array, z: Array) -> Array:
        x = s + (np.maximum(z @ ways - strikes, 0) - means) @ sizes
        return x + dust * (np.einsum("nmd,nmd->nm", z, z) - dim) if dust else x

    return paid, lambda s: s


def _tracking_error(rng: np.random.Generator, dim: int) -> tuple[Samples, Function]:
    """Draw the mean square of a random walk that starts at the state, seen at a few dates."""
    dates, size = np.linspace(0, dim, rng.integers(3, 14))[1:].round(), between(rng, 0.3, 1.5)
    sums = size * (np.arange(dim)[:, None] < dates) / math.sqrt(dim)
    return (
        lambda s, z: ((s[..., None] + z @ sums) ** 2).mean(axis=2),
        lambda s: s**2 + size**2 * dates.mean() / dim,
    )


def _long_inner_paths(rng: np.random.Generator) -> Case:
    dim = int(between(rng, 130, 1001))
    paid, value = one_of(rng, _daily_option, _few_directions, _tracking_error)(rng, dim)
    return _case(rng, along(rng, lambda t: t), Noise(dim, paid), 5e-3, value=value)


_QUADRATURE = "The answer is a quadrature in one dimension."
FAMILIES: dict[str, tuple[Callable[[np.random.Generator], Case], str]] = {
    "rare claims": (_rare_claims, f"Rare, large inner claims. {_QUADRATURE}"),
    "credit pools": (_credit_pools, f"Vasicek's pool, sampled one loan at a time. {_QUADRATURE}"),
    "rare scenarios": (_rare_scenarios, f"Tails as light as one in ten million. {_QUADRATURE}"),
    "skewed noise": (_skewed_noise, f"Very skewed, lognormal inner noise. {_QUADRATURE}"),
    "heavy noise": (_heavy_noise, f"Student or Pareto inner noise. {_QUADRATURE}"),
    "separate ways": (_separate_ways, f"Tails reached in unrelated directions. {_QUADRATURE}"),
    "atoms": (_atoms, f"Losses with a cap, a floor or another atom. {_QUADRATURE}"),
    "discrete losses": (_discrete_losses, f"Rounded losses, or counts of defaults. {_QUADRATURE}"),
    "kinks and jumps": (_kinks_and_jumps, f"Piecewise linear losses that may jump. {_QUADRATURE}"),
    "other laws": (
        _other_laws,
        "Losses and noise with beta, gamma, lognormal, Student, Poisson or binomial laws. "
        "The answer is a sum over SciPy's quantiles or probabilities.",
    ),
    "long inner paths": (_long_inner_paths, f"From 130 to 1,000 inner normals. {_QUADRATURE}"),
}
