"""The calls that wrote the checkpoints and results in `fixtures/`. Never edit one; add another."""

from pathlib import Path

import numpy as np

import nestqmc as nq
from nestqmc import paths
from nestqmc.samplers import GPCA, Lattice, PointSet, Sobol

FIXTURES = Path(__file__).parent / "fixtures"
BOOK = FIXTURES / "book_v1" / "book.toml"
# The options of `nestqmc risk` that wrote checkpoint_v1_command.json, stopped in its second figure.
COMMAND = ["--var", "0.99", "--es", "0.975", "--probability", "300", "--rtol", "0.02"]


def scenario(y):
    return 100 * np.exp(0.04 * y[:, :1] + 0.02 * y[:, 1:])


def loss(s, z):
    prices = s[:, None] * np.exp(0.1 * z[..., :1] + 0.05 * z[..., 1:])
    return np.maximum(100 - prices.mean(axis=2), 0) - 4


def strata(m, dim, rng):
    return (rng.permuted(np.tile(np.arange(m), (dim, 1)), axis=1).T + rng.random(dim)) / m


class Walk(nq.Hierarchy):
    """The mean square of a random walk's maximum."""

    alpha = 0.5

    def cost(self, level):
        return 2**level

    def sample(self, level, block):
        steps = block.rng().standard_normal((block.size, 2**level))
        walk = steps.cumsum(axis=1) / 2 ** (level / 2)
        return nq.Batch(walk.max(axis=1) ** 2, walk[:, 1::2].max(axis=1) ** 2 if level else None)


USER = nq.NestedProblem(outer_dim=3, inner_dim=3, scenario=scenario, loss=loss)
STOCK = paths.GBM(volatility=0.2, rate=0.05)
HESTON = paths.SDE(
    initial=[100, 0.04],
    drift=lambda t, x: np.column_stack([0 * x[:, 0], 2 * (0.04 - x[:, 1])]),
    diffusion=lambda t, x: np.sqrt(np.abs(x[:, 1:])) * np.column_stack([x[:, 0], 0.2 + 0 * t]),
    correlation=-0.5,
)
PARTS = nq.Method(
    inner=Lattice(tent=True),
    rotation=GPCA(pilot=64),
    outer_rotation=GPCA(pilot=16),
    smoothing=nq.Kernel(),
    importance=nq.Importance(),
    inner_size=8,
)
EXCESS = nq.Expectation(lambda g: np.maximum(g, 0))

