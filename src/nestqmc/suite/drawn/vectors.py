"""Families of nested problems whose loss is a vector: decisions, and the desks of a book."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import log_ndtr, ndtr, ndtri, owens_t

import nestqmc as nq
from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.suite.base import Case
from nestqmc.suite.drawn.questions import (
    Answer,
    Function,
    Noise,
    Question,
    between,
    directions,
    nested_case,
    one_of,
    restated,
    several_between,
    units,
)
from nestqmc.suite.laws import bachelier


class _Benefits(NamedTuple):
    """g as a function of the outer normals, its mean, and E[max g] with its error."""

    dim: int
    of: Function
    means: Array
    top: float
    error: float


def _nodes(count: int) -> tuple[Array, Array]:
    """Return the trapezoidal rule for a standard normal."""
    t = np.linspace(-8, 8, count)
    return t, normal_density(t) * (t[1] - t[0])


def _count(rng: np.random.Generator, most: int) -> int:
    return int(rng.integers(2, 9) if rng.random() < 0.85 else rng.integers(12, most + 1))


def _unit_columns(rng: np.random.Generator, rows: int, columns: int) -> Array:
    loads = rng.standard_normal((rows, columns))
    return loads / np.linalg.norm(loads, axis=0)


def _skewed(x: Array, skew: float) -> Array:
    """Bend a standard normal, and keep its mean at zero."""
    return np.expm1(skew * x - skew**2 / 2) / skew if skew else x


def _vector_noise(rng: np.random.Generator, sizes: Array, shared: float | Array) -> Noise:
    """Return noise of each output's own, and one more noise that they hold in `shared` amounts."""
    dim = int(between(rng, 1, 13))
    loads, common = _unit_columns(rng, dim, len(sizes)), _unit_columns(rng, dim, 1)
    skew = one_of(rng, 0, rng.uniform(-0.5, 0.5), rng.choice([-1, 1]) * rng.uniform(0.7, 1.4))
    return Noise(
        dim, lambda g, z: g + sizes * _skewed(z @ loads, skew) + shared * _skewed(z @ common, skew)
    )


def _case(
    rng: np.random.Generator,
    dim: int,
    g: Function,
    noise: Noise,
    unit: float | Array,
    offset: float | Array,
    answer: Answer,
) -> Case:
    """State the problem whose outputs have the means offset + unit·g(y)."""
    return nested_case(
        rng,
        dim,
        g,
        Noise(noise.dim, lambda s, z: offset + unit * noise.of(s[:, None, :], z)),
        lambda s: offset + unit * s,
        answer,
        outputs=g(np.zeros((1, dim))).shape[1],
    )


def _two_factors(rng: np.random.Generator, count: int, rare: bool = False) -> _Benefits:
    """Draw benefits that bend with two factors."""
    ways, slopes = directions(rng, 2, 30), rng.normal(size=(2, count))
    slopes[1] *= one_of(rng, 0.1, 0.5, 1.0)
    bends = rng.choice([0, 1]) * rng.normal(0, 0.25, count)
    means = rng.normal(0, 0.6, count)
    best, second = np.argsort(-means)[:2]
    if rare:
        # The usual decision gives way to each of the others only some deviations out.
        reach = -ndtri(several_between(rng, 1e-4, 1e-2, count) / math.sqrt(count))
        means, bends = -reach * np.linalg.norm(slopes - slopes[:, [best]], axis=0), 0 * bends
    elif rng.random() < 0.5:
        means[second] = means[best] - rng.choice([0, 1, 1]) * between(rng, 1e-3, 0.1)
        if count > 2 and rng.random() < 0.4:
            # The two best are all but the same decision, in every scenario.
            slopes[:, second] = slopes[:, best] + rng.normal(0, 0.03, 2)
            bends[second] = bends[best]

    def benefits(t: Array) -> Array:
        return means + t @ slopes + bends * (t[:, :1] ** 2 - 1)

    t, weights = _nodes(801)
    tops = np.array([benefits(np.column_stack([t, np.full_like(t, u)])).max(axis=1) for u in t])
    top, coarse = weights @ tops @ weights, 4 * weights[::2] @ tops[::2, ::2] @ weights[::2]
    # The kinks of the maximum leave the rule of second order.
    error = abs(top - coarse) / 3
    return _Benefits(ways.shape[1], lambda y: benefits(y @ ways.T), means, top, error)


