"""Choose a method's parts by trying them on the problem."""

import math

import numpy as np

from nestqmc._powers import floor_power_of_two
from nestqmc.multilevel.block import Block
from nestqmc.multilevel.drivers.standard import Multilevel
from nestqmc.multilevel.sums import LevelSums, summarise
from nestqmc.nested.conditioning import Conditioning
from nestqmc.nested.landscape import FAR_TAIL, OUTER_GPCA, inner_noise
from nestqmc.nested.method import Method
from nestqmc.nested.outer import Importance
from nestqmc.nested.plan import Plan
from nestqmc.nested.quantities import Expectation, ExpectedShortfall, Probability, ValueAtRisk
from nestqmc.nested.smoothing import Kernel
from nestqmc.samplers import GPCA, Sobol, streams

# What is safe on any problem, and needs no pilot.
BASE = Method(outer=Sobol(), coupling="antithetic", inner_size=8)

_MAX_ROTATED_DIM = 128
_RARE = 0.05
_NOISY_SIZE = 512
# QMC variance is taken to fall as this power of the number of points, for a smooth integrand.
_QMC_RATE = 1.8
_TRIAL_REPLICATES = 16
_LINES = Multilevel(initial_samples=64, replicates=16)
# The cost of the first samples under `_LINES`, in lines on level 0.
_FIRST_LINES = 64 + 32 * 4 + 16 * 8


def choose(plan: Plan) -> Plan:
    """Return the plan with the parts that promise the lowest cost."""
    plan = _rotate_inner(plan)
    found = plan.landscape
    plan = plan.using(
        inner_size=found.size, outer_rotation=None if found.axes is None else OUTER_GPCA
    )
    outer_dim = plan.pilot.problem.outer_dim
    if not isinstance(plan.quantity, Expectation):
        rare = plan.tail.probability < _RARE and outer_dim < Sobol.max_dim
        plan = plan.using(smoothing=Kernel(), importance=Importance() if rare else None)
        if _only_noise_in_sight(plan):
            # More inner points would only make it dearer to find that out for certain.
            return plan.using(inner_size=_NOISY_SIZE)
    trial = _trial(plan, 0, 1024)
    accuracy = _accuracy(plan, trial)
    # QMC may gain no more than it has so far, and the levels above cost about twice as much again.
    cost = 3 * trial.cost * min(trial.std_error[0] / accuracy, 1e9) ** 2 if accuracy else 0.0
    # Conditioning has to pay for its own pilot, and needs a jump and a direction to work on.
    if (
        isinstance(plan.quantity, Probability | ValueAtRisk)
        and cost > 8000 * max(found.size, 32)
        and (found.axes is not None or outer_dim == 1)
        and not _tail_needs_other_directions(plan)
        and plan.layout.complete
    ):
        lines, line_cost = _best_lines(plan.using(conditioning=Conditioning(), driver=_LINES))
        if line_cost < cost:
            return lines.using(smoothing=None, importance=None)
    return _drop_coarse_levels(plan, cost)


def _only_noise_in_sight(plan: Plan) -> bool:
    """Say whether g looks constant at the threshold, with a tail that inner noise alone makes."""
    found, tail = plan.landscape, plan.tail
    return found.size >= _NOISY_SIZE and tail.probability > 0.25 and found.spread < plan.noise


def _tail_needs_other_directions(plan: Plan) -> bool:
    """Say whether a few rare lines would carry the probability, which a small trial cannot show."""
    law = plan.mixture
    return bool(
        ((law.means[2:, 1:] ** 2 + (law.scales[2:, 1:] ** 2 - 1) ** 2).sum(axis=1) > 2).any()
    )


def _accuracy(plan: Plan, trial: LevelSums) -> float:
    """Return the RMSE that the tolerance asks of the main output's mean."""
    assert plan.tolerance is not None
    if isinstance(plan.quantity, Expectation):
        return plan.tolerance.at(trial.moments.mean[0])
    if isinstance(plan.quantity, ExpectedShortfall):
        shortfall = abs(plan.tail.threshold) + plan.tail.scale
        return plan.tolerance.at(shortfall) * (1 - plan.quantity.level)
    return plan.accuracy


