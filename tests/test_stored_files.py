"""Files as a release wrote or read them. Add fixtures for a new format; never remake these."""

import inspect
import json
import shutil
from dataclasses import fields, replace
from pathlib import Path
from types import SimpleNamespace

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
from support import SIGMAS, Recorded, another_default_rng

import nestqmc as nq
from nestqmc.checkpoints.file import Checkpoint
from nestqmc.cli.main import main
from nestqmc.compat.resuming import STORED_TYPES
from nestqmc.execution import pieces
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


def version_2_files():
    """Yield each checkpoint, its call, and the results of that call under release 2.0."""
    for path in sorted(FIXTURES.glob("checkpoint_v2_*")):
        name = path.stem.removeprefix("checkpoint_v2_")
        call = (RUNS | LATER_RUNS | WIDER_RUNS | BOOK_RUNS)[name]
        yield pytest.param(path, call, [FIXTURES / f"resumed_v2_{name}.json"], id=name)
    for path in sorted(set(FIXTURES.glob("auto_v2/*")) - set(FIXTURES.glob("auto_v2/*.result_*"))):
        name = path.stem.split(".")[0]
        yield pytest.param(
            path, AUTO_RUNS[name], sorted(path.parent.glob(f"{name}.result_*")), id=path.stem
        )


def reopened(path, call, **changes):
    """Return the results from a checkpoint, and the evaluations of a user's loss that they took."""
    problem, quantity, options = call
    counted = Recorded(getattr(problem, "loss", None))
    if type(problem) is nq.NestedProblem:
        problem = replace(problem, loss=counted)
    found = nq.estimate(problem, quantity, checkpoint=path, workers=1, **options | changes)
    return found if isinstance(found, list) else [found], counted.evaluations


# These hold calls that cannot serve, and those below them would have gone on to a small last round.
UNUSED = {"rows": "batch", "budget.pilot": "pilot", "refit.pilot": "pilot"}
SHORTER = "log_mean.samples", "table.samples", "time_steps.samples", "partial_sketch"
# Trying a loss, and recognising it.
CHECKS = 240 + 1536


@pytest.mark.parametrize(
    ("path", "call", "results"), [x for x in version_2_files() if x.id not in UNUSED]
)
def test_a_version_2_checkpoint_gives_its_results(tmp_path, request, path, call, results):
    copy = Path(shutil.copy(path, tmp_path))
    (found, evaluations), shorter = reopened(copy, call), request.node.callspec.id in SHORTER
    for now, then in zip(found, map(nq.Result.load, results), strict=True):
        assert now.value == pytest.approx(then.value, abs=then.std_error / (2 if shorter else 100))
        assert now.std_error == pytest.approx(then.std_error, rel=0.25 if shorter else 0.05)
        assert now.rmse == pytest.approx(then.rmse, rel=0.25 if shorter else 0.1)
        assert now.cost == pytest.approx(then.cost, rel=0.05 if shorter else 1e-3)
        assert (now.converged, now.seed) == (then.converged, then.seed)
    if path.stem.endswith("finished"):
        assert evaluations <= CHECKS
        assert copy.read_bytes() == path.read_bytes()
    again, evaluations = reopened(copy, call)
    assert repr(again) == repr(found)
    assert evaluations <= CHECKS


@pytest.mark.parametrize("name", ["budget", "list", "log_mean", "table", "time_steps", "vector"])
def test_an_interrupted_round_uses_the_calls_that_it_had_made(tmp_path, monkeypatch, name):
    path = FIXTURES / "auto_v2" / f"{name}.samples.json"
    bare = Checkpoint(Path(shutil.copy(path, tmp_path / "bare.json")))
    bare.load()
    journal = bare.run["journals"].pop("round 0")
    calls, stored, known = sum(map(len, journal.values())), iter(journal), {}
    # Calls are known by the bits of their inputs, which another processor rounds differently.
    digest = pieces._digest
    monkeypatch.setattr(
        pieces, "_digest", lambda *x: known.setdefault(own := digest(*x), next(stored, own))
    )
    bare.keep(SimpleNamespace(), lambda: bare.run)
    bare.close()
    (kept, fewer), (lost, more) = (
        reopened(x, AUTO_RUNS[name]) for x in (shutil.copy(path, tmp_path), bare.path)
    )
    assert [x.value for x in kept] == pytest.approx([x.value for x in lost], rel=1e-9)
    assert more - fewer >= calls > 0


