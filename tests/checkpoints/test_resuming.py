import functools
import json
import math
import random
import subprocess
import sys
import time
import warnings
from dataclasses import replace

import numpy as np
import pytest
from stored_runs import EXCESS, USER
from stored_runs import RUNS as STORED
from support import SEED, Recorded, another_default_rng, problem, stop_at

import nestqmc as nq
from nestqmc.jobs.levels import PathJob
from nestqmc.jobs.nested import NestedJob

PUT = nq.models.single_put()
RUNS = {
    "mlmc": (nq.Probability(0.5), {"method": "mlmc", "rmse": 0.01}),
    "probability": (nq.Probability(0.5), {"rmse": 2e-4}),
    "VaR": (nq.ValueAtRisk(0.99), {"rmse": 2e-3}),
    "ES": (nq.ExpectedShortfall(0.9), {"rtol": 2e-3}),
}


def stop_after(blocks):
    calls = iter(range(blocks))

    def progress(spent, planned):
        if next(calls, None) is None:
            raise KeyboardInterrupt

    return progress


def counting(evaluations):
    def loss(s, z):
        evaluations.append(z.shape[0] * z.shape[1])
        return PUT.loss(s, z)

    return problem(loss, scenario=PUT.scenario)


@pytest.mark.parametrize(("quantity", "options"), RUNS.values(), ids=RUNS)
def test_ctrl_c_again_and_again_ends_with_the_same_bits(tmp_path, quantity, options):
    path, result, interruptions = tmp_path / "run.json", None, 0
    while result is None:
        try:
            # Every run has three blocks at least. Later calls take the seed from the file.
            call = {"seed": None if interruptions else SEED, "progress": stop_after(2)}
            result = nq.estimate(PUT, quantity, checkpoint=path, **call, **options)
        except KeyboardInterrupt:
            interruptions += 1
    assert interruptions
    assert repr(result) == repr(nq.estimate(PUT, quantity, seed=SEED, **options))


@pytest.mark.parametrize(("quantity", "options"), RUNS.values(), ids=RUNS)
def test_a_tighter_tolerance_reuses_the_samples(tmp_path, quantity, options):
    path, evaluations = tmp_path / "run.json", []
    loose = nq.estimate(counting([]), quantity, checkpoint=path, seed=SEED, **options)
    key = "rmse" if "rmse" in options else "rtol"
    tighter = options | {key: 0.8 * loose.rmse / (1 if key == "rmse" else loose.value)}
    tight = nq.estimate(counting(evaluations), quantity, checkpoint=path, seed=SEED, **tighter)
    assert tight.rmse < 0.8 * loose.rmse * 1.01
    assert sum(evaluations) < tight.cost - loose.levels[0].cost / 2


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_run_that_is_killed_at_random_moments_resumes_to_the_same_bits(tmp_path):
    call = (
        "nq.estimate(nq.models.single_put(), nq.ValueAtRisk(0.9), rmse=0.01, method='mlmc', seed=0"
    )
    # Saving after every block makes a kill in the middle of a write likely.
    script = f"""
import sys, nestqmc as nq
nq.checkpoints.file._SECONDS_BETWEEN_SAVES, nq.checkpoints.file._SAVING_SHARE = 0, 1e9
print(repr({call}, checkpoint=sys.argv[1], progress=lambda *_: print(flush=True))))
"""
    moments, command = random.Random(SEED), [sys.executable, "-c", script, tmp_path / "run.json"]
    for _ in range(4):
        with subprocess.Popen(command, stdout=subprocess.PIPE) as run:
            for _ in range(moments.randint(1, 8)):
                run.stdout.readline()
            time.sleep(moments.uniform(0, 0.02))
            run.kill()
        assert run.returncode == -9
    assert subprocess.check_output(command, text=True).strip() == repr(eval(call + ")"))


