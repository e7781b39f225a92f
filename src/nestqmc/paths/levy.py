"""Exponential Lévy models whose increments are sampled exactly, and summed in pairs."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.multilevel.block import Block
from nestqmc.multilevel.hierarchy import Batch
from nestqmc.paths.dynamics import checked
from nestqmc.paths.hierarchy import StepHierarchy
from nestqmc.paths.noise import with_total
from nestqmc.paths.sde import Process
from nestqmc.paths.valuation import Path, value


@dataclass(frozen=True, kw_only=True)
class Levy(Process):
    """One risk-neutral asset whose log is θ·G + σ·W(G) plus a drift, on a random clock G.

    A subclass owes a case of `log_growth` and one of `clock_steps`, and one of each function in
    `models.stepped.clocks`.
    """

    volatility: float
    skew: float
    clock_variance: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _checks.above("initial", self.initial)
        _checks.above("volatility", self.volatility)
        _checks.finite("skew", self.skew)
        _checks.above("clock_variance", self.clock_variance)
        try:
            log_growth(self, self.skew + self.volatility**2 / 2)
        except ValueError:
            raise ValueError(
                "with this skew, volatility and clock_variance, the price has no mean"
            ) from None


@functools.singledispatch
def log_growth(model: Levy, u: float) -> float:
    """Return log E[exp(u·G(1))], or raise ValueError where it is infinite."""
    raise NotImplementedError(f"{type(model).__name__} has no clock")


@functools.singledispatch
def clock_steps(model: Levy, h: float, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    """Draw increments of G over steps of length h."""
    raise NotImplementedError(f"{type(model).__name__} has no clock")


@dataclass(frozen=True, kw_only=True)
class VarianceGamma(Levy):
    """The variance-gamma model: `volatility` is σ, `skew` θ and `clock_variance` ν.

    It also takes `initial`, `maturity` and `rate`.
    """


@log_growth.register
def _gamma_growth(model: VarianceGamma, u: float) -> float:
    return -math.log(1 - model.clock_variance * u) / model.clock_variance


@clock_steps.register
def _gamma_steps(
    model: VarianceGamma, h: float, shape: tuple[int, int], rng: np.random.Generator
) -> Array:
    return rng.gamma(h / model.clock_variance, model.clock_variance, shape)


@dataclass(frozen=True, kw_only=True)
class NIG(Levy):
    """The normal inverse Gaussian model: `volatility` is σ, `skew` θ and `clock_variance` κ.

    It also takes `initial`, `maturity` and `rate`.
    """


@log_growth.register
def _nig_growth(model: NIG, u: float) -> float:
    return (1 - math.sqrt(1 - 2 * model.clock_variance * u)) / model.clock_variance


@clock_steps.register
def _nig_steps(model: NIG, h: float, shape: tuple[int, int], rng: np.random.Generator) -> Array:
    return inverse_gaussian(model, h, rng.standard_normal(shape), rng.random(shape))


def inverse_gaussian(model: NIG, h: float, normals: Array, uniforms: Array) -> Array:
    """Return increments of G over steps of length h."""
    # Michael, Schucany and Haas's method, in a form that does not cancel for short steps.
    t = model.clock_variance * normals**2 / (2 * h)
    ratio = 1 + t + np.sqrt(t * (t + 2))
    return h * np.where(uniforms * (1 + ratio) < ratio, 1 / ratio, ratio)


def growth(model: Levy, h: float, clock: Array, dw: Array) -> Array:
    """Return S over its start, (steps + 1, n), from the increments of G and of W(G)."""
    drift = model.rate - log_growth(model, model.skew + model.volatility**2 / 2)
    logs = np.cumsum(drift * h + model.skew * clock + model.volatility * dw, axis=0)
    return np.exp(np.pad(logs, ((1, 0), (0, 0))))


class LevyHierarchy(StepHierarchy):
    """The coarse path is every second point of the fine one."""

    process: Levy

    def cost(self, level: int) -> float:
        """Return the steps of the fine path."""
        return self.steps(level)

    def payoffs(self, level: int, block: Block) -> Batch:
        """Return the payoffs on the fine grid and on the coarse one."""
        model, h, rng = self.process, self.h(level), block.rng()
        clock = clock_steps(model, h, (self.steps(level), block.size), rng)
        dw = with_total(rng.standard_normal(clock.shape), clock, block.normals(1)[:, 0])
        states = checked(self.start * growth(model, h, clock, dw)[:, None])
        values = self.observe(states)

        def paid(stride: int) -> Array:
            return value(self.payoff, Path.on_grid(values[::stride], stride * h, states[-1]), None)

        return Batch(paid(1), paid(2) if level else None)