def _rare_switches(rng: np.random.Generator, count: int) -> _Benefits:
    return _two_factors(rng, count, rare=True)


def _own_factors(rng: np.random.Generator, count: int) -> _Benefits:
    """Draw benefits that are independent normals, so that no few directions explain them."""
    ways, means = directions(rng, count, count + 10), rng.normal(0, one_of(rng, 0, 0.3, 1), count)
    spreads, x = np.exp(rng.uniform(-1.2, 0.5, count)), np.linspace(-25, 25, 10_001)
    below = np.exp(log_ndtr((x[:, None] - means) / spreads).sum(axis=1))
    # The distribution function is analytic, so this is exact to rounding.
    top = np.diff(below) @ (x[1:] + x[:-1]) / 2
    return _Benefits(ways.shape[1], lambda y: means + spreads * (y @ ways.T), means, top, 0.0)


def _best_decision(rng: np.random.Generator) -> Case:
    """Draw a value of information, or the mean of the best benefit."""
    draws: list[Callable[[np.random.Generator, int], _Benefits]] = [
        _two_factors,
        _two_factors,
        _two_factors,
        _rare_switches,
        _own_factors,
    ]
    count, draw = _count(rng, 40), one_of(rng, *draws)
    worth = 0.0
    # A decision that is best always, or nearly, leaves no value to set a tolerance by.
    while worth < 1e-5:
        dim, benefits, means, top, error = draw(rng, count)
        worth = top - means.max()
    swing = rng.choice([0, 1]) * between(rng, 0.3, 20) * _unit_columns(rng, dim, 1)
    sizes = between(rng, 0.2, 4) * np.exp(rng.uniform(-1, 0.5, count))
    if rng.random() < 0.25:
        # Doing nothing has no noise of its own.
        sizes[rng.integers(count)] = 0
    unit = between(rng, 1e-4, 1e6)
    offset = unit * rng.choice([0, 1, -1]) * between(rng, 1, 1e5)
    rmse = unit * worth * (between(rng, 0.03, 0.15) if worth < 0.01 else between(rng, 0.004, 0.04))
    if worth < 0.01 or rng.random() < 0.7:
        answer = Answer(nq.ValueOfInformation(), unit * worth, rmse, unit * error)
        shared = rng.choice([0, 1]) * between(rng, 1, 100)
    else:
        best = nq.Expectation(lambda g: g.max(axis=1))
        answer = Answer(best, offset + unit * top, rmse, unit * error)
        # What the decisions share does not cancel here.
        swing, shared = swing / 10, rng.choice([0, 1]) * between(rng, 0.3, 3)
    noise = _vector_noise(rng, sizes, shared)
    return _case(rng, dim, lambda y: benefits(y) + y @ swing, noise, unit, offset, answer)


def _products_and_ratios(rng: np.random.Generator, ratio: bool = False) -> Case:
    """Draw a product of powers of lognormal outputs, each in a unit of its own."""
    while True:
        count, dim = _count(rng, 24), int(between(rng, 1, 20))
        loads = _unit_columns(rng, dim, count) * rng.uniform(0.1, 0.5, count)
        powers = np.array(one_of(rng, [1, 1], [1, -1], [1, -1], [1, 1, -1], [2, -1])[:count])
        if not ratio or powers.min() < 0:
            break
    used, unit = rng.permutation(count)[: len(powers)], several_between(rng, 1e-4, 1e6, count)
    exact = np.prod(unit[used] ** powers) * math.exp(np.sum((loads[:, used] @ powers) ** 2) / 2)
    inner = _unit_columns(rng, int(between(rng, 1, 11)), count)
    sigma, positive = rng.uniform(0.2, 1.2, count), rng.random() < 0.7

    def of(g: Array, z: Array) -> Array:
        # Normal noise lets a short average of a denominator come near zero, though g never does.
        shocks = sigma * (z @ inner)
        return g * (np.exp(shocks - sigma**2 / 2) if positive else 1 + shocks / 2)

    quantity = nq.Expectation(lambda g: np.prod(g[:, used] ** powers, axis=1))
    rmse, noise = exact * between(rng, 0.001, 0.02), Noise(len(inner), of)
    answer = Answer(quantity, exact, rmse)
    return _case(rng, dim, lambda y: np.exp(y @ loads), noise, unit, 0, answer)


