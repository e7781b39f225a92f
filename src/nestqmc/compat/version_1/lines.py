"""Release 1.0's pilot for conditioning."""

import numpy as np
from scipy.special import ndtr, ndtri

from nestqmc._powers import floor_power_of_two
from nestqmc._types import Array
from nestqmc.compat.version_1.landscape import Landscape
from nestqmc.compat.version_1.pilot import Pilot
from nestqmc.nested.parts.conditioning.lines import LineSearch
from nestqmc.nested.sampling.inner import Inner

_LINES, _POSITIONS = 32, 64
_MAX_CENSUS, _CENSUS_CHUNK = 2**18, 2**12
_FAR = 0.75
_RECHECKED = 16


def fit_lines(
    pilot: Pilot, inner: Inner, found: Landscape, c: float, accuracy: float
) -> LineSearch:
    """Choose the nodes and the least number of lines for a probability wanted to `accuracy`."""
    reach = float(np.clip(-ndtri(min(accuracy, 1) / 100), 4, 8))
    t, g = _scan(pilot, inner, found, reach)
    positive = g > c
    for cells in (1, 2, 4, 8, 16, 32):
        nodes = np.linspace(-reach, reach, cells + 1)
        if complete := _missed_mass(t, positive, nodes) < accuracy / 10:
            break
    line, step = np.nonzero(positive[:, 1:] != positive[:, :-1])
    crossings = np.sort(t[line, step] + t[line, step + 1]) / 2
    clusters = np.split(crossings, np.flatnonzero(np.diff(crossings) > 0.5) + 1)
    centres = [np.median(cluster) for cluster in clusters if len(cluster) > _LINES // 4]
    nodes = np.unique(np.r_[nodes, centres])
    values, slopes = (
        np.array([np.interp(nodes, *line) for line in zip(t, curves, strict=True)])
        for curves in (g, np.gradient(g, t[0], axis=1))
    )
    typical = np.median(values, axis=0)
    scatter = np.max((typical - values) * np.sign(typical - c), axis=0).clip(0)
    scatter[np.isin(nodes, centres)] = np.inf
    lines = _lines_for_outliers(pilot, inner, found, c, accuracy)
    return LineSearch(
        nodes, typical, np.median(slopes, axis=0), scatter, accuracy, lines, bool(complete)
    )


def _scan(pilot: Pilot, inner: Inner, found: Landscape, reach: float) -> tuple[Array, Array]:
    x = np.repeat(pilot.normals("scan", _LINES)[:, None], _POSITIONS, axis=1)
    steps = np.arange(_POSITIONS) + (np.arange(_LINES)[:, None] + 0.5) / _LINES
    x[..., 0] = t = reach * (2 * steps / _POSITIONS - 1)
    y = x.reshape(_LINES * _POSITIONS, -1)
    y = y if found.axes is None else y @ found.axes.T
    g = pilot.means(inner, y, max(found.size, 8), "scan", sharing=_POSITIONS)
    return t, g.reshape(t.shape)


def _missed_mass(t: Array, positive: Array, nodes: Array) -> float:
    missed = 0.0
    for positions, signs in zip(t, positive, strict=True):
        changes = np.flatnonzero(signs[1:] != signs[:-1])
        first, last = changes[:-1] + 1, changes[1:]
        empty = np.searchsorted(nodes, positions[first]) == np.searchsorted(nodes, positions[last])
        missed += (ndtr(positions[last + 1]) - ndtr(positions[first]))[empty].sum()
    return missed / len(t)


def _lines_for_outliers(
    pilot: Pilot, inner: Inner, found: Landscape, c: float, accuracy: float
) -> int:
    n = floor_power_of_two(min(max(6 / accuracy, _CENSUS_CHUNK), _MAX_CENSUS))

    def chunk(number: int) -> Array:
        return pilot.normals(f"census {number}", _CENSUS_CHUNK)

    positions, signs = [], []
    for y in map(chunk, range(n // _CENSUS_CHUNK)):
        positions.append(found.along_axes(y)[:, 0].copy())
        signs.append(pilot.means(inner, y, 8, "census", sharing=len(y)) > c)
    suspects = np.flatnonzero(_out_of_place(np.concatenate(positions), np.concatenate(signs)))
    if not suspects.size:
        return 0
    some = suspects[:: -(-len(suspects) // _RECHECKED)]
    y = np.array([chunk(i // _CENSUS_CHUNK)[i % _CENSUS_CHUNK] for i in some])
    t, axis = found.along_axes(y)[:, :1], found.along_axes(np.eye(y.shape[1]))[:, 0]
    trios = np.stack([y, (t - _FAR / 2) * axis, (t + _FAR / 2) * axis], axis=1).reshape(
        -1, len(axis)
    )
    above = (
        pilot.means(inner, trios, 16 * max(found.size, 16), "outliers", sharing=3).reshape(-1, 3)
        > c
    )
    outliers = len(suspects) * (above[:, 1:] != above[:, :1]).all(axis=1).mean()
    if not outliers:
        return 0
    return int(min(32 * n / outliers, 8 * (outliers + 1) / n / accuracy**2))


def _out_of_place(t: Array, positive: Array) -> Array:
    cell = ((t - t.min()) / (_FAR / 4)).astype(int)
    total = np.bincount(cell)
    share = np.bincount(cell, positive) / np.maximum(total, 1)

    def near(cells: Array) -> Array:
        return np.convolve(cells & (total > 0), np.ones(9), "same")[cell] > 0

    interior = np.minimum(t - t.min(), t.max() - t) > _FAR / 2
    return interior & np.where(positive, ~near(share > 0.5), ~near(share < 0.5))
