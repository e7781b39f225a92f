"""Wall time to an RMSE of 1e-4 on 32 calls, on one core. AMLQMC's run takes minutes."""

from timing import Ratio, race

import nestqmc as nq

MODEL = nq.models.call_portfolio(32)


def runs(method, count, rmse=1e-4):
    for seed in range(count):
        quantity = nq.Probability(MODEL.threshold)
        nq.estimate(MODEL, quantity, rmse=rmse, method=method, seed=seed, workers=1, progress=False)
    return count


def ratios():
    runs("auto", 1, 1e-3)
    auto, paper = race(lambda: runs("auto", 32), lambda: runs("amlqmc", 1), rounds=1, warm=False)
    yield Ratio(
        "RMSE 1e-4 at d = 32: auto against AMLQMC",
        paper / auto,
        2000,
        f"{auto:.2f} against {paper:.0f} s",
    )
