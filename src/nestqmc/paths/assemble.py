"""From a process, a payoff and a method to a hierarchy."""

import functools

import numpy as np

from nestqmc import _checks
from nestqmc.multilevel.adaptive import Adaptive
from nestqmc.multilevel.custom import CustomLevels
from nestqmc.multilevel.drivers.standard import Multilevel
from nestqmc.multilevel.hierarchy import Hierarchy, Levels
from nestqmc.paths.bermudan import Bermudan, BermudanHierarchy
from nestqmc.paths.branching import Branching, BranchingHierarchy
from nestqmc.paths.gbm import GBM
from nestqmc.paths.greeks import Greek, GreekHierarchy
from nestqmc.paths.hierarchy import DiffusionHierarchy, Scheme
from nestqmc.paths.jump_adapted import JumpHierarchy
from nestqmc.paths.last_step import ConditionalExpectation, LastStep, LastStepHierarchy
from nestqmc.paths.levy import Levy, LevyHierarchy
from nestqmc.paths.method import Method
from nestqmc.paths.payoffs import Barrier, Digital, Payoff
from nestqmc.paths.refinement import RefinedHierarchy
from nestqmc.paths.sde import Diffusion, Process
from nestqmc.samplers import streams

PathQuantity = Payoff | Greek | Bermudan


def assemble(problem: Process | Hierarchy, quantity: object, method: Method, seed: int) -> Levels:
    """Return the hierarchy to sample. A user's own is passed through."""
    if isinstance(problem, Hierarchy):
        _checks.instance("the quantity for a hierarchy", quantity, type(None))
        _checks.integer("max_level", problem.max_level, low=0)
        _checks.integer("refinement", problem.refinement, low=2)
        _checks.above("alpha", problem.alpha)
        _checks.above("cost(0)", problem.cost(0))
        return CustomLevels(problem)
    if not isinstance(quantity, PathQuantity):
        raise TypeError(
            f"the quantity for a process must be a payoff from nestqmc.paths, not {quantity!r}"
        )
    key = streams.address(seed, "pilot")
    with _checks.locating(_checks.IN_PILOT), np.errstate(over="ignore", invalid="ignore"):
        if isinstance(quantity, Bermudan):
            return _bermudan(problem, quantity, method, key)
        if isinstance(quantity, Payoff):
            return _for_payoff(problem, quantity, method, key)
        _check_continuity(problem, quantity.payoff, method)
        build = functools.partial(_for_payoff, payoff=quantity.payoff, method=method, key=key)
        return GreekHierarchy(problem, quantity, build)


def _for_payoff(process: Process, payoff: Payoff, method: Method, key: int) -> Levels:
    rule = _digital_rule(process, method) if isinstance(payoff, Digital) else None
    if isinstance(process, Levy):
        if method.scheme != "auto":
            raise ValueError(
                f"a Lévy process is sampled exactly, so it has no {method.scheme} scheme"
            )
        return LevyHierarchy(process, payoff, method.steps)
    assert isinstance(process, Diffusion)
    twins_possible = not (process.jumps or isinstance(rule, Branching | Adaptive))
    parts = process, payoff, method.steps, _scheme(process, method.scheme, twins_possible)
    if process.jumps:
        return JumpHierarchy(*parts)
    if isinstance(rule, Branching):
        return BranchingHierarchy(*parts)
    if isinstance(rule, Adaptive):
        return RefinedHierarchy(*parts, rule, key)  # type: ignore[arg-type]
    return LastStepHierarchy(*parts, rule) if rule else DiffusionHierarchy(*parts)  # type: ignore[arg-type]


def _jumps(process: Process) -> bool:
    return not isinstance(process, Diffusion) or process.jumps is not None


def _digital_rule(process: Process, method: Method) -> LastStep | Branching | Adaptive | None:
    if method.digital == "auto":
        return None if _jumps(process) else ConditionalExpectation()
    if method.digital and _jumps(process):
        raise ValueError(f"{method.digital!r} needs a process without jumps; use digital=None")
    return method.digital


def _scheme(process: Diffusion, name: str, twins_possible: bool) -> Scheme:
    if name == "auto":
        name = "milstein" if process._commutes() else "antithetic" if twins_possible else "euler"
    elif name == "milstein" and not process._commutes():
        raise ValueError(
            "this SDE's noise does not commute, so Milstein's scheme would need Lévy areas; "
            'use scheme="antithetic" or "euler"'
        )
    elif name == "antithetic" and not twins_possible:
        raise ValueError("the antithetic scheme does not combine with jumps, Branching or Adaptive")
    return Scheme(milstein=name != "euler", antithetic=name == "antithetic")


def _check_continuity(process: Process, payoff: Payoff, method: Method) -> None:
    """Refuse a payoff with a jump, whose pathwise derivative would silently miss it."""
    if isinstance(payoff, Digital):
        smooth = isinstance(_digital_rule(process, method), ConditionalExpectation)
    else:
        smooth = not (isinstance(payoff, Barrier) and isinstance(process, Levy))
    if not smooth:
        raise ValueError(
            "a pathwise derivative needs a continuous payoff: a Digital needs "
            "ConditionalExpectation, and a Barrier a Brownian part"
        )


def _bermudan(process: Process, option: Bermudan, method: Method, key: int) -> Levels:
    if not isinstance(process, GBM) or process.jumps or (process._start <= 0).any():
        raise ValueError("a Bermudan option needs GBM assets with positive spots and no jumps")
    if not isinstance(method.driver, Multilevel):
        raise ValueError('a Bermudan option needs the Multilevel driver: use "mlmc" or "mlqmc"')
    return BermudanHierarchy(process, option, key)
