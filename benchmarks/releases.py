"""Run a suite's cases on release 1.0, which is taken from the git history, and on today's code."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT, RELEASE = Path(__file__).resolve().parents[1], "4da7ab6"


@contextlib.contextmanager
def sources():
    """Give the folders that hold the package, then and now."""
    archive = subprocess.check_output(["git", "archive", RELEASE, "src"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield Path(folder, "src"), ROOT / "src"


@contextlib.contextmanager
def then_and_now(script):
    """Give two functions of a case's number and its argument. The script must call `serve`."""
    with sources() as (old, new), _server(script, old) as then, _server(script, new) as now:
        yield then, now


@contextlib.contextmanager
def _server(script, source):
    env = os.environ | {"PYTHONPATH": os.pathsep.join([str(source), str(ROOT / "experiments")])}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, script], env=env, text=True, **pipes) as process:

        def run(case, argument):
            print(case, argument, file=process.stdin, flush=True)
            return int(process.stdout.readline())

        yield run


def serve(cases):
    """Run each case that is asked for, as one unit of work."""
    for request in sys.stdin:
        case, argument = map(int, request.split())
        cases[case](argument)
        print(1, flush=True)