@pytest.mark.parametrize(
    ("path", "call", "results"), [x for x in version_2_files() if x.id in UNUSED]
)
def test_old_calls_that_cannot_serve_stay_in_the_file(tmp_path, request, path, call, results):
    copy, then = Path(shutil.copy(path, tmp_path)), nq.Result.load(results[0])
    with pytest.warns(RuntimeWarning, match=f"unfinished {UNUSED[request.node.callspec.id]}"):
        ((now,), _), ((again,), evaluations) = reopened(copy, call), reopened(copy, call)
    assert now.converged
    assert abs(now.value - then.value) < SIGMAS * np.hypot(now.rmse, then.rmse)
    assert (repr(again), evaluations <= 2 * CHECKS) == (repr(now), True)
    before, after = (json.loads(x.read_text())["runs"]["main"] for x in (path, copy))
    assert after == before
    assert any("earlier release" in note for note in now.notes) == bool(before["stages"])


@pytest.mark.parametrize("name", ["budget", "vector", "time_steps", "book"])
def test_a_larger_budget_adds_to_a_version_2_run(tmp_path, name):
    path = shutil.copy(FIXTURES / "auto_v2" / f"{name}.finished.json", tmp_path)
    then = nq.Result.load(FIXTURES / "auto_v2" / f"{name}.result_0.json")
    (now, *_), _ = reopened(path, AUTO_RUNS[name], max_cost=1.5 * then.cost)
    assert 1.4 * then.cost < now.cost <= 1.5 * then.cost
    assert abs(now.value - then.value) < SIGMAS * then.rmse
    assert now.rmse < then.rmse
    assert f"earlier release's samples gave {then.value:.5g}"[:-1] in now.explain()


def test_another_problems_version_2_checkpoint_is_refused_and_left_alone(tmp_path):
    path = Path(shutil.copy(FIXTURES / "auto_v2" / "budget.samples.json", tmp_path))
    before, (problem, quantity, options) = path.read_bytes(), AUTO_RUNS["budget"]
    for cause, change in {
        "problem": {"problem": replace(problem, scenario=lambda y: 1.01 * problem.scenario(y))},
        "quantity": {"quantity": nq.ValueAtRisk(0.9)},
        "method": {"method": nq.Method(proxy=nq.Proxy())},
        "seed": {"seed": 12345},
    }.items():
        with pytest.raises(ValueError, match=f"another {cause}"):
            nq.estimate(
                **{"problem": problem, "quantity": quantity} | change, **options, checkpoint=path
            )
    assert path.read_bytes() == before


@pytest.mark.parametrize("place", ["finished", "interrupted"])
def test_a_version_3_checkpoint_gives_its_result(tmp_path, place):
    problem, quantity, options = STORE_RUN
    path = shutil.copy(FIXTURES / f"checkpoint_v3_{place}.json", tmp_path)
    found = nq.estimate(problem, quantity, checkpoint=path, **options)
    stored = nq.Result.load(FIXTURES / "result_v4.json")
    assert (found.cost, found.seed, found.status) == (stored.cost, stored.seed, stored.status)
    if place == "finished":
        found = replace(found, version=stored.version)
        assert (repr(found), found.explain()) == (repr(stored), stored.explain())
    # Its last round is read by today's rules.
    assert abs(found.value - stored.value) < stored.rmse


def test_plans_keep_the_names_that_files_hold_and_give_new_fields_a_default():
    for line in (FIXTURES.parent / "stored_fields.txt").read_text().splitlines():
        name, *stored = line.split()
        assert set(stored) <= {x.name for x in fields(STORED_TYPES[name])}
        inspect.signature(STORED_TYPES[name]).bind(**dict.fromkeys(stored))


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
