"""The pilot of a run: the precision of the user's functions, the grid, and the payoff's tails."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from nestqmc import _checks
from nestqmc._types import Array
from nestqmc.multilevel.adaptive import Adaptive
from nestqmc.multilevel.tolerance import Tolerance
from nestqmc.paths import convergence, rare_payoffs, roughness, spells
from nestqmc.paths.allowance import Allowance
from nestqmc.paths.dynamics import SDEDynamics, leniently
from nestqmc.paths.findings import Findings, bias_on
from nestqmc.paths.fitting import choose_parts, diffusion_shape, fit_refinement, underlying
from nestqmc.paths.gbm import GBM, GBMDynamics
from nestqmc.paths.greeks import Greek
from nestqmc.paths.levy import Levy
from nestqmc.paths.method import Method
from nestqmc.paths.noise import LEADING_COORDINATES
from nestqmc.paths.payoffs import Asian, Barrier, European, Lookback, Payoff, component_weights
from nestqmc.paths.plan import PathPlan, build_levels, dynamics_of, first_steps
from nestqmc.paths.sde import SDE, Process, has_jumps, initial_state
from nestqmc.samplers import streams
from nestqmc.samplers.survey import Survey

# The pilot takes at most this share of a budget.
_BUDGET_SHARE = 0.25
# Arguments at which a function's precision is tried, and how far they scatter, relatively.
_PRECISION_ROWS, _SCATTER = 32, 0.1
# A step of a GBM is of use while the variance and the growth of its return are below this.
_GBM_STEP = 0.25
# The first grid is at most this many halvings finer, which leaves room for levels above it.
_MAX_HALVINGS = 15
# Tails are surveyed on at least so many steps: fewer cannot reach a far strike or trace a barrier.
_SURVEY_STEPS = 8
# Nor may a GBM's step have more variance than this, or its price could turn negative in a tail.
_SURVEY_VARIANCE = 1 / 64
# A payoff that reads the path's extremes has corrections that change sign on coarser grids than
# this, and so seem to have died out.
_EXTREME_STEPS = 64
# A survey that leaves less than this share of the allowance may have been cut short.
_CUT_SHORT = 1 / 8
# One that reaches no rarer outcomes than this began with too few points to place a law well.
_THOROUGH_REACH = 1e-7
# A level that misses this many deviations of the coefficients' means cannot end a run.
_MISSED = 0.01
# A payoff z deviations out moves by about z²/2 times its mean for each unit of such an error.
_TAIL_LEVERAGE = 10
# Pairs of arguments between which a user's payoff is searched for a jump.
_JUMP_PAIRS, _LEAST_PAIRS = 256, 8

_JUMP_IN_GREEK = (
    "a pathwise derivative needs a continuous payoff, and this function jumps by {:.3g}. Take the "
    "jump out of it, and add that multiple of the same Greek of a Digital"
)
_UNSEARCHED = (
    "a pathwise derivative needs a continuous payoff, and max_cost is too small to search this "
    "function for jumps; raise it"
)


def fit_for_run(
    process: Process,
    quantity: Payoff | Greek,
    method: Method,
    tolerance: Tolerance,
    budget: float,
    seed: int,
) -> PathPlan:
    """Return the plan for a run, of a payoff that has passed `check_paths`."""
    key, allowance = streams.address(seed, "pilot"), Allowance(_BUDGET_SHARE * budget)
    fitted, payoff = underlying(process, quantity)
    with _checks.locating(_checks.IN_PILOT):
        with leniently():
            single = is_single(fitted, quantity, allowance, streams.address(key, "precision"))
            plan = choose_parts(fitted, payoff, method, single)
            plan, errors = _fit_grid(fitted, payoff, method, plan, allowance, key)
            plan = _fit_tails(process, quantity, method, plan, errors, tolerance, allowance, key)
        plan = _with_fine_end(payoff, method, plan)
        with np.errstate(over="ignore", invalid="ignore"):
            return fit_refinement(fitted, payoff, method, replace(plan, cost=allowance.spent), key)


def _users_function(payoff: Payoff) -> Callable[[Array], Array] | None:
    strike = getattr(payoff, "strike", None)
    return strike if callable(strike) else None


def is_single(process: Process, quantity: Payoff | Greek, allowance: Allowance, key: int) -> bool:
    """Say whether any function of which a difference will be taken rounds to single precision."""
    start, rng = initial_state(process), streams.generator(key)
    x = np.where(start, start, _SCATTER) * np.exp(
        _SCATTER * rng.standard_normal((_PRECISION_ROWS, len(start)))
    )
    t = process.maturity * rng.random(_PRECISION_ROWS)
    trials: list[tuple[Callable[[Array], Array], Array]] = []
    if isinstance(process, SDE):
        dynamics = SDEDynamics(process, diffusion_shape(process))
        trials.append((lambda x: dynamics.matrix(t, x.T).T, x))
        if isinstance(quantity, Greek):
            trials.append((lambda x: dynamics.drift(t, x.T).T, x))
    if isinstance(quantity, Greek) and (function := _users_function(quantity.payoff)):
        # A payoff may be flat near the start.
        x = x * np.geomspace(1 / 4, 4, _PRECISION_ROWS)[:, None]
        on_mean = isinstance(quantity.payoff, Asian)
        trials.append((_checked(function), x.mean(axis=1) if on_mean else x))
    return any(
        allowance.take(3 * _PRECISION_ROWS) and roughness.is_single_precision(f, rows)
        for f, rows in trials
    )


def _checked(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return lambda x: _checks.returned("the payoff", function(x.copy()), x.shape[:1]).astype(float)


def _fit_grid(
    process: Process, payoff: Payoff, method: Method, plan: PathPlan, allowance: Allowance, key: int
) -> tuple[PathPlan, tuple[float, ...]]:
    """Choose the first grid if that is asked, and find which levels cannot be trusted.

    Also return each level's hidden error in the coefficients, in deviations.
    """
    free = method.steps == "auto"
    if free and isinstance(process, GBM):
        rates = GBMDynamics(process)
        fastest = max(rates.variance.max(), np.abs(rates.growth).max())
        plan = replace(plan, steps=1 << _halvings(fastest * process.maturity / _GBM_STEP))
    if not isinstance(process, SDE):
        return plan, ()
    plan, readings = _fit_dates(process, method, plan, allowance)
    steps, dynamics = first_steps(method, plan), dynamics_of(process, plan)
    errors = spells.hidden_errors(readings, steps) if readings else ()
    weights = component_weights(payoff, len(dynamics.start))
    grids = convergence.measure(dynamics, weights, steps, allowance, streams.address(key, "ladder"))
    stable = _halvings(grids.stable_steps / steps)
    first_sound = max(grids.useful, stable)
    dropped = first_sound if free else 0
    if free:
        plan = replace(plan, steps=steps << dropped)
        if method.scheme == "auto" and plan.scheme is not None and plan.scheme != "euler":
            call = European(grids.median, weights=payoff.weights)
            trial_key = streams.address(key, "scheme")
            scheme = convergence.better_scheme(
                dynamics, call, steps << dropped, plan.scheme, allowance, trial_key
            )
            plan = replace(plan, scheme=scheme)
    missed = [level + 1 for level, error in enumerate(errors) if error > _MISSED]
    # The bias is judged by the last two corrections at least, so both must be of stable paths.
    least = max(grids.trusted, first_sound + 2, *missed)
    findings = Findings(min_level=least - dropped, stable_steps=steps << stable)
    return replace(plan, findings=findings), _from_level(errors, dropped)


def _fit_dates(
    process: SDE, method: Method, plan: PathPlan, allowance: Allowance
) -> tuple[PathPlan, spells.Readings | None]:
    """Give a plan an uneven grid if it needs and may have one, and read the coefficients on it."""

    def read(plan: PathPlan) -> spells.Readings | None:
        dynamics = dynamics_of(process, plan)
        assert isinstance(dynamics, SDEDynamics)
        return spells.read(dynamics, first_steps(method, plan), allowance)

    readings = read(plan)
    # A grid that is adapted to jumps runs on real time.
    may_warp = method.steps == "auto" and not has_jumps(process)
    if readings and may_warp and (dates := spells.choose_dates(readings, allowance)):
        plan = replace(plan, dates=dates, steps=len(dates) - 1)
        readings = read(plan)
    return plan, readings


def _halvings(ratio: float) -> int:
    """Return how often to halve a grid's steps to have `ratio` times as many, within the limit."""
    return min(math.ceil(math.log2(max(ratio, 1))), _MAX_HALVINGS)


