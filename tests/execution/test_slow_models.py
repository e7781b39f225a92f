import collections
import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from stored_runs import EXCESS, USER
from support import SEED, Recorded, problem

import nestqmc as nq

SECONDS, WORKERS = 5e-5, 16
WEIGHTS = np.linspace(0.5, 1, 24)
# Matrix products over the rows round differently in batches of different sizes.
PRODUCTS = problem(
    lambda s, z: (s @ WEIGHTS)[:, None] + np.abs(z.reshape(-1, 24) @ WEIGHTS).reshape(len(s), -1),
    outer_dim=24,
    inner_dim=24,
    scenario=lambda y: y @ np.outer(WEIGHTS, WEIGHTS) / 24,
)
ROTATED = problem(lambda s, z: s + np.abs(z[..., 0] + z[..., 7] + z[..., 15]), inner_dim=16)
LINES = nq.Method(
    conditioning=nq.Conditioning(), inner_size=8, driver=nq.Multilevel(initial_samples=64)
)
RUNS = {
    "VaR": (USER, nq.ValueAtRisk(0.995), {"rtol": 0.01}),
    "mean": (USER, EXCESS, {"rmse": 0.02}),
    "products": (PRODUCTS, nq.ExpectedShortfall(0.9), {"rtol": 0.05}),
    "rotated": (ROTATED, nq.Probability(2), {"rmse": 0.03, "method": "amlqmc"}),
    "lines": (USER, nq.Probability(2), {"rmse": 0.03, "method": LINES}),
    "adaptive": (USER, nq.Probability(2), {"rmse": 0.03, "method": "adaptive"}),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_slow_model_is_shared_out_and_keeps_the_bits_of_a_fast_one(name):
    model, quantity, options = RUNS[name]
    loss = Recorded(model.loss, SECONDS)
    slow = nq.estimate(replace(model, loss=loss), quantity, seed=SEED, workers=WORKERS, **options)
    assert repr(slow) == repr(nq.estimate(model, quantity, seed=SEED, workers=1, **options))
    assert loss.evaluations == slow.cost
    by_thread = collections.Counter()
    for size, thread in loss.calls:
        by_thread[thread] += size
    assert max(by_thread.values()) < slow.cost / 4


def test_an_executor_makes_every_evaluation(tmp_path):
    threads = set()

    def scenario(y):
        threads.add(threading.get_ident())
        return USER.scenario(y)

    model = replace(USER, loss=(loss := Recorded(USER.loss)), scenario=scenario)
    with ThreadPoolExecutor(2) as pool:
        options = {"seed": SEED, "executor": pool, "checkpoint": tmp_path / "run.json"}
        nq.estimate(model, nq.ValueAtRisk(0.99), rtol=0.01, **options)
    assert threading.get_ident() not in threads | {thread for _, thread in loss.calls}


def test_a_pool_of_processes_gives_the_same_bits():
    call = {"quantity": nq.ValueAtRisk(0.99), "rtol": 0.01, "seed": SEED}
    book = nq.models.call_portfolio(100)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert repr(nq.estimate(book, **call, executor=pool, workers=2)) == repr(
            nq.estimate(book, **call)
        )


class Solver(nq.Hierarchy):
    """Above level `quiet` it also uses the block's generator, which cannot be cut."""

    def __init__(self, seconds, quiet):
        self.seconds, self.quiet, self.sizes = seconds, quiet, collections.defaultdict(set)

    def cost(self, level):
        return 2**level

    def sample(self, level, block):
        z = block.normals(2)
        x = z[:, 0] ** 2 + (block.rng().random(block.size) if level > self.quiet else 0.5)
        self.sizes[level].add(block.size)
        time.sleep(self.seconds * block.size)
        return nq.Batch(x + z[:, 1] / 2**level, x + z[:, 1] / 2 ** (level - 1) if level else None)


@pytest.mark.parametrize("method", ["mlmc", "mlqmc"])
def test_a_slow_hierarchy_is_cut_wherever_that_changes_no_sample(method):
    def run(hierarchy, workers):
        call = {"method": method, "levels": range(3), "n": 1024, "seed": SEED, "workers": workers}
        return repr(nq.level_statistics(hierarchy, **call))

    slow = Solver(2e-4, quiet=1)
    assert run(slow, WORKERS) == run(Solver(0, quiet=1), 1)
    assert max(slow.sizes[0] | slow.sizes[1]) <= 1024 / 8
    assert slow.sizes[2] == {1024}
