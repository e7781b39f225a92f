import json
import math
import os
import pickle
import shutil
import subprocess
import threading
from dataclasses import replace

import numpy as np
import pytest
from releases import COMMITS, release
from scipy.special import ndtr, ndtri
from stored_runs import FIXTURES
from support import ROOT, SEED, SIGMAS, assert_mean, never_sampled, python, script_json, suite_case

import nestqmc as nq
from nestqmc import suite
from nestqmc.suite.baselines import least_squares, plug_in

LINE = suite.Case(nq.models.gaussian(1), nq.ValueAtRisk(ndtr(2)), 2, 0.5, name="line")
UNSAMPLED = suite.Case(never_sampled(), nq.Probability(0), 0.5)


def off_by(*errors, stated=None, converged=True):
    """Return an estimator whose error is chosen by its seed."""

    def estimator(problem, quantity, budget, seed, rmse=None):
        value = 2 + errors[seed]
        if stated is None:
            return value
        return nq.Result(value=value, std_error=stated, bias=0, converged=converged, cost=budget)

    return estimator


def without_times(curves):
    return [run | {"seconds": 0} for run in curves.runs]


def test_the_suite_is_imported_only_on_use():
    code = "import sys, nestqmc as nq; assert 'nestqmc.suite' not in sys.modules; nq.suite.names()"
    assert python("-c", code).returncode == 0
    with pytest.raises(AttributeError, match="suit"):
        _ = nq.suit


def test_the_suite_is_wide_and_no_name_is_both_a_case_and_a_family():
    assert len(suite.names()) >= 30
    assert not set(suite.names()) & set(suite.families())


def test_a_drawn_scenario_is_seldom_g_itself():
    problems = [suite.draw("skewed noise", seed).problem for seed in range(40)]
    narrowed = [x for x in problems if x.scenario and x.outer_dim > 1]
    assert sum(x.scenario(np.zeros((1, x.outer_dim))).size == 1 for x in narrowed) < 12


def test_a_cases_loss_is_vetted_and_charged_as_a_users_would_be():
    problem, quantity, _ = suite_case("insurer")
    own = replace(problem, loss=lambda s, z: problem.loss(s, z))
    ours, theirs = (nq.estimate(x, quantity, max_cost=2000, seed=SEED) for x in (problem, own))
    assert (ours.value, ours.cost) == (theirs.value, theirs.cost)


def test_a_seed_draws_one_problem_and_a_case_travels_by_name():
    first = suite.draw("tables", 3)
    assert len({suite.draw("tables", seed).exact for seed in range(4, 10)} | {first.exact}) == 7
    assert len(packed := pickle.dumps(first)) < 200
    assert pickle.loads(packed).exact == first.exact
    assert pickle.loads(pickle.dumps(replace(suite.case("european"), exact=1))).exact == 1


