import warnings
from dataclasses import replace

import budget as budget_study
import numpy as np
import pytest
from scipy.special import ndtr, ndtri
from stored_runs import STOCK, USER
from support import (
    SEED,
    SIGMAS,
    Recorded,
    assert_agrees,
    assert_honest,
    never_sampled,
    problem,
    runs,
    script_json,
    stop_at,
    suite_case,
)

import nestqmc as nq
from nestqmc.samplers import IID, Lattice, Sobol

PUT, VAR, EXACT = suite_case("put")


def seeds(count):
    return range(SEED * count, (SEED + 1) * count)


@pytest.mark.parametrize("budget", [256, 2**12])
def test_a_budget_is_spent_on_an_honest_answer(budget):
    results = [nq.estimate(PUT, VAR, max_cost=budget, seed=s, workers=1) for s in seeds(20)]
    assert all(r.converged and 0.9 * budget < r.cost <= budget for r in results)
    assert_honest(results, EXACT)
    # Uniform nesting, tuned in hindsight, is off by 10% on 1,000 evaluations.
    assert np.median([r.rmse for r in results]) < (0.05 if budget == 256 else 0.002) * EXACT


@pytest.mark.parametrize("name", budget_study.NAMES)
def test_the_budget_studys_problems(name):
    model, quantity, exact = suite_case(name)
    result = nq.estimate(model, quantity, max_cost=2**15, seed=SEED)
    assert_agrees(result, exact)
    assert "Proxy" in result.method


@pytest.mark.parametrize(("shift", "shrink"), [(2, 1), (0, 4)], ids=["biased", "too sure"])
def test_the_check_of_honesty_fails_a_wrong_estimator(shift, shrink):
    errors = ndtri((np.arange(8) + 0.5) / 8)
    right = [nq.Result(value=x, std_error=1, bias=0, converged=True, cost=1) for x in errors]
    assert_honest(right, 0)
    with pytest.raises(AssertionError):
        assert_honest([replace(x, value=x.value + shift, std_error=1 / shrink) for x in right], 0)


@pytest.mark.parametrize(
    "name", ["many crossings", "jump in g", "narrow spike", "crash in one asset"]
)
def test_a_proxy_that_misleads_leaves_no_bias(name):
    case = nq.suite.case(name)
    # On the smaller budget, one run in twenty draws no scenario in the spike.
    budget = 2**16 if name == "narrow spike" else 2**14
    results = runs(case.problem, case.quantity, 8, max_cost=budget)
    assert_honest(results, case.exact)
    # With wider error bars, a bias of half the value would pass.
    assert np.median([r.rmse for r in results]) < 0.25 * abs(case.exact)


def test_regression_is_biased_where_the_correction_is_not():
    steps, above = problem(lambda s, z: s + 3 * (s > 1) + z[..., 0]), nq.Probability(2)
    plain = nq.estimate(steps, above, method="regression", max_cost=2**16, seed=SEED)
    assert abs(plain.value - ndtr(-1)) > SIGMAS * plain.std_error
    assert plain.converged
    assert plain.bias == plain.rmse == np.inf
    assert "bias is unknown" in str(plain)
    assert_agrees(nq.estimate(steps, above, max_cost=2**16, seed=SEED), ndtr(-1))


def test_regression_is_right_on_a_polynomial():
    model, quantity, exact = suite_case("Giles and Haji-Ali")
    method = nq.Method(proxy=nq.Regression(degree=2))
    result = nq.estimate(model, quantity, method=method, max_cost=50_000, seed=SEED)
    assert abs(result.value - exact) < SIGMAS * result.std_error < exact / 5
    assert result.cost == 50_000
    with pytest.warns(nq.ConvergenceWarning, match="bias is unknown"):
        nq.estimate(model, quantity, method=method, rtol=0.5, max_cost=1000, seed=0)


