"""Nested problems beyond one loss: decisions, experiments, desks, exposures and ratios."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import logsumexp, ndtr, ndtri

import nestqmc as nq
from nestqmc._normal import normal_density
from nestqmc._types import Array
from nestqmc.suite import laws
from nestqmc.suite.base import Case
from nestqmc.suite.laws import black


def _two_treatments() -> Case:
    """Return the value of learning both treatments' response rates."""
    means = np.r_[
        [1000, 0.1, 5.2, 400, 0.7, 0.3, 3, 0.25, -0.1, 0.5],
        [1500, 0.08, 6.1, 0.8, 0.3, 3, 0.2, -0.1, 0.5],
    ]
    deviations = np.r_[
        [1, 0.02, 1, 200, 0.1, 0.1, 0.5, 0.1, 0.02, 0.2],
        [1, 0.02, 1, 0.1, 0.05, 1, 0.05, 0.02, 0.2],
    ]
    # The inputs, counted from 0, in the order of the normals: first the two that a trial tells.
    order = np.argsort([4, 13, 6, 15, *(k for k in range(19) if k not in (4, 13, 6, 15))])
    factor = np.linalg.cholesky(0.6 + 0.4 * np.eye(4))

    def benefits(s: Array, z: Array) -> Array:
        normals = np.concatenate([np.broadcast_to(s[:, None], (*z.shape[:2], 2)), z], axis=2)
        normals[..., :4] = normals[..., :4] @ factor.T
        x = np.moveaxis(means + deviations * normals[..., order], 2, 0)
        first = 1e4 * (x[4] * x[5] * x[6] + x[7] * x[8] * x[9]) - x[0] - x[1] * x[2] * x[3]
        second = 1e4 * (x[13] * x[14] * x[15] + x[16] * x[17] * x[18]) - x[10]
        return np.stack([first, second - x[11] * x[12] * x[3]], axis=2)

    def g(s: Array) -> Array:
        # Given the scenario, each product is of independent inputs.
        return benefits(s, np.zeros((len(s), 1, 17)))[:, 0]

    def regrets(first: float) -> tuple[float, float]:
        def gain(t: Array) -> Array:
            return np.diff(g(np.column_stack([np.full_like(t, first), t])))[:, 0]

        t, weights = laws.normal_rule(width=1)
        return (regret := laws.of_one_normal(gain)(0)[1]), regret - weights @ gain(t)

    t = np.arange(-7, 7.1, 0.5)
    return Case(
        nq.NestedProblem(outer_dim=2, inner_dim=17, outputs=2, loss=benefits),
        nq.ValueOfInformation(),
        min(0.5 * normal_density(t) @ list(map(regrets, t))),
        0.5,
        exact_loss=g,
        source="Brennan, Kharroubi, O'Hagan and Chilcott's health-economic model. Quadrature.",
    )


def _four_decisions() -> Case:
    """Return the value of learning a cure rate and the cost of a stay in hospital."""
    cure, stay = nq.marginal(stats.beta(12, 8)), nq.marginal(stats.gamma(4, scale=500))
    relapse, gain = stats.beta(2, 18), stats.gamma(9, scale=0.1)
    draw_relapse, draw_gain = nq.marginal(relapse), nq.marginal(gain)

    def benefits(s: Any, relapse: Any, gain: Any) -> Array:
        """Value no treatment, a drug, surgery, and both. Each is linear in the last two inputs."""
        health, cure, stay = 20_000 * gain * (1 - relapse), s["cure"], s["stay"]
        options = 0.3 * health, cure * health - 4500, 0.75 * health - 2.5 * stay - 2000
        both = (0.75 + 0.25 * cure) * health - 1.5 * stay - 6500
        return laws.columns(*options, both)

    def worth(count: int) -> float:
        y = np.linspace(-6.5, 6.5, count)
        mass = normal_density(y) * (y[1] - y[0])
        g = benefits({"cure": cure(y)[:, None], "stay": stay(y)}, relapse.mean(), gain.mean())
        return mass @ g.max(axis=2) @ mass - np.einsum("i,j,ijk", mass, mass, g).max()

    problem = nq.NestedProblem(
        outer_dim=2,
        inner_dim=2,
        outputs=4,
        scenario=lambda y: {"cure": cure(y[:, :1]), "stay": stay(y[:, 1:])},
        loss=lambda s, z: benefits(s, draw_relapse(z[..., 0]), draw_gain(z[..., 1])),
    )
    return Case(
        problem,
        nq.ValueOfInformation(),
        exact := worth(1201),
        0.5,
        exact_error=abs(exact - worth(601)) / 3,
        exact_loss=lambda s: benefits(s, relapse.mean(), gain.mean())[:, 0],
        source="Four treatments, with beta and gamma inputs. Quadrature.",
    )


