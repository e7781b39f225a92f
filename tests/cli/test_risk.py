import json

import pytest
from support import python

import nestqmc as nq
from nestqmc.cli.main import main


@pytest.fixture
def book(tmp_path, capsys):
    assert main(["example", str(tmp_path)]) == 0
    capsys.readouterr()
    return str(tmp_path / "book.toml")


def test_json_plot_and_checkpoint(book, tmp_path):
    command = [
        "-m",
        "nestqmc",
        "risk",
        book,
        "--var",
        0.99,
        "--es",
        0.99,
        "--probability",
        50,
        "--rtol",
        0.03,
    ]
    command += ["--json", "--checkpoint", tmp_path / "run.json"]
    first = python(
        *command, "--plot", tmp_path / "loss.png", env={"DISPLAY": "", "MPLBACKEND": "TkAgg"}
    )
    assert first.returncode == 0, first.stderr
    var, es, probability = json.loads(first.stdout)["results"]
    assert var["quantity"] == "VaR 0.99"
    assert 50 < var["interval"][0] < var["value"] < es["value"]
    assert probability["converged"]
    assert (tmp_path / "loss.png").stat().st_size > 5000
    assert python(*command).stdout == first.stdout


@pytest.mark.filterwarnings("always::nestqmc.ConvergenceWarning")
def test_a_missed_tolerance_prints_the_table_and_exits_with_1(book, capsys):
    assert main(["risk", book, "--var", "0.9", "--rmse", "1e-3", "--max-cost", "2e5"]) == 1
    printed = capsys.readouterr()
    assert "max_cost" in printed.err
    assert "NO" in printed.out


def test_a_budget_alone_is_shared_by_the_figures(book, tmp_path, capsys):
    def run(*figures):
        command = ["risk", book, "--max-cost", "2e4", "--json", "--checkpoint", str(tmp_path / "c")]
        assert main([*command, *figures]) == 0
        printed = capsys.readouterr()
        assert not printed.err
        return json.loads(printed.out)["results"]

    var, es = run("--var", "0.99", "--es", "0.975")
    assert 1.8e4 < var["cost"] == es["cost"] <= 2e4
    # A figure that is added later leaves the others their samples.
    assert run("--var", "0.99", "--es", "0.975", "--probability", "50")[:2] == [var, es]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--var", "99"], "level must"),
        (["--rmse", "0"], "rmse must be positive"),
        (["--max-cost", "200"], "at least 256"),
        (["--method", "best"], "unknown method"),
        (["--plot", "loss.txt"], "plot format"),
        (["--by", "desk"], "desk"),
        (["--checkpoint", __file__], "not a nestqmc checkpoint"),
    ],
)
def test_bad_input_exits_with_2(book, capsys, options, cause):
    assert main(["risk", book, *options]) == 2
    printed = capsys.readouterr()
    assert cause in printed.err
    assert not printed.out


def test_a_missing_book_and_an_occupied_folder(book, tmp_path, capsys):
    assert main(["risk", str(tmp_path / "none.toml")]) == 2
    assert main(["example", str(tmp_path)]) == 2
    errors = capsys.readouterr().err
    assert "cannot read" in errors
    assert "already holds" in errors


def test_notes_are_printed_once_each_in_the_order_of_the_figures(book, capsys, monkeypatch):
    messages = ["f", "b", "e", "b", "a", "d", "c"]
    fields = {"value": 1, "std_error": 0, "bias": 0, "converged": True, "cost": 1, "seed": 0}
    results = [nq.Result(message=x, **fields) for x in messages]
    monkeypatch.setattr(nq, "estimate", lambda *_, **__: results)
    assert main(["risk", book, *(f"--var=0.9{k + 1}" for k in range(len(messages)))]) == 0
    assert capsys.readouterr().err.splitlines() == [f"note: {x}" for x in "fbeadc"]
