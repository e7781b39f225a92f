"""Run the pilot, and end with a plan."""

import math
from collections.abc import Sequence
from dataclasses import replace

from nestqmc.multilevel.drivers.ml2r import ML2R
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.fitting.auto import levels
from nestqmc.nested.fitting.edge import fit_edge
from nestqmc.nested.fitting.fitter import Fitter, pilot_fitter
from nestqmc.nested.fitting.ml2r import with_ml2r_parameters
from nestqmc.nested.fitting.proxy.inner_points import fit_rotation, survey_inner
from nestqmc.nested.fitting.proxy.pilot import fit_proxy
from nestqmc.nested.method import Auto, Method
from nestqmc.nested.parts.inner_importance import InnerImportance, weighted
from nestqmc.nested.parts.proxy.plan import Proxy, ProxyPlan
from nestqmc.nested.parts.rotation import automatic_gpca
from nestqmc.nested.parts.smoothing import Kernel
from nestqmc.nested.plan import Plan, RowsPlan
from nestqmc.nested.quantities import Quantity, ShortfallContribution
from nestqmc.nested.sampling.links import aim_of
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.nested.sampling.pilot import OverBudgetError, paid_pilot

# A method without a proxy is fitted for a budget B as for a relative error of this over √B.
_ERROR_OF_BUDGET = 10
# The inner points of a table's rows are fitted as if the budget were at most this.
_ROWS_PILOT = 2**17


def fit_with_proxy(
    session: Session,
    model: VettedProblem,
    quantities: Sequence[Quantity],
    method: Method,
    budget: float,
    thorough: bool,
    earlier: ProxyPlan | None,
) -> ProxyPlan | None:
    """Return the plan for a budget, unless that is too small for any; see `fit_proxy`."""
    automatic = isinstance(method, Auto)
    parts = replace(_inner_parts(method, model), proxy=Proxy()) if automatic else method
    # The proxy is fitted on the first grid, in step with what a round can afford there.
    evaluations = budget / (model.unit if model.stepped else 1)
    with paid_pilot(session, model, session.left) as pilot:
        try:
            plan = fit_proxy(pilot, quantities, parts, evaluations, automatic, thorough, earlier)
        except OverBudgetError:
            return None
    return replace(plan, budget=budget, pilot_cost=plan.pilot_cost * model.price)


def fit_rows(session: Session, model: VettedProblem, given: Method) -> RowsPlan:
    """Return the plan for simulating every row of a table."""
    method, budget = _inner_parts(given, model), min(session.left, _ROWS_PILOT)
    with paid_pilot(session, model, session.left) as pilot:
        found = survey_inner(pilot, method, budget)
        law = found.law if found else None
        inner = weighted(model.inner(method.inner), law)
        return RowsPlan(
            method=method,
            automatic=True,
            inner_rotation=fit_rotation(pilot, inner, method, budget, budget, automatic=True),
            inner_law=law,
            inner_outliers=found.outliers(law) if found else None,
            tail_reach=found.survey.reach if found else 1.0,
            form=model.form,
        )


def fit_levels(
    session: Session, model: VettedProblem, quantity: Quantity, method: Method, tolerance: Tolerance
) -> Plan | None:
    """Return the plan of a multilevel method, or None if the budget allows none."""
    if tolerance.is_open:
        tolerance = Tolerance(rtol=_ERROR_OF_BUDGET / math.sqrt(session.max_cost / model.unit))
    automatic = isinstance(method, Auto)
    aim = aim_of(model.problem, quantity)
    with pilot_fitter(session, model, aim, tolerance, automatic) as fitter:
        try:
            plan = replace(_plan(fitter, method), automatic=automatic)
            if isinstance(quantity, ShortfallContribution):
                return replace(plan, edge=fit_edge(fitter, plan.method, quantity.output))
            return plan
        except OverBudgetError:
            return None


def _inner_parts(given: Method, model: VettedProblem) -> Method:
    """Return the parts that "auto" tries on the inner points, and keeps if they help."""
    dim = model.problem.inner_dim
    return replace(
        levels.base(given, model),
        rotation=automatic_gpca(dim),
        inner_importance=InnerImportance() if dim < given.inner.max_dim else None,
    )


def _plan(fitter: Fitter, method: Method) -> Plan:
    try:
        if isinstance(method, Auto):
            method = levels.choose(fitter, method)
        elif isinstance(method.driver, ML2R):
            method = with_ml2r_parameters(fitter, method)
        return fitter.plan(method)
    except OverBudgetError:
        fitter.thorough = False
    heavy, law = fitter.saw_inner_outliers()
    weighs = law and (fitter.automatic or bool(method.inner_importance))
    if isinstance(method, Auto):
        method = levels.base(method, fitter.pilot.model)
    method = replace(_without_pilot(method), inner_importance=InnerImportance() if weighs else None)
    return replace(fitter.plan(method), affordable=False, unguarded=heavy and not weighs)


def _without_pilot(method: Method) -> Method:
    """Drop the parts that cannot be fitted within the budget."""
    smoothing = None if isinstance(method.smoothing, Kernel) else method.smoothing
    return replace(
        method, smoothing=smoothing, outer_rotation=None, importance=None, conditioning=None
    )
