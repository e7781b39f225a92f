"""Race today's auto against release 2.0's and two plain baselines, on the whole suite."""

import argparse
import collections
import sys

import numpy as np
from releases import release
from tqdm import tqdm

import nestqmc as nq
from nestqmc import _checks, storage
from nestqmc.cli import common
from nestqmc.nested.problem import is_plain

# Powers of two of the budgets, seeds for each problem, and problems from each family.
FULL = {"budgets": [10, 14, 17, 20], "runs": 8, "draws": 2}
QUICK = {"budgets": [10, 14], "runs": 4, "draws": 1}
BASELINES = {"nested": nq.suite.nested_sobol, "MLQMC": nq.suite.antithetic_mlqmc}


def cases(name, draws):
    if name in nq.suite.families():
        return [nq.suite.draw(name, seed) for seed in draws]
    return [nq.suite.case(name)]


def is_scalar(problem):
    return isinstance(problem, nq.NestedProblem) and is_plain(problem)


def comparisons(curves):
    """Yield today's RMSE over each rival's: the geometric mean, and the worst problem."""
    ours = {(x["case"], x["budget"]): x["rmse"] for x in curves.rows if x["method"] == "auto"}
    found = collections.defaultdict(dict)
    for row in curves.rows:
        if row["method"] != "auto" and row["rmse"] and (rmse := ours[row["case"], row["budget"]]):
            found[row["budget"], row["method"]][row["case"]] = rmse / row["rmse"]
    for (budget, rival), ratios in sorted(found.items()):
        worst, mean = max(ratios, key=ratios.get), np.exp(np.log(list(ratios.values())).mean())
        yield budget, rival, len(ratios), f"{mean:.3f}", f"{ratios[worst]:.2f}", worst


def main(args):
    for key, value in (QUICK if args.quick else FULL).items():
        setattr(args, key, value if getattr(args, key) is None else getattr(args, key))
    known, count = nq.suite.names() + nq.suite.families(), _checks.integer("--draws", args.draws)
    names = [
        _checks.choice("case or family", x, known, None) for x in dict.fromkeys(args.cases or known)
    ]
    budgets = [2 ** _checks.integer("--budgets", k, high=30) for k in args.budgets]
    runs, path = [], storage.writable_folder(args.out) / "race.json"
    # The workers must stop before the release's files are removed.
    with release("2.0") as old, common.race_options(args) as options:
        methods = {"2.0": old, "auto": "auto"}
        for name in tqdm(names, disable=None, leave=False):
            for case in cases(name, range(args.seed * count, (args.seed + 1) * count)):
                if args.scalar and not is_scalar(case.problem):
                    continue
                rivals = methods | (BASELINES if isinstance(case.problem, nq.NestedProblem) else {})
                runs += nq.error_curves(
                    case, rivals, budgets=budgets, progress=False, **options
                ).runs
            # As it goes, so that a long race can be read, or stopped, at any time.
            if runs:
                nq.ErrorCurves(runs).save(path)
    curves = nq.ErrorCurves(runs)
    with common.figure(path.with_suffix(".png")) as (ax,):
        nq.plots.error(finished(curves), ax)
    header = "budget", "auto's RMSE over", "problems", "geometric mean", "at worst", "on"
    text = f"{curves}\n\n{common.table(header, list(comparisons(curves)))}"
    common.show(args, {"totals": curves.totals, "rows": curves.rows}, text)


def finished(curves):
    """Return the race on those problems that the most methods finished, at the most budgets."""
    ran = collections.Counter(row["case"] for row in curves.rows if not row["failed"])
    most = max(ran.values(), default=0)
    return nq.ErrorCurves(run for run in curves.runs if ran[run["case"]] == most)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--quick", action="store_true", help="small budgets and few seeds, in under five minutes")
    add("--scalar", action="store_true", help="only nested problems whose loss is one number")
    add("--cases", nargs="+", metavar="NAME", help="cases and families (default: all)")
    add("--budgets", nargs="+", type=int, metavar="K", help="powers of two (default: 10 14 17 20)")
    add("--runs", type=int, help="seeds for each problem (default: 8)")
    add("--draws", type=int, help="problems from each family, new for each --seed (default: 2)")
    # Release 2.0 is unpacked on this machine, where a cluster would not find it.
    common.add_run_options(parser, scheduler=False)
    common.add_out_option(parser)
    sys.exit(common.execute(parser, main))
