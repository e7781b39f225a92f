"""Recover a version-1 run's plan.

The file names the parts that were chosen, and those stand. Release 1.0's trials are run again only
because their evaluations are part of the run's cost, which the file lacks.
"""

import contextlib
import json
import math
import re
from dataclasses import replace
from typing import Any

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc.compat.version_1.fitter import OUTER_GPCA, Fitter
from nestqmc.compat.version_1.pilot import OverBudgetError
from nestqmc.multilevel.block import Block
from nestqmc.multilevel.drivers.ml2r import ML2R
from nestqmc.multilevel.drivers.standard import Multilevel
from nestqmc.multilevel.sums import LevelSums, summarise
from nestqmc.nested.assembly import assemble, main_output
from nestqmc.nested.method import Method
from nestqmc.nested.parts.conditioning.lines import Conditioning
from nestqmc.nested.parts.importance import Importance
from nestqmc.nested.parts.smoothing import Kernel
from nestqmc.nested.plan import Plan
from nestqmc.nested.quantities import Expectation, ExpectedShortfall
from nestqmc.nested.sampling.hierarchy import NestedHierarchy
from nestqmc.samplers import GPCA, Sobol, streams

_BASE = Method(outer=Sobol(), coupling="antithetic", inner_size=8)
_OPTIONAL: dict[str, Any] = {
    "rotation": GPCA(pilot=256),
    "outer_rotation": OUTER_GPCA,
    "smoothing": Kernel(2.0, math.sqrt(2)),
    "conditioning": Conditioning(),
    "importance": Importance(),
}
_LINES = Multilevel(initial_samples=64, replicates=16)


def recover_plan(fitter: Fitter, method: Method | None, parts: str, width: float) -> Plan:
    """Return the plan of a run whose stages name these `parts` and this smoothing `width`."""
    with contextlib.suppress(OverBudgetError):
        if method is None:
            _try_parts(fitter)
        elif isinstance(method.driver, ML2R):
            _charge_ml2r(fitter, method)
        if method is not None:
            # Parts that the budget cut short were paid for too.
            fitter.plan(replace(method, inner_size=_named(method, parts).inner_size))
    plan = fitter.plan(_named(method, parts))
    step = replace(plan.step, width=width) if width and plan.step.width else plan.step
    return replace(plan, automatic=method is None, step=step)


def _named(method: Method | None, parts: str) -> Method:
    """Return the method that `parts` describes."""
    changes: dict[str, Any] = {"inner_size": int(re.findall(r"inner_size=(\d+)", parts)[-1])}
    if method is None:
        method = replace(
            _BASE, **_OPTIONAL, driver=_LINES if "Conditioning" in parts else Multilevel()
        )
    changes |= {name: None for name in _OPTIONAL if f", {name}=" not in parts}
    if isinstance(method.driver, ML2R):
        text = re.findall(r"root=(\w+), alpha=([^,]+), order=(\w+)\)", parts)[-1]
        root, alpha, order = (json.loads(x.replace("None", "null")) for x in text)
        changes["driver"] = replace(method.driver, root=root, alpha=alpha, order=order)
    return replace(method, **changes)


def _charge_ml2r(fitter: Fitter, method: Method) -> None:
    """Count what ML2R's constants cost: two inner means of each of two sizes, in some scenarios."""
    fitter.pilot_inner(method)
    scenarios = 256 if isinstance(fitter.quantity, Expectation) else len(fitter.tail(method).edge)
    for size in (16, 16, 256, 256):
        fitter.pilot.spend(scenarios * size)
    fitter.landscape(method)


