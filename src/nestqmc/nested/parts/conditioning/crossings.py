"""An estimate of the normal mass on which a function of one variable is positive.

Roots are sought wherever the sign changes between nodes, and the mass between them is exact. The
function is then evaluated at one random point, the probe. If its sign there differs from the one
that the roots imply, the residual corrects the mass, weighted by the likelihood ratio. So the roots
act as a control variate: a missed or misplaced crossing adds variance, and not bias.

There is one exception. With discontinuous payoffs, inner noise can cause several spurious crossings
beside one true root, and a probe that falls among them has a huge weight. So the residual is
dropped near a root if the function is within `blur` of zero. That margin shrinks as the inner size
grows, so the levels remove the bias that it leaves.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from nestqmc._normal import normal_density
from nestqmc._types import Array

# Evaluates the function of each given line at one position on it.
Lines = Callable[[Array, Array], Array]

_MAX_STEPS = 40
# A probe is drawn from a normal law this wide, or at a log-uniform distance from a root.
_WIDE = 2.0
_NEAREST, _FARTHEST = 1e-7, 1.0
# A line whose Newton step is this long is always refined, and a shorter one in proportion.
_TRUSTED_STEP = 0.5
# Further than this from a root, an unexpected sign may be a real feature, however shallow.
_SPURIOUS_REACH = 0.1


def positive_mass(
    f: Lines,
    nodes: Array,
    values: Array,
    slopes: Array,
    uniforms: Array,
    accuracy: float,
    blur: float = 0,
) -> Array:
    """Estimate ∫ 1{f(t) > 0} φ(t) dt on each line.

    Parameters
    ----------
    f : callable
    nodes : ndarray, shape (k,)
        Increasing positions.
    values : ndarray, shape (n, k)
        Each line's function at the nodes.
    slopes : ndarray, shape (k,)
        Guesses at its derivative there.
    uniforms : ndarray, shape (n, 3)
        Independent uniforms for the probes.
    accuracy : float
        A root is good enough once it is likely to be off by less mass than this.
    blur : float
        The size of the jumps that inner noise causes in the function.
    """
    positive = values > 0
    changes = positive[:, 1:] != positive[:, :-1]
    line, cell = np.nonzero(changes)
    ends = np.stack([cell, cell + 1])
    found = _find_roots(f, line, nodes[ends], values[line, ends], slopes[ends], accuracy)
    signs = np.where(positive[line, cell], -1.0, 1.0)
    mass = positive[:, 0] + np.bincount(line, signs * ndtr(-found), len(values))

    counts = changes.sum(axis=1)
    roots = np.full((len(values), max(counts.max(), 1)), np.inf)
    roots[line, changes.cumsum(axis=1)[line, cell] - 1] = found
    t, density = _probes(roots, counts, uniforms)
    expected = positive[:, 0] ^ ((roots < t[:, None]).sum(axis=1) % 2 == 1)
    probed, true_density = f(np.arange(len(values)), t), normal_density(t)
    distance = np.abs(t[:, None] - roots).min(axis=1)
    # The probe still corrects a root's own small error, and the edge of a plateau.
    spurious = (accuracy < distance * true_density) & (distance < _SPURIOUS_REACH)
    spurious &= (np.abs(probed) < blur) & (probed != 0)
    residual = np.where(spurious, 0, (probed > 0).astype(float) - expected)
    return mass + residual * true_density / density


def thinned_mass(
    f: Lines,
    nodes: Array,
    values: Array,
    slopes: Array,
    uniforms: Array,
    accuracy: float,
    share: float,
    blur: float = 0,
) -> Array:
    """Do as `positive_mass` does, but on only a share of the lines, chosen by a fourth uniform.

    The others take their roots from one Newton step, which costs no evaluation. A chosen line's
    correction is divided by its probability of being chosen, so this thinning adds no bias.
    """
    if share == 1:
        return positive_mass(f, nodes, values, slopes, uniforms[:, :3], accuracy, blur)
    mass, step = newton_mass(nodes, values, slopes)
    chance = np.clip(step / _TRUSTED_STEP, share, 1)
    if (rows := np.flatnonzero(uniforms[:, 3] < chance)).size:
        some = values[rows], slopes, uniforms[rows, :3], accuracy, blur
        exact = positive_mass(lambda lines, t: f(rows[lines], t), nodes, *some)
        mass[rows] += (exact - mass[rows]) / chance[rows]
    return mass


def newton_mass(nodes: Array, values: Array, slopes: Array) -> tuple[Array, Array]:
    """Return each line's mass after one step towards each of its roots, and the steps' length."""
    positive = values > 0
    line, cell = np.nonzero(positive[:, 1:] != positive[:, :-1])
    ends = np.stack([cell, cell + 1])
    roots, start, _ = _first_step(nodes[ends], values[line, ends], slopes[ends])
    parts = np.where(positive[line, cell], -1.0, 1.0) * ndtr(-roots), np.abs(roots - start)
    mass, steps = (np.bincount(line, x, len(values)) for x in parts)
    return positive[:, 0] + mass.astype(float), steps


def _first_step(ends: Array, values: Array, slopes: Array) -> tuple[Array, Array, Array]:
    """Return a first guess in each bracket, the end that it starts from, and the value there."""
    (a, b), (fa, fb) = ends, values
    nearer = np.abs(values).argmin(axis=0), np.arange(len(a))
    last, f_last = ends[nearer], values[nearer]
    x = np.where(f_last == 0, (a + b) / 2, a + (b - a) * (fa / (fa - fb)))
    # The far end says little of the slope near the root.
    with np.errstate(all="ignore"):
        newton = last - f_last / slopes[nearer]
    return np.where((a < newton) & (newton < b), newton, x), last, f_last


def _probes(roots: Array, counts: Array, uniforms: Array) -> tuple[Array, Array]:
    """Draw one position on each line, and return it with the density of its law.

    Near a root that is off by δ, the log-uniform law makes the correction's variance of order δ².
    """
    choice, position, side = uniforms.T
    span = math.log(_FARTHEST / _NEAREST)
    local = (choice < 0.5) & (counts > 0)
    root = roots[np.arange(len(roots)), np.where(local, 2 * choice * counts, 0).astype(int)]
    offset = np.where(side < 0.5, -_NEAREST, _NEAREST) * np.exp(span * position)
    t = np.where(local, root + offset, np.clip(_WIDE * ndtri(position), -9, 9))
    distance = np.abs(t[:, None] - roots)
    near = np.where(distance < _FARTHEST, 1 / (2 * span * np.maximum(distance, _NEAREST)), 0)
    wide = normal_density(t / _WIDE) / _WIDE
    return t, np.where(counts > 0, (wide + near.sum(axis=1) / np.maximum(counts, 1)) / 2, wide)


def _find_roots(
    f: Lines, line: Array, ends: Array, values: Array, slopes: Array, accuracy: float
) -> Array:
    """Narrow brackets, given as (2, n), by secant steps, or by bisection where they stall.

    SciPy's bracketing solvers spend several more evaluations on tightening the bracket, and here
    each evaluation is a whole inner simulation.
    """
    (a, b), left_positive = ends, values[0] > 0
    x, last, f_last = _first_step(ends, values, slopes)
    roots, active = x.copy(), np.arange(len(x))
    for _ in range(_MAX_STEPS):
        if not active.size:
            break
        fx = f(line[active], x)
        left = (fx > 0) == left_positive[active]
        a, b = np.where(left, x, a), np.where(left, b, x)
        with np.errstate(all="ignore"):
            secant = x - (x - last) * (fx / (fx - f_last))
        trusted = (np.abs(fx) < 0.7 * np.abs(f_last)) & (a <= secant) & (secant <= b)
        trusted &= fx != 0
        roots[active] = step = np.where(trusted, secant, (a + b) / 2)
        # An exact zero may lie on a plateau, as at an atom. Evaluating just beside it decides that.
        beside = x + np.clip(step - x, -accuracy / 100, accuracy / 100)
        step = np.where((fx == 0) & (f_last != 0), beside, step)
        # A secant step leaves an error far smaller than itself.
        moved = np.where(trusted, np.abs(ndtr(step) - ndtr(x)) / 8, ndtr(b) - ndtr(a))
        go = moved > accuracy
        active, a, b, last, f_last, x = active[go], a[go], b[go], x[go], fx[go], step[go]
    return roots
