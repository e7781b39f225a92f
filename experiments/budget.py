"""Plot auto's error against its budget, beside two baselines that are tuned in hindsight."""

import argparse
import functools
import math
import sys

import numpy as np

import nestqmc as nq
from nestqmc import _checks, storage
from nestqmc.cli import common
from nestqmc.suite.baselines import least_squares
from nestqmc.suite.fixed import everyday

# The estimator was not developed on the first list's problems.
UNSEEN = list(everyday.CASES)
NAMES = [*UNSEEN, "put", "32 calls", "Giles and Haji-Ali", "insurer"]
NAMES += ["barrier stocks", "annuity", "hedged book"]
BASELINES = "uniform", "regression"
COLUMNS = {
    "problem": "{problem}",
    "budget": "{budget}",
    **{key: f"{{{key}:.3%}}" for key in ("auto", *BASELINES)},
    "auto / better": "{ratio:.2f}",
    "stated / achieved": "{stated:.1f}",
    "covered": "{covered:.0%}",
}


def settings(dim, budget):
    """Return auto, and the baselines under every setting that is worth its time."""
    methods = {"auto": "auto"}
    for size in (2**k for k in range(13) if 16 <= budget >> k <= max(2**17, budget >> 12)):
        nested = functools.partial(nq.suite.nested_sobol, inner_size=size)
        methods[f"uniform: {size} inner points"] = nested
    for k in range(1, 11):
        terms = math.comb(dim + k, k)
        if k == 1 or (2 * terms <= budget and max(budget, 2**17) * terms**2 <= 2**36):
            methods[f"regression: degree {k}"] = functools.partial(least_squares, degree=k)
    return methods


def best_runs(name, budgets, options):
    """Yield each budget's runs of auto and of each baseline at its best, and their settings."""
    case, tried = nq.suite.case(name), []
    for budget in budgets:
        race = nq.error_curves(
            case, settings(case.problem.outer_dim, budget), budgets=budget, **options
        )
        # A baseline may also spend less, as regression must to afford its higher degrees.
        tried += [(row, race.runs) for row in race.rows if not row["failed"]]
        yield from (run for run in race.runs if run["method"] == "auto")
        for key in BASELINES:
            own = [x for x in tried if x[0]["method"].startswith(key)]
            best, runs = min(own, key=lambda x: x[0]["rmse"])
            label = {"method": key, "budget": budget, "cost": budget}
            label["setting"] = f"{best['method'].partition(': ')[2]} on {best['budget']}"
            yield from (run | label for run in runs if run["method"] == best["method"])


def summary(rows, setting):
    """Join the three methods' rows for one problem and budget."""
    auto, errors = rows[0], {row["method"]: row["relative_rmse"] for row in rows}
    found = {"problem": auto["case"], "budget": auto["budget"], **errors}
    found |= {f"{key} setting": setting[auto["case"], auto["budget"], key] for key in BASELINES}
    found["ratio"] = errors["auto"] / min(errors[key] for key in BASELINES)
    return found | {"stated": auto["stated_over_achieved"], "covered": auto["coverage"]}


def overall(rows):
    """Return the geometric means over the problems, and the mean coverage."""
    keys = ("auto", *BASELINES, "ratio", "stated")
    means = {key: np.exp(np.mean(np.log([row[key] for row in rows]))) for key in keys}
    covered = np.mean([row["covered"] for row in rows])
    return means | {"problem": "all", "budget": rows[0]["budget"], "covered": covered}


def main(args):
    names = [_checks.choice("problem", name, NAMES) for name in dict.fromkeys(args.problems)]
    budgets = sorted({2 ** _checks.integer("--budgets", k, low=10, high=30) for k in args.budgets})
    with common.race_options(args) as options:
        out = storage.writable_folder(args.out)
        curves = nq.ErrorCurves(run for name in names for run in best_runs(name, budgets, options))
    setting = {(x["case"], x["budget"], x["method"]): x.get("setting") for x in curves.runs}
    rows = [summary(curves.rows[k : k + 3], setting) for k in range(0, len(curves.rows), 3)]
    rows += [overall([row for row in rows if row["budget"] == budget]) for budget in budgets]
    data = {"seed": args.seed, "runs": args.runs, "rows": rows}
    common.save_data(out / "budget.json", data)
    with common.figure(
        out / "budget.png", min(len(names) + 1, 4), len(names) // 4 + 1, 3.6
    ) as axes:
        for ax, name in zip(axes, [*names, None], strict=False):
            nq.plots.error(curves, ax, case=name)
        for ax in axes[len(names) + 1 :]:
            ax.remove()
    common.show(args, data, common.tabulate(COLUMNS, rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--problems", nargs="+", default=UNSEEN, metavar="NAME", help="; ".join(NAMES))
    powers = [10, 12, 14, 17]
    add("--budgets", nargs="+", type=int, default=powers, metavar="K", help="powers of two")
    add("--runs", type=int, default=16, help="seeds for each point (default: 16)")
    common.add_run_options(parser)
    common.add_out_option(parser)
    sys.exit(common.execute(parser, main))
