import errno
import json
import math
import os
from dataclasses import replace

import pytest
from stored_runs import FIXTURES
from support import SEED

import nestqmc as nq
from nestqmc import storage
from nestqmc.checkpoints import records

PUT = nq.models.single_put()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[: len(text) // 2], "damaged"),
        (lambda text: "", "damaged"),
        (lambda text: text.replace('"count": ', '"count": 1'), "checksum"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "version 2"),
        (lambda text: text.replace('"version": 1', '"version": 4'), "reads up to version 3"),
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


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EACCES])
@pytest.mark.parametrize("failures", [1, 1000])
def test_a_failed_save_warns_and_the_run_goes_on(tmp_path, monkeypatch, code, failures):
    path, write, tries = tmp_path / "run.json", storage.write_atomically, iter(range(failures))

    def unreliable(*arguments):
        if next(tries, None) is not None:
            raise OSError(code, os.strerror(code))
        write(*arguments)

    monkeypatch.setattr(storage, "write_atomically", unreliable)
    call = {"quantity": nq.ValueAtRisk(0.9), "rtol": 0.01, "seed": SEED}
    with pytest.warns(RuntimeWarning) as caught:
        result = nq.estimate(PUT, **call, checkpoint=path)
    assert os.strerror(code) in str(caught[0].message)
    assert caught[0].filename == __file__
    assert repr(result) == repr(nq.estimate(PUT, **call))
    # It says once that saving failed, and again at the end if the file is still behind.
    assert (len(caught), path.exists()) == ((1, True) if failures == 1 else (2, False))


def test_a_plan_can_name_no_class_but_the_packages_own(tmp_path):
    with pytest.raises(KeyError):
        records.decode({"type": "os.system", "command": "true"}, {}, records.stored_types())
    with pytest.raises(TypeError, match="cannot hold"):
        records.encode(print, {})
