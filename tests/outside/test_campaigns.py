"""A campaign gives what `estimate` gives, however its values reach it."""

import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.special import ndtri
from stored_runs import CAMPAIGN, FIXTURES
from support import SEED, assert_agrees, problem

import nestqmc as nq

VAR = nq.ValueAtRisk(0.95)
MODEL = problem(lambda s, z: s[:, :1] + z[..., 0] * np.tanh(s[:, 1:] + z[..., 1] ** 2), 2, 2)
OPTIONS = {"max_cost": 1500, "batches": 3, "seed": SEED}


def campaign(model=MODEL, quantity=VAR, **options):
    return nq.Campaign(replace(model, loss=None), quantity, **OPTIONS | options)


def values(request, model=MODEL):
    inner = request.normals if request.seeds is None else request.seeds
    return model.loss(request.scenarios, inner[:, None])[:, 0]


def finished(run, model=MODEL):
    while (request := run.ask()) is not None:
        run.tell(request.ids, values(request, model))
    return run.results()


@pytest.fixture(scope="module")
def expected():
    return nq.estimate(MODEL, VAR, **OPTIONS)


KINDS = {
    "plain": (MODEL, [VAR, nq.Probability(1)]),
    "vector": (
        problem(lambda s, z: s[:, None] + z, 2, 2, outputs=2),
        nq.ShortfallContribution(0.9, 1),
    ),
    "summed": (problem(lambda s, z: s[:, None] + z**2, 2, 2, outputs=2), VAR),
    "log mean": (problem(lambda s, z: s + z[..., 0] / 2, log=True), VAR),
    "seeded": (problem(lambda s, seeds: s + np.sin(seeds), inner_dim=None, seeded=True), VAR),
    "exact": (problem(lambda s, z: np.sinh(s), inner_dim=0), VAR),
    "dict": (
        problem(lambda s, z: s["a"] + z[..., 0], scenario=lambda y: {"a": y, "b": y > 0}),
        VAR,
    ),
    "table": (
        nq.NestedProblem.from_table(
            np.arange(900.0), inner_dim=1, loss=lambda s, z: s + 9 * z[..., 0] ** 3
        ),
        VAR,
    ),
}


