import json
import os
import pickle
import signal
import sys

import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import problem, script_json

import nestqmc as nq
from nestqmc.cli.main import main


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        yield c


def test_a_large_problem_is_sent_once_and_not_in_each_task(client):
    table, sizes = np.linspace(0, 1, 2**18), []
    large = problem(lambda s, z: s + table[-1] * np.abs(z.sum(axis=2)), inner_dim=2)
    executor = client.get_executor()
    submit = executor.submit

    def weighing(*task, **options):
        sizes.append(len(pickle.dumps(task)))
        return submit(*task, **options)

    executor.submit = weighing
    call = {"quantity": nq.ValueAtRisk(0.99), "rtol": 0.01, "seed": 0}
    assert repr(nq.estimate(large, **call, executor=executor)) == repr(nq.estimate(large, **call))
    assert len(sizes) > 10
    assert sum(sizes) < table.nbytes
    # The workers let go of it afterwards.
    kept = client.run(lambda: len(sys.modules["nestqmc.execution.shipping"]._held))
    assert not any(kept.values())


def test_a_lambda_gives_the_bits_of_one_thread_even_when_a_worker_dies(client):
    # The worker that takes the dead one's place has to ask for this table.
    scale, killed = np.full(2**14, 2.0), []
    notebook = problem(lambda s, z: scale[0] * s + z[..., 0] ** 3)
    victim = next(iter(client.run(os.getpid).values()))

    def kill_once(spent, planned):
        if not killed and 1e6 < spent < 0.7 * planned:
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
            killed.append(spent)

    def run(**options):
        return repr(
            nq.estimate(notebook, nq.Probability(1), rmse=2e-3, method="mlqmc", seed=0, **options)
        )

    assert run(executor=client.get_executor(), progress=kill_once) == run(workers=1)
    assert killed


def test_errors_come_back_from_the_workers(client):
    with pytest.raises(ValueError, match="NaN or infinity on level 0"):
        nq.estimate(
            problem(lambda s, z: z[..., 0] * float("nan")),
            nq.Probability(0),
            rmse=0.01,
            method="mlmc",
            executor=client.get_executor(),
        )


def test_the_command_on_a_scheduler(client, tmp_path, capsys):
    main(["example", str(tmp_path)])
    command = ["risk", str(tmp_path / "book.toml"), "--var", "0.99", "--rtol", "0.03", "--json"]
    outputs = []
    for where in (["--workers", "1"], ["--scheduler", client.scheduler.address]):
        capsys.readouterr()
        assert main(command + where) == 0
        outputs.append(json.loads(capsys.readouterr().out))
    assert outputs[0] == outputs[1]


def test_a_race_gives_the_same_figures_on_a_scheduler(client, tmp_path):
    options = ["--problems", "tiny scale", "--runs", 2, "--out", tmp_path]
    local, remote = (
        script_json("experiments/calibration.py", *options, *where)
        for where in (["--workers", 1], ["--scheduler", client.scheduler.address])
    )
    assert local == remote
