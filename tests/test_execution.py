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
    assert len(np.unique(sampled)) == 2 * n == len(np.unique(np.concatenate(seen))) - 32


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


def test_progress(capsys):
    calls = []
    result = nq.estimate(CALLS, LOSS, rmse=0.01, seed=0, progress=lambda *x: calls.append(x))
    assert calls[-1][0] == result.cost
    assert all(spent <= planned for spent, planned in calls)
    nq.estimate(CALLS, LOSS, rmse=0.01, seed=0)
    assert capsys.readouterr() == ("", "")
    nq.estimate(CALLS, LOSS, rmse=0.01, seed=0, progress=True)
    assert "evals" in capsys.readouterr().err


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