@pytest.mark.filterwarnings("ignore::nestqmc.ConvergenceWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_it_gives_the_result_of_estimate_in_so_many_batches(kind):
    (model, quantity), sizes = KINDS[kind], []
    run = campaign(model, quantity)
    while (request := run.ask()) is not None:
        sizes.append(len(request))
        run.tell(request.ids, values(request, model))
    found = run.results()
    assert repr(found) == repr(nq.estimate(model, quantity, **OPTIONS, max_failures=0.01))
    assert (len(sizes), sum(sizes)) == (3, np.ravel(found)[0].cost)


def test_values_may_come_in_any_order_in_parts_twice_and_from_new_processes(tmp_path, expected):
    path, rng = tmp_path / "run.json", np.random.default_rng(SEED)
    while (request := campaign(checkpoint=path).ask()) is not None:
        first, rest = np.split(rng.permutation(len(request)), [len(request) // 3])
        campaign(checkpoint=path, seed=None).tell(request.ids[first], values(request)[first])
        left = campaign(checkpoint=path).ask()
        assert sorted(left.ids) == sorted(request.ids[rest])
        campaign(checkpoint=path).tell(np.r_[left.ids, left.ids], np.tile(values(left), 2))
        campaign(checkpoint=path).tell(request.ids[first], values(request)[first])
    assert repr(campaign(checkpoint=path).results()) == repr(expected)


def test_those_who_tell_at_once_lose_nothing(tmp_path):
    request = (run := campaign(checkpoint=tmp_path / "run.json")).ask()

    def tell(rows):
        campaign(checkpoint=tmp_path / "run.json").tell(request.ids[rows], values(request)[rows])

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(tell, np.array_split(np.arange(len(request)), 8)))
    assert not np.isin(run.ask().ids, request.ids).any()


def test_what_is_refused_changes_nothing(tmp_path):
    request = (run := campaign(checkpoint=(path := tmp_path / "run.json"))).ask()
    ids, x = request.ids, values(request)
    run.tell(ids[:5], x[:5])
    before, others = path.read_bytes(), campaign(seed=SEED + 1).ask()
    for message, arguments in {
        "never asked for the ids 7": (np.r_[ids[5:], 7], np.r_[x[5:], 0]),
        "another campaign's": (others.ids, values(others)),
        f"{ids[4]} has two values": (ids[4:], x[4:] + 1e-6),
        f"{ids[9]} has two values": (ids[[9, 9]], [1, 2]),
        "must have shape": (ids, x[1:]),
        "whole numbers": (ids + 0.5, x),
        "no values": ([], []),
        "real number": (ids[:1], ["high"]),
    }.items():
        with pytest.raises(ValueError, match=message):
            run.tell(*arguments)
    with pytest.raises(ValueError, match=f"awaits {len(ids) - 5} values"):
        run.results()
    assert (path.read_bytes(), len(run.ask())) == (before, len(ids) - 5)


def test_another_campaigns_checkpoint_is_refused_and_left_alone(tmp_path):
    campaign(checkpoint=(path := tmp_path / "run.json")).ask()
    before = path.read_bytes()
    for message, change in {
        "another problem": {"model": replace(MODEL, scenario=lambda y: 1.01 * y)},
        "to another problem": {"model": replace(MODEL, scenario=lambda y: np.minimum(y, 3))},
        "belongs to another problem": {"model": replace(MODEL, scenario=lambda y: {"a": y})},
        "another quantity": {"quantity": nq.ValueAtRisk(0.9)},
        "another seed": {"seed": SEED + 1},
        "another budget": {"max_cost": 2000},
    }.items():
        with pytest.raises(ValueError, match=message):
            campaign(checkpoint=path, **change)
    with pytest.raises(ValueError, match="not a nestqmc checkpoint"):
        nq.estimate(MODEL, VAR, checkpoint=path, **OPTIONS)
    assert path.read_bytes() == before
    path.write_bytes(before.replace(b'"done": 0', b'"done": 1'))
    with pytest.raises(ValueError, match="damaged"):
        campaign(checkpoint=path)


def test_a_finished_campaign_builds_on_its_values(tmp_path):
    first = finished(campaign(checkpoint=tmp_path / "run.json"))
    more = campaign(checkpoint=tmp_path / "run.json", max_cost=6000)
    assert len(more.ask()) < 4500
    assert (second := finished(more)).cost > 5800
    assert second.rmse < first.rmse


def test_a_few_missing_values_count_as_failures_until_they_come(expected):
    run, late = campaign(), []
    while (request := run.ask()) is not None:
        run.tell(request.ids[2:], values(request)[2:])
        late.append((request.ids[:2], values(request)[:2]))
    before = run.results()
    assert before.failures == 6
    assert_agrees(before, ndtri(0.95))
    for part in late:
        run.tell(*part)
    after = run.results()
    assert (after.failures, after.cost) == (0, before.cost)
    assert after.value != before.value


def test_values_that_are_late_for_the_last_batch_give_the_same_result(expected):
    run = campaign()
    for number in range(3):
        request = run.ask()
        run.tell(request.ids[number // 2 :], values(request)[number // 2 :])
    assert run.results().failures == 1
    run.tell(request.ids[0], values(request)[0])
    assert repr(run.results()) == repr(expected)


def test_too_many_failures_stop_it_until_they_are_mended(expected):
    request = (run := campaign()).ask()
    run.tell(request.ids, np.where(request.ids % 4, values(request), np.nan))
    with pytest.raises(ValueError, match=r"max_failures = 0\.01"):
        run.ask()
    assert run.failed_ids().tolist() == request.ids[request.ids % 4 == 0].tolist()
    run.tell(request.ids, values(request))
    assert repr(finished(run)) == repr(expected)


def test_a_wrong_value_can_be_replaced(expected):
    request = (run := campaign()).ask()
    run.tell(request.ids[0], 12)
    run.tell(request.ids, values(request), replace=True)
    assert repr(finished(run)) == repr(expected)


def test_labels_decide_which_value_is_whose():
    model, quantity = KINDS["vector"]
    run, scalar = campaign(model, quantity), campaign()
    while (request := run.ask()) is not None:
        frame = pd.DataFrame(values(request, model), pd.Index(request.ids, name="id"), ["a", "b"])
        run.tell(frame[:9])
        with pytest.raises(ValueError, match="earlier values stood under a, b"):
            run.tell(frame.rename(columns={"a": "seconds"}))
        run.tell(frame[["b", "a"]])
    request = scalar.ask()
    scalar.tell(request.ids, series := pd.Series(values(request), request.ids)[::-1])
    scalar.tell(series)
    scalar.tell(request.ids, values(request))
    with pytest.raises(ValueError, match="same index"):
        scalar.tell(pd.Series(request.ids), pd.Series(values(request))[::-1])


def test_a_failed_save_is_raised_and_forgotten(tmp_path, monkeypatch):
    request = (run := campaign(checkpoint=tmp_path / "run.json")).ask()
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", lambda _: (_ for _ in ()).throw(OSError(28, "No space")))
        with pytest.raises(OSError, match="No space"):
            run.tell(request.ids[:9], values(request)[:9])
    assert len(run.ask()) == len(request)


KILLED = """
import sys
import numpy as np
import nestqmc as nq

problem = nq.NestedProblem(outer_dim=2, inner_dim=2)
options = dict(max_cost=1500, batches=3, seed={}, checkpoint=sys.argv[1])
run = nq.Campaign(problem, nq.ValueAtRisk(0.95), **options)
while (request := run.ask()) is not None:
    s, z = request.scenarios[:40], request.normals[:40]
    run.tell(request.ids[:40], s[:, 0] + z[:, 0] * np.tanh(s[:, 1] + z[:, 1] ** 2))
    print(*request.ids[:40], flush=True)
"""


def test_a_campaign_that_is_killed_keeps_all_that_it_was_told(tmp_path):
    path, rng = tmp_path / "run.json", np.random.default_rng(SEED)
    for lines in (3, 9):
        command = [sys.executable, "-c", KILLED.format(SEED), path]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
            told = "".join(child.stdout.readline() for _ in range(lines))
            time.sleep(rng.uniform(0, 0.02))
            child.kill()
        assert not np.isin(campaign(checkpoint=path).ask().ids, np.array(told.split(), int)).any()
    assert_agrees(finished(campaign(checkpoint=path)), ndtri(0.95))


def test_a_request_is_written_under_the_users_names_with_every_digit(tmp_path):
    rows = pd.DataFrame({"rate, 10y": np.linspace(0, 1, 300) / 3, "id": np.arange(300.0)})
    request = campaign(nq.NestedProblem.from_table(rows, seeded=True)).ask()
    request.to_csv(tmp_path / "request.csv")
    read = pd.read_csv(tmp_path / "request.csv", float_precision="round_trip")
    pd.testing.assert_frame_equal(read, request.to_frame(), check_exact=True)
    assert list(read) == ["id", "scenario_id", "rate, 10y", "scenario id", "seed"]
    assert (read["rate, 10y"] == request.scenarios[:, 0]).all()


SPELLINGS = {
    "plain": "id,value\n{0},1234.5\n{1},-0.25\n{2},NaN\n{3},\n",
    "no header": "{0},1234.5\n{1},-0.25\n{2},nan",
    "savetxt": "{0:.18e} 1.2345e+03\n{1:.18e} -2.5e-01\n{2:.18e} nan\n",
    "German": "\ufeffsep=;\r\nID;Wert\r\n{0};1.234,5\r\n{1};-0,25\r\n{2};#NV\r\n;\r\n",
    "formatted": 'Night run\n\nId,PV\n"{0:,}","$1,234.50"\n"{1:,}",(0.25)\n"{2:,}",#DIV/0!\n',
    "the request's columns": ",id,s0,z1,pv\n0,{0},1,1,1234.5\n1,{1},1,1,-.25\n2,{2},1,1,NA\n",
    "more columns": "seconds\tLoss\tid\n9\t1234.5\t{0}\n9\t-0.25\t{1}\n9\tinf\t{2}\n",
    "joined, from Fortran": "id,x\n{0},1.2345D+03\nid,x\n{1},-2.5D-01\n{2},*****\n",
}


def assert_took_three(run, ids):
    assert sorted(set(ids) - set(run.ask().ids)) == list(ids[:3])
    run.tell(ids[:3], [1234.5, -0.25, 7])
    for k in (0, 1):
        with pytest.raises(ValueError, match="two values"):
            run.tell(ids[k], 0)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_file_of_values_is_read_however_it_is_spelled(tmp_path, spelling):
    ids = (run := campaign()).ask().ids
    (path := tmp_path / "values.csv").write_bytes(SPELLINGS[spelling].format(*ids).encode())
    run.tell(path)
    assert_took_three(run, ids)


def test_a_workbook_and_a_data_frame_are_read(tmp_path):
    ids, book = campaign().ask().ids, openpyxl.Workbook()
    for row in [
        ("id", "a", "b"),
        *zip(ids.tolist(), (1, 2, 3), (1234.5, -0.25, "#N/A"), strict=False),
    ]:
        book.active.append(row)
    book.save(tmp_path / "values.xlsx")
    for table in (
        tmp_path / "values.xlsx",
        pd.read_excel(tmp_path / "values.xlsx", index_col="id"),
    ):
        (run := campaign()).ask()
        with pytest.raises(ValueError, match="a, b; name them with column="):
            run.tell(table)
        run.tell(table, column="b")
        assert_took_three(run, ids)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,value\n{0:.5E},1\n", "row 2: the id .* has been rounded"),
        ("id;value\n{0};1,234\n", "row 2: .* is ambiguous"),
        ("id,value\n{0},1,5\n", "row 2: there are 3 cells"),
        ("id,value\n{0},1\nTotal,1\n", "row 3: .* is not an id"),
        ("id,value\n{0},high\n", "row 2: .* is not a number"),
        ("id,value\n{0},#####\n", "widen the column"),
        ("id,s0,z0\n{0},1,2\n", "none beyond the request's"),
        ("{0},1,2\n", "without a header"),
        ("value\n1\n", "no header row"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(tmp_path, text, message):
    request = (run := campaign()).ask()
    (path := tmp_path / "values.csv").write_text(text.format(*request.ids))
    with pytest.raises(ValueError, match=message):
        run.tell(path)
    assert len(run.ask()) == len(request)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"batches": 1}, "at least 2"),
        ({"max_cost": 100}, "too small"),
        ({"max_cost": None}, "give a tolerance"),
        ({"max_failures": 1}, "a share"),
        ({"method": "mlmc"}, "many batches"),
        ({"model": replace(MODEL, steps=4)}, "without steps"),
        ({"checkpoint": "no such folder/run.json"}, "cannot write"),
    ],
)
def test_bad_arguments_are_refused_at_once(change, message):
    with pytest.raises(ValueError, match=message):
        campaign(**change)


def test_a_version_1_campaign_goes_on(tmp_path):
    model, quantity, options = CAMPAIGN
    path = shutil.copy(FIXTURES / "campaign_v1.json", tmp_path)
    run = nq.Campaign(model, quantity, checkpoint=path, **options)
    request, asked = run.ask(), pd.read_csv(FIXTURES / "campaign_v1.request.csv")
    pd.testing.assert_frame_equal(request.to_frame(), asked[100:].reset_index(drop=True), rtol=1e-5)
    found, stored = finished(run, model), nq.Result.load(FIXTURES / "campaign_v1.result.json")
    assert (found.cost, found.failures) == (stored.cost, 1)
    assert abs(found.value - stored.value) < stored.rmse
