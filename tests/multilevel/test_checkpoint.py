import json
import math
import random
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from support import ROOT, SEED, problem

import nestqmc as nq

PUT = nq.models.single_put()
FIXTURES = ROOT / "tests" / "fixtures"
RUNS = {
    "mlmc": (nq.Probability(0.5), {"method": "mlmc", "rmse": 0.01}),
    "conditioning": (nq.Probability(0.5), {"rmse": 2e-4}),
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


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"problem": nq.models.gaussian(5.001)}, "another problem"),
        ({"quantity": nq.Expectation(np.abs)}, "another quantity"),
        ({"method": "mlmc"}, "another method"),
        ({"seed": 1}, "another seed"),
    ],
)
def test_another_runs_checkpoint_is_refused_and_left_alone(tmp_path, change, cause):
    path = tmp_path / "run.json"
    call = {
        "problem": nq.models.gaussian(),
        "quantity": nq.Expectation(np.square),
        "method": "mlqmc",
        "seed": 0,
    }
    nq.estimate(**call, rmse=0.05, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=cause):
        nq.estimate(**call | change, rmse=0.05, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: text.replace('"count": ', '"count": 1'), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2"),
        (lambda text: text.replace('"version": 1', '"version": 3'), "reads up to version 2"),
        (lambda text: "[]", "not a nestqmc checkpoint"),
    ],
)
def test_a_damaged_checkpoint_is_refused_and_left_alone(tmp_path, damage, cause):
    path = tmp_path / "run.json"
    path.write_text(text := damage((FIXTURES / "checkpoint_v1_quantile.json").read_text()))
    with pytest.raises(ValueError, match=cause):
        nq.estimate(PUT, nq.ValueAtRisk(0.99), rmse=2e-3, checkpoint=path)
    assert path.read_text() == text


def test_an_unwritable_path_is_refused_before_the_run(tmp_path):
    with pytest.raises(ValueError, match="cannot write the checkpoint"):
        nq.estimate(PUT, nq.Probability(0), rmse=1e-9, checkpoint=tmp_path / "missing" / "run.json")


def test_results_round_trip_as_strict_json(tmp_path):
    result = replace(
        nq.estimate(PUT, nq.ValueAtRisk(0.9), rmse=0.01, seed=0), bias=math.inf, std_error=math.nan
    )
    result.save(tmp_path / "result.json")
    json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)
    assert repr(nq.Result.load(tmp_path / "result.json")) == repr(result)
    with pytest.raises(ValueError, match="not a nestqmc result"):
        nq.Result.load(FIXTURES / "checkpoint_v1_quantile.json")
