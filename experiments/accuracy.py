"""Achieved error against cost, from repeated runs of several methods on one problem."""

import time

import numpy as np

import nestqmc as nq
from nestqmc import _checks, storage
from nestqmc.cli import common

COLUMNS = {
    "method": "{name}",
    "asked": "{requested:.0e}",
    "achieved": "{achieved:.1e}",
    "mean cost": "{cost:.1e}",
    "most": "{most_cost:.1e}",
    "seconds": "{seconds:.3f}",
    "exponent": "{exponent}",
}


def add_options(parser, methods, tolerances, runs, limit):
    add = parser.add_argument
    add("--methods", nargs="+", default=methods)
    add("--tolerances", nargs="+", type=float, default=tolerances)
    add("--runs", type=int, default=runs, help=f"seeds at each tolerance (default: {runs})")
    add("--limit", type=float, default=limit, help="skip tolerances that must cost more than this")
    common.add_run_options(parser)
    common.add_out_option(parser)


def measure(problem, quantity, exact, method, args, options):
    """Tighten the tolerance until the next runs would each cost more than the limit."""
    rows = []
    for rmse in sorted(args.tolerances, reverse=True):
        if rows and rows[-1]["cost"] * (rows[-1]["requested"] / rmse) > args.limit:
            break
        started = time.perf_counter()
        results = [
            nq.estimate(problem, quantity, rmse=rmse, method=method, **options | {"seed": seed})
            for seed in common.seeds(args)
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


def study(args, name, title, problem, quantity, exact):
    """Run the methods, print the table, and save the plot with its data."""
    methods = common.methods(args.methods)
    _checks.integer("--runs", args.runs)
    for rmse in args.tolerances:
        _checks.above("a tolerance", rmse)
    with common.run_options(args) as options:
        stem = storage.writable_folder(args.out) / name
        nq.estimate(problem, quantity, rmse=0.05, **options)  # Loads the kernels before any timing.
        found = {
            method: measure(problem, quantity, exact, method, args, options) for method in methods
        }
    data = {
        "problem": title,
        "exact": exact,
        "seed": args.seed,
        "runs": args.runs,
        "methods": found,
    }
    data["exponents"] = {method: exponent(rows) for method, rows in found.items()}
    common.save_data(stem.with_suffix(".json"), data)
    lines = [
        row | {"name": name, "exponent": f"{data['exponents'][name]:.2f}" * (row is rows[-1])}
        for name, rows in found.items()
        for row in rows
    ]
    common.show(args, data, common.tabulate(COLUMNS, lines))
    with common.figure(stem.with_suffix(".png"), columns=2) as axes:
        draw(found, axes, title)
