"""Tabulate achieved over requested RMSE, and the coverage of 95% intervals, on hard problems."""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from hard_problems import CASES, PUBLISHED

import nestqmc as nq
from nestqmc import _checks, storage
from nestqmc.cli import common

ALL = CASES | PUBLISHED
COLUMNS = {
    "problem": "{problem}",
    "method": "{method}",
    "RMSE asked": "{requested:.2g}",
    "achieved / asked": "{ratio:.2f}",
    "coverage": "{coverage:.0%}",
    "converged": "{converged:.0%}",
    "cost": "{cost:.1e}",
}


def run(name, method, loosen, seed):
    case = ALL[name]
    return nq.estimate(
        case.problem,
        case.quantity,
        rmse=loosen * case.rmse,
        method=method,
        seed=seed,
        workers=1,
        progress=False,
    )


def calibrate(name, method, loosen, results):
    exact, requested = ALL[name].exact, loosen * ALL[name].rmse
    errors = np.array([result.value - exact for result in results])
    return {
        "problem": name,
        "method": method,
        "exact": exact,
        "requested": requested,
        "ratio": np.sqrt(np.mean(errors**2)) / requested,
        "coverage": np.mean(
            [low <= exact <= high for low, high in (r.interval() for r in results)]
        ),
        "converged": np.mean([result.converged for result in results]),
        "cost": np.mean([result.cost for result in results]),
    }


def main(args):
    names = [_checks.choice("problem", name, ALL) for name in args.problems]
    methods = common.methods(args.methods)
    seeds = common.seeds(args, least=2)
    loosen = _checks.above("--loosen", args.loosen)
    rows = []
    # Short runs are mostly Python, so whole runs are spread over processes.
    with common.run_options(args) as options, ProcessPoolExecutor(args.workers) as processes:
        pool = options.get("executor") or processes
        out = storage.writable_folder(args.out)
        for name in names:
            for method in methods:
                jobs = [pool.submit(run, name, method, loosen, seed) for seed in seeds]
                rows.append(calibrate(name, method, loosen, [job.result() for job in jobs]))
                common.save_data(
                    out / "calibration.json", {"seed": args.seed, "runs": args.runs, "rows": rows}
                )
    common.show(args, rows, common.tabulate(COLUMNS, rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", default=list(ALL), metavar="NAME", help="; ".join(ALL))
    add("--methods", nargs="+", default=["auto"])
    add("--runs", type=int, default=100, help="seeds for each problem (default: 100)")
    add("--loosen", type=float, default=1.0, help="multiply each problem's tolerance by this")
    common.add_run_options(parser)
    common.add_out_option(parser)
    sys.exit(common.execute(parser, main))
