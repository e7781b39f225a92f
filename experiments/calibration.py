"""Tabulate achieved over requested RMSE, and the coverage of 95% intervals, on hard problems."""

import argparse
import sys

import nestqmc as nq
from nestqmc import _checks, storage
from nestqmc.cli import common
from nestqmc.suite.fixed import stress

# Here a published problem's bare name means its probability, and in the suite its VaR.
PUBLISHED = {
    problem + here: problem + there
    for problem in ("put", "Giles and Haji-Ali")
    for here, there in (("", ", probability"), (", VaR", ""), (", ES", ", ES"))
}
USUAL = [*stress.CASES, *PUBLISHED]


def main(args):
    known = {name: name for name in nq.suite.names()} | PUBLISHED
    names = [_checks.choice("problem", name, known, listed=None) for name in args.problems]
    methods, loosen = common.methods(args.methods), _checks.above("--loosen", args.loosen)
    runs, rows = [], []
    with common.race_options(args, least_runs=2) as options:
        path = storage.writable_folder(args.out) / "calibration.json"
        for name in names:
            case = nq.suite.case(known[name])
            race = nq.error_curves(case, methods, tolerances=loosen, **options)
            runs += race.runs
            rows += [
                {"problem": name, "exact": case.exact, "requested": loosen * case.rmse}
                | {key: row[key] for key in ("method", "coverage", "converged", "cost")}
                | {"ratio": row["achieved_over_asked"]}
                for row in race.rows
            ]
            common.save_data(path, {"seed": args.seed, "runs": args.runs, "rows": rows})
    common.show(args, rows, str(curves := nq.ErrorCurves(runs)))
    return common.race_status(curves)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add, choices = parser.add_argument, f"{'; '.join(USUAL)}; or any other case of the suite"
    add("--problems", nargs="+", default=USUAL, metavar="NAME", help=choices)
    add("--methods", nargs="+", default=["auto"])
    add("--runs", type=int, default=100, help="seeds for each problem (default: 100)")
    add("--loosen", type=float, default=1.0, help="multiply each problem's tolerance by this")
    common.add_run_options(parser)
    common.add_out_option(parser)
    sys.exit(common.execute(parser, main))
