import argparse
import json

import multi_asset as script
import pytest
from support import SEED, SIGMAS, problem, script_json

import nestqmc as nq
from nestqmc.cli import common, comparison_options
from nestqmc.cli.main import main

SMALL = ["--outer", "2000", "--levels", "3", "--rmse", "0.01", "--seed", str(SEED)]


def multi_asset(*argv):
    return main(["multi-asset", *map(str, argv)])


def run_script(command, *argv):
    parser = argparse.ArgumentParser()
    comparison_options.add_multi_asset_options(parser)
    return common.execute(parser, command, list(map(str, argv)))


def saved(folder):
    return json.loads(next(folder.glob("*.json")).read_text())


def cells(text, method):
    return next(line.split() for line in text.splitlines() if line.startswith(f"{method}  "))


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [("multi_asset", ["--d", 4, "--covariance", "linear"], 0.363287), ("single_asset", [], 0.3)],
)
def test_scripts_print_json_and_save_plots(tmp_path, name, options, expected):
    data = script_json(f"experiments/{name}.py", *options, *SMALL, "--out", tmp_path)
    assert list(data["methods"]) == ["mlmc", "mlqmc", "smlqmc", "gmlqmc", "amlqmc"]
    for row in [*data["methods"].values(), data["auto"]]:
        assert abs(row["value"] - expected) < SIGMAS * row["rmse"]
    for row in data["methods"].values():
        assert min(row[key] for key in ("eta", "beta", "kvf", "cost")) > 0
        assert row["kvf"] == row["statistics"]["kvf"][-1]
    assert [row["kvf_factor"] for row in data["methods"].values()] == [1, 1, 1, 1, 4]
    assert len(list(tmp_path.glob("*.png"))) == 3
    assert saved(tmp_path)["methods"] == data["methods"]


def test_the_command_and_the_script_agree(tmp_path):
    def outputs(folder):
        data = saved(folder)
        for row in [*data["methods"].values(), data["auto"]]:
            del row["seconds"]
        return data, {plot.name: plot.read_bytes() for plot in folder.glob("*.png")}

    options = ["--d", 2, "--methods", "mlmc,amlqmc,auto", "--sampler", "tent", *SMALL, "--out"]
    assert multi_asset(*options, tmp_path / "command") == 0
    assert run_script(script.main, *options, tmp_path / "script") == 0
    assert outputs(tmp_path / "command") == outputs(tmp_path / "script")


def test_the_table_and_the_plot_scale_the_antithetic_kvf(tmp_path, capsys, monkeypatch):
    legends = {}

    def keep_legend(figure, path, **options):
        legends[path.stem.split("_")[-1]] = figure.axes[0].get_legend_handles_labels()[1]

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", keep_legend)
    options = ["--d", 2, "--methods", "qmc,ml2r,mlmc,amlqmc", "--sampler", "lattice"]
    assert multi_asset(*options, *SMALL, "--out", tmp_path) == 0
    text, rows = capsys.readouterr().out, saved(tmp_path)["methods"]
    assert cells(text, "qmc")[4] == "0.40720"
    assert cells(text, "qmc")[-4] == f"{rows['qmc']['kvf']:.2f}"
    assert cells(text, "amlqmc")[-4] == f"{4 * rows['amlqmc']['kvf']:.2f}"
    assert "amlqmc is times 4" in text
    assert legends["kvf"] == ["QMC", "ML2R", "MLMC", "AMLQMC × 4"]
    assert [rows[name]["inner_variance"]["sizes"][0] for name in ("ml2r", "mlmc")] == [1, 32]


def test_auto_alone(tmp_path, capsys):
    assert multi_asset("--d", 2, "--methods", "auto", *SMALL, "--out", tmp_path) == 0
    text = capsys.readouterr().out
    assert cells(text, "auto")[4:8] == ["0.40720", "-", "-", "-"]
    assert "times 4" not in text
    assert saved(tmp_path)["methods"] == {}


def test_the_script_takes_a_problem_with_no_known_answer(tmp_path, capsys):
    def own(args):
        noisy = problem(lambda s, z: s + z[..., 0])
        return script.compare(args, noisy, nq.Probability(1), "Mine", "mine")

    assert run_script(own, "--methods", "auto", *SMALL, "--out", tmp_path) == 0
    assert cells(capsys.readouterr().out, "auto")[4] == "-"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--d", 0], "d must"),
        (["--rmse", "nan"], "--rmse"),
        (["--methods", "fast"], "unknown method"),
        (["--levels", 16, "--sampler", "lattice"], "limit"),
        (["--workers", 0], "--workers"),
        (["--out", __file__], "cannot write"),
    ],
)
def test_bad_options(tmp_path, capsys, options, cause):
    assert multi_asset("--out", tmp_path, *options) == 2
    printed = capsys.readouterr()
    assert cause in printed.err
    assert not printed.out
