"""Two independent inner means in each scenario, on points that its neighbours complete."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nestqmc._types import Array
from nestqmc.nested.parts.proxy.scenarios import Scenarios
from nestqmc.nested.sampling.inner import LARGEST_LOSS, Inner
from nestqmc.nested.sampling.model import VettedProblem
from nestqmc.samplers import streams
from nestqmc.samplers.base import most_points
from nestqmc.samplers.consecutive import Consecutive, block_keys, shuffled

# A run of plain samples would all but never meet scenarios of this total probability.
_NEGLIGIBLE = 1e-8


def halves(
    model: VettedProblem,
    inner: Inner,
    draws: Sequence[tuple[Scenarios, int]],
    size: int,
    groups: int = 1,
) -> list[Array]:
    """Return shape (2, n, groups) for each draw and its key, from `size` points in each half.

    All the draws go to the workers together. A model may fail in scenarios that are far too rare to
    matter, which then take a neighbour's means.
    """
    each = () if inner.link else inner.each
    found = [np.full((2, len(at.y), groups, *each), np.nan) for at, _ in draws]

    def fill(sampling: Inner, name: tuple[str, ...], chosen: list[Array]) -> None:
        todo = [k for k, rows in enumerate(chosen) if rows.size]
        made = [draws[k][0].take(chosen[k]).made(model) for k in todo]
        keys = [streams.address(draws[k][1], *name) if name else draws[k][1] for k in todo]
        for k, means in zip(todo, _halves(sampling, made, keys, size, groups), strict=True):
            found[k][:, chosen[k]] = means

    fill(inner, (), [np.flatnonzero(~at.far) for at, _ in draws])
    usable = [_usable(model, at, np.flatnonzero(at.far)) for at, _ in draws]
    fill(replace(inner, lenient=True), ("far",), usable)
    # Trying these again raises the model's own error.
    fill(inner, ("far",), [_patched(at, x) for (at, _), x in zip(draws, found, strict=True)])
    return found


def visits(n: int, size: float) -> int:
    """Return how many of n scenarios are sampled on a grid that has `size` points for each."""
    return math.ceil(n * min(size, 1))


def grid_halves(
    model: VettedProblem,
    inner: Inner,
    draws: Sequence[tuple[Scenarios, int]],
    grid: int,
    size: float,
) -> list[Array]:
    """Return two estimates of a grid's correction in each scenario, as `halves` does of g.

    Where only some scenarios are visited, theirs are scaled up and the others' are zero.
    """
    n, keys = len(draws[0][0].y), [streams.address(key, "grid", grid) for _, key in draws]
    count = visits(n, size)
    starts = [int(streams.keys(streams.address(key, "visits"), 1)[0]) % n for key in keys]
    rows = [(start + n * np.arange(count)) // count for start in starts]
    some = [(at.take(x), key) for (at, _), x, key in zip(draws, rows, keys, strict=True)]
    found = np.zeros((len(draws), 2, n, *inner.each[1:]))
    for k, pair in enumerate(halves(model, inner, some, math.ceil(size))):
        found[k][:, rows[k]] = (pair[:, :, 0, 0] - pair[:, :, 0, 1]) * (n / count)
    return list(found)


def _usable(model: VettedProblem, at: Scenarios, rows: Array) -> Array:
    """Return those of the rows whose scenarios can be made."""
    try:
        if rows.size:
            with np.errstate(all="ignore"):
                at.take(rows).made(model)
    except (ValueError, ArithmeticError):
        parts = np.array_split(rows, 2) if len(rows) > 1 else ()
        return np.concatenate([rows[:0], *(_usable(model, at, part) for part in parts)])
    return rows


def _patched(at: Scenarios, means: Array) -> Array:
    """Fill in the means that failed if they are negligible, and else return their rows."""
    finite = (np.abs(means) <= LARGEST_LOSS).all(axis=(0, *range(2, means.ndim)))
    failed, sound = np.flatnonzero(~finite), np.flatnonzero(finite)
    if not sound.size or at.weights[failed].sum() > _NEGLIGIBLE * min(at.weights.sum(), 1):
        return failed
    means[:, failed] = means[:, sound[np.searchsorted(sound, failed).clip(max=len(sound) - 1)]]
    return failed[:0]


def _halves(
    inner: Inner, made: Sequence[Array], keys: Sequence[int], size: int, groups: int
) -> list[Array]:
    """Return the two means in each array of scenarios.

    Neighbouring scenarios take neighbouring blocks of one sequence. If they are in order, their
    errors then cancel as those within one large set do, however small `size` is.
    """
    if not made:
        return []
    sampler, counts = inner.sampler, np.repeat([len(s) for s in made], 2)
    sequences = tuple(streams.address(key, half) for key in keys for half in range(2))
    pairs = list(zip(counts.tolist(), sequences, strict=True))
    orders = [shuffled(n, streams.address(key, 0)) for n, key in pairs]
    if sampler.extensible and counts.max() * size <= most_points(sampler, inner.dim + 1):
        own = tuple(int(streams.keys(key, 1)[0]) for key in sequences)
        inner = replace(inner, sampler=Consecutive(sampler, own, size))
        sets = [block_keys(k, np.arange(n)) for k, (n, _) in enumerate(pairs)]
    else:
        sets = [streams.keys(key, n) for n, key in pairs]
    s = np.concatenate([made[k // 2][order] for k, order in enumerate(orders)])
    means = np.split(
        inner.means(s, np.concatenate(sets), size // groups, groups), counts.cumsum()[:-1]
    )
    means = [x[np.argsort(order)] for x, order in zip(means, orders, strict=True)]
    return [np.array(means[k : k + 2]) for k in range(0, len(means), 2)]
