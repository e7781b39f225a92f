"""Models that take seeds or single rows, are exact, are dear to set up, or sometimes fail."""

import json
import os
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr, ndtri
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
)

import nestqmc as nq
from nestqmc.execution.workers import counting_batches
from nestqmc.nested.estimator.failures import _score

VAR, EXACT = nq.ValueAtRisk(0.95), ndtri(0.95)
MODEL = problem(lambda s, z: s[:, :1] + z[..., 0] * np.tanh(s[:, 1:] + z[..., 1] ** 2), 2, 2)


@pytest.mark.parametrize("batches", [2, 3])
def test_a_few_batches_give_honest_errors(batches):
    with counting_batches() as waits:
        results = runs(MODEL, VAR, 8, max_cost=3000, batches=batches)
    assert len(waits) == 8 * batches
    assert all(2900 < r.cost <= 3000 for r in results)
    assert_honest(results, EXACT)


def test_batches_that_are_too_few_for_a_tolerance_say_so(tmp_path):
    options = {"rmse": 3e-4, "seed": SEED, "checkpoint": tmp_path / "run.json"}
    with pytest.warns(nq.ConvergenceWarning, match="batches = 2 were too few"):
        nq.estimate(MODEL, VAR, batches=2, **options)
    assert_agrees(nq.estimate(MODEL, VAR, batches=9, **options), EXACT)


@pytest.mark.parametrize("method", ["auto", "amlqmc"])
def test_a_loss_of_one_row_gives_the_same_bits(method):
    def loss(s, z):
        assert (s.shape, z.shape) == ((2,), (2,))
        return s[0] + z[0] * z[1]

    options = {
        "method": method,
        "rmse": 0.02,
        "max_cost": 3e4 + 1e5 * (method != "auto"),
        "seed": SEED,
    }
    whole = problem(lambda s, z: s[:, :1] + z[..., 0] * z[..., 1], 2, 2)
    found = [
        nq.estimate(x, nq.Probability(1), **options)
        for x in (whole, problem(loss, 2, 2, vectorized=False))
    ]
    assert repr(found[0]) == repr(found[1])


@pytest.mark.filterwarnings("ignore:loss gave the same value")
def test_one_row_of_a_dict_has_plain_numbers():
    def loss(s, z):
        return [{True: 1, False: 0}[s["up"]] + s["both"].sum(), z[0]]

    model = problem(
        loss, 2, outputs=2, vectorized=False, scenario=lambda y: {"up": y[:, 0] > 0, "both": y}
    )
    assert_agrees(
        nq.estimate(model, nq.Expectation(lambda g: g[:, 0]), max_cost=600, seed=SEED), 0.5
    )


@pytest.mark.parametrize("method", ["auto", "mlmc"])
def test_a_seeded_loss_gets_seeds_that_any_library_takes(method):
    def loss(s, seeds):
        assert seeds.dtype.kind == "i"
        assert 1 <= seeds.min() <= seeds.max() < 2**31
        return s + np.sin(seeds)

    model = problem(loss, inner_dim=None, seeded=True)
    assert_agrees(
        nq.estimate(model, nq.Probability(1), rmse=0.01, method=method, seed=SEED), ndtr(-1)
    )


def test_a_seeded_loss_of_one_row_has_honest_errors():
    def loss(s, seed):
        assert type(seed) is int
        return s + 2 * np.random.default_rng(seed).standard_normal()

    model = problem(loss, inner_dim=None, seeded=True, vectorized=False)
    assert_honest(runs(model, VAR, 6, max_cost=3000), EXACT)


def pricer(seen):
    def loss(s, z):
        assert z.shape == (len(s), 1, 0)
        seen.extend(map(tuple, s))
        return s[:, 0] + np.sign(np.sin(9 * s[:, 1]))

    return loss


def test_an_exact_pricer_never_repeats_a_scenario():
    model = problem(pricer(seen := []), 2, 0)
    results = runs(model, nq.Probability(1), 6, max_cost=1000)
    assert len(set(seen)) == len(seen) == sum(r.cost for r in results) > 5900
    assert_honest(results, (0.5 + ndtr(-2)) / 2)


@pytest.mark.parametrize("options", [{"max_cost": 3000}, {"rtol": 1e-6}])
@pytest.mark.parametrize("count", [2, 70, 2000])
def test_an_exact_pricer_sees_each_row_of_a_table_once(count, options):
    rows = np.random.default_rng(SEED).standard_normal((count, 2))
    model = nq.NestedProblem.from_table(rows, inner_dim=0, loss=pricer(seen := []))
    result = nq.estimate(model, VAR, seed=SEED, **options)
    assert len(set(seen)) == len(seen) == result.cost <= count
    exact = np.quantile(model.loss(rows, np.empty((count, 1, 0))), 0.95, method="inverted_cdf")
    assert result.value == pytest.approx(exact, rel=1e-6)


