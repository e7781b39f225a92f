"""Files as a release wrote or read them. Add fixtures for a new format; never remake these."""

import inspect
import json
import shutil
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from stored_runs import (
    AUTO_RUNS,
    BOOK,
    BOOK_RUNS,
    COMMAND,
    FIXTURES,
    LATER_RUNS,
    RUNS,
    STORE_RUN,
    STUDIES,
    WIDER_RUNS,
)
from support import SIGMAS, another_default_rng

import nestqmc as nq
from nestqmc.checkpoints.records import stored_types
from nestqmc.cli.main import main
from nestqmc.models import Asset, Position
from nestqmc.multilevel import session
from nestqmc.multilevel.sums import summarise


# Each checkpoint was interrupted, and its result is that of the same call left alone.
@pytest.mark.filterwarnings("ignore:not converged. max_cost")
@pytest.mark.parametrize("name", RUNS)
def test_a_version_1_checkpoint_resumes_to_its_result(tmp_path, monkeypatch, name):
    problem, quantity, options = RUNS[name]
    # Neither today's pilot nor NumPy's default generator may play any part.
    monkeypatch.setattr("nestqmc.nested.fitting.fitter.Fitter.__init__", None)
    monkeypatch.setattr(np.random, "default_rng", another_default_rng)
    path = shutil.copy(FIXTURES / f"checkpoint_v1_{name}.json", tmp_path)
    stages, drawn = json.loads(Path(path).read_text())["runs"]["main"]["stages"].values(), []
    kept = sum(level["cost"] for stage in stages for level in stage["tallies"].values())
    monkeypatch.setattr(session, "summarise", lambda *job: drawn.append(x := summarise(*job)) or x)
    resumed = nq.estimate(problem, quantity, checkpoint=path, **options)
    assert 0 < sum(block.cost for block in drawn) <= resumed.cost - kept
    stored = nq.Result.load(FIXTURES / f"result_v1_{name}.json")
    # Another processor rounds differently, but other samples would be off by a whole error.
    assert resumed.interval() == pytest.approx(stored.interval(), abs=stored.rmse / 100)
    assert resumed.cost == pytest.approx(stored.cost, rel=1e-3)
    assert resumed.seed == stored.seed
    assert resumed.method == stored.method.replace("np.float64(4.0)", "4.0")
    # The file now holds the plan and a finished run, which need no more samples.
    drawn.clear()
    monkeypatch.setattr("nestqmc.compat.resuming.open_run", None)
    assert repr(nq.estimate(problem, quantity, checkpoint=path, **options)) == repr(resumed)
    assert not drawn


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("*_v1_*_finished.json")), ids=lambda p: p.stem
)
def test_a_finished_version_1_checkpoint_returns_its_result(tmp_path, path):
    name = path.stem.removeprefix("checkpoint_v1_").removesuffix("_finished")
    problem, quantity, options = RUNS[name]
    opened = nq.estimate(problem, quantity, checkpoint=shutil.copy(path, tmp_path), **options)
    stored = nq.Result.load(FIXTURES / f"result_v1_{name}.json")
    assert opened.interval() == pytest.approx(stored.interval(), abs=stored.rmse / 100)
    assert opened.cost == stored.cost
    assert [row.samples for row in opened.levels] == [row.samples for row in stored.levels]


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("checkpoint_v2_*")), ids=lambda p: p.stem)
def test_a_version_2_checkpoint_resumes_to_its_result(tmp_path, path):
    problem, quantity, options = (RUNS | LATER_RUNS | WIDER_RUNS | BOOK_RUNS)[
        name := path.stem.removeprefix("checkpoint_v2_")
    ]
    resumed = nq.estimate(problem, quantity, checkpoint=shutil.copy(path, tmp_path), **options)
    stored = nq.Result.load(FIXTURES / f"resumed_v2_{name}.json")
    figures = [(result.value, result.std_error, *result.interval()) for result in (resumed, stored)]
    assert figures[0] == pytest.approx(figures[1], abs=stored.std_error / 100)
    assert resumed.cost == pytest.approx(stored.cost, rel=1e-3)


@pytest.mark.parametrize(
    "path",
    sorted(set(FIXTURES.glob("auto_v2/*")) - set(FIXTURES.glob("auto_v2/*.result_*"))),
    ids=lambda p: p.stem,
)
def test_a_version_2_checkpoint_of_auto_gives_its_results(tmp_path, path):
    name, place = path.stem.split(".")
    problem, quantity, options = AUTO_RUNS[name]
    copy = Path(shutil.copy(path, tmp_path))
    found = nq.estimate(problem, quantity, checkpoint=copy, **options)
    stored = list(map(nq.Result.load, sorted(path.parent.glob(f"{name}.result_*"))))
    for now, then in zip(found if isinstance(found, list) else [found], stored, strict=True):
        assert now.interval() == pytest.approx(then.interval(), abs=then.std_error / 100)
        assert now.cost == pytest.approx(then.cost, rel=1e-3)
    # Only an interrupted run has more to sample, and so to save.
    assert (copy.read_bytes() == path.read_bytes()) == (place == "finished")


