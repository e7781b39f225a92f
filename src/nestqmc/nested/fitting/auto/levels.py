"""Choose a multilevel method's parts, by trying the candidates on the problem."""

import math
from dataclasses import replace

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc.multilevel.block import Block
from nestqmc.multilevel.drivers.standard import Multilevel
from nestqmc.multilevel.sums import LevelSums, summarise
from nestqmc.nested.assembly import assemble, main_output
from nestqmc.nested.fitting.exploration import FAR_TAIL, NOISE_SCENARIOS, RARE
from nestqmc.nested.fitting.fitter import Fitter
from nestqmc.nested.method import Method
from nestqmc.nested.parts.conditioning.lines import LEAST_LINE_SIZE, Conditioning
from nestqmc.nested.parts.importance import Importance
from nestqmc.nested.parts.inner_importance import InnerImportance
from nestqmc.nested.parts.rotation import OUTER_GPCA, automatic_gpca
from nestqmc.nested.parts.smoothing import Kernel
from nestqmc.nested.quantities import Expectation, ExpectedShortfall, Probability, ValueAtRisk
from nestqmc.nested.sampling.hierarchy import NestedHierarchy
from nestqmc.nested.sampling.model import VettedProblem, is_scalar
from nestqmc.nested.sampling.pilot import OverBudgetError
from nestqmc.samplers import Sobol, streams

# A tail that still holds a quarter of the mass at this inner size may be all noise.
_NOISY_SIZE, _NOISY_TAIL = 512, 0.25
# QMC variance is taken to fall as this power of the number of points, for a smooth integrand.
_QMC_RATE = 2.0
# A rotation is tried on so many inner points.
_ROTATION_TRIAL_SIZE = 64
# A trial's samples, in enough replicates to tell its error to a fifth.
_TRIAL_SAMPLES, _TRIAL_REPLICATES = 1024, 16
# The levels above the first cost about twice as much again.
_ALL_LEVELS = 3
# An inner size is tried on this share of the predicted cost, in at most so many samples; and only
# while the run will cost this many such trials.
_SIZE_TRIAL_SHARE, _SIZE_TRIAL_SAMPLES, _SIZE_TRIALS = 1 / 400, 2**14, 50
# Scenarios that only guard against surprises should stay cheap. Where the run costs fewer than the
# first number of times as much as they do, the inner size is halved, though not below the third
# number; under the second, it is not raised.
_GUARDS_DOMINATE, _GUARDS_MATTER, _LEAST_HALVED = 4, 32, 16
# A tail lies off the leading direction if its law departs from the normal one by this much there.
_OFF_AXIS = 2
# Lines in the first trial of conditioning and in a second, which is made if the inner size in view
# is this many times the one that was tried.
_TRIAL_LINES, _MISJUDGED = (64, 128), 4
# The halves of a QMC set differ by about this many times the variance of the whole.
_HALVES_APART = 12
# Neighbouring lines leave about this share of their inner noise, where QMC reduces it at all.
_UNCANCELLED = 1 / 8
# The numbers of lines, and the multiples of the least inner size, whose costs are predicted.
_LINE_COUNTS, _SIZE_FACTORS = np.geomspace(64, 2**36, 121), 2 ** np.arange(10)
# Of sizes whose costs are within this factor, the smallest has the least to lose.
_AS_GOOD = 1.1
# Conditioning's pilot and first lines cost about this many inner means.
_CONDITIONING_SETUP = 8000
_LINES = Multilevel(initial_samples=64, replicates=16)
# The cost of the first samples under `_LINES`, in lines on level 0.
_FIRST_LINES = 64 + 32 * 4 + 16 * 8


def base(given: Method, model: VettedProblem) -> Method:
    """Return what is safe on any problem, and needs no pilot."""
    size = max(model.inner(given.inner).least, 8)
    return Method(inner=given.inner, outer=given.outer, coupling="antithetic", inner_size=size)


