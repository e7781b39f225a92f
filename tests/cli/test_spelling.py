import argparse
import io
import re
import sys

import pytest
from support import ROOT

from nestqmc.cli import common, spelling


def console(encoding):
    return io.TextIOWrapper(io.BytesIO(), encoding, newline="\n", write_through=True)


def run(monkeypatch, encoding, command, *argv):
    """Return what a command shows on stdout and on stderr."""
    streams = {"stdout": console(encoding), "stderr": console(encoding)}
    parser = argparse.ArgumentParser(prog="study", description="Fit η and β.")
    with monkeypatch.context() as patch:
        for name, stream in streams.items():
            patch.setattr(sys, name, stream)
        try:
            common.execute(parser, command, argv)
        except SystemExit:
            assert argv
    return [stream.buffer.getvalue().decode(encoding) for stream in streams.values()]


@pytest.mark.parametrize(
    ("encoding", "expected"),
    [
        ("utf-8", "method  η      β\nmlmc    1  1 ± 2\n"),
        ("cp1252", "method  eta   beta\nmlmc      1  1 ± 2\n"),
        ("cp437", "method  eta   beta\nmlmc      1  1 ± 2\n"),
        ("ascii", "method  eta     beta\nmlmc      1  1 +/- 2\n"),
    ],
)
def test_tables_stay_aligned(monkeypatch, encoding, expected):
    def command(args):
        print(common.table(["method", "η", "β"], [["mlmc", 1, "1 ± 2"]]))

    assert run(monkeypatch, encoding, command) == [expected, ""]


def test_help_and_errors_are_spelled(monkeypatch):
    def command(args):
        raise ValueError("σ must be ≥ 0")

    assert "Fit eta and beta." in run(monkeypatch, "cp1252", command, "--help")[0]
    assert "arguments: gamma" in run(monkeypatch, "cp1252", command, "γ")[1]
    assert run(monkeypatch, "cp1252", command)[1] == "study: error: sigma must be >= 0\n"


@pytest.mark.parametrize(
    ("encoding", "text", "expected"),
    [
        ("cp1252", "ε² and 2²⁴", "epsilon² and 2^24"),
        ("ascii", "10⁻³ log₂ Σ ½", "10^-3 log_2 Sigma 1/2"),
        ("ascii", "Lévy 株", "Levy \\u682a"),
        ("utf-8", "file\udcff", "file\\udcff"),
    ],
)
def test_spellings(encoding, text, expected):
    assert spelling.spelled(text, console(encoding)) == expected


def test_every_symbol_in_the_sources_has_a_spelling():
    folders = ("src", "experiments", "paper_repro", "benchmarks")
    text = "".join(x.read_text("utf-8") for name in folders for x in (ROOT / name).rglob("*.py"))
    for symbol in set(re.findall(r"[^\x00-\x7f]", text)):
        assert re.fullmatch(r"[^\\?]+", spelling.spelled(symbol, console("ascii"))), symbol
