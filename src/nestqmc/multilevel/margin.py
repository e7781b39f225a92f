"""The bias of a set of indices: the sizes of the mixed differences that lie outside it.

Sizes are carried outwards by each axis's rate, and an index takes the largest that any parent
brings it. So the neighbours of a large difference count until they are sampled, even if the axes
have not yet been seen to interact. Without mixed decay, differences form a ridge that falls only
as fast as one axis does, and that is allowed for apart.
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
from nestqmc.multilevel.rates import CLEAR, FASTEST, SLOWEST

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

    @property
    def counted(self) -> float:
        """With half a standard error, since a run stops at the first estimate that looks small."""
        return self.value + self.error / 2

    def times(self, factor: float) -> "Size":
        """Return a multiple of it."""
        return Size(factor * self.value, factor * self.error)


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
    axes, origin = range(len(alphas)), (0,) * len(alphas)
    top = [max(index[axis] for index in sizes) for axis in axes]
    ratios = [_axis_ratio(sizes, moved(origin, a, 1), alphas[a], refinement) for a in axes]
    # The origin is no difference, and says nothing of their sizes.
    known, gates = {origin: Size(0.0, 0.0)}, dict[Index, Index]()
    parts: list[tuple[Index, Size]] = []
    beyond = [0.0 for _ in axes]
    # The box reaches one layer past the set, and that layer stands for all that lies beyond it.
    for index in itertools.islice(itertools.product(*(range(n + 2) for n in top)), 1, None):
        carried, source = max((known[x].times(ratios[axis]), x) for axis, x in parents(index))
        if index in sizes:
            known[index] = _updated(sizes, index, carried, ratios)
            continue
        known[index], gates[index] = carried, gates.get(source, index)
        outermost = [axis for axis in axes if index[axis] > top[axis]]
        part = carried.times(math.prod(1 / (1 - ratios[axis]) for axis in outermost))
        parts.append((gates[index], part))
        for axis in outermost:
            beyond[axis] += part.counted
    for axis in axes:
        if (excess := hidden[axis] - beyond[axis]) > 0:
            parts.append((moved(origin, axis, top[axis] + 1), Size(excess, 0.0)))
    parts += sorted(_ridges(sizes, known, ratios), key=lambda ridge: ridge[1].counted)[-1:]
    shares: dict[Index, float] = defaultdict(float)
    for gate, part in parts:
        shares[gate] += part.counted
    return Margin(dict(shares), sum(max(part.value - part.error, 0) for _, part in parts))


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
    return Size(max(value, *before), math.sqrt(gain) * own.error)


def _ridges(
    sizes: Mapping[Index, Size], known: Mapping[Index, Size], ratios: Sequence[float]
) -> Iterator[tuple[Index, Size]]:
    """Yield where each diagonal leaves the set, and what a ridge along it would add there."""
    for step in itertools.product((0, 1), repeat=len(ratios)):
        if len(own := list(itertools.compress(ratios, step))) < 2:
            continue
        # Mixed differences gain nothing on the slowest of their axes, until the data show it.
        regular = math.prod(own)
        ratio = max(min(max(own), _measured(_last_steps(sizes, step))[1]), regular)
        for index in sizes:
            if _is_difference(index, step) and (gate := _ahead(index, step)) not in sizes:
                yield gate, known[index].times(1 / (1 - ratio) - 1 / (1 - regular))


def _axis_ratio(sizes: Mapping[Index, Size], step: Index, alpha: float, refinement: int) -> float:
    """Return the assumed ratio of sizes over a step, which gives way only as the data demand."""
    fastest, slowest = refinement ** -max(alpha, FASTEST), refinement ** -min(alpha, SLOWEST)
    # A fall of a whole order more is a change of sign, or another axis's error hiding this one's.
    pairs = _last_steps(sizes, step)
    low, high = _measured(
        [(a, b) for a, b in pairs if b.value + 2 * b.error > a.value * fastest / refinement]
    )
    return min(max(min(max(refinement**-alpha, low), high), fastest), slowest)


def _ahead(index: Index, step: Index) -> Index:
    return tuple(map(operator.add, index, step))


def _is_difference(index: Index, step: Index) -> bool:
    """Say whether an index is a difference along every axis of a step."""
    return all(map(operator.ge, index, step))


def _last_steps(sizes: Mapping[Index, Size], step: Index) -> list[tuple[Size, Size]]:
    """Return the sizes before and after the last two steps of every line, where they tell."""
    return [
        (size, sizes[after])
        for index, size in sizes.items()
        if size.value > CLEAR * size.error
        and _is_difference(index, step)
        and (after := _ahead(index, step)) in sizes
        and _ahead(_ahead(after, step), step) not in sizes
    ]


def _measured(pairs: Sequence[tuple[Size, Size]]) -> tuple[float, float]:
    """Return the ratio of the sizes after to those before, less and plus its standard error."""
    if not pairs:
        return 0.0, math.inf
    before = sum(a.value for a, _ in pairs)
    ratio = sum(b.value for _, b in pairs) / before
    error = math.sqrt(sum((ratio * a.error) ** 2 + b.error**2 for a, b in pairs)) / before
    return ratio - error, ratio + error
