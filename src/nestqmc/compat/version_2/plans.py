"""The stored plans. Files name these classes and their fields, so neither may change."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.parts.inner_importance import InnerLaw
from nestqmc.nested.plan import Plan
from nestqmc.nested.quantities import Expectation, ExpectedShortfall, ScalarQuantity
from nestqmc.nested.sampling.links import zero_outside_domain
from nestqmc.nested.sampling.model import Form
from nestqmc.samplers.mixture import Mixture
from nestqmc.samplers.reflections import Rotation
from nestqmc.samplers.survey import Outliers

# A spline's equal cells span so many deviations on each side.
_REACH = 8.0
# Maps four neighbouring B-spline coefficients to their cell's cubic, from the highest power down.
_CUBIC = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]]) / 6


@dataclass(frozen=True)
class Surface:
    """A cubic spline along one direction, plus linear terms, squares and products."""

    direction: Array
    spline: Array
    coefficients: Array

    def __call__(self, y: Array) -> Array:
        """Return its values at outer normals (n, dim), to the bits that the stored calls had."""
        cubics = _CUBIC @ np.array([self.spline[k : k - 3 or None] for k in range(4)])
        along = y[:, 0] * self.direction if len(self.direction) == 1 else y @ self.direction
        u = (np.clip(along, -_REACH, _REACH) + _REACH) * (cubics.shape[1] / (2 * _REACH))
        cell = np.minimum(u.astype(np.intp), cubics.shape[1] - 1)
        value, dim, c = np.polyval(cubics[:, cell], u - cell), y.shape[1], self.coefficients
        if not c.size:
            return value
        rest = y @ c[:dim]
        if c.size > dim:
            rest += (y * y) @ c[dim : 2 * dim] - c[dim : 2 * dim].sum()
        if c.size > 2 * dim:
            products = np.zeros((dim, dim))
            products[np.triu_indices(dim, 1)] = c[2 * dim :]
            rest += np.einsum("ni,ni->n", y @ products, y)
        return value + rest


@dataclass(frozen=True)
class Surfaces:
    """A vector's proxy: `centre` + scores @ `loadings`, with a surface for each score."""

    parts: tuple[Surface, ...]
    basis: Array
    loadings: Array
    centre: Array
    direction: Array

    def outputs(self, scores: Array) -> Array:
        """Return shape (n, outputs)."""
        return self.centre + scores @ self.loadings


@dataclass(frozen=True)
class Focus:
    """A quantity's threshold, the scale and mass of its tail, and the proxy's errors there."""

    centre: float
    scale: float
    mass: float
    misfit: float = 0.0
    noise: float = 0.0
    misfit_bound: float = 0.0
    wobble: float = 0.0
    roughness: float = 0.0
    # The misfit that atoms of g cause, if any were seen.
    lump: float | None = None

    def bend(self) -> float:
        """Return the scale of g, which is wider than that of a poor proxy."""
        return math.hypot(self.scale, self.misfit / 2)

    def width(self, noise: float, scenarios: int) -> float:
        """Return the bandwidth of the kernel that smooths an indicator."""
        widest = min(1.2 * scenarios**-0.125, 0.5) * self.bend()
        return min(max(3 * noise, 0.6 * self.misfit, 0.1 * self.scale), widest)

    def influence(self, aim: ScalarQuantity, h: Array, size: float) -> Array:
        """Return how much an error of this size in each h matters, in any unit."""
        if isinstance(aim, Expectation):

            def rise(step: float) -> Array:
                up, here, down = (zero_outside_domain(aim.f, x) for x in (h + step, h, h - step))
                return np.abs(up - here) + np.abs(here - down)

            return sum(rise(k * size) / k**4 for k in (1, 2, 4))  # type: ignore[return-value]
        u = (h - self.centre) / size
        u = np.minimum(u, 0) if isinstance(aim, ExpectedShortfall) else u
        return np.square(3 / (3 + np.minimum(u * u, 1e20)))


@dataclass(frozen=True, kw_only=True)
class ProxyPlan:
    """A proxy of g in the outer normals, and how its correction was to be sampled."""

    method: Any
    automatic: bool
    budget: float
    pilot_cost: float
    single_precision: bool
    inner_rotation: Rotation | None
    inner_law: InnerLaw | None
    inner_outliers: Outliers | None
    surface: Surface | Surfaces
    foci: tuple[Focus, ...]
    # The inner size at which the foci's noise was measured, and the rate of its variance.
    size: int
    rate: float
    # The pilot's outliers. A row holds a weight, h, g, and a likelihood ratio.
    strays: Array
    # Further components of the pools' importance density.
    places: Mixture | None
    # The defensive share of the scenarios.
    floor: float
    pilot_scenarios: int
    tail_reach: float
    emphasis: tuple[float, ...]
    form: Form = field(default_factory=Form)
    least_grid: int = 0
    # Where the surface is added to a model's own approximation, the direction of their sum.
    direction: Array | None = None
    pool_share: float = 0.5
    enough_pool: float = math.inf


@dataclass(frozen=True, kw_only=True)
class RowsPlan(Plan):
    """The plan for simulating every row of a table."""