def _try_parts(fitter: Fitter) -> None:
    pilot, quantity, method = fitter.pilot, fitter.quantity, _BASE
    problem = pilot.model.problem
    if 1 < problem.inner_dim <= 128:
        rotated, y = replace(method, rotation=GPCA(pilot=256)), pilot.normals("rotation trial", 64)
        before, after = (pilot.noise(fitter.pilot_inner(m), y, 64)[0] for m in (method, rotated))
        method = rotated if after < before else method
    found = fitter.landscape(method)
    axes = None if found.axes is None else OUTER_GPCA
    method = replace(method, inner_size=found.size, outer_rotation=axes)
    if tail := found.tail:
        rare = tail.probability < 0.05 and problem.outer_dim < 21201
        method = replace(method, smoothing=Kernel(), importance=Importance() if rare else None)
        if found.size >= 512 and tail.probability > 0.25 and found.spread < fitter.noise(method):
            return
    trial = _trial(fitter, method, 0, 1024)
    if tail is None:
        accuracy = fitter.tolerance.at(trial.moments.mean[0])
    elif isinstance(quantity, ExpectedShortfall):
        accuracy = fitter.tolerance.at(abs(tail.threshold) + tail.scale) * (1 - quantity.level)
    else:
        accuracy = fitter.accuracy(method)
    cost = 3 * trial.cost * min(trial.std_error[0] / accuracy, 1e9) ** 2 if accuracy else 0.0
    if (
        not isinstance(quantity, Expectation | ExpectedShortfall)
        and cost > 8000 * max(found.size, 32)
        and (found.axes is not None or problem.outer_dim == 1)
        and _lines_pay(fitter, method, cost)
    ):
        return
    size, guard = method.inner_size, _hierarchy(fitter, method).min_samples
    if (n := floor_power_of_two(min(cost / 400 / size, 2**14))) < 1024 or cost < 32 * guard * size:
        return
    error = _trial(fitter, method, 0, n).std_error[0]
    while max(50 * n, 32 * guard) * size < cost:
        correction, fine = _trial(fitter, replace(method, inner_size=size), 1, n).std_error[:2]
        if math.sqrt(2) * fine >= error + math.sqrt(2) * correction:
            return
        size, error = 2 * size, fine


def _lines_pay(fitter: Fitter, method: Method, cost: float) -> bool:
    law = fitter.mixture(method)
    if ((law.means[2:, 1:] ** 2 + (law.scales[2:, 1:] ** 2 - 1) ** 2).sum(axis=1) > 2).any():
        return False
    if not fitter.lines(method).complete:
        return False
    least = max(2 * method.inner_size, 32)

    def predict(tried: int, n: int) -> tuple[int, float]:
        parts = replace(method, conditioning=Conditioning(), inner_size=tried // 2)
        trial = _trial(fitter, parts, 1, n)
        noise = (trial.moments.variance[2] + trial.moments.mean[2] ** 2) / 12
        smooth = max(trial.std_error[1] ** 2 - noise / n, 0)
        count, sizes = np.geomspace(64, 2**36, 121), least * 2 ** np.arange(10)[:, None]
        variance = smooth * (n / count) ** 1.8 + noise * (tried / sizes) ** 2 / count
        enough = variance <= fitter.accuracy(method) ** 2 / 2
        enough &= count >= fitter.lines(method).min_lines
        costs = np.where(enough, trial.cost / (2 * n * tried) * sizes * (320 + count), np.inf)
        best = int(np.argmax(costs.min(axis=1) <= 1.25 * costs.min()))
        return least << best, float(costs[best].min())

    size, line_cost = predict(least, 64)
    return (predict(min(size // 2, 4 * least), 128)[1] if size >= 4 * least else line_cost) < cost


def _hierarchy(fitter: Fitter, method: Method) -> NestedHierarchy:
    plan = fitter.plan(method, indicators=not isinstance(fitter.quantity, ExpectedShortfall))
    return assemble(fitter.pilot.model, fitter.quantity, plan, [main_output(plan, fitter.quantity)])


def _trial(fitter: Fitter, method: Method, level: int, n: int) -> LevelSums:
    hierarchy = _hierarchy(fitter, method)
    fitter.pilot.spend(guess := n * hierarchy.cost(level))
    key = streams.address(fitter.pilot.seed, "trial", level, n, method.inner_size)
    drawn = summarise(hierarchy, level, Block(n, 0, key, Sobol(), 16))
    fitter.pilot.cost += drawn.cost - guess
    return drawn
