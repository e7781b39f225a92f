"""Read a run out of a version-1 file, and recognise its problem as release 1.0 did."""

import functools
import math
import re
from typing import Any

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.checkpoints import records
from nestqmc.checkpoints.file import Checkpoint
from nestqmc.compat.version_1.auto import recover_plan
from nestqmc.compat.version_1.fitter import Fitter
from nestqmc.compat.version_1.pilot import Pilot
from nestqmc.execution.vetting import Habits
from nestqmc.jobs.base import PlannedJob
from nestqmc.jobs.levels import LevelsJob, PathJob
from nestqmc.jobs.nested import NestedJob
from nestqmc.multilevel.block import iid_block
from nestqmc.multilevel.custom import CustomLevels, CustomPlan
from nestqmc.multilevel.hierarchy import Levels
from nestqmc.multilevel.session import Session
from nestqmc.multilevel.stage import Stage
from nestqmc.multilevel.sums import summarise
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.nested.problem import CompiledLoss, is_plain
from nestqmc.nested.quantities import Expectation, outcomes
from nestqmc.paths.fitting import fit_paths
from nestqmc.paths.plan import PathPlan, build_levels, method_used
from nestqmc.samplers import IID, streams

# A description, and values at fixed points.
_Print = tuple[str, Array]
_NO_VALUES = np.empty(0)


def open_run(file: Checkpoint, session: Session, job: PlannedJob, seed: int | None) -> Any:
    """Put the slot's seed and samples into the session, and return their plan, if it has any."""
    content = file.version_1
    assert content is not None
    run = content["runs"].get(file.slot)
    if run or not file.problem:
        _verify(file, content, session, job, seed)
    if not run:
        return None
    session.seed, stages = run["first"]["seed"], run["stages"]
    if not any(stage["tallies"] for stage in stages.values()):
        return None
    # Release 1.0 vetted no function, so its cost starts with the pilot.
    session.spent, session.stages = 0, {name: _stage(x) for name, x in stages.items()}
    if isinstance(job, PathJob):
        # A study's plan is release 1.0's.
        return job.fit(session, None)
    if not isinstance(job, NestedJob):
        return CustomPlan()
    pilot = Pilot(job.model, session.seed, run["first"]["pilot_budget"] or math.inf)
    fitter = Fitter(pilot, job.quantities[0], Tolerance(**run["first"]["tolerance"]))
    parts, width = next(iter(stages.values()))["parts"], max(x["width"] for x in stages.values())
    with _checks.locating(_checks.IN_PILOT), session.piloting(repeated=True):
        plan = recover_plan(fitter, job.method, _plain(parts), width)
    session.spent = pilot.cost
    return plan


def _stage(record: dict[str, Any]) -> Stage:
    sums = {level: x | {"by_replicate": x["sums"]} for level, x in record["tallies"].items()}
    return records.decode_stage(record | {"sums": sums, "offsets": record["settings"]})


def _verify(
    file: Checkpoint, content: dict[str, Any], session: Session, job: PlannedJob, seed: int | None
) -> None:
    run = content["runs"].get(file.slot)
    if isinstance(job, NestedJob) and not is_plain(job.problem):
        raise file.refusal("problem")
    with _checks.locating("on level 0"):
        if isinstance(job, NestedJob):
            with session.piloting(repeated=True):
                problem, quantity = _nested_prints(job)
            method = str(job.method or "auto")
        else:
            assert isinstance(job, LevelsJob)
            means = functools.partial(_level_means, job.problem, job.quantity)
            problem = "hierarchy", session.workers.call(means, job.method)
            quantity = type(job.quantity).__name__, _NO_VALUES
            # In release 1.0, "auto" left nothing to a pilot.
            method = repr(method_used(job.method, PathPlan()))
    for what, same in {
        "problem": _matches(problem, content["problem"]),
        "quantity": not run or _matches(quantity, run["quantity"]),
        "method": all(_plain(other["method"]) == method for other in content["runs"].values()),
        "seed": not run or seed in (None, run["first"]["seed"]),
    }.items():
        if not same:
            raise file.refusal(what)


def _nested_prints(job: NestedJob) -> tuple[_Print, _Print]:
    problem, quantity = job.problem, job.quantities[0]
    y = IID().normal(1, 64, problem.outer_dim, seed=0)[0] * np.linspace(0.5, 2.2, 64)[:, None]
    g = job.model.inner(IID()).means(job.model.outer().scenarios(y), streams.keys(0, 64), 8)[:, 0]
    digest = problem.loss.exact_digest if isinstance(problem.loss, CompiledLoss) else ""
    text = f"nested {problem.outer_dim} {problem.inner_dim} {digest}".strip()
    if len(job.quantities) > 1:
        return (text, g), ("several", _NO_VALUES)
    if isinstance(quantity, Expectation):
        return (text, g), ("Expectation", outcomes(quantity, g))
    return (text, g), (repr(quantity), _NO_VALUES)


def _level_means(problem: Any, quantity: Any, method: Any) -> Array:
    hierarchy: Levels = (
        CustomLevels(problem, Habits(""))
        if quantity is None
        else build_levels(problem, quantity, method, fit_paths(problem, quantity, method, 0))
    )
    levels = range(min(hierarchy.max_level, 2) + 1)
    sums = (summarise(hierarchy, level, iid_block(256 >> 2 * level, 0)) for level in levels)
    return np.concatenate([drawn.moments.mean for drawn in sums])


def _plain(method: str) -> str:
    """Spell NumPy's scalars as Python's, which parts now turn them into."""
    return re.sub(r"np\.(?:u?int|float)\d+\(([^()]*)\)|np\.(True|False)_", r"\1\2", method)


def _matches(now: _Print, stored: dict[str, Any]) -> bool:
    values = np.array(stored["values"], float)
    if stored["text"] != now[0] or values.shape != now[1].shape:
        return False
    slack = 1e-9 * np.ptp(np.nan_to_num(values)) if values.size else 0
    return np.allclose(values, now[1], rtol=1e-14, atol=slack, equal_nan=True)
