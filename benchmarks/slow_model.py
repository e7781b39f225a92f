"""A slow model on 16 workers against one. Its loss sleeps, so two cores can play sixteen."""

import time
from dataclasses import dataclass, replace

from distributed import Client, LocalCluster
from timing import Ratio, race

import nestqmc as nq

WORKERS = 16
# Seconds an evaluation. A Dask task costs milliseconds, so its model is the slower.
ON_THREADS, ON_DASK = 3e-3, 1e-2


@dataclass
class Sleeping:
    loss: object
    seconds: float

    def __call__(self, s, z):
        time.sleep(self.seconds * z.shape[0] * z.shape[1])
        return self.loss(s, z)


def speed_up(name, seconds, **options):
    insurer, results = nq.models.life_insurer(), []
    slow = replace(insurer, loss=Sleeping(insurer.loss, seconds))

    def run(problem, **where):
        quantity = nq.ValueAtRisk(0.995)
        results.append(nq.estimate(problem, quantity, rtol=0.01, seed=0, progress=False, **where))
        return 1

    # The workers load their kernels before the clock starts.
    run(replace(insurer, loss=Sleeping(insurer.loss, 0)), **options)
    one, many = race(
        lambda: run(slow, workers=1), lambda: run(slow, **options), rounds=1, warm=False
    )
    same = "the same bits" if len(set(map(repr, results))) == 1 else "OTHER BITS"
    detail = f"{many:.1f} against {one:.0f} s at {seconds * 1e3:.0f} ms an evaluation; {same}"
    return Ratio(f"a slow model's VaR: {name} against one thread", one / many, 10, detail)


def ratios():
    yield speed_up(f"{WORKERS} threads", ON_THREADS, workers=WORKERS)
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=WORKERS // 2, **options) as cluster,
        Client(cluster) as client,
    ):
        client.upload_file(__file__.replace("slow_model", "timing"))
        client.upload_file(__file__)
        yield speed_up(f"{WORKERS} Dask threads", ON_DASK, executor=client.get_executor())