def choose(fitter: Fitter, given: Method) -> Method:
    """Return the parts that promise the lowest cost."""
    quantity, outer_dim = fitter.quantity, fitter.pilot.model.problem.outer_dim
    method = _rotate_inner(fitter, _weigh_inner(fitter, base(given, fitter.pilot.model)))
    other_ways = (outer := fitter.rare(method).outer) is not None and outer.law_pays()
    method = _weigh_inner(fitter, method)
    found = fitter.explore(method)
    axes = None if found.axes is None else OUTER_GPCA
    method = replace(method, inner_size=found.size, outer_rotation=axes)
    rare = not isinstance(quantity, Expectation) and fitter.tail(method).probability < RARE
    if (rare or other_ways) and outer_dim < given.outer.max_dim:
        method = replace(method, importance=Importance())
    if isinstance(quantity, ValueAtRisk) and fitter.may_bracket() and fitter.atoms(method).seen:
        # Bracketing sets each scenario's inner size for itself.
        return method
    if not isinstance(quantity, Expectation):
        method = replace(method, smoothing=Kernel())
        if _only_noise_in_sight(fitter, method):
            # More inner points would only make it dearer to find that out for certain.
            return replace(method, inner_size=_NOISY_SIZE)
    simple = is_scalar(fitter.pilot.model) and not (other_ways or method.inner_importance)
    try:
        if isinstance(quantity, Probability) and (atoms := fitter.atoms(method)).seen:
            # A kernel would blur the atoms alike on all the first levels, which then show no bias.
            method = replace(method, smoothing=None, inner_size=atoms.size)
        return _tuned(fitter, method, may_condition=simple)
    except OverBudgetError:
        return method


def _tuned(fitter: Fitter, method: Method, may_condition: bool) -> Method:
    """Try the method, and return it with conditioning or another first size if that is cheaper."""
    quantity, found = fitter.quantity, fitter.explore(method)
    trial = _trial(fitter, method, 0, _TRIAL_SAMPLES)
    accuracy = _accuracy(fitter, method, trial)
    # QMC may gain no more than it has so far.
    cost = (
        _ALL_LEVELS * trial.cost * min(trial.std_error[0] / accuracy, 1e9) ** 2 if accuracy else 0.0
    )
    cost = min(cost, 2 * fitter.pilot.budget)
    # Conditioning has to pay for its own pilot, and needs a jump and a direction to work on.
    if (
        isinstance(quantity, Probability | ValueAtRisk)
        and cost > _CONDITIONING_SETUP * max(found.size, LEAST_LINE_SIZE)
        and (found.axes is not None or fitter.pilot.model.problem.outer_dim == 1)
        and may_condition
        and not _tail_needs_other_directions(fitter, method)
        and fitter.line_search(method).reliable
    ):
        lines = replace(
            method, conditioning=Conditioning(), driver=_LINES, smoothing=None, importance=None
        )
        size, line_cost = _best_lines(fitter, lines)
        if line_cost < cost:
            return replace(lines, inner_size=size)
    return replace(method, inner_size=_first_size(fitter, method, cost))


def _weigh_inner(fitter: Fitter, method: Method) -> Method:
    """Add importance sampling of the inner points, if their survey found it worth while."""
    return replace(method, inner_importance=InnerImportance()) if fitter.inner_law() else method


def _rotate_inner(fitter: Fitter, method: Method) -> Method:
    """Rotate the inner points if that lowers their noise; it can raise it by tilting a jump."""
    pilot = fitter.pilot
    if (dim := pilot.model.problem.inner_dim) == 1:
        return method
    rotated = replace(method, rotation=automatic_gpca(dim))
    y = pilot.normals("rotation trial", NOISE_SCENARIOS)
    before, after = (
        pilot.noise(fitter.scout(m), y, _ROTATION_TRIAL_SIZE)[0] for m in (method, rotated)
    )
    return rotated if after < before else method


def _only_noise_in_sight(fitter: Fitter, method: Method) -> bool:
    """Say whether g looks constant at the threshold, with a tail that inner noise alone makes."""
    found = fitter.explore(method)
    return (
        found.size >= _NOISY_SIZE
        and fitter.tail(method).probability > _NOISY_TAIL
        and found.spread < fitter.noise(method)
    )


def _tail_needs_other_directions(fitter: Fitter, method: Method) -> bool:
    """Say whether a few rare lines would carry the probability, which a small trial cannot show."""
    law = fitter.mixture(method)
    departure = law.means[2:, 1:] ** 2 + (law.scales[2:, 1:] ** 2 - 1) ** 2
    return bool((departure.sum(axis=1) > _OFF_AXIS).any())


