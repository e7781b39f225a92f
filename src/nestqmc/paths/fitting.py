"""From a process, a quantity and a method to a plan: the refusals, then the parts.

This is all that a study, or a version-1 checkpoint, is fitted with. `pilot` adds to it for a run.
"""

import math
from dataclasses import replace

import numpy as np

from nestqmc import _checks
from nestqmc.multilevel.adaptive import Adaptive
from nestqmc.multilevel.drivers.standard import Multilevel
from nestqmc.paths.bermudan import Bermudan
from nestqmc.paths.branching import Branching
from nestqmc.paths.dynamics import SDEDynamics
from nestqmc.paths.exercise import fit_exercise
from nestqmc.paths.gbm import GBM, GBMDynamics
from nestqmc.paths.greeks import Greek, bumped
from nestqmc.paths.hierarchy import DiffusionHierarchy, Scheme
from nestqmc.paths.last_step import ConditionalExpectation, LastStep
from nestqmc.paths.levy import Levy
from nestqmc.paths.method import Method
from nestqmc.paths.payoffs import Barrier, Digital, Payoff, component_weights
from nestqmc.paths.plan import PathPlan, PathQuantity, dynamics_of, first_steps
from nestqmc.paths.refinement import measure_error
from nestqmc.paths.sde import SDE, Process, has_jumps, initial_state
from nestqmc.samplers import IID, streams

# Noise may commute at the start alone, so a few paths first move away from it. Their steps are
# this share of the maturity, which is short enough for Euler's scheme to be stable on most SDEs.
_PROBE_PATHS, _PROBE_STEPS, _PROBE_SHARE = 16, 8, 1 / 64
# Relative asymmetry that counts as none: well above the error of the differences that measure it.
_COMMUTING_TOLERANCE, _SINGLE_COMMUTING_TOLERANCE = 1e-4, 1e-2


def check_paths(process: Process, quantity: object, method: Method) -> None:
    """Refuse all that can be refused without calling a function of the user's."""
    if not isinstance(quantity, PathQuantity):
        raise TypeError(
            f"the quantity for a process must be a payoff from nestqmc.paths, not {quantity!r}"
        )
    if isinstance(quantity, Bermudan):
        _check_bermudan(process, method)
    elif isinstance(quantity, Greek):
        _check_continuity(process, quantity.payoff, method)
        _check_payoff(bumped(process, quantity)[0], quantity.payoff, method)
    else:
        _check_payoff(process, quantity, method)


def fit_paths(process: Process, quantity: PathQuantity, method: Method, seed: int) -> PathPlan:
    """Fit the method's parts, on arguments that have passed `check_paths`."""
    key = streams.address(seed, "pilot")
    with _checks.locating(_checks.IN_PILOT), np.errstate(over="ignore", invalid="ignore"):
        if isinstance(quantity, Bermudan):
            return _fit_bermudan(process, quantity, key)
        process, payoff = underlying(process, quantity)
        return fit_refinement(process, payoff, method, choose_parts(process, payoff, method), key)


def underlying(process: Process, quantity: Payoff | Greek) -> tuple[Process, Payoff]:
    """Return the process and the payoff to fit. Both sides of a Greek must follow one plan."""
    if isinstance(quantity, Greek):
        return bumped(process, quantity)[0], quantity.payoff
    return process, quantity


def _check_bermudan(process: Process, method: Method) -> None:
    if not isinstance(process, GBM) or process.jumps or (initial_state(process) <= 0).any():
        raise ValueError("a Bermudan option needs GBM assets with positive spots and no jumps")
    if not isinstance(method.driver, Multilevel):
        raise ValueError('a Bermudan option needs the Multilevel driver: use "mlmc" or "mlqmc"')


def _check_continuity(process: Process, payoff: Payoff, method: Method) -> None:
    """Refuse a payoff with a jump, whose pathwise derivative would silently miss it."""
    if isinstance(payoff, Digital):
        smooth = isinstance(_digital_rule(process, payoff, method), ConditionalExpectation)
    else:
        smooth = not (isinstance(payoff, Barrier) and isinstance(process, Levy))
    if not smooth:
        raise ValueError(
            "a pathwise derivative needs a continuous payoff: a Digital needs "
            "ConditionalExpectation, and a Barrier a Brownian part"
        )


def _check_payoff(process: Process, payoff: Payoff, method: Method) -> None:
    rule = _digital_rule(process, payoff, method)
    if isinstance(process, Levy) and method.scheme != "auto":
        raise ValueError(f"a Lévy process is sampled exactly, so it has no {method.scheme} scheme")
    if method.scheme == "antithetic" and not _twins_possible(process, rule):
        raise ValueError("the antithetic scheme does not combine with jumps, Branching or Adaptive")
    component_weights(payoff, len(initial_state(process)))