def _from_level(errors: tuple[float, ...], first: int) -> tuple[float, ...]:
    return errors[first:] or (bias_on(errors, first),)


@dataclass
class _Recorder:
    """A user's payoff that keeps its arguments and its values."""

    function: Callable[[Array], Array]
    arguments: list[Array] = field(default_factory=list)
    values: list[Array] = field(default_factory=list)

    def __call__(self, x: Array) -> Array:
        self.values.append(_checked(self.function)(x))
        self.arguments.append(x)
        return self.values[-1]


def _fit_tails(
    process: Process,
    quantity: Payoff | Greek,
    method: Method,
    plan: PathPlan,
    errors: tuple[float, ...],
    tolerance: Tolerance,
    allowance: Allowance,
    key: int,
) -> PathPlan:
    """Survey the payoff, and add to a plan the law that samples it or the doubt that remains."""
    findings, plain = plan.findings or Findings(), replace(plan, findings=None)
    steps = first_steps(method, plan)
    halvings = _halvings(max(_survey_steps(process), findings.stable_steps) / steps)
    fine_steps = steps << halvings
    watched, recorder = _watched(quantity)
    levels = build_levels(process, watched, _bare(method), replace(plain, steps=fine_steps))
    payoffs = rare_payoffs.Payoffs(levels, allowance, streams.address(key, "survey"))
    surveyed = rare_payoffs.survey_payoffs(payoffs, _leading(process, plan, fine_steps), tolerance)
    cut_short = allowance.spent > (1 - _CUT_SHORT) * allowance.limit
    jump = _find_jump(recorder, allowance, streams.address(key, "jump")) if recorder else 0.0
    if isinstance(quantity, Greek):
        _check_continuous(jump)
    if surveyed is None:
        return plan
    found, centre = surveyed
    law = found.law if method.importance and found.law_pays() else None
    if law and method.steps == "auto":
        plan = replace(plan, steps=fine_steps)
        errors = _from_level(errors, halvings)
        findings = replace(findings, min_level=max(findings.min_level - halvings, 0))
    if not has_jumps(process):
        findings = replace(findings, tail_reach=found.reach)
    if law:
        findings = replace(findings, law=law, centre=centre)
    if found.is_heavy():
        findings = replace(
            findings,
            outliers=found.outliers(law),
            hurried=cut_short or found.reach > _THOROUGH_REACH,
        )
        if not law:
            own = replace(payoffs, levels=build_levels(process, quantity, _bare(method), plain))
            findings = rare_payoffs.with_corrections(findings, found, own, halvings + 1)
    # The derivative of a kink is a jump.
    if size := math.inf if isinstance(quantity, Greek) else jump or (levels.jump if law else 0):
        findings = replace(findings, jump=min(size, rare_payoffs.large_size(found, law)))
    return replace(plan, findings=_with_grid_bias(findings, errors, found))


