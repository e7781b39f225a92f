"""Plot each method's achieved RMSE against evaluations and against wall time."""

import argparse
import sys
import time

import numpy as np
from black_box import black_box

import nestqmc as nq
from nestqmc import _checks, storage
from nestqmc.cli import common
from nestqmc.models.reference import exact_probability

METHODS = ("mc", "qmc", "mlmc", "adaptive", "mlqmc", "smlqmc", "gmlqmc", "amlqmc", "auto")
TOLERANCES = (2e-2, 1e-2, 5e-3, 2e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5)


def measure(problem, quantity, exact, method, args, options):
    """Tighten the tolerance until the next runs would each cost more than the limit."""
    rows = []
    for rmse in sorted(args.tolerances, reverse=True):
        if rows and rows[-1]["cost"] * (rows[-1]["requested"] / rmse) > args.limit:
            break
        started = time.perf_counter()
        results = [
            nq.estimate(problem, quantity, rmse=rmse, method=method, **options | {"seed": seed})
            for seed in range(args.seed * args.runs, (args.seed + 1) * args.runs)
        ]
        rows.append(
            {
                "requested": rmse,
                "seconds": (time.perf_counter() - started) / args.runs,
                "achieved": np.sqrt(np.mean([(r.value - exact) ** 2 for r in results])),
                "cost": np.mean([r.cost for r in results]),
                "most_cost": max(r.cost for r in results),
            }
        )
    return rows


def exponent(rows):
    """Fit the power of 1/ε in the cost, from 1e-3 down if that leaves two tolerances."""
    tight = [row for row in rows if row["requested"] <= 1e-3]
    points = np.log([(row["requested"], row["cost"]) for row in (tight if tight[1:] else rows)])
    return -np.polyfit(*points.T, 1)[0] if len(points) > 1 else np.nan


def draw(found, axes, title):
    for ax, x, label in zip(
        axes, ("cost", "seconds"), ("evaluations", "wall time (s)"), strict=True
    ):
        for name, rows in found.items():
            points = np.array([(row[x], row["achieved"]) for row in rows])
            ax.loglog(*points.T, label=name, **nq.plots.style(name))
        ax.set(xlabel=label, ylabel="achieved RMSE", title=title)
        ax.grid(alpha=0.25)
        ax.legend(fontsize="x-small", ncols=2)


def main(args):
    model = nq.models.call_portfolio(args.d, args.covariance)
    problem = black_box(args.d, args.covariance) if args.black_box else model
    methods, quantity = common.methods(args.methods), nq.Probability(model.threshold)
    _checks.integer("--runs", args.runs)
    for rmse in args.tolerances:
        _checks.above("a tolerance", rmse)
    with common.run_options(args) as options:
        stem = storage.writable_folder(args.out) / "time_to_accuracy"
        exact = exact_probability(model, model.threshold)
        nq.estimate(problem, quantity, rmse=0.02, **options)  # Loads the kernels before any timing.
        found = {name: measure(problem, quantity, exact, name, args, options) for name in methods}
    title = f"{args.d} calls, {args.covariance} covariance"
    data = {
        "problem": title,
        "exact": exact,
        "seed": args.seed,
        "runs": args.runs,
        "methods": found,
    }
    data |= {"black_box": args.black_box, "exponents": {k: exponent(v) for k, v in found.items()}}
    common.save_data(stem.with_suffix(".json"), data)
    layout = ("{requested:.0e}", "{achieved:.1e}", "{cost:.1e}", "{most_cost:.1e}", "{seconds:.3f}")
    lines = [
        [
            name,
            *(cell.format(**row) for cell in layout),
            f"{data['exponents'][name]:.2f}" * (row is rows[-1]),
        ]
        for name, rows in found.items()
        for row in rows
    ]
    header = ("method", "asked", "achieved", "mean cost", "most", "seconds", "exponent")
    common.show(args, data, common.table(header, lines))
    with common.figure(stem.with_suffix(".png"), columns=2) as axes:
        draw(found, axes, title)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--d", type=int, default=32)
    add("--covariance", choices=("geometric", "linear"), default="geometric")
    add("--black-box", action="store_true", help="use a NumPy loss in place of the compiled one")
    add("--methods", nargs="+", default=METHODS)
    add("--tolerances", nargs="+", type=float, default=TOLERANCES)
    add("--runs", type=int, default=8, help="seeds at each tolerance (default: 8)")
    add("--limit", type=float, default=2e7, help="skip tolerances that must cost more than this")
    common.add_run_options(parser)
    common.add_out_option(parser)
    sys.exit(common.execute(parser, main))