def _digital_rule(
    process: Process, payoff: Payoff, method: Method
) -> LastStep | Branching | Adaptive | None:
    if not isinstance(payoff, Digital):
        return None
    if method.digital == "auto":
        return None if has_jumps(process) else ConditionalExpectation()
    if method.digital and has_jumps(process):
        raise ValueError(f"{method.digital!r} needs a process without jumps; use digital=None")
    return method.digital


def _twins_possible(process: Process, rule: LastStep | Branching | Adaptive | None) -> bool:
    return not (has_jumps(process) or isinstance(rule, Branching | Adaptive))


def _fit_bermudan(process: Process, option: Bermudan, key: int) -> PathPlan:
    assert isinstance(process, GBM)
    dates, paths, rng = option.dates, option.training_paths, streams.generator(key)
    exercise = fit_exercise(GBMDynamics(process), option.payoff, dates, paths, rng)
    return PathPlan(exercise=exercise, cost=int(paths) * int(dates))


def choose_parts(
    process: Process, payoff: Payoff, method: Method, single: bool = False
) -> PathPlan:
    """Return the plan with a scheme and a rule for digitals that the process supports."""
    if isinstance(process, Levy):
        return PathPlan(single_precision=single)
    rule = _digital_rule(process, payoff, method)
    shape = diffusion_shape(process) if isinstance(process, SDE) else ()
    scheme = _scheme(process, shape, method, _twins_possible(process, rule), single)
    smooth = method.digital == "auto" and rule is not None
    return PathPlan(
        scheme=scheme, diffusion_shape=shape, smooth_digital=smooth, single_precision=single
    )


def fit_refinement(
    process: Process, payoff: Payoff, method: Method, plan: PathPlan, key: int
) -> PathPlan:
    """Add to a plan the strong error that `Adaptive` needs, if the method has that part."""
    if not isinstance(_digital_rule(process, payoff, method), Adaptive):
        return plan
    assert plan.scheme is not None
    steps = first_steps(method, plan)
    paths = DiffusionHierarchy(dynamics_of(process, plan), payoff, steps, plan.scheme)
    error, cost = measure_error(paths, key)
    return replace(plan, pilot_error=error, cost=plan.cost + cost)


def diffusion_shape(process: SDE) -> tuple[int, ...]:
    """Return the shape of what an SDE's diffusion gives for one path."""
    start = initial_state(process)
    # More paths than components, so that the two axes cannot be confused.
    dim, n = len(start), len(start) + 2
    shape = np.shape(process.diffusion(np.zeros((n, 1)), np.tile(start, (n, 1))))
    # A constant matrix has no axis of paths.
    matrix = len(shape) == 3 or (len(shape) == 2 and shape[0] == dim)
    return (dim, shape[-1]) if matrix else (dim,)


def _scheme(
    process: Process, shape: tuple[int, ...], method: Method, twins_possible: bool, single: bool
) -> Scheme:
    if method.scheme == "euler" or method.scheme == "antithetic":
        return method.scheme
    if isinstance(process, GBM) or _commutes(process, shape, single):
        return "milstein"
    if method.scheme == "milstein":
        raise ValueError(
            "this SDE's noise does not commute, so Milstein's scheme would need Lévy areas; "
            'use scheme="antithetic" or "euler"'
        )
    return "antithetic" if twins_possible else "euler"


def _commutes(process: Process, shape: tuple[int, ...], single: bool) -> bool:
    """Say whether an SDE's noise commutes, judging by states along a few short paths."""
    assert isinstance(process, SDE)
    dynamics = SDEDynamics(process, shape, single)
    if dynamics.noises == 1:
        return True
    h = process.maturity * _PROBE_SHARE
    dw = math.sqrt(h) * IID().normal(_PROBE_STEPS, dynamics.noises, _PROBE_PATHS, seed=0)
    t, x = _PROBE_STEPS * h, dynamics.advance(None, 0, h, dw, milstein=False)[-1]
    bends = dynamics.bends(t, x, dynamics.matrix(t, x))
    sizes = np.abs(bends).max(axis=(0, 2, 3), keepdims=True)
    tolerance = _SINGLE_COMMUTING_TOLERANCE if single else _COMMUTING_TOLERANCE
    return bool((np.abs(bends - bends.swapaxes(0, 2)) <= tolerance * sizes).all())
