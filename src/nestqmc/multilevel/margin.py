"""The bias of a set of indices: the sizes of the mixed differences that lie outside it.

Sizes are carried outwards from the sampled indices, by the rate of each axis and of each diagonal.
An index takes the largest size that any step brings it. So no product form is assumed: differences
that fall slowly along a ridge, or show on one axis only once another is fine, are followed.
"""

import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nestqmc.multilevel.index_codes import moved, parents
from nestqmc.multilevel.indexed import Index

# A mean tells a rate once it is this many standard errors from zero.
_CLEAR = 3
# The data may move an axis's α this far, as they may in `rates.bias_beyond`.
_SLOWEST, _FASTEST = 0.5, 2.0
# A size that is carried over one step is trusted to within this share of itself.
_DRIFT = 0.5


class Size(NamedTuple):
    """The absolute value of a mean, and its standard error."""

    value: float
    error: float

    @property
    def least(self) -> float:
        """What the size is at the least."""
        return max(self.value - 2 * self.error, 0.0)


@dataclass(frozen=True)
class Margin:
    """The bias that an index set leaves."""

    # By the first index outside the set on the way to it. Sampling that index removes or tests it.
    shares: dict[Index, float]
    # What is left of it if every size is a standard error below its estimate.
    sure: float


def margin_of(
    sizes: Mapping[Index, Size], alphas: Sequence[float], refinement: int, hidden: Sequence[float]
) -> Margin:
    """Estimate the bias of a downward closed set that holds the unit cube.

    `hidden` is the least that lies beyond the last level of each axis.
    """
    axes = range(len(alphas))
    top = [max(index[axis] for index in sizes) for axis in axes]
    ratios = [_axis_ratio(sizes, axis, alphas[axis], refinement) for axis in axes]
    steps = _steps(sizes, ratios)
    known: dict[Index, Size] = {}
    gates: dict[Index, Index] = {}
    shares: dict[Index, float] = defaultdict(float)
    beyond, sure = [0.0 for _ in axes], 0.0
    # The box reaches one layer past the set, and that layer stands for all that lies beyond it.
    for index in itertools.islice(itertools.product(*(range(n + 2) for n in top)), 1, None):
        carried, source = max(_carried(known, index, steps), default=(Size(0, 0), index))
        if index in sizes:
            known[index] = _updated(sizes, index, carried, ratios)
            continue
        known[index], gates[index] = carried, gates.get(source, index)
        outermost = [axis for axis in axes if index[axis] > top[axis]]
        weight = math.prod(1 / (1 - ratios[axis]) for axis in outermost)
        # Half a standard error makes up for stopping at the first estimate that looks small.
        share = weight * (carried.value + carried.error / 2)
        shares[gates[index]] += share
        sure += weight * max(carried.value - carried.error, 0)
        for axis in outermost:
            beyond[axis] += share
    for axis in axes:
        if (excess := hidden[axis] - beyond[axis]) > 0:
            shares[moved((0,) * len(top), axis, top[axis] + 1)] += excess
            sure += excess
    return Margin(dict(shares), sure)


def _back(index: Index, step: Index) -> Index:
    return tuple(map(operator.sub, index, step))


def _carried(
    known: Mapping[Index, Size], index: Index, steps: Mapping[Index, float]
) -> Iterator[tuple[Size, Index]]:
    """Yield the size that each step brings to an index, and where it comes from."""
    for step, ratio in steps.items():
        source = _back(index, step)
        if source in known and (sum(step) == 1 or _is_difference(source, step)):
            yield Size(ratio * known[source].value, ratio * known[source].error), source


def _is_difference(index: Index, step: Index) -> bool:
    """Say whether an index is a difference along every axis of a step."""
    return all(map(operator.ge, index, step))


def _updated(
    sizes: Mapping[Index, Size], index: Index, carried: Size, ratios: Sequence[float]
) -> Size:
    """Weigh an index's own mean, which is mostly noise far out, against the size carried to it."""
    own = sizes[index]
    if max(index) == 1:
        return own
    doubt = carried.error**2 + (_DRIFT * carried.value) ** 2
    gain = doubt / (doubt + own.error**2) if own.error**2 else 1.0
    value = carried.value + gain * (own.value - carried.value)
    if own.least > value:
        # The samples refute what was carried here.
        return Size(own.least, min(own.error, own.least))
    # A mean may be small only because it is changing sign.
    before = (ratios[a] * sizes[parent].least for a, parent in parents(index) if parent[a])
    return Size(max(value, _DRIFT * max(before)), math.sqrt(gain) * own.error)


def _steps(sizes: Mapping[Index, Size], ratios: Sequence[float]) -> dict[Index, float]:
    """Return the ratio of sizes over a step along each axis, and along each diagonal."""
    steps = {}
    for step in itertools.islice(itertools.product((0, 1), repeat=len(ratios)), 1, None):
        own = list(itertools.compress(ratios, step))
        # Mixed differences gain nothing on the slowest of their axes, until the data show it.
        steps[step] = max(min(max(own), _measured(sizes, step)[1]), math.prod(own))
    return steps


def _axis_ratio(sizes: Mapping[Index, Size], axis: int, alpha: float, refinement: int) -> float:
    """Return the assumed ratio, which gives way only as far as the data demand."""
    low, high = _measured(sizes, moved((0,) * len(next(iter(sizes))), axis, 1))
    ratio = min(max(refinement**-alpha, low), high)
    return min(max(ratio, refinement ** -max(alpha, _FASTEST)), refinement ** -min(alpha, _SLOWEST))


def _measured(sizes: Mapping[Index, Size], step: Index) -> tuple[float, float]:
    """Return bounds on the ratio over a step, from the last two such steps of every line."""
    pairs = [
        (sizes[source], size)
        for index, size in sizes.items()
        if _is_difference(source := _back(index, step), step)
        and tuple(i + 2 * s for i, s in zip(index, step, strict=True)) not in sizes
        and sizes[source].value > _CLEAR * sizes[source].error
    ]
    if not pairs:
        return 0.0, math.inf
    before = sum(a.value for a, _ in pairs)
    ratio = sum(b.value for _, b in pairs) / before
    error = math.sqrt(sum((ratio * a.error) ** 2 + b.error**2 for a, b in pairs)) / before
    return ratio - error, ratio + error