RUNS = {
    "quantile": (nq.models.single_put(), nq.ValueAtRisk(0.99), {"rmse": 5e-3}),
    "conditioning": (nq.models.call_portfolio(4), nq.Probability(8), {"rmse": 1e-4}),
    "shortfall": (nq.models.gaussian(), nq.ExpectedShortfall(0.9), {"rtol": 2e-3}),
    "paths": (paths.GBM(volatility=0.2), paths.Lookback(), {"rmse": 0.05, "method": "mlmc"}),
    "user_probability": (USER, nq.Probability(7), {"rtol": 0.02}),
    "user_expectation": (USER, EXCESS, {"rmse": 1e-3}),
    "user_quantile": (USER, nq.ValueAtRisk(0.995), {"rtol": 0.01}),
    "user_lines": (USER, nq.ValueAtRisk(0.9), {"rtol": 5e-4}),
    "user_shortfall": (USER, nq.ExpectedShortfall(0.975), {"rtol": 0.01}),
    "user_budget": (USER, nq.Probability(2), {"rmse": 4e-3, "max_cost": 3e4}),
    "book": (nq.read_portfolio(BOOK), nq.ValueAtRisk(0.99), {"rtol": 0.01}),
    "numpy_scalars": (
        nq.models.portfolio(
            [nq.models.Asset("A", *np.array([100, 0.2, 0.05]))],
            [nq.models.Position("asian_put", "A", np.int64(3), 100, 1, fixings=np.array([0.5, 1]))],
            correlation=1,
            horizon=0.04,
            rate=0.02,
        ),
        nq.Probability(3),
        {"rmse": 0.01, "method": nq.Method(smoothing=nq.Sigmoid(np.float64(4)))},
    ),
    "amlqmc": (USER, nq.Probability(2), {"rmse": 4e-3, "method": "amlqmc"}),
    "parts": (USER, nq.Probability(7), {"rtol": 0.05, "method": PARTS}),
    "adaptive": (USER, nq.Probability(2), {"rmse": 0.01, "method": "adaptive"}),
    "ml2r": (USER, EXCESS, {"rmse": 0.01, "method": "ml2r"}),
    "ml2r_probability": (USER, nq.Probability(2), {"rmse": 5e-3, "method": "ml2r"}),
    "chains": (USER, nq.ValueAtRisk(0.9), {"rmse": 0.1, "method": "robbins-monro"}),
    "point_set": (USER, EXCESS, {"rmse": 0.04, "method": nq.Method(inner=PointSet(strata))}),
    "heston": (HESTON, paths.European(100, weights=[1, 0]), {"rmse": 0.05}),
    "unbiased": (STOCK, paths.European(100), {"rmse": 0.1, "method": "unbiased"}),
    "refined": (
        STOCK,
        paths.Digital(100),
        {"rmse": 4e-3, "method": paths.Method(scheme="euler", digital=nq.Adaptive())},
    ),
    "bermudan": (
        STOCK,
        paths.Bermudan(lambda s: np.maximum(100 - s[:, 0], 0), 3, training_paths=2**12),
        {"rmse": 0.05},
    ),
    "hierarchy": (Walk(), None, {"rmse": 0.1, "method": "mlmc"}),
}

TABLE = nq.NestedProblem.from_table(
    scenario(Sobol().normal(1, 64, 3, seed=0)[0]).round(6), inner_dim=3, loss=loss
)
# Release 1.0 had none of these.
LATER_RUNS = {
    "proxy": (USER, nq.ExpectedShortfall(0.975), {"max_cost": 8000}),
    "regression": (USER, nq.ValueAtRisk(0.99), {"max_cost": 3072, "method": "regression"}),
    "rows": (TABLE, nq.ValueAtRisk(0.9), {"rtol": 1e-4}),
}


def desks(s, z):
    return np.maximum(100 - s[:, None] * np.exp(0.1 * z[..., :1] + 0.05 * z[..., 1:]), 0)


def likelihood(s, z):
    return -(((z[..., 0] + z[..., 1] / 2 - s) / 0.05) ** 2) / 2


def euler(s, z):
    h = 1 / z.shape[2]
    return np.exp(0.2 * s) * (1 + 0.2 * h + 0.2 * h**0.5 * z[..., 0]).prod(axis=2)


DESKS = nq.NestedProblem(outer_dim=3, inner_dim=3, scenario=scenario, loss=desks, outputs=2)
PEAK = nq.NestedProblem(outer_dim=1, inner_dim=2, loss=likelihood, log=True)
STEPS = nq.NestedProblem(outer_dim=1, inner_dim=1, loss=euler, steps=2)
INDICES = nq.Method(driver=nq.MultiIndex(), rotation=GPCA(pilot=16), inner_size=4)
WIDER_RUNS = {
    "decisions": (DESKS, nq.ValueOfInformation(), {"max_cost": 8000}),
    "contribution": (DESKS, nq.ShortfallContribution(0.9, 1), {"rmse": 0.2, "method": "amlqmc"}),
    "peaks": (PEAK, nq.Expectation(np.negative), {"max_cost": 5e4}),
    "steps": (STEPS, nq.ValueAtRisk(0.9), {"max_cost": 5e4}),
    "step_indices": (STEPS, EXCESS, {"rmse": 5e-3, "method": INDICES}),
}

