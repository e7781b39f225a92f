"""Run auto on problems drawn at random from families, and tabulate how honest its error bars are.

Each --seed draws problems that no other does, so develop on some and report on another.
"""

import argparse
import sys
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor

import indexed_families
import nested_families
import numpy as np
import path_families
import wider_families

import nestqmc as nq
from nestqmc import _checks, storage
from nestqmc.cli import common

FAMILIES = (
    nested_families.FAMILIES
    | path_families.FAMILIES
    | wider_families.FAMILIES
    | indexed_families.FAMILIES
)
# A converged run that is more than this many stated errors out is confidently wrong.
WRONG = 3.5
COLUMNS = {
    "family": "{family}",
    "runs": "{runs}",
    "converged": "{converged:.1%}",
    "covered": "{covered:.1%}",
    "wrong": "{wrong}",
    "achieved / stated": "{ratio:.2f}",
    "median cost": "{cost:.1e}",
}


def drawn(family, seed):
    return FAMILIES[family](np.random.default_rng([seed, zlib.crc32(family.encode())]))


def run(family, seed, max_cost=1e8, method="auto", loosen=1):
    """Run one problem. With `loosen` None, it is given only the budget."""
    case = drawn(family, seed)
    options = {"method": method, "seed": seed, "max_cost": max_cost, "progress": False}
    with warnings.catch_warnings(action="ignore", category=nq.ConvergenceWarning):
        rmse = loosen and loosen * case.rmse
        result = nq.estimate(case.problem, case.quantity, rmse=rmse, workers=1, **options)
    low, high = result.interval()
    return {
        "family": family,
        "seed": seed,
        "converged": result.converged,
        "covered": bool(low <= case.exact <= high),
        "errors": float((result.value - case.exact) / result.rmse),
        "cost": result.cost,
    }


def run_or_refusal(family, seed, *request):
    """Count a run that ends in an error as unconverged, so that the study keeps the others."""
    try:
        return run(family, seed, *request)
    except ValueError as error:
        figures = {"converged": False, "covered": False, "errors": np.nan, "cost": request[0]}
        return {"family": family, "seed": seed, "refusal": str(error)} | figures


def is_wrong(record):
    return record["converged"] and not abs(record["errors"]) <= WRONG


def summary(family, records):
    errors = [r["errors"] for r in records if r["converged"]]
    return {
        "family": family,
        "runs": len(records),
        "converged": np.mean([r["converged"] for r in records]),
        "covered": np.mean([r["covered"] for r in records]),
        "wrong": sum(map(is_wrong, records)),
        "ratio": np.sqrt(np.mean(np.square(errors))) if errors else np.nan,
        "cost": np.median([r["cost"] for r in records]),
    }


def main(args):
    names = [_checks.choice("family", name, FAMILIES) for name in args.families]
    seeds, max_cost = common.seeds(args), _checks.above("--max-cost", args.max_cost)
    request = max_cost, "auto", None if args.budget else 1
    # Short runs are mostly Python, so whole runs are spread over processes.
    with common.run_options(args) as options, ProcessPoolExecutor(args.workers) as processes:
        pool, out = options.get("executor") or processes, storage.writable_folder(args.out)
        jobs = [
            pool.submit(run_or_refusal, name, seed, *request) for seed in seeds for name in names
        ]
        records = [job.result() for job in jobs]
    rows = [summary(name, [r for r in records if r["family"] == name]) for name in names]
    rows.append(summary("all", records))
    misses = [r for r in records if not r["converged"] or is_wrong(r)]
    data = {"seed": args.seed, "max_cost": max_cost, "rows": rows, "misses": misses}
    suffix = f"_{max_cost:.0f}" * args.budget
    common.save_data(out / f"random_calibration{suffix}.json", data)
    common.show(args, data, common.tabulate(COLUMNS, rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--families", nargs="+", default=list(FAMILIES), metavar="NAME", help="; ".join(FAMILIES))
    add("--runs", type=int, default=130, help="problems from each family (default: 130)")
    add("--max-cost", type=float, default=1e8, help="the cap on each run (default: 1e8)")
    add("--budget", action="store_true", help="give no tolerance, and so spend all of --max-cost")
    common.add_run_options(parser)
    common.add_out_option(parser)
    sys.exit(common.execute(parser, main))
