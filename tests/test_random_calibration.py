"""A slice of experiments/random_calibration.py. Its bounds reject at odds of 1 in 10,000."""

import pytest
from random_calibration import FAMILIES, is_wrong, run
from scipy import stats
from support import SEED, script_json


def assert_honest(records):
    n = len(records)
    assert sum(map(is_wrong, records)) <= stats.binom.isf(1e-4, n, 0.005)
    assert sum(r["covered"] for r in records) >= stats.binom.ppf(1e-4, n, 0.93)


def test_auto_on_every_family():
    records = [run(name, 4 * SEED + k, 2e7, loosen=3) for name in FAMILIES for k in range(4)]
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
    records = [run(name, 2 * SEED + k, 1e5, loosen=None) for name in FAMILIES for k in range(2)]
    assert all(r["cost"] <= 1e5 for r in records)
    assert sum(r["covered"] for r in records) >= stats.binom.ppf(1e-4, len(records), 0.9)


def test_the_script_runs(tmp_path):
    options = ["--families", "kinks and jumps", "--runs", 2, "--max-cost", 1e6, "--out", tmp_path]
    data = script_json("experiments/random_calibration.py", *options)
    assert [(row["family"], row["runs"]) for row in data["rows"]] == [
        ("kinks and jumps", 2),
        ("all", 2),
    ]
