"""A script's race to tolerances on one problem: achieved error against cost and time."""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from nestqmc import _checks, plots, storage
from nestqmc.cli import common
from nestqmc.curves import ErrorCurves
from nestqmc.racing import error_curves

if TYPE_CHECKING:
    from nestqmc.suite import Case


def add_options(
    parser: argparse.ArgumentParser,
    methods: Sequence[str],
    tolerances: Sequence[float],
    runs: int,
    limit: float,
) -> None:
    """Add the options that `study` reads, with these defaults."""
    add = parser.add_argument
    add("--methods", nargs="+", default=methods)
    add("--tolerances", nargs="+", type=float, default=tolerances)
    add("--runs", type=int, default=runs, help=f"seeds at each tolerance (default: {runs})")
    add("--limit", type=float, default=limit, help="skip tolerances that must cost more than this")
    common.add_run_options(parser)
    common.add_out_option(parser)


def study(args: argparse.Namespace, name: str, case: "Case") -> int:
    """Race the methods, print the table, and save the plot with its data. Return an exit status."""
    methods = common.methods(args.methods)
    tolerances = sorted({_checks.above("a tolerance", x) for x in args.tolerances}, reverse=True)
    runs, found = [], {method: list[dict[str, Any]]() for method in methods}
    with common.race_options(args) as options:
        stem = storage.writable_folder(args.out) / name
        # Loads the kernels in the workers before any timing.
        error_curves(case, tolerances=tolerances[0] / case.rmse, budgets=2**16, **options)
        for method, points in found.items():
            for rmse in tolerances:
                # No method's cost grows more slowly than 1 / rmse.
                if points and points[-1]["cost"] * points[-1]["requested"] / rmse > args.limit:
                    break
                race = error_curves(case, [method], tolerances=rmse / case.rmse, **options)
                runs += race.runs
                if race.rows[0]["failed"] == args.runs:
                    break
                points.append(_point(rmse, race))
    curves, exponents = ErrorCurves(runs), {x: _exponent(points) for x, points in found.items()}
    data = {"problem": case.name, "exact": case.exact, "seed": args.seed, "runs": args.runs}
    data |= {"methods": found, "exponents": exponents}
    common.save_data(stem.with_suffix(".json"), data)
    fitted = ", ".join(f"{method} {power:.2f}" for method, power in exponents.items())
    common.show(args, data, f"{curves}\n\nThe cost's power of 1/ε: {fitted}")
    with common.figure(stem.with_suffix(".png"), columns=2) as axes:
        for ax, x in zip(axes, ("cost", "seconds"), strict=True):
            plots.error(curves, ax, x=x)
    return common.race_status(curves)


def _point(requested: float, race: ErrorCurves) -> dict[str, Any]:
    (row,) = race.rows
    figures = {"seconds": row["seconds"], "achieved": row["rmse"], "cost": row["cost"]}
    return {"requested": requested, **figures, "most_cost": max(x["cost"] or 0 for x in race.runs)}


def _exponent(points: list[dict[str, Any]]) -> float:
    """Fit the power of 1/ε in the cost, from 1e-3 down if that leaves two tolerances."""
    tight = [point for point in points if point["requested"] <= 1e-3]
    logs = np.log([(x["requested"], x["cost"]) for x in (tight if tight[1:] else points)])
    return -np.polyfit(logs[:, 0], logs[:, 1], 1)[0] if len(logs) > 1 else np.nan
