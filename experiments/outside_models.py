"""Value at risk on two models that were not written for nestqmc, in three batches each.

Both are puts in the end, so that Black and Scholes can check them. They need the extra "outside".
"""

import argparse
import math
import sys
import time
from pathlib import Path

import numpy as np
from scipy.special import ndtr, ndtri

import nestqmc as nq
from nestqmc.cli import common

LEVEL, SHOCK = 0.995, 0.05
COLUMNS = {
    "model": "{name}",
    "value at risk": "{value:.5g}",
    "stated error": "{rmse:.2g}",
    "exact": "{exact:.5g}",
    "evaluations": "{cost}",
    "seconds": "{seconds:.1f}",
}


def move(y):
    """Return the factor by which the fund or the stock moves up to the horizon."""
    return np.exp(SHOCK * y)


def worst_put(spot, strike, rate, volatility, years):
    """Return a put's value after the move that is the worst at the level."""
    spot, cash = spot * move(-ndtri(LEVEL)), strike * math.exp(-rate * years)
    spread = volatility * math.sqrt(years)
    d = math.log(cash / spot) / spread + spread / 2
    return cash * ndtr(d) - spot * ndtr(d - spread)


def savings():
    """Return lifelib's guarantee on 100 savings policies, projected monthly for ten years."""
    import lifelib
    import modelx
    import pandas as pd

    folder = Path(lifelib.__file__).parent / "libraries" / "savings" / "CashValue_ME_EX1"
    model = modelx.read_model(folder).Projection

    def loss(s, z):
        # The move joins the first month's return, whose deviation is 3% a year.
        z[..., 0] += np.log(s) / (0.03 / math.sqrt(12))
        paths = pd.DataFrame(np.pad(z.reshape(-1, 120), ((0, 0), (0, 1))))
        model.scen_size = len(paths)
        model.std_norm_rand = paths.set_axis(paths.index + 1).stack().rename_axis(["scen_id", "t"])
        return model.pv_claims_over_av("MATURITY").reshape(z.shape[:2])

    problem = nq.NestedProblem(outer_dim=1, inner_dim=120, scenario=move, loss=loss)
    return problem, worst_put(45e6, 50e6, 0.02, 0.03, 10)


def pricer():
    """Return a put that QuantLib prices from a seed, by 64 paths of its own."""
    import QuantLib as ql

    today, days, spot = (
        ql.Settings.instance().evaluationDate,
        ql.Actual365Fixed(),
        ql.SimpleQuote(100),
    )
    rate = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.02, days))
    smile = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days))
    process = ql.BlackScholesProcess(ql.QuoteHandle(spot), rate, smile)
    put = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 100), ql.EuropeanExercise(today + 365)
    )

    def loss(s, seed):
        spot.setValue(100 * s[0])
        put.setPricingEngine(
            ql.MCEuropeanEngine(process, "pr", timeSteps=1, requiredSamples=64, seed=seed)
        )
        return put.NPV()

    problem = nq.NestedProblem(outer_dim=1, scenario=move, loss=loss, seeded=True, vectorized=False)
    return problem, worst_put(100, 100, 0.02, 0.2, 1)


MODELS = {"lifelib": savings, "quantlib": pricer}


def main(args):
    rows = []
    for name in args.models:
        try:
            problem, exact = MODELS[name]()
        except ImportError as error:
            raise ValueError(f'{name} needs {error.name}: pip install ".[outside]"') from None
        started, options = time.perf_counter(), {"max_cost": args.max_cost, "seed": args.seed}
        result = nq.estimate(problem, nq.ValueAtRisk(LEVEL), batches=3, **options)
        row = {"name": name, "value": result.value, "rmse": result.rmse, "cost": result.cost}
        rows.append(row | {"exact": exact, "seconds": time.perf_counter() - started})
    common.show(args, {"rows": rows}, common.tabulate(COLUMNS, rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--models", nargs="+", choices=MODELS, default=list(MODELS))
    add("--max-cost", type=float, default=8192, help="evaluations of each (default: 8192)")
    add("--seed", type=int, default=0, help="random seed (default: 0)")
    add("--json", action="store_true", help="print one JSON document")
    sys.exit(common.execute(parser, main))