def test_rows_of_an_exact_table_that_fail_or_are_never_seen_leave_an_error():
    rows = np.random.default_rng(SEED).standard_normal((500, 2))
    worst, shortfall = rows[:, 0].max(), nq.ExpectedShortfall(0.99)
    model = nq.NestedProblem.from_table(rows, inner_dim=0, loss=pricer([]))
    lacking = replace(model, loss=lambda s, z: np.where(s[:, 0] < worst, model.loss(s, z), np.nan))
    whole, found = (
        runs(x, shortfall, 1, max_cost=900, max_failures=0.01)[0] for x in (model, lacking)
    )
    assert whole.rmse < 1e-9 < abs(found.value - whole.value) < SIGMAS * found.rmse
    linear = nq.estimate(
        replace(model, loss=lambda s, z: s[:, 0]), shortfall, max_cost=300, seed=SEED
    )
    assert_agrees(linear, np.sort(rows[:, 0])[-5:].mean())
    assert 1e-9 < linear.rmse < 0.05


def test_dear_scenarios_count_in_the_cost_and_get_more_points():
    shapes = []

    def loss(s, z):
        shapes.append(z.shape[:2])
        return MODEL.loss(s, z)

    result = nq.estimate(replace(MODEL, loss=loss, scenario_cost=50), VAR, max_cost=4e4, seed=SEED)
    assert_agrees(result, EXACT)
    assert 38_000 < sum(n * (m + 50) for n, m in shapes) == result.cost <= 40_000
    assert sum(n * m for n, m in shapes) > 8000


def test_a_loss_that_ignores_its_normals_is_warned_of():
    fixed = problem(
        lambda s, z: s + np.random.default_rng(42).normal(size=500).mean() + 0 * z[..., 0]
    )
    with pytest.warns(RuntimeWarning, match="same value for all the inner normals"):
        nq.estimate(fixed, VAR, max_cost=500, seed=SEED)
    with warnings.catch_warnings(action="error"):
        nq.estimate(problem(lambda s, z: s + z[..., 0]), VAR, max_cost=500, seed=SEED)


def test_processes_run_a_lambda_to_the_same_bits():
    here = os.getpid()
    elsewhere = replace(MODEL, loss=lambda s, z: MODEL.loss(s, z) / (os.getpid() != here))
    found = nq.estimate(elsewhere, VAR, max_cost=600, seed=SEED, executor="processes", workers=1)
    assert repr(found) == repr(nq.estimate(MODEL, VAR, max_cost=600, seed=SEED))


def is_stray(z, share):
    return z[..., 0] * 1e5 % 1 < share


def failing(where, raises=False):
    def loss(s, z):
        if raises and where(s, z).any():
            raise RuntimeError("the licence server timed out")
        return np.where(where(s, z), np.nan, MODEL.loss(s, z))

    return replace(MODEL, loss=loss)


def test_stray_failures_are_counted_and_leave_honest_errors():
    model = failing(lambda s, z: is_stray(z, 0.01))
    results = runs(model, VAR, 8, max_cost=3000, batches=4, max_failures=0.03)
    assert_honest(results, EXACT)
    assert sum(r.converged for r in results) >= 7
    assert sum(r.failures for r in results) == pytest.approx(240, abs=SIGMAS * 240**0.5)


@pytest.mark.filterwarnings("ignore:loss gave the same value")
def test_what_stands_in_for_a_failure_does_not_bring_the_proxys_misfit_along():
    # No proxy fits a staircase, but each scenario's other values say what the failed one was.
    stairs = problem(lambda s, z: np.where(is_stray(z, 0.01), np.nan, np.floor(s) + 0 * z[..., 0]))
    results = runs(stairs, nq.ValueAtRisk(0.95), 5, max_cost=2**13, max_failures=0.05)
    assert np.median([abs(r.value - 1) for r in results]) < 1e-6


def test_a_few_failures_among_the_commoner_scenarios_are_no_cluster():
    # All 17 fall there one time in six.
    near, shares = np.arange(1000) < 900, np.arange(1000) < 17
    assert _score(shares / 2, near, np.ones(1000)) < 2


@pytest.mark.parametrize("workers", [1, 3])
def test_an_exception_fails_only_the_evaluation_behind_it(workers):
    options = {"max_cost": 3000, "max_failures": 0.02, "seed": SEED, "workers": workers}
    nan, raised = (
        nq.estimate(failing(lambda s, z: is_stray(z, 0.005), x), VAR, **options) for x in (0, 1)
    )
    assert repr(nan) == repr(raised)
    assert raised.failures
    assert "loss raised RuntimeError('the licence server timed out'), for s" in raised.explain()


