"""What a pilot found, as plain data. A run reads nothing else."""

from dataclasses import dataclass, field

from nestqmc._types import Array
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.method import Method
from nestqmc.nested.parts.conditioning.lines import LineSearch
from nestqmc.nested.sampling.outputs import Step
from nestqmc.samplers.mixture import Mixture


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


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A method, and what each of its parts was fitted to. A part that is absent leaves None.

    A checkpoint stores these fields by name, so a new one needs a default.
    """

    method: Method
    # Whether "auto" chose the method.
    automatic: bool = False
    # What it was fitted for; None in a study at fixed sample sizes.
    tolerance: Tolerance | None = None
    single_precision: bool = False
    inner_rotation: Array | None = None
    outer_axes: Array | None = None
    tail: Tail | None = None
    # About the RMSE that the tolerance asks of the tail's probability.
    accuracy: float = 0.0
    step: Step = field(default_factory=Step)
    mixture: Mixture | None = None
    line_search: LineSearch | None = None
