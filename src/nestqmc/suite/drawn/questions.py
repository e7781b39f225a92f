"""What the random families share: laws on a grid, quantities of them, units and scenarios.

A family draws the law of g and the inner noise. The dimensions, directions, units, quantity, level
and tolerance are then drawn alike for all.

Problems are known by their seeds, so the order of the draws from a family's generator is fixed.
Further randomness comes from ``rng.spawn``, which does not advance it.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import ndtr

import nestqmc as nq
from nestqmc._types import Array
from nestqmc.suite.base import Case

Function = Callable[[Array], Array]
# Maps states, shape (n, k), and inner normals to samples.
Samples = Callable[[Array, Array], Array]
_Option = TypeVar("_Option")

# A standard normal, as the midpoints and probabilities of fine cells.
_EDGES = np.linspace(-9, 9, 600_001)
T = (_EDGES[1:] + _EDGES[:-1]) / 2
MASS = np.abs(np.diff(ndtr(-np.abs(_EDGES))))


class Loss(NamedTuple):
    """g as a function of the outer normals, and its law as values with their probabilities."""

    dim: int
    of: Function
    values: Array
    masses: Array
    # Whether the values stand for consecutive cells. If not, they are the atoms of an exact law.
    on_grid: bool = True

    def state(self, y: Array) -> Array:
        """Return the function of the outer normals as a column."""
        return self.of(y)[:, None]


class Noise(NamedTuple):
    """X as a function of the state, which is often g, and of the inner normals."""

    dim: int
    of: Samples


class Question(NamedTuple):
    """A quantity of g in g's own units: "P" or "E" at a threshold, "VaR" or "ES" at a level."""

    kind: str
    argument: float
    exact: float
    rmse: float
    error: float


class Answer(NamedTuple):
    """A quantity, with its exact value, a tolerance and the error of that value."""

    quantity: Any
    exact: float
    rmse: float
    error: float = 0.0

    def case(self, problem: nq.NestedProblem, exact_loss: Function) -> Case:
        """Return the case that asks this of a problem."""
        exact, rmse, error = float(self.exact), float(self.rmse), float(self.error)
        return Case(problem, self.quantity, exact, rmse, exact_error=error, exact_loss=exact_loss)


