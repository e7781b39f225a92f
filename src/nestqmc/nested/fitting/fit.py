"""Run the pilot, and end with a plan."""

from dataclasses import replace

from nestqmc.multilevel.drivers.ml2r import ML2R
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.fitting import auto
from nestqmc.nested.fitting.fitter import Fitter, pilot_fitter
from nestqmc.nested.fitting.ml2r import with_ml2r_parameters
from nestqmc.nested.method import Method
from nestqmc.nested.parts.inner_importance import InnerImportance
from nestqmc.nested.parts.smoothing import Kernel
from nestqmc.nested.plan import Plan
from nestqmc.nested.quantities import Quantity
from nestqmc.nested.sampling.pilot import OverBudgetError
from nestqmc.nested.sampling.vetted import VettedProblem


def fit(
    session: Session,
    model: VettedProblem,
    quantity: Quantity,
    method: Method | None,
    tolerance: Tolerance | None,
) -> Plan | None:
    """Return the plan, or None if the budget allows none. No method means "auto"."""
    with pilot_fitter(session, model, quantity, tolerance, automatic=method is None) as fitter:
        try:
            return replace(_plan(fitter, method), automatic=method is None)
        except OverBudgetError:
            return None


def _plan(fitter: Fitter, method: Method | None) -> Plan:
    try:
        if method is None:
            method = auto.choose(fitter)
        elif isinstance(method.driver, ML2R):
            method = with_ml2r_parameters(fitter, method)
        return fitter.plan(method)
    except OverBudgetError:
        fitter.thorough = False
    heavy, law = fitter.saw_inner_outliers()
    weighted = law and (fitter.automatic or bool(method and method.inner_importance))
    method = replace(
        _without_pilot(method or auto.BASE),
        inner_importance=InnerImportance() if weighted else None,
    )
    return replace(fitter.plan(method), affordable=False, unguarded=heavy and not weighted)


def _without_pilot(method: Method) -> Method:
    """Drop the parts that cannot be fitted within the budget."""
    smoothing = None if isinstance(method.smoothing, Kernel) else method.smoothing
    return replace(
        method, smoothing=smoothing, outer_rotation=None, importance=None, conditioning=None
    )
