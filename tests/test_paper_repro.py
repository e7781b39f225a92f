import json
import runpy

import numpy as np
import pytest
from support import ROOT, python, script_json

import nestqmc as nq

RUN = ROOT / "paper_repro" / "run.py"


def test_a_small_run_resumes_and_redraws(tmp_path):
    tiny = ["--size", "tiny", "--out", tmp_path]
    script_json(RUN, *tiny, "--only", "fig5")
    finished = (tmp_path / "fig5.json").stat().st_mtime_ns
    records = script_json(RUN, *tiny)
    assert (tmp_path / "fig5.json").stat().st_mtime_ns == finished
    assert len(records) >= 10
    assert records == json.loads((tmp_path / "claims.json").read_text())
    assert len(list(tmp_path.glob("*.png"))) == 11
    assert {"seed", "versions", "studies"} <= set(json.loads((tmp_path / "eta.json").read_text()))
    redrawn = python(RUN, "--out", tmp_path, "--plot-only", "--only", "fig8", "--format", "pdf")
    assert "sampling" not in redrawn.stderr
    assert (tmp_path / "fig8.pdf").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--only", "fig9"], "unknown figure"),
        (["--out", RUN], "cannot write"),
        (["--plot-only"], "no data"),
    ],
)
def test_refusals(tmp_path, options, cause):
    done = python(RUN, "--out", tmp_path, *options)
    assert done.returncode == 2
    assert cause in done.stderr
    assert "sampling" not in done.stderr


@pytest.mark.parametrize(
    ("betas", "verdict"),
    [((0.5, 0.5, 0.56), "reproduced"), ((0.5, 0.5, 0.7), "partly"), ((1, 1, 1), "not")],
)
def test_verdicts_follow_the_data(monkeypatch, betas, verdict):
    monkeypatch.syspath_prepend(RUN.parent)
    judge = runpy.run_path(RUN.with_name("claims.py"))["judge"]
    studies = {
        f"levels/{d}/geometric": {"mlmc": type("Rates", (), {"beta": beta, "beta_error": 0.01})}
        for d, beta in zip((4, 16, 32), betas, strict=True)
    }
    assert [record["verdict"] for record in judge(studies)] == [verdict]


def test_plots_draw_the_data_on_the_axes_given():
    from matplotlib.figure import Figure

    stats = nq.compare_methods(
        nq.models.gaussian(), nq.Probability(0), ["mlmc", "amlqmc"], levels=range(3), n=500, seed=0
    )
    first, second = Figure().subplots(1, 2)
    assert nq.plots.variance(stats, first) is first
    np.testing.assert_array_equal(first.lines[0].get_ydata(), stats["mlmc"].variance)
    assert f"β = {stats['mlmc'].beta:.2f}" in " ".join(first.get_legend_handles_labels()[1])
    nq.plots.kvf({"amlqmc": stats["amlqmc"]}, second, factors={"amlqmc": 4})
    np.testing.assert_array_equal(second.lines[0].get_ydata(), 4 * stats["amlqmc"].kvf[1:])
    assert second.get_legend_handles_labels()[1] == ["AMLQMC × 4"]
    assert second.lines[0].get_color() == first.lines[1].get_color()
