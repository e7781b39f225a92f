"""What the pilot found, as plain data, and the hierarchy that follows from it."""

from dataclasses import dataclass

from nestqmc.multilevel.adaptive import Adaptive
from nestqmc.multilevel.hierarchy import Levels
from nestqmc.paths.bermudan import Bermudan, BermudanHierarchy
from nestqmc.paths.branching import Branching, BranchingHierarchy
from nestqmc.paths.dynamics import Dynamics, SDEDynamics
from nestqmc.paths.exercise import Coefficients, ExerciseRule
from nestqmc.paths.gbm import GBM, GBMDynamics
from nestqmc.paths.greeks import Greek, GreekHierarchy, bumped
from nestqmc.paths.hierarchy import DiffusionHierarchy, Scheme
from nestqmc.paths.jump_adapted import JumpHierarchy
from nestqmc.paths.last_step import ConditionalExpectation, LastStepHierarchy
from nestqmc.paths.levy import Levy, LevyHierarchy
from nestqmc.paths.method import Method
from nestqmc.paths.payoffs import Digital, Payoff
from nestqmc.paths.refinement import RefinedHierarchy
from nestqmc.paths.sde import SDE, Process, has_jumps

PathQuantity = Payoff | Greek | Bermudan


@dataclass(frozen=True, kw_only=True)
class PathPlan:
    """Everything that the pilot found or "auto" chose. It holds only data, so it can be stored.

    Attributes
    ----------
    scheme : {"euler", "milstein", "antithetic"} or None
        None where paths are exact: for a Lévy process, or a Bermudan option.
    diffusion_shape : tuple of int
        What an `SDE`'s diffusion returns for one path: (dim,) or (dim, noises). Otherwise empty.
    smooth_digital : bool
        Whether ``digital="auto"`` came to `ConditionalExpectation`, and not the bare indicator.
    pilot_error : float or None
        Under `Adaptive`, the strong error of the pilot's paths that end near the strike.
    exercise : tuple of tuple of float
        The coefficients of a Bermudan option's exercise rule, for each date before maturity.
    cost : float
        The time steps that are charged for the pilot.
    """

    scheme: Scheme | None = None
    diffusion_shape: tuple[int, ...] = ()
    smooth_digital: bool = False
    pilot_error: float | None = None
    exercise: Coefficients = ()
    cost: float = 0


def build_levels(
    process: Process, quantity: PathQuantity, method: Method, plan: PathPlan
) -> Levels:
    """Return the hierarchy to sample. This samples nothing, and calls no function of the user's."""
    if isinstance(quantity, Bermudan):
        assert isinstance(process, GBM)
        rule = ExerciseRule(GBMDynamics(process), quantity.payoff, quantity.dates, plan.exercise)
        return BermudanHierarchy(rule)
    if isinstance(quantity, Greek):
        *sides, width = bumped(process, quantity)
        up, down = (_payoff_levels(side, quantity.payoff, method, plan) for side in sides)
        return GreekHierarchy(up, down, width)
    return _payoff_levels(process, quantity, method, plan)


def dynamics_of(process: Process, diffusion_shape: tuple[int, ...]) -> Dynamics:
    """Return a diffusion's steps."""
    if isinstance(process, GBM):
        return GBMDynamics(process)
    assert isinstance(process, SDE)
    return SDEDynamics(process, diffusion_shape)


def _payoff_levels(process: Process, payoff: Payoff, method: Method, plan: PathPlan) -> Levels:
    if isinstance(process, Levy):
        return LevyHierarchy(process, payoff, method.steps)
    assert plan.scheme is not None
    dynamics, steps, scheme = dynamics_of(process, plan.diffusion_shape), method.steps, plan.scheme
    if has_jumps(process):
        return JumpHierarchy(dynamics, payoff, steps, scheme)
    rule = method.digital
    if rule == "auto":
        rule = ConditionalExpectation() if plan.smooth_digital else None
    if rule is None or not isinstance(payoff, Digital):
        return DiffusionHierarchy(dynamics, payoff, steps, scheme)
    if isinstance(rule, Branching):
        return BranchingHierarchy(dynamics, payoff, steps, scheme)
    if isinstance(rule, Adaptive):
        assert plan.pilot_error is not None
        return RefinedHierarchy(dynamics, payoff, steps, scheme, rule, plan.pilot_error)
    return LastStepHierarchy(dynamics, payoff, steps, scheme, rule)
