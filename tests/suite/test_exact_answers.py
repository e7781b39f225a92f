"""Check the suite by brute force: the loss against the exact g, and that against the answer."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri
from support import SEED, SIGMAS, assert_mean

import nestqmc as nq
from nestqmc import suite
from nestqmc.nested.problem import scenarios, unpacked
from nestqmc.suite.baselines import loss_of
from nestqmc.suite.drawn import indexed, paths
from nestqmc.suite.fixed.paths import CASES as PATH_CASES

NESTED = [name for name in suite.names() if name not in PATH_CASES]
FAMILIES = [name for name in suite.families() if name not in paths.FAMILIES | indexed.FAMILIES]
# Their inner outcomes are so rare that a plain average would meet none.
RARE_INSIDE = "rare claims", "credit pools"


def exact_g(case, y):
    tiles = np.array_split(y, 1 + len(y) // 2048)
    return np.concatenate([case.exact_loss(unpacked(scenarios(case.problem, x))) for x in tiles])


def total(g):
    return g.reshape(len(g), -1).sum(axis=1)


def allowance(x):
    """Return how far chance may move a mean. The last term is Bernstein's, for skewed samples."""
    return SIGMAS * (x.std(axis=0) / np.sqrt(len(x)) + abs(x - x.mean(axis=0)).max(axis=0) / len(x))