def linear_experiment(noise: float = 1.0) -> Case:
    """Return the information gain of three linear readings, with their noise scaled."""
    design, prior = np.array([[1, 2], [2, 3], [3, 4]]), np.array([[2, -1], [-1, 2]])
    errors = noise * (0.1 * np.eye(3) - 0.05 * (np.eye(3, k=1) + np.eye(3, k=-1)))
    # The data in units of their noise, as a function of the parameters' normals.
    signal = np.linalg.solve(np.linalg.cholesky(errors), design @ np.linalg.cholesky(prior))
    covariance = np.eye(3) + signal @ signal.T
    gain = np.linalg.slogdet(covariance)[1] / 2

    def scenario(y: Array) -> dict[str, Array]:
        own = (y[:, 2:] ** 2).sum(axis=1, keepdims=True)
        return {"data": y[:, :2] @ signal.T + y[:, 2:], "own": own}

    def log_ratio(s: Any, z: Array) -> Array:
        return (s["own"] - ((s["data"][:, None] - z @ signal.T) ** 2).sum(axis=2)) / 2

    def g(s: Any) -> Array:
        distance = (s["data"] @ np.linalg.inv(covariance) * s["data"]).sum(axis=1)
        return (s["own"][:, 0] - distance) / 2 - gain

    return Case(
        nq.NestedProblem(outer_dim=5, inner_dim=2, scenario=scenario, loss=log_ratio, log=True),
        nq.Expectation(np.negative),
        gain,
        0.01,
        exact_loss=g,
        source="Goda, Hironaka and Iwamoto's linear design. Closed form.",
    )


_TIMES, _PRIOR_SPREAD, _NOISE = 0.94 * 1.25 ** np.arange(15), math.sqrt(0.05), 0.1


def _concentrations(z: Array) -> Array:
    """Map the normals of kₐ, kₑ and V to the readings' means, in units of their noise."""
    absorption, elimination, volume = np.split([1, 0.1, 20] * np.exp(_PRIOR_SPREAD * z), 3, -1)
    curve = (np.exp(-elimination * _TIMES) - np.exp(-absorption * _TIMES)) * absorption
    return 400 / volume * curve / (absorption - elimination) / _NOISE


def _blood_log_ratio(s: Any, z: Array) -> Array:
    return (s["own"] - ((s["data"][:, None] - _concentrations(z)) ** 2).sum(axis=2)) / 2


def _blood_readings(y: Array) -> dict[str, Array]:
    own = (y[:, 3:] ** 2).sum(axis=1, keepdims=True)
    return {"data": _concentrations(y[:, :3]) + y[:, 3:], "own": own, "parameters": y[:, :3]}


def _with_laplace(s: Any) -> dict[str, Array]:
    """Add a normal approximation of the posterior: a Gauss–Newton step from the true parameters."""
    truth, step = s["parameters"][:, None], 1e-5 * np.eye(3)
    slopes = (_concentrations(truth + step) - _concentrations(truth - step)) / 2e-5
    covariance = np.linalg.inv(np.eye(3) + slopes @ slopes.mT)
    score = (s["data"][:, None] - _concentrations(truth)) @ slopes.mT - truth
    return s | {"mode": (truth + score @ covariance)[:, 0], "root": np.linalg.cholesky(covariance)}


def _laplace_log_ratio(s: Any, z: Array) -> Array:
    moved = s["mode"][:, None] + z @ s["root"].mT
    volume = np.log(s["root"].diagonal(axis1=1, axis2=2)).sum(axis=1, keepdims=True)
    return _blood_log_ratio(s, moved) + volume + (z * z - moved * moved).sum(axis=2) / 2


def _blood_evidence(s: Any) -> Array:
    """Return g by Gauss–Hermite quadrature around the Laplace approximation."""
    nodes, weights = laws.product_rule(*[laws.hermite_rule(5)] * 3)
    return logsumexp(_laplace_log_ratio(_with_laplace(s), nodes[None]), axis=1, b=weights)


def _blood_samples(laplace: bool) -> Case:
    problem = nq.NestedProblem(
        outer_dim=18,
        inner_dim=3,
        scenario=(lambda y: _with_laplace(_blood_readings(y))) if laplace else _blood_readings,
        loss=_laplace_log_ratio if laplace else _blood_log_ratio,
        log=True,
    )
    source = f"A drug's concentration at 15 times, after Goda, Hironaka and Iwamoto. {laws.SAMPLED}"
    return Case(
        problem,
        nq.Expectation(np.negative),
        10.73707,
        0.02,
        exact_error=2e-5,
        exact_loss=_blood_evidence,
        source=source,
    )