@pytest.mark.parametrize("budget", [1000, 1777, 30_000])
@pytest.mark.parametrize("method", ["auto", "regression"])
def test_the_cost_is_what_the_loss_was_asked_for(method, budget):
    counted = replace(USER, loss=Recorded(USER.loss))
    result = nq.estimate(
        counted, nq.ExpectedShortfall(0.99), method=method, max_cost=budget, seed=SEED
    )
    assert result.cost == counted.loss.evaluations <= budget


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "give a tolerance .* or a budget"),
        ({"max_cost": 255}, "at least 256"),
        ({"max_cost": 1e5, "method": "mlqmc"}, "at least 1048576"),
        ({"max_cost": 1e7, "method": "ml2r"}, "give rmse or rtol"),
        ({"rtol": 0.1, "method": "regression"}, "give it max_cost"),
        ({"max_cost": 1000, "method": nq.Method(proxy=nq.Regression(3))}, "at least 3542"),
    ],
)
def test_a_request_that_buys_nothing_is_refused_before_any_sampling(options, cause):
    with pytest.raises(ValueError, match=cause):
        nq.estimate(never_sampled(outer_dim=20), VAR, **options)


@pytest.mark.parametrize(("model", "quantity"), [(PUT, VAR), (STOCK, nq.paths.European(100))])
def test_a_tolerance_out_of_reach_costs_no_accuracy(model, quantity):
    def error(**tolerance):
        runs = (nq.estimate(model, quantity, max_cost=3e4, seed=s, **tolerance) for s in seeds(7))
        return np.median([result.rmse for result in runs])

    with pytest.warns(nq.ConvergenceWarning, match="max_cost"):
        capped = error(rtol=1e-8)
    assert capped < 3 * error()


@pytest.mark.parametrize("larger", [3e4, 3e5])
@pytest.mark.parametrize("method", ["auto", "regression"])
def test_a_larger_budget_builds_on_the_checkpoint(tmp_path, method, larger):
    counted = replace(USER, loss=Recorded(USER.loss))
    options = {"method": method, "seed": SEED, "checkpoint": tmp_path / "run.json"}
    first = nq.estimate(counted, VAR, max_cost=1e4, **options)
    counted.loss.calls.clear()
    second = nq.estimate(counted, VAR, max_cost=larger, **options)
    assert 0.95 * larger < second.cost <= larger
    # The rest is the check that it is the same problem.
    assert counted.loss.evaluations <= second.cost - first.cost + 2048
    assert repr(nq.estimate(counted, VAR, max_cost=larger, **options)) == repr(second)


@pytest.mark.parametrize(
    ("model", "quantity", "options"),
    [
        (USER, VAR, {"max_cost": 4e4}),
        (USER, VAR, {"rtol": 4e-4}),
        (USER, [VAR, nq.Probability(2)], {"rtol": 5e-3}),
        (USER, VAR, {"max_cost": 3e5, "method": "regression"}),
        (STOCK, nq.paths.Lookback(), {"max_cost": 2e5}),
    ],
)
def test_neither_interruptions_nor_workers_change_a_bit(tmp_path, model, quantity, options):
    whole = nq.estimate(model, quantity, seed=SEED, workers=1, **options)
    options |= {"seed": SEED, "workers": 3, "checkpoint": tmp_path / "run.json"}
    for share in (0.1, 0.45, 0.8):
        with pytest.raises(KeyboardInterrupt):
            nq.estimate(
                model, quantity, progress=stop_at(share * np.ravel(whole)[0].cost), **options
            )
    assert repr(nq.estimate(model, quantity, **options)) == repr(whole)


def test_a_quantile_on_a_step_that_the_proxy_smooths_over():
    floors = problem(lambda s, z: np.floor(4 * s) + z[..., 0])
    # Most of the stated error is a bias of unknown sign, so it is judged as a whole.
    for result in runs(floors, nq.ValueAtRisk(0.9), 4, rmse=0.05):
        assert result.converged
        assert abs(result.value - 5) <= SIGMAS * result.rmse


