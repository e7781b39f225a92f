"""A slice of experiments/random_calibration.py. Its bounds reject at odds of 1 in 10,000."""

import nested_families
import numpy as np
import path_families
import pytest
import wider_families
from random_calibration import FAMILIES, drawn, is_wrong, run
from scipy import stats
from support import SEED, SIGMAS, assert_agrees, script_json

import nestqmc as nq


def assert_honest(records):
    n = len(records)
    assert sum(map(is_wrong, records)) <= stats.binom.isf(1e-4, n, 0.005)
    assert sum(r["covered"] for r in records) >= stats.binom.ppf(1e-4, n, 0.93)


def draws(count):
    """Return families and seeds: `count` of each quick family, and one of each of the others."""
    quick = nested_families.FAMILIES | path_families.FAMILIES
    counts = {name: count if name in quick else 1 for name in FAMILIES}
    return [(name, n * SEED + k) for name, n in counts.items() for k in range(n)]


def test_auto_on_every_family():
    records = [run(name, seed, 2e7, loosen=3) for name, seed in draws(4)]
    assert_honest(records)
    assert sum(r["converged"] for r in records) >= stats.binom.ppf(1e-4, len(records), 0.95)


@pytest.mark.filterwarnings("ignore:GPCA found only zero gradients")
def test_presets_and_small_budgets_are_right_or_say_that_they_are_not():
    hard = ["rare claims", "credit pools", "rare scenarios", "discrete losses"]
    ways = [("mlmc", 1e6), ("amlqmc", 1e6), ("qmc", 1e6), ("auto", 3e4)]
    assert_honest(
        [
            run(name, 3 * SEED + k, cap, method, 8)
            for name in hard
            for method, cap in ways
            for k in range(3)
        ]
    )


def test_auto_on_a_budget_alone():
    records = [run(name, seed, 1e5, loosen=None) for name, seed in draws(2)]
    assert all(r["cost"] <= 1e5 for r in records)
    assert sum(r["covered"] for r in records) >= stats.binom.ppf(1e-4, len(records), 0.9)


@pytest.mark.parametrize(
    ("family", "number"),
    [
        ("separate ways", 1040),
        ("discrete losses", 1152),
        ("other laws", 1074),
        ("path indicators", 1111),
    ],
    ids=[
        "a proxy too poor to show strays",
        "atoms that a kernel would blur",
        "atoms under noise that grows with them",
        "a rare corner among idle coordinates",
    ],
)
def test_auto_is_right_on_a_problem_that_can_mislead_it(family, number):
    case = drawn(family, number)
    result = nq.estimate(case.problem, case.quantity, rmse=case.rmse, seed=number + SEED)
    assert_agrees(result, case.exact)


@pytest.mark.filterwarnings("ignore::nestqmc.ConvergenceWarning")
def test_auto_sees_a_tail_just_above_an_atom_that_hides_its_direction():
    case = drawn("atoms", 1423)
    options = {"rmse": case.rmse, "max_cost": 2e7, "seed": 1423 + SEED}
    result = nq.estimate(case.problem, case.quantity, **options)
    assert abs(result.value - case.exact) <= SIGMAS * result.rmse


def test_the_script_runs(tmp_path):
    options = ["--families", "kinks and jumps", "--runs", 2, "--max-cost", 1e6, "--out", tmp_path]
    data = script_json("experiments/random_calibration.py", *options)
    assert [(row["family"], row["runs"]) for row in data["rows"]] == [
        ("kinks and jumps", 2),
        ("all", 2),
    ]


def inner_errors(case, rng, normals=400_000):
    """Return how far plain averages of the loss are from g, as shares of what chance allows."""
    problem = case.problem
    # A central scenario, where the samples that matter are not too rare to be seen.
    s = problem.scenario(0.5 * rng.standard_normal((1, problem.outer_dim)))
    shape = (256, problem.inner_dim) if problem.steps else (problem.inner_dim,)
    m = min(max(normals // np.prod(shape), normals // 200), normals // 4)
    z = rng.standard_normal((1, m, *shape))
    x, bias = problem.loss(s, z)[0] - case.g(s)[0], 0
    if problem.steps:
        # At order ½ the bias equals the change from a grid four times as coarse; at 1, a third.
        coarse = problem.loss(s, z.reshape(1, m, 64, 4, -1).sum(axis=3) / 2)[0] - case.g(s)[0]
        bias = 1.5 * abs((x - coarse).mean(axis=0))
    x = np.expm1(x) if problem.log else x
    # The last term is Bernstein's, for skewed samples.
    allowed = SIGMAS * (x.std(axis=0) / np.sqrt(m) + abs(x).max(axis=0) / m)
    return abs(x.mean(axis=0)) / (allowed + bias + 1e-12 * abs(case.g(s)[0]))


def by_definition(quantity, g):
    """Return a quantity of equally likely values of g."""
    if isinstance(quantity, nq.Expectation):
        return quantity.f(g).mean()
    if isinstance(quantity, nq.ValueOfInformation):
        return (g.max(axis=1, keepdims=True) - g).mean(axis=0).min()
    total = g.reshape(len(g), -1).sum(axis=1)
    if isinstance(quantity, nq.Probability):
        return np.mean(total > quantity.threshold)
    first = int(quantity.level * len(g))
    tail = np.argpartition(total, first)[first:]
    if isinstance(quantity, nq.ShortfallContribution):
        return g[tail, quantity.output].mean()
    return total[tail].min() if isinstance(quantity, nq.ValueAtRisk) else total[tail].mean()


def outer_error(case, rng, size=4000, batches=40):
    """Return how far the quantity of plain samples of g is from the exact value, likewise."""
    draws = (rng.standard_normal((size, case.problem.outer_dim)) for _ in range(batches))
    g = [case.g(case.problem.scenario(y)) for y in draws]
    error = stats.sem([by_definition(case.quantity, batch) for batch in g])
    allowed = stats.t.isf(stats.norm.sf(SIGMAS), batches - 1) * error + case.rmse / 20
    return abs(by_definition(case.quantity, np.concatenate(g)) - case.exact) / allowed


@pytest.mark.parametrize("name", wider_families.FAMILIES)
def test_exact_answers_agree_with_brute_force(name):
    for k in range(3):
        rng = np.random.default_rng([SEED, k])
        case = FAMILIES[name](rng)
        assert np.all(inner_errors(case, rng) <= 1)
        assert outer_error(case, rng) <= 1