def gaussian_desks(level: float = 0.975) -> tuple[nq.NestedProblem, Array]:
    """Return four desks on three factors, of which one hedges, and their exact contributions."""
    noise = np.array([[4, 0, 1, 2], [1, 3, 0, 0], [0, 1, 5, 1]])
    problem = nq.NestedProblem(
        outer_dim=3, inner_dim=3, outputs=4, loss=lambda s, z: (s @ _DESKS)[:, None] + z @ noise
    )
    covariances = _DESKS.T @ _DESKS.sum(axis=1)
    beyond = normal_density(ndtri(level)) / (1 - level)
    return problem, beyond * covariances / math.sqrt(covariances.sum())


_DESKS = np.array([[3, 1, 0, -1], [1, 2, 1, 0], [0, 1, 2, -0.5]])


def _desk_contribution() -> Case:
    (problem, parts), quantity = gaussian_desks(), nq.ShortfallContribution(0.975, 1)
    source = "One of four Gaussian desks' part in their shortfall. Closed form."
    return Case(problem, quantity, parts[1], 0.01, exact_loss=lambda s: s @ _DESKS, source=source)


def exposure_profile(count: int = 20) -> list[Case]:
    """Return a risk reversal's expected exposure on each of some dates, and then its quantiles."""
    dates = np.arange(1, count + 1) * 5 / count
    past, ahead = 0.25 * np.sqrt(dates), 0.25 * np.sqrt(5.25 - dates)

    def loss(s: Array, z: Array) -> Array:
        final = s[:, None] * np.exp(ahead * (z - ahead / 2))
        return np.maximum(final - 100, 0) - np.maximum(90 - final, 0)

    def value(spot: Array, spread: Any = ahead) -> Array:
        return black(spot, 100, spread) - black(spot, 90, spread, -1)

    def along(k: int) -> Callable[[Any], Array]:
        return lambda t: value(100 * np.exp(past[k] * (t - past[k] / 2)), ahead[k])

    def exposure(k: int) -> nq.Expectation:
        return nq.Expectation(lambda g: np.maximum(g[:, k], 0))

    problem = nq.NestedProblem(
        outer_dim=count,
        inner_dim=1,
        outputs=count,
        scenario=lambda y: 100 * np.exp(past[0] * y.cumsum(axis=1) - past**2 / 2),
        loss=loss,
    )
    means = [(exposure(k), laws.of_one_normal(along(k))(0)[1]) for k in range(count)]
    quantiles = [(nq.ValueAtRisk(0.95, of=k), float(along(k)(ndtri(0.95)))) for k in range(count)]
    source = f"A call less a put, seen on {count} dates. Black's formula and quadrature."
    return [
        Case(problem, quantity, exact, exact / 300, exact_loss=value, source=source)
        for quantity, exact in means + quantiles
    ]


def _average_exposure() -> Case:
    means = exposure_profile()[:20]
    average = nq.Expectation(lambda g: np.maximum(g, 0).mean(axis=1))
    return replace(means[0], quantity=average, exact=sum(x.exact for x in means) / 20, rmse=0.05)


def volatility_bump(bump: float = 0.01) -> Case:
    """Return the change in a 99.5% VaR, when one asset's volatility rises by a share of itself.

    The book is a sold put on the geometric mean of four assets, a year past a horizon of a quarter.
    """
    volatilities = np.array([[0.3, 0.15, 0.2, 0.25], [0.3 * (1 + bump), 0.15, 0.2, 0.25]])
    loadings = (volatilities @ np.linalg.cholesky(0.3 + 0.7 * np.eye(4))).T / 4
    spread = np.linalg.norm(loadings, axis=0)

    def index(y: Array) -> Array:
        return 100 * np.exp(y @ loadings / 2)

    def loss(y: Array, z: Array) -> Array:
        return np.maximum(95 - index(y)[:, None] * np.exp(z @ loadings - spread**2 / 2), 0)

    worst = 100 * np.exp(spread * ndtri(0.005) / 2)
    exact = np.diff(black(worst, 95, spread, -1))[0]
    return Case(
        nq.NestedProblem(outer_dim=4, inner_dim=4, outputs=2, loss=loss),
        nq.Derived(lambda a, b: b - a, *(nq.ValueAtRisk(0.995, of=k) for k in (0, 1))),
        exact,
        exact / 100,
        exact_loss=lambda y: black(index(y), 95, spread, -1),
        source="A put on a geometric mean, under two sets of volatilities. Black's formula.",
    )