@pytest.mark.parametrize(
    ("call", "choices"),
    [
        (lambda: suite.case("putt"), suite.names()),
        (lambda: suite.draw("atom", 0), suite.families()),
        (lambda: nq.error_curves(["putt"], budgets=1000), suite.names() + suite.families()),
        (lambda: nq.error_curves(UNSAMPLED, {"a": "mlqcm"}, budgets=1000), ["auto", "amlqmc"]),
    ],
)
def test_an_unknown_name_gets_all_the_choices(call, choices):
    with pytest.raises(ValueError, match="Did you mean") as caught:
        call()
    assert all(choice in str(caught.value) for choice in choices)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"budgets": None}, "give budgets, tolerances"),
        ({"budgets": []}, "budgets is empty"),
        ({"budgets": [1000, -1]}, "budgets must be positive"),
        ({"tolerances": [math.nan]}, "tolerances must be finite"),
        ({"seeds": 0}, "seeds must be at least 1"),
        ({"seeds": [0.5]}, "seed must be an integer"),
        ({"workers": 0}, "workers"),
        ({"executor": "dask"}, "executor"),
        ({"methods": {}}, "methods is empty"),
        ({"methods": [off_by(0)]}, "or a dict"),
        ({"methods": {"mine": 3}}, "'mine' must be a preset's name"),
        ({"methods": {"mine": lambda problem, quantity: 0}}, "budget, seed"),
        ({"methods": {"mine": suite.nested_sobol}, "tolerances": 1}, "rmse="),
        ({"cases": [never_sampled()]}, "a case must be"),
        ({"cases": [suite.Case(None, None, 0)]}, "problem must be"),
        ({"cases": [LINE, LINE]}, "two cases are named 'line'"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(change, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        nq.error_curves(**{"cases": UNSAMPLED, "budgets": [1000]} | change)


def test_the_figures_are_what_they_say():
    methods = {
        "number": off_by(0.2, -0.2, 0.2, 0.2),
        "sure": off_by(0.1, -0.1, 0.3, -0.5, stated=0.1),
        "doubtful": off_by(1, 1, 1, 1, stated=0.1, converged=False),
    }
    number, sure, doubtful = nq.error_curves(LINE, methods, budgets=10, tolerances=2, seeds=4).rows
    assert (number["rmse"], number["relative_rmse"]) == pytest.approx((0.2, 0.1))
    assert number["coverage"] is number["wrong"] is number["stated_over_achieved"] is None
    expected = {"rmse": 0.3, "ratio": 1.5, "achieved_over_asked": 0.3, "coverage": 0.5, "wrong": 1}
    expected |= {"converged": 1, "stated_over_achieved": 1 / 3, "cost": 10, "runs": 4, "failed": 0}
    assert {key: sure[key] for key in expected} == pytest.approx(expected)
    assert (doubtful["wrong"], doubtful["converged"], doubtful["coverage"]) == (0, 0, 0)


def test_totals_are_geometric_means_and_a_rough_answer_widens_the_intervals():
    rough = replace(LINE, exact=2.5, exact_error=0.3)
    curves = nq.error_curves(
        {"line": LINE, "rough": rough}, {"a": off_by(0.1, stated=0.01)}, budgets=1, seeds=1
    )
    assert [(row["wrong"], row["coverage"]) for row in curves.rows] == [(1, 0), (0, 1)]
    assert curves.totals[0]["relative_rmse"] == pytest.approx(math.sqrt(0.05 * 0.16))
    assert "rough: an RMSE is near the exact value's error" in str(curves)


def test_a_rival_that_raises_or_refuses_is_recorded_and_the_race_goes_on():
    def flaky(problem, quantity, budget, seed):
        return [2.5, math.nan, "2", {}][seed] if seed < 4 else 1 / 0

    methods = {"flaky": flaky, "amlqmc": "amlqmc", "nested": suite.nested_sobol}
    curves = nq.error_curves(LINE, methods, budgets=1024, seeds=5)
    assert [row["failed"] for row in curves.rows] == [4, 5, 0]
    assert [row["rmse"] for row in curves.rows[:2]] == [0.5, None]
    for cause in ("must be finite", "a str, not a number", "ZeroDivisionError", "is too small"):
        assert cause in str(curves)
    assert "in flaky, test_racing.py, line" in str(curves)


def test_ctrl_c_ends_a_race():
    def interrupted(*arguments):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        nq.error_curves(LINE, {"a": interrupted}, budgets=1)


def test_a_function_is_metered_and_never_sees_the_answer():
    def greedy(problem, quantity, budget, seed):
        assert problem.exact_loss is problem.threshold is None
        for _ in range(3):
            problem.loss(problem.scenario(np.zeros((10, 1))), np.zeros((10, 5, 9)))
        return 0

    case = suite.Case(nq.models.life_insurer(), nq.ValueAtRisk(0.995), 252.758739)
    curves = nq.error_curves(case, {"greedy": greedy}, budgets=100, seeds=1)
    assert [curves.rows[0][key] for key in ("failed", "cost", "batches")] == [0, 150, 3]
    assert "greedy spent up to 150.0% of its budget" in str(curves)


def test_a_preset_runs_as_it_would_alone_and_its_batches_are_its_waits():
    def own(problem, quantity, budget, seed):
        return nq.estimate(problem, quantity, max_cost=budget, seed=seed, workers=1)

    methods = {"auto": "auto", "own": own, "regression": nq.Method.preset("regression")}
    auto, wrapped, regression = nq.error_curves("put", methods, budgets=4096, seeds=[SEED]).runs
    alone = own(*suite_case("put")[:2], 4096, SEED)
    assert (auto["value"], auto["cost"]) == (alone.value, alone.cost)
    assert (wrapped["value"], wrapped["batches"]) == (auto["value"], auto["batches"])
    # After its trial of the loss, a regression draws its points in aligned powers of two.
    assert 2 <= regression["batches"] <= 1 + 12


def test_a_family_gives_each_seed_its_own_problem():
    curves = nq.error_curves("atoms", {"nested": suite.nested_sobol}, budgets=512, seeds=[3, 5])
    assert [run["exact"] for run in curves.runs] == [suite.draw("atoms", k).exact for k in (3, 5)]
    assert curves.rows[0]["rmse"] is None
    assert curves.rows[0]["relative_rmse"] > 0


def test_workers_change_no_figure_and_take_lambdas():
    told = []
    methods = {"nested": suite.nested_sobol, "process": lambda *arguments: os.getpid()}
    request = {"cases": ["coded table", "atoms"], "budgets": [512, 2048], "seeds": 2}
    alone = nq.error_curves(methods=methods, **request)
    shared = nq.error_curves(
        methods=methods, **request, workers=2, progress=lambda *x: told.append(x)
    )
    assert without_times(shared)[::2] == without_times(alone)[::2]
    assert os.getpid() not in [run["value"] for run in shared.runs]
    assert told == [(k, 16) for k in range(17)]


def test_what_cannot_reach_the_workers_is_named_as_the_cause():
    lock = threading.Lock()
    with pytest.raises(ValueError, match="run them with one worker"):
        nq.error_curves("put", {"a": lambda *_: lock.locked()}, budgets=1, seeds=1, workers=2)


def test_a_race_is_shown_saved_and_opened(tmp_path):
    methods = {"<mine>": off_by(0.1, 0.2, stated=math.inf), "amlqmc": "amlqmc"}
    curves = nq.error_curves([LINE, replace(LINE, exact=0, name="")], methods, budgets=64, seeds=2)
    assert curves.to_frame()[["case", "method"]].to_numpy().tolist()[2] == ["case 2", "<mine>"]
    assert "&lt;mine&gt;" in curves._repr_html_()
    curves.save(path := tmp_path / "race.json")
    assert json.loads(path.read_text())["rows"] == curves.rows
    assert vars(nq.ErrorCurves.load(path)) == vars(curves)
    path.write_text(path.read_text().replace('"exact"', '"other"'))
    with pytest.raises(ValueError, match="damaged"):
        nq.ErrorCurves.load(path)


def test_version_1_error_curves_open_whole():
    stored = json.loads((path := FIXTURES / "error_curves_v1.json").read_text())
    curves = nq.ErrorCurves.load(path)
    assert curves.runs == stored["runs"]
    for now, then in zip(
        curves.rows + curves.totals, stored["rows"] + stored["totals"], strict=True
    ):
        assert now == pytest.approx(then)


def test_the_plot_compares_methods_only_on_the_same_cases():
    def choosy(problem, quantity, budget, seed):
        return 2.1 if budget > 10 or quantity.level > 0.6 else None

    cases = [LINE, replace(LINE, quantity=nq.ValueAtRisk(0.5), exact=2.4, name="other")]
    curves = nq.error_curves(cases, {"a": off_by(0.2), "b": choosy}, budgets=[10, 100], seeds=1)

    def points(**options):
        ax = nq.plots.error(curves, **options)
        return [bars[0].get_xydata().astype(float) for bars in ax.containers]

    every, some = points()
    np.testing.assert_allclose(every, [[10, (0.1 / 12) ** 0.5], [100, (0.1 / 12) ** 0.5]])
    assert some[:, 0].tolist() == [100]
    np.testing.assert_allclose(points(case="line")[1], [[10, 0.1], [100, 0.1]])
    with pytest.raises(ValueError, match="line, other"):
        nq.plots.error(curves, case="put")


def test_a_discrete_laws_quantities_are_those_of_their_definitions():
    g, weights = np.array([[3, 1.0], [0, 1], [5, 5], [1, 1]]), np.array([0.2, 0.4, 0.1, 0.3])
    for quantity, expected in [
        (nq.Probability(2), 0.3),
        (nq.ValueAtRisk(0.8), 4),
        (nq.ExpectedShortfall(0.8), 7),
        (nq.ShortfallContribution(0.8, 1), 3),
        (nq.ValueOfInformation(), 0.4),
    ]:
        assert plug_in(quantity, g, weights) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("baseline", "finest"), [(suite.nested_sobol, 1), (suite.antithetic_mlqmc, 2)]
)
def test_a_baseline_is_unbiased_for_its_finest_inner_size(baseline, finest):
    rng, budget = np.random.default_rng(SEED), 2**12
    # Noise of its own gains nothing from QMC, and so has a known variance at every inner size.
    noisy = nq.NestedProblem(
        outer_dim=1, inner_dim=1, loss=lambda s, z: s + 8 * rng.standard_normal(z.shape[:2])
    )
    values = [baseline(noisy, nq.Expectation(np.square), budget, rng) for _ in range(400)]
    assert_mean(values, 1 + 64 / (16 * finest))
    assert SIGMAS * np.std(values) / math.sqrt(400) < 1


@pytest.mark.parametrize(
    ("name", "bias"),
    [
        ("put", 0.03),
        ("weighted table with flags", 0.01),
        ("Euler call", 0.25),
        ("desk contribution", 0.01),
        ("two treatments", 0.01),
    ],
)
def test_the_baselines_take_every_form_within_their_budget(name, bias):
    methods = {"nested": suite.nested_sobol, "MLQMC": suite.antithetic_mlqmc}
    runs = nq.error_curves(
        name, methods, budgets=2**16, seeds=range(20 * SEED, 20 * SEED + 20)
    ).runs
    assert all(0.9 * 2**16 < run["cost"] <= 2**16 for run in runs)
    for first in (0, 1):
        errors = np.array([run["value"] / run["exact"] - 1 for run in runs[first::2]])
        # Inner means of only 16 to 64 points leave some bias, which is largest with time steps.
        assert abs(errors.mean()) < SIGMAS * errors.std(ddof=1) / math.sqrt(20) + bias


@pytest.mark.parametrize(
    ("baseline", "scenarios"), [(suite.nested_sobol, 512), (suite.antithetic_mlqmc, 819)]
)
def test_a_baseline_is_far_better_than_independent_scenarios_would_be(baseline, scenarios):
    mean, seeds = nq.Expectation(lambda g: g), range(40 * SEED, 40 * SEED + 40)
    errors = [baseline(nq.models.gaussian(1), mean, 2**14, seed) for seed in seeds]
    # Independent scenarios on the first level would err by at least 1 / √n.
    assert np.sqrt(np.mean(np.square(errors))) < 0.4 / math.sqrt(scenarios)


def test_least_squares_is_exact_on_a_polynomial_of_its_degree():
    square = nq.NestedProblem(outer_dim=1, inner_dim=1, loss=lambda s, z: s**2 + 0 * z[..., 0])
    low, right = (least_squares(square, nq.ValueAtRisk(0.9), 2**13, SEED, degree=k) for k in (1, 2))
    assert right == pytest.approx(ndtri(0.95) ** 2, rel=1e-4)
    assert low == pytest.approx(1, abs=0.05)


def test_the_baselines_take_a_log_mean():
    logs = nq.NestedProblem(outer_dim=1, inner_dim=1, log=True, loss=lambda s, z: s + z[..., 0])
    for baseline in (suite.nested_sobol, suite.antithetic_mlqmc):
        values = [baseline(logs, nq.ValueAtRisk(0.9), 2**17, 9 * SEED + k) for k in range(9)]
        assert np.mean(values) == pytest.approx(ndtri(0.9) + 0.5, abs=0.1)


has_history = pytest.mark.skipif(
    subprocess.run(["git", "cat-file", "-e", COMMITS["2.0"]], cwd=ROOT).returncode != 0
    if shutil.which("git")
    else True,
    reason="needs the git history",
)


@has_history
def test_release_2_takes_every_kind_of_case():
    cases = ["weighted table with flags", "Euler call", "merton", "mixed decay", "greeks"]
    with release("2.0") as old:
        curves = nq.error_curves(cases, {"2.0": old}, budgets=2**16, seeds=[SEED])
        assert old.package.estimate is not nq.estimate
    assert [run["failure"] for run in curves.runs] == [None] * 5
    assert all(run["batches"] > 1 for run in curves.runs)


@has_history
def test_the_race_against_release_2_runs(tmp_path):
    options = ["--quick", "--cases", "put", "--budgets", 12, "--workers", 1, "--out", tmp_path]
    rows = script_json("benchmarks/race.py", *options)["rows"]
    assert [row["method"] for row in rows] == ["2.0", "auto", "nested", "MLQMC"]
    assert rows[0]["rmse"] < rows[2]["rmse"]
    assert nq.ErrorCurves.load(tmp_path / "race.json").rows == rows
    assert (tmp_path / "race.png").exists()
