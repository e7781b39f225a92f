"""The pilot for conditioning: where lines cross the threshold, and what they could miss."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.nested.parts.conditioning.crossings import newton_mass, positive_mass
from nestqmc.nested.parts.conditioning.lines import LineSearch
from nestqmc.nested.sampling.inner import Inner
from nestqmc.nested.sampling.pilot import Pilot
from nestqmc.samplers import IID, streams

_LINES, _POSITIONS = 32, 64
# Unless this share of the lines cross the threshold, a few rare ones may carry the probability.
_CROSSING = 0.5
# The search for outliers: its most scenarios, those in one batch, and the inner points that they
# all share. Few inner points suffice, since they need only keep the scenarios in order.
_MAX_SCREENED, _SCREEN_CHUNK, _SCREEN_SIZE = 2**18, 2**12, 4
# A scenario is an outlier if it is on the wrong side this far from the typical crossing.
_FAR = 0.75
# So many suspected outliers are evaluated again with more inner points.
_RECHECKED = 16
# Lines on which a Newton step is tried. Refining fewer than this share would save little more.
_TRIED_LINES, _LEAST_REFINED = 64, 1 / 16
# One sample's jump moves a mean by up to this many times its noise.
_JUMP = 3


def fit_line_search(
    pilot: Pilot, inner: Inner, axes: Array | None, size: int, c: float, accuracy: float
) -> LineSearch:
    """Choose the nodes and the least number of lines for P(g > c), wanted to `accuracy`.

    Lines run along the first of the `axes`, and `size` inner points leave little noise.
    """
    turn = np.eye(pilot.model.problem.outer_dim, 1) if axes is None else axes
    reach = float(np.clip(-ndtri(min(accuracy, 1) / 100), 4, 8))
    t, g = _scan(pilot, inner, axes, size, reach)
    positive = g > c
    # The coarsest grid that has a node inside every stretch of one sign.
    for cells in (1, 2, 4, 8, 16, 32):
        nodes = np.linspace(-reach, reach, cells + 1)
        if complete := _missed_mass(t, positive, nodes) < accuracy / 10:
            break
    line, step = np.nonzero(positive[:, 1:] != positive[:, :-1])
    crossings = np.sort(t[line, step] + t[line, step + 1]) / 2
    # A node in the midst of a cluster of crossings saves secant steps.
    clusters = np.split(crossings, np.flatnonzero(np.diff(crossings) > 0.5) + 1)
    centres = [np.median(cluster) for cluster in clusters if len(cluster) > _LINES // 4]
    nodes = np.unique(np.r_[nodes, centres])
    values, slopes = (
        np.array([np.interp(nodes, *line) for line in zip(t, curves, strict=True)])
        for curves in (g, np.gradient(g, t[0], axis=1))
    )
    typical = np.median(values, axis=0)
    # Scatter is judged by the lines that come closest to crossing.
    scatter = np.max((typical - values) * np.sign(typical - c), axis=0).clip(0)
    scatter[np.isin(nodes, centres)] = np.inf
    lines = _lines_for_outliers(pilot, inner, turn[:, 0], size, c, accuracy)
    # In one dimension there is no other direction in which the tail could lie.
    crosses = len(turn) == 1 or len(np.unique(line)) >= _CROSSING * _LINES
    found = nodes, typical, np.median(slopes, axis=0), scatter, accuracy, lines
    return LineSearch(*found, complete=bool(complete), crosses=crosses)


def largest_jump(pilot: Pilot, inner: Inner, edge: Array, size: int) -> float:
    """Return how far one inner sample may jump along a line, from scenarios near the threshold."""
    return _JUMP * size * pilot.noise(inner, edge, size)[0]


def thin(
    pilot: Pilot, inner: Inner, axes: Array | None, size: int, c: float, search: LineSearch
) -> LineSearch:
    """Return the search with as few lines refined as the error of a Newton step allows."""
    x, nodes = pilot.normals("thinning", _TRIED_LINES), search.nodes

    def excess(lines: Array, t: Array) -> Array:
        points = x[lines]
        points[:, 0] = t
        return (
            pilot.means(inner, points if axes is None else points @ axes.T, size, "thinning", lines)
            - c
        )

    lines = np.repeat(np.arange(len(x)), len(nodes))
    values = excess(lines, np.tile(nodes, len(x))).reshape(len(x), -1)
    probes = IID().uniform(1, len(x), 3, seed=streams.address(pilot.seed, "thinning"))[0]
    exact = positive_mass(excess, nodes, values, search.slopes, probes, search.accuracy)
    variance = np.mean((exact - newton_mass(nodes, values, search.slopes)[0]) ** 2)
    # A run leaves each line about this much inner noise, which the step's error should not pass.
    noise = search.accuracy * min(exact.mean(), 1 - exact.mean())
    share = np.sqrt(variance / noise) if noise > 0 else 1
    return replace(search, refined=float(np.clip(share, _LEAST_REFINED, 1)))


def _scan(
    pilot: Pilot, inner: Inner, axes: Array | None, size: int, reach: float
) -> tuple[Array, Array]:
    """Return closely spaced positions on a few lines, and the inner means there."""
    x = np.repeat(pilot.normals("scan", _LINES)[:, None], _POSITIONS, axis=1)
    # Staggering the lines resolves features far narrower than one line's spacing.
    steps = np.arange(_POSITIONS) + (np.arange(_LINES)[:, None] + 0.5) / _LINES
    x[..., 0] = t = reach * (2 * steps / _POSITIONS - 1)
    y = x.reshape(_LINES * _POSITIONS, -1)
    y = y if axes is None else y @ axes.T
    g = pilot.means(inner, y, max(size, 8), "scan", np.arange(len(y)) // _POSITIONS)
    return t, g.reshape(t.shape)


def _missed_mass(t: Array, positive: Array, nodes: Array) -> float:
    """Return the mean mass of the stretches of one sign that hold no node."""
    missed = 0.0
    for positions, signs in zip(t, positive, strict=True):
        changes = np.flatnonzero(signs[1:] != signs[:-1])
        first, last = changes[:-1] + 1, changes[1:]
        empty = np.searchsorted(nodes, positions[first]) == np.searchsorted(nodes, positions[last])
        missed += (ndtr(positions[last + 1]) - ndtr(positions[first]))[empty].sum()
    return missed / len(t)


def _lines_for_outliers(
    pilot: Pilot, inner: Inner, axis: Array, size: int, c: float, accuracy: float
) -> int:
    """Count the lines needed to meet rare scenarios that the leading direction does not explain.

    A few hundred lines can give a tiny variance and yet miss, say, a crash in one asset. So many
    scenarios are screened for such outliers, which is cheap because they share a few inner points.
    """
    n = floor_power_of_two(min(max(6 / accuracy, _SCREEN_CHUNK), _MAX_SCREENED))

    def chunk(number: int) -> Array:
        return pilot.normals(f"census {number}", _SCREEN_CHUNK)

    positions, signs = [], []
    for y in map(chunk, range(n // _SCREEN_CHUNK)):
        positions.append(y @ axis)
        signs.append(pilot.means(inner, y, _SCREEN_SIZE, "census", np.zeros(len(y), int)) > c)
    suspects = np.flatnonzero(_on_wrong_side(np.concatenate(positions), np.concatenate(signs)))
    if not suspects.size:
        return 0
    # With so few inner points, noise alone can put a scenario on the wrong side. Evaluate some
    # again with more points, and compare each with two nearby scenarios on the leading axis.
    some = suspects[:: -(-len(suspects) // _RECHECKED)]
    y = np.array([chunk(i // _SCREEN_CHUNK)[i % _SCREEN_CHUNK] for i in some])
    t = y @ axis[:, None]
    trios = np.stack([y, (t - _FAR / 2) * axis, (t + _FAR / 2) * axis], axis=1).reshape(
        -1, len(axis)
    )
    above = (
        pilot.means(
            inner, trios, 16 * max(size, 16), "outliers", np.arange(len(trios)) // 3
        ).reshape(-1, 3)
        > c
    )
    outliers = len(suspects) * (above[:, 1:] != above[:, :1]).all(axis=1).mean()
    if not outliers:
        return 0
    # Sample enough outliers to estimate their variance, unless that is too small to matter.
    return int(min(32 * n / outliers, 8 * (outliers + 1) / n / accuracy**2))


def _on_wrong_side(t: Array, positive: Array) -> Array:
    """Mark the scenarios whose side of the threshold is in the minority at all positions nearby."""
    cell = ((t - t.min()) / (_FAR / 4)).astype(int)
    total = np.bincount(cell)
    share = np.bincount(cell, positive) / np.maximum(total, 1)

    def near(cells: Array) -> Array:
        return np.convolve(cells & (total > 0), np.ones(9), "same")[cell] > 0

    # Beyond the last cells a crossing may be near, unseen.
    interior = np.minimum(t - t.min(), t.max() - t) > _FAR / 2
    return interior & np.where(positive, ~near(share > 0.5), ~near(share < 0.5))
