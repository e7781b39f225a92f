"""The 99% value at risk of a mixed book, to 1%."""

import tempfile
from functools import partial
from pathlib import Path

from memory import peak_megabytes
from timing import Ratio, race

import nestqmc as nq
from nestqmc.files.example import write_example


def value_at_risk(book, method, runs):
    for seed in range(runs):
        nq.estimate(book, nq.ValueAtRisk(0.99), rtol=0.01, method=method, seed=seed, workers=1)
    return runs


def fixed_work(book):
    nq.level_statistics(book, nq.Probability(0), levels=[0], n=1024, seed=0, workers=1)
    return 1


def ratios():
    with tempfile.TemporaryDirectory() as folder:
        small, large = (write_example(Path(folder, str(n)), 50, n) for n in (1000, 10_000))
        book, larger = nq.read_portfolio(small), nq.read_portfolio(large)
        code = f"nq.estimate(nq.read_portfolio({str(small)!r}), nq.ValueAtRisk(0.99), rtol=0.01)"
        peak = peak_megabytes(code)
    fixed = race(partial(fixed_work, book), partial(fixed_work, larger), rounds=5)
    runs = [(book, "auto", 12), (book, "mc", 4), (larger, "auto", 2)]
    auto, mc, auto_larger = race(
        *(partial(value_at_risk, *run) for run in runs), rounds=1, warm=False
    )
    name = "book of 50 assets and 1,000 positions"
    yield Ratio(f"{name}: auto against mc", mc / auto, 20, f"{auto:.2f} against {mc:.1f} s")
    yield Ratio(f"{name}: peak memory, MB", peak, 1000, "", at_most=True)
    yield Ratio("10× the positions: time per evaluation", fixed[1] / fixed[0], 11, "", at_most=True)
    yield Ratio(
        "10× the positions: time to VaR",
        auto_larger / auto,
        11,
        f"{auto_larger:.1f} s",
        at_most=True,
    )