def _accuracy(fitter: Fitter, method: Method, trial: LevelSums) -> float:
    """Return the RMSE that the tolerance asks of the main output's mean."""
    assert fitter.tolerance is not None
    if isinstance(fitter.quantity, Expectation):
        return fitter.tolerance.at(trial.moments.mean[0])
    if isinstance(fitter.quantity, ExpectedShortfall):
        tail = fitter.tail(method)
        return fitter.tolerance.at(abs(tail.threshold) + tail.scale) * (1 - fitter.quantity.level)
    return fitter.accuracy(method)


def _first_size(fitter: Fitter, method: Method, cost: float) -> int:
    """Start from a finer level while that is cheaper than a coarse level and its correction."""
    size = method.inner_size
    n = floor_power_of_two(min(_SIZE_TRIAL_SHARE * cost / size, _SIZE_TRIAL_SAMPLES))
    guard = _hierarchy(fitter, method).min_samples
    if (
        cost < _GUARDS_DOMINATE * guard * size
        and size > max(_LEAST_HALVED, fitter.inner(method).least)
        and fitter.tail(method).probability > FAR_TAIL
    ):
        return size // 2
    if n < _TRIAL_SAMPLES or cost < _GUARDS_MATTER * guard * size:
        return size
    error = _trial(fitter, method, 0, n).std_error[0]
    while max(_SIZE_TRIALS * n, _GUARDS_MATTER * guard) * size < cost:
        correction, fine = _trial(fitter, replace(method, inner_size=size), 1, n).std_error[:2]
        if math.sqrt(2) * fine >= error + math.sqrt(2) * correction:
            break
        size, error = 2 * size, fine
    return size


def _best_lines(fitter: Fitter, method: Method) -> tuple[int, float]:
    """Choose the inner size for conditioning, and predict the cost."""
    least = max(2 * method.inner_size, LEAST_LINE_SIZE)
    size, cost = _predict_lines(fitter, method, least, least, _TRIAL_LINES[0])
    if size >= _MISJUDGED * least:
        # Inner noise hid the rest of the variance, so look again nearer to the size in view.
        return _predict_lines(
            fitter, method, least, min(size // 2, _MISJUDGED * least), _TRIAL_LINES[1]
        )
    return size, cost


def _predict_lines(
    fitter: Fitter, method: Method, least: int, tried: int, n: int
) -> tuple[int, float]:
    """Return the cheapest inner size and its cost, judging by n lines of `tried` inner points.

    The variance has two parts. Inner noise falls with the inner size, but only as 1/N with the
    number of lines N. The rest is a smooth integral, which QMC does well.
    """
    trial = _trial(fitter, replace(method, inner_size=tried // 2), 1, n)
    fine, halves = trial.series(fine=True).start, trial.undecided.start
    noise = (trial.moments.variance[halves] + trial.moments.mean[halves] ** 2) / _HALVES_APART
    smooth = max(trial.std_error[fine] ** 2 - noise / n, 0)
    lines, sizes = _LINE_COUNTS, least * _SIZE_FACTORS[:, None]
    variance = (
        smooth * (n / lines) ** _QMC_RATE + _UNCANCELLED * noise * (tried / sizes) ** 2 / lines
    )
    enough = variance <= fitter.accuracy(method) ** 2 / 2
    enough &= lines >= (search := fitter.line_search(method)).min_lines
    # Refining a line, which only level 0 may skip, about triples its cost.
    lines = _FIRST_LINES + lines * (1 + 2 * search.refined) / 3
    costs = np.where(enough, trial.cost / (2 * n * tried) * sizes * lines, np.inf)
    best = int(np.argmax(costs.min(axis=1) <= _AS_GOOD * costs.min()))
    return least << best, float(costs[best].min())


def _hierarchy(fitter: Fitter, method: Method) -> NestedHierarchy:
    quantity = fitter.quantity
    plan = fitter.plan(method, indicators=not isinstance(quantity, ExpectedShortfall))
    # Inner sizes are compared on the first grid alone.
    return assemble(
        replace(fitter.pilot.model, stepped=None), quantity, plan, [main_output(plan, quantity)]
    )


def _trial(fitter: Fitter, method: Method, level: int, n: int) -> LevelSums:
    """Draw n samples on one level, at the pilot's expense."""
    pilot, hierarchy = fitter.pilot, _hierarchy(fitter, method)
    pilot.spend(guess := n * hierarchy.cost(level))
    key = streams.address(pilot.seed, "trial", level, n, method.inner_size)
    drawn = summarise(hierarchy, level, Block(n, 0, key, Sobol(), _TRIAL_REPLICATES))
    pilot.cost += drawn.cost - guess
    return drawn