@pytest.mark.parametrize("name", STORED)
def test_a_stored_plan_ends_with_the_bits_of_a_run_left_alone(tmp_path, monkeypatch, name):
    problem, quantity, options = STORED[name]
    call = functools.partial(nq.estimate, problem, quantity, seed=SEED, **options)
    path, told = tmp_path / "run.json", []
    with warnings.catch_warnings(action="ignore", category=nq.ConvergenceWarning):
        alone = call(progress=lambda spent, _: told.append(spent))
        with pytest.raises(KeyboardInterrupt):
            call(checkpoint=path, progress=stop_at(sorted(set(told))[-2:][0]))
        if json.loads(path.read_text(), parse_constant=pytest.fail)["runs"]["main"].get("fit"):
            # Neither the rules that chose the plan nor NumPy's default generator may matter now.
            for job in (NestedJob, PathJob):
                monkeypatch.setattr(job, "fit", lambda *_: pytest.fail("a pilot ran"))
        monkeypatch.setattr(np.random, "default_rng", another_default_rng)
        assert repr(call(checkpoint=path)) == repr(alone)


@pytest.mark.parametrize("quantity", [nq.ValueAtRisk(0.995), nq.ExpectedShortfall(0.9), EXCESS])
def test_reopening_a_finished_run_takes_at_most_2048_evaluations(tmp_path, quantity):
    loss, path = Recorded(USER.loss), tmp_path / "run.json"
    first = nq.estimate(USER, quantity, rtol=0.01, seed=SEED, checkpoint=path)
    written = path.stat().st_mtime_ns
    again = nq.estimate(replace(USER, loss=loss), quantity, rtol=0.01, checkpoint=path)
    assert repr(again) == repr(first)
    assert 0 < loss.evaluations <= 2048
    assert path.stat().st_mtime_ns == written


@pytest.mark.parametrize(("method", "share"), [("auto", 0.2), ("mlmc", 0.6)])
def test_a_slow_model_keeps_what_it_did_within_a_pilot_or_a_block(tmp_path, method, share):
    def run(seconds, **options):
        loss = Recorded(USER.loss, seconds)
        call = {"rmse": 0.02, "method": method, "seed": SEED, "workers": 8}
        return nq.estimate(replace(USER, loss=loss), nq.Probability(2), **call, **options), loss

    alone, path = run(0)[0], tmp_path / "run.json"
    with pytest.raises(KeyboardInterrupt):
        run(4e-5, checkpoint=path, progress=stop_at(share * alone.cost))
    resumed, loss = run(0, checkpoint=path)
    assert repr(resumed) == repr(alone)
    assert loss.evaluations <= (1 - share) * alone.cost + 2048


def test_a_run_resumes_on_a_machine_that_rounds_differently(tmp_path):
    call = {"quantity": nq.ValueAtRisk(0.9), "rtol": 2e-3, "seed": SEED}
    alone, path = nq.estimate(USER, **call), tmp_path / "run.json"
    with pytest.raises(KeyboardInterrupt):
        nq.estimate(USER, **call, checkpoint=path, progress=stop_at(0.7 * alone.cost))
    loss = Recorded(lambda s, z: USER.loss(s * (1 + 2e-15), z))
    resumed = nq.estimate(replace(USER, loss=loss), **call, checkpoint=path)
    assert resumed.value == pytest.approx(alone.value, abs=alone.rmse / 100)
    assert loss.evaluations < 0.3 * alone.cost + 2048


def test_a_spent_budget_keeps_its_result_when_the_last_step_voided_its_samples(tmp_path):
    def loss(s, z):
        return np.stack([s + z[..., 0], s * s - z[..., 0]], axis=-1)

    problem = nq.NestedProblem(outer_dim=1, inner_dim=1, outputs=2, loss=loss)
    call = {"method": "mlqmc", "max_cost": 2e6, "seed": SEED, "checkpoint": tmp_path / "run.json"}
    first, again = (nq.estimate(problem, nq.ShortfallContribution(0.9, 0), **call) for _ in "12")
    assert again.converged
    assert abs(again.value - first.value) <= 4 * math.hypot(first.rmse, again.rmse) < math.inf


def test_a_budget_that_bought_nothing_does_not_bind_the_next_call(tmp_path):
    call = {"quantity": nq.ValueAtRisk(0.9), "rtol": 0.01, "seed": SEED}
    with pytest.warns(nq.ConvergenceWarning, match="max_cost"):
        nq.estimate(USER, **call, max_cost=200, checkpoint=tmp_path / "run.json")
    resumed = nq.estimate(USER, **call, checkpoint=tmp_path / "run.json")
    assert resumed.value == nq.estimate(USER, **call).value
