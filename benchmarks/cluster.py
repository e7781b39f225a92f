"""What a Dask scheduler costs per task, and how many workers it could feed."""

import time
from concurrent.futures import ThreadPoolExecutor

from distributed import Client, LocalCluster
from timing import Ratio

import nestqmc as nq
from nestqmc.execution.workers import ON_EXECUTOR

TASKS = 300


def ratios():
    """Time tasks that carry a real hierarchy there and back, but sample nothing."""
    caught = []

    class Catching(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            caught.append((function, arguments[0], [], False))
            return super().submit(function, *arguments)

    with Catching(1) as pool:
        nq.level_statistics(
            nq.models.call_portfolio(32), nq.Probability(60), levels=[0], n=2, executor=pool
        )
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        executor = client.get_executor(pure=False)
        executor.submit(*caught[-1]).result()
        started = time.perf_counter()
        for future in [executor.submit(*caught[-1]) for _ in range(TASKS)]:
            future.result()
        overhead = (time.perf_counter() - started) / TASKS
    detail = f"{overhead * 1e3:.1f} ms a task, against tasks of {ON_EXECUTOR.longest} s"
    yield Ratio(
        "workers that one Dask scheduler could feed",
        ON_EXECUTOR.longest / overhead,
        None,
        detail,
    )
