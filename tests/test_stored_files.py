"""Files as a release wrote or read them. Add fixtures for a new format; never remake these."""

import shutil

import numpy as np
import pytest
from support import ROOT

import nestqmc as nq
from nestqmc.models import Asset, Position

FIXTURES = ROOT / "tests" / "fixtures"
# Each checkpoint was interrupted, and its result is that of the same call left alone.
RUNS = {
    "quantile": (nq.models.single_put(), nq.ValueAtRisk(0.99), {"rmse": 5e-3}),
    "conditioning": (nq.models.call_portfolio(4), nq.Probability(8), {"rmse": 1e-4}),
    "shortfall": (nq.models.gaussian(), nq.ExpectedShortfall(0.9), {"rtol": 2e-3}),
    "paths": (
        nq.paths.GBM(volatility=0.2),
        nq.paths.Lookback(),
        {"rmse": 0.05, "method": "mlmc"},
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_a_version_1_checkpoint_resumes_to_its_result(tmp_path, name):
    problem, quantity, options = RUNS[name]
    path, spent = shutil.copy(FIXTURES / f"checkpoint_v1_{name}.json", tmp_path), []
    resumed = nq.estimate(
        problem, quantity, checkpoint=path, progress=lambda cost, _: spent.append(cost), **options
    )
    stored = nq.Result.load(FIXTURES / f"result_v1_{name}.json")
    # Another processor rounds differently, but other samples would be off by a whole error.
    assert resumed.interval() == pytest.approx(stored.interval(), abs=stored.rmse / 100)
    assert resumed.cost == pytest.approx(stored.cost, rel=1e-3)
    assert (resumed.seed, resumed.method) == (stored.seed, stored.method)
    fresh = []
    nq.estimate(problem, quantity, seed=0, progress=lambda cost, _: fresh.append(cost), **options)
    assert 0 < len(spent) < len(fresh)
    # The file now holds a finished run, which needs no more samples.
    again = nq.estimate(
        problem, quantity, checkpoint=path, progress=lambda *_: pytest.fail("sampled"), **options
    )
    assert repr(again) == repr(resumed)


def test_a_version_1_book_keeps_its_meaning():
    expected = nq.models.portfolio(
        [Asset("ACME", 100, 0.2, 0.07, 0.01), Asset("NA", 45.5, 0.35, 0.05)],
        [
            Position("stock", "ACME", 100),
            Position("forward", "NA", -20, 44.5, 0.75),
            Position("put", "ACME", -50, 95, 0.5),
            Position("digital_call", "NA", 300, 46, 0.25),
            Position("asian_call", "NA", 200, 45, 1, fixings=12),
            Position(
                "down_and_out_call", "ACME", 30, 100, 0.5, barrier=85, fixings=(0.02, 0.25, 0.5)
            ),
            Position("basket_put", ("ACME", "NA"), -40, 100, 1, weights=(0.5, 1.1)),
        ],
        correlation=0.4,
        horizon=0.04,
        rate=0.02,
        construction="pca",
    )
    rng = np.random.default_rng(0)
    y, z = rng.normal(size=(20, expected.outer_dim)), rng.normal(size=(20, 8, expected.inner_dim))
    book = nq.read_portfolio(FIXTURES / "book_v1" / "book.toml")
    np.testing.assert_allclose(
        book.loss(book.scenario(y), z), expected.loss(expected.scenario(y), z)
    )