@pytest.mark.parametrize("place", ["finished", "interrupted"])
def test_a_version_3_checkpoint_gives_its_result(tmp_path, place):
    problem, quantity, options = STORE_RUN
    path = shutil.copy(FIXTURES / f"checkpoint_v3_{place}.json", tmp_path)
    found = nq.estimate(problem, quantity, checkpoint=path, **options)
    stored = nq.Result.load(FIXTURES / "result_v4.json")
    assert (found.cost, found.seed, found.status) == (stored.cost, stored.seed, stored.status)
    if place == "finished":
        assert (repr(found), found.explain()) == (repr(stored), stored.explain())
    # Its last round is read by today's rules.
    assert abs(found.value - stored.value) < stored.rmse


def test_plans_keep_the_names_that_files_hold_and_give_new_fields_a_default():
    for line in (FIXTURES.parent / "stored_fields.txt").read_text().splitlines():
        name, *stored = line.split()
        assert set(stored) <= {x.name for x in fields(stored_types()[name])}
        inspect.signature(stored_types()[name]).bind(**dict.fromkeys(stored))


def test_a_version_2_result_opens_whole(tmp_path):
    result = nq.Result.load(path := FIXTURES / "resumed_v2_proxy.json")
    result.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())
    assert result.missable_in_tail < result.missable < 1


def test_another_problems_version_1_checkpoint_is_refused_and_left_alone(tmp_path):
    path = Path(shutil.copy(FIXTURES / "checkpoint_v1_user_quantile.json", tmp_path))
    before, (problem, quantity, options) = path.read_bytes(), RUNS["user_quantile"]
    for cause, change in {
        "problem": {"problem": replace(problem, scenario=lambda y: 1.01 * problem.scenario(y))},
        "quantity": {"quantity": nq.ValueAtRisk(0.99)},
        "method": {"method": "mlmc"},
        "seed": {"seed": 1},
    }.items():
        with pytest.raises(ValueError, match=f"another {cause}"):
            nq.estimate(
                **{"problem": problem, "quantity": quantity} | change, **options, checkpoint=path
            )
    assert path.read_bytes() == before


def test_a_version_1_checkpoint_of_the_command_resumes_every_figure(tmp_path, capsys):
    path = shutil.copy(FIXTURES / "checkpoint_v1_command.json", tmp_path)
    assert main(["risk", str(BOOK), *COMMAND, "--json", "--checkpoint", str(path)]) == 0
    var, shortfall, probability = json.loads(capsys.readouterr().out)["results"]
    stored = json.loads((FIXTURES / "command_v1.json").read_text())["results"]
    for now, then in zip((var, shortfall), stored, strict=False):
        assert now["interval"] == pytest.approx(then["interval"], abs=then["rmse"] / 100)
        assert now["cost"] == then["cost"]
    # The last figure had not been begun.
    error = np.hypot(probability["rmse"], stored[2]["rmse"])
    assert abs(probability["value"] - stored[2]["value"]) < SIGMAS * error


@pytest.mark.parametrize("name", STUDIES)
def test_level_statistics_keep_their_values_for_a_seed(name):
    problem, quantity, method = STUDIES[name]
    stats = nq.level_statistics(problem, quantity, method=method, levels=range(3), n=1024, seed=0)
    # A compiled model runs in single precision.
    rounding = 1e-3 if name.startswith("calls") else 1e-6
    for key, values in json.loads((FIXTURES / "level_statistics_v1.json").read_text())[
        name
    ].items():
        np.testing.assert_allclose(getattr(stats, key), values, rtol=rounding)


def test_a_version_1_book_keeps_its_meaning():
    expected = nq.models.portfolio(
        [Asset("ACME", 100, 0.2, 0.07, 0.01), Asset("NA", 45.5, 0.35, 0.05)],
        [
            Position("stock", "ACME", 100),
            Position("forward", "NA", -20, 44.5, 0.75),
            Position("put", "ACME", -50, 95, 0.5),
            Position("digital_call", "NA", 300, 46, 0.25),
            Position("asian_call", "NA", 200, 45, 1, fixings=12),
            Position(
                "down_and_out_call", "ACME", 30, 100, 0.5, barrier=85, fixings=(0.02, 0.25, 0.5)
            ),
            Position("basket_put", ("ACME", "NA"), -40, 100, 1, weights=(0.5, 1.1)),
        ],
        correlation=0.4,
        horizon=0.04,
        rate=0.02,
        construction="pca",
    )
    rng = np.random.default_rng(0)
    y, z = rng.normal(size=(20, expected.outer_dim)), rng.normal(size=(20, 8, expected.inner_dim))
    book = nq.read_portfolio(FIXTURES / "book_v1" / "book.toml")
    np.testing.assert_allclose(
        book.loss(book.scenario(y), z), expected.loss(expected.scenario(y), z)
    )