def _check_continuous(jump: float | None) -> None:
    """Refuse a Greek unless the search of its payoff was made, and found no jump."""
    if jump is None:
        raise ValueError(_UNSEARCHED)
    if jump:
        raise ValueError(_JUMP_IN_GREEK.format(jump))


def _with_grid_bias(findings: Findings, errors: tuple[float, ...], found: Survey) -> Findings:
    """Add the bias that each level's hidden error in the coefficients may give this payoff."""
    scale = min(rare_payoffs.deviation(found), _TAIL_LEVERAGE * float(found.weights @ found.sizes))
    count = max(len(errors), len(findings.biases))
    biases = (scale * bias_on(errors, k) + findings.hidden_bias(k) for k in range(count))
    return replace(findings, biases=tuple(biases))


def _survey_steps(process: Process) -> float:
    variance = GBMDynamics(process).variance.max() if isinstance(process, GBM) else 0
    return max(_SURVEY_STEPS, variance * process.maturity / _SURVEY_VARIANCE)


def _with_fine_end(payoff: Payoff, method: Method, plan: PathPlan) -> PathPlan:
    """Keep a run on a path's extremes from ending on a coarse grid."""
    if not isinstance(payoff, Barrier | Lookback):
        return plan
    findings = plan.findings or Findings()
    least = _halvings(_EXTREME_STEPS / first_steps(method, plan))
    more = max(least - findings.min_level, 0)
    return replace(
        plan, findings=replace(findings, min_level=findings.min_level + more, rough_levels=more)
    )


def _bare(method: Method) -> Method:
    """Return the method without refinement, which is fitted only after the grid is chosen."""
    return replace(method, digital=None) if isinstance(method.digital, Adaptive) else method


def _watched(quantity: Payoff | Greek) -> tuple[Payoff | Greek, _Recorder | None]:
    """Return the quantity with a recorder in place of any function of the user's."""
    if isinstance(quantity, Greek):
        payoff, recorder = _watched(quantity.payoff)
        return replace(quantity, payoff=payoff), recorder  # type: ignore[arg-type]
    if (function := _users_function(quantity)) is None:
        return quantity, None
    return replace(quantity, strike=(recorder := _Recorder(function))), recorder  # type: ignore[call-arg]


def _leading(process: Process, plan: PathPlan, steps: int) -> int:
    """Return the number of a block's normals that drive a path, or its coarse features."""
    if isinstance(process, Levy):
        return 1
    noises = dynamics_of(process, plan).noises
    return 1 + noises if has_jumps(process) else min(steps * noises, LEADING_COORDINATES)


def _find_jump(recorder: _Recorder, allowance: Allowance, key: int) -> float | None:
    """Return the largest jump between the arguments that a payoff has had; None if unsearched."""
    pairs = allowance.count(_JUMP_PAIRS, roughness.BISECTIONS, share=1)
    if pairs < _LEAST_PAIRS or not recorder.arguments:
        return None
    allowance.take(pairs * roughness.BISECTIONS)
    x, values = np.concatenate(recorder.arguments), np.concatenate(recorder.values)
    usable = np.isfinite(values) & np.isfinite(x).reshape(len(x), -1).all(axis=1)
    if usable.sum() < 2:
        return 0.0
    x, values = x[usable], values[usable]
    ends = roughness.likely_pairs(values, pairs, streams.generator(key))
    return roughness.largest_jump(_checked(recorder.function), *x[ends])
