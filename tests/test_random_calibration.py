"""A slice of experiments/random_calibration.py. Its bounds reject at odds of 1 in 10,000."""

import pytest
from scipy import stats
from support import SEED, SIGMAS, assert_agrees, script_json

import nestqmc as nq
from nestqmc.suite.drawn import paths, scalar

FAMILIES = nq.suite.families()
QUICK = set(scalar.FAMILIES | paths.FAMILIES) - {"other laws", "long inner paths"}


def run(family, seed, max_cost, method="auto", loosen=None):
    race = nq.error_curves(family, [method], budgets=max_cost, tolerances=loosen, seeds=[seed])
    (record,) = race.runs
    assert not record["failure"]
    return record


def assert_honest(records):
    n = len(records)
    assert sum(r["wrong"] for r in records) <= stats.binom.isf(1e-4, n, 0.005)
    assert sum(r["covered"] for r in records) >= stats.binom.ppf(1e-4, n, 0.93)


def draws(count):
    """Return families and seeds: `count` of each quick family, and one of each of the others."""
    counts = {name: count if name in QUICK else 1 for name in FAMILIES}
    return [(name, n * SEED + k) for name, n in counts.items() for k in range(n)]


def test_auto_on_every_family():
    records = [run(name, seed, 2e7, loosen=3) for name, seed in draws(2)]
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
    records = [run(name, seed, 3e4) for name, seed in draws(1)]
    assert all(r["cost"] <= 3e4 for r in records)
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
    case = nq.suite.draw(family, number)
    result = nq.estimate(case.problem, case.quantity, rmse=case.rmse, seed=number + SEED)
    assert_agrees(result, case.exact)


@pytest.mark.filterwarnings("ignore::nestqmc.ConvergenceWarning")
def test_auto_sees_a_tail_just_above_an_atom_that_hides_its_direction():
    case = nq.suite.draw("atoms", 1423)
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