def _ratios(rng: np.random.Generator) -> Case:
    return _products_and_ratios(rng, ratio=True)


def _both_above(a: float, b: float, rho: float) -> float:
    """Return the chance that two correlated normals pass nonzero limits, by Owen's formula."""
    root = math.sqrt(1 - rho**2)
    wedges = owens_t(a, (b / a - rho) / root) + owens_t(b, (a / b - rho) / root)
    return (ndtr(-a) + ndtr(-b) - (a * b < 0)) / 2 - wedges


def _mixed_units(rng: np.random.Generator) -> Case:
    """Draw outputs in very different units: a priced net benefit, or two limits passed at once."""
    count, dim = _count(rng, 24), int(between(rng, 2, 20))
    loads, unit = _unit_columns(rng, dim, count), several_between(rng, 1e-4, 1e6, count)
    offset = unit * rng.choice([0, 1]) * rng.uniform(-20, 20, count)
    if rng.random() < 0.6:
        weights, z = rng.normal(size=count), rng.uniform(-1, 2.3)
        spread, prices = np.linalg.norm(loads @ weights), weights / unit
        hurdle = prices @ offset + z * spread
        quantity = nq.Expectation(lambda g: np.maximum(g @ prices - hurdle, 0))
        exact, loosen = spread * bachelier(-z, 1), 1.0
    else:
        # A correlation near −1 would leave the event no probability.
        loads[:, 1] *= np.sign(loads[:, 0] @ loads[:, 1])
        (a, b), rho = rng.uniform(-0.5, 1.7, 2), loads[:, 0] @ loads[:, 1]
        limits = offset[:2] + unit[:2] * [a, b]
        quantity = nq.Expectation(lambda g: (g[:, :2] > limits).all(axis=1).astype(float))
        exact = _both_above(a, b, float(rho))
        # An indicator costs more than a hinge.
        loosen = 2.5
    noise = _vector_noise(rng, between(rng, 0.2, 2) * np.exp(rng.uniform(-1, 0.5, count)), 0)
    rmse = loosen * exact * between(rng, 0.008, 0.05)
    return _case(rng, dim, lambda y: y @ loads, noise, unit, offset, Answer(quantity, exact, rmse))


def _decisions(rng: np.random.Generator) -> Case:
    others: list[Callable[[np.random.Generator], Case]] = [_products_and_ratios, _mixed_units]
    return one_of(rng, *[_best_decision] * 4, *others)(rng)


def _desks(rng: np.random.Generator, count: int) -> Function:
    """Return the desks' losses given the market, shape (n, 1): linear, or with options."""
    slopes, strikes = rng.normal(0.6, 0.8, count), rng.uniform(-1.5, 2.5, count)
    options, gammas, digitals = (
        rng.normal(mean, spread, count) * (rng.random(count) < rng.choice([0, 0.5]))
        for mean, spread in [(0.5, 1.5), (0.1, 0.3), (0, 1)]
    )
    return lambda t: (
        slopes * t
        + options * np.maximum(t - strikes, 0)
        + gammas * t**2
        + digitals * ndtr(8 * (t - strikes))
    )


