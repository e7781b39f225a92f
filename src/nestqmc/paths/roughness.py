"""Find jumps and rounding in a user's function, either of which defeats a small difference."""

from collections.abc import Callable

import numpy as np

from nestqmc._types import Array

# A relative move that single precision loses, and one that it keeps.
_LOST, _KEPT = 1e-11, 1e-3
# A rise that has not halved over the later half of these bisections is a jump.
BISECTIONS = 32
# A jump below this share of the values beside it could be single precision's rounding.
_ROUNDING = 1e-5


def is_single_precision(f: Callable[[Array], Array], x: Array) -> bool:
    """Say whether some output of f moves in stairs. It is called thrice, on rows like x's."""
    here, near, far = (f(x * (1 + move)).reshape(len(x), -1) for move in (0, _LOST, _KEPT))
    # Double precision also loses the small move where the function is nearly flat.
    moves = np.abs(far - here) > _KEPT**2 * 10 * np.abs(here)
    stairs = (moves & (near == here)).sum(axis=0)
    return bool((stairs > np.maximum(moves.sum(axis=0), len(x) / 8) / 2).any())


def likely_pairs(values: Array, count: int, rng: np.random.Generator) -> Array:
    """Return indices (2, count): half across the widest gaps in the values, and half at random."""
    order = np.argsort(values, kind="stable")
    widest = np.argsort(-np.diff(values[order]), kind="stable")[: count // 2]
    others = rng.integers(len(values), size=(2, count - len(widest)))
    return np.hstack([[order[widest], order[widest + 1]], others])


def largest_jump(f: Callable[[Array], Array], low: Array, high: Array) -> float:
    """Return the largest jump that bisection finds between pairs of arguments, or zero."""
    below, above, rises = f(low), f(high), []
    scale = np.minimum(np.abs(below), np.abs(above)) + np.nanmedian(np.abs(above - below))
    for _ in range(BISECTIONS - 2):
        value = f(middle := (low + high) / 2)
        left = np.abs(value - below) > np.abs(above - value)
        rows = left.reshape(-1, *[1] * (low.ndim - 1))
        low, high = np.where(rows, low, middle), np.where(rows, middle, high)
        below, above = np.where(left, below, value), np.where(left, value, above)
        rises.append(np.abs(above - below))
    rise = rises[-1]
    jumps = (rise > rises[len(rises) // 2] / 2) & (rise > _ROUNDING * (scale + np.abs(above)))
    return float(rise[jumps].max(initial=0))
