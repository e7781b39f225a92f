"""Run the pilot, and end with a plan."""

import math
from collections.abc import Sequence
from dataclasses import replace

from nestqmc import _checks
from nestqmc.multilevel.drivers.ml2r import ML2R
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.fitting import auto
from nestqmc.nested.fitting.fitter import Fitter, pilot_fitter
from nestqmc.nested.fitting.ml2r import with_ml2r_parameters
from nestqmc.nested.fitting.proxy import fit_proxy
from nestqmc.nested.method import Auto, Method
from nestqmc.nested.parts.inner_importance import InnerImportance
from nestqmc.nested.parts.proxy.plan import LEAST_BUDGET, ProxyPlan
from nestqmc.nested.parts.smoothing import Kernel
from nestqmc.nested.plan import Plan
from nestqmc.nested.quantities import Quantity
from nestqmc.nested.sampling.pilot import OverBudgetError, Pilot
from nestqmc.nested.sampling.vetted import VettedProblem

# Up to this budget, "auto" takes a proxy even for a tolerance: its other pilot needs about as much.
_PROXY_BUDGET = 2**20
# A method without a proxy is fitted for a budget B as for a relative error of this over √B.
_ERROR_OF_BUDGET = 10


def uses_proxy(method: Method, tolerance: Tolerance, budget: float) -> bool:
    """Say whether a run will have a proxy."""
    if not isinstance(method, Auto):
        return method.proxy is not None
    return tolerance.is_open or LEAST_BUDGET <= budget <= _PROXY_BUDGET


def fit_with_proxy(
    session: Session, model: VettedProblem, quantities: Sequence[Quantity], method: Method
) -> ProxyPlan:
    """Return the plan for the session's budget."""
    pilot, automatic = Pilot(model, session.seed), isinstance(method, Auto)
    parts = auto.with_proxy(method, model.problem) if isinstance(method, Auto) else method
    with _checks.locating(_checks.IN_PILOT), session.piloting():
        plan = fit_proxy(pilot, quantities, parts, session.max_cost - session.spent, automatic)
    session.spent += pilot.cost
    return plan


def fit(
    session: Session, model: VettedProblem, quantity: Quantity, method: Method, tolerance: Tolerance
) -> Plan | None:
    """Return the plan of a method without a proxy, or None if the budget allows none."""
    if tolerance.is_open:
        tolerance = Tolerance(rtol=_ERROR_OF_BUDGET / math.sqrt(session.max_cost))
    automatic = isinstance(method, Auto)
    with pilot_fitter(session, model, quantity, tolerance, automatic) as fitter:
        try:
            return replace(_plan(fitter, method), automatic=automatic)
        except OverBudgetError:
            return None


def _plan(fitter: Fitter, method: Method) -> Plan:
    try:
        if isinstance(method, Auto):
            method = auto.choose(fitter, method)
        elif isinstance(method.driver, ML2R):
            method = with_ml2r_parameters(fitter, method)
        return fitter.plan(method)
    except OverBudgetError:
        fitter.thorough = False
    heavy, law = fitter.saw_inner_outliers()
    weighted = law and (fitter.automatic or bool(method.inner_importance))
    method = replace(
        _without_pilot(auto.base(method) if isinstance(method, Auto) else method),
        inner_importance=InnerImportance() if weighted else None,
    )
    return replace(fitter.plan(method), affordable=False, unguarded=heavy and not weighted)


def _without_pilot(method: Method) -> Method:
    """Drop the parts that cannot be fitted within the budget."""
    smoothing = None if isinstance(method.smoothing, Kernel) else method.smoothing
    return replace(
        method, smoothing=smoothing, outer_rotation=None, importance=None, conditioning=None
    )
