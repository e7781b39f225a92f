"""Survey the tails of the normals that drive a path, and turn what is there into findings."""

import contextlib
import itertools
import math
from dataclasses import dataclass, field, replace

import numpy as np

from nestqmc._types import Array
from nestqmc.multilevel.block import iid_block, led_by
from nestqmc.multilevel.hierarchy import Levels
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.paths.allowance import Allowance
from nestqmc.paths.findings import Findings
from nestqmc.samplers import streams
from nestqmc.samplers.mixture import Mixture, isotropic_law
from nestqmc.samplers.survey import Survey, survey

# Stretched points: these reach a probability of about 10⁻¹⁰. Long paths get fewer, so that they
# take about so many steps, and a small budget fewer still.
_POINTS, _LONG_POINTS, _LEAST_POINTS, _STEPS = 2048, 512, 32, 2**18
# A place that holds less than this share of the tolerance needs no law of its own.
_NEGLIGIBLE = 0.02
# A bias counts only as far as it exceeds this many of its standard errors.
_SIGMAS = 2


@dataclass
class Payoffs:
    """A hierarchy's samples as a function of their leading normals."""

    levels: Levels
    allowance: Allowance
    key: int
    calls: "itertools.count[int]" = field(default_factory=itertools.count)

    def __call__(self, normals: Array, level: int = 0) -> Array:
        """Return the payoffs on level 0, or the corrections above it; NaN where a path fails."""
        size, values = self.levels.block_size(level), np.full(len(normals), np.nan)
        self.allowance.spent += len(normals) * self.levels.cost(level)
        for first in range(0, len(normals), size):
            part = normals[first : first + size]
            block = iid_block(len(part), streams.address(self.key, next(self.calls)))
            # Far out, a function may refuse its input. The run will report a fault in the bulk.
            with contextlib.suppress(ValueError, ArithmeticError):
                batch = self.levels.sample(level, led_by(block, part))
                values[first : first + size] = batch.fine - (batch.coarse if level else 0)
        return values


def survey_payoffs(payoffs: Payoffs, dim: int, tolerance: Tolerance) -> tuple[Survey, float] | None:
    """Return a survey of level 0 and the usual payoff, if the allowance buys one."""
    unit, allowance = payoffs.levels.cost(0), payoffs.allowance
    wanted = int(min(max(_STEPS / unit, _LONG_POINTS), _POINTS))
    if (n := allowance.count(wanted, unit, share=1 / 4)) < _LEAST_POINTS:
        return None
    bulk: list[float] = []

    def size_of(values: Array) -> Array:
        if not bulk:
            finite = np.nan_to_num(values, posinf=0, neginf=0)
            bulk.extend([float(np.median(finite)), float(finite.mean())])
        return np.abs(values - bulk[0])

    found = survey(
        payoffs,
        size_of,
        isotropic_law(np.zeros(dim)),
        n,
        streams.address(payoffs.key, "points"),
        negligible=lambda typical: _NEGLIGIBLE * tolerance.at(bulk[1]),
        affords=lambda count: allowance.affords(count * unit),
    )
    return found, bulk[0]


def deviation(found: Survey) -> float:
    """Return the payoffs' root mean square distance from the usual one."""
    return float(found.sizes.max() * math.sqrt(found.moment(2)))


def large_size(found: Survey, law: Mixture | None) -> float:
    """Return the size of the weighted payoffs that carry their variance."""
    second = found.moment(2, law)
    return float(found.sizes.max() * math.sqrt(found.moment(4, law) / second)) if second else 0.0


def with_corrections(findings: Findings, found: Survey, payoffs: Payoffs, last: int) -> Findings:
    """Add the corrections' outliers and means, up to level `last`, at a survey's points.

    Plain samples of a level can all miss a rare payoff, and so show neither its noise nor its bias.
    """
    outliers, terms = [], []
    for level in range(1, min(last, payoffs.levels.max_level) + 1):
        if not payoffs.allowance.affords(len(found.points) * payoffs.levels.cost(level)):
            break
        corrections = np.nan_to_num(payoffs(found.points, level), posinf=0, neginf=0)
        outliers.append(replace(found, sizes=np.abs(corrections)).outliers())
        terms.append(found.weights * corrections)
    if not terms:
        return replace(findings, correction_outliers=(findings.outliers,))
    # At first order, all further corrections sum to the last one.
    remainders = np.cumsum([terms[-1], *terms[::-1]], axis=0)[::-1]
    clear = np.abs(remainders.sum(axis=1)) - _SIGMAS * np.linalg.norm(remainders, axis=1)
    biases = tuple(map(float, clear.clip(0)))
    return replace(findings, correction_outliers=tuple(outliers), biases=biases)
