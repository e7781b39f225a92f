import pickle
import signal
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl
from support import problem, python

import nestqmc as nq
from nestqmc.execution import vetting
from nestqmc.execution.cores import available_cores
from nestqmc.samplers import Sobol

CALLS = nq.models.call_portfolio(8)
LOSS = nq.Probability(CALLS.threshold)


@pytest.mark.parametrize("method", ["mlmc", "amlqmc", nq.Method(outer=Sobol())], ids=str)
def test_the_bits_do_not_depend_on_the_workers(method):
    def run(**options):
        return repr(nq.estimate(CALLS, LOSS, rmse=0.003, method=method, seed=0, **options))

    with ThreadPoolExecutor(2) as pool:
        assert run(workers=1) == run(workers=2) == run(workers=5) == run(executor=pool)


@pytest.mark.parametrize("n", [5, 7 * 2**14 - 3])
def test_uneven_splits_keep_every_sample_once(n):
    seen = []

    def scenario(y):
        seen.append(y[:, 0] + 1j * y[:, 1])
        return y[:, :1]

    counted = problem(lambda s, z: s + z[..., 0], outer_dim=2, scenario=scenario)
    stats = nq.level_statistics(counted, LOSS, levels=[0, 1], n=n, seed=0, workers=2)
    assert stats.n == n
    # The functions are first tried on a few rows of their own.
    sampled = np.concatenate(seen)[-2 * n :]
    assert (
        len(np.unique(sampled)) == 2 * n == len(np.unique(np.concatenate(seen))) - 2 * vetting.ROWS
    )


def test_one_worker_means_one_thread():
    before, seen = threadpoolctl.threadpool_info(), set()

    def loss(s, z):
        blas = [
            p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"
        ]
        seen.add((threading.get_ident(), max(blas, default=1)))
        return s + z[..., 0]

    nq.level_statistics(problem(loss), LOSS, levels=[0, 1], n=100, seed=0, workers=1)
    assert seen == {(threading.get_ident(), 1)}
    assert threadpoolctl.threadpool_info()[: len(before)] == before


def test_memory_does_not_grow_with_the_samples():
    def peak(level, n):
        tracemalloc.start()
        nq.level_statistics(CALLS, LOSS, levels=[level], n=n, seed=0, workers=1)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(14, 2)
    base = peak(0, 20_000)
    assert peak(0, 200_000) < 1.2 * base
    assert peak(14, 4) < 1.2 * base


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_a_run_inside_a_block():
    # A block of this loss would take ten minutes.
    script = """
import signal, time, nestqmc as nq
signal.signal(signal.SIGINT, signal.default_int_handler)
def loss(s, z):
    print(flush=True)
    time.sleep(0.5)
    return s + z[..., 0]
slow = nq.NestedProblem(outer_dim=1, inner_dim=1, loss=loss)
nq.level_statistics(slow, nq.Probability(0), levels=[19], n=100, workers=2)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as run:
        run.stdout.readline()
        run.send_signal(signal.SIGINT)
        try:
            later, error = run.communicate(timeout=120)
        finally:
            run.kill()
    assert b"KeyboardInterrupt" in error
    assert len(later) < 20


def test_heavy_libraries_are_imported_only_when_used():
    script = """
import sys, nestqmc as nq
nq.estimate(nq.models.single_put(), nq.Probability(0.5), rmse=0.01)
print([name for name in ("qmcpy", "matplotlib") if name in sys.modules])
"""
    assert python("-c", script).stdout.strip() == "[]"


def test_tasks_in_flight_are_bounded_and_return_small_summaries():
    submitted, taken, sizes = [0], [0], []

    class Counting(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            submitted[0] += len(arguments[1])
            future = super().submit(function, *arguments)
            sizes.append(len(pickle.dumps(future.result())) / len(arguments[1]))
            return future

    def progress(spent, planned):
        taken[0] += 1
        assert taken[0] > 1 or submitted[0] <= 16

    with Counting(1) as pool:
        nq.level_statistics(
            CALLS, LOSS, levels=[0], n=800_000, seed=0, executor=pool, workers=1, progress=progress
        )
    assert taken[0] == submitted[0] > 32
    assert max(sizes) < 2000


def test_blas_is_restored_after_runs_that_overlap():
    def blas():
        return [
            p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"
        ]

    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def run(started, until):
        def progress(*_):
            started.set()
            until.wait(60)
            during.update(blas())

        nq.estimate(CALLS, LOSS, rmse=0.05, seed=0, workers=1, progress=progress)

    before, during = blas(), set()
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(run, first_in, second_in)
        first_in.wait(60)
        second = pool.submit(run, second_in, first_out)
        first.result()
        first_out.set()
        second.result()
        assert (during, blas()) == ({1}, before)
        with threadpoolctl.threadpool_limits(1):
            assert set(blas()) == {1}


@pytest.mark.parametrize(
    ("group", "files", "quota"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 64),
        ("0::/a/b", {"a/cpu.max": "50000 100000", "a/b/cpu.max": "800000 100000"}, 1),
        ("3:cpu,cpuacct:/pod", {"cpu,cpuacct/cpu.cfs_quota_us": "400000"}, 4),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1"}, 64),
        ("nonsense", {"cpu.max": ""}, 64),
    ],
)
def test_the_default_workers_heed_a_containers_quota(tmp_path, monkeypatch, group, files, quota):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64), raising=False)
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(group)
    for name, text in files.items():
        (path := tmp_path / "sys/fs/cgroup" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        path.with_name("cpu.cfs_period_us").write_text("100000")
    assert available_cores(tmp_path) == quota
