"""Evaluations and wall time to an RMSE of 1e-4 on 32 calls. AMLQMC's run takes minutes."""

from functools import partial

import numpy as np
from timing import Ratio, race

import nestqmc as nq

MODEL = nq.models.call_portfolio(32)


def costs(method, count, workers=1, rmse=1e-4):
    options = {"rmse": rmse, "method": method, "workers": workers, "progress": False}
    event = nq.Probability(MODEL.threshold)
    return [nq.estimate(MODEL, event, seed=seed, **options).cost for seed in range(count)]


def runs(*setting):
    return len(costs(*setting))


def ratios():
    name, spent = "RMSE 1e-4 at d = 32", costs("auto", 8)
    detail = f"the mean of 8 seeds, from {min(spent):.2g} to {max(spent):.2g}"
    yield Ratio(f"{name}: evaluations", np.mean(spent), 2.5e5, detail, at_most=True)
    settings = ("auto", 8, 1), ("auto", 8, 2), ("amlqmc", 1, 1)
    one, two, paper = race(*(partial(runs, *x) for x in settings), rounds=1, warm=False)
    yield Ratio(
        f"{name}: auto against AMLQMC", paper / one, 2000, f"{one:.2f} against {paper:.0f} s"
    )
    yield Ratio(f"{name}: two workers against one", one / two, 1.6, f"{two:.2f} s")
