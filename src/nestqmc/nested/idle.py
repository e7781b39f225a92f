"""Which of a method's parts have nothing to do in a run, and why.

Each function maps their names to a reason for a warning. The reason is empty where a part has only
found that there is nothing to gain.
"""

from collections.abc import Mapping
from dataclasses import fields

from nestqmc import _checks
from nestqmc.nested.method import Auto, Method
from nestqmc.nested.parts.regression import Regression
from nestqmc.nested.plan import Plan
from nestqmc.nested.problem import NestedProblem
from nestqmc.nested.quantities import Expectation, ExpectedShortfall, ScalarQuantity, ValueAtRisk
from nestqmc.samplers import GPCA

_OF_INDICATORS = "smoothing", "adaptivity", "conditioning"
_SHORT = "max_cost left too little to fit it"


def in_plan(
    method: Method, plan: Plan, problem: NestedProblem, quantity: ScalarQuantity
) -> dict[str, str]:
    """Return the parts that a multilevel plan does not run. `problem` has been narrowed."""
    idle = {x.name: _SHORT for x in fields(method) if getattr(plan.method, x.name) is None}
    has_mean = isinstance(quantity, Expectation | ExpectedShortfall)

    def note(reason: str, *names: str) -> None:
        idle.update({name: reason for name in names if name not in idle})

    if isinstance(quantity, Expectation):
        note("an expectation has no indicator for it to act on", *_OF_INDICATORS)
    elif plan.has_atoms and not method.search:
        levels = ("extrapolation", "coupling", "driver") * isinstance(quantity, ValueAtRisk)
        note("g has atoms, so the quantile is bracketed on one level", *_OF_INDICATORS, *levels)
    elif plan.line_search:
        reason = "Conditioning integrates the indicator, and leaves it nothing to act on"
        note(reason, "smoothing", "adaptivity", *["importance"] * (not has_mean))
    if not plan.step.width:
        note("the pilot saw no inner noise for it to smooth", "smoothing")
    if plan.inner_rotation is None:
        # The pilot has warned if it could not afford the gradients, or if all were zero.
        peaks = "a log mean's peaks have axes of their own" * bool(plan.form.peaks)
        note(peaks, "rotation")
    if problem.outer_dim == 1:
        note("", "outer_rotation")
    if not (plan.inner_law or plan.form.peaks):
        note("", "inner_importance")
    if not plan.mixture:
        note("", "importance")
    if plan.form.peaks:
        idle.pop("inner_importance", None)
    return idle


def beside_proxy(method: Method, problem: NestedProblem) -> dict[str, str]:
    """Return the parts and the settings for which a proxy has no use."""
    used = {"inner", "proxy", "precision"}
    if isinstance(method.proxy, Regression):
        reason = "a regression takes one sample in each scenario, on the inner sampler's points"
    else:
        reason, used = "a proxy chooses that for itself", used | {"outer"}
        used |= set() if isinstance(method, Auto) else {"rotation", "inner_importance"}
    idle = {x.name: reason for x in fields(method) if x.name not in used}
    if problem.log:
        idle["rotation"] = "the proxy does not see the inner normals of a log mean"
    elif method.rotation not in (None, GPCA()):
        idle["rotation"] = "a proxy rotates by its own gradients, whatever the pilot and the step"
    return idle


def warn_of(method: Method, idle: Mapping[str, str]) -> None:
    """Warn of the idle parts that were given, and are not merely the defaults."""
    for name, reason in idle.items():
        if reason and (part := getattr(method, name)) != getattr(Method(), name):
            _checks.warn(f"{name}={part!r} is not used: {reason}")
