"""Families of nested problems with exact answers, drawn at random so that none can be tuned to.

A family draws the law of g and the inner noise. The dimensions, directions, units, quantity, level
and tolerance are then drawn alike for all.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from hard_problems import Case
from scipy import stats
from scipy.special import ndtr, ndtri

import nestqmc as nq

# A standard normal, as fine cells. Their width moves no answer by a twentieth of any tolerance.
_EDGES = np.linspace(-9, 9, 600_001)
T = (_EDGES[1:] + _EDGES[:-1]) / 2
MASS = np.abs(np.diff(ndtr(-np.abs(_EDGES))))


class Loss(NamedTuple):
    """g as a function of the outer normals, and its law as values with their probabilities."""

    dim: int
    of: Callable
    values: np.ndarray
    masses: np.ndarray


class Noise(NamedTuple):
    """X as a function of g, shape (n, 1), and of the inner normals."""

    dim: int
    of: Callable


class Solved(NamedTuple):
    """A `Case` that also gives g as a function of the scenarios, for checks by brute force."""

    problem: nq.NestedProblem
    quantity: object
    exact: float
    rmse: float
    g: Callable


def between(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def directions(rng, count, most):
    """Return orthonormal rows in a random dimension; now and then they are coordinate axes."""
    dim = int(between(rng, count, most + 1))
    if rng.random() < 0.25:
        return np.eye(dim)[rng.permutation(dim)[:count]] * rng.choice([-1, 1], (count, 1))
    return np.linalg.qr(rng.standard_normal((dim, count)))[0].T


def along(rng, shape):
    """Return the loss that is a function of one normal, in a random direction."""
    (u,) = directions(rng, 1, 40)
    return Loss(len(u), lambda y: shape(y @ u), shape(T), MASS)


def one_of(rng, *options):
    return options[rng.integers(len(options))]


def smooth(rng):
    bend = rng.choice([0, 1]) * rng.uniform(-0.3, 0.8)
    return along(rng, lambda t: np.expm1(bend * t) / bend if bend else t)


def mild_noise(rng, most=3.0):
    (v,), size, skew = directions(rng, 1, 10), between(rng, 0.1, most), rng.uniform(-0.5, 0.5)
    return Noise(len(v), lambda g, z: g + size * np.expm1(skew * (z @ v) - skew**2 / 2) / skew)


def rare_claims(rng):
    count = rng.choice([1, 1, 2, 3])
    *ways, v = directions(rng, count + 1, 24)
    chances = [between(rng, 1e-6, 3e-3) for _ in ways]
    means = [rng.choice([1, 1, -1]) * between(rng, 0.05, 2) for _ in ways]
    background = rng.choice([0, 1]) * between(rng, 0.1, 2)

    def of(g, z):
        claims = zip(ways, chances, means, strict=True)
        paid = sum(mean * ((z @ way > -ndtri(p)) / p - 1) for way, p, mean in claims)
        return g + paid + background * (z @ v)

    return smooth(rng), Noise(len(v), of)


def credit_pool(rng):
    (v,), rho, barrier = (
        directions(rng, 1, 12),
        rng.uniform(0.08, 0.4),
        ndtri(between(rng, 2e-5, 5e-3)),
    )
    unit = ndtr((barrier + 2 * rho**0.5) / (1 - rho) ** 0.5)
    loss = along(rng, lambda t: ndtr((barrier + rho**0.5 * t) / (1 - rho) ** 0.5) / unit)
    return loss, Noise(len(v), lambda g, z: (z @ v < ndtri(g * unit)) / unit)


def skewed_noise(rng):
    (v,), sigma = directions(rng, 1, 16), rng.uniform(0.9, 2.1)
    size = rng.choice([1, 1, -1]) * between(rng, 0.3, 5)
    return smooth(rng), Noise(
        len(v), lambda g, z: g + size * np.expm1(sigma * z @ v - sigma**2 / 2)
    )


def heavy_noise(rng):
    size, index = between(rng, 0.2, 3), rng.uniform(2.5, 5)
    if rng.random() < 0.5:
        freedom = math.ceil(index)

        def student(g, z):
            return g + size * z[..., 0] / np.sqrt((z[..., 1:] ** 2).mean(axis=2))

        return smooth(rng), Noise(1 + freedom, student)
    (v,), mean = directions(rng, 1, 10), index / (index - 1)
    return smooth(rng), Noise(len(v), lambda g, z: g + size * (ndtr(z @ v) ** (-1 / index) - mean))


def separate_ways(rng):
    ways = directions(rng, rng.integers(2, 6), 30)
    if rng.random() < 0.4:
        # A crash that has nothing to do with the everyday loss.
        p, jump = between(rng, 1e-5, 3e-3), between(rng, 2, 50)
        values, masses = np.r_[T, T + jump], np.r_[(1 - p) * MASS, p * MASS]
        crash = Loss(
            ways.shape[1], lambda y: y @ ways[0] + jump * (y @ ways[1] > -ndtri(p)), values, masses
        )
        return crash, mild_noise(rng)
    slopes = np.r_[1, [between(rng, 0.7, 8) for _ in ways[1:]]]
    shifts = np.r_[0, 3 - slopes[1:] * rng.uniform(2.7, 3.8, len(ways) - 1)]
    edges = np.sinh(np.linspace(-2.5, 4.8, 600_001))
    above = -np.expm1(stats.norm.logcdf((edges[:, None] - shifts) / slopes).sum(axis=1))
    worst = Loss(
        ways.shape[1],
        lambda y: (y @ ways.T * slopes + shifts).max(axis=1),
        (edges[1:] + edges[:-1]) / 2,
        -np.diff(above),
    )
    return worst, mild_noise(rng)


def atoms(rng):
    knot, drop = rng.uniform(1, 3), rng.uniform(0, 2)
    shapes = [
        lambda t: np.minimum(t, knot),
        lambda t: np.maximum(t - knot, 0),
        lambda t: np.where(t > knot, knot + drop, t),
        lambda t: np.where(t > knot - 0.5, np.maximum(t, knot + 0.5) - 1, t - 0.5),
    ]
    return along(rng, shapes[rng.integers(4)]), mild_noise(rng, 1)


def discrete(rng):
    if rng.random() < 0.5:
        step = between(rng, 0.1, 1.5)
        return along(rng, lambda t: step * np.floor(t / step)), mild_noise(rng, 1)
    names, rho, barrier = rng.integers(5, 60), rng.uniform(0.1, 0.4), rng.uniform(1.6, 2.6)
    counts, chance = (
        np.arange(names + 1),
        ndtr((rho**0.5 * T[150::300] - barrier) / (1 - rho) ** 0.5),
    )
    masses = stats.binom.pmf(counts[:, None], names, chance) @ MASS.reshape(-1, 300).sum(axis=1)

    def defaults(y):
        return (rho**0.5 * y[:, :1] + (1 - rho) ** 0.5 * y[:, 1:] > barrier).sum(axis=1) / 2

    return Loss(names + 1, defaults, counts / 2, masses), mild_noise(rng, 1)


def kinks_and_jumps(rng):
    knots, jumps = rng.uniform(-1, 3.5, 2), rng.choice([0, 1], 2) * rng.uniform(-1, 3, 2)
    bends = rng.uniform(-0.45, 2, 2)

    def shape(t):
        return t + ((t[:, None] > knots) * (jumps + bends * (t[:, None] - knots))).sum(axis=1)

    loss = along(rng, shape)
    if rng.random() < 0.5:
        return loss, mild_noise(rng)
    (v,), size, strike = directions(rng, 1, 8), between(rng, 0.3, 5), rng.uniform(-1, 1.5)
    return loss, Noise(len(v), lambda g, z: g + size * ((z @ v > strike) - ndtr(-strike)))


def ask(rng, loss, lightest, heaviest):
    """Return a quantity of g in its own units: its kind, argument, exact value and tolerance."""
    values, index = np.unique(loss.values, return_inverse=True)
    masses = np.bincount(index, loss.masses)
    above = np.r_[masses[:0:-1].cumsum()[::-1], 0]

    def excess(c):
        return np.maximum(values - c, 0) @ masses

    spread = math.sqrt(masses @ (values - masses @ values) ** 2)
    while True:
        kind, p = rng.choice(["P", "VaR", "ES", "E"]), between(rng, lightest, heaviest)
        at = int(np.argmax(above <= p))
        c, share = values[at], between(rng, 0.005, 0.05)
        on_atom = masses[at] > 0.01 * p
        gap = values[min(at + 1, len(values) - 1)] - c
        if kind in ("P", "E"):
            # A threshold on an atom asks which side of itself the atom lies on.
            c += on_atom * max(gap, 0.2 * spread * (gap < 1e-3)) * rng.uniform(0.25, 0.75)
            exact = masses[values > c].sum() if kind == "P" else excess(c)
            if exact > 1e-9:
                return kind, c, exact, share * exact
        # A level at the very end of an atom, or of a gap, has no answer that sampling could find.
        elif np.ptp(values[(above <= 1.05 * p) & (above + masses >= 0.95 * p)]) < (
            1e-12 if on_atom else 0.2 * spread
        ):
            scale = max(excess(c) / p, 0.2 * spread)
            return kind, 1 - p, c + (kind == "ES") * excess(c) / p, 2 * share * scale


def units(rng):
    """Return a unit of money, and an offset."""
    unit = between(rng, 1e-4, 1e6)
    return unit, unit * rng.choice([0, 1]) * rng.uniform(-20, 20)


def restated(question, unit, offset):
    """Return the quantity, exact value and tolerance of what `ask` drew, for offset + unit·g."""
    kind, argument, exact, rmse = question
    c = offset + unit * argument
    if kind == "P":
        return nq.Probability(c), exact, rmse
    if kind == "E":
        return nq.Expectation(lambda g: np.maximum(g - c, 0)), unit * exact, unit * rmse
    quantity = nq.ValueAtRisk if kind == "VaR" else nq.ExpectedShortfall
    return quantity(argument), offset + unit * exact, unit * rmse


def family(draw, lightest=2e-3, heaviest=0.2):
    def case(rng):
        loss, noise = draw(rng)
        question = ask(rng, loss, lightest, heaviest)
        unit, offset = units(rng)
        problem = nq.NestedProblem(
            outer_dim=int(loss.dim),
            inner_dim=int(noise.dim),
            scenario=lambda y: loss.of(y)[:, None],
            loss=lambda g, z: offset + unit * noise.of(g, z),
        )
        return Case(problem, *restated(question, unit, offset))

    return case


FAMILIES = {
    "rare claims": family(rare_claims),
    "credit pools": family(credit_pool, heaviest=0.1),
    "rare scenarios": family(lambda rng: (smooth(rng), mild_noise(rng)), 1e-7, 2e-3),
    "skewed noise": family(skewed_noise),
    "heavy noise": family(heavy_noise),
    "separate ways": family(separate_ways, 1e-4, 0.05),
    "atoms": family(atoms, 1e-3, 0.1),
    "discrete losses": family(discrete, 1e-3, 0.1),
    "kinks and jumps": family(kinks_and_jumps, 1e-3),
}
