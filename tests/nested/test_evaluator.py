"""How auto calls a user's model: the cap, the batches, and its failures."""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from scipy.special import ndtri
from support import SEED, SIGMAS, Recorded, assert_agrees, problem, stop_at

import nestqmc as nq
from nestqmc.execution.workers import counting_batches

VAR, EXACT = nq.ValueAtRisk(0.99), ndtri(0.99)


def plain(s, z):
    return s + z[..., 0]


def run(loss, inner_dim=1, scenario=None, quantity=VAR, **options):
    model = problem(loss, inner_dim=inner_dim, scenario=scenario)
    return nq.estimate(model, quantity, **{"seed": SEED, "workers": 1} | options)


@pytest.mark.parametrize("budget", [256, 600, 1000, 5000])
def test_no_call_passes_the_budget_with_a_checkpoint_either(tmp_path, budget):
    options = {"max_cost": budget, "checkpoint": tmp_path / "run.json"}
    with pytest.raises(KeyboardInterrupt):
        run(plain, progress=stop_at(budget / 4), **options)
    for _ in ("resumed", "finished"):
        result = run(loss := Recorded(plain), **options)
        assert loss.evaluations <= budget
        assert 0.9 * budget < result.cost <= budget
    assert run(loss := Recorded(plain), max_cost=budget).cost == loss.evaluations


@pytest.mark.filterwarnings("ignore:not converged")
@pytest.mark.parametrize("name", ["put", "joint trigger", "ratchet", "coded table"])
@pytest.mark.parametrize("budget", [256, 2**13])
def test_a_budget_takes_at_most_six_batches(name, budget):
    case = nq.suite.case(name)
    with counting_batches() as batches:
        nq.estimate(case.problem, case.quantity, max_cost=budget, seed=SEED)
    assert len(batches) <= 6


def test_calls_are_few_and_large():
    loss = Recorded(lambda s, z: np.maximum(1.1 - np.exp(0.1 * s + 0.02 * z.sum(axis=2)), 0))
    run(loss, inner_dim=108, max_cost=25_000)
    # Five of them try the loss on a few rows. Two searches may each need a call for their far rows.
    assert len(loss.calls) <= 21


def fails_once(number):
    def loss(s, z):
        if len(counted.calls) == number:
            raise RuntimeError("the licence server timed out")
        return plain(s, z)

    counted = Recorded(loss)
    return counted


# Call 9 is the search's, and call 10 holds its rows that are far out.
@pytest.mark.parametrize("number", [9, 10, 11, 12])
def test_a_passing_failure_is_raised_with_its_inputs_and_the_run_resumes(tmp_path, number):
    options = {"max_cost": 5000, "checkpoint": tmp_path / "run.json"}
    with pytest.raises(RuntimeError, match="licence server") as caught:
        run(fails_once(number), **options)
    assert "call of loss, for s = [" in caught.value.__notes__[0]
    assert_agrees(run(plain, **options), EXACT)


@pytest.mark.parametrize(
    ("loss", "scenario", "cause"),
    [
        (lambda s, z: np.where(z[..., 0] > 3, np.nan, s), None, r"loss .*NaN.* z = \[[3-5]\."),
        (lambda s, z: np.where(s > 3, np.inf, z[..., 0]), None, r"loss .*NaN.* s = \[[3-5]\."),
        (lambda s, z: np.where(s > 3, 1e200, z[..., 0]), None, "past the limit"),
        (plain, lambda y: np.where(y > 3, np.nan, y), r"scenario .*NaN.* y = \[[3-8]\."),
    ],
)
def test_a_failure_that_is_not_far_out_is_raised(loss, scenario, cause):
    with pytest.raises(ValueError, match=cause):
        run(loss, scenario=scenario, max_cost=5000)


def look_up(s, z):
    if (np.abs(z) > 6).any():
        raise ValueError("outside the table")
    return s + 1e5 * (z[..., 0] > -ndtri(1e-5)) + z[..., 1]