def _contributions(rng: np.random.Generator) -> Case:
    """Draw desks that bend with one market factor and are linear in the others.

    Given the market the book is normal, which leaves one dimension to quadrature.
    """
    count = _count(rng, 40)
    ways, market = directions(rng, int(between(rng, 2, 13)), 40), _desks(rng, count)
    sizes, (asked, other) = np.exp(rng.uniform(-1, 0.5, count)), rng.permutation(count)[:2]
    kind = one_of(rng, "plain", "plain", "tiny", "hedged exposure", "hedged noise", "hedged both")
    if kind == "tiny":
        sizes[asked] *= between(rng, 1e-6, 1e-2)
    loads = _unit_columns(rng, len(ways) - 1, count) * sizes * between(rng, 0.15, 2)
    pair = np.eye(count)[asked] - np.eye(count)[other]
    hedge = pair * between(rng, 2, 50) * (kind in ("hedged exposure", "hedged both"))
    shared = pair * between(rng, 2, 30) * (kind in ("hedged noise", "hedged both"))
    angle = one_of(rng, 0, math.pi / 2, rng.uniform(0, math.pi))
    loads += math.sin(angle) * _unit_columns(rng, len(loads), 1) * hedge

    def given_market(t: Array) -> Array:
        return sizes * market(t) + math.cos(angle) * hedge * t

    t, weights = _nodes(16_001)
    desks, book = given_market(t[:, None]), loads.sum(axis=1)
    total, rest, p = desks.sum(axis=1), np.linalg.norm(book), between(rng, 3e-3, 0.2)

    def chance(c: float, stride: int) -> float:
        return stride * weights[::stride] @ ndtr((total[::stride] - c) / rest)

    def tail(stride: int) -> tuple[float, Array]:
        """Return the value at risk and the contributions, from every `stride`-th node."""
        c = optimize.brentq(lambda c: chance(c, stride) - p, -1e3, 1e3)
        w, d = stride * weights[::stride], (total[::stride] - c) / rest
        linear = w @ normal_density(d) * (book @ loads) / rest
        return c, ((w * ndtr(d)) @ desks[::stride] + linear) / p

    # The options' kinks leave the rule of second order.
    (var, parts), (coarse_var, coarse_parts) = tail(1), tail(2)
    errors = (parts - coarse_parts) / 3
    spreads = np.sqrt(weights @ (desks - weights @ desks) ** 2 + (loads**2).sum(axis=0))

    noise = _vector_noise(rng, sizes * between(rng, 0.2, 3), shared)
    unit, offset = units(rng)
    offsets, share = offset * sizes * rng.normal(size=count), between(rng, 0.01, 0.06)
    if rng.random() < 0.75:
        quantity = nq.ShortfallContribution(1 - p, int(asked))
        rmse = unit * share * max(spreads[asked], abs(parts[asked]) / 2, abs(shared[asked]) / 5)
        exact = offsets[asked] + unit * parts[asked]
        answer = Answer(quantity, exact, rmse, unit * abs(errors[asked]))
    else:
        spread = math.sqrt(weights @ (total - weights @ total) ** 2 + rest**2)
        rmse = 2 * share * max(parts.sum() - var, 0.2 * spread)
        question = one_of(
            rng,
            Question("P", var, p, share * p, abs(chance(var, 2) - p) / 3),
            Question("VaR", 1 - p, var, rmse, abs(var - coarse_var) / 3),
            Question("ES", 1 - p, parts.sum(), rmse, abs(errors.sum())),
        )
        answer = restated(question, unit, offsets.sum())

    def g(y: Array) -> Array:
        return given_market(y @ ways[:1].T) + y @ ways[1:].T @ loads

    return _case(rng, ways.shape[1], g, noise, unit, offsets, answer)


FAMILIES: dict[str, tuple[Callable[[np.random.Generator], Case], str]] = {
    "decisions": (
        _decisions,
        "Values of information, best benefits and other functions of several outputs. The answer "
        "is a closed form, or a quadrature in one or two dimensions.",
    ),
    "ratios": (
        _ratios,
        "Ratios of lognormal outputs, each in a unit of its own. The answer is a closed form.",
    ),
    "contributions": (
        _contributions,
        "A desk's contribution to a book's expected shortfall, or the book's own tail. The answer "
        "is a quadrature in one dimension.",
    ),
}
