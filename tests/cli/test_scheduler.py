import asyncio
import contextlib
import os
import socket
import subprocess
import sys
import time
from concurrent import futures
from pathlib import Path

import pytest
from distributed import KilledWorker, LocalCluster
from distributed.comm import CommClosedError

from nestqmc.cli import cluster, script_modules
from nestqmc.cli.main import main

# Turns a hang into a failure.
PATIENCE = 120
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
SCHEDULER = f"""
import asyncio, distributed

async def serve():
    async with distributed.Scheduler(port=0, dashboard=False, **{LOCAL}) as scheduler:
        print(scheduler.address, flush=True)
        while not scheduler.tasks:
            await asyncio.sleep(0.02)
        print("has tasks", flush=True)
        await scheduler.finished()

asyncio.run(serve())
"""
# Each line of input is a run. What a new process would import afresh, this one forgets.
STUDY = """
import sys
from nestqmc.cli import cluster

sys.dont_write_bytecode = True
for _ in sys.stdin:
    for name in ("model", "rates", "book", "book.legs"):
        sys.modules.pop(name, None)
    import model

    with cluster.connect(sys.argv[1]) as options:
        print(options["executor"].submit(model.figures).result(), flush=True)
"""
MODEL = """
from rates import RATE
from book.legs import SIZE

def figures():
    import late
    return RATE, SIZE, late.FEE
"""


@contextlib.contextmanager
def process(*arguments):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, *map(str, arguments)], text=True, **pipes) as child:
        try:
            yield child
        finally:
            child.kill()


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def write(folder, number):
    """Write modules whose sizes and times are the same for every digit."""
    (folder / "book").mkdir(exist_ok=True)
    for name, text in {
        "study.py": STUDY,
        "model.py": MODEL,
        "rates.py": f"RATE = {number}",
        "late.py": f"FEE = {number}",
        "book/__init__.py": "",
        "book/size.txt": str(number),
        "book/legs.py": "import pathlib\n"
        "SIZE = int(pathlib.Path(__file__).with_name('size.txt').read_text())",
    }.items():
        (folder / name).write_text(text)
        os.utime(folder / name, (1e9, 1e9))


@pytest.fixture
def empty_cluster():
    with LocalCluster(n_workers=0, threads_per_worker=1, scheduler_port=0, **LOCAL) as local:
        yield local


@pytest.fixture
def beside(tmp_path, monkeypatch):
    """Make this process a script with modules beside it."""
    write(tmp_path, 1)
    monkeypatch.setattr(sys, "argv", [str(tmp_path / "study.py")])
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


def test_each_run_gets_the_modules_as_they_are_now(empty_cluster, tmp_path):
    write(tmp_path, 1)
    with process(tmp_path / "study.py", empty_cluster.scheduler_address) as study:
        print(file=study.stdin, flush=True)
        assert "waiting for workers" in study.stderr.readline()
        empty_cluster.scale(1)
        assert study.stdout.readline() == "(1, 1, 1)\n"
        write(tmp_path, 2)
        assert study.communicate("\n", PATIENCE) == ("(2, 2, 2)\n", "")
    wait_until(lambda: not any("nestqmc" in x for x in empty_cluster.scheduler.worker_plugins))
    wait_until(lambda: "model" not in sys.modules)


def test_a_running_scripts_modules_are_not_replaced(empty_cluster, beside):
    address = empty_cluster.scheduler_address
    with cluster.connect(address):
        # The scheduler is in this process, and has put its copies first.
        sys.path.insert(0, str(beside))
        with cluster.connect(address):
            pass
        write(beside, 2)
        with pytest.raises(ValueError, match="another version"), cluster.connect(address):
            pass


def test_a_schedulers_copies_lie_where_dask_purges_them(empty_cluster, beside):
    scratch = Path(empty_cluster.scheduler.local_directory)
    with cluster.connect(empty_cluster.scheduler_address):
        assert list(scratch.glob("nestqmc-*/model.py"))
    wait_until(lambda: not list(scratch.glob("nestqmc-*")))


def test_modules_that_cannot_be_written_leave_nothing(tmp_path):
    modules = {"sound": {"sound.py": b""}, "clash": {"clash": b"", "clash/part.py": b""}}
    with pytest.raises(FileExistsError):
        script_modules._install("client", modules, str(tmp_path))
    assert not list(tmp_path.iterdir())
    assert not script_modules._copies.keys() & modules.keys()


def test_installed_libraries_and_unused_files_stay_here(beside):
    (beside / "unused.py").touch()
    (beside / "book-1.0.dist-info").mkdir()
    (beside / "book-1.0.dist-info" / "RECORD").write_text("book/__init__.py,,\n")
    assert set(script_modules._modules_beside(beside / "study.py")) == {"model", "rates", "late"}


def test_a_scheduler_that_was_never_there(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert main(["multi-asset", "--scheduler", address, "--out", str(tmp_path)]) == 2
    assert capsys.readouterr() == ("", f"nestqmc: error: no Dask scheduler answers at {address}\n")


@pytest.mark.parametrize("address", ["127.0.0.1", "pigeon://127.0.0.1:1"])
def test_a_malformed_address_makes_no_client(monkeypatch, address):
    monkeypatch.setattr("distributed.Client", None)
    with pytest.raises(ValueError, match=f"{address} is not an address"), cluster.connect(address):
        pass


def test_a_scheduler_that_is_killed(tmp_path):
    main(["example", str(tmp_path)])
    with process("-c", SCHEDULER) as scheduler:
        address = scheduler.stdout.readline().strip()
        options = [
            "--method",
            "mlmc",
            "--scheduler",
            address,
            "--checkpoint",
            tmp_path / "run.json",
        ]
        with process("-m", "nestqmc", "risk", tmp_path / "book.toml", *options) as command:
            assert "waiting for workers" in command.stderr.readline()
            assert scheduler.stdout.readline() == "has tasks\n"
            scheduler.kill()
            assert command.wait(PATIENCE) == 2
            (line,) = command.stderr.readlines()
    assert f"lost the Dask scheduler at {address}" in line
    assert "run.json keeps the samples" in line


def test_a_loss_ends_a_future_that_dask_has_abandoned(empty_cluster, monkeypatch):
    # As happens when the scheduler goes while a result is being fetched.
    monkeypatch.setattr("distributed.cfexecutor._cascade_future", lambda *futures: None)

    def run():
        with cluster.connect(empty_cluster.scheduler_address) as options:
            future = options["executor"].submit(int)
            empty_cluster.close()
            errors.append(future.exception(PATIENCE))
            options["executor"].submit(int)

    errors = []
    with pytest.raises(ConnectionError, match="lost the Dask scheduler"):
        run()
    assert errors


@pytest.mark.parametrize(
    ("error", "kind", "words"),
    [
        (KilledWorker("task", None, 3), ConnectionError, "at tcp://127.* kept dying.*; resume"),
        (futures.CancelledError(), ConnectionError, "at tcp://127.* cancelled"),
        (asyncio.CancelledError(), ConnectionError, "at tcp://127.* cancelled"),
        (CommClosedError(), ConnectionError, "lost the Dask scheduler at tcp://127"),
        (RuntimeError("the model's own"), RuntimeError, "^the model's own$"),
    ],
)
def test_errors_while_the_scheduler_lives(empty_cluster, monkeypatch, error, kind, words):
    monkeypatch.setattr(cluster, "_GRACE_SECONDS", 0)
    with (
        pytest.raises(kind, match=words),
        cluster.connect(empty_cluster.scheduler_address, "resume"),
    ):
        raise error