def test_a_modest_tolerance_takes_few_evaluations():
    model, quantity, exact = suite_case("insurer")
    results = [nq.estimate(model, quantity, rtol=0.01, seed=s) for s in seeds(9)]
    assert np.median([result.cost for result in results]) < 3e4
    assert_honest(results, exact)


@pytest.mark.parametrize("sampler", [IID(), Lattice(tent=True)], ids=repr)
@pytest.mark.parametrize("options", [{"max_cost": 2e4}, {"rtol": 0.02}])
def test_auto_takes_the_users_samplers(sampler, options):
    method = nq.Method.preset("auto", inner=sampler, outer=sampler)
    result = nq.estimate(PUT, VAR, method=method, seed=SEED, **options)
    assert_agrees(result, EXACT)
    assert f"inner={sampler!r}, outer={sampler!r}" in result.method
    with pytest.raises(ValueError, match="chooses its own smoothing"):
        nq.Method.preset("auto", smoothing=nq.Kernel())


def test_a_proxy_composes_with_the_inner_parts_and_refuses_the_rest():
    claim = problem(lambda s, z: s + 1e4 * (z[..., 0] > -ndtri(1e-4)) + z[..., 1], inner_dim=2)
    method = nq.Method(proxy=nq.Proxy(), inner_importance=nq.InnerImportance(), outer=Sobol())
    result = nq.estimate(claim, nq.ValueAtRisk(0.9), method=method, rmse=0.05, seed=SEED)
    assert_agrees(result, 1 + ndtri(0.9))
    with pytest.raises(ValueError, match="a proxy sets its own"):
        replace(method, smoothing=nq.Kernel())
    with pytest.raises(ValueError, match="only estimate"):
        nq.level_statistics(claim, nq.Probability(0), method=method)


def test_a_budget_that_shows_no_variation_says_so():
    with pytest.warns(nq.ConvergenceWarning, match="samples were equal"):
        result = nq.estimate(problem(lambda s, z: 0 * z[..., 0]), VAR, max_cost=2000, seed=SEED)
    assert result.rmse == np.inf


@pytest.mark.parametrize(
    ("payoff", "exact"), [(nq.paths.European(100), 10.450584), (nq.paths.Lookback(), 17.216802)]
)
@pytest.mark.parametrize("budget", [1000, 1e5])
def test_paths_on_a_budget(payoff, exact, budget):
    results = [nq.estimate(STOCK, payoff, max_cost=budget, seed=s) for s in seeds(12)]
    assert all(r.converged and budget / 2 < r.cost <= budget and r.rmse < 3 for r in results)
    assert_honest(results, exact)


def test_the_experiment_runs(tmp_path):
    options = ["--problems", "insurer", "--budgets", 10, 12, "--runs", 2, "--workers", 1]
    rows = script_json("experiments/budget.py", *options, "--out", tmp_path)["rows"]
    assert [row["problem"] for row in rows] == ["insurer", "insurer", "all", "all"]
    assert rows[1]["auto"] < rows[0]["uniform"]
    assert (tmp_path / "budget.png").exists()


def test_a_payoff_that_a_hurried_survey_has_not_reached_gets_no_small_error_bar():
    three = nq.paths.GBM(initial=[100] * 3, volatility=0.3, correlation=0)
    corner = nq.paths.European(lambda x: 1.0 * (x.min(axis=1) > 190))
    exact = ndtr(-np.log(1.9) / 0.3 - 0.15) ** 3
    with warnings.catch_warnings(action="ignore", category=nq.ConvergenceWarning):
        results = [nq.estimate(three, corner, max_cost=4e4, seed=s) for s in seeds(30)]
    assert_honest(results, exact)


def test_a_pool_grows_with_the_tolerance_and_no_further():
    loose, tight = (nq.estimate(PUT, VAR, rtol=x, seed=SEED) for x in (1e-3, 1e-5))
    assert_agrees(tight, EXACT)
    assert loose.levels[0].samples < tight.levels[0].samples / 2
