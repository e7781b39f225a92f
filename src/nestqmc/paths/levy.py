"""Exponential Lévy models whose increments are sampled exactly, and summed in pairs."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.multilevel.block import Block
from nestqmc.multilevel.hierarchy import Batch
from nestqmc.paths.hierarchy import StepHierarchy
from nestqmc.paths.noise import with_total
from nestqmc.paths.payoffs import Path
from nestqmc.paths.sde import Process, checked


@dataclass(frozen=True, kw_only=True)
class Levy(Process, ABC):
    """One risk-neutral asset whose log is θ·G + σ·W(G) plus a drift, on a random clock G."""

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
            self._log_growth(self.skew + self.volatility**2 / 2)
        except ValueError:
            raise ValueError(
                "with this skew, volatility and clock_variance, the price has no mean"
            ) from None

    @abstractmethod
    def _log_growth(self, u: float) -> float:
        """Return log E[exp(u·G(1))]."""

    @abstractmethod
    def _clock(self, h: float, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        """Draw increments of G over steps of length h."""


@dataclass(frozen=True, kw_only=True)
class VarianceGamma(Levy):
    """The variance-gamma model: `volatility` is σ, `skew` θ and `clock_variance` ν.

    It also takes `initial`, `maturity` and `rate`.
    """

    def _log_growth(self, u: float) -> float:
        return -math.log(1 - self.clock_variance * u) / self.clock_variance

    def _clock(self, h: float, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        return rng.gamma(h / self.clock_variance, self.clock_variance, shape)


@dataclass(frozen=True, kw_only=True)
class NIG(Levy):
    """The normal inverse Gaussian model: `volatility` is σ, `skew` θ and `clock_variance` κ.

    It also takes `initial`, `maturity` and `rate`.
    """

    def _log_growth(self, u: float) -> float:
        return (1 - math.sqrt(1 - 2 * self.clock_variance * u)) / self.clock_variance

    def _clock(self, h: float, shape: tuple[int, int], rng: np.random.Generator) -> Array:
        # Michael, Schucany and Haas's method, in a form that does not cancel for short steps.
        t = self.clock_variance * rng.standard_normal(shape) ** 2 / (2 * h)
        ratio = 1 + t + np.sqrt(t * (t + 2))
        return h * np.where(rng.random(shape) * (1 + ratio) < ratio, 1 / ratio, ratio)


class LevyHierarchy(StepHierarchy):
    """The coarse path is every second point of the fine one."""

    process: Levy

    def cost(self, level: int) -> float:
        """Return the steps of the fine path."""
        return self.steps(level)

    def payoffs(self, level: int, block: Block) -> Batch:
        """Return the payoffs on the fine grid and on the coarse one."""
        model, h, rng = self.process, self.h(level), block.rng()
        clock = model._clock(h, (self.steps(level), block.size), rng)
        dw = with_total(rng.standard_normal(clock.shape), clock, block.normals(1)[:, 0])
        drift = model.rate - model._log_growth(model.skew + model.volatility**2 / 2)
        logs = np.cumsum(drift * h + model.skew * clock + model.volatility * dw, axis=0)
        states = checked(model._start * np.exp(np.pad(logs, ((1, 0), (0, 0))))[:, None])
        values = self.observe(states)

        def value(stride: int) -> Array:
            return self.payoff._value(Path.on_grid(values[::stride], stride * h, states[-1]), None)

        return Batch(value(1), value(2) if level else None)