def between(rng: np.random.Generator, low: float, high: float) -> float:
    """Draw a number whose logarithm is uniform."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def several_between(rng: np.random.Generator, low: float, high: float, count: int) -> Array:
    """Draw `count` numbers whose logarithms are uniform."""
    return np.array([between(rng, low, high) for _ in range(count)])


def one_of(rng: np.random.Generator, *options: _Option) -> _Option:
    """Draw one of the options, all equally likely."""
    return options[rng.integers(len(options))]


def directions(rng: np.random.Generator, count: int, most: int) -> Array:
    """Draw orthonormal rows in a random dimension; now and then they are coordinate axes."""
    dim = int(between(rng, count, most + 1))
    if rng.random() < 0.25:
        return np.eye(dim)[rng.permutation(dim)[:count]] * rng.choice([-1, 1], (count, 1))
    return np.linalg.qr(rng.standard_normal((dim, count)))[0].T


def along(rng: np.random.Generator, shape: Function) -> Loss:
    """Draw the loss that is a given function of one normal, in a random direction."""
    (u,) = directions(rng, 1, 40)
    return Loss(len(u), lambda y: shape(y @ u), shape(T), MASS)


def smooth(rng: np.random.Generator) -> Loss:
    """Draw a normal or a shifted lognormal loss."""
    bend = rng.choice([0, 1]) * rng.uniform(-0.3, 0.8)
    return along(rng, lambda t: np.expm1(bend * t) / bend if bend else t)


def cell_error(outcomes: Array, masses: Array) -> float:
    """Estimate the standard error of ``masses @ outcomes``, a sum over consecutive cells.

    Each change from one cell to the next is taken for a jump that lies anywhere between their
    midpoints. That is right for a true jump, and overstates the error of a smooth function.
    """
    return float(np.linalg.norm(np.diff(outcomes.astype(float)) * masses[1:])) / math.sqrt(12)


def ask(rng: np.random.Generator, loss: Loss, lightest: float, heaviest: float) -> Question:
    """Draw a quantity of a tail of g, whose probability is between `lightest` and `heaviest`."""
    values, index = np.unique(loss.values, return_inverse=True)
    masses = np.bincount(index, loss.masses)
    above = np.r_[masses[:0:-1].cumsum()[::-1], 0]

    def excess(c: float) -> float:
        return float(np.maximum(values - c, 0) @ masses)

    def error(outcomes: Array) -> float:
        return cell_error(outcomes, loss.masses) if loss.on_grid else 0.0

    def quantile_range(p: float, margin: float) -> float:
        return float(np.ptp(values[(above <= p + margin) & (above + masses >= p - margin)]))

    spread = math.sqrt(masses @ (values - masses @ values) ** 2)
    while True:
        kind, p = str(rng.choice(["P", "VaR", "ES", "E"])), between(rng, lightest, heaviest)
        at = int(np.argmax(above <= p))
        c, share = values[at], between(rng, 0.005, 0.05)
        on_atom = masses[at] > 0.01 * p
        gap = values[min(at + 1, len(values) - 1)] - c
        if not on_atom:
            # For a monotone law this is the edge of a cell to second order, so the mass above it
            # is known.
            c += gap / 2
        if kind in ("P", "E"):
            # A threshold on an atom asks which side of itself the atom lies on.
            c += on_atom * max(gap, 0.2 * spread * (gap < 1e-3)) * rng.uniform(0.25, 0.75)
            if kind == "P":
                exact = masses[values > c].sum() if on_atom else above[at]
                outcomes = loss.values > c
            else:
                exact, outcomes = excess(c), np.maximum(loss.values - c, 0)
            if exact > 1e-9:
                return Question(kind, c, exact, share * exact, error(outcomes))
        # A level at the very end of an atom, or of a gap, has no answer that sampling could find.
        elif quantile_range(p, 0.05 * p) < (1e-12 if on_atom else 0.2 * spread):
            p = p if on_atom else above[at]
            mean_excess = excess(c) / p
            rmse = 2 * share * max(mean_excess, 0.2 * spread)
            if kind == "ES":
                excess_error = error(np.maximum(loss.values - c, 0))
                return Question(kind, 1 - p, c + mean_excess, rmse, excess_error / p)
            # The error of the level, times the quantile's slope over several cells.
            return Question(
                kind, 1 - p, c, rmse, quantile_range(p, 10 * error(loss.values > c)) / 20
            )


def units(rng: np.random.Generator) -> tuple[float, float]:
    """Draw a unit of money, and an offset."""
    unit = between(rng, 1e-4, 1e6)
    return unit, unit * rng.choice([0, 1]) * rng.uniform(-20, 20)


def restated(question: Question, unit: float, offset: float) -> Answer:
    """Restate a question about g for offset + unit·g."""
    kind, argument, exact, rmse, error = question
    c = offset + unit * argument
    if kind == "P":
        return Answer(nq.Probability(c), exact, rmse, error)
    if kind == "E":
        hinge = nq.Expectation(lambda g: np.maximum(g - c, 0))
        return Answer(hinge, unit * exact, unit * rmse, unit * error)
    quantity = nq.ValueAtRisk if kind == "VaR" else nq.ExpectedShortfall
    return Answer(quantity(argument), offset + unit * exact, unit * rmse, unit * error)


def _risk_factors(rng: np.random.Generator, dim: int) -> tuple[Function, Function]:
    """Draw a lognormal price or a normal rate for each normal: that map, and its inverse."""
    prices = rng.random(dim) < one_of(rng, 0.3, 0.7, 1)
    spots, volatilities = several_between(rng, 0.5, 5000, dim), several_between(rng, 0.03, 0.6, dim)
    # Rates and spreads are quoted as fractions, in per cent or in basis points.
    quotes = rng.choice([1, 100, 10_000], dim)
    means = quotes * rng.uniform(-0.005, 0.08, dim)
    deviations = quotes * several_between(rng, 0.001, 0.02, dim)
    centres = np.where(prices, np.log(spots), means)
    scales = np.where(prices, volatilities, deviations)

    def factors(y: Array) -> Array:
        x = centres + scales * y
        return np.exp(x, out=x, where=prices)

    def normals(s: Array) -> Array:
        return (np.log(s, out=s.astype(float), where=prices) - centres) / scales

    return factors, normals


def draw_scenario(
    rng: np.random.Generator, dim: int, state: Function
) -> tuple[Function | None, Function]:
    """Draw what a problem calls its scenario, without advancing `rng`.

    It is absent (45%), or risk factors with units of their own (45%), or the state itself (10%).
    The last is rare because it hands g to an estimator that regresses on the scenario.

    Parameters
    ----------
    rng : numpy.random.Generator
    dim : int
        The number of outer normals.
    state : callable
        Maps outer normals to all that X depends on, shape (n, k).

    Returns
    -------
    scenario : callable or None
        As `NestedProblem` takes it.
    state_of : callable
        Maps scenarios, as the loss receives them, to the state.
    """
    (own,) = rng.spawn(1)
    chance = own.random()
    if chance < 0.45:
        return None, state
    if chance < 0.9:
        factors, normals = _risk_factors(own, dim)
        return factors, lambda s: state(normals(s))
    return state, lambda s: s


def nested_case(
    rng: np.random.Generator,
    dim: int,
    state: Function,
    noise: Noise,
    g: Function,
    answer: Answer,
    **options: Any,
) -> Case:
    """State a problem whose X and g are functions of a state, with a scenario drawn at random.

    Parameters
    ----------
    rng, dim, state
        As for `draw_scenario`.
    noise, g
        X and its conditional mean given the state, in the problem's final units.
    answer : Answer
    **options
        Further arguments of `NestedProblem`.
    """
    scenario, state_of = draw_scenario(rng, dim, state)
    problem = nq.NestedProblem(
        outer_dim=dim,
        inner_dim=noise.dim,
        scenario=scenario,
        loss=lambda s, z: noise.of(state_of(s), z),
        **options,
    )
    return answer.case(problem, lambda s: g(state_of(s)))
