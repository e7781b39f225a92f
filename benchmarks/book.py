"""The 99% value at risk of large books, at equal achieved error."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from memory import peak_megabytes
from scipy.special import ndtr
from timing import Ratio, race

import nestqmc as nq
from nestqmc.files.book import read_book
from nestqmc.files.example import write_example
from nestqmc.models import Asset, Position, portfolio

LEVEL, HORIZON, RATE = 0.99, 0.04, 0.02


def vanilla_book(assets=500, count=10_000):
    """Return the assets' figures, their correlations in ten sectors, and calls and puts on them."""
    rng = np.random.default_rng(0)
    spot, volatility = rng.uniform(30, 200, assets), rng.uniform(0.15, 0.45, assets)
    sector = np.arange(assets) % 10
    correlation = np.where(np.eye(assets), 1, np.where(sector[:, None] == sector, 0.65, 0.35))
    on = rng.integers(assets, size=count)
    options = (
        on,
        rng.choice([-1, 1], count),
        10 * rng.integers(1, 11, count) * rng.choice([-1, 1], count),
        spot[on] * rng.uniform(0.8, 1.2, count),
        rng.uniform(0.1, 2, count),
    )
    return spot, volatility, correlation, options


def as_model(spot, volatility, correlation, options):
    assets = [Asset(f"S{i}", *x) for i, x in enumerate(zip(spot, volatility, strict=True))]
    positions = [
        Position("call" if sign > 0 else "put", f"S{i}", *terms)
        for i, sign, *terms in zip(*options, strict=True)
    ]
    return portfolio(assets, positions, correlation=correlation, horizon=HORIZON, rate=RATE)


def full_revaluation(spot, volatility, correlation, options, scenarios=2**15, rows=32):
    """Return plain Monte Carlo's losses, in batches that stay in the cache."""
    on, sign, quantity, strike, maturity = options

    def value(prices, left):
        spread, cash = volatility[on] * np.sqrt(left), strike * np.exp(-RATE * left)
        d = sign * (np.log(prices)[..., on] / spread + (spread / 2 - np.log(cash) / spread))
        return (prices[..., on] * ndtr(d) - cash * ndtr(d - sign * spread)) @ (sign * quantity)

    factor = np.sqrt(HORIZON) * volatility[:, None] * np.linalg.cholesky(correlation)
    rng, centre, values = np.random.default_rng(0), spot * np.exp(-HORIZON * volatility**2 / 2), []
    for _ in range(scenarios // rows):
        prices = centre * np.exp(rng.standard_normal((rows, len(spot))) @ factor.T)
        values.append(value(prices, maturity - HORIZON))
    return value(spot, maturity) - np.concatenate(values)


def value_at_risk(book, seed, method="auto", rtol=0.01):
    options = {"method": method, "rtol": rtol, "seed": seed, "workers": 1}
    return nq.estimate(book, nq.ValueAtRisk(LEVEL), **options)


def achieved(build, runs, exact):
    """Return auto's mean seconds and relative RMSE. Each run builds its book afresh."""
    started = time.perf_counter()
    values = np.array([value_at_risk(build(), seed).value for seed in range(runs)])
    return (time.perf_counter() - started) / runs, np.sqrt(np.mean((values / exact - 1) ** 2))


def against_numpy():
    book = vanilla_book()
    exact = value_at_risk(as_model(*book), seed=1000, rtol=5e-4).value
    ours, error = achieved(partial(as_model, *book), 24, exact)
    started = time.perf_counter()
    losses = full_revaluation(*book)
    theirs, rng = time.perf_counter() - started, np.random.default_rng(1)
    resampled = [np.quantile(rng.choice(losses, len(losses)), LEVEL) for _ in range(400)]
    scatter = np.std(resampled) / exact
    if abs(np.quantile(losses, LEVEL) / exact - 1) > 4 * scatter:
        raise RuntimeError("NumPy and auto disagree on the value at risk")
    # Plain sampling's error falls exactly as the root of its time.
    ratio = theirs / ours * (scatter / error) ** 2
    detail = f"{error:.2%} in {ours:.2f} s against {scatter:.2%} in {theirs:.1f} s"
    return Ratio("10,000 vanillas on 500 assets: auto against NumPy", ratio, 10, detail)


def against_mc(path):
    build = read_book(path).model
    exact = value_at_risk(book := build(), seed=1000, rtol=1e-3).value
    ours, error = achieved(build, 60, exact)
    started = time.perf_counter()
    runs = [value_at_risk(book, seed, "mc") for seed in range(6)]
    theirs = (time.perf_counter() - started) / len(runs)
    # So few runs cannot measure mc's RMSE. It is at least the standard error, which is a plain one.
    other = np.mean([x.std_error for x in runs]) / exact
    # How mc's time grows depends on its bias too, so auto gets no credit for a smaller error.
    ratio = theirs / ours * min((other / error) ** 2, 1)
    detail = f"{error:.2%} in {ours:.2f} s against {other:.2%} in {theirs:.1f} s"
    return Ratio("1,000 mixed positions on 50 assets: auto against mc", ratio, 50, detail)


def fixed_work(book):
    nq.level_statistics(book, nq.Probability(0), levels=[0], n=1024, seed=0, workers=1)
    return 1


def ratios():
    yield against_numpy()
    with tempfile.TemporaryDirectory() as folder:
        sizes = (50, 1000), (50, 10_000), (500, 100_000)
        small, large, largest = (write_example(Path(folder, str(n)), d, n) for d, n in sizes)
        yield against_mc(small)
        runs = (partial(fixed_work, nq.read_portfolio(path)) for path in (small, large))
        fixed = race(*runs, rounds=5)
        yield Ratio("10× the positions: time per evaluation", fixed[1] / fixed[0], 11, "", True)
        command = ["risk", str(largest), "--workers", "1", "--json"]
        started = time.perf_counter()
        peak = peak_megabytes(f"from nestqmc.cli.main import main\nassert not main({command})")
        detail = f"{time.perf_counter() - started:.0f} s for the command"
    yield Ratio("100,000 mixed positions on 500 assets: peak memory, MB", peak, 500, detail, True)
