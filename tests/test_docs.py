"""Run each page's examples in order, as a reader would."""

import contextlib
import json
import os
import re
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, python

import nestqmc as nq

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "docs" / "example.ipynb"]


def blocks(page, language):
    if page.suffix == ".ipynb" and language == "python":
        cells = json.loads(page.read_text("utf-8"))["cells"]
        return ["".join(x["source"]) for x in cells if x["cell_type"] == "code"]
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    done = python("page.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "not converged" not in done.stderr


# The README's two lines build a virtual environment; CI runs the second of them.
@pytest.mark.skipif(sys.platform == "win32", reason="needs a POSIX shell")
@pytest.mark.parametrize("page", [p for p in PAGES[1:] if blocks(p, "sh")], ids=lambda p: p.name)
def test_shell_examples(page, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    script = "\n".join(blocks(page, "sh")).replace("8786", str(port))
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with (tmp_path / "log").open("w") as log:
        options = {"stdout": log, "stderr": log, "start_new_session": True}
        shell = subprocess.Popen(["sh", "-ec", script], cwd=tmp_path, env=env, **options)
        try:
            assert shell.wait(600) == 0, (tmp_path / "log").read_text()
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("book", ["tidy.toml", "broker.toml"])
def test_the_file_examples_load(book, tmp_path):
    page = ROOT / "docs" / "files.md"
    names = ["tidy.toml", "broker.toml", "assets.csv", "corr.csv", "positions.csv"]
    names += ["export.csv", "closes.csv"]
    for name, text in zip(names, blocks(page, "toml") + blocks(page, "csv"), strict=True):
        (tmp_path / name).write_text(text, "utf-8")
    model = nq.read_portfolio(tmp_path / book)
    assert nq.estimate(model, nq.ValueAtRisk(0.9), rtol=0.05, seed=0).value > 0


@pytest.mark.parametrize(
    "page", [*PAGES, ROOT / "CONTRIBUTING.md", ROOT / "paper_repro" / "README.md"], ids=str
)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists(), target


def test_the_papers_equations_are_where_the_map_says():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    places = re.findall(r"\| `(\S+\.py)`: `(\S+)` \|", page)
    assert len(places) > 10
    for file, name in places:
        source = (ROOT / "src" / "nestqmc" / file).read_text("utf-8")
        for word in name.split("."):
            assert re.search(rf"^\s*(def |class )?{word}\b", source, re.M), (file, name)
