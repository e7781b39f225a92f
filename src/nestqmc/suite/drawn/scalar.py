"""Families of the wider nested problems, with exact answers, drawn at random.

They are written from the statement of a problem alone, as users would write them. Those with one
plain output are here, and the others have a file each.
"""

import math

import numpy as np
from log_families import log_means
from nested_families import (
    MASS,
    Loss,
    Noise,
    Solved,
    T,
    along,
    ask,
    between,
    directions,
    one_of,
    restated,
    smooth,
    units,
)
from scipy import stats
from scipy.special import ndtr
from stepped_families import time_steps
from vector_families import contributions, decisions

import nestqmc as nq


def _solved(rng, law, noise, lightest, value=lambda s: s):
    """Ask about g = value(s), where s has the given law and `noise` draws X from it."""
    question = ask(rng, law._replace(values=value(law.values)), lightest, 0.2)
    unit, offset = units(rng)
    quantity, exact, rmse = restated(question, unit, offset)
    problem = nq.NestedProblem(
        outer_dim=int(law.dim),
        inner_dim=int(noise.dim),
        scenario=lambda y: law.of(y)[:, None],
        loss=lambda s, z: offset + unit * noise.of(s, z),
    )
    return Solved(problem, quantity, exact, rmse, lambda s: offset + unit * value(s[:, 0]))


def _distribution(rng):
    return one_of(
        rng,
        lambda: stats.beta(between(rng, 0.3, 8), between(rng, 0.8, 30)),
        lambda: stats.gamma(between(rng, 0.2, 20), scale=between(rng, 1e-3, 1e3)),
        lambda: stats.lognorm(rng.uniform(0.2, 1.3), scale=between(rng, 1e-3, 1e3)),
        lambda: stats.t(between(rng, 2.5, 12), loc=rng.normal(), scale=between(rng, 0.1, 10)),
        lambda: stats.poisson(between(rng, 0.05, 50)),
        lambda: stats.binom(int(between(rng, 2, 200)), between(rng, 0.02, 0.6)),
    )()


def _scenario_law(rng):
    """Draw a scenario through `marginal`, and take its law from SciPy alone."""
    distribution, (u,) = _distribution(rng), directions(rng, 1, 20)
    sample, spread = nq.marginal(distribution), distribution.std()
    if hasattr(distribution.dist, "pmf"):
        values = np.arange(distribution.mean() + 12 * spread + 12)
        masses = distribution.pmf(values)
    else:
        # Quantiles are slow, and smooth enough in the normal to be interpolated.
        half = np.linspace(0, 7.5, 1501)
        quantiles = np.r_[distribution.ppf(ndtr(-half[:0:-1])), distribution.isf(ndtr(-half))]
        # The cells beyond hold 10⁻¹³.
        values, masses = np.interp(T, np.r_[-half[:0:-1], half], quantiles), MASS
    return Loss(len(u), lambda y: sample(y @ u) / spread, values / spread, masses)


def other_laws(rng):
    """Draw noise of another law: added, in proportion to the scenario, or a count times a size."""
    law = _scenario_law(rng) if rng.random() < 0.8 else smooth(rng)
    distribution, size, (v, w) = _distribution(rng), between(rng, 0.2, 3), directions(rng, 2, 10)
    sample, mean, spread = nq.marginal(distribution), distribution.mean(), distribution.std()
    kind = one_of(rng, "added", "added", "in proportion", "count times size")
    if kind == "count times size":
        rate = between(rng, 0.02, 5)
        count = nq.marginal(stats.poisson(rate))
        scale = math.sqrt((rate + rate**2) * spread**2 + rate * mean**2)

    def of(s, z):
        if kind == "count times size":
            return s + size * (count(z @ w) * sample(z @ v) - rate * mean) / scale
        shock = size * (sample(z @ v) - mean) / spread
        return s + shock if kind == "added" else s * (1 + shock / 4)

    return _solved(rng, law, Noise(len(v), of), 2e-3)


def daily_option(rng, dim):
    """Draw a call or a put on the last price of a long path, or on its geometric mean."""
    spread, move, sign = rng.uniform(0.1, 0.5), rng.uniform(0.3, 0.8), rng.choice([-1, 1])
    weights = one_of(rng, np.ones(dim), np.arange(dim, 0, -1) / dim) * spread / math.sqrt(dim)
    spread = np.linalg.norm(weights)
    strike = rng.uniform(-0.7, 0.7) * spread

    def paid(s, z):
        price = np.exp(move * spread * s + z @ weights - spread**2 / 2 - strike)
        return np.maximum(sign * (price - 1), 0) / spread

    def value(s):
        moneyness = move * spread * s - strike
        d = moneyness / spread + spread / 2
        return sign * (np.exp(moneyness) * ndtr(sign * d) - ndtr(sign * (d - spread))) / spread

    return paid, value


def few_directions(rng, dim):
    """Draw up to three directions, dense or at far coordinates, and at times a little of all."""
    count = int(rng.integers(1, 4))
    ways = np.linalg.qr(rng.standard_normal((dim, count)))[0]
    if rng.random() < 0.3:
        ways = np.eye(dim)[:, rng.permutation(dim)[:count]]
    sizes, strikes = between(rng, 0.3, 4) * 0.5 ** np.arange(count), rng.uniform(-1, 1, count)
    means = stats.norm.pdf(strikes) - strikes * ndtr(-strikes)
    dust = rng.choice([0, 1]) * between(rng, 0.02, 0.3) / math.sqrt(2 * dim)

    def paid(s, z):
        x = s + (np.maximum(z @ ways - strikes, 0) - means) @ sizes
        return x + dust * (np.einsum("nmd,nmd->nm", z, z) - dim) if dust else x

    return paid, lambda s: s


def tracking_error(rng, dim):
    """Draw the mean square of a random walk that starts at the scenario, seen at a few dates."""
    dates, size = np.linspace(0, dim, rng.integers(3, 14))[1:].round(), between(rng, 0.3, 1.5)
    sums = size * (np.arange(dim)[:, None] < dates) / math.sqrt(dim)
    return (
        lambda s, z: ((s[..., None] + z @ sums) ** 2).mean(axis=2),
        lambda s: s**2 + size**2 * dates.mean() / dim,
    )


def long_inner_paths(rng):
    dim, draw = (
        int(between(rng, 130, 1001)),
        one_of(rng, daily_option, few_directions, tracking_error),
    )
    paid, value = draw(rng, dim)
    return _solved(rng, along(rng, lambda t: t), Noise(dim, paid), 5e-3, value)


FAMILIES = {
    "decisions": decisions,
    "contributions": contributions,
    "log means": log_means,
    "time steps": time_steps,
    "other laws": other_laws,
    "long inner paths": long_inner_paths,
}
