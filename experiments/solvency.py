"""A life insurer's 99.5% solvency capital by crude nesting, ML2R, Robbins–Monro and auto."""

import argparse
import sys
import time

import numpy as np
from scipy.special import ndtri

import nestqmc as nq
from nestqmc.cli import common

COLUMNS = {
    "method": "{name}",
    "estimate": "{value:.6g}",
    "rmse": "{rmse:.2g}",
    "cost": "{cost:.2e}",
    "seconds": "{seconds:.2f}",
}


def exact_quantile(model, level):
    """At a constant rate the loss falls as the stock rises, so its quantile is the stock's."""
    return model.exact_loss(model.scenario(np.array([[-ndtri(level)]])))[0]


def timed(model, quantity, **options):
    started = time.perf_counter()
    result = nq.estimate(model, quantity, **options)
    figures = {name: getattr(result, name) for name in ("value", "rmse", "cost", "converged")}
    return figures | {"seconds": time.perf_counter() - started}


def capital(args, options):
    model = nq.models.life_insurer(nq.models.Vasicek() if args.vasicek else None)
    quantity, methods = nq.ValueAtRisk(args.level), common.methods(args.methods)
    rows = {
        name: timed(model, quantity, rmse=args.rmse, method=name, **options) for name in methods
    }
    exact = None if args.vasicek else exact_quantile(model, args.level)
    heading = f"Value at risk at level {args.level:g}" + (f"; exactly {exact:.4f}" if exact else "")
    return heading, {"level": args.level, "reference": exact, "methods": rows}


def speedup(args, options):
    """Repeat the slides' comparison: the probability above the 92% quantile, to 2⁻¹⁰."""
    model, rows = nq.models.life_insurer(), {}
    quantity = nq.Probability(exact_quantile(model, 0.92))
    seeds = common.seeds(args)
    for name in ("mc", "ml2r"):
        runs = [
            timed(model, quantity, rmse=2**-10, method=name, **options | {"seed": s}) for s in seeds
        ]
        rows[name] = {key: np.mean([run[key] for run in runs]) for key in runs[0]}
        rows[name]["rmse"] = np.sqrt(np.mean([(run["value"] - 0.08) ** 2 for run in runs]))
    ratios = {key: rows["mc"][key] / rows["ml2r"][key] for key in ("cost", "seconds")}
    heading = (
        f"Means of {args.runs} runs, with the achieved RMSE. Crude nesting takes "
        f"{ratios['cost']:.1f} times the evaluations of ML2R, "
        f"and {ratios['seconds']:.1f} times as long."
    )
    return heading, {"reference": 0.08, "ratios": ratios, "methods": rows}


def main(args):
    with common.run_options(args) as options:
        heading, data = (speedup if args.speedup else capital)(args, options)
    table = common.tabulate(COLUMNS, [row | {"name": x} for x, row in data["methods"].items()])
    common.show(args, data, f"{heading}\n\n{table}")
    return 0 if all(row["converged"] == 1 for row in data["methods"].values()) else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--level", type=float, default=0.995)
    add("--rmse", type=float, default=2.5, help="in loss units (default: 2.5)")
    add("--methods", nargs="+", default=("mc", "ml2r", "robbins-monro", "auto"))
    add("--vasicek", action="store_true", help="make the short rate random")
    add("--speedup", action="store_true", help="time ML2R against crude nesting, as the slides do")
    add("--runs", type=int, default=8, help="seeds for --speedup (default: 8)")
    common.add_run_options(parser)
    sys.exit(common.execute(parser, main))
