"""Run a preset's pilot and return its plan, with fewer parts if the budget is short."""

import math
from dataclasses import replace

import numpy as np

from nestqmc.multilevel.drivers.ml2r import ML2R
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.fitting.fitter import Fitter, pilot_fitter
from nestqmc.nested.fitting.ml2r import with_ml2r_parameters
from nestqmc.nested.method import Method
from nestqmc.nested.parts.inner_importance import InnerImportance
from nestqmc.nested.parts.smoothing import Kernel
from nestqmc.nested.plan import Edge, Plan
from nestqmc.nested.quantities import Quantity, ShortfallContribution
from nestqmc.nested.sampling.links import scalar_quantity, total
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.nested.sampling.pilot import OverBudgetError

# Given only a budget B, the parts are fitted as for a relative error of this over √B.
_ERROR_OF_BUDGET = 10


def _fit_edge(fitter: Fitter, method: Method, output: int) -> Edge:
    """Regress one output on the sum's excess over the threshold.

    The slope uses scenarios throughout the tail, and the intercept only those near the threshold.
    """
    sample, inner = fitter.tail_sample(method), fitter.pilot_inner(method).unlinked()
    n = len(sample.edge)
    y = np.vstack([sample.edge, sample.points[:: -(-len(sample.points) // n)]])
    g = fitter.pilot.means(inner, y, max(fitter.explore(method).size, inner.least), "edge")
    excess = total(g) - sample.tail.threshold
    spread = excess - excess.mean()
    slope = float(spread @ g[:, output] / (spread @ spread or np.inf))
    rest = (g[:, output] - slope * excess)[:n]
    return Edge(float(rest.mean()), slope, float(rest.std()))


def fit_levels(
    session: Session, model: VettedProblem, quantity: Quantity, method: Method, tolerance: Tolerance
) -> Plan | None:
    """Return the plan of a multilevel method, or None if the budget allows none."""
    if tolerance.is_open:
        samples = session.max_cost / model.form.unit(model.problem)
        tolerance = Tolerance(rtol=_ERROR_OF_BUDGET / math.sqrt(samples))
    scalar = scalar_quantity(model.problem, quantity)
    with pilot_fitter(session, model, scalar, tolerance) as fitter:
        try:
            plan = _plan(fitter, method)
            if isinstance(quantity, ShortfallContribution):
                return replace(plan, edge=_fit_edge(fitter, plan.method, quantity.output))
            return plan
        except OverBudgetError:
            return None


def _plan(fitter: Fitter, method: Method) -> Plan:
    try:
        if isinstance(method.driver, ML2R):
            method = with_ml2r_parameters(fitter, method)
        return fitter.plan(method)
    except OverBudgetError:
        fitter.thorough = False
    heavy, law = fitter.saw_inner_outliers()
    weighs = law and bool(method.inner_importance)
    method = replace(_without_pilot(method), inner_importance=InnerImportance() if weighs else None)
    return replace(fitter.plan(method), affordable=False, unguarded=heavy and not weighs)


def _without_pilot(method: Method) -> Method:
    """Drop the parts that cannot be fitted within the budget."""
    smoothing = None if isinstance(method.smoothing, Kernel) else method.smoothing
    return replace(
        method, smoothing=smoothing, outer_rotation=None, importance=None, conditioning=None
    )