def _drop_coarse_levels(plan: Plan, cost: float) -> Plan:
    """Start from a finer level while that is cheaper than a coarse level and its correction."""
    n = floor_power_of_two(min(cost / 400 / plan.method.inner_size, 2**14))
    # Scenarios that are drawn only to guard against surprises should stay cheap.
    guard = plan.hierarchy([plan.main_output()]).min_samples
    size = plan.method.inner_size
    if cost < 4 * guard * size and size > 16 and plan.tail.probability > FAR_TAIL:
        return plan.using(inner_size=size // 2)
    if n < 1024 or cost < 32 * guard * size:
        return plan
    error = _trial(plan, 0, n).std_error[0]
    while max(50 * n, 32 * guard) * plan.method.inner_size < cost:
        correction, fine = _trial(plan, 1, n).std_error[:2]
        if math.sqrt(2) * fine >= error + math.sqrt(2) * correction:
            break
        plan, error = plan.using(inner_size=2 * plan.method.inner_size), fine
    return plan


def _rotate_inner(plan: Plan) -> Plan:
    """Rotate the inner points if that lowers their noise; it can raise it by tilting a jump."""
    pilot = plan.pilot
    if not 1 < pilot.problem.inner_dim <= _MAX_ROTATED_DIM:
        return plan
    rotated, y = plan.using(rotation=GPCA(pilot=256)), pilot.normals("rotation trial", 64)
    before, after = (inner_noise(pilot, p.scout, y, 64)[0] for p in (plan, rotated))
    return rotated if after < before else plan


def _best_lines(plan: Plan) -> tuple[Plan, float]:
    """Choose the inner size for conditioning, and predict the cost.

    With very few inner points, a rare wild one can turn a whole line, and few lines miss that.
    """
    least = max(2 * plan.method.inner_size, 32)
    size, cost = _predict_lines(plan, least, least, 64)
    if size >= 4 * least:
        # Inner noise hid the rest of the variance, so look again nearer to the size in view.
        size, cost = _predict_lines(plan, least, min(size // 2, 4 * least), 128)
    return plan.using(inner_size=size), cost


def _predict_lines(plan: Plan, least: int, tried: int, n: int) -> tuple[int, float]:
    """Return the cheapest inner size and its cost, judging by n lines of `tried` inner points.

    The variance has two parts. Inner noise falls with the inner size, but only as 1/N with the
    number of lines N. The rest is a smooth integral, which QMC does well.
    """
    trial = _trial(plan.using(inner_size=tried // 2), 1, n)
    fine, halves = trial.series(fine=True).start, trial.undecided.start
    # The halves of a QMC set differ by about twelve times the variance of the whole.
    noise = (trial.moments.variance[halves] + trial.moments.mean[halves] ** 2) / 12
    smooth = max(trial.std_error[fine] ** 2 - noise / n, 0)
    lines, sizes = np.geomspace(64, 2**36, 121), least * 2 ** np.arange(10)[:, None]
    variance = smooth * (n / lines) ** _QMC_RATE + noise * (tried / sizes) ** 2 / lines
    enough = (variance <= plan.accuracy**2 / 2) & (lines >= plan.layout.min_lines)
    costs = np.where(enough, trial.cost / (2 * n * tried) * sizes * (_FIRST_LINES + lines), np.inf)
    # Of sizes that look about as good, the smallest has the least to lose.
    best = int(np.argmax(costs.min(axis=1) <= 1.25 * costs.min()))
    return least << best, float(costs[best].min())


def _trial(plan: Plan, level: int, n: int) -> LevelSums:
    """Draw n samples on one level, at the pilot's expense."""
    pilot, hierarchy = plan.pilot, plan.hierarchy([plan.main_output()])
    pilot.spend(guess := n * hierarchy.cost(level))
    key = streams.address(pilot.seed, "trial", level, n, plan.method.inner_size)
    _, drawn = summarise(hierarchy, (level, Block(n, 0, key, Sobol(), _TRIAL_REPLICATES)))
    pilot.cost += drawn.cost - guess
    return drawn
