"""What the pilot found, as plain data, and the hierarchy that follows from it."""

from dataclasses import dataclass, replace

from nestqmc.multilevel.adaptive import Adaptive
from nestqmc.multilevel.drivers.standard import Uniform
from nestqmc.multilevel.hierarchy import Levels
from nestqmc.paths.bermudan import Bermudan, BermudanHierarchy
from nestqmc.paths.branching import Branching, BranchingHierarchy
from nestqmc.paths.dynamics import Dynamics, SDEDynamics, UnevenDynamics
from nestqmc.paths.exercise import Coefficients, ExerciseRule
from nestqmc.paths.findings import Findings, InformedLevels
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
    steps : int or None
        What ``steps="auto"`` came to. None, if no pilot chose, is one step.
    dates : tuple of float
        An uneven grid from 0 to maturity, whose pieces all levels cut equally. Empty if it is even.
    single_precision : bool
        Whether a function of the user's rounds to single precision, so differences must be wide.
    findings : Findings or None
        What the pilot learnt of rare outcomes and of finer grids.
    cost : float
        The time steps that are charged for the pilot.
    """

    scheme: Scheme | None = None
    diffusion_shape: tuple[int, ...] = ()
    smooth_digital: bool = False
    pilot_error: float | None = None
    exercise: Coefficients = ()
    steps: int | None = None
    dates: tuple[float, ...] = ()
    single_precision: bool = False
    findings: Findings | None = None
    cost: float = 0


def first_steps(method: Method, plan: PathPlan) -> int:
    """Return the number of steps on level 0."""
    return plan.steps or (1 if method.steps == "auto" else method.steps)


def method_used(method: Method, plan: PathPlan) -> Method:
    """Return a method with the pilot's choices filled in."""
    return replace(
        method,
        scheme=plan.scheme if plan.steps and plan.scheme else method.scheme,
        steps=first_steps(method, plan),
        importance=plan.findings is not None and plan.findings.law is not None,
    )


def build_levels(
    process: Process, quantity: PathQuantity, method: Method, plan: PathPlan
) -> Levels:
    """Return the hierarchy to sample. This samples nothing, and calls no function of the user's."""
    if isinstance(quantity, Bermudan):
        assert isinstance(process, GBM)
        rule = ExerciseRule(GBMDynamics(process), quantity.payoff, quantity.dates, plan.exercise)
        return BermudanHierarchy(rule)
    if isinstance(quantity, Greek):
        *sides, width = bumped(process, quantity, plan.single_precision)
        up, down = (_payoff_levels(side, quantity.payoff, method, plan) for side in sides)
        levels: Levels = GreekHierarchy(up, down, width)
    else:
        levels = _payoff_levels(process, quantity, method, plan)
    if plan.findings is None:
        return levels
    return InformedLevels(levels, plan.findings, isinstance(method.driver, Uniform))


def dynamics_of(process: Process, plan: PathPlan) -> Dynamics:
    """Return a diffusion's steps."""
    if isinstance(process, GBM):
        return GBMDynamics(process)
    assert isinstance(process, SDE)
    if plan.dates:
        return UnevenDynamics(process, plan.diffusion_shape, plan.single_precision, plan.dates)
    return SDEDynamics(process, plan.diffusion_shape, plan.single_precision)


def _payoff_levels(process: Process, payoff: Payoff, method: Method, plan: PathPlan) -> Levels:
    steps = first_steps(method, plan)
    if isinstance(process, Levy):
        return LevyHierarchy(process, payoff, steps)
    assert plan.scheme is not None
    dynamics, scheme = dynamics_of(process, plan), plan.scheme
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
