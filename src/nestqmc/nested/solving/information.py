"""The value of information, as the least mean regret of any one decision."""

import functools

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel.loop import Reading
from nestqmc.multilevel.result import Result
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.sampling.links import regret
from nestqmc.nested.sampling.outputs import Output
from nestqmc.nested.solving.stages import Run


def run_information(run: Run, tolerance: Tolerance) -> Result:
    """Estimate every decision's regret from the same samples."""
    antithetic, count = run.plan.method.coupling == "antithetic", run.model.problem.outputs
    assert count is not None
    regrets = (functools.partial(regret, decision) for decision in range(count))
    return run.stage(
        "main", [Output(antithetic, f=f, vector=True) for f in regrets], tolerance, _least
    )


def _least(totals: Array) -> Reading:
    return Reading(float(totals.min()), 1.0 * (np.arange(len(totals)) == totals.argmin()))