def inner_error(case, y, rng, normals):
    """Return how far a plain average of the loss is from g, as a share of what chance allows."""
    problem, (g,) = case.problem, exact_g(case, y[None])
    s = unpacked(scenarios(problem, y[None]))
    shape = (256, problem.inner_dim) if problem.steps else (problem.inner_dim,)
    z = rng.standard_normal((1, m := max(normals // np.prod(shape), 4000), *shape))
    x, bias = problem.loss(s, z)[0] - g, 0
    if problem.steps:
        # At order ½ the bias equals the change from a grid four times as coarse; at 1, a third.
        coarse = problem.loss(s, z.reshape(1, m, 64, 4, -1).sum(axis=3) / 2)[0] - g
        bias = 1.5 * abs((x - coarse).mean(axis=0))
    x = np.expm1(x) if problem.log else x
    # All m samples may miss a rare outcome, whose size is taken to be the range of g.
    others = exact_g(case, rng.standard_normal((200, len(y))))
    slack = 1e-12 * abs(g) + SIGMAS**2 * np.ptp(others, axis=0) / m
    return np.max(abs(x.mean(axis=0)) / (allowance(x) + bias + slack + 1e-300))


def weighted_g(case, rng, n):
    """Return g and its weights, on normals that are doubled along the direction that g follows."""
    y = rng.standard_normal((4096, case.problem.outer_dim))
    direction = (stats.rankdata(total(exact_g(case, y))) - 2048.5) @ y + 1e-9
    direction /= np.linalg.norm(direction)
    y = rng.standard_normal((n, len(direction)))
    t = y @ direction
    return exact_g(case, y + np.outer(t, direction)), 2 * np.exp(-1.5 * t * t)


def value_on(quantity, g, weights):
    """Return a quantity of weighted points. A quantile is averaged over a band of levels."""
    if isinstance(quantity, nq.Derived):
        return quantity.f(*(value_on(x, g, weights) for x in quantity.quantities))
    if not isinstance(quantity, nq.ValueAtRisk):
        return unbiased_samples(quantity, g, weights).mean()
    loss, tail = loss_of(quantity, g), 1 - quantity.level
    above = weights[order := np.argsort(-loss)].cumsum() / len(g)
    return (
        np.diff(above.clip(0.95 * tail, 1.05 * tail), prepend=0.95 * tail) @ loss[order] / tail * 10
    )


def unbiased_samples(quantity, g, weights):
    """Return samples whose mean is the quantity, and whose variance is its estimate's."""
    if isinstance(quantity, nq.Derived):
        # Batch means, around the value on the whole sample, which has less bias.
        each = np.array([value_on(quantity, g[k::32], weights[k::32]) for k in range(32)])
        return each - each.mean() + value_on(quantity, g, weights)
    if isinstance(quantity, nq.Expectation):
        centre = np.median(values := quantity.f(g))
        return centre + weights * (values - centre)
    if isinstance(quantity, nq.ValueOfInformation):
        regrets = weights[:, None] * (g.max(axis=1, keepdims=True) - g)
        return regrets[:, regrets.mean(axis=0).argmin()]
    loss = loss_of(quantity, g)
    if isinstance(quantity, nq.Probability):
        return weights * (loss > quantity.threshold)
    order, tail = np.argsort(-loss), 1 - quantity.level
    rank = np.searchsorted(weights[order].cumsum(), tail * len(g))
    if isinstance(quantity, nq.ShortfallContribution):
        part = g[:, quantity.output]
        edge = part[order[rank - 100 : rank + 100]].mean()
    else:
        part, edge = loss, loss[order[rank]]
    return edge + weights * (loss > loss[order[rank]]) * (part - edge) / tail


def agrees(case, g, weights):
    slack = SIGMAS * case.exact_error + 1e-14 * abs(case.exact)
    if not isinstance(case.quantity, nq.ValueAtRisk):
        samples = unbiased_samples(case.quantity, g, weights) - case.exact
        return abs(samples.mean()) <= allowance(samples) + slack
    # The level must lie within the jump of the distribution function there, on the thinner side.
    level, loss = case.quantity.level, loss_of(case.quantity, g)
    tail, excess = min(level, 1 - level), np.sign(level - 0.5) * (loss - case.exact)
    beyond, reached = weights * (excess > slack), weights * (excess >= -slack)
    return beyond.mean() - allowance(beyond) <= tail <= reached.mean() + allowance(reached)


def sample_size(case, normals):
    return int(np.clip(normals // case.problem.outer_dim, 2**15, 2**18))


@pytest.mark.parametrize("name", NESTED)
def test_a_fixed_answer_is_that_of_its_g(name):
    case = suite.case(name)
    n = 2**13 if name.startswith("blood") else sample_size(case, 2**21)
    # This tail is a rare sphere, which doubling one direction does not bring nearer.
    n = 2**20 if name == "telescope optics" else n
    g, weights = weighted_g(case, np.random.default_rng(SEED), n)
    assert agrees(case, g, weights)
    assert case.source
    assert case.exact_error < case.rmse / 20
    assert not hasattr(case.problem, "exact_loss")
    # The check has the power to tell a wrong answer.
    off = 0.4 * abs(case.exact) if name != "huge offset, ES" else 30 * case.rmse
    assert not any(agrees(replace(case, exact=case.exact + x), g, weights) for x in (-off, 2 * off))


@pytest.mark.parametrize("name", NESTED)
def test_a_fixed_g_is_the_mean_of_its_loss(name):
    case, rng = suite.case(name), np.random.default_rng(SEED)
    y = rng.standard_normal((1000, case.problem.outer_dim))
    if case.problem.log:
        # A narrow posterior is met only in a central scenario, and by many points.
        assert (
            inner_error(case, y[0] / 2, rng, 3_000_000 if name == "blood samples" else 10**6) <= 1
        )
        return
    for row in np.argsort(total(exact_g(case, y)))[[500, 990]]:
        assert inner_error(case, y[row], rng, 400_000) <= 1


@pytest.mark.parametrize("family", FAMILIES)
def test_a_drawn_answer_agrees_with_brute_force(family):
    for seed in range(3 * SEED, 3 * SEED + 3):
        case, rng = suite.draw(family, seed), np.random.default_rng(seed)
        assert agrees(case, *weighted_g(case, rng, sample_size(case, 2**19)))
        central = rng.standard_normal(case.problem.outer_dim) / 2
        assert family in RARE_INSIDE or inner_error(case, central, rng, 400_000) <= 1


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("put", 1.22053405, 1e-8),
        ("put, ES", 1.29879126, 1e-8),
        ("put, probability", 0.30000015, 1e-8),
        ("32 calls", 0.383893, 1e-5),
        ("Giles and Haji-Ali", 0.08047772, 1e-8),
        ("Giles and Haji-Ali, ES", 0.11604513, 1e-8),
        ("put-on-call", 0.73590753, 1e-8),
        ("insurer", 252.758739, 1e-6),
        ("barrier stocks", 0.1, 2e-4),
        ("two treatments", 247.9, 0.05),
        ("information gain", 4.4574, 1e-4),
        ("blood samples", 10.738, 1e-3),
        ("cross gammas", 7.7556, 1e-4),
        ("inflated claims", 0.005874, 1e-6),
        ("t copula pool", 15.8958, 1e-4),
    ],
)
def test_answers_agree_with_values_that_were_found_apart(name, value, error):
    assert suite.case(name).exact == pytest.approx(value, abs=error)


def test_laplace_inversion_agrees_with_a_convolution():
    # No claim matters past the quantile, and the damping keeps the sums from wrapping round.
    step, x = 2e-3, 2e-3 * np.arange(2**18)
    damping = np.exp(-x / 25)
    masses = np.diff(pareto_stop_loss(x, step), 2) / step
    below = (np.fft.irfft(np.fft.rfft(masses * damping) ** 100) / damping)[:60_000].cumsum()
    shortfalls = x[1:60_001] + (50 - x[1:60_001] + step * below.cumsum()) / 0.01
    assert suite.case("Pareto sum").exact == pytest.approx(shortfalls.min(), rel=1e-6)


def pareto_stop_loss(x, step):
    """Return a Pareto claim's stop-loss transform, whose second differences keep its mean."""
    x = np.r_[-step, x, x[-1] + step]
    return np.where(x < 0, 0.5 - x, 0.5 / (1 + x) ** 2)


def test_the_ratchets_tail_has_two_sides():
    case = suite.case("ratchet")
    fall, rise = exact_g(case, np.array([[ndtri(0.01)], [3.5]]))
    assert fall == pytest.approx(28.777, abs=0.004)
    assert fall + 0.1 < case.exact < rise


def stock_paths(rng, n, steps=1):
    moves = 0.03 / steps + 0.2 * rng.standard_normal((n, steps)) / np.sqrt(steps)
    return 100 * np.exp(np.c_[np.zeros(n), moves.cumsum(axis=1)])


def path_payoffs(name, rng, n=10**6):
    """Return discounted payoffs from each process's exact law."""
    discount, z = np.exp(-0.05), rng.standard_normal(n)
    if name == "asian":
        mean = np.trapezoid(stock_paths(rng, n // 10, 64), dx=1 / 64)
        return discount * np.maximum(mean - 100, 0)
    if name == "merton":
        jumps, compensator = rng.poisson(0.025, n), 0.025 * np.expm1(-0.9 + 0.45**2 / 2)
        logs = -0.9 * jumps + np.sqrt(0.075**2 + 0.45**2 * jumps) * z - 0.075**2 / 2 - compensator
        return 100 * np.maximum(np.exp(logs) - np.exp(-0.0125), 0)
    if name == "variance-gamma":
        clock, drift = rng.gamma(5, 0.2, n), 5 * np.log(1 - 0.2 * (-0.14 + 0.12**2 / 2))
        logs = drift - 0.14 * clock + 0.12 * np.sqrt(clock) * z
        return np.maximum(100 * np.exp(logs) - 90 * np.exp(-0.1), 0)
    if name == "nig":
        clock, root = rng.wald(1, 1 / 1.2819, n), np.sqrt(1 - 1.2819 * (0.1836**2 - 0.2626))
        logs = (root - 1) / 1.2819 - 0.1313 * clock + 0.1836 * np.sqrt(clock) * z
        return 100 * np.maximum(np.exp(logs) - discount, 0)
    final = stock_paths(rng, n)[:, 1]
    if name.startswith("basket"):
        sigma, z = np.linspace(0.25, 0.45, 5), z[:, None] / 2 + 0.75**0.5 * rng.normal(size=(n, 5))
        final = 100 * np.exp(0.05 - sigma**2 / 2 + sigma * z).mean(axis=1)
    # The least value of the Brownian bridge to the final price.
    rise = np.log(final / 100)
    lowest = 100 * np.exp((rise - np.sqrt(rise**2 + 0.08 * rng.exponential(size=n))) / 2)
    call = np.maximum(final - 100, 0)
    others = {"lookback": final - lowest, "barrier": call * (lowest > 85)}
    return discount * (final > 100 if name.endswith("digital") else others.get(name, call))


@pytest.mark.parametrize("name", [name for name in PATH_CASES if name != "bermudan"])
def test_a_paths_price_is_that_of_exact_sampling(name):
    assert_mean(path_payoffs(name, np.random.default_rng(SEED)), suite.case(name).exact)


def test_the_bermudan_price_is_that_of_backward_induction():
    x, step = np.linspace(-2.5, 2.5, 501, retstep=True)
    move = step * stats.norm.pdf(x - x[:, None], -0.07 / 3, 0.2 / np.sqrt(3))
    exercised = np.maximum(100 * np.expm1(np.maximum.outer(x, x)), 0)
    value = exercised
    for _ in range(9):
        value = np.maximum(exercised, np.exp(-0.05 / 3) * move @ value @ move.T)
    # The grid's own error is 0.002.
    assert value[250, 250] == pytest.approx(suite.case("bermudan").exact, abs=0.005)
