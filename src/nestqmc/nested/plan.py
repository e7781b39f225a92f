"""What a pilot found, as plain data. A run reads nothing else."""

import math
from dataclasses import dataclass, field

from nestqmc._types import Array
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.method import Method
from nestqmc.nested.parts.conditioning.lines import LineSearch
from nestqmc.nested.parts.inner_importance import InnerLaw
from nestqmc.nested.sampling.model import Form
from nestqmc.nested.sampling.outputs import Step
from nestqmc.samplers.mixture import Mixture
from nestqmc.samplers.reflections import Rotation
from nestqmc.samplers.survey import Outliers


@dataclass(frozen=True)
class Tail:
    """The rarer side of a threshold, as a pilot saw it. All figures are rough."""

    threshold: float
    # Whether the rarer side lies above the threshold.
    upper: bool
    probability: float
    # The distance in loss over which that probability falls by a factor e.
    scale: float
    # The typical weight of a point in the tail, under a mixture fitted to it.
    typical_weight: float
    # The distance into the bulk over which the probability grows by a factor e.
    bulk_scale: float = math.inf


@dataclass(frozen=True)
class Atoms:
    """Whether g was seen to have atoms near the quantile, and its inner noise there at one size."""

    seen: bool
    size: int
    noise: float


@dataclass(frozen=True)
class Edge:
    """The linear regression of one output on the excess of the outputs' sum over the threshold."""

    height: float
    slope: float
    # The output's standard deviation about the line, at the threshold.
    scatter: float


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A method, and what each of its parts was fitted to. A part that is absent leaves None.

    A checkpoint stores these fields by name, so a new one needs a default.
    """

    method: Method
    # Whether "auto" chose the method. Only plans from older checkpoints set it.
    automatic: bool = False
    # What it was fitted for; None in a study at fixed sample sizes.
    tolerance: Tolerance | None = None
    single_precision: bool = False
    inner_rotation: Rotation | None = None
    outer_axes: Array | None = None
    tail: Tail | None = None
    # About the RMSE that the tolerance asks of the tail's probability.
    accuracy: float = 0.0
    step: Step = field(default_factory=Step)
    mixture: Mixture | None = None
    line_search: LineSearch | None = None
    inner_law: InnerLaw | None = None
    # The rare, large values that remain among the weighted samples, inner and outer.
    inner_outliers: Outliers | None = None
    outer_outliers: Outliers | None = None
    # The probability down to which the tails were searched.
    tail_reach: float = 1.0
    # The standard deviation of g.
    spread: float = 0.0
    # For an expectation: the median of f(g), and the mean absolute slope of f over a small and a
    # large change in g.
    usual: float = 0.0
    slope: float = 0.0
    far_slope: float = 0.0
    # Whether the budget allowed the whole pilot; and if not, whether the pilot saw inner outliers
    # that the plan neither samples by importance nor allows for.
    affordable: bool = True
    unguarded: bool = False
    # How a quantile is bracketed where interpolation would mislead; None to interpolate regardless.
    atoms: Atoms | None = None
    form: Form = field(default_factory=Form)
    # For a contribution to the shortfall.
    edge: Edge | None = None

    @property
    def has_atoms(self) -> bool:
        """Whether the pilot saw atoms of g near the quantile."""
        return self.atoms is not None and self.atoms.seen


@dataclass(frozen=True, kw_only=True)
class RegressionPlan:
    """A method whose proxy is a `Regression`, and its degree."""

    method: Method
    degree: int
    # Whether that is only the highest of those that cross-validation chooses among.
    validated: bool = False