def test_a_loss_of_one_row_is_never_called_again_after_it_raises():
    calls = []

    def loss(s, z):
        calls.append(1)
        return s[0] + z[0] + 0 / (not is_stray(z, 0.01))

    result = nq.estimate(
        problem(loss, vectorized=False), VAR, max_cost=2000, batches=3, max_failures=0.05, seed=SEED
    )
    assert (len(calls), bool(result.failures)) == (result.cost, True)


def test_more_failures_than_allowed_stop_the_run():
    options = {"max_cost": 3000, "max_failures": 0.01, "seed": SEED}
    with pytest.raises(ValueError, match=r"max_failures = 0\.01 .* returned NaN"):
        nq.estimate(failing(lambda s, z: is_stray(z, 0.05)), VAR, **options)
    with pytest.raises(RuntimeError, match="licence"):
        nq.estimate(failing(lambda s, z: is_stray(z, 1), raises=True), VAR, **options)


@pytest.mark.filterwarnings("ignore:far out")
@pytest.mark.parametrize(
    ("where", "doubted"),
    [
        (lambda s, z: abs(s[:, :1] - 1.7) < 0.03, True),
        (lambda s, z: z[..., 0] > 2.2, True),
        (lambda s, z: abs(s[:, 1:]) > 2.2, True),
        (lambda s, z: s[:, :1] < -2, False),
    ],
    ids=["at the quantile", "in large outcomes", "at both ends of a factor", "in the other tail"],
)
def test_failures_that_cluster_where_the_answer_is_decided_put_it_in_doubt(where, doubted):
    (result,) = runs(failing(where), VAR, 1, max_cost=8000, max_failures=0.2)
    assert (result.status is nq.Status.DOUBTFUL) == ("model fails" in result.message) == doubted


def test_a_run_with_failures_resumes(tmp_path):
    rng, options = np.random.default_rng(SEED), {"max_failures": 0.05, "batches": 4, "seed": SEED}
    model = failing(lambda s, z: rng.random(z.shape[:2]) < 0.01)
    nq.estimate(model, VAR, max_cost=2000, checkpoint=tmp_path / "run.json", **options)
    counted = replace(model, loss=Recorded(model.loss))
    result = nq.estimate(counted, VAR, max_cost=6000, checkpoint=tmp_path / "run.json", **options)
    assert counted.loss.evaluations < 5000 < result.cost


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ({}, {"batches": 3, "method": "mlmc"}, "can keep to batches"),
        ({}, {"max_failures": 0.1, "method": "mlmc"}, "can keep to max_failures"),
        ({}, {"max_failures": -1}, "a share"),
        ({}, {"executor": "process"}, "Did you mean 'processes'"),
        ({"steps": 2}, {"batches": 3}, "without steps"),
        ({"inner_dim": 0}, {"method": "mlmc"}, "make use of inner_dim=0"),
        ({"scenario_cost": 5}, {"method": "mlmc"}, "make use of scenario_cost"),
        ({"scenario_cost": -1}, {}, "not be negative"),
        ({"seeded": True}, {}, "give no inner_dim"),
        ({"seeded": True, "inner_dim": None}, {"method": "amlqmc"}, "cannot be rotated"),
        ({"seeded": True, "inner_dim": None, "steps": 2}, {}, "need inner normals"),
        ({"inner_dim": 0, "log": True}, {}, "drop log"),
    ],
)
def test_what_cannot_work_is_refused_before_any_sampling(model, options, message):
    with pytest.raises(ValueError, match=message):
        nq.estimate(never_sampled(**model), VAR, rmse=0.1, **options)


def test_a_problem_without_a_loss_points_to_campaigns():
    with pytest.raises(TypeError, match="Campaign"):
        nq.estimate(nq.NestedProblem(outer_dim=1, inner_dim=1), VAR, rmse=0.1)


def test_a_saved_result_records_its_quantity_and_the_version(tmp_path):
    result = nq.estimate(MODEL, nq.Expectation(np.square), max_cost=300, seed=SEED)
    result.save(tmp_path / "result.json")
    loaded = nq.Result.load(tmp_path / "result.json")
    assert (loaded.quantity, loaded.version) == ("Expectation(f=<ufunc 'square'>)", nq.__version__)
    assert json.loads((tmp_path / "result.json").read_text())["library"] == nq.__version__


def test_lifelib_and_quantlib_agree_with_black_and_scholes():
    rows = script_json("experiments/outside_models.py", "--max-cost", 1024, "--seed", SEED)["rows"]
    assert [abs(x["value"] - x["exact"]) < SIGMAS * x["rmse"] < x["exact"] / 5 for x in rows] == [
        True
    ] * 2