@pytest.mark.filterwarnings("ignore:not converged. the model fails")
def test_an_exception_far_out_hides_no_rare_claim_and_shortens_the_reach():
    found = []
    for workers in (1, 3):
        loss = Recorded(look_up)
        with pytest.warns(RuntimeWarning, match="far out in the tails.*outside the table"):
            found.append(result := run(loss, inner_dim=2, rtol=0.01, workers=workers))
        assert loss.evaluations <= result.cost
    assert repr(found[0]) == repr(found[1])
    assert abs(result.value - EXACT - 1) < SIGMAS * result.rmse < 1
    assert result.missable_in_tail >= 1e-4
    assert "outside the table" in result.explain()


@pytest.mark.parametrize("in_scenario", [False, True])
def test_a_model_that_is_undefined_far_out_warns_and_goes_on(in_scenario):
    def scenario(y):
        return np.sqrt(1 + 0.18 * y) if in_scenario else 1 + 0.18 * y

    def loss(s, z):
        return (s if in_scenario else np.sqrt(s)) + 0.01 * z[..., 0]

    with pytest.warns(RuntimeWarning, match="far out in the tails.*NaN"):
        result = run(loss, scenario=scenario, max_cost=2**15)
    assert_agrees(result, np.sqrt(1 + 0.18 * EXACT))


@pytest.mark.filterwarnings("ignore:far out in the tails")
def test_failures_where_the_answer_is_decided_put_it_in_doubt():
    def loss(s, z):
        return np.where(s > 5.2, np.nan, plain(s, z))

    with pytest.warns(nq.ConvergenceWarning, match="fails where the answer is decided"):
        result = run(loss, quantity=nq.ExpectedShortfall(1 - 1e-7), max_cost=5000)
    assert result.status is nq.Status.DOUBTFUL


def test_a_finished_checkpoint_gives_its_stored_result_whatever_the_rules(tmp_path, monkeypatch):
    first = run(plain, rtol=0.01, checkpoint=(path := tmp_path / "run.json"))
    assert json.loads(path.read_text(), parse_constant=pytest.fail)["version"] == 3
    monkeypatch.setattr("nestqmc.jobs.proxy.Strategy", None)
    again = run(plain, rtol=0.01, checkpoint=path)
    assert repr(again) == repr(first)
    assert again.explain() == first.explain()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"loss": lambda s, z: plain(s, z) + (s > 4)}, "another problem"),
        ({"scenario": lambda y: 1.001 * y}, "another problem"),
        ({"inner_dim": 2}, "another problem"),
        ({"quantity": nq.ValueAtRisk(0.9)}, "another quantity"),
        ({"method": "mlqmc", "max_cost": 2**20}, "another method"),
        ({"seed": SEED + 1}, "another seed"),
    ],
)
def test_another_runs_store_is_refused_and_left_alone(tmp_path, change, cause):
    call = {"loss": plain, "max_cost": 2000, "checkpoint": (path := tmp_path / "run.json")}
    run(**call)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        run(**call | change)
    assert path.read_bytes() == before


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_one_ctrl_c_ends_a_run_whose_model_hangs(tmp_path):
    script = """
import signal, sys, time, nestqmc as nq
signal.signal(signal.SIGINT, signal.default_int_handler)
def loss(s, z):
    if len(s) > 16:
        print(flush=True)
        time.sleep(3600)
    return s + z[..., 0]
model = nq.NestedProblem(outer_dim=1, inner_dim=1, loss=loss)
nq.estimate(model, nq.ValueAtRisk(0.9), max_cost=1e4, workers=2, checkpoint=sys.argv[1])
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path / "run.json"], **pipes) as child:
        child.stdout.readline()
        # A signal that comes just before the model's sleep begins would not cut it short.
        time.sleep(0.3)
        child.send_signal(signal.SIGINT)
        try:
            error = child.communicate(timeout=120)[1]
        finally:
            child.kill()
    assert b"KeyboardInterrupt" in error
    assert (tmp_path / "run.json").exists()
