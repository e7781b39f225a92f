"""A family of nested problems about the logarithm of a mean: information gains, and their kin."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

import nestqmc as nq
from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.suite.base import Case
from nestqmc.suite.drawn.questions import (
    MASS,
    Answer,
    Function,
    Loss,
    Noise,
    T,
    along,
    ask,
    between,
    directions,
    nested_case,
    one_of,
    restated,
    smooth,
)

_NORMAL_ENTROPY = math.log(2 * math.pi * math.e) / 2


class _Sensor(NamedTuple):
    """A reading, response(θ) + error(ε), where θ and ε are standard normal."""

    response: Function
    error: Function
    log_likelihood: Function
    log_evidence: Function
    error_entropy: float
    gain: float
    gain_error: float = 0.0


def _log_normal(x: Array, variance: float | Array = 1.0) -> Array:
    return -(x * x / variance + np.log(2 * math.pi * variance)) / 2


def _entropy(log_density: Array, step: float) -> float:
    return -step * float(np.exp(log_density) @ log_density)


def _linear(rng: np.random.Generator, signal: float) -> _Sensor:
    variance = 1 + signal**2
    return _Sensor(
        lambda t: signal * t,
        lambda e: e,
        _log_normal,
        lambda y: _log_normal(y, variance),
        _NORMAL_ENTROPY,
        math.log(variance) / 2,
    )


def _blurred(values: Array, step: float) -> tuple[Array, Array]:
    """Return a grid, and on it the log density of a response plus a standard normal error."""
    low, reach = values.min() - 12, round(9 / step)
    cells, part = np.divmod((values - low) / step, 1)
    cells, size = cells.astype(int), int(cells.max()) + round(12 / step)
    masses = np.bincount(cells, MASS * (1 - part), size) + np.bincount(cells + 1, MASS * part, size)
    density = np.convolve(masses, normal_density(step * np.arange(-reach, reach + 1)), "same")
    return low + step * np.arange(size), np.log(np.maximum(density, 1e-300))


def _normal_errors(response: Function) -> _Sensor:
    """Find the density of the readings by spreading the responses on a grid, and blurring them."""
    step, values = 0.01, response(T)
    grid, logs = _blurred(values, step)
    entropy, coarse = _entropy(logs, step), _entropy(_blurred(values, 2 * step)[1], 2 * step)
    return _Sensor(
        response,
        lambda e: e,
        _log_normal,
        lambda y: np.interp(y, grid, logs),
        _NORMAL_ENTROPY,
        entropy - _NORMAL_ENTROPY,
        # Spreading adds a variance in proportion to the square of the step.
        abs(entropy - coarse) / 3,
    )


def _curved(rng: np.random.Generator, signal: float) -> _Sensor:
    signal, bend = min(signal, 60), rng.uniform(0.5, 1.5)
    shapes: list[Function] = [
        lambda t: np.tanh(bend * t),
        lambda t: np.logaddexp(0, 2 * bend * t) / 2,
    ]
    shape = one_of(rng, *shapes)
    return _normal_errors(lambda t: signal * shape(t))


def _peaks(rng: np.random.Generator, signal: float) -> _Sensor:
    """Draw a response that folds, so that a reading has two explanations or more."""
    signal, fold, pace = min(signal, 40), rng.choice([0, 1]) * rng.normal(0, 0.5), rng.uniform(1, 2)
    shapes: list[Function] = [
        lambda t: (t - fold) ** 2 / 2,
        lambda t: abs(t - fold),
        lambda t: np.sin(pace * t),
    ]
    shape = one_of(rng, *shapes)
    return _normal_errors(lambda t: signal * shape(t))


def _bounded(rng: np.random.Generator, signal: float) -> _Sensor:
    """Draw errors that are uniform, or positive, so that a reading rules out some parameters."""
    signal = min(signal, 30)
    if rng.random() < 0.5:
        error, entropy = (lambda e: 2 * ndtr(e) - 1), math.log(2)

        def likelihood(r: Array) -> Array:
            return np.where(abs(r) <= 1, -math.log(2), -np.inf)

        def evidence(y: Array) -> Array:
            near, far = log_ndtr((1 - abs(y)) / signal), log_ndtr((-1 - abs(y)) / signal)
            return near + np.log(-np.expm1(far - near) / 2)
    else:
        error, entropy = (lambda e: -log_ndtr(-e)), 1

        def likelihood(r: Array) -> Array:
            return np.where(r >= 0, -r, -np.inf)

        def evidence(y: Array) -> Array:
            return signal**2 / 2 - y + log_ndtr(y / signal - signal)

    # The evidence is analytic, so the trapezoidal rule is exact to rounding.
    grid, step = np.linspace(-9 * signal - 1, 9 * signal + 30, 20_001, retstep=True)
    gain = _entropy(evidence(grid), float(step)) - entropy
    return _Sensor(lambda t: signal * t, error, likelihood, evidence, entropy, gain)


def _information_gain(rng: np.random.Generator) -> Case:
    """Draw up to four sensors, each of its own direction among up to ten parameters."""
    draw, count = (
        one_of(rng, _linear, _linear, _curved, _peaks, _bounded),
        one_of(rng, 1, 1, 2, 3, 4),
    )
    # The posterior is about 1 / `narrowing` of the prior, all directions taken together.
    narrowing = between(rng, 0.7, 300)
    sensors = [draw(rng, narrowing**share) for share in rng.dirichlet(np.full(count, 2))]
    ways, unit = directions(rng, count, 10), between(rng, 1e-4, 1e6)
    dim, gain = ways.shape[1], sum(sensor.gain for sensor in sensors)
    # Users average either the likelihood, or its ratio to that of the true parameters.
    as_ratio = rng.random() < 0.5

    def scenario(y: Array) -> Array:
        theta, errors = y[:, :dim] @ ways.T, [s.error(y[:, dim + k]) for k, s in enumerate(sensors)]
        readings = [s.response(theta[:, k]) + errors[k] for k, s in enumerate(sensors)]
        own = sum(s.log_likelihood(e) for s, e in zip(sensors, errors, strict=True))
        scale = own if as_ratio else np.full_like(own, count * math.log(unit))
        return np.column_stack([*readings, scale])

    def loss(s: Array, z: Array) -> Array:
        residuals = (s[:, [k]] - sensors[k].response(z @ way) for k, way in enumerate(ways))
        return sum(sensors[k].log_likelihood(r) for k, r in enumerate(residuals)) - s[:, -1:]

    def g(s: Array) -> Array:
        return sum(sensor.log_evidence(s[:, k]) for k, sensor in enumerate(sensors)) - s[:, -1]

    entropy = sum(sensor.error_entropy for sensor in sensors) + count * math.log(unit)
    known = 0 if as_ratio else entropy
    problem = nq.NestedProblem(
        outer_dim=dim + count, inner_dim=dim, scenario=scenario, loss=loss, log=True
    )
    rmse = max(gain, 0.5) * between(rng, 0.008, 0.05)
    # The sensors' errors have one sign, so they add up.
    error = sum(sensor.gain_error for sensor in sensors)
    return Answer(nq.Expectation(lambda g: -g - known), gain, rmse, error).case(problem, g)


def _nuisance(rng: np.random.Generator) -> Case:
    """Draw the gain about some parameters, when others move the same readings."""
    count = one_of(rng, 1, 1, 2, 3)
    ways = directions(rng, 2 * count, 10)
    signals = between(rng, 0.7, 60) ** rng.dirichlet(np.full(count, 2))
    blurs, dim = signals * np.exp(rng.uniform(-2.5, 0.5, count)), ways.shape[1]
    wanted, unwanted = ways[:count].T * signals, ways[count:].T * blurs
    given, overall = 1 + blurs**2, 1 + blurs**2 + signals**2

    def scenario(y: Array) -> Array:
        residual = y[:, :dim] @ unwanted + y[:, dim:]
        return np.hstack([residual, residual + y[:, :dim] @ wanted])

    def loss(s: Array, z: Array) -> Array:
        moved = z @ unwanted
        residuals = s[:, None, :count] - moved, s[:, None, count:] - moved - z @ wanted
        return np.stack([_log_normal(r).sum(axis=2) for r in residuals], axis=2)

    def g(s: Array) -> Array:
        return _log_normal(s, np.r_[given, overall]).reshape(len(s), 2, count).sum(axis=2)

    problem = nq.NestedProblem(
        outer_dim=dim + count, inner_dim=dim, scenario=scenario, loss=loss, log=True, outputs=2
    )
    gain = np.log(overall / given).sum() / 2
    rmse = max(gain, 0.5) * between(rng, 0.015, 0.08)
    return Answer(nq.Expectation(lambda g: g[:, 0] - g[:, 1]), gain, rmse).case(problem, g)


def _certainty_equivalent(rng: np.random.Generator) -> tuple[Loss, Noise, Function]:
    """Draw log E[exp(aX)] for X that is normal, quadratic or capped: the law, log X and g."""
    law, (v,), aversion = smooth(rng), directions(rng, 1, 10), between(rng, 0.2, 3)
    size, kind = between(rng, 0.2, 2), one_of(rng, "normal", "quadratic", "capped")
    bend, cap = (kind == "quadratic") * rng.uniform(-1, 0.15), rng.uniform(-0.5, 2)
    size *= min(1, 1 - 4 * bend)
    if kind == "capped":
        below = math.exp(size**2 / 2) * ndtr(cap - size)
        premium = math.log(below + math.exp(size * cap) * ndtr(-cap))
    else:
        cap, premium = np.inf, (size**2 / (1 - 2 * bend) - math.log(1 - 2 * bend)) / 2

    def log_x(s: Array, z: Array) -> Array:
        x = z @ v
        return aversion * s + size * np.minimum(x, cap) + bend * x**2

    return law, Noise(len(v), log_x), lambda s: aversion * s + premium


def _log_chance(rng: np.random.Generator) -> tuple[Loss, Noise, Function]:
    """Draw the logarithm of a probability of survival: log X is 0 or −inf."""
    centre, slope = rng.uniform(-1.8, 0.5), rng.uniform(0.15, 0.6)
    law, (v,) = along(rng, lambda t: centre + slope * t), directions(rng, 1, 10)
    return law, Noise(len(v), lambda s, z: np.where(z @ v < s, 0, -np.inf)), log_ndtr


def _log_evidence(rng: np.random.Generator) -> tuple[Loss, Noise, Function]:
    """Draw the log density of one reading, under a model that expects readings somewhere else."""
    signal, (v,) = between(rng, 0.7, 50), directions(rng, 1, 10)
    centre, spread, variance = rng.uniform(1.5, 2.5), rng.uniform(0.2, 0.5), 1 + signal**2
    law = along(rng, lambda t: math.sqrt(variance) * (centre + spread * t))
    log_x = Noise(len(v), lambda s, z: _log_normal(s - signal * (z @ v)))
    return law, log_x, lambda s: _log_normal(s, variance)


def _tail_of_a_log_mean(rng: np.random.Generator) -> Case:
    draw = one_of(rng, _certainty_equivalent, _certainty_equivalent, _log_chance, _log_evidence)
    law, log_x, g = draw(rng)
    # Far enough, at times, that X itself would overflow or underflow.
    offset = rng.choice([0, 1, -1]) * between(rng, 1, 5000)
    question = ask(rng, law._replace(values=g(law.values)), 5e-3, 0.3)
    return nested_case(
        rng,
        law.dim,
        law.state,
        Noise(log_x.dim, lambda s, z: offset + log_x.of(s, z)),
        lambda s: offset + g(s[:, 0]),
        restated(question._replace(rmse=2 * question.rmse), 1, offset),
        log=True,
    )


def _log_means(rng: np.random.Generator) -> Case:
    return one_of(rng, *[_information_gain] * 3, _nuisance, *[_tail_of_a_log_mean] * 2)(rng)


FAMILIES: dict[str, tuple[Callable[[np.random.Generator], Case], str]] = {
    "log means": (
        _log_means,
        "Expected information gains, and tails of the logarithm of a mean. The answer is a closed "
        "form, or a quadrature in one dimension.",
    ),
}
