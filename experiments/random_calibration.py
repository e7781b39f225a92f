"""Run auto on problems drawn at random from families, and tabulate how honest its error bars are.

Each --seed draws problems that no other does, so develop on some and report on another.
"""

import argparse
import sys

import numpy as np

import nestqmc as nq
from nestqmc import _checks, storage
from nestqmc.cli import common

FAMILIES = nq.suite.families()


def record(run):
    """Return a run with its error in stated errors. One that failed counts as unconverged."""
    errors = (run["value"] - run["exact"]) / run["stated"] if run["stated"] else np.nan
    flags = {key: bool(run[key]) for key in ("converged", "covered", "wrong")}
    found = {"family": run["case"], "seed": run["seed"], "errors": errors, **flags}
    refusal = {"refusal": run["failure"]} if run["failure"] else {}
    return found | {"cost": run["cost"] or run["budget"]} | refusal


def summary(family, records):
    errors = [r["errors"] for r in records if r["converged"]]
    return {
        "family": family,
        "runs": len(records),
        **{key: np.mean([r[key] for r in records]) for key in ("converged", "covered")},
        "wrong": sum(r["wrong"] for r in records),
        "ratio": np.sqrt(np.mean(np.square(errors))) if errors else np.nan,
        "cost": np.median([r["cost"] for r in records]),
    }


def main(args):
    names = [
        _checks.choice("family", x, FAMILIES, listed=None) for x in dict.fromkeys(args.families)
    ]
    max_cost, tolerance = _checks.above("--max-cost", args.max_cost), None if args.budget else 1
    with common.race_options(args) as options:
        out = storage.writable_folder(args.out)
        curves = nq.error_curves(names, budgets=max_cost, tolerances=tolerance, **options)
    records = list(map(record, curves.runs))
    rows = [summary(name, [r for r in records if r["family"] == name]) for name in names]
    misses = [r for r in records if r["wrong"] or not r["converged"]]
    data = {"seed": args.seed, "max_cost": max_cost, "rows": [*rows, summary("all", records)]}
    suffix = f"_{max_cost:.0f}" * args.budget
    common.save_data(out / f"random_calibration{suffix}.json", data := data | {"misses": misses})
    common.show(args, data, str(curves))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--families", nargs="+", default=FAMILIES, metavar="NAME", help="; ".join(FAMILIES))
    add("--runs", type=int, default=130, help="problems from each family (default: 130)")
    add("--max-cost", type=float, default=1e8, help="the cap on each run (default: 1e8)")
    add("--budget", action="store_true", help="give no tolerance, and so spend all of --max-cost")
    common.add_run_options(parser)
    common.add_out_option(parser)
    sys.exit(common.execute(parser, main))
