"""What a Dask scheduler costs per task, and how many workers it could feed."""

import time

from distributed import Client, LocalCluster
from timing import Ratio

import nestqmc as nq
from nestqmc import execution


def ratios():
    model, tasks = nq.models.call_portfolio(32), []
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        executor = client.get_executor()
        submit = executor.submit
        executor.submit = lambda *arguments: tasks.append(None) or submit(*arguments)
        for n in (10**4, 4 * 10**6):
            tasks.clear()
            # The client and the scheduler share this process, so its time is theirs.
            started = time.process_time()
            nq.level_statistics(
                model, nq.Probability(60), levels=[0], n=n, executor=executor, workers=1
            )
            overhead = (time.process_time() - started) / len(tasks)
    detail = f"{overhead * 1e3:.1f} ms a task in client and scheduler together"
    yield Ratio(
        "workers that one Dask scheduler could feed",
        execution._REMOTE_SECONDS / overhead,
        None,
        detail,
    )