def _ishigami_index() -> Case:
    """Return the first-order Sobol' index of the first input of Ishigami and Homma's function."""

    def loss(s: Array, z: Array) -> Array:
        others = math.pi * (2 * ndtr(z) - 1)
        x = np.sin(s) * (1 + 0.1 * others[..., 1] ** 4) + 7 * np.sin(others[..., 0]) ** 2
        return np.stack([x, x * x], axis=2)

    first, second = 1 + math.pi**4 / 50, 1 + math.pi**4 / 25 + math.pi**8 / 900

    def g(s: Array) -> Array:
        u = np.sin(s)
        return np.hstack([first * u + 3.5, second * u * u + 7 * first * u + 49 * 3 / 8])

    moments = (lambda g: g[:, 0], lambda g: g[:, 0] ** 2, lambda g: g[:, 1])
    return Case(
        nq.NestedProblem(
            outer_dim=1,
            inner_dim=2,
            outputs=2,
            scenario=lambda y: math.pi * (2 * ndtr(y) - 1),
            loss=loss,
        ),
        nq.Derived(lambda m, a, b: (a - m * m) / (b - m * m), *map(nq.Expectation, moments)),
        first**2 / (second + 49 / 4),
        2e-3,
        exact_loss=g,
        source="Ishigami and Homma's function, with a = 7 and b = 0.1. Closed form.",
    )


def _design_gradient() -> Case:
    """Return the slope of an information gain in its design, which is a ratio of two means."""
    design = 1.5
    # Two readings have the signal variances e and 1.5·(1 − e), where e = exp(−design²).
    e = math.exp(-(design**2))
    signal, slopes = np.sqrt([e, 1.5 * (1 - e)]), design * e * np.array([-1, 1.5])
    slopes, variance = slopes / signal, 1 + signal**2

    def loss(y: Array, z: Array) -> Array:
        offset = y[:, None, :2] - z
        residual = signal * offset + y[:, None, 2:]
        likelihood = np.exp(-(residual * residual).sum(axis=2) / 2)
        return np.stack([likelihood * ((residual * offset) @ slopes), likelihood], axis=2)

    def g(y: Array) -> Array:
        data = signal * y[:, :2] + y[:, 2:]
        evidence = (np.exp(-data * data / variance / 2) / np.sqrt(variance)).prod(axis=1)
        # The posterior of z has the mean signal·data / variance, and the variance 1 / variance.
        moments = (data * (y[:, :2] - signal * data / variance) + signal) / variance
        return np.column_stack([evidence * (moments @ slopes), evidence])

    # Far from the data, every sampled likelihood underflows.
    ratio = nq.Expectation(lambda g: g[:, 0] / np.where(g[:, 1], g[:, 1], 1))
    problem = nq.NestedProblem(outer_dim=4, inner_dim=2, outputs=2, loss=loss)
    source = "The slope of an information gain in its design. Closed form."
    return Case(problem, ratio, signal / variance @ slopes, 2e-3, exact_loss=g, source=source)


def _funding_ratio() -> Case:
    """Return a pension fund's mean deficit, as a share of its liabilities."""
    loads = np.array([[0.12, 0.02], [-0.04, -0.1], [0.05, 0], [0, 0.04]])
    today, noise = np.array([115, 100]), np.array([[0.4, 0.1], [0, 0.25]])

    def g(y: Array) -> Array:
        return today * np.exp(y @ loads)

    def loss(y: Array, z: Array) -> Array:
        return g(y)[:, None] * np.exp(z @ noise - (noise**2).sum(axis=0) / 2)

    spread = np.linalg.norm(loads @ [1, -1])
    return Case(
        nq.NestedProblem(outer_dim=4, inner_dim=2, outputs=2, loss=loss),
        nq.Expectation(lambda g: np.maximum(1 - g[:, 0] / g[:, 1], 0)),
        black(1.15 * math.exp(spread**2 / 2), 1, spread, -1),
        2e-4,
        exact_loss=g,
        source="The shortfall of the ratio of two lognormal outputs. Black's formula.",
    )


CASES = {
    "two treatments": _two_treatments,
    "four decisions": _four_decisions,
    "information gain": linear_experiment,
    "information gain, sharp": functools.partial(linear_experiment, 0.1),
    "blood samples": functools.partial(_blood_samples, laplace=False),
    "blood samples, Laplace proposal": functools.partial(_blood_samples, laplace=True),
    "desk contribution": _desk_contribution,
    "exposure profile": _average_exposure,
    "future exposure": lambda: exposure_profile()[29],
    "volatility bump": volatility_bump,
    "volatility bump, tiny": functools.partial(volatility_bump, 1e-4),
    "Ishigami index": _ishigami_index,
    "design gradient": _design_gradient,
    "funding ratio": _funding_ratio,
}
