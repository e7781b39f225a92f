import argparse
import json

import pytest
from support import SEED, SIGMAS, script_json

from nestqmc.cli import common, comparison

SMALL = ["--outer", "2000", "--levels", "3", "--rmse", "0.01", "--seed", str(SEED)]


def multi_asset(*argv):
    parser = argparse.ArgumentParser()
    comparison.add_multi_asset_options(parser)
    return common.execute(parser, comparison.multi_asset, list(map(str, argv)))


@pytest.mark.parametrize(
    ("script", "options", "expected"),
    [("multi_asset", ["--d", 4, "--covariance", "linear"], 0.363287), ("single_asset", [], 0.3)],
)
def test_scripts_print_json_and_save_plots(tmp_path, script, options, expected):
    data = script_json(f"experiments/{script}.py", *options, *SMALL, "--out", tmp_path)
    assert list(data["methods"]) == ["mlmc", "mlqmc", "smlqmc", "gmlqmc", "amlqmc"]
    for row in data["methods"].values():
        assert abs(row["value"] - expected) < SIGMAS * row["rmse"]
        assert min(row[key] for key in ("eta", "beta", "kvf", "cost")) > 0
    assert len(list(tmp_path.glob("*.png"))) == 3
    assert json.loads(next(tmp_path.glob("*.json")).read_text())["methods"] == data["methods"]


def test_the_table(tmp_path, capsys):
    options = ["--d", 2, "--methods", "qmc,amlqmc", "--sampler", "lattice", "--out", tmp_path]
    assert multi_asset(*options, *SMALL) == 0
    assert capsys.readouterr().out.count("0.40720") >= 2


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