SKETCHED = nq.models.portfolio(
    [nq.models.Asset("A", 100, 0.3), nq.models.Asset("B", 50, 0.2)],
    [
        nq.models.Position("down_and_out_put", "A", 5, 105, 0.25, barrier=85, fixings=25),
        nq.models.Position("call", "B", -9, 52, 0.5, volatility=0.25),
    ],
    correlation=0.4,
    horizon=0.04,
    rate=0.02,
)
BOOK_RUNS = {
    "sketch": (SKETCHED, nq.ExpectedShortfall(0.975), {"max_cost": 3000}),
    "partial_sketch": (nq.read_portfolio(BOOK), nq.ValueAtRisk(0.99), {"max_cost": 2e4}),
}

CALLS = nq.models.call_portfolio(8)
PRESETS = ("mlmc", "mlqmc", "amlqmc", "adaptive", "multistep", "ml2r")
# The problems, quantities and methods of level_statistics_v1.json.
STUDIES = {
    **{f"user {name}": (USER, nq.Probability(2), name) for name in PRESETS},
    "user parts": (USER, nq.Probability(7), PARTS),
    "user lines": (
        USER,
        nq.Probability(2),
        nq.Method(conditioning=nq.Conditioning(), outer=Sobol()),
    ),
    "user excess": (USER, EXCESS, "gmlqmc"),
    "calls amlqmc": (CALLS, nq.Probability(CALLS.threshold), "amlqmc"),
    **{
        name: (*RUNS[name][:2], RUNS[name][2].get("method", "mlqmc"))
        for name in ("paths", "heston", "refined", "bermudan", "hierarchy")
    },
}


def stored_rows():
    """Return a weighted table whose columns have names, and the same bits on any machine."""
    k = np.arange(600)
    return {"first": 88 + (k * 37 % 601) / 25, "second": 92 + (k * 211 % 601) / 40}, 1 + k % 7


def named_loss(s, z):
    return loss(np.hstack([s["first"], s["second"]]), z)


NAMED = nq.NestedProblem.from_table(
    stored_rows()[0], inner_dim=3, loss=named_loss, weights=stored_rows()[1]
)
FIGURES = [nq.ValueAtRisk(0.99), nq.ExpectedShortfall(0.975), nq.Probability(5), EXCESS]
PARTS_OF_SHORTFALL = [
    nq.ExpectedShortfall(0.9),
    *(nq.ShortfallContribution(0.9, k) for k in (0, 1)),
]
# Release 2.0's auto wrote `auto_v2/`: for each call its results, the finished checkpoint, and those
# of runs that were interrupted among their samples or in a pilot (for "refit", the second pilot).
AUTO_RUNS = {
    "budget": (USER, nq.ValueAtRisk(0.99), {"max_cost": 20_000}),
    "refit": (USER, nq.ValueAtRisk(0.99), {"rtol": 1e-3}),
    "hand_over": (USER, nq.Probability(2), {"rmse": 2e-5}),
    "list": (USER, FIGURES, {"max_cost": 20_000}),
    "table": (NAMED, nq.ExpectedShortfall(0.95), {"max_cost": 12_000}),
    "vector": (DESKS, PARTS_OF_SHORTFALL, {"max_cost": 12_000}),
    "log_mean": (PEAK, nq.Expectation(np.negative), {"max_cost": 4e4}),
    "time_steps": (STEPS, nq.ExpectedShortfall(0.9), {"max_cost": 4e4}),
    "book": (nq.read_portfolio(BOOK), FIGURES[:2], {"max_cost": 6000}),
}

# It wrote `checkpoint_v3_*` and `result_v4.json`. The interrupted run is within its last round.
STORE_RUN = USER, nq.ExpectedShortfall(0.95), {"max_cost": 700}

# It wrote `campaign_v1.*` and `proxy_v1.*`. The campaign has been told one failure in its first
# batch, and the first 100 values of its last.
CAMPAIGN = USER, nq.ValueAtRisk(0.95), {"max_cost": 700, "batches": 2}
